//! Tells when to read again: at once with a change stream, or else by the clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use mongodb::Database;
use mongodb::bson::{Document, doc};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::driver::{COMMITS, code};
use crate::supervisor::CriticalTask;

/// Without a change stream.
pub(super) const POLL: Duration = Duration::from_millis(100);
/// With one, which may have died unnoticed.
const HEARTBEAT: Duration = Duration::from_secs(1);
const NOT_A_REPLICA_SET: i32 = 40573;

pub(super) struct Watcher {
    signal: Arc<ChangeSignal>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct ChangeSignal {
    changed: Notify,
    streaming: AtomicBool,
}

impl Watcher {
    pub(super) fn start(database: &Database, acl_rules: Option<&str>) -> Self {
        let collections: Vec<_> = [COMMITS].into_iter().chain(acl_rules).collect();
        let pipeline = [
            doc! {"$match": {"ns.coll": {"$in": collections}}},
            doc! {"$project": {"operationType": 1}},
        ];
        let signal = Arc::<ChangeSignal>::default();
        let task = tokio::spawn(watch(database.clone(), pipeline, Arc::clone(&signal)));
        Self {
            signal,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub(super) async fn changed(&self) {
        let streaming = self.signal.streaming.load(Ordering::Relaxed);
        let longest = if streaming { HEARTBEAT } else { POLL };
        timeout(longest, self.signal.changed.notified()).await.ok();
    }
}

/// An event only triggers a read, so a missed one loses nothing and the stream need not be resumed.
async fn watch(database: Database, pipeline: [Document; 2], signal: Arc<ChangeSignal>) {
    let _task = CriticalTask("the store's change stream");
    loop {
        match database.watch().pipeline(pipeline.clone()).await {
            Ok(stream) => {
                let mut events = stream.with_type::<Document>();
                tracing::info!("following the store with a change stream");
                signal.streaming.store(true, Ordering::Relaxed);
                signal.changed.notify_one();
                while let Ok(Some(_)) = events.try_next().await {
                    signal.changed.notify_one();
                }
                signal.streaming.store(false, Ordering::Relaxed);
            }
            Err(error) if code(&error) == Some(NOT_A_REPLICA_SET) => {
                return tracing::info!(
                    "MongoDB is a standalone server, so the store is polled every {POLL:?}"
                );
            }
            Err(_) => {}
        }
        sleep(HEARTBEAT).await;
    }
}
