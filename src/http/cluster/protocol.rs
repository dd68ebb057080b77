//! What members add to HTTP when they talk to each other: four headers, and the body of a purge.

use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use subtle::ConstantTimeEq;

use crate::http::cache::headers;
use crate::http::origin::client_request::ClientRequest;
use crate::http::origin::{OriginBody, Outgoing, Signer};
use crate::object::{Failure, Name};
use crate::router::Cause;

/// The network's secret, on every request of a member.
pub const SECRET: HeaderName = HeaderName::from_static("forebay-member");
/// The host and the prefix of the sender's route, on a request for content.
pub const ROUTE: HeaderName = HeaderName::from_static("forebay-route");
/// Marks a request for content that is being pushed.
const PUSH: HeaderName = HeaderName::from_static("forebay-push");
/// Identifies the process that has answered a control request.
pub const ID: HeaderName = HeaderName::from_static("forebay-id");

const INVALIDATION: &[u8] = b"invalidate\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Sender {
    /// The request does not claim to come from a member.
    Client,
    Member,
    WrongSecret,
}

pub fn authenticate(request: &HeaderMap, secret: &HeaderValue) -> Sender {
    match request.get(SECRET) {
        None => Sender::Client,
        Some(sent) if sent.as_bytes().ct_eq(secret.as_bytes()).into() => Sender::Member,
        Some(_) => Sender::WrongSecret,
    }
}

/// Signs a request for a member with the network's secret, and adds the client's host, by which that member finds
/// the route.
pub struct MemberSigner(pub HeaderValue);

impl Signer for MemberSigner {
    fn sign<'a>(
        &'a self,
        outgoing: &'a mut Outgoing<'_>,
        request: &'a ClientRequest,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        let headers = &mut outgoing.headers;
        headers.insert(SECRET, self.0.clone());
        headers.insert(ROUTE, route_of(request));
        // A request without a client has only its route's host, which may be a pattern.
        let host = request.host().replace('*', "any");
        let host = if host.is_empty() { "." } else { &host };
        headers.insert(header::HOST, headers::value(format_args!("{host}")));
        if request.cause == Cause::Push {
            headers.insert(PUSH, 1.into());
        }
        Box::pin(ready(Ok(())))
    }

    fn filter(
        &self,
        _: Method,
        response: Response<OriginBody>,
    ) -> BoxFuture<'_, Result<Response<OriginBody>, Failure>> {
        let is_misdirected = response.status() == StatusCode::MISDIRECTED_REQUEST;
        Box::pin(ready(if is_misdirected { Err(Failure::Misdirected) } else { Ok(response) }))
    }
}

/// The value of the [`ROUTE`] header.
pub fn route_of(request: &ClientRequest) -> HeaderValue {
    let route = &request.target.route.settings;
    headers::value(format_args!("{}{}", route.first_host(), route.prefix))
}

/// Why a member requests content.
pub fn cause_of(request: &HeaderMap) -> Cause {
    if request.contains_key(PUSH) { Cause::MembersPush } else { Cause::Viewer }
}

/// The body of a purge. Each line is `=` and a name, or `^` and a prefix. Neither can contain a line feed.
pub struct PurgeList {
    pub names: Vec<Name>,
    pub prefixes: Vec<Vec<u8>>,
    /// Whether the names are those that an unsafe method has changed. Any client can cause an invalidation, so unlike
    /// a purge it writes nothing for a name that is not stored.
    pub is_invalidation: bool,
}

impl PurgeList {
    pub fn encode(names: &[Name], prefixes: &[Vec<u8>]) -> Bytes {
        let names = names.iter().map(|name| [b"=", name.base(), b"\n"]);
        let prefixes = prefixes.iter().map(|prefix| [b"^", &prefix[..], b"\n"]);
        names.chain(prefixes).flatten().flatten().copied().collect()
    }

    pub fn encode_invalidation(name: &Name) -> Bytes {
        [INVALIDATION, &Self::encode(std::slice::from_ref(name), &[])].concat().into()
    }

    pub fn decode(body: &[u8]) -> Self {
        let marked = |mark| body.split(|&byte| byte == b'\n').filter_map(move |line| line.strip_prefix(mark));
        Self {
            names: marked(b"=").filter_map(Name::new).collect(),
            prefixes: marked(b"^").map(Vec::from).collect(),
            is_invalidation: body.starts_with(INVALIDATION),
        }
    }
}
