//! HTTP toward origins: sends what the viewer sent, and works out what the response holds.
//!
//! forebay makes up a range only to widen a viewer's range, to fill a gap or to resume. If the origin refuses such a
//! range, it gets the viewer's own request. If a response is ambiguous about its bytes, the whole object is requested.

mod attempt;
mod body;
mod classify;
mod client;
pub mod client_request;
mod connection;
mod connector;
mod download;
mod extent;
mod fetches;
mod forwarded;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod head;
mod idle;
mod link;
mod meter;
pub mod price_tag;
mod s3;
mod service;
mod signer;
mod socket;
mod uncacheable;
mod upload;

pub use body::OriginBody;
pub use classify::is_failure;
pub use connector::root_cause;
pub use link::OriginClient;
pub use service::ServiceClient;
pub use signer::{Outgoing, Signer};
pub use uncacheable::{fitted, from_pass_response};
