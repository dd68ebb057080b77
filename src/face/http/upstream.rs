//! A link to an HTTP origin: asks for a span, and makes sense of whatever comes back.
//!
//! Origins answer ranges in many odd ways. When an answer leaves doubt about which bytes it holds, the whole
//! object is asked for instead, so that a part is never taken for the whole.

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::client::{Client, OriginBody};
use super::freshness::{self, Exchange};
use super::socket::Valve;
use super::{attributes, conditions, headers, range};
use crate::config::LinkSettings;
use crate::metrics::LinkMetrics;
use crate::name::{Offset, Span};
use crate::policy::Price;
use crate::router::{Ask, Content, Failure, Purpose, REQUEST_BYTES, Reply, Upstream, Wanted};
use crate::store::{Description, Identity, Object, Timestamp};

/// Headers that would make an answer fit one viewer alone, or let that viewer choose what the others get.
const NOT_FOR_SHARED_FETCHES: [&str; 12] = [
    "if-",
    "range",
    "request-range",
    "content-",
    "cache-control",
    "pragma",
    "forwarded",
    "x-forwarded-",
    "x-original-",
    "x-rewrite-",
    "x-http-method",
    "x-method-",
];

/// The kernel grows a receive buffer to many megabytes. That is good for a bounded answer, but would let an
/// origin that ignores ranges send that much to a viewer who has paused.
const OPEN_ENDED_RECEIVE_BYTES: u32 = 512 << 10;

pub struct HttpUpstream {
    pub(super) client: Client,
}

/// What to do with one response.
enum Verdict {
    Reply(Reply),
    /// Ask again, with no range and no condition.
    Doubtful(&'static str),
}

impl Upstream for HttpUpstream {
    fn ask<'a>(&'a self, ask: Ask<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(async move {
            if let Verdict::Reply(reply) = self.exchange(ask, true).await? {
                return Ok(reply);
            }
            match self.exchange(ask, false).await? {
                Verdict::Reply(reply) => Ok(reply),
                Verdict::Doubtful(why) => Err(self.client.invalid(why, ask.name)),
            }
        })
    }
}

impl HttpUpstream {
    pub fn new(link: LinkSettings, metrics: LinkMetrics) -> Self {
        Self { client: Client::new(link, metrics) }
    }

    async fn exchange(&self, ask: Ask<'_>, is_first_try: bool) -> Result<Verdict, Failure> {
        let viewer = ask.viewer.downcast_ref::<Parts>();
        let mut request = viewer.map(|viewer| shareable_headers(&viewer.headers)).unwrap_or_default();
        let stale = match ask.purpose {
            Purpose::Revalidate(object) if is_first_try => Some(object),
            _ => None,
        };
        if let Some(object) = stale {
            conditions::ask_if_changed(&mut request, &attributes::decode(&object.description().attributes));
        }
        if is_first_try {
            request.insert(header::RANGE, range::asking_for(ask.span));
        }
        let sent = Timestamp::now();
        let response = self.client.send(Method::GET, ask.name, request).await?;
        let exchange = Exchange { sent, received: Timestamp::now() };

        let viewer_range = viewer.and_then(|viewer| range::wanted(&viewer.headers));
        Ok(match (response.status(), stale) {
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, _) => {
                self.content(ask, is_first_try, viewer_range, response, exchange)
            }
            (StatusCode::NOT_MODIFIED, Some(object)) => self.unchanged(object, response.headers(), exchange),
            (StatusCode::NOT_MODIFIED, None) => Verdict::Doubtful("a 304 to a request without a condition"),
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => {
                let is_past_end =
                    range::answered(response.headers()).is_none_or(|(_, length)| ask.span.start.0 >= length);
                match is_first_try
                    && is_past_end
                    && ask.span.start > Offset(0)
                    && !matches!(ask.purpose, Purpose::Continue)
                {
                    true => Verdict::Reply(Reply::PastEnd),
                    false => Verdict::Doubtful("a 416 to a request without a range"),
                }
            }
            (StatusCode::BAD_REQUEST | StatusCode::NOT_IMPLEMENTED, _) if is_first_try => {
                Verdict::Doubtful("it may dislike ranges")
            }
            (status, _) => {
                let supersedes = matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE);
                Verdict::Reply(Reply::Private { supersedes, answer: Some(Box::new(response)) })
            }
        })
    }

    fn content(
        &self,
        ask: Ask<'_>,
        asked_range: bool,
        viewer_range: Option<Wanted>,
        mut response: Response<OriginBody>,
        exchange: Exchange,
    ) -> Verdict {
        let (span, length) = match extent_of(&response, asked_range.then_some(ask.span)) {
            Ok(Some(extent)) => extent,
            Ok(None) => return private(Some(response)),
            Err(why) => return Verdict::Doubtful(why),
        };
        let is_whole = span.bytes() == length;
        let validator = freshness::validator(response.headers());
        let Some(description) = self.describe(response.headers().clone(), exchange) else {
            // Our range was not the viewer's, so the answer serves it only as a whole.
            if is_whole && (viewer_range.is_none() || response.status() == StatusCode::OK) {
                *response.status_mut() = StatusCode::OK;
                response.headers_mut().remove(header::CONTENT_RANGE);
                return private(Some(response));
            }
            return private(None);
        };
        if !is_whole && validator.is_none() {
            // Parts cannot be joined. A viewer who starts at 0 fills the cache; one who seeks must not wait for that.
            return match viewer_range {
                Some(Wanted::Last(_)) => Verdict::Reply(Reply::Private { supersedes: false, answer: None }),
                _ if ask.span.start > Offset(0) => Verdict::Reply(Reply::Private {
                    supersedes: matches!(ask.purpose, Purpose::Continue),
                    answer: None,
                }),
                _ => Verdict::Doubtful("a part without a validator"),
            };
        }
        if !is_whole && !span.contains(ask.span.start) && ask.span.start.0 < length {
            return Verdict::Doubtful("a part that was not asked for");
        }
        if let Some(valve) = response.extensions().get::<Valve>().filter(|_| span.bytes() > REQUEST_BYTES) {
            valve.limit_received(OPEN_ENDED_RECEIVE_BYTES);
        }
        let identity = Identity { length, validator };
        Verdict::Reply(Reply::Content(Content {
            identity,
            description,
            span,
            body: response.into_body().boxed(),
        }))
    }

    fn unchanged(&self, object: &Object, update: &HeaderMap, exchange: Exchange) -> Verdict {
        let mut stored = attributes::decode(&object.description().attributes);
        if !conditions::confirms(update, &stored) {
            return Verdict::Doubtful("a 304 for another version");
        }
        // What describes the bytes stays, as the bytes do.
        let describes_bytes = [header::ETAG, header::CONTENT_ENCODING];
        let mut update = update.clone();
        describes_bytes.into_iter().for_each(|name| drop(update.remove(name)));
        stored.remove(header::DATE);
        stored.extend(update);
        self.describe(stored, exchange)
            .map_or(private(None), |description| Verdict::Reply(Reply::Unchanged(description)))
    }

    /// `None` if the response may not be stored.
    fn describe(&self, mut response: HeaderMap, exchange: Exchange) -> Option<Description> {
        let life = freshness::life(&response, exchange)
            .inspect_err(|why| tracing::debug!(?why, "not stored"))
            .ok()?;
        let now =
            || headers::value(format_args!("{}", httpdate::HttpDate::from(std::time::SystemTime::now())));
        response.entry(header::DATE).or_insert_with(now);
        let attributes = attributes::encode(&response);
        // The validator repeats some of the headers, so it is never longer than they are.
        let fits = 2 * attributes.len() <= Description::MAX_TEXT_BYTES;
        let price = Price(self.client.link().price.0);
        fits.then_some(Description { born: life.born, expires: life.expires, price, attributes })
    }
}

fn private(answer: Option<Response<OriginBody>>) -> Verdict {
    Verdict::Reply(Reply::Private { supersedes: true, answer: answer.map(|answer| Box::new(answer) as _) })
}

fn shareable_headers(viewer: &HeaderMap) -> HeaderMap {
    let is_shareable = |name: &str| !NOT_FOR_SHARED_FETCHES.iter().any(|prefix| name.starts_with(prefix));
    let kept = viewer.iter().filter(|(name, _)| is_shareable(name.as_str()));
    let mut headers: HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    // Before ours are added, which the viewer's `Connection` could otherwise name.
    headers::remove_hop_by_hop(&mut headers);
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    headers
}

/// The span that a 200 or a 206 holds, and the object's length; `None` for a whole of unknown length.
fn extent_of(
    response: &Response<OriginBody>,
    asked: Option<Span>,
) -> Result<Option<(Span, u64)>, &'static str> {
    let body_bytes = response.body().length();
    // Whatever the status says, a `Content-Range` tells that it is a part.
    if response.status() == StatusCode::PARTIAL_CONTENT
        || response.headers().contains_key(header::CONTENT_RANGE)
    {
        return match range::answered(response.headers()) {
            Some((span, length))
                if body_bytes.is_none_or(|bytes| bytes == span.bytes())
                    && (!span.is_empty() || length == 0) =>
            {
                Ok(Some((span, length)))
            }
            _ if asked.is_none() && response.status() == StatusCode::OK && body_bytes.is_none() => Ok(None),
            _ => Err("its Content-Range is missing or does not match its length"),
        };
    }
    let Some(bytes) = body_bytes else { return Ok(None) };
    let could_be_the_part =
        |asked: Span| bytes == asked.bytes() || asked.start > Offset(0) && bytes < asked.bytes();
    if asked.is_some_and(could_be_the_part) || bytes > i64::MAX as u64 {
        return Err("a 200 of a doubtful length");
    }
    Ok(Some((Span::new(0, bytes), bytes)))
}
