//! The budget for the bodies that requests hold in memory.

use std::sync::Mutex;

use super::usage::{TOTAL, Usage};
use crate::config::Limits;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// One request's part of `limits.buffered_bytes`. It is given back when this is dropped.
pub struct MemoryBudget {
    held: Mutex<HeldMemory>,
    /// Enforcement holds no more text than this, however much it reads and skips.
    max_text: usize,
    /// For all the requests of one caller, and so for one request.
    max_caller: usize,
    max_total: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct HeldMemory {
    /// Bodies as they came.
    pub text: usize,
    /// The request's body once it is parsed, and the copies that checks make of that.
    pub parsed: usize,
    caller: Option<&'static Usage>,
    reads_response: bool,
}

/// Not charged, since `limits.requests` bounds the sum. So small requests are still served when
/// large ones have used up the budget.
const FREE_BYTES: usize = 64 << 10;
/// A request that holds less takes a few milliseconds at most to check.
const LARGE_BYTES: usize = 256 << 10;

impl MemoryBudget {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            held: Mutex::default(),
            max_text: limits.request_bytes(),
            max_caller: (limits.buffered_bytes / 2).max(limits.request_bytes()),
            max_total: limits.buffered_bytes,
        }
    }

    /// Call it before anything is held.
    pub(super) fn charge_to(&self, caller: &'static Usage) {
        lock(&self.held).caller = Some(caller);
    }

    pub(super) fn resize(&self, change: impl FnOnce(&mut HeldMemory)) -> Result<(), Refusal> {
        let mut held = lock(&self.held);
        let mut wanted = *held;
        change(&mut wanted);
        let (old, new) = (self.charge(&held), self.charge(&wanted));
        let own = held.caller.map(|caller| &caller.bytes);
        if new < old {
            (own.into_iter().chain([&TOTAL.bytes])).for_each(|bytes| bytes.subtract(old - new));
        } else if new > old {
            if own.is_some_and(|bytes| !bytes.add_within(new - old, self.max_caller)) {
                return Err(caller_overloaded());
            }
            if !TOTAL.bytes.add_within(new - old, self.max_total) {
                own.inspect(|bytes| bytes.subtract(new - old));
                return Err(overloaded());
            }
        }
        *held = wanted;
        Ok(())
    }

    pub fn release(&self) {
        self.resize(|held| (held.text, held.parsed) = (0, 0)).ok();
    }

    /// Whether checking the request could keep a thread busy for long.
    pub fn is_large(&self) -> bool {
        self.charge(&lock(&self.held)) > LARGE_BYTES
    }

    /// Notes that the upstream's answer is read into memory, however small it turns out to be.
    pub fn expect_response(&self) {
        lock(&self.held).reads_response = true;
    }

    /// When memory is short, a large document that the caller may not read gets a 503. A small or
    /// a missing one must get the same, or the caller could tell them apart.
    pub(super) fn check_room_for_response(&self) -> Result<(), Refusal> {
        let held = *lock(&self.held);
        let at_most = HeldMemory {
            text: usize::MAX,
            ..held
        };
        let more = self.charge(&at_most) - self.charge(&held);
        match held.caller {
            _ if !held.reads_response => Ok(()),
            Some(caller) if caller.bytes.get() + more > self.max_caller => Err(caller_overloaded()),
            _ if TOTAL.bytes.get() + more > self.max_total => Err(overloaded()),
            _ => Ok(()),
        }
    }

    /// No request is charged more than it could get, so each fits when it is alone.
    fn charge(&self, held: &HeldMemory) -> usize {
        let bytes = held.text.min(self.max_text).saturating_add(held.parsed);
        bytes.min(self.max_caller).saturating_sub(FREE_BYTES)
    }
}

impl Drop for MemoryBudget {
    fn drop(&mut self) {
        self.release();
    }
}

fn overloaded() -> Refusal {
    Cause::Overloaded.because("the gateway holds as many large bodies as it may")
}

fn caller_overloaded() -> Refusal {
    Cause::Overloaded.because("this caller has as many large bodies under way as one caller may")
}
