//! Removes the revocations and the role assignments that have ended. They have no effect from
//! that moment, whether or not the store can be written.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use super::admission::on_thread;
use super::assignments::Assignments;
use super::state::Admin;
use crate::clock::now_millis;
use crate::policy::{Catalog, Edit, Record};
use crate::store::system_actor;
use crate::supervisor::CriticalTask;

const INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(30);
/// The most records in one commit, so that an operator's change never waits long.
const BATCH: usize = 1000;

/// Never returns.
pub(super) async fn run(admin: Arc<Admin>) {
    let _task = CriticalTask("removing expired records");
    loop {
        sleep(INTERVAL).await;
        let (now, live) = (now_millis(), Arc::clone(&admin.live));
        if (live.catalog()).is_none_or(|catalog| catalog.expired(now).next().is_none()) {
            continue;
        }
        let actor = system_actor("docgate:expiry", "");
        let plan = move |catalog: &Catalog| {
            let edits = catalog
                .expired(now)
                .take(BATCH)
                .map(|it| remainder(it, now));
            Ok((Vec::from_iter(edits).into(), ()))
        };
        let write = async move { live.write(&actor, plan).await };
        if let Err(error) = on_thread(Arc::clone(&admin.user_threads), write).await {
            tracing::warn!("expired records stay in the store for now, with no effect: {error}");
            sleep(RETRY).await;
        }
    }
}

fn remainder(record: &Record, now: i64) -> Edit {
    let body = record.body.unpack();
    let account = body.as_object().filter(|_| record.key.kind.is_account());
    let rest = account.map(|it| Assignments::of(Some(&body), now).written_to(it.clone()));
    (record.key.clone(), rest.map(Value::from))
}
