//! Looks at the documents of a response before they are masked, for a backend whose JSON does not
//! tell what is stored. The backend is asked about what is unclear, one part of the response at a time.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::poll_immediate;
use futures_util::stream;
use http_body_util::BodyExt;

use super::view::CallerView;
use crate::document::{
    Document, DocumentCollector, FieldPath, FieldSet, MaskError, Masker, Reading, Shape, View,
    weight_of_text,
};
use crate::enforce::collection::{BackendAnswers, Collection, VirtualFields, coverage};
use crate::net::{Body, offload, streamed};
use crate::refusal::Refusal;
use crate::sync::lock;

/// What has already arrived is looked at together, up to about this much, to keep questions few.
const PART_BYTES: usize = 128 << 10;
/// Parsing more than this takes several milliseconds.
const SLOW_WEIGHT: usize = 4 << 20;

/// The same body, and a view that knows what to show of each document by the time it has passed.
pub fn inspected(
    body: Body,
    shape: &'static Shape,
    visible: Arc<CallerView>,
    collection: Arc<Collection>,
) -> (Body, Arc<dyn View>) {
    let parsed = DocumentCollector::of(FieldSet::all());
    let settled = Arc::new(VisibleFields {
        queue: Mutex::default(),
        replacements: Mutex::default(),
        visible,
    });
    let inspector = Inspector {
        source: Some(body),
        reader: Arc::new(Masker::new(shape, parsed.clone(), collection.max_document).into()),
        weight: 0,
        parsed,
        settled: Arc::clone(&settled),
        collection,
    };
    let parts = stream::try_unfold(inspector, |mut inspector| async move {
        Ok(inspector.next().await?.map(|part| (part, inspector)))
    });
    (streamed(parts), settled)
}

struct Inspector {
    source: Option<Body>,
    /// Used only to find the documents.
    reader: Arc<Mutex<Masker>>,
    /// Of the parts that the reader holds, once they are parsed.
    weight: usize,
    parsed: Arc<DocumentCollector>,
    settled: Arc<VisibleFields>,
    collection: Arc<Collection>,
}

impl Inspector {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let Some(part) = self.read().await? else {
            return Ok(None);
        };
        let weight = weight_of_text(&part);
        self.weight += weight;
        // The reader has one copy of each document, and the collector another.
        self.collection.bodies().hold_stored(2 * self.weight)?;
        let (reader, bytes) = (Arc::clone(&self.reader), part.clone());
        let parse = move || lock(&reader).push(&bytes, &mut Vec::new()).err();
        let failure = match self.weight > SLOW_WEIGHT {
            true => offload(parse).await?,
            false => parse(),
        };
        let documents = self.parsed.take();
        if !documents.is_empty() {
            self.weight = weight;
        }
        let shown = self.settle(documents).await.map_err(io::Error::other)?;
        lock(&self.settled.queue).extend(shown.into_iter().chain(failure.map(Err)));
        Ok(Some(part))
    }

    /// Waits for some bytes, and adds those that need no waiting.
    async fn read(&mut self) -> io::Result<Option<Bytes>> {
        let mut part = Vec::new();
        while let Some(source) = self.source.as_mut().filter(|_| part.len() < PART_BYTES) {
            let frame = match part.is_empty() {
                true => Some(source.frame().await),
                false => poll_immediate(source.frame()).await,
            };
            match frame {
                None => break,
                Some(None) => self.source = None,
                Some(Some(frame)) => {
                    part.extend_from_slice(&frame?.into_data().unwrap_or_default())
                }
            }
        }
        Ok((!part.is_empty()).then(|| part.into()))
    }

    async fn settle(
        &self,
        served: Vec<Document>,
    ) -> Result<Vec<Result<Shown, MaskError>>, Refusal> {
        let (visible, collection) = (&self.settled.visible, &*self.collection);
        let documents = Vec::from_iter(&served);
        let mut answers = vec![BackendAnswers::covered(visible.is_filtered); documents.len()];
        let read = &visible.read;
        // An answer to a write that has only system fields cannot be tested.
        let system = collection.fields;
        let has_data = |it: &&Document| it.keys().any(|key| !system.contains(key));
        if !visible.is_write || documents.iter().any(has_data) {
            let per_rule = read.fields_always() != read.fields_ever();
            coverage::ask_backend(collection, read, per_rule, &documents, &mut answers).await?;
        }
        let readable: Vec<_> = (documents.iter().zip(&answers))
            .map(|(document, answers)| visible.readable(document, Reading::Served, answers))
            .collect();
        let shown = (documents.iter().zip(&readable))
            .filter_map(|(document, readable)| Some((*document, readable.as_ref().ok()?)));
        let shown = Vec::from_iter(shown);
        let virtual_fields =
            VirtualFields::find(collection, read, &shown, visible.is_write).await?;
        Ok((served.into_iter().zip(readable))
            .map(|(mut document, readable)| {
                let replacements = virtual_fields.blank(collection, &mut document);
                let document = &document;
                // A backend may have nothing to say of a write, or only its own fields and a name.
                let is_acknowledgement =
                    document.is_empty() || document.keys().any(|key| system.is_bookkeeping(key));
                if !(visible.is_write && is_acknowledgement) {
                    visible.check_id(document)?;
                }
                let shown = visible.shown(&readable?, &virtual_fields, document);
                let fields = match collection.dialect.runs_app_code() {
                    true => shown.minus(&FieldSet::only(emptied(None, document, &shown))),
                    false => shown,
                };
                Ok(Shown {
                    fields,
                    replacements,
                })
            })
            .collect())
    }
}

/// The objects of which a mask leaves nothing. An app may leave out an object that is stored empty, so
/// showing these would tell that they have hidden members.
fn emptied(parent: Option<&FieldPath>, object: &Document, shown: &FieldSet) -> Vec<FieldPath> {
    let mut found = Vec::new();
    for (key, value) in object {
        let (shown, path) = (shown.child(key), FieldPath::member(parent, key));
        if let (Some(members), Ok(path), false) =
            (value.as_object(), path, shown.is_all() || shown.is_none())
        {
            let inner = emptied(Some(&path), members, shown);
            let is_gone = |key: &String| {
                shown.child(key).is_none() || path.join(key).is_ok_and(|it| inner.contains(&it))
            };
            match members.keys().all(is_gone) {
                true => found.push(path),
                false => found.extend(inner),
            }
        }
    }
    found
}

struct Shown {
    fields: FieldSet,
    replacements: Option<Document>,
}

/// What to show of the documents that are on their way to the masker, in their order.
struct VisibleFields {
    queue: Mutex<VecDeque<Result<Shown, MaskError>>>,
    /// Of the document that has last left the queue.
    replacements: Mutex<Option<Document>>,
    visible: Arc<CallerView>,
}

impl View for VisibleFields {
    fn fields(&self, _: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        let unseen = Err(MaskError::Malformed("a document was not inspected"));
        let shown = lock(&self.queue).pop_front().unwrap_or(unseen)?;
        *lock(&self.replacements) = shown.replacements;
        Ok(Cow::Owned(shown.fields))
    }

    fn replacements(&self) -> Option<Document> {
        lock(&self.replacements).take()
    }

    fn link(&self, href: &str) -> String {
        self.visible.link(href)
    }
}
