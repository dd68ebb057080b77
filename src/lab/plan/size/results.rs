//! A plan for one router: its figures, and the report that presents them.

use std::fmt;

use serde::Serialize;

use super::drive::WARRANTY_YEARS;
use super::inputs::{Goal, Inputs};
use super::ram;
use crate::config::units::rounded_size;
use crate::lab::model::{Catalog, Design, Policy, Prediction};
use crate::lab::plan::format::{count, percent, rate, several, size};
use crate::lab::plan::hit::name_of;
use crate::lab::plan::{Plot, Report};
use crate::lab::table::aligned;
use crate::router::FINISH_BYTES;

/// What the log writes for each byte that is admitted: the middle of what `benches/store` measures.
pub(super) const WRITE_AMPLIFICATION: f64 = 1.6;

#[derive(Serialize)]
pub struct Results {
    ram_bytes: u64,
    sov_bytes: usize,
    swap_bytes: usize,
    /// The least Swap that works: one batch for each viewer, as in the paper.
    least_swap_bytes: f64,
    index_bytes: usize,
    ssd_bytes: u64,
    ssd_count: usize,
    /// `None` if nothing is written.
    ssd_lifetime_years: Option<f64>,
    byte_hit_ratio: f64,
    ideal_byte_hit_ratio: f64,
    sov_hit_ratio: f64,
    ideal_sov_hit_ratio: f64,
    traffic_bits_per_second: f64,
    upstream_bits_per_second: f64,
    /// An upper bound on the additional upstream traffic that is fetched for viewers who then leave or jump.
    unwatched_bits_per_second: f64,
    /// The upstream traffic if every start and jump that misses RAM went upstream too, as in the paper.
    parallel_upstream_bits_per_second: f64,
    ssd_read_bits_per_second: f64,
    ssd_write_bits_per_second: f64,
    /// The part of the SSDs that the index has room for.
    #[serde(skip)]
    reached_bytes: f64,
    #[serde(skip)]
    chunks: Catalog,
    /// The inputs, with the planned disks and RAM in their settings.
    #[serde(skip)]
    pub inputs: Inputs,
}

impl Results {
    pub fn new(mut inputs: Inputs) -> Result<Self, String> {
        let chunks = inputs.videos.in_chunks(inputs.completion);
        let geometry = inputs.settings.geometry.sizes();
        let video_bytes = inputs.videos.bytes_per_request();
        let traffic = inputs.viewers * inputs.bitrate;
        let is_given = !inputs.settings.disks.is_empty();
        let ssd_bytes = inputs.ssd_bytes(&chunks)?;
        let reached_bytes = if is_given {
            ram::reach(&ram::divide(&inputs.settings)?, video_bytes).min(ssd_bytes)
        } else {
            ssd_bytes
        };
        let store = Prediction::new(&chunks, inputs.policy, reached_bytes).ratios();
        let reads = traffic * store.byte_hit_ratio;
        let writes = traffic * store.writes * WRITE_AMPLIFICATION;

        let writes = writes.min(inputs.write_budget() / inputs.mean_load);

        let start_bytes = video_bytes.min(geometry.start_bytes as f64);
        if !is_given {
            inputs.settings.disks = inputs.drive.disks(ssd_bytes, reads + writes)?;
            let swap = inputs.viewers * inputs.swap_bytes_per_viewer;
            // A first chunk helps only if the rest of its video is on an SSD. The paper gives SoV as much as Swap.
            let useful = start_bytes * inputs.videos.objects().min(2.0 * ssd_bytes / video_bytes);
            ram::fit(&mut inputs.settings, inputs.sov_bytes.unwrap_or(useful.min(swap)), swap, video_bytes)?;
        }
        let budget = ram::divide(&inputs.settings)?;
        let sov_bytes = inputs.sov_bytes.unwrap_or(budget.sov_bytes as f64);
        let starts = sov_bytes / start_bytes;
        let [sov, ideal_sov] = [Policy::Lru, Policy::Ideal]
            .map(|it| Prediction::new(&inputs.videos, it, starts * video_bytes).ratios().hit_ratio);

        // The following amounts are shares of the bytes of one viewing.
        let watched = (1.0 + inputs.completion) / 2.0;
        let share_of = |bytes: f64| (bytes / (video_bytes * watched)).min(1.0);
        let first = share_of(start_bytes);
        let misses = 1.0 - store.byte_hit_ratio;
        let jumped = share_of(inputs.jumps * watched * geometry.chunk_bytes as f64).min(1.0 - first);
        let in_swap = Prediction::new(&chunks, Policy::Lru, budget.swap_bytes as f64).ratios().byte_hit_ratio;
        let parallel = first * (1.0 - sov) + jumped * (1.0 - in_swap) + (1.0 - first - jumped) * misses;
        let unwatched = (1.0 - inputs.completion + inputs.jumps) * FINISH_BYTES as f64;

        let count = inputs.settings.disks.len();
        let drive_bytes = if is_given { ssd_bytes } else { count as f64 * inputs.drive.bytes };
        Ok(Self {
            ram_bytes: inputs.settings.ram.size.0,
            sov_bytes: budget.sov_bytes,
            swap_bytes: budget.swap_bytes,
            least_swap_bytes: inputs.viewers * geometry.batch_bytes as f64,
            index_bytes: budget.index_bytes.iter().sum(),
            ssd_bytes: inputs.settings.disks.iter().filter_map(|disk| Some(disk.size?.0)).sum(),
            reached_bytes,
            ssd_count: count,
            ssd_lifetime_years: inputs.drive.lifetime_years(drive_bytes, writes * inputs.mean_load),
            byte_hit_ratio: store.byte_hit_ratio,
            ideal_byte_hit_ratio: Prediction::new(&chunks, Policy::Ideal, ssd_bytes).ratios().byte_hit_ratio,
            sov_hit_ratio: sov,
            ideal_sov_hit_ratio: ideal_sov,
            traffic_bits_per_second: traffic,
            upstream_bits_per_second: traffic * misses,
            unwatched_bits_per_second: traffic * misses * unwatched.min(video_bytes * (1.0 - watched))
                / (video_bytes * watched),
            parallel_upstream_bits_per_second: traffic * parallel,
            ssd_read_bits_per_second: reads,
            ssd_write_bits_per_second: writes,
            chunks,
            inputs,
        })
    }

    /// Writes the warnings and advice that go with the figures.
    fn write_remarks(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inputs = &self.inputs;
        let ssd_bytes = self.ssd_bytes as f64;
        let [bandwidth, memory] =
            [inputs.price_per_bit_per_second * 1e6, inputs.price_per_byte * 1e9].map(count);
        let is_largest = ssd_bytes >= 0.999 * inputs.drive.most_bytes();
        let saving = self.ssd_read_bits_per_second * inputs.price_per_bit_per_second;
        let choice = if is_largest {
            "One router takes no more drives, though more would pay"
        } else if ssd_bytes * inputs.price_per_byte > saving {
            "An SSD does not pay"
        } else {
            "This size costs least"
        };
        let moved = self.ssd_read_bits_per_second + self.ssd_write_bits_per_second;
        let is_held_back = self.ssd_write_bits_per_second >= inputs.write_budget() / inputs.mean_load;
        if matches!(inputs.goal, Goal::Cheapest) {
            writeln!(
                f,
                "{choice}, at {bandwidth} a month for each Mb/s and {memory} for each GB; --ssd or --hit picks another size."
            )?;
        }
        if !inputs.videos.has_new_releases() {
            writeln!(f, "New releases are not counted; --lifetime adds them.")?;
        }
        if self.reached_bytes < 0.99 * ssd_bytes.min(self.chunks.bytes()) && ssd_bytes > 1e9 {
            let part = size(self.reached_bytes);
            writeln!(
                f,
                "The index reaches only {part} of the SSDs; raise ram.size or lower ram.object_size."
            )?;
        }
        if moved > self.ssd_count as f64 * inputs.drive.bits_per_second {
            let moved = rate(moved);
            writeln!(f, "The SSDs would have to move {moved}, which is more than --drive-speed allows.")?;
        }
        if is_held_back {
            writeln!(f, "The write budget will decline some misses, which these hit ratios leave out.")?;
        } else if self.ssd_lifetime_years.is_some_and(|years| years < WARRANTY_YEARS) {
            writeln!(f, "That wears the drives out early. A choosier policy or writes_per_day prevents it.")?;
        }
        if (self.swap_bytes as f64) < self.least_swap_bytes {
            writeln!(
                f,
                "Swap has less than a batch for each viewer, so viewers will wait for reads; raise ram.size."
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inputs = &self.inputs;
        let policy = name_of(self.inputs.policy);
        let drives = several(self.ssd_count as f64, "drive");
        let viewers = several(inputs.viewers, "viewer");
        let bitrate = rate(inputs.bitrate);
        let ram = rounded_size(self.ram_bytes);
        let ssd = size(self.ssd_bytes as f64);
        writeln!(f, "For {viewers} at {bitrate}: {ram} of RAM, and {ssd} of SSD on {drives}.")?;
        let [traffic, upstream] = [self.traffic_bits_per_second, self.upstream_bits_per_second].map(rate);
        writeln!(
            f,
            "That serves {} of the bytes under {policy}, and leaves {upstream} of {traffic} to the origin.",
            percent(self.byte_hit_ratio)
        )?;
        self.write_remarks(f)?;
        let memory = |bytes: usize| rounded_size(bytes as u64);
        let rest = self.ram_bytes as usize - self.sov_bytes - self.swap_bytes - self.index_bytes;
        let [sov, ideal_sov, ideal] =
            [self.sov_hit_ratio, self.ideal_sov_hit_ratio, self.ideal_byte_hit_ratio].map(percent);
        let [unwatched, parallel] =
            [self.unwatched_bits_per_second, self.parallel_upstream_bits_per_second].map(rate);
        let lifetime = self
            .ssd_lifetime_years
            .filter(|&years| years < 100.0)
            .map(|years| format!("{} years", count(years)));
        let endurance =
            format!("at {} drive writes a day for five years", count(inputs.drive.writes_per_day));
        let asked = inputs.sov_bytes.map(|bytes| format!("{} of it ", size(bytes))).unwrap_or_default();
        let least_swap = size(self.least_swap_bytes);
        let of_catalog = percent((self.ssd_bytes as f64 / self.chunks.bytes()).min(1.0));
        let at_best = format!("at best {ideal}, which the policy value nears if popularity is steady");
        let in_parallel = "with each start and jump that misses RAM asked upstream too".into();
        let rows = [
            ("SoV", memory(self.sov_bytes), format!("{asked}has {sov} of the starts; at best {ideal_sov}")),
            ("Swap", memory(self.swap_bytes), format!("one batch for each viewer is {least_swap}")),
            ("Index", memory(self.index_bytes), String::new()),
            ("Other RAM", memory(rest), "metadata, popularity, predictions and write buffers".into()),
            ("SSD", ssd, format!("{of_catalog} of the catalog")),
            ("Byte hit ratio", percent(self.byte_hit_ratio), at_best),
            ("Upstream", upstream, format!("up to {unwatched} more is fetched and not watched")),
            ("  as in the paper", parallel, in_parallel),
            ("SSD reads", rate(self.ssd_read_bits_per_second), "at most".into()),
            ("SSD writes", rate(self.ssd_write_bits_per_second), String::new()),
            ("SSD lifetime", lifetime.unwrap_or("over 100 years".into()), endurance),
        ];
        write!(f, "\n{}", aligned(&rows.map(|(what, figure, note)| vec![what.into(), figure, note]), 3))
    }
}

impl Report for Results {
    fn plot(&self) -> Plot {
        let market = self.inputs.market(&self.chunks);
        let videos = &self.inputs.videos;
        let title = "Cost, of that without a cache";
        let plot = Plot::new(videos.bytes_per_request(), videos.bytes(), self.ssd_bytes as f64, title);
        [self.inputs.policy, Policy::Ideal].into_iter().fold(plot, |plot, policy| {
            plot.with(name_of(policy), |bytes| {
                let offer = market.offer(Design::Alone(policy), bytes);
                [offer.hit_ratio, offer.cost / market.bandwidth_cost]
            })
        })
    }
}
