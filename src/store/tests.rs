//! The whole store on disks in memory, in virtual time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::disk::Disk;
use super::fixture::Fixture;
use super::{BatchState, Store, Writer};
use crate::object::{BatchNo, Metadata, Name, Object, Purge, Validator};
use crate::runtime::Timestamp;

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

/// Inserts an object of one small batch, and hands the batch to RAM and to a disk.
fn put(store: &Arc<Store>, text: &str) -> Arc<Object> {
    let validator = Validator { length: 5, strong: Some("1".into()) };
    let metadata = Metadata::of_own(Bytes::new());
    let object = Arc::new(Object::new(name(text), store.next_version(), validator, metadata));
    store.insert(&object);
    let mut buffer = store.swap.allocate_spare(store.buffer_bytes(&object, BatchNo(0))).unwrap();
    buffer.append(b"bytes");
    store.complete_batch(&object, BatchNo(0), buffer.share(), BatchState::Read);
    Writer::new(store.clone(), object.clone()).push(BatchNo(0), buffer.share(), None);
    object
}

#[tokio::test(start_paused = true)]
async fn a_purge_reaches_metadata_that_a_read_error_has_taken_out_of_the_index() {
    let fixture = Fixture::of_disks(1);
    let (store, _) = fixture.start().await;
    put(&store, "/a");
    store.flush().await;
    store.drop_from_ram(&name("/a"));
    fixture.disks[0].state().faults.read_error = 1.0;
    let _ = store.read_metadata(&name("/a")).await;
    fixture.disks[0].state().faults.read_error = 0.0;
    assert!(!store.has_metadata_now(&name("/a")));
    store.purge(&Purge::of_names([name("/a")])).await.unwrap();
    fixture.disks[0].state().lose_power();
    assert!(!fixture.start().await.0.has_metadata_now(&name("/a")));
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_does_not_bring_back_an_object_that_was_purged_after_its_eviction() {
    let (store, _) = Fixture::of_disks(1).start().await;
    let object = put(&store, "/a");
    store.drop_from_ram(&object.name);
    let names = (0..5000).map(|nth| name(&format!("/{nth}")));
    store.purge(&Purge::of_names([name("/a")].into_iter().chain(names))).await.unwrap();
    store.update(&object, Metadata::of_own(Bytes::new()));
    assert!(store.get(&object.name).is_none());
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_is_stored_whether_the_first_write_is_queued_under_way_or_done() {
    for delay in [Duration::ZERO, Duration::from_millis(1), Duration::from_secs(1)] {
        let fixture = Fixture::of_disks(1);
        let (store, _) = fixture.start().await;
        let object = put(&store, "/a");
        sleep(delay).await;
        store.update(&object, Metadata::of_own("revalidated:1\n".into()));
        store.flush().await;
        let (store, _) = fixture.start().await;
        let stored = store.read_metadata(&object.name).await.unwrap().unwrap();
        assert_eq!(stored.metadata().raw_headers, "revalidated:1\n", "after {delay:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_the_refill_of_sov_has_overtaken_shares_its_object() {
    let fixture = Fixture::of_disks(1);
    let (store, _) = fixture.start().await;
    store.objects_after_warm_restart().await;
    put(&store, "/a");
    store.close().await;
    let (store, _) = fixture.start().await;
    let loaded = store.read_metadata(&name("/a")).await.unwrap().unwrap();
    let refilled = store.objects_after_warm_restart().await;
    assert_eq!(store.insert_loaded(loaded).unwrap().id, refilled[0].id);
}

#[tokio::test(start_paused = true)]
async fn a_purge_of_more_names_than_may_wait_as_tombstones_holds_for_each() {
    let fixture = Fixture::of_disks(1);
    let (store, _) = fixture.start().await;
    for text in ["/0", "/69999", "/70000"] {
        put(&store, text);
    }
    store.flush().await;
    store.purge(&Purge::of_names((0..70_000).map(|nth| name(&format!("/{nth}"))))).await.unwrap();
    put(&store, "/1");
    store.flush().await;
    fixture.disks[0].state().lose_power();
    let (store, _) = fixture.start().await;
    assert_eq!(
        ["/0", "/1", "/69999", "/70000"].map(|it| store.has_metadata_now(&name(it))),
        [false, true, false, true]
    );
}

#[tokio::test(start_paused = true)]
async fn a_purge_of_one_name_walks_no_shard_of_the_object_table() {
    let (store, _) = Fixture::of_disks(1).start().await;
    put(&store, "/a");
    store.flush().await;
    let before = store.catalog.objects.walked_shards();
    store.purge(&Purge::of_names([name("/a")])).await.unwrap();
    assert_eq!((store.catalog.objects.walked_shards(), store.get(&name("/a")).is_none()), (before, true));
    store.purge(&Purge::of_prefix("/a")).await.unwrap();
    assert!(store.catalog.objects.walked_shards() > before);
}

#[tokio::test(start_paused = true)]
async fn only_a_revalidation_that_began_after_a_soft_purge_undoes_it_and_that_outlives_a_loss_of_power() {
    let fixture = Fixture::of_disks(1);
    let (store, _) = fixture.start().await;
    let fresh = |validated| Metadata {
        generated_at: Timestamp::now(),
        expires: Timestamp::now().plus(Duration::from_secs(3600)),
        validated,
        ..Metadata::of_own("cache-tag:film\n".into())
    };
    let is_stale = |object: &Object| object.staleness(Timestamp::now(), None).is_some();
    let objects = ["/untouched", "/early", "/late"].map(|text| put(&store, text));
    store.flush().await;
    for object in &objects {
        store.update(object, fresh(store.next_version()));
    }
    let early = store.next_version();
    store.purge(&Purge { is_soft: true, ..Purge::of_tag("film") }).await.unwrap();
    store.update(&objects[1], fresh(early));
    store.update(&objects[2], fresh(store.next_version()));
    assert_eq!(objects.each_ref().map(|object| is_stale(object)), [true, true, false]);

    store.flush().await;
    fixture.disks[0].state().lose_power();
    let (store, _) = fixture.start().await;
    for object in &objects {
        let stored = store.read_metadata(&object.name).await.unwrap().unwrap();
        assert_eq!(is_stale(&stored), is_stale(object), "{}", object.name);
    }
}

#[tokio::test(start_paused = true)]
async fn saving_sovs_keys_takes_one_lookup_for_each_start_however_many_disks_there_are() {
    const STARTS: usize = 200;
    let fixture = Fixture::of_disks(8);
    let (store, _) = fixture.start().await;
    for nth in 0..STARTS {
        put(&store, &format!("/{nth}"));
        store.flush().await;
    }
    sleep(Duration::from_secs(30)).await;
    let lookups = || store.disks.iter().map(Disk::index_lookups).sum::<usize>();
    let before = lookups();
    sleep(Duration::from_secs(3)).await;
    assert!((STARTS..2 * STARTS).contains(&(lookups() - before)), "{}", lookups() - before);
    assert_eq!(fixture.start().await.0.objects_after_warm_restart().await.len(), STARTS);
}

#[tokio::test(start_paused = true)]
async fn a_vary_marker_made_while_its_disk_loads_keeps_the_stored_variants_if_its_list_is_the_same() {
    for (vary_list, is_same) in [("origin", true), ("accept", false)] {
        let fixture = Fixture::of_disks(1);
        let (store, _) = fixture.start().await;
        let stored = store.vary_marker(name("/a"), store.next_version(), "origin".into());
        store.flush().await;
        let (store, _) = fixture.start_loading();
        let marker = store.vary_marker(name("/a"), store.next_version(), vary_list.into());
        store.loaded().await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!((marker.version() == stored.version(), store.has_metadata_of(&marker)), (is_same, true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_waits_for_room_wakes_as_soon_as_there_is_some() {
    const DELAY: Duration = Duration::from_millis(3);
    let (store, _) = Fixture::of_disks(1).start().await;
    let mut writer = Writer::new(store.clone(), put(&store, "/a"));
    store.flush().await;
    let whole_queue = store.disks[0].write_queue.reserve(usize::MAX, true).unwrap();
    let began = tokio::time::Instant::now();
    tokio::join!(writer.await_room(BatchNo(0)), async {
        sleep(DELAY).await;
        drop(whole_queue);
    });
    assert_eq!(began.elapsed(), DELAY);
}
