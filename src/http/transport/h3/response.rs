//! Sends one stream's response.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::{Method, Response};
use quinn::SendStream;
use tokio::time::timeout;

use super::error::{Code, Error};
use super::send_window::SendWindow;
use super::{fields, frames};
use crate::http::transport::handler::Limits;
use crate::http::transport::response_body::Announced;
use crate::http::transport::{ResponseBody, Slices, multiplexed};

/// quinn does not tell how much a viewer's flow control allows. So a stream starts with this, and never takes more
/// from its body than it has already written. One whose viewer reads nothing then holds little.
const FIRST_WRITE_BYTES: usize = 8 << 10;

/// Dropping it resets the stream, unless the viewer has the whole response. quinn would end it as if it were complete.
pub struct Sender<'a> {
    stream: SendStream,
    pub reset_code: Code,
    connection: &'a quinn::Connection,
    window: &'a Arc<SendWindow>,
    limits: &'a Limits,
}

impl<'a> Sender<'a> {
    pub fn new(
        stream: SendStream,
        connection: &'a quinn::Connection,
        window: &'a Arc<SendWindow>,
        limits: &'a Limits,
    ) -> Self {
        Self { stream, reset_code: Code::Internal, connection, window, limits }
    }

    /// Returns once the viewer has acknowledged all of it.
    pub async fn send(
        &mut self,
        method: &Method,
        response: Response<impl ResponseBody>,
    ) -> Result<(), Error> {
        let (head, mut body) = multiplexed::split_response(method, response);
        let frame = frames::frame(frames::HEADERS, &fields::encode_response(&head)?);
        drop(head);
        self.write(frame.into()).await?;

        let mut sent_bytes = 0;
        while !body.has_ended() {
            let slices = self.take(&mut body, sent_bytes.max(FIRST_WRITE_BYTES)).await?;
            if slices.has_remaining() {
                sent_bytes += slices.remaining();
                self.write(frames::header(frames::DATA, slices.remaining()).into()).await?;
            }
            for slice in slices.into_slices() {
                self.write(slice).await?;
            }
        }
        drop(body);
        self.stream.finish().map_err(|_| Error::CANCELLED)?;
        timeout(self.limits.send_timeout, self.stream.stopped()).await.map(drop).map_err(|_| Error::STALLED)
    }

    /// Returns the body's next bytes once the window has room for them.
    async fn take(
        &mut self,
        body: &mut Announced<impl ResponseBody>,
        max_bytes: usize,
    ) -> Result<Slices, Error> {
        if self.limits.await_memory(body).await.is_err() {
            return Err(Error::Stream(Code::ExcessiveLoad, "the connections' memory is used up"));
        }
        let max_bytes = self.room().await?.min(max_bytes);
        let (mut slices, mut has_waited) = (Slices::default(), false);
        let taking = poll_fn(|task| {
            let taken = body.poll_slices(task, max_bytes, &mut slices);
            has_waited |= taken.is_pending();
            taken
        });
        taking.await.map_err(|_| Error::Stream(Code::Internal, "the body has broken off"))?;
        // Other streams may have filled the window meanwhile.
        if has_waited {
            self.room().await?;
        }
        Ok(slices)
    }

    async fn room(&self) -> Result<usize, Error> {
        timeout(self.limits.send_timeout, self.window.room(self.connection)).await.map_err(|_| Error::STALLED)
    }

    async fn write(&mut self, bytes: Bytes) -> Result<(), Error> {
        self.window.write(&mut self.stream, bytes, self.limits.send_timeout).await
    }
}

impl Drop for Sender<'_> {
    fn drop(&mut self) {
        let _ = self.stream.reset(self.reset_code.into());
    }
}
