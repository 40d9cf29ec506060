//! A filter for an API that reads extended JSON and casts nothing. It serves an ObjectId as text, so
//! such a text, taken from an answer or a token, has to match in both types.

use serde_json::{Value, json};

use crate::document::{Document, is_object_id, is_typed_value};

pub(super) fn with_object_ids(filter: Value) -> Value {
    let Value::Object(clauses) = filter else {
        return filter;
    };
    let clause = |(key, operand): (String, Value)| {
        let operand = match (key.as_str(), operand) {
            ("$and" | "$or" | "$nor", Value::Array(inner)) => {
                inner.into_iter().map(with_object_ids).collect()
            }
            (_, operand) if key.starts_with('$') => operand,
            (_, operand) if is_id(&operand) => json!({"$in": in_both_types(vec![operand])}),
            (_, operand) => condition(operand),
        };
        (key, operand)
    };
    clauses.into_iter().map(clause).collect()
}

fn condition(operand: Value) -> Value {
    let has_operators = !is_typed_value(&operand)
        && operand
            .as_object()
            .is_some_and(|it| it.keys().all(|key| key.starts_with('$')));
    let mut operators = match operand {
        Value::Object(operators) if has_operators => operators,
        value => return value,
    };
    for (one, list) in [("$eq", "$in"), ("$ne", "$nin")] {
        if operators.get(one).is_some_and(is_id) && !operators.contains_key(list) {
            let value = operators.remove(one);
            operators.insert(list.to_owned(), Value::from_iter(value));
        }
    }
    let operator = |(name, operand): (String, Value)| {
        let operand = match (name.as_str(), operand) {
            ("$in" | "$nin", Value::Array(values)) => in_both_types(values),
            ("$not", inner) => condition(inner),
            // It holds either operators or a filter, and each leaves the other as it is.
            ("$elemMatch", inner) => with_object_ids(condition(inner)),
            (_, operand) => operand,
        };
        (name, operand)
    };
    Document::from_iter(operators.into_iter().map(operator)).into()
}

fn in_both_types(mut values: Vec<Value>) -> Value {
    let ids = Vec::from_iter(
        values
            .iter()
            .filter(|it| is_id(it))
            .map(|it| json!({"$oid": it})),
    );
    values.extend(ids);
    values.into()
}

fn is_id(value: &Value) -> bool {
    value.as_str().is_some_and(is_object_id)
}
