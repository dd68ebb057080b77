//! Starts, runs and stops one process of a router.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tokio::sync::{SetOnce, mpsc};
use tokio::time::timeout;

use super::control::{self, Requests};
use super::reload::Reloader;
use super::sampler::Sampler;
use super::settings::{Prepared, explain, metrics_for};
use super::systemd;
use super::upgrade::{Inheritance, OldProcess, Upgrader};
use crate::admin::Admin;
use crate::config::{Flags, HttpSettings, Invalid, Loaded, MemoryBound};
use crate::http::{AccessLog, Bindings, Cluster, Listeners, LogWriter, OriginClients, Server, h3, tls};
use crate::ndn::{self, Forwarder};
use crate::router::Router;
use crate::runtime::{Workers, memory};
use crate::store;

/// How long a stop waits for the SSDs to take what is queued.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stop waits for the workers to end, and then for the access log to write its last lines.
const LOG_TIMEOUT: Duration = Duration::from_secs(1);

/// The most reloads, and the most upgrades, that wait for their turn in the queue.
const MAX_WAITING_COMMANDS: usize = 16;

/// The signals that control a running daemon.
pub struct Signals<Stop> {
    pub stop: Stop,
    /// Stops without waiting for open connections.
    pub stop_now: Stop,
    pub reload: Option<tokio::signal::unix::Signal>,
    /// Without this, the admin listener cannot ask for an upgrade either.
    pub upgrade: Option<tokio::signal::unix::Signal>,
}

pub struct Daemon {
    pub router: Arc<Router>,
    pub viewers: Listeners,
    pub tls_addresses: Vec<SocketAddr>,
    pub http3_addresses: Vec<SocketAddr>,
    pub admin: Listeners,
    pub ndn: ndn::Listeners,
    pub(super) reloader: Reloader,
    upgrader: Upgrader,
    /// Whether an upgrade has started this process.
    is_upgrade: bool,
    workers: Workers,
    log_writer: Option<LogWriter>,
}

impl Daemon {
    /// Binds the listeners and opens the store. `flags` are kept, so that a reload can read the settings again.
    ///
    /// With an `old` process, this takes both over from it, and returns once that process has handed over.
    pub async fn start(flags: &Flags, loaded: &Loaded, old: Option<&OldProcess>) -> anyhow::Result<Self> {
        let settings = &loaded.settings;
        let bound = MemoryBound::of(settings);
        let Inheritance { mut sockets, processes } = match old {
            Some(old) => old.inherit(&bound).await?,
            None => Inheritance::default(),
        };
        let locate = |key: &str, problem: String| loaded.locate(Invalid::new(key, problem));
        let workers = Workers::start(settings.workers.0.0).context("cannot start the worker threads")?;
        let mut bind = |key, addresses, workers: &Workers| {
            Bindings::new(key, addresses, workers, &mut sockets)
                .map_err(|error| locate(key, error.to_string()))
        };
        let mut viewers =
            bind("http.listen", &settings.http.listen, &workers)?.for_viewers(settings.http.proxy_protocol.0);
        let secure =
            bind("tls.listen", &settings.tls.listen, &workers)?.for_viewers(settings.tls.proxy_protocol.0);
        let admin = bind("admin.listen", &settings.admin.listen, &Workers::current())?;
        let http3 = h3::Bindings::new(&settings.http3, &workers, &mut sockets)
            .map_err(|error| locate("http3.listen", error.to_string()))?;
        let ndn = ndn::Listeners::bind(&settings.ndn.listen, &mut sockets)
            .map_err(|error| locate("ndn.listen", error.to_string()))?;
        drop(sockets);
        let tls_addresses = secure.addresses.clone();
        let metrics = metrics_for(settings)?;
        let connection_bytes = bound.connection_bytes;
        memory::set_limit(connection_bytes as usize);
        metrics.connection_memory_limit_bytes.set(connection_bytes as i64);
        let prepared = Prepared::new(loaded, &metrics, None)?;
        let certificates = Arc::new(tls::Certificates::default());
        let tls = tls::Acceptor::new(certificates.clone())?;
        viewers.add_tls(secure, &tls);
        let log = Some(&settings.access_log).filter(|log| !log.path.as_os_str().is_empty()).map(|log| {
            let started = AccessLog::start(log, metrics.dropped_log_lines.clone());
            started.map_err(|error| locate("access_log.path", format!("cannot open {:?}: {error}", log.path)))
        });
        let (log, log_writer) = log.transpose()?.unzip();
        // The store comes last, so that no other mistake leaves a new file behind.
        let store = match old {
            Some(old) => store::open_paused(settings, metrics.clone(), old.take_stores()?),
            None => store::open(settings, metrics.clone()),
        };
        let store = store.map_err(|error| explain(loaded, error))?;
        if let Some(processes) = &processes {
            processes.attach(&store);
        }

        let cluster = Cluster::new(settings, metrics.clone(), None);
        let router = Router::new(settings, store.clone(), metrics);
        let origin_clients = OriginClients { links: prepared.origin_clients, cluster };
        let server = Server::new(settings, router.clone(), origin_clients, prepared.checks, log, None);
        router.metrics.process.set_certificates(&prepared.keys.expiries(&settings.certificates));
        certificates.replace(prepared.keys);
        let forwarder = settings
            .ndn
            .is_on()
            .then(|| Forwarder::new(settings, router.clone(), ndn::Gateway::new(server.clone())));
        let reloader = Reloader::new(flags.clone(), server, certificates, forwarder.clone());

        // The old process answers until the stores are loaded here, so that their content goes on hitting.
        if old.is_some() {
            store.loaded().await;
        }
        let (mut viewers, admin) = (viewers.listen()?, admin.listen()?);
        let http3 = http3.listen(&tls)?;
        let http3_addresses = http3.addresses.clone();
        viewers.add_http3(http3);
        let listening = [&viewers.listening[..], &admin.listening, &ndn.listening].concat();
        let sampler = Sampler::new(reloader.current.clone());
        let upgrader =
            Upgrader::new(listening, store.clone(), sampler, forwarder, bound.total_bytes(), processes);
        if let Some(old) = old {
            old.take_over()?;
            store.resume_writes();
        }
        upgrader.sampler.load().await;
        let is_upgrade = old.is_some();
        Ok(Self {
            router,
            viewers,
            tls_addresses,
            http3_addresses,
            admin,
            ndn,
            reloader,
            upgrader,
            is_upgrade,
            workers,
            log_writer,
        })
    }

    /// Keeps the month's samples in RAM only, so that no file is left beside a temporary store.
    pub fn never_save_samples(&self) {
        self.upgrader.sampler.set_saving(false);
    }

    /// Serves until it is stopped, and then leaves the store so that a restart finds all of it. After an upgrade, it
    /// serves until its last connection has ended.
    pub async fn run(self, signals: Signals<impl Future<Output = ()> + Clone>) {
        let Self {
            router, viewers, admin, ndn, reloader, mut upgrader, is_upgrade, workers, log_writer, ..
        } = self;
        let current = reloader.current.clone();
        let forwarder = reloader.forwarder.clone();
        let (reload_sender, reloads) = mpsc::channel(MAX_WAITING_COMMANDS);
        let (upgrade_sender, upgrades) = mpsc::channel(MAX_WAITING_COMMANDS);
        let reloads = Requests { signal: signals.reload, admin: reloads };
        let upgrades = Requests { signal: signals.upgrade, admin: upgrades };
        let server = current.get();
        let limits = server.settings.http.clone();
        let observations = server.observations.clone();
        tokio::spawn(upgrader.sampler.clone().run());
        tokio::spawn(server.learn_stored_manifests());
        let commands = Admin::new(current.clone(), reload_sender, upgrade_sender, forwarder.clone());
        let connections = &router.metrics.connections;

        let (handed_over, stopping) = (SetOnce::new(), SetOnce::new());
        let drained = async {
            let open = Some(connections.clone());
            tokio::select! {
                () = viewers.serve_until(limits, open, current, until(&handed_over), until(&stopping)) => {}
                () = signals.stop_now => {}
            }
        }
        .shared();
        let manage = async {
            let announce = async {
                router.store.loaded().await;
                if !is_upgrade {
                    systemd::ready();
                }
            };
            let control = control::run(reloader, &mut upgrader, reloads, upgrades);
            let report_upgrade = tokio::select! {
                ((), report) = async { tokio::join!(announce, control) } => Some(report),
                () = signals.stop.clone() => None,
            };
            if let (Some(report_upgrade), Some(processes)) = (report_upgrade, &upgrader.processes) {
                let _ = handed_over.set(());
                // The listeners are polled first, so they stop accepting before this goes on.
                tokio::task::yield_now().await;
                // `forebay tail` then connects again, to the new process.
                observations.tails.close_all();
                report_upgrade();
                tokio::select! {
                    () = drained.clone() => return,
                    () = signals.stop.clone() => {}
                    // A router that is started afresh could not reach this process with its purges.
                    Ok(()) = processes.newest_has_stopped() => tracing::info!("the new process has stopped"),
                }
            } else {
                if let Some(processes) = &upgrader.processes {
                    processes.stop_being_the_newest();
                }
                commands.note_stopping();
                systemd::stopping();
            }
            tracing::info!("stopping; connections still open: {}", connections.get());
            let _ = stopping.set(());
        };
        let faces_close = async {
            tokio::select! {
                () = until(&handed_over) => {}
                () = drained.clone() => {}
            }
        };
        // After an upgrade, the admin listener's own connections decide when it ends.
        let admin_stops = async {
            drained.clone().await;
            if handed_over.initialized() {
                std::future::pending().await
            }
        };
        tokio::join!(
            biased;
            drained.clone(),
            OptionFuture::from(forwarder.clone().map(|forwarder| forwarder.run(
                ndn,
                workers.clone(),
                faces_close
            ))),
            admin.serve_until(
                HttpSettings::without_drain(),
                None,
                commands.clone(),
                until(&handed_over),
                admin_stops
            ),
            manage,
        );

        upgrader.sampler.stop_saving().await;
        let close = async {
            if let Some(forwarder) = forwarder {
                forwarder.content_store.seal_all_packs().await;
            }
            router.store.close().await;
        };
        if !handed_over.initialized() && timeout(FLUSH_TIMEOUT, close).await.is_err() {
            tracing::error!("a disk did not finish its writes; the newest content may be fetched again");
        }
        // A response that is cut off gets its line when its task is dropped.
        let _ = timeout(LOG_TIMEOUT, workers.stop()).await;
        let _ = timeout(LOG_TIMEOUT, tokio::task::spawn_blocking(|| log_writer.map(LogWriter::finish))).await;
    }
}

async fn until(event: &SetOnce<()>) {
    event.wait().await;
}
