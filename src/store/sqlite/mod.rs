//! The default store: one SQLite file.

mod file;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;
use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};
use serde_json::Value;

use super::delta::{self, EncodedChange};
use super::{
    ChangeId, Commit, HistoryEntry, HistoryQuery, Pending, Position, ResolvedRollback, Store,
    StoreError, StoreUpdate, StoredChange, decode, key, packed,
};
use crate::policy::{RecordKey, RecordKind};
use crate::sync::lock;
use file::{DatabaseFile, migrate, number};

pub(super) struct Sqlite(Arc<Mutex<DatabaseFile>>);

/// How often to look for what another process has written.
const POLL: Duration = Duration::from_millis(100);
const INDEX: &str = "CREATE INDEX IF NOT EXISTS changes_by_record ON changes (kind, id, issuer)";
const ROLLBACKS: &str =
    "CREATE TABLE IF NOT EXISTS rollbacks (lost TEXT NOT NULL, time TEXT NOT NULL) STRICT";
const SUPERSEDE: &str = "
UPDATE changes SET after = ?1
WHERE rowid = (SELECT max(rowid) FROM changes WHERE (kind, id, issuer) = (?2, ?3, ?4)) AND after = ?5";

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(Mutex::new(DatabaseFile::open(path)?))))
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DatabaseFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Pending<'static, T> {
        let file = Arc::clone(&self.0);
        Box::pin(async {
            let done = tokio::task::spawn_blocking(move || work(&mut lock(&file))).await;
            done.map_err(|error| StoreError::Unavailable(error.to_string()))?
        })
    }
}

impl Store for Sqlite {
    fn read<'a>(&'a self, since: Option<&'a Position>) -> Pending<'a, StoreUpdate> {
        let since = since.cloned();
        self.run(move |file| read(file, since.as_ref()))
    }

    fn commit<'a>(&'a self, base: &'a Position, commit: Arc<Commit>) -> Pending<'a, Position> {
        let base = base.clone();
        self.run(move |file| {
            let reached = write(file, base, &commit)?;
            file.confirm_write().map(|()| reached)
        })
    }

    fn last_resolved_rollback(&self) -> Pending<'_, Option<ResolvedRollback>> {
        self.run(|file| match file.for_reading()? {
            Some((connection, _)) if connection.table_exists(None, "rollbacks")? => {
                let query = "SELECT lost, time FROM rollbacks ORDER BY rowid DESC LIMIT 1";
                let resolved = connection.query_row(query, [], |row| {
                    Ok(ResolvedRollback {
                        lost_commit_id: row.get(0)?,
                        time: row.get(1)?,
                    })
                });
                Ok(resolved.optional()?)
            }
            _ => Ok(None),
        })
    }

    fn history(&self, query: HistoryQuery) -> Pending<'_, Vec<HistoryEntry>> {
        self.run(move |file| match file.for_reading()? {
            Some((connection, _)) => history(connection, &query),
            None => Ok(Vec::new()),
        })
    }

    fn change(&self, id: ChangeId) -> Pending<'_, StoredChange> {
        self.run(move |file| {
            let (connection, _) = file.for_reading()?.ok_or_else(delta::damaged)?;
            let query = "SELECT before, after FROM changes WHERE (revision, number) = (?, ?)";
            let sides = |row: &Row| {
                Ok(StoredChange {
                    before: row.get(0)?,
                    after: row.get(1)?,
                })
            };
            let found = connection
                .prepare_cached(query)?
                .query_row([id.revision, id.number], sides);
            found.optional()?.ok_or_else(delta::damaged)
        })
    }

    fn changed(&self) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(POLL))
    }
}

/// Another connection may have changed anything, so after one has written, all is read again.
fn read(file: &mut DatabaseFile, since: Option<&Position>) -> Result<StoreUpdate, StoreError> {
    let Some((connection, generation)) = file.for_reading()? else {
        return Ok(StoreUpdate {
            has_lost_commits: since.is_some_and(|since| since.revision > 0),
            whole: RecordKind::ALL.into(),
            ..StoreUpdate::unchanged(Position::default())
        });
    };
    let transaction = connection.transaction()?;
    let mut update = StoreUpdate::unchanged(position(&transaction, generation)?);
    if let Some(since) = since {
        update.has_lost_commits = commit_id(&transaction, since.revision)? != since.commit_id;
        if update.has_lost_commits || *since == update.position {
            return Ok(update);
        }
    }
    update.whole = RecordKind::ALL.into();
    let mut statement = transaction.prepare("SELECT kind, id, issuer, body FROM records")?;
    let edits =
        statement.query_and_then([], |row| Ok(packed((key_of(row)?, json(row, "body")?))))?;
    update.edits = edits.collect::<Result<_, StoreError>>()?;
    Ok(update)
}

fn write(file: &mut DatabaseFile, base: Position, commit: &Commit) -> Result<Position, StoreError> {
    let (connection, generation) = file.for_writing()?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if position(&transaction, generation)? != base {
        return Err(StoreError::Conflict);
    }
    migrate(&transaction, commit.format())?;
    let (revision, actor) = (base.revision + 1, commit.actor.to_string());
    for (number, change) in (0_i64..).zip(&commit.changes) {
        let (kind, id, issuer) = (change.key.kind.name(), &change.key.id, &change.key.issuer);
        let EncodedChange {
            stored: StoredChange { before, after },
            superseded,
        } = delta::encode(change);
        if let Some(text) = superseded {
            let reference = delta::reference_to(ChangeId { revision, number });
            transaction.execute_batch(INDEX)?;
            transaction
                .prepare_cached(SUPERSEDE)?
                .execute(params![reference, kind, id, issuer, text])?;
        }
        match &after {
            Some(body) => transaction
                .prepare_cached("REPLACE INTO records VALUES (?, ?, ?, ?)")?
                .execute(params![kind, id, issuer, body])?,
            None => transaction
                .prepare_cached("DELETE FROM records WHERE (kind, id, issuer) = (?, ?, ?)")?
                .execute(params![kind, id, issuer])?,
        };
        transaction
            .prepare_cached("INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                revision,
                number,
                commit.time,
                actor,
                kind,
                id,
                issuer,
                change.tenant(),
                before,
                after
            ])?;
    }
    if let Some(lost) = &commit.lost_commit_id {
        transaction.execute_batch(ROLLBACKS)?;
        transaction.execute("INSERT INTO rollbacks VALUES (?, ?)", [lost, &commit.time])?;
    }
    let reached = position(&transaction, generation)?;
    transaction.commit()?;
    Ok(reached)
}

fn history(connection: &Connection, query: &HistoryQuery) -> Result<Vec<HistoryEntry>, StoreError> {
    let mut statement = connection.prepare_cached(
        "SELECT revision, number, time, actor, kind, id, issuer FROM changes
         WHERE (?1 IS NULL OR kind = ?1) AND (?2 IS NULL OR id = ?2) AND (?3 IS NULL OR tenant = ?3)
           AND (?6 IS NULL OR revision = ?6)
         ORDER BY revision DESC, number DESC LIMIT ?4 OFFSET ?5",
    )?;
    let (kind, tenant) = (
        query.kind.map(RecordKind::name),
        query.tenant.as_ref().map(Value::to_string),
    );
    let entries = statement.query_and_then(
        params![
            kind,
            query.id,
            tenant,
            query.limit,
            query.skip,
            query.revision
        ],
        |row| {
            Ok(HistoryEntry {
                id: ChangeId {
                    revision: row.get("revision")?,
                    number: row.get("number")?,
                },
                time: row.get("time")?,
                actor: json(row, "actor")?.unwrap_or_default(),
                key: key_of(row)?,
            })
        },
    )?;
    entries.collect()
}

fn position(connection: &Connection, generation: u64) -> Result<Position, StoreError> {
    let revision = number(connection, "SELECT coalesce(max(revision), 0) FROM changes")?;
    let data_version = number(connection, "PRAGMA data_version")?;
    Ok(Position {
        revision,
        commit_id: commit_id(connection, revision)?,
        edit_mark: format!("{generation} {data_version}"),
    })
}

/// A commit's time stands for its id. Empty if there is no such commit.
fn commit_id(connection: &Connection, revision: i64) -> rusqlite::Result<String> {
    let query = "SELECT time FROM changes WHERE revision = ? LIMIT 1";
    let time = connection.query_row(query, [revision], |row| row.get(0));
    Ok(time.optional()?.unwrap_or_default())
}

fn key_of(row: &Row) -> Result<RecordKey, StoreError> {
    key(
        &row.get::<_, String>("kind")?,
        row.get("id")?,
        row.get("issuer")?,
    )
}

fn json(row: &Row, column: &str) -> rusqlite::Result<Option<Value>> {
    Ok(row.get_ref(column)?.as_bytes().ok().map(decode))
}
