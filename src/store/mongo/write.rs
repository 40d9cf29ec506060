//! Makes a commit.

use mongodb::Collection;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Document, doc};

use super::acl_collection::AclCollection;
use super::driver::{await_journal, code, with_timeout};
use super::read::LastCommit;
use super::schema::allow_every_kind;
use super::{CHUNK, Connected};
use crate::policy::RecordKey;
use crate::store::delta::{self, EncodedChange};
use crate::store::{ChangeId, Commit, FIRST_FORMAT, Position, RecordChange, StoreError};

const DUPLICATE_KEY: i32 = 11000;
/// MongoDB's 16 MiB for a document, less room for a change's other fields.
const MAX_CHANGE_BYTES: usize = (16 << 20) - (64 << 10);

impl Connected {
    pub(super) async fn commit(
        &self,
        base: &Position,
        commit: &Commit,
    ) -> Result<Position, StoreError> {
        let LastCommit {
            position,
            mut backlog,
            format: earlier_format,
            ..
        } = self.head().await?;
        if position != *base || backlog.is_being_copied() {
            return Err(StoreError::Conflict);
        }
        commit.changes.iter().try_for_each(check_size)?;
        if self.acl_rules.is_some() {
            backlog.add(&commit.changes)?;
        }
        let format = commit.format().max(earlier_format);
        if format > earlier_format.max(FIRST_FORMAT) {
            allow_every_kind(&self.changes).await?;
        }
        let (revision, batch) = (base.revision + 1, ObjectId::new());
        let superseded = self.insert_batch(revision, batch, commit).await?;

        let acl_collection = self.acl_rules.as_ref().map(AclCollection::name);
        let mut commit_record = doc! {"_id": revision, "batch": batch, "format": format, "acl_collection": acl_collection};
        if let Some(lost) = &commit.lost_commit_id {
            let no_changes = self.has_no_changes().await?;
            commit_record
                .extend(doc! {"lost": lost, "time": &commit.time, "no_changes": no_changes});
        }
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
        for (earlier, update) in superseded {
            // Failing costs only space.
            with_timeout(self.changes.update_one(earlier, update))
                .await
                .ok();
        }
        let replaced = (commit.changes.iter()).filter(|change| change.before.is_some());
        let replaced = replaced.map(|change| change.key.clone()).collect();
        tokio::spawn(mark_replaced(self.changes.clone(), revision, replaced));
        Ok(Position {
            revision,
            commit_id: batch.to_hex(),
            edit_mark: String::new(),
        })
    }

    /// Returns the filters and updates that shorten earlier changes, once the batch is committed.
    async fn insert_batch(
        &self,
        revision: i64,
        batch: ObjectId,
        commit: &Commit,
    ) -> Result<Vec<(Document, Document)>, StoreError> {
        let (mut numbers, mut updates) = (0_i64.., Vec::new());
        for changes in commit.changes.chunks(CHUNK) {
            let documents = changes.iter().zip(&mut numbers).map(|(change, number)| {
                let (key, EncodedChange { stored, superseded }) =
                    (&change.key, delta::encode(change));
                updates.extend(superseded.map(|text| {
                    let reference = delta::reference_to(ChangeId { revision, number });
                    let mut earlier = unreplaced(key);
                    earlier.extend(doc! {"revision": {"$lt": revision}, "after": text});
                    (
                        earlier,
                        doc! {"$set": {"after": reference, "replaced": revision}},
                    )
                }));
                doc! {
                    "revision": revision, "number": number, "batch": batch,
                    "time": &commit.time, "actor": commit.actor.to_string(),
                    "kind": key.kind.name(), "id": &key.id, "issuer": &key.issuer,
                    "tenant": change.tenant(), "before": stored.before, "after": stored.after,
                }
            });
            with_timeout(self.changes.insert_many(documents.collect::<Vec<_>>())).await??;
        }
        Ok(updates)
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

fn check_size(change: &RecordChange) -> Result<(), StoreError> {
    let sides = change.before.iter().chain(&change.after);
    let bytes: usize = sides.map(|body| body.to_string().len()).sum();
    if bytes <= MAX_CHANGE_BYTES {
        return Ok(());
    }
    Err(StoreError::TooLarge(format!(
        "{}: the change takes {bytes} bytes, and MongoDB holds at most {MAX_CHANGE_BYTES}; split the record",
        change.key
    )))
}

/// Marks the earlier changes to these records, so that a start can skip them. This is only an
/// optimisation.
async fn mark_replaced(
    changes: Collection<Document>,
    revision: i64,
    keys: Vec<RecordKey>,
) -> Result<(), StoreError> {
    for keys in keys.chunks(CHUNK) {
        let records = keys.iter().map(unreplaced);
        let earlier = doc! {"$or": records.collect::<Vec<_>>(), "revision": {"$lt": revision}};
        with_timeout(changes.update_many(earlier, doc! {"$set": {"replaced": revision}})).await??;
    }
    Ok(())
}

fn unreplaced(key: &RecordKey) -> Document {
    doc! {"id": &key.id, "replaced": null, "kind": key.kind.name(), "issuer": &key.issuer}
}
