//! Puts a whole router together: store, links, HTTP and NDN faces, and admin listener.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use futures_util::future::OptionFuture;

use crate::admin::Admin;
use crate::config::{self, Flags, HttpSettings, Invalid, Loaded, NdnSettings, NetworkSettings, Settings};
use crate::face::http::{AccessLog, HttpUpstream, Listeners, Members, Server, tls};
use crate::face::ndn::{self, Forwarder};
use crate::metrics::Metrics;
use crate::router::{Owners, Router, Upstream};
use crate::store::{self, StartError};

/// How long a stop waits for the SSDs to take what is queued.
const FLUSH_WAIT: Duration = Duration::from_secs(30);
/// And for the access log to write its last lines.
const LOG_WAIT: Duration = Duration::from_secs(1);

/// The settings from the file, the environment and the flags.
pub fn load_settings(flags: &Flags) -> anyhow::Result<Loaded> {
    let variables = std::env::vars_os()
        .map(|(name, value)| [name, value].map(|text| text.to_string_lossy().into_owned()).into());
    let loaded = config::load(flags, variables)?;
    for name in &loaded.unknown_variables {
        tracing::warn!("the variable {name} sets nothing");
    }
    Ok(loaded)
}

/// Adds the source of a setting that the store found wrong.
pub fn explain(loaded: &Loaded, error: StartError) -> anyhow::Error {
    match error {
        StartError::Setting(invalid) => loaded.blame(invalid).into(),
        other => other.into(),
    }
}

fn metrics_for(settings: &Settings) -> anyhow::Result<Arc<Metrics>> {
    let members = settings.network.has_members().then(|| NetworkSettings::LINK.into());
    let producers = settings.ndn.is_on().then(|| NdnSettings::LINK.into());
    let links: Vec<_> =
        settings.links.iter().map(|link| link.name.clone()).chain(producers).chain(members).collect();
    let disks: Vec<_> = settings.disks.iter().map(|disk| disk.path.display().to_string()).collect();
    Ok(Arc::new(Metrics::new(&links, &disks)?))
}

fn upstreams_for(loaded: &Loaded, metrics: &Metrics) -> anyhow::Result<Vec<Option<Arc<HttpUpstream>>>> {
    let links = loaded.settings.links.iter().zip(&metrics.links).enumerate();
    let upstreams = links.map(|(at, (link, metrics))| {
        let blame =
            |Invalid { key, problem }| loaded.blame(Invalid::new(format!("link[{at}].{key}"), problem));
        let upstream = link.as_http().map(|link| HttpUpstream::new(link, metrics.clone()));
        Ok(upstream.transpose().map_err(blame)?.map(Arc::new))
    });
    upstreams.collect()
}

/// Reads every certificate and key that a start would.
pub fn check_tls(loaded: &Loaded) -> anyhow::Result<()> {
    tls::acceptor(&loaded.settings.certificates).map_err(|invalid| loaded.blame(invalid))?;
    upstreams_for(loaded, &*metrics_for(&loaded.settings)?).map(drop)
}

async fn sample_rates(metrics: Arc<Metrics>, interval: Duration) {
    loop {
        let began = Instant::now();
        tokio::time::sleep(interval).await;
        metrics.links.iter().for_each(|link| link.bill.sample(began.elapsed()));
    }
}

pub struct Daemon {
    pub router: Arc<Router>,
    pub viewers: Listeners,
    pub tls_addresses: Vec<SocketAddr>,
    pub admin: Listeners,
    pub ndn: ndn::Listeners,
    server: Arc<Server>,
    settings: Settings,
    log_writer: Option<JoinHandle<()>>,
}

impl Daemon {
    pub fn start(loaded: &Loaded) -> anyhow::Result<Self> {
        let settings = &loaded.settings;
        // The store comes last, so that no other mistake leaves a new file behind.
        let bind = |key, addresses| {
            Listeners::bind(addresses).map_err(|error| loaded.blame(Invalid::new(key, error.to_string())))
        };
        let mut viewers = bind("http.listen", &settings.http.listen)?;
        let secure = bind("tls.listen", &settings.tls.listen)?;
        let admin = bind("admin.listen", &settings.admin.listen)?;
        let ndn = ndn::Listeners::bind(&settings.ndn.listen)
            .map_err(|error| loaded.blame(Invalid::new("ndn.listen", error.to_string())))?;
        let tls_addresses = secure.addresses.clone();
        if let Some(acceptor) =
            tls::acceptor(&settings.certificates).map_err(|invalid| loaded.blame(invalid))?
        {
            viewers.add_tls(secure, &acceptor);
        }
        let metrics = metrics_for(settings)?;
        let upstreams = upstreams_for(loaded, &metrics)?;
        let log = Some(&settings.access_log).filter(|log| !log.path.as_os_str().is_empty()).map(|log| {
            let blame = |error| {
                loaded.blame(Invalid::new("access_log.path", format!("cannot open {:?}: {error}", log.path)))
            };
            AccessLog::start(log, metrics.dropped_log_lines.clone()).map_err(blame)
        });
        let (log, log_writer) = log.transpose()?.unzip();
        let store = store::open(settings, metrics.clone()).map_err(|error| explain(loaded, error))?;

        let faces = upstreams.iter().map(|upstream| upstream.clone().map(|it| it as Arc<dyn Upstream>));
        let members = Members::new(settings, metrics.clone());
        let owners = members.clone().map(|members| members as Arc<dyn Owners>);
        let router = Router::new(settings, faces, owners, store, metrics);
        let server = Server::new(settings, router.clone(), upstreams, members, log);
        Ok(Self {
            router,
            viewers,
            tls_addresses,
            admin,
            ndn,
            server,
            settings: settings.clone(),
            log_writer,
        })
    }

    /// Serves until `stop`, and then leaves the store so that a restart finds all of it.
    pub async fn run(self, stop: impl Future<Output = ()> + Clone) {
        let Self { router, viewers, admin, ndn, server, settings, log_writer, .. } = self;
        let forwarder = settings.ndn.is_on().then(|| Forwarder::new(&settings, server.clone()));
        let commands = Arc::new(Admin { server: server.clone(), settings: settings.admin });
        tokio::spawn(server.clone().relearn());
        server.members.clone().map(|members| tokio::spawn(members.keep_roll()));
        tokio::spawn(sample_rates(router.metrics.clone(), settings.bill.interval.0));
        let connections = Some(router.metrics.connections.clone());
        tokio::join!(
            OptionFuture::from(forwarder.map(|forwarder| forwarder.run(ndn, stop.clone()))),
            viewers.serve(
                settings.http,
                connections,
                move |request, peer| server.clone().respond(request, peer),
                stop.clone()
            ),
            admin.serve(
                HttpSettings::default(),
                None,
                move |request, _| commands.clone().respond(request),
                stop
            ),
        );
        let close = async {
            router.seal_all_packs().await;
            router.store.close().await;
        };
        if tokio::time::timeout(FLUSH_WAIT, close).await.is_err() {
            tracing::error!("a disk did not finish its writes; the newest content may be fetched again");
        }
        let _ =
            tokio::time::timeout(LOG_WAIT, tokio::task::spawn_blocking(|| log_writer.map(JoinHandle::join)))
                .await;
    }
}
