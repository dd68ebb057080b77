//! Puts new settings in force, all of them or none.
//!
//! A reload makes a new server and a new router around the same store and PIT. A request keeps those that it began
//! with, so nothing changes under a response.

use std::sync::Arc;

use anyhow::anyhow;
use futures_util::future::OptionFuture;
use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, spawn_blocking};

use crate::admin::ReloadRequest;
use crate::config::{Flags, Invalid, LinkSettings, Loaded};
use crate::face::http::{HttpUpstream, Members, Server, tls};
use crate::face::ndn::{Forwarder, Gateway};
use crate::metrics::{Metrics, Reloaded};
use crate::router::Upstream;

/// All that can fail in making use of valid settings.
pub struct Prepared {
    /// One for each link; `None` for an NDN link.
    pub upstreams: Vec<Option<Arc<HttpUpstream>>>,
    pub keys: tls::Keys,
}

impl Prepared {
    pub fn new(loaded: &Loaded, metrics: &Metrics) -> anyhow::Result<Self> {
        let keys = tls::Keys::read(&loaded.settings.certificates).map_err(|invalid| loaded.blame(invalid))?;
        let upstreams = loaded.settings.links.iter().enumerate().map(|(at, link)| {
            let blame =
                |Invalid { key, problem }| loaded.blame(Invalid::new(format!("link[{at}].{key}"), problem));
            let upstream = link.as_http().map(|own| HttpUpstream::new(own, metrics.links.named(&link.name)));
            Ok(upstream.transpose().map_err(blame)?.map(Arc::new))
        });
        Ok(Self { upstreams: upstreams.collect::<anyhow::Result<_>>()?, keys })
    }

    pub fn faces(&self) -> Vec<Option<Arc<dyn Upstream>>> {
        self.upstreams.iter().map(|upstream| upstream.clone().map(|it| it as _)).collect()
    }
}

pub struct Reloader {
    pub forwarder: Option<Arc<Forwarder>>,
    flags: Flags,
    current: watch::Sender<Arc<Server>>,
    certificates: Arc<tls::Certificates>,
    /// The task that keeps the current members' roll.
    roll: JoinSet<()>,
}

impl Reloader {
    pub fn new(
        flags: Flags,
        server: Arc<Server>,
        certificates: Arc<tls::Certificates>,
        forwarder: Option<Arc<Forwarder>>,
    ) -> Self {
        let mut reloader = Self {
            forwarder,
            flags,
            current: watch::Sender::new(server),
            certificates,
            roll: JoinSet::new(),
        };
        reloader.keep_roll();
        reloader.tidy_metrics();
        reloader
    }

    pub fn current(&self) -> watch::Receiver<Arc<Server>> {
        self.current.subscribe()
    }

    /// One reload at a time.
    pub async fn run(mut self, mut hangups: Option<Signal>, mut requests: mpsc::Receiver<ReloadRequest>) {
        let metrics = self.current.borrow().router.metrics.clone();
        loop {
            let asker = tokio::select! {
                Some(Some(())) = OptionFuture::from(hangups.as_mut().map(Signal::recv)) => None,
                Some(asker) = requests.recv() => Some(asker),
                else => return,
            };
            let outcome = self.reload().await.map_err(|error| format!("{error:#}"));
            self.tidy_metrics();
            match &outcome {
                Ok(waiting) if waiting.is_empty() => tracing::info!("the settings are reloaded"),
                Ok(waiting) => tracing::warn!(
                    "the settings are reloaded, but these need a restart: {}",
                    waiting.join(", ")
                ),
                Err(why) => tracing::error!("the old settings stay in force: {why}"),
            }
            outcome
                .iter()
                .for_each(|waiting| metrics.process.settings_awaiting_restart.set(waiting.len() as i64));
            metrics.process.last_reload_failed.set(outcome.is_err().into());
            metrics.process.reloads[if outcome.is_ok() { Reloaded::Applied } else { Reloaded::Refused }]
                .inc();
            drop(asker.map(|asker| asker.send(outcome)));
        }
    }

    /// Returns the keys that have changed and need a restart.
    async fn reload(&mut self) -> anyhow::Result<Vec<String>> {
        let (flags, old) = (self.flags.clone(), self.current.borrow().clone());
        let running = old.clone();
        let prepare = move || {
            let mut loaded = super::load_settings(&flags)?;
            // An editor or a deployment that is caught halfway leaves an empty file, which is valid.
            let (old, new) = (&running.settings, &loaded.settings);
            let is_missed = |link: &LinkSettings| link.as_http().is_some() || !new.ndn.is_on();
            anyhow::ensure!(
                !new.links.is_empty() || !old.links.iter().any(is_missed),
                "the new ones have no [[link]], so every request would get 404"
            );
            let waiting = loaded.keep_what_needs_a_restart(&running.settings)?;
            anyhow::Ok((Prepared::new(&loaded, &running.router.metrics)?, loaded.settings, waiting))
        };
        let (prepared, settings, waiting) =
            spawn_blocking(prepare).await.map_err(|error| anyhow!(error))??;

        let members = Members::new(&settings, old.router.metrics.clone(), old.members.as_deref());
        let router = old.router.succeeded_by(&settings, prepared.faces(), members.clone().map(|it| it as _));
        router.store.change_admission(&old.settings, &settings);
        let server = old.succeeded_by(&settings, router, prepared.upstreams, members);
        self.certificates.replace(prepared.keys);
        if let Some(forwarder) = &self.forwarder {
            forwarder.follow(&settings, &server.router, Gateway::new(server.clone()));
        }
        self.current.send_replace(server);
        self.keep_roll();
        Ok(waiting)
    }

    fn keep_roll(&mut self) {
        self.roll = self.current.borrow().members.clone().map(Members::keep_roll).into_iter().collect();
    }

    /// Links that are gone, or that a refused file has named, have no series.
    fn tidy_metrics(&self) {
        let server = self.current.borrow();
        let metrics = &server.router.metrics;
        metrics.links.keep(&server.settings.link_prices());
        if server.members.is_none() {
            metrics.members.all().for_each(|count| count.set(0));
        }
    }
}
