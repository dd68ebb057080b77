//! Origins that fail, and the links and stale copies that answer in their place.

use std::net::SocketAddr;

use crate::harness::*;

const LENGTH: u64 = 6 * MIB;

fn edge_with(cheap: SocketAddr, expensive: SocketAddr) -> Edge {
    Edge::start(format!(
        "link = [{{ name = 'costly', url = 'http://{expensive}', price = 5 }}, {{ name = 'cheap', url = 'http://{cheap}', read_timeout = '1s' }}]"
    ))
}

#[test]
fn a_link_that_keeps_failing_is_skipped_until_it_recovers() {
    let (recovered, expensive) = (Gate::default(), Origin::of_videos(KIB));
    let has_recovered = recovered.clone();
    let cheap = Origin::new(move |request| match has_recovered.is_open() {
        true => Video::new(request.second_word(), KIB).answer(request),
        false => Reply::text(503, "down"),
    });
    let edge = edge_with(cheap.address, expensive.address);
    (0..20).for_each(|video| drop(edge.play(&format!("/{video}"), KIB)));
    assert!(cheap.requests().len() < 6 && edge.metrics().count("upstream_up cheap") == 0);
    recovered.open();
    let mut videos = 100..;
    wait_until("it is up again", || {
        edge.play(&format!("/{}", videos.next().unwrap()), KIB);
        edge.metrics().count("upstream_up cheap") == 1
    });
    let before = expensive.requests().len();
    edge.play("/last", KIB);
    assert_eq!(expensive.requests().len(), before);
}

#[test]
fn a_download_that_breaks_or_stalls_goes_on_over_the_next_link() {
    let (video, never) = (Video::new("/a", LENGTH), Gate::default());
    for stalls in [false, true] {
        let (expensive, never) = (Origin::of_videos(LENGTH), never.clone());
        let cheap = Origin::new(move |request| match stalls {
            true => video.answer(request).hold_after(300_000, &never),
            false => video.answer(request).cut_after(300_000),
        });
        edge_with(cheap.address, expensive.address).play("/a", LENGTH);
        assert_eq!(expensive.requests()[0].header("range"), Some(&*format!("bytes=300000-{}", LENGTH - 1)));
    }
    never.open();
}

#[test]
fn an_unsafe_request_is_never_sent_twice() {
    let (cheap, expensive) = (Origin::new(|_| Reply::text(503, "down")), Origin::of_videos(KIB));
    let edge = edge_with(cheap.address, expensive.address);
    edge.viewer().send("DELETE /a", &[]).finish().is(503, b"down");
    assert_eq!([cheap.requests().len(), expensive.requests().len()], [1, 0]);
}

#[test]
fn stale_if_error_applies_by_the_origins_header_or_the_route_unless_it_is_forbidden() {
    let broken = Gate::default();
    let is_broken = broken.clone();
    let origin = Origin::new(move |request| match is_broken.is_open() {
        true => Reply::text(500, "down").header("Cache-Control: max-age=600"),
        false => Video::new("a", KIB)
            .answer(request)
            .header(format!("Cache-Control: max-age=0, {}", request.header("x-say").unwrap())),
    });
    let mut edge = Edge::with(
        origin.address,
        format!("{}\nroute = [{{}}, {{ prefix = '/kind/', stale_if_error = '1h' }}]", Edge::SMALL),
    );
    let cases = [
        ("/a", "stale-if-error=600", 200),
        ("/b", "public", 500),
        ("/kind/c", "public", 200),
        ("/kind/d", "must-revalidate", 500),
    ];
    cases.iter().for_each(|(target, say, _)| drop(edge.get_with(target, &[&format!("X-Say: {say}")])));
    broken.open();
    edge.restart();
    assert_eq!(cases.map(|(target, ..)| edge.get(target).status), cases.map(|(.., status)| status));
    drop(origin);
    assert!(
        edge.get("/a")
            .is(200, &Video::new("a", KIB).whole())
            .source()
            .starts_with("fwd=stale; detail=origin-failed")
    );
}

#[test]
fn viewers_who_wait_for_a_failing_origin_share_one_error() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |_| {
        held.pass();
        Reply::text(503, "busy")
    });
    let edge = Edge::before(&origin);
    let mut viewers: Vec<_> = (0..30).map(|_| edge.open("/a", &[])).collect();
    edge.wait_for("connections", 30);
    gate.open();
    viewers.iter_mut().for_each(|viewer| _ = viewer.finish().is(503, b"busy"));
    let so_far = origin.requests().len();
    edge.get("/a");
    assert!(so_far < 5 && origin.requests().len() == so_far + 1);
}

#[test]
fn busy_connections_are_replaced_so_that_the_origins_name_is_resolved_again() {
    let origin = Origin::new(|_| Reply::text(200, "a"));
    let edge = Edge::start(format!(
        "link = [{{ url = 'http://localhost:{}', connection_lifetime = '200ms' }}]",
        origin.address.port()
    ));
    wait_until("several have been made", || edge.get("/a").status == 200 && origin.connections() >= 6);
    assert!(origin.requests().len() > 6);
}

#[test]
fn a_url_that_is_broken_everywhere_takes_no_link_down() {
    let [cheap, expensive] = [(); 2].map(|()| Origin::new(|_| Reply::text(500, "broken")));
    let edge = edge_with(cheap.address, expensive.address);
    (0..5).for_each(|_| _ = edge.get("/a").is(500, b"broken"));
    assert_eq!(edge.metrics().count("upstream_up"), 2);
}

#[test]
fn equal_links_share_titles_by_weight_and_only_a_failed_links_titles_move() {
    let has_failed = Gate::default();
    let origins = [has_failed.clone(), Gate::default(), Gate::default()].map(|has_failed| {
        Origin::new(move |request| match has_failed.is_open() {
            true => Reply::text(503, "down"),
            false => Video::new(request.second_word(), KIB).answer(request),
        })
    });
    let link = |(name, weight, at): (&str, u8, usize)| {
        format!("[[link]]\nname = '{name}'\nweight = {weight}\nurl = 'http://{}'\n", origins[at].address)
    };
    let edge = Edge::start([("a", 4, 0), ("b", 3, 1), ("c", 1, 2)].map(link).concat());
    // For each title, the origin that has served this file of it.
    let servers_of = |method: &str, file: &str| -> Vec<usize> {
        let (targets, mut viewer) = ((0..160).map(|title| format!("/{title}/{file}")), edge.viewer());
        for target in targets.clone() {
            assert_eq!(viewer.send(&format!("{method} {target}"), &[]).finish().status, 200);
        }
        let requests = origins.each_ref().map(Origin::requests);
        let has = |requests: &Vec<Head>, target: &str| requests.iter().any(|it| it.second_word() == target);
        targets.map(|target| requests.iter().rposition(|requests| has(requests, &target)).unwrap()).collect()
    };
    let assert_shares = |servers: &[usize], expected: [usize; 3]| {
        let shares = [0, 1, 2].map(|origin| servers.iter().filter(|&&it| it == origin).count());
        assert!(shares.iter().zip(expected).all(|(share, it)| share.abs_diff(it) < 15), "{shares:?}");
    };

    let before = servers_of("GET", "index.m3u8");
    assert_shares(&before, [80, 60, 20]);
    assert_eq!(servers_of("GET", "1.ts"), before);
    assert_eq!(servers_of("POST", "2.ts"), before);

    has_failed.open();
    let after = servers_of("GET", "3.ts");
    assert_shares(&after, [0, 120, 40]);
    assert!(before.iter().zip(&after).all(|(before, after)| *before == 0 || before == after));
}
