//! A file that names the last commit that was in force, so that a gateway also notices a rollback
//! that happened while it was stopped.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use super::{Position, Store, StoreError};

#[derive(Clone)]
pub struct Checkpoint(pub PathBuf);

impl Checkpoint {
    /// Fails if the store has lost the commit that the file names, unless that was resolved.
    pub(super) async fn check(&self, store: &dyn Store) -> Result<(), StoreError> {
        let Some(position) = self.read()? else {
            return Ok(());
        };
        if !store.read(Some(&position)).await?.has_lost_commits {
            return Ok(());
        }
        match store.last_resolved_rollback().await? {
            Some(resolved) if resolved.lost_commit_id == position.commit_id => Ok(()),
            _ => Err(StoreError::BehindCheckpoint(self.0.display().to_string())),
        }
    }

    /// `None` if there is no such file.
    fn read(&self) -> Result<Option<Position>, StoreError> {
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
        let position = text.split_once(' ').and_then(|(revision, commit_id)| {
            Some(Position {
                revision: revision.parse().ok()?,
                commit_id: commit_id.trim_end().to_owned(),
                edit_mark: String::new(),
            })
        });
        position.map(Some).ok_or_else(|| unusable(&"it is damaged"))
    }

    /// A failure does not undo or hold up the change, which is in the store already.
    pub(super) async fn write(&self, position: &Position) {
        let (path, text) = (
            self.0.clone(),
            format!("{} {}\n", position.revision, position.commit_id),
        );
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
