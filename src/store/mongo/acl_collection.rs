//! A RESTHeart `acl` collection that holds the ACL rules, and that others may edit directly.
//!
//! A change is committed first and copied to the collection afterwards. Until then the commit lists
//! its ACL changes as a backlog, which readers apply on top of the collection. The holder of the
//! commit's lease copies the backlog, and no further commit is made meanwhile. If the lease is not
//! renewed, another replica takes it over. Changes that the collection refuses stay in the backlog
//! of the next commit.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Bson, Document, doc};
use mongodb::error::Error;
use mongodb::{Collection, Database};
use serde_json::Value;

use super::CHUNK;
use super::driver::{COMMITS, all, code, with_timeout};
use crate::document::{Packed, is_typed_value};
use crate::policy::{Edit, RecordKey, RecordKind, name_in};
use crate::store::{RecordChange, StoreError, decode};
use crate::sync::lock;

/// A backlog must fit in one document.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const RENEWAL: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(5);

pub(super) struct AclCollection {
    rules: Collection<Document>,
    commits: Collection<Document>,
    /// Another replica's lease, and when it last changed. Timing it locally avoids comparing
    /// clocks.
    seen: Mutex<Option<(ObjectId, Instant)>>,
}

/// The committed changes that the collection may not have yet.
#[derive(Default)]
pub(super) struct Backlog {
    /// By id; `None` is a removal.
    rules: BTreeMap<String, Option<Value>>,
    lease: Option<ObjectId>,
}

impl AclCollection {
    pub(super) fn new(database: &Database, name: &str) -> Self {
        Self {
            rules: database.collection(name),
            commits: database.collection(COMMITS),
            seen: Mutex::default(),
        }
    }

    pub(super) fn name(&self) -> &str {
        self.rules.name()
    }

    pub(super) async fn exists(&self) -> Result<bool, StoreError> {
        let namespace = self.rules.namespace();
        let database = self.rules.client().database(&namespace.db);
        let names = (database.list_collection_names())
            .filter(doc! {"name": namespace.coll})
            .authorized_collections(true);
        Ok(!with_timeout(names).await??.is_empty())
    }

    pub(super) async fn rules(&self) -> Result<Vec<Edit<Packed>>, StoreError> {
        let mut rules = HashMap::<_, Packed>::new();
        let find = self.rules.find(doc! {}).batch_size(CHUNK as u32);
        let mut documents = with_timeout(find).await??;
        while let Some(document) = with_timeout(documents.try_next()).await?? {
            let id = document.get("_id").map(name).unwrap_or_default();
            // RESTHeart keeps a collection's own properties in such a document.
            if id.starts_with("_properties") && !document.contains_key("predicate") {
                continue;
            }
            let rule = rename_keys(Bson::from(document).into_relaxed_extjson(), unescape);
            // Ids such as 7 and "7" read the same. A list of both is a broken rule.
            let both = rules
                .remove(&id)
                .map(|other| Value::from([other.unpack(), rule.clone()]));
            rules.insert(id, Packed::of(&both.unwrap_or(rule)));
        }
        Ok(rules
            .into_iter()
            .map(|(id, rule)| (RecordKey::new(RecordKind::Acl, id), Some(rule)))
            .collect())
    }

    pub(super) async fn take_over_if_abandoned(&self, revision: i64, backlog: &Backlog) {
        let Some(lease) = backlog.lease else {
            return;
        };
        let since = {
            let mut seen = lock(&self.seen);
            seen.take_if(|(known, _)| *known != lease);
            seen.get_or_insert((lease, Instant::now())).1
        };
        // A replica that may only read must go on reading.
        if since.elapsed() >= LEASE
            && let Err(error) = self.copy(revision, backlog).await
        {
            tracing::error!("an abandoned change cannot be copied to the ACL collection: {error}");
            *lock(&self.seen) = None;
        }
    }

    /// Copies a commit's backlog, for as long as nobody else has taken its lease.
    pub(super) async fn copy(&self, revision: i64, backlog: &Backlog) -> Result<(), StoreError> {
        let Some(mut lease) = backlog.lease else {
            return Ok(());
        };
        let ids = all(self.rules.find(doc! {}).projection(doc! {"_id": 1})).await?;
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for id in ids.iter().filter_map(|document| document.get("_id")) {
            by_name.entry(name(id)).or_default().push(id);
        }
        let (mut renewed, mut refused) = (None::<Instant>, Backlog::default());
        for (id, rule) in &backlog.rules {
            if renewed.is_none_or(|time| time.elapsed() >= RENEWAL) {
                let held = doc! {"_id": revision, "lease": lease};
                (lease, renewed) = (ObjectId::new(), Some(Instant::now()));
                let renewal = self
                    .commits
                    .update_one(held, doc! {"$set": {"lease": lease}});
                if with_timeout(renewal).await??.matched_count == 0 {
                    return Ok(());
                }
            }
            let document = rule.as_ref().map(encode).transpose()?;
            match with_timeout(self.put(document, by_name.remove(id).unwrap_or_default())).await? {
                Err(error) if code(&error).is_some() => {
                    tracing::error!(
                        "the ACL collection refuses the change to {id:?}, which is in force all the same: {}",
                        error.kind
                    );
                    refused.rules.insert(id.clone(), rule.clone());
                }
                copied => copied?,
            }
        }
        let release = doc! {"$set": {"backlog": refused.listed()}, "$unset": {"lease": ""}};
        with_timeout(
            self.commits
                .update_one(doc! {"_id": revision, "lease": lease}, release),
        )
        .await??;
        Ok(())
    }

    /// Stores `rule`, and deletes the other documents whose `ids` read as the same name.
    async fn put(&self, rule: Option<Document>, mut ids: Vec<&Bson>) -> Result<(), Error> {
        if let Some(rule) = rule {
            let id = rule.get("_id").cloned().unwrap_or_default();
            ids.retain(|other| !is_same(&id, other));
            self.rules
                .replace_one(doc! {"_id": {"$eq": id}}, rule)
                .upsert(true)
                .await?;
        }
        for id in ids {
            self.rules.delete_one(doc! {"_id": {"$eq": id}}).await?;
        }
        Ok(())
    }
}

impl Backlog {
    pub(super) fn of(commit: &Document) -> Result<Self, StoreError> {
        let mut rules = BTreeMap::new();
        for entry in commit
            .get_array("backlog")
            .into_iter()
            .flatten()
            .filter_map(Bson::as_document)
        {
            let rule = entry
                .get_str("after")
                .ok()
                .map(|text| decode(text.as_bytes()));
            rules.insert(entry.get_str("id")?.to_owned(), rule);
        }
        Ok(Self {
            rules,
            lease: commit.get_object_id("lease").ok(),
        })
    }

    pub(super) fn is_being_copied(&self) -> bool {
        self.lease.is_some()
    }

    pub(super) fn edits(self) -> impl Iterator<Item = Edit> {
        self.rules
            .into_iter()
            .map(|(id, rule)| (RecordKey::new(RecordKind::Acl, id), rule))
    }

    /// Takes on a new commit's ACL changes, and a lease if there is anything to copy.
    pub(super) fn add(&mut self, changes: &[RecordChange]) -> Result<(), StoreError> {
        let mut bytes = 0;
        for RecordChange { key, after, .. } in changes
            .iter()
            .filter(|change| change.key.kind == RecordKind::Acl)
        {
            after.as_ref().map(encode).transpose()?;
            bytes += key.id.len() + after.as_ref().map_or(0, |rule| rule.to_string().len());
            self.rules.insert(key.id.clone(), after.clone());
        }
        if bytes > MAX_BACKLOG_BYTES {
            let most = MAX_BACKLOG_BYTES >> 20;
            return Err(StoreError::Unfit(format!(
                "an adopted collection takes at most {most} MiB of rules in one change"
            )));
        }
        self.lease = (!self.rules.is_empty()).then(ObjectId::new);
        Ok(())
    }

    pub(super) fn write_to(&self, commit: &mut Document) {
        if let Some(lease) = self.lease {
            commit.extend(doc! {"lease": lease, "backlog": self.listed()});
        }
    }

    fn listed(&self) -> Vec<Document> {
        let entry = |(id, rule): (&String, &Option<Value>)| doc! {"id": id, "after": rule.as_ref().map(Value::to_string)};
        self.rules.iter().map(entry).collect()
    }
}

fn name(id: &Bson) -> String {
    let id = id.clone().into_relaxed_extjson();
    name_in(&id).map_or_else(|| id.to_string(), str::to_owned)
}

/// To the server, numbers of different types can be the same id.
fn is_same(a: &Bson, b: &Bson) -> bool {
    a.clone().into_relaxed_extjson() == b.clone().into_relaxed_extjson()
}

fn encode(rule: &Value) -> Result<Document, StoreError> {
    let unfit = |why: String| StoreError::Unfit(format!("the rule is not a BSON document: {why}"));
    let document = match Bson::try_from(rename_keys(rule.clone(), escape)) {
        Ok(Bson::Document(document)) => document,
        Ok(_) => return Err(unfit("it is not an object".to_owned())),
        Err(error) => return Err(unfit(error.to_string())),
    };
    mongodb::bson::to_vec(&document).map_err(|error| unfit(error.to_string()))?;
    Ok(document)
}

/// RESTHeart stores `$` at the start of a key as `_$`, and a dot as `::`.
fn escape(key: &str) -> String {
    let prefix = if key.starts_with('$') { "_" } else { "" };
    format!("{prefix}{}", key.replace('.', "::"))
}

fn unescape(key: &str) -> String {
    let bare = key.strip_prefix('_').filter(|rest| rest.starts_with('$'));
    bare.unwrap_or(key).replace("::", ".")
}

/// Keys that would become one stay as they are, for the loader to refuse.
fn rename_keys(value: Value, rename: fn(&str) -> String) -> Value {
    match value {
        _ if is_typed_value(&value) => value,
        Value::Array(items) => items
            .into_iter()
            .map(|item| rename_keys(item, rename))
            .collect(),
        Value::Object(members) => {
            let renamed: crate::document::Document = (members.iter())
                .map(|(key, member)| (rename(key), rename_keys(member.clone(), rename)))
                .collect();
            if renamed.len() == members.len() {
                renamed
            } else {
                members
            }
            .into()
        }
        scalar => scalar,
    }
}
