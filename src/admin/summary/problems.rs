//! Says what is wrong, in a sentence or two for each problem. `deploy/prometheus/alerts.yml` has the same thresholds.

use super::reading::{Change, LinkCounts};
use crate::http::Server;
use crate::metrics::{Label, MemberState, Reason};
use crate::runtime::Timestamp;

/// Fewer events than this in a minute are not yet a problem.
const MIN_EVENTS: u64 = 3;

const FAILED_SHARE_OF_LINK: f64 = 0.05;
const SLOW_LINK_SECONDS: f64 = 1.0;
const STARVED_SHARE: f64 = 0.01;
const CERTIFICATE_WARNING_DAYS: f64 = 14.0;

/// The reasons that no site wants many of, each with the share of all requests from which it is a problem.
const REASONS: [(Reason, f64); 8] = [
    (Reason::Overloaded, 0.01),
    (Reason::TokenUnchecked, 0.01),
    (Reason::NoCredentials, 0.01),
    (Reason::OriginBrokeOff, 0.01),
    (Reason::SetCookie, 0.25),
    (Reason::NewQuery, 0.25),
    (Reason::Authorization, 0.25),
    (Reason::VaryStar, 0.25),
];

/// What hurts viewers most comes first.
pub fn find(server: &Server, change: &Change) -> Vec<String> {
    let mut problems: Vec<_> =
        change.links.iter().filter_map(|(name, counts)| of_link(server, name, counts)).collect();
    problems.extend(REASONS.iter().filter_map(|&(reason, threshold)| {
        let share = share_above(change.reasons[reason.index()], change.requests(), threshold)?;
        Some(format!(
            "{share} of requests have the reason {}. {} {}",
            reason.name(),
            reason.meaning(),
            reason.remedy()
        ))
    }));
    problems.extend(change.routes.iter().filter_map(|(route, counts)| {
        let share = share_above(counts.starvations, counts.reports, STARVED_SHARE)?;
        Some(format!(
            "Players on the route {route} stall: {share} of their reports say that the buffer ran empty."
        ))
    }));
    problems.extend(of_disks(server, change));
    problems.extend(server.router.metrics.process.certificates().iter().filter_map(of_certificate));
    problems.extend(of_process(server));
    problems
}

/// The share as a percentage, if it is above the `threshold`.
fn share_above(part: u64, whole: u64, threshold: f64) -> Option<String> {
    let share = (part as f64 / whole as f64).min(1.0);
    (part >= MIN_EVENTS && share > threshold).then(|| format!("{:.0}%", share * 100.0))
}

fn of_link(server: &Server, name: &str, counts: &LinkCounts) -> Option<String> {
    let is_down = server.router.metrics.links.named(name).up.get() == 0;
    let how =
        if counts.server_errors > counts.unanswered { "answers with 5xx to" } else { "gives no answer to" };
    if let Some(share) =
        share_above(counts.server_errors + counts.unanswered, counts.requests, FAILED_SHARE_OF_LINK)
    {
        return Some(format!(
            "The link {name} is failing: its origin {how} {share} of requests. The log has the cause."
        ));
    }
    if is_down {
        return Some(format!("The link {name} is down. The log has the cause."));
    }
    let seconds = counts
        .mean_seconds()
        .filter(|seconds| *seconds > SLOW_LINK_SECONDS && counts.timed_answers >= MIN_EVENTS)?;
    Some(format!("The link {name} is slow: its origin takes {seconds:.1} s to answer, on average."))
}

fn of_disks(server: &Server, change: &Change) -> Vec<String> {
    let disks = server.settings.disks.iter().zip(&server.router.metrics.disks).zip(&change.disk_faults);
    let problems = disks.filter_map(|((settings, metrics), faults)| {
        let path = settings.path.display();
        if metrics.up.get() == 0 && server.router.store.is_loaded() {
            Some(format!("The disk {path} has failed, and is not in use. The log has the cause."))
        } else {
            (*faults > 0).then(|| {
                format!("The disk {path} is failing: {faults} reads or writes went wrong in a minute.")
            })
        }
    });
    problems.collect()
}

fn of_certificate((path, expires): &(String, u64)) -> Option<String> {
    let days = (*expires as f64 - Timestamp::now().0 as f64 / 1000.0) / 86_400.0;
    let when = if days < 0.0 { "has expired".into() } else { format!("expires in {days:.1} days") };
    (days < CERTIFICATE_WARNING_DAYS).then(|| format!("The certificate {path} {when}. Renew it, and reload."))
}

fn of_process(server: &Server) -> impl Iterator<Item = String> {
    let metrics = &server.router.metrics;
    let problems = [
        (&metrics.members[MemberState::Down], "Some members of the network cannot be reached."),
        (
            &metrics.process.last_reload_failed,
            "The last reload was refused, and the old settings are in force. The log says why.",
        ),
        (
            &metrics.process.settings_awaiting_restart,
            "Some changed settings need `forebay upgrade` or a restart. The log names them.",
        ),
    ];
    problems.into_iter().filter(|(gauge, _)| gauge.get() > 0).map(|(_, text)| text.into())
}
