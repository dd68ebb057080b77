//! Keeps SoV across a restart. Each disk holds a snapshot of SoV's keys, and the starts are read back in its order.

use std::future::ready;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::buffer::Buffer;
use super::catalog::Catalog;
use super::disk::{Key, MAX_SNAPSHOT_KEYS, SnapshotWriter, keys_in_snapshot, snapshot_name};
use super::disks::Disks;
use super::ram::Swap;
use crate::object::{BatchNo, Object, Sequence};

/// How often the snapshots are brought up to date.
const INTERVAL: Duration = Duration::from_secs(3);

/// How many starts are read from a disk at once. So few leave the disk to the viewers.
const CONCURRENCY: usize = 4;

#[derive(PartialEq)]
enum Refill {
    Done,
    Skipped,
    NoRoom,
}

pub struct WarmRestart {
    catalog: Arc<Catalog>,
    disks: Arc<Disks>,
    swap: Swap,
    sequence: Arc<Sequence>,
    /// One for each disk. Set only once SoV is refilled, so that a short run does not save a part of a snapshot.
    writers: SetOnce<Mutex<Vec<SnapshotWriter>>>,
}

impl WarmRestart {
    /// Starts a task that refills SoV, and then saves snapshots until the returned value is dropped.
    pub fn start(catalog: Arc<Catalog>, disks: Arc<Disks>, swap: Swap, sequence: Arc<Sequence>) -> Arc<Self> {
        let this = Arc::new(Self { catalog, disks, swap, sequence, writers: SetOnce::new() });
        tokio::spawn(Self::run(Arc::downgrade(&this)));
        this
    }

    pub async fn refilled(&self) {
        self.writers.wait().await;
    }

    /// `waited` is the time since the last call, or `None` when the store closes.
    pub async fn save_snapshots(self: &Arc<Self>, waited: Option<Duration>) {
        if self.disks.is_empty() || self.catalog.sov.pool.used_bytes() == 0 {
            return;
        }
        let this = self.clone();
        let save = move || {
            let Some(writers) = this.writers.get() else { return };
            for ((writer, disk), keys) in
                writers.lock().iter_mut().zip(this.disks.iter()).zip(this.keys_by_disk())
            {
                writer.save(disk, &keys, this.sequence.next(), waited);
            }
        };
        // With millions of starts, this would stall the connections of the thread that ran it. Tests stay on one
        // thread, so that a seeded one repeats.
        if cfg!(test) {
            save();
        } else {
            let _ = tokio::task::spawn_blocking(save).await;
        }
    }

    async fn run(weak: Weak<Self>) {
        if let Some(this) = weak.upgrade() {
            join_all((0..this.disks.len()).map(|number| this.refill_from(number))).await;
            let _ = this.writers.set(Mutex::new(this.disks.iter().map(SnapshotWriter::new).collect()));
        }
        loop {
            tokio::time::sleep(INTERVAL).await;
            let Some(this) = weak.upgrade() else { return };
            this.save_snapshots(Some(INTERVAL)).await;
            // A disk that was out of use may have missed a purge.
            for disk in this.disks.iter() {
                disk.save_bans_soon();
            }
        }
    }

    /// For each disk, the keys of SoV's objects that it holds, the most recent first.
    fn keys_by_disk(&self) -> Vec<Vec<Key>> {
        let mut lists = vec![Vec::new(); self.disks.len()];
        for name in self.catalog.sov.most_recent(self.disks.len() * MAX_SNAPSHOT_KEYS) {
            let Some(object) = self.catalog.objects.peek(&name) else { continue };
            for (number, keys) in lists.iter_mut().enumerate() {
                if object.was_written_to(number) && keys.len() < MAX_SNAPSHOT_KEYS {
                    keys.extend(self.disks[number].metadata_entry(&name).map(|entry| entry.key));
                }
            }
        }
        lists
    }

    async fn refill_from(&self, number: usize) {
        self.disks.loaded().await;
        let disk = &self.disks[number];
        let Ok(Some(snapshot)) =
            disk.read_metadata(&snapshot_name(), |bytes| self.swap.allocate(bytes)).await
        else {
            return;
        };
        let refilled = stream::iter(keys_in_snapshot(&snapshot))
            .map(|key| self.refill(number, key))
            .buffered(CONCURRENCY)
            .take_while(|outcome| ready(*outcome != Refill::NoRoom))
            .filter(|outcome| ready(*outcome == Refill::Done))
            .count()
            .await;
        if refilled > 0 {
            tracing::info!(disk = ?disk.volume.path, "SoV is refilled with {refilled} starts");
        }
    }

    /// Reads one start into SoV. Evicts nothing, and leaves alone an object that a viewer has requested meanwhile.
    async fn refill(&self, number: usize, key: Key) -> Refill {
        let Catalog { objects, sov, .. } = &*self.catalog;
        let Some((object, batch)) = self.read_first_batch(number, key).await else { return Refill::Skipped };
        if !sov.has_room_for(&batch) || !objects.has_room() {
            return Refill::NoRoom;
        }
        if !self.catalog.apply_purges(&object) || !objects.insert_as_oldest(&object) {
            return Refill::Skipped;
        }
        // The run's count of uses ended with the last process, and its region may be the next to be evicted.
        self.disks[number].touch(&object, BatchNo(0));
        sov.insert_as_oldest(&object, &batch);
        if self.catalog.confirm_stored(&object) { Refill::Done } else { Refill::Skipped }
    }

    async fn read_first_batch(&self, number: usize, key: Key) -> Option<(Arc<Object>, Buffer)> {
        let disk = &self.disks[number];
        let object = disk.read_metadata_at(key, |bytes| self.swap.allocate(bytes)).await.ok()??;
        object.mark_written_to(number);
        // Where two disks have the name, a viewer's lookup will tell which version is the newer.
        if self.disks.iter().filter(|disk| disk.has_metadata(&object.name)).count() != 1 {
            return None;
        }
        let buffer = self.swap.allocate_spare(self.disks.record_bytes(&object, BatchNo(0)))?;
        let extent = disk.locate(&object, BatchNo(0))?;
        let batch = disk.read(&object, extent, BatchNo(0), vec![buffer]).await.pop()??;
        Some((Arc::new(object), batch))
    }
}
