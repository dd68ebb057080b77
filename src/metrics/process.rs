//! Metrics about the process, its build, its reloads and its certificates.

use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntGauge, IntGaugeVec, Opts};

use super::declarations::{Declarations, NONE};
use super::labels::{By, Reloaded};
use super::per_worker::Counter;

pub struct ProcessMetrics {
    pub ready: IntGauge,
    pub reloads: By<Reloaded, Counter>,
    pub last_reload_failed: IntGauge,
    pub settings_awaiting_restart: IntGauge,
    certificate_expiry: IntGaugeVec,
}

impl ProcessMetrics {
    pub(super) fn new(declare: &Declarations) -> prometheus::Result<Self> {
        declare.0.register(Box::new(ProcessCollector::for_self()))?;
        let build = Opts::new("forebay_build_info", "1, with forebay's version.");
        declare
            .register(IntGauge::with_opts(build.const_label("version", env!("CARGO_PKG_VERSION")))?)?
            .set(1);
        let metrics = Self {
            certificate_expiry: declare.gauge_family(
                "forebay_certificate_expiry_timestamp_seconds",
                "When each certificate for viewers expires, by the path of its `chain`.",
                "certificate",
            )?,
            ready: declare.gauge("forebay_ready", "1 once the store is loaded, and until a stop begins.")?,
            reloads: declare.counters("forebay_reloads_total", "Reloads of the settings, by outcome.")?,
            last_reload_failed: declare.gauge(
                "forebay_last_reload_failed",
                "1 while the old settings are in force because the new ones were invalid.",
            )?,
            settings_awaiting_restart: declare.gauge(
                "forebay_settings_awaiting_restart",
                "Settings that a reload found changed, and that need a restart.",
            )?,
        };
        metrics.set_certificates(&[]);
        Ok(metrics)
    }

    /// Takes each certificate's name, and its expiry in seconds since 1970.
    pub fn set_certificates(&self, certificates: &[(String, u64)]) {
        self.certificate_expiry.reset();
        let named = certificates.iter().map(|(name, expires)| (name.as_str(), *expires));
        for (name, expires) in named.chain(certificates.is_empty().then_some((NONE, 0))) {
            self.certificate_expiry.with_label_values(&[name]).set(expires as i64);
        }
    }

    pub fn certificates(&self) -> Vec<(String, u64)> {
        let families = self.certificate_expiry.collect();
        let series = families.iter().flat_map(|family| family.get_metric());
        let named = series.filter_map(|it| {
            Some((it.get_label().first()?.value().into(), it.get_gauge().get_value() as u64))
        });
        named.filter(|(_, expires)| *expires > 0).collect()
    }
}
