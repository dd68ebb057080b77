//! This router as a client of the other members: it fetches from a name's owner, and sends purges and pushes.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt};
use http::{HeaderMap, Method, StatusCode};

use super::membership::{Member, Membership, State};
use super::protocol::{self, ID, PurgeMessage, SECRET, Sender};
use crate::config::{NetworkMode, Settings};
use crate::http::origin::client_request::ClientRequest;
use crate::metrics::Metrics;
use crate::object::{Failure, Name, Purge};
use crate::upstream::{Body, BodySource, Content, FetchRequest, Reply, rendezvous};

/// How many owners one fetch tries.
const MAX_ATTEMPTS: usize = 2;

pub struct Cluster {
    membership: Membership,
    /// Whether this router's SSD may also hold what other routers own.
    pub may_keep_copies: bool,
}

impl Cluster {
    /// Returns `None` if the settings name no members. `old` is the cluster from before a reload.
    pub fn new(settings: &Settings, metrics: Arc<Metrics>, old: Option<&Self>) -> Option<Arc<Self>> {
        let membership = Membership::new(settings, metrics, old.map(|old| &old.membership))?;
        Some(Arc::new(Self { membership, may_keep_copies: settings.network.mode == NetworkMode::Cooperate }))
    }

    /// Keeps the membership up to date. Never returns.
    pub async fn monitor_members(self: Arc<Self>) {
        self.membership.monitor().await;
    }

    pub fn authenticate(&self, request: &HeaderMap) -> Sender {
        protocol::authenticate(request, &self.membership.secret)
    }

    /// The owner of `name` among the members that are not down, unless that is this router.
    pub fn other_owner(&self, request: &ClientRequest, name: &Name) -> Option<Arc<Member>> {
        let depth = request.target.route.settings.title_depth.map(|depth| depth.0);
        self.membership.other_owner(rendezvous::title_of(name.base(), depth))
    }

    /// The member to fetch `name` from. A member's request is never forwarded to another member.
    pub fn owner_to_ask(&self, request: &ClientRequest, name: &Name) -> Option<Arc<Member>> {
        self.other_owner(request, name).filter(|_| !request.is_member())
    }

    /// Sends a fetch to the owner of its name.
    pub async fn fetch(&self, request: &ClientRequest, fetch: FetchRequest<'_>) -> Result<Reply, Failure> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(owner) = self.owner_to_ask(request, fetch.name) else { break };
            tokio::select! {
                outcome = owner.upstream.fetch(request, fetch) => match outcome {
                    Err(Failure::Unreachable) => owner.mark_down("it cannot be reached"),
                    // Only a body with a validator can be resumed elsewhere. Any other gets its full read timeout.
                    Ok(Reply::Content(content)) if content.validator.is_provably(&content.validator) => {
                        return Ok(Reply::Content(abort_when_down(owner.clone(), content)));
                    }
                    outcome => return outcome,
                },
                () = owner.went_down() => {}
            }
        }
        Err(Failure::Unreachable)
    }

    /// Sends a purge to every other member. Returns how many carried it out, and why the rest did not.
    pub async fn purge(&self, purge: &Purge) -> (usize, Vec<String>) {
        let unresolved = self.membership.unresolved_names().await;
        let others = self.membership.others();
        let message = PurgeMessage::of(purge);
        let outcomes = join_all(others.iter().map(|member| self.purge_at(member, message.clone()))).await;
        let mut failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        let reached = others.len() - failures.len();
        failures.extend(unresolved.iter().map(|name| format!("{name} cannot be resolved")));
        (reached, failures)
    }

    /// Removes the owners' copies of `names`, which `request` has changed at the origin.
    pub async fn invalidate(&self, request: &ClientRequest, names: &[Name]) {
        for name in names {
            if let Some(owner) = self.other_owner(request, name) {
                let _ = self.purge_at(&owner, PurgeMessage::of_invalidation(name)).await;
            }
        }
    }

    async fn purge_at(&self, member: &Member, message: PurgeMessage) -> Result<(), String> {
        let headers = HeaderMap::from_iter([(SECRET, self.membership.secret.clone())]);
        let sending = member.upstream.client.send_control(message.method, headers, message.body);
        // A member that is loading its store counts as down, but still takes a purge.
        let give_up = async {
            if member.is(State::Down) {
                tokio::time::sleep(self.membership.read_timeout).await
            } else {
                member.went_down().await
            }
        };
        let why = tokio::select! {
            response = sending => match response {
                Ok(response) if response.status().is_success() && response.headers().contains_key(ID) => return Ok(()),
                Ok(response) if response.status() == StatusCode::NOT_IMPLEMENTED => {
                    "runs an older release, which has no tags and no soft purge".into()
                }
                Ok(response) => format!("answered {}", response.status()),
                Err(_) => "cannot be reached".into(),
            },
            () = give_up => "does not answer".into(),
        };
        Err(format!("{} {why}", member.address))
    }

    /// Returns `None` if this router stores the target of a push itself. Otherwise the owner is chosen now, and the
    /// future has it store whatever it still lacks.
    pub fn push_to_owner<'a>(
        &'a self,
        request: &'a ClientRequest,
    ) -> Option<impl Future<Output = Result<(), String>> + 'a> {
        let owner = self.other_owner(request, &request.target.name).filter(|_| !self.may_keep_copies)?;
        Some(async move {
            let target = request.target.path_and_query.as_str().as_bytes();
            let why = match owner.upstream.send(request, Method::PUT, target, HeaderMap::new()).await {
                Ok(response) if response.status().is_success() => return Ok(()),
                Ok(mut response) => match response.body_mut().next().await {
                    Some(Ok(text)) => String::from_utf8_lossy(&text).into(),
                    _ => response.status().to_string(),
                },
                Err(Failure::Misdirected) => "it has other members or other routes".into(),
                Err(_) => "it does not answer".into(),
            };
            Err(format!("at its owner {}: {why}", owner.address))
        })
    }
}

/// Makes the body fail instead of waiting for a member that is down.
fn abort_when_down(member: Arc<Member>, mut content: Content) -> Content {
    let went_down = async move { member.went_down().await }.boxed();
    content.body = Body::new(UntilDown { body: content.body, went_down });
    content
}

struct UntilDown {
    body: Body,
    went_down: BoxFuture<'static, ()>,
}

impl BodySource for UntilDown {
    fn poll_read(&mut self, task: &mut Context<'_>, out: &mut [u8]) -> Poll<Result<usize, Failure>> {
        match self.body.poll_read(task, out) {
            Poll::Pending => self.went_down.poll_unpin(task).map(|()| Err(Failure::Broken)),
            read => read,
        }
    }
}
