//! Swap: batches on their way to viewers or to the SSD.
//!
//! Batches that were read leave in about LRU order. One that was brought ahead of its viewer outlives them
//! all, and only a viewer that needs a buffer now can push it out. The further a batch is ahead of its viewer,
//! the more of Swap must be free for it, so under pressure the deepest read-ahead shrinks first.
//!
//! A large Swap has shards, so that threads seldom wait for one another. Each keeps its own order, and a batch
//! leaves from the fuller of two that are drawn at random, which keeps them about equally full. `Lru` would
//! give an exact order, but needs one lock for all changes, and Swap changes with each batch that it serves.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::shard::{BatchState, Key, ReadAheadPermit, Shard};
use crate::metrics::{By, Counter, Prefetched};
use crate::object::{BatchNo, ObjectId};
use crate::runtime::{LocalArc, PerWorker};
use crate::store::buffer::{Buffer, BufferMut, PAGE_BYTES, Pool, SteppedCount, Use, read_ahead_limit_bytes};

/// How long a viewer waits for a buffer while sockets and devices hold all of them.
pub const BUFFER_WAIT: Duration = Duration::from_secs(10);

/// Each entry's bookkeeping is on the heap. Swap pays for one entry in each `BYTES_PER_ENTRY`.
const ENTRY_HEAP_BYTES: usize = 256;
const BYTES_PER_ENTRY: usize = 16 << 10;

/// A shard holds enough batches for its order to be close to that of all.
const MIN_SHARD_BYTES: usize = 16 << 20;
const MAX_SHARDS: usize = 256;

/// So many neighbouring batches share a shard, which then stays in the cache of the core that serves them.
const NEIGHBOURS: u64 = 8;

/// Aligned so that no two shards share a pair of cache lines.
#[repr(align(128))]
struct LockedShard {
    batches: Mutex<Shard>,
    read_count: AtomicUsize,
}

impl LockedShard {
    fn change<T>(&self, change: impl FnOnce(&mut Shard) -> T) -> T {
        let mut batches = self.batches.lock();
        let result = change(&mut batches);
        self.read_count.store(batches.read_count(), Relaxed);
        result
    }
}

/// Clones share the same batches.
#[derive(Clone)]
pub struct Swap {
    pub pool: Arc<Pool>,
    shards: Arc<[LockedShard]>,
    ahead_bytes: Arc<PerWorker<LocalArc<SteppedCount>>>,
}

impl Swap {
    pub fn new(bytes: usize, outcomes: By<Prefetched, Counter>) -> io::Result<Self> {
        let max_entries = bytes / BYTES_PER_ENTRY;
        let shards = (bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let ahead_bytes = Arc::new(SteppedCount::new(bytes / 64));
        let shard = |_| LockedShard {
            batches: Mutex::new(Shard::new(max_entries / shards, outcomes.clone())),
            read_count: AtomicUsize::new(0),
        };
        Ok(Self {
            pool: Pool::new(bytes - max_entries * ENTRY_HEAP_BYTES, PAGE_BYTES)?,
            shards: (0..shards).map(shard).collect(),
            ahead_bytes: Arc::new(PerWorker::new(|| LocalArc::new(&ahead_bytes))),
        })
    }

    /// The most that one kind of user may hold.
    pub fn limit_bytes(&self, user: Use) -> usize {
        user.limit_bytes(self.pool.capacity())
    }

    /// The batch, for a viewer to read.
    pub fn get(&self, object: ObjectId, batch: BatchNo) -> Option<Buffer> {
        self.in_shard((object, batch), |shard, key| {
            shard.release(key, Prefetched::Used);
            shard.touch(key).cloned()
        })
    }

    /// This counts as no use.
    pub fn contains(&self, object: ObjectId, batch: BatchNo) -> bool {
        self.in_shard((object, batch), |shard, key| shard.contains(key))
    }

    /// Whether the batch is here. Whoever asks will want it soon, so it moves away from eviction.
    pub fn refresh(&self, object: ObjectId, batch: BatchNo) -> bool {
        self.in_shard((object, batch), |shard, key| shard.touch(key).is_some() || shard.has_unread(key))
    }

    /// Whether the batch is here. If there is room ahead, it then stays as if it had been brought for a viewer.
    pub fn protect(&self, object: ObjectId, batch: BatchNo) -> bool {
        let Some(buffer) = self.in_shard((object, batch), |shard, key| shard.touch(key).cloned()) else {
            return self.refresh(object, batch);
        };
        if let Some(ahead) = self.try_read_ahead(buffer.len(), 1) {
            self.insert(object, batch, buffer, BatchState::Fetched(ahead));
        }
        true
    }

    pub fn insert(&self, object: ObjectId, batch: BatchNo, buffer: Buffer, state: BatchState) {
        self.in_shard((object, batch), |shard, key| shard.insert(key, buffer, state));
        // If Swap is the batch's only holder, a waiter can now evict it.
        self.pool.waiters.wake();
    }

    /// Records that a viewer got this batch without calling [`Self::get`].
    pub fn mark_read(&self, object: ObjectId, batch: BatchNo) {
        self.in_shard((object, batch), |shard, key| shard.release(key, Prefetched::Used));
    }

    /// The viewer for whom this batch was brought has left.
    pub fn abandon(&self, object: ObjectId, batch: BatchNo) {
        self.in_shard((object, batch), |shard, key| shard.release(key, Prefetched::Wasted));
    }

    /// A permit to read `bytes` that lie `lead_batches` ahead of a viewer, unless too much is unread already.
    pub fn try_read_ahead(&self, bytes: usize, lead_batches: u64) -> Option<ReadAheadPermit> {
        let limit_bytes =
            read_ahead_limit_bytes(self.pool.capacity(), self.pool.estimate_pinned_bytes(), lead_batches);
        let has_room = || self.ahead_bytes.own().estimate() + bytes <= limit_bytes;
        if !has_room() {
            self.shards[self.any_shard()].change(Shard::release_expired);
        }
        has_room().then(|| ReadAheadPermit::new(self.ahead_bytes.own(), bytes))
    }

    pub fn read_ahead_bytes(&self) -> usize {
        self.ahead_bytes.own().exact()
    }

    /// Whether so much is unread that viewers should have no more read ahead than they are about to need.
    pub fn is_crowded(&self) -> bool {
        self.ahead_bytes.own().estimate() > self.limit_bytes(Use::GenerousReadAhead)
    }

    /// A buffer for bytes that nobody waits for. Only batches that were read are evicted for it.
    pub fn allocate_spare(&self, bytes: usize) -> Option<BufferMut> {
        self.allocate_now(bytes, false)
    }

    /// A buffer for bytes that a viewer waits for. `None` means that none came free in time.
    pub async fn allocate(&self, bytes: usize) -> Option<BufferMut> {
        self.allocate_by(Instant::now() + BUFFER_WAIT, bytes).await
    }

    /// Like [`Self::allocate`], with a deadline for a viewer that has already waited.
    pub async fn allocate_by(&self, deadline: Instant, bytes: usize) -> Option<BufferMut> {
        if let Some(buffer) = self.allocate_now(bytes, true) {
            return Some(buffer);
        }
        let wait = self.pool.waiters.wait_for(|| self.allocate_now(bytes, true));
        timeout_at(deadline, wait).await.ok()
    }

    fn allocate_now(&self, bytes: usize, may_evict_unread: bool) -> Option<BufferMut> {
        loop {
            if let Some(buffer) = self.pool.allocate(bytes) {
                return Some(buffer);
            }
            let mut evicted = self.evict(Shard::evict_read);
            if evicted.is_none() && may_evict_unread {
                evicted = self.evict(Shard::evict_unread);
            }
            if let Some(buffer) = evicted?.reuse_for(bytes) {
                return Some(buffer);
            }
        }
    }

    /// Evicts from the fuller of two random shards, or else from any shard.
    fn evict(&self, evict: fn(&mut Shard) -> Option<Buffer>) -> Option<Buffer> {
        let fullness = |&at: &usize| self.shards[at].read_count.load(Relaxed);
        let first = std::cmp::max_by_key(self.any_shard(), self.any_shard(), fullness);
        self.shards[first..].iter().chain(&self.shards[..first]).find_map(|shard| shard.change(evict))
    }

    fn any_shard(&self) -> usize {
        crate::runtime::random_in(0..self.shards.len())
    }

    /// An object's batches go round the shards, from one that its id picks.
    fn in_shard<T>(&self, key @ (object, batch): Key, change: impl FnOnce(&mut Shard, Key) -> T) -> T {
        let at = object.spread().wrapping_add(batch.0 / NEIGHBOURS) % self.shards.len() as u64;
        self.shards[at as usize].change(|batches| change(batches, key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;
    use crate::store::ram::shard::UNREAD_LIFETIME;

    const BATCH: usize = 128 << 10;

    fn swap_of(bytes: usize) -> (Swap, ObjectId, By<Prefetched, Counter>) {
        let outcomes = Metrics::new(&[]).unwrap().prefetch_batches;
        (Swap::new(bytes, outcomes.clone()).unwrap(), ObjectId::next(), outcomes)
    }

    /// Room for eight batches.
    fn swap() -> (Swap, ObjectId, By<Prefetched, Counter>) {
        swap_of(8 * BATCH + BATCH / 2)
    }

    fn add(swap: &Swap, object: ObjectId, batch: u64, state: BatchState) {
        swap.insert(object, BatchNo(batch), swap.allocate_spare(BATCH).unwrap().into_full(), state);
    }

    fn prefetched(swap: &Swap) -> BatchState {
        BatchState::Prefetched(swap.try_read_ahead(BATCH, 1).unwrap())
    }

    #[tokio::test]
    async fn unread_and_held_batches_outlive_those_that_were_read() {
        let (swap, object, outcomes) = swap();
        add(&swap, object, 0, prefetched(&swap));
        add(&swap, object, 1, BatchState::Read);
        let _held = swap.get(object, BatchNo(1));
        (2..50).for_each(|batch| add(&swap, object, batch, BatchState::Read));
        assert_eq!(
            [0, 1, 2, 49].map(|batch| swap.get(object, BatchNo(batch)).is_some()),
            [true, true, false, true]
        );
        assert_eq!((outcomes[Prefetched::Used].get(), swap.read_ahead_bytes()), (1, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn deep_read_ahead_stops_first_and_expired_batches_make_way() {
        let (swap, object, outcomes) = swap();
        (0..3).for_each(|batch| add(&swap, object, batch, prefetched(&swap)));
        assert!(swap.try_read_ahead(BATCH, 16).is_none());
        (3..6).for_each(|batch| add(&swap, object, batch, prefetched(&swap)));
        assert!(swap.try_read_ahead(BATCH, 1).is_none());
        tokio::time::advance(UNREAD_LIFETIME * 2).await;
        assert!(swap.try_read_ahead(BATCH, 16).is_some());
        assert_eq!(outcomes[Prefetched::Wasted].get(), 6);
    }

    #[tokio::test]
    async fn many_shards_keep_the_latest_batches_and_spare_the_unread() {
        let (swap, object, outcomes) = swap_of(16 * MIN_SHARD_BYTES);
        let room = (swap.pool.capacity() / BATCH) as u64;
        let count = |batches: std::ops::Range<u64>| {
            batches.filter(|&batch| swap.refresh(object, BatchNo(batch))).count() as u64
        };
        (0..100).for_each(|batch| add(&swap, object, batch, prefetched(&swap)));
        (100..10 * room).for_each(|batch| add(&swap, object, batch, BatchState::Read));
        assert_eq!([count(0..10 * room), count(10 * room - room / 16..10 * room)], [room, room / 16]);
        assert!(count(9 * room..10 * room) > room * 9 / 10);

        let spare: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(BATCH)).collect();
        assert_eq!([spare.len() as u64, count(0..100)], [room - 100, 100]);
        let needed: Vec<_> = std::iter::from_fn(|| swap.allocate_now(BATCH, true)).collect();
        assert_eq!([needed.len() as u64, outcomes[Prefetched::Wasted].get()], [100, 100]);
    }

    #[test]
    fn threads_that_reuse_buffers_never_change_one_that_is_held() {
        let (swap, ..) = swap_of(2 * MIN_SHARD_BYTES);
        let churn = || {
            let (object, mut held) = (ObjectId::next(), std::collections::VecDeque::new());
            for batch in 0..20_000u64 {
                let (mark, mut buffer) = (format!("{object:?} {batch}"), swap.allocate_spare(BATCH).unwrap());
                buffer.append(mark.as_bytes());
                held.extend((batch % 50 == 0).then(|| (buffer.share(), mark)));
                swap.insert(object, BatchNo(batch), buffer.share(), BatchState::Read);
                if held.len() > 20 {
                    let (buffer, mark) = held.pop_front().unwrap();
                    assert_eq!(&*buffer, mark.as_bytes());
                }
            }
        };
        std::thread::scope(|threads| (0..4).for_each(|_| _ = threads.spawn(churn)));
    }

    #[tokio::test]
    async fn read_ahead_gives_way_to_sockets() {
        let (swap, ..) = swap();
        let batches_ahead = || std::iter::from_fn(|| swap.try_read_ahead(BATCH, 1)).collect::<Vec<_>>().len();
        let pins: Vec<_> =
            std::iter::from_fn(|| swap.allocate_spare(BATCH)?.into_full().pin().ok()).collect();
        assert_eq!((pins.len(), batches_ahead()), (4, 1));
        drop(pins);
        assert_eq!(batches_ahead(), 6);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_waiting_viewer_evicts_an_unread_batch_and_its_wait_ends() {
        let (swap, object, outcomes) = swap();
        add(&swap, object, 0, prefetched(&swap));
        let mut held: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(BATCH)).collect();
        assert_eq!(held.len(), 7);
        held.push(swap.allocate(BATCH).await.unwrap());
        assert_eq!(outcomes[Prefetched::Wasted].get(), 1);
        assert!(swap.allocate(BATCH).await.is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiter_wakes_as_soon_as_a_buffer_is_freed_or_can_be_evicted() {
        const DELAY: Duration = Duration::from_millis(3);
        let (swap, object, _) = swap();
        add(&swap, object, 0, BatchState::Read);
        let in_socket = swap.get(object, BatchNo(0)).unwrap().pin().ok();
        let mut held: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(BATCH)).collect();
        let [freed, filled] = [(); 2].map(|()| held.pop().unwrap());
        let releases: [Box<dyn FnOnce()>; 3] = [
            Box::new(|| drop(in_socket)),
            Box::new(|| drop(freed)),
            Box::new(|| swap.insert(object, BatchNo(1), filled.into_full(), BatchState::Read)),
        ];
        for release in releases {
            let began = Instant::now();
            let (buffer, ()) = tokio::join!(swap.allocate(BATCH), async {
                tokio::time::sleep(DELAY).await;
                release();
            });
            held.push(buffer.unwrap());
            assert_eq!(began.elapsed(), DELAY);
        }
    }
}
