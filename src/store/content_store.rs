//! [`Store`], the interface that the rest of the program uses. Its parts do the work.

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::admission::AdmissionControl;
use super::bans::Bans;
use super::buffer::{Buffer, BufferMut};
use super::catalog::Catalog;
use super::disk::{Disk, NoBuffer, OpenError, Volume};
use super::disks::{DiskExtent, Disks, Loaded};
use super::handover::{OtherProcesses, Paused};
use super::placement::Placement;
use super::purge::{PurgeError, Purged, Purger};
use super::ram::{BatchState, ObjectTable, Sov, Swap};
use super::ram_budget::RamBudget;
use super::versions::Versions;
use super::warm_restart::WarmRestart;
use crate::config::Settings;
use crate::metrics::{Metrics, RamRegion};
use crate::object::{BatchNo, Geometry, Metadata, Name, Object, Price, Purge, Sequence, SequenceNo};
use crate::policy::Admission;

pub struct Store {
    pub geometry: Geometry,
    pub swap: Swap,
    pub(super) disks: Arc<Disks>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) admission: AdmissionControl,
    versions: Versions,
    purger: Purger,
    /// Each purge holds this for reading, and a handover for writing.
    purges: Arc<tokio::sync::RwLock<()>>,
    other_processes: OnceLock<Arc<dyn OtherProcesses>>,
    warm_restart: Arc<WarmRestart>,
    sequence: Arc<Sequence>,
    metrics: Arc<Metrics>,
}

// Starting and stopping.
impl Store {
    /// Returns at once. The disks load in the background.
    pub(super) fn new(
        geometry: Geometry,
        budget: RamBudget,
        policy: Admission,
        volumes: Vec<Volume>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Arc<Self>> {
        for (region, bytes) in budget.by_region() {
            metrics.ram_limit_bytes[region].set(bytes as i64);
        }
        metrics.ram_used_bytes[RamRegion::Popularity].set(budget.popularity_bytes as i64);
        let swap = Swap::new(budget.swap_bytes, metrics.prefetch_batches.clone())?;
        let sov = Sov::new(budget.sov_bytes, geometry.start_bytes as usize)?;
        let objects = ObjectTable::new(budget.object_table_bytes);

        let sequence = Arc::new(Sequence::default());
        let bans = Arc::new(RwLock::new(Bans::default()));
        let policy = Arc::new(Mutex::new(policy));
        let share = budget.disk_share(geometry);
        let start = |(volume, &index_bytes)| {
            Disk::start(volume, geometry, index_bytes, share, sequence.clone(), bans.clone(), policy.clone())
        };
        let disks = volumes.into_iter().zip(&budget.index_bytes).map(start).collect();
        let disks = Arc::new(Disks::new(disks, geometry, share, swap.clone(), metrics.clone()));
        let catalog = Arc::new(Catalog::new(objects, sov, disks.clone(), bans.clone()));
        Ok(Arc::new(Self {
            warm_restart: WarmRestart::start(catalog.clone(), disks.clone(), swap.clone(), sequence.clone()),
            versions: Versions::start(catalog.clone(), disks.clone()),
            purger: Purger {
                catalog: catalog.clone(),
                disks: disks.clone(),
                bans,
                sequence: sequence.clone(),
            },
            admission: AdmissionControl {
                policy,
                disks: disks.clone(),
                geometry,
                popularity_bytes: budget.popularity_bytes,
                uncounted_hits: Default::default(),
                decisions: metrics.admissions.clone(),
            },
            purges: Arc::default(),
            other_processes: OnceLock::new(),
            geometry,
            swap,
            disks,
            catalog,
            sequence,
            metrics,
        }))
    }

    /// Whether each disk has rebuilt its index, or failed to.
    pub fn is_loaded(&self) -> bool {
        self.disks.is_loaded()
    }

    pub async fn loaded(&self) {
        self.disks.loaded().await;
    }

    /// Waits until SoV has been refilled, and returns the objects that are then in RAM.
    pub async fn objects_after_warm_restart(&self) -> Vec<Arc<Object>> {
        self.warm_restart.refilled().await;
        self.latest_objects(usize::MAX)
    }

    /// Returns when all that was handed to the SSDs would survive a loss of power.
    pub async fn flush(&self) {
        self.disks.flush().await;
    }

    /// Leaves the SSDs so that the next start finds everything, SoV and popularity included.
    pub async fn close(self: &Arc<Self>) {
        self.flush().await;
        self.admission.save_popularity();
        self.warm_restart.save_snapshots(None).await;
        self.disks.save_bans().await;
        self.flush().await;
    }

    /// Waits for the purges under way, and stops writing, so that a new process can load the SSDs.
    pub async fn pause(self: &Arc<Self>) -> Result<Paused, OpenError> {
        self.loaded().await;
        let purges = self.purges.clone().write_owned().await;
        self.admission.save_popularity();
        self.warm_restart.save_snapshots(None).await;
        for disk in self.disks.iter() {
            disk.save_bans_soon();
        }
        Paused::new(self.disks.clone(), purges).await
    }

    pub fn resume_writes(&self) {
        self.disks.resume_writes();
    }

    /// Brings the store's gauges up to date.
    pub fn measure(&self) {
        let metrics = &self.metrics;
        let sov = &self.catalog.sov;
        let index_bytes = self.disks.iter().map(Disk::index_bytes).sum();
        for (region, bytes) in [
            (RamRegion::Sov, sov.pool.used_bytes()),
            (RamRegion::Swap, self.swap.pool.used_bytes()),
            (RamRegion::ObjectTable, self.catalog.objects.used_bytes()),
            (RamRegion::Index, index_bytes),
            (RamRegion::WriteBuffers, self.disks.iter().map(|disk| disk.volume.buffers.used_bytes()).sum()),
        ] {
            metrics.ram_used_bytes[region].set(bytes as i64);
        }
        metrics.index_bytes.set(index_bytes as i64);
        metrics.ram_pinned_bytes.set((sov.pool.pinned_bytes() + self.swap.pool.pinned_bytes()) as i64);
        metrics.ram_read_ahead_bytes.set(self.swap.read_ahead_bytes() as i64);
        for disk in self.disks.iter() {
            disk.volume.metrics.stored_bytes.set(disk.stored_bytes() as i64);
            disk.volume.metrics.write_queue_bytes.set(disk.write_queue.used_bytes() as i64);
        }
    }
}

// Finding objects.
impl Store {
    /// The object called `name`, if it is in RAM.
    pub fn get(&self, name: &Name) -> Option<Arc<Object>> {
        self.catalog.objects.get(name)
    }

    /// The objects in RAM that were requested last, the latest first.
    pub fn latest_objects(&self, count: usize) -> Vec<Arc<Object>> {
        self.catalog.objects.latest(count)
    }

    /// Whether an SSD has metadata for `name`. Just after the start, this waits a while for disks that are loading.
    /// One that is still loading may turn out to have the name, which [`Self::insert`] allows for.
    pub async fn has_metadata(&self, name: &Name) -> bool {
        self.disks.wait_briefly_until_loaded().await;
        self.has_metadata_now(name)
    }

    /// Like [`Self::has_metadata`], without waiting.
    pub fn has_metadata_now(&self, name: &Name) -> bool {
        self.disks.iter().any(|disk| disk.has_metadata(name))
    }

    /// Whether an SSD has metadata of this very version.
    pub fn has_metadata_of(&self, object: &Object) -> bool {
        self.disks.has_metadata_of(object)
    }

    /// Reads the newest version of `name` from the SSDs, unless it has been purged.
    pub async fn read_metadata(&self, name: &Name) -> Result<Option<Object>, NoBuffer> {
        Ok(self.load(name, BatchNo(0)).await?.map(|loaded| loaded.object))
    }

    /// Like [`Self::read_metadata`]. Those batches before `end` that lie behind the metadata may come in the same read.
    pub async fn load(&self, name: &Name, end: BatchNo) -> Result<Option<Loaded>, NoBuffer> {
        self.catalog.load(name, end).await
    }
}

// Looking, without counting as a use.
impl Store {
    pub fn has_disks(&self) -> bool {
        self.disks.iter().next().is_some()
    }

    /// The object in RAM, or else what the SSDs have under `name`, which does not enter RAM.
    pub async fn peek(&self, name: &Name) -> Result<Option<Arc<Object>>, NoBuffer> {
        match self.catalog.objects.peek(name) {
            None if self.has_metadata_now(name) => Ok(self.read_metadata(name).await?.map(Arc::new)),
            in_ram => Ok(in_ram),
        }
    }

    /// The objects in RAM that match.
    pub async fn peek_all(&self, matches: impl Fn(&Object) -> bool) -> Vec<Arc<Object>> {
        self.catalog.objects.all_matching(|object| object.is_in_table() && matches(object)).await
    }

    pub async fn placement_of(&self, object: &Object) -> Placement {
        Placement::of(object, self.geometry, &self.catalog.sov, &self.swap, &self.disks).await
    }
}

// Adding, changing and removing objects.
impl Store {
    /// The version for an object that is about to be fetched. Any later purge covers it.
    pub fn next_version(&self) -> SequenceNo {
        self.sequence.next()
    }

    /// Lets viewers find a version that has just come over a link, in place of any other. There is no moment at which
    /// they find neither.
    pub fn insert(self: &Arc<Self>, object: &Arc<Object>) {
        self.versions.insert(object);
    }

    /// Like [`Self::insert`], but the version on the SSDs stays until [`Self::reconcile`] compares the two.
    pub fn insert_provisional(&self, object: &Arc<Object>) {
        self.catalog.insert_fetched(object);
    }

    /// Gives a provisional object the stored batches if they are its own, and drops them if not.
    pub fn reconcile(&self, provisional: &Arc<Object>, stored: &Object) {
        self.versions.reconcile(provisional, stored);
    }

    /// Lets viewers find an object that was read from an SSD, unless it was removed in the meantime.
    pub fn insert_loaded(&self, object: Object) -> Option<Arc<Object>> {
        // The refill of SoV may have been quicker. A second object would have its batches read again.
        if let Some(same) = self.get(&object.name).filter(|it| it.version() == object.version()) {
            return Some(same);
        }
        let object = Arc::new(object);
        self.catalog.insert(&object);
        self.catalog.confirm_stored(&object).then_some(object)
    }

    /// Lets viewers find the object, unless it has been purged.
    pub fn insert_in_ram(&self, object: &Arc<Object>) {
        self.catalog.insert(object);
    }

    /// The Vary marker with this Vary list under `name`. A new one replaces whatever else is there.
    pub fn vary_marker(self: &Arc<Self>, name: Name, version: SequenceNo, vary_list: Bytes) -> Arc<Object> {
        self.versions.vary_marker(name, version, vary_list)
    }

    /// Gives a revalidated object its new metadata. Its batches stay where they are.
    pub fn update(&self, object: &Arc<Object>, metadata: Metadata) {
        self.catalog.update(object, metadata);
    }

    /// Stores the object's metadata, unless that has gone to the SSD with its batches.
    pub fn write_metadata(&self, object: &Arc<Object>) {
        self.disks.write_metadata(object);
    }

    /// Drops this version from both tiers.
    pub fn remove(&self, object: &Object) {
        self.catalog.remove(object);
    }

    /// Drops every version of `name` from both tiers.
    pub fn remove_name(&self, name: &Name) {
        self.catalog.remove_name(name);
    }
}

// Batches.
impl Store {
    /// The object's start, if SoV has it.
    pub fn start_of(&self, object: &Object) -> Option<Buffer> {
        self.catalog.sov.get(object)
    }

    /// Copies the start of a whole first batch into SoV.
    pub fn keep_start(&self, object: &Object, first_batch: &[u8]) {
        if object.is_in_table() {
            self.catalog.sov.insert(object, first_batch);
        }
    }

    /// Takes a whole batch into RAM.
    pub fn complete_batch(&self, object: &Object, batch: BatchNo, bytes: Buffer, state: BatchState) {
        if batch == BatchNo(0) {
            self.keep_start(object, &bytes);
        }
        self.swap.insert(object.id, batch, bytes, state);
    }

    /// The size of the buffer for a batch. It is that of the batch's record on an SSD, wherever the batch comes from,
    /// so that the memory which one batch frees fits the next.
    pub fn buffer_bytes(&self, object: &Object, batch: BatchNo) -> usize {
        self.disks.record_bytes(object, batch)
    }

    /// Where an SSD has this batch.
    pub fn locate(&self, object: &Object, batch: BatchNo) -> Option<DiskExtent> {
        self.disks.locate(object, batch)
    }

    /// Whether either tier has this batch.
    pub fn holds(&self, object: &Object, batch: BatchNo) -> bool {
        self.swap.refresh(object.id, batch) || self.locate(object, batch).is_some()
    }

    /// A read that a viewer waits for takes one of these permits before it takes a buffer.
    pub fn urgent_reads(&self, at: DiskExtent) -> Arc<Semaphore> {
        self.disks.urgent_reads(at)
    }

    /// Reads one batch into each buffer, from `first` on. `None` stands for a batch that is gone or damaged.
    pub async fn read(
        &self,
        object: &Object,
        at: DiskExtent,
        first: BatchNo,
        buffers: Vec<BufferMut>,
    ) -> Vec<Option<Buffer>> {
        self.disks[at.disk].read(object, at.extent, first, buffers).await
    }

    /// Counts a hit, from whichever tier, as a use of the SSD's copy of the run that holds `batch`.
    pub fn touch(&self, object: &Object, batch: BatchNo) {
        for disk in self.disks.iter() {
            disk.touch(object, batch);
        }
    }
}

// Admission.
impl Store {
    /// Decides whether a fetch that starts at `batch` goes to an SSD.
    pub fn admit(&self, name: &Name, batch: BatchNo, price: Price, is_from_source: bool) -> bool {
        self.admission.admit(name, batch, price, is_from_source)
    }

    /// Counts a viewer's request toward the popularity of the run that holds `batch`. Unless a link has just brought
    /// the run, that is a use of the SSD's copy too.
    pub fn record_request(&self, object: &Object, batch: BatchNo, price: Price, is_fetched: bool) {
        self.admission.record_request(object, batch, price, is_fetched);
    }

    /// Applies reloaded settings. A policy that stays the same keeps what it has learned.
    pub fn change_admission(&self, old: &Settings, new: &Settings) {
        self.admission.reload(old, new);
    }
}

// Purges.
impl Store {
    /// Only the first call has an effect.
    pub fn share_purges_with(&self, others: Arc<dyn OtherProcesses>) {
        let _ = self.other_processes.set(others);
    }

    /// Drops `name` and its variants. The SSDs whose index has it record that within their next sync.
    pub async fn invalidate(&self, name: &Name) {
        self.invalidate_here(name);
        if let Some(others) = self.other_processes.get() {
            others.invalidate(name).await;
        }
    }

    /// Carries out another process's invalidation.
    pub fn invalidate_here(&self, name: &Name) {
        self.purger.invalidate(name);
    }

    /// Drops what `purge` covers, or makes it stale. Returns once that would survive a loss of power.
    pub async fn purge(&self, purge: &Purge) -> Result<Purged, PurgeError> {
        let _no_handover = self.purges.try_read().map_err(|_| PurgeError::Upgrading)?;
        let purged = self.purger.purge(purge).await;
        if let Some(others) = self.other_processes.get() {
            others.purge(purge).await.map_err(PurgeError::OldProcess)?;
        }
        purged
    }

    /// Carries out a purge of the process that has taken over the SSDs, which has recorded it there.
    pub async fn purge_here(&self, purge: &Purge) {
        let _ = self.purger.purge(purge).await;
    }

    /// Whether a soft purge has come since the origin was last asked about the object.
    pub fn is_soft_purged(&self, object: &Object) -> bool {
        self.catalog.soft_purge_of(&object.name, &object.metadata()).is_some()
    }

    /// Whether a purge removes an object that is in RAM or on an SSD.
    pub fn is_purged(&self, object: &Object) -> bool {
        self.catalog.is_purged(object)
    }

    /// Whether a purge may cover an object that was requested at `version`, and has not been inserted yet.
    pub fn may_be_purged(&self, name: &Name, version: SequenceNo) -> bool {
        self.catalog.may_be_purged(name, version)
    }
}
