//! The status page. It is built into the program, reads `/metrics` and the summary, and may load nothing from elsewhere.

use http::{HeaderMap, HeaderValue, Response, header};
use serde_json::json;

use super::guard;
use super::response::ok_response;
use super::summary::{History, Summary};
use crate::http::{Body, Server};

const RECENT_OBJECTS: usize = 8;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'";

/// Returns `None` unless `path` is one of the page's files. Viewers' paths are shown only to whoever may use `top`.
pub fn respond(
    server: &Server,
    history: &History,
    path: &str,
    headers: &HeaderMap,
) -> Option<Response<Body>> {
    let shows_paths = guard::check_page(&server.settings.admin, headers).is_ok();
    let (content_type, body) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("index.html").into()),
        "/status/page.css" => ("text/css", include_str!("page.css").into()),
        "/status/page.js" => ("text/javascript", include_str!("page.js").into()),
        "/status/series.js" => ("text/javascript", include_str!("series.js").into()),
        "/status/hour.js" => ("text/javascript", include_str!("hour.js").into()),
        "/status/month.js" => ("text/javascript", include_str!("month.js").into()),
        "/status/summary.json" => {
            let mut summary = Summary::of(server, history);
            if !shows_paths {
                summary.titles_by_bytes.clear();
                summary.titles_by_misses.clear();
            }
            ("application/json", json!(summary).to_string().into())
        }
        "/status/hour.json" => ("application/json", json!(history.last_hour()).to_string().into()),
        "/status/words.js" => ("text/javascript", include_str!("words.js").into()),
        "/status/names.json" => ("application/json", names(server, shows_paths).into()),
        _ => return None,
    };
    let mut response = ok_response(content_type, Body::Whole(body));
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}

/// The links' URLs and the latest objects, which no metric has. A name's query is left out, since it may hold a token.
fn names(server: &Server, shows_paths: bool) -> String {
    let links = server.settings.links.iter().map(|link| (link.name.clone(), link.url.to_string().into()));
    let recent = server.router.store.latest_objects(RECENT_OBJECTS).into_iter().map(|object| {
        let bytes = (!object.has_unknown_length()).then(|| object.length());
        json!({ "name": server.routes.scrub(&String::from_utf8_lossy(object.name.path())), "bytes": bytes })
    });
    let links: serde_json::Map<_, _> = links.collect();
    json!({ "links": links, "recent": shows_paths.then(|| recent.collect::<Vec<_>>()) }).to_string()
}
