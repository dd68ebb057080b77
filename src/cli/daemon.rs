//! Puts a whole router together: store, links, HTTP face and admin listener.

use std::sync::Arc;
use std::time::Duration;

use crate::admin;
use crate::config::{self, Flags, HttpSettings, Loaded};
use crate::face::http::listener::Listeners;
use crate::face::http::{HttpUpstream, Server};
use crate::metrics::Metrics;
use crate::router::{Router, Upstream};
use crate::store::{self, StartError};

/// How long a stop waits for the SSDs to take what is queued.
const FLUSH_WAIT: Duration = Duration::from_secs(30);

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

pub struct Daemon {
    pub router: Arc<Router>,
    pub viewers: Listeners,
    pub admin: Listeners,
    server: Arc<Server>,
    limits: HttpSettings,
}

impl Daemon {
    pub fn start(loaded: &Loaded) -> anyhow::Result<Self> {
        let settings = &loaded.settings;
        // Before the store, so that a port in use leaves no new file behind.
        let bind = |key, addresses| {
            Listeners::bind(addresses)
                .map_err(|error| loaded.blame(config::Invalid::new(key, error.to_string())))
        };
        let viewers = bind("http.listen", &settings.http.listen)?;
        let admin = bind("admin.listen", &settings.admin.listen)?;

        let links: Vec<_> = settings.links.iter().map(|link| link.name.clone()).collect();
        let disks: Vec<_> = settings.disks.iter().map(|disk| disk.path.display().to_string()).collect();
        let metrics = Arc::new(Metrics::new(&links, &disks)?);
        let store = store::open(settings, metrics.clone()).map_err(|error| explain(loaded, error))?;

        let links = settings.links.iter().cloned().zip(metrics.links.iter().cloned());
        let upstreams: Vec<_> =
            links.map(|(link, metrics)| Arc::new(HttpUpstream::new(link, metrics))).collect();
        let faces = upstreams.iter().map(|upstream| upstream.clone() as Arc<dyn Upstream>);
        let router = Router::new(settings, faces, store, metrics);
        let server = Server::new(router.clone(), upstreams);
        Ok(Self { router, viewers, admin, server, limits: settings.http.clone() })
    }

    /// Serves until `stop`, and then leaves the store so that a restart finds all of it.
    pub async fn run(self, stop: impl Future<Output = ()> + Clone) {
        let Self { router, viewers, admin, server, limits } = self;
        let (connections, for_admin) = (router.metrics.connections.clone(), router.clone());
        tokio::join!(
            viewers.serve(
                limits,
                Some(connections),
                move |request, pace| server.clone().respond(request, pace),
                stop.clone()
            ),
            admin.serve(
                HttpSettings::default(),
                None,
                move |request, _| admin::respond(for_admin.clone(), request),
                stop
            ),
        );
        if tokio::time::timeout(FLUSH_WAIT, router.store.close()).await.is_err() {
            tracing::error!("a disk did not finish its writes; the newest content may be fetched again");
        }
    }
}
