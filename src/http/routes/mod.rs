//! Maps a request's host and target to its route and its cache key, or to the reason why it has none.

mod carriers;
mod exposure;
mod host;
mod path;
pub mod query;
mod route;
mod table;
pub mod token;
mod url_argument;

pub use host::{bare_host, host_in, host_of, target_in};
pub use route::Target;
pub use table::{Refusal, Routes};
pub use url_argument::{UrlArgument, encode_path, on_the_same_host};
