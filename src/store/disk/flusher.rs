//! The one task that writes to a disk. It turns runs into records, and keeps a region free ahead of the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::ban_list::BanList;
use super::format::record::{Part, Record};
use super::format::summary::{Entry, Key, Tag};
use super::format::{BLOCK_BYTES, metadata};
use super::log::Log;
use super::popularity::SavedPopularity;
use super::reclaimer::Reclaimer;
use super::volume::Health;
use super::write_queue::Reservation;
use crate::object::{BatchNo, Geometry, Object};
use crate::store::buffer::Buffer;

/// How long a write may stay in the device's volatile cache.
const SYNC_AFTER: Duration = Duration::from_secs(1);

/// A disk that is out of use is tried again after a backoff, which doubles with each try.
const FIRST_BACKOFF: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(15 * 60);
/// After a disk has been in use for this long, its backoff starts again from the first.
const BACKOFF_RESET_AFTER: Duration = Duration::from_secs(300);

/// The most pages of popularity that are saved between two jobs.
const MAX_PAGES_AT_ONCE: usize = 32;
/// Saving all pages ends after this long, which leaves a stop or an upgrade time for the rest.
const SAVE_POPULARITY_TIMEOUT: Duration = Duration::from_secs(5);

/// Neighbouring batches of one run of an object.
pub struct Run {
    pub object: Arc<Object>,
    pub first: BatchNo,
    pub batches: Vec<Buffer>,
    /// The batches' room in the write queue.
    pub reservations: Vec<Reservation>,
}

impl Run {
    pub fn new(object: Arc<Object>, first: BatchNo) -> Self {
        Self { object, first, batches: Vec::new(), reservations: Vec::new() }
    }
}

pub enum Job {
    /// Stores the batches, and the object's metadata unless the disk has it.
    Store(Run),
    /// Stores the object's current metadata.
    StoreMetadata(Arc<Object>),
    /// Does that only if the log has an earlier record of this version.
    UpdateMetadata(Arc<Object>),
    /// Answers when all earlier jobs would survive a loss of power.
    Flush(oneshot::Sender<()>),
    /// Answers whether the disk has the list of bans as it is now.
    SaveBans(oneshot::Sender<bool>),
    /// Saves all that the policy knows about this disk's runs.
    SavePopularity,
    /// Gives that to a new policy.
    RestorePopularity,
    /// Like `Flush`, and then waits while the volume's writes are paused.
    Pause(oneshot::Sender<()>),
    /// Only wakes the flusher, which then handles tombstones and a sync that is due.
    Wake,
}

pub struct Flusher {
    log: Log,
    geometry: Geometry,
    /// Set once anything has been evicted.
    is_full: Arc<AtomicBool>,
    reclaimer: Reclaimer,
    bans: BanList,
    popularity: SavedPopularity,
}

impl Flusher {
    pub fn new(
        log: Log,
        geometry: Geometry,
        is_full: Arc<AtomicBool>,
        bans: BanList,
        reclaimer: Reclaimer,
        popularity: SavedPopularity,
    ) -> Self {
        Self { log, geometry, is_full, reclaimer, bans, popularity }
    }

    pub async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        let Some(()) = self.log.volume.await_writes().await else { return };
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let Some(()) = self.work(&mut jobs).await else { return };
            if began.elapsed() > BACKOFF_RESET_AFTER {
                backoff = FIRST_BACKOFF;
            }
            let Some(()) = self.wait_for_recovery(&mut jobs, &mut backoff).await else { return };
        }
    }

    /// Performs jobs until the disk is out of use. Returns `None` once there will be no more jobs.
    async fn work(&mut self, jobs: &mut mpsc::Receiver<Job>) -> Option<()> {
        while self.log.volume.health() == Health::Up {
            let job = match jobs.try_recv() {
                Ok(job) => job,
                Err(_) if self.log.tombstones.are_waiting() => Job::Wake,
                Err(_) => self.write_and_wait(jobs).await?,
            };
            for tombstone in self.log.tombstones.take() {
                self.make_room(0).await;
                self.log.prepare_for(0, 0).await;
                self.log.stage(tombstone, Vec::new());
            }
            match job {
                Job::Store(run) => self.store(run).await,
                Job::StoreMetadata(object) => self.store_metadata(&object).await,
                Job::UpdateMetadata(object) => self.update_metadata(&object).await,
                Job::Flush(done) => {
                    self.log.sync().await;
                    let _ = done.send(());
                }
                Job::SaveBans(done) => {
                    self.log.write().await;
                    let _ = done.send(self.bans.save(&self.log.volume).await.is_some());
                }
                Job::SavePopularity => self.save_popularity().await,
                Job::RestorePopularity => self.popularity.restore().await,
                Job::Pause(done) => {
                    self.log.sync().await;
                    let _ = done.send(());
                    self.log.volume.await_writes().await?;
                }
                Job::Wake => {}
            }
            self.save_due_popularity().await;
            if self.log.has_long_write_staged() {
                self.log.begin_write().await;
            }
            if self.log.unsynced_since.is_some_and(|since| since.elapsed() >= SYNC_AFTER) {
                self.log.sync().await;
            }
            self.keep_index_within_limit().await;
        }
        Some(())
    }

    async fn write_and_wait(&mut self, jobs: &mut mpsc::Receiver<Job>) -> Option<Job> {
        // What is staged while a write is under way waits for it, and later jobs join it meanwhile.
        if !self.log.is_writing() {
            self.log.begin_write().await;
        }
        let (volume, is_writing) = (self.log.volume.clone(), self.log.is_writing());
        let sync_due = self.log.unsynced_since.map(|since| since + SYNC_AFTER);
        tokio::select! {
            biased;
            () = self.log.finish_oldest_write(), if is_writing => Some(Job::Wake),
            job = jobs.recv() => job,
            () = sleep_until(sync_due.unwrap_or_else(Instant::now)), if sync_due.is_some() => Some(Job::Wake),
            () = volume.wait_until(|health| health == Health::Out) => Some(Job::Wake),
        }
    }

    /// Drops jobs until the disk answers again. Its tombstones wait for it.
    async fn wait_for_recovery(
        &mut self,
        jobs: &mut mpsc::Receiver<Job>,
        backoff: &mut Duration,
    ) -> Option<()> {
        self.log.write().await;
        loop {
            let until = Instant::now() + *backoff;
            *backoff = (*backoff * 2).min(MAX_BACKOFF);
            while let Ok(job) = timeout_at(until, jobs.recv()).await {
                if let Job::Pause(done) = job? {
                    let _ = done.send(());
                    self.log.volume.await_writes().await?;
                }
            }
            if self.log.volume.responds().await {
                tracing::info!(disk = ?self.log.volume.path, "the disk answers again, and is back in use");
                self.log.volume.put_in_use();
                return Some(());
            }
        }
    }

    async fn store(&mut self, run: Run) {
        let Run { object, mut first, batches, reservations } = run;
        let mut needs_metadata = match self.stored_tag(&object) {
            // Another version has taken the name.
            Some(tag) if tag != object.version().into() => return,
            // An object of unknown length gets its metadata record when it is complete.
            stored => stored.is_none() && !object.has_unknown_length(),
        };
        // Metadata can share an entry only with batches of the first run, which have the same key.
        if needs_metadata && (batches.is_empty() || first >= self.geometry.run_end(BatchNo(0))) {
            self.store_metadata(&object).await;
            needs_metadata = false;
        }
        let mut rest = &batches[..];
        while !rest.is_empty() && !object.is_invalidated() {
            let Some(staged) = self.stage(&object, needs_metadata, first, rest).await else { break };
            needs_metadata = false;
            first = first + staged as u64;
            rest = &rest[staged..];
        }
        self.log.hold(batches, reservations);
    }

    async fn update_metadata(&mut self, object: &Object) {
        if self.stored_tag(object) == Some(object.version().into()) {
            self.store_metadata(object).await;
        }
    }

    async fn store_metadata(&mut self, object: &Object) {
        if !object.is_invalidated() {
            self.stage(object, true, BatchNo(0), &[]).await;
        }
    }

    async fn save_popularity(&mut self) {
        let began = Instant::now();
        if !self.popularity.is_outdated() {
            return;
        }
        for _ in 0..self.popularity.pages() {
            let Some(page) = self.popularity.next_page() else { return };
            self.store_metadata(&page).await;
            if began.elapsed() > SAVE_POPULARITY_TIMEOUT {
                return;
            }
        }
    }

    async fn save_due_popularity(&mut self) {
        for _ in 0..MAX_PAGES_AT_ONCE {
            if !self.popularity.take_due() {
                return;
            }
            let Some(page) = self.popularity.next_page() else { return };
            self.store_metadata(&page).await;
        }
    }

    /// The version whose metadata the log holds under this object's name, counting entries that are not written yet.
    fn stored_tag(&self, object: &Object) -> Option<Tag> {
        let key = Key::of_name(self.log.volume.superblock.seed, &object.name);
        let mut tag = self.log.index.find(key, Entry::has_metadata).map(|entry| entry.tag);
        for entry in self.log.unwritten().filter(|entry| entry.key == key) {
            if entry.has_metadata() {
                tag = Some(entry.tag);
            } else if tag.is_some_and(|tag| entry.cancels(tag)) {
                tag = None;
            }
        }
        tag
    }

    /// Stages one entry: the metadata if asked, and as many of `batches` as the region has room for. Returns how many
    /// batches that is.
    async fn stage(
        &mut self,
        object: &Object,
        with_metadata: bool,
        first: BatchNo,
        batches: &[Buffer],
    ) -> Option<usize> {
        let geometry = self.geometry;
        let seed = self.log.volume.superblock.seed;
        let record =
            |part, payload| Record { name: object.name.as_bytes(), version: object.version(), part, payload };
        let metadata_payload =
            with_metadata.then(|| metadata::encode(&object.validator(), &object.metadata()));
        let metadata_record = metadata_payload.as_deref().map(|payload| record(Part::Metadata, payload));
        let metadata_bytes = metadata_record.map_or(0, |metadata_record| metadata_record.bytes());
        let bodies =
            (0..).zip(batches).map(|(at, batch)| record(Part::Body(geometry.start_of(first + at)), batch));
        let mut bodies: Vec<_> = bodies.collect();

        let blocks_of = |bodies: &[Record]| {
            (metadata_bytes + bodies.iter().map(Record::bytes).sum::<usize>()) / BLOCK_BYTES
        };
        let room = self.make_room(blocks_of(&bodies[..bodies.len().min(1)])).await;
        while blocks_of(&bodies) > room {
            bodies.pop()?;
        }
        let blocks = blocks_of(&bodies);
        let own_bytes = metadata_bytes + bodies.iter().map(Record::tail_bytes).sum::<usize>();
        self.log.prepare_for(blocks, own_bytes).await;

        let mut own = self.log.volume.buffers.allocate(own_bytes)?;
        let mut buffers = Vec::new();
        let payloads = metadata_record.iter().map(|_| None).chain(batches.iter().map(Some));
        for (record, in_swap) in metadata_record.iter().chain(&bodies).zip(payloads) {
            let own_start = own.filled();
            let whole_blocks = record.whole_blocks();
            match in_swap {
                Some(_) if whole_blocks.is_empty() => {}
                Some(batch) => buffers.push(batch.clone().slice(0..whole_blocks.len())),
                None => own.append(whole_blocks),
            }
            record.write_tail(seed, &mut own.spare()[..record.tail_bytes()]);
            own.advance(record.tail_bytes());
            buffers.push(own.share().slice(own_start..own.filled()));
        }
        let key = Key::of_run(seed, &object.name, geometry.run_of(first));
        let entry = Entry {
            blocks: blocks as u16,
            first_batch: (first - geometry.run_start(first)) as u8,
            batches: bodies.len() as u8,
            metadata_blocks: (metadata_bytes / BLOCK_BYTES) as u8,
            ..Entry::tombstone(key, object.version().into())
        };
        self.log.stage(entry, buffers);
        Some(bodies.len())
    }

    /// Moves on until the open region has room for an entry of `blocks`, and returns the room that it has.
    async fn make_room(&mut self, blocks: usize) -> usize {
        loop {
            match self.log.room_blocks() {
                Some(room) if room >= blocks && !self.log.regions.free.is_empty() => return room,
                // Reclaiming now, and not when the region is needed, leaves room for the entries that are reinserted.
                _ if self.log.regions.free.is_empty() => self.reclaim().await,
                _ => self.log.next_region().await,
            }
        }
    }

    async fn reclaim(&mut self) {
        self.is_full.store(true, Relaxed);
        self.reclaimer.reclaim_oldest(&mut self.log).await;
    }

    /// With small objects the index fills before the disk does.
    async fn keep_index_within_limit(&mut self) {
        while self.log.index.is_over_limit() {
            if self.log.regions.closed.is_empty() {
                self.log.next_region().await;
            }
            self.make_room(0).await;
            self.reclaim().await;
        }
    }
}
