//! All SSDs as one tier: which disk has an object, and which takes a new one.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::buffer::{Buffer, DiskShare};
use super::disk::{Disk, Extent, Health, NoBuffer, Run, Writes, record_bytes};
use super::ram::{ReadAheadPermit, Swap};
use crate::metrics::{Admitted, Metrics};
use crate::object::{BatchNo, Geometry, Name, Object};

/// For so long after the start, a request waits for disks that are loading before it goes to a link.
const LOADING_WAIT: Duration = Duration::from_secs(5);

const SKIP_WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// Neighbouring batches of one object on one disk.
#[derive(Clone, Copy)]
pub struct DiskExtent {
    pub(super) disk: usize,
    pub(super) extent: Extent,
}

impl DiskExtent {
    /// The batch after the last.
    pub fn end(&self) -> BatchNo {
        self.extent.end
    }
}

/// An object whose metadata has been read from a disk.
pub struct Loaded {
    pub object: Object,
    /// The batches from the first on that came in the same read.
    pub first_batches: Vec<(Buffer, ReadAheadPermit)>,
}

/// The disks that could be opened. A disk's number is its position in this slice.
pub struct Disks {
    pub share: DiskShare,
    /// What all writers hold for runs that are not complete.
    pub incomplete_bytes: AtomicUsize,
    disks: Vec<Disk>,
    /// For each disk, permits for reads that a viewer waits for. Further reads queue without a buffer.
    urgent_reads: Vec<Arc<Semaphore>>,
    geometry: Geometry,
    /// Gives the buffers that metadata is read into.
    swap: Swap,
    started: Instant,
    last_skip_warning: Mutex<Option<Instant>>,
    metrics: Arc<Metrics>,
}

impl Deref for Disks {
    type Target = [Disk];

    fn deref(&self) -> &[Disk] {
        &self.disks
    }
}

impl Disks {
    pub fn new(
        disks: Vec<Disk>,
        geometry: Geometry,
        share: DiskShare,
        swap: Swap,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            share,
            incomplete_bytes: AtomicUsize::new(0),
            urgent_reads: disks.iter().map(|_| Semaphore::new(share.urgent_reads).into()).collect(),
            disks,
            geometry,
            swap,
            started: Instant::now(),
            last_skip_warning: Mutex::default(),
            metrics,
        }
    }

    /// How many disks the settings name, counting those that could not be opened.
    pub fn configured_count(&self) -> usize {
        self.metrics.disks.len()
    }

    pub fn is_loaded(&self) -> bool {
        self.iter().all(|disk| disk.volume.health() != Health::Loading)
    }

    pub async fn loaded(&self) {
        for disk in self.iter() {
            disk.loaded().await;
        }
    }

    pub async fn wait_briefly_until_loaded(&self) {
        if !self.is_loaded() {
            let _ = timeout_at(self.started + LOADING_WAIT, self.loaded()).await;
        }
    }

    pub fn has_metadata_of(&self, object: &Object) -> bool {
        self.iter().any(|disk| disk.has_metadata_of(object))
    }

    /// Each disk's version of `name`, the newest last. A disk that was out of use may hold an older one. The batches
    /// before `end` come in the same read, if they lie behind the metadata and Swap can spare buffers for them.
    pub async fn read_versions(&self, name: &Name, end: BatchNo) -> Result<Vec<Loaded>, NoBuffer> {
        let mut found = Vec::new();
        for (number, disk) in self.iter().enumerate() {
            let mut loaded = self.read_with_first_batches(disk, name, end).await;
            if loaded.is_none() {
                let object = disk.read_metadata(name, |bytes| self.swap.allocate(bytes)).await?;
                loaded = object.map(|object| Loaded { object, first_batches: Vec::new() });
            }
            if let Some(loaded) = loaded {
                loaded.object.mark_written_to(number);
                found.push(loaded);
            }
        }
        found.sort_by_key(|Loaded { object, .. }| (object.version(), object.metadata().generated_at));
        Ok(found)
    }

    async fn read_with_first_batches(&self, disk: &Disk, name: &Name, end: BatchNo) -> Option<Loaded> {
        if end == BatchNo(0) {
            return None;
        }
        let mut permits = Vec::new();
        let allocate = |batch: BatchNo, bytes| {
            permits.push(self.swap.try_read_ahead(bytes, batch.0).filter(|_| batch < end)?);
            self.swap.allocate_spare(bytes)
        };
        let (object, batches) =
            disk.read_with_first_batches(name, |bytes| self.swap.allocate_spare(bytes), allocate).await?;
        Some(Loaded { object, first_batches: batches.into_iter().zip(permits).collect() })
    }

    pub fn record_bytes(&self, object: &Object, batch: BatchNo) -> usize {
        let batch_bytes = self.geometry.span_of(batch, object.length()).bytes() as usize;
        record_bytes(batch_bytes, object.name.as_bytes().len())
    }

    pub fn locate(&self, object: &Object, batch: BatchNo) -> Option<DiskExtent> {
        self.iter()
            .enumerate()
            .find_map(|(number, disk)| Some(DiskExtent { disk: number, extent: disk.locate(object, batch)? }))
    }

    pub fn urgent_reads(&self, at: DiskExtent) -> Arc<Semaphore> {
        self.urgent_reads[at.disk].clone()
    }

    /// The number of the disk that takes `name`. An object stays on the disk that has its metadata, and while a disk
    /// is loading that may be any, so none is assigned.
    pub fn assigned_to(&self, name: &Name) -> Option<usize> {
        if !self.is_loaded() {
            return None;
        }
        let up = || self.iter().enumerate().filter(|(_, disk)| disk.is_writable());
        let with_metadata = up().find(|(_, disk)| disk.has_metadata(name));
        let best =
            || up().max_by(|(_, a), (_, b)| a.rendezvous_score(name).total_cmp(&b.rendezvous_score(name)));
        with_metadata.or_else(best).map(|(number, _)| number)
    }

    /// The disk that would take `name` now, or why none can.
    pub fn writable_for(&self, name: &Name) -> Result<&Disk, Admitted> {
        let disk = &self[self.assigned_to(name).ok_or(Admitted::NoDisk)?];
        if disk.volume.may_write(Geometry::MAX_BATCH_BYTES as usize) {
            Ok(disk)
        } else {
            Err(Admitted::WriteBudget)
        }
    }

    /// Queues a run for a disk. Its object must have been in the object table, or a purge could not stop the write.
    pub fn write(&self, number: usize, run: Run) {
        let bytes = run.batches.iter().map(|batch| batch.len() as u64).sum();
        run.object.mark_written_to(number);
        if !self[number].store(run) {
            self.count_skipped(bytes);
        }
    }

    pub fn write_metadata(&self, object: &Arc<Object>) {
        if let Some(number) = self.assigned_to(&object.name) {
            self.write(number, Run::new(object.clone(), BatchNo(0)));
        }
    }

    pub fn update_metadata(&self, object: &Arc<Object>) {
        for disk in self.all_with(object) {
            disk.update_metadata(object);
        }
    }

    pub fn remove(&self, object: &Object) {
        for disk in self.all_with(object) {
            disk.remove(object);
        }
    }

    /// Each disk that has this version, or that it is on its way to.
    fn all_with(&self, object: &Object) -> impl Iterator<Item = &Disk> {
        let has_it =
            |(number, disk): &(usize, &Disk)| object.was_written_to(*number) || disk.has_metadata_of(object);
        self.iter().enumerate().filter(has_it).map(|(_, disk)| disk)
    }

    pub async fn flush(&self) {
        join_all(self.iter().map(Disk::flush)).await;
    }

    /// Lets the disks write again, unless they have been handed over.
    pub fn resume_writes(&self) {
        for disk in self.iter().filter(|disk| disk.volume.writes() == Writes::Paused) {
            disk.volume.set_writes(Writes::Allowed);
        }
    }

    /// Brings each disk's list of bans up to date, and tells whether any disk has the whole list.
    pub async fn save_bans(&self) -> bool {
        join_all(self.iter().map(Disk::save_bans)).await.contains(&true)
    }

    /// Counts admitted bytes that are not stored after all.
    pub fn count_skipped(&self, bytes: u64) {
        self.metrics.skipped_write_bytes.inc_by(bytes);
        // During an upgrade, the SSDs' speed is not the cause.
        if self.iter().any(|disk| disk.volume.writes() != Writes::Allowed) {
            return;
        }
        let mut warned = self.last_skip_warning.lock();
        if bytes > 0 && warned.is_none_or(|warned| warned.elapsed() >= SKIP_WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::info!(
                "misses come faster than an SSD takes them, so some are not stored; see forebay_skipped_write_bytes_total"
            );
        }
    }
}
