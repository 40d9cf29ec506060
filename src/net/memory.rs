//! The budget for the bodies that requests hold in memory.

use std::sync::Mutex;

use super::reservation::{self, Priority, Reservation};
use super::usage::{TOTAL, Usage};
use crate::config::Limits;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// One request's part of `limits.buffered_bytes`. It is given back when this is dropped.
pub struct MemoryBudget {
    charges: Mutex<Charges>,
    /// Enforcement holds no more text than this, however much it reads and skips.
    max_text: usize,
    /// For all the requests of one caller, and so for one request.
    max_caller: usize,
    max_total: usize,
}

#[derive(Default)]
struct Charges {
    held: HeldMemory,
    caller: Option<&'static Usage>,
    reads_response: bool,
    /// The first [`FIRST_BYTES`] count against `limits.connection_bytes` instead.
    first: Reservation,
    /// Also against `limits.connection_bytes`: what is past a caller's share, and half of what is
    /// charged here. That half leaves the allocator room when both budgets are full.
    excess: Reservation,
}

#[derive(Clone, Copy, Default)]
pub(super) struct HeldMemory {
    /// Bodies as they came.
    pub text: usize,
    /// The upstream's documents once they are parsed.
    pub stored: usize,
    /// The request's body once it is parsed, and the copies that checks make of that.
    pub parsed: usize,
    /// The caller's filters, and the client's query.
    pub filters: usize,
    /// What a change stream remembers of the caller's documents.
    pub stream: usize,
}

/// How many times a parsed value is charged. Checks keep two more forms of a body: the document
/// that it would leave, and what is to be verified. A filter is also compiled, and joined with
/// others.
pub(super) const COPIES: usize = 3;
/// Kept apart, so that small requests are still served when large ones have used up the budget.
const FIRST_BYTES: usize = 64 << 10;
/// Every request has reserved this much when it was admitted.
const ADMITTED_BYTES: usize = 4 << 10;
/// A request that holds less takes a few milliseconds at most to check.
const LARGE_BYTES: usize = 256 << 10;

impl MemoryBudget {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            charges: Mutex::default(),
            max_text: limits.request_bytes(),
            max_caller: (limits.buffered_bytes / 2).max(limits.request_bytes()),
            max_total: limits.buffered_bytes,
        }
    }

    /// Call it before anything is held.
    pub(super) fn charge_to(&self, caller: &'static Usage) {
        lock(&self.charges).caller = Some(caller);
    }

    pub(super) fn resize(&self, change: impl FnOnce(&mut HeldMemory)) -> Result<(), Refusal> {
        let charges = &mut *lock(&self.charges);
        let (held, mut wanted) = (charges.held, charges.held);
        change(&mut wanted);
        let total = wanted.text.min(self.max_text) + wanted.stored + wanted.own();
        if total > ADMITTED_BYTES {
            charges.reserve_first()?;
        }
        let (old, new) = (self.charge(&held), self.charge(&wanted));
        charges.move_charge(old, new, self)?;
        let past_share = total.saturating_sub(new + FIRST_BYTES);
        let priority = match charges.caller {
            // Whether a stored document fits must not show, as the caller may have no right to it.
            _ if wanted.own() <= held.own() => Priority::Forced,
            Some(caller) if past_share == 0 => Priority::of(caller),
            _ => Priority::Low,
        };
        let excess = past_share + new / 2;
        if !(charges.excess).resize(excess.min(reservation::largest()), priority) {
            charges.move_charge(new, old, self)?;
            return Err(overloaded());
        }
        charges.held = wanted;
        Ok(())
    }

    /// Gives back all that was held for the request and its answer so far.
    pub fn release(&self) {
        self.resize(|held| {
            *held = HeldMemory {
                stream: held.stream,
                ..HeldMemory::default()
            }
        })
        .ok();
    }

    /// Whether checking the request could keep a thread busy for long.
    pub fn is_large(&self) -> bool {
        let held = lock(&self.charges).held;
        let once = HeldMemory {
            parsed: held.parsed / COPIES,
            ..held
        };
        self.charge(&once) > LARGE_BYTES
    }

    /// Reserves room for one of the buffers that a body may pass through.
    pub fn reserve_buffer(&self) -> Result<(), Refusal> {
        lock(&self.charges).reserve_first()
    }

    /// Notes that the upstream's answer is read into memory, however small it turns out to be.
    pub fn expect_response(&self) {
        lock(&self.charges).reads_response = true;
    }

    /// When memory is short, a large document that the caller may not read gets a 503. A small or
    /// a missing one must get the same, or the caller could tell them apart.
    pub(super) fn check_room_for_response(&self) -> Result<(), Refusal> {
        let charges = lock(&self.charges);
        let at_most = HeldMemory {
            text: self.max_text,
            ..charges.held
        };
        let more = self.charge(&at_most) - self.charge(&charges.held);
        match charges.caller {
            _ if !charges.reads_response => Ok(()),
            Some(caller) if caller.bytes.get() + more > self.max_caller => Err(caller_overloaded()),
            _ if TOTAL.bytes.get() + more > self.max_total => Err(overloaded()),
            _ => Ok(()),
        }
    }

    /// No request is charged more than it could get, so each fits when it is alone.
    fn charge(&self, held: &HeldMemory) -> usize {
        let bytes = held.text.saturating_add(held.stored).min(self.max_text) + held.own();
        bytes.min(self.max_caller).saturating_sub(FIRST_BYTES)
    }
}

impl HeldMemory {
    /// What depends on nothing that is hidden from the caller.
    fn own(&self) -> usize {
        self.parsed + self.filters + self.stream
    }
}

impl Charges {
    fn reserve_first(&mut self) -> Result<(), Refusal> {
        let priority = self.caller.map_or(Priority::High, Priority::of);
        match self.first.grow_to(FIRST_BYTES, priority) {
            true => Ok(()),
            false => Err(no_room()),
        }
    }

    fn move_charge(&self, old: usize, new: usize, limits: &MemoryBudget) -> Result<(), Refusal> {
        let own = self.caller.map(|caller| &caller.bytes);
        if new < old {
            (own.into_iter().chain([&TOTAL.bytes])).for_each(|bytes| bytes.subtract(old - new));
        } else if new > old {
            if own.is_some_and(|bytes| !bytes.add_within(new - old, limits.max_caller)) {
                return Err(caller_overloaded());
            }
            if !TOTAL.bytes.add_within(new - old, limits.max_total) {
                own.inspect(|bytes| bytes.subtract(new - old));
                return Err(overloaded());
            }
        }
        Ok(())
    }
}

impl Drop for MemoryBudget {
    fn drop(&mut self) {
        self.resize(|held| *held = HeldMemory::default()).ok();
    }
}

pub(super) fn no_room() -> Refusal {
    Cause::Overloaded
        .because("the gateway's connections and requests take as much memory as they may")
}

fn overloaded() -> Refusal {
    Cause::Overloaded.because("the gateway holds as many large bodies as it may")
}

fn caller_overloaded() -> Refusal {
    Cause::Overloaded.because("this caller has as many large bodies under way as one caller may")
}
