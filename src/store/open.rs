//! Brings a store up from the settings.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::admission::policy_for;
use super::content_store::Store;
use super::disk::format::superblock::Superblock;
use super::disk::{
    Access, Device, Engine, INDEX_BYTES_PER_ENTRY, Limits, OpenError, Problem, StoreFile, Volume, Writes,
};
use super::file_system;
use super::ram_budget::RamBudget;
use crate::config::units::rounded_size;
use crate::config::{DiskSettings, Invalid, Settings};
use crate::metrics::{DiskMetrics, Metrics};
use crate::object::Geometry;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{}: {}", .0.key, .0.problem)]
    Setting(Invalid),
    #[error(transparent)]
    Disk(#[from] OpenError),
}

struct OpenedDisk<'a> {
    settings: &'a DiskSettings,
    metrics: DiskMetrics,
    file: StoreFile,
    superblock: Superblock,
}

impl<'a> OpenedDisk<'a> {
    fn new(
        settings: &'a DiskSettings,
        metrics: &DiskMetrics,
        geometry: Geometry,
        inherited: &mut Vec<File>,
    ) -> Result<Self, Problem> {
        let (mut file, locked) = match StoreFile::inherit(&settings.path, inherited)? {
            Some((file, locked)) => (file, Some(locked)),
            None => (StoreFile::open(&settings.path, Access::Create)?, None),
        };
        let superblock = file.prepare(settings, geometry.batch_bytes)?;
        if let Some(locked) = locked {
            file.file = locked;
        }
        Ok(Self { settings, metrics: metrics.clone(), file, superblock })
    }
}

/// `None` for a disk that has failed or is full: the router starts without it.
fn unless_faulty<T>(disk: &DiskSettings, outcome: Result<T, Problem>) -> Result<Option<T>, OpenError> {
    match outcome.map_err(|problem| problem.at(&disk.path)) {
        Err(error) if error.problem.is_the_disks_fault() => {
            tracing::error!("{error}; going on without it");
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// The size of each disk, which is `None` for one that is left out.
pub fn planned_sizes(settings: &Settings) -> Result<Vec<Option<u64>>, OpenError> {
    let batch_bytes = settings.geometry.sizes().batch_bytes;
    settings
        .disks
        .iter()
        .map(|disk| unless_faulty(disk, StoreFile::planned_size(disk, batch_bytes)))
        .collect()
}

fn divide_ram(settings: &Settings, sizes: impl Iterator<Item = u64>) -> Result<RamBudget, StartError> {
    RamBudget::new(settings, &sizes.collect::<Vec<_>>()).map_err(StartError::Setting)
}

fn warn_of_a_small_index(settings: &Settings, budget: &RamBudget, all_bytes: u64) {
    let entries = (budget.index_bytes.iter().sum::<usize>() / INDEX_BYTES_PER_ENTRY) as u64;
    let reach_bytes = entries.saturating_mul(Geometry::MAX_BATCH_BYTES);
    if reach_bytes < all_bytes / 10 * 9 {
        let [ram, reach, all] = [settings.ram.size.0, reach_bytes, all_bytes].map(rounded_size);
        tracing::warn!(
            "with {ram} of RAM, the index reaches at most {reach} of the disks' {all}; raise ram.size"
        );
    }
}

/// How the RAM would be divided, or why the store would not open. Changes nothing.
pub fn plan(settings: &Settings) -> Result<RamBudget, StartError> {
    let sizes = planned_sizes(settings)?;
    let stores = settings.disks.iter().zip(&sizes).filter_map(|(disk, &size)| Some((&*disk.path, size?)));
    for warning in file_system::warnings(stores) {
        tracing::warn!("{warning}");
    }
    let sizes = sizes.into_iter().flatten();
    let budget = divide_ram(settings, sizes.clone())?;
    warn_of_a_small_index(settings, &budget, sizes.sum());
    Ok(budget)
}

/// Opens every disk that works. They load in the background.
pub fn open(settings: &Settings, metrics: Arc<Metrics>) -> Result<Arc<Store>, StartError> {
    open_with(settings, metrics, Vec::new(), Writes::Allowed)
}

/// Like [`open`], with the locked files of an old process. No log is written until [`Store::resume_writes`].
pub fn open_paused(
    settings: &Settings,
    metrics: Arc<Metrics>,
    inherited: Vec<File>,
) -> Result<Arc<Store>, StartError> {
    open_with(settings, metrics, inherited, Writes::Paused)
}

fn open_with(
    settings: &Settings,
    metrics: Arc<Metrics>,
    mut inherited: Vec<File>,
    writes: Writes,
) -> Result<Arc<Store>, StartError> {
    let invalid = |key: &str, problem: String| StartError::Setting(Invalid::new(key, problem));
    // Every mistake that can be seen is reported before anything is created.
    let sizes = planned_sizes(settings)?;
    divide_ram(settings, sizes.iter().flatten().copied())?;
    let engine = Engine::choose(settings.io.engine).map_err(|error| {
        invalid("io.engine", format!("the kernel refuses io_uring ({error}); use \"auto\""))
    })?;
    metrics.io_engine.with_label_values(&[engine.name()]).set(1);

    let geometry = settings.geometry.sizes();
    let mut opened = Vec::new();
    for ((disk, metrics), size) in settings.disks.iter().zip(&metrics.disks).zip(sizes) {
        if size.is_some() {
            opened.extend(unless_faulty(disk, OpenedDisk::new(disk, metrics, geometry, &mut inherited))?);
        }
    }
    for (at, disk) in opened.iter().enumerate() {
        if let Some(original) =
            opened[..at].iter().find(|other| other.superblock.seed == disk.superblock.seed)
        {
            return Err(Problem::Duplicate(original.settings.path.clone()).at(&disk.settings.path).into());
        }
    }
    let sizes = opened.iter().map(|disk| disk.superblock.size_bytes);
    let budget = divide_ram(settings, sizes.clone())?;
    warn_of_a_small_index(settings, &budget, sizes.clone().sum());
    let policy = policy_for(settings, budget.popularity_bytes, sizes.sum());

    let mut volumes = Vec::new();
    for OpenedDisk { settings: disk, metrics, file, superblock } in opened {
        if let Err(error) = file.bypass_page_cache(settings.io.direct.0) {
            tracing::warn!(disk = ?disk.path, "the file system refuses O_DIRECT ({error}); using buffered I/O");
        }
        let limits = Limits {
            reading_bytes: budget.disk_share(geometry).reading_bytes,
            writes_per_day: disk.writes_per_day.map(|it| it.0),
        };
        let volume = Device::start(file.file, engine)
            .and_then(|device| Volume::new(disk.path.clone(), superblock, device, limits, metrics));
        let volume = volume.map_err(|error| Problem::from(error).at(&disk.path))?;
        volume.set_writes(writes);
        volumes.push(volume);
    }
    Store::new(geometry, budget, policy, volumes, metrics).map_err(|error: io::Error| {
        invalid("ram.size", format!("expected no more than the system can give ({error})"))
    })
}
