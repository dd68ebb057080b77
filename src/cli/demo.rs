//! `forebay demo`

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures_util::FutureExt;
use serde::Serialize;

use super::process;
use crate::config::units::{exact_size, rounded_size};
use crate::config::{self, Flags, HttpUrl};
use crate::daemon::workers::{self, Stop};
use crate::daemon::{Daemon, Signals};
use crate::http::Listeners;
use crate::lab::traffic::load::{Audience, Format, Load, Mode, Report, Targets};
use crate::lab::traffic::origin::{Catalog, Origin};
use crate::metrics::{Metrics, Prefetched};

const RAM_BYTES: u64 = 64 << 20;
const STORE_BYTES: u64 = 640 << 20;
const ORIGIN_DELAY: Option<Duration> = Some(Duration::from_millis(20));
const CATALOG: Catalog = Catalog {
    titles: None,
    videos: 128,
    video_bytes: 4 << 20,
    max_age: Duration::from_secs(3600),
    delay: ORIGIN_DELAY,
};

const AUDIENCE: Audience = Audience {
    arrivals_per_second: 10.0,
    initial_viewers: 0,
    bits_per_second: 5e6,
    line_factor: Audience::LINE_FACTOR,
    buffer: Duration::from_secs(2),
    abandon: 0.5,
    seeks: 0.5,
    pauses: 0.2,
    switches: 0.0,
    pause: Duration::from_secs(2),
};

const KEPT_VIDEOS: u64 = 1000;
const LONGEST_KEEP: Duration = Duration::from_secs(7 * 86_400);

const ANY_PORT: &str = "127.0.0.1:0";

#[derive(clap::Args)]
pub struct Args {
    /// Where to put the temporary store [default: $TMPDIR, or /var/tmp, which is seldom in RAM]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Afterwards, keep the router and its viewers going until Ctrl-C
    #[arg(long, conflicts_with = "json")]
    keep: bool,
    /// Where the status page is served [default: any free port on loopback]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Phase {
    name: &'static str,
    #[serde(flatten)]
    report: Report,
    #[serde(flatten)]
    transferred: Transferred,
}

/// The bytes that the router transferred and the batches that it prefetched, by its own metrics.
#[derive(Serialize)]
struct Transferred {
    origin_bytes: u64,
    disk_read_bytes: u64,
    disk_written_bytes: u64,
    prefetch_used: u64,
    prefetch_late: u64,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let phases = workers::run(None, async |stop| play(args, stop).await)?;
    if args.json {
        process::print_json(&serde_json::json!({ "phases": phases }))?;
    }
    let failure = phases.iter().find_map(|phase| phase.report.failure());
    failure.map_or(Ok(()), |failure| Err(anyhow!(failure)))
}

async fn play(args: &Args, stop: Stop) -> anyhow::Result<Vec<Phase>> {
    let print = |text: String| if args.json { Ok(()) } else { process::print(text) };
    let listeners = Listeners::bind(&[ANY_PORT.parse().map_err(anyhow::Error::msg)?])?;
    let daemon = start_router(args, format!("http://{}", listeners.addresses[0])).await?;
    let server: HttpUrl =
        format!("http://{}", daemon.viewers.addresses[0]).parse().map_err(anyhow::Error::msg)?;
    print(format!(
        "A router with {} of RAM stands before {} videos of {}, {} in all.\nIts status page is at http://{}/ while this runs{}.",
        rounded_size(RAM_BYTES),
        CATALOG.videos,
        rounded_size(CATALOG.video_bytes),
        rounded_size(CATALOG.videos * CATALOG.video_bytes),
        daemon.admin.addresses[0],
        if args.keep { "" } else { "; --keep keeps it running" },
    ))?;
    let origin = Origin::new(Catalog { videos: KEPT_VIDEOS, ..CATALOG });
    let router = daemon.router.clone();
    tokio::spawn(origin.clone().serve(listeners, std::future::pending()));
    tokio::spawn(daemon.run(Signals {
        stop: std::future::pending(),
        stop_now: std::future::pending(),
        reload: None,
        upgrade: None,
    }));

    let mut phases = Vec::new();
    let once = Mode::Once { connections: 2 };
    let flat_out = Mode::FlatOut { connections: 16 };
    for (name, title, mode, zipf, seconds) in [
        ("fill", "1. Cold: each video once, from an origin 20 ms away", once, 0.0, 20),
        ("flat_out", "2. Warm: flat out, all videos equally popular", flat_out, 0.0, 5),
        ("viewers", "3. Viewers at 5 Mb/s, who pause, seek and leave", Mode::Viewers(AUDIENCE), 0.8, 12),
    ] {
        print(format!("\n{title}"))?;
        let before = Transferred::so_far(&router.metrics, &origin);
        let targets =
            Targets::Catalog { server: server.clone(), videos: CATALOG.videos, format: Format::File };
        let load = Load { targets, zipf, mode, duration: Duration::from_secs(seconds), seed: 1 };
        let report = load.run(stop.clone()).await;
        if stop.clone().now_or_never().is_some() {
            bail!("interrupted; the temporary store is removed");
        }
        let _ = tokio::time::timeout(Duration::from_secs(3), router.store.flush()).await;
        let phase =
            Phase { name, report, transferred: Transferred::so_far(&router.metrics, &origin).since(&before) };
        print(phase.to_string())?;
        phases.push(phase);
    }
    if args.keep {
        print("\n4. More viewers, some for videos that are not stored, until Ctrl-C".into())?;
        let targets = Targets::Catalog { server, videos: KEPT_VIDEOS, format: Format::File };
        let mode = Mode::Viewers(Audience { arrivals_per_second: 12.0, ..AUDIENCE });
        let report = Load { targets, zipf: 1.2, mode, duration: LONGEST_KEEP, seed: 2 }.run(stop).await;
        return print(report.to_string()).map(|()| phases);
    }
    let sum = |part: fn(&Phase) -> u64| phases.iter().map(part).sum::<u64>();
    let [served, fetched] =
        [sum(|phase| phase.report.bytes), sum(|phase| phase.transferred.origin_bytes)].map(rounded_size);
    print(format!(
        "\nViewers took {served}, and the origin sent {fetched}. The temporary store is removed.\n\
         For your own origin: forebay serve --origin http://HOST:PORT --store PATH"
    ))?;
    Ok(phases)
}

/// The store's file has no name once it is open, so it goes with the process, however that ends.
async fn start_router(args: &Args, origin: String) -> anyhow::Result<Daemon> {
    let has_var_tmp = rustix::fs::access("/var/tmp", rustix::fs::Access::WRITE_OK).is_ok();
    let default = if has_var_tmp && std::env::var_os("TMPDIR").is_none() {
        "/var/tmp".into()
    } else {
        std::env::temp_dir()
    };
    let directory = args.dir.clone().unwrap_or(default);
    let store = tempfile::Builder::new().prefix("forebay-demo-").tempfile_in(&directory);
    let store = store.with_context(|| {
        format!("cannot make a store in {}; choose another with --dir", directory.display())
    })?;
    let flags = Flags {
        origin: Some(origin),
        listen: vec![ANY_PORT.into()],
        admin: args.admin.clone().or(Some(ANY_PORT.into())),
        store: Some(store.path().display().to_string()),
        store_size: Some(exact_size(STORE_BYTES)),
        ram: Some(exact_size(RAM_BYTES)),
        ..Flags::default()
    };
    let daemon = Daemon::start(&flags, &config::load(&flags, [])?, None).await?;
    daemon.never_save_samples();
    Ok(daemon)
}

impl Transferred {
    fn so_far(metrics: &Metrics, origin: &Origin) -> Self {
        Self {
            origin_bytes: origin.body_bytes.load(Relaxed),
            disk_read_bytes: metrics.disks.iter().map(|disk| disk.read_bytes.get()).sum(),
            disk_written_bytes: metrics.disks.iter().map(|disk| disk.written_bytes.get()).sum(),
            prefetch_used: metrics.prefetch_batches[Prefetched::Used].get(),
            prefetch_late: metrics.prefetch_batches[Prefetched::Late].get(),
        }
    }

    fn since(self, before: &Self) -> Self {
        Self {
            origin_bytes: self.origin_bytes - before.origin_bytes,
            disk_read_bytes: self.disk_read_bytes - before.disk_read_bytes,
            disk_written_bytes: self.disk_written_bytes - before.disk_written_bytes,
            prefetch_used: self.prefetch_used - before.prefetch_used,
            prefetch_late: self.prefetch_late - before.prefetch_late,
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Transferred { origin_bytes, disk_read_bytes, disk_written_bytes, prefetch_used, prefetch_late } =
            self.transferred;
        let [fetched, read, written] = [origin_bytes, disk_read_bytes, disk_written_bytes].map(rounded_size);
        write!(
            f,
            "{}\n  moved       {fetched} from the origin, {written} to the SSD, {read} from the SSD",
            self.report
        )?;
        let needed = prefetch_used + prefetch_late;
        if self.report.viewers > 0 && needed > 0 {
            let in_time = prefetch_used as f64 / needed as f64 * 100.0;
            write!(
                f,
                "\n  prefetch    {in_time:.1}% of {needed} batches were in RAM before they were needed"
            )?;
        }
        Ok(())
    }
}
