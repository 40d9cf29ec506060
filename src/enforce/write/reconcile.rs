//! Merges a value that a client sends with the stored one that it replaces, so that nothing the
//! client cannot see or write is changed or lost.

use serde_json::Value;

use crate::document::{Document, FieldSet, is_position};
use crate::enforce::values::{below, same, subdocument};
use crate::refusal::{Breach, Cause, Refusal};

/// What the caller may do at one place in a document.
#[derive(Clone, Copy)]
pub struct Rights<'a> {
    pub visible: &'a FieldSet,
    pub writable: &'a FieldSet,
}

/// What to store at `path`. Whether it refuses must not depend on anything hidden.
pub fn reconcile(
    path: &str,
    sent: Option<&Value>,
    stored: Option<&Value>,
    rights: Rights<'_>,
) -> Result<Option<Value>, Refusal> {
    let Rights { visible, writable } = rights;
    let seen = stored.and_then(|stored| visible.project(stored));
    let is_untouched = match sent {
        Some(sent) => seen.as_ref().is_some_and(|seen| same(sent, seen)),
        None => seen.is_none() || writable.is_none(),
    };
    if is_untouched {
        return Ok(stored.cloned());
    }
    if writable.is_all() && (visible.is_all() || visible.is_none()) {
        return Ok(sent.cloned());
    }
    // Judged before the stored value is looked at, or the answer would show its structure.
    if let Some(sent) = sent.filter(|_| visible.is_none()) {
        require_writable(writable, path, sent)?;
    }
    if let Some(stored) = stored
        .and_then(subdocument)
        .filter(|_| sent.is_none_or(|sent| subdocument(sent).is_some()))
    {
        let merged = reconcile_fields(
            path,
            sent.and_then(subdocument).unwrap_or(&Document::new()),
            stored,
            rights,
        )?;
        // Keep a partly hidden object even if empty, or its removal would show that nothing was hidden.
        let is_removed = sent.is_none() && merged.is_empty() && visible.is_all();
        return Ok((!is_removed).then(|| merged.into()));
    }

    let is_loseable = stored.is_none_or(|stored| {
        first_outside(writable, path, stored).is_none() && hides_nothing(stored, visible)
    });
    match sent {
        None if !is_loseable && stored.is_some_and(is_scalar) => Ok(stored.cloned()),
        Some(sent) => {
            require_writable(writable, path, sent)?;
            let is_blind_overwrite = visible.is_none() && subdocument(sent).is_none();
            if is_loseable && !is_blind_overwrite {
                Ok(Some(sent.clone()))
            } else {
                Err(would_erase(path))
            }
        }
        None if is_loseable => Ok(None),
        None => Err(would_erase(path)),
    }
}

pub fn reconcile_fields(
    path: &str,
    sent: &Document,
    stored: &Document,
    rights: Rights<'_>,
) -> Result<Document, Refusal> {
    let mut merged = Document::new();
    for key in sent
        .keys()
        .chain(stored.keys().filter(|key| !sent.contains_key(*key)))
    {
        let rights = Rights {
            visible: rights.visible.child(key),
            writable: rights.writable.child(key),
        };
        merged.extend(
            reconcile(&below(path, key), sent.get(key), stored.get(key), rights)?
                .map(|value| (key.clone(), value)),
        );
    }
    Ok(merged)
}

/// Judged by the kind of value and the field set alone, never by what the value holds.
fn hides_nothing(stored: &Value, visible: &FieldSet) -> bool {
    let shows_every_element = visible.has_unlisted();
    visible.is_all()
        || is_scalar(stored)
        || (shows_every_element && stored.as_array().is_some_and(Vec::is_empty))
}

pub fn require_writable(writable: &FieldSet, path: &str, value: &Value) -> Result<(), Refusal> {
    first_outside(writable, path, value).map_or(Ok(()), |field| Err(unwritable(&field)))
}

/// The first field in `value` that is not in `fields`.
fn first_outside(fields: &FieldSet, path: &str, value: &Value) -> Option<String> {
    if fields.is_all() {
        return None;
    }
    match (value, subdocument(value)) {
        (_, Some(object)) if !object.is_empty() => object.iter().find_map(|(key, value)| {
            // A backend may cast `{"0": x}` to a list.
            let as_element = || {
                is_position(key)
                    .then(|| first_outside(fields, path, value))
                    .flatten()
            };
            first_outside(fields.child(key), &below(path, key), value).or_else(as_element)
        }),
        _ if fields.is_none() && !path.is_empty() => Some(path.to_owned()),
        (Value::Array(items), _) => items
            .iter()
            .find_map(|item| first_outside(fields, path, item)),
        _ => (is_scalar(value) && !fields.has_unlisted()).then(|| path.to_owned()),
    }
}

fn is_scalar(value: &Value) -> bool {
    !value.is_array() && subdocument(value).is_none()
}

pub fn unwritable(field: &str) -> Refusal {
    Cause::Forbidden
        .because(format!("the field `{field}` may not be written"))
        .with_breach(Breach::Unwritable(field.to_owned()))
}

pub fn would_erase_document() -> Refusal {
    Cause::Forbidden.because(
        "replacing this document could erase or spoil parts of it that may not be seen or written; \
         send only the changed fields with PATCH",
    )
}

pub fn would_erase(field: &str) -> Refusal {
    Cause::Forbidden.because(format!(
        "replacing `{field}` could erase parts of it that may not be seen or written"
    ))
}
