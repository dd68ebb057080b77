//! The worker threads. Each has a runtime of its own, so a task stays on the thread that spawned it, and a
//! connection's requests, disk reads and fetches all run on one core.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use super::per_worker::{Padded, become_worker, set_worker_count};

/// A worker keeps a new connection unless it has more than this share above the least busy worker's. With few
/// connections that is any more at all, so a few fast ones never land on one core.
const TOLERATED_IMBALANCE: f64 = 0.125;

/// How long an idle blocking thread stays. A new one may get another arena of the allocator's, and each arena keeps
/// the memory that it has once needed.
pub const BLOCKING_KEEP_ALIVE: Duration = Duration::from_secs(3600);

struct Worker {
    runtime: Handle,
    connections: AtomicUsize,
    /// The thread ends when this changes or is dropped, and holds the receiver until then.
    stop: watch::Sender<()>,
}

impl Worker {
    fn on(runtime: Handle) -> Self {
        Self { runtime, connections: 0.into(), stop: watch::Sender::new(()) }
    }
}

#[derive(Clone)]
pub struct Workers(Arc<[Padded<Worker>]>);

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        set_worker_count(count);
        let start = |number| {
            let mut builder = Builder::new_current_thread();
            let runtime = builder
                .enable_all()
                .thread_name("blocking")
                .thread_keep_alive(BLOCKING_KEEP_ALIVE)
                .build()?;
            let worker = Worker::on(runtime.handle().clone());
            let mut stop = worker.stop.subscribe();
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                become_worker(number);
                let _ = runtime.block_on(stop.changed());
                runtime.shutdown_background();
            })?;
            Ok(Padded(worker))
        };
        (0..count).map(start).collect::<io::Result<_>>().map(Self)
    }

    /// The caller's own runtime, as the only worker.
    pub fn current() -> Self {
        Self(Arc::new([Padded(Worker::on(Handle::current()))]))
    }

    /// Ends the threads, and returns once they have dropped their tasks.
    pub async fn stop(&self) {
        for Padded(worker) in self.0.iter() {
            worker.stop.send_replace(());
            worker.stop.closed().await;
        }
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn runtime(&self, number: usize) -> &Handle {
        &self.0[number].0.runtime
    }

    /// Picks the worker for a new connection, which is the `preferred` one unless that has too many.
    pub fn assign(&self, preferred: usize) -> Assignment {
        let connections = |number: usize| self.0[number].0.connections.load(Relaxed);
        let least_busy = (0..self.count()).min_by_key(|&number| connections(number)).unwrap_or(preferred);
        let most = (connections(least_busy) as f64 * (1.0 + TOLERATED_IMBALANCE)) as usize;
        let number = if connections(preferred) <= most { preferred } else { least_busy };
        self.0[number].0.connections.fetch_add(1, Relaxed);
        Assignment { workers: self.clone(), number }
    }
}

/// Counts as one of a worker's connections until it is dropped.
pub struct Assignment {
    workers: Workers,
    pub number: usize,
}

impl Drop for Assignment {
    fn drop(&mut self) {
        self.workers.0[self.number].0.connections.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_few_connections_spread_evenly_and_many_mostly_stay() {
        let worker = || Padded(Worker::on(Handle::current()));
        let workers = Workers(Arc::new([worker(), worker(), worker()]));
        let few: Vec<_> = (0..6).map(|_| workers.assign(1)).collect();
        assert_eq!(few.iter().map(|it| it.number).collect::<Vec<_>>(), [1, 0, 2, 1, 0, 2]);

        let _many: Vec<_> = (0..300).map(|nth| workers.assign(nth % 3)).collect();
        let more: Vec<_> = (0..20).map(|_| workers.assign(1)).collect();
        assert!(more[..13].iter().all(|it| it.number == 1) && more[13].number != 1);
    }
}
