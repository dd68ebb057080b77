//! Reads and writes one file, through whichever engine the kernel allows.
//!
//! A request owns its buffers and the engine owns the request until it is complete, so a caller that stops
//! waiting frees nothing that the kernel still uses. Each request holds pooled buffers, which bounds the queue.

#[cfg(test)]
pub mod faulty;
mod ring;
mod threads;

use std::fs::File;
use std::io;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::config::EngineChoice;
use crate::store::ram::{Buffer, BufferMut};

/// The most buffers in one request: Linux's `UIO_MAXIOV`.
pub const MAX_BUFFERS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    IoUring,
    Pread,
}

impl Engine {
    /// Tries io_uring if the settings allow it, and says so if it has to do without.
    pub fn choose(choice: EngineChoice) -> io::Result<Self> {
        match choice {
            EngineChoice::Pread => Ok(Self::Pread),
            EngineChoice::IoUring => ring::probe().map(|()| Self::IoUring),
            EngineChoice::Auto => Ok(ring::probe().map(|()| Self::IoUring).unwrap_or_else(|error| {
                tracing::warn!("the kernel refuses io_uring ({error}); using positioned reads on threads");
                Self::Pread
            })),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::Pread => "pread",
        }
    }
}

pub enum Transfer {
    /// Fills the buffers to their capacity.
    Read(Vec<BufferMut>),
    Write(Vec<Buffer>),
    /// Makes every completed write survive a loss of power.
    Sync,
}

pub struct Request {
    pub offset: u64,
    pub transfer: Transfer,
    done: oneshot::Sender<io::Result<Vec<Buffer>>>,
    /// Held for as long as the buffers are.
    _turn: Option<OwnedSemaphorePermit>,
}

impl Request {
    /// `transferred` is what the system call returned. Less than everything is a failure.
    pub fn complete(self, transferred: io::Result<usize>) {
        let (expected, read) = match self.transfer {
            Transfer::Read(buffers) => {
                let read: Vec<_> = buffers.into_iter().map(BufferMut::into_full).collect();
                (total_bytes(&read), read)
            }
            Transfer::Write(buffers) => (total_bytes(&buffers), Vec::new()),
            Transfer::Sync => (0, Vec::new()),
        };
        let _ = self.done.send(transferred.and_then(|bytes| match bytes == expected {
            true => Ok(read),
            false => Err(io::Error::other(format!("only {bytes} of {expected} bytes were transferred"))),
        }));
    }
}

pub fn total_bytes(buffers: &[Buffer]) -> usize {
    buffers.iter().map(|buffer| buffer.len()).sum()
}

pub type Requests = mpsc::UnboundedReceiver<Request>;

pub struct Device(mpsc::UnboundedSender<Request>);

impl Device {
    pub fn start(file: File, engine: Engine) -> io::Result<Self> {
        let (device, requests) = Self::without_engine();
        match engine {
            Engine::IoUring => drop(tokio::spawn(ring::Driver::new(file)?.run(requests))),
            Engine::Pread => drop(tokio::spawn(threads::run(file, requests))),
        }
        Ok(device)
    }

    /// A device whose requests the caller serves.
    pub fn without_engine() -> (Self, Requests) {
        let (sender, requests) = mpsc::unbounded_channel();
        (Self(sender), requests)
    }

    /// Returns the buffers of a read, filled.
    pub async fn transfer(
        &self,
        offset: u64,
        transfer: Transfer,
        turn: Option<OwnedSemaphorePermit>,
    ) -> io::Result<Vec<Buffer>> {
        let (done, result) = oneshot::channel();
        // If the engine is gone the request is dropped, which the wait below reports.
        let _ = self.0.send(Request { offset, transfer, done, _turn: turn });
        result.await.unwrap_or_else(|_| Err(io::Error::other("the I/O engine has stopped")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ram::{PAGE_BYTES, Pool};

    async fn transfers_and_fails_short_reads(engine: Engine) {
        let device = Device::start(tempfile::tempfile().unwrap(), engine).unwrap();
        let pool = Pool::new(2000 * PAGE_BYTES, PAGE_BYTES).unwrap();
        let page = || pool.allocate(PAGE_BYTES).unwrap();
        let written = (0..=255).map(|fill| {
            let mut page = page();
            page.append(&[fill; PAGE_BYTES]);
            page.share()
        });
        device.transfer(0, Transfer::Write(written.collect()), None).await.unwrap();
        device.transfer(0, Transfer::Sync, None).await.unwrap();

        // More at once than either engine takes.
        let read =
            |at: usize| device.transfer((at * PAGE_BYTES) as u64, Transfer::Read(vec![page(), page()]), None);
        let reads = futures_util::future::join_all((0..765).map(|at| read(at % 255))).await;
        for (at, pages) in reads.into_iter().enumerate() {
            let (pages, fill) = (pages.unwrap(), (at % 255) as u8);
            assert!(*pages[0] == [fill; PAGE_BYTES] && *pages[1] == [fill + 1; PAGE_BYTES]);
        }
        let error = read(255).await.err().unwrap();
        assert_eq!(error.to_string(), "only 4096 of 8192 bytes were transferred");
        assert_eq!(pool.used_bytes(), 0);
    }

    #[tokio::test]
    async fn io_uring() {
        transfers_and_fails_short_reads(Engine::IoUring).await;
    }

    #[tokio::test]
    async fn threads() {
        transfers_and_fails_short_reads(Engine::Pread).await;
    }
}
