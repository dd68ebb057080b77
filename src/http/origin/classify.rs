//! Classifies an origin's response: which bytes it holds, who may have it, and whether to send a plainer request.

use std::time::Duration;

use http::{HeaderMap, Method, Response, StatusCode, header};

use super::attempt::{Attempt, Sent};
use super::body::OriginBody;
use super::client_request::ClientRequest;
use super::extent::{self, Extent};
use super::uncacheable;
use crate::http::cache::freshness::{self, Exchange, Freshness, Unshareable};
use crate::http::cache::{cache_status, conditions, headers, range, stored_headers, unvaried, vary};
use crate::object::{ByteRange, Failure, Metadata, Offset, Price, Span, Validator};
use crate::upstream::{Content, FetchRequest, Purpose, Ranges, Reply, Storability};

/// Errors and redirects that live for less than this stay off the SSD.
const MIN_SSD_LIFETIME: Duration = Duration::from_secs(60);

/// The statuses by which an origin says that it has failed (RFC 5861, section 4), or cannot answer now.
pub fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502..=504)
}

/// What follows from one response.
pub enum Next {
    Reply(Reply),
    Retry { attempt: Attempt, why: &'static str },
}

pub struct Classifier<'a> {
    pub fetch: FetchRequest<'a>,
    pub client: &'a ClientRequest,
    pub sent: Sent,
    pub exchange: Exchange,
    pub price: Price,
}

impl Classifier<'_> {
    pub fn classify(&self, response: Response<OriginBody>) -> Next {
        if let Some(next) = self.after_refusal(&response) {
            return Next::Retry { attempt: next, why: "it refuses what is asked" };
        }
        let status = response.status();
        let reply = match (status, &self.sent.stored) {
            _ if self.sent.attempt == Attempt::ViewersOwn => self.answer_to_own_request(response),
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, _) if self.sent.method == Method::HEAD => {
                self.head(response)
            }
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, _) => return self.content(response),
            (StatusCode::NOT_MODIFIED, Some(stored)) => {
                return self.unchanged(stored.clone(), response.headers());
            }
            (StatusCode::NOT_MODIFIED, None) => {
                return self.ambiguous("a 304 to a request without a condition");
            }
            // A segment that is missing now may be there when a viewer asks.
            _ if self.client.cause.is_prefetch() => not_stored(None),
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => {
                let request = &self.client.head.headers;
                let is_the_viewers = self.client.only_range().is_some()
                    && !request.contains_key(header::IF_RANGE)
                    || !request.contains_key(header::RANGE);
                not_stored(is_the_viewers.then_some(response))
            }
            _ if status.is_success() && extent::is_part(status, response.headers()) => {
                return self.ambiguous("a part under another status");
            }
            _ => self.other_status(response),
        };
        Next::Reply(if is_failure(status) { Reply::Error(Box::new(reply)) } else { reply })
    }

    /// What to request next, if the error may be due to how the request was made.
    fn after_refusal(&self, response: &Response<OriginBody>) -> Option<Attempt> {
        let (status, sent) = (response.status().as_u16(), &self.sent);
        let is_refusal = matches!(status, 400..=501) && !matches!(status, 404 | 410 | 429);
        if !is_refusal {
            return None;
        }
        let whole = Attempt::Whole(if sent.has_range() { Ranges::Ignored } else { Ranges::Unknown });
        if sent.method == Method::HEAD {
            // A URL may be signed for GET alone.
            return matches!(status, 400 | 403 | 405 | 501).then_some(whole);
        }
        if status == 416 && sent.has_range() {
            let length = range::answered(response.headers()).map(|(_, length)| length);
            let is_past_end = length.is_some_and(|length| length > 0 && sent.range.within(length).is_empty());
            if is_past_end && !self.fetch.purpose.continues() {
                return None;
            }
            if sent.range.start() == Offset(0) || self.fetch.purpose.continues() {
                return Some(whole);
            }
        }
        let may_send_own = matches!(sent.attempt, Attempt::Range(_))
            && !self.fetch.purpose.continues()
            && !self.client.cause.is_prefetch();
        if may_send_own && !self.client.has_the_ranges_of(&sent.headers) {
            return Some(Attempt::ViewersOwn);
        }
        (sent.has_range() && matches!(status, 400 | 416 | 501)).then_some(whole)
    }

    /// For a response that cannot be trusted: the plainest request is next.
    fn ambiguous(&self, why: &'static str) -> Next {
        Next::Retry { attempt: Attempt::Whole(Ranges::Unknown), why }
    }

    /// For a part that cannot be trusted: the plainest request is next, and the origin's ranges count as useless.
    fn ambiguous_range(&self, why: &'static str) -> Next {
        let ranges = if self.sent.has_range() { Ranges::Ignored } else { Ranges::Unknown };
        Next::Retry { attempt: Attempt::Whole(ranges), why }
    }

    fn content(&self, mut response: Response<OriginBody>) -> Next {
        let (status, purpose) = (response.status(), self.fetch.purpose);
        let extent = match extent::of(status, response.headers(), response.body().length(), self.sent.range) {
            Ok(extent) => extent,
            Err(why) => return self.ambiguous_range(why),
        };
        let if_usable = |it| uncacheable::answers_viewer(&it, extent, &self.sent, self.client).then_some(it);
        let (is_whole, wanted) = (extent.is_whole(), self.fetch.range.within(extent.length));
        if !is_whole && extent.length == Validator::UNKNOWN_LENGTH {
            // RFC 8673: the object is still being written, and this is what exists of the range.
            return match if_usable(response) {
                None if !self.sent.has_range() => self.ambiguous("a part that was not asked for"),
                answer => Next::Reply(not_stored(answer)),
            };
        }
        if !is_whole && !wanted.is_empty() && !extent.span.contains(wanted.start) {
            return self.ambiguous_range("a part that was not asked for");
        }
        let strong = freshness::strong_validator(response.headers());
        let mut headers = response.headers().clone();
        if extent::is_part(status, &headers) {
            headers.remove(header::CONTENT_RANGE);
        }
        if !is_whole {
            stored_headers::remove_digests(&mut headers);
        }
        let (metadata, storability) = match self.storable_metadata(StatusCode::OK, &headers) {
            _ if matches!(purpose, Purpose::Repeat) => {
                (Metadata::of_own(Default::default()), Storability::Nowhere)
            }
            Ok(metadata) if self.client.is_blocking_reload() => (metadata, Storability::InRam),
            Ok(metadata) => (metadata, Storability::Anywhere),
            // The validator will tell whether these are bytes that the origin has given to everyone.
            Err(Unshareable::SetsCookie) if purpose.continues() && strong.is_some() => {
                (Metadata::of_own(Default::default()), Storability::Nowhere)
            }
            Err(why) => return Next::Reply(unshareable(why, if_usable(response))),
        };
        if !is_whole && strong.is_none() && !matches!(purpose, Purpose::Repeat) {
            // Parts cannot be joined. A viewer who starts at 0 fills the cache; one who seeks must not wait for that.
            return match purpose {
                Purpose::Continue => {
                    Next::Reply(Reply::Uncacheable { supersedes: true, is_lasting: false, response: None })
                }
                _ if wanted.start > Offset(0) => Next::Reply(not_stored(if_usable(response))),
                _ => {
                    Next::Retry { attempt: Attempt::Whole(Ranges::Served), why: "a part without a validator" }
                }
            };
        }
        if let ByteRange::Span(requested) = self.sent.range
            && extent.length == Validator::UNKNOWN_LENGTH
        {
            // A 200 that ends just where our range would have may be that range, and not the whole.
            response = response
                .map(|body| body.checked(u64::MAX, move |bytes| bytes != requested.bytes(), Failure::Lost));
        }
        let validator = Validator { length: extent.length, strong };
        let ranges = self.ranges(&response, extent);
        Next::Reply(Reply::Content(Content {
            ranges,
            ..self.shared(response, validator, extent.span, metadata, storability)
        }))
    }

    fn ranges(&self, response: &Response<OriginBody>, extent: Extent) -> Ranges {
        let is_part = extent::is_part(response.status(), response.headers());
        match self.sent.attempt {
            Attempt::Whole(shown @ (Ranges::Served | Ranges::Ignored)) => shown,
            _ if self.sent.has_range() && !is_part => Ranges::Ignored,
            _ if self.sent.has_range() && extent.span.start < self.sent.range.within(extent.length).start => {
                Ranges::Ignored
            }
            _ if is_part || extent::offers_ranges(response.headers()) => Ranges::Served,
            _ => Ranges::Unknown,
        }
    }

    /// The answer to a HEAD makes an object without bytes. Many origins that make a body on demand give 0 for
    /// its length.
    fn head(&self, response: Response<OriginBody>) -> Reply {
        let length = headers::text(response.headers(), header::CONTENT_LENGTH).and_then(headers::decimal);
        let is_whole = !extent::is_part(response.status(), response.headers());
        let length = length.filter(|length| is_whole && (1..Validator::UNKNOWN_LENGTH).contains(length));
        match (self.storable_metadata(StatusCode::OK, response.headers()), length) {
            (Ok(metadata), Some(length)) => {
                let validator = Validator { length, strong: freshness::strong_validator(response.headers()) };
                Reply::Content(self.shared(
                    response,
                    validator,
                    Span::NOTHING,
                    metadata,
                    Storability::Anywhere,
                ))
            }
            (Ok(_), None) => not_stored(Some(response)),
            (Err(why), _) => unshareable(why, Some(response)),
        }
    }

    /// The request had headers that let its viewer pick the answer, so that is never stored.
    fn answer_to_own_request(&self, response: Response<OriginBody>) -> Reply {
        match response.status() {
            StatusCode::PRECONDITION_FAILED | StatusCode::RANGE_NOT_SATISFIABLE => not_stored(Some(response)),
            status if status >= StatusCode::BAD_REQUEST => self.unstored_error(response),
            _ => Reply::Uncacheable {
                supersedes: false,
                is_lasting: true,
                response: Some(uncacheable::into_pass_response(response)),
            },
        }
    }

    /// An error or a redirect is an object too, but one that is never fetched in parts.
    fn other_status(&self, response: Response<OriginBody>) -> Reply {
        let (status, is_gone) = (response.status(), self.says_it_is_gone(response.status()));
        if self.fetch.purpose.continues() || self.sent.method == Method::HEAD {
            return Reply::Uncacheable {
                supersedes: is_gone,
                is_lasting: false,
                response: Some(uncacheable::into_pass_response(response)),
            };
        }
        // An error about one viewer's range is not the object's.
        let is_about_range = self.sent.has_range() && status.is_client_error() && !is_gone;
        match self.storable_metadata(status, response.headers()) {
            Ok(metadata) if !is_about_range => {
                let is_short_lived = metadata.expires.since(self.exchange.received) < MIN_SSD_LIFETIME;
                self.whole(
                    response,
                    metadata,
                    if is_short_lived { Storability::InRam } else { Storability::Anywhere },
                )
            }
            _ if status >= StatusCode::BAD_REQUEST => self.unstored_error(response),
            _ => Reply::Uncacheable {
                supersedes: false,
                is_lasting: true,
                response: Some(uncacheable::into_pass_response(response)),
            },
        }
    }

    /// Shares an error that is not stored with the waiting requests, which spares the origin one request for each.
    /// A failure of the origin goes to all of them. Any other error may be about this request, so only its equals get it.
    fn unstored_error(&self, response: Response<OriginBody>) -> Reply {
        let status = response.status();
        let mut freshness = Freshness::none(self.exchange.received);
        let is_about_all = status.is_server_error() && self.sent.attempt != Attempt::ViewersOwn
            || status == StatusCode::NOT_FOUND && !freshness::states_lifetime(response.headers());
        if is_about_all && self.freshness(status, response.headers()) == Err(Unshareable::NeverReusable) {
            freshness.expires = freshness.generated_at.plus(Metadata::MOMENT);
        }
        match self.metadata(status, response.headers().clone(), freshness) {
            Ok(metadata) if !response.headers().contains_key(header::SET_COOKIE) => {
                self.whole(response, metadata, Storability::Nowhere)
            }
            _ => {
                let supersedes = self.says_it_is_gone(status);
                Reply::Uncacheable {
                    supersedes,
                    is_lasting: false,
                    response: Some(uncacheable::into_pass_response(response)),
                }
            }
        }
    }

    fn says_it_is_gone(&self, status: StatusCode) -> bool {
        matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
            && !self.client.has_credentials()
            && self.sent.attempt != Attempt::ViewersOwn
    }

    fn unchanged(&self, mut stored: HeaderMap, update: &HeaderMap) -> Next {
        if !conditions::confirms(update, &stored) {
            return self.ambiguous("a 304 for another version");
        }
        if vary::wider_vary_list(self.fetch.name.variant_key(), &self.sent.headers, update).is_some()
            && update.contains_key(header::VARY)
            || update
                .get(header::ACCESS_CONTROL_ALLOW_ORIGIN)
                .is_some_and(|site| Some(site) != stored.get(header::ACCESS_CONTROL_ALLOW_ORIGIN))
        {
            return self.ambiguous("a 304 that may suit this viewer alone");
        }
        // A 304 leaves the bytes as they are, so the headers that describe them stay too.
        let mut update = update.clone();
        stored_headers::remove_digests(&mut update);
        for name in [header::ETAG, header::CONTENT_ENCODING, header::CONTENT_RANGE] {
            update.remove(name);
        }
        stored.remove(header::DATE);
        stored.extend(update);
        let described = self.freshness(StatusCode::OK, &stored).and_then(|freshness| {
            let notes = match self.fetch.purpose {
                Purpose::Revalidate(object) => unvaried::notes_in(&object.metadata().raw_headers),
                _ => Vec::new(),
            };
            self.metadata_with_notes(StatusCode::OK, stored.clone(), freshness, &notes)
        });
        Next::Reply(match described {
            Ok(metadata) => {
                self.keep_cookies(&stored);
                Reply::Unchanged(metadata)
            }
            Err(why) => unshareable(why, None),
        })
    }

    /// Makes an object of an error or a redirect.
    fn whole(&self, response: Response<OriginBody>, metadata: Metadata, storability: Storability) -> Reply {
        let length =
            response.body().length().unwrap_or(Validator::UNKNOWN_LENGTH).min(Validator::UNKNOWN_LENGTH);
        let validator = Validator { length, strong: None };
        Reply::Content(self.shared(response, validator, Span::new(0, length), metadata, storability))
    }

    fn shared(
        &self,
        response: Response<OriginBody>,
        validator: Validator,
        span: Span,
        metadata: Metadata,
        storability: Storability,
    ) -> Content {
        self.keep_cookies(response.headers());
        Content {
            validator,
            metadata,
            storability,
            is_from_source: !cache_status::was_forwarded(response.headers()),
            vary_list: vary::wider_vary_list(
                self.fetch.name.variant_key(),
                &self.sent.headers,
                response.headers(),
            ),
            span,
            ranges: Ranges::Unknown,
            is_gone: self.says_it_is_gone(response.status()),
            body: response.into_body().into_bytes(),
        }
    }

    fn keep_cookies(&self, response: &HeaderMap) {
        *self.client.cookies.lock() = response.get_all(header::SET_COOKIE).iter().cloned().collect();
    }

    fn freshness(&self, status: StatusCode, response: &HeaderMap) -> Result<Freshness, Unshareable> {
        let route = &self.client.target.route.settings;
        freshness::of(status, response, self.exchange, route, self.client.has_credentials())
    }

    fn storable_metadata(&self, status: StatusCode, response: &HeaderMap) -> Result<Metadata, Unshareable> {
        let freshness = self.freshness(status, response);
        let freshness =
            freshness.inspect_err(|why| tracing::debug!(?why, name = %self.fetch.name, "not stored"))?;
        if freshness.expires <= freshness.generated_at && !self.client.can_validate_by(response) {
            return Err(Unshareable::Credentials);
        }
        self.metadata(status, response.clone(), freshness)
    }

    fn metadata(
        &self,
        status: StatusCode,
        response: HeaderMap,
        freshness: Freshness,
    ) -> Result<Metadata, Unshareable> {
        let mut notes = match self.fetch.purpose {
            Purpose::Refetch(object) => unvaried::notes_in(&object.metadata().raw_headers),
            _ => Vec::new(),
        };
        unvaried::add_notes(&mut notes, &self.sent.method, &self.sent.headers, &response);
        self.metadata_with_notes(status, response, freshness, &notes)
    }

    fn metadata_with_notes(
        &self,
        status: StatusCode,
        mut response: HeaderMap,
        Freshness { generated_at, expires, stale_limits }: Freshness,
        notes: &[Vec<u8>],
    ) -> Result<Metadata, Unshareable> {
        response.entry(header::DATE).or_insert_with(|| headers::date_value(self.exchange.received));
        let raw_headers = stored_headers::encode(status, &response, notes);
        // The validator repeats some of the headers, so it is never longer than they are.
        let fits = 2 * raw_headers.len() <= Metadata::MAX_TEXT_BYTES;
        let (price, validated) = (self.price, Default::default());
        fits.then_some(Metadata { generated_at, expires, stale_limits, price, raw_headers, validated })
            .ok_or(Unshareable::TooLarge)
    }
}

/// Passes a response that says nothing about later responses, or about the stored version.
fn not_stored(answer: Option<Response<OriginBody>>) -> Reply {
    Reply::Uncacheable {
        supersedes: false,
        is_lasting: false,
        response: answer.map(uncacheable::into_pass_response),
    }
}

fn unshareable(why: Unshareable, answer: Option<Response<OriginBody>>) -> Reply {
    // A response to one viewer's credentials or cookies says nothing about the version that is stored for others.
    let supersedes = !matches!(why, Unshareable::Credentials | Unshareable::SetsCookie);
    Reply::Uncacheable { supersedes, is_lasting: true, response: answer.map(uncacheable::into_pass_response) }
}
