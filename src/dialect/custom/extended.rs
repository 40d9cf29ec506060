//! A filter for an API that reads extended JSON and casts nothing. It serves an ObjectId as text, so
//! such a text, taken from an answer or a token, has to match in both types.

use serde_json::{Value, json};

use crate::document::{Document, is_object_id, is_typed_value};
use crate::refusal::{Cause, Refusal};

pub(super) fn with_object_ids(filter: Value) -> Result<Value, Refusal> {
    let Value::Object(clauses) = filter else {
        return Ok(filter);
    };
    let (mut written, mut more) = (Document::new(), Vec::new());
    for (key, mut operand) in clauses {
        // One object holds an operator once, so each of these equalities needs a clause of its own.
        if let Some(operators) = operand.as_object_mut().filter(|_| !key.starts_with('$')) {
            let is_plain = |all: &Vec<Value>| {
                all.iter().any(is_id) && !all.iter().any(|it| it.get("$elemMatch").is_some())
            };
            let mut equal = Vec::new();
            if let Some(all) = operators
                .get("$all")
                .and_then(Value::as_array)
                .filter(|it| is_plain(it))
            {
                equal.clone_from(all);
                operators.remove("$all");
            }
            if operators.contains_key("$in") && operators.get("$eq").is_some_and(is_id) {
                equal.extend(operators.remove("$eq"));
            }
            let is_spent = operators.is_empty() && !equal.is_empty();
            for value in equal {
                more.push(json!({&key: condition(json!({"$eq": value}))?}));
            }
            if is_spent {
                continue;
            }
        }
        let operand = match (key.as_str(), operand) {
            ("$and" | "$or" | "$nor", Value::Array(inner)) => inner
                .into_iter()
                .map(with_object_ids)
                .collect::<Result<_, _>>()?,
            (_, operand) if key.starts_with('$') => operand,
            (_, operand) => condition(operand)?,
        };
        written.insert(key, operand);
    }
    if more.is_empty() {
        return Ok(written.into());
    }
    more.extend((!written.is_empty()).then(|| written.into()));
    Ok(json!({"$and": more}))
}

fn condition(operand: Value) -> Result<Value, Refusal> {
    let has_operators = !is_typed_value(&operand)
        && operand
            .as_object()
            .is_some_and(|it| it.keys().all(|key| key.starts_with('$')));
    let mut operators = match operand {
        Value::Object(operators) if has_operators => operators,
        value if is_id(&value) => return Ok(json!({"$in": in_both_types(vec![value])?})),
        value => return without_ids(value),
    };
    if operators.get("$eq").is_some_and(is_id) && !operators.contains_key("$in") {
        let value = operators.remove("$eq");
        operators.insert("$in".to_owned(), Value::from_iter(value));
    }
    if operators.get("$ne").is_some_and(is_id) {
        let others = operators.get("$nin").and_then(Value::as_array).cloned();
        let values = others.into_iter().flatten().chain(operators.remove("$ne"));
        operators.insert("$nin".to_owned(), values.collect());
    }
    let operator = |(name, operand): (String, Value)| {
        let is_filter = |it: &Document| {
            it.keys()
                .any(|key| !key.starts_with('$') || matches!(key.as_str(), "$and" | "$or" | "$nor"))
        };
        let operand = match (name.as_str(), operand) {
            ("$in" | "$nin", Value::Array(values)) => in_both_types(values)?,
            ("$elemMatch", inner) if inner.as_object().is_some_and(is_filter) => {
                with_object_ids(inner)?
            }
            ("$not" | "$elemMatch", inner) => condition(inner)?,
            ("$regex", pattern) => pattern,
            (_, operand) => without_ids(operand)?,
        };
        Ok((name, operand))
    };
    operators.into_iter().map(operator).collect()
}

/// Sent as text alone, an id would be missed, which lifts a deny.
fn without_ids(value: Value) -> Result<Value, Refusal> {
    fn has_id(value: &Value) -> bool {
        match value {
            Value::Array(items) => items.iter().any(has_id),
            Value::Object(members) => !is_typed_value(value) && members.values().any(has_id),
            scalar => is_id(scalar),
        }
    }
    (!has_id(&value)).then_some(value).ok_or_else(|| {
        Cause::Unenforceable.because(
            "the policy's filter has a text that may be an ObjectId in a range, a list or an object, where it cannot \
             be sent as both; write it as `{\"$oid\": …}`, or declare the field as an `objectId` in `upstream.schema`",
        )
    })
}

fn in_both_types(values: Vec<Value>) -> Result<Value, Refusal> {
    let ids = Vec::from_iter(
        values
            .iter()
            .filter(|it| is_id(it))
            .map(|it| json!({"$oid": it})),
    );
    let texts = values
        .into_iter()
        .map(|it| if is_id(&it) { Ok(it) } else { without_ids(it) });
    texts.chain(ids.into_iter().map(Ok)).collect()
}

fn is_id(value: &Value) -> bool {
    value.as_str().is_some_and(is_object_id)
}
