//! What the admin listener serves: the status page, metrics and health, the views inspect, tail and top, and
//! the commands purge, push and reload.

mod form;
mod guard;
mod handler;
mod inspect;
mod purge;
mod push;
mod response;
mod status;
mod summary;
mod tail;
mod upgrade;

pub use handler::{Admin, MAX_BODY_BYTES, ReloadReport, ReloadRequest};
pub use push::Event;
pub use summary::{Summary, TitleRow};
pub use upgrade::{UpgradeReport, UpgradeRequest};
