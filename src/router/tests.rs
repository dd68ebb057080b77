//! The router between slow or failing disks and a link, in virtual time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::*;
use crate::metrics::SlowRead;
use crate::object::Name;
use crate::object::Validator;
use crate::object::{Failure, Span};
use crate::store::fixture::{Faults, FaultyDisk, Fixture};
use crate::upstream::{Body, Content, FetchRequest, Origin, Ranges, Reply, Storability};
use crate::upstream::{LinkId, RouteId};

const BATCH: u64 = 128 << 10;
const LINK_LATENCY: Duration = Duration::from_millis(30);

#[derive(Default)]
struct ScriptedOrigin {
    length: AtomicU64,
    version: AtomicU64,
    sent_bytes: AtomicU64,
}

impl ScriptedOrigin {
    fn bytes(&self, name: &Name, span: Span) -> Vec<u8> {
        let seed = xxhash_rust::xxh3::xxh3_64_with_seed(name.as_bytes(), self.version.load(Relaxed));
        (span.start.0..span.end.0).map(|at| (seed.wrapping_add(at) % 251) as u8).collect()
    }
}

impl Origin for ScriptedOrigin {
    fn fetch<'a>(&'a self, _: LinkId, ask: FetchRequest<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(async move {
            sleep(LINK_LATENCY).await;
            let (length, version) = (self.length.load(Relaxed), self.version.load(Relaxed));
            let span = ask.range.within(length);
            self.sent_bytes.fetch_add(span.bytes(), Relaxed);
            Ok(Reply::Content(Content {
                validator: Validator { length, strong: Some(version.to_string().into()) },
                metadata: (*Object::named("").metadata()).clone(),
                storability: Storability::Anywhere,
                is_from_source: true,
                vary_list: None,
                span,
                ranges: Ranges::Served,
                is_gone: false,
                body: Body::from_slices(stream::iter([Ok(Bytes::from(self.bytes(ask.name, span)))])),
            }))
        })
    }
}

struct Setup {
    fixture: Fixture,
    origin: Arc<ScriptedOrigin>,
    settings: Settings,
    router: Arc<Router>,
}

impl Setup {
    /// A router that has just started on disks that hold so many videos of `length`, with nothing in RAM.
    async fn new(settings: &str, disks: u64, videos: u64, length: u64) -> Self {
        Self::with_contract("price = 2", settings, disks, videos, length).await
    }

    async fn with_contract(contract: &str, settings: &str, disks: u64, videos: u64, length: u64) -> Self {
        let settings = format!(
            "link = [{{ url = 'http://a', {contract} }}]\nroute = [{{ links = 'origin' }}]\n{settings}"
        );
        let settings: Settings = toml::from_str(&settings).unwrap();
        let (disks, geometry) = ((0..disks).map(FaultyDisk::new).collect(), settings.geometry.sizes());
        let fixture = Fixture { disks, geometry, disk_bytes: 64 << 20, index_bytes: 1 << 20 };
        let origin = Arc::new(ScriptedOrigin { length: length.into(), ..ScriptedOrigin::default() });
        let mut setup = Self { router: Self::router(&fixture, &settings).await, fixture, origin, settings };
        for video in 0..videos {
            setup.watch(video).await;
            setup.router.store.flush().await;
        }
        setup.fixture.disks.iter().for_each(|disk| disk.state().lose_power());
        setup.router = Self::router(&setup.fixture, &setup.settings).await;
        sleep(Duration::from_secs(1)).await;
        (0..videos).for_each(|video| setup.router.store.drop_from_ram(&name_of(video)));
        setup.fetched_bytes();
        setup
    }

    async fn router(fixture: &Fixture, settings: &Settings) -> Arc<Router> {
        let (store, metrics) = fixture.start().await;
        Router::new(settings, store, metrics)
    }

    fn upstream(&self) -> Option<Upstream> {
        Some(Upstream { route: RouteId(0), origin: self.origin.clone() })
    }

    fn slow_down(&self, disk: usize, latency: Duration) {
        self.fixture.disks[disk].state().latency = latency;
    }

    /// Since the last call.
    fn fetched_bytes(&self) -> u64 {
        self.origin.sent_bytes.swap(0, Relaxed)
    }

    async fn find(&self, video: u64, wanted: ByteRange) -> Found {
        match self.router.lookup(&Request::new(name_of(video), wanted, self.upstream())).await {
            Ok(Lookup::Found(found)) => found,
            _ => panic!("video {video} is not found"),
        }
    }

    /// Checks every byte, and returns the time to the first.
    async fn watch(&self, video: u64) -> Duration {
        let (began, span) = (Instant::now(), Span::new(0, self.origin.length.load(Relaxed)));
        let mut reader = self.router.read(self.find(video, ByteRange::WHOLE).await, self.upstream(), span);
        reader.begin().await.unwrap();
        let (first_byte, mut body) = (began.elapsed(), Vec::new());
        while let Some(slice) = reader.next_slice().await {
            body.extend_from_slice(&slice.unwrap());
        }
        assert!(body == self.origin.bytes(&name_of(video), span));
        first_byte
    }
}

fn name_of(video: u64) -> Name {
    Name::new(format!("/{video}").as_bytes()).unwrap()
}

const SLOW: Duration = Duration::from_secs(4);

#[tokio::test(start_paused = true)]
async fn a_quick_disk_is_never_hedged() {
    let setup = Setup::new("hedge.share = 1", 1, 3, 20 * BATCH).await;
    join_all((0..3).map(|video| setup.watch(video))).await;
    assert_eq!(setup.fetched_bytes(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_link_answers_for_slow_batches() {
    let setup = Setup::new("hedge = { share = 1, deadline = '100ms' }", 1, 1, 12 * BATCH).await;
    setup.find(0, ByteRange::MetadataOnly).await;
    setup.slow_down(0, SLOW);
    let began = Instant::now();
    assert!(setup.watch(0).await < 2 * Duration::from_millis(100));
    assert!(began.elapsed() < SLOW / 2 && setup.fetched_bytes() == 12 * BATCH);
    sleep(SLOW).await;
    assert_eq!((setup.router.pit_entries(), setup.router.store.swap.read_ahead_bytes()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_link_answers_for_slow_metadata_and_the_disk_keeps_the_content() {
    let setup = Setup::new("hedge = { share = 1, deadline = '100ms' }", 1, 1, 12 * BATCH).await;
    setup.slow_down(0, SLOW);
    let began = Instant::now();
    assert!(setup.watch(0).await < 2 * Duration::from_millis(100) && began.elapsed() < SLOW / 4);
    assert_eq!(setup.fetched_bytes(), 12 * BATCH);

    setup.slow_down(0, Duration::from_millis(1));
    sleep(SLOW).await;
    setup.router.store.drop_from_ram(&name_of(0));
    setup.watch(0).await;
    assert_eq!(setup.fetched_bytes(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_new_version_that_beats_slow_metadata_is_not_mixed_with_the_stored_one() {
    let setup = Setup::new("hedge.share = 1", 1, 1, 12 * BATCH).await;
    setup.slow_down(0, SLOW);
    setup.origin.version.store(2, Relaxed);
    setup.watch(0).await;
    assert_eq!(setup.fetched_bytes(), 12 * BATCH);
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_disk_sends_only_a_share_of_its_reads_to_the_link() {
    let setup = Setup::new("", 1, 200, 1000).await;
    setup.slow_down(0, SLOW);
    join_all((0..200).map(|video| setup.watch(video))).await;
    let slow_reads =
        [SlowRead::Hedged, SlowRead::OverShare].map(|it| setup.router.metrics.slow_reads[it].get());
    // Each video is one read, for its metadata and its batch.
    let [hedged, refused] = slow_reads;
    assert!(hedged == 200 / 20 && refused == 200 - hedged, "{slow_reads:?}");
    assert_eq!(setup.fetched_bytes(), hedged * 1000);
}

#[tokio::test(start_paused = true)]
async fn a_link_is_asked_only_if_a_gigabyte_costs_little_enough_now() {
    for (contract, is_asked) in [
        ("price = 1", true),
        ("price = 2", false),
        ("price = 1, request_price = 1", false),
        ("billing = 'p95', price = 1000, commit = '10Gbps'", true),
        ("billing = 'p95', price = 1000", false),
    ] {
        let hedge = "hedge = { share = 1, max_price = 1.5, first_chunk = 'parallel' }";
        let setup = Setup::with_contract(contract, hedge, 1, 1, BATCH).await;
        setup.slow_down(0, SLOW);
        // A read takes at least half of the disk's latency.
        let is_quick = setup.watch(0).await < SLOW / 2;
        assert_eq!((is_quick, setup.fetched_bytes() > 0), (is_asked, is_asked), "{contract}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_parallel_lookup_costs_one_batch_whoever_wins() {
    let setup = Setup::new("hedge = { first_chunk = 'parallel', share = 0 }", 1, 3, 12 * BATCH).await;
    assert!(setup.watch(0).await < LINK_LATENCY);
    sleep(SLOW).await;
    assert_eq!(setup.fetched_bytes(), BATCH);

    setup.find(2, ByteRange::MetadataOnly).await;
    sleep(SLOW).await;
    setup.fetched_bytes();
    setup.slow_down(0, SLOW);
    for metadata_on_disk_then_in_ram in [1, 2] {
        assert_eq!(setup.watch(metadata_on_disk_then_in_ram).await, LINK_LATENCY);
        assert_eq!(setup.fetched_bytes(), BATCH);
    }
    setup.watch(2).await;
    assert_eq!(setup.fetched_bytes(), 0, "SoV has its start now");
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_hangs_or_fails_is_taken_out_and_comes_back_with_its_content() {
    for hangs in [true, false] {
        let setup = Setup::new("", 2, 40, 8 * BATCH).await;
        let is_up = || setup.router.metrics.disks.iter().map(|disk| disk.up.get()).collect::<Vec<_>>();
        match hangs {
            true => setup.slow_down(0, Duration::from_secs(100)),
            false => setup.fixture.disks[0].state().faults.write_error = 1.0,
        }
        let watch_all = |videos: std::ops::Range<u64>| {
            stream::iter(videos).for_each_concurrent(4, async |video| {
                setup.watch(video).await;
            })
        };
        watch_all(if hangs { 0..8 } else { 100..160 }).await;
        assert_eq!(is_up(), [0, 1]);

        setup.slow_down(0, Duration::from_millis(1));
        setup.fixture.disks[0].state().faults = Faults::default();
        sleep(Duration::from_secs(300)).await;
        setup.fetched_bytes();
        watch_all(8..40).await;
        assert_eq!((is_up(), setup.fetched_bytes()), (vec![1, 1], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn viewers_who_queue_for_a_disk_leave_swap_to_others() {
    const VIDEOS: u64 = 60;
    let setup = Setup::new("hedge.share = 0", 1, VIDEOS, 4 * BATCH).await;
    join_all((0..VIDEOS).map(|video| setup.find(video, ByteRange::MetadataOnly))).await;
    setup.slow_down(0, Duration::from_millis(100));
    let swap = &setup.router.store.swap;
    let reads_before = setup.router.metrics.disks[0].read_seconds.get_sample_count();
    let spare_bytes = async {
        sleep(Duration::from_millis(50)).await;
        std::iter::from_fn(|| swap.allocate_spare(BATCH as usize)).collect::<Vec<_>>().len() * BATCH as usize
    };
    let (_, spare_bytes) = tokio::join!(join_all((0..VIDEOS).map(|video| setup.watch(video))), spare_bytes);
    let reads = setup.router.metrics.disks[0].read_seconds.get_sample_count() - reads_before;
    assert!(reads < 2 * VIDEOS, "a read that has queued takes its neighbours along, but there are {reads}");
    assert!(spare_bytes > swap.pool.capacity() / 2, "{spare_bytes} of {}", swap.pool.capacity());
}

#[tokio::test(start_paused = true)]
async fn the_link_also_answers_for_the_batches_that_a_queued_read_has_taken_along() {
    let setup = Setup::new("hedge = { share = 1, deadline = '100ms' }", 1, 1, 4 * BATCH).await;
    let (store, object) = (&setup.router.store, setup.find(0, ByteRange::MetadataOnly).await.object);
    let permits = store.urgent_reads(store.locate(&object, BatchNo(0)).unwrap());
    let all = permits.acquire_many(permits.available_permits() as u32).await.unwrap();
    setup.slow_down(0, SLOW);
    let began = Instant::now();
    tokio::join!(setup.watch(0), async {
        sleep(Duration::from_millis(50)).await;
        drop(all);
    });
    assert!(began.elapsed() < SLOW / 2 && setup.fetched_bytes() == 4 * BATCH);
}

#[tokio::test(start_paused = true)]
async fn a_video_that_is_requested_while_its_disk_loads_is_stored_afterwards() {
    for has_changed in [false, true] {
        let mut setup = Setup::new("", 1, 1, 12 * BATCH).await;
        setup.slow_down(0, SLOW);
        setup.origin.version.store(has_changed.into(), Relaxed);
        let (store, metrics) = setup.fixture.start_loading();
        setup.router = Router::new(&setup.settings, store, metrics);
        setup.find(0, ByteRange::MetadataOnly).await;
        assert!(!setup.router.store.is_loaded());
        setup.slow_down(0, Duration::from_millis(1));
        setup.router.store.loaded().await;
        sleep(SLOW).await;
        setup.fetched_bytes();
        setup.watch(0).await;
        assert_eq!(setup.fetched_bytes() > 0, has_changed);
        setup.router.store.flush().await;
        let object = setup.find(0, ByteRange::MetadataOnly).await.object;
        assert!(setup.router.store.has_metadata_of(&object));
    }
}

#[tokio::test(start_paused = true)]
async fn a_video_stays_stored_when_no_buffer_comes_free_for_its_metadata() {
    let setup = Setup::new("hedge.share = 0", 1, 1, 12 * BATCH).await;
    let swap = &setup.router.store.swap;
    let all: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(4096)).collect();
    let request = Request::new(name_of(0), ByteRange::WHOLE, setup.upstream());
    let failure = setup.router.lookup(&request).await.err();
    drop(all);
    setup.watch(0).await;
    assert_eq!((setup.fetched_bytes(), failure), (0, Some(Failure::Overloaded)));
}

#[tokio::test(start_paused = true)]
async fn a_shared_fill_gets_back_the_buffers_of_its_own_unfinished_run() {
    let setup = Setup::new("hedge.share = 0", 1, 0, 12 * BATCH).await;
    let swap = &setup.router.store.swap;
    let few = swap.allocate_spare(7 * BATCH as usize / 2).unwrap();
    let _others: Vec<_> = std::iter::from_fn(|| swap.allocate_spare(4096)).collect();
    drop(few);
    // Both viewers wait for a batch that the fill has yet to reach, so it never pauses for them.
    let (began, found) = (Instant::now(), setup.find(0, ByteRange::WHOLE).await);
    let span = Span::new(6 * BATCH, 7 * BATCH);
    let watch = async || setup.router.read(found.clone(), setup.upstream(), span).begin().await.map(drop);
    assert_eq!(join_all([watch(), watch()]).await, [Ok(()), Ok(())]);
    assert!(began.elapsed() > Duration::from_secs(1), "no buffer was waited for");
}
