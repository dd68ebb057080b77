//! Each link's metrics. A reload may add and remove links; a link that keeps its name keeps its counts.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus::{
    CounterVec, GaugeVec, Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
};

use super::bill::Bill;
use super::declarations::{Declarations, NONE};
use super::labels::{By, Label, UpstreamStatus};

#[derive(Clone)]
pub struct LinkMetrics {
    pub bill: Bill,
    pub requests: IntCounter,
    pub errors: IntCounter,
    pub responses: By<UpstreamStatus, IntCounter>,
    pub response_seconds: Histogram,
    pub up: IntGauge,
}

pub struct Links {
    by_name: Mutex<BTreeMap<String, LinkMetrics>>,
    bytes: IntCounterVec,
    requests: IntCounterVec,
    errors: IntCounterVec,
    responses: IntCounterVec,
    cost: CounterVec,
    /// The gauges of [`Bill`], in its order.
    bill: [GaugeVec; 6],
    price: GaugeVec,
    up: IntGaugeVec,
    response_seconds: HistogramVec,
}

impl Links {
    pub(super) fn new(declare: &Declarations) -> prometheus::Result<Self> {
        let counters = |name, help| declare.counter_family(name, help, &["link"]);
        let gauges = |name, help| declare.register(GaugeVec::new(Opts::new(name, help), &["link"])?);
        let cost = Opts::new(
            "forebay_upstream_cost_total",
            "What each link has cost: its gigabytes and requests, or its percentile as the month goes by.",
        );

        let links = Self {
            by_name: Mutex::default(),
            bytes: counters("forebay_upstream_bytes_total", "Body bytes received over each link.")?,
            requests: counters("forebay_upstream_requests_total", "Requests sent over each link.")?,
            errors: counters("forebay_upstream_errors_total", "Requests that failed or timed out.")?,
            responses: declare.counter_family(
                "forebay_upstream_responses_total",
                "HTTP requests over each link, by the status class of the answer, or `error` if there was none.",
                &["link", UpstreamStatus::KEY],
            )?,
            cost: declare.register(CounterVec::new(cost, &["link"])?)?,
            bill: [
                gauges(
                    "forebay_upstream_p95_bytes_per_second",
                    "The 95th percentile of each link's rate, as transit is billed.",
                )?,
                gauges("forebay_upstream_month_cost", "Each link's bill for this month, if nothing more is fetched.")?,
                gauges("forebay_upstream_month_cost_forecast", "Each link's expected bill at the end of this month.")?,
                gauges(
                    "forebay_upstream_month_cost_avoided",
                    "How much higher each link's bill for this month would be by now without the cache.",
                )?,
                gauges(
                    "forebay_upstream_target_bytes_per_second",
                    "The rate at which a percentile link is expected to be billed, and under which it is kept.",
                )?,
                gauges(
                    "forebay_upstream_unbilled_intervals",
                    "How many more intervals of this month a percentile link may spend above its target.",
                )?,
            ],
            price: gauges("forebay_upstream_price", "What this router pays for a gigabyte over each link. Under percentile billing, an estimate.")?,
            up: declare.gauge_family("forebay_upstream_up", "0 while a link keeps failing.", "link")?,
            response_seconds: declare.latency_family(
                "forebay_upstream_response_seconds",
                "Time from an HTTP request over a link to its response headers.",
                "link",
            )?,
        };
        links.keep(&[]);
        Ok(links)
    }

    pub fn named(&self, link: &str) -> LinkMetrics {
        let label = &[link];
        let new = || {
            let up = self.up.with_label_values(label);
            up.set(1);
            let (bytes, cost) = (self.bytes.with_label_values(label), self.cost.with_label_values(label));
            let [p95, month_cost, month_forecast, month_saved, target, unbilled_intervals] =
                self.bill.each_ref().map(|family| family.with_label_values(label));
            LinkMetrics {
                bill: Bill {
                    bytes,
                    cost,
                    p95,
                    month_cost,
                    month_forecast,
                    month_saved,
                    target,
                    unbilled_intervals,
                },
                requests: self.requests.with_label_values(label),
                errors: self.errors.with_label_values(label),
                responses: By::resolve(|status| self.responses.with_label_values(&[link, status])),
                response_seconds: self.response_seconds.with_label_values(label),
                up,
            }
        };
        self.by_name.lock().entry(link.into()).or_insert_with(new).clone()
    }

    /// Sets the price of each of these links, and removes the series of all others.
    pub fn keep(&self, links: &[(&str, f64)]) {
        let links = if links.is_empty() { &[(NONE, 0.0)] } else { links };
        for &(link, price) in links {
            self.named(link);
            self.price.with_label_values(&[link]).set(price);
        }
        for (gone, _) in self.by_name.lock().extract_if(.., |name, _| links.iter().all(|link| link.0 != name))
        {
            let label = &[gone.as_str()];
            let _ = self.bytes.remove_label_values(label);
            let _ = self.requests.remove_label_values(label);
            let _ = self.errors.remove_label_values(label);
            for status in UpstreamStatus::ALL {
                let _ = self.responses.remove_label_values(&[&gone, status.name()]);
            }
            let _ = self.cost.remove_label_values(label);
            for family in &self.bill {
                let _ = family.remove_label_values(label);
            }
            let _ = self.price.remove_label_values(label);
            let _ = self.up.remove_label_values(label);
            let _ = self.response_seconds.remove_label_values(label);
        }
    }
}
