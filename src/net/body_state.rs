//! What one request takes of the gateway's limits, and how its bodies are getting on.

use std::hash::Hash;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use tokio::time::Instant;

use super::memory::{COPIES, HeldMemory, MemoryBudget, no_room};
use super::reservation::{Priority, Reservation};
use super::usage::{InFlightGuard, TOTAL, Usage};
use crate::config::Limits;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// Whatever still works for a request holds this, so the request counts even after its client left.
pub struct BodyState {
    pub memory: MemoryBudget,
    pub error: BodyError,
    pub upload: UploadProgress,
    among_all: OnceLock<(InFlightGuard, Reservation)>,
    among_callers: OnceLock<InFlightGuard>,
}

/// Why a body failed. hyper and enforcement learn only that it did, and could blame the upstream
/// for the client's fault.
#[derive(Default)]
pub struct BodyError(OnceLock<Refusal>);

/// How the client's body is getting on, so that the upstream is not timed out while it waits for it.
#[derive(Default)]
pub struct UploadProgress {
    state: Mutex<Upload>,
    is_complete: AtomicBool,
}

#[derive(Clone, Copy, Default)]
enum Upload {
    /// Not on its way to the upstream. Whatever is read of it is held, to be checked.
    #[default]
    Buffered,
    AwaitingClient,
    /// The upstream was last given a part of it at this time.
    Sent(Instant),
}

/// A request's state, its connection to the upstream, and the smallest buffers of its bodies.
const REQUEST_BYTES: usize = 48 << 10;

impl BodyState {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            memory: MemoryBudget::new(limits),
            error: BodyError::default(),
            upload: UploadProgress::default(),
            among_all: OnceLock::new(),
            among_callers: OnceLock::new(),
        })
    }

    /// Counts the request against the limits. `more_bytes` are those of its head, and of whatever
    /// else it takes from the start.
    pub fn admit(&self, more_bytes: usize, limits: &Limits) -> Result<(), Refusal> {
        let guard = TOTAL.requests.enter(limits.requests).ok_or_else(|| {
            Cause::Overloaded.because("the gateway has as many requests under way as it may")
        })?;
        let priority = match more_bytes {
            ..=REQUEST_BYTES => Priority::High,
            _ => Priority::Low,
        };
        let memory = Reservation::new(REQUEST_BYTES + more_bytes, priority).ok_or_else(no_room)?;
        self.among_all.get_or_init(|| (guard, memory));
        Ok(())
    }

    /// Counts it against one caller's share, which leaves a quarter of the requests to others.
    pub fn charge_to(&self, caller: impl Hash, limits: &Limits) -> Result<(), Refusal> {
        let (usage, share) = (Usage::of(caller), limits.requests - limits.requests / 4);
        let guard = usage.requests.enter(share).ok_or_else(|| {
            Cause::Overloaded
                .because("this caller has as many requests under way as one caller may")
        })?;
        self.among_callers.get_or_init(|| guard);
        self.memory.charge_to(usage);
        Priority::of(usage)
            .has_room()
            .then_some(())
            .ok_or_else(no_room)
    }

    /// Charges more bytes to the budget.
    pub fn hold(&self, bytes: usize) -> io::Result<()> {
        self.resize(|held| held.text = held.text.saturating_add(bytes))
    }

    /// Of all that was read, only this much is still held.
    pub fn hold_only(&self, bytes: usize) -> io::Result<()> {
        self.resize(|held| (held.text, held.stored) = (bytes, 0))
    }

    /// Charges more of the upstream's documents, of this weight once they are parsed.
    pub fn hold_stored(&self, weight: usize) -> io::Result<()> {
        self.resize(|held| held.stored += weight)
    }

    /// Charges the filters that apply to the request, of this weight, until it ends.
    pub fn hold_filters(&self, weight: usize) -> Result<(), Refusal> {
        self.memory.resize(|held| held.filters = weight * COPIES)
    }

    /// Charges the request's parsed body, of this weight, until the request ends.
    pub fn hold_parsed(&self, weight: usize) -> Result<(), Refusal> {
        self.memory
            .resize(|held| held.parsed = weight.saturating_mul(COPIES))
    }

    /// Charges what a change stream remembers, until it ends.
    pub fn hold_for_stream(&self, bytes: usize) -> Result<(), Refusal> {
        self.memory.resize(|held| held.stream = bytes)
    }

    fn resize(&self, change: impl FnOnce(&mut HeldMemory)) -> io::Result<()> {
        let resized = self.memory.resize(change);
        resized.map_err(|refusal| self.error.set(refusal))
    }

    /// Counts a part of the client's body.
    pub fn receive_upload(&self, bytes: usize) -> io::Result<()> {
        match self.upload.advance(|| Upload::Sent(Instant::now())) {
            true => Ok(()),
            false => self.hold(bytes),
        }
    }

    /// What the client is told when a request has ended in `refusal`.
    pub fn final_refusal(&self, refusal: Refusal) -> Refusal {
        let is_client_error = refusal.cause.status().is_client_error();
        let shortage = || self.memory.check_room_for_response().err();
        (self.error.get())
            .or_else(|| shortage().filter(|_| is_client_error))
            .unwrap_or(refusal)
    }
}

impl BodyError {
    /// Keeps the first cause, and returns the error for the body to fail with.
    pub fn set(&self, refusal: Refusal) -> io::Error {
        io::Error::other(self.0.get_or_init(|| refusal).clone())
    }

    pub fn get(&self) -> Option<Refusal> {
        self.0.get().cloned()
    }
}

impl UploadProgress {
    /// From now on the client's body passes to the upstream.
    pub fn start(&self) {
        *lock(&self.state) = Upload::Sent(Instant::now());
    }

    /// The client has sent all of it.
    pub fn complete(&self) {
        self.is_complete.store(true, Ordering::Relaxed);
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(Ordering::Relaxed)
    }

    pub fn await_client(&self) {
        self.advance(|| Upload::AwaitingClient);
    }

    /// The last moment at which the upstream was still being given its request.
    pub fn last_active(&self) -> Option<Instant> {
        match *lock(&self.state) {
            Upload::Buffered => None,
            Upload::AwaitingClient => Some(Instant::now()),
            Upload::Sent(time) => Some(time),
        }
    }

    /// Does nothing, and returns false, before the start.
    fn advance(&self, next: impl FnOnce() -> Upload) -> bool {
        let mut upload = lock(&self.state);
        let has_started = !matches!(*upload, Upload::Buffered);
        if has_started {
            *upload = next();
        }
        has_started
    }
}
