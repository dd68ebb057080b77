//! `forebay plan size`

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};

use super::demand::{LifetimeFlag, law, lifetime, one_class};
use super::flags::{Output, Prices};
use crate::cli::trace::{TraceFlags, object_size};
use crate::config::{Count, DiskSettings, HttpUrl, PolicyName, Settings, Size, units};
use crate::lab::model::{Catalog, Law, Policy};
use crate::lab::plan::size::{Deployment, Drive, Goal, Inputs, Results, from_log};
use crate::lab::sim::CacheSize;

const DEFAULT_VIDEO_BYTES: f64 = 100e6;
/// For a trace that states no sizes, as in `sim`.
const DEFAULT_OBJECT_BYTES: u64 = 1_000_000;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Admission {
    #[value(alias = "lce")]
    Lru,
    #[value(alias = "pre-filter")]
    SecondHit,
    Uniform,
}

#[derive(clap::Args)]
#[command(
    mut_arg("trace", |it| it.conflicts_with_all(["viewers", "duration", "abandon", "jumps", "paper_geometry"])),
    mut_arg("config", |it| it.help("Take the disks, RAM, geometry and policy from a settings file; with --trace, its routes and prices"))
)]
pub struct Args {
    /// How many watch at once in the busy hour
    #[arg(long, value_name = "N", default_value = "1000", value_parser = |text: &str| units::count(text, 1, 1_000_000_000))]
    viewers: u64,
    /// The viewers' total traffic, instead of --viewers or of a trace's peak
    #[arg(long, value_name = "RATE", value_parser = units::bitrate, conflicts_with = "viewers")]
    traffic: Option<f64>,
    /// The video's bitrate
    #[arg(long, value_name = "RATE", default_value = "5Mbps", value_parser = units::bitrate)]
    bitrate: f64,
    /// How many videos there are, or their size in all [default: 1e6]
    #[arg(long, value_name = "N")]
    catalog: Option<CacheSize>,
    /// The size of a video [default: 100MB]
    #[arg(long, alias = "video", value_parser = object_size)]
    size: Option<u64>,
    /// How long a video plays, instead of --size
    #[arg(long, value_name = "TIME", value_parser = units::wait, conflicts_with = "size")]
    duration: Option<Duration>,
    /// Zipf's exponent, or a law as for `plan hit`
    #[arg(long, value_name = "LAW", default_value = "1", value_parser = law)]
    zipf: Law,
    /// A new release takes each video's place after this time, on average; or `measured`, as for `plan hit`
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    lifetime: Option<LifetimeFlag>,
    /// The share of viewers who leave early, each at any point
    #[arg(long, value_name = "SHARE", default_value = "80%", value_parser = units::share)]
    abandon: f64,
    /// Mean jumps in one viewing
    #[arg(long, alias = "seeks", value_name = "MEAN", default_value = "2", value_parser = |text: &str| units::between(text, 0.0, 1000.0))]
    jumps: f64,
    /// The day's mean traffic, as a share of the busy hour's
    #[arg(long, value_name = "SHARE", default_value = "50%", value_parser = above_zero)]
    mean_load: f64,
    #[command(flatten, next_help_heading = "Your own log and settings")]
    trace: TraceFlags,
    /// The size of today's LRU cache, if the trace has no cache status [default: the disks of --config]
    #[arg(long, value_name = "SIZE", requires = "trace", value_parser = store_size)]
    current_cache: Option<u64>,
    #[command(flatten)]
    router: Router,
    #[command(flatten)]
    prices: Prices,
    #[command(flatten)]
    output: Output,
    /// Also write settings for `forebay serve` into this new file
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// The origin in those settings
    #[arg(long, value_name = "URL", requires = "write")]
    origin: Option<HttpUrl>,
    /// The directory in which those settings expect the drives, as ssd1, ssd2 and so on
    #[arg(long, value_name = "DIR", default_value = "/var/cache/forebay", requires = "write")]
    store_dir: PathBuf,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The router")]
struct Router {
    /// The size of its SSDs together [default: what costs least]
    #[arg(long, alias = "cache", value_name = "SIZE", value_parser = store_size)]
    ssd: Option<u64>,
    /// The share of the bytes that the router must serve, instead of --ssd
    #[arg(long, value_name = "SHARE", value_parser = above_zero, conflicts_with = "ssd")]
    hit: Option<f64>,
    /// The policy to plan by, and to write [default: the router's own, which lru stands for without a trace]
    #[arg(long, value_enum, ignore_case = true)]
    policy: Option<Admission>,
    /// The size of SoV [default: enough for the videos on the SSD, and at most Swap's]
    #[arg(long, value_name = "SIZE", value_parser = object_size)]
    sov: Option<u64>,
    /// Swap for each viewer
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = object_size)]
    swap_each: u64,
    /// Chunks of 10 KB, ten in a batch and one in SoV, as Rossini et al. have them
    #[arg(long)]
    paper_geometry: bool,
    /// The size of one drive
    #[arg(long, value_name = "SIZE", default_value = "3.84TB", value_parser = store_size)]
    drive_size: u64,
    /// The throughput of one drive, reads and writes together
    #[arg(long, value_name = "RATE", default_value = "20Gbps", value_parser = units::bitrate)]
    drive_speed: f64,
    /// One drive's endurance, in drive writes a day for five years
    #[arg(long, value_name = "N", default_value = "1", value_parser = |text: &str| units::between(text, 0.01, 1000.0))]
    dwpd: f64,
}

fn above_zero(text: &str) -> Result<f64, String> {
    let share = units::share(text)?;
    if share > 0.0 { Ok(share) } else { Err(format!("expected a share above 0, found {text:?}")) }
}

fn store_size(text: &str) -> Result<u64, String> {
    let size = units::size(text)?;
    if !(DiskSettings::MIN_BYTES..=DiskSettings::MAX_BYTES).contains(&size) {
        return Err(format!("expected from 16MiB to 1PiB, found {text:?}"));
    }
    Ok(size)
}

/// Reads the sizes that the settings leave out from the disks themselves.
fn with_disk_sizes(mut settings: Settings) -> anyhow::Result<Settings> {
    if settings.disks.iter().any(|disk| disk.size.is_none()) {
        let sizes = crate::store::planned_sizes(&settings)?;
        for (disk, bytes) in settings.disks.iter_mut().zip(sizes) {
            disk.size = bytes.map(Size);
        }
    }
    Ok(settings)
}

fn disk_bytes(settings: &Settings) -> Option<u64> {
    settings.disks.iter().filter_map(|disk| Some(disk.size?.0)).reduce(|a, b| a + b)
}

impl Router {
    fn goal(&self, given_bytes: Option<u64>) -> Goal {
        let goal = given_bytes.or(self.ssd).map(|bytes| Goal::Ssd { bytes: bytes as f64 });
        goal.or(self.hit.map(Goal::ByteHitRatio)).unwrap_or(Goal::Cheapest)
    }

    fn drive(&self) -> Drive {
        Drive { bytes: self.drive_size as f64, bits_per_second: self.drive_speed, writes_per_day: self.dwpd }
    }

    fn applied_to(&self, mut settings: Settings) -> Settings {
        if self.paper_geometry {
            settings.geometry.chunk_size = Size(10_000);
            settings.geometry.batch_chunks = Count(10);
            settings.geometry.sov_chunks = Count(1);
        }
        settings.admission.policy = self.policy.map_or(settings.admission.policy, |policy| match policy {
            Admission::Lru => PolicyName::Lce,
            Admission::SecondHit => PolicyName::SecondHit,
            Admission::Uniform => PolicyName::Uniform,
        });
        settings
    }
}

impl Args {
    /// The router that `--config` describes, which leaves nothing to choose.
    fn given_router(&self) -> anyhow::Result<Option<Settings>> {
        let (Some(file), Some(settings)) = (&self.trace.config, self.trace.settings()?) else {
            return Ok(None);
        };
        let Router { ssd, hit, sov, policy, paper_geometry, .. } = &self.router;
        let choices = [
            ssd.is_some(),
            hit.is_some(),
            sov.is_some(),
            policy.is_some(),
            *paper_geometry,
            self.write.is_some(),
        ];
        for (is_given, flag) in
            choices.into_iter().zip(["ssd", "hit", "sov", "policy", "paper-geometry", "write"])
        {
            ensure!(!is_given, "--config cannot be used with --{flag}, unless there is a --trace");
        }
        ensure!(!settings.disks.is_empty(), "{}: expected a [[disk]] to plan with", file.display());
        with_disk_sizes(settings).map(Some)
    }

    fn inputs_from_log(&self, path: &Path) -> anyhow::Result<from_log::Inputs> {
        let settings = self.trace.settings()?;
        let object_bytes = self.size.unwrap_or(DEFAULT_OBJECT_BYTES);
        let (trace, logged) = self.trace.read_log(path, object_bytes, settings.as_ref())?;
        let settings = settings.unwrap_or_default();
        Ok(from_log::Inputs {
            trace,
            logged,
            peak_bits_per_second: self.traffic,
            mean_load: self.mean_load,
            bitrate: self.bitrate,
            current_cache_bytes: self.current_cache.or(disk_bytes(&settings)),
            goal: self.router.goal(None),
            drive: self.router.drive(),
            sov_bytes: self.router.sov.map(|bytes| bytes as f64),
            swap_bytes_per_viewer: self.router.swap_each as f64,
            price_per_bit_per_second: self.prices.bandwidth_price / 1e6,
            price_per_byte: self.prices.memory_price / 1e9,
            settings: self.router.applied_to(settings),
        })
    }

    fn write(&self, settings: &Settings, purpose: &str) -> anyhow::Result<()> {
        let Some(path) = &self.write else { return Ok(()) };
        let deployment = Deployment { origin: self.origin.clone(), store_directory: self.store_dir.clone() };
        let text = deployment.settings_file(settings, self.router.drive(), purpose)?;
        let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
        written.with_context(|| format!("--write: cannot create {path:?}"))
    }

    fn inputs(&self) -> anyhow::Result<Inputs> {
        let router = &self.router;
        let settings = router.applied_to(self.given_router()?.unwrap_or_default());
        let played = self.duration.map(|time| (time.as_secs_f64() * self.bitrate / 8.0).ceil());
        let video_bytes = self.size.map(|bytes| bytes as f64).or(played).unwrap_or(DEFAULT_VIDEO_BYTES);
        let videos = one_class(self.catalog, CacheSize::Objects(1_000_000), self.zipf.clone(), video_bytes)?;
        let viewers = self.traffic.map_or(self.viewers as f64, |traffic| (traffic / self.bitrate).ceil());
        let arrivals = viewers * self.bitrate / 8.0 / (video_bytes * (1.0 - self.abandon / 2.0));
        let mut videos = Catalog::of_classes(&[videos], &[(1.0, 1.0)]);
        if let Some(lifetime) = self.lifetime {
            videos = lifetime.applied_to(videos, Some(arrivals * self.mean_load))?;
        }
        Ok(Inputs {
            videos,
            completion: 1.0 - self.abandon,
            jumps: self.jumps,
            viewers,
            bitrate: self.bitrate,
            mean_load: self.mean_load,
            policy: match settings.admission.policy {
                PolicyName::Value | PolicyName::Lce | PolicyName::Lcd => Policy::Lru,
                PolicyName::SecondHit => Policy::PreFilter { requests: None },
                PolicyName::Uniform | PolicyName::Coa => Policy::Uniform { psi: settings.admission.psi.0 },
            },
            goal: router.goal(disk_bytes(&settings)),
            drive: router.drive(),
            sov_bytes: router.sov.map(|bytes| bytes as f64),
            swap_bytes_per_viewer: router.swap_each as f64,
            price_per_bit_per_second: self.prices.bandwidth_price / 1e6,
            price_per_byte: self.prices.memory_price / 1e9,
            settings,
        })
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    if let Some(path) = &args.trace.trace {
        let plan = from_log::Plan::new(args.inputs_from_log(path)?).map_err(|why| anyhow!(why))?;
        args.write(&plan.settings, &format!("the log {path:?}"))?;
        return args.output.show(&plan);
    }
    let results = Results::new(args.inputs()?).map_err(|why| anyhow!(why))?;
    args.write(&results.inputs.settings, &results.inputs.audience())?;
    args.output.show(&results)
}
