//! `forebay origin`

use std::time::Duration;

use futures_util::future::OptionFuture;

use crate::config::{Address, NdnAddress, units};
use crate::daemon::workers;
use crate::http::Listeners;
use crate::lab::traffic::origin::{Catalog, Origin};
use crate::lab::traffic::producer::Producer;
use crate::lab::traffic::titles::{MAX_SEGMENTS, Titles};
use crate::ndn;
use crate::packet::NameBuf;
use crate::runtime::Workers;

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
    #[command(flatten, next_help_heading = "NDN")]
    ndn: Ndn,
}

#[derive(clap::Args)]
struct Ndn {
    /// Also serve the videos to NDN peers that connect here, such as a router's link
    #[arg(long = "ndn", value_name = "ADDR")]
    ndn_listen: Vec<NdnAddress>,
    /// Also connect to this NDN router, and register the videos there
    #[arg(long, value_name = "ADDR")]
    register: Option<NdnAddress>,
    /// What goes before /videos/N
    #[arg(long, value_name = "NAME", default_value = "/")]
    prefix: NameBuf,
    /// The content of each Data packet
    #[arg(long, value_name = "BYTES", default_value = "8000", value_parser = |text: &str| units::count(text, 1, 8500))]
    packet_size: u64,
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
    workers::run(args.workers, async |stop| {
        let listeners = Listeners::bind(&[args.listen])?;
        for address in &listeners.addresses {
            let size = units::exact_size(args.size);
            tracing::info!("serving {} videos of {size} on http://{address}/videos/0 and up", args.catalog);
        }
        let origin = Origin::new(catalog);
        let peers = ndn::Listeners::bind(&args.ndn.ndn_listen, &mut Default::default())?;
        let producer = Producer::new(origin.clone(), &args.ndn.prefix, args.ndn.packet_size)
            .map_err(anyhow::Error::msg)?;
        for address in &peers.addresses {
            tracing::info!("serving NDN on {address}");
        }
        tokio::spawn(peers.serve(producer.clone(), Workers::current()));
        let registration =
            OptionFuture::from(args.ndn.register.as_ref().map(|at| producer.stay_registered(at)));
        tokio::select! {
            () = origin.serve(listeners, stop) => Ok(()),
            Some(refusal) = registration => Err(anyhow::Error::msg(refusal)),
        }
    })
}
