//! Times out slow clients.
//!
//! A client that does not send or does not read shows only as a task that is never woken. So the
//! code in a task says when it waits for the client, and [`supervise`] keeps the time. Its one timer
//! is reset only when it would fire too late, which is rare.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

#[derive(Clone, Copy)]
enum ClientTimeout {
    Suspended,
    After(Duration),
}

tokio::task_local! {
    /// A change that the supervisor has yet to see.
    static NEXT: Cell<Option<ClientTimeout>>;
}

/// The task waits for something that has a timeout of its own.
pub(super) fn suspend() {
    NEXT.try_with(|next| next.set(Some(ClientTimeout::Suspended)))
        .ok();
}

/// The task is dropped unless the timeout is suspended or started again within `limit`.
pub(super) fn start(limit: Duration) {
    NEXT.try_with(|next| next.set(Some(ClientTimeout::After(limit))))
        .ok();
}

/// Runs `work`, which starts by waiting for the client. `None` if the client timed out.
pub(super) async fn supervise<F: Future>(
    first: Duration,
    mut work: Pin<&mut F>,
) -> Option<F::Output> {
    let mut timer = pin!(sleep(first));
    let mut deadline = Some(timer.deadline());
    let supervised = poll_fn(|context| {
        if let Poll::Ready(output) = work.as_mut().poll(context) {
            return Poll::Ready(Some(output));
        }
        match NEXT.with(Cell::take) {
            Some(ClientTimeout::Suspended) => deadline = None,
            Some(ClientTimeout::After(limit)) => deadline = Some(Instant::now() + limit),
            None => {}
        }
        let Some(deadline) = deadline else {
            return Poll::Pending;
        };
        if deadline < timer.deadline() {
            timer.as_mut().reset(deadline);
        }
        while timer.as_mut().poll(context).is_ready() {
            if timer.deadline() >= deadline {
                return Poll::Ready(None);
            }
            timer.as_mut().reset(deadline);
        }
        Poll::Pending
    });
    NEXT.scope(Cell::new(None), supervised).await
}
