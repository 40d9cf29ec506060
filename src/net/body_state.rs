//! What the readers and writers of one request's bodies share.

use std::io;
use std::sync::{Arc, Mutex, OnceLock};

use tokio::time::Instant;

use super::memory::MemoryBudget;
use crate::config::Limits;
use crate::refusal::Refusal;
use crate::sync::lock;

pub struct BodyState {
    pub memory: MemoryBudget,
    pub error: BodyError,
    pub upload: UploadProgress,
}

/// Why a body failed. hyper and enforcement learn only that it did, and could blame the upstream
/// for the client's fault.
#[derive(Default)]
pub struct BodyError(OnceLock<Refusal>);

/// How the client's body is getting on, so that the upstream is not timed out while it waits for it.
#[derive(Default)]
pub struct UploadProgress(Mutex<Upload>);

#[derive(Clone, Copy, Default)]
enum Upload {
    /// Not on its way to the upstream. Whatever is read of it is held, to be checked.
    #[default]
    Buffered,
    AwaitingClient,
    /// The upstream was last given a part of it at this time.
    Sent(Instant),
}

impl BodyState {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            memory: MemoryBudget::new(limits),
            error: BodyError::default(),
            upload: UploadProgress::default(),
        })
    }

    /// Charges more bytes to the budget.
    pub fn hold(&self, bytes: usize) -> io::Result<()> {
        let resized = self.memory.resize(|held| held.saturating_add(bytes));
        resized.map_err(|refusal| self.error.set(refusal))
    }

    /// Of all that was read, only this much is still held.
    pub fn hold_only(&self, bytes: usize) -> io::Result<()> {
        let resized = self.memory.resize(|_| bytes);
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
        *lock(&self.0) = Upload::Sent(Instant::now());
    }

    pub fn await_client(&self) {
        self.advance(|| Upload::AwaitingClient);
    }

    /// The last moment at which the upstream was still being given its request.
    pub fn last_active(&self) -> Option<Instant> {
        match *lock(&self.0) {
            Upload::Buffered => None,
            Upload::AwaitingClient => Some(Instant::now()),
            Upload::Sent(time) => Some(time),
        }
    }

    /// Does nothing, and returns false, before the start.
    fn advance(&self, next: impl FnOnce() -> Upload) -> bool {
        let mut upload = lock(&self.0);
        let has_started = !matches!(*upload, Upload::Buffered);
        if has_started {
            *upload = next();
        }
        has_started
    }
}
