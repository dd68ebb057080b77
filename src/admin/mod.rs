//! What the admin listener serves: the status page, metrics and health, and the commands purge, push and reload.

mod form;
mod guard;
mod handler;
mod purge;
mod push;
mod response;
mod status;

pub use handler::{Admin, MAX_BODY_BYTES, ReloadReport, ReloadRequest};
pub use push::Event;
