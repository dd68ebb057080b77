//! Finds stores that their file systems have no room for, or would slow down.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{IFlags, ioctl_getflags, statfs, statvfs};

use crate::config::units::rounded_size;

// The values of `f_type` in statfs(2).
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;
const ZFS: u32 = 0x2fc1_2fc1;

/// The stores on one file system.
struct Demand {
    paths: Vec<String>,
    /// What they have yet to allocate.
    missing_bytes: u64,
    free_bytes: u64,
}

/// Takes the path and the size of each store. Block devices, and paths that this user cannot look at, are skipped.
pub fn warnings<'a>(stores: impl Iterator<Item = (&'a Path, u64)>) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut demands = BTreeMap::new();
    for (path, size_bytes) in stores {
        let Some(nearest) = nearest_that_exists(path) else { continue };
        let (Ok(metadata), Ok(space)) = (nearest.metadata(), statvfs(&nearest)) else { continue };
        if !metadata.is_file() && !metadata.is_dir() {
            continue;
        }
        let kind = statfs(&nearest).map_or(0, |it| it.f_type as u32);
        if let Some(advice) = copy_on_write_advice(kind, has_no_cow_attribute(&nearest)) {
            warnings.push(format!(
                "the store {} is on a copy-on-write file system, where it fragments and may run out of space; {advice}",
                path.display()
            ));
        }
        // A file system that states no size, such as ramfs, has no limit of its own.
        if space.f_blocks > 0 {
            let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
            let demand = Demand { paths: Vec::new(), missing_bytes: 0, free_bytes };
            let demand = demands.entry(metadata.dev()).or_insert(demand);
            let allocated_bytes = if metadata.is_file() { metadata.blocks() * 512 } else { 0 };
            demand.missing_bytes += size_bytes.saturating_sub(allocated_bytes);
            demand.paths.push(path.display().to_string());
        }
    }
    for demand in demands.values().filter(|demand| demand.missing_bytes > demand.free_bytes) {
        let [missing, free] = [demand.missing_bytes, demand.free_bytes].map(rounded_size);
        let stores = if demand.paths.len() > 1 { "stores" } else { "store" };
        warnings.push(format!(
            "the {stores} {} would not fit: {missing} more must be allocated, and the file system has {free} free; \
             lower the size, or free some space",
            demand.paths.join(" and ")
        ));
    }
    warnings
}

/// The file itself, or else the directory under which it would be created.
fn nearest_that_exists(path: &Path) -> Option<PathBuf> {
    for ancestor in std::path::absolute(path).ok()?.ancestors() {
        if ancestor.try_exists().ok()? {
            return Some(ancestor.into());
        }
    }
    None
}

/// A new file inherits the attribute from its directory.
fn has_no_cow_attribute(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOCOW)))
}

fn copy_on_write_advice(kind: u32, has_no_cow_attribute: bool) -> Option<&'static str> {
    match kind {
        BTRFS if has_no_cow_attribute => None,
        BTRFS => Some("on btrfs, run `chattr +C` on its directory before the store is created"),
        BCACHEFS | ZFS => Some("use ext4, XFS or a block device"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_system_that_copies_on_write_gets_advice() {
        const EXT4: u32 = 0xef53;
        assert!(copy_on_write_advice(BTRFS, false).unwrap().contains("chattr +C"));
        assert!(
            copy_on_write_advice(ZFS, false).is_some() && copy_on_write_advice(BCACHEFS, false).is_some()
        );
        assert_eq!([copy_on_write_advice(BTRFS, true), copy_on_write_advice(EXT4, false)], [None; 2]);
    }
}
