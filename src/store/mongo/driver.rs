//! The MongoDB driver as the store uses it: durable, bounded in time, and with no URL in an error.

use std::time::Duration;

use futures_util::TryStreamExt;
use mongodb::bson::{Document, doc};
use mongodb::error::{Error, ErrorKind, WriteFailure};
use mongodb::options::{ClientOptions, ReadConcern, ReadPreference, WriteConcern};
use mongodb::{Client, Collection, Cursor, Database};

use crate::store::StoreError;

/// How long to look for a server, unless the URL says.
const SELECTION_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server that has accepted a command may take over it.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const COMMITS: &str = "docgate_commits";

pub(super) const CHANGES: &str = "docgate_changes";

pub(super) async fn database(url: &str) -> Result<Database, StoreError> {
    let mut options = with_timeout(ClientOptions::parse(url)).await??;
    options
        .server_selection_timeout
        .get_or_insert(SELECTION_TIMEOUT);
    options.app_name.get_or_insert_with(|| "docgate".to_owned());
    // Whatever the URL says: a policy that a failover can take back must not be acted on.
    options.selection_criteria = Some(ReadPreference::Primary.into());
    options.read_concern = Some(ReadConcern::majority());
    options.write_concern = Some(journaled(WriteConcern::majority()));
    let database = Client::with_options(options)?.default_database();
    database.ok_or_else(|| StoreError::Unusable("its URL names no database".to_owned()))
}

/// Waits until the server's journal holds all earlier writes.
///
/// MongoDB leaves the journal of a majority write to replication, which a standalone server skips.
/// It does wait for that of a write to one node, even one that changes nothing.
pub(super) async fn await_journal(collection: &Collection<Document>) -> Result<(), StoreError> {
    let nothing = collection.delete_one(doc! {"_id": {"$in": []}});
    with_timeout(nothing.write_concern(journaled(WriteConcern::nodes(1)))).await??;
    Ok(())
}

fn journaled(mut concern: WriteConcern) -> WriteConcern {
    concern.journal = Some(true);
    concern
}

pub(super) async fn all(
    query: impl IntoFuture<Output = Result<Cursor<Document>, Error>>,
) -> Result<Vec<Document>, StoreError> {
    Ok(with_timeout(with_timeout(query).await??.try_collect()).await??)
}

/// The driver would wait for ever on a server that has frozen.
pub(super) async fn with_timeout<F: IntoFuture>(command: F) -> Result<F::Output, StoreError> {
    let answer = tokio::time::timeout(COMMAND_TIMEOUT, command).await;
    answer.map_err(|_| {
        StoreError::Unavailable(format!("MongoDB did not answer in {COMMAND_TIMEOUT:?}"))
    })
}

pub(super) fn code(error: &Error) -> Option<i32> {
    match &*error.kind {
        ErrorKind::Command(error) => Some(error.code),
        ErrorKind::Write(WriteFailure::WriteError(error)) => Some(error.code),
        _ => None,
    }
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self::Unavailable(match &*error.kind {
            ErrorKind::ServerSelection { .. } => "no MongoDB primary can be reached".to_owned(),
            kind => kind.to_string(),
        })
    }
}
