//! HTTP/1.1, toward viewers and toward origins.

mod attributes;
mod body;
mod cache_status;
mod client;
mod conditions;
mod connector;
mod freshness;
pub mod headers;
pub mod listener;
mod pace;
mod pieces;
pub mod range;
pub mod selection;
mod server;
mod socket;
mod target;
mod upstream;

pub use body::{Body, text_response};
pub use cache_status::tier_named_in;
pub use connector::root_cause;
pub use pieces::Pieces;
pub use server::Server;
pub use upstream::HttpUpstream;
