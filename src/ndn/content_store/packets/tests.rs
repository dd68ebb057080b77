//! Sealing, while other threads read and purge, and while the store cannot tell what it has.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;

use super::*;
use crate::config::Settings;
use crate::metrics::Metrics;
use crate::object::{Name, Purge};
use crate::packet::NameBuf;
use crate::store::fixture::Fixture;

fn content_store_on((store, metrics): (Arc<Store>, Arc<Metrics>)) -> Arc<ContentStore> {
    Arc::new(ContentStore::new(Router::new(&Settings::default(), store, metrics)))
}

fn request_for(segment: u64) -> PacketRequest {
    let name = PacketName::of(format!("/film/seg={segment}").parse::<NameBuf>().unwrap().as_name()).unwrap();
    PacketRequest { name, must_be_fresh: false, face: FaceId(1) }
}

fn add(cache: &ContentStore, segment: u64, bytes: &[u8]) {
    let stale_at = Timestamp::now().plus(Duration::from_secs(3600));
    let info = PacketInfo { stale_at, price: Price(1.0), version: cache.store.next_version() };
    cache.sealer.add(&request_for(segment).name, bytes, None, info);
}

async fn has(cache: &ContentStore, segment: u64) -> bool {
    cache.load_packet(&request_for(segment)).await.is_some()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stored_packet_is_found_at_each_moment_of_a_reseal() {
    let (cache, is_done) =
        (content_store_on(Fixture::of_disks(0).start().await), Arc::new(AtomicBool::new(false)));
    add(&cache, 0, b"stays");
    cache.seal_all_packs().await;
    let (reading, may_end) = (cache.clone(), is_done.clone());
    let reader = tokio::spawn(async move {
        while !may_end.load(Relaxed) {
            assert!(has(&reading, 0).await);
            tokio::task::consume_budget().await;
        }
    });
    for round in 0..300u32 {
        add(&cache, 1, &round.to_le_bytes());
        cache.seal_all_packs().await;
    }
    is_done.store(true, Relaxed);
    reader.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_seal_during_a_purge_copies_no_purged_packet() {
    let (cache, film) =
        (content_store_on(Fixture::of_disks(0).start().await), Purge::of_prefix("ndn:/film/"));
    add(&cache, 0, b"purged");
    cache.seal_all_packs().await;
    // The purge stops with its ban in place, and the pack still in the object table.
    let mut purge = pin!(cache.store.purge(&film));
    assert!(purge.as_mut().now_or_never().is_none());
    assert!(cache.store.is_purged(&cache.store.get(&request_for(0).name.pack).unwrap()));
    add(&cache, 1, b"new");
    cache.seal_all_packs().await;
    purge.await.unwrap();
    assert_eq!([has(&cache, 0).await, has(&cache, 1).await], [false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_purge_of_many_names_reaches_an_open_pack() {
    let cache = content_store_on(Fixture::of_disks(0).start().await);
    add(&cache, 0, b"purged");
    let others = (0..5000).map(|nth| Name::new(format!("/{nth}").as_bytes()).unwrap());
    let names = [request_for(0).name.pack].into_iter().chain(others);
    cache.store.purge(&Purge::of_names(names)).await.unwrap();
    assert!(!has(&cache, 0).await);
    cache.seal_all_packs().await;
    assert!(!has(&cache, 0).await);
}

#[tokio::test(start_paused = true)]
async fn a_seal_while_the_disk_loads_keeps_the_stored_packets() {
    let fixture = Fixture::of_disks(1);
    let cache = content_store_on(fixture.start().await);
    add(&cache, 0, b"stored");
    cache.seal_all_packs().await;
    cache.store.flush().await;
    fixture.disks[0].state().latency = Duration::from_secs(1);
    let cache = content_store_on(fixture.start_loading());
    add(&cache, 1, b"new");
    cache.seal_all_packs().await;
    cache.store.loaded().await;
    assert_eq!([has(&cache, 0).await, has(&cache, 1).await], [true; 2]);
}
