//! The old process's side of an upgrade.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::channel::{Channel, Message, VARIABLE};
use super::processes::Processes;
use super::program;
use crate::admin::UpgradeReport;
use crate::daemon::sampler::Sampler;
use crate::daemon::systemd;
use crate::ndn::Forwarder;
use crate::runtime::ListeningSocket;
use crate::store::{Paused, Store};

/// How long the new process has to read its settings and bind its listeners.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long this process waits for its stores to be loaded, and for their purges and writes to end.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the new process has to load the stores.
const LOAD_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a process that has closed the channel has to end, so that its exit status can be reported.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The most processes that may be draining at once.
const MAX_OLD_PROCESSES: usize = 32;

pub struct Upgrader {
    program: io::Result<PathBuf>,
    sockets: Vec<ListeningSocket>,
    store: Arc<Store>,
    pub sampler: Arc<Sampler>,
    forwarder: Option<Arc<Forwarder>>,
    memory_bytes: u64,
    /// `None` until this process takes part in an upgrade.
    pub processes: Option<Arc<Processes>>,
}

impl Upgrader {
    pub fn new(
        sockets: Vec<ListeningSocket>,
        store: Arc<Store>,
        sampler: Arc<Sampler>,
        forwarder: Option<Arc<Forwarder>>,
        memory_bytes: u64,
        processes: Option<Arc<Processes>>,
    ) -> Self {
        Self { program: program::own_path(), sockets, store, sampler, forwarder, memory_bytes, processes }
    }

    /// After a success, the caller must stop accepting connections, and then drop the channel. After a failure, or if
    /// the future is dropped, this process goes on as before.
    pub async fn upgrade(&mut self) -> anyhow::Result<(UpgradeReport, Arc<Channel>)> {
        ensure!(
            std::process::id() != 1,
            "forebay is process 1, so its container would end with it; replace the container instead"
        );
        let processes = self.processes().context("cannot listen for the new process")?;
        let running = processes.running().await;
        ensure!(
            running.len() <= MAX_OLD_PROCESSES,
            "{MAX_OLD_PROCESSES} old processes are still draining; wait, or stop the oldest, which is {}",
            running[0].pid
        );
        let program = self.program.as_ref().map_err(|error| anyhow!("cannot find the program: {error}"))?;
        let mut new =
            NewProcess::start(program).with_context(|| format!("cannot run {}", program.display()))?;

        let mut messages = self.listeners(&processes).context("cannot pass on the listeners")?;
        messages.push((Message::Processes { running }, None));
        let answer = new.exchange(messages, PREPARE_TIMEOUT, "read its settings").await?;
        ensure!(matches!(answer, Message::Prepared), "the new process has answered {answer:?}");

        let paused = timeout(PAUSE_TIMEOUT, self.pause()).await.map_err(|_| {
            anyhow!("the disks are still loading or writing after {} s", PAUSE_TIMEOUT.as_secs())
        })??;
        let mut messages = Vec::new();
        for file in &new.paused.insert(paused).files {
            messages.push((Message::Store, Some(file.try_clone().context("cannot pass on a store")?.into())));
        }
        messages.push((Message::Paused, None));
        let answer = new.exchange(messages, LOAD_TIMEOUT, "load the stores").await?;
        let Message::Ready { pid, version } = answer else {
            bail!("the new process has answered {answer:?}")
        };

        // The new process reads the samples once it is committed.
        self.sampler.stop_saving().await;
        let channel = new.commit().inspect_err(|_| self.sampler.set_saving(true));
        let channel = channel.context("the new process has ended")?;
        systemd::hand_over_to(pid);
        processes.stop_being_the_newest();
        Ok((UpgradeReport { pid, version }, channel))
    }

    fn processes(&mut self) -> io::Result<Arc<Processes>> {
        if let Some(processes) = &self.processes {
            return Ok(processes.clone());
        }
        let processes = Processes::new(self.memory_bytes, Vec::new(), io::pipe()?)?;
        processes.attach(&self.store);
        Ok(self.processes.insert(processes).clone())
    }

    fn listeners(&self, processes: &Processes) -> io::Result<Vec<(Message, Option<OwnedFd>)>> {
        let mut messages = vec![(Message::PipeReader, Some(processes.pipe_reader.try_clone()?.into()))];
        if let Some(writer) = &*processes.pipe_writer.lock() {
            messages.push((Message::PipeWriter, Some(writer.try_clone()?.into())));
        }
        for listening in &self.sockets {
            if let Some(socket) = listening.get() {
                let message = Message::Socket { label: listening.label.clone() };
                messages.push((message, Some(socket.as_fd().try_clone_to_owned()?)));
            }
        }
        Ok(messages)
    }

    async fn pause(&self) -> anyhow::Result<Paused> {
        if let Some(forwarder) = &self.forwarder {
            forwarder.content_store.seal_all_packs().await;
        }
        Ok(self.store.pause().await?)
    }
}

/// Unless it is committed, dropping this kills the process, and only then resumes the store.
struct NewProcess {
    child: Child,
    channel: Arc<Channel>,
    paused: Option<Paused>,
    is_committed: bool,
}

impl NewProcess {
    fn start(program: &Path) -> io::Result<Self> {
        let (channel, other_end) = Channel::new()?;
        let mut command = Command::new(program);
        let child = command.args(std::env::args_os().skip(1)).env(VARIABLE, "1").stdin(other_end).spawn()?;
        tracing::info!("started {} as process {}", program.display(), child.id());
        Ok(Self { child, channel: channel.into(), paused: None, is_committed: false })
    }

    /// Sends the messages, and returns the answer. `task` tells what the process does in between.
    async fn exchange(
        &mut self,
        messages: Vec<(Message, Option<OwnedFd>)>,
        limit: Duration,
        task: &str,
    ) -> anyhow::Result<Message> {
        let channel = self.channel.clone();
        let exchange = spawn_blocking(move || {
            for (message, descriptor) in messages {
                match channel.send(&message, descriptor.as_ref().map(AsFd::as_fd)) {
                    // The process may have told why it has ended.
                    Err(error) if matches!(error.raw_os_error(), Some(libc::EPIPE | libc::ECONNRESET)) => {
                        break;
                    }
                    sent => sent?,
                }
            }
            channel.receive()
        });
        let answer = timeout(limit, exchange)
            .await
            .map_err(|_| anyhow!("the new process did not {task} within {} s", limit.as_secs()))??;
        match answer.context("cannot talk to the new process")? {
            Some((Message::Failed { why }, _)) => bail!("the new process cannot start: {why}"),
            Some((message, _)) => Ok(message),
            None => {
                bail!("the new process has ended with {}; the log may tell why", self.exit_status().await)
            }
        }
    }

    async fn exit_status(&mut self) -> String {
        let ended = async {
            loop {
                match self.child.try_wait() {
                    Ok(Some(status)) => return status.to_string(),
                    _ => sleep(EXIT_TIMEOUT / 200).await,
                }
            }
        };
        timeout(EXIT_TIMEOUT, ended).await.unwrap_or_else(|_| "no exit status".into())
    }

    /// Nothing waits for the process afterwards, so that its exit status goes to whoever adopts it, such as systemd.
    fn commit(mut self) -> io::Result<Arc<Channel>> {
        self.channel.send(&Message::Commit, None)?;
        self.is_committed = true;
        if let Some(paused) = self.paused.take() {
            paused.hand_over();
        }
        Ok(self.channel.clone())
    }
}

impl Drop for NewProcess {
    fn drop(&mut self) {
        if !self.is_committed {
            let _ = self.child.kill();
            self.channel.abort();
            // A process that waits for a dead disk may take long to end.
            let pid = rustix::process::Pid::from_child(&self.child);
            if matches!(self.child.try_wait(), Ok(None)) {
                spawn_blocking(move || {
                    rustix::process::waitpid(Some(pid), rustix::process::WaitOptions::empty())
                });
            }
        }
    }
}
