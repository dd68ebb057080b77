//! The index of one SSD: from a hash to a run of batches. Names and headers stay on the SSD.
//!
//! The index changes by [`Index::apply`] in the order of the log, both while writing and in recovery, so the two arrive
//! at the same index.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::format::summary::{Entry, Key, Tag};
use super::format::superblock::RegionNo;
use super::table::Table;

/// What an entry costs when its table has just grown, and a little for tables that fill unevenly.
pub const BYTES_PER_ENTRY: usize = 48;

/// Tables grow one at a time, so a lookup never waits long for that.
const MAX_TABLES: usize = 256;
const ENTRIES_PER_TABLE: usize = 16_384;

pub struct Index {
    tables: Box<[Mutex<Table>]>,
    max_entries: usize,
    entries: AtomicUsize,
    stored_bytes: AtomicUsize,
    #[cfg(test)]
    lookups: AtomicUsize,
}

impl Index {
    pub fn new(limit_bytes: usize) -> Self {
        let max_entries = limit_bytes / BYTES_PER_ENTRY;
        let tables = (max_entries / ENTRIES_PER_TABLE).clamp(1, MAX_TABLES);
        Self {
            tables: (0..tables).map(|_| Mutex::default()).collect(),
            max_entries,
            entries: AtomicUsize::new(0),
            stored_bytes: AtomicUsize::new(0),
            #[cfg(test)]
            lookups: AtomicUsize::new(0),
        }
    }

    /// The log evicts while this holds.
    pub fn is_over_limit(&self) -> bool {
        self.entries.load(Relaxed) > self.max_entries
    }

    /// RAM in use.
    pub fn bytes(&self) -> usize {
        self.tables.iter().map(|table| table.lock().bytes()).sum()
    }

    /// How much of the SSD the entries cover.
    pub fn stored_bytes(&self) -> usize {
        self.stored_bytes.load(Relaxed)
    }

    /// This reads the whole index.
    pub fn count(&self, matches: impl Fn(&Entry) -> bool) -> usize {
        self.tables.iter().map(|table| table.lock().entries().filter(|entry| matches(entry)).count()).sum()
    }

    pub fn find(&self, key: Key, matches: impl Fn(&Entry) -> bool) -> Option<Entry> {
        self.table(key).with_key(key).find(|entry| matches(entry)).copied()
    }

    pub fn find_all(&self, key: Key, matches: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        self.table(key).with_key(key).filter(|entry| matches(entry)).copied().collect()
    }

    /// The entry that holds this batch of the run. Where two do, the shorter has replaced a damaged part of
    /// the longer, which a restart brings back whole.
    pub fn find_batch(&self, key: Key, tag: Tag, in_run: u8) -> Option<Entry> {
        let holds_it = |entry: &&Entry| entry.tag == tag && entry.batch_range().contains(&in_run);
        self.table(key).with_key(key).filter(holds_it).min_by_key(|entry| entry.batches).copied()
    }

    /// The end of the batches from `first` on for which [`Self::find_batch`] gives `entry`.
    pub fn end_of(&self, entry: &Entry, first: u8) -> u8 {
        let table = self.table(entry.key);
        let shorter = table
            .with_key(entry.key)
            .filter(|it| it.tag == entry.tag && (1..entry.batches).contains(&it.batches));
        shorter.map(|it| it.first_batch).filter(|&start| start > first).fold(entry.batch_range().end, u8::min)
    }

    /// The entries with `key` that lie in `region`.
    pub fn find_in(&self, key: Key, region: RegionNo) -> Vec<Entry> {
        self.find_all(key, |entry| entry.region == region.0)
    }

    /// Every key that has an entry in `region`. This reads the whole index.
    pub fn keys_in(&self, region: RegionNo) -> Vec<Key> {
        let mut keys = Vec::new();
        for table in &self.tables {
            keys.extend(
                table.lock().entries().filter(|entry| entry.region == region.0).map(|entry| entry.key),
            );
        }
        keys
    }

    /// The index can be read in this many parts, each of up to about [`ENTRIES_PER_TABLE`] entries.
    pub fn parts(&self) -> usize {
        self.tables.len() * self.max_entries.div_ceil(self.tables.len() * ENTRIES_PER_TABLE).max(1)
    }

    /// The entries of one part that have batches.
    pub fn runs_in(&self, part: usize) -> Vec<Entry> {
        let per_table = self.parts() / self.tables.len();
        let table = self.tables[part / per_table].lock();
        table.entries_in(part % per_table, per_table).filter(|entry| entry.batches > 0).copied().collect()
    }

    /// Counts a hit, and tells whether it was on any batches.
    pub fn touch(&self, key: Key, tag: Tag) -> bool {
        let mut has_batches = false;
        self.table(key).edit(key, |entry| {
            has_batches |= entry.tag == tag && entry.batches > 0;
            entry.uses = entry.uses.saturating_add(u8::from(entry.tag == tag)).min(Entry::MAX_USES);
        });
        has_batches
    }

    /// The key and the size of an entry that is chosen at random.
    pub fn any_run(&self) -> Option<(u64, u64)> {
        // With few entries, many tables are empty.
        let keys = std::iter::repeat_with(|| Key(crate::runtime::random())).take(4 * self.tables.len());
        keys.filter_map(|key| self.table(key).near(key))
            .next()
            .map(|entry| (entry.key.0, entry.bytes() as u64))
    }

    /// Applies the log's next entry, and drops what it supersedes. At most one entry of a key has metadata.
    pub fn apply(&self, new: Entry) {
        // An old entry that the new one merely includes stays: it may be the repair of a damaged part.
        let covers = |old: &Entry| old.batch_range() == new.batch_range() && old.batches > 0;
        let mut table = self.table(new.key);
        self.rewrite(&mut table, new.key, |old| match (old.tag == new.tag, new.has_metadata()) {
            _ if new.blocks == 0 => (!new.cancels(old.tag)).then_some(old),
            // Metadata decides which version a name has, so only other metadata replaces it.
            (false, has_metadata) => Some(old).filter(|old| old.has_metadata() && !has_metadata),
            (true, true) => Some(old.without_metadata()).filter(|old| !covers(old)),
            (true, false) => Some(old).filter(|old| old.has_metadata() || !covers(old)),
        });
        self.add(&mut table, new);
    }

    /// Puts `parts` in the place of `entry`, and tells whether that was still there.
    pub fn replace(&self, entry: &Entry, parts: &[Entry]) -> bool {
        let mut table = self.table(entry.key);
        let mut found = false;
        self.rewrite(&mut table, entry.key, |old| {
            let is_it = Entry { uses: entry.uses, ..old } == *entry;
            found |= is_it;
            (!is_it).then_some(old)
        });
        if found {
            for part in parts {
                self.add(&mut table, *part);
            }
        }
        found
    }

    pub fn remove_in(&self, key: Key, region: RegionNo) {
        self.rewrite(&mut self.table(key), key, |old| (old.region != region.0).then_some(old));
    }

    fn table(&self, key: Key) -> MutexGuard<'_, Table> {
        #[cfg(test)]
        self.lookups.fetch_add(1, Relaxed);
        self.tables[(((key.0 >> 32) * self.tables.len() as u64) >> 32) as usize].lock()
    }

    fn add(&self, table: &mut Table, entry: Entry) {
        // If the system has no memory for a larger table, the entry is lost as if it were evicted.
        if entry.blocks > 0 && table.insert(entry).is_ok() {
            self.entries.fetch_add(1, Relaxed);
            self.stored_bytes.fetch_add(entry.bytes(), Relaxed);
        }
    }

    /// Shrinks or removes each entry with `key`.
    fn rewrite(&self, table: &mut Table, key: Key, mut remains: impl FnMut(Entry) -> Option<Entry>) {
        table.edit(key, |entry| {
            let before = entry.bytes();
            *entry = remains(*entry).unwrap_or(Entry::tombstone(key, entry.tag));
            self.stored_bytes.fetch_sub(before - entry.bytes(), Relaxed);
            self.entries.fetch_sub(usize::from(entry.blocks == 0), Relaxed);
        });
    }
}

#[cfg(test)]
impl super::Disk {
    pub fn index_lookups(&self) -> usize {
        self.index.lookups.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::disk::format::BLOCK_BYTES;

    const KEY: Key = Key(42);

    /// One block for the metadata, and one for each batch.
    fn entry(tag: u32, region: u32, metadata_blocks: u8, batches: std::ops::Range<u8>) -> Entry {
        let (first_batch, batches) = (batches.start, batches.len() as u8);
        let blocks = u16::from(metadata_blocks + batches);
        Entry {
            key: KEY,
            tag: Tag(tag),
            region,
            block: 1,
            blocks,
            first_batch,
            batches,
            metadata_blocks,
            uses: 0,
        }
    }

    fn after(log: &[Entry]) -> Vec<Entry> {
        let index = Index::new(1 << 20);
        log.iter().for_each(|entry| index.apply(*entry));
        let left: Vec<_> = (0..9).flat_map(|region| index.find_in(KEY, RegionNo(region))).collect();
        assert_eq!(
            index.stored_bytes(),
            left.iter().map(|entry| usize::from(entry.blocks) * BLOCK_BYTES).sum::<usize>()
        );
        left
    }

    #[test]
    fn new_metadata_of_the_same_version_keeps_the_batches() {
        let (first, refreshed) = (entry(1, 0, 1, 0..8), entry(1, 1, 1, 0..0));
        assert_eq!(after(&[first, refreshed]), [first.without_metadata(), refreshed]);
    }

    #[test]
    fn a_new_version_or_a_tombstone_drops_the_old() {
        let (old, new) = (entry(1, 0, 1, 0..8), entry(2, 1, 1, 0..2));
        assert_eq!(after(&[old, new]), [new]);
        assert_eq!(after(&[old.without_metadata(), new.without_metadata()]), [new.without_metadata()]);
        assert_eq!(after(&[old, Entry::tombstone(KEY, Tag(1))]), []);
        assert_eq!(after(&[new, Entry::tombstone(KEY, Tag(1))]), [new]);
        assert_eq!(after(&[old, Entry::tombstone_of_all_versions(KEY)]), []);
        assert_eq!(after(&[old, Entry::tombstone_of_all_versions(KEY), new]), [new]);
    }

    #[test]
    fn the_parts_have_each_run_once() {
        let index = Index::new(40_000 * BYTES_PER_ENTRY);
        let keys: Vec<_> = (0..40_000u64).map(|nth| nth.wrapping_mul(0x9e37_79b9_7f4a_7c15)).collect();
        keys.iter().for_each(|&key| index.apply(Entry { key: Key(key), ..entry(1, 0, 1, 0..1) }));
        let parts: Vec<_> = (0..index.parts()).map(|part| index.runs_in(part)).collect();
        assert!(parts.len() == 4 && parts.iter().all(|part| part.len() <= ENTRIES_PER_TABLE));
        let found: std::collections::HashSet<_> = parts.iter().flatten().map(|entry| entry.key.0).collect();
        assert_eq!((found.len(), parts.concat().len()), (keys.len(), keys.len()));
    }

    #[test]
    fn a_copy_replaces_its_original_and_not_the_repair_of_it() {
        let (original, repair, copy) = (entry(1, 0, 0, 0..8), entry(1, 1, 0, 5..6), entry(1, 2, 0, 0..8));
        assert_eq!(after(&[original, repair, copy]), [repair, copy]);
    }
}
