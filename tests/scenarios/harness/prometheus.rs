//! A real Prometheus with the files of `deploy/`, which scrapes each second and lets no alert wait.

use std::net::SocketAddr;

use serde_json::Value;
use tempfile::TempDir;

use super::{Edge, Process, Viewer, daemon, dead_address, scratch};

pub const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

pub struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _directory: TempDir,
}

impl Prometheus {
    /// The job is not called forebay, since nothing may depend on that.
    pub fn scraping(edge: &Edge) -> Self {
        let ((reserved, address), directory) = (dead_address(), scratch());
        let read = |file: &str| std::fs::read_to_string(format!("{DEPLOY}/prometheus/{file}")).unwrap();
        let alerts = read("alerts.yml");
        for (file, text) in [
            (
                "prometheus.yml",
                read("prometheus.yml").replace("15s", "1s").replace("job_name: forebay", "job_name: cdn"),
            ),
            ("targets.yml", read("targets.yml").replace("127.0.0.1:8081", &edge.admin.to_string())),
            ("alerts.yml", alerts.split_inclusive('\n').filter(|line| !line.contains(" for: ")).collect()),
        ] {
            std::fs::write(directory.path().join(file), text).unwrap();
        }
        let mut command = daemon("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]).current_dir(&directory);
        command.arg(format!("--web.listen-address={address}"));
        drop(reserved);
        Self { address, _process: Process::listening(&mut command, address), _directory: directory }
    }

    /// The `data` of an answer of its API; null while it is starting.
    pub fn ask(&self, target: &str) -> Value {
        let answer =
            Viewer::connect(self.address).send(&format!("GET /api/v1/{target}"), &[]).finish().text();
        serde_json::from_str::<Value>(&answer).unwrap_or_default()["data"].take()
    }

    /// The summary of each alert of that name that is firing.
    pub fn firing(&self, name: &str) -> Vec<String> {
        let alerts = self.ask("alerts")["alerts"].as_array().cloned().unwrap_or_default();
        let firing = alerts.iter().filter(|it| it["state"] == "firing" && it["labels"]["alertname"] == name);
        firing.map(|alert| alert["annotations"]["summary"].as_str().unwrap().into()).collect()
    }
}
