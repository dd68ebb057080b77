//! Links that are billed by percentile or by request, or that have a capacity.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;

use crate::harness::*;

const MEGABYTE: u64 = 1_000_000;

fn link(name: &str, address: std::net::SocketAddr, keys: &str) -> String {
    format!("[[link]]\nname = '{name}'\nurl = 'http://{address}'\n{}\n", keys.replace(", ", "\n"))
}

fn month_of(edge: &Edge) -> Value {
    serde_json::from_str::<Value>(&edge.admin_get("/status/summary.json").text()).unwrap()["month"].take()
}

#[track_caller]
fn wait_for_money(edge: &Edge, series: &str, expected: f64) {
    wait_until(&format!("{series} is {expected}"), || {
        (edge.metrics().sum(series) / expected - 1.0).abs() < 1e-3
    });
}

#[test]
fn a_contract_that_makes_no_sense_is_named() {
    let directory = scratch();
    let address = dead_address().1;
    let transit = |keys| link("transit", address, keys);
    for (settings, expected) in [
        (
            transit("billing = 'p95', commit = '2Gbps', capacity = '1Gbps'"),
            "link[0].commit: expected at most the capacity of the link \"transit\", which is 1000Mbps, found 2000Mbps",
        ),
        (transit("commit = '1Gbps'"), "link[0].commit: expected billing = \"p95\""),
        (
            transit("billing = 'p95', commit = 1000"),
            "link[0].commit: expected bits per second with their unit",
        ),
        (transit("billing = 'p95', price = 'tagged'"), "link[0].price: expected the price of one Mb/s"),
        (transit("billing = 'p99'"), "link[0].billing: unknown choice `p99`"),
        (transit("capacity = 0"), "link[0].capacity: expected a rate above 0"),
        (transit("capacity = '1GB/s'"), "link[0].capacity: expected bits per second"),
        (transit("request_price = -1"), "link[0].request_price: expected a number"),
        (
            "ndn.listen = 'tcp://[::1]'\nlink = [{ url = 'tcp://hub', billing = 'p95' }]".into(),
            "link[0].url: expected an http:// or https:// URL to go with billing",
        ),
        ("bill = { first_day = 15, interval = '1s' }".into(), "bill.first_day: expected calendar months"),
        ("bill.first_day = 31".into(), "bill.first_day: expected a whole number from 1 to 28"),
        ("bill.path = '.'".into(), "bill.path: expected a regular file"),
        ("bill.path = 'no/bill'".into(), "bill.path: the directory no does not exist"),
        (format!("bill.path = './store'\n{}", Edge::SMALL), "bill.path: expected a file of its own"),
        ("bill.path = 'a.toml'".into(), "which is the settings file"),
        ("bill.path = 'log'\naccess_log.path = 'log'".into(), "which is the access log"),
    ] {
        std::fs::write(directory.path().join("a.toml"), &settings).unwrap();
        let error = output_of(forebay("check --config a.toml").current_dir(&directory)).unwrap_err();
        assert!(error.contains(expected), "{settings}: {error}");
    }
}

#[test]
fn a_commitment_is_used_first_unless_its_link_is_down_or_full() {
    let [cheap, committed] = [(); 2].map(|()| Origin::of_videos(MEGABYTE));
    let edge_with = |address, capacity| {
        let contract = format!("billing = 'p95', price = 9, commit = '{capacity}', capacity = '{capacity}'");
        Edge::start(link("cheap", cheap.address, "price = 0.001") + &link("committed", address, &contract))
    };
    let play_ten = |edge: &Edge| (0..10).for_each(|nth| drop(edge.play(&format!("/{nth}.mp4"), MEGABYTE)));
    play_ten(&edge_with(committed.address, "100Gbps"));
    assert_eq!([cheap.requests().len(), committed.requests().len()], [0, 10]);
    let (_socket, dead) = dead_address();
    play_ten(&edge_with(dead, "100Gbps"));
    assert_eq!(cheap.requests().len(), 10);

    let free_but_small = link("small", committed.address, "price = 0, capacity = '1kbps'");
    play_ten(&Edge::start(free_but_small + &link("cheap", cheap.address, "price = 5")));
    assert_eq!([cheap.requests().len(), committed.requests().len()], [19, 11]);
}

#[test]
fn content_carries_a_price_and_prefetch_stops_where_a_byte_is_not_free() {
    for (keys, price, prefetches) in [
        ("billing = 'p95', commit = '100Gbps'", 0.0, true),
        ("billing = 'p95', commit = '1kbps', capacity = '1kbps'", 0.0, false),
        // A thousand requests for each gigabyte.
        ("price = 0, request_price = 0.25", 0.25, false),
    ] {
        let origin = Origin::of_videos(MEGABYTE);
        let route =
            "network.trusted = '127.0.0.1'\nroute = [{ prefetch_depth = 1, prefetch_max_price = 0 }]\n";
        let edge = Edge::start(String::from(route) + &link("transit", origin.address, keys));
        for nth in 1..=6 {
            let response = edge.play(&format!("/t/{nth}.ts"), MEGABYTE);
            assert_eq!(response.header("forebay-price").parse::<f64>(), Ok(price), "{keys}");
            edge.wait_until_idle();
        }
        wait_until(keys, || origin.requests().len() == 6 + usize::from(prefetches));
    }
    let origin = Origin::of_videos(MEGABYTE);
    let edge = Edge::start(format!(
        "network.trusted = '127.0.0.1'\n{}",
        link("transit", origin.address, "billing = 'p95', price = 324")
    ));
    // One Mb/s for 30 days is 324 GB, and the percentile is 1.7 times the mean.
    assert!((edge.get("/a").header("forebay-price").parse::<f64>().unwrap() - 1.7).abs() < 1e-9);
}

#[test]
fn the_month_survives_a_reload_a_restart_and_a_kill_and_damage_to_it_costs_no_content() {
    let origin = Origin::of_videos(MEGABYTE);
    let links = link("bucket", origin.address, "price = 1000, request_price = 500")
        + &link("transit", origin.address, "billing = 'p95', price = 3, commit = '2Mbps'");
    let mut edge = Edge::start(format!(
        "{}\nbill.interval = '100ms'\nroute = [{{ links = 'bucket', redirect = 'http://{{host}}{{target}}', status = 301 }}, \
         {{ prefix = '/health', links = 'bucket', status = 200 }}, {{ prefix = '/denied', links = 'bucket', deny = '127.0.0.1' }}]\n{links}",
        Edge::SMALL
    ));
    // The viewer is where the redirect leads already.
    for _ in 0..3 {
        edge.play("/a", MEGABYTE);
    }
    // Neither would have reached the origin.
    assert_eq!([edge.get("/health").status, edge.get("/denied").status], [200, 403]);
    let month = month_of(&edge)["start"].clone();
    let has_the_month = |edge: &Edge| {
        wait_for_money(edge, "upstream_month_cost bucket", 1.5);
        wait_for_money(edge, "upstream_month_cost_avoided bucket", 3.0);
        wait_for_money(edge, "upstream_month_cost_forecast transit", 6.0);
        assert_eq!(month_of(edge)["start"], month);
    };
    has_the_month(&edge);
    wait_for_money(&edge, "upstream_cost_total bucket", 1.5);
    edge.edit_settings(
        "[[link]]\nname = 'bucket'",
        &(link("new", origin.address, "") + "[[link]]\nname = 'bucket'"),
    );
    edge.run(&format!("reload --admin {}", edge.admin)).unwrap();
    has_the_month(&edge);
    edge.restart();
    has_the_month(&edge);
    std::fs::remove_file(edge.path("store.bill")).unwrap();
    wait_until("it is saved again", || edge.path("store.bill").exists());
    edge.kill();
    edge.start_again();
    has_the_month(&edge);

    edge.stop();
    let mut damaged = std::fs::read(edge.path("store.bill")).unwrap();
    damaged[50] ^= 1;
    std::fs::write(edge.path("store.bill"), &damaged).unwrap();
    edge.start_again();
    assert!(edge.process.log().contains("samples are dropped"), "{}", edge.process.log());
    assert_eq!(std::fs::read(edge.path("store.bill.dropped")).unwrap(), damaged);
    assert!(edge.play("/a", MEGABYTE).source().starts_with("hit"));
    assert_eq!(edge.metrics().sum("upstream_month_cost bucket"), 0.0);
}

#[test]
fn sim_names_what_is_wrong_with_a_month() {
    let directory = scratch();
    let sim = |settings: &str, rates: &str| {
        std::fs::write(directory.path().join("a.toml"), settings).unwrap();
        std::fs::write(directory.path().join("rates"), rates).unwrap();
        output_of(forebay("sim --month --config a.toml --rates rates").current_dir(&directory))
    };
    let transit = link("transit", dead_address().1, "billing = 'p95', price = 2");
    let table = sim(&transit, &("1Gbps\n".to_owned() + &"10Mbps\r\n".repeat(18) + "0")).unwrap();
    assert!(table.lines().any(|line| line.split_whitespace().eq(["forebay", "20.00", "0.0%"])), "{table}");
    assert!(sim(&transit, "1Gbps\n5").unwrap_err().contains("line 2: expected bits per second"));
    assert!(sim(&transit, "1Gbps").unwrap_err().contains("expected from 20 to 44640 rates"));
    assert!(sim("", "").unwrap_err().contains("expected a [[link]]"));
}

/// The origins work out the bill from their own counts. The simulator gets the same total for each interval, since a
/// busy machine may send a request late. `LIVE_INTERVALS=1440` runs a longer month.
#[test]
fn a_live_month_agrees_with_the_simulator() {
    const INTERVAL: Duration = Duration::from_millis(50);
    const RESPONSE_BYTES: u64 = 10_000;
    /// Requests in each interval of a day, which has eight in a month of 240.
    const DAY: [u32; 8] = [10, 8, 18, 26, 22, 30, 40, 32];
    let intervals = std::env::var("LIVE_INTERVALS").map_or(240, |count| count.parse::<usize>().unwrap());
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap();

    let contracts = [(3.0, 8.0), (4.0, 12.0), (6.0, 16.0)];
    let answered = contracts.map(|_| Arc::new(Mutex::new(Vec::new())));
    let origins = answered.clone().map(|times| {
        Origin::new(move |request| {
            times.lock().unwrap().push(now());
            Video::new(request.second_word(), RESPONSE_BYTES).answer(request)
        })
    });
    let mut settings = format!("bill = {{ interval = '50ms', intervals = {intervals} }}\n");
    for (at, (price, commit)) in contracts.iter().enumerate() {
        let keys = format!("billing = 'p95', price = {price}, commit = '{commit}Mbps'");
        settings += &link(&at.to_string(), origins[at].address, &keys);
    }
    let edge = Edge::start(settings);
    let start = Duration::from_millis((month_of(&edge)["start"].as_f64().unwrap() * 1e3).round() as u64);
    let mut viewer = edge.viewer();
    for interval in 0..intervals as u32 {
        let hour = (interval as usize * 30 * DAY.len() / intervals) % DAY.len();
        let requests = DAY[hour] * (90 + interval * 37 % 23) / 100;
        for nth in 0..requests {
            let due = start + INTERVAL * interval + INTERVAL * nth / requests;
            std::thread::sleep(due.saturating_sub(now()));
            if now() < start + INTERVAL * (interval + 1) {
                assert_eq!(viewer.send(&format!("GET /{interval}-{nth}.mp4"), &[]).finish().status, 200);
            }
        }
    }

    let megabits_per_request = RESPONSE_BYTES as f64 * 8e-6 / INTERVAL.as_secs_f64();
    let (mut totals, mut live_bill) = (vec![0.0; intervals], 0.0);
    for ((times, origin), (price, commit)) in answered.iter().zip(&origins).zip(contracts) {
        let times = times.lock().unwrap();
        assert_eq!(origin.body_bytes(), times.len() as u64 * RESPONSE_BYTES);
        let mut rates = vec![0.0; intervals];
        for at in times
            .iter()
            .map(|time| (*time - start).div_duration_f64(INTERVAL) as usize)
            .filter(|&at| at < intervals)
        {
            rates[at] += megabits_per_request;
            totals[at] += megabits_per_request;
        }
        rates.sort_by(|a, b| b.total_cmp(a));
        live_bill += price * rates[intervals / 20].max(commit);
    }
    std::fs::write(edge.path("rates"), totals.iter().map(|rate| format!("{rate}Mbps\n")).collect::<String>())
        .unwrap();
    let report = edge.run("sim --month --config settings.toml --rates rates --size 10KB --json").unwrap();
    let report: Value = serde_json::from_str(&report).unwrap();
    let [simulated, cheapest_first] = [0, 1].map(|at| report["routings"][at]["bill"].as_f64().unwrap());
    println!(
        "live {live_bill:.1}, simulated {simulated:.1}, bound {}, cheapest first {cheapest_first:.1}",
        report["bound"]
    );
    assert!((live_bill / simulated - 1.0).abs() < 0.05 && live_bill < cheapest_first);
}
