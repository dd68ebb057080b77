//! A running `forebay serve`, with a directory of its own.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{
    Origin, Process, Response, StreamClient, Video, Viewer, certify, forebay, output_of, scratch, wait_until,
};

/// The setting that adds HTTP/3 to an edge with TLS.
pub const WITH_HTTP3: &str = "http3.listen = '127.0.0.1:0'\n";

/// With `TRANSPORT=http2` or `http3`, each edge also listens for that, and [`Edge::viewer`] uses it.
fn transport() -> Option<String> {
    std::env::var("TRANSPORT").ok()
}

pub struct Edge {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub directory: TempDir,
}

impl Edge {
    /// 16 MiB of RAM and a store of 64 MiB.
    pub const SMALL: &str = "ram.size = '16MiB'\ndisk = [{ path = 'store', size = '64MiB' }]";

    pub fn before(origin: &Origin) -> Self {
        Self::with(origin.address, Self::SMALL)
    }

    pub fn with(origin: SocketAddr, settings: impl Display) -> Self {
        Self::start(format!("link = [{{ url = 'http://{origin}' }}]\n{settings}"))
    }

    /// Also returns the address for TLS. The authority for the `names` is in the file `ca.pem`.
    pub fn with_tls(origin: SocketAddr, names: &[&str], settings: impl Display) -> (Self, SocketAddr) {
        let directory = scratch();
        let settings =
            format!("link = [{{ url = 'http://{origin}' }}]\n{}{settings}", certify(directory.path(), names));
        let mut edge = Self::start_as(directory, settings, &mut Self::command());
        let secure = edge.process.address_after("serving viewers on https://");
        (edge, secure)
    }

    /// For the name `a.test`.
    pub fn with_http3(origin: &Origin, settings: impl Display) -> Self {
        Self::with_tls(origin.address, &["a.test"], format!("{WITH_HTTP3}{settings}")).0
    }

    /// Paths in the settings are relative to the edge's directory.
    pub fn start(settings: impl Display) -> Self {
        Self::start_as(scratch(), settings, &mut Self::command())
    }

    pub fn command() -> Command {
        forebay("serve --config settings.toml --listen 127.0.0.1:0 --admin 127.0.0.1:0 --workers 2")
    }

    pub fn start_as(directory: TempDir, settings: impl Display, command: &mut Command) -> Self {
        let mut settings = settings.to_string();
        if transport().is_some() {
            settings.insert_str(0, &(certify(directory.path(), &["a.test"]) + WITH_HTTP3));
        }
        std::fs::write(directory.path().join("settings.toml"), settings).unwrap();
        let (process, address, admin) = launch(command, &directory);
        Self { process, address, admin, directory }
    }

    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
    }

    pub fn start_again(&mut self) {
        (self.process, self.address, self.admin) = launch(&mut Self::command(), &self.directory);
    }

    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }

    /// Takes effect at the next start.
    pub fn edit_settings(&self, from: &str, to: &str) {
        let settings = std::fs::read_to_string(self.path("settings.toml")).unwrap();
        assert!(settings.contains(from));
        std::fs::write(self.path("settings.toml"), settings.replace(from, to)).unwrap();
    }

    /// Runs another `forebay` in the edge's directory.
    pub fn run(&self, arguments: &str) -> Result<String, String> {
        output_of(forebay(arguments).current_dir(&self.directory))
    }

    /// Why a start fails.
    pub fn refusal(&self) -> String {
        let mut process = Process::start(Self::command().current_dir(&self.directory));
        assert!(!process.wait().success());
        process.log()
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start_again();
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.directory.path().join(file)
    }

    pub fn viewer(&self) -> Viewer {
        match transport().as_deref() {
            None => Viewer::connect(self.address),
            Some("http2") => Viewer::over(self.http2()),
            Some("http3") => Viewer::over(self.http3()),
            Some(other) => panic!("TRANSPORT must be http2 or http3, and is {other}"),
        }
    }

    pub fn http2(&self) -> StreamClient {
        StreamClient::http2(self.process.logged_address("serving viewers on https://"), &self.path("ca.pem"))
    }

    pub fn http3_address(&self) -> SocketAddr {
        self.process.logged_address("HTTP/3 on udp://")
    }

    pub fn http3(&self) -> StreamClient {
        StreamClient::http3(self.http3_address(), &self.path("ca.pem"))
    }

    /// Sends a GET, and leaves the response to be read.
    pub fn open(&self, target: &str, headers: &[&str]) -> Viewer {
        let mut viewer = self.viewer();
        viewer.send(&format!("GET {target}"), headers);
        viewer
    }

    pub fn get(&self, target: &str) -> Response {
        self.get_with(target, &[])
    }

    pub fn get_with(&self, target: &str, headers: &[&str]) -> Response {
        self.open(target, headers).finish()
    }

    pub fn get_range(&self, target: &str, range: Range<u64>) -> Response {
        self.get_with(target, &[&format!("Range: bytes={}-{}", range.start, range.end - 1)])
    }

    /// Gets and checks one of [`Origin::of_videos`].
    #[track_caller]
    pub fn play(&self, target: &str, length: u64) -> Response {
        let response = self.get(target);
        response.is(200, &Video::new(target, length).whole());
        response
    }

    /// Plays a video, a part at a time, at the pace at which the SSD takes it.
    #[track_caller]
    pub fn store(&self, target: &str, length: u64) {
        self.store_part(target, Video::new(target, length), 0..length);
    }

    #[track_caller]
    pub fn store_part(&self, target: &str, video: Video, range: Range<u64>) {
        for start in range.clone().step_by(2 << 20) {
            let (part, before) = (start..range.end.min(start + (2 << 20)), self.metrics().written_bytes());
            self.get_range(target, part.clone()).is(206, &video.part(part.clone()));
            wait_until("the SSD has it", || self.metrics().written_bytes() >= before + part.end - part.start);
        }
    }

    pub fn admin_get(&self, target: &str) -> Response {
        Viewer::connect(self.admin).send(&format!("GET {target}"), &[]).finish()
    }

    pub fn metrics(&self) -> Metrics {
        Metrics(self.admin_get("/metrics").text())
    }

    #[track_caller]
    pub fn wait_for(&self, series: &str, value: u64) {
        wait_until(&format!("{series} is {value}"), || self.metrics().count(series) == value);
    }

    /// Waits until the SSDs have taken all that was fetched. A scenario that outruns them loses writes.
    #[track_caller]
    pub fn wait_for_writes(&self) {
        wait_until("the SSDs have caught up", || {
            let metrics = self.metrics();
            metrics.count("pit_entries") + metrics.count("disk_write_queue_bytes") == 0
        });
    }

    /// Waits until nothing is held on any viewer's behalf, or for an SSD.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        for series in ["connections", "pit_entries", "ram_lent_bytes", "disk_write_queue_bytes"] {
            self.wait_for(series, 0);
        }
    }
}

fn launch(command: &mut Command, directory: &TempDir) -> (Process, SocketAddr, SocketAddr) {
    // Hedging is off unless a scenario sets it, since a disk that stalls would then add to the origin's requests.
    if !std::fs::read(directory.path().join("settings.toml")).unwrap().windows(5).any(|it| it == b"hedge") {
        command.env("FOREBAY_HEDGE_SHARE", "0");
    }
    let mut process = Process::start(command.current_dir(directory));
    let address = process.address_after("serving viewers on http://");
    let admin = process.address_after("serving metrics on http://");
    wait_until("the edge is ready", || {
        Viewer::connect(admin).send("GET /readyz", &[]).finish().status == 200
    });
    (process, address, admin)
}

pub struct Metrics(pub String);

impl Metrics {
    /// The sum of a metric, named without `forebay_`, over the series that have all the label values which
    /// follow the name: `served_bytes_total sov`.
    #[track_caller]
    pub fn sum(&self, series: &str) -> f64 {
        let mut words = series.split(' ');
        let name = format!("forebay_{}", words.next().unwrap());
        let labels: Vec<_> = words.map(|value| format!("=\"{value}\"")).collect();
        let lines = self.0.lines().filter(|line| line.split(['{', ' ']).next() == Some(&name));
        let lines = lines.filter(|line| labels.iter().all(|label| line.contains(label)));
        let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("there is no series {series}"))
    }

    #[track_caller]
    pub fn count(&self, series: &str) -> u64 {
        self.sum(series) as u64
    }

    pub fn written_bytes(&self) -> u64 {
        self.count("disk_written_bytes_total") - self.count("disk_carried_bytes_total")
    }
}
