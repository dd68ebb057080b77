//! Puts a whole router together: store, links, HTTP and NDN faces, and admin listener.

mod control;
mod lifecycle;
mod memory_limit;
mod reload;
mod sampler;
mod settings;
mod systemd;
mod upgrade;
pub mod workers;

pub use lifecycle::{Daemon, Signals};
pub use memory_limit::warn_if_above_the_limit;
pub use settings::{check_files, explain, load_settings};
pub use upgrade::OldProcess;
