//! One shard of Swap: batches that were read, in the order of use, and those that are unread, by age.
//!
//! There is no lock here, so a batch moves from one kind to the other in one step.

use std::time::Duration;

use hashlink::LinkedHashMap;
use tokio::time::Instant;

use crate::metrics::{By, Counter, Prefetched};
use crate::object::{BatchNo, ObjectId};
use crate::runtime::LocalArc;
use crate::store::buffer::{Buffer, SteppedCount};

/// After this long, a batch's viewer has paused or gone, and the batch loses its protection.
pub const UNREAD_LIFETIME: Duration = Duration::from_secs(30);

pub type Key = (ObjectId, BatchNo);

/// A part of Swap's share for read-ahead, held from the start of a read until the batch's first use.
pub struct ReadAheadPermit {
    all_bytes: LocalArc<SteppedCount>,
    bytes: usize,
}

impl ReadAheadPermit {
    pub(super) fn new(all_bytes: &LocalArc<SteppedCount>, bytes: usize) -> Self {
        all_bytes.add(bytes as isize);
        Self { all_bytes: all_bytes.clone(), bytes }
    }
}

impl Drop for ReadAheadPermit {
    fn drop(&mut self) {
        self.all_bytes.add(-(self.bytes as isize));
    }
}

/// How a batch enters Swap.
pub enum BatchState {
    /// A viewer has read the batch, or none is expected to.
    Read,
    /// The batch came over a link, ahead of its viewer.
    Fetched(ReadAheadPermit),
    /// The batch was read from an SSD, ahead of its viewer. Metrics count whether it is used or wasted.
    Prefetched(ReadAheadPermit),
}

struct Unread {
    buffer: Buffer,
    state: BatchState,
    since: Instant,
}

pub struct Shard {
    /// In both maps, the first entry is the next to be evicted.
    read: LinkedHashMap<Key, Buffer>,
    unread: LinkedHashMap<Key, Unread>,
    max_entries: usize,
    outcomes: By<Prefetched, Counter>,
}

impl Shard {
    pub fn new(max_entries: usize, outcomes: By<Prefetched, Counter>) -> Self {
        Self { read: LinkedHashMap::new(), unread: LinkedHashMap::new(), max_entries, outcomes }
    }

    pub fn read_count(&self) -> usize {
        self.read.len()
    }

    /// The batch, if it has been read. It moves away from eviction.
    pub fn touch(&mut self, key: Key) -> Option<&Buffer> {
        self.read.to_back(&key).map(|buffer| &*buffer)
    }

    pub fn contains(&self, key: Key) -> bool {
        self.read.contains_key(&key) || self.has_unread(key)
    }

    pub fn has_unread(&self, key: Key) -> bool {
        self.unread.contains_key(&key)
    }

    /// Returns the batch that was evicted, if the shard was full.
    pub fn insert(&mut self, key: Key, buffer: Buffer, state: BatchState) -> Option<Buffer> {
        self.release(key, Prefetched::Wasted);
        self.read.remove(&key);
        let is_full = self.read.len() + self.unread.len() >= self.max_entries;
        let evicted = if is_full { self.evict_read().or_else(|| self.evict_unread()) } else { None };
        match state {
            BatchState::Read => drop(self.read.insert(key, buffer)),
            _ => drop(self.unread.insert(key, Unread { buffer, state, since: Instant::now() })),
        }
        evicted
    }

    /// Makes an unread batch an ordinary one.
    pub fn release(&mut self, key: Key, outcome: Prefetched) {
        if let Some(batch) = self.unread.remove(&key) {
            match batch.state {
                BatchState::Prefetched(_permit) => self.outcomes[outcome].inc(),
                BatchState::Fetched(_permit) => {}
                BatchState::Read => {}
            }
            self.read.insert(key, batch.buffer);
        }
    }

    pub fn release_expired(&mut self) {
        while let Some((&key, oldest)) = self.unread.front()
            && oldest.since.elapsed() > UNREAD_LIFETIME
        {
            self.release(key, Prefetched::Wasted);
        }
    }

    /// Batches that a socket or a write holds stay: dropping them would free nothing, and a batch must remain
    /// visible here until the index has it.
    pub fn evict_read(&mut self) -> Option<Buffer> {
        self.release_expired();
        for _ in 0..self.read.len() {
            let (&key, buffer) = self.read.front()?;
            if !buffer.is_shared() {
                return self.read.pop_front().map(|(_, buffer)| buffer);
            }
            self.read.to_back(&key);
        }
        None
    }

    pub fn evict_unread(&mut self) -> Option<Buffer> {
        let (&key, _) = self.unread.iter().find(|(_, batch)| !batch.buffer.is_shared())?;
        self.release(key, Prefetched::Wasted);
        self.read.remove(&key)
    }
}
