//! `GET /inspect?url=URL`

use http::{Response, StatusCode};

use super::response::{Refusal, bad_request, json_response};
use crate::http::{self as face, Body, Server};

pub async fn run(server: &Server, query: &str) -> Result<Response<Body>, Refusal> {
    let parameters: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
    let url = match &parameters[..] {
        [(key, url)] if key == "url" => url.parse().map_err(bad_request)?,
        _ => return Err(bad_request("expected one parameter, url, with a percent-encoded URL or path")),
    };
    let inspection = face::inspect(server, &url).await;
    let inspection = inspection.map_err(|failure| (StatusCode::SERVICE_UNAVAILABLE, failure.to_string()))?;
    Ok(json_response(serde_json::json!(inspection)))
}
