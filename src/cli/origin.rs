//! `forebay origin`

use std::time::Duration;

use super::process;
use crate::config::{Address, units};
use crate::face::http::Listeners;
use crate::traffic::origin::{Catalog, Origin};
use crate::traffic::titles::{MAX_SEGMENTS, Titles};

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8000")]
    listen: Address,
    /// How many videos there are, from /videos/0 on
    #[arg(long, value_name = "N", default_value = "1e6", value_parser = units::catalog)]
    catalog: u64,
    /// The size of each video
    #[arg(long, default_value = "10MB", value_parser = units::size)]
    size: u64,
    /// The bitrates of each title's renditions in HLS and DASH, at /titles/N/master.m3u8 and manifest.mpd
    #[arg(long, value_name = "RATES", default_value = "1Mbps,2.5Mbps,5Mbps", value_delimiter = ',', value_parser = units::bitrate)]
    renditions: Vec<f64>,
    /// How long a segment plays
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = units::wait)]
    segment: Duration,
    /// How many segments a title has
    #[arg(long, value_name = "N", default_value = "80", value_parser = |text: &str| units::count(text, 1, MAX_SEGMENTS))]
    segments: u64,
    /// How long caches may keep a video
    #[arg(long, value_name = "TIME", default_value = "1day", value_parser = units::wait)]
    max_age: Duration,
    /// Wait this long before each response
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    delay: Option<Duration>,
    /// Threads [default: one per core]
    #[arg(long, value_name = "N", value_parser = units::workers)]
    workers: Option<usize>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let titles =
        Some(Titles { renditions: args.renditions.clone(), segment: args.segment, segments: args.segments });
    let catalog = Catalog {
        titles,
        videos: args.catalog,
        video_bytes: args.size,
        max_age: args.max_age,
        delay: args.delay,
    };
    process::run(args.workers, async |stop| {
        let listeners = Listeners::bind(&[args.listen])?;
        for address in &listeners.addresses {
            let size = units::exact_size(args.size);
            tracing::info!("serving {} videos of {size} on http://{address}/videos/0 and up", args.catalog);
        }
        Origin::new(catalog).serve(listeners, stop).await;
        Ok(())
    })
}
