//! Reads Eve's schema from its validation errors.

use serde_json::Value;

use crate::dialect::behaviour::{FieldRules, SchemaCast};
use crate::document::{FieldPath, is_object_id, text_of};

pub(super) fn rules(error: &Value, field: &FieldPath) -> Option<FieldRules> {
    let issues = issues(error, field)?;
    Some(FieldRules {
        is_read_only: issues.contains("read-only"),
        is_rejected: !issues.is_empty(),
        is_unlisted: issues.contains("unallowed value"),
    })
}

/// Eve tries every one of a field's types on a value, and keeps each cast that succeeds.
pub(super) fn cast(error: &Value, field: &FieldPath, value: &Value) -> Option<SchemaCast> {
    let issues = issues(error, field).filter(|it| !it.contains("read-only"))?;
    let types = issues.split("must be of ").skip(1);
    let types = Vec::from_iter(types.filter_map(|it| Some(it.split_once(" type")?.0)));
    let has = |name: &str| types.iter().any(|it| it.contains(name));
    let text = text_of(value);
    let digits = text.trim().replace('_', "");
    let is_numeric = digits.parse::<f64>().is_ok();
    let is_flag = matches!(&*text.to_lowercase(), "0" | "1" | "true" | "false");
    let changes = match value {
        Value::String(_) => {
            (has("integer") && digits.parse::<i128>().is_ok())
                || ((has("float") || has("number")) && is_numeric)
                || (has("boolean") && is_flag)
                || (has("objectid") && text.is_empty())
        }
        Value::Number(number) => {
            has(if number.is_f64() { "integer" } else { "float" })
                || has("decimal")
                || (has("boolean") && is_flag)
        }
        _ => has("integer") || has("float"),
    };
    let is_coerced = issues.contains("cannot be coerced");
    // The error names the usual functions, which leave alone what they have made.
    let is_settled = (issues.contains("'lower'") && text == text.to_lowercase())
        || (issues.contains("'upper'") && text == text.to_uppercase())
        || (issues.contains("'strip'") && text == text.trim())
        || issues.contains(if value.is_f64() { "float()" } else { "int()" });
    let is_date = text.ends_with(" GMT") || !has("string");
    Some(match value {
        _ if changes => SchemaCast::Changes,
        Value::String(_) if has("objectid") && is_object_id(&text) => SchemaCast::To("objectId"),
        Value::String(_) if has("decimal") && is_numeric => SchemaCast::To("decimal"),
        Value::String(_) if has("datetime") && is_date => SchemaCast::To("date"),
        _ if is_coerced && !is_settled && (has("string") || value.is_number()) => {
            SchemaCast::Coerces
        }
        Value::String(_) if has("string") => SchemaCast::To("string"),
        _ if types.is_empty() && !is_coerced => SchemaCast::Untyped,
        _ => SchemaCast::Keeps,
    })
}

/// What a validation error says of a field; `None` if it is no such error.
fn issues(error: &Value, field: &FieldPath) -> Option<String> {
    // With `VALIDATION_ERROR_AS_LIST`, or several faults in one field, there are lists on the way.
    fn below<'a>(issues: &'a Value, key: &str) -> Option<&'a Value> {
        match issues {
            Value::Array(items) => items.iter().find_map(|item| item.get(key)),
            _ => issues.get(key),
        }
    }
    let issues = error.get("_issues").filter(|it| it.get("_id").is_some())?;
    let issues = field.segments().try_fold(issues, below);
    Some(issues.map(Value::to_string).unwrap_or_default())
}
