//! A file behind an engine. A transfer completes in full or fails.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::request::{Completion, Request, Requests, Transfer};
use super::{ring, threads};
use crate::config::EngineChoice;
use crate::runtime::PerWorker;
use crate::store::buffer::{Buffer, BufferMut};

/// One transfer is repeated so often after `EAGAIN` or `EINTR`, with this pause, before it counts as failed.
const MAX_RETRIES: u32 = 2000;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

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

pub struct Device {
    /// The engine that was started with the device. It also serves a worker that cannot have a ring of its own.
    first: Sender,
    /// With io_uring: each worker's own ring, which its first request makes.
    rings: Option<PerWorker<OwnRing>>,
    file: Option<Arc<File>>,
}

type Sender = mpsc::UnboundedSender<Request>;

/// Holds `None` if the ring could not be made.
type OwnRing = OnceLock<Option<Sender>>;

fn start_ring(file: &Arc<File>) -> io::Result<Sender> {
    let (sender, requests) = mpsc::unbounded_channel();
    tokio::spawn(ring::Driver::new(file.clone())?.run(requests));
    Ok(sender)
}

impl Device {
    pub fn start(file: File, engine: Engine) -> io::Result<Self> {
        let file = Arc::new(file);
        if engine == Engine::Pread {
            let (device, requests) = Self::without_engine();
            threads::start(file.clone(), requests)?;
            return Ok(Self { file: Some(file), ..device });
        }
        let first = start_ring(&file)?;
        let rings = PerWorker::<OnceLock<_>>::default();
        rings.own().get_or_init(|| Some(first.clone()));
        Ok(Self { first, rings: Some(rings), file: Some(file) })
    }

    pub fn file(&self) -> Option<Arc<File>> {
        self.file.clone()
    }

    /// The same file behind the same kind of engine, opened anew so that it holds no lock and cannot be written.
    pub fn reopen_read_only(&self) -> io::Result<Self> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let direct = rustix::fs::fcntl_getfl(file)? & rustix::fs::OFlags::DIRECT;
        // Its own path may name another file by now.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let file = File::options().read(true).custom_flags(direct.bits() as i32).open(path)?;
        Self::start(file, if self.rings.is_some() { Engine::IoUring } else { Engine::Pread })
    }

    fn engine(&self) -> &Sender {
        let (Some(file), Some(rings)) = (&self.file, &self.rings) else { return &self.first };
        rings.own().get_or_init(|| start_ring(file).ok()).as_ref().unwrap_or(&self.first)
    }

    /// A device whose requests the caller serves.
    pub fn without_engine() -> (Self, Requests) {
        let (sender, requests) = mpsc::unbounded_channel();
        (Self { first: sender, rings: None, file: None }, requests)
    }

    /// Returns the buffers of a read, filled. Reaching the end of the file first is a failure.
    pub async fn transfer(
        &self,
        offset: u64,
        mut transfer: Transfer,
        mut permit: Option<OwnedSemaphorePermit>,
    ) -> io::Result<Vec<Buffer>> {
        let all_bytes = transfer.remaining_bytes();
        let mut done_bytes = 0;
        let mut retries = 0;
        loop {
            let (done, completion) = oneshot::channel();
            // If the engine is gone the request is dropped, which the wait below reports.
            let _ =
                self.engine().send(Request { offset: offset + done_bytes as u64, transfer, done, permit });
            let transferred;
            Completion { transfer, permit, transferred } =
                completion.await.map_err(|_| io::Error::other("the I/O engine has stopped"))?;
            match transferred {
                Ok(bytes) if done_bytes + bytes >= all_bytes => break,
                Ok(0) => {
                    let problem = format!("only {done_bytes} of {all_bytes} bytes were transferred");
                    return Err(io::Error::other(problem));
                }
                Ok(bytes) => {
                    transfer.advance(bytes);
                    done_bytes += bytes;
                }
                Err(error) if is_temporary(&error) && retries < MAX_RETRIES => {
                    retries += 1;
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                Err(error) => return Err(error),
            }
        }
        match transfer {
            Transfer::Read(buffers) => Ok(buffers.into_iter().map(BufferMut::into_full).collect()),
            Transfer::Write(_) | Transfer::Sync => Ok(Vec::new()),
        }
    }
}

fn is_temporary(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::buffer::{PAGE_BYTES, Pool};

    async fn transfers_and_fails_a_read_past_the_end(engine: Engine) {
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

    /// One call to an engine: its first page, and the first byte of each page that it was to write.
    type Call = (u64, Vec<u8>);

    /// A device whose calls end as `results` say, one after the other. A read fills each page with its number.
    fn scripted(
        results: impl IntoIterator<Item = Result<usize, i32>, IntoIter: Send + 'static>,
    ) -> (Device, tokio::task::JoinHandle<Vec<Call>>) {
        let ((device, mut requests), mut results) = (Device::without_engine(), results.into_iter());
        let engine = tokio::spawn(async move {
            let mut calls = Vec::new();
            while let Some(mut request) = requests.recv().await {
                let (first, result) = (request.offset / PAGE_BYTES as u64, results.next().unwrap());
                let mut written = Vec::new();
                match &mut request.transfer {
                    Transfer::Read(buffers) => {
                        let pages = buffers.iter_mut().flat_map(|it| it.spare().chunks_mut(PAGE_BYTES));
                        pages
                            .take(result.unwrap_or(0))
                            .zip(first as u8..)
                            .for_each(|(page, at)| page.fill(at));
                    }
                    Transfer::Write(buffers) => {
                        written.extend(buffers.iter().flat_map(|it| it.iter().step_by(PAGE_BYTES)));
                    }
                    Transfer::Sync => {}
                }
                calls.push((first, written));
                request
                    .complete(result.map(|pages| pages * PAGE_BYTES).map_err(io::Error::from_raw_os_error));
            }
            calls
        });
        (device, engine)
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_that_is_interrupted_or_short_goes_on_where_it_stopped() {
        let script = [Err(libc::EAGAIN), Ok(1), Err(libc::EINTR), Ok(2), Ok(1)];
        let (device, engine) = scripted([&script[..], &script, &[Err(libc::EINTR), Ok(0)]].concat());
        let pool = Pool::new(4 * PAGE_BYTES, PAGE_BYTES).unwrap();
        let buffers = vec![pool.allocate(2 * PAGE_BYTES).unwrap(), pool.allocate(2 * PAGE_BYTES).unwrap()];
        let read = device.transfer(PAGE_BYTES as u64, Transfer::Read(buffers), None).await.unwrap();
        assert!([&read[0][..], &read[1][..]].concat() == [1, 2, 3, 4].map(|it| [it; PAGE_BYTES]).concat());
        device.transfer(0, Transfer::Write(read), None).await.unwrap();
        device.transfer(0, Transfer::Sync, None).await.unwrap();
        drop(device);
        let writes = [(0, vec![1, 2, 3, 4]), (1, vec![2, 3, 4]), (1, vec![2, 3, 4]), (3, vec![4])];
        assert_eq!(engine.await.unwrap()[6..10], writes);
    }

    #[tokio::test(start_paused = true)]
    async fn a_real_error_or_an_endless_eagain_fails_the_transfer() {
        for (errno, may_repeat) in [(libc::EIO, false), (libc::EAGAIN, true)] {
            let (device, engine) = scripted(std::iter::repeat(Err(errno)));
            let error = device.transfer(0, Transfer::Sync, None).await.err().unwrap();
            drop(device);
            assert_eq!((error.raw_os_error(), engine.await.unwrap().len() > 1), (Some(errno), may_repeat));
        }
    }

    #[tokio::test]
    async fn io_uring() {
        transfers_and_fails_a_read_past_the_end(Engine::IoUring).await;
    }

    #[tokio::test]
    async fn threads() {
        transfers_and_fails_a_read_past_the_end(Engine::Pread).await;
    }
}
