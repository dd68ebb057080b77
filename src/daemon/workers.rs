//! Starts the process's main runtime, and tells it when the process is asked to stop.

use std::io;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::runtime::BLOCKING_KEEP_ALIVE;

/// Ready once SIGTERM or SIGINT has come.
pub type Stop = Shared<BoxFuture<'static, ()>>;

/// Runs `main` on `workers` threads, or on one for each core.
pub fn run<T>(
    workers: Option<usize>,
    main: impl AsyncFnOnce(Stop) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    // The soft limit is often 1024, and each viewer needs a descriptor.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let workers = workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.worker_threads(workers).thread_keep_alive(BLOCKING_KEEP_ALIVE).enable_all().build();
    let runtime = runtime.context("cannot start the threads")?;
    let outcome = runtime.block_on(async { main(stop_signal().context("cannot handle signals")?).await });
    // A thread that is stuck in a dead disk or a name lookup must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

/// Ready once another such signal has come after `stop`.
pub fn stop_again(stop: Stop) -> Stop {
    let again = stop.then(async |()| match stop_signal() {
        Ok(again) => again.await,
        Err(_) => std::future::pending().await,
    });
    again.boxed().shared()
}

fn stop_signal() -> io::Result<Stop> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // With SIGXFSZ handled, a write past the limit on file sizes fails with an error, and does not end the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    let either = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    Ok(either.boxed().shared())
}
