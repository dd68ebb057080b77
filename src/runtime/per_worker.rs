//! State that each worker thread has its own copy of, so that no cache line is written by all cores.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static WORKERS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// 0 on every thread that is not a worker.
    static SLOT: Cell<usize> = const { Cell::new(0) };
}

/// Sets how many copies each later [`PerWorker`] has. Workers share the copies of one that was made earlier.
pub fn set_worker_count(workers: usize) {
    WORKERS.store(workers, Relaxed);
}

/// Makes this thread the worker with that number, counting from 0.
pub fn become_worker(number: usize) {
    SLOT.set(number + 1);
}

/// Aligned so that no two values share a pair of cache lines.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

/// One value for each worker, and one for all other threads. Any thread may reach any of them, so a value that
/// changes still needs a lock or an atomic, which is then nearly always uncontended.
#[derive(Debug)]
pub struct PerWorker<T>(Box<[Padded<T>]>);

impl<T> PerWorker<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self((0..=WORKERS.load(Relaxed)).map(|_| Padded(make())).collect())
    }

    /// This thread's value.
    pub fn own(&self) -> &T {
        &self.0.get(SLOT.get()).unwrap_or(&self.0[0]).0
    }

    pub fn map<U>(&self, convert: impl Fn(&T) -> U) -> PerWorker<U> {
        PerWorker(self.all().map(|value| Padded(convert(value))).collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter().map(|padded| &padded.0)
    }
}

impl<T: Default> Default for PerWorker<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

/// A reference to a shared value whose clones count on a cache line of their own, and not on the value's.
pub struct LocalArc<T: ?Sized>(Arc<Padded<Arc<T>>>);

impl<T: ?Sized> LocalArc<T> {
    pub fn new(shared: &Arc<T>) -> Self {
        Self(Arc::new(Padded(shared.clone())))
    }

    pub fn shared(&self) -> &Arc<T> {
        &self.0.0
    }
}

impl<T: ?Sized> Clone for LocalArc<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> Deref for LocalArc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.0
    }
}
