//! Bans: the record of what has been purged. Names and tags stay on the SSD, so a purge cannot search for them. It
//! bans what is older than itself, and each object is checked when its metadata is read.

mod ban;
mod list;
mod set;

pub use ban::{ANY_HOST, Ban, BanKind};
pub use list::{Bans, MAX_LIST_BYTES};
