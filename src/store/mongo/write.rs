//! Makes a commit.

use mongodb::Collection;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Document, doc};
use serde_json::Value;

use super::acl_collection::AclCollection;
use super::driver::{await_journal, code, with_timeout};
use super::read::LastCommit;
use super::{CHUNK, Connected};
use crate::policy::RecordKey;
use crate::store::{Commit, FORMAT, Position, StoreError};

const DUPLICATE_KEY: i32 = 11000;

impl Connected {
    pub(super) async fn commit(
        &self,
        base: &Position,
        commit: &Commit,
    ) -> Result<Position, StoreError> {
        let LastCommit {
            position,
            mut backlog,
        } = self.head().await?;
        if position != *base || backlog.is_being_copied() {
            return Err(StoreError::Conflict);
        }
        if self.acl_rules.is_some() {
            backlog.add(&commit.changes)?;
        }
        let (revision, batch) = (base.revision + 1, ObjectId::new());
        self.insert_batch(revision, batch, commit).await?;

        let acl_collection = self.acl_rules.as_ref().map(AclCollection::name);
        let mut commit_record = doc! {"_id": revision, "batch": batch, "format": FORMAT, "acl_collection": acl_collection};
        backlog.write_to(&mut commit_record);
        match with_timeout(self.commits.insert_one(commit_record)).await? {
            Err(error) if code(&error) == Some(DUPLICATE_KEY) => {
                return self.discard_batch(revision, batch).await;
            }
            inserted => inserted?,
        };
        await_journal(&self.changes).await?;

        // The commit stands whatever happens now.
        if let Some(acl_rules) = &self.acl_rules
            && let Err(error) = acl_rules.copy(revision, &backlog).await
        {
            tracing::warn!("a change has yet to reach the ACL collection: {error}");
        }
        let replaced = (commit.changes.iter()).filter(|change| change.before.is_some());
        let replaced = replaced.map(|change| change.key.clone()).collect();
        tokio::spawn(mark_replaced(self.changes.clone(), revision, replaced));
        Ok(Position {
            revision,
            mark: batch.to_hex(),
        })
    }

    async fn insert_batch(
        &self,
        revision: i64,
        batch: ObjectId,
        commit: &Commit,
    ) -> Result<(), StoreError> {
        let mut numbers = 0_i64..;
        for changes in commit.changes.chunks(CHUNK) {
            let documents = changes.iter().zip(&mut numbers).map(|(change, number)| {
                doc! {
                    "revision": revision, "number": number, "batch": batch,
                    "time": &commit.time, "actor": commit.actor.to_string(),
                    "kind": change.key.kind.name(), "id": &change.key.id, "issuer": &change.key.issuer,
                    "tenant": change.tenant(),
                    "before": change.before.as_ref().map(Value::to_string),
                    "after": change.after.as_ref().map(Value::to_string),
                }
            });
            with_timeout(self.changes.insert_many(documents.collect::<Vec<_>>())).await??;
        }

        Ok(())
    }

    /// Deletes the batch of a commit that lost to another writer.
    async fn discard_batch(&self, revision: i64, batch: ObjectId) -> Result<Position, StoreError> {
        let winner = doc! {"_id": revision, "batch": {"$ne": batch}};
        if with_timeout(self.commits.find_one(winner))
            .await??
            .is_some()
        {
            with_timeout(
                self.changes
                    .delete_many(doc! {"revision": revision, "batch": batch}),
            )
            .await??;
        }
        Err(StoreError::Conflict)
    }
}

/// Marks the earlier changes to these records, so that a start can skip them. This is only an
/// optimisation.
async fn mark_replaced(
    changes: Collection<Document>,
    revision: i64,
    keys: Vec<RecordKey>,
) -> Result<(), StoreError> {
    for keys in keys.chunks(CHUNK) {
        let records = keys.iter().map(|key| doc! {"id": &key.id, "replaced": null, "kind": key.kind.name(), "issuer": &key.issuer});
        let earlier = doc! {"$or": records.collect::<Vec<_>>(), "revision": {"$lt": revision}};
        with_timeout(changes.update_many(earlier, doc! {"$set": {"replaced": revision}})).await??;
    }
    Ok(())
}
