//! Sends one stream's response. The body gives bytes only when the stream's window and the socket have room for them.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use bytes::Buf;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::{Method, Response};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::turns::Turns;
use crate::http::transport::handler::Limits;
use crate::http::transport::response_body::Announced;
use crate::http::transport::stream::RECORD_BYTES;
use crate::http::transport::{ResponseBody, Slices, multiplexed};

/// With its header of 9 bytes, a frame fills one TLS record.
const FRAME_BYTES: usize = RECORD_BYTES - 9;

/// Returns the stream and the body, if there is a body to send.
pub fn send_head<B: ResponseBody>(
    reply: &mut SendResponse<Slices>,
    method: &Method,
    response: Response<B>,
) -> io::Result<Option<(SendStream<Slices>, Announced<B>)>> {
    let (head, body) = multiplexed::split_response(method, response);
    let stream =
        reply.send_response(Response::from_parts(head, ()), body.has_ended()).map_err(io::Error::other)?;
    Ok((!body.has_ended()).then_some((stream, body)))
}

/// Resets the stream if the body fails, or if the viewer keeps its window shut for the send timeout. The kernel cannot
/// see that: a viewer may go on reading the socket, and answering pings, while it lets one stream wait.
pub async fn send_body(
    mut stream: SendStream<Slices>,
    mut body: Announced<impl ResponseBody>,
    turns: &Turns,
    limits: &Limits,
) -> io::Result<()> {
    let body_ready = Arc::new(BodyReady::default());
    let waker = Waker::from(body_ready.clone());
    while !body.has_ended() {
        stream.reserve_capacity(1);
        if stream.capacity() == 0 {
            Box::pin(timeout(limits.send_timeout, poll_fn(|task| poll_window(&mut stream, task)))).await??;
        }
        limits.await_memory(&mut body).await?;
        let turn = turns.take().await?;
        stream.reserve_capacity(turns.write_bytes());
        let max_bytes = stream.capacity();
        // The viewer's settings may have shrunk the window meanwhile.
        if max_bytes == 0 {
            continue;
        }
        let mut slices = Slices::default();
        let taken = body.poll_slices(&mut Context::from_waker(&waker), max_bytes, &mut slices);
        match taken {
            Poll::Ready(Ok(_)) => {
                let sent = send_frames(&mut stream, slices, body.has_ended());
                turn.mark_used();
                sent?;
            }
            Poll::Ready(Err(failure)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Err(io::Error::other(failure));
            }
            Poll::Pending => {
                // The other streams get the turn and the connection's window while this one waits for its bytes.
                drop(turn);
                stream.reserve_capacity(0);
                tokio::select! {
                    biased;
                    _ = poll_fn(|task| stream.poll_reset(task)) => return Err(io::ErrorKind::ConnectionReset.into()),
                    () = body_ready.0.notified() => {}
                }
            }
        }
    }
    Ok(())
}

fn poll_window(stream: &mut SendStream<Slices>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
    while stream.capacity() == 0 {
        ready!(stream.poll_capacity(task))
            .ok_or(io::ErrorKind::ConnectionReset)?
            .map_err(io::Error::other)?;
    }
    Poll::Ready(Ok(()))
}

fn send_frames(stream: &mut SendStream<Slices>, mut slices: Slices, is_end: bool) -> io::Result<()> {
    loop {
        let frame = slices.split_to(FRAME_BYTES);
        let is_last = !slices.has_remaining();
        stream.send_data(frame, is_last && is_end).map_err(io::Error::other)?;
        if is_last {
            return Ok(());
        }
    }
}

/// What a body wakes. It is not the stream's task, which h2 also wakes whenever that asks for some of the window.
#[derive(Default)]
struct BodyReady(Notify);

impl Wake for BodyReady {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
