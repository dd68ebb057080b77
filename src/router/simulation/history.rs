//! What has happened in one run: a trace of events, their counts, and the purges that have returned.
//!
//! An event's number is its line in the trace. It orders events that happen at the same virtual time.

use std::collections::BTreeMap;
use std::fmt;

use crate::runtime::micros_since_epoch;

pub struct Purge {
    pub files: Vec<usize>,
    pub is_soft: bool,
    pub began_at: u64,
    pub returned_at: u64,
    /// Whether the store said that the purge would outlive a restart.
    pub is_durable: bool,
}

#[derive(Default)]
pub struct History {
    pub trace: Vec<String>,
    pub counts: BTreeMap<String, u64>,
    pub purges: Vec<Purge>,
    /// The event at which the running process started.
    pub started_at: u64,
}

impl History {
    /// Returns the event's number.
    pub fn record(&mut self, event: &str, detail: fmt::Arguments) -> u64 {
        let number = self.trace.len() as u64;
        let millis = micros_since_epoch() / 1000 % 10_000_000;
        self.trace.push(format!("#{number} {millis}ms {event}: {detail}"));
        self.count(event, 1);
        number
    }

    pub fn count(&mut self, event: &str, times: u64) {
        *self.counts.entry(event.into()).or_default() += times;
    }

    /// The last hard or soft purge of `file` that had returned before the event `now`, and that still has to hold. After a
    /// restart, a purge has to hold only if it was durable and the disks have lost no record.
    pub fn last_purge(&self, file: usize, is_soft: bool, now: u64, has_lost_records: bool) -> Option<&Purge> {
        let holds = |purge: &Purge| purge.began_at > self.started_at || purge.is_durable && !has_lost_records;
        let purges = self.purges.iter().filter(|it| {
            it.is_soft == is_soft && it.files.contains(&file) && it.returned_at < now && holds(it)
        });
        purges.max_by_key(|purge| purge.began_at)
    }
}
