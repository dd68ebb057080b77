//! Counts requests, bytes and misses by title, in bounded memory.
//!
//! Each worker has a table. When that is full, it keeps the titles that lead in bytes or in misses, and starts the others
//! again from zero. So a count is never too high, and is exact for a title that stays among the leaders.

use std::collections::HashMap;
use std::ops::{AddAssign, Range};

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

#[derive(Default)]
struct Table {
    /// By a hash of the title: where it is in `text`, and its counts.
    titles: HashMap<u64, (Range<usize>, TitleCounts), DefaultHashBuilder>,
    /// One buffer for all, since most requests of a large catalog bring a new title.
    text: Vec<u8>,
}

impl Table {
    fn add(&mut self, title: &[u8], counts: TitleCounts) {
        if self.titles.len() >= MAX_TITLES {
            self.keep_leaders();
        }
        let new =
            || (append(&mut self.text, &title[..title.len().min(MAX_TITLE_BYTES)]), TitleCounts::default());
        self.titles.entry(xxh3_64(title)).or_insert_with(new).1 += counts;
    }

    fn keep_leaders(&mut self) {
        // Only what is above the first one that has to go stays, so that ties cannot fill the table.
        let bar = |count: fn(&TitleCounts) -> u64| {
            let mut all: Vec<_> = self.titles.values().map(|(_, counts)| count(counts)).collect();
            *all.select_nth_unstable_by(LEADERS, |a, b| b.cmp(a)).1
        };
        let (bytes, misses) = (bar(|counts| counts.bytes), bar(|counts| counts.misses));
        let is_leader = |counts: &TitleCounts| counts.bytes > bytes || counts.misses > misses;
        let leaders: Vec<_> = self.titles.drain().filter(|(_, (_, counts))| is_leader(counts)).collect();
        let mut text = Vec::with_capacity(self.text.len());
        for (hash, (place, counts)) in leaders {
            self.titles.insert(hash, (append(&mut text, &self.text[place]), counts));
        }
        self.text = text;
    }
}

/// Returns where `title` then is.
fn append(text: &mut Vec<u8>, title: &[u8]) -> Range<usize> {
    text.extend_from_slice(title);
    text.len() - title.len()..text.len()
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
    let title = |place: &Range<usize>| String::from_utf8_lossy(&table.text[place.clone()]).into();
    table.titles.values().map(|(place, counts)| (title(place), *counts)).collect()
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
            assert!(table.titles.len() <= MAX_TITLES && table.text.len() <= 7 * MAX_TITLES);
        }
        let counts: HashMap<_, _> = entries_of(&table).into_iter().collect();
        assert_eq!((counts["/large"].bytes, counts["/missed"].misses), (1_000_000, 1000));
    }
}
