//! Hands the disks to the new process of an upgrade, so that at most one process writes to them.
//!
//! The lock on a store belongs to its open file, which both processes share for a moment. So no third process can
//! take the store in between. The old process pauses its writes before it passes the file on, and the new one starts
//! with its writes paused. Then either the old one resumes, or it goes on with a read-only file and the new one resumes.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::time::timeout;

use super::disk::{Device, OpenError, Problem, Writes};
use super::disks::Disks;
use crate::object::{Name, Purge};

/// How long a disk has to finish its writes. One that takes longer is not handed over.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(15);

/// The other processes that answer requests for the same content, while those that were upgraded drain.
pub trait OtherProcesses: Send + Sync {
    /// Returns once the purge holds in all of them. An error names one that has not confirmed it.
    fn purge<'a>(&'a self, purge: &'a Purge) -> BoxFuture<'a, Result<(), String>>;
    fn invalidate<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, ()>;
}

/// While this exists, purges are refused and nothing is written. Dropping it resumes both.
pub struct Paused {
    disks: Arc<Disks>,
    purges: Option<OwnedRwLockWriteGuard<()>>,
    /// The locked files of the disks that have finished their writes.
    pub files: Vec<Arc<File>>,
    /// For each of those disks, its number and the device that it will read from afterwards.
    read_only: Vec<(usize, Device)>,
}

impl Paused {
    pub(super) async fn new(disks: Arc<Disks>, purges: OwnedRwLockWriteGuard<()>) -> Result<Self, OpenError> {
        let mut paused =
            Self { disks: disks.clone(), purges: Some(purges), files: Vec::new(), read_only: Vec::new() };
        let outcomes = join_all(disks.iter().map(|disk| timeout(PAUSE_TIMEOUT, disk.pause_writes()))).await;
        for (number, (disk, outcome)) in disks.iter().zip(outcomes).enumerate() {
            let path = &disk.volume.path;
            let device = disk.volume.device();
            let Some(file) = device.file().filter(|_| outcome.is_ok()) else {
                tracing::error!(disk = ?path, "the disk does not finish its writes, so it is not handed over");
                continue;
            };
            match device.reopen_read_only() {
                Ok(device) => paused.read_only.push((number, device)),
                // Nothing reads from a disk that is out of use, and it may be gone.
                Err(_) if !disk.is_up() => paused.read_only.push((number, Device::without_engine().0)),
                Err(error) => return Err(Problem::from(error).at(path)),
            }
            paused.files.push(file);
        }
        Ok(paused)
    }

    /// Gives up the locks. From now on this process only reads, and refuses purges.
    pub fn hand_over(mut self) {
        for disk in self.disks.iter() {
            disk.volume.set_writes(Writes::HandedOver);
        }
        for (number, device) in self.read_only.drain(..) {
            self.disks[number].volume.replace_device(device);
        }
        std::mem::forget(self.purges.take());
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.disks.resume_writes();
    }
}
