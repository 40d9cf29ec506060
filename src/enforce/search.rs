//! What a `$text` search finds, and its score, depend on every field of the text index.

use serde_json::Value;

use super::collection::{Backend, Collection};
use super::request::RoutedRequest;
use crate::dialect::Params;
use crate::document::{FieldPath, FieldSet, Filter};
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
    match indexes
        .iter()
        .flat_map(indexed_fields)
        .find(|it| !is_visible(it))
    {
        Some(field) => {
            collection.warn(&format!("its text index has `{field}`, so a caller who may not read that cannot search; see `text` in `upstream.schema`"));
            Err(hidden())
        }
        None => Ok(()),
    }
}

/// MongoDB lists them as the `weights` of the index, in whatever envelope that is.
fn indexed_fields(answer: &Value) -> Vec<&str> {
    match answer {
        Value::Object(index) if let Some(Value::Object(weights)) = index.get("weights") => {
            weights.keys().map(String::as_str).collect()
        }
        Value::Object(envelope) => envelope.values().flat_map(indexed_fields).collect(),
        Value::Array(indexes) => indexes.iter().flat_map(indexed_fields).collect(),
        _ => Vec::new(),
    }
}

fn hidden() -> Refusal {
    Cause::Forbidden.because("`$text` would search a field that the caller may not read; filter by visible fields instead")
}
