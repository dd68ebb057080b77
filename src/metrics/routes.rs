//! Each route's metrics. Routes with the same name share them, and a route that keeps its name over a reload keeps them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounterVec};

use super::declarations::{Declarations, NONE};
use super::labels::{Label, StatusClass};
use crate::runtime::PerWorker;

const BUFFER_BUCKETS_SECONDS: [f64; 7] = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0];
/// From 250 kb/s to 16 Mb/s.
const BITRATE_BUCKETS_BYTES: [f64; 7] = [31_250.0, 62_500.0, 125e3, 250e3, 500e3, 1e6, 2e6];

#[derive(Clone, Copy, Default)]
pub struct RouteCounts<N = u64> {
    /// By [`StatusClass`].
    pub responses: [N; 4],
    pub served_bytes: N,
    /// Requests with CMCD.
    pub reports: N,
    pub starvations: N,
}

/// One worker's metrics of one route. Aligned so that no two workers write to one cache line.
#[repr(align(128))]
pub struct RouteMetrics {
    pub counts: RouteCounts<AtomicU64>,
    pub buffer_seconds: Histogram,
    pub bitrate: Histogram,
}

type ByWorker = Arc<PerWorker<Arc<RouteMetrics>>>;

pub struct Routes {
    by_name: Mutex<BTreeMap<String, ByWorker>>,
    requests: IntCounterVec,
    served_bytes: IntCounterVec,
    reports: IntCounterVec,
    starvations: IntCounterVec,
    buffer_seconds: HistogramVec,
    bitrate: HistogramVec,
}

impl Routes {
    pub(super) fn new(declare: &Declarations) -> prometheus::Result<Self> {
        let counters = |name, help| declare.counter_family(name, help, &["route"]);
        let histograms = |name: &str, help: &str, buckets: &[f64]| {
            declare.register(HistogramVec::new(
                HistogramOpts::new(name, help).buckets(buckets.into()),
                &["route"],
            )?)
        };
        let routes = Self {
            by_name: Mutex::default(),
            requests: declare.counter_family(
                "forebay_route_requests_total",
                "Responses begun on each route, by status class.",
                &["route", "status"],
            )?,
            served_bytes: counters("forebay_route_served_bytes_total", "Body bytes sent on each route.")?,
            reports: counters(
                "forebay_cmcd_reports_total",
                "Requests in which a player reported on itself.",
            )?,
            starvations: counters(
                "forebay_cmcd_starvations_total",
                "Requests in which a player reported that its buffer had run empty (`bs`).",
            )?,
            buffer_seconds: histograms(
                "forebay_cmcd_buffer_seconds",
                "The length of its buffer that a player reported (`bl`).",
                &BUFFER_BUCKETS_SECONDS,
            )?,
            bitrate: histograms(
                "forebay_cmcd_bitrate_bytes_per_second",
                "The bit rate of what a player requested (`br`).",
                &BITRATE_BUCKETS_BYTES,
            )?,
        };
        routes.keep(&[]);
        routes.measure();
        Ok(routes)
    }

    /// Returns the metrics of each of these routes, and removes the series of all others.
    pub fn keep(&self, names: &[String]) -> Vec<ByWorker> {
        let mut by_name = self.by_name.lock();
        let mut old = std::mem::take(&mut *by_name);
        for name in names.iter().map(String::as_str).chain(names.is_empty().then_some(NONE)) {
            by_name
                .entry(name.into())
                .or_insert_with(|| old.remove(name).unwrap_or_else(|| self.declare(name)));
        }
        for gone in old.keys() {
            for class in StatusClass::ALL {
                let _ = self.requests.remove_label_values(&[gone, class.name()]);
            }
            for family in [&self.served_bytes, &self.reports, &self.starvations] {
                let _ = family.remove_label_values(&[gone]);
            }
            for family in [&self.buffer_seconds, &self.bitrate] {
                let _ = family.remove_label_values(&[gone]);
            }
        }
        names.iter().map(|name| by_name[name].clone()).collect()
    }

    fn declare(&self, name: &str) -> ByWorker {
        Arc::new(PerWorker::new(|| {
            Arc::new(RouteMetrics {
                counts: RouteCounts::default(),
                buffer_seconds: self.buffer_seconds.with_label_values(&[name]),
                bitrate: self.bitrate.with_label_values(&[name]),
            })
        }))
    }

    pub fn totals(&self) -> BTreeMap<String, RouteCounts> {
        self.by_name.lock().iter().map(|(name, workers)| (name.clone(), total_of(workers))).collect()
    }

    /// Brings the series up to date with the workers' counts.
    pub(super) fn measure(&self) {
        let raise = |family: &IntCounterVec, labels: &[&str], total: u64| {
            let series = family.with_label_values(labels);
            series.inc_by(total.saturating_sub(series.get()));
        };
        for (name, workers) in self.by_name.lock().iter() {
            let total = total_of(workers);
            for (class, count) in StatusClass::ALL.iter().zip(total.responses) {
                raise(&self.requests, &[name, class.name()], count);
            }
            raise(&self.served_bytes, &[name], total.served_bytes);
            raise(&self.reports, &[name], total.reports);
            raise(&self.starvations, &[name], total.starvations);
        }
    }
}

fn total_of(workers: &ByWorker) -> RouteCounts {
    let sum = |count: &dyn Fn(&RouteCounts<AtomicU64>) -> &AtomicU64| {
        workers.all().map(|worker| count(&worker.counts).load(Relaxed)).sum()
    };
    RouteCounts {
        responses: std::array::from_fn(|class| sum(&|counts| &counts.responses[class])),
        served_bytes: sum(&|counts| &counts.served_bytes),
        reports: sum(&|counts| &counts.reports),
        starvations: sum(&|counts| &counts.starvations),
    }
}
