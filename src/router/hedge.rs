//! When an SSD is slow, asks the link as well, and takes the first answer.
//!
//! Only a share of all reads may be hedged, so an overloaded SSD cannot flood the origin. The paper's
//! parallel lookup is a hedge without a deadline, for the first batch of a video whose start SoV lacks.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::fetch::{self, Fetch};
use super::flight::{Flight, Source};
use super::link::{Ask, Content, LinkId, Native, Purpose, Reply};
use super::lookup::{Located, Path};
use super::{Request, Router};
use crate::config::{FirstChunk, HedgeSettings};
use crate::metrics::SlowRead;
use crate::name::{Offset, Span};
use crate::policy::{Allowance, Price};
use crate::store::Object;

/// The hedges that quick reads have earned are saved for so many reads.
const SAVED_READS: f64 = 1000.0;

pub struct Hedging {
    settings: HedgeSettings,
    allowance: Mutex<Allowance>,
}

impl Hedging {
    pub fn new(settings: &HedgeSettings) -> Self {
        let most = (SAVED_READS * settings.share.0).max(1.0);
        Self { settings: settings.clone(), allowance: Mutex::new(Allowance::empty(most)) }
    }

    /// Counts a read that begins, and returns its deadline; `None` if the link is to be asked at once.
    fn deadline(&self, is_first_chunk: bool) -> Option<Duration> {
        self.allowance.lock().earn(self.settings.share.0);
        let is_parallel = is_first_chunk && self.settings.first_chunk == FirstChunk::Parallel;
        (!is_parallel).then_some(self.settings.deadline.0)
    }

    fn decide(&self, price: Price, deadline: Option<Duration>) -> SlowRead {
        match deadline {
            _ if price.0 > self.settings.max_price.0 => SlowRead::TooDear,
            None => SlowRead::Parallel,
            Some(_) if self.allowance.lock().try_spend(1.0) => SlowRead::Hedged,
            Some(_) => SlowRead::OverShare,
        }
    }
}

/// Whom to ask if a read of batches is slow.
pub struct Fallback {
    pub link: LinkId,
    pub viewer: Native,
    pub is_first_chunk: bool,
}

impl Router {
    /// Runs beside the read that serves `read`, and completes whichever of its batches the link brings first.
    pub(super) async fn hedge_read(
        self: &Arc<Self>,
        object: &Arc<Object>,
        read: &Flight,
        fallback: Fallback,
    ) {
        let (geometry, mut span) = (self.store.geometry, read.pending());
        let deadline = self.hedging.deadline(fallback.is_first_chunk);
        match deadline {
            Some(deadline) => tokio::time::sleep(deadline).await,
            None => span = geometry.span_of(geometry.batch_at(span.start), object.length()),
        }
        // A read ahead is not slow until a viewer waits for it.
        while deadline.is_some() && !read.is_awaited(span) {
            read.demand_changed().await;
        }
        if object.identity.validator.is_none() || !self.may_hedge(fallback.link, deadline) {
            return;
        }
        let flight = Flight::new(Source::Link { admitted: false }, span, span.end);
        let (fetching, interest) = self.pit.with_flights(object.id, |flights| flights.add(flight));
        let batches = geometry.batch_at(span.start).until(geometry.batch_after(span.end));
        let ends = batches.map(|batch| (batch, geometry.span_of(batch, object.length()).end));
        let waits: Vec<_> =
            ends.map(|(batch, end)| (batch, end, interest.wait_for(Offset(end.0 - 1)))).collect();
        tokio::spawn(
            Fetch::new(self.clone(), object.clone(), fallback.link, fallback.viewer, fetching).run(None),
        );

        for (nth, (batch, end, wait)) in waits.into_iter().enumerate() {
            // Holding the batch's last byte keeps all of it in Swap.
            let Ok(Ok(_last_byte)) = wait.await else { return };
            let Some(bytes) = self.store.swap.get(object.id, batch) else { return };
            self.metrics.hedge_wins.inc_by((nth == 0).into());
            read.complete_batch(end, Some(&bytes));
        }
    }

    /// The object that an SSD has under the request's name, by way of that SSD or of the link.
    pub(super) async fn load(self: &Arc<Self>, request: &Request, link: LinkId) -> Option<Located> {
        self.store.has_head(&request.name).await.then_some(())?;
        let (store, name) = (self.store.clone(), request.name.clone());
        let mut head = Box::pin(async move { store.read_head(&name).await });
        let geometry = self.store.geometry;
        let asked = geometry.span_of(geometry.batch_at(self.first_span(request.wanted).start), u64::MAX);
        let content = tokio::select! {
            biased;
            content = self.hedge_head(request, link, asked) => content,
            head = &mut head => return Some(Located::new(self.store.list_stored(head?)?, Path::Disk, link)),
        };
        self.metrics.hedge_wins.inc();

        // Until the head tells whether the SSD has this very version, the rest of the object waits for it.
        let object = self.store.stand_in(request.name.clone(), &content.identity, &content.description);
        let taken = fetch::span_to_take(geometry, asked, &content);
        let rest = [Span::new(0, asked.start.0), Span::new(asked.end.0, object.length())];
        let waiting = rest.map(|span| {
            self.pit
                .with_flights(object.id, |flights| flights.add(Flight::new(Source::Disk, span, span.start)))
        });
        let flight = Flight::new(Source::Link { admitted: false }, taken, asked.start);
        let (fetching, interest) = self.pit.with_flights(object.id, |flights| flights.add(flight));
        self.store.list(&object);
        let fetch = Fetch::new(self.clone(), object.clone(), link, request.native.clone(), fetching);
        tokio::spawn(fetch.run(Some(content)));
        let (store, stand_in) = (self.store.clone(), object.clone());
        tokio::spawn(async move {
            head.await.inspect(|stored| store.reconcile(&stand_in, stored));
            drop(waiting);
        });
        Some(Located { interest: Some(interest), ..Located::new(object, Path::Miss, link) })
    }

    /// Ends only if the link gives the batch that is `asked` for, of a version that can be recognised.
    async fn hedge_head(&self, request: &Request, link: LinkId, asked: Span) -> Content {
        let deadline = self.hedging.deadline(asked.start == Offset(0));
        if let Some(deadline) = deadline {
            tokio::time::sleep(deadline).await;
        }
        if !self.may_hedge(link, deadline) {
            return pending().await;
        }
        let (answer, answered) = oneshot::channel();
        let (upstream, request) = (self.links[link.0].upstream.clone(), request.clone());
        tokio::spawn(async move {
            let ask =
                Ask { name: &request.name, span: asked, purpose: Purpose::Discover, viewer: &request.native };
            if let Ok(Reply::Content(content)) = upstream.ask(ask).await
                && content.identity.validator.is_some()
                && content.span.start == asked.start
                && content.span.contains(asked.start)
                && content.span.end <= asked.end
                && let Err(too_late) = answer.send(content)
            {
                // Reading to the end returns the connection to its pool.
                too_late.body.take_while(|piece| std::future::ready(piece.is_ok())).count().await;
            }
        });
        match answered.await {
            Ok(content) => content,
            Err(_) => pending().await,
        }
    }

    fn may_hedge(&self, link: LinkId, deadline: Option<Duration>) -> bool {
        let decision = self.hedging.decide(self.links[link.0].price, deadline);
        self.metrics.slow_reads[decision].inc();
        matches!(decision, SlowRead::Hedged | SlowRead::Parallel)
    }
}
