//! Sends one stream's response.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Buf;
use http::{Method, Response};
use quinn::SendStream;
use tokio::time::timeout;

use super::error::{Code, Error};
use super::send_window::SendWindow;
use super::{fields, frames};
use crate::http::transport::handler::Limits;
use crate::http::transport::{ResponseBody, Slices, multiplexed};

/// quinn does not tell how much a viewer's flow control allows. So a stream starts with this, and never takes more
/// from its body than it has already written. One whose viewer reads nothing then holds little.
const FIRST_WRITE_BYTES: usize = 8 << 10;

const STALLED: Error =
    Error::Stream(Code::RequestCancelled, "the viewer has taken nothing for http.send_timeout");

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
        let send_timeout = self.limits.send_timeout;
        let (head, mut body) = multiplexed::split_response(method, response);
        let frame = frames::frame(frames::HEADERS, &fields::encode_response(&head)?);
        drop(head);
        timeout(send_timeout, self.stream.write_chunk(frame.into())).await.map_err(|_| STALLED)??;

        let mut sent_bytes = 0;
        while !body.has_ended() {
            let room_bytes =
                timeout(send_timeout, self.window.room(self.connection)).await.map_err(|_| STALLED)?;
            let has_memory = self.limits.await_memory(&mut body).await.is_ok();
            if !has_memory {
                return Err(Error::Stream(Code::ExcessiveLoad, "the connections' memory is used up"));
            }
            let max_bytes = room_bytes.min(sent_bytes.max(FIRST_WRITE_BYTES));
            let mut slices = Slices::default();
            sent_bytes += poll_fn(|task| body.poll_slices(task, max_bytes, &mut slices))
                .await
                .map_err(|_| Error::Stream(Code::Internal, "the body has broken off"))?;
            timeout(send_timeout, self.write_data(slices)).await.map_err(|_| STALLED)??;
        }
        drop(body);
        self.stream.finish().map_err(|_| Error::CANCELLED)?;
        timeout(send_timeout, self.stream.stopped()).await.map(drop).map_err(|_| STALLED)
    }

    async fn write_data(&mut self, slices: Slices) -> Result<(), Error> {
        if slices.has_remaining() {
            self.stream.write_chunk(frames::header(frames::DATA, slices.remaining()).into()).await?;
        }
        for slice in slices.into_slices() {
            self.window.write(&mut self.stream, slice).await?;
        }
        Ok(())
    }
}

impl Drop for Sender<'_> {
    fn drop(&mut self) {
        let _ = self.stream.reset(self.reset_code.into());
    }
}
