//! Moves the work on a large body off the worker's thread, so that its other callers do not wait.

use std::future::{pending, poll_fn};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_blocking;

use super::body_state::BodyState;

/// Few, since each such check also takes memory for as long as it runs.
static THREADS: Semaphore = Semaphore::const_new(2);

struct Wakeup(Notify);

/// Runs `work` in place until the request holds much memory. From then on each step of it runs on
/// another thread, which it does not keep while it waits.
pub async fn offload_when_large<F>(bodies: Arc<BodyState>, mut work: Pin<Box<F>>) -> F::Output
where
    F: Future<Output: Send> + Send + 'static,
{
    let in_place = poll_fn(|context| match bodies.memory.is_large() {
        true => Poll::Ready(None),
        false => work.as_mut().poll(context).map(Some),
    });
    if let Some(output) = in_place.await {
        return output;
    }
    let wakeup = Arc::new(Wakeup(Notify::new()));
    loop {
        let (thread, waker) = (THREADS.acquire().await, Waker::from(Arc::clone(&wakeup)));
        let step = spawn_blocking(move || {
            let _thread = thread;
            (work.as_mut().poll(&mut Context::from_waker(&waker)), work)
        });
        work = match step.await.map_err(|error| error.try_into_panic()) {
            Ok((Poll::Ready(output), _)) => return output,
            Ok((Poll::Pending, work)) => work,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task.
            Err(Err(_)) => return pending().await,
        };
        wakeup.0.notified().await;
    }
}

/// Runs one long computation on another thread.
pub async fn offload<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let thread = THREADS.acquire().await;
    let done = spawn_blocking(move || {
        let _thread = thread;
        work()
    });
    done.await.map_err(io::Error::other)
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::config::Limits;

    #[tokio::test]
    async fn work_leaves_the_thread_once_its_request_holds_much() {
        let (bodies, home) = (BodyState::new(&Limits::default()), thread::current().id());
        let own = Arc::clone(&bodies);
        let work = async move {
            let mut is_home = Vec::new();
            for bytes in [100, 1 << 20, 0] {
                own.hold(bytes).unwrap();
                tokio::task::yield_now().await;
                is_home.push(thread::current().id() == home);
            }
            is_home
        };
        let is_home = offload_when_large(bodies, Box::pin(work)).await;
        assert_eq!(is_home, [true, false, false]);
    }
}
