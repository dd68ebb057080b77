//! What members add to HTTP when they talk to each other: four headers, and the body of a purge.

use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use subtle::ConstantTimeEq;

use crate::http::cache::headers;
use crate::http::origin::client_request::ClientRequest;
use crate::http::origin::{OriginBody, Outgoing, Signer};
use crate::object::{Failure, Name, Purge};
use crate::router::Cause;

/// The network's secret, on every request of a member.
pub const SECRET: HeaderName = HeaderName::from_static("forebay-member");
/// The host and the prefix of the sender's route, on a request for content.
pub const ROUTE: HeaderName = HeaderName::from_static("forebay-route");
/// Marks a request for content that is being pushed. Its value is [`REFRESH`] or 1.
const PUSH: HeaderName = HeaderName::from_static("forebay-push");
/// Identifies the process that has answered a control request.
pub const ID: HeaderName = HeaderName::from_static("forebay-id");

/// Has the receiver revalidate what it has stored.
const REFRESH: HeaderValue = HeaderValue::from_static("refresh");

const INVALIDATION: &[u8] = b"invalidate\n";
const SOFT: &[u8] = b"soft\n";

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
            headers.insert(PUSH, if asks_for_refresh(request) { REFRESH } else { 1.into() });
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

/// Makes a push revalidate what is stored, here and at the owner. No origin gets this header.
pub fn ask_for_refresh(push: &mut HeaderMap) {
    push.insert(PUSH, REFRESH);
}

pub fn asks_for_refresh(request: &ClientRequest) -> bool {
    matches!(request.cause, Cause::Push | Cause::MembersPush)
        && request.head.headers.get(PUSH).is_some_and(|value| value == REFRESH)
}

/// A purge on its way to another member. Each line of the body is `=` and a name, `^` and a prefix, or `#` and a tag.
/// None of them can contain a line feed. A first line may say `soft` or `invalidate`.
#[derive(Clone)]
pub struct PurgeMessage {
    pub method: Method,
    pub body: Bytes,
}

impl PurgeMessage {
    pub fn of(purge: &Purge) -> Self {
        // An older release would skip the lines that it does not know, and confirm the purge. It refuses a POST.
        let method = if purge.is_soft || !purge.tags.is_empty() { Method::POST } else { Method::DELETE };
        let names = purge.names.iter().map(|name| [b"=", name.base(), b"\n"]);
        let prefixes = purge.prefixes.iter().map(|prefix| [b"^", &prefix[..], b"\n"]);
        let tags = purge.tags.iter().map(|tag| [b"#", tag.as_bytes(), b"\n"]);
        let lines = names.chain(prefixes).chain(tags).flatten();
        Self {
            method,
            body: purge.is_soft.then_some(SOFT).into_iter().chain(lines).flatten().copied().collect(),
        }
    }

    /// For a name that an unsafe method has changed. Any client can cause an invalidation, so unlike a purge it writes
    /// nothing for a name that is not stored.
    pub fn of_invalidation(name: &Name) -> Self {
        let Self { method, body } = Self::of(&Purge::of_names([name.clone()]));
        Self { method, body: [INVALIDATION, &body].concat().into() }
    }

    pub fn is_invalidation(body: &[u8]) -> bool {
        body.starts_with(INVALIDATION)
    }

    pub fn decode(body: &[u8]) -> Purge {
        let marked = |mark| body.split(|&byte| byte == b'\n').filter_map(move |line| line.strip_prefix(mark));
        Purge {
            names: marked(b"=").filter_map(Name::new).collect(),
            prefixes: marked(b"^").map(Vec::from).collect(),
            tags: marked(b"#").filter_map(|tag| str::from_utf8(tag).ok()?.parse().ok()).collect(),
            is_soft: body.starts_with(SOFT),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_purge_reads_back_and_is_a_delete_only_if_every_release_can_read_it(
            (names, prefixes, tags) in (vec(".{0,9}", 0..3), vec(".{0,9}", 0..3), vec("[!-~é]{1,9}", 0..3)),
            is_soft: bool,
        ) {
            let purge = Purge {
                names: names.iter().flat_map(|name| Name::new(name.as_bytes())).collect(),
                prefixes: prefixes.into_iter().map(Vec::from).collect(),
                tags: tags.iter().map(|tag| tag.parse().unwrap()).collect(),
                is_soft,
            };
            let message = PurgeMessage::of(&purge);
            prop_assert_eq!(message.method == Method::DELETE, tags.is_empty() && !is_soft);
            prop_assert!(!PurgeMessage::is_invalidation(&message.body));
            prop_assert_eq!(PurgeMessage::decode(&message.body), purge);
        }
    }
}
