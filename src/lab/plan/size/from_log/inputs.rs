//! What a plan from a log is told.

use crate::config::Settings;
use crate::lab::plan::size::drive::Drive;
use crate::lab::plan::size::inputs::Goal;
use crate::lab::sim::trace::{Logged, Trace};

pub struct Inputs {
    pub trace: Trace,
    pub logged: Logged,
    /// All rates are scaled to this peak. A trace without times needs it.
    pub peak_bits_per_second: Option<f64>,
    /// For a trace without times: the mean traffic, over that at the peak.
    pub mean_load: f64,
    /// One viewer's rate.
    pub bitrate: f64,
    /// For a trace without the cache's status.
    pub current_cache_bytes: Option<u64>,
    pub goal: Goal,
    pub drive: Drive,
    pub sov_bytes: Option<f64>,
    pub swap_bytes_per_viewer: f64,
    /// Prices are per month.
    pub price_per_bit_per_second: f64,
    pub price_per_byte: f64,
    /// The plan uses their geometry and policy.
    pub settings: Settings,
}
