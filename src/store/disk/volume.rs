//! A store on a device: reads and writes by region and block, with their counts and the disk's health.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::sync::watch;

use super::format::summary::Place;
use super::format::superblock::Superblock;
use super::io::{Device, Transfer, total_bytes};
use crate::metrics::{DiskFault, DiskMetrics, Label};
use crate::store::ram::{Buffer, BufferMut, PAGE_BYTES, Pool};

/// Each disk's own buffers: for summaries, the tails of records, and the largest run that is carried over.
pub const WRITE_BUFFER_BYTES: usize = 2 << 20;

/// So many failed reads, or failed writes, in a row take a disk out of use.
const FAILURES_IN_A_ROW: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Loading,
    Up,
    /// Until the next start.
    Failed,
}

pub struct Volume {
    pub path: PathBuf,
    pub superblock: Superblock,
    pub metrics: DiskMetrics,
    pub buffers: Arc<Pool>,
    pub health: watch::Sender<Health>,
    device: Device,
    failed_reads: AtomicU32,
    failed_writes: AtomicU32,
}

impl Volume {
    pub fn new(
        path: PathBuf,
        superblock: Superblock,
        device: Device,
        metrics: DiskMetrics,
    ) -> io::Result<Self> {
        Ok(Self {
            path,
            superblock,
            metrics,
            buffers: Pool::new(WRITE_BUFFER_BYTES, PAGE_BYTES)?,
            health: watch::Sender::new(Health::Loading),
            device,
            failed_reads: AtomicU32::new(0),
            failed_writes: AtomicU32::new(0),
        })
    }

    pub fn health(&self) -> Health {
        *self.health.borrow()
    }

    /// Fills `buffers` from `place` on. A failure is counted and logged here, as for the calls below.
    pub async fn read(&self, place: Place, buffers: Vec<BufferMut>) -> Option<Vec<Buffer>> {
        let read = self.device.transfer(self.offset_of(place), Transfer::Read(buffers)).await;
        let buffers = self.judge(read, DiskFault::Read, &self.failed_reads)?;
        self.metrics.read_bytes.inc_by(total_bytes(&buffers) as u64);
        Some(buffers)
    }

    /// Reads into one of the disk's own buffers, if one is free.
    pub async fn read_bytes(&self, place: Place, bytes: usize) -> Option<Buffer> {
        self.read(place, vec![self.buffers.allocate(bytes)?]).await?.pop()
    }

    pub async fn write(&self, place: Place, buffers: Vec<Buffer>) -> Option<()> {
        let bytes = total_bytes(&buffers);
        let written = self.device.transfer(self.offset_of(place), Transfer::Write(buffers)).await;
        self.judge(written, DiskFault::Write, &self.failed_writes)?;
        self.metrics.written_bytes.inc_by(bytes as u64);
        Some(())
    }

    pub async fn sync(&self) {
        if let Err(error) = self.device.transfer(0, Transfer::Sync).await {
            self.judge::<()>(Err(error), DiskFault::Write, &self.failed_writes);
        }
    }

    pub fn count_damage(&self, what: std::fmt::Arguments<'_>) {
        self.count(DiskFault::Damage, format_args!("{what} is damaged"));
    }

    fn offset_of(&self, place: Place) -> u64 {
        self.superblock.offset_of(place.region, place.block)
    }

    fn judge<T>(&self, result: io::Result<T>, fault: DiskFault, in_a_row: &AtomicU32) -> Option<T> {
        let error = match result {
            Ok(value) => {
                in_a_row.store(0, Relaxed);
                return Some(value);
            }
            Err(error) => error,
        };
        self.count(fault, format_args!("a {} failed: {error}", fault.name()));
        if in_a_row.fetch_add(1, Relaxed) + 1 >= FAILURES_IN_A_ROW
            && self.health.send_replace(Health::Failed) != Health::Failed
        {
            self.metrics.up.set(0);
            tracing::error!(disk = ?self.path, "the disk keeps failing ({error}); it is out of use until a restart");
        }
        None
    }

    /// Logs the first faults, and then ever fewer.
    fn count(&self, fault: DiskFault, what: std::fmt::Arguments<'_>) {
        let counter = &self.metrics.faults[fault];
        counter.inc();
        let so_far = counter.get();
        if so_far <= 4 || so_far.is_power_of_two() {
            tracing::warn!(disk = ?self.path, so_far, "{what}");
        }
    }
}
