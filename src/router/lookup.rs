//! From a name to a fresh object: RAM first, then the SSD, then the link.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::fetch::{self, Fetch};
use super::flight::{Flight, Interest, Source};
use super::link::{Ask, Content, Failure, LinkId, PrivateAnswer, Purpose, Reply};
use super::{Request, Router, Wanted};
use crate::name::{BatchNo, Offset, Span};
use crate::store::{Object, Timestamp};

pub enum Found {
    Object(Located),
    /// The answer is not for sharing. Without `answer`, the face has to ask the link itself.
    Private {
        link: LinkId,
        answer: Option<PrivateAnswer>,
    },
}

/// An object, and how it was come by.
#[derive(Clone)]
pub struct Located {
    pub object: Arc<Object>,
    pub path: Path,
    /// Whether another viewer's request did the work.
    pub collapsed: bool,
    pub(super) link: LinkId,
    /// In the fetch that discovered the object.
    pub(super) interest: Option<Interest>,
}

impl Located {
    pub(super) fn new(object: Arc<Object>, path: Path, link: LinkId) -> Self {
        Self { object, path, collapsed: false, link, interest: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Path {
    /// RAM knew it.
    Ram,
    /// Its head was read from an SSD.
    Disk,
    /// Nothing was stored under its name.
    Miss,
    /// It had expired, and the origin confirmed it.
    Revalidated,
    /// What was stored had expired or was incomplete, and this is a new version.
    Replaced,
}

impl Router {
    pub async fn find(self: &Arc<Self>, request: &Request) -> Result<Found, Failure> {
        let link = self.link_for(&request.name)?;
        if let Some(object) = self.store.object(&request.name)
            && object.is_fresh(Timestamp::now())
            && self.can_complete(&object, request.wanted)
        {
            return Ok(located(object, Path::Ram, link));
        }
        let (waiter, found) = oneshot::channel();
        if let Some(mut pending) = self.pit.await_lookup(&request.name, waiter) {
            // A task of its own, so that the first viewer can leave without taking the others' answer along.
            let (router, request) = (self.clone(), request.clone());
            tokio::spawn(async move {
                let result = router.look_up(&request, link).await;
                let mut waiters = pending.finish().into_iter();
                let first = waiters.next();
                waiters.for_each(|waiter| drop(waiter.send(copy_for_another(&result))));
                drop(first.map(|waiter| waiter.send(result)));
            });
        }
        found.await.unwrap_or(Err(Failure::Overloaded))
    }

    async fn look_up(self: &Arc<Self>, request: &Request, link: LinkId) -> Result<Found, Failure> {
        let known = match self.store.object(&request.name) {
            Some(object) => Some((object, Path::Ram)),
            None => match self.load(request, link).await {
                Some(from_link @ Located { path: Path::Miss, .. }) => return Ok(Found::Object(from_link)),
                stored => stored.map(|stored| (stored.object, Path::Disk)),
            },
        };
        let purpose = match &known {
            Some((object, _)) if !self.can_complete(object, request.wanted) => Purpose::Discover,
            Some((object, path)) if object.is_fresh(Timestamp::now()) => {
                return Ok(located(object.clone(), *path, link));
            }
            Some((object, _)) => Purpose::Revalidate(object),
            None => Purpose::Discover,
        };
        let known = known.as_ref().map(|(object, _)| object);

        let upstream = &self.links[link.0].upstream;
        let span = self.first_span(request.wanted);
        let mut ask = Ask { name: &request.name, span, purpose, viewer: &request.native };
        let mut reply = upstream.ask(ask).await?;
        if matches!(reply, Reply::PastEnd) {
            ask.span = self.first_span(Wanted::Description);
            reply = upstream.ask(ask).await?;
        }
        match (reply, known) {
            (Reply::Content(content), _) => {
                Ok(Found::Object(self.adopt(request, link, known, ask.span, content)))
            }
            (Reply::Unchanged(description), Some(object)) => {
                self.store.describe(object, description);
                Ok(located(object.clone(), Path::Revalidated, link))
            }
            (Reply::Private { supersedes, answer }, _) => {
                if let Some(object) = known.filter(|_| supersedes) {
                    self.store.forget(object);
                }
                Ok(Found::Private { link, answer })
            }
            (Reply::Unchanged(_) | Reply::PastEnd, _) => Err(Failure::Invalid("it answers another question")),
        }
    }

    /// What to ask for while the length is unknown.
    pub(super) fn first_span(&self, wanted: Wanted) -> Span {
        let geometry = self.store.geometry;
        let span = match wanted {
            Wanted::Span(span) => span,
            Wanted::Last(_) | Wanted::Description => Span::new(0, 1),
        };
        let first = geometry.batch_at(span.start);
        let end = geometry.batch_after(span.end).min(fetch::request_end(geometry, first));
        Span { start: geometry.start_of(first), end: geometry.start_of(end) }
    }

    /// Makes an object of the link's first answer, and starts to take in its body.
    fn adopt(
        self: &Arc<Self>,
        request: &Request,
        link: LinkId,
        known: Option<&Arc<Object>>,
        asked: Span,
        content: Content,
    ) -> Located {
        let (identity, description) = (content.identity.clone(), content.description.clone());
        let admitted = self.admit(&request.name, link);
        let confirmed = known.filter(|object| object.identity.is_provably(&identity) && !object.is_retired());
        let (object, path) = match confirmed {
            Some(object) => (object.clone(), Path::Revalidated),
            None => {
                known.inspect(|outdated| self.store.forget(outdated));
                let object = self.store.new_version(request.name.clone(), identity, description.clone());
                (object, if known.is_some() { Path::Replaced } else { Path::Miss })
            }
        };
        let mut located = Located::new(object.clone(), path, link);

        let is_needed = asked.start < Offset(object.length())
            && (confirmed.is_none() || !self.store.holds(&object, self.store.geometry.batch_at(asked.start)));
        let fetch = is_needed.then(|| {
            let span = fetch::span_to_take(self.store.geometry, asked, &content);
            let flight = Flight::new(Source::Link { admitted }, span, asked.start);
            let (pending, interest) = self.pit.with_flights(object.id, |flights| flights.add(flight));
            located.interest = Some(interest);
            Fetch::new(self.clone(), object.clone(), link, request.native.clone(), pending)
        });
        // Listed only now, so that whoever finds the object finds its flight too.
        match confirmed {
            Some(_) => self.store.describe(&object, description),
            None => self.store.list(&object),
        }
        if let Some(fetch) = fetch {
            tokio::spawn(fetch.run(Some(content)));
        } else if admitted && object.length() == 0 {
            self.store.write_empty(&object);
        }
        located
    }

    /// Without a validator a gap cannot be fetched, so such an object serves only what is here or on its way.
    fn can_complete(&self, object: &Object, wanted: Wanted) -> bool {
        if object.identity.validator.is_some() {
            return true;
        }
        let (geometry, span) = (self.store.geometry, wanted.within(object.length()));
        if self.store.start_of(object).is_some_and(|start| span.end.0 <= start.len() as u64) {
            return true;
        }
        // Asked first, since bytes move from a flight to the store and never back.
        let last = Offset(span.end.0.saturating_sub(1));
        let coming =
            self.pit.with_flights(object.id, |flights| flights.bringing(last).map(|flight| flight.pending()));
        let end: BatchNo = geometry.batch_after(coming.map_or(span.end, |coming| coming.start));
        span.is_empty()
            || geometry.batch_at(span.start).until(end).all(|batch| self.store.holds(object, batch))
    }
}

fn located(object: Arc<Object>, path: Path, link: LinkId) -> Found {
    Found::Object(Located::new(object, path, link))
}

fn copy_for_another(result: &Result<Found, Failure>) -> Result<Found, Failure> {
    match result.as_ref().map_err(Failure::clone)? {
        Found::Object(located) => Ok(Found::Object(Located { collapsed: true, ..located.clone() })),
        Found::Private { link, .. } => Ok(Found::Private { link: *link, answer: None }),
    }
}
