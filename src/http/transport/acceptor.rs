//! Accepts one worker's connections, up to the limits. One that cannot be served is refused, and never left in the
//! backlog for long. One that would unbalance the workers is handed to the least busy.

use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::connection::{self, Protocols};
use super::descriptors::{self, Use};
use super::handler::{Handler, Limits, Phase};
use crate::runtime::memory::{self, Charge, Need};
use crate::runtime::{LogLimit, Workers};

/// The pause after a failure to accept, so that trying again does not spin.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// Once there has been no memory for new connections for this long, they are refused.
const MEMORY_WAIT: Duration = Duration::from_secs(10);

/// What tokio keeps for a task and its socket.
const TASK_HEAP_BYTES: usize = 1 << 10;

/// Closed when there is no other descriptor with which to accept a connection and refuse it.
static SPARE: Mutex<Option<File>> = Mutex::new(None);

static FAILURES: LogLimit = LogLimit::new();

/// What the acceptors of all workers share.
pub struct Service<H> {
    pub handler: Arc<H>,
    pub workers: Workers,
    /// One for each worker.
    pub limits: Vec<Limits>,
    /// One for each connection that may be open.
    pub permits: Arc<Semaphore>,
    pub connections: Option<IntGauge>,
    pub descriptor_use: Use,
}

struct Accepted {
    stream: TcpStream,
    address: SocketAddr,
    protocols: Protocols,
}

pub struct Acceptor<H> {
    service: Arc<Service<H>>,
    worker: usize,
    sockets: Vec<(Arc<TcpListener>, Protocols)>,
    /// The socket that is asked first, so that a busy one cannot starve the others.
    next: usize,
    without_memory_since: Option<Instant>,
}

impl<H: Handler> Acceptor<H> {
    pub fn new(service: Arc<Service<H>>, worker: usize, sockets: Vec<(Arc<TcpListener>, Protocols)>) -> Self {
        open_spare(&mut SPARE.lock());
        Self { service, worker, sockets, next: 0, without_memory_since: None }
    }

    /// Returns once the sockets are handed over, and drops no connection that it has accepted.
    pub async fn run(mut self) {
        let limits = self.service.limits[self.worker].clone();
        let mut handed_over = pin!(limits.reached(Phase::HandedOver));
        loop {
            self.next = (self.next + 1) % self.sockets.len().max(1);
            let accepted = tokio::select! {
                biased;
                () = &mut handed_over => return,
                accepted = poll_fn(|task| self.poll_accept(task)) => accepted,
            };
            match accepted {
                Ok(Some(accepted)) if self.await_memory().await => {
                    if let Err(error) = self.serve(accepted) {
                        FAILURES.warn(format_args!("cannot serve a connection: {error}"));
                    }
                }
                Ok(Some(accepted)) => {
                    refuse(accepted);
                    FAILURES.warn(format_args!(
                        "refusing connections: their memory is used up; raise ram.connections"
                    ));
                }
                Ok(None) => {
                    let limit = descriptors::limit();
                    FAILURES.warn(format_args!(
                        "refusing connections: too many open files; raise the limit of {limit}"
                    ));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    FAILURES.warn(format_args!("cannot accept a connection: {error}"));
                    tokio::time::sleep(RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Whether there is memory for a new connection. The admin listener's always have it.
    async fn await_memory(&mut self) -> bool {
        if self.service.limits[self.worker].is_within_budget && !memory::has_room(Need::Connection) {
            let waited = self.without_memory_since.get_or_insert_with(Instant::now).elapsed();
            if !memory::wait_for_room(Need::Connection, MEMORY_WAIT.saturating_sub(waited)).await {
                return false;
            }
        }
        self.without_memory_since = None;
        true
    }

    fn serve(&self, accepted: Accepted) -> io::Result<()> {
        let service = &self.service;
        let Ok(permit) = service.permits.clone().try_acquire_owned() else {
            refuse(accepted);
            return Ok(());
        };
        let Accepted { mut stream, address, protocols } = accepted;
        let assignment = service.workers.assign(self.worker);
        let runtime = service.workers.runtime(assignment.number);
        if assignment.number != self.worker {
            let _on_that_worker = runtime.enter();
            stream = TcpStream::from_std(stream.into_std()?)?;
        }
        let limits = service.limits[assignment.number].clone();
        let serving =
            Box::pin(connection::serve(stream, address, protocols, service.handler.clone(), limits));
        let charge = Charge::new(TASK_HEAP_BYTES + size_of_val(&*serving));
        let connections = service.connections.clone();
        connections.iter().for_each(IntGauge::inc);
        runtime.spawn(async move {
            if let Err(error) = serving.await {
                tracing::debug!("a connection ended: {error}");
            }
            drop((permit, assignment, charge));
            connections.iter().for_each(IntGauge::dec);
        });
        Ok(())
    }

    /// `None` stands for a connection that was refused for lack of a descriptor.
    fn poll_accept(&self, task: &mut Context<'_>) -> Poll<io::Result<Option<Accepted>>> {
        match ready!(self.poll_sockets(task)) {
            Ok(accepted) => {
                // The connection may have got the spare descriptor, while another thread had that closed.
                let mut spare = SPARE.lock();
                let has_spare = open_spare(&mut spare);
                if has_spare && self.service.descriptor_use.check(&accepted.stream).is_ok() {
                    return Poll::Ready(Ok(Some(accepted)));
                }
                refuse(accepted);
                open_spare(&mut spare);
            }
            Err(error) if descriptors::are_used_up(&error) => {
                let mut spare = SPARE.lock();
                *spare = None;
                // The kernel reports the lack of descriptors even if no connection is waiting.
                let refused = self.poll_sockets(task).map_ok(refuse);
                open_spare(&mut spare);
                ready!(refused)?;
            }
            Err(error) => return Poll::Ready(Err(error)),
        }
        Poll::Ready(Ok(None))
    }

    fn poll_sockets(&self, task: &mut Context<'_>) -> Poll<io::Result<Accepted>> {
        for (socket, protocols) in self.sockets[self.next..].iter().chain(&self.sockets[..self.next]) {
            if let Poll::Ready(accepted) = socket.poll_accept(task) {
                return Poll::Ready(accepted.map(|(stream, address)| Accepted {
                    stream,
                    address,
                    protocols: protocols.clone(),
                }));
            }
        }
        Poll::Pending
    }
}

/// Returns false if the process has no descriptor left for it.
fn open_spare(spare: &mut Option<File>) -> bool {
    if spare.is_none() {
        match descriptors::placeholder() {
            Ok(file) => *spare = Some(file),
            Err(error) => return !descriptors::are_used_up(&error),
        }
    }
    true
}

/// Never waits, so with TLS it only closes the connection.
fn refuse(accepted: Accepted) {
    if accepted.protocols.tls.is_some() {
        return;
    }
    let socket = SockRef::from(&accepted.stream);
    // Closing a socket with unread bytes sends a reset, which may make the viewer discard the answer.
    let _ = (&*socket).read(&mut [0; 8 << 10]);
    let _ = socket.send(
        b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\n\
          too many connections\n",
    );
}
