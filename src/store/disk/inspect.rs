//! Looks into a store from outside a router, and changes nothing.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;

use super::file::{Access, StoreFile};
use super::format::summary::{Entry, Key};
use super::format::superblock::{FORMAT_VERSION, Superblock};
use super::index::Index;
use super::io::{Device, Engine};
use super::log::Generation;
use super::problem::Problem;
use super::reclaimer::keys_in;
use super::recovery::recover;
use super::scan::RegionScan;
use super::sov_snapshot;
use super::verify::verify_entry;
use super::volume::{Health, Limits, Volume, WRITE_BUFFER_BYTES};
use crate::config::EngineChoice;
use crate::metrics::{DiskFault, Metrics};
use crate::object::Sequence;

/// The most damaged objects that a report names.
const MAX_NAMES: usize = 100;

#[derive(Default, Serialize)]
pub struct Info {
    pub format: u32,
    pub size_bytes: u64,
    /// These three are 0 in a blank store, until its next start sets them.
    pub batch_bytes: u64,
    pub region_bytes: u64,
    pub regions: u32,
    pub used_regions: usize,
    pub objects: usize,
    pub stored_bytes: u64,
    pub index_entries: usize,
}

#[derive(Default, Serialize)]
pub struct Verification {
    pub records: usize,
    pub checked_bytes: u64,
    pub damaged_records: usize,
    pub damaged_summaries: u64,
    pub damaged_superblocks: usize,
    /// The names of damaged objects that still have a whole record.
    pub damaged_objects: BTreeSet<String>,
}

impl Verification {
    pub fn is_sound(&self) -> bool {
        self.damaged_records == 0 && self.damaged_summaries == 0 && self.damaged_superblocks == 0
    }
}

/// A store as a router would find it.
struct Loaded {
    volume: Volume,
    index: Index,
    closed: Vec<Generation>,
    open: Option<Generation>,
}

impl Loaded {
    async fn new(file: StoreFile, path: &Path, superblock: Superblock) -> Result<Self, Problem> {
        let _ = file.bypass_page_cache(true);
        let device = Device::start(file.file, Engine::choose(EngineChoice::Auto)?)?;
        let metrics = Metrics::new(&[String::new()]).map_err(std::io::Error::other)?.disks.remove(0);
        let limits = Limits { reading_bytes: WRITE_BUFFER_BYTES, writes_per_day: None };
        let volume = Volume::new(path.into(), superblock, device, limits, metrics)?;
        let index = Index::new(usize::MAX);
        let (regions, _) = recover(&volume, &index, &Sequence::default()).await;
        let loaded = Self {
            volume,
            index,
            closed: regions.closed.into(),
            open: regions.open.map(|open| open.generation),
        };
        loaded.require_health()?;
        Ok(loaded)
    }

    fn require_health(&self) -> Result<(), Problem> {
        match self.volume.health() {
            Health::Out => Err(std::io::Error::other("its reads keep failing, or it was cut short").into()),
            _ => Ok(()),
        }
    }

    fn generations(&self) -> impl Iterator<Item = Generation> {
        self.closed.iter().copied().chain(self.open)
    }
}

/// Describes a store, which may be in use.
pub async fn info(path: &Path) -> Result<Info, Problem> {
    let file = StoreFile::open(path, Access::Peek)?;
    let superblock = file.superblock()?.unwrap_or(Superblock::blank(0));
    let Superblock { size_bytes, region_bytes, batch_bytes, seed } = superblock;
    let blank = Info { format: FORMAT_VERSION, size_bytes, batch_bytes, region_bytes, ..Info::default() };
    if superblock.is_blank() {
        return Ok(blank);
    }
    let loaded = Loaded::new(file, path, superblock).await?;
    let mut own_keys = super::popularity::page_keys(seed, &loaded.index);
    own_keys.insert(Key::of_name(seed, &sov_snapshot::snapshot_name()).0);
    Ok(Info {
        regions: superblock.regions(),
        used_regions: loaded.generations().count(),
        objects: loaded.index.count(|entry| entry.has_metadata() && !own_keys.contains(&entry.key.0)),
        stored_bytes: loaded.index.stored_bytes() as u64,
        index_entries: loaded.index.count(|_| true),
        ..blank
    })
}

/// Reads every record that a router could serve. `progress` gets the bytes that are done, and all.
pub async fn verify(path: &Path, mut progress: impl FnMut(u64, u64)) -> Result<Verification, Problem> {
    let file = StoreFile::open(path, Access::Read)?;
    let Some(superblock) = file.superblock()? else { return Ok(Verification::default()) };
    let damaged_superblocks = file.superblock_copies().iter().filter(|copy| copy.is_err()).count();
    let mut report = Verification { damaged_superblocks, ..Verification::default() };
    if superblock.is_blank() {
        return Ok(report);
    }
    let loaded = Loaded::new(file, path, superblock).await?;
    let Loaded { volume, index, .. } = &loaded;
    for generation in loaded.generations() {
        // Recovery needs only one of a region's two kinds of summary. This looks at both.
        let scan = RegionScan { volume, region: generation.region };
        let is_closed = loaded.open.is_none_or(|open| open.region != generation.region);
        let damage_before = volume.metrics.faults[DiskFault::Damage].get();
        let walked = scan.walk(generation.opened).await.entries;
        let skipped = volume.metrics.faults[DiskFault::Damage].get() - damage_before;
        report.damaged_summaries += match scan.closing_summary(generation.opened).await {
            Some(closing) => skipped.max((walked.len() < closing.entries.len()).into()),
            None => skipped + u64::from(is_closed && !walked.is_empty()),
        };

        let keys = keys_in(volume, index, generation).await;
        let mut entries: Vec<Entry> =
            keys.into_iter().flat_map(|key| index.find_in(key, generation.region)).collect();
        entries.sort_by_key(|entry| entry.block);
        for entry in entries {
            let verified = verify_entry(volume, entry).await;
            report.records += verified.records;
            let is_in_use = |in_run| index.find_batch(entry.key, entry.tag, in_run) == Some(entry);
            let damaged = verified.damaged.iter().filter(|slot| slot.is_none_or(is_in_use)).count();
            report.damaged_records += damaged;
            report.checked_bytes += entry.bytes() as u64;
            if damaged > 0 && report.damaged_objects.len() < MAX_NAMES {
                report.damaged_objects.extend(verified.name.map(|name| name.to_string()));
            }
            progress(report.checked_bytes, index.stored_bytes() as u64);
        }
        loaded.require_health()?;
    }
    Ok(report)
}

/// Empties the store, and returns its size.
pub fn reset(path: &Path, is_forced: bool) -> Result<u64, Problem> {
    StoreFile::open(path, Access::Write)?.reset(is_forced)
}
