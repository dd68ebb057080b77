//! The large tier: one SSD, written as a log and found through an index in RAM.
//!
//! Every read checks the record's name, version and checksum. One that fails is cut out of the index and
//! becomes a miss, so nothing that happens to the device can become a wrong byte.

mod extent;
mod file;
mod flusher;
mod format;
mod index;
mod io;
mod log;
mod reclaimer;
mod recovery;
mod survey;
mod table;
mod volume;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{mpsc, oneshot};

pub use extent::Extent;
pub use file::{OpenError, Problem, StoreFile};
pub use flusher::Run;
pub use format::record::bytes_for as record_bytes;
pub use index::BYTES_PER_ENTRY as INDEX_BYTES_PER_ENTRY;
pub use io::{Device, Engine};
pub use volume::{Health, Volume, WRITE_BUFFER_BYTES};

use self::flusher::{Flusher, Job};
use self::format::record::{Part, Record};
use self::format::summary::{Entry, Key, Place, Tag};
use self::format::superblock::RegionNo;
use self::format::{BLOCK_BYTES, Seed, head};
use self::index::Index;
use self::log::Log;
use super::object::{Object, Sequence};
use super::ram::{Buffer, BufferMut, Swap};
use crate::name::{BatchNo, Geometry, Name};

/// The most runs and heads that wait for the flusher. As many places again are kept for tombstones.
const MAX_QUEUED_WRITES: usize = 4096;

pub struct Disk {
    pub volume: Arc<Volume>,
    index: Arc<Index>,
    geometry: Geometry,
    jobs: mpsc::Sender<Job>,
    is_full: Arc<AtomicBool>,
}

impl Disk {
    /// Returns at once. The disk is [`Health::Loading`] until its index is rebuilt.
    pub fn start(volume: Volume, geometry: Geometry, index_bytes: usize, sequence: Arc<Sequence>) -> Self {
        let (volume, index) = (Arc::new(volume), Arc::new(Index::new(index_bytes)));
        let (jobs, queue) = mpsc::channel(2 * MAX_QUEUED_WRITES);
        let is_full = Arc::new(AtomicBool::new(false));
        let disk =
            Self { volume: volume.clone(), index: index.clone(), geometry, jobs, is_full: is_full.clone() };
        tokio::spawn(async move {
            let regions = recovery::recover(&volume, &index, &sequence).await;
            is_full.store(regions.free.is_empty(), Relaxed);
            if volume.health() == Health::Loading {
                volume.health.send_replace(Health::Up);
                volume.metrics.up.set(1);
                let [holds, of] = [index.stored_bytes() as u64, volume.superblock.size_bytes]
                    .map(crate::config::units::rounded_size);
                tracing::info!(disk = ?volume.path, "the store is loaded and holds {holds} of {of}");
            }
            Flusher::new(Log::new(volume, index, sequence, regions), geometry, is_full).run(queue).await;
        });
        disk
    }

    pub fn is_up(&self) -> bool {
        self.volume.health() == Health::Up
    }

    pub async fn loaded(&self) {
        let _ = self.volume.health.subscribe().wait_for(|health| *health != Health::Loading).await;
    }

    /// Whether it has yet to evict anything.
    pub fn has_free_room(&self) -> bool {
        !self.is_full.load(Relaxed)
    }

    pub fn index_bytes(&self) -> usize {
        self.index.bytes()
    }

    pub fn stored_bytes(&self) -> usize {
        if self.is_up() { self.index.stored_bytes() } else { 0 }
    }

    /// This disk's bid for a name. The highest bid wins, which gives each disk a share in proportion to its
    /// size, and moves no name between two disks when a third comes or goes.
    pub fn bid_for(&self, name: &Name) -> f64 {
        let uniform =
            (self.seed().absorb(b"bid").absorb(name.as_bytes()).0 >> 11) as f64 / (1u64 << 53) as f64;
        self.volume.superblock.size_bytes as f64 / -uniform.ln()
    }

    pub fn has_head(&self, name: &Name) -> bool {
        self.head_entry(name).is_some()
    }

    /// The object that is stored under `name`.
    pub async fn read_head(&self, name: &Name, swap: &Swap) -> Option<Object> {
        let entry = self.head_entry(name)?;
        let buffer = swap.allocate(usize::from(entry.head_blocks) * BLOCK_BYTES).await?;
        let place = Place { region: RegionNo(entry.region), block: entry.block.into() };
        let read = self.volume.read(place, vec![buffer]).await;
        let object = read.as_ref().and_then(|buffers| {
            let record = Record::decode(self.seed(), buffers.first()?)?;
            let is_it = record.name == name.as_bytes()
                && record.part == Part::Head
                && entry.tag == record.version.into();
            let (identity, description) = head::decode(record.payload).filter(|_| is_it)?;
            Some(Object::new(name.clone(), record.version, identity, description))
        });
        if object.is_none() && self.index.replace(&entry, &[entry.without_head()]) && read.is_some() {
            self.volume.count_damage(format_args!("the head of {name}"));
        }
        // It may have been forgotten during the read.
        object.filter(|_| self.head_entry(name).is_some_and(|now| now.tag == entry.tag))
    }

    pub fn locate(&self, object: &Object, batch: BatchNo) -> Option<Extent> {
        let (tag, in_run) = (Tag::from(object.version), (batch - self.geometry.run_start(batch)) as u8);
        let holds_it = |entry: &Entry| entry.tag == tag && entry.batch_range().contains(&in_run);
        let entry = self.index.find(self.key_of(object, batch), holds_it).filter(|_| self.is_up())?;
        Some(Extent::new(entry, object, batch, self.geometry))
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
        let batches = first.until(first + buffers.len() as u64);
        let Some(records) = self.volume.read(extent.place_of(first), buffers).await else {
            return batches.map(|batch| self.cut_out(object, extent, batch)).map(|_| None).collect();
        };
        let check = |(batch, bytes): (BatchNo, Buffer)| {
            let span = self.geometry.span_of(batch, object.length());
            let expected =
                (object.name.as_bytes(), object.version, Part::Body(span.start), span.bytes() as usize);
            let found = Record::decode(self.seed(), &bytes)
                .map(|it| (it.name, it.version, it.part, it.payload.len()));
            if found == Some(expected) {
                return Some(bytes.slice(0..span.bytes() as usize));
            }
            if self.cut_out(object, extent, batch) {
                self.volume.count_damage(format_args!("batch {} of {}", batch.0, object.name));
            }
            None
        };
        batches.zip(records).map(check).collect()
    }

    /// Counts a hit on the run that holds `batch`.
    pub fn touch(&self, object: &Object, batch: BatchNo) {
        self.index.touch(self.key_of(object, batch), object.version.into());
    }

    /// Queues the run, or tells that the queue is full.
    pub fn store(&self, run: Run) -> bool {
        self.jobs.capacity() > MAX_QUEUED_WRITES && self.jobs.try_send(Job::Store(run)).is_ok()
    }

    /// Writes the object's head anew, if it is stored here. If the queue is full the old head stays, which
    /// costs a revalidation.
    pub fn describe(&self, object: &Arc<Object>) {
        let is_here = self.head_entry(&object.name).is_some_and(|head| head.tag == object.version.into());
        if is_here && self.jobs.capacity() > MAX_QUEUED_WRITES {
            let _ = self.jobs.try_send(Job::Describe(object.clone()));
        }
    }

    /// Forgets one version of `name`, even if it is still on its way to this disk.
    pub fn forget(&self, object: &Object) {
        self.cancel(Key::of_name(self.seed(), &object.name), object.version.into());
    }

    /// Forgets whichever version of `name` is here.
    pub fn forget_name(&self, name: &Name) {
        if let Some(head) = self.head_entry(name) {
            self.cancel(head.key, head.tag);
        }
    }

    /// Returns when all that is queued would survive a loss of power.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.is_up() && self.jobs.send(Job::Flush(done)).await.is_ok() {
            let _ = flushed.await;
        }
    }

    /// Without their head, an object's later runs are never found again, and leave with their regions.
    fn cancel(&self, key: Key, tag: Tag) {
        self.index.apply(Entry::tombstone(key, tag));
        let _ = self.jobs.try_send(Job::Forget(key, tag));
    }

    /// Takes `batch` out of the index, and tells whether the index still had it where it was read. If not,
    /// the log has overwritten it, which is no damage.
    fn cut_out(&self, object: &Object, read: Extent, batch: BatchNo) -> bool {
        let place = read.place_of(batch);
        let still_there = self.locate(object, batch).filter(|now| now.place_of(batch) == place);
        still_there.is_some_and(|now| self.index.replace(&now.entry, &now.around(batch)))
    }

    fn head_entry(&self, name: &Name) -> Option<Entry> {
        self.index.find(Key::of_name(self.seed(), name), Entry::has_head).filter(|_| self.is_up())
    }

    fn key_of(&self, object: &Object, batch: BatchNo) -> Key {
        Key::of_run(self.seed(), &object.name, object.version, self.geometry.run_of(batch))
    }

    fn seed(&self) -> Seed {
        self.volume.superblock.seed
    }
}
