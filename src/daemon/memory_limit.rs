//! Compares the router's bound on memory with what the machine and its cgroup allow.

use std::fs::read_to_string;
use std::path::Path;

use crate::config::MemoryBound;
use crate::config::units::rounded_size;

/// `old_bytes` is the sum of the bounds of the processes that an upgrade replaces.
pub fn warn_if_above_the_limit(bound: &MemoryBound, old_bytes: u64) {
    let root = Path::new("/");
    let limits = [(machine_bytes(root), "the machine has"), (cgroup_bytes(root), "its cgroup allows")];
    let lowest = limits.into_iter().filter_map(|(bytes, whose)| Some((bytes?, whose))).min();
    let needed_bytes = bound.total_bytes().saturating_add(old_bytes);
    if let Some((bytes, whose)) = lowest.filter(|&(bytes, _)| bytes < needed_bytes) {
        let [needed, limit] = [needed_bytes, bytes].map(rounded_size);
        let when = if old_bytes > 0 { " until its old processes end" } else { "" };
        tracing::warn!(
            "forebay may take {needed} of memory{when}, but {whose} {limit}; lower ram.size or ram.connections"
        );
    }
}

fn machine_bytes(root: &Path) -> Option<u64> {
    let text = read_to_string(root.join("proc/meminfo")).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// The lowest limit of the process's cgroup and of those above it, in version 1 or 2.
fn cgroup_bytes(root: &Path) -> Option<u64> {
    let mut limits = Vec::new();
    for line in read_to_string(root.join("proc/self/cgroup")).ok()?.lines() {
        let (mount, file, own) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", own] => ("sys/fs/cgroup", "memory.max", own),
            [_, "memory", own] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", own),
            _ => continue,
        };
        for group in Path::new(own.trim_start_matches('/')).ancestors() {
            let text = read_to_string(root.join(mount).join(group).join(file)).unwrap_or_default();
            limits.extend(text.trim().parse::<u64>());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_cgroup_and_its_parents_counts() {
        let limit_with = |files: &[(&str, &str)]| {
            let root = tempfile::tempdir().unwrap();
            for (path, text) in files {
                let path = root.path().join(path);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, text).unwrap();
            }
            cgroup_bytes(root.path())
        };
        let own = ("proc/self/cgroup", "0::/a/b\n");
        let unlimited = ("sys/fs/cgroup/a/b/memory.max", "max\n");
        assert_eq!(limit_with(&[own, unlimited]), None);
        let parents = [("sys/fs/cgroup/a/memory.max", "700\n"), ("sys/fs/cgroup/memory.max", "900\n")];
        assert_eq!(limit_with(&[own, unlimited, parents[0], parents[1]]), Some(700));
        // A container sees its own group as the root of the mount.
        let version_1 = ("proc/self/cgroup", "5:cpu,cpuacct:/x\n4:memory:/docker/1\n");
        assert_eq!(
            limit_with(&[version_1, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "500\n")]),
            Some(500)
        );
    }
}
