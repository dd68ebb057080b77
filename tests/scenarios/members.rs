//! Routers that share their load or cooperate.

use std::net::SocketAddr;
use std::process::Command;

use rand::SeedableRng;
use rand_distr::{Distribution, Zipf};
use rustix::process::Signal;

use crate::harness::*;

const LENGTH: u64 = 64 * KIB;
const SECRET: &str = "network.secret = '0123456789abcdef'";

/// Addresses that are known before their routers start: one port, which is reserved, on several addresses.
fn addresses<const COUNT: usize>() -> (socket2::Socket, [SocketAddr; COUNT]) {
    let (reserved, address) = dead_address();
    (reserved, std::array::from_fn(|nth| ([127, 0, 0, 2 + nth as u8], address.port()).into()))
}

fn listing(members: &[SocketAddr]) -> String {
    format!("{SECRET}\nnetwork.members = {:?}", members.iter().map(SocketAddr::to_string).collect::<Vec<_>>())
}

fn serving_at(own: SocketAddr) -> Command {
    forebay(&format!("serve --config settings.toml --listen {own} --admin 127.0.0.1:0 --workers 1"))
}

fn member(own: SocketAddr, origin: SocketAddr, settings: &str) -> Edge {
    let settings = format!("link = [{{ url = 'http://{origin}' }}]\n{settings}");
    Edge::start_as(scratch(), settings, &mut serving_at(own))
}

fn network(origin: SocketAddr, settings: &str) -> [Edge; 3] {
    let (_reserved, all) = addresses();
    let edges = all.map(|own| member(own, origin, &format!("{}\n{settings}", listing(&all))));
    edges.iter().for_each(|edge| edge.wait_for("members up", 3));
    edges
}

fn films(count: u64) -> Vec<String> {
    (0..count).map(|nth| format!("/film-{}", nth * nth)).collect()
}

fn each(edges: &[Edge], series: &str) -> Vec<u64> {
    edges.iter().map(|edge| edge.metrics().count(series)).collect()
}

#[test]
fn three_behind_haproxy_hit_as_one_with_three_times_the_disk() {
    let (_origin, origin) = synthetic_origin("--size 64KiB");
    let (zipf, mut random) = (Zipf::new(20_000.0, 0.9).unwrap(), rand::rngs::SmallRng::seed_from_u64(1));
    let directory = scratch();
    let lists = ["warming", "measured"].map(|name| {
        let list: String = (0..20_000).map(|_| format!("/videos/{}\n", zipf.sample(&mut random))).collect();
        std::fs::write(directory.path().join(name), list).unwrap();
        directory.path().join(name)
    });
    let hit_ratio = |front: SocketAddr, edges: &[Edge]| {
        let fetched = lists.each_ref().map(|list| {
            let (report, passed) = load(front, &format!("--urls {} --once --connections 4", list.display()));
            assert!(passed && report["checked_bytes"] == 20_000 * LENGTH, "{report}");
            each(edges, "upstream_bytes_total origin").iter().sum::<u64>()
        });
        1.0 - (fetched[1] - fetched[0]) as f64 / (20_000 * LENGTH) as f64
    };
    let sized = |ram: u64, disk: u64| {
        format!("ram.size = '{ram}MiB'\ndisk = [{{ path = 'store', size = '{disk}MiB' }}]")
    };

    let one = Edge::with(origin, sized(12, 192));
    let alone = hit_ratio(one.address, &[one]);
    let three = network(origin, &sized(12, 64));
    let haproxy = Haproxy::before(three.iter().map(|edge| edge.address));
    let together = hit_ratio(haproxy.address, &three);
    eprintln!("one router hits {alone:.3}, and three {together:.3}");
    assert!((together - alone).abs() < 0.03 && alone > 0.5);
}

#[test]
fn a_member_that_is_killed_or_freezes_under_load_fails_no_request_to_the_others() {
    let (_origin, origin) = synthetic_origin("--size 1500KB");
    for signal in [Signal::KILL, Signal::STOP] {
        let edges = network(origin, &Edge::SMALL.replace("16MiB", "64MiB"));
        let (victim, others) = edges.split_first().unwrap();
        std::thread::scope(|threads| {
            for edge in others {
                threads.spawn(|| {
                    let (report, passed) = load(edge.address, "--catalog 400 --once --connections 8");
                    assert!(passed && report["checked_bytes"] == 400 * 1_500_000, "{report}");
                });
            }
            wait_until("it serves the others", || victim.metrics().count("responses_total 2xx") > 30);
            victim.process.signal(signal);
        });
        others.iter().for_each(|edge| edge.wait_for("members down", 1));
    }
}

#[test]
fn a_body_from_a_member_that_freezes_is_finished_from_the_origin() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin =
        Origin::new(move |request| Video::new("/film", MIB).answer(request).hold_after(BATCH, &held));
    let (_reserved, [a, b]) = addresses();
    // Were it left to a time-out, the viewer would give up first.
    let long_timeouts =
        format!("{}\n[[link]]\nurl = 'http://{}'\nread_timeout = '10m'", listing(&[b]), origin.address);
    let [edge, owner] = [a, b].map(|own| Edge::start_as(scratch(), &long_timeouts, &mut serving_at(own)));
    [&edge, &owner].iter().for_each(|edge| edge.wait_for("members up", 1));
    let mut viewer = edge.open("/film", &[]);
    viewer.watch(BATCH);
    owner.process.signal(Signal::STOP);
    edge.wait_for("members down", 1);
    gate.open();
    viewer.finish().is(200, &Video::new("/film", MIB).whole());
    assert_eq!(edge.metrics().count("upstream_requests_total members"), 1);
}

#[test]
fn each_name_is_fetched_once_and_stored_by_its_owner_or_under_cooperation_by_all() {
    for (mode, copies) in [("share", 1), ("cooperate", 3)] {
        let origin = Origin::of_videos(LENGTH);
        let edges = network(origin.address, &format!("network.mode = '{mode}'\n{}", Edge::SMALL));
        for edge in &edges {
            films(60)
                .iter()
                .for_each(|film| assert_eq!(edge.play(film, LENGTH).head.header("forebay-price"), None));
        }
        let stored = each(&edges, "admissions_total free_room");
        assert!(stored.iter().sum::<u64>() == 60 * copies && !stored.contains(&0), "{stored:?}");
        let asked = origin.requests();
        assert!(asked.len() == 60 && asked.iter().all(|request| request.header("forebay-member").is_none()));
    }
}

#[test]
fn a_title_stays_with_one_owner_who_prefetches_and_trusts_the_others_with_tokens() {
    let origin = Origin::of_videos(LENGTH);
    let route = "route = [{ host = 'cdn.test', upstream_host = 'bucket', prefetch_depth = 1, token_keys = 'fedcba9876543210' }]";
    let edges = network(origin.address, &format!("{route}\n{}", Edge::SMALL));
    let signed = edges[0].run("token -c settings.toml http://cdn.test/title/0.ts").unwrap();
    let get = |nth: usize, target: &str, header: &str| {
        edges[nth % 3]
            .viewer()
            .send_raw(format!("GET {target} HTTP/1.1\r\nHost: cdn.test\r\n{header}\r\n\r\n"))
            .finish()
    };
    for nth in 0..20 {
        let target = signed.trim().replace("http://cdn.test", "").replace("/0.ts", &format!("/{nth}.ts"));
        get(nth, &target, "X-Plain: 1").is(200, &Video::new(&format!("/title/{nth}.ts")[..], LENGTH).whole());
        edges.iter().for_each(|edge| edge.wait_for("pit_entries", 0));
    }
    assert_eq!(each(&edges, "upstream_requests_total origin").iter().filter(|&&count| count > 0).count(), 1);
    let prefetched: u64 = ["used", "late"]
        .iter()
        .flat_map(|it| each(&edges, &format!("prefetch_segments_total name {it}")))
        .sum();
    assert!(
        prefetched >= 16 && origin.requests().iter().all(|it| it.header("host") == Some("bucket")),
        "{prefetched}"
    );
    for claim in ["X-Plain: 1", "Forebay-Member: a guess"] {
        assert_eq!(get(0, "/title/1.ts", claim).status, 403);
    }
}

#[test]
fn routers_that_disagree_never_loop_or_wait_for_each_other() {
    let origin = Origin::of_videos(LENGTH);
    let (_reserved, [a, b]) = addresses();
    // Each takes the other for the owner of everything.
    let edges = [(a, b), (b, a)].map(|(own, other)| member(own, origin.address, &listing(&[other])));
    edges.iter().for_each(|edge| edge.wait_for("members up", 1));
    for film in films(30) {
        let viewers = edges.each_ref().map(|edge| edge.open(&film, &[]));
        viewers
            .into_iter()
            .for_each(|mut viewer| _ = viewer.finish().is(200, &Video::new(&film[..], LENGTH).whole()));
    }
    assert_eq!(
        (each(&edges, "upstream_requests_total members"), origin.requests().len()),
        (vec![30, 30], 60)
    );
    assert!(edges[0].process.log().contains("not among its members"));
}

#[test]
fn members_come_from_dns_and_one_with_another_secret_stays_out() {
    let origin = Origin::of_videos(LENGTH);
    let (first, second) = (Edge::before(&origin), dead_address());
    let settings = format!(
        "{SECRET}\nnetwork.discover = ['localhost:{}', 'localhost:{}']",
        first.address.port(),
        second.1.port()
    );
    let other = first.address;
    drop((first, second.0));
    let edge = member(second.1, origin.address, &settings);
    for (secret, up, said) in [("0123", 2, "the member is up"), ("3210", 1, "another network.secret")] {
        edge.wait_for("members down", 1);
        let _other = member(other, origin.address, &settings.replace("0123", secret));
        wait_until(said, || edge.process.log().contains(said));
        edge.wait_for("members up", up);
    }
}

#[test]
fn purge_push_and_a_post_reach_the_owner_from_any_member() {
    let origin = Origin::of_videos(LENGTH);
    let mut edges = network(origin.address, Edge::SMALL);
    let command = |edge: &Edge, words: &str| edge.run(&format!("{words} --admin {}", edge.admin));
    let fetches_for_all = |edges: &[Edge]| {
        let before = origin.requests().len();
        edges.iter().for_each(|edge| films(20).iter().for_each(|film| drop(edge.play(film, LENGTH))));
        origin.requests().len() - before
    };
    std::fs::write(edges[0].path("list"), films(20).join("\n")).unwrap();
    command(&edges[0], "push list --rate 1Gbps").unwrap();
    wait_until("the owners have it", || each(&edges, "disk_stored_bytes").iter().sum::<u64>() >= 20 * LENGTH);
    assert!(!each(&edges, "disk_stored_bytes").contains(&0) && fetches_for_all(&edges) == 0);

    assert!(command(&edges[1], "purge /film-0 /film-1 /film-4").unwrap().contains("on 2 other members"));
    assert_eq!(fetches_for_all(&edges), 3);
    command(&edges[2], "purge --prefix /film").unwrap();
    assert_eq!(fetches_for_all(&edges), 20);
    films(20).iter().for_each(|film| drop(edges[0].viewer().send(&format!("POST {film}"), &[]).finish()));
    assert_eq!(fetches_for_all(&edges[..1]), 20);

    edges[0].kill();
    assert!(
        command(&edges[1], "purge --all")
            .unwrap_err()
            .contains(&format!("{} cannot be reached", edges[0].address))
    );
    command(&edges[1], "purge --all --local").unwrap();
}

#[test]
fn a_push_and_a_purge_say_so_when_another_member_has_not_done_its_part() {
    let origin = Origin::of_videos(LENGTH);
    let (_reserved, [a, b]) = addresses();
    let worn = Edge::SMALL.replace("'64MiB'", "'64MiB', writes_per_day = 0");
    let owner = member(b, origin.address, &format!("{}\n{worn}", listing(&[b])));
    let settings = format!("{}\nnetwork.discover = 'no..name:80'\n{}", listing(&[b]), Edge::SMALL);
    let edge = member(a, origin.address, &settings);
    let command = |words: &str| edge.run(&format!("{words} --admin {}", edge.admin)).unwrap_err();
    assert!(command("purge --all").contains("on 1 other members, but no..name:80 cannot be resolved"));

    edge.play("/film", LENGTH);
    let push = "POST /push HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\n/film";
    let events = Viewer::connect(edge.admin).send_raw(push).finish().text();
    assert!(events.contains(&format!("at its owner {}: no disk took it", owner.address)), "{events}");
}

#[test]
fn an_owner_with_other_routes_is_bypassed() {
    let (old, new) = (Origin::new(|_| Reply::text(200, "old")), Origin::of_videos(LENGTH));
    for owners_prefix in ["/", "/old"] {
        let (_reserved, [a, b]) = addresses();
        let settings = |prefix: &str| format!("{}\nroute = [{{ prefix = '{prefix}' }}]", listing(&[b]));
        let _owner = member(b, old.address, &settings(owners_prefix));
        let edge = member(a, new.address, &settings("/new"));
        edge.wait_for("members up", 1);
        edge.play("/new/film", LENGTH);
        assert_eq!(edge.metrics().count("upstream_requests_total members"), 1);
    }
}

#[test]
fn members_behind_the_proxy_protocol_check_strip_and_compress_once_for_their_own_clients() {
    let text = "#EXTM3U\n".repeat(100);
    let origin = Origin::new(move |_| Reply::text(200, text.clone()).header("Cache-Control: max-age=3600"));
    let edges = network(
        origin.address,
        "http = { proxy_protocol = true, trusted_proxies = '127.0.0.0/8' }
        route = [{ prefix = '/vod/', strip_prefix = true, compress = true, allow = '192.0.2.1' }]",
    );
    for edge in &edges {
        let get = |client: &str| {
            let mut viewer = edge.viewer();
            viewer.send_raw(format!("PROXY TCP4 {client} 192.0.2.9 1 2\r\n"));
            viewer.send("GET /vod/vod/a.m3u8", &["Accept-Encoding: gzip"]).finish()
        };
        assert_eq!((get("192.0.2.1").header("content-encoding"), get("192.0.2.2").status), ("gzip", 403));
    }
    assert_eq!(origin.requests().iter().map(Head::second_word).collect::<Vec<_>>(), ["/vod/a.m3u8"]);
}

/// Every target is a short video with the tag `films`, which changes when the gate opens.
fn changing_origin(changed: &Gate) -> Origin {
    let changed = changed.clone();
    Origin::new(move |request| {
        let reply = Video::new((request.second_word(), changed.is_open()), LENGTH).answer(request);
        reply
            .header("Surrogate-Key: films")
            .header("Cache-Control: max-age=3600, stale-while-revalidate=3600")
    })
}

#[test]
fn a_purge_by_tag_and_a_soft_purge_reach_every_member() {
    for (purge, is_at_once) in
        [("--tag films", true), ("--soft --tag films", false), ("--soft --prefix /", false)]
    {
        let changed = Gate::default();
        let origin = changing_origin(&changed);
        let edges = network(origin.address, Edge::SMALL);
        let is = |edge: &Edge, film: &str, is_new| {
            edge.get(film).body == Video::new((film, is_new), LENGTH).whole()
        };
        assert!(edges.iter().all(|edge| films(6).iter().all(|film| is(edge, film, false))));
        changed.open();
        let report = edges[0].run(&format!("purge {purge} --admin {}", edges[0].admin)).unwrap();
        assert!(report.contains("on 2 other members"), "{report}");
        // The stale copy that an owner serves while it revalidates must not become a fresh one on another member.
        for (edge, film) in edges.iter().flat_map(|edge| films(6).into_iter().map(move |film| (edge, film))) {
            assert!(!is_at_once || is(edge, &film, true));
            wait_until("the new version is served", || is(edge, &film, true));
        }
        wait_until("it is logged", || {
            edges[1].process.log().contains("purge requested by the member 127.0.0.")
        });
    }
}

#[test]
fn a_push_with_refresh_has_the_owner_revalidate() {
    for mode in ["share", "cooperate"] {
        let changed = Gate::default();
        let origin = changing_origin(&changed);
        let edges = network(origin.address, &format!("{}\nnetwork.mode = '{mode}'", Edge::SMALL));
        std::fs::write(edges[0].path("list"), films(12).join("\n")).unwrap();
        let push =
            |flags: &str| edges[0].run(&format!("push list {flags} --admin {}", edges[0].admin)).unwrap();
        push("");
        changed.open();
        push("--refresh");
        assert_eq!(origin.requests().len(), 24);
        for film in films(12) {
            edges[1].get(&film).is(200, &Video::new((&film[..], true), LENGTH).whole());
        }
        assert_eq!(origin.requests().len(), 24);
    }
}

#[test]
fn a_member_of_an_older_release_fails_a_purge_that_it_cannot_read() {
    let origin = Origin::of_videos(LENGTH);
    let older = Origin::new(|request| {
        let is_known = ["OPTIONS ", "DELETE "].iter().any(|method| request.start.starts_with(method));
        Reply::text(if is_known { 200 } else { 501 }, "").header("Forebay-Id: older")
    });
    let (_reserved, [own]) = addresses();
    let edge = member(own, origin.address, &listing(&[own, older.address]));
    let purge = |what: &str| edge.run(&format!("purge {what} --admin {}", edge.admin));
    assert!(purge("/a --prefix /b").unwrap().contains("on 1 other members"));
    for what in ["--tag a", "--soft /a"] {
        assert!(purge(what).unwrap_err().contains(&format!("{} runs an older release", older.address)));
    }
}
