//! Each SSD's metrics.

use prometheus::{Histogram, IntCounter, IntGauge};

use super::declarations::{Declarations, NONE};
use super::labels::{By, DiskFault, Label};
use super::per_worker;

#[derive(Clone)]
pub struct DiskMetrics {
    pub read_bytes: IntCounter,
    pub written_bytes: IntCounter,
    pub reinserted_bytes: IntCounter,
    pub read_seconds: per_worker::Histogram,
    pub write_seconds: Histogram,
    pub faults: By<DiskFault, IntCounter>,
    pub write_queue_bytes: IntGauge,
    pub stored_bytes: IntGauge,
    pub size_bytes: IntGauge,
    pub up: IntGauge,
}

impl DiskMetrics {
    pub(super) fn declare_all(declare: &Declarations, paths: &[String]) -> prometheus::Result<Vec<Self>> {
        let counters = |name, help| declare.counter_family(name, help, &["disk"]);
        let gauges = |name, help| declare.gauge_family(name, help, "disk");
        let read = counters("forebay_disk_read_bytes_total", "Bytes read from each SSD.")?;
        let written =
            counters("forebay_disk_written_bytes_total", "Bytes written to each SSD, which is its wear.")?;
        let reinserted = counters(
            "forebay_disk_carried_bytes_total",
            "Bytes of popular content reinserted into the log to keep it from being overwritten.",
        )?;
        let faults = declare.counter_family(
            "forebay_disk_faults_total",
            "Failed reads and writes, and records that failed their check.",
            &["disk", DiskFault::KEY],
        )?;
        let reads = declare.per_worker_latency_family(
            "forebay_disk_read_seconds",
            "Time that each SSD takes for a read.",
            "disk",
        )?;
        let writes = declare.latency_family(
            "forebay_disk_write_seconds",
            "Time that each SSD takes for a write.",
            "disk",
        )?;
        let write_queue = gauges(
            "forebay_disk_write_queue_bytes",
            "Bytes of Swap that wait for each SSD. From three quarters of its queue's limit on, new misses are not stored.",
        )?;
        let stored = gauges("forebay_disk_stored_bytes", "Bytes of each SSD that the index points to.")?;
        let size = gauges("forebay_disk_size_bytes", "The size of each SSD's store.")?;
        let up = gauges("forebay_disk_up", "1 while an SSD is loaded and in use.")?;
        let of_disk = |disk: &str| Self {
            read_bytes: read.with_label_values(&[disk]),
            written_bytes: written.with_label_values(&[disk]),
            reinserted_bytes: reinserted.with_label_values(&[disk]),
            read_seconds: reads.with_label(disk),
            write_seconds: writes.with_label_values(&[disk]),
            faults: By::resolve(|kind| faults.with_label_values(&[disk, kind])),
            write_queue_bytes: write_queue.with_label_values(&[disk]),
            stored_bytes: stored.with_label_values(&[disk]),
            size_bytes: size.with_label_values(&[disk]),
            up: up.with_label_values(&[disk]),
        };
        if paths.is_empty() {
            of_disk(NONE);
        }
        Ok(paths.iter().map(|path| of_disk(path)).collect())
    }
}
