//! Reads the committed changes.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Bson, Document, doc};
use serde_json::Value;

use super::acl_collection::{AclCollection, Backlog};
use super::driver::{COMMITS, all, with_timeout};
use super::{CHUNK, Connected};
use crate::policy::{RecordKey, RecordKind};
use crate::store::{
    ChangeId, HistoryEntry, HistoryQuery, Position, ResolvedRollback, StoreError, StoreUpdate,
    StoredChange, check_format, decode, delta, key, packed,
};

/// The last commit.
#[derive(Default)]
pub(super) struct LastCommit {
    pub position: Position,
    pub backlog: Backlog,
    pub format: i64,
    /// Whether there must be changes in the store.
    has_changes: bool,
    resolves_rollback: bool,
}

impl Connected {
    pub(super) async fn read(&self, since: Option<&Position>) -> Result<StoreUpdate, StoreError> {
        loop {
            let LastCommit {
                position,
                backlog,
                has_changes,
                resolves_rollback,
                ..
            } = self.head().await?;
            let mut update = self.read_up_to(&position, since).await?;
            if resolves_rollback && !update.has_lost_commits && since != Some(&position) {
                update = self.read_up_to(&position, None).await?;
            }
            update.has_lost_commits |= has_changes && self.has_no_changes().await?;
            let is_cut_short = update.has_lost_commits && since.is_some();
            let Some(acl_rules) = self.acl_rules.as_ref().filter(|_| !is_cut_short) else {
                return Ok(update);
            };
            acl_rules
                .take_over_if_abandoned(position.revision, &backlog)
                .await;
            update.edits.retain(|(key, _)| key.kind != RecordKind::Acl);
            update.whole.push(RecordKind::Acl);
            let rules = acl_rules.rules().await?;
            update.is_shared = !rules.is_empty() || acl_rules.exists().await?;
            update.edits.extend(rules);
            update.edits.extend(backlog.edits().map(packed));
            // Otherwise the collection may have been read halfway through a later commit.
            if self.head().await?.position == position {
                return Ok(update);
            }
        }
    }

    pub(super) async fn head(&self) -> Result<LastCommit, StoreError> {
        let newest = self.commits.find_one(doc! {}).sort(doc! {"_id": -1});
        let Some(last) = with_timeout(newest).await?? else {
            return Ok(LastCommit::default());
        };
        check_format(last.get_i64("format")?)?;
        // Replicas that disagree on `acl_collection` would serve ACL rules that the other has
        // revoked.
        let written_with = last.get_str("acl_collection").ok();
        if written_with != self.acl_rules.as_ref().map(AclCollection::name) {
            let setting = written_with.map_or("no `acl_collection`".to_owned(), |name| {
                format!("`acl_collection = {name:?}`")
            });
            return Err(StoreError::Unusable(format!(
                "it was written with {setting}; to change that, export it and import into another database"
            )));
        }
        Ok(LastCommit {
            position: Position {
                revision: last.get_i64("_id")?,
                commit_id: last.get_object_id("batch")?.to_hex(),
                edit_mark: String::new(),
            },
            format: last.get_i64("format")?,
            backlog: Backlog::of(&last)?,
            has_changes: !last.get_bool("no_changes").unwrap_or(false),
            resolves_rollback: last.contains_key("lost"),
        })
    }

    pub(super) async fn has_no_changes(&self) -> Result<bool, StoreError> {
        let any = self.changes.find_one(doc! {}).projection(doc! {"_id": 1});
        Ok(with_timeout(any).await??.is_none())
    }

    pub(super) async fn last_resolved_rollback(
        &self,
    ) -> Result<Option<ResolvedRollback>, StoreError> {
        let newest =
            (self.commits.find_one(doc! {"lost": {"$exists": true}})).sort(doc! {"_id": -1});
        let Some(commit) = with_timeout(newest).await?? else {
            return Ok(None);
        };
        Ok(Some(ResolvedRollback {
            lost_commit_id: commit.get_str("lost")?.to_owned(),
            time: commit.get_str("time")?.to_owned(),
        }))
    }

    async fn read_up_to(
        &self,
        head: &Position,
        since: Option<&Position>,
    ) -> Result<StoreUpdate, StoreError> {
        let mut update = StoreUpdate::unchanged(head.clone());
        if since == Some(head) {
            return Ok(update);
        }
        let after = since.map_or(0, |since| since.revision);
        let batches = self.batches(after, head.revision).await?;
        let known_batch = batches
            .get(&after)
            .map(|batch| batch.to_hex())
            .unwrap_or_default();
        match since {
            None => update.whole = RecordKind::ALL.into(),
            Some(since) if since.commit_id == known_batch => {}
            Some(_) => {
                update.has_lost_commits = true;
                return Ok(update);
            }
        }
        let filter = doc! {
            "revision": {"$gt": after, "$lte": head.revision},
            "replaced": {"$not": {"$lte": head.revision}},
        };
        let wanted = doc! {"revision": 1, "batch": 1, "kind": 1, "id": 1, "issuer": 1, "after": 1};
        let find = self
            .changes
            .find(filter)
            .projection(wanted)
            .sort(doc! {"revision": 1});
        let mut changes = with_timeout(find.batch_size(CHUNK as u32)).await??;
        while let Some(change) = with_timeout(changes.try_next()).await?? {
            if batches.get(&change.get_i64("revision")?) == Some(&change.get_object_id("batch")?) {
                // A commit after `head` may have superseded it by now.
                let after = match change.get_str("after").ok().and_then(delta::referent) {
                    Some(later) => {
                        Some(delta::before_of(later, |id| Box::pin(self.change(id))).await?)
                    }
                    None => text(&change, "after"),
                };
                let after = after.map(|text| decode(text.as_bytes()));
                update.edits.push(packed((key_of(&change)?, after)));
            }
        }
        Ok(update)
    }

    /// The batch that won each of these revisions.
    async fn batches(&self, first: i64, last: i64) -> Result<HashMap<i64, ObjectId>, StoreError> {
        let mut commits = with_timeout(
            self.commits
                .find(doc! {"_id": {"$gte": first, "$lte": last}}),
        )
        .await??;
        let mut batches = HashMap::new();
        while let Some(commit) = with_timeout(commits.try_next()).await?? {
            batches.insert(commit.get_i64("_id")?, commit.get_object_id("batch")?);
        }
        Ok(batches)
    }

    pub(super) async fn history(
        &self,
        query: HistoryQuery,
    ) -> Result<Vec<HistoryEntry>, StoreError> {
        let conditions = [
            ("kind", query.kind.map(|kind| kind.name().to_owned())),
            ("id", query.id),
            ("tenant", query.tenant.as_ref().map(Value::to_string)),
        ];
        let filter: Document = (conditions.into_iter())
            .filter_map(|(field, text)| Some((field.to_owned(), Bson::from(text?))))
            .chain(query.revision.map(|it| ("revision".to_owned(), it.into())))
            .collect();
        let page = [
            doc! {"$skip": query.skip},
            doc! {"$limit": query.limit},
            doc! {"$project": {"before": 0, "after": 0, "commit": 0}},
        ];
        let entry = |change: &Document| {
            Ok(HistoryEntry {
                id: ChangeId {
                    revision: change.get_i64("revision")?,
                    number: change.get_i64("number")?,
                },
                time: change.get_str("time")?.to_owned(),
                actor: text(change, "actor").map_or(Value::Null, |text| decode(text.as_bytes())),
                key: key_of(change)?,
            })
        };
        let changes = self
            .changes
            .aggregate(committed(filter).into_iter().chain(page));
        all(changes).await?.iter().map(entry).collect()
    }

    pub(super) async fn change(&self, id: ChangeId) -> Result<StoredChange, StoreError> {
        let filter = doc! {"revision": id.revision, "number": id.number};
        let found = all(self.changes.aggregate(committed(filter))).await?;
        let change = found.first().ok_or_else(delta::damaged)?;
        Ok(StoredChange {
            before: text(change, "before"),
            after: text(change, "after"),
        })
    }
}

/// The stages that find changes, newest first, and leave out those of a batch that no commit names.
fn committed(filter: Document) -> [Document; 4] {
    [
        doc! {"$match": filter},
        doc! {"$sort": {"revision": -1, "number": -1}},
        doc! {"$lookup": {"from": COMMITS, "localField": "revision", "foreignField": "_id", "as": "commit"}},
        doc! {"$match": {"$expr": {"$in": ["$batch", "$commit.batch"]}}},
    ]
}

fn key_of(change: &Document) -> Result<RecordKey, StoreError> {
    let (id, issuer) = (change.get_str("id")?, change.get_str("issuer")?);
    key(change.get_str("kind")?, id.into(), issuer.into())
}

/// Only an explicit null is a removal. Whatever else is not text makes a broken record.
fn text(change: &Document, field: &str) -> Option<String> {
    match change.get(field) {
        Some(Bson::Null) => None,
        Some(Bson::String(text)) => Some(text.clone()),
        other => Some(Value::from(other.map(Bson::to_string)).to_string()),
    }
}
