//! The body of a response to a client.

use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::stream::{BoxStream, StreamExt};

use super::origin::OriginBody;
use super::pace::Pace;
use super::prediction::ManifestCopy;
use super::transport::{ResponseBody, Slices};
use crate::metrics::Counter;
use crate::object::Failure;
use crate::router::Reader;

pub enum Body {
    /// Bytes in memory, which become empty as they are sent.
    Whole(Bytes),
    /// A span of an object in the cache.
    Object(Box<Reader>),
    /// Slices of any size. `rest` is what the transport has not yet taken of the last one.
    Stream {
        slices: BoxStream<'static, Result<Bytes, Failure>>,
        length: Option<u64>,
        rest: Bytes,
    },
    Paced(Box<(Self, Pace)>),
}

impl Body {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn stream(slices: BoxStream<'static, Result<Bytes, Failure>>, length: Option<u64>) -> Self {
        Self::Stream { slices, length, rest: Bytes::new() }
    }

    /// An origin's response to one client alone. `manifest` is set if it is a manifest that prediction wants.
    pub fn passed(
        mut body: OriginBody,
        served_bytes: Counter,
        mut manifest: Option<Box<ManifestCopy>>,
    ) -> Self {
        let length = body.length();
        let slices = futures_util::stream::poll_fn(move |task| {
            let slice = ready!(body.poll_next_unpin(task));
            if let Some(Ok(bytes)) = &slice {
                served_bytes.inc_by(bytes.len() as u64);
                manifest = manifest.take().and_then(|manifest| manifest.append(bytes));
            }
            let is_complete = slice.is_none() || body.length() == Some(0);
            if is_complete && let Some(manifest) = manifest.take() {
                manifest.finish();
            }
            Poll::Ready(slice)
        });
        Self::stream(slices.boxed(), length)
    }
}

impl ResponseBody for Body {
    fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>> {
        match self {
            Self::Whole(bytes) => return bytes.poll_slices(task, max_bytes, out),
            Self::Object(reader) => {
                let end = out.remaining() + max_bytes;
                out.push(ready!(reader.poll_slice(task, max_bytes)).transpose()?.unwrap_or_default());
                // A write ends where a batch does, so that Swap need not keep half of one for a viewer who pauses.
                // Bytes from an origin go a batch at a time, so that a fetch stays close to what its client has taken.
                while reader.bytes_left_in_batch().max(1) <= (end - out.remaining()) as u64
                    && !reader.is_fetching()
                    && let Some(slice) = reader.ready_slice(end - out.remaining())
                {
                    out.push(slice);
                }
            }
            Self::Stream { slices, length, rest } => {
                while rest.is_empty()
                    && let Some(slice) = ready!(slices.poll_next_unpin(task)).transpose()?
                {
                    *rest = slice;
                }
                let slice =
                    if rest.len() > max_bytes { rest.split_to(max_bytes) } else { std::mem::take(rest) };
                *length = length.map(|left| left.saturating_sub(slice.len() as u64));
                out.push(slice);
            }
            Self::Paced(paced) => {
                let (body, pace) = &mut **paced;
                return pace.poll_slices(task, body, max_bytes, out);
            }
        }
        Poll::Ready(Ok(()))
    }

    fn remaining_bytes(&self) -> Option<u64> {
        match self {
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::Object(reader) => reader.remaining_bytes(),
            Self::Stream { length, .. } => *length,
            Self::Paced(paced) => paced.0.remaining_bytes(),
        }
    }
}
