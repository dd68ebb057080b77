//! Many more viewers than Swap has batches miss at once, and stall within a batch. Nothing may be fetched twice.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::plan::GEOMETRY;
use super::random::Random;
use crate::config::{AdmissionSettings, Settings};
use crate::object::{BatchNo, ByteRange, Failure, Name, Object, Span, Validator};
use crate::router::{Lookup, Request, Router};
use crate::store::fixture::{FaultyDisk, Fixture, in_virtual_time};
use crate::upstream::{
    Body, Content, FetchRequest, LinkId, Origin, Ranges, Reply, RouteId, Storability, Upstream,
};

const VIEWERS: u64 = 200;
const LENGTH: u64 = 6 * GEOMETRY.batch_bytes;

fn bytes_of(name: &Name, span: Span) -> Vec<u8> {
    let seed = xxhash_rust::xxh3::xxh3_64(name.as_bytes()) >> 1;
    (span.start.0..span.end.0).map(|at| ((seed + at) % 251) as u8).collect()
}

struct SteadyOrigin {
    /// The time before each slice of a body.
    pause: Duration,
    has_validator: bool,
    requests: AtomicUsize,
}

impl Origin for SteadyOrigin {
    fn fetch<'a>(&'a self, _: LinkId, request: FetchRequest<'a>) -> BoxFuture<'a, Result<Reply, Failure>> {
        self.requests.fetch_add(1, Relaxed);
        let (span, pause) = (request.range.within(LENGTH), self.pause);
        let slices: Vec<_> = bytes_of(request.name, span).chunks(7000).map(Bytes::copy_from_slice).collect();
        let after_pause = move |slice| async move {
            sleep(pause).await;
            Ok(slice)
        };
        let content = Content {
            validator: Validator { length: LENGTH, strong: self.has_validator.then(|| "a".into()) },
            metadata: (*Object::named("").metadata()).clone(),
            storability: Storability::Anywhere,
            is_from_source: true,
            vary_list: None,
            span,
            ranges: Ranges::Served,
            is_gone: false,
            body: Body::from_slices(stream::iter(slices).then(after_pause).boxed()),
        };
        Box::pin(async { Ok(Reply::Content(content)) })
    }
}

/// Takes an object in small slices, and once pauses for `stall`. Some take only its first bytes. Returns the object.
async fn watch(
    router: &Router,
    upstream: &Upstream,
    nth: u64,
    stall: Duration,
    mut random: Random,
) -> Arc<Object> {
    let name = Name::new(format!("/{nth}").as_bytes()).unwrap();
    let span = Span::new(0, if nth % 5 == 1 { 1000 } else { LENGTH });
    let request = Request::new(name.clone(), ByteRange::WHOLE, Some(upstream.clone()));
    let Ok(Lookup::Found(found)) = router.lookup(&request).await else { panic!("{nth} is not found") };
    let object = found.object.clone();
    let mut reader = router.read(found, request.upstream, span);
    reader.begin().await.unwrap();
    let mut stalls_at = Some(random.pick(&[0, 1, 20_000, 50_000]));
    let (max_bytes, mut body) = (random.pick(&[3000, 8192, usize::MAX]), Vec::new());
    while !reader.is_done() {
        if stalls_at.take_if(|at| *at <= body.len()).is_some() {
            sleep(stall).await;
        }
        body.extend(poll_fn(|task| reader.poll_slice(task, max_bytes)).await.unwrap().unwrap());
        sleep(random.millis_up_to(&[0, 5])).await;
    }
    assert!(body == bytes_of(&name, span), "viewer {nth} got wrong bytes");
    object
}

async fn stall_and_read_on(seed: u64) {
    let mut random = Random::new(seed);
    let _simulated = crate::runtime::simulated::begin(seed, crate::runtime::Timestamp(1_800_000_000_000));
    let disks = (0..seed % 2).map(FaultyDisk::new).collect();
    let fixture = Fixture { disks, geometry: GEOMETRY, disk_bytes: 64 << 20, index_bytes: 1 << 20 };
    let (store, metrics) =
        fixture.start_loading_with(&AdmissionSettings::default(), |budget| budget.swap_bytes = 1 << 20);
    store.loaded().await;
    let settings: Settings =
        toml::from_str("link = [{ url = 'http://a' }]\nroute = [{ links = 'origin' }]\nhedge.share = 0")
            .unwrap();
    let router = Router::new(&settings, store.clone(), metrics);
    let pause = Duration::from_millis([0, 3, 400][seed as usize / 2 % 3]);
    let origin = Arc::new(SteadyOrigin { pause, has_validator: seed % 12 < 6, requests: 0.into() });
    let upstream = Upstream { route: RouteId(0), origin: origin.clone() };

    let stall = Duration::from_secs(60);
    let viewers: Vec<_> =
        (0..VIEWERS).map(|nth| watch(&router, &upstream, nth, stall, random.split())).collect();
    let latecomer = async {
        sleep(stall / 2).await;
        let began = Instant::now();
        let object = watch(&router, &upstream, VIEWERS, Duration::ZERO, random.split()).await;
        assert!(began.elapsed() < Duration::from_secs(1) + 15 * pause, "seed {seed}: a viewer was held up");
        assert!(store.holds(&object, BatchNo(5)), "seed {seed}: a quick viewer's miss was not cached");
    };
    tokio::join!(join_all(viewers), latecomer);
    assert_eq!(origin.requests.load(Relaxed) as u64, VIEWERS + 1, "seed {seed}");
}

#[test]
fn stalled_viewers_cost_one_request_each_and_hold_up_nobody() {
    let seeds = super::number_from_environment("STALL_SEEDS", 12);
    (0..seeds).for_each(|seed| in_virtual_time(stall_and_read_on(seed)));
}
