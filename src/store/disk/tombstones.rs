//! Versions that are forgotten, and whose tombstones have yet to reach the log.
//!
//! A write of such a version may be under way. It must not put the version back into the index.

use std::collections::HashSet;

use parking_lot::Mutex;

use super::format::summary::{Entry, Key, Tag};
use super::index::Index;

/// A disk that is this far behind loses further tombstones. After a restart, their versions are back until
/// they expire.
const MAX_PENDING: usize = 1 << 16;

#[derive(Default)]
struct Pending {
    unwritten: HashSet<(Key, Tag)>,
    /// Those of them that the flusher has not taken.
    untaken: Vec<Entry>,
}

#[derive(Default)]
pub struct Tombstones(Mutex<Pending>);

impl Tombstones {
    pub fn add(&self, index: &Index, key: Key, tag: Tag) {
        let (mut pending, tombstone) = (self.0.lock(), Entry::tombstone(key, tag));
        index.apply(tombstone);
        if pending.unwritten.len() < MAX_PENDING && pending.unwritten.insert((key, tag)) {
            pending.untaken.push(tombstone);
        }
    }

    pub fn are_waiting(&self) -> bool {
        !self.0.lock().untaken.is_empty()
    }

    pub fn take(&self) -> Vec<Entry> {
        std::mem::take(&mut self.0.lock().untaken)
    }

    /// Applies an entry that has been written, unless its version was forgotten in the meantime.
    pub fn apply(&self, index: &Index, written: Entry) {
        let (mut pending, version) = (self.0.lock(), (written.key, written.tag));
        if written.blocks == 0 {
            pending.unwritten.remove(&version);
        }
        if !pending.unwritten.contains(&version) {
            index.apply(written);
        }
    }
}
