//! Runs the scenarios that apply to any transport again, with their viewers on HTTP/2 and on HTTP/3.

use std::process::Command;

const QUICK_SHARE: &str = "collapsing ranges routes rules live auth::jwt compression reasons access_log";

/// These run too with `ALL_SCENARIOS=1`.
const OTHERS: &str = "auth::akamai auth::secure_link auth::service downloads failover freshness growing negotiation \
                      odd_origins prefetch purges safety segments tiers titles waiters";

const NOT_APPLICABLE: [&str; 4] = [
    // Its viewers are other programs.
    "real_origins::",
    // It sends a Host that no :authority can hold.
    "hosts_choose_routes",
    // They set up TLS, or the lack of it, themselves.
    "a_redirect_keeps_the_target",
    "a_response_is_never_faster_than_max_rate",
];

fn run_over(transport: &str) {
    let others = if std::env::var_os("ALL_SCENARIOS").is_some() { OTHERS } else { "" };
    let modules: Vec<_> =
        QUICK_SHARE.split(' ').chain(others.split_whitespace()).map(|name| format!("{name}::")).collect();
    let mut scenarios = Command::new(std::env::current_exe().unwrap());
    scenarios.env("TRANSPORT", transport).args(["--test-threads", "2"]).args(&modules);
    let output = scenarios.args(NOT_APPLICABLE.iter().flat_map(|name| ["--skip", name])).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}");
    for module in modules {
        assert!(report.contains(&format!("test {module}")), "there is no scenario in {module}");
    }
}

#[test]
fn over_http2() {
    run_over("http2");
}

#[test]
fn over_http3() {
    run_over("http3");
}
