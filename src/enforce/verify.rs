//! Holds what a backend has stored to what was checked. No request can foresee a schema's aliases,
//! defaults and hooks, so the first write that they turn into another is found out afterwards, and
//! its like is refused from then on.

use std::sync::Arc;

use http::{Response, header};
use serde_json::{Value, json};

use super::blocklist::Block;
use super::collection::Collection;
use super::facts::{Fact, Finding};
use super::reconcile::{leaves, same};
use super::{Body, body, full};
use crate::dialect::{Versions, percent_decode};
use crate::document::{
    Document, FieldPath, FieldSet, Reading, Syntax, Verdict, date_millis, parse_json, value_at,
};
use crate::policy::Condition;
use crate::refusal::{Cause, Refusal};

/// Documents of one batch that are read back. Those with the same fields count as one.
const MAX_READS: usize = 8;

/// One document of a write, and what the check took for granted about it.
pub(super) struct Expected {
    /// What is forwarded, with nested objects and the stamps.
    pub sent: Document,
    /// `None` for a create.
    pub before: Option<Document>,
    pub stamps: Vec<(FieldPath, Value)>,
    /// What a new document must match.
    pub filter: Option<Condition>,
    /// The fields that any filter of the decision reads.
    pub tested: FieldSet,
    pub writable: FieldSet,
    /// Members beside the written ones, which must stay as they are.
    pub kept: Vec<FieldPath>,
    /// Whether a hidden value has decided between a replace and an update.
    pub hides_method: bool,
}

pub(super) struct Verification {
    collection: Arc<Collection>,
    writes: Vec<Expected>,
}

struct Fault {
    what: String,
    blocks: Vec<Block>,
}

impl Verification {
    /// Refuses a write that is known to go wrong. `None` if there is nothing to look at afterwards.
    pub(super) fn of(
        collection: Option<&Arc<Collection>>,
        writes: Vec<Expected>,
    ) -> Result<Option<Self>, Refusal> {
        let Some(collection) = collection.filter(|it| !it.dialect.traits().exact_filters) else {
            return Ok(None);
        };
        for write in &writes {
            (collection.facts().blocklist).check(collection.key, &write.sent)?;
        }
        let is_free = |write: &Expected| {
            write.stamps.is_empty()
                && write.tested.is_none()
                && write.writable.is_all()
                && write.kept.is_empty()
                && !write.hides_method
        };
        Ok((!writes.iter().all(is_free)).then(|| Self {
            collection: Arc::clone(collection),
            writes,
        }))
    }

    pub(super) fn is_batch(&self) -> bool {
        self.writes.len() > 1
    }

    /// Returns the answer to a write, unless the write has gone wrong.
    pub(super) async fn apply(self, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        if !response.status().is_success() {
            return Ok(response);
        }
        let (mut head, body) = response.into_parts();
        let body = body::decompressed(&mut head.headers, body)?;
        let limit = self.collection.max_document.saturating_mul(2);
        let bytes = body::collect(body, limit).await.map_err(|_| {
            Cause::UpstreamFailed.because("the write was made, but its answer could not be read")
        })?;
        head.headers.remove(header::CONTENT_LENGTH);

        let mut answer = parse_json(&bytes, Syntax::Lenient, body::MAX_NESTING).unwrap_or_default();
        let location = (head.headers.get(header::LOCATION))
            .and_then(|it| percent_decode(it.to_str().ok()?.rsplit('/').next()?).ok())
            .map(|id| Value::from(id.into_owned()));
        let (listing, none) = (self.collection.listing, Document::new());
        let answers = match listing.documents.and_then(|at| answer.pointer(at)) {
            Some(Value::Array(documents)) => documents.as_slice(),
            _ => std::slice::from_ref(&answer),
        };
        let mut reads = MAX_READS;
        for (write, answer) in self.writes.iter().zip(answers) {
            let answer = answer.as_object().unwrap_or(&none);
            let stored_id = write.before.as_ref().and_then(|it| listing.id_of(it));
            let Some(id) = stored_id.or(listing.id_of(answer)).or(location.clone()) else {
                continue;
            };
            if let Some(fault) = self.examine(write, &id, answer, &mut reads).await? {
                return Err(self.report(&id, fault));
            }
        }
        // The answers to the two methods differ in the order of their keys.
        if answer.is_object() && self.writes.iter().any(|write| write.hides_method) {
            answer.sort_all_objects();
            return Ok(Response::from_parts(head, full(answer.to_string())));
        }
        Ok(Response::from_parts(head, full(bytes)))
    }

    /// An answer that holds the document costs nothing to look at. Otherwise the document is read
    /// back, but only for a set of fields that has not passed lately.
    async fn examine(
        &self,
        write: &Expected,
        id: &Value,
        answer: &Document,
        reads: &mut usize,
    ) -> Result<Option<Fault>, Refusal> {
        let (collection, traits) = (&*self.collection, self.collection.dialect.traits());
        let is_whole = answer.keys().any(|key| !traits.is_own_field(key))
            && collection.listing.id_key(answer).is_some()
            && traits.versions == Versions::Unversioned;
        let suspicion = is_whole
            .then(|| write.fault_in(answer, collection))
            .flatten();

        let mut fields: Vec<_> = leaves(&write.sent).into_iter().map(|it| it.0).collect();
        fields.sort_unstable();
        let fact = Fact::StoresAsSent(write.before.is_none(), &fields);
        if suspicion.is_none() && (*reads == 0 || collection.recall(fact) == Some(Finding::Yes)) {
            return Ok(None);
        }
        *reads = reads.saturating_sub(1);
        let read;
        let mut stored = answer;
        // mongoose prints some values in the answer to a write otherwise than it stores them.
        if !is_whole || suspicion.is_some() {
            read = collection.read(id).await?;
            // A later write by anyone is not this one's fault.
            let is_this_version = |it: &&Document| {
                (answer.get("_etag")).is_none_or(|etag| it.get("_etag") == Some(etag))
            };
            let Some(read) = read.as_ref().filter(is_this_version) else {
                return Ok(suspicion.filter(|_| write.before.is_none()));
            };
            if let Some(fault) = write.fault_in(read, collection) {
                return Ok(Some(fault));
            }
            stored = read;
        }
        let fault = self.ask_about_unserved(write, id, stored).await?;
        if fault.is_none() {
            collection.remember(fact, Finding::Yes);
        }
        Ok(fault)
    }

    /// A field that is not served may be kept back, or may not have been stored.
    async fn ask_about_unserved(
        &self,
        write: &Expected,
        id: &Value,
        stored: &Document,
    ) -> Result<Option<Fault>, Refusal> {
        let collection = &*self.collection;
        for (field, stamp) in write.stamp_conditions(collection) {
            if value_at(stored, &field).is_none()
                && (self.is_dropped(&field).await? || self.fails(id, &stamp, stored).await?)
            {
                let what = format!("the stamp on `{field}` was not stored");
                let blocks = vec![Block::Key(field.root().to_owned())];
                return Ok(Some(Fault { what, blocks }));
            }
        }
        let Some(filter) = &write.filter else {
            return Ok(None);
        };
        for field in write.missing(filter, stored) {
            if self.is_dropped(&field).await? {
                return Ok(Some(write.outside(filter, stored)));
            }
        }
        let is_outside = filter.test(stored, Reading::Served) == Verdict::Unknown
            && self.fails(id, filter, stored).await?;
        Ok(is_outside.then(|| write.outside(filter, stored)))
    }

    /// Under mongoose's `strictQuery`, a field that is not in the schema cannot be asked about.
    async fn is_dropped(&self, field: &FieldPath) -> Result<bool, Refusal> {
        Ok(self.collection.heeds(field).await? == Finding::No
            && self.collection.heeds(&FieldPath::id()).await? == Finding::Yes)
    }

    /// Takes proof, or a caller could get writes blocked by changing their document at once.
    async fn fails(
        &self,
        id: &Value,
        condition: &Condition,
        stored: &Document,
    ) -> Result<bool, Refusal> {
        let others = json!({"$nor": [condition.json()]});
        if self.collection.matches(id, &others).await? != Some(true) {
            return Ok(false);
        }
        let tested = |document: &Document| condition.roots().project(&document.clone().into());
        let now = self.collection.read(id).await?;
        Ok(now.is_some_and(|now| {
            (tested(&now).iter().filter_map(Value::as_object).flatten())
                .all(|(key, value)| stored.get(key).is_some_and(|then| same(then, value)))
        }))
    }

    fn report(&self, id: &Value, Fault { what, blocks }: Fault) -> Refusal {
        let collection = &self.collection;
        collection.facts().blocklist.add(collection.key, blocks);
        tracing::error!(
            "collection {:?}, document {id}: {what}. Repair that document, and check the backend's \
             schema for a missing field, an alias, a default, a setter or a hook. Writes like this \
             one are refused until the gateway is reloaded",
            collection.name
        );
        Cause::UpstreamFailed
            .because("the write was made, but the upstream did not store it as it was checked")
    }
}

impl Expected {
    /// What is wrong for certain with the document as it is served now.
    fn fault_in(&self, stored: &Document, collection: &Collection) -> Option<Fault> {
        let moved = self.moved(stored);
        if let Some((key, field)) = moved.first() {
            return Some(Fault {
                what: format!("what was sent as {key:?} was stored in `{field}`"),
                blocks: moved.into_iter().map(|it| Block::Key(it.0)).collect(),
            });
        }
        for (field, stamp) in self.stamp_conditions(collection) {
            let is_another = stamp.test(stored, Reading::Collated) == Verdict::No;
            // Another letter case makes another owner, but only where a filter looks.
            let is_respelled =
                self.tested.touches(&field) && stamp.test(stored, Reading::Served) == Verdict::No;
            if is_another || is_respelled {
                let mut blocks = vec![Block::values_of(
                    &self.sent,
                    FieldSet::only([field.clone()]),
                )];
                if is_another && self.unserved(stored).next().is_some() {
                    blocks = self
                        .unserved(stored)
                        .map(|it| Block::Key(it.0.clone()))
                        .collect();
                }
                let what = format!("`{field}` does not hold its stamp");
                return Some(Fault { what, blocks });
            }
        }
        if let Some(filter) = &self.filter
            && filter.test(stored, Reading::Served) == Verdict::No
        {
            return Some(self.outside(filter, stored));
        }
        let before = self.before.as_ref()?;
        let is_lost = |field: &&FieldPath| match (value_at(before, field), value_at(stored, field))
        {
            (Some(then), Some(now)) => {
                !same(then, now)
                    && (*now == json!({}) || (self.has(field) && is_digest_of(then, now)))
            }
            (Some(then), None) => *then != json!({}),
            (None, _) => false,
        };
        self.kept.iter().find(is_lost).map(|field| Fault {
            what: format!(
                "`{field}` did not survive a write beside it (see `upstream.api.update`)"
            ),
            blocks: vec![Block::Key(field.root().to_owned())],
        })
    }

    fn has(&self, field: &FieldPath) -> bool {
        value_at(&self.sent, field).is_some()
    }

    /// Keys whose values have turned up in a field that the policy cares about, as an alias does.
    fn moved(&self, stored: &Document) -> Vec<(String, FieldPath)> {
        let is_guarded = |field: &FieldPath| {
            !self.writable.covers(field)
                || self.stamps.iter().any(|(stamp, _)| stamp.overlaps(field))
                || (self.before.is_some() && self.tested.touches(field))
        };
        let is_new = |field: &FieldPath, value: &Value| {
            let had = |it: &Document| value_at(it, field).is_some_and(|it| same(it, value));
            // In a new document, a default is too often the same flag or number by chance.
            let is_telling =
                self.before.is_some() || value.as_str().is_some_and(|it| !it.is_empty());
            is_telling && !had(&self.sent) && !self.before.as_ref().is_some_and(had)
        };
        let mut changed = leaves(stored);
        changed.retain(|(field, value)| is_guarded(field) && is_new(field, value));
        let target = |value: &Value| changed.iter().find(|it| same(it.1, value));
        (self.unserved(stored))
            .filter_map(|(key, value)| Some((key.clone(), target(value)?.0.clone())))
            .collect()
    }

    fn unserved<'a>(&'a self, stored: &Document) -> impl Iterator<Item = (&'a String, &'a Value)> {
        let is_stamp = |key: &str| self.stamps.iter().any(|(stamp, _)| stamp.root() == key);
        (self.sent.iter()).filter(move |(key, _)| !stored.contains_key(*key) && !is_stamp(key))
    }

    /// The fields of a filter that were sent, and are not served.
    fn missing(&self, filter: &Condition, stored: &Document) -> Vec<FieldPath> {
        let mut fields = filter.fields().unwrap_or_default();
        fields.retain(|field| {
            value_at(&self.sent, field).is_some_and(|it| !it.is_null())
                && value_at(stored, field).is_none()
        });
        fields
    }

    fn outside(&self, filter: &Condition, stored: &Document) -> Fault {
        let is_aliased = |field: &FieldPath| {
            let (sent, now) = (value_at(&self.sent, field), value_at(stored, field));
            sent.zip(now).is_some_and(|(sent, now)| !same(sent, now))
        };
        let fields = filter.fields().unwrap_or_default();
        let mut blocks: Vec<_> = (self.unserved(stored))
            .filter(|_| fields.iter().any(is_aliased))
            .map(|(key, _)| Block::Key(key.clone()))
            .collect();
        let missing = self.missing(filter, stored).into_iter();
        blocks.extend(missing.map(|field| Block::Key(field.root().to_owned())));
        if blocks.is_empty() {
            blocks.push(Block::values_of(&self.sent, filter.roots()));
        }
        let fields = Vec::from_iter(fields.iter().map(|field| format!("`{field}`")));
        Fault {
            what: format!(
                "it is outside the filter on {} that it passed",
                fields.join(", ")
            ),
            blocks,
        }
    }

    /// Dates are left out: backends round them, or set the time themselves.
    fn stamp_conditions(&self, collection: &Collection) -> Vec<(FieldPath, Condition)> {
        let stamps = (self.stamps.iter()).map(|(field, value)| (field.to_string(), value.clone()));
        (leaves(&stamps.collect()).into_iter())
            .filter(|(_, value)| {
                !value.is_null() && !value.is_array() && date_millis(value).is_none()
            })
            .filter_map(|(field, value)| {
                let filter = json!({field.as_str(): {"$eq": value}});
                Some((field, Condition::typed(filter, &collection.types)?))
            })
            .collect()
    }
}

/// Hooks may set a protected field, as with `updated_by`. One that hashes or wraps what it is sent
/// has destroyed the value that was carried over.
fn is_digest_of(then: &Value, now: &Value) -> bool {
    const SHORTEST_DIGEST: usize = 32;
    then.as_str().zip(now.as_str()).is_some_and(|(then, now)| {
        let is_token = now.len() >= SHORTEST_DIGEST && !now.contains([' ', '@', '-']);
        is_token || (!then.is_empty() && now.contains(then))
    })
}
