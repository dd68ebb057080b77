//! Keeps the last minute in full, and a few rates of the last hour.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use super::reading::Change;
use crate::http::{Server, TitleCounts};
use crate::metrics::{Label, StatusClass};

const INTERVALS_IN_A_MINUTE: usize = 6;
const INTERVALS_IN_AN_HOUR: usize = 360;

/// Of each interval, so many titles are kept for their bytes, and as many for their misses.
const KEPT_TITLES: usize = 100;

/// The rates of one interval, per second.
#[derive(Clone, Serialize)]
pub struct Point {
    served_bytes: f64,
    upstream_bytes: f64,
    requests: f64,
    server_errors: f64,
}

type ByTitle = BTreeMap<String, TitleCounts>;

/// In each queue, the oldest comes first.
struct State {
    readings: VecDeque<Change>,
    /// One for each interval between two readings.
    titles: VecDeque<ByTitle>,
    points: VecDeque<Point>,
}

pub struct History {
    began: Instant,
    state: Mutex<State>,
}

impl History {
    /// How often [`Self::sample`] has to be called.
    pub const INTERVAL: Duration = Duration::from_secs(10);

    pub fn new(server: &Server) -> Self {
        let state = State {
            readings: [Change::read(server, 0.0)].into(),
            titles: VecDeque::new(),
            points: VecDeque::new(),
        };
        Self { began: Instant::now(), state: Mutex::new(state) }
    }

    pub fn sample(&self, server: &Server) {
        let mut state = self.state.lock();
        let now = self.read(server);
        if let Some(change) = state.readings.back().map(|last| now.since(last)) {
            let rate = |count: u64| (count as f64 / change.seconds * 100.0).round() / 100.0;
            let point = Point {
                served_bytes: rate(change.served_bytes),
                upstream_bytes: rate(change.upstream_bytes),
                requests: rate(change.requests()),
                server_errors: rate(change.responses[StatusClass::ServerError.index()]),
            };
            push(&mut state.points, point, INTERVALS_IN_AN_HOUR);
        }
        push(&mut state.readings, now, INTERVALS_IN_A_MINUTE);
        push(
            &mut state.titles,
            leaders_of(sum_of(server.observations.titles.take())),
            INTERVALS_IN_A_MINUTE - 1,
        );
    }

    fn read(&self, server: &Server) -> Change {
        Change::read(server, self.began.elapsed().as_secs_f64())
    }

    /// From between 50 and 60 s ago until now.
    pub fn last_minute(&self, server: &Server) -> Change {
        let state = self.state.lock();
        let now = self.read(server);
        now.since(state.readings.front().unwrap_or(&now))
    }

    /// For the same time as [`Self::last_minute`].
    pub fn titles(&self, server: &Server) -> ByTitle {
        let state = self.state.lock();
        sum_of(state.titles.iter().flat_map(Clone::clone).chain(server.observations.titles.peek()))
    }

    pub fn last_hour(&self) -> VecDeque<Point> {
        self.state.lock().points.clone()
    }
}

fn push<T>(queue: &mut VecDeque<T>, item: T, max_items: usize) {
    queue.push_back(item);
    queue.drain(..queue.len().saturating_sub(max_items));
}

fn sum_of(titles: impl IntoIterator<Item = (String, TitleCounts)>) -> ByTitle {
    let mut sum = ByTitle::new();
    for (title, counts) in titles {
        *sum.entry(title).or_default() += counts;
    }
    sum
}

fn leaders_of(titles: ByTitle) -> ByTitle {
    let mut rest = Vec::from_iter(titles);
    rest.sort_by_key(|(_, counts)| counts.bytes);
    let by_bytes = rest.split_off(rest.len().saturating_sub(KEPT_TITLES));
    rest.sort_by_key(|(_, counts)| counts.misses);
    by_bytes.into_iter().chain(rest.into_iter().rev().take(KEPT_TITLES)).collect()
}
