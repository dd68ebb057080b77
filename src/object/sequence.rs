//! The numbers that order fetches, purges and writes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::runtime::{Timestamp, micros_since_epoch};

/// Orders what the store does: versions of objects, and writes to the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SequenceNo(pub u64);

impl SequenceNo {
    /// When the number was handed out; or a later time, if the clock had been set back.
    pub fn time(self) -> Timestamp {
        Timestamp(self.0 / 1000)
    }
}

/// Hands out rising sequence numbers. They follow the clock, in microseconds, so that numbers which a
/// crash lost are not handed out again.
#[derive(Default)]
pub struct Sequence(AtomicU64);

impl Sequence {
    pub fn next(&self) -> SequenceNo {
        self.pass(SequenceNo(micros_since_epoch()));
        SequenceNo(self.0.fetch_add(1, Relaxed))
    }

    /// Makes every later number higher than `seen`.
    pub fn pass(&self, seen: SequenceNo) {
        self.0.fetch_max(seen.0.saturating_add(1), Relaxed);
    }
}
