//! What the status page and `forebay top` show: what is wrong, and the last minute's traffic by route, link and title.
//! The page also shows the month's bill.

mod history;
mod month;
mod problems;
mod reading;

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

pub use history::History;

use self::month::Month;
use self::reading::Change;
use crate::http::{Server, TitleCounts};
use crate::metrics::{Label, Reason, StatusClass};

/// Of routes, and of the titles in each order.
const MAX_ROWS: usize = 10;

/// All counts are for the last so many `seconds`.
#[derive(Deserialize, Serialize)]
pub struct Summary {
    pub seconds: f64,
    pub problems: Vec<String>,
    pub requests: u64,
    pub server_errors: u64,
    pub served_bytes: u64,
    pub upstream_bytes: u64,
    /// The most frequent first.
    pub reasons: Vec<ReasonRow>,
    /// Those with the most requests.
    pub routes: Vec<RouteRow>,
    pub links: Vec<LinkRow>,
    pub titles_by_bytes: Vec<TitleRow>,
    pub titles_by_misses: Vec<TitleRow>,
    /// This alone is for the whole month.
    #[serde(skip_deserializing)]
    pub month: Month,
}

#[derive(Deserialize, Serialize)]
pub struct ReasonRow {
    pub reason: String,
    pub requests: u64,
    pub meaning: String,
}

#[derive(Deserialize, Serialize)]
pub struct RouteRow {
    pub route: String,
    pub requests: u64,
    pub client_errors: u64,
    pub server_errors: u64,
    pub bytes: u64,
    pub starvations: u64,
}

#[derive(Deserialize, Serialize)]
pub struct LinkRow {
    pub link: String,
    pub requests: u64,
    /// Those with a 5xx, or with no answer.
    pub failures: u64,
    pub mean_seconds: Option<f64>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct TitleRow {
    pub title: String,
    #[serde(flatten)]
    pub counts: TitleCounts,
}

impl Summary {
    pub fn of(server: &Server, history: &History) -> Self {
        let change = history.last_minute(server);
        let titles = history.titles(server).into_iter();
        let titles: Vec<_> =
            titles.map(|(title, counts)| TitleRow { title: server.routes.scrub(&title), counts }).collect();
        Self {
            seconds: change.seconds,
            problems: problems::find(server, &change),
            requests: change.requests(),
            server_errors: change.responses[StatusClass::ServerError.index()],
            served_bytes: change.served_bytes,
            upstream_bytes: change.upstream_bytes,
            reasons: leading(reason_rows(&change), Reason::ALL.len(), |row| row.requests),
            routes: leading(route_rows(&change), MAX_ROWS, |row| row.requests.max(row.bytes.min(1))),
            links: link_rows(&change),
            titles_by_bytes: leading(titles.clone(), MAX_ROWS, |row| row.counts.bytes),
            titles_by_misses: leading(titles, MAX_ROWS, |row| row.counts.misses),
            month: Month::of(server),
        }
    }
}

/// The rows with the highest counts above zero.
fn leading<T>(mut rows: Vec<T>, max_rows: usize, count: impl Fn(&T) -> u64) -> Vec<T> {
    rows.retain(|row| count(row) > 0);
    rows.sort_by_key(|row| Reverse(count(row)));
    rows.truncate(max_rows);
    rows
}

fn reason_rows(change: &Change) -> Vec<ReasonRow> {
    let row = |&reason: &Reason| ReasonRow {
        reason: reason.name().into(),
        requests: change.reasons[reason.index()],
        meaning: reason.meaning().into(),
    };
    Reason::ALL.iter().map(row).collect()
}

fn route_rows(change: &Change) -> Vec<RouteRow> {
    let rows = change.routes.iter().map(|(name, counts)| RouteRow {
        route: name.clone(),
        requests: counts.responses.iter().sum(),
        client_errors: counts.responses[StatusClass::ClientError.index()],
        server_errors: counts.responses[StatusClass::ServerError.index()],
        bytes: counts.served_bytes,
        starvations: counts.starvations,
    });
    rows.collect()
}

fn link_rows(change: &Change) -> Vec<LinkRow> {
    let rows = change.links.iter().map(|(name, link)| LinkRow {
        link: name.clone(),
        requests: link.requests,
        failures: link.server_errors + link.unanswered,
        mean_seconds: link.mean_seconds(),
    });
    rows.collect()
}
