//! The `mergeRequest` of an ACL rule: fields with their values, and update operators.

use serde_json::{Value, json};

use super::{names, templates};
use crate::document::{Document, FieldPath, Operator, Template, TemplateKind, is_typed_value};
use crate::policy::{Stamp, StampMode};
use crate::source::{Checked, Node, all};

const OPERATORS: [(&str, StampMode); 5] = [
    ("$set", StampMode::Set),
    ("$currentDate", StampMode::Set),
    ("$push", StampMode::Apply(Operator::Push)),
    ("$addToSet", StampMode::Apply(Operator::AddToSet)),
    ("$inc", StampMode::Apply(Operator::Inc)),
];

pub fn stamps(node: &Node, merged: &Document) -> Checked<Vec<Stamp<Template>>> {
    let report_at = |message: String| templates::report_at(node, &message);
    let mut paths = Vec::<FieldPath>::new();
    let mut stamp = |key: &str, value: &Value, mode| {
        if let Some(operator) = operator_in(value) {
            return Err(report_at(format!(
                "`{operator}` has no meaning in `mergeRequest` inside a value"
            )));
        }
        let path = names::field(key).map_err(report_at)?;
        if let Some(other) = (paths.iter()).find(|it| path.starts_with(it) || it.starts_with(&path))
        {
            return Err(report_at(format!(
                "`{path}` and `{other}` set the same field"
            )));
        }
        paths.push(path.clone());
        let value = templates::compile(node, value, TemplateKind::Value)?;
        Ok(Stamp { path, value, mode })
    };
    let stamps = all(merged.iter().map(|(key, value)| {
        if !key.starts_with('$') {
            return stamp(key, value, StampMode::Set).map(|stamp| vec![stamp]);
        }
        let known = OPERATORS.iter().find(|(name, _)| name == key);
        let Some(((_, mode), fields)) = known.zip(value.as_object()) else {
            return Err(report_at(format!(
                "`{key}` has no meaning in `mergeRequest`, which holds fields and their values, \
                 alone or in an object under {}",
                OPERATORS.map(|(name, _)| name).join(", ")
            )));
        };
        all(fields.iter().map(|(field, operand)| match key.as_str() {
            "$currentDate" if *operand == true || *operand == json!({"$type": "date"}) => {
                stamp(field, &"@now".into(), *mode)
            }
            "$currentDate" => Err(report_at(
                "`$currentDate` takes `true` for each field".into(),
            )),
            "$inc" if !operand.is_number() => {
                Err(report_at("`$inc` takes a number for each field".into()))
            }
            _ => stamp(field, operand, *mode),
        }))
    }))?;
    Ok(stamps.into_iter().flatten().collect())
}

/// A `$` key that is neither extended JSON nor part of a variable.
pub fn operator_in(value: &Value) -> Option<&String> {
    let is_variable = |value| !matches!(templates::variable(value), Ok(None));
    let is_cast = |(key, operand): (&String, _)| {
        ["$oid", "$date", "$numberInt", "$numberLong"].contains(&key.as_str())
            && is_variable(operand)
    };
    match value {
        Value::Array(items) => items.iter().find_map(operator_in),
        Value::Object(members)
            if !is_typed_value(value) && !is_variable(value) && !members.iter().all(is_cast) =>
        {
            (members.keys().find(|key| key.starts_with('$')))
                .or_else(|| members.values().find_map(operator_in))
        }
        _ => None,
    }
}
