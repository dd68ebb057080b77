//! Swap: batches on their way to viewers or to the SSD.
//!
//! Batches that were read leave in LRU order. One that was brought ahead of its viewer outlives them all,
//! and only a viewer that needs a buffer now can push it out. The further a batch is ahead of its
//! viewer, the more of Swap must be free for it, so under pressure the deepest read-ahead shrinks first.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::lru::Lru;
use super::pool::{Buffer, BufferMut, PAGE_BYTES, Pool};
use crate::metrics::{By, Prefetched};
use crate::name::BatchNo;
use crate::store::object::ObjectId;

/// After this long, a batch's viewer has paused or gone, and the batch loses its protection.
const UNREAD_LIFETIME: Duration = Duration::from_secs(30);

/// Read-ahead may fill so much of Swap with viewers' next batches, and so much with those furthest ahead.
const NEXT_SHARE: f64 = 0.75;
const DEEP_SHARE: f64 = 0.42;

/// Those shares are of what sockets leave. The batches that viewers are in come before their next ones, and when
/// many are lent, there are more such batches whose viewers get copies.
const WEIGHT_OF_LOANS: f64 = 1.5;

/// How long a viewer waits for a buffer while sockets and devices hold all of them.
pub const BUFFER_WAIT: Duration = Duration::from_secs(10);

/// Each entry's bookkeeping is on the heap. Swap pays for one entry in each `BYTES_PER_ENTRY`.
const ENTRY_HEAP_BYTES: usize = 256;
const BYTES_PER_ENTRY: usize = 16 << 10;

type Key = (ObjectId, BatchNo);

/// A part of the read-ahead allowance, held from the start of a read until the batch's first use.
pub struct Ahead(#[expect(dead_code, reason = "held for its drop")] OwnedSemaphorePermit);

/// How a batch enters Swap.
pub enum Standing {
    /// A viewer has it, or none is expected.
    Read,
    /// A link brought it ahead of its viewer.
    Fetched(Ahead),
    /// An SSD brought it ahead of its viewer. Its fate is counted.
    Prefetched(Ahead),
}

struct Unread {
    buffer: Buffer,
    standing: Standing,
    since: Instant,
}

/// The oldest first.
type Unreads = LinkedHashMap<Key, Unread>;

pub struct Swap {
    pub pool: Arc<Pool>,
    read: Lru<Key, Buffer>,
    /// Locked for each change of `read` too, so a batch that is in neither under this lock is not in Swap.
    unread: Mutex<Unreads>,
    max_entries: usize,
    ahead_bytes: Arc<Semaphore>,
    /// Those who wait for a buffer, in order.
    queue: tokio::sync::Mutex<()>,
    outcomes: By<Prefetched, IntCounter>,
}

impl Swap {
    pub fn new(bytes: usize, outcomes: By<Prefetched, IntCounter>) -> io::Result<Self> {
        let max_entries = bytes / BYTES_PER_ENTRY;
        let pool = Pool::new(bytes - max_entries * ENTRY_HEAP_BYTES, PAGE_BYTES)?;
        Ok(Self {
            ahead_bytes: Arc::new(Semaphore::new(pool.capacity())),
            pool,
            read: Lru::default(),
            unread: Mutex::default(),
            max_entries,
            queue: tokio::sync::Mutex::new(()),
            outcomes,
        })
    }

    /// The batch, for a viewer to read.
    pub fn get(&self, object: ObjectId, batch: BatchNo) -> Option<Buffer> {
        let key = (object, batch);
        self.read.get(&key, Buffer::clone).or_else(|| {
            let mut unread = self.unread.lock();
            self.release(&mut unread, key, Prefetched::Used);
            self.read.get(&key, Buffer::clone)
        })
    }

    /// Whether the batch is here. Whoever asks will want it soon, so it moves away from eviction.
    pub fn refresh(&self, object: ObjectId, batch: BatchNo) -> bool {
        let is_read = || self.read.get(&(object, batch), |_| ()).is_some();
        is_read() || {
            let unread = self.unread.lock();
            unread.contains_key(&(object, batch)) || is_read()
        }
    }

    /// Whether the batch is here. If there is room ahead, it then stays as if it had been brought for a viewer.
    pub fn protect(&self, object: ObjectId, batch: BatchNo) -> bool {
        let Some(buffer) = self.read.get(&(object, batch), Buffer::clone) else {
            return self.refresh(object, batch);
        };
        if let Some(ahead) = self.allow_ahead(buffer.len(), 1) {
            self.insert(object, batch, buffer, Standing::Fetched(ahead));
        }
        true
    }

    pub fn insert(&self, object: ObjectId, batch: BatchNo, buffer: Buffer, standing: Standing) {
        let key = (object, batch);
        let mut unread = self.unread.lock();
        self.release(&mut unread, key, Prefetched::Wasted);
        self.read.remove(&key);
        if self.read.count() + unread.len() >= self.max_entries {
            self.evict(&mut unread, true);
        }
        match standing {
            Standing::Read => drop(self.read.insert(key, buffer)),
            _ => drop(unread.insert(key, Unread { buffer, standing, since: Instant::now() })),
        }
    }

    /// The viewer for whom this batch was brought has left.
    pub fn abandon(&self, object: ObjectId, batch: BatchNo) {
        self.release(&mut self.unread.lock(), (object, batch), Prefetched::Wasted);
    }

    /// Leave to bring `bytes` so many batches ahead of a viewer, unless too much waits unread already.
    pub fn allow_ahead(&self, bytes: usize, lead_batches: u64) -> Option<Ahead> {
        let share = DEEP_SHARE + (NEXT_SHARE - DEEP_SHARE) / lead_batches.max(1) as f64;
        let room_bytes = self.pool.capacity() as f64 - self.pool.lent_bytes() as f64 * WEIGHT_OF_LOANS;
        let has_room = || (self.read_ahead_bytes() + bytes) as f64 <= room_bytes * share;
        if !has_room() {
            self.release_forgotten(&mut self.unread.lock());
        }
        has_room().then(|| self.ahead_bytes.clone().try_acquire_many_owned(bytes as u32).ok())?.map(Ahead)
    }

    pub fn read_ahead_bytes(&self) -> usize {
        self.pool.capacity() - self.ahead_bytes.available_permits()
    }

    /// A buffer for bytes that nobody waits for. It costs only batches that were read.
    pub fn allocate_spare(&self, bytes: usize) -> Option<BufferMut> {
        self.allocate_now(bytes, false)
    }

    /// A buffer for bytes that a viewer waits for. `None` means that none came free in time.
    pub async fn allocate(&self, bytes: usize) -> Option<BufferMut> {
        if let Some(buffer) = self.allocate_now(bytes, true) {
            return Some(buffer);
        }
        // A socket that lets go of a buffer tells nobody, so the first in the queue looks again and again.
        let wait = async {
            let _first = self.queue.lock().await;
            loop {
                match self.allocate_now(bytes, true) {
                    Some(buffer) => return buffer,
                    None => tokio::time::sleep(Duration::from_millis(1)).await,
                }
            }
        };
        tokio::time::timeout(BUFFER_WAIT, wait).await.ok()
    }

    fn allocate_now(&self, bytes: usize, may_evict_unread: bool) -> Option<BufferMut> {
        let mut unread = self.unread.lock();
        loop {
            let buffer = self.pool.allocate(bytes);
            if buffer.is_some() || !self.evict(&mut unread, may_evict_unread) {
                return buffer;
            }
        }
    }

    /// Frees one batch. Those that a socket or a write holds stay: dropping them would free nothing, and a
    /// batch must remain visible here until the index has it.
    fn evict(&self, unread: &mut Unreads, may_evict_unread: bool) -> bool {
        self.release_forgotten(unread);
        for _ in 0..self.read.count() {
            match self.read.pop_oldest() {
                Some((key, buffer)) if buffer.is_shared() => drop(self.read.insert(key, buffer)),
                _ => return true,
            }
        }
        let mut unheld = unread.iter().filter(|(_, batch)| !batch.buffer.is_shared());
        let Some((&key, _)) = may_evict_unread.then(|| unheld.next()).flatten() else { return false };
        self.release(unread, key, Prefetched::Wasted);
        self.read.remove(&key).is_some()
    }

    fn release_forgotten(&self, unread: &mut Unreads) {
        while let Some((&key, oldest)) = unread.front()
            && oldest.since.elapsed() > UNREAD_LIFETIME
        {
            self.release(unread, key, Prefetched::Wasted);
        }
    }

    /// Makes an unread batch an ordinary one.
    fn release(&self, unread: &mut Unreads, key: Key, outcome: Prefetched) {
        if let Some(batch) = unread.remove(&key) {
            match batch.standing {
                Standing::Prefetched(_allowance) => self.outcomes[outcome].inc(),
                Standing::Fetched(_allowance) => {}
                Standing::Read => {}
            }
            self.read.insert(key, batch.buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;

    const BATCH: usize = 128 << 10;

    /// Room for eight batches.
    fn swap() -> (Swap, ObjectId) {
        let outcomes = Metrics::new(&[]).unwrap().prefetch_batches;
        (Swap::new(8 * BATCH + BATCH / 2, outcomes).unwrap(), ObjectId::next())
    }

    fn add(swap: &Swap, object: ObjectId, batch: u64, standing: Standing) {
        swap.insert(object, BatchNo(batch), swap.allocate_spare(BATCH).unwrap().into_full(), standing);
    }

    fn prefetched(swap: &Swap) -> Standing {
        Standing::Prefetched(swap.allow_ahead(BATCH, 1).unwrap())
    }

    #[tokio::test]
    async fn unread_and_held_batches_outlive_those_that_were_read() {
        let (swap, object) = swap();
        add(&swap, object, 0, prefetched(&swap));
        add(&swap, object, 1, Standing::Read);
        let _held = swap.get(object, BatchNo(1));
        (2..50).for_each(|batch| add(&swap, object, batch, Standing::Read));
        assert_eq!(
            [0, 1, 2, 49].map(|batch| swap.get(object, BatchNo(batch)).is_some()),
            [true, true, false, true]
        );
        assert_eq!((swap.outcomes[Prefetched::Used].get(), swap.read_ahead_bytes()), (1, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn deep_read_ahead_stops_first_and_forgotten_batches_make_way() {
        let (swap, object) = swap();
        (0..3).for_each(|batch| add(&swap, object, batch, prefetched(&swap)));
        assert!(swap.allow_ahead(BATCH, 16).is_none());
        (3..6).for_each(|batch| add(&swap, object, batch, prefetched(&swap)));
        assert!(swap.allow_ahead(BATCH, 1).is_none());
        tokio::time::advance(UNREAD_LIFETIME * 2).await;
        assert!(swap.allow_ahead(BATCH, 16).is_some());
        assert_eq!(swap.outcomes[Prefetched::Wasted].get(), 6);
    }

    #[tokio::test]
    async fn read_ahead_gives_way_to_sockets() {
        let (swap, _) = swap();
        let batches_ahead = || std::iter::from_fn(|| swap.allow_ahead(BATCH, 1)).collect::<Vec<_>>().len();
        let loans: Vec<_> =
            std::iter::from_fn(|| swap.allocate_spare(BATCH)?.into_full().lend().ok()).collect();
        assert_eq!((loans.len(), batches_ahead()), (4, 1));
        drop(loans);
        assert_eq!(batches_ahead(), 6);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_waiting_viewer_evicts_an_unread_batch_and_its_wait_ends() {
        let (swap, object) = swap();
        add(&swap, object, 0, prefetched(&swap));
        let mut held: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(BATCH)).collect();
        assert_eq!(held.len(), 7);
        held.push(swap.allocate(BATCH).await.unwrap());
        assert_eq!(swap.outcomes[Prefetched::Wasted].get(), 1);
        assert!(swap.allocate(BATCH).await.is_none());
    }
}
