//! `POST /upgrade`: has the daemon hand over to a new process.

use std::net::IpAddr;

use http::{Response, StatusCode};
use tokio::sync::{mpsc, oneshot};

use super::response::{Refusal, json_response};
use crate::http::Body;

pub struct UpgradeRequest {
    pub client: IpAddr,
    /// An error tells why the old process goes on.
    pub outcome: oneshot::Sender<Result<UpgradeReport, String>>,
}

/// The process that has taken over.
#[derive(serde::Serialize)]
pub struct UpgradeReport {
    pub pid: u32,
    pub version: String,
}

pub async fn run(upgrades: &mpsc::Sender<UpgradeRequest>, client: IpAddr) -> Result<Response<Body>, Refusal> {
    let (sender, outcome) = oneshot::channel();
    let _ = upgrades.send(UpgradeRequest { client, outcome: sender }).await;
    let outcome = outcome.await.map_err(|_| {
        (StatusCode::SERVICE_UNAVAILABLE, "this process is stopping, or has just been upgraded".into())
    })?;
    let report = outcome
        .map_err(|why| (StatusCode::UNPROCESSABLE_ENTITY, format!("the old process goes on: {why}")))?;
    Ok(json_response(serde_json::json!(report)))
}
