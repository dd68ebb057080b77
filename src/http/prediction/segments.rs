//! Predicts the segments that follow a request, and starts to prefetch those that its client may have.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, header};

use super::cmcd;
use crate::config::Settings;
use crate::http::cache::range;
use crate::http::checks;
use crate::http::origin::client_request::ClientRequest;
use crate::http::request::RoutedRequest;
use crate::http::routes::{self, Routes};
use crate::manifest::Manifest;
use crate::metrics::Predictor;
use crate::object::{SovPriority, Span};
use crate::prefetch::{Predictors, PrefetchHit, Successor, Successors};
use crate::router::{Cause, Prediction, PrefetchStart, Prefetcher, Request, Router};

/// A client that asks for a segment this soon after its prefetch began could outrun the next prefetch, so several
/// segments are prefetched for it.
const SHORT_LEAD: Duration = Duration::from_millis(50);
const SHORT_LEAD_DEPTH: usize = 3;

pub struct SegmentPrefetcher {
    pub is_enabled: bool,
    pub predictors: Arc<Predictors>,
    pub background: Arc<Prefetcher>,
    routes: Arc<Routes>,
}

impl SegmentPrefetcher {
    /// After a reload, what the `old` one has learned carries over.
    pub fn new(
        settings: &Settings,
        router: &Arc<Router>,
        routes: &Arc<Routes>,
        old: Option<&Self>,
    ) -> Arc<Self> {
        let (is_enabled, predictors) = match old {
            Some(old) => (old.is_enabled, old.predictors.clone()),
            None => {
                (settings.prefetch.segments.0, Predictors::new(settings.prediction_bytes() as usize).into())
            }
        };
        let background = Prefetcher::new(router.clone(), &settings.routes, old.map(|old| &*old.background));
        Arc::new(Self { is_enabled, predictors, background, routes: routes.clone() })
    }

    /// Tells whether `request` was prefetched, and starts to prefetch what will follow it. Also sets the SoV priority
    /// of `lookup`, by the segment's place in its title.
    pub fn on_request(
        &self,
        request: &RoutedRequest,
        router_request: &mut Request,
    ) -> (Option<PrefetchHit>, Option<PrefetchStart>) {
        if !self.is_enabled || request.head.method != Method::GET {
            return (None, None);
        }
        let Ok(name) = str::from_utf8(request.target.name.as_bytes()) else { return (None, None) };
        if Manifest::is_named(request.target.path_and_query.path(), "") {
            router_request.sov_priority = SovPriority::Whole;
            return (None, None);
        }
        let hit = self.background.record_request(router_request);
        let min_depth =
            if hit.as_ref().is_some_and(|hit| hit.lead < SHORT_LEAD) { SHORT_LEAD_DEPTH } else { 1 };
        let origin_depth = request.target.route.settings.prefetch_depth.0;
        let predicted = self.predictors.observe(name, router_request.range, origin_depth.max(min_depth));
        router_request.sov_priority = match &predicted {
            Some(predicted) => predicted.sov_priority,
            None if hit.is_some() => SovPriority::Later,
            None => SovPriority::Start,
        };

        let listed = predicted.as_ref().filter(|predicted| predicted.predictor != Predictor::Name);
        let is_listed = listed.is_some();
        let mut hints = hints_of(request);
        // Where a wrong prefetch costs a fetch from the origin, the manifest decides what exists and what follows.
        if let Some(listed) = listed
            && origin_depth > 0
        {
            hints.retain(|hint| self.is_listed(request, hint));
            if let (Some(hint), Some(next)) = (hints.first(), listed.next.first())
                && next.name.ends_with(&hint.name)
            {
                hints.clear();
            }
        }
        let successors = if hints.is_empty() {
            predicted
        } else {
            Some(Successors { predictor: Predictor::Cmcd, sov_priority: SovPriority::Later, next: hints })
        };
        (hit, successors.and_then(|successors| self.prefetch(request, &successors, is_listed)))
    }

    /// `is_listed` tells whether a manifest says that the successors exist.
    pub(super) fn prefetch(
        &self,
        request: &RoutedRequest,
        successors: &Successors,
        is_listed: bool,
    ) -> Option<PrefetchStart> {
        let predictions = successors.next.iter().enumerate().filter_map(|(position, next)| {
            let predicted = self.request_for(request, next)?;
            Some(Prediction {
                request: Request { sov_priority: next.sov_priority, ..predicted.router_request() },
                predictor: successors.predictor,
                may_fetch: position < predicted.target.route.settings.prefetch_depth.0,
                is_listed,
            })
        });
        self.background.prefetch(predictions.collect())
    }

    fn is_listed(&self, request: &RoutedRequest, hint: &Successor) -> bool {
        let Some(hinted) = self.request_for(request, hint) else { return false };
        let router_request = hinted.router_request();
        self.predictors
            .by_manifest(&String::from_utf8_lossy(router_request.name.as_bytes()), router_request.range, 0)
            .is_some()
    }

    /// The request that the client of `request` would make for `next`. Returns `None` if that would leave the
    /// route's host and prefix, or if the checks would refuse it.
    fn request_for(&self, request: &RoutedRequest, next: &Successor) -> Option<Arc<RoutedRequest>> {
        let path = next.name[next.name.find('/')?..].parse().ok()?;
        let target = self.routes.resolve(request.host(), &path).ok()?;
        let (own, other) = (&request.target.route.settings, &target.route.settings);
        if own.hosts != other.hosts
            || own.prefix != other.prefix
            || !checks::allows_prefetch(request, &target)
        {
            return None;
        }

        let (mut head, ()) = http::Request::new(()).into_parts();
        let sent = &request.head.headers;
        let kept =
            sent.iter().filter(|(name, _)| !name.as_str().starts_with("cmcd-") && *name != header::RANGE);
        head.headers.extend(kept.map(|(name, value)| (name.clone(), value.clone())));
        // A player that asks for whole files by a range does so for the next one too.
        if let Some(bytes) = next.range.clone().or(sent.contains_key(header::RANGE).then_some(0..u64::MAX)) {
            head.headers.insert(header::RANGE, range::asking_for(Span::new(bytes.start, bytes.end)));
        }
        let cause = Cause::Prefetch { may_fetch: true };
        Some(request.origin_clients.attach(ClientRequest::new(head, target, request.client, cause)))
    }
}

/// The request's CMCD hints that stay on its host. Their names are paths.
fn hints_of(request: &ClientRequest) -> Vec<Successor> {
    let base = request.target.path_and_query.as_str();
    let hints = cmcd::hints(&request.head).into_iter().filter_map(|hint| {
        let name = routes::on_the_same_host(&hint.url, request.host(), base)?.to_string();
        Some(Successor { name, range: hint.range, sov_priority: SovPriority::Later })
    });
    hints.collect()
}
