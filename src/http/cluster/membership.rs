//! Who the members are, and which of them are up. Each router finds that out for itself, by DNS and by probes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, timeout};

use super::protocol::MemberSigner;
use super::protocol::{ID, SECRET};
use crate::config::{HttpUrl, LinkPrice, LinkSettings, NetworkSettings, Settings, Wait};
use crate::http::cache::headers;
use crate::http::origin::OriginClient;
use crate::http::origin::client_request::CDN_ID;
use crate::metrics::{MemberState, Metrics};
use crate::upstream::rendezvous;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// For a DNS lookup, a connection or a probe.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Unknown,
    Down,
    Up,
    /// The member is this very process.
    Own,
}

pub struct Member {
    /// As the settings or DNS give it, which is what every router hashes.
    pub address: String,
    pub upstream: OriginClient,
    state: watch::Sender<State>,
    /// Why the member was last marked down.
    last_failure: Mutex<String>,
}

impl Member {
    pub fn is(&self, state: State) -> bool {
        *self.state.borrow() == state
    }

    pub fn mark_down(&self, why: impl std::fmt::Display) {
        let why = why.to_string();
        let previous_failure = std::mem::replace(&mut *self.last_failure.lock(), why.clone());
        let previous_state = self.state.send_replace(State::Down);
        if previous_state != State::Down || previous_failure != why {
            tracing::warn!(member = self.address, "the member is down: {why}");
        }
    }

    pub async fn went_down(&self) {
        let _ = self.state.subscribe().wait_for(|state| *state == State::Down).await;
    }
}

pub struct Membership {
    pub secret: HeaderValue,
    /// Longer than an owner waits for any origin.
    pub read_timeout: Duration,
    /// Members are taken to have the same `http.proxy_protocol`.
    has_proxy_protocol: bool,
    settings: NetworkSettings,
    members: RwLock<Vec<Arc<Member>>>,
    /// The DNS names that have no address; `None` until the first round of probes is complete.
    unresolved: watch::Sender<Option<Vec<String>>>,
    metrics: Arc<Metrics>,
}

impl Membership {
    /// Starts with the members of `old`, the membership from before a reload, unless the secret has changed.
    pub fn new(settings: &Settings, metrics: Arc<Metrics>, old: Option<&Self>) -> Option<Self> {
        if !settings.network.has_members() {
            return None;
        }
        let mut secret = HeaderValue::from_str(&settings.network.secret.0).ok()?;
        secret.set_sensitive(true);
        let origin_timeouts = settings.links.iter().map(|link| link.connect_timeout.0 + link.read_timeout.0);
        let members = old.filter(|old| old.secret == secret).map(|old| old.members.read().clone());
        Some(Self {
            secret,
            read_timeout: origin_timeouts.max().unwrap_or_default() + Duration::from_secs(5),
            has_proxy_protocol: settings.http.proxy_protocol.0,
            settings: settings.network.clone(),
            members: RwLock::new(members.unwrap_or_default()),
            unresolved: watch::Sender::new(None),
            metrics,
        })
    }

    /// The owner of `title` among the members that are not down, unless that is this router.
    pub fn other_owner(&self, title: &[u8]) -> Option<Arc<Member>> {
        let members = self.members.read();
        let candidates = members.iter().filter(|member| !member.is(State::Down));
        let owner = candidates.max_by_key(|member| rendezvous::score(&member.address, title))?;
        (!owner.is(State::Own)).then(|| owner.clone())
    }

    /// All members but this router, also those that are down.
    pub fn others(&self) -> Vec<Arc<Member>> {
        self.members.read().iter().filter(|member| !member.is(State::Own)).cloned().collect()
    }

    /// Waits for the first round of probes, and returns the DNS names that have no address.
    pub async fn unresolved_names(&self) -> Vec<String> {
        let _ = self.unresolved.subscribe().wait_for(Option::is_some).await;
        self.unresolved.borrow().clone().unwrap_or_default()
    }

    /// Discovers and probes the members at intervals. Never returns.
    pub async fn monitor(&self) {
        let mut ticks = tokio::time::interval(PROBE_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut discovered = vec![None; self.settings.discover.len()];
        let mut was_member = true;
        loop {
            ticks.tick().await;
            self.discover(&mut discovered).await;
            let listed = self.settings.members.iter().map(|member| &member.0);
            let members = self.members_at(listed.chain(discovered.iter().flatten().flatten()).collect());
            join_all(members.iter().map(|member| self.probe(member))).await;

            let down = members.iter().filter(|member| member.is(State::Down)).count();
            self.metrics.members[MemberState::Down].set(down as i64);
            self.metrics.members[MemberState::Up].set((members.len() - down) as i64);
            let is_member = members.iter().any(|member| member.is(State::Own));
            if was_member && !is_member {
                tracing::warn!(
                    "this router is not among its members, so it owns nothing while any of them is up"
                );
            }
            was_member = is_member;
            *self.members.write() = members;
            let names = self.settings.discover.iter().zip(&discovered);
            let unresolved = names.filter(|(_, addresses)| addresses.as_ref().is_none_or(Vec::is_empty));
            self.unresolved.send_replace(Some(unresolved.map(|(name, _)| name.0.clone()).collect()));
        }
    }

    /// Updates the addresses of each DNS name. A name that cannot be resolved keeps its last addresses.
    async fn discover(&self, discovered: &mut [Option<Vec<String>>]) {
        for (name, known) in self.settings.discover.iter().zip(discovered) {
            let lookup = timeout(TIMEOUT, tokio::net::lookup_host(&name.0)).await;
            match lookup.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(addresses) => {
                    // A router with an address of each family is one member.
                    let mut addresses: Vec<_> = addresses.collect();
                    if addresses.iter().any(SocketAddr::is_ipv4) {
                        addresses.retain(SocketAddr::is_ipv4);
                    }
                    *known = Some(addresses.iter().map(SocketAddr::to_string).collect());
                }
                Err(error) if known.is_none() => {
                    tracing::warn!(name = name.0, "cannot resolve the members' name: {error}");
                    *known = Some(Vec::new());
                }
                Err(_) => {}
            }
        }
    }

    /// A member that is known already keeps its state and its connections.
    fn members_at(&self, addresses: BTreeSet<&String>) -> Vec<Arc<Member>> {
        let known = self.members.read().clone();
        let member_at = |address: &String| match known.iter().find(|member| member.address == *address) {
            Some(member) => Some(member.clone()),
            None => self.new_member(address),
        };
        addresses.into_iter().take(NetworkSettings::MAX_MEMBERS).filter_map(member_at).collect()
    }

    fn new_member(&self, address: &str) -> Option<Arc<Member>> {
        let link = LinkSettings {
            name: NetworkSettings::LINK.into(),
            price: LinkPrice::Tagged,
            connect_timeout: Wait(TIMEOUT),
            read_timeout: Wait(self.read_timeout),
            sends_proxy_header: self.has_proxy_protocol,
            ..LinkSettings::origin(format!("http://{address}").parse::<HttpUrl>().ok()?)
        };
        let metrics = self.metrics.links.named(NetworkSettings::LINK);
        Some(Arc::new(Member {
            address: address.into(),
            upstream: OriginClient::of_member(link, metrics, Arc::new(MemberSigner(self.secret.clone())))
                .ok()?,
            state: watch::Sender::new(State::Unknown),
            last_failure: Mutex::default(),
        }))
    }

    async fn probe(&self, member: &Member) {
        let headers = HeaderMap::from_iter([(SECRET, self.secret.clone())]);
        let sending = member.upstream.client.send_control(Method::OPTIONS, headers, Default::default());
        let response = match timeout(TIMEOUT, sending).await {
            Ok(Ok(response)) => response,
            Ok(Err(why)) => return member.mark_down(why),
            Err(_) => return member.mark_down("it does not answer"),
        };
        match (response.status(), headers::text(response.headers(), ID)) {
            (_, Some(id)) if id == *CDN_ID => {
                member.state.send_replace(State::Own);
            }
            (StatusCode::NO_CONTENT, Some(_)) => {
                if member.state.send_replace(State::Up) != State::Up {
                    tracing::info!(member = member.address, "the member is up");
                }
            }
            (_, Some(_)) => member.mark_down("its store is loading"),
            (StatusCode::FORBIDDEN, None) => member.mark_down("it has another network.secret"),
            (_, None) => member.mark_down("it is not a forebay with members"),
        }
    }
}
