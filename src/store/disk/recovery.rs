//! Rebuilds the index and the state of the log from the regions' summaries.

use futures_util::{StreamExt, stream};

use super::format::superblock::RegionNo;
use super::index::Index;
use super::log::{OpenRegion, Regions, Turn};
use super::survey::{CONCURRENCY, Glance, Survey};
use super::volume::Volume;
use crate::store::object::Sequence;

pub async fn recover(volume: &Volume, index: &Index, sequence: &Sequence) -> Regions {
    let mut regions = Regions::default();
    let mut written = Vec::new();
    for (region, glance) in (0..).zip(glance_at_all(volume).await) {
        match glance {
            Some(glance) => written.push(glance),
            None => regions.free.push_back(RegionNo(region)),
        }
    }
    written.sort_by_key(|glance| glance.opened);

    // If the index cannot hold it all, the oldest regions stay evicted.
    let mut entries = 0;
    let last_evicted = written.iter().rposition(|glance| {
        entries += glance.entries;
        entries > index.max_entries()
    });
    let evicted = last_evicted.map_or(0, |last| (last + 1).min(written.len() - 1));
    regions.free.extend(written.drain(..evicted).map(|glance| glance.region));

    let newest = written.last().map(|glance| glance.region);
    let read = |Glance { region, opened, .. }| async move {
        (Turn { region, opened }, Survey { volume, region }.contents(opened).await)
    };
    let mut in_log_order = stream::iter(written).map(read).buffered(CONCURRENCY);
    while let Some((turn, contents)) = in_log_order.next().await {
        sequence.pass(contents.last_written);
        contents.entries.iter().for_each(|entry| index.apply(*entry));
        match contents.open_at.filter(|_| newest == Some(turn.region)) {
            Some(next_block) => {
                regions.open = Some(OpenRegion { turn, next_block, entries: contents.entries })
            }
            None => regions.closed.push_back(turn),
        }
    }
    regions
}

async fn glance_at_all(volume: &Volume) -> Vec<Option<Glance>> {
    let survey = |region: usize| Survey { volume, region: RegionNo(region as u32) };
    let mut glances: Vec<_> = stream::iter(0..volume.superblock.regions() as usize)
        .map(|region| async move { survey(region).glance().await })
        .buffered(CONCURRENCY)
        .collect()
        .await;
    // New regions are entered in order. So one that looks new right after one that does not may be an open
    // region whose first summary is damaged.
    for region in 0..glances.len() {
        if glances[region].is_none() && (region == 0 || glances[region - 1].is_some()) {
            glances[region] = survey(region).search().await;
        }
    }
    glances
}
