//! A client's request together with the links that can answer it. This is the router's [`Origin`] for HTTP.

use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Method;

use super::cache::range;
use super::cluster::{self, Cluster};
use super::origin::OriginClient;
use super::origin::client_request::ClientRequest;
use super::routes::Target;
use crate::object::{ByteRange, Failure, Metadata, Name};
use crate::router::{Cause, Refresh, Request};
use crate::upstream::{FetchRequest, LinkId, Origin, Reply, Upstream};

/// The clients of all links, under one version of the settings. Aligned so that the workers' copies share no cache line.
#[derive(Clone)]
#[repr(align(128))]
pub struct OriginClients {
    /// Indexed by [`LinkId`]; `None` for an NDN link.
    pub links: Vec<Option<Arc<OriginClient>>>,
    pub cluster: Option<Arc<Cluster>>,
}

impl OriginClients {
    pub fn link(&self, link: LinkId) -> Result<&OriginClient, Failure> {
        self.links[link.0].as_deref().ok_or(Failure::NoRoute)
    }

    pub fn attach(self: &Arc<Self>, request: ClientRequest) -> Arc<RoutedRequest> {
        Arc::new(RoutedRequest { inner: request, origin_clients: self.clone() })
    }

    /// A GET without headers and without a client, which the router makes of its own accord.
    pub fn internal_request(self: &Arc<Self>, target: Target, cause: Cause) -> Arc<RoutedRequest> {
        let (head, ()) = http::Request::new(()).into_parts();
        self.attach(ClientRequest::new(head, target, None, cause))
    }
}

pub struct RoutedRequest {
    inner: ClientRequest,
    pub origin_clients: Arc<OriginClients>,
}

impl Deref for RoutedRequest {
    type Target = ClientRequest;

    fn deref(&self) -> &ClientRequest {
        &self.inner
    }
}

impl RoutedRequest {
    pub fn upstream(self: &Arc<Self>) -> Option<Upstream> {
        Some(Upstream { route: self.target.route.id, origin: self.clone() })
    }

    /// Whether a member has sent this request although, by this router's settings, it has another route or owner.
    pub fn is_misdirected(&self) -> bool {
        let has_other_owner = |cluster: &Arc<Cluster>| cluster.other_owner(self, &self.target.name).is_some();
        self.head.headers.get(cluster::ROUTE).is_some_and(|route| route != cluster::route_of(self))
            || self.origin_clients.cluster.as_ref().is_some_and(has_other_owner)
    }

    /// What to look up in the router.
    pub fn router_request(self: &Arc<Self>) -> Request {
        let head = &self.inner.head;
        let range = match head.method {
            Method::HEAD => ByteRange::MetadataOnly,
            _ => range::requested(&head.headers).unwrap_or(ByteRange::WHOLE),
        };
        Request {
            max_age: self.target.route.settings.max_lifetime.map(|lifetime| lifetime.0),
            cause: self.cause,
            refresh: cluster::asks_for_refresh(self).then_some(Refresh::Bytes),
            ..Request::new(self.target.name.clone(), range, self.upstream())
        }
    }
}

impl Origin for RoutedRequest {
    fn fetch<'a>(&'a self, link: LinkId, request: FetchRequest<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        async move { self.origin_clients.link(link)?.fetch(self, request).await }.boxed()
    }

    fn fetch_from_owner<'a>(
        &'a self,
        request: FetchRequest<'a>,
    ) -> Option<BoxFuture<'a, Result<Reply, Failure>>> {
        let cluster = self.origin_clients.cluster.as_ref().filter(|_| self.has_other_owner(request.name))?;
        Some(cluster.fetch(self, request).boxed())
    }

    fn has_other_owner(&self, name: &Name) -> bool {
        self.origin_clients.cluster.as_ref().is_some_and(|cluster| cluster.owner_to_ask(self, name).is_some())
    }

    fn may_store(&self, name: &Name) -> bool {
        self.origin_clients.cluster.as_ref().is_none_or(|cluster| cluster.may_keep_copies)
            || !self.has_other_owner(name)
    }

    fn variant_key(&self, vary_list: &[u8]) -> Vec<u8> {
        self.inner.variant_key(vary_list)
    }

    fn has_conditions(&self) -> bool {
        self.inner.has_conditions()
    }

    fn has_credentials(&self) -> bool {
        self.inner.has_credentials()
    }

    fn fingerprint(&self) -> Bytes {
        self.inner.fingerprint()
    }

    fn is_finished(&self, metadata: &Metadata) -> bool {
        self.inner.is_finished(metadata)
    }
}
