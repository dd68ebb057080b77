//! `forebay plan size` and `forebay sim` on an operator's own log.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use hashlink::LruCache;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::harness::*;

const SEGMENT_BYTES: f64 = 1e9;
const INTERVALS: u64 = 288;

const SETTINGS: &str = "link = [{ url = 'http://127.0.0.1:9' }]\n[[route]]\nhost = 'cdn.example'\n\
    auth = { type = 'secure-link', link = '$arg_md5,$arg_expires', md5 = '$secure_link_expires$uri secret' }";

/// Writes a day of nginx's JSON log, with signed URLs and an LRU of 100 segments. The busiest interval has 150 requests.
/// Returns the misses in each interval.
fn write_log(directory: &Path) -> Vec<u64> {
    let (mut random, ranks) =
        (rand::rngs::SmallRng::seed_from_u64(1), rand_distr::Zipf::new(5e3, 1.0).unwrap());
    let (mut log, mut cache, mut misses) = (String::new(), LruCache::new(100), Vec::new());
    for interval in 0..INTERVALS {
        misses.push(0);
        for nth in 0..if interval == 240 { 150 } else { 50 + interval % 51 } {
            let time = UNIX_EPOCH + Duration::from_secs(1_797_811_200 + 300 * interval + nth);
            let segment = random.sample(ranks) as u64;
            let is_hit = cache.insert(segment, ()).is_some();
            misses[interval as usize] += u64::from(!is_hit);
            let line = json!({
                "time_iso8601": humantime::format_rfc3339_seconds(time).to_string().replace('Z', "+00:00"),
                "host": "cdn.example",
                "request": format!("GET /{segment}.ts?md5={:x}&expires={interval} HTTP/1.1", random.random::<u64>()),
                "status": "200",
                "body_bytes_sent": SEGMENT_BYTES.to_string(),
                "upstream_cache_status": if is_hit { "HIT" } else { "MISS" },
            });
            log += &format!("{line}\n");
        }
    }
    std::fs::write(directory.join("access.log"), log).unwrap();
    std::fs::write(directory.join("edge.toml"), SETTINGS).unwrap();
    misses
}

/// The JSON, and the log.
fn run(directory: &Path, arguments: &str) -> (Value, String) {
    let output = forebay(&format!("{arguments} --json")).current_dir(directory).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    (serde_json::from_slice(&output.stdout).expect(&log), log)
}

fn number(report: &Value, pointer: &str) -> f64 {
    report.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {pointer} in {report}"))
}

#[test]
fn signed_urls_are_one_object_with_the_routes_and_get_a_warning_without() {
    let directory = scratch();
    write_log(directory.path());
    let sim = "sim --trace access.log --policy lru --cache 100 --runs 1";
    let (bare, warnings) = run(directory.path(), sim);
    assert!(
        number(&bare, "/lce/hit_ratio") == 0.0 && warnings.contains("look signed, as by \"md5\""),
        "{warnings}"
    );
    let (routed, warnings) = run(directory.path(), &format!("{sim} --config edge.toml"));
    assert!(!warnings.contains("WARN"), "{warnings}");
    let (plan, _) = run(directory.path(), "plan size --trace access.log --config edge.toml");
    assert!((number(&routed, "/lce/hit_ratio") - number(&plan, "/today/byte_hit_ratio")).abs() < 1e-9);

    std::fs::write(directory.path().join("edge.toml"), SETTINGS.replace("cdn.", "other.")).unwrap();
    let (_, warnings) = run(directory.path(), &format!("{sim} --config edge.toml"));
    assert!(
        warnings.contains("match no route") && warnings.contains("give their route an `auth`"),
        "{warnings}"
    );
}

#[test]
fn a_plan_says_what_to_buy_and_what_that_saves() {
    let directory = scratch();
    let misses = write_log(directory.path());
    let command = "plan size --trace access.log --config edge.toml";
    let plan = |flags: &str| run(directory.path(), &format!("{command} {flags}")).0;
    let bits_per_second = |requests: u64| requests as f64 * SEGMENT_BYTES * 8.0 / 300.0;

    let small = plan("--ssd 500GB --write planned.toml --origin http://127.0.0.1:9 --store-dir .");
    assert!((number(&small, "/traffic_bits_per_second") / bits_per_second(150) - 1.0).abs() < 1e-9);
    assert_eq!((number(&small, "/cores"), number(&small, "/network_bits_per_second")), (1.0, 10e9));
    assert!((800.0..1500.0).contains(&(number(&small, "/ram_bytes") / MIB as f64)), "{small}");
    let mut measured = misses[misses.len() / 4..].to_vec();
    measured.sort();
    let logged_p95 = bits_per_second(measured[measured.len() * 95 / 100]);
    assert!(
        (number(&small, "/today/upstream_p95_bits_per_second") / logged_p95 - 1.0).abs() < 0.05,
        "{small}"
    );
    let commit = number(&small, "/commit_bits_per_second");
    assert!((number(&small, "/saving") / ((logged_p95 - commit) * 2e-6) - 1.0).abs() < 0.15, "{small}");
    let simulated =
        run(directory.path(), "sim --trace access.log -c edge.toml --policy value --cache 475 --runs 1").0;
    assert!((number(&small, "/byte_hit_ratio") - number(&simulated, "/value/byte_hit_ratio")).abs() < 0.01);
    assert!(
        std::fs::read_to_string(directory.path().join("planned.toml")).unwrap().contains("size = \"500GB\"")
    );

    let total = |plan: &Value| number(plan, "/bandwidth_cost") + number(plan, "/ssd_cost");
    let [cheapest, tiny, huge] =
        ["", "--ssd 50GB", "--ssd 5TB"].map(|it| plan(&format!("--memory-price 1 {it}")));
    assert!(total(&cheapest) < total(&tiny).min(total(&huge)), "{cheapest}");
    assert!((0.6..0.61).contains(&number(&plan("--hit 60%"), "/byte_hit_ratio")));
    let grown = plan("--ssd 500GB --traffic 40Gbps");
    assert!(
        (number(&grown, "/commit_bits_per_second") / commit - 10.0).abs() < 0.1
            && number(&grown, "/cores") > 6.0
    );

    let said = output_of(forebay(&format!("{command} --svg plot.svg")).current_dir(&directory)).unwrap();
    assert!(said.starts_with("For a peak of 4 Gb/s: ") && said.contains("Today, as logged"), "{said}");
    assert!(!std::fs::read_to_string(directory.path().join("plot.svg")).unwrap().contains("NaN"));
}

#[test]
fn a_plan_bills_the_misses_by_the_links_contracts() {
    let directory = scratch();
    write_log(directory.path());
    let plan = |keys: &str| {
        let settings = SETTINGS.replace(":9'", &format!(":9', {keys}"));
        std::fs::write(directory.path().join("edge.toml"), settings).unwrap();
        run(directory.path(), "plan size --trace access.log --config edge.toml --ssd 500GB").0
    };
    let assert_near =
        |found: f64, expected: f64| assert!((found / expected - 1.0).abs() < 1e-6, "{found} {expected}");
    let free = plan("billing = 'p95', price = 1");
    for cache in ["", "/today"] {
        let percentile = number(&free, &format!("{cache}/upstream_p95_bits_per_second"));
        assert_near(number(&free, &format!("{cache}/bandwidth_cost")), percentile / 1e6);
    }
    let committed = plan("billing = 'p95', price = 0.3, commit = '20Gbps'");
    assert_near(number(&committed, "/bandwidth_cost"), 6000.0);
    assert_eq!(number(&committed, "/saving"), 0.0);
    // Each request brings a gigabyte.
    let [by_request, by_volume] = ["price = 0, request_price = 5", "price = 0.005"].map(plan);
    for cost in ["/bandwidth_cost", "/today/bandwidth_cost"] {
        assert_near(number(&by_request, cost), number(&by_volume, cost));
    }
}

#[test]
fn tokens_in_the_path_get_a_warning() {
    let directory = scratch();
    let trace: String = (0..2000).map(|nth| format!("/{nth:x}/film.mp4\n")).collect();
    std::fs::write(directory.path().join("trace.csv"), trace).unwrap();
    let (_, log) = run(directory.path(), "sim --trace trace.csv --policy lru --cache 100 --runs 1");
    assert!(log.contains("nearly every URL is requested only once"), "{log}");
}

#[test]
fn a_trace_without_times_or_statuses_needs_flags_for_them_and_links_give_prices() {
    let directory = scratch();
    let rows = "/a;1.000.000.000\r\n/a;1 GB\r\n/b;1 000 000 000\r\n/b;1,0 GB\r\n";
    std::fs::write(directory.path().join("trace.csv"), format!("\u{feff}URL;Size\r\n{}", rows.repeat(10)))
        .unwrap();
    std::fs::write(
        directory.path().join("edge.toml"),
        "link = [{ url = 'http://127.0.0.1:9', price = 0.01 }]",
    )
    .unwrap();
    for (flags, expected) in [
        ("--trace trace.csv", "give its peak with --traffic"),
        ("--trace trace.csv --traffic 1Gbps --viewers 5", "cannot be used with"),
        ("--config edge.toml --ssd 1TB", "--config cannot be used with --ssd"),
    ] {
        let said = output_of(forebay(&format!("plan size {flags}")).current_dir(&directory)).unwrap_err();
        assert!(said.contains(expected), "{said}");
    }
    let command = "plan size --trace trace.csv --traffic 8Gbps --ssd 3GB --current-cache 1GB";
    let (plan, _) = run(directory.path(), command);
    assert_eq!((number(&plan, "/byte_hit_ratio"), number(&plan, "/today/byte_hit_ratio")), (1.0, 0.5));
    assert!((number(&plan, "/saving") - 4000.0 * 2.0).abs() < 1e-6, "{plan}");
    // Half of a mean 0.5 GB a second, for 30 days.
    let (plan, _) = run(directory.path(), &format!("{command} --config edge.toml"));
    assert!((number(&plan, "/saving") - 0.25 * 30.0 * 86_400.0 * 0.01).abs() < 1e-6, "{plan}");
}
