//! `forebay plan size`: the RAM, SSDs and bandwidth that one router needs, by the model of Rossini et al. or
//! from an access log.

mod drive;
pub mod from_log;
mod inputs;
mod ram;
mod results;
mod settings_file;

pub use drive::Drive;
pub use inputs::{Goal, Inputs};
pub use results::Results;
pub use settings_file::Deployment;
