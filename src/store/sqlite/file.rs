//! The connection to whichever file is at the store's path now.
//!
//! SQLite keeps using a file that was deleted or replaced under it, and what it writes there is
//! lost. So the path is looked at before every use, and again before a commit is acknowledged.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use crate::policy::RecordKind;
use crate::store::{FIRST_FORMAT, StoreError, check_format, format_for};

pub(super) struct DatabaseFile {
    path: PathBuf,
    /// `None` while the file is missing or empty.
    connection: Option<Connection>,
    /// As it was when the connection was opened, or last wrote to it.
    seen: Option<FileVersion>,
    /// How many connections there have been.
    generation: u64,
}

#[derive(Clone, Copy, PartialEq)]
struct FileVersion {
    inode: u64,
    bytes: u64,
    modified: Option<SystemTime>,
}

/// "dgat"
const APPLICATION_ID: i64 = 0x6467_6174;
/// SQLite's name for a database with no file.
const IN_MEMORY: &str = ":memory:";
const CHANGES_TABLE: &str = "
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

impl DatabaseFile {
    /// Makes the file if there is none.
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let mut file = Self {
            path: path.to_owned(),
            connection: None,
            seen: None,
            generation: 0,
        };
        file.for_writing().map_err(|error| match error {
            StoreError::Unusable(why) | StoreError::Unavailable(why) => {
                StoreError::Unusable(format!("{}: {why}", path.display()))
            }
            other => other,
        })?;
        Ok(file)
    }

    /// `None` if the file is missing or empty. It is left so, since a copy may be on its way.
    pub(super) fn for_reading(&mut self) -> Result<Option<(&mut Connection, u64)>, StoreError> {
        let current = self.version();
        if current != self.seen {
            self.connection = None;
        }
        if self.connection.is_none() && current.is_some() {
            let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_CREATE;
            self.connection = Some(connect(&self.path, flags)?);
            (self.seen, self.generation) = (current, self.generation + 1);
        }
        Ok(self.connection.as_mut().map(|it| (it, self.generation)))
    }

    pub(super) fn for_writing(&mut self) -> Result<(&mut Connection, u64), StoreError> {
        self.for_reading()?;
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let created = connect(&self.path, OpenFlags::default())?;
                (self.seen, self.generation) = (self.version(), self.generation + 1);
                created
            }
        };
        Ok((self.connection.insert(connection), self.generation))
    }

    /// Fails unless the commit just made went to the file that is at the path.
    pub(super) fn confirm_write(&mut self) -> Result<(), StoreError> {
        let current = self.version();
        if current.map(|it| it.inode) != self.seen.map(|it| it.inode) {
            return Err(StoreError::Unavailable(
                "its file was replaced during the write".to_owned(),
            ));
        }
        self.seen = current;
        Ok(())
    }

    fn version(&self) -> Option<FileVersion> {
        let is_file = self.path != Path::new(IN_MEMORY);
        let metadata = fs::metadata(&self.path)
            .ok()
            .filter(|it| is_file && it.len() > 0)?;
        Some(FileVersion {
            #[cfg(unix)]
            inode: std::os::unix::fs::MetadataExt::ino(&metadata),
            // Elsewhere an open file cannot be replaced.
            #[cfg(not(unix))]
            inode: 0,
            bytes: metadata.len(),
            modified: metadata.modified().ok(),
        })
    }
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, StoreError> {
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.pragma_update(None, "synchronous", "EXTRA")?;
    connection.pragma_update(None, "fullfsync", true)?;
    if number(&connection, "PRAGMA application_id")? != APPLICATION_ID {
        initialize(&mut connection)?;
    }
    check_format(number(&connection, "PRAGMA user_version")?)?;
    // A write-ahead log that outlived its file would be replayed into a restored one. The change
    // of mode fails while another process has the file open in the old mode, which does no harm.
    connection
        .pragma_update(None, "journal_mode", "DELETE")
        .ok();
    Ok(connection)
}

fn initialize(connection: &mut Connection) -> Result<(), StoreError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    match number(&transaction, "PRAGMA application_id")? {
        // Another process came first.
        APPLICATION_ID => {}
        0 if number(&transaction, "SELECT count(*) FROM sqlite_schema")? == 0 => {
            transaction.execute_batch(&records_table(FIRST_FORMAT))?;
            transaction.execute_batch(CHANGES_TABLE)?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", FIRST_FORMAT)?;
        }
        _ => {
            return Err(StoreError::Unusable(
                "it is another program's database".to_owned(),
            ));
        }
    }
    Ok(transaction.commit()?)
}

/// Raises the file to `format`, inside the transaction of the commit that needs it.
pub(super) fn migrate(transaction: &Connection, format: i64) -> rusqlite::Result<()> {
    if number(transaction, "PRAGMA user_version")? >= format {
        return Ok(());
    }
    // SQLite cannot alter a constraint, so the table is made anew.
    transaction.execute_batch(&format!(
        "ALTER TABLE records RENAME TO earlier_records;
         {}
         INSERT INTO records SELECT kind, id, issuer, body FROM earlier_records;
         DROP TABLE earlier_records;",
        records_table(format)
    ))?;
    transaction.pragma_update(None, "user_version", format)
}

fn records_table(format: i64) -> String {
    let kinds = (RecordKind::ALL.into_iter()).filter(|kind| format_for(*kind) <= format);
    let kinds = Vec::from_iter(kinds.map(|kind| format!("'{}'", kind.name()))).join(", ");
    format!(
        "CREATE TABLE records (
    kind TEXT NOT NULL CHECK (kind IN ({kinds})),
    id TEXT NOT NULL,
    issuer TEXT NOT NULL DEFAULT '',
    body TEXT NOT NULL,
    PRIMARY KEY (kind, id, issuer)
) STRICT, WITHOUT ROWID;"
    )
}

pub(super) fn number(connection: &Connection, query: &str) -> rusqlite::Result<i64> {
    connection.query_row(query, [], |row| row.get(0))
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(
                ErrorCode::DatabaseBusy
                | ErrorCode::DatabaseLocked
                | ErrorCode::DiskFull
                | ErrorCode::ReadOnly
                | ErrorCode::CannotOpen
                | ErrorCode::SystemIoFailure,
            ) => Self::Unavailable(error.to_string()),
            _ => Self::Unusable(error.to_string()),
        }
    }
}
