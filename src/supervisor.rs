//! Stops the process when a background task dies. A gateway that no longer follows its store or
//! its keys would go on allowing what has been revoked.

use std::sync::{LazyLock, OnceLock};
use std::thread;

use tokio_util::sync::CancellationToken;

/// Held by a task or a thread that the gateway cannot do without, and names its job. Such a task is
/// an endless loop, so only a panic ends it unasked.
pub struct CriticalTask(pub &'static str);

static FAILED_JOB: OnceLock<&str> = OnceLock::new();
static HAS_FAILED: LazyLock<CancellationToken> = LazyLock::new(CancellationToken::new);

impl Drop for CriticalTask {
    fn drop(&mut self) {
        if thread::panicking() {
            FAILED_JOB.get_or_init(|| self.0);
            HAS_FAILED.cancel();
        }
    }
}

/// Resolves once a critical task has died.
pub async fn failure() {
    HAS_FAILED.cancelled().await;
}

pub fn failed_job() -> Option<&'static str> {
    FAILED_JOB.get().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_is_a_failure_and_one_that_is_stopped_is_not() {
        let stopped = tokio::spawn(async {
            let _task = CriticalTask("stopped");
            std::future::pending::<()>().await;
        });
        tokio::task::yield_now().await;
        stopped.abort();
        assert!(stopped.await.unwrap_err().is_cancelled());
        assert_eq!(failed_job(), None);

        tokio::spawn(async {
            let _task = CriticalTask("broken");
            tokio::task::yield_now().await;
            panic!("on purpose");
        });
        failure().await;
        assert_eq!(failed_job(), Some("broken"));
    }
}
