//! What the caller of a change stream can read, and the events that keep them up to date with it.
//!
//! An upstream's event is never passed on: its description can be of a time when the document was
//! hidden. The caller's event is made from what they could read before and what they can read now.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::interest::Interest;
use super::selection::Selection;
use crate::dialect::{DataRequest, Direction, Endpoint, Operation, Params, Pipelines};
use crate::document::{
    ChangeEvent, ChangeKind, Difference, Document, DocumentChange, FieldSet, OPERATION_TYPE,
    Packed, Reading, Verdict, all_of, equal, has_same_order, root_of,
};
use crate::enforce::collection::{
    BackendAnswers, Collection, PAGE_SIZE, ProbeResult, TestedDocument,
};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

#[derive(Clone)]
pub struct StreamView {
    collection: Arc<Collection>,
    list_parameters: Params,
    unlisted: FieldSet,
    selection: Selection,
    read: Access,
    /// That of `read`, as the upstream is sent it.
    filter: Option<Value>,
    is_collated: bool,
    /// The JSON may not tell an int from a long, so the upstream's filter decides alone.
    tests_types: bool,
    known: KnownDocuments,
}

/// The documents that the caller can read, masked, by their ids as JSON. It stays empty for a stream
/// that has only inserts.
#[derive(Clone, Default)]
struct KnownDocuments {
    documents: HashMap<Box<str>, Packed>,
    bytes: usize,
    max_bytes: usize,
}

/// What the map takes for an entry, beside the texts.
const ENTRY_BYTES: usize = 96;

impl StreamView {
    pub(super) async fn new(
        collection: Arc<Collection>,
        pipelines: &dyn Pipelines,
        params: &Params,
        selection: Selection,
        max_bytes: usize,
        read: Access,
    ) -> Result<Self, Refusal> {
        let mut view = Self {
            collection,
            list_parameters: pipelines.list_parameters(params),
            unlisted: pipelines.unlisted_fields(),
            selection,
            read: Access::default(),
            filter: None,
            is_collated: false,
            tests_types: false,
            known: KnownDocuments {
                max_bytes,
                ..KnownDocuments::default()
            },
        };
        view.restrict(read).await?;
        Ok(view)
    }

    /// Learns what the caller can read now. Call it once the upstream's events are being kept.
    pub async fn load(&mut self) -> Result<(), Refusal> {
        self.known = self.listed().await?;
        self.charge()
    }

    /// `None` if the stream needs every event. A list makes up for those that a new decision would have wanted.
    pub fn interest(&self) -> Option<Interest> {
        let is_listed = self.selection.has_changes && !self.selection.has_gaps;
        (is_listed && !self.tests_types).then(|| Interest::new(self.read.clone()))
    }

    pub fn has_lookups(&self) -> bool {
        (self.read.grants.iter().chain(&self.read.denies)).any(|it| !it.lookups.is_empty())
    }

    /// Puts a new decision into effect. Returns the events for the documents that this changes.
    pub async fn set_access(&mut self, read: Access) -> Result<Vec<String>, Refusal> {
        if read == self.read {
            return Ok(Vec::new());
        }
        self.restrict(read).await?;
        self.catch_up().await
    }

    /// Whether [`Self::catch_up`] makes up for the events between this stream's end and the start of `next`.
    pub fn can_resume_as(&self, next: &Self) -> bool {
        self.selection.has_changes && self.selection.json == next.selection.json
    }

    /// Lists the documents again. Returns the events for those that differ.
    pub async fn catch_up(&mut self) -> Result<Vec<String>, Refusal> {
        let now = self.listed().await?;
        let mut before = std::mem::replace(&mut self.known, now).documents;
        let mut events = Vec::new();
        for (key, now) in &self.known.documents {
            let before = before.remove(key);
            if before.as_ref().is_none_or(|it| it.text() != now.text()) {
                let event = self.event(
                    ChangeKind::Update,
                    before.as_ref(),
                    now.unpack(),
                    &Document::new(),
                );
                events.extend(event.filter(|it| self.selection.selects(it)));
            }
        }
        events.extend(before.values().filter_map(|it| self.deletion(it)));
        self.charge()?;
        Ok(events
            .into_iter()
            .map(|it| Value::from(it).to_string())
            .collect())
    }

    /// What the caller is told of an event of the upstream.
    pub async fn apply(&mut self, event: &ChangeEvent) -> Result<Option<String>, Refusal> {
        let event = match event {
            ChangeEvent::Document(change) => self.change(change).await?.map(Value::from),
            ChangeEvent::Collection(name) => Some(json!({OPERATION_TYPE: name})),
        };
        Ok(event.map(|it| it.to_string()))
    }

    async fn change(&mut self, change: &DocumentChange) -> Result<Option<Document>, Refusal> {
        let now = match (&change.document, change.kind) {
            (_, ChangeKind::Delete) => None,
            // It has been deleted since, and that has an event of its own.
            (None, _) => return Ok(None),
            (Some(document), _) => match self.read.covers(&(document, Reading::Exact)) {
                _ if self.tests_types => Box::pin(self.as_listed(&change.id)).await?,
                Verdict::No => None,
                Verdict::Yes if !self.is_collated => self.shown(document, false),
                _ => Box::pin(self.as_listed(&change.id)).await?,
            },
        };
        if self.selection.has_gaps && self.is_hidden(change, now.is_some()) {
            return Ok(None);
        }
        let event = match (now, self.known.documents.get(&*change.key)) {
            (None, None) => return Ok(None),
            (None, Some(_)) => self
                .known
                .remove(&change.key)
                .and_then(|it| self.deletion(&it)),
            (Some(now), before) => {
                let packed = self.selection.has_changes.then(|| Packed::of(&now));
                let event = self.event(change.kind, before, now, &change.written);
                if let Some(packed) = packed.filter(|_| event.is_some()) {
                    self.known.insert(&change.key, packed)?;
                }
                event
            }
        };
        self.charge().map(|()| event)
    }

    /// Whether an update has changed nothing that the caller sees. Where the known documents can be out
    /// of date, comparing with them does not tell.
    fn is_hidden(&self, change: &DocumentChange, is_readable: bool) -> bool {
        let (system, visible) = (self.collection.fields, self.read.fields_ever());
        let touches = |set: &FieldSet| {
            (change.fields())
                .any(|it| it.is_none_or(|it| !system.is_bookkeeping(it.root()) && set.touches(&it)))
        };
        let stays = is_readable == self.known.documents.contains_key(&*change.key)
            && visible == self.read.fields_always();
        change.kind == ChangeKind::Update
            && !touches(&visible)
            && (stays || !touches(&self.read.fields_tested()))
    }

    /// `None` if nothing has changed but the backend's bookkeeping.
    fn event(
        &self,
        kind: ChangeKind,
        before: Option<&Packed>,
        now: Value,
        written: &Document,
    ) -> Option<Document> {
        let (system, document) = (self.collection.fields, now.as_object()?);
        let id = document.get(system.id.as_str())?.clone();
        let Some(before) = before else {
            return Some(ChangeKind::Insert.event(&id, Some(now), Difference::default()));
        };
        let mut difference = Difference::between(before.unpack().as_object()?, document);
        // A field can be back at its known value after changes that the stream has not selected.
        let always = self.read.fields_always();
        for (key, value) in written.iter().filter(|_| self.selection.has_gaps) {
            let is_news =
                always.child(key).is_all() && difference.keys().all(|it| root_of(it) != key);
            if is_news && document.get(key).is_some_and(|it| equal(it, value)) {
                difference.updated.insert(key.clone(), value.clone());
            }
        }
        let has_news = difference
            .keys()
            .any(|key| !system.is_bookkeeping(root_of(key)));
        // An insert can be of a document that a list has shown since.
        let kind = if kind == ChangeKind::Insert {
            ChangeKind::Update
        } else {
            kind
        };
        has_news.then(|| kind.event(&id, Some(now), difference))
    }

    fn deletion(&self, before: &Packed) -> Option<Document> {
        let id = before
            .unpack()
            .get_mut(self.collection.fields.id.as_str())?
            .take();
        Some(ChangeKind::Delete.event(&id, None, Difference::default()))
    }

    async fn restrict(&mut self, read: Access) -> Result<(), Refusal> {
        let (collection, visible) = (&self.collection, read.fields_always());
        if !visible.covers(&collection.fields.id) {
            return Err(Cause::Unenforceable.because(format!(
                "a change stream names documents by `{}`, which the caller's mask hides; show it",
                collection.fields.id
            )));
        }
        self.selection
            .require_within(&visible.minus(&self.unlisted))?;
        self.filter = match read.filter() {
            Some(filter) => Some(collection.pushed_down(&filter).await??),
            None => None,
        };
        self.is_collated =
            self.filter.is_some() && collection.compares_bytes().await? != ProbeResult::Yes;
        self.tests_types = self
            .filter
            .as_ref()
            .is_some_and(|it| it.to_string().contains("\"$type\""));
        self.read = read;
        Ok(())
    }

    /// `is_covered` says that the upstream has found the document with the caller's filter.
    fn shown(&self, document: &Document, is_covered: bool) -> Option<Value> {
        let answers = &BackendAnswers::covered(is_covered);
        let tested = TestedDocument {
            access: &self.read,
            document,
            reading: Reading::Exact,
            answers,
        };
        let fields = match self.tests_types {
            true => is_covered.then(|| self.read.fields_always()),
            false => tested.fields(),
        };
        fields?
            .minus(&self.unlisted)
            .project(&document.clone().into())
    }

    /// For where only the upstream can tell whether the caller's list holds a document.
    async fn as_listed(&self, id: &Value) -> Result<Option<Value>, Refusal> {
        let is_it = self.collection.with_ids(std::slice::from_ref(id));
        let found = self.page(Some(is_it), Some(PAGE_SIZE)).await?;
        let key = self.collection.fields.id.as_str();
        let found = found
            .iter()
            .find(|it| it.get(key).is_some_and(|it| equal(it, id)));
        Ok(found.and_then(|it| self.shown(it, true)))
    }

    /// Pages by id, so that no write in between makes it skip a document.
    async fn listed(&self) -> Result<KnownDocuments, Refusal> {
        let (mut known, key) = (
            KnownDocuments {
                max_bytes: self.known.max_bytes,
                ..KnownDocuments::default()
            },
            self.collection.fields.id.as_str(),
        );
        let (mut passed, mut limit) = (Vec::<Value>::new(), Some(PAGE_SIZE));
        if !self.selection.has_changes {
            return Ok(known);
        }
        loop {
            let bounds = passed.iter().map(|id| json!({key: {"$lte": id}}));
            let after = (!passed.is_empty()).then(|| json!({"$nor": Value::from_iter(bounds)}));
            let page = match self.page(after, limit).await {
                // The upstream may allow no page this large.
                Err(refusal)
                    if refusal.cause.status().is_client_error() && limit.take().is_some() =>
                {
                    continue;
                }
                page => page?,
            };
            for document in &page {
                if let Some((id, shown)) = document.get(key).zip(self.shown(document, true)) {
                    known.insert(&id.to_string(), Packed::of(&shown))?;
                }
            }
            let is_last = limit.is_some_and(|it| (page.len() as u64) < it);
            let Some(last) = page.last().and_then(|it| it.get(key)).filter(|_| !is_last) else {
                return Ok(known);
            };
            if passed.contains(last) {
                return Err(self.collection.misconfigured(
                    "serves the same page again",
                    None,
                    self.collection.filtering.advice.ignored_filter,
                ));
            }
            // A comparison holds only within one type, so each type keeps a bound.
            passed.retain(|it| !has_same_order(it, last));
            passed.push(last.clone());
            self.collection
                .bodies()
                .hold_for_stream(self.known.bytes + known.bytes)?;
        }
    }

    async fn page(
        &self,
        clause: Option<Value>,
        limit: Option<u64>,
    ) -> Result<Vec<Document>, Refusal> {
        let request = DataRequest {
            restriction: all_of(self.filter.iter().cloned().chain(clause)),
            sort: Some(vec![(
                self.collection.fields.id.clone(),
                Direction::Ascending,
            )]),
            limit,
            other: self.list_parameters.clone(),
            ..DataRequest::new(Endpoint::bare(Operation::List))
        };
        let page = self.collection.page(request).await?;
        self.collection.bodies().memory.release();
        Ok(page
            .map_err(|why| self.collection.unanswered(why))?
            .documents)
    }

    fn charge(&self) -> Result<(), Refusal> {
        self.collection.bodies().hold_for_stream(self.known.bytes)
    }
}

impl KnownDocuments {
    fn insert(&mut self, key: &str, document: Packed) -> Result<(), Refusal> {
        self.remove(key);
        self.bytes += ENTRY_BYTES + key.len() + document.text().len();
        self.documents.insert(key.into(), document);
        match self.bytes > self.max_bytes {
            true => Err(Cause::Unenforceable.because(
                "the caller can read more of this collection than a change stream may keep track of; \
                 raise `limits.stream_bytes`, or use a stream that selects only inserts",
            )),
            false => Ok(()),
        }
    }

    fn remove(&mut self, key: &str) -> Option<Packed> {
        let document = self.documents.remove(key)?;
        self.bytes -= ENTRY_BYTES + key.len() + document.text().len();
        Some(document)
    }
}
