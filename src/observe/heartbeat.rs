//! Shows that each worker's thread still runs its tasks.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::sync::{PerWorker, lock};

/// `None` until the worker has started.
pub struct Heartbeats(PerWorker<Mutex<Option<Instant>>>);

/// Long enough that a worker which is only busy is not taken for a stuck one.
const STUCK_AFTER: Duration = Duration::from_secs(10);

impl Heartbeats {
    pub(super) fn new(workers: usize) -> Self {
        Self(PerWorker::new(workers))
    }

    /// Each worker calls this from a timer, on its own thread.
    pub fn beat(&self) {
        *lock(self.0.local()) = Some(Instant::now());
    }

    pub(super) fn is_any_stuck(&self) -> bool {
        let mut beats = self.0.all().filter_map(|beat| *lock(beat));
        beats.any(|beat| beat.elapsed() > STUCK_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sync::set_worker_number;

    #[tokio::test(start_paused = true)]
    async fn one_silent_worker_counts_however_lively_the_others_are() {
        let heartbeats = Heartbeats::new(2);
        let beat = |worker| {
            set_worker_number(worker);
            heartbeats.beat();
        };
        [0, 1].into_iter().for_each(beat);
        tokio::time::advance(STUCK_AFTER).await;
        beat(0);
        assert!(!heartbeats.is_any_stuck());
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(heartbeats.is_any_stuck());
        beat(1);
        assert!(!heartbeats.is_any_stuck());
    }
}
