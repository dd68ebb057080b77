//! The counters that the summary needs, at one moment or between two.

use std::collections::BTreeMap;

use crate::http::Server;
use crate::metrics::{Counter, LinkMetrics, RouteCounts, Tier, UpstreamStatus};

/// What has happened within so many `seconds`. A reading is the change since the process began.
#[derive(Clone, Default)]
pub struct Change {
    pub seconds: f64,
    /// By status class.
    pub responses: Vec<u64>,
    pub served_bytes: u64,
    /// The part of `served_bytes` that came over a link.
    pub upstream_bytes: u64,
    pub reasons: Vec<u64>,
    pub routes: BTreeMap<String, RouteCounts>,
    pub links: BTreeMap<String, LinkCounts>,
    /// In the order of the settings.
    pub disk_faults: Vec<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct LinkCounts {
    pub requests: u64,
    pub server_errors: u64,
    pub unanswered: u64,
    pub timed_answers: u64,
    waited_seconds: f64,
}

impl LinkCounts {
    fn read(link: &LinkMetrics) -> Self {
        Self {
            requests: link.responses.all().map(|count| count.get()).sum(),
            server_errors: link.responses[UpstreamStatus::ServerError].get(),
            unanswered: link.responses[UpstreamStatus::NoAnswer].get(),
            timed_answers: link.response_seconds.get_sample_count(),
            waited_seconds: link.response_seconds.get_sample_sum(),
        }
    }

    fn since(self, before: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(before.requests),
            server_errors: self.server_errors.saturating_sub(before.server_errors),
            unanswered: self.unanswered.saturating_sub(before.unanswered),
            timed_answers: self.timed_answers.saturating_sub(before.timed_answers),
            waited_seconds: (self.waited_seconds - before.waited_seconds).max(0.0),
        }
    }

    pub fn mean_seconds(&self) -> Option<f64> {
        (self.timed_answers > 0).then(|| self.waited_seconds / self.timed_answers as f64)
    }
}

impl Change {
    pub fn read(server: &Server, seconds: f64) -> Self {
        let metrics = &server.router.metrics;
        let links = server.settings.link_prices().into_iter();
        Self {
            seconds,
            responses: metrics.responses.all().map(Counter::get).collect(),
            served_bytes: metrics.served_bytes.all().map(Counter::get).sum(),
            upstream_bytes: metrics.served_bytes[Tier::Upstream].get(),
            reasons: metrics.reasons.all().map(Counter::get).collect(),
            routes: metrics.routes.totals(),
            links: links
                .map(|(name, _)| (name.into(), LinkCounts::read(&metrics.links.named(name))))
                .collect(),
            disk_faults: metrics
                .disks
                .iter()
                .map(|disk| disk.faults.all().map(|it| it.get()).sum())
                .collect(),
        }
    }

    /// A route or a link that a reload has added counts from zero.
    pub fn since(&self, before: &Self) -> Self {
        let each =
            |now: &[u64], before: &[u64]| now.iter().zip(before).map(|(now, before)| now - before).collect();
        let routes = self.routes.iter().map(|(name, now)| {
            (name.clone(), route_since(*now, before.routes.get(name).copied().unwrap_or_default()))
        });
        let links = self.links.iter();
        Self {
            seconds: self.seconds - before.seconds,
            responses: each(&self.responses, &before.responses),
            served_bytes: self.served_bytes - before.served_bytes,
            upstream_bytes: self.upstream_bytes - before.upstream_bytes,
            reasons: each(&self.reasons, &before.reasons),
            routes: routes.collect(),
            links: links
                .map(|(name, now)| {
                    (name.clone(), now.since(before.links.get(name).copied().unwrap_or_default()))
                })
                .collect(),
            disk_faults: each(&self.disk_faults, &before.disk_faults),
        }
    }

    pub fn requests(&self) -> u64 {
        self.responses.iter().sum()
    }
}

fn route_since(now: RouteCounts, before: RouteCounts) -> RouteCounts {
    RouteCounts {
        responses: std::array::from_fn(|class| now.responses[class].saturating_sub(before.responses[class])),
        served_bytes: now.served_bytes.saturating_sub(before.served_bytes),
        reports: now.reports.saturating_sub(before.reports),
        starvations: now.starvations.saturating_sub(before.starvations),
    }
}
