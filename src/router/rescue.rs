//! Finishes a response whose next bytes are gone, although the origin gives no validator to fetch them by.
//!
//! The whole object is fetched again, for this viewer alone. If it has the same length, and the same bytes
//! where the viewer has had some, then all that the viewer gets is of this one version.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use twox_hash::XxHash3_64;

use super::Router;
use super::fib::RouteId;
use super::link::{Ask, Content, Failure, Keep, Native, Purpose, Reply};
use crate::name::{Offset, Span};
use crate::store::{Identity, Object};

/// A checksum of what one viewer has been given.
pub struct Given {
    seed: u64,
    hasher: XxHash3_64,
    pub span: Span,
}

impl Given {
    pub fn new(start: Offset) -> Self {
        Self::with_seed(rand::random(), start)
    }

    fn with_seed(seed: u64, start: Offset) -> Self {
        Self { seed, hasher: XxHash3_64::with_seed(seed), span: Span { start, end: start } }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        std::hash::Hasher::write(&mut self.hasher, bytes);
        self.span.end = self.span.end + bytes.len() as u64;
    }

    fn sum(&self) -> u64 {
        std::hash::Hasher::finish(&self.hasher)
    }
}

struct Download {
    content: Content,
    /// What has come and is not used yet, and where that starts.
    piece: Bytes,
    at: Offset,
}

impl Download {
    /// The next bytes before `end`; `None` there, or at the end of the object.
    async fn next(&mut self, end: Offset) -> Result<Option<Bytes>, Failure> {
        while self.at < end && self.piece.is_empty() {
            let Some(piece) = self.content.body.try_next().await? else { return Ok(None) };
            self.piece = piece;
        }
        let piece = self.piece.copy_to_bytes((end - self.at).min(self.piece.len() as u64) as usize);
        self.at = self.at + piece.len() as u64;
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }
}

pub struct Rescue {
    pub router: Arc<Router>,
    pub object: Arc<Object>,
    pub route: RouteId,
    pub viewer: Native,
    pub given: Box<Given>,
}

impl Rescue {
    /// The bytes after those that were given, up to `end`.
    pub fn until(self, end: Offset) -> BoxStream<'static, Result<Bytes, Failure>> {
        let length = Offset(self.object.length());
        let is_open = self.object.is_growing();
        let rest = move |download| {
            stream::try_unfold(download, move |mut download: Download| async move {
                let piece = download.next(end).await?;
                let is_short = piece.is_none() && download.at < end && !is_open;
                // The last piece is held back until the object is seen to end with it.
                if is_short || download.at == length && download.next(length + 1).await?.is_some() {
                    return Err(Failure::Changed);
                }
                Ok(piece.map(|piece| (piece, download)))
            })
        };
        stream::once(self.catch_up()).map_ok(rest).try_flatten().boxed()
    }

    async fn catch_up(self) -> Result<Download, Failure> {
        let ask = Ask {
            name: &self.object.name,
            span: Span::ALL,
            purpose: Purpose::Continue,
            viewer: &self.viewer,
        };
        let (Reply::Content(content), _) = self.router.ask(self.route.into(), ask).await? else {
            return Err(Failure::Lost);
        };
        let lengths = [content.identity.length, self.object.length()];
        let may_be_it = (lengths[0] == lengths[1] || lengths.contains(&Identity::UNKNOWN_LENGTH))
            && (content.span.start, content.keep, &content.fork) == (Offset(0), Keep::Anywhere, &None);
        may_be_it.then_some(()).ok_or(Failure::Changed)?;

        let (mut download, span) =
            (Download { content, piece: Bytes::new(), at: Offset(0) }, self.given.span);
        let mut again = Given::with_seed(self.given.seed, span.start);
        while download.next(span.start).await?.is_some() {}
        while let Some(piece) = download.next(span.end).await? {
            again.add(&piece);
        }
        (again.span == span && again.sum() == self.given.sum()).then_some(download).ok_or(Failure::Changed)
    }
}
