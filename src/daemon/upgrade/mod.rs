//! Replaces the running process with a new one, which takes over its listeners and its stores.
//!
//! `old` and `new` are the two sides, and `channel` has the messages between them, in order. Until the last of those,
//! the old process answers every request, and any failure leaves it as it was. Afterwards it finishes the connections
//! that it has, and `processes` keeps purges in force there.

mod channel;
mod new;
mod old;
mod processes;
mod program;

pub use new::{Inheritance, OldProcess};
pub use old::Upgrader;
