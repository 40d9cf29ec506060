//! The threads that serve requests. Each has a runtime of its own, and a connection stays on one,
//! as do the upstream connections that it uses. So a request wakes no other thread.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Gateway, lockstep};

pub(super) struct Worker {
    pub runtime: Handle,
    pub connections: TaskTracker,
    /// Cancelled when connections are to close as soon as they are idle.
    pub closing: CancellationToken,
    stop: CancellationToken,
    stopped: CancellationToken,
}

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// They only look up host names.
const BLOCKING_THREADS: usize = 8;

impl Worker {
    pub(super) fn start(number: usize, gateway: Arc<Gateway>) -> io::Result<Self> {
        let runtime = Builder::new_current_thread()
            .max_blocking_threads(BLOCKING_THREADS)
            .event_interval(lockstep::EVENT_INTERVAL)
            .max_io_events_per_tick(lockstep::MOST_EVENTS)
            .enable_all()
            .build()?;
        let (stop, stopped) = (CancellationToken::new(), CancellationToken::new());
        let on_exit = stopped.clone().drop_guard();
        let worker = Self {
            runtime: runtime.handle().clone(),
            connections: TaskTracker::new(),
            closing: CancellationToken::new(),
            stop: stop.clone(),
            stopped,
        };
        thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(move || {
                NUMBER.set(number);
                runtime.block_on(stop.run_until_cancelled(sweep(&gateway)));
                runtime.shutdown_background();
                drop(on_exit);
            })?;
        Ok(worker)
    }

    /// Drops whatever is still under way.
    pub(super) async fn stop(&self) {
        self.stop.cancel();
        self.stopped.cancelled().await;
    }
}

async fn sweep(gateway: &Gateway) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        for upstream in &gateway.snapshot.load().upstreams {
            upstream.pool.close_expired();
        }
    }
}

/// A value for each worker, so that none waits for another. Other threads use the first worker's.
pub(super) struct PerWorker<T> {
    first: Padded<T>,
    others: Vec<Padded<T>>,
}

/// Keeps two workers' values off one cache line.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

impl<T: Default> PerWorker<T> {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            first: Padded::default(),
            others: (1..workers).map(|_| Padded::default()).collect(),
        }
    }

    pub(super) fn local(&self) -> &T {
        let other = NUMBER
            .get()
            .checked_sub(1)
            .and_then(|index| self.others.get(index));
        &other.unwrap_or(&self.first).0
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &T> {
        [&self.first]
            .into_iter()
            .chain(&self.others)
            .map(|padded| &padded.0)
    }
}
