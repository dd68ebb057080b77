//! The content store: RAM and the SSDs behind one interface, [`Store`].
//!
//! The store knows where bytes are and keeps them within their budgets. The router decides when to move them.
//!
//! `ram/` and `disk/` are the two tiers, and do not know each other. Both use `buffer/`. The files here join them:
//! `disks` treats all SSDs as one, `catalog` keeps the tiers in step, and the others each do one job on top of those.

mod admission;
mod bans;
mod buffer;
mod catalog;
mod content_store;
pub mod disk;
mod disks;
mod file_system;
#[cfg(test)]
pub mod fixture;
mod handover;
mod open;
mod placement;
mod purge;
mod ram;
mod ram_budget;
#[cfg(test)]
mod tests;
mod versions;
mod warm_restart;
mod writer;

pub use bans::ANY_HOST;
#[cfg(test)]
pub use buffer::Pool;
pub use buffer::{Buffer, BufferMut, Use};
pub use content_store::Store;
pub use disk::{NoBuffer, inspect};
pub use disks::{DiskExtent, Loaded};
pub use handover::{OtherProcesses, Paused};
pub use open::{StartError, open, open_paused, plan, planned_sizes};
pub use placement::Placement;
pub use ram::{BUFFER_WAIT, BatchState, ReadAheadPermit};
pub use ram_budget::RamBudget;
pub use writer::Writer;
