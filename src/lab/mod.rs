//! The simulator, the planner and the traffic tools: all that `forebay serve` never runs.

pub mod model;
pub mod month;
pub mod plan;
pub mod sim;
pub mod table;
pub mod traffic;
