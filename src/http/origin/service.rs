//! A client for a service that is no origin, such as one that issues credentials. Its small responses are read whole,
//! and count as no link's traffic. Any worker may use it, and all share its idle connections.

use std::future::poll_fn;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, header};

use super::connection::{Connection, RequestError};
use super::connector::Connector;
use super::head::{RequestHead, ResponseHead};
use super::idle::IdleConnections;
use crate::config::{HttpLink, HttpUrl, Invalid, Wait, units};
use crate::http::transport::h1::Framing;
use crate::object::Failure;

const READ_BYTES: usize = 4 << 10;

pub struct ServiceClient {
    url: HttpUrl,
    connector: Connector,
    idle: Arc<IdleConnections>,
    timeout: Duration,
}

impl ServiceClient {
    /// `ca` has the certificates to trust instead of the system's. `timeout` limits each request, from connecting to
    /// the end of the response's body. The key in an error is `url` or `ca`.
    pub fn new(url: &HttpUrl, ca: Option<&Path>, timeout: Duration) -> Result<Self, Invalid> {
        let link = HttpLink {
            ca: ca.map(Into::into),
            connect_timeout: Wait(timeout),
            read_timeout: Wait(timeout),
            ..HttpLink::origin(url.clone())
        };
        let (connector, idle) = (Connector::new(&link)?, IdleConnections::new(link.connection_lifetime.0));
        Ok(Self { url: link.url, connector, idle, timeout })
    }

    /// Sends a request without a body. `target` follows the path of the client's URL, and may be empty. A response
    /// with any status is `Ok`. An error names its cause, and never repeats the target or a header.
    pub async fn send(
        &self,
        method: Method,
        target: &str,
        headers: HeaderMap,
        max_body_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        self.send_with_body(method, target, headers, &[], max_body_bytes).await
    }

    /// The request must be safe to repeat: it is sent again if an idle connection turns out to be closed.
    pub async fn send_with_body(
        &self,
        method: Method,
        target: &str,
        mut headers: HeaderMap,
        body: &[u8],
        max_body_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        headers.remove(header::TRANSFER_ENCODING);
        headers.remove(header::CONTENT_LENGTH);
        if !body.is_empty() || !method.is_safe() {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        let root = if self.url.base_path.is_empty() && !target.starts_with('/') { "/" } else { "" };
        let request = RequestHead::new(method, &self.url, [root, target].concat().as_bytes(), &headers)
            .ok_or("the request's target is invalid")?;
        let exchange = async {
            let (head, connection) = self.exchange(&request, body).await.map_err(|error| error.cause)?;
            self.read_body(head, connection, max_body_bytes).await
        };
        let answer = tokio::time::timeout(self.timeout, exchange).await;
        answer.map_err(|_| format!("no answer within {}", humantime::format_duration(self.timeout)))?
    }

    async fn exchange(
        &self,
        request: &RequestHead,
        body: &[u8],
    ) -> Result<(ResponseHead, Connection), RequestError> {
        if let Some(mut connection) = self.idle.take() {
            match connection.exchange(request, body).await {
                Err(error) if error.failure == Failure::Broken => self.idle.record_dead(&connection),
                head => return Ok((head?, connection)),
            }
        }
        let mut connection = Box::pin(self.connector.open()).await?;
        Ok((connection.exchange(request, body).await?, connection))
    }

    async fn read_body(
        &self,
        head: ResponseHead,
        mut connection: Connection,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        let (mut framing, mut body) = (head.framing, Vec::new());
        while framing != Framing::ENDED {
            let start = body.len();
            body.resize(start + READ_BYTES, 0);
            let read = poll_fn(|task| connection.poll_body(task, &mut framing, &mut body[start..])).await;
            let bytes = read.map_err(|error| format!("the answer broke off: {error}"))?;
            body.truncate(start + bytes);
            if body.len() > max_bytes {
                return Err(format!("the answer is larger than {}", units::rounded_size(max_bytes as u64)));
            }
            if bytes == 0 {
                break;
            }
        }
        if head.keeps_alive {
            self.idle.give_back(connection);
        }
        Ok(head.response.map(|()| body.into()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    async fn client(path: &str) -> (ServiceClient, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}{path}", listener.local_addr().unwrap()).parse().unwrap();
        (ServiceClient::new(&url, None, Duration::from_secs(60)).unwrap(), listener)
    }

    /// Returns the request's first line.
    async fn answer(stream: &mut TcpStream, response: &str) -> String {
        let mut request = Vec::new();
        while !request.ends_with(b"\r\n\r\n") {
            request.push(stream.read_u8().await.unwrap());
        }
        stream.write_all(response.as_bytes()).await.unwrap();
        String::from_utf8(request).unwrap().lines().next().unwrap().into()
    }

    async fn get(client: &ServiceClient, target: &str) -> Result<Bytes, String> {
        client.send(Method::GET, target, HeaderMap::new(), 4).await.map(Response::into_body)
    }

    #[tokio::test]
    async fn a_connection_is_used_again_and_replaced_once_it_breaks() {
        let (client, listener) = client("/keys").await;
        let service = async {
            let mut first = listener.accept().await.unwrap().0;
            let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
            let mut seen = vec![answer(&mut first, chunked).await, answer(&mut first, "").await];
            drop(first);
            seen.push(answer(&mut listener.accept().await.unwrap().0, "HTTP/1.0 403 No\r\n\r\nabcd").await);
            seen
        };
        let (seen, bodies) =
            tokio::join!(service, async { [get(&client, "").await, get(&client, "?b").await] });
        assert_eq!(bodies, [Ok("a".into()), Ok("abcd".into())]);
        assert_eq!(seen, ["GET /keys HTTP/1.1", "GET /keys?b HTTP/1.1", "GET /keys?b HTTP/1.1"]);
    }

    #[tokio::test]
    async fn a_body_that_is_too_large_or_cut_short_is_an_error() {
        let (client, listener) = client("").await;
        for (body, why) in [("abcde", "the answer is larger than"), ("ab", "the answer broke off")] {
            let response = format!("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n{body}");
            let service = async { answer(&mut listener.accept().await.unwrap().0, &response).await };
            let (seen, outcome) = tokio::join!(service, get(&client, ""));
            assert_eq!(seen, "GET / HTTP/1.1");
            assert!(outcome.as_ref().unwrap_err().starts_with(why), "{outcome:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_service_is_given_up() {
        let (client, _listener) = client("").await;
        assert!(get(&client, "").await.is_err());
    }
}
