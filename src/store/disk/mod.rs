//! The large tier: one SSD, written as a log and found through an index in RAM.
//!
//! Every read checks the record's name, version and checksum. A record that fails is dropped from the index and becomes
//! a miss, so nothing that happens to the device can become a wrong byte.

mod ban_list;
mod extent;
mod file;
mod flusher;
pub mod format;
mod handle;
pub mod index;
pub mod inspect;
pub mod io;
mod log;
#[cfg(test)]
mod model;
mod popularity;
mod problem;
mod reclaimer;
mod recovery;
mod scan;
mod sov_snapshot;
mod table;
mod tombstones;
mod verify;
mod volume;
mod wear;
mod write_queue;

pub use extent::Extent;
pub use file::{Access, StoreFile};
pub use flusher::Run;
pub use format::record::bytes_for as record_bytes;
pub use format::summary::Key;
pub use handle::{Disk, NoBuffer};
pub use index::BYTES_PER_ENTRY as INDEX_BYTES_PER_ENTRY;
pub use io::{Device, Engine};
pub use problem::{OpenError, Problem};
pub use sov_snapshot::{MAX_SNAPSHOT_KEYS, SnapshotWriter, keys_in_snapshot, snapshot_name};
pub use tombstones::MAX_PENDING as MAX_PENDING_TOMBSTONES;
pub use volume::{Health, Limits, Volume, WRITE_BUFFER_BYTES, Writes};
pub use write_queue::Reservation;
