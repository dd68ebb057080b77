//! Puts new settings in force, all of them or none.
//!
//! A reload makes a new server and a new router around the same store and PIT. A request keeps those that it began
//! with, so nothing changes under a response.

use std::sync::Arc;

use anyhow::anyhow;
use tokio::task::{JoinSet, spawn_blocking};

use super::settings::{Prepared, load_settings};
use crate::admin::ReloadReport;
use crate::config::{Flags, LinkSettings};
use crate::http::{Cluster, CurrentServer, OriginClients, Server, tls};
use crate::metrics::Reloaded;
use crate::ndn::{Forwarder, Gateway};

struct Built {
    server: Arc<Server>,
    keys: tls::Keys,
    report: ReloadReport,
}

/// Reads the settings, and makes the server that follows `old`. It takes long with many routes or a large policy, so
/// it runs on a thread of its own. The store gets its new policy last, when nothing can fail any more.
fn build(flags: &Flags, old: &Server) -> anyhow::Result<Built> {
    let mut loaded = load_settings(flags)?;
    // An editor or a deployment that is caught halfway leaves an empty file, which is valid.
    let would_be_missed = |link: &LinkSettings| link.as_http().is_some() || !loaded.settings.ndn.is_on();
    anyhow::ensure!(
        !loaded.settings.links.is_empty() || !old.settings.links.iter().any(would_be_missed),
        "the new ones have no [[link]], so every request would get 404"
    );
    let needs_restart = loaded.revert_changes_that_need_a_restart(&old.settings)?;
    let prepared = Prepared::new(&loaded, &old.router.metrics, Some(&old.checks))?;

    let settings = &loaded.settings;
    let cluster = Cluster::new(settings, old.router.metrics.clone(), old.origin_clients.cluster.as_deref());
    let router = old.router.reloaded(settings);
    let origin_clients = OriginClients { links: prepared.origin_clients, cluster };
    let server =
        Server::new(settings, router, origin_clients, prepared.checks, old.access_log.clone(), Some(old));
    server.router.store.change_admission(&old.settings, settings);
    Ok(Built {
        server,
        keys: prepared.keys,
        report: ReloadReport { needs_restart, warnings: prepared.warnings },
    })
}

pub struct Reloader {
    pub forwarder: Option<Arc<Forwarder>>,
    flags: Flags,
    pub current: Arc<CurrentServer>,
    certificates: Arc<tls::Certificates>,
    /// The task that monitors the current cluster's members. Replacing the set aborts the task.
    member_monitor: JoinSet<()>,
}

impl Reloader {
    pub fn new(
        flags: Flags,
        server: Arc<Server>,
        certificates: Arc<tls::Certificates>,
        forwarder: Option<Arc<Forwarder>>,
    ) -> Self {
        let reloader = Self {
            forwarder,
            flags,
            current: CurrentServer::new(&server),
            certificates,
            member_monitor: JoinSet::new(),
        };
        reloader.start_links();
        reloader.remove_stale_metrics();
        reloader
    }

    /// Call this once the listeners are served: a router finds itself among its members by asking them.
    pub fn start(&mut self) {
        self.monitor_members();
    }

    /// Logs and counts the outcome.
    pub async fn reload_and_report(&mut self) -> Result<ReloadReport, String> {
        let metrics = self.current.get().router.metrics.clone();
        let outcome = self.reload().await.map_err(|error| format!("{error:#}"));
        self.remove_stale_metrics();
        match outcome.as_ref().map(|report| &report.needs_restart) {
            Ok(needs_restart) if needs_restart.is_empty() => tracing::info!("the settings are reloaded"),
            Ok(needs_restart) => tracing::warn!(
                "the settings are reloaded, but these need a restart: {}; `forebay upgrade` drops no viewer",
                needs_restart.join(", ")
            ),
            Err(why) => tracing::error!("the old settings stay in force: {why}"),
        }
        if let Ok(ReloadReport { needs_restart, .. }) = &outcome {
            metrics.process.settings_awaiting_restart.set(needs_restart.len() as i64);
        }
        metrics.process.last_reload_failed.set(outcome.is_err().into());
        metrics.process.reloads[if outcome.is_ok() { Reloaded::Applied } else { Reloaded::Refused }].inc();
        outcome
    }

    async fn reload(&mut self) -> anyhow::Result<ReloadReport> {
        let flags = self.flags.clone();
        let old = self.current.get();
        let Built { server, keys, report } =
            spawn_blocking(move || build(&flags, &old)).await.map_err(|error| anyhow!(error))??;
        server.router.metrics.process.set_certificates(&keys.expiries(&server.settings.certificates));
        self.certificates.replace(keys);
        if let Some(forwarder) = &self.forwarder {
            forwarder.reload(&server.settings, &server.router, Gateway::new(server.clone()));
        }
        self.current.replace(&server);
        self.start_links();
        self.monitor_members();
        Ok(report)
    }

    fn start_links(&self) {
        for link in self.current.get().origin_clients.links.iter().flatten() {
            link.start();
        }
    }

    fn monitor_members(&mut self) {
        self.member_monitor = self
            .current
            .get()
            .origin_clients
            .cluster
            .clone()
            .map(Cluster::monitor_members)
            .into_iter()
            .collect();
    }

    /// Removes the series of links that are gone or that a refused file has named. Resets those of a former cluster.
    fn remove_stale_metrics(&self) {
        let server = self.current.get();
        let metrics = &server.router.metrics;
        metrics.links.keep(&server.settings.link_prices());
        if server.origin_clients.cluster.is_none() {
            for count in metrics.members.all() {
                count.set(0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::time::{Duration, Instant};

    use futures_util::FutureExt;

    use super::*;
    use crate::daemon::Daemon;

    /// The future that runs reloads also accepts connections, so it may only start the work and take its result.
    #[tokio::test]
    async fn the_new_policy_is_built_while_the_reload_is_not_polled() {
        let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
        let set_policy = |policy| {
            let settings = format!("ram.size = '16MiB'\nadmission.policy = '{policy}'");
            std::fs::write(&file, settings).unwrap();
        };
        let any_port = String::from("127.0.0.1:0");
        let flags = Flags {
            config: Some(file.path().into()),
            origin: Some("http://127.0.0.1:9".into()),
            listen: vec![any_port.clone()],
            admin: Some(any_port),
            ..Flags::default()
        };
        set_policy("lce");
        let mut daemon = Daemon::start(&flags, &load_settings(&flags).unwrap(), None).await.unwrap();
        assert!(!daemon.router.store.has_policy_that_evicts());
        set_policy("value");
        let (mut reload, began) = (pin!(daemon.reloader.reload()), Instant::now());
        let at_once = reload.as_mut().now_or_never();
        while !daemon.router.store.has_policy_that_evicts() {
            assert!(began.elapsed() < Duration::from_secs(20), "the policy waits for the reload's future");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let report = match at_once {
            Some(outcome) => outcome,
            None => reload.await,
        };
        assert_eq!(report.unwrap().needs_restart, [""; 0]);
    }
}
