//! Brings a store up from the settings.

use std::io;
use std::sync::Arc;

use super::Store;
use super::disk::{Device, Engine, OpenError, Problem, StoreFile, Volume};
use super::ram::Budget;
use crate::config::{DiskSettings, Invalid, Settings};
use crate::metrics::Metrics;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{}: {}", .0.key, .0.problem)]
    Setting(Invalid),
    #[error(transparent)]
    Disk(#[from] OpenError),
}

fn naming(disk: &DiskSettings) -> impl Fn(Problem) -> OpenError {
    |problem| OpenError { path: disk.path.clone(), problem }
}

/// How the RAM would be divided, or why the store would not open. Changes nothing.
pub fn plan(settings: &Settings) -> Result<Budget, StartError> {
    let batch_bytes = settings.geometry.sizes().batch_bytes;
    let sizes =
        settings.disks.iter().map(|disk| StoreFile::planned_size(disk, batch_bytes).map_err(naming(disk)));
    Budget::new(settings, &sizes.collect::<Result<Vec<_>, _>>()?).map_err(StartError::Setting)
}

/// Opens every disk. They load in the background.
pub fn open(settings: &Settings, metrics: Arc<Metrics>) -> Result<Arc<Store>, StartError> {
    let invalid = |key: &str, problem: String| StartError::Setting(Invalid::new(key, problem));
    let budget = plan(settings)?;
    let engine = Engine::choose(settings.io.engine).map_err(|error| {
        invalid("io.engine", format!("the kernel refuses io_uring ({error}); use \"auto\""))
    })?;
    metrics.io_engine.with_label_values(&[engine.name()]).set(1);

    let geometry = settings.geometry.sizes();
    let mut volumes = Vec::new();
    for (disk, disk_metrics) in settings.disks.iter().zip(&metrics.disks) {
        let opened = StoreFile::open(disk, geometry.batch_bytes).map_err(naming(disk))?;
        if settings.io.direct.0
            && let Err(error) = opened.bypass_page_cache()
        {
            tracing::warn!(disk = ?disk.path, "the file system refuses O_DIRECT ({error}); using buffered I/O");
        }
        let volume = Device::start(opened.file, engine).and_then(|device| {
            Volume::new(disk.path.clone(), opened.superblock, device, disk_metrics.clone())
        });
        volumes.push(volume.map_err(|error| naming(disk)(error.into()))?);
    }
    Store::new(geometry, budget, volumes, metrics).map_err(|error: io::Error| {
        invalid("ram.size", format!("expected no more than the system can give ({error})"))
    })
}
