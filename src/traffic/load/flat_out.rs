//! Connections that each ask again as soon as they have their answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Run;
use super::client::{Client, Fault};
use super::targets::Target;

const READ_BYTES: usize = 256 << 10;

/// So that a server that is down is not hammered with connections.
const PAUSE_AFTER_FAULT: Duration = Duration::from_millis(20);

/// Ends only if `once`, when every target has been asked for.
pub async fn run(run: &Arc<Run>, connections: usize, once: bool) {
    let next_rank = Arc::new(AtomicU64::new(0));
    let mut seeds = SmallRng::seed_from_u64(run.seed);
    let mut clients = JoinSet::new();
    for _ in 0..connections {
        let (run, next_rank, mut random) = (run.clone(), next_rank.clone(), SmallRng::from_rng(&mut seeds));
        clients.spawn(async move {
            let mut client = Client::new(&run, READ_BYTES);
            let mut draw =
                || if once { next_rank.fetch_add(1, Relaxed) } else { run.popularity.draw(&mut random) };
            while let Some(target) = run.targets.get(draw()) {
                let outcome = download(&mut client, &target).await;
                run.tally.count_outcome(&outcome);
                if outcome.is_err() {
                    tokio::time::sleep(PAUSE_AFTER_FAULT).await;
                }
            }
        });
    }
    clients.join_all().await;
}

async fn download(client: &mut Client<'_>, target: &Target) -> Result<(), Fault> {
    let mut download = client.get(target, 0, Instant::now()).await?;
    while download.next().await?.is_some() {}
    Ok(())
}
