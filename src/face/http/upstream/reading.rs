//! What an origin's response means to the router.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::{HeaderMap, Response, StatusCode, header};

use super::{OriginBody, is_failure};
use crate::face::http::caching::freshness::{self, Exchange, Life, Unshareable};
use crate::face::http::caching::{attributes, cache_status, conditions, range, vary};
use crate::face::http::headers;
use crate::face::http::viewer::Viewer;
use crate::face::http::wire::Valve;
use crate::name::{Offset, Span};
use crate::policy::Price;
use crate::router::{Ask, Asker, Content, Failure, Keep, Purpose, REQUEST_BYTES, Reply, Wanted};
use crate::store::{Description, Identity};

/// The kernel grows a receive buffer to many megabytes. That is good for a bounded answer, but would let an
/// origin that ignores ranges send that much to a viewer who has paused.
const OPEN_ENDED_RECEIVE_BYTES: u32 = 512 << 10;

/// Errors and redirects that live for less than this stay off the SSD.
const FLEETING: Duration = Duration::from_secs(60);

pub enum Verdict {
    Reply(Reply),
    /// Ask again, with no range and no condition.
    Doubtful(&'static str),
}

/// One request, as it was sent.
pub struct Reading<'a> {
    pub ask: Ask<'a>,
    pub viewer: &'a Viewer,
    pub request: HeaderMap,
    /// The range in it.
    pub asked: Option<Span>,
    pub exchange: Exchange,
    pub price: Price,
}

impl Reading<'_> {
    /// `stale` has the headers of the stored version, if the request asked whether that has changed.
    pub fn verdict(&self, response: Response<OriginBody>, stale: Option<HeaderMap>) -> Verdict {
        match (response.status(), stale) {
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, _) => self.content(response),
            (StatusCode::NOT_MODIFIED, Some(stored)) => self.unchanged(stored, response.headers()),
            (StatusCode::NOT_MODIFIED, None) => Verdict::Doubtful("a 304 to a request without a condition"),
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => {
                let start = self.asked.map_or(0, |asked| asked.start.0);
                let is_past_end =
                    range::answered(response.headers()).is_none_or(|(_, length)| start >= length);
                match is_past_end && start > 0 && !matches!(self.ask.purpose, Purpose::Continue) {
                    true => Verdict::Reply(Reply::PastEnd),
                    false => Verdict::Doubtful("a 416 to a request without a range"),
                }
            }
            // A segment that is missing now may be there when a viewer asks.
            _ if self.viewer.cause.is_prefetch() => {
                Verdict::Reply(Reply::Private { supersedes: false, is_lasting: false, answer: None })
            }
            _ => self.other_status(response),
        }
    }

    fn content(&self, mut response: Response<OriginBody>) -> Verdict {
        let (span, length) = match extent_of(&response, self.asked) {
            Ok(extent) => extent,
            Err(why) => return Verdict::Doubtful(why),
        };
        if is_part(&response) {
            response.headers_mut().remove(header::CONTENT_RANGE);
        }
        let (is_whole, validator) = (span.bytes() == length, freshness::validator(response.headers()));
        let viewer_range = range::wanted(&self.viewer.request.headers);
        // Nobody asks for a blocking reload of a live playlist again.
        let is_reload =
            self.viewer.target.path_and_query.query().is_some_and(|query| query.contains("_HLS_msn="));
        let (description, keep) = match self.describe(StatusCode::OK, response.headers()) {
            Ok(description) => (description, if is_reload { Keep::InRam } else { Keep::Anywhere }),
            // The validator will tell whether these are bytes that the origin has given to everyone.
            Err(Unshareable::SetsCookie)
                if matches!(self.ask.purpose, Purpose::Continue) && validator.is_some() =>
            {
                (Description::of_own(Default::default()), Keep::Nowhere)
            }
            Err(why) => {
                // Our range was not the viewer's, so the answer serves it only as a whole.
                let serves = is_whole && (viewer_range.is_none() || response.status() == StatusCode::OK);
                *response.status_mut() = StatusCode::OK;
                return unshareable(why, serves.then_some(response));
            }
        };
        if !is_whole && validator.is_none() {
            // Parts cannot be joined. A viewer who starts at 0 fills the cache; one who seeks must not wait for that.
            let seeks = matches!(viewer_range, Some(Wanted::Last(_))) || self.ask.span.start > Offset(0);
            let supersedes = matches!(self.ask.purpose, Purpose::Continue);
            return match seeks {
                true => Verdict::Reply(Reply::Private { supersedes, is_lasting: false, answer: None }),
                false => Verdict::Doubtful("a part without a validator"),
            };
        }
        if !is_whole && !span.contains(self.ask.span.start) && self.ask.span.start.0 < length {
            return Verdict::Doubtful("a part that was not asked for");
        }
        Verdict::Reply(self.shared(response, Identity { length, validator }, span, description, keep))
    }

    /// An error or a redirect is an object too, but one that is never fetched in parts.
    fn other_status(&self, response: Response<OriginBody>) -> Verdict {
        let status = response.status();
        let described = match self.describe(status, response.headers()) {
            _ if status.is_success() && is_part(&response) => {
                return Verdict::Doubtful("a part under another status");
            }
            Err(_) if self.asked.is_some() && matches!(status.as_u16(), 400 | 501) => {
                return Verdict::Doubtful("it may dislike ranges");
            }
            Ok(description) if description.expires.since(self.exchange.received) < FLEETING => {
                Some((description, Keep::InRam))
            }
            Ok(description) => Some((description, Keep::Anywhere)),
            // Sharing the bad news spares a failing origin one request for each who waits.
            Err(Unshareable::NeverReusable) if is_failure(status) || status == StatusCode::NOT_FOUND => {
                let life = Life::none(self.exchange.received);
                self.description(status, response.headers().clone(), life).ok().map(|it| (it, Keep::Nowhere))
            }
            Err(_) => None,
        };
        let supersedes =
            matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE) && !self.viewer.has_credentials();
        let reply = match described.filter(|_| !matches!(self.ask.purpose, Purpose::Continue)) {
            Some((description, keep)) => {
                let length = response.body().length().unwrap_or(Identity::UNKNOWN_LENGTH);
                self.shared(
                    response,
                    Identity { length, validator: None },
                    Span::new(0, length),
                    description,
                    keep,
                )
            }
            None => Reply::Private {
                supersedes,
                is_lasting: status.as_u16() < 400,
                answer: Some(Box::new(response)),
            },
        };
        Verdict::Reply(if is_failure(status) { Reply::Error(Box::new(reply)) } else { reply })
    }

    fn unchanged(&self, mut stored: HeaderMap, update: &HeaderMap) -> Verdict {
        if !conditions::confirms(update, &stored) {
            return Verdict::Doubtful("a 304 for another version");
        }
        if vary::wider_rule(self.ask.name.selector(), &self.request, update).is_some()
            && update.contains_key(header::VARY)
            || update
                .get(header::ACCESS_CONTROL_ALLOW_ORIGIN)
                .is_some_and(|site| Some(site) != stored.get(header::ACCESS_CONTROL_ALLOW_ORIGIN))
        {
            return Verdict::Doubtful("a 304 that may suit this viewer alone");
        }
        // What describes the bytes stays, as the bytes do.
        let mut update = update.clone();
        for name in
            ["etag", "content-encoding", "content-range", "content-md5", "content-digest", "repr-digest"]
        {
            update.remove(name);
        }
        stored.remove(header::DATE);
        stored.extend(update);
        match self.describe(StatusCode::OK, &stored) {
            Ok(description) => {
                self.keep_cookies(&stored);
                Verdict::Reply(Reply::Unchanged(description))
            }
            Err(why) => unshareable(why, None),
        }
    }

    fn shared(
        &self,
        response: Response<OriginBody>,
        identity: Identity,
        span: Span,
        description: Description,
        keep: Keep,
    ) -> Reply {
        if let Some(valve) = response.extensions().get::<Valve>().filter(|_| span.bytes() > REQUEST_BYTES) {
            valve.limit_received(OPEN_ENDED_RECEIVE_BYTES);
        }
        self.keep_cookies(response.headers());
        let fork = vary::wider_rule(self.ask.name.selector(), &self.request, response.headers());
        let is_from_source = !cache_status::was_forwarded(response.headers());
        let doubtful_bytes =
            self.asked.filter(|_| identity.length == Identity::UNKNOWN_LENGTH).map(Span::bytes);
        let body = match doubtful_bytes {
            Some(bytes) => unless_exactly(bytes, response.into_body()),
            None => response.into_body().boxed(),
        };
        Reply::Content(Content { identity, description, keep, is_from_source, fork, span, body })
    }

    fn keep_cookies(&self, response: &HeaderMap) {
        *self.viewer.cookies.lock() = response.get_all(header::SET_COOKIE).iter().cloned().collect();
    }

    fn describe(&self, status: StatusCode, response: &HeaderMap) -> Result<Description, Unshareable> {
        let route = &self.viewer.target.route.settings;
        let life = freshness::life(status, response, self.exchange, route, self.viewer.has_credentials());
        self.description(
            status,
            response.clone(),
            life.inspect_err(|why| tracing::debug!(?why, name = %self.ask.name, "not stored"))?,
        )
    }

    fn description(
        &self,
        status: StatusCode,
        mut response: HeaderMap,
        life: Life,
    ) -> Result<Description, Unshareable> {
        response.entry(header::DATE).or_insert_with(|| headers::date_value(self.exchange.received));
        let attributes = attributes::encode(status, &response);
        // The validator repeats some of the headers, so it is never longer than they are.
        let fits = 2 * attributes.len() <= Description::MAX_TEXT_BYTES;
        let Life { born, expires, grace } = life;
        fits.then_some(Description { born, expires, grace, price: self.price, attributes })
            .ok_or(Unshareable::TooLarge)
    }
}

fn unshareable(why: Unshareable, answer: Option<Response<OriginBody>>) -> Verdict {
    // What one viewer is told in person says nothing of what is stored for the others.
    let supersedes = !matches!(why, Unshareable::Credentials | Unshareable::SetsCookie);
    Verdict::Reply(Reply::Private {
        supersedes,
        is_lasting: true,
        answer: answer.map(|answer| Box::new(answer) as _),
    })
}

/// A 200 of unknown length that ends just where our range would have may be that range, and not the whole.
fn unless_exactly(doubtful_bytes: u64, mut body: OriginBody) -> BoxStream<'static, Result<Bytes, Failure>> {
    let mut bytes = 0;
    let pieces = stream::poll_fn(move |context| {
        body.poll_next_unpin(context).map(|piece| {
            bytes += piece.iter().flatten().map(|piece| piece.len() as u64).sum::<u64>();
            piece.or((bytes == doubtful_bytes).then_some(Err(Failure::Lost)))
        })
    });
    pieces.boxed()
}

/// Whatever the status says, a `Content-Range` in bytes tells that it is a part.
fn is_part(response: &Response<OriginBody>) -> bool {
    let range = response.headers().get(header::CONTENT_RANGE);
    response.status() == StatusCode::PARTIAL_CONTENT
        || range.is_some_and(|it| it.as_bytes().iter().any(u8::is_ascii_digit))
}

/// The span that a 200 or a 206 holds, and the object's length.
fn extent_of(response: &Response<OriginBody>, asked: Option<Span>) -> Result<(Span, u64), &'static str> {
    let body_bytes = response.body().length();
    if is_part(response) {
        let fits = |(span, length): &(Span, u64)| {
            body_bytes.is_none_or(|bytes| bytes == span.bytes()) && (!span.is_empty() || *length == 0)
        };
        return range::answered(response.headers())
            .filter(fits)
            .ok_or("its Content-Range is missing or does not match its length");
    }
    let could_be_the_part = |asked: Span| match body_bytes {
        Some(bytes) => bytes == asked.bytes() || asked.start > Offset(0) && bytes < asked.bytes(),
        // Only its end would tell. An origin that makes a body as it goes does not offer ranges.
        None => {
            asked.start > Offset(0)
                || headers::text(response.headers(), header::ACCEPT_RANGES) == Some("bytes")
        }
    };
    let length = body_bytes.unwrap_or(Identity::UNKNOWN_LENGTH);
    match asked.is_some_and(could_be_the_part) || body_bytes >= Some(Identity::UNKNOWN_LENGTH) {
        true => Err("a 200 of a doubtful length"),
        false => Ok((Span::new(0, length), length)),
    }
}
