//! Whether stored values that are sent back to an app's own code, as it served them, are stored as
//! they were. JSON does not show a BSON type, so the backend is asked for it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::validation::Validator;
use crate::dialect::LostTypes;
use crate::document::{
    FieldPath, FieldSet, FieldType, Types, is_object_id, may_be_printed, plain_date, value_at,
};
use crate::enforce::collection::Collection;
use crate::enforce::values::{is_base64, is_password_hash, is_void, subdocument};
use crate::refusal::Refusal;

/// Brackets keep 20 clauses, and the id takes one.
const VALUES_AT_ONCE: usize = 16;
const MAX_VALUES: usize = 1024;

/// A value with no members.
struct Scalar<'a> {
    value: &'a Value,
    /// Its path, with and without the positions in lists.
    exact: String,
    field: FieldPath,
}

pub async fn survive(validator: &Validator<'_>, fields: &[FieldPath]) -> Result<bool, Refusal> {
    let Validator {
        request,
        collection,
        stored,
    } = *validator;
    let references = request.config.references(&collection.name);
    let is_reference = |field: &FieldPath| references.iter().any(|it| it.0.overlaps(field));
    let declared = FieldSet::only(request.config.carried(&collection.name).iter().cloned());
    let mut scalars = Vec::new();
    for field in fields {
        let Some(value) = value_at(stored, field) else {
            continue;
        };
        if declared.covers(field) && !is_reference(field) {
            continue;
        }
        if collect(value, field.to_string(), field, &mut scalars).is_none()
            || (is_reference(field) && !has_every_id(validator, field, value).await?)
        {
            return Ok(refuse(collection, [field]));
        }
    }
    // The operator's word is not enough for a reference, which a join may have changed.
    scalars.retain(|it| !declared.covers(&it.field) || is_reference(&it.field));
    // A hook would hash a hash again.
    if let Some(hash) = (scalars.iter()).find(|it| it.value.as_str().is_some_and(is_password_hash))
    {
        return Ok(refuse(collection, [&hash.field]));
    }
    if scalars.is_empty() {
        return Ok(true);
    }
    let Some(id) = collection.fields.id_of(stored) else {
        return Ok(false);
    };
    // mongoose casts and prunes a body by the schema with which it casts a filter.
    let has_schema = request.dialect.writes().drops_unknown_keys
        && collection.has_type(&collection.fields.id).await?;
    for scalars in scalars.chunks(VALUES_AT_ONCE) {
        let (mut tests, mut is_evident) = (Vec::new(), true);
        for scalar in scalars {
            let is_declared = declared.covers(&scalar.field);
            let is_pruned = has_schema
                && *scalar.value != json!({})
                && !collection.has_type(&scalar.field).await?;
            let kind = (scalar.type_when_sent(collection, has_schema, is_declared)).await?;
            let Some(kind) = kind.filter(|_| !is_pruned) else {
                return Ok(refuse(collection, [&scalar.field]));
            };
            is_evident &= scalar.evidently_has(kind, collection) && !is_reference(&scalar.field);
            let holds = |condition: Value| json!({&scalar.exact: condition});
            // A join serves an empty list for references to missing documents.
            tests.push(match (kind, has_schema) {
                ("array", true) if request.dialect.has_filter_in_brackets() => {
                    holds(json!({"$size": "0"}))
                }
                // mongoose serves one where nothing is stored, and any write of the document stores that.
                ("array", true) => {
                    json!({"$or": [holds(json!({"$size": 0})), holds(json!({"$exists": false}))]})
                }
                ("array", false) => holds(json!({"$type": kind, "$size": 0})),
                _ => holds(json!({"$type": kind})),
            });
        }
        let all = json!({"$and": tests});
        if !(collection.matches_unprobed(&id, &all).await?).unwrap_or(is_evident) {
            return Ok(refuse(collection, scalars.iter().map(|it| &it.field)));
        }
    }
    Ok(true)
}

/// A join leaves the ids of missing documents out of a list.
async fn has_every_id(
    validator: &Validator<'_>,
    field: &FieldPath,
    served: &Value,
) -> Result<bool, Refusal> {
    let is_id = |value: &Value| !value.is_array() && !value.is_object();
    match served.as_array().filter(|it| !it.is_empty()) {
        Some(ids) if ids.iter().all(is_id) => {
            let has_all = json!({field.as_str(): {"$size": ids.len()}});
            Ok(validator.matches(&has_all).await? == Some(true))
        }
        _ => Ok(is_id(served) || is_void(served)),
    }
}

/// Only the log may name a hidden field.
fn refuse<'a>(collection: &Collection, fields: impl IntoIterator<Item = &'a FieldPath>) -> bool {
    let names = BTreeSet::from_iter(fields.into_iter().map(|it| format!("`{it}`")));
    collection.warn(&format!(
        "a write that sends {} back could change it, and so takes another form or is refused; if the \
         upstream stores it as it was, list it in `upstream.schema.{}.carry`",
        Vec::from_iter(names).join(" or "),
        collection.name.escape_debug()
    ));
    false
}

/// `None` if there are too many, or one has no path.
fn collect<'a>(
    value: &'a Value,
    exact: String,
    field: &FieldPath,
    found: &mut Vec<Scalar<'a>>,
) -> Option<()> {
    match (value.as_array(), subdocument(value)) {
        (Some(items), _) if !items.is_empty() => (items.iter().enumerate())
            .try_for_each(|(at, item)| collect(item, format!("{exact}.{at}"), field, found)),
        (_, Some(members)) if !members.is_empty() => members.iter().try_for_each(|(key, it)| {
            collect(it, format!("{exact}.{key}"), &field.join(key).ok()?, found)
        }),
        _ => (found.len() < MAX_VALUES).then(|| {
            found.push(Scalar {
                value,
                exact,
                field: field.clone(),
            });
        }),
    }
}

impl Scalar<'_> {
    /// The `$type` that the backend would store it with; `None` if that is not known.
    async fn type_when_sent(
        &self,
        collection: &Collection,
        has_schema: bool,
        is_declared: bool,
    ) -> Result<Option<&'static str>, Refusal> {
        let is_cast = async || match has_schema {
            true => collection.rejects_text(&self.field).await,
            false => Ok(is_declared),
        };
        Ok(match self.value {
            Value::Null => Some("null"),
            Value::Bool(_) => Some("bool"),
            Value::Array(_) => Some("array"),
            Value::Number(number) => match number.as_i64().map(i32::try_from) {
                Some(Ok(_)) => Some("int"),
                _ => Some("double"),
            },
            Value::String(text) if may_be_printed(text, Types::none()) && is_cast().await? => {
                (is_object_id(text).then_some("objectId")).or(plain_date(text).map(|_| "date"))
            }
            Value::String(_) => Some("string"),
            Value::Object(members) if members.is_empty() => Some("object"),
            Value::Object(members) => {
                (members.contains_key("$numberDecimal") && is_cast().await?).then_some("decimal")
            }
        })
    }

    /// For a backend that cannot be asked: whether the type is declared, or Node prints no other so.
    fn evidently_has(&self, kind: &str, collection: &Collection) -> bool {
        let is_named = |declared| FieldType::NAMES.contains(&(kind, declared));
        let is_plain = match self.value {
            Value::String(text) => !may_be_printed(text, Types::none()) && !is_base64(text),
            Value::Number(number) => number.is_f64(),
            other => other.is_boolean(),
        };
        (is_plain && collection.filtering.lost_types == Some(LostTypes::All))
            || (!is_void(self.value) && collection.types.at(&self.field).is_some_and(is_named))
    }
}
