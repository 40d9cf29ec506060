//! The budget for the bodies that requests hold in memory.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::config::Limits;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// One request's share of `limits.buffered_bytes`. It is given back when this is dropped.
pub struct MemoryBudget {
    held: Mutex<usize>,
    /// Enforcement holds no more than this, however much it reads and skips.
    max_held: usize,
    max_total: usize,
    reads_response: AtomicBool,
}

/// What all requests hold past their free bytes.
static CHARGED: AtomicUsize = AtomicUsize::new(0);
/// Not charged, since `limits.requests` bounds the sum. So small requests are still served when
/// large ones have used up the budget.
const FREE_BYTES: usize = 64 << 10;

pub fn charged_bytes() -> usize {
    CHARGED.load(Ordering::Relaxed)
}

impl MemoryBudget {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            held: Mutex::new(0),
            max_held: limits.request_bytes(),
            max_total: limits.buffered_bytes,
            reads_response: AtomicBool::new(false),
        }
    }

    /// Changes how many bytes the request holds.
    pub(super) fn resize(&self, new_size: impl FnOnce(usize) -> usize) -> Result<(), Refusal> {
        let mut held = lock(&self.held);
        let wanted = new_size(*held).min(self.max_held);
        let (old, new) = (charge(*held), charge(wanted));
        let add = |total: usize| Some(total + new - old).filter(|total| *total <= self.max_total);
        if new < old {
            CHARGED.fetch_sub(old - new, Ordering::Relaxed);
        } else if new > old {
            let added = CHARGED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
            added.map_err(|_| overloaded())?;
        }
        *held = wanted;
        Ok(())
    }

    pub fn release(&self) {
        self.resize(|_| 0).ok();
    }

    /// Notes that the upstream's answer is read into memory, however small it turns out to be.
    pub fn expect_response(&self) {
        self.reads_response.store(true, Ordering::Relaxed);
    }

    /// When memory is short, a large document that the caller may not read gets a 503. A small or
    /// a missing one must get the same, or the caller could tell them apart.
    pub(super) fn check_room_for_response(&self) -> Result<(), Refusal> {
        let held = *lock(&self.held);
        let at_most = charged_bytes() + charge(self.max_held) - charge(held);
        match self.reads_response.load(Ordering::Relaxed) && at_most > self.max_total {
            true => Err(overloaded()),
            false => Ok(()),
        }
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

fn charge(held: usize) -> usize {
    held.saturating_sub(FREE_BYTES)
}
