//! The month in money, for each link.

use serde::Serialize;

use crate::config::Billing;
use crate::http::Server;

#[derive(Default, Serialize)]
pub struct Month {
    /// In seconds since 1970.
    start: f64,
    end: f64,
    links: Vec<LinkBill>,
}

#[derive(Serialize)]
struct LinkBill {
    link: String,
    so_far: f64,
    forecast: f64,
    saved: f64,
    /// `None` for a link that is billed by volume.
    percentile: Option<Percentile>,
}

/// Rates are in bytes per second.
#[derive(Serialize)]
struct Percentile {
    commit: f64,
    target: f64,
    unbilled_intervals: usize,
}

impl Month {
    pub fn of(server: &Server) -> Self {
        let (month, statements) = server.router.links.accounting.month();
        let links = statements.into_iter().enumerate().map(|(at, (name, statement))| {
            let contract = server.settings.links.get(at).filter(|link| link.billing == Billing::P95);
            LinkBill {
                link: name.into(),
                so_far: statement.so_far,
                forecast: statement.forecast,
                saved: statement.saved,
                percentile: contract.map(|link| Percentile {
                    commit: link.commit.map_or(0.0, |rate| rate.0 / 8.0),
                    target: statement.target,
                    unbilled_intervals: statement.unbilled_left,
                }),
            }
        });
        Self { start: month.start.as_secs_f64(), end: month.end.as_secs_f64(), links: links.collect() }
    }
}
