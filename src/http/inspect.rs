//! Tells what the cache has of one URL, or why it has nothing. It fetches nothing, and counts as no use.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::cache::stored_headers;
use super::handler::Server;
use super::origin::client_request::ClientRequest;
use super::routes::{Target, UrlArgument, token};
use crate::metrics::{Label, Reason};
use crate::object::{Failure, Name, Object, Span};
use crate::router::Cause;
use crate::runtime::Timestamp;
use crate::store::Placement;

const MAX_VARIANTS: usize = 32;

/// Of each tier. `stored_bytes` counts the others too.
const MAX_RANGES: usize = 256;

#[derive(Default, Deserialize, Serialize)]
pub struct Inspection {
    pub route: Option<String>,
    pub key: Option<String>,
    pub stored: bool,
    /// The variant of which most is stored, or the only version.
    #[serde(flatten)]
    pub copy: StoredCopy,
    /// The request headers by which the origin varies its answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vary: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variants: Vec<StoredCopy>,
    /// What a viewer is expected to ask for after this.
    pub next: Option<String>,
    /// These three are absent if a request would be a hit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<String>,
}

/// One stored response.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct StoredCopy {
    /// The values of the `vary` headers that it is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variant: Option<String>,
    pub status: Option<u16>,
    pub length: Option<u64>,
    pub stored_bytes: u64,
    /// In seconds; negative once it has expired.
    pub ttl: Option<f64>,
    pub price: Option<f64>,
    /// The first and the last byte of each range, as in `Range`.
    pub sov: Vec<[u64; 2]>,
    pub swap: Vec<[u64; 2]>,
    pub disk: Vec<[u64; 2]>,
}

/// A bare path is looked for on each host, and the first that has it is reported.
pub async fn inspect(server: &Server, url: &UrlArgument) -> Result<Inspection, Failure> {
    let mut first = None;
    for target in server.routes.targets_of(url).unwrap_or_default() {
        let inspection = inspect_target(server, target).await?;
        if inspection.stored {
            return Ok(inspection);
        }
        first.get_or_insert(inspection);
    }
    Ok(first.unwrap_or_else(|| Inspection::default().with(Some(Reason::NoRoute))))
}

async fn inspect_target(server: &Server, target: Target) -> Result<Inspection, Failure> {
    let (name, route) = (target.name.clone(), target.route.clone());
    let key = String::from_utf8_lossy(name.as_bytes());
    let mut inspection = Inspection {
        route: Some(route.settings.label()),
        next: server.prefetcher.predictors.peek(&key).map(|next| server.routes.scrub(&next)),
        key: Some(server.routes.scrub(&key)),
        ..Inspection::default()
    };
    let mut objects = Vec::from_iter(peek(server, &name).await?);
    if let Some(marker) = objects.pop_if(|object| object.is_vary_marker()) {
        let list = String::from_utf8_lossy(&marker.metadata().raw_headers).into_owned();
        inspection.vary = list.split([',', '\n']).filter(|name| !name.is_empty()).map(String::from).collect();
        objects = variants_of(server, &marker, target).await?;
    }
    let mut copies = Vec::new();
    for object in &objects {
        copies.push(copy_of(server, object, route.settings.max_lifetime.map(|lifetime| lifetime.0)).await);
    }
    inspection.copy = copies.iter().max_by_key(|copy| copy.stored_bytes).cloned().unwrap_or_default();
    if !inspection.vary.is_empty() {
        inspection.variants = copies;
    }

    let StoredCopy { stored_bytes, length, ttl, .. } = inspection.copy;
    inspection.stored = stored_bytes > 0 || length == Some(0);
    let reason = if route.settings.has_fixed_status() {
        Some(Reason::FixedAnswer)
    } else if !inspection.stored {
        Some(server.observations.misses.explain(&name))
    } else if objects.iter().all(|object| object.metadata().needs_validation()) {
        Some(Reason::NoLifetime)
    } else if ttl <= Some(0.0) {
        Some(Reason::Expired)
    } else {
        (length > Some(stored_bytes)).then_some(Reason::Partial)
    };
    Ok(inspection.with(reason))
}

impl Inspection {
    fn with(self, reason: Option<Reason>) -> Self {
        let text = |of: fn(Reason) -> &'static str| reason.map(|reason| of(reason).into());
        Self {
            reason: text(Reason::name),
            meaning: text(Reason::meaning),
            remedy: text(Reason::remedy),
            ..self
        }
    }
}

async fn peek(server: &Server, name: &Name) -> Result<Option<Arc<Object>>, Failure> {
    server.router.store.peek(name).await.map_err(|_| Failure::Overloaded)
}

/// The variants in RAM. An SSD's index cannot list names, so there only those of a plain request are found, with and
/// without gzip.
async fn variants_of(server: &Server, marker: &Object, target: Target) -> Result<Vec<Arc<Object>>, Failure> {
    let name_for = |key: &[u8]| marker.name.variant(marker.version().0, key);
    let is_variant = |object: &Object| {
        object.name.base() == marker.name.base()
            && Some(&object.name) == name_for(object.name.variant_key()).as_ref()
    };
    let mut variants = server.router.store.peek_all(is_variant).await;
    variants.truncate(MAX_VARIANTS);
    let (head, ()) = http::Request::new(()).into_parts();
    let mut request = ClientRequest::new(head, target, None, Cause::Viewer);
    for encoding in ["identity", "gzip"] {
        request.head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(encoding));
        if let Some(name) = name_for(&request.variant_key(&marker.metadata().raw_headers))
            && variants.iter().all(|variant| variant.name != name)
        {
            variants.extend(peek(server, &name).await?);
        }
    }
    variants.sort_by(|a, b| a.name.variant_key().cmp(b.name.variant_key()));
    Ok(variants)
}

async fn copy_of(server: &Server, object: &Object, max_age: Option<Duration>) -> StoredCopy {
    let metadata = object.metadata();
    let expires =
        max_age.map_or(metadata.expires, |age| metadata.expires.min(metadata.generated_at.plus(age)));
    let Placement { sov, swap, disk, stored_bytes } = server.router.store.placement_of(object).await;
    let ranges =
        |spans: Vec<Span>| spans.iter().take(MAX_RANGES).map(|span| [span.start.0, span.end.0 - 1]).collect();
    StoredCopy {
        variant: object.name.is_variant().then(|| without_credentials(object.name.variant_key())),
        status: Some(stored_headers::decode(&metadata.raw_headers).0.as_u16()),
        length: (!object.has_unknown_length()).then(|| object.length()),
        stored_bytes,
        ttl: Some((expires.0 as f64 - Timestamp::now().0 as f64) / 1000.0),
        price: Some(metadata.price.0),
        sov: ranges(sov),
        swap: ranges(swap),
        disk: ranges(disk),
    }
}

fn without_credentials(variant_key: &[u8]) -> String {
    let key = String::from_utf8_lossy(variant_key);
    let lines = key.split('\n').map(|line| match line.split_once(':') {
        Some((name, _)) if name == "cookie" || token::is_sensitive(name) => format!("{name}:-"),
        _ => line.into(),
    });
    lines.collect::<Vec<_>>().join("; ")
}
