//! Follows one request from its head to the end of its response, and reports it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Buf;
use http::request::Parts;
use http::{HeaderMap, Response};

use super::access_log::AccessLog;
use super::line::{Line, seconds_of};
use super::recent_misses::RecentMisses;
use super::tail::Tails;
use super::titles::{TitleCounts, Titles};
use super::{players, reason};
use crate::config::{AccessLogSettings, Settings};
use crate::http::body::Body;
use crate::http::request::RoutedRequest;
use crate::http::response::Answer;
use crate::http::routes::Routes;
use crate::http::transport::{ResponseBody, Slices};
use crate::metrics::{Label, Metrics, Reason, RouteMetrics, StatusClass};
use crate::object::Failure;
use crate::runtime::PerWorker;

/// A long download counts toward its title in steps of this size, and not only at its end.
const TITLE_STEP_BYTES: u64 = 4 << 20;

/// What is known of recent requests. It lasts over a reload.
#[derive(Default)]
pub struct Observations {
    pub tails: Tails,
    pub titles: Titles,
    pub misses: RecentMisses,
}

/// Where one worker's requests are reported, under one version of the settings.
#[repr(align(128))]
pub struct Reporter {
    metrics: Arc<Metrics>,
    /// Each route's label and metrics, by its position.
    by_route: Vec<(String, Arc<RouteMetrics>)>,
    routes: Arc<Routes>,
    log: Option<AccessLog>,
    log_settings: AccessLogSettings,
    observations: Arc<Observations>,
}

impl Reporter {
    pub fn for_each_worker(
        settings: &Settings,
        metrics: &Arc<Metrics>,
        routes: &Arc<Routes>,
        log: Option<&AccessLog>,
        observations: &Arc<Observations>,
    ) -> PerWorker<Arc<Self>> {
        let labels: Vec<_> = settings.routes.iter().map(|route| route.label()).collect();
        let by_route = metrics.routes.keep(&labels);
        let mut workers: Vec<_> = by_route.iter().map(|route| route.all().cycle()).collect();
        PerWorker::new(|| {
            let own = workers.iter_mut().filter_map(|route| route.next().cloned());
            Arc::new(Self {
                metrics: metrics.clone(),
                by_route: labels.iter().cloned().zip(own).collect(),
                routes: routes.clone(),
                log: log.cloned(),
                log_settings: settings.access_log.clone(),
                observations: observations.clone(),
            })
        })
    }

    pub fn begin(self: &Arc<Self>, request: &Parts, client: IpAddr) -> Record {
        let wants_line = self.log.is_some() || self.observations.tails.are_open();
        Record {
            reporter: self.clone(),
            began: Instant::now(),
            line: wants_line.then(|| Box::new(Line::new(request, client, &self.routes))),
            request: None,
            has_response: false,
            reason: None,
            uncounted: TitleCounts::default(),
        }
    }
}

/// The request is logged when this is dropped.
pub struct Record {
    reporter: Arc<Reporter>,
    began: Instant,
    line: Option<Box<Line>>,
    /// `None` until the request has a route.
    request: Option<Arc<RoutedRequest>>,
    has_response: bool,
    reason: Option<Reason>,
    /// What has yet to be added to the title's counts.
    uncounted: TitleCounts,
}

impl Record {
    pub fn on_route(&mut self, request: &Arc<RoutedRequest>) {
        let Reporter { by_route, log_settings, routes, .. } = &*self.reporter;
        let (label, metrics) = &by_route[request.target.route.id.0];
        // A member has counted its own player.
        if !request.is_member() {
            players::count_report(&request.head, metrics);
        }
        if let Some(line) = &mut self.line {
            line.route = label.clone();
            line.add_request_headers(request, &log_settings.request_headers, routes);
        }
        self.request = Some(request.clone());
    }

    /// Has to come before a route removes headers from the response.
    pub fn on_headers(&mut self, response: &HeaderMap) {
        if let Some(line) = &mut self.line {
            line.add_response_headers(
                response,
                &self.reporter.log_settings.response_headers,
                &self.reporter.routes,
            );
        }
    }

    pub fn on_response(mut self, Answer { response, tier, reason }: Answer) -> Response<Recorded> {
        let metrics = &self.reporter.metrics;
        if let Some(tier) = tier {
            metrics.first_byte_seconds[tier].observe(self.began.elapsed().as_secs_f64());
        }
        let class = StatusClass::of(response.status().as_u16());
        metrics.responses[class].inc();
        if let Some(route) = self.route() {
            route.counts.responses[class.index()].fetch_add(1, Relaxed);
        }
        self.has_response = true;
        self.uncounted.requests = 1;
        if let Some(reason) = reason {
            self.uncounted.misses = reason.is_about_object().into();
            self.count(reason);
        }
        self.on_headers(response.headers());
        if let Some(line) = &mut self.line {
            line.status = response.status().as_u16();
        }
        response.map(|body| Recorded { body, record: Some(self) })
    }

    fn route(&self) -> Option<&RouteMetrics> {
        Some(&self.reporter.by_route[self.request.as_ref()?.target.route.id.0].1)
    }

    fn count(&mut self, mut reason: Reason) {
        if let Some(request) = self.request.as_ref().filter(|_| reason.is_about_object()) {
            reason = self.reporter.observations.misses.record(&request.target.name, reason);
        }
        self.reporter.metrics.reasons[reason].inc();
        self.reason = Some(reason);
    }

    fn on_sent(&mut self, bytes: u64) {
        if let Some(route) = self.route() {
            route.counts.served_bytes.fetch_add(bytes, Relaxed);
        }
        if let Some(line) = &mut self.line {
            line.bytes += bytes;
        }
        self.uncounted.bytes += bytes;
        if self.uncounted.bytes >= TITLE_STEP_BYTES {
            self.count_for_title();
        }
    }

    fn count_for_title(&mut self) {
        if let Some(request) = &self.request {
            self.reporter.observations.titles.add(&request.target, std::mem::take(&mut self.uncounted));
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if !self.has_response {
            self.count(Reason::ViewerLeft);
        }
        self.count_for_title();
        let Some(mut line) = self.line.take() else { return };
        line.seconds = seconds_of(self.began.elapsed());
        line.reason = self.reason.map_or("", Reason::name);
        if let Some(request) = &self.request {
            line.add_fetches(request);
        }
        self.reporter.observations.tails.offer(&line);
        if let Some(log) = &self.reporter.log {
            log.add(line);
        }
    }
}

/// A body that counts its bytes into its request's record.
pub struct Recorded {
    body: Body,
    record: Option<Record>,
}

impl Recorded {
    /// For a member's control request, which is no traffic.
    pub fn without_record(body: Body) -> Self {
        Self { body, record: None }
    }
}

impl ResponseBody for Recorded {
    fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>> {
        let before = out.remaining();
        let taken = self.body.poll_slices(task, max_bytes, out);
        if let Some(record) = &mut self.record {
            record.on_sent((out.remaining() - before) as u64);
            if let Poll::Ready(Err(failure)) = &taken {
                record.count(reason::of_failure(failure));
            }
        }
        taken
    }

    fn remaining_bytes(&self) -> Option<u64> {
        self.body.remaining_bytes()
    }
}
