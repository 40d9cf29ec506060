//! State that threads share, or that each worker has for itself.

use std::cell::Cell;
use std::sync::{Mutex, MutexGuard, PoisonError};

thread_local! {
    static WORKER: Cell<usize> = const { Cell::new(0) };
}

/// Ignores poisoning: no value that is locked this way is left half changed by a panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Says which value of a [`PerWorker`] the current thread uses.
pub fn set_worker_number(number: usize) {
    WORKER.set(number);
}

/// A value for each worker, so that none waits for another. Other threads use the first worker's.
pub struct PerWorker<T> {
    first: Padded<T>,
    others: Vec<Padded<T>>,
}

/// Keeps two workers' values off one cache line.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

impl<T: Default> PerWorker<T> {
    pub fn new(workers: usize) -> Self {
        Self {
            first: Padded::default(),
            others: (1..workers).map(|_| Padded::default()).collect(),
        }
    }

    pub fn local(&self) -> &T {
        let other = WORKER
            .get()
            .checked_sub(1)
            .and_then(|index| self.others.get(index));
        &other.unwrap_or(&self.first).0
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        [&self.first]
            .into_iter()
            .chain(&self.others)
            .map(|padded| &padded.0)
    }
}
