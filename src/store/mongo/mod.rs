//! The store for several replicas. It needs no transactions, so a standalone server will do.
//!
//! A writer first inserts its changes as a batch, which means nothing yet. It then inserts one
//! commit that names the batch, with the next revision as its `_id`. That insert is atomic, and
//! only one writer can win it. A record is whatever its last committed change made it.

mod acl_collection;
mod driver;
mod read;
mod schema;
mod watch;
mod write;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use mongodb::bson::Document;
use mongodb::{Collection, Database};
use tokio::sync::OnceCell;

use super::{
    ChangeId, Commit, HistoryEntry, HistoryQuery, Pending, Position, ResolvedRollback, Store,
    StoreError, StoreUpdate, StoredChange,
};

use acl_collection::AclCollection;
use driver::{CHANGES, COMMITS, await_journal, database};
use schema::prepare;
use watch::Watcher;

/// How many changes go in one command.
const CHUNK: usize = 1000;

pub(super) struct Mongo {
    url: String,
    acl_collection: Option<String>,
    database: OnceCell<Database>,
    connected: OnceCell<Connected>,
}

struct Connected {
    commits: Collection<Document>,
    changes: Collection<Document>,
    acl_rules: Option<AclCollection>,
    watcher: Watcher,
}

impl Mongo {
    pub(super) fn new(url: String, acl_collection: Option<String>) -> Self {
        Self {
            url,
            acl_collection,
            database: OnceCell::new(),
            connected: OnceCell::new(),
        }
    }

    async fn connected(&self) -> Result<&Connected, StoreError> {
        let connect = || async {
            let database = self
                .database
                .get_or_try_init(|| database(&self.url))
                .await?;
            prepare(database).await?;
            let acl_rules = self.acl_collection.as_deref();
            Ok(Connected {
                commits: database.collection(COMMITS),
                changes: database.collection(CHANGES),
                acl_rules: acl_rules.map(|name| AclCollection::new(database, name)),
                watcher: Watcher::start(database, acl_rules),
            })
        };
        self.connected.get_or_try_init(connect).await
    }
}

impl Store for Mongo {
    fn read<'a>(&'a self, since: Option<&'a Position>) -> Pending<'a, StoreUpdate> {
        Box::pin(async move { self.connected().await?.read(since).await })
    }

    fn commit<'a>(&'a self, base: &'a Position, commit: Arc<Commit>) -> Pending<'a, Position> {
        Box::pin(async move {
            // A database that was dropped has lost its schemas and indexes too.
            if let Some(database) = self
                .database
                .get()
                .filter(|_| commit.lost_commit_id.is_some())
            {
                prepare(database).await?;
            }
            self.connected().await?.commit(base, &commit).await
        })
    }

    fn last_resolved_rollback(&self) -> Pending<'_, Option<ResolvedRollback>> {
        Box::pin(async move { self.connected().await?.last_resolved_rollback().await })
    }

    fn await_durable(&self) -> Pending<'_, ()> {
        Box::pin(async move { await_journal(&self.connected().await?.changes).await })
    }

    fn history(&self, query: HistoryQuery) -> Pending<'_, Vec<HistoryEntry>> {
        Box::pin(async move { self.connected().await?.history(query).await })
    }

    fn change(&self, id: ChangeId) -> Pending<'_, StoredChange> {
        Box::pin(async move { self.connected().await?.change(id).await })
    }

    fn changed(&self) -> BoxFuture<'_, ()> {
        match self.connected.get() {
            Some(connected) => Box::pin(connected.watcher.changed()),
            None => Box::pin(tokio::time::sleep(watch::POLL)),
        }
    }
}

impl From<mongodb::bson::document::ValueAccessError> for StoreError {
    fn from(error: mongodb::bson::document::ValueAccessError) -> Self {
        Self::Unusable(format!(
            "a document in `{COMMITS}` or `{CHANGES}` is damaged: {error}"
        ))
    }
}
