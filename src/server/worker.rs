//! The threads that serve requests. Each has a runtime of its own, and a connection stays on one,
//! as do the upstream connections that it uses. So a request wakes no other thread.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::gateway::Gateway;
use crate::supervisor::CriticalTask;
use crate::sync::set_worker_number;

pub(super) struct Worker {
    pub runtime: Handle,
    pub connections: TaskTracker,
    /// Cancelled when connections are to close as soon as they are idle.
    pub closing: CancellationToken,
    stop: CancellationToken,
    stopped: CancellationToken,
}

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// They look up host names, and check large bodies.
const BLOCKING_THREADS: usize = 8;

impl Worker {
    pub(super) fn start(number: usize, gateway: Arc<Gateway>) -> io::Result<Self> {
        let runtime = Builder::new_current_thread()
            .on_thread_start(move || set_worker_number(number))
            .max_blocking_threads(BLOCKING_THREADS)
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
                let _task = CriticalTask("serving requests");
                set_worker_number(number);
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
        gateway.telemetry.heartbeats.beat();
        tokio::time::sleep(SWEEP_INTERVAL).await;
        for upstream in &gateway.snapshot().upstreams {
            upstream.balancer.close_expired();
        }
    }
}
