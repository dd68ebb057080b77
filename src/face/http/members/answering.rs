//! What a router does for another member, besides serving it: answers its probes, and takes its purges.

use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

use super::ID;
use crate::face::http::body::{Body, text_response};
use crate::face::http::server::Server;
use crate::face::http::viewer::{CDN_ID, Viewer};
use crate::name::Name;

/// More than the admin listener takes, since one URL may be a name on several hosts.
const MAX_PURGE_BYTES: usize = 128 << 20;
const PURGE_PATIENCE: Duration = Duration::from_secs(60);

/// A line for each: `=` and a name, or `^` and a prefix. Neither has a line feed in it.
pub fn purge_list(names: &[Name], prefixes: &[Vec<u8>]) -> Bytes {
    let names = names.iter().map(|name| [b"=", name.base(), b"\n"]);
    names
        .chain(prefixes.iter().map(|prefix| [b"^", &prefix[..], b"\n"]))
        .flatten()
        .flatten()
        .copied()
        .collect()
}

impl Server {
    /// For any method but GET and HEAD.
    pub(in crate::face::http) async fn answer_member(
        &self,
        request: &Parts,
        body: Incoming,
    ) -> Response<Body> {
        let status = match request.method {
            Method::OPTIONS if self.router.store.is_loaded() => StatusCode::NO_CONTENT,
            Method::OPTIONS => StatusCode::SERVICE_UNAVAILABLE,
            Method::DELETE => match tokio::time::timeout(PURGE_PATIENCE, self.purge_for_member(body)).await {
                Ok(Some(())) => StatusCode::NO_CONTENT,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
            _ => StatusCode::NOT_IMPLEMENTED,
        };
        let mut response = text_response(status, "");
        response.headers_mut().insert(ID, HeaderValue::from_static(&CDN_ID));
        response
    }

    async fn purge_for_member(&self, body: Incoming) -> Option<()> {
        let list = Limited::new(body, MAX_PURGE_BYTES).collect().await.ok()?.to_bytes();
        let marked = |mark| list.split(|&byte| byte == b'\n').filter_map(move |line| line.strip_prefix(mark));
        let (names, prefixes): (Vec<_>, Vec<_>) =
            (marked(b"=").filter_map(Name::new).collect(), marked(b"^").map(Vec::from).collect());
        self.router.store.purge(&names, &prefixes).await.ok()
    }

    /// Whether a member asks for what this router would ask another for.
    pub(in crate::face::http) fn is_misdirected(&self, viewer: &Viewer) -> bool {
        let members = self.members.as_ref().filter(|_| viewer.is_member());
        members.is_some_and(|members| members.other_owner(viewer, &viewer.target.name).is_some())
    }
}
