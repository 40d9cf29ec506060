//! Stored policy: SQLite or MongoDB behind one trait, and [`LivePolicy`], which keeps the gateway
//! in step with it.
//!
//! A store is a sequence of commits. Each is written whole or not at all, and only on top of the
//! one that its author validated it against.

mod changes;
mod checkpoint;
mod delta;
mod history;
mod live;
mod mongo;
mod open;
mod sqlite;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

pub use changes::{ChangeSet, Preview, WriteError};
pub use checkpoint::Checkpoint;
pub use live::{LivePolicy, Resolution};
pub use open::open;

use crate::clock::{format_time, now_millis};
use crate::document::{Packed, Syntax, parse_json};
use crate::policy::{Edit, RecordKey, RecordKind};

/// The versions of both stores' layout. `docs/how-to/upgrade.md` describes them. A store stays in its format
/// until it gets a record that needs a later one, so that earlier releases can read it until then.
const FIRST_FORMAT: i64 = 1;
const FORMAT_WITH_LOOKUPS: i64 = 2;
const FORMAT_WITH_REVOCATIONS: i64 = 3;
const LAST_FORMAT: i64 = FORMAT_WITH_REVOCATIONS;
/// How deep a stored record may nest.
pub const MAX_DEPTH: usize = 64;

pub trait Store: Send + Sync {
    /// What has happened since a position, or everything.
    fn read<'a>(&'a self, since: Option<&'a Position>) -> Pending<'a, StoreUpdate>;

    /// Makes a commit durable, unless the store has moved on from `base`.
    fn commit<'a>(&'a self, base: &'a Position, commit: Arc<Commit>) -> Pending<'a, Position>;

    /// Waits until all that `read` has shown is durable.
    fn await_durable(&self) -> Pending<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// The latest rollback that an operator has settled.
    fn last_resolved_rollback(&self) -> Pending<'_, Option<ResolvedRollback>>;

    /// Newest first.
    fn history(&self, query: HistoryQuery) -> Pending<'_, Vec<HistoryEntry>>;

    /// The two sides of a change that was committed.
    fn change(&self, id: ChangeId) -> Pending<'_, StoredChange>;

    /// Waits until it is worth reading again, which is a second at most.
    fn changed(&self) -> BoxFuture<'_, ()>;
}

pub type Pending<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// How many commits there have been.
    pub revision: i64,
    /// Tells the last commit from one with the same revision in another history.
    commit_id: String,
    /// Changes when the store is edited without a commit.
    edit_mark: String,
}

/// Tells the other replicas that they may follow a store which has lost commits.
#[derive(Debug)]
pub struct ResolvedRollback {
    pub lost_commit_id: String,
    pub time: String,
}

#[derive(Debug)]
pub struct StoreUpdate {
    pub position: Position,
    /// Whether the store lacks commits that it had. It is then not read past a given position.
    pub has_lost_commits: bool,
    /// The kinds of which `edits` lists every record.
    pub whole: Vec<RecordKind>,
    /// Whether they come from a collection that others edit, and that has not been dropped.
    pub is_shared: bool,
    /// In order: of two for one record, the later holds.
    pub edits: Vec<Edit<Packed>>,
}

#[derive(Debug)]
pub struct Commit {
    pub time: String,
    pub actor: Value,
    pub changes: Vec<RecordChange>,
    /// The last commit that a rollback took away, if this one settles that rollback.
    pub lost_commit_id: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RecordChange {
    pub key: RecordKey,
    pub before: Option<Value>,
    pub after: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChangeId {
    pub revision: i64,
    /// Its place in its commit.
    pub number: i64,
}

/// One change in the history.
#[derive(Debug, PartialEq)]
pub struct HistoryEntry {
    pub id: ChangeId,
    pub time: String,
    pub actor: Value,
    pub key: RecordKey,
}

/// A record before and after a change, in the form of [`delta`].
pub struct StoredChange {
    before: Option<String>,
    after: Option<String>,
}

#[derive(Debug, Default)]
pub struct HistoryQuery {
    pub revision: Option<i64>,
    pub kind: Option<RecordKind>,
    pub id: Option<String>,
    /// Only changes to the permissions of this tenant.
    pub tenant: Option<Value>,
    pub skip: i64,
    pub limit: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("another change came first")]
    Conflict,
    /// A commit that fails with this may still have been made.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The commit is valid, but this store cannot hold it.
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    TooLarge(String),
    #[error(
        "the store was emptied, replaced or restored, and lacks changes that were in force; run \
         `docgate store repair` to write them back, or `docgate store accept` to give them up"
    )]
    RolledBack,
    #[error(
        "the store was emptied, replaced or restored since {0} was written; bring the store back, \
         or delete that file to accept it as it is"
    )]
    BehindCheckpoint(String),
    /// Waiting will not help.
    #[error("the store cannot be used: {0}")]
    Unusable(String),
}

/// The author of a change that no caller made.
pub fn system_actor(id: &str, issuer: &str) -> Value {
    json!({"id": id, "issuer": issuer, "tenant": null, "actor": null})
}

/// The present moment as RFC 3339, to the millisecond.
pub fn timestamp() -> String {
    format_time(now_millis())
}

impl StoreError {
    pub fn is_rollback(&self) -> bool {
        matches!(self, Self::RolledBack | Self::BehindCheckpoint(_))
    }
}

impl StoreUpdate {
    fn unchanged(position: Position) -> Self {
        Self {
            position,
            has_lost_commits: false,
            whole: Vec::new(),
            is_shared: false,
            edits: Vec::new(),
        }
    }

    /// Whether the store was rolled back: it lacks commits, or its records have all gone though no commit
    /// removed them. `count` gives the number of records of a kind at `since`.
    fn is_rollback(&self, since: &Position, count: impl Fn(RecordKind) -> usize) -> bool {
        // Deleting the last rule of a shared collection is an ordinary edit.
        let is_too_many = || {
            self.whole.iter().map(|kind| count(*kind)).sum::<usize>() > usize::from(self.is_shared)
        };
        self.has_lost_commits
            || (self.position.revision == since.revision && self.edits.is_empty() && is_too_many())
    }
}

impl ResolvedRollback {
    /// Whether it settles the loss of `position`, which was in force at `time`. A replica that lagged
    /// has lost another commit than the one that is named.
    fn settles(&self, position: &Position, time: &str) -> bool {
        self.lost_commit_id == position.commit_id || *self.time > *time
    }
}

impl Commit {
    /// The earliest format that can hold it.
    fn format(&self) -> i64 {
        let formats = self.changes.iter().map(|it| format_for(it.key.kind));
        formats.max().unwrap_or(FIRST_FORMAT)
    }
}

impl RecordChange {
    /// As JSON text, the tenant that owns the permission both before and after.
    fn tenant(&self) -> Option<String> {
        let mut sides = self
            .before
            .iter()
            .chain(&self.after)
            .map(|body| body.get("tenant_Id"));
        let tenant = sides.next()??;
        let is_owned =
            self.key.kind == RecordKind::Permissions && sides.all(|other| other == Some(tenant));
        is_owned.then(|| tenant.to_string())
    }
}

/// Text that is not JSON becomes a string, which no loader takes for a record.
fn decode(text: &[u8]) -> Value {
    parse_json(text, Syntax::Strict, MAX_DEPTH)
        .unwrap_or_else(|_| String::from_utf8_lossy(text).into())
}

/// A whole store's records would not fit in memory as trees.
fn packed((key, body): Edit) -> Edit<Packed> {
    (key, body.as_ref().map(Packed::of))
}

fn key(kind: &str, id: String, issuer: String) -> Result<RecordKey, StoreError> {
    let kind = RecordKind::named(kind).ok_or_else(|| {
        StoreError::Unusable(format!("it has a record of the unknown kind {kind:?}"))
    })?;
    Ok(RecordKey { kind, id, issuer })
}

/// The earliest format that can hold a kind.
fn format_for(kind: RecordKind) -> i64 {
    match kind {
        RecordKind::Revocations => FORMAT_WITH_REVOCATIONS,
        RecordKind::Lookups => FORMAT_WITH_LOOKUPS,
        _ => FIRST_FORMAT,
    }
}

fn check_format(found: i64) -> Result<(), StoreError> {
    match found {
        FIRST_FORMAT..=LAST_FORMAT => Ok(()),
        _ => Err(StoreError::Unusable(format!(
            "its format is {found}, and this version of docgate reads only formats {FIRST_FORMAT} to {LAST_FORMAT}"
        ))),
    }
}
