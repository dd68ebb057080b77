//! Starts, runs and stops a router.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::reload::Reloader;
use super::settings::{Prepared, explain, metrics_for};
use super::systemd;
use crate::admin::Admin;
use crate::config::{Flags, HttpSettings, Invalid, Loaded, MemoryBound};
use crate::http::{AccessLog, Cluster, Listeners, OriginClients, Server, tls};
use crate::metrics::Metrics;
use crate::ndn::{self, Forwarder};
use crate::router::Router;
use crate::runtime::{Workers, memory};
use crate::store;

/// How long a stop waits for the SSDs to take what is queued.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stop waits for the access log to write its last lines.
const LOG_TIMEOUT: Duration = Duration::from_secs(1);

async fn sample_rates(metrics: Arc<Metrics>, interval: Duration) {
    loop {
        let began = Instant::now();
        tokio::time::sleep(interval).await;
        for link in metrics.links.all() {
            link.bill.sample(began.elapsed());
        }
    }
}

/// The signals that control a running daemon.
pub struct Signals<Stop> {
    pub stop: Stop,
    /// Stops without waiting for open connections.
    pub stop_now: Stop,
    pub reload: Option<tokio::signal::unix::Signal>,
}

pub struct Daemon {
    pub router: Arc<Router>,
    pub viewers: Listeners,
    pub tls_addresses: Vec<SocketAddr>,
    pub admin: Listeners,
    pub ndn: ndn::Listeners,
    pub(super) reloader: Reloader,
    workers: Workers,
    log_writer: Option<JoinHandle<()>>,
}

impl Daemon {
    /// Binds the listeners and opens the store. `flags` are kept, so that a reload can read the settings again.
    pub fn start(flags: &Flags, loaded: &Loaded) -> anyhow::Result<Self> {
        let settings = &loaded.settings;
        let locate = |key: &str, problem: String| loaded.locate(Invalid::new(key, problem));
        let workers = Workers::start(settings.workers.0.0).context("cannot start the worker threads")?;
        let bind = |key, addresses| {
            Listeners::bind_for_viewers(addresses, &workers).map_err(|error| locate(key, error.to_string()))
        };
        let mut viewers =
            bind("http.listen", &settings.http.listen)?.with_proxy_header(settings.http.proxy_protocol.0);
        let secure =
            bind("tls.listen", &settings.tls.listen)?.with_proxy_header(settings.tls.proxy_protocol.0);
        let admin = Listeners::bind(&settings.admin.listen)
            .map_err(|error| locate("admin.listen", error.to_string()))?;
        let ndn = ndn::Listeners::bind(&settings.ndn.listen)
            .map_err(|error| locate("ndn.listen", error.to_string()))?;
        let tls_addresses = secure.addresses.clone();
        let metrics = metrics_for(settings)?;
        let connection_bytes = MemoryBound::of(settings).connection_bytes;
        memory::set_limit(connection_bytes as usize);
        metrics.connection_memory_limit_bytes.set(connection_bytes as i64);
        let prepared = Prepared::new(loaded, &metrics, None)?;
        let certificates = Arc::new(tls::Certificates::default());
        viewers.add_tls(secure, &tls::Acceptor::new(certificates.clone())?);
        let log = Some(&settings.access_log).filter(|log| !log.path.as_os_str().is_empty()).map(|log| {
            let started = AccessLog::start(log, metrics.dropped_log_lines.clone());
            started.map_err(|error| locate("access_log.path", format!("cannot open {:?}: {error}", log.path)))
        });
        let (log, log_writer) = log.transpose()?.unzip();
        // The store comes last, so that no other mistake leaves a new file behind.
        let store = store::open(settings, metrics.clone()).map_err(|error| explain(loaded, error))?;

        let cluster = Cluster::new(settings, metrics.clone(), None);
        let router = Router::new(settings, store, metrics);
        let origin_clients = OriginClients { links: prepared.origin_clients, cluster };
        let server = Server::new(settings, router.clone(), origin_clients, prepared.checks, log, None);
        router.metrics.process.set_certificates(&prepared.keys.expiries(&settings.certificates));
        certificates.replace(prepared.keys);
        let forwarder = settings
            .ndn
            .is_on()
            .then(|| Forwarder::new(settings, router.clone(), ndn::Gateway::new(server.clone())));
        let reloader = Reloader::new(flags.clone(), server, certificates, forwarder);
        Ok(Self { router, viewers, tls_addresses, admin, ndn, reloader, workers, log_writer })
    }

    /// Serves until it is stopped, and then leaves the store so that a restart finds all of it.
    pub async fn run(self, signals: Signals<impl Future<Output = ()> + Clone>) {
        let Self { router, viewers, admin, ndn, reloader, workers, log_writer, .. } = self;
        let current = reloader.current.clone();
        let forwarder = reloader.forwarder.clone();
        let (reloads, requests) = mpsc::channel(16);
        let server = current.get();
        let limits = server.settings.http.clone();
        tokio::spawn(sample_rates(router.metrics.clone(), server.settings.bill.interval.0));
        tokio::spawn(server.learn_stored_manifests());
        let commands = Admin::new(current.clone(), reloads, forwarder.clone());

        let drained = async {
            tokio::select! {
                () = viewers.serve(limits, Some(router.metrics.connections.clone()), current, signals.stop.clone()) => {}
                () = signals.stop_now => {}
            }
        }
        .shared();
        let manage = async {
            let announce = router.store.loaded().map(|()| systemd::ready());
            tokio::select! {
                _ = async { tokio::join!(announce, reloader.run(signals.reload, requests)) } => {}
                () = signals.stop.clone() => {}
            }
            tracing::info!("stopping; connections still open: {}", router.metrics.connections.get());
            commands.note_stopping();
            systemd::stopping();
        };
        tokio::join!(
            manage,
            OptionFuture::from(forwarder.clone().map(|forwarder| forwarder.run(
                ndn,
                workers.clone(),
                drained.clone()
            ))),
            admin.serve(HttpSettings::without_drain(), None, commands.clone(), drained.clone()),
        );

        let close = async {
            if let Some(forwarder) = forwarder {
                forwarder.content_store.seal_all_packs().await;
            }
            router.store.close().await;
        };
        if timeout(FLUSH_TIMEOUT, close).await.is_err() {
            tracing::error!("a disk did not finish its writes; the newest content may be fetched again");
        }
        let _ = timeout(LOG_TIMEOUT, tokio::task::spawn_blocking(|| log_writer.map(JoinHandle::join))).await;
    }
}
