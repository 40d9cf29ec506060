//! Makes sure that what a write carries over from the stored document arrives as it was. A backend
//! may serve an ObjectId as text.

use serde_json::{Value, json};

use super::validation::Validator;
use crate::dialect::Merge;
use crate::document::{Document, FieldPath, FieldSet, FieldType, is_position, value_at};
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{Fact, Finding};
use crate::enforce::values::leaves;
use crate::enforce::write::reconcile::would_erase_document;
use crate::refusal::{Cause, Refusal};

/// The BSON types that a backend of plain JSON prints as text.
pub const PRINTED_AS_TEXT: [&str; 4] = ["objectId", "date", "decimal", "binData"];
/// Each may cost a request.
const MAX_DOUBTFUL: usize = 32;

/// Refuses a body that would turn a protected value into text. An update instead leaves out such a
/// member, if it is one of `kept` and the backend has no rule for it, and so no default.
pub async fn keep_types(
    validator: &Validator<'_>,
    body: &mut Document,
    free: &FieldSet,
    kept: &[FieldPath],
) -> Result<(), Refusal> {
    let Validator {
        call,
        collection,
        stored,
    } = validator;
    let mut doubtful = Vec::new();
    for (key, value) in body.iter() {
        if let (Ok(path), Some(stored)) = (FieldPath::parse(key), stored.get(key)) {
            carried_texts(path, value, stored, free.child(key), kept, &mut doubtful);
        }
    }
    doubtful.sort_unstable();
    doubtful.dedup();
    doubtful.retain(|field| collection.recall(Fact::Casts(field)) != Some(Finding::Yes));
    if doubtful.is_empty() || are_texts(collection, stored, &doubtful).await? {
        return Ok(());
    }

    for (count, field) in doubtful.iter().enumerate() {
        if count < MAX_DOUBTFUL {
            let declared = call.types.at(field);
            let is_cast = validator.has_type(field).await?;
            if is_cast.unwrap_or(declared.is_some())
                || declared == Some(FieldType::String)
                || are_texts(collection, stored, std::slice::from_ref(field)).await?
            {
                continue;
            }
        }
        let member = kept.iter().find(|member| field.starts_with(member));
        match member.filter(|_| call.config.merge != Some(Merge::Shallow)) {
            Some(member) if validator.has_type(member).await? == Some(false) => {
                remove(body, member)
            }
            _ => {
                collection.warn(&format!(
                    "a write that carries `{field}` over could store it as text, and is refused; give \
                     it a type in the backend's schema, or declare it as `string` in `upstream.schema`"
                ));
                return Err(Cause::Unenforceable.because(
                    "this write would change the type of a field that it must keep; send only the \
                     changed fields with PATCH, or give that field a type in the backend's schema",
                ));
            }
        }
    }
    Ok(())
}

/// Collects the protected texts that are sent back as they were served, and could be more than text.
/// A list's positions are all written `0`, as one rule of the schema covers them.
fn carried_texts(
    path: FieldPath,
    sent: &Value,
    stored: &Value,
    free: &FieldSet,
    kept: &[FieldPath],
    found: &mut Vec<FieldPath>,
) {
    static NONE: FieldSet = FieldSet::none();
    let free = if kept.contains(&path) { &NONE } else { free };
    let mut below = |key: &str, sent, stored, free| {
        if let Ok(path) = path.join(key) {
            carried_texts(path, sent, stored, free, kept, found);
        }
    };
    match (sent, stored) {
        (Value::Array(sent), Value::Array(stored)) => {
            (sent.iter().zip(stored)).for_each(|(sent, stored)| below("0", sent, stored, free));
        }
        (Value::Object(sent), Value::Object(stored)) => {
            for (key, sent) in sent {
                (stored.get(key).into_iter()).for_each(|it| below(key, sent, it, free.child(key)));
            }
        }
        (Value::String(text), _) if sent == stored && !free.is_all() => {
            const DIGITS_OF_A_DATE: usize = 6;
            let is_hex =
                text.len() >= 24 && text.bytes().all(|it| it.is_ascii_hexdigit() || it == b'-');
            let may_be_date = text.bytes().filter(u8::is_ascii_digit).count() >= DIGITS_OF_A_DATE;
            if is_hex || may_be_date || text.parse::<f64>().is_ok() {
                found.push(path);
            }
        }
        _ => {}
    }
}

/// Whether the backend says that these fields are stored as the text that it serves.
async fn are_texts(
    collection: &Collection,
    stored: &Document,
    fields: &[FieldPath],
) -> Result<bool, Refusal> {
    let Some(id) = collection.listing.id_of(stored) else {
        return Ok(false);
    };
    for fields in fields.chunks(MAX_DOUBTFUL / 2) {
        let is_typed = |field: &FieldPath| {
            let keys = field.segments().enumerate();
            let keys = keys.filter(|(depth, key)| *depth == 0 || !is_position(key));
            let path = Vec::from_iter(keys.map(|(_, key)| key)).join(".");
            json!({path: {"$type": PRINTED_AS_TEXT}})
        };
        let none_is = json!({"$nor": Vec::from_iter(fields.iter().map(is_typed))});
        if collection.matches_unprobed(&id, &none_is).await? != Some(true) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub fn remove(body: &mut Document, member: &FieldPath) {
    let mut keys = member.segments();
    let last = keys.next_back().unwrap_or_default();
    let parent = keys.try_fold(body, |object, key| object.get_mut(key)?.as_object_mut());
    parent.map(|parent| parent.shift_remove(last));
}

/// Whether a replace would store a protected 64-bit integer in 32 bits, as it would any that fits.
pub async fn narrows(
    collection: &Collection,
    stored: &Document,
    body: &Document,
    unprotected: &FieldSet,
) -> Result<bool, Refusal> {
    let is_small = |value: &Value| value.as_i64().is_some_and(|it| i32::try_from(it).is_ok());
    let mut carried = leaves(body);
    carried.retain(|(field, value)| {
        let items = value.as_array().into_iter().flatten();
        !unprotected.covers(field)
            && value_at(stored, field) == Some(value)
            && items.chain([*value]).any(is_small)
    });
    let Some(id) = collection.listing.id_of(stored) else {
        return Ok(false);
    };
    for fields in carried.chunks(MAX_DOUBTFUL) {
        let is_long = |it: &(FieldPath, _)| json!({it.0.as_str(): {"$type": "long"}});
        let any = json!({"$or": Vec::from_iter(fields.iter().map(is_long))});
        if collection.matches_unprobed(&id, &any).await? == Some(true) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The parser wraps them in extended JSON, which a backend of plain JSON would store as an object.
pub fn refuse_non_finite(body: &Document) -> Result<(), Refusal> {
    fn holds_one(value: &Value) -> bool {
        match (value, value.get("$numberDouble").and_then(Value::as_str)) {
            (_, Some("NaN" | "Infinity" | "-Infinity")) => true,
            (Value::Array(items), _) => items.iter().any(holds_one),
            (Value::Object(object), _) => object.values().any(holds_one),
            _ => false,
        }
    }
    match body.values().any(holds_one) {
        true => Err(Cause::Unenforceable
            .because("this write would have to carry a NaN or an Infinity, which JSON lacks")),
        false => Ok(()),
    }
}

/// A hook that is sent a hash hashes it again, and no schema has one for a default.
pub fn leave_out_hashes(
    body: &mut Document,
    kept: &[FieldPath],
    is_merged: bool,
) -> Result<(), Refusal> {
    let is_hash = |text: &str| is_password_hash(text) || (is_merged && holds_digest(text));
    let hashes: Vec<_> = (leaves(body).into_iter())
        .filter(|(field, _)| kept.iter().any(|member| field.starts_with(member)))
        .filter_map(|(field, value)| is_hash(value.as_str()?).then_some(field))
        .collect();
    if !is_merged && !hashes.is_empty() {
        return Err(would_erase_document());
    }
    hashes.iter().for_each(|field| remove(body, field));
    Ok(())
}

pub fn holds_digest(text: &str) -> bool {
    const MD5_DIGITS: usize = 32;
    (text.split(|it: char| !it.is_ascii_hexdigit())).any(|digits| digits.len() >= MD5_DIGITS)
}

/// The formats of crypt, Django and Werkzeug: a method, a salt and a digest, with `$` between.
pub fn is_password_hash(text: &str) -> bool {
    const SHORTEST_DIGEST: usize = 20;
    let is_in_format = |it: u8| it.is_ascii_alphanumeric() || b"$./+=,:_-".contains(&it);
    let mut parts = text.rsplit('$');
    text.bytes().all(is_in_format)
        && parts.next().is_some_and(|it| it.len() >= SHORTEST_DIGEST)
        && parts.count() >= 2
}
