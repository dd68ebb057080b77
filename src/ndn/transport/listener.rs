//! Accepts peers, up to a limit. Over UDP, each address that is trusted is a peer from its first datagram on.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use socket2::{Domain, Type};
use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::connection::Connection;
use super::socket::{Transport, UDP_BUFFER_BYTES};
use crate::config::{Address, NdnAddress, NdnSettings, Network};
use crate::metrics::Dropped;
use crate::packet::MAX_FRAME_BYTES;
use crate::runtime::{InheritedSockets, ListeningSocket, Workers};

const BACKLOG: i32 = 4096;

/// Datagrams that wait for one peer's task.
const MAX_DATAGRAMS: usize = 256;

/// An acceptor: it says which peers are let in, and serves them.
pub trait Acceptor: Send + Sync + 'static {
    fn settings(&self) -> &NdnSettings;
    fn count_drop(&self, dropped: Dropped);
    /// A peer on a Unix socket has no address.
    fn serve(
        self: Arc<Self>,
        connection: Connection,
        peer: Option<IpAddr>,
    ) -> impl Future<Output = ()> + Send + 'static;
}

/// Removes the file when it is dropped, unless another process of an upgrade still listens there.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = remove_if_stale(&self.0);
    }
}

enum Socket {
    Unix { listener: Arc<UnixListener>, _file: SocketFile },
    Tcp(Arc<TcpListener>),
    Udp(Arc<UdpSocket>),
}

pub struct Listeners {
    sockets: Vec<Socket>,
    /// The bound addresses, with the ports that the kernel chose for port 0.
    pub addresses: Vec<NdnAddress>,
    pub listening: Vec<ListeningSocket>,
}

impl Listeners {
    /// Takes each socket that is inherited for the same address, and binds the others.
    pub fn bind(addresses: &[NdnAddress], inherited: &mut InheritedSockets) -> io::Result<Self> {
        let has_ipv4 = addresses.iter().any(|it| it.to_string().contains("://0.0.0.0:"));
        let mut listeners = Self { sockets: Vec::new(), addresses: Vec::new(), listening: Vec::new() };
        for address in addresses {
            listeners
                .add(address, has_ipv4, inherited)
                .map_err(|cause| io::Error::other(format!("cannot listen on {address}: {cause}")))?;
        }
        Ok(listeners)
    }

    fn add(
        &mut self,
        address: &NdnAddress,
        has_ipv4: bool,
        inherited: &mut InheritedSockets,
    ) -> io::Result<()> {
        let label = format!("ndn.listen {address}");
        let inherited = inherited.take(&label);
        let (bound, listening, socket) = match address {
            NdnAddress::Unix(path) => {
                let listener = match inherited {
                    Some(socket) => UnixListener::from_std(socket.into())?,
                    None => bind_unix(path)?,
                };
                let listener = Arc::new(listener);
                let listening = ListeningSocket::new(&label, &listener);
                (address.clone(), listening, Socket::Unix { listener, _file: SocketFile(path.into()) })
            }
            NdnAddress::Tcp(host) => {
                let socket = inherited.map_or_else(|| bind_ip(host, Type::STREAM, has_ipv4), Ok)?;
                socket.listen(BACKLOG)?;
                let listener = Arc::new(TcpListener::from_std(socket.into())?);
                let bound = NdnAddress::Tcp(listener.local_addr()?.to_string());
                (bound, ListeningSocket::new(&label, &listener), Socket::Tcp(listener))
            }
            NdnAddress::Udp(host) => {
                let socket = inherited.map_or_else(|| bind_ip(host, Type::DGRAM, has_ipv4), Ok)?;
                let socket = Arc::new(UdpSocket::from_std(socket.into())?);
                let bound = NdnAddress::Udp(socket.local_addr()?.to_string());
                (bound, ListeningSocket::new(&label, &socket), Socket::Udp(socket))
            }
        };
        self.addresses.push(bound);
        self.listening.push(listening);
        self.sockets.push(socket);
        Ok(())
    }

    /// Returns only if there is no socket. Dropping the future closes every connection.
    pub async fn serve(self, acceptor: Arc<impl Acceptor>, workers: Workers) {
        // A UDP peer leaves without notice, so UDP has a limit of its own and cannot use up that of the streams.
        let permits = [(); 2].map(|()| Arc::new(Semaphore::new(acceptor.settings().max_faces.0)));
        let sockets = self.sockets.iter().map(|socket| {
            let permits = permits[usize::from(matches!(socket, Socket::Udp(_)))].clone();
            Peers { acceptor: acceptor.clone(), workers: workers.clone(), permits, tasks: JoinSet::new() }
                .accept(socket)
        });
        futures_util::future::join_all(sockets).await;
    }
}

/// Removes a socket that no process listens on, and nothing else.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    Ok(())
}

fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    remove_if_stale(path)?;
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    let socket = UnixListener::bind(path)?;
    // As with NFD, the directory decides who may connect.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(socket)
}

fn bind_ip(host: &str, kind: Type, has_ipv4: bool) -> io::Result<socket2::Socket> {
    let Address(address) = host.parse().map_err(io::Error::other::<String>)?;
    let socket = socket2::Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
    } else {
        socket.set_recv_buffer_size(UDP_BUFFER_BYTES)?;
    }
    if address.is_ipv6() && has_ipv4 {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into()).map(|()| socket)
}

/// The peers of one listening socket.
struct Peers<G> {
    acceptor: Arc<G>,
    workers: Workers,
    permits: Arc<Semaphore>,
    tasks: JoinSet<()>,
}

impl<G: Acceptor> Peers<G> {
    async fn accept(mut self, socket: &Socket) {
        loop {
            let outcome = match socket {
                Socket::Unix { listener, .. } => {
                    listener.accept().await.map(|it| self.add(Transport::Unix(it.0), None))
                }
                Socket::Tcp(listener) => listener.accept().await.map(|(stream, peer)| {
                    if let Ok(transport) = Transport::tcp(stream) {
                        self.add(transport, Some(peer));
                    }
                }),
                Socket::Udp(socket) => self.dispatch_datagrams(socket).await,
            };
            // Most likely there are no descriptors left, and trying again at once would spin.
            if let Err(error) = outcome {
                tracing::warn!("cannot accept an NDN peer: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }

    fn is_trusted(&self, peer: SocketAddr) -> bool {
        Network::any_has(&self.acceptor.settings().trusted, peer.ip().to_canonical())
    }

    fn add(&mut self, transport: Transport, peer: Option<SocketAddr>) {
        while self.tasks.try_join_next().is_some() {}
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            return self.acceptor.count_drop(Dropped::TooManyFaces);
        };
        let assignment = self.workers.assign(0);
        let runtime = self.workers.runtime(assignment.number);
        let Ok(transport) = transport.moved_to(runtime) else { return };
        let may_idle = transport.is_stream() && peer.is_none_or(|peer| self.is_trusted(peer));
        let connection = Connection::new(transport, may_idle);
        let serving = self.acceptor.clone().serve(connection, peer.map(|peer| peer.ip().to_canonical()));
        let task = async move {
            serving.await;
            drop((permit, assignment));
        };
        self.tasks.spawn_on(task, runtime);
    }

    /// Hands each datagram to its peer's task.
    async fn dispatch_datagrams(&mut self, socket: &Arc<UdpSocket>) -> io::Result<()> {
        let mut inboxes = HashMap::<SocketAddr, mpsc::Sender<Bytes>>::new();
        // One byte more shows a datagram that is too large.
        let mut buffer = vec![0; MAX_FRAME_BYTES + 1];
        loop {
            let (bytes, peer) = socket.recv_from(&mut buffer).await?;
            if !self.is_trusted(peer) {
                self.acceptor.count_drop(Dropped::Untrusted);
                continue;
            }
            if inboxes.get(&peer).is_none_or(mpsc::Sender::is_closed) {
                if inboxes.len() > 2 * self.tasks.len() {
                    inboxes.retain(|_, inbox| !inbox.is_closed());
                }
                let (inbox, datagrams) = mpsc::channel(MAX_DATAGRAMS);
                inboxes.insert(peer, inbox);
                self.add(Transport::SharedUdp { socket: socket.clone(), peer, datagrams }, Some(peer));
            }
            let sent =
                inboxes.get(&peer).map(|inbox| inbox.try_send(Bytes::copy_from_slice(&buffer[..bytes])));
            if let Some(Err(mpsc::error::TrySendError::Full(_))) = sent {
                self.acceptor.count_drop(Dropped::QueueFull);
            }
        }
    }
}
