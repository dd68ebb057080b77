//! Samples the links' rates, and keeps the month's samples in a file.
//!
//! The file is apart from the stores, so damage to either costs nothing of the other. It is replaced in one step, and
//! only by the process that writes to the stores.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use crate::config::{Billing, Settings};
use crate::http::CurrentServer;
use crate::upstream::billing::Saved;

/// The metrics of the month are at most so old.
const MAX_SAMPLE_PAUSE: Duration = Duration::from_secs(5);
/// The file is written once in each interval, but no more often than this.
const MIN_SAVE_PAUSE: Duration = Duration::from_secs(1);
/// How long a start, a stop or an upgrade waits for the file.
const FILE_TIMEOUT: Duration = Duration::from_secs(5);
/// Enough for 1,800 links at the default interval.
const MAX_FILE_BYTES: u64 = 256 << 20;

pub struct Sampler {
    current: Arc<CurrentServer>,
    path: Option<PathBuf>,
    may_save: AtomicBool,
    /// Held during a write. The value tells whether the last one failed, which is logged only once.
    writing: Mutex<bool>,
}

impl Sampler {
    /// The stores are open by now.
    pub fn new(current: Arc<CurrentServer>) -> Arc<Self> {
        let settings = &current.get().settings;
        let path = path_for(settings);
        if path.is_none() && settings.links.iter().any(|link| link.billing == Billing::P95) {
            tracing::warn!(
                "a restart will lose the month's samples, since no store is a file; set bill.path"
            );
        }
        Arc::new(Self { current, path, may_save: AtomicBool::new(true), writing: Mutex::new(false) })
    }

    /// Samples that cannot be used are dropped with a warning. Their file is renamed, since it may be something else.
    pub async fn load(&self) {
        let router = &self.current.get().router;
        if let Some(path) = &self.path {
            let own = path.clone();
            let restored = match timeout(FILE_TIMEOUT, spawn_blocking(move || read(&own))).await {
                Ok(Ok(Ok(Some(saved)))) => router.links.accounting.restore(saved),
                Ok(Ok(Ok(None))) => Ok(()),
                Ok(Ok(Err(error))) => Err(error.to_string()),
                _ => Err(format!("the file was not read within {} s", FILE_TIMEOUT.as_secs())),
            };
            if let Err(why) = restored {
                tracing::warn!(file = ?path, "the saved samples are dropped, and the month starts afresh: {why}");
                let own = path.clone();
                let renaming = spawn_blocking(move || fs::rename(&own, own.with_added_extension("dropped")));
                let _ = timeout(FILE_TIMEOUT, renaming).await;
            }
        }
        self.sample();
    }

    pub async fn run(self: Arc<Self>) {
        let mut saved = Instant::now();
        loop {
            let left = self.sample();
            sleep(left.min(MAX_SAMPLE_PAUSE)).await;
            if left <= MAX_SAMPLE_PAUSE && saved.elapsed() >= MIN_SAVE_PAUSE {
                saved = Instant::now();
                let this = self.clone();
                spawn_blocking(move || {
                    if let Some(mut has_failed) =
                        this.writing.try_lock().filter(|_| this.may_save.load(SeqCst))
                    {
                        this.save(&mut has_failed);
                    }
                });
            }
        }
    }

    /// Saves the samples for the last time, unless that was done already.
    pub async fn stop_saving(self: &Arc<Self>) {
        if self.may_save.swap(false, SeqCst) {
            self.sample();
            let this = self.clone();
            if timeout(FILE_TIMEOUT, spawn_blocking(move || this.save(&mut this.writing.lock())))
                .await
                .is_err()
            {
                tracing::warn!("the newest samples were not saved within {} s", FILE_TIMEOUT.as_secs());
            }
        }
    }

    pub fn set_saving(&self, may_save: bool) {
        self.may_save.store(may_save, SeqCst);
    }

    fn sample(&self) -> Duration {
        let router = &self.current.get().router;
        router.links.accounting.sample(&router.metrics)
    }

    fn save(&self, has_failed: &mut bool) {
        let Some(path) = &self.path else { return };
        let saved = self.current.get().router.links.accounting.save();
        if saved.is_empty() {
            return;
        }
        let outcome = replace(path, &saved.encode());
        if let Err(error) = &outcome
            && !*has_failed
        {
            tracing::warn!(file = ?path, "cannot save the month's samples: {error}; bill.path sets another file");
        }
        *has_failed = outcome.is_err();
    }
}

/// By default, the file stays beside the same store when disks are added or reordered.
fn path_for(settings: &Settings) -> Option<PathBuf> {
    let stores = settings.disks.iter().map(|disk| &disk.path).filter(|path| path.is_file());
    let beside_stores = stores.map(|path| path.with_added_extension("bill"));
    let free = beside_stores.filter(|path| settings.disks.iter().all(|disk| disk.path != *path));
    settings.bill.path.clone().or_else(|| free.min_by_key(|path| !path.exists()))
}

fn read(path: &Path) -> io::Result<Option<Saved>> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?,
    };
    Saved::decode(&bytes).map(Some).map_err(io::Error::other)
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    let mut file = File::create_new(&draft)?;
    file.write_all(bytes)?;
    file.sync_data()?;
    fs::rename(draft, path)
}
