//! Finds the fields that a backend makes from others, although some document stores a field of
//! that name, as an old one may. Such a field is served when it is not loaded.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use serde_json::Value;

use crate::dialect::Part;
use crate::document::{Document, FieldPath, FieldSet};
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{Fact, ProbeResult};
use crate::enforce::values::{items, subdocument};
use crate::refusal::Refusal;

/// The most requests for one part of a response. Fields that are still unknown count as derived.
const MAX_QUESTIONS: usize = 64;
/// These go into a URL.
const MAX_SOURCES: usize = 128;
const MAX_NEIGHBOURS: usize = 16;

/// What a caller's view divides some documents into.
#[derive(Default)]
struct Parts {
    hidden: BTreeSet<FieldPath>,
    /// Objects that are shown whole.
    objects: BTreeSet<FieldPath>,
}

/// Those of `fields`, and of the objects that are shown whole, that depend on what the caller may not
/// read of their document. A member of such an object is tested only if that is among the `opened`.
pub async fn find(
    collection: &Collection,
    documents: &[(&Document, &FieldSet)],
    fields: &[&FieldPath],
    opened: &FieldSet,
) -> Result<Vec<FieldPath>, Refusal> {
    let mut by_view = HashMap::<_, Vec<_>>::new();
    for (document, readable) in documents.iter().filter(|it| !it.1.is_all()) {
        by_view.entry(*readable).or_default().push(*document);
    }
    let (mut derived, mut questions) = (BTreeSet::new(), 0..MAX_QUESTIONS);
    for (readable, documents) in by_view {
        let mut parts = Parts::default();
        (documents.iter()).for_each(|document| parts.add(None, document, readable));
        let is_data = |it: &&FieldPath| !collection.fields.contains(it.root());
        // The policy may name a hidden field that is not served, or list only the visible ones.
        let named = FieldSet::all().minus(readable).named();
        let served = parts
            .hidden
            .iter()
            .filter(is_data)
            .take(MAX_SOURCES)
            .cloned();
        let hidden = FieldSet::only(named.into_iter().chain(served)).named();
        let closed = FieldSet::only(parts.objects.iter().cloned()).minus(opened);
        let fields =
            (fields.iter().copied()).filter(|it| readable.covers(it) && !closed.covers(it));
        let fields = BTreeSet::from_iter(fields.chain(parts.objects.iter().filter(is_data)));
        let fields = Vec::from_iter(fields);
        derived.extend(
            find_in_view(
                collection,
                &documents,
                &fields,
                readable,
                &hidden,
                &mut questions,
            )
            .await?,
        );
    }
    Ok(Vec::from_iter(derived))
}

impl Parts {
    fn add(&mut self, parent: Option<&FieldPath>, object: &Document, readable: &FieldSet) {
        for (key, value) in object {
            let readable = readable.child(key);
            let mut objects = items(value).iter().filter_map(subdocument).peekable();
            if readable.is_none() {
                self.hidden.extend(FieldPath::member(parent, key));
            } else if objects.peek().is_some()
                && let Ok(path) = FieldPath::member(parent, key)
            {
                match readable.is_all() {
                    true => drop(self.objects.insert(path)),
                    false => objects.for_each(|object| self.add(Some(&path), object, readable)),
                }
            }
        }
    }
}

pub fn holds_only_objects(document: &Document, field: &FieldPath) -> bool {
    (values(document, field).into_iter()).all(|it| it.is_null() || subdocument(it).is_some())
}

async fn find_in_view(
    collection: &Collection,
    documents: &[&Document],
    fields: &[&FieldPath],
    readable: &FieldSet,
    hidden: &[FieldPath],
    questions: &mut Range<usize>,
) -> Result<Vec<FieldPath>, Refusal> {
    // A document that lacks a source proves nothing of it. The id stands for one that is not served.
    let id = collection.fields.id.clone();
    let sources = || hidden.iter().chain([&id]);
    let shows = |document: &Document, field: &FieldPath| {
        *field == id || !values(document, field).is_empty()
    };
    let mut derived = Vec::new();
    for source in sources() {
        let documents = Vec::from_iter(documents.iter().filter(|it| shows(it, source)));
        for field in fields {
            let fact = Fact::IsDerived(field, source, readable);
            if collection.recall(fact).is_none() {
                let Some(document) = documents.iter().find(|it| shows(it, field)) else {
                    continue;
                };
                let Some(id) = collection.fields.id_of(document) else {
                    continue;
                };
                if questions.next().is_some() {
                    let shown =
                        Vec::from_iter(fields.iter().copied().filter(|it| shows(document, it)));
                    for (field, is_derived) in shown
                        .iter()
                        .zip(ask(collection, &id, &shown, hidden).await?)
                    {
                        for source in sources().filter(|it| shows(document, it)) {
                            let fact = Fact::IsDerived(field, source, readable);
                            if collection.recall(fact) != Some(ProbeResult::Yes) {
                                collection.remember(fact, is_derived.into());
                            }
                        }
                    }
                }
            }
            derived.extend(
                (collection.recall(fact) != Some(ProbeResult::No)).then(|| (*field).clone()),
            );
        }
    }
    Ok(derived)
}

/// For each field, whether loading the hidden ones makes a difference to it.
async fn ask(
    collection: &Collection,
    id: &Value,
    fields: &[&FieldPath],
    hidden: &[FieldPath],
) -> Result<Vec<bool>, Refusal> {
    let with = collection.read_only(id, hidden).await?;
    // A backend may ignore the projection, or load some fields whatever it says.
    let without = match fields.iter().all(|it| values(&with, it).is_empty()) {
        true => Document::new(),
        false => collection.read_only(id, &[]).await?,
    };
    // A field that needs a visible source too shows only in these. Eve excludes no nested field.
    let roots = hidden
        .iter()
        .filter_map(|it| FieldPath::parse(it.root()).ok());
    let roots = Vec::from_iter(roots.filter(|it| !collection.fields.contains(it.as_str())));
    let whole = collection.read_except(id, &[]).await?;
    let rest = collection.read_except(id, &roots).await?;
    let differs = |one: &Document, other: &Document, field: &FieldPath| {
        let one = values(one, field);
        !one.is_empty() && one != values(other, field)
    };
    let mut findings = Vec::new();
    for field in fields {
        // The document may also have changed between the two reads.
        let is_suspect =
            differs(&whole, &rest, field) && !roots.iter().any(|it| it.overlaps(field));
        // An object needs no proof, as its members are tested next.
        let is_derived = differs(&with, &without, field)
            || is_suspect
                && (holds_only_objects(&whole, field)
                    || is_served_unloaded(collection, id, field, field).await?);
        findings.push(is_derived);
    }
    Ok(findings)
}

/// Whether `part` of a field is served although the backend is told not to load that field.
pub async fn is_served_unloaded(
    collection: &Collection,
    id: &Value,
    field: &FieldPath,
    part: &FieldPath,
) -> Result<bool, Refusal> {
    let document = (collection.read_except(id, std::slice::from_ref(field))).await?;
    if values(&document, part).is_empty() {
        return Ok(false);
    }
    // Eve ignores some exclusions, so one must be seen to work on a neighbour.
    let neighbours = Vec::from_iter(neighbours(collection, &document, field).take(MAX_NEIGHBOURS));
    let rest = collection.read_except(id, &neighbours).await?;
    Ok(!rest.is_empty() && neighbours.iter().any(|it| values(&rest, it).is_empty()))
}

/// Those of some top-level fields that are served differently when only they are loaded. `None` if the
/// backend rejects that selection.
pub async fn made_from_others(
    collection: &Collection,
    id: &Value,
    fields: &[FieldPath],
) -> Result<Option<Vec<FieldPath>>, Refusal> {
    if collection.dialect.name_of(Part::Projection).is_empty() {
        return Ok(Some(Vec::new()));
    }
    let alone = collection.read_only(id, fields).await?;
    if alone.is_empty() {
        return Ok(None);
    }
    let whole = collection.read_except(id, &[]).await?;
    let differs = |it: &&FieldPath| alone.get(it.as_str()) != whole.get(it.as_str());
    let mut made = Vec::from_iter(fields.iter().filter(differs).cloned());
    if !made.is_empty() {
        // The document may have changed between the two reads.
        let again = collection.read_only(id, fields).await?;
        made.retain(|it| !again.is_empty() && again.get(it.as_str()) == alone.get(it.as_str()));
    }
    Ok(Some(made))
}

/// The other members of the object that holds `field`, where they have a value.
fn neighbours<'a>(
    collection: &'a Collection,
    document: &'a Document,
    field: &'a FieldPath,
) -> impl Iterator<Item = FieldPath> {
    let parent = field.parent();
    let object = match &parent {
        Some(parent) => values(document, parent)
            .first()
            .and_then(|it| it.as_object()),
        None => Some(document),
    };
    (object.into_iter().flat_map(Document::keys))
        .filter(|key| !collection.fields.contains(key))
        .filter_map(move |key| FieldPath::member(parent.as_ref(), key).ok())
        .filter(move |it| it != field && !values(document, it).is_empty())
}

/// The values at a path, through lists too.
fn values<'a>(document: &'a Document, field: &FieldPath) -> Vec<&'a Value> {
    let mut found = Vec::from_iter(document.get(field.root()).into_iter().flat_map(items));
    for key in field.segments().skip(1) {
        found = (found.iter().filter_map(|it| it.get(key)).flat_map(items)).collect();
    }
    found
}
