//! Opens, creates or resets the file or device behind a disk, and never writes to one that is not a store
//! unless it is forced to.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;

use super::format::summary::{Place, Summary};
use super::format::superblock::{self, RegionNo, Superblock, Unusable};
use super::format::{BLOCK_BYTES, Seed};
use super::problem::Problem;
use crate::config::DiskSettings;
use crate::config::units::rounded_size;

const DEFAULT_SIZE_BYTES: u64 = 10 << 30;

/// The kernel keeps the lock of a process that was killed until its last writes have landed.
const LOCK_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Reads without the lock, so another process may be using the store.
    Peek,
    Read,
    Write,
    Create,
}

pub struct StoreFile {
    pub file: File,
    is_device: bool,
}

impl StoreFile {
    /// Except with [`Access::Peek`], this process alone holds the store until the file is closed.
    #[expect(clippy::disallowed_methods, reason = "this blocks its thread, before any request is served")]
    pub fn open(path: &Path, access: Access) -> Result<Self, Problem> {
        let began = Instant::now();
        loop {
            match Self::try_open(path, access) {
                Err(Problem::Held | Problem::Busy) if began.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(LOCK_WAIT / 100)
                }
                other => return other,
            }
        }
    }

    /// Takes the file at `path` out of `locked`, which an old process has passed on. It is returned beside a store for
    /// [`Self::prepare`], and must then replace that store's `file`.
    pub fn inherit(path: &Path, locked: &mut Vec<File>) -> Result<Option<(Self, File)>, Problem> {
        let Ok(wanted) = path.metadata() else { return Ok(None) };
        let is_device = wanted.file_type().is_block_device();
        let identity = |it: &std::fs::Metadata| if is_device { (it.rdev(), 0) } else { (it.dev(), it.ino()) };
        let is_wanted = |file: &File| file.metadata().is_ok_and(|it| identity(&it) == identity(&wanted));
        let Some(at) = locked.iter().position(is_wanted) else { return Ok(None) };
        // The locked file shares its O_DIRECT with the old process, and the superblock is read without that.
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Some((Self { file, is_device }, locked.remove(at))))
    }

    fn try_open(path: &Path, access: Access) -> Result<Self, Problem> {
        let is_device = match path.metadata().map(|metadata| metadata.file_type()) {
            Ok(kind) if !kind.is_file() && !kind.is_block_device() => return Err(Problem::NotAFile),
            Ok(kind) => kind.is_block_device(),
            // A file in the place of a device that is gone would fill the RAM that /dev lives in.
            Err(_) if path.starts_with("/dev") && !path.starts_with("/dev/shm") => {
                return Err(Problem::NoDevice);
            }
            Err(_) => false,
        };
        let creates = access == Access::Create && !is_device;
        if let Some(directory) = path.parent().filter(|_| creates) {
            std::fs::create_dir_all(directory)?;
        }
        let mut options = File::options();
        options
            .read(true)
            .write(matches!(access, Access::Write | Access::Create))
            .create(creates)
            .mode(0o600);
        if is_device && access != Access::Peek {
            options.custom_flags(libc::O_EXCL);
        }
        let file = options.open(path).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => Problem::Busy,
            _ => error.into(),
        })?;
        match (access != Access::Peek).then(|| file.try_lock()) {
            Some(Err(TryLockError::WouldBlock)) => Err(Problem::Held),
            Some(Err(TryLockError::Error(error))) => Err(error.into()),
            _ => Ok(Self { file, is_device }),
        }
    }

    /// The size that [`Self::prepare`] would give the store, or why it would refuse. Changes nothing.
    pub fn planned_size(disk: &DiskSettings, batch_bytes: u64) -> Result<u64, Problem> {
        match Self::open(&disk.path, Access::Peek) {
            Ok(opened) => Ok(opened.plan(disk, batch_bytes, opened.superblock()?)?.size_bytes),
            // Whoever checks the settings need not be the user who will run them.
            Err(Problem::Io(_)) => Ok(disk.size.map_or(DEFAULT_SIZE_BYTES, |size| size.0)),
            Err(problem) => Err(problem),
        }
    }

    /// Makes the store, or grows it, as the settings ask. One that has no room to grow keeps its size.
    pub fn prepare(&self, disk: &DiskSettings, batch_bytes: u64) -> Result<Superblock, Problem> {
        let stored = self.superblock()?;
        let planned = self.plan(disk, batch_bytes, stored)?;
        let in_use = stored.filter(|stored| !stored.is_blank());
        if in_use.is_none() {
            tracing::info!(disk = ?disk.path, "laying out a NEW, empty store of {}", rounded_size(planned.size_bytes));
        } else if self.superblock_copies().iter().any(Result::is_err) {
            tracing::warn!(disk = ?disk.path, "one copy of the superblock is damaged; repairing it from the other");
        }
        let Err(problem) = self.lay_out(&planned, in_use.is_some()) else { return Ok(planned) };
        // Give back what was taken, and leave the store as it was.
        let _ = self.file.set_len(stored.map_or(0, |stored| stored.size_bytes));
        let restored = stored.map(|stored| self.write_superblock(&stored));
        match (in_use, restored, problem) {
            (Some(stored), Some(Ok(())), problem @ Problem::NoRoom(_))
                if self.length()? >= stored.size_bytes =>
            {
                tracing::error!(disk = ?disk.path, "the store keeps its size: {problem}");
                Ok(stored)
            }
            (_, _, problem) => Err(problem),
        }
    }

    /// Makes the file a blank store, and returns its size. A new seed will invalidate whatever it held.
    pub fn reset(&self, is_forced: bool) -> Result<u64, Problem> {
        let size_bytes = match self.superblock() {
            Ok(Some(stored)) => stored.size_bytes,
            Ok(None) | Err(Problem::Damaged) => self.length()?,
            Err(Problem::Foreign | Problem::Newer(_)) if is_forced => self.length()?,
            Err(problem) => return Err(problem),
        };
        match size_bytes {
            DiskSettings::MIN_BYTES.. => self.write_superblock(&Superblock::blank(size_bytes))?,
            device if self.is_device => {
                return Err(Problem::TooSmall { device, least: DiskSettings::MIN_BYTES });
            }
            _ => return Ok(self.file.set_len(0).map(|()| 0)?),
        }
        Ok(size_bytes)
    }

    /// Takes the page cache out of the way if the file system allows it, or else puts it back.
    pub fn bypass_page_cache(&self, is_direct: bool) -> io::Result<()> {
        let mut flags = rustix::fs::fcntl_getfl(&self.file)?;
        flags.set(OFlags::DIRECT, is_direct);
        Ok(rustix::fs::fcntl_setfl(&self.file, flags)?)
    }

    /// `None` for an empty file.
    pub fn superblock(&self) -> Result<Option<Superblock>, Problem> {
        if self.length()? == 0 {
            return if self.is_device { Err(Problem::NoDevice) } else { Ok(None) };
        }
        match self.superblock_copies() {
            [Err(newer @ Unusable::Newer(_)), _] | [_, Err(newer @ Unusable::Newer(_))] => Err(newer.into()),
            [Ok(first), _] => Ok(Some(first)),
            _ if self.starts_like_another_file() => Err(Problem::Foreign),
            // A program that overwrote the first copy may have left the second. It would not have left the log too.
            [Err(Unusable::Foreign), Ok(second)] if !self.has_log_of(&second) => Err(Problem::Foreign),
            [_, Ok(second)] => Ok(Some(second)),
            [Err(first), Err(second)] => Err(first.max(second).into()),
        }
    }

    fn has_log_of(&self, superblock: &Superblock) -> bool {
        let mut block = [0; BLOCK_BYTES];
        let place = Place { region: RegionNo(0), block: 0 };
        self.file.read_exact_at(&mut block, superblock.offset_of(place.region, place.block)).is_ok()
            && Summary::decode(superblock.seed, place, &block).is_some()
    }

    pub fn superblock_copies(&self) -> [Result<Superblock, Unusable>; 2] {
        superblock::OFFSETS.map(|offset| {
            let mut block = [0; BLOCK_BYTES];
            match self.file.read_exact_at(&mut block, offset) {
                Ok(()) => Superblock::decode(&block),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Unusable::Foreign),
                Err(_) => Err(Unusable::Damaged),
            }
        })
    }

    /// Partition tables, file systems and volume managers, by their signatures.
    fn starts_like_another_file(&self) -> bool {
        const SIGNATURES: [(u64, &[u8]); 9] = [
            (510, b"\x55\xaa"),
            (4096, b"\xfc\x4e\x2b\xa9"),
            (0, b"XFSB"),
            (0, b"LUKS\xba\xbe"),
            (512, b"EFI PART"),
            (512, b"LABELONE"),
            (1080, b"\x53\xef\x01\x00"),
            (4086, b"SWAPSPACE2"),
            (65_600, b"_BHRfS_M"),
        ];
        SIGNATURES.iter().any(|&(offset, signature)| {
            let mut found = vec![0; signature.len()];
            self.file.read_exact_at(&mut found, offset).is_ok() && found == signature
        })
    }

    fn length(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    fn plan(
        &self,
        disk: &DiskSettings,
        batch_bytes: u64,
        stored: Option<Superblock>,
    ) -> Result<Superblock, Problem> {
        let size_bytes = disk.size.map(|size| size.0).or(stored.map(|stored| stored.size_bytes));
        let size_bytes = size_bytes.unwrap_or(DEFAULT_SIZE_BYTES);
        let device = self.length()?;
        if self.is_device && size_bytes > device {
            return Err(Problem::TooLarge { asked: size_bytes, device });
        }
        match stored.filter(|stored| !stored.is_blank()) {
            None => Ok(Superblock::new(Seed(crate::runtime::random()), size_bytes, batch_bytes)),
            Some(stored) if stored.batch_bytes != batch_bytes => {
                Err(Problem::OtherGeometry { stored: stored.batch_bytes, asked: batch_bytes })
            }
            Some(stored) if size_bytes < stored.size_bytes => {
                Err(Problem::Shrunk { stored: stored.size_bytes, asked: size_bytes })
            }
            Some(stored) => Ok(Superblock { size_bytes, ..stored }),
        }
    }

    /// Allocates the file and writes its superblock, in such an order that a crash leaves a store that opens.
    fn lay_out(&self, superblock: &Superblock, is_in_use: bool) -> Result<(), Problem> {
        let bytes = superblock.size_bytes;
        let explain = |error: io::Error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Problem::NoRoom(bytes)
            }
            _ => error.into(),
        };
        let length = self.length()?;
        if length < bytes {
            // A doomed allocation would fill the file system for a moment, and fail its other users.
            let space = rustix::fs::fstatvfs(&self.file).map_err(io::Error::from)?;
            let [device, free] = [space.f_blocks, space.f_bavail].map(|it| it.saturating_mul(space.f_frsize));
            match device {
                1.. if device < bytes => return Err(Problem::TooLarge { asked: bytes, device }),
                1.. if free < bytes - length => return Err(Problem::NoRoom(bytes)),
                _ => {}
            }
        }
        if !is_in_use {
            self.write_superblock(&Superblock::blank(bytes)).map_err(explain)?;
        }
        if !self.is_device && (length < bytes || !is_in_use) {
            self.allocate(bytes).map_err(explain)?;
        }
        self.write_superblock(superblock).map_err(explain)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, bytes) {
            Err(Errno::OPNOTSUPP) => {}
            other => other?,
        }
        self.file.set_len(bytes)?;
        self.file.sync_all()
    }

    /// Writes one copy after the other, so that a loss of power leaves one whole. This also repairs a damaged copy.
    fn write_superblock(&self, superblock: &Superblock) -> io::Result<()> {
        for (offset, present) in superblock::OFFSETS.into_iter().zip(self.superblock_copies()) {
            if present != Ok(*superblock) {
                self.file.write_all_at(&superblock.encode(), offset)?;
                self.file.sync_data()?;
            }
        }
        Ok(())
    }
}
