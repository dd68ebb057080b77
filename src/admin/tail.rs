//! `GET /tail`: a line of JSON for each request that ends, as in the access log.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Response, StatusCode};
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::response::{Refusal, bad_request, ok_response};
use crate::config::Network;
use crate::http::{Body, Filter, Server};
use crate::metrics::{Label, Reason};

/// An empty line is sent after this long without a request, which is how each side notices that the other has left.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

const MAX_CONDITIONS: usize = 64;

pub fn start(server: &Server, query: &str) -> Result<Response<Body>, Refusal> {
    let filter = filter_of(server, query).map_err(bad_request)?;
    let tail =
        server.observations.tails.open(filter).map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, why))?;
    let lines = stream::unfold(tail, async |mut tail| {
        let line = match tail.dropped.swap(0, Relaxed) {
            0 => tokio::time::timeout(KEEP_ALIVE, tail.lines.recv())
                .await
                .unwrap_or(Some(Bytes::from("\n")))?,
            dropped => format!("{}\n", serde_json::json!({ "dropped": dropped })).into(),
        };
        Some((Ok(line), tail))
    });
    Ok(ok_response("application/x-ndjson", Body::stream(lines.boxed(), None)))
}

fn filter_of(server: &Server, query: &str) -> Result<Filter, String> {
    let mut filter = Filter::default();
    for (nth, (key, value)) in form_urlencoded::parse(query.as_bytes()).enumerate() {
        let among = |known: Vec<String>| match known.iter().find(|name| **name == value) {
            Some(name) => Ok(name.clone()),
            None => {
                Err(format!("{key}: expected one of {:?}, found {value:?}", &known[..known.len().min(50)]))
            }
        };
        match &*key {
            _ if nth >= MAX_CONDITIONS => {
                return Err(format!("expected at most {MAX_CONDITIONS} conditions"));
            }
            "status" => filter.statuses.push(statuses(&value)?),
            "route" => {
                filter.routes.push(among(server.router.metrics.routes.totals().into_keys().collect())?)
            }
            "reason" => filter.reasons.push(among(Reason::ALL.iter().map(|it| it.name().into()).collect())?),
            "client" => filter.clients.push(
                Network::deserialize(value.into_deserializer())
                    .map_err(|why: serde::de::value::Error| format!("client: {why}"))?,
            ),
            "path" => filter.paths.push(value.into()),
            _ => return Err(format!("expected status, route, reason, client or path, found {key:?}")),
        }
    }
    Ok(filter)
}

fn statuses(text: &str) -> Result<RangeInclusive<u16>, String> {
    let status = |digit| {
        text.to_ascii_lowercase().replace("xx", digit).parse().ok().filter(|it| (100..600).contains(it))
    };
    let range = status("00").zip(status("99")).map(|(first, last)| first..=last);
    range.ok_or_else(|| format!("status: expected one such as 404 or 5xx, found {text:?}"))
}
