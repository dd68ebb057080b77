//! A response's body, as a transport takes it.

use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::{Buf, Bytes};
use http::response::Parts;
use http::{HeaderValue, Method, StatusCode, header};

use super::slices::Slices;
use crate::object::Failure;

pub trait ResponseBody: Send + Unpin + 'static {
    /// Adds the next bytes to `out`, at most `max_bytes`. Adding none means that the body has ended.
    fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>>;

    /// `None` if the length is not known.
    fn remaining_bytes(&self) -> Option<u64>;
}

impl ResponseBody for Bytes {
    fn poll_slices(
        &mut self,
        _: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>> {
        out.push(self.split_to(self.len().min(max_bytes)));
        Poll::Ready(Ok(()))
    }

    fn remaining_bytes(&self) -> Option<u64> {
        Some(self.len() as u64)
    }
}

/// A body with the length that its response announces. It fails instead of ending at any other.
pub struct Announced<B> {
    body: B,
    /// The value of `Content-Length`, if the response has that header.
    pub content_length: Option<u64>,
    /// `None` while only the body's end will tell.
    left_bytes: Option<u64>,
}

impl<B: ResponseBody> Announced<B> {
    pub fn new(method: &Method, head: &Parts, body: B) -> Self {
        let in_header = || head.headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let has_no_content = head.status.is_informational()
            || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let (content_length, left_bytes) = if has_no_content {
            (None, Some(0))
        } else if method == Method::HEAD {
            (in_header().or(body.remaining_bytes().filter(|&bytes| bytes > 0)), Some(0))
        } else {
            let length = body.remaining_bytes().or_else(in_header);
            (length, length)
        };
        Self { body, content_length, left_bytes }
    }

    pub fn has_known_end(&self) -> bool {
        self.left_bytes.is_some()
    }

    /// Whether the rest takes less memory than the request that waits for it, as an error's text does.
    pub fn is_short(&self) -> bool {
        self.left_bytes.is_some_and(|bytes| bytes <= 2 << 10)
    }

    pub fn has_ended(&self) -> bool {
        self.left_bytes == Some(0)
    }

    /// Adds at most `max_bytes` to `out`, and returns how many. That is 0 only if the body has then ended.
    pub fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<usize, Failure>> {
        let max_bytes = self.left_bytes.unwrap_or(u64::MAX).min(max_bytes as u64) as usize;
        let before = out.remaining();
        ready!(self.body.poll_slices(task, max_bytes, out))?;
        let bytes = out.remaining() - before;
        match &mut self.left_bytes {
            Some(_) if bytes == 0 => return Poll::Ready(Err(Failure::Broken)),
            Some(left_bytes) => *left_bytes -= bytes as u64,
            None if bytes == 0 => self.left_bytes = Some(0),
            None => {}
        }
        Poll::Ready(Ok(bytes))
    }
}

/// Gives a response the `Date` that RFC 9110 asks for, unless its origin has.
pub fn add_date(head: &mut Parts) {
    if !head.headers.contains_key(header::DATE)
        && let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        head.headers.insert(header::DATE, date);
    }
}
