//! Refuses values that the backend could store as something else, unnoticed by the checks.

use serde_json::Value;

use crate::dialect::Operation;
use crate::document::{
    Document, FieldPath, FieldSet, Reading, Syntax, Verdict, is_typed_value, parse_json,
};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::leaves;
use crate::policy::{Access, Condition};
use crate::refusal::{Cause, Refusal};

/// `unprotected` holds the fields that the caller may see and write, `tested` those that filters read.
pub fn refuse(
    request: &RoutedRequest<'_>,
    sent: &Document,
    writable: &FieldSet,
    unprotected: &FieldSet,
    tested: &FieldSet,
) -> Result<(), Refusal> {
    let free = unprotected.minus(tested);
    if request.is_exact() || free.is_all() {
        return Ok(());
    }
    if request.is_upload() {
        let is_ambiguous = |(field, value): &(FieldPath, &Value)| {
            // Of a repeated part, Eve may take only the first.
            !free.covers(field) && (value.is_array() || value.as_str().is_some_and(may_be_json))
        };
        if let Some((field, _)) = leaves(sent).into_iter().find(is_ambiguous) {
            return Err(Cause::Forbidden.because(format!(
                "the upstream could read the part `{field}` in another way; send that field in a request \
                 without a file"
            )));
        }
    }
    refuse_wrappers(request, sent, tested)?;
    refuse_pairs(request, None, sent, writable)
}

/// A filter's test reads `{"$oid": …}` as an id, and a backend of plain JSON may store an object.
fn refuse_wrappers(
    request: &RoutedRequest<'_>,
    sent: &Document,
    tested: &FieldSet,
) -> Result<(), Refusal> {
    // mongoose makes a decimal of this one, unless an update has taken it for a path first.
    let is_create = request.endpoint.operation == Operation::Insert;
    let is_wrapper = |value: &Value| {
        is_typed_value(value) && !(is_create && value.get("$numberDecimal").is_some())
    };
    let wrapped = leaves(sent).into_iter().find(|(field, value)| {
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        tested.touches(field) && items.iter().chain([*value]).any(is_wrapper)
    });
    match wrapped.filter(|_| !request.is_upload()) {
        Some((field, _)) => Err(Cause::Forbidden.because(format!(
            "the upstream could store `{field}` as an object; send it as plain text or a number"
        ))),
        None => Ok(()),
    }
}

/// Eve can be set to read the text parts of an upload as JSON, or else as the inside of a string.
fn may_be_json(text: &str) -> bool {
    let parsed = parse_json(text.as_bytes(), Syntax::Lenient, 1);
    text.contains('\\')
        || text.trim_start().starts_with(['{', '[', '"'])
        || parsed.is_ok_and(|value| value.is_null())
}

/// mongoose makes a Map of a list of pairs, whose keys no check of field names would see.
fn refuse_pairs(
    request: &RoutedRequest<'_>,
    parent: Option<&FieldPath>,
    sent: &Document,
    writable: &FieldSet,
) -> Result<(), Refusal> {
    for (key, value) in sent.iter().filter(|(key, _)| !writable.child(key).is_all()) {
        let path = FieldPath::member(parent, key);
        let path = path.map_err(|error| Cause::BadBody.because(error))?;
        let is_pair = |item: &Value| item.is_array() || item.get("0").is_some();
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        if items.iter().any(is_pair) && !request.types.is_list(&path) {
            return Err(undecided(request, &path));
        }
        for object in items.iter().chain([value]).filter_map(Value::as_object) {
            refuse_pairs(request, Some(&path), object, writable.child(key))?;
        }
    }
    Ok(())
}

/// Replaces a refusal by one that names the cause, if that is a value which may be cast.
pub fn explain<'a>(
    request: &RoutedRequest<'_>,
    refusal: Refusal,
    mut conditions: impl Iterator<Item = &'a Condition>,
    document: &Document,
) -> Refusal {
    let reading: Reading = request.dialect.typing().incoming();
    let field = conditions.find_map(|condition| match condition.test(document, reading) {
        Verdict::Unknown => condition.undecided_field(document, reading),
        _ => None,
    });
    (field.filter(|_| !request.is_exact())).map_or(refusal, |it| undecided(request, &it))
}

pub fn conditions(access: &Access) -> impl Iterator<Item = &Condition> {
    (access.grants.iter().chain(&access.denies)).filter_map(|rule| rule.documents.as_ref())
}

fn undecided(request: &RoutedRequest<'_>, field: &FieldPath) -> Refusal {
    let collection = request.endpoint.collection_name();
    Cause::Forbidden.because(format!(
        "the upstream could store `{field}` as another value, which the policy may not allow; send \
         it in the field's own type, or declare that in `upstream.schema.{collection}.types`"
    ))
}
