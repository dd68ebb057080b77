//! Accepts the streams of one HTTP/2 connection, and writes their frames.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures_util::{FutureExt, stream};
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::{Request, header};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::cork::Corked;
use super::response::{send_body, send_head};
use super::turns::Turns;
use crate::http::transport::handler::{Handler, Limits, MAX_HEAD_BYTES, Peer, Phase};
use crate::http::transport::multiplexed::{self, MAX_STREAMS, UPLOAD_WINDOW_BYTES};
use crate::http::transport::stream::Stream;
use crate::http::transport::{RequestBody, Slices};
use crate::runtime::memory::Charge;

/// More than any write, so that only the viewer's window limits a stream.
const SEND_BUFFER_BYTES: usize = 2 << 20;

/// What h2 keeps for a connection, which is mostly its buffers for frames, and for a stream.
const CONNECTION_HEAP_BYTES: usize = 28 << 10;
const STREAM_HEAP_BYTES: usize = 1 << 10;

type Connection = h2::server::Connection<Corked, Slices>;
type Accepted = (Request<RecvStream>, SendResponse<Slices>);

/// What the streams of one connection share.
struct Shared<H> {
    handler: Arc<H>,
    turns: Turns,
    limits: Limits,
}

pub async fn serve(stream: Stream, peer: Peer, handler: Arc<impl Handler>, limits: Limits) -> io::Result<()> {
    let idle_timeout = limits.idle_timeout;
    let mut stopped = pin!(limits.reached(Phase::Stopping).fuse());
    let mut handed_over = pin!(limits.reached(Phase::HandedOver).fuse());
    let _charge = Charge::new(CONNECTION_HEAP_BYTES);
    let corked = Corked::new(stream);
    let mut connection = tokio::select! {
        connection = Box::pin(timeout(idle_timeout, shake_hands(&corked))) => connection??,
        () = &mut stopped => return Ok(()),
    };
    let shared = Arc::new(Shared { handler, turns: Turns::new(peer.write_bytes), limits: limits.clone() });
    // All uploads share the receive window, which is charged while any of them is open.
    let mut window_charge = Weak::new();
    let mut streams = JoinSet::new();
    let mut idle = pin!(sleep(idle_timeout));
    let (mut has_had_request, mut is_closing) = (false, false);
    let goaway_timeout = || multiplexed::goaway_timeout(&limits);
    loop {
        tokio::select! {
            biased;
            Some(_) = streams.join_next() => {
                let timeout = if is_closing { goaway_timeout() } else { idle_timeout };
                idle.as_mut().reset(Instant::now() + timeout);
                continue;
            }
            accepted = poll_fn(|task| poll_accept(task, &mut connection, &corked, &shared.turns)) => {
                let Some((request, mut reply)) = accepted? else { break };
                has_had_request = true;
                if !shared.limits.may_hold_a_request() {
                    reply.send_reset(Reason::REFUSED_STREAM);
                    continue;
                }
                let window = (!request.body().is_end_stream()).then(|| share_window_charge(&mut window_charge));
                let heap_bytes = multiplexed::request_heap_bytes(request.uri(), request.headers());
                let charges = (Charge::new(STREAM_HEAP_BYTES + heap_bytes), window);
                streams.spawn(answer((request, reply), peer, shared.clone(), charges));
                continue;
            }
            // Some clients fail a request if the connection that they have opened for it takes none.
            () = &mut handed_over, if has_had_request => {}
            () = &mut stopped => {}
            () = &mut idle, if streams.is_empty() => {
                if is_closing {
                    return Err(io::Error::other("it was idle, and did not confirm GOAWAY"));
                }
            }
        }
        // The connection takes no more requests, and ends after its responses.
        connection.graceful_shutdown();
        is_closing = true;
        idle.as_mut().reset(Instant::now() + goaway_timeout());
    }
    if is_closing {
        // A WINDOW_UPDATE that reached a closed socket would cause a reset, which discards what has yet to be sent.
        let mut rest = corked.clone();
        let _ = timeout(goaway_timeout(), tokio::io::copy(&mut rest, &mut tokio::io::sink())).await;
    }
    Ok(())
}

async fn shake_hands(corked: &Corked) -> io::Result<Connection> {
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buffer_size(SEND_BUFFER_BYTES)
        .initial_window_size(UPLOAD_WINDOW_BYTES)
        .initial_connection_window_size(UPLOAD_WINDOW_BYTES)
        .handshake(corked.clone());
    let mut handshake = pin!(handshake);
    poll_fn(|task| {
        let connection = handshake.as_mut().poll(task).map_err(io::Error::other);
        if connection.is_pending() {
            std::task::ready!(corked.poll_send(task))?;
        }
        connection
    })
    .await
}

/// Lets h2 read and write until a request has come; `None` once the connection has ended. Begins the streams' next
/// turn when the last one's bytes have left.
fn poll_accept(
    task: &mut Context<'_>,
    connection: &mut Connection,
    corked: &Corked,
    turns: &Turns,
) -> Poll<io::Result<Option<Accepted>>> {
    let is_turn_used = turns.poll_used(task).is_ready();
    if let Poll::Ready(accepted) = connection.poll_accept(task) {
        return Poll::Ready(accepted.transpose().map_err(io::Error::other));
    }
    if is_turn_used {
        turns.begin_next(std::task::ready!(corked.poll_room(task))?);
    } else {
        std::task::ready!(corked.poll_send(task))?;
    }
    Poll::Pending
}

fn share_window_charge(shared: &mut Weak<Charge>) -> Arc<Charge> {
    let charge = shared.upgrade().unwrap_or_else(|| Arc::new(Charge::new(UPLOAD_WINDOW_BYTES as usize)));
    *shared = Arc::downgrade(&charge);
    charge
}

async fn answer(
    (mut request, mut reply): Accepted,
    peer: Peer,
    shared: Arc<Shared<impl Handler>>,
    _charges: (Charge, Option<Arc<Charge>>),
) {
    let peer = Peer { write_bytes: shared.turns.write_bytes(), ..peer };
    multiplexed::join_cookies(request.headers_mut());
    let method = request.method().clone();
    let length = request.headers().get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    // Boxed, so that its memory is free again while the body is sent.
    let responding = Box::pin(shared.handler.respond(request.map(|body| request_body(body, length)), peer));
    let response = tokio::select! {
        biased;
        response = responding => response,
        _ = poll_fn(|task| reply.poll_reset(task)) => return,
    };
    let sent = match send_head(&mut reply, &method, response) {
        Ok(Some((stream, body))) => send_body(stream, body, &shared.turns, &shared.limits).await,
        other => other.map(drop),
    };
    if let Err(error) = sent {
        tracing::debug!("a stream was reset: {error}");
    }
}

/// h2 checks the body against its `Content-Length`.
fn request_body(mut body: RecvStream, length: Option<u64>) -> RequestBody {
    if body.is_end_stream() {
        return RequestBody::EMPTY;
    }
    let slices = stream::poll_fn(move |task| {
        let slice = std::task::ready!(body.poll_data(task));
        let taken = slice.map(|slice| {
            let slice = slice?;
            body.flow_control().release_capacity(slice.len())?;
            Ok::<_, h2::Error>(slice)
        });
        Poll::Ready(taken.map(|slice| slice.map_err(io::Error::other)))
    });
    RequestBody::new(slices, length)
}
