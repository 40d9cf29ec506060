//! A file that names the last commit that was in force, so that a gateway also notices a rollback
//! that happened while it was stopped.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use super::{Position, Store, StoreError, timestamp};
use crate::policy::RecordKind;

#[derive(Clone)]
pub struct Checkpoint(pub PathBuf);

/// What was in force.
struct Saved {
    position: Position,
    time: String,
    /// Those of which the store had records.
    kinds: Vec<RecordKind>,
}

impl Checkpoint {
    /// Fails if the store has lost what the file names, unless that was resolved.
    pub(super) async fn check(&self, store: &dyn Store) -> Result<(), StoreError> {
        let Some(Saved {
            position,
            time,
            kinds,
        }) = self.read()?
        else {
            return Ok(());
        };
        let update = store.read(Some(&position)).await?;
        if !update.is_rollback(&position, |kind| kinds.contains(&kind).into()) {
            return Ok(());
        }
        match store.last_resolved_rollback().await? {
            Some(resolved) if resolved.settles(&position, &time) => Ok(()),
            _ => Err(StoreError::BehindCheckpoint(self.0.display().to_string())),
        }
    }

    /// `None` if there is no such file.
    fn read(&self) -> Result<Option<Saved>, StoreError> {
        let unusable = |why: &dyn std::fmt::Display| {
            let path = self.0.display();
            StoreError::Unusable(format!(
                "cannot read the checkpoint {path}: {why}; delete it to accept the store as it is"
            ))
        };
        let text = match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.map_err(|error| unusable(&error))?,
        };
        let mut words = text.trim_end().split(' ');
        let mut parse = || {
            Some(Saved {
                position: Position {
                    revision: words.next()?.parse().ok()?,
                    commit_id: words.next()?.to_owned(),
                    edit_mark: String::new(),
                },
                time: words.next()?.to_owned(),
                kinds: words
                    .by_ref()
                    .map(RecordKind::named)
                    .collect::<Option<_>>()?,
            })
        };
        parse().map(Some).ok_or_else(|| unusable(&"it is damaged"))
    }

    /// A failure does not undo or hold up the change, which is in the store already.
    pub(super) async fn write(&self, position: &Position, kinds: &[RecordKind]) {
        let kinds = Vec::from_iter(kinds.iter().map(|kind| kind.name())).join(" ");
        let Position {
            revision,
            commit_id,
            ..
        } = position;
        let text = format!("{revision} {commit_id} {} {kinds}\n", timestamp());
        let path = self.0.clone();
        let replace = move || {
            let temporary = path.with_added_extension("new");
            let mut file = File::create(&temporary)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(temporary, path)
        };
        let written = tokio::task::spawn_blocking(replace).await;
        if let Err(error) = written.unwrap_or_else(|error| Err(error.into())) {
            tracing::error!("cannot write the checkpoint {}: {error}", self.0.display());
        }
    }
}
