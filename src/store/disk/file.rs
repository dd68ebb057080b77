//! Opens or creates the file behind a disk, and never writes to one that is not a store.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;

use super::format::superblock::{self, FORMAT_VERSION, Superblock, Unusable};
use super::format::{BLOCK_BYTES, Seed};
use crate::config::DiskSettings;
use crate::config::units::exact_size;

const DEFAULT_SIZE_BYTES: u64 = 10 << 30;

#[derive(Debug, thiserror::Error)]
#[error("cannot use the store {}: {problem}", path.display())]
pub struct OpenError {
    pub path: PathBuf,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is neither a file nor a block device")]
    NotAFile,
    #[error("another process is using it; stop that process, or choose another path")]
    Held,
    #[error("it is not a forebay store, so it was left untouched; choose another path, or remove it")]
    Foreign,
    #[error("both copies of its superblock are damaged; remove it to start empty")]
    Damaged,
    #[error(
        "it has format {0} and this forebay reads up to {FORMAT_VERSION}; use a newer forebay, or remove it"
    )]
    Newer(u32),
    #[error(
        "it holds batches of {}, but the settings ask for {}; change [geometry] back, or remove it to start empty",
        exact_size(*stored), exact_size(*asked)
    )]
    OtherGeometry { stored: u64, asked: u64 },
    #[error(
        "it is {} and cannot shrink to {}; change the size back, or remove it to start empty",
        exact_size(*stored), exact_size(*asked)
    )]
    Shrunk { stored: u64, asked: u64 },
    #[error("there is no room for {}; free some, or lower the size", exact_size(*.0))]
    NoRoom(u64),
}

impl From<Unusable> for Problem {
    fn from(unusable: Unusable) -> Self {
        match unusable {
            Unusable::Foreign => Self::Foreign,
            Unusable::Damaged => Self::Damaged,
            Unusable::Newer(version) => Self::Newer(version),
        }
    }
}

/// A store that this process alone holds.
pub struct StoreFile {
    pub file: File,
    pub superblock: Superblock,
}

impl StoreFile {
    /// Opens the store, making it or growing it as the settings ask.
    pub fn open(disk: &DiskSettings, batch_bytes: u64) -> Result<Self, Problem> {
        let file = lock(&disk.path)?;
        let stored = read_superblock(&file)?;
        let superblock = plan(disk, batch_bytes, stored)?;
        let prepared =
            write_superblock(&file, &superblock).and_then(|()| allocate(&file, superblock.size_bytes));
        if let Err(error) = prepared {
            // Give back what was taken, and leave the store as it was.
            let _ = file.set_len(stored.map_or(0, |stored| stored.size_bytes));
            let _ = stored.map(|stored| write_superblock(&file, &stored));
            return Err(match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                    Problem::NoRoom(superblock.size_bytes)
                }
                _ => error.into(),
            });
        }
        Ok(Self { file, superblock })
    }

    /// The size that [`Self::open`] would give the store, or why it would refuse. Changes nothing.
    pub fn planned_size(disk: &DiskSettings, batch_bytes: u64) -> Result<u64, Problem> {
        let stored = match require_file(&disk.path).and_then(|()| Ok(File::open(&disk.path)?)) {
            Ok(file) => read_superblock(&file)?,
            // Whoever checks the settings need not be the user who will run them.
            Err(Problem::Io(_)) => None,
            Err(problem) => return Err(problem),
        };
        Ok(plan(disk, batch_bytes, stored)?.size_bytes)
    }

    /// Takes the page cache out of the way, if the file system allows it.
    pub fn bypass_page_cache(&self) -> io::Result<()> {
        Ok(rustix::fs::fcntl_setfl(&self.file, rustix::fs::fcntl_getfl(&self.file)? | OFlags::DIRECT)?)
    }
}

fn plan(disk: &DiskSettings, batch_bytes: u64, stored: Option<Superblock>) -> Result<Superblock, Problem> {
    let size = disk.size.map(|size| size.0);
    let Some(stored) = stored else {
        return Ok(Superblock::new(Seed(rand::random()), size.unwrap_or(DEFAULT_SIZE_BYTES), batch_bytes));
    };
    let size_bytes = size.unwrap_or(stored.size_bytes);
    if stored.batch_bytes != batch_bytes {
        Err(Problem::OtherGeometry { stored: stored.batch_bytes, asked: batch_bytes })
    } else if size_bytes < stored.size_bytes {
        Err(Problem::Shrunk { stored: stored.size_bytes, asked: size_bytes })
    } else {
        Ok(Superblock { size_bytes, ..stored })
    }
}

fn require_file(path: &Path) -> Result<(), Problem> {
    match path.metadata().map(|metadata| metadata.file_type()) {
        Ok(kind) if !kind.is_file() && !kind.is_block_device() => Err(Problem::NotAFile),
        _ => Ok(()),
    }
}

fn lock(path: &Path) -> Result<File, Problem> {
    require_file(path)?;
    if let Some(directory) = path.parent() {
        std::fs::create_dir_all(directory)?;
    }
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Problem::Held),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// `None` for an empty file.
fn read_superblock(mut file: &File) -> Result<Option<Superblock>, Problem> {
    if file.seek(SeekFrom::End(0))? == 0 {
        return Ok(None);
    }
    let copies = superblock::OFFSETS.map(|offset| {
        let mut block = [0; BLOCK_BYTES];
        match file.read_exact_at(&mut block, offset) {
            Ok(()) => Superblock::decode(&block),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Unusable::Foreign),
            Err(_) => Err(Unusable::Damaged),
        }
    });
    match copies {
        [Ok(superblock), _] | [_, Ok(superblock)] => Ok(Some(superblock)),
        [Err(first), Err(second)] => Err(first.max(second).into()),
    }
}

/// One copy after the other, so that a loss of power leaves one whole. This also mends a damaged copy.
fn write_superblock(file: &File, superblock: &Superblock) -> io::Result<()> {
    let block = superblock.encode();
    for offset in superblock::OFFSETS {
        let mut present = [0; BLOCK_BYTES];
        if file.read_exact_at(&mut present, offset).is_err() || present != block {
            file.write_all_at(&block, offset)?;
            file.sync_data()?;
        }
    }
    Ok(())
}

fn allocate(mut file: &File, bytes: u64) -> io::Result<()> {
    if file.seek(SeekFrom::End(0))? >= bytes {
        return Ok(());
    }
    // A doomed allocation would fill the file system for a moment, and fail its other users.
    let space = rustix::fs::fstatvfs(file)?;
    let has_limit = space.f_blocks > 0;
    if has_limit && space.f_bavail.saturating_mul(space.f_frsize) < bytes - file.metadata()?.len() {
        return Err(io::ErrorKind::StorageFull.into());
    }
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, bytes) {
        Err(Errno::OPNOTSUPP) => file.set_len(bytes)?,
        other => other?,
    }
    file.sync_all()
}
