//! A scripted origin. It answers as the HTTP face would after classifying a response, and fails as the plan says.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::content::{Headers, Version, name_of};
use super::random::Random;
use super::world::World;
use crate::object::{ByteRange, Failure, Metadata, Offset, Price, SequenceNo, Span, StaleLimits, Validator};
use crate::runtime::Timestamp;
use crate::upstream::{
    Body, Content, FetchRequest, LinkId, Origin, PassResponse, Purpose, Ranges, Reply, Storability,
};

/// A stall ends after this long, with [`Failure::TimedOut`].
const READ_TIMEOUT: Duration = Duration::from_secs(5);

const PRICE: Price = Price(1.0);

/// An answer that is only for the viewer, and says nothing of later answers.
const NOT_STORED: Reply = Reply::Uncacheable { supersedes: false, is_lasting: false, response: None };

/// The origin, as one viewer's request reaches it.
pub struct ScriptedOrigin {
    pub world: Arc<World>,
    /// The event at which that request began.
    pub request: u64,
    pub file: usize,
    pub language: u8,
    pub random: Mutex<Random>,
    /// Counts this origin and each of its response bodies, until they are dropped.
    pub user: Arc<()>,
}

impl Origin for ScriptedOrigin {
    fn fetch<'a>(&'a self, link: LinkId, request: FetchRequest<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(self.answer(link, request))
    }

    fn variant_key(&self, _vary_list: &[u8]) -> Vec<u8> {
        vec![b'0' + self.language]
    }

    fn fingerprint(&self) -> Bytes {
        vec![self.language].into()
    }
}

impl ScriptedOrigin {
    async fn answer(&self, link: LinkId, request: FetchRequest<'_>) -> Result<Reply, Failure> {
        assert_eq!(request.name.without_variant(), name_of(self.file));
        let mut random = self.random.lock().split();
        let version = self.world.current_version(self.file);
        let event = match request.purpose {
            Purpose::Discover => "fetch to discover",
            Purpose::Revalidate(_) => "fetch to revalidate",
            Purpose::Refetch(_) => "fetch for headers",
            Purpose::Continue => "fetch to continue",
            Purpose::Repeat => "fetch to repeat",
        };
        let FetchRequest { name, range, .. } = request;
        let fetched_at = self.world.record(
            event,
            format_args!("for #{}, {name:?}, {range:?}, {link:?}, version {}", self.request, version.id),
        );
        sleep(random.millis_up_to(&[0, 5, 30, 30, 400])).await;

        let is_faulty = random.chance(self.world.plan.link_faults[link.0]);
        if is_faulty && random.chance(0.5) {
            return self.fail(request, fetched_at, &mut random).await;
        }
        let headers = Headers {
            version: version.id,
            tag: version.tag(self.language),
            fetched_at,
            validated_at: fetched_at,
            request: self.request,
        };
        let body = |span| self.body(version.bytes(self.language, span), is_faulty, fetched_at, random);
        let reply = reply(request, &version, headers, body);
        self.world.record("answer", format_args!("to #{fetched_at}"));
        Ok(reply)
    }

    /// Fails before the response's headers, or answers with a 5xx.
    async fn fail(
        &self,
        request: FetchRequest<'_>,
        fetch: u64,
        random: &mut Random,
    ) -> Result<Reply, Failure> {
        match random.within(0..3) {
            0 => {
                self.world.record("origin unreachable", format_args!("#{fetch}"));
                Err(Failure::Unreachable)
            }
            1 => {
                sleep(READ_TIMEOUT).await;
                self.world.record("origin timed out", format_args!("#{fetch}"));
                Err(Failure::TimedOut)
            }
            _ => {
                self.world.record("origin error", format_args!("#{fetch}"));
                let reply = if request.purpose.continues() { NOT_STORED } else { error_response() };
                Ok(Reply::Error(Box::new(reply)))
            }
        }
    }

    /// Sends `bytes` in slices and with pauses. A faulty body breaks off or stalls before its last byte.
    fn body(&self, mut bytes: Bytes, is_faulty: bool, fetch: u64, mut random: Random) -> Body {
        let mut failure = None;
        if is_faulty && !bytes.is_empty() {
            bytes.truncate(random.index(bytes.len()));
            failure = Some(if random.chance(0.7) { Failure::Broken } else { Failure::TimedOut });
        }
        let max_slice_bytes = random.pick(&[10_000, 50_000, 200_000]).max(bytes.len() / 10);
        let max_pause = random.pick(&[0, 0, 3, 3, 30, 700]);
        let mut steps = Vec::new();
        while !bytes.is_empty() {
            let slice = bytes.split_to(bytes.len().min(1 + random.index(max_slice_bytes)));
            steps.push((random.millis_up_to(&[max_pause]), Ok(slice)));
        }
        if let Some(failure) = failure {
            let pause = if failure == Failure::TimedOut { READ_TIMEOUT } else { Duration::ZERO };
            steps.push((pause, Err(failure)));
        }
        let held = (self.world.clone(), self.user.clone());
        let next = move |(mut steps, held): (std::vec::IntoIter<_>, (Arc<World>, Arc<()>))| async move {
            let (pause, slice): (Duration, Result<Bytes, Failure>) = steps.next()?;
            if !pause.is_zero() {
                sleep(pause).await;
            }
            if let Err(failure) = &slice {
                held.0.record("body failed", format_args!("#{fetch}, {failure:?}"));
            }
            Some((slice, (steps, held)))
        };
        Body::from_slices(stream::unfold((steps.into_iter(), held), next).boxed())
    }
}

/// The reply of an origin that works. `body` makes the body for a span of the version.
fn reply(
    request: FetchRequest,
    version: &Version,
    headers: Headers,
    body: impl FnOnce(Span) -> Body,
) -> Reply {
    let whole = Span::new(0, version.length);
    let is_repeat = matches!(request.purpose, Purpose::Repeat);
    if !version.is_cacheable && !is_repeat {
        let response = (request.range == ByteRange::WHOLE).then(|| PassResponse {
            raw_headers: headers.encode(version.file),
            length: version.tells_length.then_some(version.length),
            price: PRICE,
            body: body(whole),
        });
        return Reply::Uncacheable { supersedes: true, is_lasting: true, response };
    }
    if let Purpose::Revalidate(object) = request.purpose
        && let Some(stored) = Headers::decode(&object.metadata().raw_headers)
        && stored.tag == headers.tag
        && version.sends_304
    {
        return Reply::Unchanged(metadata(version, Headers { validated_at: headers.validated_at, ..stored }));
    }
    let Some((span, ranges)) = span_to_send(request, version) else { return NOT_STORED };
    let length = if version.tells_length { version.length } else { Validator::UNKNOWN_LENGTH };
    let is_short_lived = version.lifetime < Duration::from_secs(1);
    Reply::Content(Content {
        validator: Validator {
            length,
            strong: version.has_validator.then(|| headers.tag.to_string().into()),
        },
        metadata: metadata(version, headers),
        storability: if is_short_lived && version.id.is_multiple_of(2) {
            Storability::InRam
        } else {
            Storability::Anywhere
        },
        is_from_source: !headers.fetched_at.is_multiple_of(4),
        vary_list: (version.varies && !request.name.is_variant()).then(|| "language".into()),
        span: if version.tells_length { span } else { Span::new(0, length) },
        ranges,
        is_gone: false,
        body: body(span),
    })
}

/// `None` if the answer makes no object: a 416, a HEAD without a length, or a part without a validator.
fn span_to_send(request: FetchRequest, version: &Version) -> Option<(Span, Ranges)> {
    let whole = Span::new(0, version.length);
    let wanted = request.range.within(version.length);
    if request.range == ByteRange::MetadataOnly {
        return (version.tells_length && version.length > 0).then_some((Span::NOTHING, Ranges::Unknown));
    }
    if !version.serves_ranges || !version.tells_length {
        return Some((
            whole,
            if request.range == ByteRange::WHOLE { Ranges::Unknown } else { Ranges::Ignored },
        ));
    }
    if request.range == ByteRange::WHOLE || version.length == 0 {
        return Some((whole, Ranges::Served));
    }
    if wanted.is_empty() {
        return request.purpose.continues().then_some((whole, Ranges::Ignored));
    }
    if matches!(request.purpose, Purpose::Repeat) {
        return Some((wanted, Ranges::Served));
    }
    if !version.has_validator {
        return (wanted.start == Offset(0)).then_some((whole, Ranges::Served));
    }
    Some((Span { end: wanted.end.min(wanted.start + version.max_part_bytes), ..wanted }, Ranges::Served))
}

fn metadata(version: &Version, headers: Headers) -> Metadata {
    let now = Timestamp::now();
    Metadata {
        generated_at: now,
        expires: now.plus(version.lifetime),
        stale_limits: version.stale_limits,
        price: PRICE,
        raw_headers: headers.encode(version.file),
        validated: SequenceNo(0),
    }
}

/// A 5xx without a body, which those who wait for it may share.
fn error_response() -> Reply {
    let now = Timestamp::now();
    Reply::Content(Content {
        validator: Validator { length: 0, strong: None },
        metadata: Metadata {
            generated_at: now,
            expires: now.plus(Metadata::MOMENT),
            stale_limits: StaleLimits::default(),
            price: PRICE,
            raw_headers: Bytes::new(),
            validated: SequenceNo(0),
        },
        storability: Storability::Nowhere,
        is_from_source: true,
        vary_list: None,
        span: Span::NOTHING,
        ranges: Ranges::Unknown,
        is_gone: false,
        body: Body::from_slices(stream::empty()),
    })
}
