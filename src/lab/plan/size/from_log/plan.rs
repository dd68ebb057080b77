//! The plan that follows from a log: its figures, and the report that presents them.

use std::fmt;

use serde::Serialize;

use super::inputs::Inputs;
use super::meter::span_of;
use super::upstream::{Bench, USABLE_SHARE, Upstream};
use crate::config::units::rounded_size;
use crate::config::{DiskSettings, Settings};
use crate::lab::plan::format::{count, percent, rate, rounded_up, several, size};
use crate::lab::plan::size::drive::{SECONDS_PER_DAY, WARRANTY_YEARS};
use crate::lab::plan::size::inputs::Goal;
use crate::lab::plan::size::ram;
use crate::lab::plan::{Plot, Report};
use crate::lab::table::aligned;

/// The log is replayed for this many sizes. Each is √2 times the one before, up to room for every object.
const SIZES: i32 = 21;
/// So many more replays narrow down the size that reaches a hit ratio.
const BISECTIONS: usize = 5;

/// What the race measures, rounded up: serving from an SSD over TLS, filling from an origin, and a small request.
const CPU_SECONDS_PER_SERVED_BYTE: f64 = 0.9e-9;
const CPU_SECONDS_PER_FETCHED_BYTE: f64 = 0.7e-9;
const CPU_SECONDS_PER_REQUEST: f64 = 25e-6;
/// Cores and ports are planned to be this busy in the busiest interval, which has bursts within it.
const UTILISATION: f64 = 0.7;
const PORT_BITS_PER_SECOND: [f64; 5] = [1e9, 10e9, 25e9, 50e9, 100e9];

/// Requests are logged as they end, so small steps back in time are normal.
const MAX_STEP_BACK_SECONDS: u32 = 3600;

#[derive(Serialize)]
struct Today {
    /// `log`, `lru` or `none`.
    source: &'static str,
    #[serde(flatten)]
    upstream: Upstream,
}

#[derive(Serialize)]
pub struct Plan {
    ssd_bytes: u64,
    ssd_count: usize,
    ram_bytes: u64,
    cores: u64,
    network_bits_per_second: f64,
    commit_bits_per_second: f64,
    /// In the busiest interval.
    traffic_bits_per_second: f64,
    #[serde(flatten)]
    upstream: Upstream,
    /// For a month.
    ssd_cost: f64,
    /// `None` if nothing is written.
    ssd_lifetime_years: Option<f64>,
    today: Today,
    /// Today's cost of bandwidth, less the planned one.
    saving: f64,
    #[serde(skip)]
    remarks: Vec<String>,
    /// Each size that was tried, the smallest first, with its byte hit ratio and its cost over that without a cache.
    #[serde(skip)]
    curve: Vec<(f64, [f64; 2])>,
    /// With the planned disks and RAM.
    #[serde(skip)]
    pub settings: Settings,
}

impl Plan {
    pub fn new(inputs: Inputs) -> Result<Self, String> {
        let (trace, drive) = (&inputs.trace, inputs.drive);
        let (bench, meter) = Bench::new(&inputs)?;
        let served = meter.rates_of((0..trace.len()).map(|nth| (nth, trace.request(nth).1 as f64)));
        let requests = meter.rates_of((0..trace.len()).map(|nth| (nth, 1.0)));
        let traffic = 8.0 * served.peak;

        let all_bytes: f64 = trace.objects.iter().map(|object| object.bytes as f64).sum();
        let largest = (all_bytes / USABLE_SHARE).min(drive.most_bytes());
        let mut sizes: Vec<_> =
            (0..SIZES).rev().map(|step| drive.rounded(largest / 2f64.sqrt().powi(step))).collect();
        sizes.dedup();
        let tried: Vec<_> = sizes.into_iter().map(|bytes| (bytes, bench.with_ssd(bytes))).collect();
        let cost_of =
            |&(bytes, upstream): &(f64, Upstream)| upstream.bandwidth_cost + bytes * inputs.price_per_byte;
        let (ssd_bytes, upstream) = match inputs.goal {
            Goal::Ssd { bytes } => (bytes, bench.with_ssd(bytes)),
            Goal::ByteHitRatio(ratio) => smallest_that_serves(ratio, &tried, &inputs, &bench)?,
            Goal::Cheapest => {
                tried.iter().fold(tried[0], |best, it| if cost_of(it) < cost_of(&best) { *it } else { best })
            }
        };

        let mut settings = inputs.settings.clone();
        settings.disks =
            drive.disks(ssd_bytes, traffic * (upstream.byte_hit_ratio + upstream.written_share))?;
        let object_bytes = trace.mean_object_bytes() as f64;
        let swap = (traffic / inputs.bitrate).ceil() * inputs.swap_bytes_per_viewer;
        let starts =
            object_bytes.min(settings.geometry.sizes().start_bytes as f64) * ssd_bytes / object_bytes;
        ram::fit(&mut settings, inputs.sov_bytes.unwrap_or(starts.min(swap)), swap, object_bytes)?;
        let busy_cores = served.peak * CPU_SECONDS_PER_SERVED_BYTE
            + upstream.upstream_bits_per_second / 8.0 * CPU_SECONDS_PER_FETCHED_BYTE
            + requests.peak * CPU_SECONDS_PER_REQUEST;

        let today = match (bench.as_logged(), inputs.current_cache_bytes) {
            (Some(upstream), _) => Today { source: "log", upstream },
            (None, Some(bytes)) => Today { source: "lru", upstream: bench.with_lru(bytes as f64) },
            (None, None) => Today { source: "none", upstream: bench.without_cache() },
        };
        let uncached_cost = bench.without_cache().bandwidth_cost.max(f64::MIN_POSITIVE);
        let ssd_count = settings.disks.len();
        let mut plan = Self {
            ssd_bytes: settings.disks.iter().filter_map(|disk| Some(disk.size?.0)).sum(),
            ssd_count,
            ram_bytes: settings.ram.size.0,
            cores: (busy_cores / UTILISATION).ceil() as u64,
            network_bits_per_second: ports_for(traffic / UTILISATION),
            commit_bits_per_second: rounded_up(upstream.upstream_p95_bits_per_second),
            traffic_bits_per_second: traffic,
            upstream,
            ssd_cost: ssd_bytes * inputs.price_per_byte,
            ssd_lifetime_years: drive
                .lifetime_years(ssd_count as f64 * drive.bytes, 8.0 * served.mean * upstream.written_share),
            saving: today.upstream.bandwidth_cost - upstream.bandwidth_cost,
            today,
            remarks: Vec::new(),
            curve: tried
                .iter()
                .map(|it| (it.0, [it.1.byte_hit_ratio, (cost_of(it) / uncached_cost).min(2.0)]))
                .collect(),
            settings,
        };
        plan.remarks = plan.remarks_on(&inputs, all_bytes, &bench);
        Ok(plan)
    }

    fn remarks_on(&self, inputs: &Inputs, all_bytes: f64, bench: &Bench) -> Vec<String> {
        let times = &inputs.logged.times;
        let bandwidth = if inputs.trace.has_prices() && !bench.contracts.is_empty() {
            "those of the links' contracts, with their present commitments".into()
        } else if inputs.trace.has_prices() {
            "the objects' own prices for each GB fetched".into()
        } else {
            format!(
                "{} a month for each Mb/s of the 95th percentile",
                count(inputs.price_per_bit_per_second * 1e6)
            )
        };
        let mut remarks = vec![format!(
            "The prices are {bandwidth}, and {} a month for each GB of SSD.",
            count(inputs.price_per_byte * 1e9)
        )];
        let conditional = [
            (
                matches!(inputs.goal, Goal::Cheapest),
                "This size costs least; --ssd or --hit picks another size.",
            ),
            (
                self.today.source == "none",
                "The log has no cache status, so today counts as no cache; --current-cache gives the size of yours.",
            ),
            (
                self.ssd_bytes as f64 > all_bytes / 4.0,
                "The log is short for a cache of this size. The replay starts empty, so expect more hits than this.",
            ),
            (
                !times.is_empty() && f64::from(span_of(times).1) < 0.95 * SECONDS_PER_DAY,
                "The log covers less than a day, so it may lack the peak.",
            ),
            (
                times.windows(2).any(|pair| pair[0].saturating_sub(pair[1]) > MAX_STEP_BACK_SECONDS),
                "The log goes back in time, and is replayed as it is. Put rotated logs in order, the oldest first.",
            ),
            (!bench.sample.is_whole(), "The log is long, so a random sample of its objects is replayed."),
            (
                self.ssd_lifetime_years.is_some_and(|years| years < WARRANTY_YEARS),
                "The writes wear the drives out early. More drives, a higher --dwpd or writes_per_day prevents it.",
            ),
        ];
        remarks.extend(conditional.into_iter().filter(|it| it.0).map(|it| it.1.to_owned()));
        remarks
    }
}

fn smallest_that_serves(
    ratio: f64,
    tried: &[(f64, Upstream)],
    inputs: &Inputs,
    bench: &Bench,
) -> Result<(f64, Upstream), String> {
    let Some(at) = tried.iter().position(|(_, upstream)| upstream.byte_hit_ratio >= ratio) else {
        let most = tried.iter().map(|(_, upstream)| upstream.byte_hit_ratio).fold(0.0, f64::max);
        return Err(format!(
            "--hit: {} is out of reach; the largest SSD serves {} of this log",
            percent(ratio),
            percent(most)
        ));
    };
    let mut too_small = at.checked_sub(1).map_or(DiskSettings::MIN_BYTES as f64, |below| tried[below].0);
    let mut enough = tried[at];
    for _ in 0..BISECTIONS {
        let bytes = inputs.drive.rounded((too_small * enough.0).sqrt());
        match bench.with_ssd(bytes) {
            upstream if upstream.byte_hit_ratio >= ratio => enough = (bytes, upstream),
            _ => too_small = bytes,
        }
    }
    Ok(enough)
}

/// The speed of one port that is fast enough, or else of several of the fastest together.
fn ports_for(bits_per_second: f64) -> f64 {
    let [.., fastest] = PORT_BITS_PER_SECOND;
    let one = PORT_BITS_PER_SECOND.into_iter().find(|&port| port >= bits_per_second);
    one.unwrap_or((bits_per_second / fastest).ceil() * fastest)
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [traffic, network, commit] =
            [self.traffic_bits_per_second, self.network_bits_per_second, self.commit_bits_per_second]
                .map(rate);
        writeln!(
            f,
            "For a peak of {traffic}: {} of SSD on {}, {} of RAM, {}, {network} of network, and a commitment of {commit} upstream.",
            size(self.ssd_bytes as f64),
            several(self.ssd_count as f64, "drive"),
            rounded_size(self.ram_bytes),
            several(self.cores as f64, "core"),
        )?;
        let (today, planned) = (self.today.upstream, self.upstream);
        let (change, share) = (count(self.saving.abs()), self.saving.abs() / today.bandwidth_cost);
        let share = if share.is_finite() { format!(", or {}", percent(share)) } else { String::new() };
        let direction = if self.saving < 0.0 { "more" } else { "less" };
        let ssd_cost = count(self.ssd_cost);
        writeln!(
            f,
            "Bandwidth costs {change} a month {direction} than today{share}. The SSDs cost {ssd_cost} a month."
        )?;
        for remark in &self.remarks {
            writeln!(f, "{remark}")?;
        }
        let row = |what: &str, cell: fn(Upstream) -> String| vec![what.into(), cell(today), cell(planned)];
        let title = match self.today.source {
            "log" => "Today, as logged",
            "lru" => "Today, as LRU",
            _ => "No cache",
        };
        let rows = [
            vec![String::new(), title.into(), "Planned".into()],
            row("Byte hit ratio", |it| percent(it.byte_hit_ratio)),
            row("Upstream, at the peak", |it| rate(it.upstream_bits_per_second)),
            row("Upstream, 95th percentile", |it| rate(it.upstream_p95_bits_per_second)),
            row("Bandwidth, a month", |it| count(it.bandwidth_cost)),
        ];
        write!(f, "\n{}", aligned(&rows, 1))
    }
}

impl Report for Plan {
    fn plot(&self) -> Plot {
        let (first, last) = (self.curve[0], self.curve[self.curve.len() - 1]);
        let plot = Plot::new(first.0, last.0, self.ssd_bytes as f64, "Cost, of that without a cache");
        plot.with("replayed", |bytes| {
            let Some(&[below, above]) = self.curve.windows(2).find(|pair| pair[1].0 >= bytes) else {
                return last.1;
            };
            let along = ((bytes - below.0) / (above.0 - below.0)).max(0.0);
            [0, 1].map(|nth| below.1[nth] + (above.1[nth] - below.1[nth]) * along)
        })
    }
}
