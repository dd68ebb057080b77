//! Reads the request on a stream.

use std::io;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{Method, Request, header, request};

use super::error::{Code, Error};
use super::fields;
use super::frames::{self, Reader};
use crate::http::transport::RequestBody;
use crate::http::transport::handler::MAX_HEAD_BYTES;
use crate::runtime::memory::Charge;

const WRONG_LENGTH: Error = Error::malformed("the body does not have its Content-Length");

pub async fn read_head(reader: &mut Reader) -> Result<request::Parts, Error> {
    match reader.next_frame().await? {
        Some(frames::HEADERS) if reader.left_bytes > MAX_HEAD_BYTES as u64 => Err(Error::HeadTooLarge),
        Some(frames::HEADERS) => {
            let _charge = Charge::new(reader.left_bytes as usize);
            fields::decode_request(&reader.payload().await?)
        }
        Some(_) => Err(frames::UNEXPECTED),
        None => Err(Error::Stream(Code::RequestIncomplete, "a stream ends before its request")),
    }
}

/// A GET or a HEAD does not wait for its stream's end, since its body is never used.
pub async fn with_body(
    head: request::Parts,
    reader: Reader,
    connection: &quinn::Connection,
) -> Result<Request<RequestBody>, Error> {
    let mut lengths = head.headers.get_all(header::CONTENT_LENGTH).iter();
    let length = match (lengths.next(), lengths.next()) {
        (None, _) => None,
        (Some(text), None) if text.as_bytes().iter().all(u8::is_ascii_digit) => {
            Some(text.to_str().ok().and_then(|digits| digits.parse().ok()).ok_or(WRONG_LENGTH)?)
        }
        _ => return Err(WRONG_LENGTH),
    };
    let mut upload = Upload { reader, left_bytes: length };
    if matches!(head.method, Method::GET | Method::HEAD) || !upload.has_more().await? {
        return Ok(Request::from_parts(head, RequestBody::EMPTY));
    }
    let connection = connection.clone();
    let slices = stream::try_unfold(upload, Upload::next_slice).map_err(move |error| {
        error.report(&connection);
        io::Error::other(error)
    });
    Ok(Request::from_parts(head, RequestBody::new(slices, length)))
}

struct Upload {
    reader: Reader,
    /// What `Content-Length` leaves for the frames to come.
    left_bytes: Option<u64>,
}

impl Upload {
    async fn next_slice(mut self) -> Result<Option<(Bytes, Self)>, Error> {
        if !self.has_more().await? {
            return Ok(None);
        }
        Ok(self.reader.slice().await?.map(|slice| (slice, self)))
    }

    /// Moves on to the body's next byte. Trailers end the body, and are not passed on.
    async fn has_more(&mut self) -> Result<bool, Error> {
        while self.reader.left_bytes == 0 {
            match self.reader.next_frame().await? {
                Some(frames::DATA) => {
                    if let Some(left_bytes) = &mut self.left_bytes {
                        *left_bytes = left_bytes.checked_sub(self.reader.left_bytes).ok_or(WRONG_LENGTH)?;
                    }
                }
                Some(frames::HEADERS) | None if self.left_bytes.unwrap_or(0) == 0 => return Ok(false),
                Some(frames::HEADERS) | None => return Err(WRONG_LENGTH),
                Some(_) => return Err(frames::UNEXPECTED),
            }
        }
        Ok(true)
    }
}
