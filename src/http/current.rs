//! The server of the settings in force, as each worker reaches it.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Request, Response};
use parking_lot::Mutex;

use super::handler::Server;
use super::reporting::Recorded;
use super::transport::{Handler, Peer, RequestBody};
use crate::config::Network;
use crate::runtime::{LocalArc, PerWorker};

pub struct CurrentServer(PerWorker<Mutex<LocalArc<Server>>>);

impl CurrentServer {
    pub fn new(server: &Arc<Server>) -> Arc<Self> {
        Arc::new(Self(PerWorker::new(|| Mutex::new(LocalArc::new(server)))))
    }

    pub fn get(&self) -> Arc<Server> {
        self.0.own().lock().shared().clone()
    }

    /// Requests that have begun keep the old server.
    pub fn replace(&self, server: &Arc<Server>) {
        for own in self.0.all() {
            let _old = std::mem::replace(&mut *own.lock(), LocalArc::new(server));
        }
    }
}

impl Handler for CurrentServer {
    type Body = Recorded;

    async fn respond(&self, request: Request<RequestBody>, peer: Peer) -> Response<Recorded> {
        let server = self.0.own().lock().clone();
        server.respond(request, peer).await
    }

    fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        Network::any_has(&self.0.own().lock().settings.http.trusted_proxies, address)
    }
}
