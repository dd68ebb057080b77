//! Asks the site's own service about a request, as nginx's `auth_request` does. Any 2xx lets the request in.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use tokio::sync::Semaphore;

use super::verdict::{Denial, Grant};
use crate::config::{AuthRequestSettings, Invalid};
use crate::http::cache::headers;
use crate::http::origin::ServiceClient;
use crate::http::origin::client_request::{Client, ClientRequest};
use crate::runtime::{self, BoundedCache, LogLimit, Timestamp};

const X_ORIGINAL_URI: HeaderName = HeaderName::from_static("x-original-uri");
const X_ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// The body is read only so that the connection can be used again.
const MAX_BODY_BYTES: usize = 256 << 10;

/// Further requests wait for their turn, up to the timeout.
const MAX_CONNECTIONS: usize = 256;

/// Kept answers take at most one of so many parts of the connections' memory.
const MEMORY_PARTS: usize = 32;

type Verdict = Result<(), Denial>;

/// The answers of all services, each with its expiry, by the SHA-256 of all that the service was told.
pub struct Answers(BoundedCache<[u8; SHA256_OUTPUT_LEN], (Verdict, Timestamp)>);

impl Default for Answers {
    fn default() -> Self {
        Self(BoundedCache::with_one_of(MEMORY_PARTS))
    }
}

pub struct Service {
    /// Tells this service's answers from those of others.
    id: u64,
    settings: AuthRequestSettings,
    client: ServiceClient,
    connections: Semaphore,
    answers: Arc<Answers>,
    failures: LogLimit,
}

impl Service {
    pub fn new(settings: &AuthRequestSettings, answers: Arc<Answers>) -> Result<Self, Invalid> {
        Ok(Self {
            id: runtime::random(),
            client: ServiceClient::new(&settings.url.server, settings.ca.as_deref(), settings.timeout.0)?,
            settings: settings.clone(),
            connections: Semaphore::new(MAX_CONNECTIONS),
            answers,
            failures: LogLimit::new(),
        })
    }

    /// `token` is empty if the request shows none.
    pub async fn ask(
        &self,
        token: &str,
        request: &ClientRequest,
        client: &Client,
        now: Timestamp,
    ) -> Result<Grant, Denial> {
        let headers = self.headers_about(token, request, client).ok_or(Denial::Invalid)?;
        let key = self.key_of(&headers);
        let kept = self.answers.0.get(&key, |(verdict, expires)| (now < *expires).then(|| verdict.clone()));
        if let Some(verdict) = kept.flatten() {
            verdict?;
        } else {
            let verdict = self.send(headers).await.map_err(|why| {
                self.failures.warn(format_args!("cannot ask {}: {why}", self.settings.url));
                Denial::Unchecked
            })?;
            if !self.settings.cache.0.is_zero() {
                let heap_bytes = if let Err(Denial::ByService(_, Some(challenge))) = &verdict {
                    challenge.len()
                } else {
                    0
                };
                self.answers.0.insert(key, (verdict.clone(), now.plus(self.settings.cache.0)), heap_bytes);
            }
            verdict?;
        }
        // The service is asked about each path, so the token may be carried over to any in the same directory.
        let directory_end = request.target.path_and_query.path().rfind('/');
        Ok(Grant {
            prefix_bytes: directory_end.map(|slash| slash + 1),
            expires: None,
            depends_on_headers: [header::COOKIE, header::AUTHORIZATION]
                .iter()
                .any(|name| request.head.headers.contains_key(name)),
        })
    }

    /// The URI has the path that forebay would serve, and the token in its query, wherever the client had that.
    fn headers_about(&self, token: &str, request: &ClientRequest, client: &Client) -> Option<HeaderMap> {
        let mut uri = request.target.path_and_query.to_string();
        if token.contains(['&', '#', ' ']) {
            return None;
        } else if !token.is_empty() {
            uri = format!(
                "{uri}{}{}={token}",
                if uri.contains('?') { '&' } else { '?' },
                self.settings.parameter
            );
        }
        let mut headers = request.headers_for_auth();
        headers.insert(X_ORIGINAL_URI, HeaderValue::from_bytes(uri.as_bytes()).ok()?);
        headers.insert(X_ORIGINAL_METHOD, headers::value(format_args!("{}", request.head.method)));
        headers.insert(X_REAL_IP, headers::value(format_args!("{}", client.address)));
        Some(headers)
    }

    fn key_of(&self, headers: &HeaderMap) -> [u8; SHA256_OUTPUT_LEN] {
        let mut digest = Context::new(&SHA256);
        digest.update(&self.id.to_le_bytes());
        for (name, value) in headers {
            for part in [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"] {
                digest.update(part);
            }
        }
        let digest = digest.finish();
        std::array::from_fn(|at| digest.as_ref()[at])
    }

    async fn send(&self, headers: HeaderMap) -> Result<Verdict, String> {
        let turn = tokio::time::timeout(self.settings.timeout.0, self.connections.acquire()).await;
        let _turn = turn.map_err(|_| format!("{MAX_CONNECTIONS} requests are waiting for it"))?;
        let response =
            self.client.send(Method::GET, &self.settings.url.target, headers, MAX_BODY_BYTES).await?;
        match response.status() {
            status if status.is_success() => Ok(Ok(())),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::GONE) => {
                // A copy, since the value shares its memory with the whole response.
                let challenge = response.headers().get(header::WWW_AUTHENTICATE);
                let challenge = challenge.and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok());
                Ok(Err(Denial::ByService(status, challenge)))
            }
            status => Err(format!("it answers {status}, where 2xx, 401, 403 or 410 is expected")),
        }
    }
}
