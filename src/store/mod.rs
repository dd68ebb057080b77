//! The content store: two tiers behind one interface.
//!
//! The store knows where bytes are and keeps them within their budgets. When to move them is the router's
//! business.

mod disk;
mod object;
mod open;
mod ram;
mod writer;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

pub use object::{Description, Identity, Object, ObjectId, Timestamp};
pub use open::{StartError, open, plan};
#[cfg(test)]
pub use ram::Pool;
pub use ram::{Ahead, Buffer, BufferMut, Standing};
pub use writer::{Reservation, Writer};

use self::disk::{Disk, Extent, Health, Run, Volume};
use self::object::Sequence;
use self::ram::{Budget, Directory, Sov, Swap};
use crate::metrics::{Metrics, RamRegion};
use crate::name::{BatchNo, Geometry, Name};

/// How long a request waits for disks that are still loading before it counts as a miss.
const LOADING_WAIT: Duration = Duration::from_secs(5);

/// The write backlog is half of Swap, but no more than a disk writes in a fraction of a second.
const MAX_BACKLOG_BYTES_PER_DISK: usize = 128 << 20;

/// Neighbouring batches of one object on one disk.
#[derive(Clone, Copy)]
pub struct Stored {
    disk: usize,
    extent: Extent,
}

impl Stored {
    /// The batch after the last.
    pub fn end(&self) -> BatchNo {
        self.extent.end()
    }
}

pub struct Store {
    pub geometry: Geometry,
    pub swap: Swap,
    sov: Sov,
    directory: Directory,
    disks: Vec<Disk>,
    backlog_bytes: Arc<Semaphore>,
    sequence: Arc<Sequence>,
    metrics: Arc<Metrics>,
}

impl Store {
    fn new(
        geometry: Geometry,
        budget: Budget,
        volumes: Vec<Volume>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Arc<Self>> {
        for (region, bytes) in budget.by_region() {
            metrics.ram_limit_bytes[region].set(bytes as i64);
        }
        let backlog_bytes = (budget.swap_bytes / 2).min(volumes.len() * MAX_BACKLOG_BYTES_PER_DISK);
        let sequence = Arc::new(Sequence::default());
        let start = |(volume, &index_bytes)| Disk::start(volume, geometry, index_bytes, sequence.clone());
        Ok(Arc::new(Self {
            geometry,
            swap: Swap::new(budget.swap_bytes, metrics.prefetch_batches.clone())?,
            sov: Sov::new(budget.sov_bytes)?,
            directory: Directory::new(budget.directory_bytes),
            disks: volumes.into_iter().zip(&budget.index_bytes).map(start).collect(),
            backlog_bytes: Arc::new(Semaphore::new(backlog_bytes)),
            sequence,
            metrics,
        }))
    }

    /// The object called `name`, if RAM knows it.
    pub fn object(&self, name: &Name) -> Option<Arc<Object>> {
        self.directory.get(name)
    }

    /// The object called `name`, if an SSD knows it.
    pub async fn load(&self, name: &Name) -> Option<Arc<Object>> {
        if !self.is_loaded() {
            let _ = tokio::time::timeout(LOADING_WAIT, self.loaded()).await;
        }
        let disk = self.disks.iter().find(|disk| disk.has_head(name))?;
        let object = Arc::new(disk.read_head(name, &self.swap).await?);
        object.mark_written();
        self.list(&object);
        Some(object)
    }

    /// Drops what is stored under `name` for a new version, which has no bytes and is not listed yet.
    pub fn new_version(&self, name: Name, identity: Identity, description: Description) -> Arc<Object> {
        self.forget_name(&name);
        Arc::new(Object::new(name, self.sequence.next(), identity, description))
    }

    /// Lets viewers find the object.
    pub fn list(&self, object: &Arc<Object>) {
        for gone in self.directory.insert(object.clone()) {
            self.sov.remove(gone.id);
        }
    }

    /// Gives an object that was revalidated its new description. Its batches stay where they are.
    pub fn describe(&self, object: &Arc<Object>, description: Description) {
        let outlives_this_request = description.expires > Timestamp::now();
        object.describe(description);
        self.list(object);
        if outlives_this_request {
            self.disks.iter().for_each(|disk| disk.describe(object));
        }
    }

    /// Drops this version from both tiers.
    pub fn forget(&self, object: &Object) {
        object.retire();
        let listed = self.directory.remove(&object.name, |listed| listed.version == object.version);
        // The directory may have let go of `object`, and loaded the same version again.
        if let Some(listed) = &listed {
            listed.retire();
            self.sov.remove(listed.id);
        }
        if object.was_written() {
            self.disks.iter().for_each(|disk| disk.forget(object));
        }
    }

    /// Drops whichever version of `name` is here from both tiers.
    pub fn forget_name(&self, name: &Name) {
        if let Some(object) = self.directory.get(name) {
            self.forget(&object);
        }
        self.disks.iter().for_each(|disk| disk.forget_name(name));
    }

    /// The object's start, if SoV has it.
    pub fn start_of(&self, object: &Object) -> Option<Buffer> {
        self.sov.get(object.id)
    }

    /// Copies the start of a whole first batch into SoV.
    pub fn keep_start(&self, object: &Object, first_batch: &[u8]) {
        if object.is_listed() {
            self.sov
                .keep(object.id, &first_batch[..first_batch.len().min(self.geometry.start_bytes as usize)]);
        }
    }

    /// Takes a whole batch into RAM.
    pub fn land(&self, object: &Object, batch: BatchNo, bytes: Buffer, standing: Standing) {
        if batch == BatchNo(0) {
            self.keep_start(object, &bytes);
        }
        self.swap.insert(object.id, batch, bytes, standing);
    }

    /// The size of the buffer for a batch: that of its record, wherever it comes from, so that the hole
    /// which one batch leaves fits the next.
    pub fn buffer_bytes(&self, object: &Object, batch: BatchNo) -> usize {
        disk::record_bytes(
            self.geometry.span_of(batch, object.length()).bytes() as usize,
            object.name.as_bytes(),
        )
    }

    /// Where an SSD has this batch.
    pub fn locate(&self, object: &Object, batch: BatchNo) -> Option<Stored> {
        self.disks
            .iter()
            .enumerate()
            .find_map(|(at, disk)| Some(Stored { disk: at, extent: disk.locate(object, batch)? }))
    }

    /// Whether either tier has this batch.
    pub fn holds(&self, object: &Object, batch: BatchNo) -> bool {
        self.swap.expect(object.id, batch) || self.locate(object, batch).is_some()
    }

    /// Reads one batch into each buffer, from `first` on. `None` stands for a batch that is gone or damaged.
    pub async fn read(
        &self,
        object: &Object,
        at: Stored,
        first: BatchNo,
        buffers: Vec<BufferMut>,
    ) -> Vec<Option<Buffer>> {
        self.disks[at.disk].read(object, at.extent, first, buffers).await
    }

    /// Counts a hit, from whichever tier, as a use of the SSD's copy of the run that holds `batch`.
    pub fn touch(&self, object: &Object, batch: BatchNo) {
        self.disks.iter().for_each(|disk| disk.touch(object, batch));
    }

    /// Whether the SSD that would take `name` has free room; `None` if no SSD can take it.
    pub fn has_free_room(&self, name: &Name) -> Option<bool> {
        self.home_of(name).map(Disk::has_free_room)
    }

    /// Stores an object that has no bytes.
    pub fn write_empty(&self, object: &Arc<Object>) {
        self.write(Run { object: object.clone(), first: BatchNo(0), batches: Vec::new(), backlog: None });
    }

    pub fn is_loaded(&self) -> bool {
        self.disks.iter().all(|disk| disk.volume.health() != Health::Loading)
    }

    pub async fn loaded(&self) {
        for disk in &self.disks {
            disk.loaded().await;
        }
    }

    /// Returns when all that was handed to the SSDs would survive a loss of power.
    pub async fn flush(&self) {
        futures_util::future::join_all(self.disks.iter().map(Disk::flush)).await;
    }

    /// Brings the store's gauges up to date.
    pub fn measure(&self) {
        let metrics = &self.metrics;
        let index_bytes = self.disks.iter().map(Disk::index_bytes).sum();
        for (region, bytes) in [
            (RamRegion::Sov, self.sov.pool.used_bytes()),
            (RamRegion::Swap, self.swap.pool.used_bytes()),
            (RamRegion::Directory, self.directory.used_bytes()),
            (RamRegion::Index, index_bytes),
            (RamRegion::WriteBuffers, self.disks.iter().map(|disk| disk.volume.buffers.used_bytes()).sum()),
        ] {
            metrics.ram_used_bytes[region].set(bytes as i64);
        }
        metrics.index_bytes.set(index_bytes as i64);
        metrics.ram_lent_bytes.set((self.sov.pool.lent_bytes() + self.swap.pool.lent_bytes()) as i64);
        metrics.ram_read_ahead_bytes.set(self.swap.read_ahead_bytes() as i64);
        for disk in &self.disks {
            disk.volume.metrics.stored_bytes.set(disk.stored_bytes() as i64);
        }
    }

    fn write(&self, run: Run) {
        let bytes = run.batches.iter().map(|batch| batch.len() as u64).sum();
        run.object.mark_written();
        if !self.home_of(&run.object.name).is_some_and(|disk| disk.store(run)) {
            self.metrics.skipped_write_bytes.inc_by(bytes);
        }
    }

    /// An object stays on the disk that has its head.
    fn home_of(&self, name: &Name) -> Option<&Disk> {
        let up = || self.disks.iter().filter(|disk| disk.is_up());
        up().find(|disk| disk.has_head(name))
            .or_else(|| up().max_by(|a, b| a.bid_for(name).total_cmp(&b.bid_for(name))))
    }
}
