//! The default store: one SQLite file.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use rusqlite::{Connection, ErrorCode, Row, TransactionBehavior, params};
use serde_json::Value;

use super::{
    Commit, FORMAT, HistoryEntry, HistoryQuery, Pending, Position, RecordChange, Store, StoreError,
    StoreUpdate, check_format, decode, key,
};
use crate::policy::{RecordKey, RecordKind};

pub(super) struct Sqlite(Arc<Mutex<Connection>>);

/// "dgat"
const APPLICATION_ID: i64 = 0x6467_6174;
/// How often to look for what another process has written.
const POLL: Duration = Duration::from_millis(250);
const SCHEMA: &str = "
CREATE TABLE records (
    kind TEXT NOT NULL CHECK (kind IN ('acl', 'roles', 'models', 'permissions', 'users', 'tools')),
    id TEXT NOT NULL,
    issuer TEXT NOT NULL DEFAULT '',
    body TEXT NOT NULL,
    PRIMARY KEY (kind, id, issuer)
) STRICT, WITHOUT ROWID;
CREATE TABLE changes (
    revision INTEGER NOT NULL,
    number INTEGER NOT NULL,
    time TEXT NOT NULL,
    actor TEXT NOT NULL,
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    issuer TEXT NOT NULL,
    tenant TEXT,
    before TEXT,
    after TEXT,
    PRIMARY KEY (revision, number)
) STRICT;";

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let named = |error| match error {
            StoreError::Unusable(why) => StoreError::Unusable(format!("{}: {why}", path.display())),
            other => other,
        };
        let connection = connect(path).map_err(named)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, StoreError> + Send + 'static,
    ) -> Pending<'static, T> {
        let connection = Arc::clone(&self.0);
        let work = move || work(&mut connection.lock().unwrap_or_else(PoisonError::into_inner));
        Box::pin(async {
            let done = tokio::task::spawn_blocking(work).await;
            done.map_err(|error| StoreError::Unavailable(error.to_string()))?
        })
    }
}

impl Store for Sqlite {
    fn read<'a>(&'a self, since: Option<&'a Position>) -> Pending<'a, StoreUpdate> {
        let since = since.cloned();
        self.run(move |connection| read(connection, since.as_ref()))
    }

    fn commit<'a>(&'a self, base: &'a Position, commit: Arc<Commit>) -> Pending<'a, Position> {
        let base = base.clone();
        self.run(move |connection| write(connection, base, &commit))
    }

    fn history(&self, query: HistoryQuery) -> Pending<'_, Vec<HistoryEntry>> {
        self.run(move |connection| history(connection, &query))
    }

    fn changed(&self) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(POLL))
    }
}

fn connect(path: &Path) -> Result<Connection, StoreError> {
    let mut connection = Connection::open(path)?;
    connection.pragma_update(None, "synchronous", "FULL")?;
    connection.pragma_update(None, "fullfsync", true)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    match number(&transaction, "PRAGMA application_id")? {
        APPLICATION_ID => check_format(number(&transaction, "PRAGMA user_version")?)?,
        0 if number(&transaction, "SELECT count(*) FROM sqlite_schema")? == 0 => {
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", FORMAT)?;
        }
        _ => {
            return Err(StoreError::Unusable(
                "it is another program's database".to_owned(),
            ));
        }
    }
    transaction.commit()?;
    connection.pragma_update(None, "journal_mode", "WAL")?;
    // So that a copy of the file without its log is not an older policy.
    connection.pragma_update(None, "wal_autocheckpoint", 1)?;
    Ok(connection)
}

/// Another connection may have changed anything, so after one has written, all is read again.
fn read(connection: &mut Connection, since: Option<&Position>) -> Result<StoreUpdate, StoreError> {
    let transaction = connection.transaction()?;
    let mut update = StoreUpdate {
        position: position(&transaction)?,
        whole: Vec::new(),
        edits: Vec::new(),
    };
    if since != Some(&update.position) {
        update.whole = RecordKind::ALL.into();
        let mut statement = transaction.prepare("SELECT kind, id, issuer, body FROM records")?;
        let edits = statement.query_and_then([], |row| Ok((key_of(row)?, json(row, "body")?)))?;
        update.edits = edits.collect::<Result<_, StoreError>>()?;
    }
    Ok(update)
}

fn write(
    connection: &mut Connection,
    base: Position,
    commit: &Commit,
) -> Result<Position, StoreError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if position(&transaction)? != base {
        return Err(StoreError::Conflict);
    }
    let (revision, actor) = (base.revision + 1, commit.actor.to_string());
    for (number, change) in (0_i64..).zip(&commit.changes) {
        let (kind, id, issuer) = (change.key.kind.name(), &change.key.id, &change.key.issuer);
        let [before, after] =
            [&change.before, &change.after].map(|body| body.as_ref().map(Value::to_string));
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
    transaction.commit()?;
    Ok(Position { revision, ..base })
}

fn history(connection: &Connection, query: &HistoryQuery) -> Result<Vec<HistoryEntry>, StoreError> {
    let mut statement = connection.prepare_cached(
        "SELECT * FROM changes
         WHERE (?1 IS NULL OR kind = ?1) AND (?2 IS NULL OR id = ?2) AND (?3 IS NULL OR tenant = ?3)
         ORDER BY revision DESC, number DESC LIMIT ?4 OFFSET ?5",
    )?;
    let (kind, tenant) = (
        query.kind.map(RecordKind::name),
        query.tenant.as_ref().map(Value::to_string),
    );
    let entries = statement.query_and_then(
        params![kind, query.id, tenant, query.limit, query.skip],
        |row| {
            Ok(HistoryEntry {
                revision: row.get("revision")?,
                time: row.get("time")?,
                actor: json(row, "actor")?.unwrap_or_default(),
                change: RecordChange {
                    key: key_of(row)?,
                    before: json(row, "before")?,
                    after: json(row, "after")?,
                },
            })
        },
    )?;
    entries.collect()
}

fn position(connection: &Connection) -> Result<Position, StoreError> {
    Ok(Position {
        revision: number(connection, "SELECT coalesce(max(revision), 0) FROM changes")?,
        mark: number(connection, "PRAGMA data_version")?.to_string(),
    })
}

fn number(connection: &Connection, query: &str) -> rusqlite::Result<i64> {
    connection.query_row(query, [], |row| row.get(0))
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

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked | ErrorCode::DiskFull) => {
                Self::Unavailable(error.to_string())
            }
            _ => Self::Unusable(error.to_string()),
        }
    }
}
