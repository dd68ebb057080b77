//! Tells the operator about each request: the metrics, the access log, `forebay tail` and `forebay top`.
//!
//! Nothing here makes a response wait. A line is made only while there is a log or a tail to take it.

mod access_log;
mod line;
mod players;
pub mod reason;
mod recent_misses;
mod record;
mod tail;
mod titles;

pub use access_log::{AccessLog, LogWriter};
pub use record::{Observations, Record, Recorded, Reporter};
pub use tail::Filter;
pub use titles::TitleCounts;
