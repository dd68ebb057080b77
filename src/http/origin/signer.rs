//! What a link does to each request and response if its upstream wants credentials.

use std::borrow::Cow;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response};

use super::body::OriginBody;
use super::client_request::ClientRequest;
use crate::object::Failure;

/// A request that is ready to be sent over a link.
pub struct Outgoing<'a> {
    pub method: Method,
    /// The path and the query that follow the path of the link's URL.
    pub target: Cow<'a, [u8]>,
    pub headers: HeaderMap,
}

pub trait Signer: Send + Sync {
    /// Begins to keep the credentials up to date, once the link is in use. A check of the settings never calls this.
    fn start(&self) {}

    /// Adds the link's credentials, for each attempt and after all other headers are set. It removes or refuses what
    /// the credentials must not be used for.
    fn sign<'a>(
        &'a self,
        outgoing: &'a mut Outgoing<'_>,
        request: &'a ClientRequest,
    ) -> BoxFuture<'a, Result<(), Failure>>;

    /// Makes the response to a signed request fit for the cache and its viewers.
    fn filter(
        &self,
        method: Method,
        response: Response<OriginBody>,
    ) -> BoxFuture<'_, Result<Response<OriginBody>, Failure>>;
}
