//! Has a busy worker take the same step for many requests in a row.
//!
//! The code of one request, the kernel's included, is larger than the processor's caches. So a task
//! goes to the back of the queue where it passes between our code and the kernel's. On an idle
//! worker the queue is empty, and it goes on at once.

use std::future::poll_fn;
use std::task::{Context, Poll};

/// Tasks to run before looking for new events, which would mix other steps in. Tokio's is 61.
pub(super) const EVENT_INTERVAL: u32 = 1000;
/// With more connections in step, their data would push the code out of the caches.
pub(super) const MOST_EVENTS: usize = 64;

#[derive(Default)]
pub(super) struct Step {
    has_waited: bool,
}

impl Step {
    /// Ready on every second call. Unlike `yield_now`, it does not wait for the next events.
    pub(super) fn poll(&mut self, context: &Context<'_>) -> Poll<()> {
        self.has_waited = !self.has_waited;
        if !self.has_waited {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

pub(super) async fn next_step() {
    let mut step = Step::default();
    poll_fn(|context| step.poll(context)).await;
}
