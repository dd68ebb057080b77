//! Carries out the reloads and upgrades that signals and the admin listener ask for, one at a time.

use std::net::IpAddr;

use futures_util::future::OptionFuture;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc;

use super::reload::Reloader;
use super::upgrade::Upgrader;
use crate::admin::{ReloadRequest, UpgradeReport, UpgradeRequest};

/// One command's two sources.
pub struct Requests<Request> {
    pub signal: Option<Signal>,
    pub admin: mpsc::Receiver<Request>,
}

impl<Request> Requests<Request> {
    /// `None` stands for a signal.
    async fn next(&mut self) -> Option<Request> {
        tokio::select! {
            Some(Some(())) = OptionFuture::from(self.signal.as_mut().map(Signal::recv)) => None,
            Some(request) = self.admin.recv() => Some(request),
            else => std::future::pending().await,
        }
    }
}

/// Returns after an upgrade, with the function that reports it. The caller stops accepting connections first, so that
/// whoever has asked reaches the new process next.
pub async fn run(
    mut reloader: Reloader,
    upgrader: &mut Upgrader,
    mut reloads: Requests<ReloadRequest>,
    mut upgrades: Requests<UpgradeRequest>,
) -> impl FnOnce() + use<> {
    reloader.start();
    loop {
        tokio::select! {
            request = reloads.next() => {
                log_request("reload", request.as_ref().map(|it| it.client), "SIGHUP");
                let outcome = reloader.reload_and_report().await;
                if let Some(request) = request {
                    let _ = request.outcome.send(outcome);
                }
            }
            request = upgrades.next() => {
                log_request("upgrade", request.as_ref().map(|it| it.client), "SIGUSR2");
                let outcome = match upgrades.signal {
                    Some(_) => upgrader.upgrade().await,
                    None => Err(anyhow::anyhow!("only `forebay serve` can be upgraded")),
                };
                match outcome {
                    Ok((report, channel)) => {
                        return move || {
                            drop(channel);
                            report_upgrade(request, Ok(report));
                        };
                    }
                    Err(error) => report_upgrade(request, Err(format!("{error:#}"))),
                }
            }
        }
    }
}

fn log_request(command: &str, client: Option<IpAddr>, signal: &str) {
    match client {
        Some(client) => tracing::info!("{command} requested by {client}"),
        None => tracing::info!("{command} requested by {signal}"),
    }
}

fn report_upgrade(request: Option<UpgradeRequest>, outcome: Result<UpgradeReport, String>) {
    match &outcome {
        Ok(UpgradeReport { pid, version }) => tracing::info!(
            "upgraded to forebay {version} in process {pid}; process {} ends with its last connection",
            std::process::id()
        ),
        Err(why) => tracing::error!("the upgrade has failed, and the old process goes on: {why}"),
    }
    if let Some(request) = request {
        let _ = request.outcome.send(outcome);
    }
}
