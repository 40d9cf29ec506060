//! Reads a body as the writes that it asks for.

use serde_json::Value;

use super::key::{BodyField, Relation, relate};
use crate::document::{Document, Variables, Verdict, Written, is_index};
use crate::predicate::{BodyView, RequestView};

/// A dotted key, and what a document does to it.
pub(super) type BodyWrite<'a> = (&'a str, WriteEffect<'a>);

#[derive(Clone, Copy)]
pub(super) enum WriteEffect<'a> {
    Set(&'a Value),
    /// Adds this element, or these elements, to an array.
    Append(&'a Value),
    /// Leaves a result that the body does not show.
    Change,
}

/// The writes of each document in the body, or `None` if they cannot be told.
pub(super) fn documents<'a>(request: &RequestView<'a>) -> Option<Vec<Vec<BodyWrite<'a>>>> {
    match request.body {
        BodyView::Unread => None,
        BodyView::Absent => Some(Vec::new()),
        // An update pipeline or a JSON Patch, whose keys do not say what it writes.
        BodyView::Json(Value::Array(_)) if request.method.eq_ignore_ascii_case("PATCH") => None,
        BodyView::Json(Value::Array(bulk)) => bulk.iter().map(writes).collect(),
        BodyView::Json(document) => Some(vec![writes(document)?]),
    }
}

fn writes(document: &Value) -> Option<Vec<BodyWrite<'_>>> {
    let document = document.as_object()?;
    let mut writes = Vec::with_capacity(document.len());
    for (key, value) in document {
        if !key.starts_with('$') {
            writes.push((key.as_str(), WriteEffect::Set(value)));
            continue;
        }
        for (field, operand) in value.as_object()? {
            let effect = match key.as_str() {
                "$set" => WriteEffect::Set(operand),
                "$push" | "$addToSet" => match (operand.get("$each"), operand.as_object()) {
                    (Some(each), Some(modifiers)) if modifiers.len() == 1 => {
                        WriteEffect::Append(each)
                    }
                    _ => WriteEffect::Append(operand),
                },
                "$rename" => {
                    writes.push((operand.as_str()?, WriteEffect::Change));
                    WriteEffect::Change
                }
                "$unset" | "$setOnInsert" | "$inc" | "$mul" | "$min" | "$max" | "$currentDate"
                | "$bit" | "$pop" | "$pull" | "$pullAll" => WriteEffect::Change,
                _ => return None,
            };
            writes.push((field, effect));
        }
    }
    Some(writes)
}

/// Takes the path to a value with nothing inside it, and whether that value is an empty object.
type LeafTest<'a> = &'a dyn Fn(&[&str], bool) -> Verdict;

const ANY_POSITION: &str = "$[]";

/// Each leaf is tested with its whole path, so one long key above many leaves would be quadratic.
const MAX_PATH_BYTES: usize = 512;

pub(super) fn any_leaf<'a>(
    writes: impl IntoIterator<Item = &'a BodyWrite<'a>>,
    test: LeafTest<'_>,
) -> Verdict {
    let mut path = Vec::new();
    Verdict::any(
        (writes.into_iter())
            .map(|(key, effect)| walk(key, *effect, &mut path, MAX_PATH_BYTES, test)),
    )
}

fn walk<'a>(
    key: &'a str,
    effect: WriteEffect<'a>,
    path: &mut Vec<&'a str>,
    room: usize,
    test: LeafTest<'_>,
) -> Verdict {
    let Some(room) = room.checked_sub(key.len() + 1) else {
        return Verdict::Unknown;
    };
    let depth = path.len();
    path.extend(segments(key));
    let mut descend = |key, value| walk(key, WriteEffect::Set(value), path, room, test);
    let verdict = match effect {
        WriteEffect::Change => test(path, false),
        WriteEffect::Append(value) => descend(ANY_POSITION, value),
        WriteEffect::Set(Value::Array(items)) if !items.is_empty() => {
            Verdict::any(items.iter().map(|item| descend(ANY_POSITION, item)))
        }
        WriteEffect::Set(value) => match fields(value) {
            Some(fields) if !fields.is_empty() => {
                Verdict::any(fields.iter().map(|(key, child)| descend(key, child)))
            }
            empty => test(path, empty.is_some()),
        },
    };
    path.truncate(depth);
    verdict
}

/// Every value that the body gives the key, with `None` for each document or array element that
/// gives it none. `None` altogether if a write leaves its value open.
pub(super) fn outcomes<'a>(
    key: &BodyField,
    request: &RequestView<'a>,
    variables: &dyn Variables,
) -> Option<Vec<Option<&'a Value>>> {
    let mut found = Vec::new();
    for writes in documents(request)? {
        let before = found.len();
        for (written, effect) in writes {
            if key.relate(&Vec::from_iter(segments(written))) == Relation::Apart {
                continue;
            }
            let (WriteEffect::Set(value), Some(rest)) = (effect, strip(written, key.segments()))
            else {
                return None;
            };
            let is_reshaped = |value: &Value, rest: &[String]| {
                let above = key
                    .segments()
                    .iter()
                    .take(key.segments().len() - rest.len());
                let types = above.fold(variables.types(), |types, name| types.below(name));
                let casts = variables.casts();
                Written {
                    value,
                    types,
                    casts,
                }
                .may_be_reshaped()
            };
            collect(value, rest, &is_reshaped, &mut found)?;
        }
        if found.len() == before {
            found.push(None);
        }
    }
    Some(found)
}

/// `is_reshaped` takes a value and the part of the key below it.
fn collect<'a>(
    value: &'a Value,
    key: &[String],
    is_reshaped: &dyn Fn(&Value, &[String]) -> bool,
    found: &mut Vec<Option<&'a Value>>,
) -> Option<()> {
    let Some((next, rest)) = key.split_first() else {
        found.push(Some(value));
        return Some(());
    };
    let child = match value {
        Value::Array(_) if is_reshaped(value, key) => return None,
        Value::Array(items) if is_index(next) => items.get(next.parse::<usize>().ok()?),
        Value::Array(items) if !items.is_empty() => {
            return items
                .iter()
                .try_for_each(|item| collect(item, key, is_reshaped, found));
        }
        Value::Object(_) => {
            // Backends differ on whether a nested `a.b` or `0` is a path or just a name.
            let fields = fields(value)?;
            let is_apart = |name| relate(&Vec::from_iter(segments(name)), key) == Relation::Apart;
            if !fields.keys().all(|name| name == next || is_apart(name)) {
                return None;
            }
            fields.get(next)
        }
        _ => None,
    };
    match child {
        Some(child) => collect(child, rest, is_reshaped, found)?,
        None => found.push(None),
    }
    Some(())
}

/// What is left of the key after a written path that spells its start exactly.
fn strip<'a>(written: &str, key: &'a [String]) -> Option<&'a [String]> {
    written.split('.').try_fold(key, |rest, segment| {
        let (next, rest) = rest.split_first()?;
        (next == segment).then_some(rest)
    })
}

/// RESTHeart drops empty parts, so `owner.` writes `owner`.
fn segments(key: &str) -> impl Iterator<Item = &str> {
    key.split('.').filter(|segment| !segment.is_empty())
}

/// An object's fields, unless a `$` key makes it a typed value or an instruction.
fn fields(value: &Value) -> Option<&Document> {
    (value.as_object()).filter(|object| !object.keys().any(|key| key.starts_with('$')))
}
