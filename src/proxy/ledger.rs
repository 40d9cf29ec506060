//! What one request holds in memory, and what went wrong with its bodies.
//!
//! Bodies are read by hyper and by enforcement, which learn no more than that one failed. The
//! ledger keeps the true cause, so that the client's fault is not blamed on the upstream.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::time::Instant;

use super::lock;
use crate::config::Limits;
use crate::enforce::Budget;
use crate::refusal::{Cause, Refusal};

#[derive(Clone)]
pub(super) struct Ledger(Arc<Mutex<State>>);

struct State {
    held: usize,
    /// Enforcement holds no more than this, however much it reads and skips.
    max_held: usize,
    budget: usize,
    upload: Upload,
    /// Whether a response was charged to it, or would have been if it held a document.
    has_read: bool,
    failure: Option<Refusal>,
}

#[derive(Clone, Copy)]
enum Upload {
    /// Whatever is read of it now is read to be checked.
    Held,
    AwaitingClient,
    /// The upstream was last handed a part of it at this time.
    Handed(Instant),
}

/// What all requests hold past their free bytes. Memory is the process's, and so is its budget.
static CHARGED: AtomicUsize = AtomicUsize::new(0);
/// Like any stream's buffers, this much is bounded by the number of requests. So small requests
/// are served while large ones have used up the budget.
const FREE_BYTES: usize = 64 << 10;

pub(super) fn charged_bytes() -> usize {
    CHARGED.load(Ordering::Relaxed)
}

impl Ledger {
    pub(super) fn new(limits: &Limits) -> Self {
        Self(Arc::new(Mutex::new(State {
            held: 0,
            max_held: limits.request_bytes(),
            budget: limits.buffered_bytes,
            upload: Upload::Held,
            has_read: false,
            failure: None,
        })))
    }

    pub(super) fn hold(&self, bytes: usize) -> io::Result<()> {
        lock(&self.0).hold(bytes)
    }

    pub(super) fn budget(&self) -> Arc<dyn Budget> {
        self.0.clone()
    }

    pub(super) fn begin_reading(&self) {
        lock(&self.0).has_read = true;
    }

    /// All that was held has been sent on.
    pub(super) fn release(&self) {
        lock(&self.0).release();
    }

    /// From now on the client's body passes to the upstream.
    pub(super) fn pass_upload(&self) {
        lock(&self.0).upload = Upload::Handed(Instant::now());
    }

    pub(super) fn await_upload(&self) {
        let upload = &mut lock(&self.0).upload;
        if !matches!(upload, Upload::Held) {
            *upload = Upload::AwaitingClient;
        }
    }

    pub(super) fn receive_upload(&self, bytes: usize) -> io::Result<()> {
        let mut state = lock(&self.0);
        if matches!(state.upload, Upload::Held) {
            return state.hold(bytes);
        }
        state.upload = Upload::Handed(Instant::now());
        Ok(())
    }

    /// The last moment at which the upstream was still being given its request.
    pub(super) fn last_upload(&self) -> Option<Instant> {
        match lock(&self.0).upload {
            Upload::Held => None,
            Upload::AwaitingClient => Some(Instant::now()),
            Upload::Handed(time) => Some(time),
        }
    }

    /// Notes why a body fails, and returns the error for it to fail with.
    pub(super) fn fail(&self, refusal: Refusal) -> io::Error {
        lock(&self.0).fail(refusal)
    }

    pub(super) fn failure(&self) -> Option<Refusal> {
        lock(&self.0).failure.clone()
    }

    /// What the client is told of a refusal. While a stranger's document could be shed for its
    /// size, a smaller or a missing one must get the same answer.
    pub(super) fn account_for(&self, refusal: Refusal) -> Refusal {
        let state = lock(&self.0);
        let most = charged_bytes() + charge(state.max_held) - charge(state.held);
        let is_verdict = refusal.cause.status().is_client_error();
        match &state.failure {
            Some(failure) => failure.clone(),
            None if state.has_read && is_verdict && most > state.budget => overloaded(),
            None => refusal,
        }
    }
}

impl Budget for Mutex<State> {
    fn hold_only(&self, bytes: usize) -> io::Result<()> {
        lock(self).hold_only(bytes)
    }
}

impl State {
    fn hold(&mut self, bytes: usize) -> io::Result<()> {
        self.hold_only(self.held.saturating_add(bytes))
    }

    fn hold_only(&mut self, bytes: usize) -> io::Result<()> {
        let held = bytes.min(self.max_held);
        let (old, new) = (charge(self.held), charge(held));
        let add = |total: usize| Some(total + new - old).filter(|total| *total <= self.budget);
        if new < old {
            CHARGED.fetch_sub(old - new, Ordering::Relaxed);
        } else if new > old
            && CHARGED
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add)
                .is_err()
        {
            return Err(self.fail(overloaded()));
        }
        self.held = held;
        Ok(())
    }

    fn release(&mut self) {
        self.hold_only(0).ok();
    }

    fn fail(&mut self, refusal: Refusal) -> io::Error {
        io::Error::other(self.failure.get_or_insert(refusal).clone())
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.release();
    }
}

fn overloaded() -> Refusal {
    Cause::Overloaded.because("the gateway holds as many large bodies as it may")
}

fn charge(held: usize) -> usize {
    held.saturating_sub(FREE_BYTES)
}
