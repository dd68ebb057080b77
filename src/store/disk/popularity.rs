//! Saves what the `value` policy knows about a disk's runs in that disk's log, and restores it.
//!
//! The pages are written one after another between other writes, so that each is renewed long before its region is
//! reclaimed. Each page stands alone: one that is missing or damaged costs only the histories that it held.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::format::record::Record;
use super::format::summary::{Entry, Key};
use super::format::{BLOCK_BYTES, Seed, metadata, popularity};
use super::index::Index;
use super::volume::Volume;
use crate::object::{Metadata, Object, Sequence, Validator};
use crate::policy::{Admission, Value};

/// All pages are renewed while this share of the disk is written, or within this time if there are requests.
const RENEWAL_SHARE: f64 = 0.25;
const RENEWAL_TIME: Duration = Duration::from_secs(3600);

/// A page has the histories of one part of the index, which has half as many entries at most unless it is uneven.
const MAX_PAGE_RUNS: usize = 32_768;

/// Misses wait for the policy's lock, so it is held for no more than this many runs.
const RUNS_PER_LOCK: usize = 256;

pub struct SavedPopularity {
    volume: Arc<Volume>,
    index: Arc<Index>,
    admission: Arc<Mutex<Admission>>,
    sequence: Arc<Sequence>,
    next_page: usize,
    /// How many pages are due, as of this time and of these bytes written to the disk.
    due_pages: f64,
    checked: (Instant, u64),
    /// The policy's count of requests, and how many pages have been saved since that last changed.
    counted_requests: u64,
    current_pages: usize,
}

impl SavedPopularity {
    pub fn new(
        volume: Arc<Volume>,
        index: Arc<Index>,
        admission: Arc<Mutex<Admission>>,
        sequence: Arc<Sequence>,
    ) -> Self {
        Self {
            next_page: 0,
            due_pages: 0.0,
            checked: (Instant::now(), volume.metrics.written_bytes.get()),
            counted_requests: 0,
            current_pages: usize::MAX,
            volume,
            index,
            admission,
            sequence,
        }
    }

    pub fn pages(&self) -> usize {
        1 + self.index.parts()
    }

    /// Whether a request has been counted since the oldest page was saved.
    pub fn is_outdated(&mut self) -> bool {
        let Some(counted) = self.with_policy(|value| value.counted_requests()) else { return false };
        if std::mem::replace(&mut self.counted_requests, counted) != counted {
            self.current_pages = 0;
        }
        self.current_pages < self.pages()
    }

    /// Whether the next page should be saved now. If so, it counts as saved.
    pub fn take_due(&mut self) -> bool {
        let (now, written_bytes) = (Instant::now(), self.volume.metrics.written_bytes.get());
        let (then, written_before) = std::mem::replace(&mut self.checked, (now, written_bytes));
        let renewal_bytes = self.volume.superblock.size_bytes as f64 * RENEWAL_SHARE;
        let share = (written_bytes - written_before) as f64 / renewal_bytes
            + (now - then).div_duration_f64(RENEWAL_TIME);
        self.due_pages = (self.due_pages + share * self.pages() as f64).min(self.pages() as f64);
        if self.due_pages < 1.0 {
            return false;
        }
        self.due_pages -= 1.0;
        // A push writes without any request, and moves the log on all the same.
        self.is_outdated() || written_bytes > written_before
    }

    /// `None` under another policy, or if the write budget is spent.
    pub fn next_page(&mut self) -> Option<Object> {
        let page = self.next_page;
        let content = match page.checked_sub(1) {
            None => popularity::encode_statistics(&self.with_policy(|value| value.statistics())?),
            Some(part) => self.histories_in(part)?,
        };
        if !self.volume.may_write(content.len() + 2 * BLOCK_BYTES) {
            return None;
        }
        self.next_page = (page + 1) % self.pages();
        self.current_pages = self.current_pages.saturating_add(1);
        let validator = Validator { length: 0, strong: None };
        Some(Object::new(
            popularity::name_of(page),
            self.sequence.next(),
            validator,
            Metadata::of_own(content),
        ))
    }

    fn histories_in(&self, part: usize) -> Option<Bytes> {
        let mut histories = Vec::new();
        for runs in self.index.runs_in(part).chunks(RUNS_PER_LOCK) {
            self.with_policy(|value| {
                histories.extend(runs.iter().filter_map(|run| Some((run.key, value.history_of(run.key.0)?))));
            })?;
        }
        histories.truncate(MAX_PAGE_RUNS);
        Some(popularity::encode_histories(&histories))
    }

    /// Gives the policy the saved histories, and an assumed one for each stored run that has none.
    pub async fn restore(&self) {
        if self.with_policy(|_| ()).is_none() {
            return;
        }
        for page in 0.. {
            let Some(entry) = entry_of(page, self.volume.superblock.seed, &self.index) else {
                // An earlier process may have had a larger index, and so more pages.
                if page < self.pages() {
                    continue;
                }
                break;
            };
            // The volume has reported a read that fails.
            let Some(bytes) = self.volume.read_bytes(entry.into(), entry.bytes()).await else { continue };
            if self.restore_page(page, &bytes).is_none() {
                self.index.replace(&entry, &[]);
                self.volume
                    .count_damage(format_args!("page {page} of the saved popularity, which is dropped,"));
            }
        }
        for part in 0..self.index.parts() {
            for runs in self.index.runs_in(part).chunks(RUNS_PER_LOCK) {
                self.with_policy(|value| {
                    for run in runs {
                        value.assume_requests(run.key.0, run.uses.saturating_add(1));
                    }
                });
            }
            tokio::task::consume_budget().await;
        }
    }

    fn restore_page(&self, page: usize, bytes: &[u8]) -> Option<()> {
        let record = Record::decode(self.volume.superblock.seed, bytes)
            .filter(|record| record.name == popularity::name_of(page).as_bytes())?;
        let content = metadata::decode(record.payload)?.1.raw_headers;
        if page == 0 {
            let numbers = popularity::decode_statistics(&content)?;
            return self.with_policy(|value| value.restore_statistics(&numbers)).unwrap_or(Some(()));
        }
        for histories in popularity::decode_histories(&content)?.chunks(RUNS_PER_LOCK) {
            self.with_policy(|value| {
                for &(key, history) in histories {
                    value.restore_history(key.0, history);
                }
            });
        }
        Some(())
    }

    /// `None` unless the policy is `value`.
    fn with_policy<T>(&self, action: impl FnOnce(&mut Value) -> T) -> Option<T> {
        self.admission.lock().evictor().map(action)
    }
}

fn entry_of(page: usize, seed: Seed, index: &Index) -> Option<Entry> {
    index.find(Key::of_name(seed, &popularity::name_of(page)), Entry::has_metadata)
}

/// The keys of the pages that a store holds.
pub fn page_keys(seed: Seed, index: &Index) -> HashSet<u64> {
    (0..).map_while(|page| entry_of(page, seed, index)).map(|entry| entry.key.0).collect()
}
