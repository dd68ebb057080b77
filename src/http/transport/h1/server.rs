//! Answers the requests of one HTTP/1 connection, one after another.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, stream};
use http::{Method, Request, Response, StatusCode, Version, header};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::framing::Framing;
use super::input::{HeadError, Input};
use super::request::{self, RequestHead};
use super::response::{Delivery, add_chunk, encode_head};
use crate::http::transport::handler::{Handler, Limits, MAX_HEAD_BYTES, Peer, Phase, request_heap_bytes};
use crate::http::transport::response_body::{Announced, add_date};
use crate::http::transport::stream::Stream;
use crate::http::transport::{RequestBody, ResponseBody, Slices};
use crate::runtime::memory::{self, Charge};

/// The most slices in one system call.
const MAX_SLICES: usize = 32;

/// How much of a request's body is read at a time.
const UPLOAD_BYTES: usize = 32 << 10;

/// Closing a socket with unread bytes sends a reset, which may make the viewer discard its answer. So after an early
/// answer, the rest of the request is read for this long.
const LINGER: Duration = Duration::from_secs(2);

/// How the wait for a request has ended.
enum Next {
    Request(Bytes),
    Close,
    Refuse(StatusCode),
}

struct Connection {
    stream: Stream,
    input: Input,
    /// What has yet to be read of the current request's body.
    request_body: Framing,
    /// What has yet to be written.
    output: Slices,
}

pub async fn serve(stream: Stream, peer: Peer, handler: &impl Handler, limits: Limits) -> io::Result<()> {
    let mut connection = Connection {
        stream,
        input: Input::default(),
        request_body: Framing::ENDED,
        output: Slices::default(),
    };
    let mut stopped = pin!(limits.reached(Phase::Stopping).fuse());
    let mut idle = pin!(sleep(limits.idle_timeout));
    loop {
        let next = poll_fn(|task| match connection.poll_head(task) {
            Poll::Ready(Err(HeadError::Closed)) => Poll::Ready(Ok(Next::Close)),
            Poll::Ready(Err(HeadError::Io(error))) => Poll::Ready(Err(error)),
            Poll::Ready(Err(HeadError::NotHttp)) => Poll::Ready(Ok(Next::Refuse(StatusCode::BAD_REQUEST))),
            Poll::Ready(Err(HeadError::TooLarge)) => {
                Poll::Ready(Ok(Next::Refuse(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE)))
            }
            Poll::Pending if idle.as_mut().poll(task).is_ready() => Poll::Ready(Ok(Next::Close)),
            Poll::Pending if connection.input.is_empty() => {
                stopped.as_mut().poll(task).map(|_| Ok(Next::Close))
            }
            _ if !limits.may_hold_a_request() => {
                Poll::Ready(Ok(Next::Refuse(StatusCode::SERVICE_UNAVAILABLE)))
            }
            Poll::Ready(Ok(head)) => Poll::Ready(Ok(Next::Request(head))),
            Poll::Pending => Poll::Pending,
        });
        let head = match next.await? {
            Next::Request(head) => head,
            Next::Close => return connection.stream.shutdown().await,
            Next::Refuse(status) => return Box::pin(connection.refuse(status)).await,
        };
        let head_bytes = head.len();
        let RequestHead { parts, framing, keeps_alive, expects_continue } = match request::parse(head) {
            Ok(head) => head,
            Err(status) => return Box::pin(connection.refuse(status)).await,
        };
        let _charge = Charge::new(request_heap_bytes(head_bytes, parts.headers.len()));
        let (method, version) = (parts.method.clone(), parts.version);
        connection.request_body = framing;
        let socket = connection.stream.socket();
        socket.assume_room();
        let peer = Peer { write_bytes: socket.write_bytes(), ..peer };

        let response = if framing == Framing::ENDED {
            handler.respond(Request::from_parts(parts, RequestBody::EMPTY), peer).await
        } else {
            let respond = |body| handler.respond(Request::from_parts(parts, body), peer);
            Box::pin(connection.upload(respond, expects_continue)).await
        };

        let is_request_read = connection.request_body == Framing::ENDED;
        let keeps_alive = keeps_alive && is_request_read && !limits.has_reached(Phase::HandedOver);
        if !connection.send(&method, version, keeps_alive, response, &limits).await?
            || limits.has_reached(Phase::Stopping)
        {
            return Box::pin(connection.close()).await;
        }
        idle.as_mut().reset(Instant::now() + limits.idle_timeout);
    }
}

// Requests.
impl Connection {
    fn poll_head(&mut self, task: &mut Context<'_>) -> Poll<Result<Bytes, HeadError>> {
        self.input.poll_head(task, &mut self.stream, MAX_HEAD_BYTES, request::may_be_request)
    }

    /// Reads the request's body for as long as `respond` takes it. Each slice is read only when it is asked for.
    async fn upload<F: Future>(
        &mut self,
        respond: impl FnOnce(RequestBody) -> F,
        expects_continue: bool,
    ) -> F::Output {
        let (sender, mut requests) = mpsc::channel::<oneshot::Sender<io::Result<Bytes>>>(1);
        let slices = stream::try_unfold(sender, async |sender| {
            let (answer, slice) = oneshot::channel();
            let _ = sender.send(answer).await;
            let slice = slice.await.map_err(|_| io::Error::other("the response has begun"))??;
            Ok((!slice.is_empty()).then_some((slice, sender)))
        });
        let responding = respond(RequestBody::new(slices, self.request_body.length()));
        let reading = async {
            let mut must_continue = expects_continue;
            while let Some(answer) = requests.recv().await {
                if std::mem::take(&mut must_continue) {
                    self.output.push(Bytes::from_static(b"HTTP/1.1 100 Continue\r\n\r\n"));
                }
                let _ = answer.send(self.read_body().await);
            }
            std::future::pending().await
        };
        let response = tokio::select! {
            biased;
            response = responding => response,
            never = reading => never,
        };
        // A short body that nobody wants need not cost the connection.
        for _ in 0..2 {
            let _ = self.read_body().now_or_never();
        }
        response
    }

    /// The next bytes of the request's body, which are empty at its end.
    async fn read_body(&mut self) -> io::Result<Bytes> {
        poll_fn(|task| self.poll_flush(task)).await?;
        let read = poll_fn(|task| {
            let mut slice =
                vec![0; self.request_body.length().unwrap_or(u64::MAX).min(UPLOAD_BYTES as u64) as usize];
            let bytes =
                ready!(self.request_body.poll_read(task, &mut self.input, &mut self.stream, &mut slice))?;
            slice.truncate(bytes);
            Poll::Ready(Ok(memory::charged(slice)))
        });
        let slice = read.await;
        if slice.is_err() {
            // Nothing tells where the next request would begin.
            self.request_body = Framing::UntilClosed;
        }
        slice
    }
}

// Responses.
impl Connection {
    /// Returns whether the connection can take another request. After an error, the connection must be dropped, so
    /// that a body which is cut short never looks complete.
    async fn send(
        &mut self,
        method: &Method,
        version: Version,
        keeps_alive: bool,
        response: Response<impl ResponseBody>,
        limits: &Limits,
    ) -> io::Result<bool> {
        let (mut body, delivery) = self.begin_response(method, version, keeps_alive, response);
        while !body.has_ended() {
            limits.await_memory(&mut body).await?;
            let taken = poll_fn(|task| self.poll_take(task, &mut body, delivery.is_chunked)).await;
            if !body.has_ended() {
                poll_fn(|task| self.poll_flush(task)).await?;
            }
            taken?;
        }
        drop(body);
        poll_fn(|task| self.poll_flush(task)).await?;
        Ok(delivery.keeps_alive)
    }

    fn begin_response<B: ResponseBody>(
        &mut self,
        method: &Method,
        version: Version,
        keeps_alive: bool,
        response: Response<B>,
    ) -> (Announced<B>, Delivery) {
        let (mut head, body) = response.into_parts();
        add_date(&mut head);
        let body = Announced::new(method, &head, body);
        let ends_with_close = !body.has_known_end() && version == Version::HTTP_10;
        self.stream.socket().resets_unless_shut_down = ends_with_close;
        let delivery = Delivery {
            version,
            content_length: body.content_length,
            is_chunked: !body.has_known_end() && !ends_with_close,
            keeps_alive: keeps_alive && !ends_with_close,
        };
        self.output.push(encode_head(&head, &delivery));
        (body, delivery)
    }

    /// Takes the bytes for one write, once the socket has room for them.
    fn poll_take(
        &mut self,
        task: &mut Context<'_>,
        body: &mut Announced<impl ResponseBody>,
        is_chunked: bool,
    ) -> Poll<io::Result<()>> {
        let max_bytes = ready!(self.stream.socket().poll_room(task))?;
        let mut chunk = Slices::default();
        let out = if is_chunked { &mut chunk } else { &mut self.output };
        let Poll::Ready(taken) = body.poll_slices(task, max_bytes, out) else {
            // The head does not wait for the body.
            ready!(self.poll_flush(task))?;
            return Poll::Pending;
        };
        taken.map_err(io::Error::other)?;
        if is_chunked {
            add_chunk(&mut self.output, chunk);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.output.has_remaining() {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            let count = self.output.chunks_vectored(&mut slices);
            match ready!(Pin::new(&mut self.stream).poll_write_vectored(task, &slices[..count]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                bytes => self.output.advance(bytes),
            }
        }
        Pin::new(&mut self.stream).poll_flush(task)
    }

    /// Answers a request that cannot be parsed or held, and closes the connection.
    async fn refuse(&mut self, status: StatusCode) -> io::Result<()> {
        let (mut head, ()) = Response::new(()).into_parts();
        head.status = status;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            head.headers.insert(header::RETRY_AFTER, 1.into());
        }
        self.input = Input::default();
        add_date(&mut head);
        let delivery = Delivery {
            version: Version::HTTP_11,
            content_length: Some(0),
            is_chunked: false,
            keeps_alive: false,
        };
        self.output.push(encode_head(&head, &delivery));
        poll_fn(|task| self.poll_flush(task)).await?;
        self.request_body = Framing::UntilClosed;
        self.close().await
    }

    async fn close(&mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        if self.request_body != Framing::ENDED || !self.input.is_empty() {
            let discard = poll_fn(|task| {
                while ready!(self.input.poll_read(task, &mut self.stream, &mut [0; 4 << 10])).unwrap_or(0) > 0
                {
                }
                Poll::Ready(())
            });
            let _ = timeout(LINGER, discard).await;
        }
        Ok(())
    }
}
