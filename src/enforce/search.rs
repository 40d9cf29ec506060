//! What a `$text` search finds, and its score, depend on every field of the text index.

use serde_json::{Value, json};

use super::collection::{Backend, Collection, Fact, ProbeResult};
use super::request::RoutedRequest;
use crate::dialect::Params;
use crate::document::{Document, FieldPath, FieldSet, Filter};
use crate::refusal::{Cause, Refusal};

/// Goes by what the operator has declared.
pub(super) fn require_visible_fields(
    request: &RoutedRequest<'_>,
    visible: &FieldSet,
) -> Result<(), Refusal> {
    let collection = request.endpoint.collection_name();
    let declared = request.config.text_fields(collection);
    if declared.is_empty() && !visible.is_all() {
        return Err(Cause::Unenforceable.because(format!(
            "`$text` cannot be used while fields are hidden, unless the fields of the text index are \
             declared in `upstream.schema.{collection}.text`"
        )));
    }
    declared
        .iter()
        .all(|field| visible.covers(field))
        .then_some(())
        .ok_or_else(hidden)
}

/// Whether the request could have a search that the backend's list of indexes has a bearing on.
pub(super) fn may_need_index(request: &RoutedRequest<'_>) -> bool {
    !request.params.is_empty()
        && request.dialect.indexes_at().is_some()
        && !request
            .config
            .text_fields(request.endpoint.collection_name())
            .is_empty()
}

/// Goes by the index itself, where the backend describes it, as the declaration may be out of date.
pub(super) async fn require_visible_index(
    request: &RoutedRequest<'_>,
    filters: &[Value],
    visible: &FieldSet,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let searches = |filter: &Value| Filter::parse(filter).is_ok_and(|it| it.without_search().1);
    let asked = (Collection::of(request, backend).zip(request.dialect.indexes_at()))
        .filter(|_| !visible.is_all() && filters.iter().any(searches));
    let Some((collection, segment)) = asked else {
        return Ok(());
    };
    let indexes = collection.describe(segment, Params::new()).await?;
    let is_visible =
        |key: &str| !key.contains('$') && FieldPath::parse(key).is_ok_and(|it| visible.covers(&it));
    for index in indexes.iter().flat_map(text_indexes) {
        let weights = index.get("weights").and_then(Value::as_object);
        let mut field = weights
            .into_iter()
            .flat_map(Document::keys)
            .map(String::as_str)
            .find(|it| !is_visible(it));
        // A document can name the language that its words are stemmed in. Few do.
        let language = index.get("language_override").and_then(Value::as_str);
        if let Some(name) = language.filter(|it| !is_visible(it))
            && let Ok(path) = FieldPath::parse(name)
        {
            let has_it = json!({name: {"$exists": true}});
            let is_unused = collection
                .matches_nothing(Fact::IsUnused(&path), has_it)
                .await?;
            field = field.or(language.filter(|_| is_unused != ProbeResult::Yes));
        }
        if let Some(field) = field {
            collection.warn(&format!("its text index has `{field}`, so a caller who may not read that cannot search; see `text` in `upstream.schema`"));
            return Err(hidden());
        }
    }
    Ok(())
}

/// They have `weights`, and lie in whatever envelope.
fn text_indexes(answer: &Value) -> Vec<&Document> {
    match answer {
        Value::Object(index) if index.get("weights").is_some_and(Value::is_object) => vec![index],
        Value::Object(envelope) => envelope.values().flat_map(text_indexes).collect(),
        Value::Array(indexes) => indexes.iter().flat_map(text_indexes).collect(),
        _ => Vec::new(),
    }
}

fn hidden() -> Refusal {
    Cause::Forbidden.because("`$text` would search a field that the caller may not read; filter by visible fields instead")
}
