//! Every Prometheus metric, declared once.
//!
//! Labels are resolved at start-up, so each series exists from the first scrape, and no label takes its
//! value from a request.

mod bill;
mod labels;
mod links;
mod ndn;
mod process;
#[cfg(test)]
mod reference;

use prometheus::core::Collector;
use prometheus::{
    Counter, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

pub use bill::{Bill, Savings};
pub use labels::{
    Admitted, By, Cached, DiskFault, Dropped, InterestOutcome, Label, MemberState, PacketKind, Predictor,
    Prefetched, RamRegion, Reloaded, SlowRead, StatusClass, Tier,
};
pub use links::LinkMetrics;

const WAIT_BUCKETS_SECONDS: [f64; 16] =
    [50e-6, 100e-6, 250e-6, 500e-6, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

/// The label of the one, idle series that stands for a router's links or disks when it has none.
const NONE: &str = "none";

pub struct Metrics {
    registry: Registry,
    pub served_bytes: By<Tier, IntCounter>,
    pub first_byte_seconds: By<Tier, Histogram>,
    pub requests: By<Cached, IntCounter>,
    pub responses: By<StatusClass, IntCounter>,
    pub aborted_responses: IntCounter,
    pub connections: IntGauge,
    pub dropped_log_lines: IntCounter,
    pub prefetch_batches: By<Prefetched, IntCounter>,
    pub predictions: By<Predictor, By<Prefetched, IntCounter>>,
    pub admissions: By<Admitted, IntCounter>,
    pub skipped_write_bytes: IntCounter,
    pub slow_reads: By<SlowRead, IntCounter>,
    pub hedge_wins: IntCounter,
    pub savings: Savings,
    pub members: By<MemberState, IntGauge>,
    pub pit_entries: IntGauge,
    pub ram_used_bytes: By<RamRegion, IntGauge>,
    pub ram_limit_bytes: By<RamRegion, IntGauge>,
    pub ram_lent_bytes: IntGauge,
    pub ram_read_ahead_bytes: IntGauge,
    pub index_bytes: IntGauge,
    pub io_engine: IntGaugeVec,
    pub ndn: ndn::NdnMetrics,
    pub process: process::ProcessMetrics,
    pub links: links::Links,
    /// In the order of the settings.
    pub disks: Vec<DiskMetrics>,
}

#[derive(Clone)]
pub struct DiskMetrics {
    pub read_bytes: IntCounter,
    pub written_bytes: IntCounter,
    pub carried_bytes: IntCounter,
    pub read_seconds: Histogram,
    pub write_seconds: Histogram,
    pub faults: By<DiskFault, IntCounter>,
    pub stored_bytes: IntGauge,
    pub size_bytes: IntGauge,
    pub up: IntGauge,
}

impl Metrics {
    pub fn new(disks: &[String]) -> prometheus::Result<Self> {
        let declare = Declarations(Registry::new());
        let first_byte_seconds = declare.wait_family(
            "forebay_first_byte_seconds",
            "Time from a request to its first body byte, by where that byte was.",
            Tier::KEY,
        )?;
        let predictions = declare.counter_family(
            "forebay_prefetch_segments_total",
            "Segments brought ahead of their viewer, by evidence and outcome.",
            &[Predictor::KEY, Prefetched::KEY],
        )?;
        Ok(Self {
            predictions: By::resolve(|predictor| {
                By::resolve(|outcome| predictions.with_label_values(&[predictor, outcome]))
            }),
            served_bytes: declare
                .counters("forebay_served_bytes_total", "Body bytes sent to viewers, by where they were.")?,
            first_byte_seconds: By::resolve(|tier| first_byte_seconds.with_label_values(&[tier])),
            requests: declare.counters(
                "forebay_requests_total",
                "HTTP requests that the cache or an origin answered, by how.",
            )?,
            responses: declare.counters("forebay_responses_total", "Responses begun, by status class.")?,
            aborted_responses: declare.register(IntCounter::new(
                "forebay_aborted_responses_total",
                "Responses cut off because the rest of the object could not be had.",
            )?)?,
            connections: declare.gauge("forebay_connections", "Open connections from viewers.")?,
            dropped_log_lines: declare.register(IntCounter::new(
                "forebay_access_log_dropped_total",
                "Lines that the access log was too slow or unable to write.",
            )?)?,
            prefetch_batches: declare
                .counters("forebay_prefetch_batches_total", "Batches read ahead from an SSD, by outcome.")?,
            admissions: declare
                .counters("forebay_admissions_total", "Admission decisions, one per fetch.")?,
            skipped_write_bytes: declare.register(IntCounter::new(
                "forebay_skipped_write_bytes_total",
                "Admitted bytes that were not stored because the SSD was behind or out of budget.",
            )?)?,
            slow_reads: declare.counters(
                "forebay_slow_reads_total",
                "SSD reads past their deadline, by whether a link was asked.",
            )?,
            hedge_wins: declare.register(IntCounter::new(
                "forebay_hedge_wins_total",
                "SSD reads that a link answered first.",
            )?)?,
            savings: Savings::new(declare.register(Counter::new(
                "forebay_cost_avoided_total",
                "Gigabytes served less gigabytes fetched, each times its price.",
            )?)?)?,
            members: declare
                .gauges("forebay_members", "Members of this router's network, itself among them.")?,
            pit_entries: declare
                .gauge("forebay_pit_entries", "Lookups, SSD reads, fetches and Interests under way.")?,
            ram_used_bytes: declare.gauges("forebay_ram_used_bytes", "RAM in use, by region.")?,
            ram_limit_bytes: declare
                .gauges("forebay_ram_limit_bytes", "Each region's part of the budget.")?,
            ram_lent_bytes: declare
                .gauge("forebay_ram_lent_bytes", "SoV and Swap buffers that viewers' sockets hold.")?,
            ram_read_ahead_bytes: declare
                .gauge("forebay_ram_read_ahead_bytes", "Swap buffers that wait for their first reader.")?,
            index_bytes: declare.gauge("forebay_index_bytes", "RAM that the index of the SSDs takes.")?,
            io_engine: declare.register(IntGaugeVec::new(
                Opts::new("forebay_io_engine_info", "1 for the engine that reads and writes the SSDs."),
                &["engine"],
            )?)?,
            ndn: ndn::NdnMetrics::new(&declare)?,
            process: process::ProcessMetrics::new(&declare)?,
            links: links::Links::new(&declare)?,
            disks: declare.disks(disks)?,
            registry: declare.0,
        })
    }

    /// Everything, in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        self.savings.measure();
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

struct Declarations(Registry);

impl Declarations {
    fn disks(&self, paths: &[String]) -> prometheus::Result<Vec<DiskMetrics>> {
        let counters = |name, help| self.counter_family(name, help, &["disk"]);
        let gauges = |name, help| self.register(IntGaugeVec::new(Opts::new(name, help), &["disk"])?);
        let read = counters("forebay_disk_read_bytes_total", "Bytes read from each SSD.")?;
        let written =
            counters("forebay_disk_written_bytes_total", "Bytes written to each SSD, which is its wear.")?;
        let carried = counters(
            "forebay_disk_carried_bytes_total",
            "Bytes written again so that popular content survives the log's turn.",
        )?;
        let faults = self.counter_family(
            "forebay_disk_faults_total",
            "Failed reads and writes, and records that failed their check.",
            &["disk", DiskFault::KEY],
        )?;
        let reads =
            self.wait_family("forebay_disk_read_seconds", "Time that each SSD takes for a read.", "disk")?;
        let writes =
            self.wait_family("forebay_disk_write_seconds", "Time that each SSD takes for a write.", "disk")?;
        let stored = gauges("forebay_disk_stored_bytes", "Bytes of each SSD that the index points to.")?;
        let size = gauges("forebay_disk_size_bytes", "The size of each SSD's store.")?;
        let up = gauges("forebay_disk_up", "1 while an SSD is loaded and in use.")?;
        Ok(each_or_none(paths, |disk| DiskMetrics {
            read_bytes: read.with_label_values(&[disk]),
            written_bytes: written.with_label_values(&[disk]),
            carried_bytes: carried.with_label_values(&[disk]),
            read_seconds: reads.with_label_values(&[disk]),
            write_seconds: writes.with_label_values(&[disk]),
            faults: By::resolve(|kind| faults.with_label_values(&[disk, kind])),
            stored_bytes: stored.with_label_values(&[disk]),
            size_bytes: size.with_label_values(&[disk]),
            up: up.with_label_values(&[disk]),
        }))
    }

    fn register<M: Collector + Clone + 'static>(&self, metric: M) -> prometheus::Result<M> {
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    fn counter_family(&self, name: &str, help: &str, keys: &[&str]) -> prometheus::Result<IntCounterVec> {
        self.register(IntCounterVec::new(Opts::new(name, help), keys)?)
    }

    fn wait_family(&self, name: &str, help: &str, key: &str) -> prometheus::Result<HistogramVec> {
        self.register(HistogramVec::new(
            HistogramOpts::new(name, help).buckets(WAIT_BUCKETS_SECONDS.into()),
            &[key],
        )?)
    }

    fn counters<L: Label>(&self, name: &str, help: &str) -> prometheus::Result<By<L, IntCounter>> {
        let family = self.counter_family(name, help, &[L::KEY])?;
        Ok(By::resolve(|value| family.with_label_values(&[value])))
    }

    fn gauge(&self, name: &str, help: &str) -> prometheus::Result<IntGauge> {
        self.register(IntGauge::new(name, help)?)
    }

    fn gauges<L: Label>(&self, name: &str, help: &str) -> prometheus::Result<By<L, IntGauge>> {
        let family = self.register(IntGaugeVec::new(Opts::new(name, help), &[L::KEY])?)?;
        Ok(By::resolve(|value| family.with_label_values(&[value])))
    }
}

fn each_or_none<M>(labels: &[String], resolve: impl Fn(&str) -> M) -> Vec<M> {
    if labels.is_empty() {
        resolve(NONE);
    }
    labels.iter().map(|label| resolve(label)).collect()
}
