//! Compares what a backend has stored with what was checked. No request can foresee a schema's aliases,
//! defaults and hooks, so the first write that they turn into another is found out afterwards, and
//! similar writes are refused from then on.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{Response, header};
use serde_json::{Value, json};

use super::expected::{ExpectedWrite, Mismatch};
use crate::dialect::{documents_in, percent_decode};
use crate::document::{
    Document, FieldPath, Reading, Shape, Syntax, Verdict, parse_json, set_at, value_at,
};
use crate::enforce::body::stream;
use crate::enforce::collection::{BlockedWrite, BlocklistKeys, Collection, Fact, ProbeResult};
use crate::enforce::permit::{ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::{items, leaves, same};
use crate::net::{Body, full};
use crate::policy::Condition;
use crate::refusal::{Cause, Refusal};

/// Documents of one batch that are read back. Those with the same fields count as one.
const MAX_READS: usize = 32;
/// Keys of one write that the backend is asked about.
const MAX_KEYS: usize = 64;

pub struct Verification {
    collection: Arc<Collection>,
    lists: BlocklistKeys,
    shape: &'static Shape,
    writes: Vec<ExpectedWrite>,
}

impl ResponseStep for Verification {
    /// Only JSON tells the ids of a batch.
    fn needs_whole_json(&self) -> bool {
        self.is_batch()
    }

    fn apply(self: Box<Self>, response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(self.verify(response))
    }
}

impl Verification {
    /// Refuses a write that is known to go wrong. `None` if there is nothing to look at afterwards.
    pub fn of(
        request: &RoutedRequest<'_>,
        collection: Option<&Arc<Collection>>,
        writes: Vec<ExpectedWrite>,
    ) -> Result<Option<Self>, Refusal> {
        let Some(collection) = collection.filter(|it| !it.is_exact()) else {
            return Ok(None);
        };
        let lists = collection.facts().lists(request);
        let is_unproven_in_batch =
            |field: &FieldPath| writes.len() > 1 && !collection.has_seen(Fact::KeepsKey(field));
        for write in &writes {
            (collection.facts().blocklist).check(
                lists,
                (&write.sent, &write.assumed()),
                write.hides_method,
                is_unproven_in_batch,
            )?;
        }
        let is_free = |write: &ExpectedWrite| {
            write.stamps.is_empty()
                && write.filter.is_none()
                && write.tested.is_none()
                && write.writable.is_all()
                && write.kept.is_empty()
                && write.split.is_empty()
                && !write.hides_method
        };
        Ok((!writes.iter().all(is_free)).then(|| Self {
            collection: Arc::clone(collection),
            lists,
            shape: request
                .dialect
                .shape(request.endpoint.operation, Some(writes.len())),
            writes,
        }))
    }

    fn is_batch(&self) -> bool {
        self.writes.len() > 1
    }

    /// Returns the answer to a write, unless the write has gone wrong.
    async fn verify(self, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        if !response.status().is_success() {
            // Eve stores nothing of a batch that fails validation.
            if self.is_batch() && self.answers_whole() {
                self.block_unproven_keys().await?;
            }
            return Ok(response);
        }
        let (mut head, body) = response.into_parts();
        let body = stream::decompressed(&mut head.headers, body)?;
        let limit = self.collection.max_document.saturating_mul(2);
        let bytes = stream::collect(body, limit).await.map_err(|_| {
            Cause::UpstreamFailed.because("the write was made, but its answer could not be read")
        })?;
        head.headers.remove(header::CONTENT_LENGTH);

        let mut answer =
            parse_json(&bytes, Syntax::Lenient, stream::MAX_NESTING).unwrap_or_default();
        let location = (head.headers.get(header::LOCATION))
            .and_then(|it| percent_decode(it.to_str().ok()?.rsplit('/').next()?).ok())
            .map(|id| Value::from(id.into_owned()));
        let (system, none) = (self.collection.fields, Document::new());
        let answers = items(documents_in(self.shape, &answer).unwrap_or(&answer));
        let (mut reads, mut examined) = (0, 0);
        for (write, answer) in self.writes.iter().zip(answers) {
            let answer = answer.as_object().unwrap_or(&none);
            let stored_id = write.before.as_ref().and_then(|it| system.id_of(it));
            let Some(id) = stored_id.or(system.id_of(answer)).or(location.clone()) else {
                continue;
            };
            if let Some(fault) = self.examine(write, &id, answer, &mut reads).await? {
                return Err(self.report(&id, fault));
            }
            examined += 1;
        }
        let lacks_ids = self.is_batch() && examined < self.writes.len();
        if lacks_ids || (reads > MAX_READS && !self.answers_whole()) {
            self.block_unproven_keys().await?;
        }
        // The answers to the two methods differ in the order of their keys.
        if answer.is_object() && self.writes.iter().any(|write| write.hides_method) {
            answer.sort_all_objects();
            return Ok(Response::from_parts(head, full(answer.to_string())));
        }
        Ok(Response::from_parts(head, full(bytes)))
    }

    fn answers_whole(&self) -> bool {
        self.collection.dialect.writes().returns_document
    }

    /// For a batch whose documents cannot all be read back, or that failed after storing some. Until a
    /// key that may be an alias or dropped is seen stored, this caller must send it in single documents.
    async fn block_unproven_keys(&self) -> Result<(), Refusal> {
        let collection = &*self.collection;
        let mut fields = BTreeMap::new();
        for write in &self.writes {
            let is_stamp = |field| write.stamps.iter().any(|it| it.0.overlaps(field));
            let sent = leaves(&write.sent);
            for (field, _) in &sent {
                let is_relied_on = is_stamp(field) || write.tested.touches(field);
                *fields.entry(field.clone()).or_insert(false) |= is_relied_on;
            }
        }
        fields.retain(|field, _| !collection.has_seen(Fact::KeepsKey(field)));
        let mut blocks = Vec::new();
        for (count, (field, is_relied_on)) in fields.into_iter().enumerate() {
            let may_be_asked = self.answers_whole() && !is_relied_on && count < MAX_KEYS;
            if !(may_be_asked && collection.has_in_schema(&field).await?) {
                blocks.push(BlockedWrite::KeyInBatch(field));
            }
        }
        if !blocks.is_empty() {
            collection.warn(
                "a batch could not be verified, and had a key that was never seen stored; if the \
                 schema has an alias or drops a stamp, check the newest documents",
            );
        }
        (collection.facts().blocklist).add(self.lists, blocks, false);
        Ok(())
    }

    /// An answer that holds the document costs nothing to look at. Otherwise the document is read
    /// back, but only for a set of fields that has not passed lately.
    async fn examine(
        &self,
        write: &ExpectedWrite,
        id: &Value,
        answer: &Document,
        reads: &mut usize,
    ) -> Result<Option<Mismatch>, Refusal> {
        let collection = &*self.collection;
        let is_whole = answer.keys().any(|key| !collection.fields.contains(key))
            && collection.fields.id_key(answer).is_some()
            && self.answers_whole();
        let suspected = is_whole
            .then(|| write.mismatch_in(answer, collection))
            .flatten();

        let mut fields: Vec<_> = leaves(&write.sent).into_iter().map(|it| it.0).collect();
        fields.sort_unstable();
        // That a member was set as sent does not show that it survives being carried.
        fields.extend(write.kept.iter().cloned());
        let assumed = write.assumed();
        let fact = Fact::StoresAsSent(write.before.is_none(), &fields, &assumed);
        if suspected.is_none() && collection.recall(fact) == Some(ProbeResult::Yes) {
            return Ok(None);
        }
        *reads += 1;
        if suspected.is_none() && *reads > MAX_READS {
            return Ok(None);
        }
        let read;
        let (mut stored, mut is_proof) = (answer, true);
        // mongoose prints some values in the answer to a write otherwise than it stores them.
        if !is_whole || suspected.is_some() {
            read = collection.read(id).await?;
            // A later write by anyone is not this one's fault.
            let is_this_version = |it: &&Document| {
                let field = collection.dialect.writes().versions.field();
                field.is_none_or(|key| answer.get(key).is_none_or(|sent| it.get(key) == Some(sent)))
            };
            let Some(read) = read.as_ref().filter(is_this_version) else {
                return Ok(suspected.filter(|_| write.before.is_none()));
            };
            let whole = self.with_kept_back(write, id, read).await?;
            if write.mismatch_in(read, collection).is_some()
                && let Some(fault) = write.mismatch_in(&whole, collection)
            {
                return Ok(Some(fault));
            }
            // A key that went elsewhere may do harm with its next value.
            is_proof = is_whole || write.not_served(&whole).is_empty();
            stored = read;
        }
        let fault = self.ask_about_missing_fields(write, id, stored).await?;
        if fault.is_none() {
            write.learn(stored, collection);
        }
        if fault.is_none() && is_proof {
            // On mongoose a key that is not in the answer may be an alias, or only not selected.
            for field in fields.iter().filter(|it| {
                write.before.is_none() && (!is_whole || value_at(stored, it).is_some())
            }) {
                collection.remember(Fact::KeepsKey(field), ProbeResult::Yes);
            }
            collection.remember(fact, ProbeResult::Yes);
        }
        Ok(fault)
    }

    /// Adds what was sent and is stored, but is not served: such a key is no alias.
    async fn with_kept_back(
        &self,
        write: &ExpectedWrite,
        id: &Value,
        served: &Document,
    ) -> Result<Document, Refusal> {
        let mut whole = served.clone();
        for (field, value) in write.not_served(served).into_iter().take(MAX_KEYS) {
            let exists = json!({field.as_str(): {"$exists": true}});
            if self.collection.matches(id, &exists).await? == Some(true) {
                set_at(&mut whole, &field, value.clone()).ok();
            }
        }
        Ok(whole)
    }

    /// A field that is not served may be kept back, or may not have been stored.
    async fn ask_about_missing_fields(
        &self,
        write: &ExpectedWrite,
        id: &Value,
        stored: &Document,
    ) -> Result<Option<Mismatch>, Refusal> {
        let collection = &*self.collection;
        for (field, stamp) in write.stamp_conditions(collection) {
            if value_at(stored, &field).is_none()
                && (self.is_dropped(&field).await? || self.fails(id, &stamp, stored).await?)
            {
                let what = format!("the stamp on `{field}` was not stored");
                return Ok(Some(Mismatch::of_keys(what, [field.root()])));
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
        Ok(
            self.collection.applies_filter_on(field).await? == ProbeResult::No
                && self.collection.applies_filters().await? == ProbeResult::Yes,
        )
    }

    /// Needs proof. Otherwise a caller could get writes blocked by quickly changing their document again.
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

    fn report(&self, id: &Value, fault: Mismatch) -> Refusal {
        let (collection, what) = (&self.collection, fault.what);
        (collection.facts().blocklist).add(self.lists, fault.blocks, !fault.is_callers_own);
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
