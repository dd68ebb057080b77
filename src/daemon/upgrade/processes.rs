//! Keeps purges and invalidations in force in all processes of one router.
//!
//! After an upgrade, the old process still answers the requests of its open connections from its own RAM and index. So
//! each process that takes part in an upgrade listens on an abstract Unix socket, for processes of the same user. A
//! connection carries one request: a byte for its kind, and a body up to the end of the stream. A byte confirms it.

use std::io::{self, PipeReader, PipeWriter};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::http::PurgeMessage;
use crate::object::{Name, Purge};
use crate::runtime::{LogLimit, random};
use crate::store::{OtherProcesses, Store};

/// The body is a new [`Process`], in JSON.
const JOIN: u8 = b'j';
/// The bodies of these two are those of a purge between members.
const PURGE: u8 = b'p';
const INVALIDATE: u8 = b'i';
const CONFIRMED: u8 = b'+';

const MAX_REQUEST_BYTES: u64 = 256 << 20;
const MAX_CONCURRENT_REQUESTS: usize = 16;

/// How long another process has to confirm a purge.
const PURGE_TIMEOUT: Duration = Duration::from_secs(30);
/// The same for other requests. One that was sent in time is still carried out later.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

static FAILURES: LogLimit = LogLimit::new();

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Process {
    pub pid: u32,
    /// The abstract name of its socket.
    socket: String,
    /// The most memory that it takes.
    pub memory_bytes: u64,
}

pub struct Processes {
    own: Process,
    listener: UnixListener,
    /// Those that were running when this one started, the oldest first.
    older: Mutex<Vec<Process>>,
    newer: Mutex<Vec<Process>>,
    /// Only the newest process holds the writer, and only until it stops. So the others notice when it is gone.
    pub(super) pipe_reader: PipeReader,
    pub(super) pipe_writer: Mutex<Option<PipeWriter>>,
}

impl Processes {
    pub(super) fn new(
        memory_bytes: u64,
        older: Vec<Process>,
        (pipe_reader, pipe_writer): (PipeReader, PipeWriter),
    ) -> io::Result<Arc<Self>> {
        let socket = format!("forebay-{:016x}", random::<u64>());
        let listener =
            std::os::unix::net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket)?)?;
        listener.set_nonblocking(true)?;
        Ok(Arc::new(Self {
            own: Process { pid: std::process::id(), socket, memory_bytes },
            listener: UnixListener::from_std(listener)?,
            older: older.into(),
            newer: Mutex::default(),
            pipe_reader,
            pipe_writer: Some(pipe_writer).into(),
        }))
    }

    /// Has the older processes send their invalidations here too.
    pub(super) async fn join(&self) {
        let own = serde_json::to_vec(&self.own).unwrap_or_default();
        if let Err(why) = ask_all(&self.older, JOIN, &own, TIMEOUT).await {
            tracing::warn!("{why}");
        }
    }

    /// From now on, this process carries out the others' requests on `store`, and tells them of its own purges.
    pub fn attach(self: &Arc<Self>, store: &Arc<Store>) {
        store.share_purges_with(self.clone());
        tokio::spawn(self.clone().serve(store.clone()));
    }

    /// The older processes that have not ended, and then this one.
    pub(super) async fn running(&self) -> Vec<Process> {
        forget_ended(&self.older).await;
        self.older.lock().iter().chain([&self.own]).cloned().collect()
    }

    /// Called when this process has handed over, or begins to stop.
    pub fn stop_being_the_newest(&self) {
        self.pipe_writer.lock().take();
    }

    /// Returns once no process accepts connections any more.
    pub async fn newest_has_stopped(&self) -> io::Result<()> {
        let mut reader = pipe::Receiver::from_owned_fd(self.pipe_reader.try_clone()?.into())?;
        reader.read(&mut [0]).await.map(drop)
    }

    async fn serve(self: Arc<Self>, store: Arc<Store>) {
        let mut requests = JoinSet::new();
        loop {
            while requests.len() >= MAX_CONCURRENT_REQUESTS {
                requests.join_next().await;
            }
            match self.listener.accept().await {
                Ok((stream, _)) if is_own_user(&stream) => {
                    requests.spawn(timeout(PURGE_TIMEOUT, self.clone().answer(stream, store.clone())));
                }
                Ok(_) => {}
                Err(_) => sleep(RETRY_INTERVAL).await,
            }
        }
    }

    async fn answer(self: Arc<Self>, mut stream: UnixStream, store: Arc<Store>) -> io::Result<()> {
        let kind = stream.read_u8().await?;
        let mut body = Vec::new();
        (&mut stream).take(MAX_REQUEST_BYTES).read_to_end(&mut body).await?;
        match kind {
            JOIN => {
                let process = serde_json::from_slice(&body)?;
                forget_ended(&self.newer).await;
                self.newer.lock().push(process);
            }
            PURGE => store.purge_here(&PurgeMessage::decode(&body)).await,
            INVALIDATE => {
                for name in &PurgeMessage::decode(&body).names {
                    store.invalidate_here(name);
                }
            }
            _ => return Ok(()),
        }
        stream.write_u8(CONFIRMED).await
    }
}

impl OtherProcesses for Processes {
    /// A newer process needs none: this one refuses purges from before that one loads the stores.
    fn purge<'a>(&'a self, purge: &'a Purge) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(
            async move { ask_all(&self.older, PURGE, &PurgeMessage::of(purge).body, PURGE_TIMEOUT).await },
        )
    }

    fn invalidate<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let body = PurgeMessage::of(&Purge::of_names([name.clone()])).body;
            let lists = [&self.older, &self.newer].map(|list| ask_all(list, INVALIDATE, &body, TIMEOUT));
            for why in join_all(lists).await.into_iter().filter_map(Result::err) {
                FAILURES.warn(format_args!("an invalidation may be late or lost: {why}"));
            }
        })
    }
}

/// Sends a request to each process of the list, and removes those that have ended.
async fn ask_all(list: &Mutex<Vec<Process>>, kind: u8, body: &[u8], limit: Duration) -> Result<(), String> {
    let ask_until_confirmed = async |process: Process| {
        loop {
            match ask(&process, kind, body).await {
                Ok(()) => return,
                Err(error) if has_ended(&error) => return list.lock().retain(|other| *other != process),
                // A process that is ending breaks off first, and refuses the next connection.
                Err(_) => sleep(RETRY_INTERVAL).await,
            }
        }
    };
    let processes = list.lock().clone();
    let mut requests = Vec::new();
    for process in &processes {
        requests.push(timeout(limit, ask_until_confirmed(process.clone())));
    }
    match join_all(requests).await.iter().position(Result::is_err) {
        Some(at) => Err(format!("process {} does not answer; end it", processes[at].pid)),
        None => Ok(()),
    }
}

async fn ask(process: &Process, kind: u8, body: &[u8]) -> io::Result<()> {
    let mut stream = connect(process).await?;
    stream.write_u8(kind).await?;
    stream.write_all(body).await?;
    stream.shutdown().await?;
    if stream.read_u8().await? == CONFIRMED { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}

async fn connect(process: &Process) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(format!("\0{}", process.socket)).await?;
    // Anybody may take the name of a process that has ended.
    if is_own_user(&stream) { Ok(stream) } else { Err(io::ErrorKind::ConnectionRefused.into()) }
}

async fn forget_ended(list: &Mutex<Vec<Process>>) {
    let processes = list.lock().clone();
    for process in processes {
        if connect(&process).await.is_err_and(|error| has_ended(&error)) {
            list.lock().retain(|other| *other != process);
        }
    }
}

fn has_ended(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ConnectionRefused
}

fn is_own_user(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
}
