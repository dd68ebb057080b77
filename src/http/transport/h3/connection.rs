//! Accepts the streams of one connection, and answers each request.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Method, Request, Response, StatusCode};
use quinn::{RecvStream, SendStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::control::{OwnControlStream, ViewersStreams};
use super::error::{Code, Error};
use super::frames::Reader;
use super::request;
use super::response::Sender;
use super::send_window::SendWindow;
use crate::http::transport::RequestBody;
use crate::http::transport::handler::{Handler, Limits, Peer, Phase};
use crate::http::transport::multiplexed::{self, UPLOAD_WINDOW_BYTES};
use crate::http::transport::write_size::MIN_WRITE_BYTES;
use crate::runtime::memory::Charge;

/// What a stream's task and quinn's state for it take on the heap.
const STREAM_HEAP_BYTES: usize = 4 << 10;

/// How long a GOAWAY waits for the viewer's flow control.
const GOAWAY_SEND_TIMEOUT: Duration = Duration::from_secs(5);

/// What the streams of one connection share.
struct Shared<H> {
    connection: quinn::Connection,
    /// The address that the handshake has proven. One that the viewer moves to is used before it is proven.
    peer: Peer,
    handler: Arc<H>,
    limits: Limits,
    window: Arc<SendWindow>,
    viewers_streams: ViewersStreams,
    /// Set by the first upload. QUIC cannot take a window back.
    upload_window: OnceLock<Charge>,
}

pub async fn serve(
    connection: quinn::Connection,
    peer: std::net::IpAddr,
    handler: Arc<impl Handler>,
    limits: Limits,
) {
    let shared = Arc::new(Shared {
        connection,
        peer: Peer { address: peer, is_tls: true, write_bytes: MIN_WRITE_BYTES },
        handler,
        limits,
        window: Arc::default(),
        viewers_streams: ViewersStreams::default(),
        upload_window: OnceLock::new(),
    });
    let opened = timeout(shared.limits.idle_timeout, OwnControlStream::open(&shared.connection)).await;
    // The control stream has to outlive the connection, since its end would be an error.
    let mut control = opened.ok().and_then(Result::ok);
    if let Some(control) = &mut control
        && let Err(error) = accept_streams(&shared, control).await
    {
        tracing::debug!("a connection ended: {error}");
        error.report(&shared.connection);
    }
    shared.connection.close(Code::NoError.into(), b"");
}

async fn accept_streams(
    shared: &Arc<Shared<impl Handler>>,
    control: &mut OwnControlStream,
) -> Result<(), Error> {
    let Shared { connection, limits, .. } = &**shared;
    let mut stopped = pin!(limits.reached(Phase::Stopping).fuse());
    let mut handed_over = pin!(limits.reached(Phase::HandedOver).fuse());
    let mut idle = pin!(sleep(limits.idle_timeout));
    let (mut requests, mut other_streams) = (JoinSet::new(), JoinSet::new());
    let (mut has_had_request, mut is_closing) = (false, false);
    loop {
        tokio::select! {
            biased;
            Some(_) = requests.join_next() => {
                let timeout = if is_closing { multiplexed::goaway_timeout(limits) } else { limits.idle_timeout };
                idle.as_mut().reset(Instant::now() + timeout);
                continue;
            }
            Some(Ok(outcome)) = other_streams.join_next() => {
                outcome?;
                continue;
            }
            accepted = connection.accept_bi() => {
                let Ok((send, receive)) = accepted else { return Ok(()) };
                has_had_request = true;
                requests.spawn(serve_stream(shared.clone(), send, receive));
                continue;
            }
            Ok(stream) = connection.accept_uni() => {
                let shared = shared.clone();
                other_streams.spawn(async move { shared.viewers_streams.read(stream).await });
                continue;
            }
            // Some clients fail a request if the connection that they have opened for it takes none.
            () = &mut handed_over, if has_had_request => {}
            () = &mut stopped => {}
            () = &mut idle, if requests.is_empty() => {
                if is_closing {
                    return Ok(());
                }
            }
        }
        // Closing is left to the viewer for a while, since it may discard what it has received and not yet read.
        if !std::mem::replace(&mut is_closing, true) {
            timeout(GOAWAY_SEND_TIMEOUT, control.send_goaway()).await.unwrap_or(Ok(()))?;
        }
        idle.as_mut().reset(Instant::now() + multiplexed::goaway_timeout(limits));
    }
}

async fn serve_stream(shared: Arc<Shared<impl Handler>>, send: SendStream, receive: RecvStream) {
    let Shared { connection, window, limits, .. } = &*shared;
    let stopped = send.stopped();
    let mut sender = Sender::new(send, connection, window, limits);
    let outcome = tokio::select! {
        biased;
        outcome = answer(&shared, Reader::new(receive), &mut sender) => outcome,
        _ = stopped => Err(Error::CANCELLED),
    };
    if let Err(error) = outcome {
        tracing::debug!("a stream was reset: {error}");
        sender.reset_code = error.report(connection);
    }
}

async fn answer(shared: &Shared<impl Handler>, reader: Reader, sender: &mut Sender<'_>) -> Result<(), Error> {
    if !shared.limits.may_hold_a_request() {
        return Err(Error::Stream(Code::RequestRejected, "the connections' memory is used up"));
    }
    let mut charge = Charge::new(STREAM_HEAP_BYTES);
    // These futures are boxed, so that their memory is free again while the body is sent.
    let reading = Box::pin(timeout(shared.limits.idle_timeout, read_request(shared, reader, &mut charge)));
    let request = match reading.await {
        Ok(Err(Error::HeadTooLarge)) => {
            let mut response = Response::new(Bytes::new());
            *response.status_mut() = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
            return Box::pin(sender.send(&Method::GET, response)).await;
        }
        Ok(request) => request?,
        Err(_) => {
            return Err(Error::Stream(Code::RequestIncomplete, "a request's head has not come in time"));
        }
    };
    let method = request.method().clone();
    let response = Box::pin(shared.handler.respond(request, shared.peer)).await;
    sender.send(&method, response).await
}

async fn read_request(
    shared: &Shared<impl Handler>,
    mut reader: Reader,
    charge: &mut Charge,
) -> Result<Request<RequestBody>, Error> {
    let mut head = request::read_head(&mut reader).await?;
    multiplexed::join_cookies(&mut head.headers);
    charge.set(STREAM_HEAP_BYTES + multiplexed::request_heap_bytes(&head.uri, &head.headers));
    if !matches!(head.method, Method::GET | Method::HEAD) {
        shared.upload_window.get_or_init(|| {
            shared.connection.set_receive_window(UPLOAD_WINDOW_BYTES.into());
            Charge::new(UPLOAD_WINDOW_BYTES as usize)
        });
    }
    request::with_body(head, reader, &shared.connection).await
}
