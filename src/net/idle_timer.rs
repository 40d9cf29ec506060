//! Times the pauses in a body. One that never pauses costs no timer.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct IdleTimer {
    since: Option<Instant>,
    /// Made when it is first needed, and then moved, which costs less than a new one.
    timer: Option<Pin<Box<Sleep>>>,
}

impl IdleTimer {
    /// Starts a pause unless one is under way. Ready once it has lasted `limit`.
    pub fn poll_exceeds(&mut self, limit: Duration, context: &mut Context<'_>) -> Poll<()> {
        let deadline = *self.since.get_or_insert_with(Instant::now) + limit;
        let timer = (self.timer).get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(context)
    }

    /// Returns when the pause began, if there was one.
    pub fn end(&mut self) -> Option<Instant> {
        self.since.take()
    }
}
