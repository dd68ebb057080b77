//! Admission and eviction: which runs are stored on the SSD.
//!
//! Policies do no I/O and read no clock, and random numbers are passed in. The daemon and the simulator both call them
//! through [`Admission`].

mod admission;
mod capacity;
mod coa;
mod history;
mod hit_density;
mod interface;
mod lcd;
mod lce;
mod second_hit;
mod uniform;
mod value;

pub use admission::Admission;
pub use capacity::Capacity;
pub use interface::{Demand, Miss};
pub use value::Value;
