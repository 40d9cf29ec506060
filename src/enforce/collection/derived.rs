//! Finds the fields that a backend makes from hidden ones, although some document stores a field
//! of that name, as an old one may. Such a field is served when only the hidden ones are loaded.

use serde_json::Value;

use super::client::Collection;
use super::facts::{Fact, ProbeResult};
use crate::document::{Document, FieldPath};
use crate::enforce::values::items;
use crate::refusal::Refusal;

/// The most requests for one part of a response. Fields that are still unknown count as derived.
const MAX_QUESTIONS: usize = 64;

/// Those of `fields` that depend on `hidden`.
pub async fn find(
    collection: &Collection,
    documents: &[&Document],
    fields: &[&FieldPath],
    hidden: &[FieldPath],
) -> Result<Vec<FieldPath>, Refusal> {
    // A document that lacks a source proves nothing of it. The id stands for one that is not served.
    let id = collection.fields.id.clone();
    let sources = || hidden.iter().chain([&id]);
    let shows = |document: &Document, field: &FieldPath| {
        *field == id || !values(document, field).is_empty()
    };
    let (mut derived, mut questions) = (Vec::new(), 0..MAX_QUESTIONS);
    for source in sources() {
        let documents = Vec::from_iter(documents.iter().filter(|it| shows(it, source)));
        for field in fields {
            let fact = Fact::IsDerived(field, source, hidden);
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
                            let fact = Fact::IsDerived(field, source, hidden);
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
    let read = async |loaded: &[FieldPath]| match collection.read_projected(id, loaded).await? {
        Some(Value::Object(document)) => Ok::<_, Refusal>(document),
        _ => Ok(Document::new()),
    };
    let with = read(hidden).await?;
    // A backend may ignore the projection, or load some fields whatever it says.
    let without = match fields.iter().all(|it| values(&with, it).is_empty()) {
        true => Document::new(),
        false => read(&[]).await?,
    };
    let differs = |field: &&FieldPath| {
        let with = values(&with, field);
        !with.is_empty() && with != values(&without, field)
    };
    Ok(fields.iter().map(differs).collect())
}

/// The values at a path, through lists too.
fn values<'a>(document: &'a Document, field: &FieldPath) -> Vec<&'a Value> {
    let mut found = Vec::from_iter(document.get(field.root()).into_iter().flat_map(items));
    for key in field.segments().skip(1) {
        found = (found.iter().filter_map(|it| it.get(key)).flat_map(items)).collect();
    }
    found
}
