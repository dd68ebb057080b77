//! Checks a request's token, by the kind that its route has. Each kind has a file.
//!
//! A new kind also needs its settings in `config/auth.rs`, and its places in a request in `routes/carriers.rs`.

mod akamai;
mod carry_over;
mod jwt;
mod key_set;
mod secure_link;
mod service;
mod token_keys;
mod verdict;

use std::sync::Arc;

pub use carry_over::Verified;
pub use token_keys::Token;

use self::akamai::Akamai;
use self::carry_over::{Carrier, Shown};
use self::jwt::{Jwt, KnownTokens};
use self::secure_link::SecureLink;
use self::service::{Answers, Service};
use self::verdict::{Denial, Grant};
use super::reply::Reply;
use crate::config::{AuthSettings, Invalid, KeySetSource, RouteSettings};
use crate::http::origin::client_request::{Client, ClientRequest};
use crate::http::routes::Target;
use crate::runtime::Timestamp;

enum Verifier {
    SecureLink(SecureLink),
    Jwt(Jwt),
    Akamai(Akamai),
    Service(Service),
}

/// A verifier, with the settings that it was made from.
type Configured = Arc<(AuthSettings, Verifier)>;

pub struct Auth {
    /// By the route's position; `None` for one without `auth`. Routes with equal settings share a verifier.
    verifiers: Vec<Option<Configured>>,
    known_jwts: Arc<KnownTokens>,
    answers: Arc<Answers>,
}

impl Auth {
    pub fn new(routes: &[RouteSettings], old: Option<&Self>) -> Result<Self, Invalid> {
        let mut auth = Self {
            verifiers: Vec::new(),
            known_jwts: old.map_or_else(Arc::default, |old| old.known_jwts.clone()),
            answers: old.map_or_else(Arc::default, |old| old.answers.clone()),
        };
        for (at, route) in routes.iter().enumerate() {
            let verifier = route.auth.as_ref().map(|settings| auth.verifier_for(settings, old)).transpose();
            let locate = |Invalid { key, problem }| Invalid::new(format!("route[{at}].auth.{key}"), problem);
            auth.verifiers.push(verifier.map_err(locate)?);
        }
        Ok(auth)
    }

    fn verifier_for(&self, settings: &AuthSettings, old: Option<&Self>) -> Result<Configured, Invalid> {
        let old = old.filter(|_| !reads_files(settings)).into_iter().flat_map(|old| &old.verifiers);
        if let Some(equal) = self.verifiers.iter().chain(old).flatten().find(|it| it.0 == *settings) {
            return Ok(equal.clone());
        }
        let verifier = match settings {
            AuthSettings::SecureLink(settings) => Verifier::SecureLink(SecureLink::new(settings)),
            AuthSettings::Jwt(settings) => Verifier::Jwt(Jwt::new(settings, self.known_jwts.clone())?),
            AuthSettings::Akamai(settings) => Verifier::Akamai(Akamai::new(settings)),
            AuthSettings::Request(settings) => {
                Verifier::Service(Service::new(settings, self.answers.clone())?)
            }
        };
        Ok(Arc::new((settings.clone(), verifier)))
    }

    /// `None` if the request needs no token.
    pub async fn check(
        &self,
        request: &ClientRequest,
        client: &Client,
    ) -> Result<Option<Verified>, Box<Reply>> {
        let route = &request.target.route;
        if !route.settings.needs_token() {
            return Ok(None);
        }
        let verifier = self.verifiers[route.id.0].as_deref().map(|(_, verifier)| verifier);
        // Boxed, so that requests on other routes do not pay for the future's size.
        let verified = Box::pin(first_valid(verifier, request, client)).await;
        verified.map(Some).map_err(|denial| denial.reply(route.settings.auth.as_ref()))
    }
}

/// A reload reads files again.
fn reads_files(settings: &AuthSettings) -> bool {
    match settings {
        AuthSettings::Jwt(jwt) => jwt.ca.is_some() || matches!(jwt.jwks, Some(KeySetSource::File(_))),
        AuthSettings::Request(service) => service.ca.is_some(),
        AuthSettings::SecureLink(_) | AuthSettings::Akamai(_) => false,
    }
}

/// Tries each token that the request shows. An error tells what is wrong with the first. No `verifier` means `token_keys`.
async fn first_valid(
    verifier: Option<&Verifier>,
    request: &ClientRequest,
    client: &Client,
) -> Result<Verified, Denial> {
    let now = Timestamp::now();
    let own = match verifier {
        Some(Verifier::SecureLink(secure_link)) => secure_link.shown_in(request),
        _ => carry_over::in_query(request),
    };
    let bearer = jwt::bearer(request).filter(|_| matches!(verifier, Some(Verifier::Jwt(_))));
    let mut shown = carry_over::all_shown(request, own).chain(bearer);
    let mut first_denial = None;
    let mut token = shown.next();
    // The service may go by a session's cookie, so it is asked even without a token.
    if token.is_none() && matches!(verifier, Some(Verifier::Service(_))) {
        token = Some(Shown { text: "".into(), carrier: Carrier::Header });
    }
    while let Some(Shown { text, carrier }) = token {
        let verdict: Result<Grant, Denial> = match verifier {
            None => token_keys::verify(&text, &request.target, now),
            Some(Verifier::SecureLink(secure_link)) => secure_link.verify(&text, request, client, now),
            Some(Verifier::Jwt(jwt)) => jwt.verify(&text, &request.target, now).await,
            Some(Verifier::Akamai(akamai)) => akamai.verify(&text, &request.target, client.address, now),
            Some(Verifier::Service(service)) => Box::pin(service.ask(&text, request, client, now)).await,
        };
        match verdict {
            Ok(grant) => return Ok(Verified::new(&text, carrier, grant, now)),
            Err(denial @ (Denial::ByService(..) | Denial::Unchecked)) => return Err(denial),
            Err(denial) => _ = first_denial.get_or_insert(denial),
        }
        token = shown.next();
    }
    Err(first_denial.unwrap_or(Denial::Missing))
}

/// A prefetch gives nothing to the client, so a wrong guess here costs only a fetch.
pub fn allows_prefetch(request: &ClientRequest, predicted: &Target) -> bool {
    let route = &predicted.route.settings;
    if !route.needs_token() {
        return true;
    }
    if route.auth.is_none() && !request.is_member() {
        let mut shown = carry_over::all_shown(request, carry_over::in_query(request));
        return shown.any(|token| token_keys::verify(&token.text, predicted, Timestamp::now()).is_ok());
    }
    // A member does not send its client's token, and other kinds may sign each segment by itself.
    let own = request.target.path_and_query.path();
    request.target.route.settings.needs_token()
        && predicted.path_and_query.path().starts_with(&own[..=own.rfind('/').unwrap_or(0)])
}
