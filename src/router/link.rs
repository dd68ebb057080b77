//! What the router asks of an upstream face, and what it can get back.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

use crate::name::{Name, Span};
use crate::policy::Price;
use crate::store::{Description, Identity, Object};

/// A link's position in the settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkId(pub usize);

pub struct Link {
    pub price: Price,
    pub upstream: Arc<dyn Upstream>,
}

/// A viewer's request in its own protocol. The router only carries it from one face to another.
pub type Native = Arc<dyn Any + Send + Sync>;

/// An upstream's answer in its own protocol, for one viewer alone.
pub type PrivateAnswer = Box<dyn Any + Send>;

pub trait Upstream: Send + Sync {
    /// Ends within the link's time-outs, as does each wait for more of the body.
    fn ask<'a>(&'a self, ask: Ask<'a>) -> BoxFuture<'a, Result<Reply, Failure>>;
}

#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub name: &'a Name,
    pub span: Span,
    pub purpose: Purpose<'a>,
    pub viewer: &'a Native,
}

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Nothing is known about the object.
    Discover,
    /// This version has expired, and may not have changed.
    Revalidate(&'a Object),
    /// More of a version that is known. The router checks that it gets that version.
    Continue,
}

pub enum Reply {
    Content(Content),
    /// Only after [`Purpose::Revalidate`].
    Unchanged(Description),
    /// The object ends before the span, which does not start at 0.
    PastEnd,
    /// An answer that may not be stored or shared, an error among them.
    Private {
        /// Whether it shows that a stored version is no longer the object.
        supersedes: bool,
        /// `None` if it would not answer the viewer's own request.
        answer: Option<PrivateAnswer>,
    },
}

pub struct Content {
    pub identity: Identity,
    pub description: Description,
    /// What the body holds: the first byte that was asked for, if the object has it, but perhaps less than
    /// the rest, or more. Without a validator it is the whole object.
    pub span: Span,
    pub body: BoxStream<'static, Result<Bytes, Failure>>,
}

/// Why bytes could not be had.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("no route matches this name")]
    NoRoute,
    #[error("the origin cannot be reached")]
    Unreachable,
    #[error("the origin did not answer in time")]
    TimedOut,
    #[error("the origin broke off")]
    Broken,
    #[error("the origin's answer is invalid: {0}")]
    Invalid(&'static str),
    #[error("the origin refused the rest of the object")]
    Refused,
    #[error("the object changed at the origin")]
    Changed,
    #[error("a part of the object is gone, and the origin gives no validator to fetch it by")]
    Lost,
    #[error("every buffer is in use")]
    Overloaded,
}
