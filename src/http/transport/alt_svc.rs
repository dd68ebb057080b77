//! Tells viewers that they can use HTTP/3, by `Alt-Svc` (RFC 7838) on each response over TLS.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, header};

use super::{Handler, Peer, RequestBody};

/// How long a viewer remembers it.
const MAX_AGE_SECONDS: u32 = 86_400;

/// `None` without a port. It is made once, and is static so that a copy touches no count that all cores share.
pub fn value(ports: impl Iterator<Item = u16>) -> Option<HeaderValue> {
    let ports: BTreeSet<_> = ports.collect();
    let services: Vec<_> = ports.iter().map(|port| format!("h3=\":{port}\"; ma={MAX_AGE_SECONDS}")).collect();
    (!ports.is_empty()).then(|| HeaderValue::from_static(services.join(", ").leak()))
}

pub struct WithAltSvc<H> {
    pub handler: Arc<H>,
    pub value: Option<HeaderValue>,
}

impl<H: Handler> Handler for WithAltSvc<H> {
    type Body = H::Body;

    fn respond(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
    ) -> impl Future<Output = Response<H::Body>> + Send {
        let value = self.value.as_ref().filter(|_| peer.is_tls);
        self.handler.respond(request, peer).map(move |mut response| {
            if let Some(value) = value {
                response.headers_mut().insert(header::ALT_SVC, value.clone());
            }
            response
        })
    }

    fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.handler.is_trusted_proxy(address)
    }
}
