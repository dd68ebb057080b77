//! The engine for kernels that refuse io_uring: positioned reads and writes on threads of its own.
//!
//! They are not the runtime's blocking threads. With dozens of those, each reload would run on another one, and the
//! allocator keeps what a thread has once needed.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rustix::io::{preadv, pwritev};

use super::request::{Request, Requests, Transfer};

const MAX_THREADS: usize = 32;

struct Threads {
    file: Arc<File>,
    /// One idle thread waits for the next request, and the others for this lock.
    requests: Mutex<Requests>,
    all: AtomicUsize,
    busy: AtomicUsize,
}

/// Starts one thread, and more whenever all are busy. They end when no request can come any more.
pub fn start(file: Arc<File>, requests: Requests) -> io::Result<()> {
    Arc::new(Threads { file, requests: requests.into(), all: 1.into(), busy: 0.into() }).spawn()
}

impl Threads {
    fn spawn(self: Arc<Self>) -> io::Result<()> {
        std::thread::Builder::new().name("pread".into()).spawn(move || self.serve()).map(drop)
    }

    fn serve(self: Arc<Self>) {
        loop {
            let Some(mut request) = self.requests.lock().blocking_recv() else { return };
            let busy = self.busy.fetch_add(1, SeqCst) + 1;
            let one_more = |all| (busy >= all && all < MAX_THREADS).then_some(all + 1);
            if self.all.fetch_update(SeqCst, SeqCst, one_more).is_ok() && self.clone().spawn().is_err() {
                self.all.fetch_sub(1, SeqCst);
            }
            let transferred = perform(&self.file, &mut request);
            self.busy.fetch_sub(1, SeqCst);
            request.complete(transferred);
        }
    }
}

fn perform(file: &File, request: &mut Request) -> io::Result<usize> {
    match &mut request.transfer {
        Transfer::Read(buffers) => {
            let mut slices: Vec<_> =
                buffers.iter_mut().map(|buffer| IoSliceMut::new(buffer.spare())).collect();
            Ok(preadv(file, &mut slices, request.offset)?)
        }
        Transfer::Write(buffers) => {
            let slices: Vec<_> = buffers.iter().map(|buffer| IoSlice::new(buffer)).collect();
            Ok(pwritev(file, &slices, request.offset)?)
        }
        Transfer::Sync => file.sync_data().map(|()| 0),
    }
}
