//! The router's own metrics, together with those of its links, disks, NDN face and process.

use prometheus::{IntCounter, IntGauge, IntGaugeVec, Registry, TextEncoder};

use super::bill::Savings;
use super::declarations::Declarations;
use super::disks::DiskMetrics;
use super::labels::{
    Admitted, By, Cached, Label, MemberState, Predictor, Prefetched, RamRegion, SlowRead, StatusClass, Tier,
};
use super::per_worker::{Counter, Histogram};
use super::reasons::Reason;
use super::{links, ndn, process, routes};

pub struct Metrics {
    pub(super) registry: Registry,
    pub served_bytes: By<Tier, Counter>,
    pub first_byte_seconds: By<Tier, Histogram>,
    pub requests: By<Cached, Counter>,
    pub responses: By<StatusClass, Counter>,
    pub reasons: By<Reason, Counter>,
    pub compressions: IntCounter,
    pub aborted_responses: IntCounter,
    pub connections: IntGauge,
    pub connection_memory_bytes: IntGauge,
    pub connection_memory_limit_bytes: IntGauge,
    pub dropped_log_lines: IntCounter,
    pub prefetch_batches: By<Prefetched, Counter>,
    pub predictions: By<Predictor, By<Prefetched, IntCounter>>,
    pub admissions: By<Admitted, Counter>,
    pub skipped_write_bytes: IntCounter,
    pub slow_reads: By<SlowRead, Counter>,
    pub hedge_wins: IntCounter,
    pub savings: Savings,
    pub members: By<MemberState, IntGauge>,
    pub pit_entries: IntGauge,
    pub ram_used_bytes: By<RamRegion, IntGauge>,
    pub ram_limit_bytes: By<RamRegion, IntGauge>,
    pub ram_pinned_bytes: IntGauge,
    pub ram_read_ahead_bytes: IntGauge,
    pub index_bytes: IntGauge,
    pub io_engine: IntGaugeVec,
    pub ndn: ndn::NdnMetrics,
    pub process: process::ProcessMetrics,
    pub links: links::Links,
    pub routes: routes::Routes,
    /// One for each disk, in the order of the settings.
    pub disks: Vec<DiskMetrics>,
}

impl Metrics {
    pub fn new(disks: &[String]) -> prometheus::Result<Self> {
        let declare = Declarations(Registry::new());
        let first_byte_seconds = declare.per_worker_latency_family(
            "forebay_first_byte_seconds",
            "Time from a request to its first body byte, by the tier of that byte.",
            Tier::KEY,
        )?;
        let predictions = declare.counter_family(
            "forebay_prefetch_segments_total",
            "Segments prefetched for a viewer, by predictor and outcome.",
            &[Predictor::KEY, Prefetched::KEY],
        )?;
        Ok(Self {
            predictions: By::resolve(|predictor| {
                By::resolve(|outcome| predictions.with_label_values(&[predictor, outcome]))
            }),
            served_bytes: declare
                .counters("forebay_served_bytes_total", "Body bytes sent to viewers, by tier.")?,
            first_byte_seconds: By::resolve(|tier| first_byte_seconds.with_label(tier)),
            requests: declare.counters(
                "forebay_requests_total",
                "HTTP requests that the cache or an origin answered, by cache status.",
            )?,
            responses: declare.counters("forebay_responses_total", "Responses begun, by status class.")?,
            reasons: declare.counters(
                "forebay_reasons_total",
                "Requests that were not hits or that failed, by reason.",
            )?,
            compressions: declare.counter(
                "forebay_compressions_total",
                "Objects that were compressed for a route with `compress`.",
            )?,
            aborted_responses: declare.counter(
                "forebay_aborted_responses_total",
                "Responses cut off because the rest of the object could not be fetched.",
            )?,
            connections: declare.gauge("forebay_connections", "Open connections from viewers.")?,
            connection_memory_bytes: declare.gauge(
                "forebay_connection_memory_bytes",
                "Memory that connections, requests and their buffers are counted to take.",
            )?,
            connection_memory_limit_bytes: declare.gauge(
                "forebay_connection_memory_limit_bytes",
                "The limit on that memory, `ram.connections`.",
            )?,
            dropped_log_lines: declare.counter(
                "forebay_access_log_dropped_total",
                "Lines that the access log was too slow or unable to write.",
            )?,
            prefetch_batches: declare
                .counters("forebay_prefetch_batches_total", "Batches read ahead from an SSD, by outcome.")?,
            admissions: declare
                .counters("forebay_admissions_total", "Admission decisions, one per fetch.")?,
            skipped_write_bytes: declare.counter(
                "forebay_skipped_write_bytes_total",
                "Admitted bytes that were not stored because the SSD was behind or out of budget.",
            )?,
            slow_reads: declare.counters(
                "forebay_slow_reads_total",
                "SSD reads past their deadline, by whether they were hedged.",
            )?,
            hedge_wins: declare
                .counter("forebay_hedge_wins_total", "Hedged SSD reads that the upstream fetch won.")?,
            savings: Savings::new(declare.register(prometheus::Counter::new(
                "forebay_cost_avoided_total",
                "Gigabytes served less gigabytes fetched, each times its price.",
            )?)?)?,
            members: declare
                .gauges("forebay_members", "Members of this router's cluster, including itself.")?,
            pit_entries: declare
                .gauge("forebay_pit_entries", "Lookups, SSD reads, fetches and Interests under way.")?,
            ram_used_bytes: declare.gauges("forebay_ram_used_bytes", "RAM in use, by region.")?,
            ram_limit_bytes: declare
                .gauges("forebay_ram_limit_bytes", "Each region's part of the RAM budget.")?,
            ram_pinned_bytes: declare.gauge(
                "forebay_ram_lent_bytes",
                "Bytes of SoV and Swap that are pinned by viewers' sockets.",
            )?,
            ram_read_ahead_bytes: declare.gauge(
                "forebay_ram_read_ahead_bytes",
                "Bytes of Swap that were read ahead and not used yet.",
            )?,
            index_bytes: declare.gauge("forebay_index_bytes", "RAM that the index of the SSDs takes.")?,
            io_engine: declare.gauge_family(
                "forebay_io_engine_info",
                "1 for the engine that reads and writes the SSDs.",
                "engine",
            )?,
            ndn: ndn::NdnMetrics::new(&declare)?,
            process: process::ProcessMetrics::new(&declare)?,
            links: links::Links::new(&declare)?,
            routes: routes::Routes::new(&declare)?,
            disks: DiskMetrics::declare_all(&declare, disks)?,
            registry: declare.0,
        })
    }

    /// Renders all metrics in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        self.savings.measure();
        self.routes.measure();
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
