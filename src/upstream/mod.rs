//! The links to origins: which route a name takes, which of the route's links is asked, and what a fetch may bring.
//!
//! Nothing here knows a protocol. A face implements [`Origin`], and [`Links`] decides which link it uses.

mod accounting;
pub mod billing;
mod body;
mod fib;
mod health;
mod link;
mod origin;
pub mod rendezvous;
mod strategy;

pub use body::{Body, BodySource};
pub use fib::{Fib, RouteId};
pub use health::Health;
pub use link::LinkId;
pub use origin::{
    Content, FetchRequest, Origin, PassResponse, Purpose, Ranges, Reply, Storability, Upstream,
};
pub use strategy::{Links, RetryPolicy};
