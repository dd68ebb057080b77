//! Drives a store through schedules of writes, reads, crashes and damage, beside a model of what it must keep.
//!
//! The store must never give a wrong byte. After a restart it must have all that it had stored [`WINDOW`] earlier, and
//! nothing that it had removed by then, unless the disk damaged a block that holds or describes it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use tokio::time::{Instant, sleep};

use super::INDEX_BYTES_PER_ENTRY;
use super::format::BLOCK_BYTES;
use super::format::summary::{Entry, Key, Place, Summary};
use super::format::superblock::RegionNo;
use crate::object::{BatchNo, Geometry, Metadata, Name, Object, Purge, Validator};
use crate::store::fixture::{Faults, FaultyDisk, Fixture, in_virtual_time};
use crate::store::{Store, Writer};

const WINDOW: Duration = Duration::from_secs(5);
const GEOMETRY: Geometry = Geometry { chunk_bytes: 4 << 10, batch_bytes: 16 << 10, start_bytes: 4 << 10 };
const NAMES: usize = 24;
const ROOMY_INDEX_ENTRIES: usize = 10_000;

#[derive(Clone, Debug)]
enum Step {
    /// Stores some batches. `length` is for a name that has no version yet.
    Put {
        name: usize,
        length: u64,
        skip: u64,
        batches: u64,
    },
    Read(usize),
    Revalidate(usize),
    Remove(usize),
    Purge(usize),
    Wait(Duration),
    FlipABit {
        in_a_summary: bool,
    },
    Restart(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Stop,
    Kill,
    PowerLoss,
}

fn steps() -> impl Strategy<Value = Step> {
    let length = prop_oneof![1u64..20_000, 200_000u64..900_000, 200_000u64..900_000];
    let part = prop_oneof![3 => Just((0, u64::MAX)), 1 => (0u64..40, 1u64..30)];
    let millis = prop_oneof![0u64..10, 0u64..100, 0u64..7000];
    let ending = prop::sample::select(&[Ending::Stop, Ending::Kill, Ending::PowerLoss, Ending::PowerLoss]);
    prop_oneof![
        14 => (0..NAMES, length, part).prop_map(|(name, length, (skip, batches))| Step::Put { name, length, skip, batches }),
        7 => (0..NAMES).prop_map(Step::Read),
        2 => (0..NAMES).prop_map(Step::Revalidate),
        2 => (0..NAMES).prop_map(Step::Remove),
        1 => (0..NAMES).prop_map(Step::Purge),
        10 => millis.prop_map(|millis| Step::Wait(Duration::from_millis(millis))),
        1 => any::<bool>().prop_map(|in_a_summary| Step::FlipABit { in_a_summary }),
        2 => ending.prop_map(Step::Restart),
    ]
}

fn name_of(name: usize) -> Name {
    // Some names need a block of their own in each record.
    Name::new(format!("/{name}/{}", "x".repeat(if name.is_multiple_of(8) { 5000 } else { 0 })).as_bytes())
        .unwrap()
}

/// The validator tells the content, so it can be checked for whichever version turns up.
fn content(object: &Object, batch: BatchNo) -> Vec<u8> {
    let span = GEOMETRY.span_of(batch, object.length());
    let seed = xxhash_rust::xxh3::xxh3_64(object.validator().strong.as_ref().unwrap());
    let words: Vec<u64> =
        (span.start.0 / 8..span.end.0.div_ceil(8)).map(|word| seed.wrapping_add(word)).collect();
    bytemuck::cast_slice(&words)[..span.bytes() as usize].to_vec()
}

fn batches_of(object: &Object) -> impl Iterator<Item = BatchNo> + use<> {
    BatchNo(0).until(BatchNo(object.length().div_ceil(GEOMETRY.batch_bytes)))
}

/// What the model knows of one name.
#[derive(Default)]
struct Known {
    object: Option<Arc<Object>>,
    /// When the object was put, and where its metadata was then. The log may evict metadata, and rewrite it for that
    /// put.
    puts: Vec<(Instant, Option<Place>)>,
    /// When each batch was last handed to a store that did not have it.
    batches_put: BTreeMap<BatchNo, Instant>,
}

struct Model {
    fixture: Fixture,
    store: Arc<Store>,
    known: Vec<Known>,
    versions: u64,
    /// The versions that were removed, and when.
    removed: Vec<(Validator, Instant)>,
}

impl Model {
    fn holds(&self, object: &Object, batch: BatchNo) -> bool {
        self.store.disks[0].has_metadata_of(object) && self.store.locate(object, batch).is_some()
    }

    fn metadata_place(&self, object: &Object) -> Option<Place> {
        let disk = &self.store.disks[0];
        disk.metadata_entry(&object.name).filter(|_| disk.has_metadata_of(object)).map(Place::from)
    }

    fn put(&mut self, name: usize, length: u64, skip: u64, batches: u64) {
        let object = self.known[name].object.clone().unwrap_or_else(|| {
            self.versions += 1;
            let validator = Validator { length, strong: Some(format!("{name} {}", self.versions).into()) };
            self.store.remove_name(&name_of(name));
            Arc::new(Object::new(
                name_of(name),
                self.store.next_version(),
                validator,
                Metadata::of_own(Default::default()),
            ))
        });
        self.store.insert_in_ram(&object);
        let (place, known) = (self.metadata_place(&object), &mut self.known[name]);
        known.puts.push((Instant::now(), place));
        let mut writer = Writer::new(self.store.clone(), object.clone());
        for batch in batches_of(&object).skip(skip as usize).take(batches as usize) {
            let Some(mut buffer) = self.store.swap.allocate_spare(self.store.buffer_bytes(&object, batch))
            else {
                break;
            };
            if self.store.locate(&object, batch).is_none() {
                known.batches_put.insert(batch, Instant::now());
            }
            buffer.append(&content(&object, batch));
            writer.push(batch, buffer.share(), None);
        }
        known.object = Some(object);
    }

    /// Whether the batch could be read. It is a failure if it was read wrong.
    async fn read(&self, object: &Object, batch: BatchNo) -> bool {
        // The batch may be reinserted, and its old place overwritten, during the first try.
        for _ in 0..2 {
            let Some(stored) = self.store.locate(object, batch) else { break };
            let buffer = self.store.swap.allocate(self.store.buffer_bytes(object, batch)).await.unwrap();
            if let Some(Some(bytes)) = self.store.read(object, stored, batch, vec![buffer]).await.pop() {
                assert!(*bytes == content(object, batch), "a wrong byte in {batch:?} of {:.9}", object.name);
                return true;
            }
        }
        false
    }

    /// Whether a damaged block is a summary that lists `key`.
    fn lost_a_summary_of(&self, key: Key) -> bool {
        let superblock = self.fixture.superblock(0);
        let (first, blocks) =
            (superblock.offset_of(RegionNo(0), 0) as usize / BLOCK_BYTES, superblock.region_blocks());
        self.fixture.disks[0].state().harmed.iter().any(|(at, block)| {
            let at = (*at as usize).saturating_sub(first);
            let place = Place { region: RegionNo((at / blocks) as u32), block: at % blocks };
            Summary::decode(superblock.seed, place, block)
                .is_some_and(|it| it.entries.iter().any(|entry| entry.key == key))
        })
    }

    /// Whether a damaged block holds or describes this batch, or the metadata that it needs.
    fn is_damaged(&self, object: &Object, batch: BatchNo) -> bool {
        let bytes = content(object, batch);
        let footers = [GEOMETRY.start_of(batch).0, u64::MAX]
            .map(|part| [object.version().0, part].map(u64::to_le_bytes).concat());
        let is_part_of_it = |block: &[u8]| {
            bytes.chunks(BLOCK_BYTES).any(|part| block.starts_with(part))
                || footers.iter().any(|footer| block[BLOCK_BYTES - 32..].starts_with(footer))
                // Where a name has a block to itself, or a metadata record begins.
                || object.name.as_bytes().len() > BLOCK_BYTES && block.ends_with(b"xxxxxxxx")
        };
        let keys = [BatchNo(0), batch].map(|batch| self.store.disks[0].key_of(object, batch));
        keys.into_iter().any(|key| self.lost_a_summary_of(key))
            || self.fixture.disks[0].state().harmed.iter().any(|(_, block)| is_part_of_it(block))
    }

    /// Returns how many batches the store had to keep.
    async fn restart(&mut self, ending: Ending) -> usize {
        if ending == Ending::Stop {
            self.store.close().await;
        }
        let is_durable_since = |when: Option<Instant>| {
            ending == Ending::Stop || when.is_none_or(|when| when.elapsed() >= WINDOW)
        };
        // A full index evicts more at a start if anything comes back that it had dropped.
        let must_keep = self.fixture.index_bytes == ROOMY_INDEX_ENTRIES * INDEX_BYTES_PER_ENTRY
            || ending == Ending::Stop && self.fixture.disks[0].state().harmed.is_empty();
        let required_by_name = self.known.iter().map(|known| {
            let has_durable_metadata = |object: &&Arc<Object>| {
                known.puts.iter().all(|&(when, place)| {
                    is_durable_since(Some(when)) || place == self.metadata_place(object)
                })
            };
            let object = known.object.iter().filter(|_| must_keep).filter(has_durable_metadata);
            let held =
                object.flat_map(|object| batches_of(object).filter(|&batch| self.holds(object, batch)));
            held.filter(|batch| is_durable_since(known.batches_put.get(batch).copied())).collect()
        });
        let required_by_name: Vec<Vec<_>> = required_by_name.collect();
        self.removed.retain(|(_, when)| is_durable_since(Some(*when)) && self.store.disks[0].is_up());

        if ending == Ending::PowerLoss {
            self.fixture.disks[0].state().lose_power();
        }
        (self.store, _) = self.fixture.start().await;
        for (name, required) in required_by_name.iter().enumerate() {
            self.check(name, required).await;
        }
        required_by_name.iter().map(Vec::len).sum()
    }

    async fn check(&mut self, name: usize, required: &[BatchNo]) {
        let (before, found) = (
            self.known[name].object.clone(),
            self.store.read_metadata(&name_of(name)).await.unwrap().map(Arc::new),
        );
        let is_same = found
            .as_ref()
            .zip(before.as_ref())
            .is_some_and(|(found, before)| found.validator() == before.validator());
        let key = Key::of_name(self.fixture.superblock(0).seed, &name_of(name));
        let came_back =
            |(version, _): &mut (Validator, _)| found.as_ref().is_some_and(|it| it.validator() == *version);
        let came_back = self.removed.extract_if(.., came_back).count() > 0;
        assert!(!came_back || self.lost_a_summary_of(key), "name {name} came back");
        let mut missing = required.to_vec();
        for (object, batch) in found.iter().flat_map(|it| batches_of(it).map(move |batch| (it, batch))) {
            if self.read(object, batch).await && is_same {
                missing.retain(|required| *required != batch);
            }
        }
        missing.retain(|&batch| !self.is_damaged(before.as_ref().unwrap(), batch));
        assert!(missing.is_empty(), "name {name} lost {missing:?}");
        self.known[name] = Known { object: found, ..Known::default() };
    }

    async fn step(&mut self, step: Step) {
        match step {
            Step::Put { name, length, skip, batches } => self.put(name, length, skip, batches),
            Step::Read(name) => {
                let Some(object) = &self.known[name].object else { return };
                for batch in batches_of(object).step_by(5) {
                    self.store.touch(object, batch);
                    self.read(object, batch).await;
                }
            }
            // As with a viewer, the hit keeps the old metadata until the new record is durable.
            Step::Revalidate(name) => self.known[name].object.iter().for_each(|object| {
                self.store.touch(object, BatchNo(0));
                self.store.update(object, (*object.metadata()).clone());
            }),
            Step::Remove(name) => {
                if let Some(object) = self.known[name].object.take() {
                    self.store.remove(&object);
                    self.removed.push((object.validator(), Instant::now()));
                }
            }
            Step::Purge(name) => {
                let is_durable = self.store.purge(&Purge::of_names([name_of(name)])).await.is_ok();
                let purged = self.known[name].object.take().filter(|_| is_durable);
                self.removed.extend(purged.map(|object| (object.validator(), Instant::now())));
            }
            Step::Wait(time) => sleep(time).await,
            Step::FlipABit { in_a_summary } => self.fixture.disks[0]
                .state()
                .flip_a_bit(|block| !in_a_summary || block.starts_with(b"FBSUMMRY")),
            Step::Restart(ending) => drop(self.restart(ending).await),
        }
    }
}

async fn model(seed: u64, index_entries: usize, faults: Faults) -> Model {
    let (disks, index_bytes) = (vec![FaultyDisk::new(seed)], index_entries * INDEX_BYTES_PER_ENTRY);
    let fixture = Fixture { disks, geometry: GEOMETRY, disk_bytes: 7 << 20, index_bytes };
    fixture.disks[0].state().faults = faults;
    let known = (0..NAMES).map(|_| Known::default()).collect();
    Model { store: fixture.start().await.0, fixture, known, versions: 0, removed: Vec::new() }
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn no_schedule_gives_a_wrong_byte_or_loses_durable_content(
        seed: u64,
        index_entries in prop_oneof![4 => Just(ROOMY_INDEX_ENTRIES), 1 => 12usize..30],
        (read_error, chance) in prop_oneof![2 => Just((0.0, 0.0)), 1 => (0.0..0.002, 0.0..0.05)],
        schedule in prop::collection::vec(steps(), 20..150),
    ) {
        in_virtual_time(async {
            let faults = Faults { read_error, write_error: chance, torn_write: chance, misdirected_write: chance };
            let mut model = model(seed, index_entries, faults).await;
            for step in schedule.into_iter().chain([Step::Restart(Ending::PowerLoss)]) {
                model.step(step).await;
            }
        });
    }
}

/// The model requires only what the store says it has, so this test makes sure that the store takes things in.
#[test]
fn an_idle_store_keeps_all_that_it_was_given() {
    in_virtual_time(async {
        let mut model = model(1, ROOMY_INDEX_ENTRIES, Faults::default()).await;
        (0..6).for_each(|name| model.put(name, 20 * GEOMETRY.batch_bytes, 0, u64::MAX));
        sleep(WINDOW).await;
        assert_eq!(model.restart(Ending::PowerLoss).await, 6 * 20);
    });
}

#[test]
fn what_is_left_of_a_damaged_run_never_replaces_its_repair() {
    in_virtual_time(async {
        let mut model = model(1, ROOMY_INDEX_ENTRIES, Faults::default()).await;
        model.put(1, 3 * GEOMETRY.batch_bytes, 0, u64::MAX);
        sleep(WINDOW).await;
        let (object, disk) = (model.known[1].object.clone().unwrap(), &model.store.disks[0]);
        let whole = disk.locate(&object, BatchNo(0)).unwrap();
        let repair = Entry { region: 5, first_batch: 1, batches: 1, metadata_blocks: 0, ..whole.entry };
        disk.index.apply(repair);
        assert!(disk.drop_batch(&object, whole, BatchNo(2)));
        let left = disk.index.find_in(repair.key, RegionNo(whole.entry.region));
        assert_eq!(left.iter().map(Entry::batch_range).collect::<Vec<_>>(), [(0..1); 1]);
    });
}
