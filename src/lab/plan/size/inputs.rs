//! What `forebay plan size` is told, and the SSDs that follow from it.

use super::drive::{Drive, SECONDS_PER_DAY};
use crate::config::{DiskSettings, Settings};
use crate::lab::model::{Catalog, Design, Market, Policy, Prediction, least};
use crate::lab::plan::format;

#[derive(Clone, Copy)]
pub enum Goal {
    Ssd { bytes: f64 },
    ByteHitRatio(f64),
    Cheapest,
}

pub struct Inputs {
    /// Whole videos, all of one size.
    pub videos: Catalog,
    /// The chance that a video's last chunk is watched.
    pub completion: f64,
    /// The mean number of jumps in one viewing.
    pub jumps: f64,
    /// Concurrent viewers in the busy hour.
    pub viewers: f64,
    pub bitrate: f64,
    /// The day's mean traffic, over that of the busy hour.
    pub mean_load: f64,
    pub policy: Policy,
    pub goal: Goal,
    pub drive: Drive,
    pub sov_bytes: Option<f64>,
    pub swap_bytes_per_viewer: f64,
    /// Prices are per month.
    pub price_per_bit_per_second: f64,
    pub price_per_byte: f64,
    /// The plan uses the geometry of these settings. If they have disks, it also uses their disks and RAM.
    pub settings: Settings,
}

impl Inputs {
    pub fn audience(&self) -> String {
        format!("{} viewers at {}", format::count(self.viewers), format::rate(self.bitrate))
    }

    /// What the settings let all disks write, in bits per second.
    pub(super) fn write_budget(&self) -> f64 {
        let of_disk =
            |disk: &DiskSettings| Some(disk.writes_per_day?.0 * disk.size?.0 as f64 * 8.0 / SECONDS_PER_DAY);
        let budgets = self.settings.disks.iter().map(|disk| of_disk(disk).unwrap_or(f64::INFINITY));
        budgets.reduce(|a, b| a + b).unwrap_or(f64::INFINITY)
    }

    pub(super) fn market<'a>(&self, catalog: &'a Catalog) -> Market<'a> {
        let bandwidth_cost = self.viewers * self.bitrate * self.price_per_bit_per_second;
        let price_per_byte = self.price_per_byte;
        Market {
            catalog,
            sites: 1.0,
            bandwidth_cost,
            scale: 1.0,
            peering_cost: 0.0,
            price_per_byte,
            overall_hit_ratio: None,
        }
    }

    pub(super) fn ssd_bytes(&self, chunks: &Catalog) -> Result<f64, String> {
        let hits = |bytes| Prediction::new(chunks, self.policy, bytes).ratios().byte_hit_ratio;
        let bytes = match self.goal {
            Goal::Ssd { bytes } => return Ok(bytes),
            Goal::ByteHitRatio(ratio) if ratio > hits(chunks.bytes()) + 1e-6 => {
                let wanted = format::percent(ratio);
                let most = format::percent(hits(chunks.bytes()));
                return Err(format!(
                    "--hit: {wanted} is out of reach; an SSD as large as the catalog serves {most}"
                ));
            }
            Goal::ByteHitRatio(ratio) => {
                let is_enough = |bytes| bytes >= chunks.bytes() || hits(bytes) >= ratio;
                least(chunks.bytes(), is_enough).unwrap_or(f64::MAX).min(chunks.bytes())
            }
            Goal::Cheapest => {
                self.market(chunks).best(Design::Alone(self.policy), self.drive.most_bytes()).cache_bytes
            }
        };
        Ok(self.drive.rounded(bytes))
    }
}
