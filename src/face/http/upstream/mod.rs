//! A link to an HTTP origin: asks for a span, and makes sense of whatever comes back.
//!
//! Origins answer ranges in many odd ways. When an answer leaves doubt about which bytes it holds, the whole
//! object is asked for instead, so that a part is never taken for the whole.

mod client;
mod connector;
mod ration;
mod reading;

use std::any::Any;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Method, StatusCode, header};

pub use client::OriginBody;
pub use connector::root_cause;

use self::client::Client;
use self::reading::{Reading, Verdict};
use super::caching::freshness::Exchange;
use super::caching::{attributes, conditions, range, vary};
use super::viewer::Viewer;
use super::{members, routes};
use crate::config::{HttpLink, Invalid};
use crate::metrics::LinkMetrics;
use crate::name::Span;
use crate::router::{Ask, Failure, Purpose, Reply, Upstream};
use crate::store::Timestamp;

/// The statuses by which an origin says that it has failed (RFC 5861, section 4).
pub fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

pub struct HttpUpstream {
    pub(super) client: Client,
    /// If it leads to a member.
    secret: Option<HeaderValue>,
}

impl Upstream for HttpUpstream {
    fn ask<'a>(&'a self, ask: Ask<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(async move {
            let mut verdict = self.exchange(ask, true, &[]).await?;
            // Some origins vary only once a request has the header. What is stored was for one without it.
            if let (Verdict::Reply(Reply::Content(content)), Purpose::Continue) = (&verdict, ask.purpose)
                && let Some(rule) = content.fork.clone()
            {
                verdict = self.exchange(ask, true, &rule).await?;
            }
            if let Verdict::Doubtful(_) = verdict {
                verdict = self.exchange(ask, false, &[]).await?;
            }
            match verdict {
                Verdict::Reply(reply) => Ok(reply),
                Verdict::Doubtful(why) => Err(self.client.invalid(why, ask.name)),
            }
        })
    }
}

impl HttpUpstream {
    /// An error's key is within the link's section.
    pub fn new(link: HttpLink, metrics: LinkMetrics) -> Result<Self, Invalid> {
        Ok(Self { client: Client::new(link, metrics)?, secret: None })
    }

    pub(super) fn of_member(
        link: HttpLink,
        metrics: LinkMetrics,
        secret: HeaderValue,
    ) -> Result<Self, Invalid> {
        Ok(Self { secret: Some(secret), ..Self::new(link, metrics)? })
    }

    /// Only the first try has a range and a condition. Headers in the rule `without` are left out,
    /// unless the name depends on them.
    async fn exchange(&self, ask: Ask<'_>, is_first_try: bool, without: &[u8]) -> Result<Verdict, Failure> {
        let viewer: &Viewer = (&**ask.viewer as &dyn Any).downcast_ref().ok_or(Failure::NoRoute)?;
        let mut request = viewer.shared_headers();
        vary::remove_unselected(&mut request, without, ask.name.selector());
        // What is stored for everyone is not encoded, and more of it must not be either.
        if !matches!(ask.purpose, Purpose::Discover) && !vary::depends_on_encoding(ask.name.selector()) {
            request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let stale = match ask.purpose {
            Purpose::Revalidate(object) if is_first_try => {
                Some(attributes::decode(&object.description().attributes))
            }
            _ => None,
        };
        let stale = stale.filter(|(status, _)| *status == StatusCode::OK).map(|(_, headers)| headers);
        stale.iter().for_each(|stored| conditions::ask_if_changed(&mut request, stored));
        let asked = Some(ask.span).filter(|&span| is_first_try && span != Span::ALL);
        request.extend(asked.map(|span| (header::RANGE, range::asking_for(span))));

        let sent = Timestamp::now();
        let mut headers = request.clone();
        self.secret.iter().for_each(|secret| members::introduce(&mut headers, secret, viewer));
        let response = self.client.send(Method::GET, routes::target_in(ask.name), headers).await?;
        if self.secret.is_some() && response.status() == StatusCode::MISDIRECTED_REQUEST {
            return Err(Failure::Misdirected);
        }
        let (exchange, price) = (Exchange { sent, received: Timestamp::now() }, response.body().price);
        Ok(Reading { ask, viewer, request, asked, exchange, price }.verdict(response, stale))
    }
}
