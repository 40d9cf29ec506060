//! Checks the fields that a sub-resource's path gives values to. The backend selects by them as by
//! a filter, and stores them as if the client had sent them.

use serde_json::Value;

use super::collection::{Backend, Collection, ProbeResult};
use super::request::RoutedRequest;
use super::write::stamps::disturbed;
use crate::dialect::{Operation, PathValues};
use crate::document::{Document, FieldPath, is_object_id};
use crate::policy::{Access, Decision, name_in};
use crate::refusal::{Cause, Refusal};

/// Asks the backend which fields they are, unless the operator has said. Only those that the policy
/// restricts are kept: the others need no check, and may not be in the backend's schema.
pub(super) async fn resolve(
    request: &mut RoutedRequest<'_>,
    decision: &Decision,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    if let Some(collection) = Collection::of(request, backend) {
        if request.path_values.is_empty() {
            request.path_values = discover(request, &collection).await?;
        }
        if decision.rests_on_parents && collection.compares_bytes().await? == ProbeResult::No {
            return Err(Cause::Unenforceable.because(
                "a rule reads the parent's id in this path, and the collection's collation would take \
                 other spellings for it; restrict the parent's field with a filter instead",
            ));
        }
    }
    let visible = decision.read.fields_always();
    let selects = request.endpoint.operation != Operation::Insert;
    let mut fields = request.path_values.iter().map(|(field, _)| field);
    if let Some(field) = fields.find(|field| selects && !visible.covers(field)) {
        return Err(Cause::Forbidden.because(format!(
            "this path selects by the field `{field}`, which may not be read"
        )));
    }
    let writes = [&decision.create, &decision.change];
    (request.path_values).retain(|(field, _)| writes.iter().any(|it| restricts(it, field)));
    Ok(())
}

fn restricts(write: &Access, field: &FieldPath) -> bool {
    let mut stamps = write.grants.iter().flat_map(|grant| &grant.stamps);
    !write.is_empty()
        && (!write.fields_always().covers(field)
            || write.paths_tested().touches(field)
            || stamps.any(|stamp| stamp.path.overlaps(field)))
}

async fn discover(
    request: &RoutedRequest<'_>,
    collection: &Collection,
) -> Result<PathValues, Refusal> {
    let parents = request.endpoint.parents.iter().map(String::as_str);
    let path = Vec::from_iter(parents.chain([request.endpoint.collection_name()]));
    let root = request.path_at(0).rsplitn(path.len() + 1, '/').last();
    let listed = collection.sub_resources(root.unwrap_or_default()).await?;
    let mut found = listed.iter().filter_map(|it| it.values_in(&path));
    match (found.next(), found.next()) {
        (Some(values), None) => Ok(values),
        _ => Err(Cause::Unenforceable.because(
            "the upstream does not list this path as a sub-resource; if it is one, declare it in \
             the upstream's `sub_resources`",
        )),
    }
}

/// Puts the path's values into a document that is to be stored whole.
pub(super) fn add_values(request: &RoutedRequest<'_>, sent: &mut Document) {
    for (field, text) in &request.path_values {
        sent.insert(field.to_string(), text.as_str().into());
    }
}

/// The backend would put the path's value in the place of a stamp.
pub(super) fn require_values(
    request: &RoutedRequest<'_>,
    checked: &Document,
) -> Result<(), Refusal> {
    let is_same = |value: &Value, text: &str| {
        name_in(value)
            .is_some_and(|it| it == text || (is_object_id(it) && it.eq_ignore_ascii_case(text)))
    };
    let differing = (request.path_values.iter()).find(|(field, text)| {
        !checked
            .get(field.as_str())
            .is_some_and(|it| is_same(it, text))
    });
    differing.map_or(Ok(()), |(field, _)| Err(disturbed(field)))
}
