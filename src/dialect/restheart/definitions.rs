//! Reads the definitions of pipelines in a collection's properties.

use serde_json::Value;

use crate::document::Document;

/// A variable where a definition names it.
pub(super) struct Use<'a> {
    pub name: &'a str,
    /// Whether a stage is left out if it is not bound.
    pub may_skip: bool,
}

/// `kind` is `aggrs` or `streams`. Of several with one name, RESTHeart takes the first.
pub(super) fn find(properties: &Document, kind: &str, name: &str) -> Option<Value> {
    let mut definitions = properties.get(kind)?.as_array()?.iter();
    definitions
        .find(|it| it.get("uri").is_some_and(|uri| uri == name))
        .map(unescaped)
}

pub(super) fn stages(definition: &Value) -> &[Value] {
    (definition.get("stages").and_then(Value::as_array)).map_or(&[], Vec::as_slice)
}

/// The operator of a stage, and its operand.
pub(super) fn operation(stage: &Value) -> Option<(&str, &Value)> {
    let (name, operand) = stage
        .as_object()
        .filter(|it| it.len() == 1)?
        .iter()
        .next()?;
    Some((name, operand))
}

/// Every member of every object in the value.
pub(super) fn members(value: &Value) -> Vec<(&str, &Value)> {
    let (mut members, mut open) = (Vec::new(), vec![value]);
    while let Some(value) = open.pop() {
        open.extend(value.as_array().into_iter().flatten());
        for (key, value) in value.as_object().into_iter().flatten() {
            open.push(value);
            members.push((key.as_str(), value));
        }
    }
    members
}

/// Each `$var` and `$ifvar`.
pub(super) fn uses(definition: &Value) -> Vec<Use<'_>> {
    let operators = members(definition)
        .into_iter()
        .filter(|it| matches!(it.0, "$var" | "$ifvar"));
    let uses = operators.flat_map(|(key, operand)| {
        let may_skip = key == "$ifvar" && operand.get(2).is_none();
        names(operand.get(0).unwrap_or(operand)).map(move |name| Use { name, may_skip })
    });
    uses.collect()
}

/// One name, or a list of them.
pub(super) fn names(value: &Value) -> impl Iterator<Item = &str> {
    (value.as_array().into_iter().flatten().chain([value])).filter_map(Value::as_str)
}

/// RESTHeart stores `$a.b` as `_$a::b`, and runs both alike.
fn unescaped(value: &Value) -> Value {
    fn bare(text: &str) -> &str {
        text.strip_prefix('_')
            .filter(|it| it.starts_with('$'))
            .unwrap_or(text)
    }
    match value {
        Value::Object(object) => (object.iter())
            .map(|(key, it)| (bare(key).replace("::", "."), unescaped(it)))
            .collect(),
        Value::Array(items) => items.iter().map(unescaped).collect(),
        Value::String(text) => bare(text).into(),
        scalar => scalar.clone(),
    }
}
