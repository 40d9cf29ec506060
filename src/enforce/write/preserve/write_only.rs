//! Finds the fields that a backend stores but does not serve, which a write cannot send back.

use serde_json::{Value, json};

use super::validation::Validator;
use crate::document::{Document, FieldPath, FieldSet, value_at};
use crate::enforce::collection::Collection;
use crate::enforce::values::subdocument;
use crate::refusal::{Cause, Refusal};

/// Brackets keep 20 branches.
const FIELDS_AT_ONCE: usize = 20;

/// Whether a write would erase one of the `named` fields, or any other that is not `unprotected`.
/// It overwrites the document if it `replaces`, and else the objects in its body. `None` if the
/// backend does not say.
pub async fn erases(
    validator: &Validator<'_>,
    body: &Document,
    replaces: bool,
    named: &[FieldPath],
    unprotected: &FieldSet,
) -> Result<Option<bool>, Refusal> {
    let (collection, stored) = (validator.collection, validator.stored);
    let Some(id) = collection.fields.id_of(stored) else {
        return Ok(Some(false));
    };
    let is_reached = |root: &str| replaces || body.get(root).and_then(subdocument).is_some();
    let is_at_risk = |field: &&FieldPath| {
        // Lists are sent back whole, and all their elements are served with the same members.
        let is_in_list = field
            .ancestors()
            .any(|parent| value_at(stored, &parent).is_some_and(Value::is_array));
        let is_known = value_at(stored, field).or(value_at(body, field)).is_some();
        is_reached(field.root()) && !is_in_list && !is_known
    };
    let declared = validator.request.config.unserved(&collection.name);
    let suspects = match declared {
        Some(declared) => Vec::from_iter(declared.iter().filter(|it| !unprotected.covers(it))),
        None => Vec::from_iter(named),
    };
    for fields in Vec::from_iter(suspects.into_iter().filter(is_at_risk)).chunks(FIELDS_AT_ONCE) {
        if !collection.takes_exists().await? {
            return Ok(None);
        }
        let any = json!({"$or": Vec::from_iter(fields.iter().map(|it| collection.exists(it)))});
        match collection.matches_unprobed(&id, &any).await? {
            Some(false) => {}
            answer => return Ok(answer),
        }
    }

    // The comparison depends on the order of keys, which a backend that sorts them has lost.
    if declared.is_some() || (stored.keys().is_sorted() && !collection.dialect.runs_app_code()) {
        return Ok(Some(false));
    }
    let differs = |path: &str, rebuilt| json!({"$expr": {"$ne": [path, rebuilt]}});
    let (id_key, mut tests) = (collection.fields.id.as_str(), Vec::new());
    if replaces && guards_others(unprotected) {
        tests
            .extend(rebuilt(id_key, "$", stored, &FieldSet::all()).map(|it| differs("$$ROOT", it)));
    }
    for (key, value) in stored.iter().filter(|(key, _)| is_reached(key)) {
        let path = format!("${key}");
        if let Some(object) = rebuilt_member(id_key, &path, value, unprotected.child(key))
            && !collection.fields.contains(key)
        {
            tests.push(json!({"$and": [{key: {"$type": "object"}}, differs(&path, object)]}));
        }
    }
    if tests.is_empty() {
        return Ok(Some(false));
    }
    let differs = (collection.matches_unprobed(&id, &json!({"$or": tests}))).await?;
    if differs == Some(false) || !collection.dialect.runs_app_code() {
        return Ok(differs);
    }

    // mongoose serves the members of an object in the order of its schema, which `$jsonSchema` ignores.
    let others = stored.iter().filter(|(key, _)| is_reached(key));
    let mut schema = schema_of(others, unprotected, replaces);
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        let own = [id_key]
            .into_iter()
            .chain(collection.fields.bookkeeping.iter().copied());
        properties.extend(own.map(|key| (key.to_owned(), json!({}))));
    }
    let fits = async |schema: Value| {
        (collection.matches_unprobed(&id, &json!({"$jsonSchema": schema}))).await
    };
    // A backend that drops the operator finds the document with any schema.
    let has_no_others =
        fits(schema).await? == Some(true) && fits(json!({"not": {}})).await? == Some(false);
    Ok(has_no_others.then_some(false).or(differs))
}

/// The JSON schema of an object that has no protected members but the served ones. Unless it is
/// `overwritten`, the object itself may have any.
fn schema_of<'a>(
    served: impl Iterator<Item = (&'a String, &'a Value)>,
    unprotected: &FieldSet,
    overwritten: bool,
) -> Value {
    let member = |(key, value): (&String, &Value)| {
        let inner = subdocument(value).map(|it| schema_of(it.iter(), unprotected.child(key), true));
        (key.clone(), inner.unwrap_or_else(|| json!({})))
    };
    // MongoDB would take a key with a dot for a path.
    let properties = Document::from_iter(served.filter(|it| !it.0.contains('.')).map(member));
    let is_open = !(overwritten && guards_others(unprotected));
    json!({"properties": properties, "additionalProperties": is_open})
}

/// With each update, Eve gives its default to a top-level field that it keeps back. It cannot be
/// asked which have one, but it can be asked for the value of a flag, which is then sent along.
pub async fn keep_from_defaults(
    validator: &Validator<'_>,
    body: &mut Document,
    named: &[FieldPath],
) -> Result<(), Refusal> {
    let Validator {
        request,
        collection,
        stored,
    } = *validator;
    let defaults = request.config.defaults(&collection.name);
    let listed = defaults.unwrap_or_default();
    let is_at_risk = |field: &&FieldPath| {
        let is_known = stored.contains_key(field.root()) || body.contains_key(field.root());
        field.parent().is_none() && !is_known && named.iter().any(|it| it.overlaps(field))
    };
    let unlisted = named.iter().filter(|it| !listed.contains(it));
    let fields = Vec::from_iter(listed.iter().chain(unlisted).filter(is_at_risk));
    let Some(id) = collection.fields.id_of(stored) else {
        return Ok(());
    };
    let holds = async |fields: &[&FieldPath], test: Value| {
        let any = Vec::from_iter(fields.iter().map(|it| json!({it.as_str(): test})));
        collection.matches_unprobed(&id, &json!({"$or": any})).await
    };
    for fields in fields.chunks(FIELDS_AT_ONCE) {
        let has_flag = holds(fields, json!({"$type": "bool"})).await? == Some(true);
        for field in fields {
            let (mut is_kept, mut is_reset) = (false, listed.contains(field));
            for flag in [true, false].into_iter().filter(|_| has_flag) {
                if holds(&[field], json!({"$eq": flag, "$not": {"$type": "array"}})).await?
                    == Some(true)
                {
                    let member = Document::from_iter([(field.to_string(), flag.into())]);
                    let error = validator.validate(member.clone()).await?;
                    let rules = request.dialect.field_rules(&error, field);
                    is_kept = rules.is_some_and(|it| !it.is_rejected);
                    is_reset |= defaults.is_none() && rules.is_some_and(|it| it.is_read_only);
                    body.extend(member.into_iter().filter(|_| is_kept));
                }
            }
            if is_reset
                && !is_kept
                && holds(&[field], json!({"$exists": true})).await? != Some(false)
            {
                return Err(Cause::Unenforceable.because(format!(
                    "this write could reset `{field}`, which the backend keeps back, to its default; \
                     have the backend serve it, or, if it has no default, give \
                     `upstream.schema.{}.defaults` without it",
                    collection.name
                )));
            }
        }
    }
    Ok(())
}

fn guards_others(unprotected: &FieldSet) -> bool {
    !unprotected.has_unlisted()
}

/// An expression for the stored object less the members that are not served. It takes no operator,
/// as Eve allows few.
fn rebuilt(id: &str, prefix: &str, served: &Document, unprotected: &FieldSet) -> Option<Value> {
    let member = |(key, value): (&String, &Value)| {
        let path = format!("{prefix}{key}");
        let is_name = !key.is_empty() && !key.contains(['.', '$']);
        let inner = rebuilt_member(id, &path, value, unprotected.child(key));
        is_name.then(|| (key.clone(), inner.unwrap_or(path.into())))
    };
    served.iter().map(member).collect()
}

fn rebuilt_member(id: &str, path: &str, served: &Value, unprotected: &FieldSet) -> Option<Value> {
    // One with an id may be joined in, and stored as that id.
    let object = subdocument(served).filter(|it| !it.contains_key(id));
    rebuilt(
        id,
        &format!("{path}."),
        object.filter(|_| guards_others(unprotected))?,
        unprotected,
    )
}

/// Whether a document may have top-level fields beside these, on a backend that takes any filter.
pub async fn has_other_fields<'a>(
    collection: &Collection,
    id: &Value,
    keys: impl Iterator<Item = &'a String>,
) -> Result<bool, Refusal> {
    // MongoDB would take a key with a dot for a path.
    let keys = keys.filter(|key| !key.contains('.'));
    let properties = Document::from_iter(keys.map(|key| (key.clone(), json!({}))));
    let fits = json!({"$jsonSchema": {"properties": properties, "additionalProperties": false}});
    Ok(collection.matches_unprobed(id, &fits).await? != Some(true))
}
