//! What the access log and `forebay tail` say about one request. No field holds a token.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{self, AsHeaderName};
use http::request::Parts;
use serde::Serialize;

use crate::http::cache::cache_status::CACHE_STATUS;
use crate::http::origin::client_request::ClientRequest;
use crate::http::routes::{self, Routes};
use crate::runtime::memory::Charge;

/// Longer fields are cut, which bounds the queues' memory.
const MAX_FIELD_BYTES: usize = 512;

/// nginx's status for a client that leaves before the response.
const CLIENT_LEFT: u16 = 499;

#[derive(Serialize)]
pub struct Line {
    #[serde(serialize_with = "as_rfc3339")]
    pub time: SystemTime,
    pub client: IpAddr,
    pub method: String,
    pub host: String,
    pub target: String,
    pub protocol: String,
    range: String,
    pub status: u16,
    pub bytes: u64,
    pub seconds: f64,
    cache: String,
    pub referer: String,
    pub user_agent: String,
    pub route: String,
    pub reason: &'static str,
    link: String,
    upstream_status: Option<u16>,
    upstream_bytes: u64,
    upstream_seconds: Option<f64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    request_headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    response_headers: BTreeMap<String, String>,
    /// For the chosen headers.
    #[serde(skip)]
    charge: Charge,
}

fn as_rfc3339<S: serde::Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(*time))
}

impl Line {
    pub fn new(request: &Parts, client: IpAddr, routes: &Routes) -> Self {
        Self {
            time: SystemTime::now(),
            client,
            method: truncate(request.method.as_str()),
            host: truncate(routes::host_of(request).and_then(routes::bare_host).unwrap_or_default()),
            target: truncate(
                &routes.scrub(request.uri.path_and_query().map_or("", |target| target.as_str())),
            ),
            protocol: format!("{:?}", request.version),
            range: truncate(&field(&request.headers, header::RANGE)),
            status: CLIENT_LEFT,
            bytes: 0,
            seconds: 0.0,
            cache: String::new(),
            referer: truncate(&routes.scrub(&field(&request.headers, header::REFERER))),
            user_agent: truncate(&field(&request.headers, header::USER_AGENT)),
            route: String::new(),
            reason: "",
            link: String::new(),
            upstream_status: None,
            upstream_bytes: 0,
            upstream_seconds: None,
            request_headers: BTreeMap::new(),
            response_headers: BTreeMap::new(),
            charge: Charge::default(),
        }
    }

    /// Leaves out a chosen header in which the route has its tokens.
    pub fn add_request_headers(&mut self, request: &ClientRequest, chosen: &[String], routes: &Routes) {
        let chosen = chosen
            .iter()
            .filter(|name| !request.target.route.carriers.has_header(&name.to_ascii_lowercase()));
        add_headers(&mut self.request_headers, &mut self.charge, &request.head.headers, chosen, routes);
    }

    /// A later call adds to an earlier one, so that a header which the route removes is still logged.
    pub fn add_response_headers(&mut self, response: &HeaderMap, chosen: &[String], routes: &Routes) {
        if self.cache.is_empty() {
            self.cache =
                truncate(field(response, CACHE_STATUS).rsplit("forebay; ").next().unwrap_or_default());
        }
        add_headers(&mut self.response_headers, &mut self.charge, response, chosen.iter(), routes);
    }

    pub fn add_fetches(&mut self, request: &ClientRequest) {
        let Some(fetches) = request.fetches.get() else { return };
        let last = fetches.last.lock().clone();
        self.link = last.link;
        self.upstream_status = last.status.map(|status| status.as_u16());
        self.upstream_seconds = Some(seconds_of(last.wait));
        self.upstream_bytes = fetches.bytes.load(Relaxed);
    }
}

pub fn seconds_of(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}

fn add_headers<'a>(
    logged: &mut BTreeMap<String, String>,
    charge: &mut Charge,
    headers: &HeaderMap,
    chosen: impl Iterator<Item = &'a String>,
    routes: &Routes,
) {
    for name in chosen.filter(|name| headers.contains_key(*name)) {
        let value = truncate(&routes.scrub(&field(headers, name)));
        charge.set(charge.bytes() + name.len() + value.len());
        logged.insert(name.clone(), value);
    }
}

fn field(headers: &HeaderMap, name: impl AsHeaderName) -> String {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into()).unwrap_or_default()
}

fn truncate(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_FIELD_BYTES)].into()
}
