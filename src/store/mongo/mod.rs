//! The store for several replicas. It needs no transactions, so a standalone server will do.
//!
//! A writer first inserts its changes as a batch, which means nothing yet. It then inserts one
//! commit that names the batch, with the next revision as its `_id`. That insert is atomic, and
//! only one writer can win it. A record is whatever its last committed change made it.

mod acl_collection;
mod driver;
mod read;
mod watch;
mod write;

use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use mongodb::bson::{Document, doc};
use mongodb::{Collection, Database, IndexModel};
use tokio::sync::OnceCell;

use super::{
    ChangeId, Commit, HistoryEntry, HistoryQuery, Pending, Position, ResolvedRollback, Store,
    StoreError, StoreUpdate, StoredChange,
};
use crate::policy::RecordKind;
use acl_collection::AclCollection;
use driver::{CHANGES, COMMITS, await_journal, code, database, with_timeout};
use watch::Watcher;

/// How many changes go in one command.
const CHUNK: usize = 1000;
const UNAUTHORIZED: i32 = 13;
const NAMESPACE_EXISTS: i32 = 48;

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

/// Makes the collections, with a schema that keeps out a change that names no record.
async fn prepare(database: &Database) -> Result<(), StoreError> {
    let names = with_timeout(database.list_collection_names()).await??;
    if [COMMITS, CHANGES]
        .iter()
        .all(|wanted| names.iter().any(|name| name == wanted))
    {
        return Ok(());
    }
    let create = async |name: &str, schema: Document| match with_timeout(
        database.create_collection(name).validator(schema),
    )
    .await?
    {
        Err(error) if code(&error) != Some(NAMESPACE_EXISTS) => Err(StoreError::from(error)),
        _ => Ok(()),
    };
    create(CHANGES, schema_of_changes()).await?;
    let indexes = [
        doc! {"revision": 1, "number": 1},
        doc! {"id": 1, "replaced": 1},
    ];
    let indexes = indexes.map(|keys| IndexModel::builder().keys(keys).build());
    with_timeout(
        database
            .collection::<Document>(CHANGES)
            .create_indexes(indexes),
    )
    .await??;
    let long = of_type("long");
    create(
        COMMITS,
        schema(doc! {"_id": &long, "batch": of_type("objectId"), "format": &long}),
    )
    .await
}

/// A collection that an earlier release made has a schema that keeps out the kinds added since.
async fn allow_every_kind(changes: &Collection<Document>) -> Result<(), StoreError> {
    let database = changes.client().database(&changes.namespace().db);
    let listed = with_timeout(database.list_collections().filter(doc! {"name": CHANGES})).await??;
    let listed: Vec<_> = with_timeout(listed.try_collect()).await??;
    let schema = schema_of_changes();
    if listed
        .iter()
        .all(|it| it.options.validator.as_ref().is_none_or(|it| *it == schema))
    {
        return Ok(());
    }
    let command = doc! {"collMod": CHANGES, "validator": schema};
    match with_timeout(database.run_command(command.clone())).await? {
        Err(error) if code(&error) == Some(UNAUTHORIZED) => Err(StoreError::Unfit(format!(
            "the store must be migrated before it can hold this kind of record, and its user may not run `collMod`; \
             run this once as one who may: db.runCommand({command})"
        ))),
        outcome => Ok(outcome.map(drop)?),
    }
}

fn schema_of_changes() -> Document {
    let (text, kinds) = (
        of_type("string"),
        RecordKind::ALL.map(RecordKind::name).to_vec(),
    );
    schema(doc! {
        "revision": of_type("long"), "batch": of_type("objectId"), "time": &text,
        "kind": {"enum": kinds}, "id": &text, "issuer": &text,
    })
}

fn schema(fields: Document) -> Document {
    let required: Vec<_> = fields.keys().cloned().collect();
    doc! {"$jsonSchema": {"required": required, "properties": fields}}
}

fn of_type(name: &str) -> Document {
    doc! {"bsonType": name}
}

impl From<mongodb::bson::document::ValueAccessError> for StoreError {
    fn from(error: mongodb::bson::document::ValueAccessError) -> Self {
        Self::Unusable(format!(
            "a document in `{COMMITS}` or `{CHANGES}` is damaged: {error}"
        ))
    }
}
