//! What the requests under way use: all of them together, and those of each caller.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

pub struct Usage {
    pub requests: UsageCount,
    /// What is charged to the memory budget.
    pub bytes: UsageCount,
}

pub struct UsageCount(AtomicUsize);

/// One request's place in a count. It is given up when this is dropped.
pub struct InFlightGuard(&'static UsageCount);

pub static TOTAL: Usage = Usage::new();
/// Requests that wait for an issuer's keys, and so have no caller yet.
pub static AWAITING_KEYS: UsageCount = UsageCount::new();
/// Callers are spread over these by a keyed hash, so they cost no memory and need no expiry. Two
/// whose hashes collide share one allowance.
static BY_CALLER: [Usage; 1 << 14] = [const { Usage::new() }; _];

impl Usage {
    const fn new() -> Self {
        Self {
            requests: UsageCount::new(),
            bytes: UsageCount::new(),
        }
    }

    pub(super) fn of(caller: impl Hash) -> &'static Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let index = HASHER.hash_one(caller) as usize % BY_CALLER.len();
        BY_CALLER.get(index).unwrap_or(&TOTAL)
    }
}

impl UsageCount {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    /// Counts one more, unless that would pass `limit`.
    pub fn enter(&'static self, limit: usize) -> Option<InFlightGuard> {
        self.add_within(1, limit).then(|| InFlightGuard(self))
    }

    pub(super) fn add_within(&self, amount: usize, limit: usize) -> bool {
        let add = |count: usize| count.checked_add(amount).filter(|sum| *sum <= limit);
        (self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add))
        .is_ok()
    }

    pub(super) fn subtract(&self, amount: usize) {
        self.0.fetch_sub(amount, Ordering::Relaxed);
    }
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        self.0.subtract(1);
    }
}
