//! One disk, as the rest of the store uses it: lookups, checked reads, and jobs for its flusher.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, oneshot};

use super::ban_list::BanList;
use super::extent::Extent;
use super::flusher::Run;
use super::flusher::{Flusher, Job};
use super::format::record::{self, Part, Record};
use super::format::summary::Key;
use super::format::summary::{Entry, Tag};
use super::format::{BLOCK_BYTES, Seed, metadata};
use super::index::Index;
use super::log::Log;
use super::popularity::SavedPopularity;
use super::reclaimer::Reclaimer;
use super::recovery;
use super::tombstones::Tombstones;
use super::volume::{Health, Volume, Writes};
use super::write_queue::WriteQueue;
use crate::config::units::rounded_size;
use crate::object::{BatchNo, Geometry, Name, Object, Sequence};
use crate::policy::Admission;
use crate::store::bans::Bans;
use crate::store::buffer::{Buffer, BufferMut, DiskShare};

/// The most jobs that wait for the flusher.
const MAX_QUEUED_WRITES: usize = 4096;

/// No buffer came free in time, so the store cannot tell whether it has the object.
#[derive(Debug, thiserror::Error)]
#[error("no buffer came free to read an object's metadata")]
pub struct NoBuffer;

pub struct Disk {
    pub volume: Arc<Volume>,
    pub write_queue: Arc<WriteQueue>,
    pub(super) index: Arc<Index>,
    tombstones: Arc<Tombstones>,
    geometry: Geometry,
    jobs: mpsc::Sender<Job>,
    is_full: Arc<AtomicBool>,
}

impl Disk {
    /// Returns at once. The disk is [`Health::Loading`] until its index is rebuilt.
    pub fn start(
        volume: Volume,
        geometry: Geometry,
        index_bytes: usize,
        share: DiskShare,
        sequence: Arc<Sequence>,
        bans: Arc<RwLock<Bans>>,
        admission: Arc<Mutex<Admission>>,
    ) -> Self {
        let (jobs, queue) = mpsc::channel(MAX_QUEUED_WRITES);
        let disk = Self {
            volume: Arc::new(volume),
            write_queue: WriteQueue::new(share),
            index: Arc::new(Index::new(index_bytes)),
            tombstones: Arc::default(),
            geometry,
            jobs,
            is_full: Arc::default(),
        };
        let volume = disk.volume.clone();
        let index = disk.index.clone();
        let tombstones = disk.tombstones.clone();
        let is_full = disk.is_full.clone();
        tokio::spawn(async move {
            let began = tokio::time::Instant::now();
            // A process that was killed may have left writes in the device's cache, and this one builds on them.
            volume.sync().await;
            let bans = BanList::load(&volume, bans, &sequence).await;
            let (regions, has_free_room) = recovery::recover(&volume, &index, &sequence).await;
            is_full.store(!has_free_room, Relaxed);
            let popularity =
                SavedPopularity::new(volume.clone(), index.clone(), admission.clone(), sequence.clone());
            popularity.restore().await;
            // With an incomplete index, the disk could not tell what is outdated, so it stays out of use.
            if volume.health() == Health::Out {
                return;
            }
            volume.put_in_use();
            let [holds, of] = [index.stored_bytes() as u64, volume.superblock.size_bytes].map(rounded_size);
            let seconds = began.elapsed().as_secs_f64();
            tracing::info!(disk = ?volume.path, "the store is loaded in {seconds:.2} s, and holds {holds} of {of}");
            let log = Log::new(volume, index, tombstones, sequence, regions);
            Flusher::new(log, geometry, is_full, bans, Reclaimer::new(admission), popularity)
                .run(queue)
                .await;
        });
        disk
    }

    pub fn is_up(&self) -> bool {
        self.volume.health() == Health::Up
    }

    /// Whether it is up, and this process still writes to it.
    pub fn is_writable(&self) -> bool {
        self.is_up() && !self.jobs.is_closed()
    }

    pub async fn loaded(&self) {
        self.volume.wait_until(|health| health != Health::Loading).await;
    }

    /// Whether the disk has not had to evict anything yet.
    pub fn has_free_room(&self) -> bool {
        !self.is_full.load(Relaxed)
    }

    pub fn index_bytes(&self) -> usize {
        self.index.bytes()
    }

    pub fn stored_bytes(&self) -> usize {
        if self.is_up() { self.index.stored_bytes() } else { 0 }
    }

    /// This disk's rendezvous score for a name. The disk with the highest score is assigned the name. That gives each
    /// disk a share in proportion to its size, and moves no name between two disks when a third comes or goes.
    pub fn rendezvous_score(&self, name: &Name) -> f64 {
        // The salt is fixed: another would assign stored objects to other disks.
        let uniform =
            (self.seed().absorb(b"bid").absorb(name.as_bytes()).0 >> 11) as f64 / (1u64 << 53) as f64;
        self.volume.superblock.size_bytes as f64 / -uniform.ln()
    }

    pub fn has_metadata(&self, name: &Name) -> bool {
        self.metadata_entry(name).is_some()
    }

    /// Whether the disk has metadata of this very version.
    pub fn has_metadata_of(&self, object: &Object) -> bool {
        self.metadata_entry(&object.name).is_some_and(|entry| entry.tag == object.version().into())
    }

    /// The object that is stored under `name`. `allocate` gives the buffer that its record is read into.
    pub async fn read_metadata<F: Future<Output = Option<BufferMut>>>(
        &self,
        name: &Name,
        allocate: impl Fn(usize) -> F,
    ) -> Result<Option<Object>, NoBuffer> {
        let object = self.read_metadata_at(Key::of_name(self.seed(), name), allocate).await?;
        Ok(object.filter(|object| object.name == *name))
    }

    /// The object whose name has this hash.
    pub async fn read_metadata_at<F: Future<Output = Option<BufferMut>>>(
        &self,
        key: Key,
        allocate: impl Fn(usize) -> F,
    ) -> Result<Option<Object>, NoBuffer> {
        let current_entry = || self.index.find(key, Entry::has_metadata).filter(|_| self.is_up());
        // The second try is for a record that was reinserted elsewhere during the first.
        for _ in 0..2 {
            let Some(entry) = current_entry() else { break };
            let buffer = allocate(usize::from(entry.metadata_blocks) * BLOCK_BYTES).await.ok_or(NoBuffer)?;
            let read = self.volume.read(entry.into(), vec![buffer]).await;
            let object = read.as_ref().and_then(|buffers| self.decode_metadata(entry, buffers.first()?));
            if object.is_some() {
                return Ok(object);
            }
            if self.is_up() && self.index.replace(&entry, &[entry.without_metadata()]) && read.is_some() {
                self.volume.count_damage(format_args!("a metadata record in region {}", entry.region));
            }
        }
        Ok(None)
    }

    /// Reads the metadata of `name` together with the batches that follow it, as far as `allocate` gives buffers for
    /// them. It gets each batch's number and the size of its record.
    ///
    /// This only saves a read. On any fault it returns less, or `None`, and the separate reads then deal with that.
    pub async fn read_with_first_batches(
        &self,
        name: &Name,
        metadata_buffer: impl FnOnce(usize) -> Option<BufferMut>,
        mut allocate: impl FnMut(BatchNo, usize) -> Option<BufferMut>,
    ) -> Option<(Object, Vec<Buffer>)> {
        let entry = self.metadata_entry(name).filter(|entry| entry.first_batch == 0 && entry.batches > 0)?;
        let metadata_bytes = usize::from(entry.metadata_blocks) * BLOCK_BYTES;
        let stride_bytes = record::bytes_for(self.geometry.batch_bytes as usize, name.as_bytes().len());
        let mut buffers = vec![metadata_buffer(metadata_bytes)?];
        for (batch, start) in (0..).zip((metadata_bytes..entry.bytes()).step_by(stride_bytes)) {
            let Some(buffer) = allocate(BatchNo(batch), stride_bytes.min(entry.bytes() - start)) else {
                break;
            };
            buffers.push(buffer);
        }
        let mut records = self.volume.read(entry.into(), buffers).await?.into_iter();
        let object = self.decode_metadata(entry, &records.next()?).filter(|object| object.name == *name)?;
        let batches =
            (0..).zip(records).map_while(|(batch, bytes)| self.checked(&object, BatchNo(batch), bytes));
        let batches = batches.collect();
        Some((object, batches))
    }

    /// The object in `bytes`, if they are the undamaged metadata record of `entry`.
    fn decode_metadata(&self, entry: Entry, bytes: &[u8]) -> Option<Object> {
        let record = Record::decode(self.seed(), bytes)?;
        let name = Name::new(record.name)?;
        let found = (Key::of_name(self.seed(), &name), record.version.into(), record.part);
        if found != (entry.key, entry.tag, Part::Metadata) {
            return None;
        }
        let (validator, metadata) = metadata::decode(record.payload)?;
        Some(Object::new(name, record.version, validator, metadata))
    }

    pub fn locate(&self, object: &Object, batch: BatchNo) -> Option<Extent> {
        let tag = Tag::from(object.version());
        let in_run = (batch - self.geometry.run_start(batch)) as u8;
        let entry =
            self.index.find_batch(self.key_of(object, batch), tag, in_run).filter(|_| self.is_up())?;
        Some(Extent::new(entry, self.index.end_of(&entry, in_run), object, batch, self.geometry))
    }

    /// Reads one batch of `extent` into each buffer, from `first` on, in one request. Each buffer has the
    /// size of its record. A batch that cannot be had comes back as `None`.
    pub async fn read(
        &self,
        object: &Object,
        extent: Extent,
        first: BatchNo,
        buffers: Vec<BufferMut>,
    ) -> Vec<Option<Buffer>> {
        let count = buffers.len();
        let batches = first.until(first + count as u64);
        let Some(records) = self.volume.read(extent.place_of(first), buffers).await else {
            for batch in batches {
                self.drop_batch(object, extent, batch);
            }
            return vec![None; count];
        };
        let check = |(batch, bytes): (BatchNo, Buffer)| {
            let checked = self.checked(object, batch, bytes);
            if checked.is_none() && self.drop_batch(object, extent, batch) {
                self.volume.count_damage(format_args!("batch {} of {}", batch.0, object.name));
            }
            checked
        };
        batches.zip(records).map(check).collect()
    }

    /// The batch in `bytes`, if they are its undamaged record.
    fn checked(&self, object: &Object, batch: BatchNo, bytes: Buffer) -> Option<Buffer> {
        bytes.touch_cache_lines();
        let span = self.geometry.span_of(batch, object.length());
        let expected =
            (object.name.as_bytes(), object.version(), Part::Body(span.start), span.bytes() as usize);
        let found =
            Record::decode(self.seed(), &bytes).map(|it| (it.name, it.version, it.part, it.payload.len()));
        (found == Some(expected)).then(|| bytes.slice(0..span.bytes() as usize))
    }

    /// Counts a hit on the run that holds `batch`, and tells whether that is here.
    pub fn touch(&self, object: &Object, batch: BatchNo) -> bool {
        self.index.touch(self.key_of(object, batch), object.version().into())
    }

    pub fn any_run(&self) -> Option<(u64, u64)> {
        self.index.any_run()
    }

    pub fn key_at(&self, name: &Name, batch: BatchNo) -> Key {
        Key::of_run(self.seed(), name, self.geometry.run_of(batch))
    }

    /// Whether the write queue has room for `bytes`, and the write budget covers them and all that is queued.
    pub fn has_room(&self, bytes: usize, begins_run: bool) -> bool {
        let queued_bytes = self.write_queue.bytes_with(bytes, begins_run);
        self.is_writable() && queued_bytes.is_some_and(|bytes| self.volume.may_write(bytes))
    }

    /// Queues the run, or tells that the queue is full.
    pub fn store(&self, run: Run) -> bool {
        self.queue(Job::Store(run))
    }

    /// Rewrites the object's metadata, if the log has it once the earlier jobs are done. If that is not possible now,
    /// the old record stays, which costs a revalidation.
    pub fn update_metadata(&self, object: &Arc<Object>) {
        if self.volume.may_write(2 * BLOCK_BYTES) {
            self.queue(Job::UpdateMetadata(object.clone()));
        }
    }

    /// Removes this version, even if it is still on its way to this disk.
    pub fn remove(&self, object: &Object) {
        self.cancel(Entry::tombstone(Key::of_name(self.seed(), &object.name), object.version().into()));
    }

    /// Removes the version of `name` that the index has.
    pub fn remove_name(&self, name: &Name) {
        if let Some(entry) = self.index.find(Key::of_name(self.seed(), name), Entry::has_metadata) {
            self.cancel(Entry::tombstone(entry.key, entry.tag));
        }
    }

    /// Removes every version of `name` from the log, and tells whether the next flush will record that. A restart could
    /// otherwise find one that the index lacks now: one that was evicted and not yet overwritten, or whose read failed.
    pub fn purge_name(&self, name: &Name) -> bool {
        self.is_up() && self.cancel(Entry::tombstone_of_all_versions(Key::of_name(self.seed(), name)))
    }

    /// Returns when all that is queued would survive a loss of power.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.is_up() && self.jobs.send(Job::Flush(done)).await.is_ok() {
            let _ = flushed.await;
        }
    }

    /// Returns when all that is queued is written, after which nothing is until the volume allows it again.
    pub async fn pause_writes(&self) {
        self.volume.set_writes(Writes::Paused);
        let (done, paused) = oneshot::channel();
        if self.jobs.send(Job::Pause(done)).await.is_ok() {
            let _ = paused.await;
        }
    }

    /// Tells whether all bans so far would survive a loss of power on this disk.
    pub async fn save_bans(&self) -> bool {
        let (done, saved) = oneshot::channel();
        self.is_up() && self.jobs.send(Job::SaveBans(done)).await.is_ok() && saved.await == Ok(true)
    }

    pub fn save_bans_soon(&self) {
        self.queue(Job::SaveBans(oneshot::channel().0));
    }

    pub fn save_popularity_soon(&self) {
        self.queue(Job::SavePopularity);
    }

    pub fn restore_popularity_soon(&self) {
        self.queue(Job::RestorePopularity);
    }

    pub(super) fn queue(&self, job: Job) -> bool {
        self.is_up() && self.jobs.try_send(job).is_ok()
    }

    /// Cancels an object's metadata and first run. Its later runs can then never be found, and leave with their
    /// regions.
    fn cancel(&self, tombstone: Entry) -> bool {
        let is_taken = self.tombstones.add(&self.index, tombstone);
        // The flusher handles all tombstones before any job, so one job in its queue is enough to wake it.
        if self.jobs.capacity() == self.jobs.max_capacity() {
            self.queue(Job::Wake);
        }
        is_taken
    }

    /// Takes `batch` out of the index, and tells whether the index still had it where it was read. If not,
    /// the log has overwritten it, which is no damage.
    pub(super) fn drop_batch(&self, object: &Object, read: Extent, batch: BatchNo) -> bool {
        let place = read.place_of(batch);
        let still_there = self.locate(object, batch).filter(|now| now.place_of(batch) == place);
        still_there.is_some_and(|now| {
            // Batches that were repaired elsewhere are dropped too, or a remaining part could hide their repair.
            let is_current = |other| {
                self.locate(object, other).is_some_and(|it| it.place_of(other) == now.place_of(other))
            };
            self.index.replace(&now.entry, &now.remains(|other| other != batch && is_current(other)))
        })
    }

    pub fn metadata_entry(&self, name: &Name) -> Option<Entry> {
        self.index.find(Key::of_name(self.seed(), name), Entry::has_metadata).filter(|_| self.is_up())
    }

    pub(super) fn key_of(&self, object: &Object, batch: BatchNo) -> Key {
        self.key_at(&object.name, batch)
    }

    fn seed(&self) -> Seed {
        self.volume.superblock.seed
    }
}
