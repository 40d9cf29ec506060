//! Checks the changes of an update, field by field.

use serde_json::Value;

use super::reconcile::{Rights, reconcile, require_writable, unwritable, would_erase};
use super::stamps::Stamps;
use crate::dialect::UpdateStyle;
use crate::document::{
    Change, Document, FieldPath, FieldSet, Operator, Update, expand_dotted, expand_top_level,
    is_position, set_at, value_at,
};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::{same, subdocument};
use crate::refusal::{Breach, Cause, Refusal};

/// Each change holds its whole path, so their number bounds the memory of a check.
const MAX_CHANGES: usize = 10_000;

/// The changes that a body asks for, less those that stamps replace.
pub fn parse(
    request: &RoutedRequest<'_>,
    sent: Document,
    stamps: &Stamps,
) -> Result<Update, Refusal> {
    if request.dialect.writes().style == UpdateStyle::Operators {
        let mut update = Update::parse(sent).map_err(malformed)?;
        let is_bookkeeping = |path: FieldPath| request.dialect.fields().is_bookkeeping(path.root());
        update
            .changes
            .retain(|change| !change.paths().any(is_bookkeeping));
        stamps.strip_from(&mut update)?;
        return Ok(update);
    }
    let mut changes = Vec::new();
    for (key, value) in document(request, sent, stamps)? {
        let path = FieldPath::parse(&key).map_err(malformed)?;
        flatten(path, value, &mut changes)?;
    }
    Ok(Update { changes })
}

/// The whole document that a body stands for, less the fields that stamps replace.
pub fn document(
    request: &RoutedRequest<'_>,
    mut sent: Document,
    stamps: &Stamps,
) -> Result<Document, Refusal> {
    stamps.guard(&sent)?;
    sent.retain(|key, _| !request.dialect.fields().is_bookkeeping(key));
    let expand = match request.dialect.writes().style {
        UpdateStyle::Operators => expand_top_level,
        UpdateStyle::Merge => expand_dotted,
    };
    let mut document =
        expand(request.dialect.resolve_operators(sent, request.now)).map_err(malformed)?;
    stamps.strip(&mut document)?;
    Ok(document)
}

fn flatten(path: FieldPath, value: Value, changes: &mut Vec<Change>) -> Result<(), Refusal> {
    match value {
        Value::Object(object) if subdocument(&value).is_some_and(|object| !object.is_empty()) => {
            object.into_iter().try_for_each(|(key, value)| {
flatten(path.join(&key).map_err(malformed)?, value, changes)
            })
        }
        _ if changes.len() == MAX_CHANGES => Err(Cause::BodyTooLarge.because(format!(
            "an update may change at most {MAX_CHANGES} fields when the policy restricts this request"
        ))),
        operand => {
            changes.push(Change::set(path, operand));
            Ok(())
        }
    }
}

pub fn render(request: &RoutedRequest<'_>, update: Update) -> Result<Document, Refusal> {
    match request.dialect.writes().style {
        // An update that changes nothing must still name a field, so it names one that the backend resets.
        UpdateStyle::Operators if update.changes.is_empty() => Ok(request
            .dialect
            .fields()
            .bookkeeping
            .iter()
            .map(|field| ((*field).to_owned(), Value::Null))
            .collect()),
        UpdateStyle::Operators => Ok(update.into_document()),
        UpdateStyle::Merge => {
            let mut body = Document::new();
            for change in update.changes {
                set_at(&mut body, &change.path, change.operand).map_err(malformed)?;
            }
            Ok(body)
        }
    }
}

/// Admits a change that is safe whatever the document holds.
pub fn check_for_any_document(
    request: &RoutedRequest<'_>,
    change: &Change,
    rights: Rights<'_>,
) -> Result<(), Refusal> {
    let Rights { visible, writable } = rights;
    let path = &change.path;
    // Without a schema, writing below a hidden field fails or not by that field's type.
    let probes_parent = request.dialect.writes().style == UpdateStyle::Operators
        && path
            .parent()
            .is_some_and(|parent| !visible.touches(&parent));
    if probes_parent
        && !visible
            .minus(&FieldSet::only([request.id_field().clone()]))
            .is_none()
    {
        return Err(needs_reading(change, path));
    }
    match change.operator {
        Operator::Set | Operator::SetOnInsert | Operator::Unset | Operator::CurrentDate => {
            if !writable.touches(path) {
                return Err(unwritable(path.as_str()));
            }
            let is_whole =
                writable.covers(path) && (visible.covers(path) || !visible.touches(path));
            if is_whole {
                Ok(())
            } else {
                Err(would_erase(path.as_str()))
            }
        }
        Operator::Push
            if !has_position(path)
                && let Some(added) = appended(&change.operand) =>
        {
            require_writable(writable.at(path), path.as_str(), added)
        }
        // The outcome of the others, if only an overflow, depends on the value that is there.
        _ => change.paths().try_for_each(|path| {
            match (writable.covers(&path), visible.covers(&path)) {
                (true, true) => Ok(()),
                (false, _) => Err(unwritable(path.as_str())),
                (true, false) => Err(needs_reading(change, &path)),
            }
        }),
    }
}

/// The changes to forward for a document that the gateway has fetched.
pub fn check_against(
    request: &RoutedRequest<'_>,
    update: &Update,
    stored: &Document,
    rights: Rights<'_>,
) -> Result<Update, Refusal> {
    let mut changes = Vec::new();
    for change in &update.changes {
        let path = &change.path;
        match check_for_any_document(request, change, rights) {
            Ok(()) => changes.push(change.clone()),
            Err(refusal)
                if change.operator != Operator::Set
                    || has_position(path)
                    || !rights.visible.touches(path) =>
            {
                return Err(refusal);
            }
            Err(_) => {
                let here = Rights {
                    visible: rights.visible.at(path),
                    writable: rights.writable.at(path),
                };
                let current = value_at(stored, path);
                let is_unchanged = current
                    .and_then(|value| here.visible.project(value))
                    .is_some_and(|seen| same(&change.operand, &seen));
                let merges_nothing = request.dialect.writes().style == UpdateStyle::Merge
                    && subdocument(&change.operand)
                        .and(current.and_then(subdocument))
                        .is_some();
                if !is_unchanged && !merges_nothing {
                    let operand = reconcile(path.as_str(), Some(&change.operand), current, here)?;
                    changes.extend(operand.map(|operand| Change {
                        operand,
                        ..change.clone()
                    }));
                }
            }
        }
    }
    Ok(Update { changes })
}

/// What a `$push` adds, unless it also sorts or cuts the list.
fn appended(operand: &Value) -> Option<&Value> {
    match subdocument(operand)
        .and_then(|modifiers| Some((modifiers.get("$each")?, modifiers.len())))
    {
        Some((elements, 1)) => Some(elements),
        Some(_) => None,
        None => Some(operand),
    }
}

fn has_position(path: &FieldPath) -> bool {
    path.segments().skip(1).any(is_position)
}

fn needs_reading(change: &Change, path: &FieldPath) -> Refusal {
    Cause::Forbidden
        .because(format!(
            "`{}` on `{path}` depends on a field that may not be read",
            change.operator.name()
        ))
        .with_breach(Breach::Unreadable(path.to_string()))
}

pub fn malformed(error: impl std::fmt::Display) -> Refusal {
    Cause::BadBody.because(error)
}
