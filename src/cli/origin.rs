//! `forebay origin`

use std::time::Duration;

use super::process;
use crate::config::{Address, units};
use crate::face::http::Listeners;
use crate::traffic::origin::{Catalog, Origin};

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
    let catalog =
        Catalog { videos: args.catalog, video_bytes: args.size, max_age: args.max_age, delay: args.delay };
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
