//! Counts requests, bytes and misses by title, in bounded memory.
//!
//! Each worker has a table. When that is full, it keeps the titles that lead in bytes or in misses, and starts the others
//! again from zero. So a count is never too high, and is exact for a title that stays among the leaders.

use std::collections::HashMap;
use std::ops::AddAssign;

use hashlink::DefaultHashBuilder;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::http::routes::Target;
use crate::runtime::PerWorker;
use crate::upstream::rendezvous;

const MAX_TITLES: usize = 512;

/// So many stay for their bytes, and as many for their misses.
const LEADERS: usize = 64;

/// A longer title is shown by its start.
const MAX_TITLE_BYTES: usize = 160;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct TitleCounts {
    pub requests: u64,
    pub bytes: u64,
    pub misses: u64,
}

impl AddAssign for TitleCounts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes += other.bytes;
        self.misses += other.misses;
    }
}

/// The titles and their counts, by a hash of the title.
#[derive(Default)]
struct Table(HashMap<u64, (Box<[u8]>, TitleCounts), DefaultHashBuilder>);

impl Table {
    fn add(&mut self, title: &[u8], counts: TitleCounts) {
        if self.0.len() >= MAX_TITLES {
            self.keep_leaders();
        }
        let new = || (title[..title.len().min(MAX_TITLE_BYTES)].into(), TitleCounts::default());
        self.0.entry(xxh3_64(title)).or_insert_with(new).1 += counts;
    }

    fn keep_leaders(&mut self) {
        // Only what is above the first one that has to go stays, so that ties cannot fill the table.
        let bar = |count: fn(&TitleCounts) -> u64| {
            let mut all: Vec<_> = self.0.values().map(|(_, counts)| count(counts)).collect();
            *all.select_nth_unstable_by(LEADERS, |a, b| b.cmp(a)).1
        };
        let (bytes, misses) = (bar(|counts| counts.bytes), bar(|counts| counts.misses));
        self.0.retain(|_, (_, counts)| counts.bytes > bytes || counts.misses > misses);
    }
}

#[derive(Default)]
pub struct Titles(PerWorker<Mutex<Table>>);

impl Titles {
    /// A title has no query, which may hold a token.
    pub(super) fn add(&self, target: &Target, counts: TitleCounts) {
        let depth = target.route.settings.title_depth.map(|depth| depth.0);
        let title = rendezvous::title_of(target.name.path(), depth);
        self.0.own().lock().add(if title.is_empty() { b"/" } else { title }, counts);
    }

    /// The counts since they were last taken. A title appears once for each worker that has served it.
    pub fn peek(&self) -> Vec<(String, TitleCounts)> {
        self.0.all().flat_map(|table| entries_of(&table.lock())).collect()
    }

    /// Like [`Self::peek`], and starts again from zero.
    pub fn take(&self) -> Vec<(String, TitleCounts)> {
        self.0.all().flat_map(|table| entries_of(&std::mem::take(&mut *table.lock()))).collect()
    }
}

fn entries_of(table: &Table) -> Vec<(String, TitleCounts)> {
    table.0.values().map(|(title, counts)| (String::from_utf8_lossy(title).into(), *counts)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_leaders_are_counted_exactly_through_a_flood_of_other_titles() {
        let mut table = Table::default();
        for nth in 0..100_000 {
            table.add(format!("/{nth}").as_bytes(), TitleCounts { requests: 1, bytes: 1000, misses: 1 });
            if nth % 100 == 0 {
                table.add(b"/large", TitleCounts { requests: 1, bytes: 1000, misses: 0 });
                table.add(b"/missed", TitleCounts { requests: 1, bytes: 1, misses: 1 });
            }
            assert!(table.0.len() <= MAX_TITLES);
        }
        let counts = |title: &[u8]| table.0[&xxh3_64(title)].1;
        assert_eq!((counts(b"/large").bytes, counts(b"/missed").misses), (1_000_000, 1000));
    }
}
