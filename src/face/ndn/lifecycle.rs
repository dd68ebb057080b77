//! How faces come and go: peers that connect, links that are kept connected, and the clock.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::face::{Face, Link, Rights};
use super::forwarder::Forwarder;
use super::gateway::{Cursors, Gateway};
use super::routes::{Hop, Routes};
use super::wire::{Connection, End, Gate, Listeners, Reassembly};
use crate::config::{LinkPrice, LinkUrl, NdnAddress, NdnSettings, Network, Settings};
use crate::face::http::Server;
use crate::metrics::Dropped;
use crate::packet::{MAX_FRAME_BYTES, NameBuf};
use crate::router::LinkId;

const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_ROUTE_SWEEP: u64 = 200;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// For a TCP peer that is not trusted, and for a UDP peer that has a route or waits for Data.
const IDLE_LIMIT: Duration = Duration::from_secs(600);

/// An NDN link of the settings.
#[derive(Clone)]
pub struct Uplink {
    link: Arc<Link>,
    address: NdnAddress,
    connect_timeout: Duration,
    /// Each with the link's place in that route.
    prefixes: Vec<(NameBuf, u64)>,
}

impl Forwarder {
    /// Only if the settings turn NDN on.
    pub fn new(settings: &Settings, http: Arc<Server>) -> Arc<Self> {
        let router = http.router.clone();
        let link = |at: usize, name: &str, price| {
            let metrics = router.metrics.links[at].clone();
            Arc::new(Link { id: LinkId(at), name: name.into(), price, metrics, untagged: Once::new() })
        };
        let uplinks = settings.links.iter().enumerate().filter_map(|(at, own)| {
            let LinkUrl::Ndn(address) = own.url.clone() else { return None };
            let prefixes = settings.routes.iter().filter_map(|route| {
                Some((route.for_interests()?, route.links.iter().position(|name| *name == own.name)? as u64))
            });
            let (link, connect_timeout) = (link(at, &own.name, own.price), own.connect_timeout.0);
            Some(Uplink { link, address, connect_timeout, prefixes: prefixes.collect() })
        });
        let producers =
            link(settings.links.len(), NdnSettings::LINK, LinkPrice::Fixed(settings.ndn.producer_price));
        producers.metrics.up.set(1);
        Arc::new(Self {
            settings: settings.ndn.clone(),
            trusted_routers: settings.network.trusted.clone(),
            faces: Default::default(),
            routes: Routes::new(router.clone()),
            gateway: Gateway::new(&settings.routes, http),
            uplinks: uplinks.collect(),
            producers,
            pending: 0.into(),
            router,
        })
    }

    pub async fn run(self: Arc<Self>, listeners: Listeners, stop: impl Future<Output = ()>) {
        let mut tasks: JoinSet<_> =
            self.uplinks.iter().map(|it| self.clone().keep_connected(it.clone())).collect();
        tasks.spawn(self.clone().keep_time());
        tasks.spawn(listeners.serve(self));
        stop.await;
        tasks.shutdown().await;
    }

    async fn keep_time(self: Arc<Self>) {
        for tick in 1u64.. {
            sleep(TICK).await;
            let now = Instant::now();
            let expired = self.router.interests().expire(now);
            self.router.metrics.ndn.dropped[Dropped::Expired].inc_by(expired as u64);
            self.router.seal_due_packs();
            if tick.is_multiple_of(TICKS_PER_ROUTE_SWEEP) {
                self.routes.remove_all(|hop| hop.expires.is_some_and(|expires| expires <= now));
            }
        }
    }

    async fn keep_connected(self: Arc<Self>, Uplink { link, address, connect_timeout, prefixes }: Uplink) {
        let (health, mut last_told) = (self.router.health_of(link.id), String::new());
        loop {
            let end = match timeout(connect_timeout, Connection::to(&address)).await {
                Ok(Ok(connection)) => {
                    // Over UDP, only Data shows that the link is up.
                    health.filter(|_| connection.is_stream()).inspect(|health| health.note(false));
                    let face = self.open(&connection, Rights::default(), link.clone());
                    for (prefix, cost) in &prefixes {
                        self.routes
                            .add(prefix.as_name(), Hop { face: face.clone(), cost: *cost, expires: None });
                    }
                    self.listen_to(face, connection).await
                }
                Ok(Err(error)) => error.into(),
                Err(_) => End::TimedOut,
            };
            link.metrics.errors.inc();
            if std::mem::replace(&mut last_told, end.to_string()) != last_told {
                tracing::warn!(link = link.name, url = %address, "{end}; connecting again");
            }
            health.inspect(|health| health.note_down());
            sleep(RECONNECT_PAUSE).await;
        }
    }

    fn open(&self, connection: &Connection, rights: Rights, link: Arc<Link>) -> Arc<Face> {
        let face = Face::new(connection.outbox.clone(), rights, link, self.router.metrics.clone());
        self.faces.insert(face.id, face.clone());
        self.router.metrics.ndn.faces.inc();
        face
    }

    /// Until the connection ends. Then the face is closed.
    async fn listen_to(self: &Arc<Self>, face: Arc<Face>, mut connection: Connection) -> End {
        let (mut cursors, mut reassembly) = (Cursors::default(), Reassembly::default());
        let end = loop {
            let whole = match connection.next().await {
                Ok(frame) if frame.len() > MAX_FRAME_BYTES => Err(Dropped::Oversized),
                Ok(frame) => reassembly.whole(frame).map_err(|_| Dropped::Malformed),
                Err(End::Silent(time))
                    if time < IDLE_LIMIT && (connection.is_stream() || face.is_in_use()) =>
                {
                    continue;
                }
                Err(end) => break end,
            };
            let taken =
                whole.and_then(|whole| whole.map_or(Ok(()), |it| self.receive(&face, &mut cursors, &it)));
            taken.unwrap_or_else(|dropped| self.count_drop(dropped));
        };
        match end {
            End::Malformed => self.count_drop(Dropped::Malformed),
            End::Oversized => self.count_drop(Dropped::Oversized),
            _ => {}
        }
        if face.has_had_routes.load(Relaxed) {
            self.routes.remove_all(|hop| hop.face.id == face.id);
        }
        self.faces.remove(&face.id);
        if face.is_in_use() {
            self.router.interests().face_closed(face.id, Instant::now());
        }
        self.router.metrics.ndn.faces.dec();
        end
    }
}

impl Gate for Forwarder {
    fn settings(&self) -> &NdnSettings {
        &self.settings
    }

    fn count_drop(&self, dropped: Dropped) {
        self.router.metrics.ndn.dropped[dropped].inc();
    }

    async fn serve(self: Arc<Self>, connection: Connection, peer: Option<IpAddr>) {
        let rights = Rights {
            is_local: peer.is_none_or(|peer| peer.is_loopback()),
            may_register: peer.is_none_or(|peer| Network::any_has(&self.settings.trusted, peer)),
            gets_tags: Network::any_has(&self.trusted_routers, peer.unwrap_or(IpAddr::from([127, 0, 0, 1]))),
        };
        let face = self.open(&connection, rights, self.producers.clone());
        let end = self.listen_to(face, connection).await;
        tracing::debug!(?peer, "an NDN face has closed: {end}");
    }
}
