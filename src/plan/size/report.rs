//! A plan for one router, in words.

use std::fmt;

use super::{Answer, Goal, WARRANTY_YEARS};
use crate::config::units::rounded_size;
use crate::model::{Design, Policy};
use crate::plan::hit::name_of;
use crate::plan::words::{count, percent, rate, size};
use crate::plan::{Plot, Report};
use crate::table::aligned;

impl Report for Answer {
    fn plot(&self) -> Plot {
        let (market, videos) = (self.question.market(&self.chunks), &self.question.videos);
        let plot = Plot::new(
            videos.bytes_per_request(),
            videos.bytes(),
            self.ssd_bytes as f64,
            "Cost, of that without a cache",
        );
        [self.question.policy, Policy::Ideal].into_iter().fold(plot, |plot, policy| {
            plot.with(name_of(policy), |bytes| {
                let offer = market.offer(Design::Alone(policy), bytes);
                [offer.hit_ratio, offer.cost / market.bandwidth_cost]
            })
        })
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (question, policy) = (&self.question, name_of(self.question.policy));
        let drives =
            if self.ssd_count == 1 { "1 drive".into() } else { format!("{} drives", self.ssd_count) };
        let (viewers, bitrate, ram) =
            (count(question.viewers), rate(question.bitrate), rounded_size(self.ram_bytes));
        writeln!(
            f,
            "For {viewers} viewers at {bitrate}: {ram} of RAM, and {} of SSD on {drives}.",
            size(self.ssd_bytes as f64)
        )?;
        let [traffic, upstream] = [self.traffic_bits_per_second, self.upstream_bits_per_second].map(rate);
        writeln!(
            f,
            "That serves {} of the bytes under {policy}, and leaves {upstream} of {traffic} to the origin.",
            percent(self.byte_hit_ratio)
        )?;
        if matches!(question.goal, Goal::Cheapest) {
            let [bandwidth, memory] =
                [question.price_per_bit_per_second * 1e6, question.price_per_byte * 1e9].map(count);
            writeln!(
                f,
                "This size costs least at {bandwidth} a month for each Mb/s and {memory} for each GB; --ssd or --hit picks another."
            )?;
        }
        if self.ssd_lifetime_years.is_some_and(|years| years < WARRANTY_YEARS) {
            writeln!(
                f,
                "Unchecked, {policy} wears the drives out early. A choosier policy or writes_per_day prevents that."
            )?;
        }
        if (self.swap_bytes as f64) < self.least_swap_bytes {
            writeln!(
                f,
                "Swap has less than a batch for each viewer, so viewers will wait for reads; raise ram.size."
            )?;
        }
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
            format!("at {} drive writes a day for five years", count(question.drive.writes_per_day));
        let rows = [
            ("SoV", memory(self.sov_bytes), format!("has {sov} of the starts; at best {ideal_sov}")),
            (
                "Swap",
                memory(self.swap_bytes),
                format!("one batch for each viewer is {}", size(self.least_swap_bytes)),
            ),
            ("Index", memory(self.index_bytes), String::new()),
            ("Other RAM", memory(rest), "heads, popularity, predictions and write buffers".into()),
            (
                "SSD",
                size(self.ssd_bytes as f64),
                format!("{} of the catalog", percent((self.ssd_bytes as f64 / self.chunks.bytes()).min(1.0))),
            ),
            (
                "Byte hit ratio",
                percent(self.byte_hit_ratio),
                format!("at best {ideal}, which the default policy, value, comes near"),
            ),
            ("Upstream", upstream, format!("up to {unwatched} more is fetched and not watched")),
            (
                "  as in the paper",
                parallel,
                "with each start and jump that misses RAM asked upstream too".into(),
            ),
            ("SSD reads", rate(self.ssd_read_bits_per_second), "at most".into()),
            ("SSD writes", rate(self.ssd_write_bits_per_second), String::new()),
            ("SSD lifetime", lifetime.unwrap_or("over 100 years".into()), endurance),
        ];
        write!(f, "\n{}", aligned(&rows.map(|(what, figure, note)| vec![what.into(), figure, note]), 3))
    }
}
