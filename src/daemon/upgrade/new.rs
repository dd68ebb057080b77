//! The new process's side of an upgrade. Its calls block, since it serves nothing yet.
//!
//! An old process that gives up an upgrade says so, and kills the new one. So if the channel ends without a word, the
//! old process has died, and the new one goes on by itself.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};

use super::channel::{Channel, Message, VARIABLE};
use super::processes::Processes;
use crate::config::MemoryBound;
use crate::daemon::memory_limit::warn_if_above_the_limit;
use crate::runtime::InheritedSockets;

/// The reason for a failure is cut off after this, so that it fits into a message.
const MAX_REASON_BYTES: usize = 8 << 10;

/// How long the old process has to stop accepting connections, before this one begins all the same.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// What the old process passes on first.
#[derive(Default)]
pub struct Inheritance {
    pub sockets: InheritedSockets,
    pub processes: Option<Arc<Processes>>,
}

pub struct OldProcess(Channel);

impl OldProcess {
    /// `None` unless an upgrade has started this process.
    pub fn find() -> anyhow::Result<Option<Self>> {
        if std::env::var_os(VARIABLE).is_none() {
            return Ok(None);
        }
        let channel = io::stdin().as_fd().try_clone_to_owned().and_then(Channel::on);
        Ok(Some(Self(channel.with_context(|| format!("{VARIABLE} is set, but this is not an upgrade"))?)))
    }

    pub async fn inherit(&self, bound: &MemoryBound) -> anyhow::Result<Inheritance> {
        let mut sockets = InheritedSockets::default();
        let (mut reader, mut writer) = (None, None);
        let older = loop {
            match self.0.receive().context("cannot take over the listeners")? {
                Some((Message::Socket { label }, Some(socket))) => sockets.add(label, socket),
                Some((Message::PipeReader, end)) => reader = end,
                Some((Message::PipeWriter, end)) => writer = end,
                Some((Message::Processes { running }, _)) => break running,
                Some((other, _)) => bail!("expected the old process's listeners, found {other:?}"),
                None => return Ok(Inheritance { sockets, processes: None }),
            }
        };
        warn_if_above_the_limit(bound, older.iter().map(|process| process.memory_bytes).sum());
        let (reader, writer) = reader.zip(writer).context("the old process has passed on no pipe")?;
        let processes = Processes::new(bound.total_bytes(), older, (reader.into(), writer.into()))
            .context("cannot listen for the old process")?;
        processes.join().await;
        Ok(Inheritance { sockets, processes: Some(processes) })
    }

    /// Has the old process stop writing, and returns the locked files of its stores.
    pub fn take_stores(&self) -> anyhow::Result<Vec<File>> {
        self.send(&Message::Prepared);
        let mut files = Vec::new();
        loop {
            match self.0.receive().context("cannot take over the stores")? {
                Some((Message::Store, Some(file))) => files.push(file.into()),
                Some((Message::Paused, _)) | None => return Ok(files),
                Some((other, _)) => bail!("expected the old process's stores, found {other:?}"),
            }
        }
    }

    /// Returns once this process may accept connections and write to the stores.
    pub fn take_over(&self) -> anyhow::Result<()> {
        self.send(&Message::Ready { pid: std::process::id(), version: env!("CARGO_PKG_VERSION").into() });
        match self.0.receive().context("cannot take over")? {
            Some((Message::Commit, _)) => {
                // A router probes its own address to find itself among its members, and must not reach the old process.
                self.0.await_close(CLOSE_TIMEOUT);
                tracing::info!("process {} has taken over", std::process::id());
            }
            Some((other, _)) => bail!("expected the old process to hand over, found {other:?}"),
            None => tracing::warn!("the old process has died; process {} takes over", std::process::id()),
        }
        Ok(())
    }

    pub fn report_failure(&self, error: &anyhow::Error) {
        let mut why = format!("{error:#}");
        why.truncate(why.floor_char_boundary(MAX_REASON_BYTES));
        self.send(&Message::Failed { why });
    }

    /// This fails only if the old process has died, which the next receive reports.
    fn send(&self, message: &Message) {
        let _ = self.0.send(message, None);
    }
}
