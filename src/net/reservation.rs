//! The budget of `limits.connection_bytes`: the state, heads and socket buffers of connections and
//! requests. Each takes an estimate of its memory, which `scripts/soak` holds against the process.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::usage::{Usage, UsageCount};

/// A part of the budget. It is given back when this is dropped.
#[derive(Default)]
pub struct Reservation(usize);

/// How much of the budget may be in use once a reservation is made.
#[derive(Clone, Copy)]
pub enum Priority {
    /// Seven eighths, so that those who take much leave room for those who take little.
    Low,
    /// All of it.
    High,
    /// Any amount. For memory that is taken already, or whose refusal would reveal something.
    Forced,
}

pub static RESERVED: UsageCount = UsageCount::new();
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

pub fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Ordering::Relaxed);
}

/// Whether transfers must make do with their smallest buffers.
pub(super) fn is_short() -> bool {
    RESERVED.get() > LIMIT.load(Ordering::Relaxed) / 2
}

/// The most that one request takes, so that it fits when it is alone.
pub(super) fn largest() -> usize {
    LIMIT.load(Ordering::Relaxed) / 4 * 3
}

impl Priority {
    /// A caller with few requests under way may use the memory that busy ones must leave.
    pub(super) fn of(caller: &Usage) -> Self {
        const FEW: usize = 8;
        match caller.requests.get() {
            ..=FEW => Self::High,
            _ => Self::Low,
        }
    }

    fn limit(self) -> usize {
        let limit = LIMIT.load(Ordering::Relaxed);
        match self {
            Self::Low => limit - limit / 8,
            Self::High => limit,
            Self::Forced => usize::MAX,
        }
    }

    pub(super) fn has_room(self) -> bool {
        RESERVED.get() <= self.limit()
    }
}

impl Reservation {
    pub fn new(bytes: usize, priority: Priority) -> Option<Self> {
        let mut reservation = Self::default();
        reservation.resize(bytes, priority).then_some(reservation)
    }

    /// Changes nothing, and returns false, if there is no room.
    pub(super) fn resize(&mut self, bytes: usize, priority: Priority) -> bool {
        if bytes < self.0 {
            RESERVED.subtract(self.0 - bytes);
        } else if bytes > self.0 && !RESERVED.add_within(bytes - self.0, priority.limit()) {
            return false;
        }
        self.0 = bytes;
        true
    }

    pub(super) fn grow_to(&mut self, bytes: usize, priority: Priority) -> bool {
        self.resize(bytes.max(self.0), priority)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0, Priority::Forced);
    }
}
