//! One line for each response, written by a thread of its own. When that thread falls behind, lines are dropped and
//! counted: serving never waits for the log.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use prometheus::IntCounter;

use super::line::Line;
use crate::config::{AccessLogSettings, LogFormat};

const MAX_QUEUED_LINES: usize = 8192;

/// The writer lets lines gather for so long, unless many came at once. Waking it for each line would cost more than
/// writing the line.
const GATHERING_TIME: Duration = Duration::from_millis(10);
const MANY_LINES: usize = MAX_QUEUED_LINES / 8;

/// How often the writer looks whether its file has been rotated away.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

/// `None` ends the writer.
type Message = Option<Box<Line>>;

#[derive(Clone)]
pub struct AccessLog {
    lines: SyncSender<Message>,
    dropped: IntCounter,
}

impl AccessLog {
    pub fn start(settings: &AccessLogSettings, dropped: IntCounter) -> io::Result<(Self, LogWriter)> {
        let (lines, queue) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let file = open(&settings.path)?;
        let log = Self { lines: lines.clone(), dropped: dropped.clone() };
        let AccessLogSettings { path, format, .. } = settings.clone();
        let builder = std::thread::Builder::new().name("access-log".into());
        let thread = builder.spawn(move || write_all(file, path, format, queue, dropped))?;
        Ok((log, LogWriter { lines, thread }))
    }

    pub(super) fn add(&self, line: Box<Line>) {
        if self.lines.try_send(Some(line)).is_err() {
            self.dropped.inc();
        }
    }
}

pub struct LogWriter {
    lines: SyncSender<Message>,
    thread: JoinHandle<()>,
}

impl LogWriter {
    /// Blocks until all lines so far are written. Later ones are dropped.
    pub fn finish(self) {
        let _ = self.lines.send(None);
        let _ = self.thread.join();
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

fn write_all(file: File, path: PathBuf, format: LogFormat, queue: Receiver<Message>, dropped: IntCounter) {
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
        let mut count = 0;
        for line in [first].into_iter().chain(queue.try_iter().take(MAX_QUEUED_LINES)) {
            let Some(line) = line else { return drop(out.flush()) };
            let text = match format {
                LogFormat::Json => serde_json::to_string(&line).unwrap_or_default(),
                LogFormat::Combined => combined(&line),
            };
            if out.write_all((text + "\n").as_bytes()).is_err() {
                dropped.inc();
            }
            count += 1;
        }
        let _ = out.flush();
        if count < MANY_LINES {
            std::thread::sleep(GATHERING_TIME);
        }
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
