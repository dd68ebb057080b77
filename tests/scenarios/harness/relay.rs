//! A path for UDP that loses and delays datagrams.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::block_on;

pub struct Relay {
    pub address: SocketAddr,
    path: Arc<Path>,
    task: AbortHandle,
}

struct Path {
    loss: f64,
    delay: Duration,
    random: std::sync::Mutex<StdRng>,
    lost: AtomicU64,
    queue: mpsc::UnboundedSender<Delayed>,
}

struct Delayed {
    due: Instant,
    datagram: Vec<u8>,
    from: Arc<UdpSocket>,
    to: SocketAddr,
}

impl Relay {
    /// The `loss` and the `delay` apply in each direction.
    pub fn to(server: SocketAddr, loss: f64, delay: Duration) -> Self {
        let (queue, mut queued) = mpsc::unbounded_channel::<Delayed>();
        let path =
            Arc::new(Path { loss, delay, random: StdRng::seed_from_u64(1).into(), lost: 0.into(), queue });
        let deliver = async move {
            while let Some(Delayed { due, datagram, from, to }) = queued.recv().await {
                sleep_until(due).await;
                let _ = from.send_to(&datagram, to).await;
            }
        };
        block_on(async {
            let front = bind().await;
            let address = front.local_addr().unwrap();
            let task = tokio::spawn(futures_util::future::join(deliver, path.clone().accept(front, server)));
            Self { address, path, task: task.abort_handle() }
        })
    }

    pub fn lost_datagrams(&self) -> u64 {
        self.path.lost.load(Relaxed)
    }
}

async fn bind() -> Arc<UdpSocket> {
    UdpSocket::bind("127.0.0.1:0").await.unwrap().into()
}

impl Path {
    /// Each viewer gets a socket of its own toward the server.
    async fn accept(self: Arc<Self>, front: Arc<UdpSocket>, server: SocketAddr) {
        let (mut backs, mut tasks, mut buffer) = (HashMap::new(), JoinSet::new(), [0; 2048]);
        while let Ok((bytes, viewer)) = front.recv_from(&mut buffer).await {
            let back = match backs.get(&viewer) {
                Some(back) => Arc::clone(back),
                None => {
                    let back = bind().await;
                    tasks.spawn(self.clone().reply(back.clone(), front.clone(), viewer));
                    backs.entry(viewer).or_insert(back).clone()
                }
            };
            self.pass(&buffer[..bytes], back, server);
        }
    }

    async fn reply(self: Arc<Self>, back: Arc<UdpSocket>, front: Arc<UdpSocket>, viewer: SocketAddr) {
        let mut buffer = [0; 2048];
        while let Ok(bytes) = back.recv(&mut buffer).await {
            self.pass(&buffer[..bytes], front.clone(), viewer);
        }
    }

    fn pass(&self, datagram: &[u8], from: Arc<UdpSocket>, to: SocketAddr) {
        if self.random.lock().unwrap().random_bool(self.loss) {
            self.lost.fetch_add(1, Relaxed);
        } else {
            let _ = self.queue.send(Delayed {
                due: Instant::now() + self.delay,
                datagram: datagram.into(),
                from,
                to,
            });
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}
