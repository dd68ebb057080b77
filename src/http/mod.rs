//! HTTP, toward clients and toward origins. Start with `handler.rs`, which has a request from top to bottom.

mod body;
mod cache;
mod checks;
mod cluster;
mod compress;
mod control;
mod current;
mod handler;
mod inspect;
mod multipart;
mod origin;
mod pace;
mod pass;
mod prediction;
mod publishing;
mod push;
mod refresh;
mod reporting;
mod request;
mod response;
mod routes;
mod serve;
mod transport;

pub use body::Body;
pub use cache::cache_status::tier_named_in;
pub use cache::{headers, range, selection};
pub use checks::{Checks, Token};
pub use cluster::{Cluster, PurgeMessage};
pub use current::CurrentServer;
pub use handler::Server;
pub use inspect::{Inspection, StoredCopy, inspect};
#[cfg(fuzzing)]
pub use origin::fuzzing::check_answer;
pub use origin::{OriginClient, root_cause};
pub use publishing::Published;
pub use push::push;
pub use reporting::{AccessLog, Filter, LogWriter, TitleCounts};
pub use request::OriginClients;
pub use response::text_response;
pub use routes::{Routes, UrlArgument, encode_path};
pub use transport::{Bindings, Handler, Listeners, Peer, RequestBody, descriptors, h3, tls};
