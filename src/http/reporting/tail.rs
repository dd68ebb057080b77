//! Gives the lines of requests to each `forebay tail` that is open. One that falls behind loses lines, and is told so.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::mpsc;

use super::line::Line;
use crate::config::Network;
use crate::runtime::memory;

const MAX_TAILS: usize = 8;
const MAX_QUEUED_LINES: usize = 1024;

/// A line passes if it matches one value of each list that is not empty.
#[derive(Default)]
pub struct Filter {
    pub statuses: Vec<std::ops::RangeInclusive<u16>>,
    pub routes: Vec<String>,
    pub reasons: Vec<String>,
    pub clients: Vec<Network>,
    /// Parts of the path.
    pub paths: Vec<String>,
}

impl Filter {
    fn passes(&self, line: &Line) -> bool {
        fn any<T>(values: &[T], matches: impl Fn(&T) -> bool) -> bool {
            values.is_empty() || values.iter().any(matches)
        }
        any(&self.statuses, |statuses| statuses.contains(&line.status))
            && any(&self.routes, |route| *route == line.route)
            && any(&self.reasons, |reason| reason == line.reason)
            && any(&self.clients, |network| network.0.contains(&line.client))
            && any(&self.paths, |part| line.target.split('?').next().is_some_and(|path| path.contains(part)))
    }
}

struct Open {
    filter: Filter,
    lines: mpsc::Sender<Bytes>,
    dropped: Arc<AtomicU64>,
}

#[derive(Default)]
pub struct Tails {
    open: RwLock<Vec<Open>>,
    /// The length of `open`, which a request can read without writing to the lock.
    count: AtomicUsize,
}

/// The receiving end of one tail.
pub struct Tail {
    /// Each is one line of JSON.
    pub lines: mpsc::Receiver<Bytes>,
    pub dropped: Arc<AtomicU64>,
}

impl Tails {
    pub fn are_open(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    pub fn open(&self, filter: Filter) -> Result<Tail, String> {
        self.remove_closed();
        let mut open = self.open.write();
        if open.len() >= MAX_TAILS {
            return Err(format!("{MAX_TAILS} tails are open already"));
        }
        let (sender, lines) = mpsc::channel(MAX_QUEUED_LINES);
        let dropped = Arc::<AtomicU64>::default();
        open.push(Open { filter, lines: sender, dropped: dropped.clone() });
        self.count.store(open.len(), Relaxed);
        Ok(Tail { lines, dropped })
    }

    pub(super) fn offer(&self, line: &Line) {
        if !self.are_open() {
            return;
        }
        let mut has_closed = false;
        for tail in self.open.read().iter() {
            has_closed |= tail.lines.is_closed();
            if !tail.filter.passes(line) {
                continue;
            }
            let Ok(slot) = tail.lines.try_reserve() else {
                tail.dropped.fetch_add(1, Relaxed);
                continue;
            };
            let mut json = serde_json::to_vec(line).unwrap_or_default();
            json.push(b'\n');
            slot.send(memory::charged(json));
        }
        if has_closed {
            self.remove_closed();
        }
    }

    /// Each tail ends after the lines that it has yet to send.
    pub fn close_all(&self) {
        self.open.write().clear();
        self.remove_closed();
    }

    fn remove_closed(&self) {
        let mut open = self.open.write();
        open.retain(|tail| !tail.lines.is_closed());
        self.count.store(open.len(), Relaxed);
    }
}
