//! One line for each response, written by a thread of its own. When that thread falls behind, lines are dropped and
//! counted: serving never waits for the log.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use bytes::Buf;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Response, header};
use prometheus::IntCounter;
use serde::Serialize;

use super::body::Body;
use super::cache::cache_status::CACHE_STATUS;
use super::routes::{self, Routes};
use super::transport::{ResponseBody, Slices};
use crate::config::{AccessLogSettings, LogFormat};
use crate::object::Failure;

const MAX_QUEUED_LINES: usize = 8192;

/// Longer fields are cut, which bounds the queue's memory.
const MAX_FIELD_BYTES: usize = 512;

/// How often the writer looks whether its file has been rotated away.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize)]
struct Line {
    #[serde(serialize_with = "as_rfc3339")]
    time: SystemTime,
    client: IpAddr,
    method: String,
    host: String,
    target: String,
    protocol: String,
    range: String,
    status: u16,
    bytes: u64,
    seconds: f64,
    cache: String,
    referer: String,
    user_agent: String,
}

fn as_rfc3339<S: serde::Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(*time))
}

#[derive(Clone)]
pub struct AccessLog {
    lines: SyncSender<Line>,
    dropped: IntCounter,
}

impl AccessLog {
    /// The thread ends, with every line written, once the log and all its entries are dropped.
    pub fn start(
        settings: &AccessLogSettings,
        dropped: IntCounter,
    ) -> io::Result<(Self, std::thread::JoinHandle<()>)> {
        let (lines, queue) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let file = open(&settings.path)?;
        let log = Self { lines, dropped: dropped.clone() };
        let AccessLogSettings { path, format } = settings.clone();
        let writer = std::thread::Builder::new().name("access-log".into());
        Ok((log, writer.spawn(move || write_all(file, path, format, queue, dropped))?))
    }

    pub(super) fn begin(&self, request: &Parts, client: IpAddr, routes: &Routes) -> Box<Entry> {
        let line = Line {
            time: SystemTime::now(),
            client,
            method: truncate(request.method.as_str()),
            host: truncate(routes::host_of(request).and_then(routes::bare_host).unwrap_or_default()),
            target: truncate(
                &routes.scrub(request.uri.path_and_query().map_or("", |target| target.as_str())),
            ),
            protocol: format!("{:?}", request.version),
            range: truncate(&field(&request.headers, header::RANGE)),
            // nginx's status for a client that leaves before the response.
            status: 499,
            bytes: 0,
            seconds: 0.0,
            cache: String::new(),
            referer: truncate(&routes.scrub(&field(&request.headers, header::REFERER))),
            user_agent: truncate(&field(&request.headers, header::USER_AGENT)),
        };
        Box::new(Entry { line: Some(line), began: Instant::now(), log: self.clone() })
    }
}

fn field(headers: &HeaderMap, name: HeaderName) -> String {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into()).unwrap_or_default()
}

fn truncate(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_FIELD_BYTES)].into()
}

/// A line that is queued when it is dropped.
pub struct Entry {
    line: Option<Line>,
    began: Instant,
    log: AccessLog,
}

impl Entry {
    /// Has to come before a route removes headers from the response.
    pub(super) fn record_cache_status(&mut self, response: &HeaderMap) {
        if let Some(line) = &mut self.line {
            line.cache =
                truncate(field(response, CACHE_STATUS).rsplit("forebay; ").next().unwrap_or_default());
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let seconds = self.began.elapsed().as_micros() as f64 / 1e6;
        if let Some(line) = self.line.take()
            && self.log.lines.try_send(Line { seconds, ..line }).is_err()
        {
            self.log.dropped.inc();
        }
    }
}

/// A body that counts its bytes into an entry.
pub struct Logged {
    body: Body,
    entry: Option<Box<Entry>>,
}

impl Logged {
    pub(super) fn new(response: Response<Body>, mut entry: Option<Box<Entry>>) -> Response<Self> {
        if let Some(line) = entry.as_mut().and_then(|entry| entry.line.as_mut()) {
            line.status = response.status().as_u16();
        }
        response.map(|body| Self { body, entry })
    }
}

impl ResponseBody for Logged {
    fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>> {
        let before = out.remaining();
        let taken = self.body.poll_slices(task, max_bytes, out);
        if let Some(line) = self.entry.as_mut().and_then(|entry| entry.line.as_mut()) {
            line.bytes += (out.remaining() - before) as u64;
        }
        taken
    }

    fn remaining_bytes(&self) -> Option<u64> {
        self.body.remaining_bytes()
    }
}

fn open(path: &Path) -> io::Result<File> {
    if path == "-" {
        return Ok(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?.into());
    }
    // Opening a pipe that has no reader would hang the start.
    let file =
        File::options().append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK).open(path)?;
    rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::APPEND)?;
    Ok(file)
}

fn write_all(file: File, path: PathBuf, format: LogFormat, queue: Receiver<Line>, dropped: IntCounter) {
    let mut out = BufWriter::with_capacity(64 << 10, file);
    let mut checked = Instant::now();
    while let Ok(first) = queue.recv() {
        if path != Path::new("-") && checked.elapsed() >= REOPEN_INTERVAL {
            checked = Instant::now();
            let inode =
                |metadata: io::Result<std::fs::Metadata>| metadata.ok().map(|it| (it.dev(), it.ino()));
            if inode(path.metadata()) != inode(out.get_ref().metadata())
                && let Ok(file) = open(&path)
            {
                *out.get_mut() = file;
            }
        }
        for line in [first].into_iter().chain(queue.try_iter().take(MAX_QUEUED_LINES)) {
            let text = match format {
                LogFormat::Json => serde_json::to_string(&line).unwrap_or_default(),
                LogFormat::Combined => combined(&line),
            };
            if out.write_all((text + "\n").as_bytes()).is_err() {
                dropped.inc();
            }
        }
        let _ = out.flush();
    }
}

/// The combined log format of Apache and nginx.
fn combined(line: &Line) -> String {
    let escaped = |text: &str| -> String {
        let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) && !b"\"\\".contains(&byte);
        let text = if text.is_empty() { "-" } else { text };
        text.bytes()
            .map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("\\x{byte:02X}") })
            .collect()
    };
    // The time is cut out of an HTTP date, such as "Sun, 06 Nov 1994 08:49:37 GMT".
    let date = httpdate::fmt_http_date(line.time);
    let time = format!("{}:{} +0000", date[5..16].replace(' ', "/"), &date[17..25]);
    let [method, target, referer, agent] =
        [&line.method, &line.target, &line.referer, &line.user_agent].map(|it| escaped(it));
    let Line { client, protocol, status, bytes, .. } = line;
    format!(
        "{client} - - [{time}] \"{method} {target} {protocol}\" {status} {bytes} \"{referer}\" \"{agent}\""
    )
}
