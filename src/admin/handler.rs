//! Dispatches requests to the admin listener.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use tokio::sync::{mpsc, oneshot};

use super::response::{Refusal, bad_request, json_response, ok_response};
use super::summary::{History, Summary};
use super::upgrade::{self, UpgradeRequest};
use super::{guard, inspect, purge, push, status, tail};
use crate::config::text;
use crate::http::{Body, CurrentServer, Handler, Peer, RequestBody, text_response};
use crate::ndn::Forwarder;

const INDEX: &str = concat!(
    "forebay ",
    env!("CARGO_PKG_VERSION"),
    "

GET  /         the status page
GET  /metrics  Prometheus metrics
GET  /healthz  200 while the process serves
GET  /readyz   200 once the store is loaded
GET  /inspect  with url=URL: what is stored of it, or why nothing is
GET  /tail     each request as it ends, with status, route, reason, client or path
GET  /top      the last minute by route, link and title
POST /purge    with url=URL, prefix=URL, tag=TAG or all=true, and soft=true
POST /push     with a URL on each line, and ?rate=100Mbps&refresh=true
POST /reload   reads the settings again
POST /upgrade  hands over to a new process
"
);

pub const MAX_BODY_BYTES: usize = 16 << 20;
const BODY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

pub struct ReloadRequest {
    pub client: IpAddr,
    /// An error tells why nothing has changed.
    pub outcome: oneshot::Sender<Result<ReloadReport, String>>,
}

#[derive(serde::Serialize)]
pub struct ReloadReport {
    /// The keys of the settings that have changed and need a restart.
    pub needs_restart: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

pub struct Admin {
    server: Arc<CurrentServer>,
    reloads: mpsc::Sender<ReloadRequest>,
    upgrades: mpsc::Sender<UpgradeRequest>,
    forwarder: Option<Arc<Forwarder>>,
    history: History,
    is_stopping: AtomicBool,
}

impl Handler for Admin {
    type Body = Body;

    async fn respond(&self, request: Request<RequestBody>, peer: Peer) -> Response<Body> {
        let command = ["purge", "push", "reload", "upgrade"]
            .into_iter()
            .find(|&it| request.uri().path().strip_prefix('/') == Some(it));
        match (command, request.method()) {
            (Some(command), &Method::POST) => {
                let outcome = self.command(request, peer.address).await;
                outcome.unwrap_or_else(|refusal| refuse(command, peer.address, refusal))
            }
            (None, &Method::GET) if ["/inspect", "/tail", "/top"].contains(&request.uri().path()) => {
                self.view(request.into_parts().0).await.unwrap_or_else(refusal_response)
            }
            (None, &Method::GET | &Method::HEAD) => self.report(request.uri().path(), request.headers()),
            _ => {
                let allowed = if command.is_some() { "POST" } else { "GET, HEAD" };
                let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}\n"));
                response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
                response
            }
        }
    }
}

impl Admin {
    pub fn new(
        server: Arc<CurrentServer>,
        reloads: mpsc::Sender<ReloadRequest>,
        upgrades: mpsc::Sender<UpgradeRequest>,
        forwarder: Option<Arc<Forwarder>>,
    ) -> Arc<Self> {
        let history = History::new(&server.get());
        let admin =
            Arc::new(Self { server, reloads, upgrades, forwarder, history, is_stopping: false.into() });
        tokio::spawn(Self::keep_history(Arc::downgrade(&admin)));
        admin
    }

    async fn keep_history(admin: Weak<Self>) {
        loop {
            tokio::time::sleep(History::INTERVAL).await;
            let Some(admin) = admin.upgrade() else { return };
            admin.history.sample(&admin.server.get());
        }
    }

    /// The routes that show URLs, and change nothing.
    async fn view(&self, request: Parts) -> Result<Response<Body>, Refusal> {
        let server = self.server.get();
        guard::check_view(&server.settings.admin, &request.headers)?;
        let query = request.uri.query().unwrap_or_default();
        match request.uri.path() {
            "/inspect" => inspect::run(&server, query).await,
            "/tail" => tail::start(&server, query),
            _ => Ok(json_response(serde_json::json!(Summary::of(&server, &self.history)))),
        }
    }

    pub fn note_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    fn report(&self, path: &str, headers: &HeaderMap) -> Response<Body> {
        let server = self.server.get();
        let router = &server.router;
        let is_stopping = self.is_stopping.load(Relaxed);
        match path {
            "/healthz" => text_response(StatusCode::OK, "ok\n"),
            "/readyz" if is_stopping => text_response(StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
            "/readyz" if router.store.is_loaded() => text_response(StatusCode::OK, "ready\n"),
            "/readyz" => text_response(StatusCode::SERVICE_UNAVAILABLE, "the store is loading\n"),
            "/metrics" => {
                server.update_gauges();
                let interests = self.forwarder.as_ref().map_or(0, |it| it.interests.lock().entries());
                router.metrics.pit_entries.set((router.pit_entries() + interests) as i64);
                router.metrics.process.ready.set((router.store.is_loaded() && !is_stopping).into());
                match router.metrics.render() {
                    Ok(text) => ok_response(prometheus::TEXT_FORMAT, Body::Whole(text.into())),
                    Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
                }
            }
            _ => status::respond(&server, &self.history, path, headers)
                .unwrap_or_else(|| text_response(StatusCode::NOT_FOUND, INDEX)),
        }
    }

    async fn command(
        &self,
        request: Request<RequestBody>,
        client: IpAddr,
    ) -> Result<Response<Body>, Refusal> {
        let server = self.server.get();
        guard::check(&server.settings.admin, request.headers())?;
        let (request, body) = request.into_parts();
        let body = tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await;
        let body =
            body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body took more than a minute".into()))?;
        let body = body
            .map_err(|_| (StatusCode::PAYLOAD_TOO_LARGE, "the body is over 16 MiB, or broke off".into()))?;
        let body =
            text::decode(&body.to_bytes()).map_err(|error| bad_request(format!("the body: {error}")))?;
        let query = request.uri.query().unwrap_or_default();
        match request.uri.path() {
            "/purge" => purge::run(&server, &format!("{query}&{}", body.trim()), client).await,
            "/reload" => self.reload(client).await,
            "/upgrade" => upgrade::run(&self.upgrades, client).await,
            _ => push::start(server, query, &body, client),
        }
    }

    async fn reload(&self, client: IpAddr) -> Result<Response<Body>, Refusal> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.reloads.send(ReloadRequest { client, outcome: sender }).await;
        let outcome =
            outcome.await.map_err(|_| (StatusCode::SERVICE_UNAVAILABLE, "the router is stopping".into()))?;
        let report = outcome.map_err(|why| {
            (StatusCode::UNPROCESSABLE_ENTITY, format!("the old settings stay in force: {why}"))
        })?;
        Ok(json_response(serde_json::json!(report)))
    }
}

fn refuse(command: &str, client: IpAddr, (status, why): Refusal) -> Response<Body> {
    // Only a server error's reason is sure to quote nothing of the request, which may hold a token.
    let reason = if status.is_server_error() { format!(": {why}") } else { String::new() };
    tracing::warn!("the {command} requested by {client} failed with {status}{reason}");
    refusal_response((status, why))
}

fn refusal_response((status, why): Refusal) -> Response<Body> {
    let mut response = text_response(status, why + "\n");
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
