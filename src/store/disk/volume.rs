//! A store on a device: reads and writes by region and block, with their counts and the disk's health.

use std::io;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU8, AtomicU32,
    Ordering::{Relaxed, SeqCst},
};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::format::BLOCK_BYTES;
use super::format::summary::Place;
use super::format::superblock::{RegionNo, Superblock};
use super::io::{Device, Transfer, total_bytes};
use super::wear::WriteBudget;
use crate::metrics::{DiskFault, DiskMetrics, Label};
use crate::store::buffer::{Buffer, BufferMut, PAGE_BYTES, Pool};

/// Each disk's own buffers: for summaries, the tails of records, and the largest run that is reinserted.
pub const WRITE_BUFFER_BYTES: usize = 2 << 20;

/// So many failed reads, or failed writes, in a row take a disk out of use.
const FAILURES_IN_A_ROW: u32 = 16;
/// A read or write that takes this long takes its disk out of use.
const IO_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Loading,
    Up,
    Out,
}

/// Whether this process may write to a store.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Allowed,
    /// An upgrade has yet to decide which process will.
    Paused,
    /// Another process does. What it overwrites fails the checks of a read here, and is a miss.
    HandedOver,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes that the device may be reading at once. One that hangs never gives its buffers back.
    pub reading_bytes: usize,
    pub writes_per_day: Option<f64>,
}

pub struct Volume {
    pub path: PathBuf,
    pub superblock: Superblock,
    pub metrics: DiskMetrics,
    pub buffers: Arc<Pool>,
    /// A [`Health`]. Not a `watch` channel, which takes a lock for each read and wakes its waiters in a random order.
    health: AtomicU8,
    health_changed: Notify,
    device: RwLock<Arc<Device>>,
    writes: watch::Sender<Writes>,
    /// One permit for each byte that the device may be reading.
    read_permits: Arc<Semaphore>,
    max_reading_bytes: usize,
    write_budget: Option<WriteBudget>,
    failed_reads: AtomicU32,
    failed_writes: AtomicU32,
}

impl Volume {
    pub fn new(
        path: PathBuf,
        superblock: Superblock,
        device: Device,
        limits: Limits,
        metrics: DiskMetrics,
    ) -> io::Result<Self> {
        metrics.size_bytes.set(superblock.size_bytes as i64);
        Ok(Self {
            path,
            superblock,
            metrics,
            buffers: Pool::new(WRITE_BUFFER_BYTES, PAGE_BYTES)?,
            health: AtomicU8::new(Health::Loading as u8),
            health_changed: Notify::new(),
            device: RwLock::new(device.into()),
            writes: watch::Sender::new(Writes::Allowed),
            read_permits: Arc::new(Semaphore::new(limits.reading_bytes)),
            max_reading_bytes: limits.reading_bytes,
            write_budget: limits.writes_per_day.map(|writes| WriteBudget::new(superblock.size_bytes, writes)),
            failed_reads: AtomicU32::new(0),
            failed_writes: AtomicU32::new(0),
        })
    }

    pub fn health(&self) -> Health {
        [Health::Loading, Health::Up, Health::Out][usize::from(self.health.load(SeqCst))]
    }

    pub async fn wait_until(&self, holds: impl Fn(Health) -> bool) {
        loop {
            let changed = self.health_changed.notified();
            if holds(self.health()) {
                return;
            }
            changed.await;
        }
    }

    pub fn device(&self) -> Arc<Device> {
        self.device.read().clone()
    }

    /// The old device closes its file once its transfers have ended.
    pub fn replace_device(&self, device: Device) {
        *self.device.write() = device.into();
    }

    pub fn writes(&self) -> Writes {
        *self.writes.borrow()
    }

    pub fn set_writes(&self, writes: Writes) {
        self.writes.send_replace(writes);
    }

    /// Waits while writes are paused. Returns `None` if the store has been handed over.
    pub async fn await_writes(&self) -> Option<()> {
        let writes = *self.writes.subscribe().wait_for(|&writes| writes != Writes::Paused).await.ok()?;
        (writes == Writes::Allowed).then_some(())
    }

    pub fn put_in_use(&self) {
        self.failed_reads.store(0, Relaxed);
        self.failed_writes.store(0, Relaxed);
        self.metrics.up.set(1);
        self.set_health(Health::Up);
    }

    /// Whether a disk that is out of use answers again.
    pub async fn responds(&self) -> bool {
        self.read_bytes(Place { region: RegionNo(0), block: 0 }, BLOCK_BYTES).await.is_some()
            && self.sync().await.is_some()
    }

    /// Whether the write budget has so many bytes left.
    pub fn may_write(&self, bytes: usize) -> bool {
        self.write_budget.as_ref().is_none_or(|budget| budget.covers(bytes))
    }

    /// Fills `buffers` from `place` on. A failure is counted and logged here, as for the calls below.
    pub async fn read(&self, place: Place, buffers: Vec<BufferMut>) -> Option<Vec<Buffer>> {
        self.read_at(self.offset_of(place), buffers).await
    }

    pub async fn read_at(&self, offset: u64, mut buffers: Vec<BufferMut>) -> Option<Vec<Buffer>> {
        let bytes: usize = buffers.iter_mut().map(|buffer| buffer.spare().len()).sum();
        let permits = bytes.min(self.max_reading_bytes) as u32;
        let permit = tokio::select! {
            biased;
            permit = self.read_permits.clone().acquire_many_owned(permits) => permit.ok()?,
            () = self.wait_until(|health| health == Health::Out) => return None,
        };
        let began = Instant::now();
        let device = self.device();
        let read = device.transfer(offset, Transfer::Read(buffers), Some(permit));
        let Ok(read) = timeout(IO_TIMEOUT, read).await else {
            self.record_timeout(DiskFault::Read);
            return None;
        };
        self.metrics.read_seconds.observe(began.elapsed().as_secs_f64());
        // Recovery searches block by block, so one bad patch fails many reads in a row.
        if read.is_err() && offset > 0 && self.health() == Health::Loading {
            Box::pin(self.read_at(0, vec![self.buffers.allocate(BLOCK_BYTES)?])).await;
        }
        let buffers = self.record_result(read, DiskFault::Read, &self.failed_reads)?;
        self.metrics.read_bytes.inc_by(bytes as u64);
        Some(buffers)
    }

    /// Reads into one of the disk's own buffers, if one is free.
    pub async fn read_bytes(&self, place: Place, bytes: usize) -> Option<Buffer> {
        self.read(place, vec![self.buffers.allocate(bytes)?]).await?.pop()
    }

    pub async fn write(&self, place: Place, buffers: Vec<Buffer>) -> Option<()> {
        self.write_at(self.offset_of(place), buffers).await
    }

    pub async fn write_at(&self, offset: u64, buffers: Vec<Buffer>) -> Option<()> {
        let bytes = total_bytes(&buffers);
        if let Some(budget) = &self.write_budget {
            budget.spend(bytes);
        }
        let began = Instant::now();
        let written = self.write_or_sync(offset, Transfer::Write(buffers)).await;
        self.metrics.write_seconds.observe(began.elapsed().as_secs_f64());
        self.record_result(written, DiskFault::Write, &self.failed_writes)?;
        self.metrics.written_bytes.inc_by(bytes as u64);
        Some(())
    }

    /// A sync that succeeds does not reset the count of failed writes.
    pub async fn sync(&self) -> Option<()> {
        match self.write_or_sync(0, Transfer::Sync).await {
            Ok(_) => Some(()),
            Err(error) => self.record_result(Err(error), DiskFault::Write, &self.failed_writes),
        }
    }

    pub fn failed_write_count(&self) -> u64 {
        self.metrics.faults[DiskFault::Write].get()
    }

    pub fn count_abandoned_write(&self) {
        self.count(DiskFault::Write, format_args!("a write was given up, since those before it have failed"));
    }

    pub fn count_damage(&self, what: std::fmt::Arguments<'_>) {
        if self.writes() != Writes::HandedOver {
            self.count(DiskFault::Damage, format_args!("{what} is damaged"));
        }
    }

    /// Waits for the end even on a disk that hangs, so that no write can land on top of a later one.
    async fn write_or_sync(&self, offset: u64, transfer: Transfer) -> io::Result<Vec<Buffer>> {
        let device = self.device();
        let mut transfer = pin!(device.transfer(offset, transfer, None));
        if let Ok(result) = timeout(IO_TIMEOUT, &mut transfer).await {
            return result;
        }
        self.record_timeout(DiskFault::Write);
        transfer.await
    }

    fn offset_of(&self, place: Place) -> u64 {
        self.superblock.offset_of(place.region, place.block)
    }

    fn record_result<T>(&self, result: io::Result<T>, fault: DiskFault, in_a_row: &AtomicU32) -> Option<T> {
        let error = match result {
            Ok(value) => {
                in_a_row.store(0, Relaxed);
                return Some(value);
            }
            Err(error) => error,
        };
        self.count(fault, format_args!("a {} failed: {error}", fault.name()));
        let is_full = matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        if in_a_row.fetch_add(1, Relaxed) + 1 >= FAILURES_IN_A_ROW || is_full {
            self.take_out(format_args!("{error}"));
        }
        None
    }

    fn record_timeout(&self, fault: DiskFault) {
        self.metrics.faults[fault].inc();
        self.take_out(format_args!("a {} takes more than {} s", fault.name(), IO_TIMEOUT.as_secs()));
    }

    /// Tells whether that is a change.
    fn set_health(&self, health: Health) -> bool {
        let before = self.health.swap(health as u8, SeqCst);
        self.health_changed.notify_waiters();
        before != health as u8
    }

    fn take_out(&self, why: std::fmt::Arguments<'_>) {
        if self.set_health(Health::Out) {
            self.metrics.up.set(0);
            tracing::error!(disk = ?self.path, "the disk is out of use: {why}");
        }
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
