//! Finishes a response whose next bytes are not stored, and cannot be had by a range of our own.
//!
//! The viewer's own request is sent again, for this viewer alone. The answer has to be the version that the response
//! began with. A strong validator proves that. Without one, the length and the bytes already sent must be the same.

use std::hash::Hasher;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use twox_hash::XxHash3_64;

use crate::object::{ByteRange, Failure, Object, Offset, Span, Validator};
use crate::runtime;
use crate::upstream::{Content, FetchRequest, Links, Purpose, Reply, RetryPolicy, Upstream};

/// A checksum of the bytes that one viewer has been sent.
pub struct SentDigest {
    seed: u64,
    hasher: XxHash3_64,
    span: Span,
}

impl SentDigest {
    pub fn new(start: Offset) -> Self {
        Self::with_seed(runtime::random(), start)
    }

    fn with_seed(seed: u64, start: Offset) -> Self {
        Self { seed, hasher: XxHash3_64::with_seed(seed), span: Span { start, end: start } }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.hasher.write(bytes);
        self.span.end = self.span.end + bytes.len() as u64;
    }
}

struct Download {
    content: Content,
    /// Bytes that have arrived and are not used yet.
    unused: Bytes,
    /// Where in the object `unused` starts.
    at: Offset,
}

impl Download {
    /// The next bytes before `end`; `None` there, or at the end of the object.
    async fn next(&mut self, end: Offset) -> Result<Option<Bytes>, Failure> {
        while self.at < end && self.unused.is_empty() {
            let Some(received) = self.content.body.try_next().await? else { return Ok(None) };
            self.unused = received;
        }
        let slice = self.unused.copy_to_bytes((end - self.at).min(self.unused.len() as u64) as usize);
        self.at = self.at + slice.len() as u64;
        Ok(Some(slice).filter(|slice| !slice.is_empty()))
    }

    /// The bytes up to `end` of an object of that `length`, which may be unknown. If the body has fewer, or the
    /// object more, the stream fails.
    fn rest(self, end: Offset, length: u64) -> impl Stream<Item = Result<Bytes, Failure>> {
        // The response may tell a length that was unknown, and then hold only a part.
        let length = Offset(length.min(self.content.validator.length));
        let end = end.min(length);
        stream::try_unfold(self, move |mut download| async move {
            let slice = download.next(end).await?;
            let is_short = slice.is_none() && download.at < end && length.0 != Validator::UNKNOWN_LENGTH;
            // The last slice is held back until the object is seen to end with it.
            if is_short || download.at == length && download.next(length + 1).await?.is_some() {
                return Err(Failure::Changed);
            }
            Ok(slice.map(|slice| (slice, download)))
        })
    }
}

pub struct Refetch {
    pub links: Arc<Links>,
    pub upstream: Upstream,
    pub object: Arc<Object>,
    /// `None` if a validator can prove the version.
    pub sent: Option<Box<SentDigest>>,
    /// The bytes that the viewer still lacks.
    pub rest: Span,
    /// Why they are missing. The response ends with this if the origin does not give the same version again.
    pub failure: Failure,
}

impl Refetch {
    /// The rest of the response.
    pub fn run(self) -> BoxStream<'static, Result<Bytes, Failure>> {
        let (end, length) = (self.rest.end, self.object.length());
        stream::once(self.catch_up()).map_ok(move |download| download.rest(end, length)).try_flatten().boxed()
    }

    /// Sends the request, and reads its response up to the first byte that the viewer lacks.
    async fn catch_up(self) -> Result<Download, Failure> {
        let start = self.sent.as_ref().map_or(self.rest.start, |sent| sent.span.start);
        let range = ByteRange::Span(Span { start, ..self.rest });
        let request = FetchRequest { name: &self.object.name, range, purpose: Purpose::Repeat };
        let (reply, _) =
            self.links.fetch_with_backoff(&self.upstream, RetryPolicy::FAIL_OVER, request, || true).await?;
        let Reply::Content(content) = reply else { return Err(self.failure) };
        if !self.may_be_the_same(&content) || !content.span.contains(start) {
            return Err(self.failure);
        }
        let mut download = Download { at: content.span.start, content, unused: Bytes::new() };
        while download.next(start).await?.is_some() {}
        if let Some(sent) = &self.sent {
            let mut again = SentDigest::with_seed(sent.seed, start);
            while let Some(slice) = download.next(sent.span.end).await? {
                again.add(&slice);
            }
            if again.hasher.finish() != sent.hasher.finish() {
                return Err(Failure::Changed);
            }
        }
        if download.at == self.rest.start { Ok(download) } else { Err(Failure::Changed) }
    }

    fn may_be_the_same(&self, content: &Content) -> bool {
        let (old, new) = (self.object.validator(), &content.validator);
        if content.vary_list.is_some() {
            return false;
        }
        if self.sent.as_ref().is_none_or(|sent| sent.span.is_empty()) {
            return old.is_provably(new);
        }
        let lengths_agree =
            old.length == new.length || [old.length, new.length].contains(&Validator::UNKNOWN_LENGTH);
        lengths_agree && (old.strong.is_none() || old.strong == new.strong)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Metadata;
    use crate::upstream::{Body, Ranges, Storability};

    #[tokio::test]
    async fn a_part_never_ends_an_object_whose_length_was_unknown() {
        const UNKNOWN: u64 = Validator::UNKNOWN_LENGTH;
        for (stated_length, is_whole) in [(4, true), (UNKNOWN, true), (5, false), (3, false)] {
            let content = Content {
                validator: Validator { length: stated_length, strong: None },
                metadata: Metadata::of_own(Bytes::new()),
                storability: Storability::Nowhere,
                is_from_source: true,
                vary_list: None,
                span: Span::new(0, 4),
                ranges: Ranges::Served,
                is_gone: false,
                body: Body::from_slices(stream::iter([Ok(Bytes::from("abcd"))])),
            };
            let download = Download { content, unused: Bytes::new(), at: Offset(0) };
            let rest = download.rest(Offset(UNKNOWN), UNKNOWN).try_collect::<Vec<_>>().await;
            assert_eq!(rest.ok(), is_whole.then(|| vec![Bytes::from("abcd")]), "{stated_length}");
        }
    }
}
