//! Eve turns every string in `where` that looks like an ObjectId or a date into one, so a user id
//! of 24 hex digits would never equal the stored text. It also turns a null in a list into a new
//! ObjectId. This spells such values in ways it leaves alone.

use serde_json::{Value, json};

use super::dates::DateFormat;
use crate::document::{Document, is_object_id, is_typed_value};
use crate::refusal::{Cause, Refusal};

/// The settings that decide what Eve casts.
pub(super) struct Casting<'a> {
    pub id: &'a str,
    pub dates: &'a DateFormat,
}

impl Casting<'_> {
    pub(super) fn keep_as_text(&self, filter: Value, negated: bool) -> Result<Value, Refusal> {
        let Value::Object(clauses) = filter else {
            return Ok(filter);
        };
        let mut kept = Document::new();
        let mut widened = Vec::new();
        for (key, mut value) in clauses {
            let for_null = take_nulls(&key, &mut value);
            if !key.starts_with('$') {
                respell_nested_nulls(&mut value)?;
            }
            let is_taken = !for_null.is_empty() && value == json!({});
            for condition in for_null {
                widened.push(self.keep_as_text(condition, negated)?);
            }
            match value {
                _ if is_taken => {}
                Value::Array(branches) if key.starts_with('$') => {
                    let branches = branches
                        .into_iter()
                        .map(|branch| self.keep_as_text(branch, negated || key == "$nor"));
                    let branches = branches.collect::<Result<_, _>>()?;
                    kept.insert(key, branches);
                }
                _ if key == self.id || !self.holds_cast_text(&value) => {
                    drop(kept.insert(key, value))
                }
                // Below the top level `one_of` misses lists inside lists, and here a miss lets a document in.
                _ if key.contains('.')
                    && (negated || value.get("$ne").or(value.get("$nin")).is_some()) =>
                {
                    return Err(cannot_encode());
                }
                Value::Object(operators) => {
                    for (operator, operand) in operators {
                        widened.extend(self.conditions(&key, operator, operand)?);
                    }
                }
                value => widened.extend(self.conditions(&key, "$eq".to_owned(), value)?),
            }
        }
        if widened.is_empty() {
            return Ok(kept.into());
        }
        widened.extend((!kept.is_empty()).then(|| kept.into()));
        Ok(json!({"$and": widened}))
    }

    /// Conditions that together mean `{field: {operator: operand}}`.
    fn conditions(
        &self,
        field: &str,
        operator: String,
        operand: Value,
    ) -> Result<Vec<Value>, Refusal> {
        let is_flat = |values: &[Value]| {
            values
                .iter()
                .all(|value| value.is_string() || !self.holds_cast_text(value))
        };
        match (operator.as_str(), operand) {
            ("$eq", text @ Value::String(_)) => Ok(vec![self.one_of(field, &[text])]),
            ("$in", Value::Array(values)) if is_flat(&values) => {
                Ok(vec![self.one_of(field, &values)])
            }
            ("$ne", text @ Value::String(_)) => {
                Ok(vec![json!({"$nor": [self.one_of(field, &[text])]})])
            }
            ("$nin", Value::Array(values)) if is_flat(&values) => {
                Ok(vec![json!({"$nor": [self.one_of(field, &values)]})])
            }
            ("$all", Value::Array(values))
                if values.iter().all(Value::is_string) && !values.is_empty() =>
            {
                Ok(values
                    .chunks(1)
                    .map(|value| self.one_of(field, value))
                    .collect())
            }
            (name, operand) if name.starts_with('$') && !self.holds_cast_text(&operand) => {
                Ok(vec![json!({field: {operator: operand}})])
            }
            _ => Err(cannot_encode()),
        }
    }

    /// The field is, or its list holds, one of `values`: as Eve casts them or as they are.
    fn one_of(&self, field: &str, values: &[Value]) -> Value {
        let texts: Vec<&str> = values
            .iter()
            .filter_map(Value::as_str)
            .filter(|text| self.is_cast(text))
            .collect();
        // Eve does not look inside a list inside a list.
        let mut branches = vec![
            json!({field: {"$in": values}}),
            json!({"$expr": {"$in": [format!("${field}"), texts]}}),
        ];
        for (above, below) in texts.iter().filter_map(|text| bounds(text)) {
            branches.push(json!({field: {"$elemMatch": {"$gt": above, "$lt": below}}}));
            if let Some((list, key)) = field.rsplit_once('.') {
                branches.push(json!({list: {"$elemMatch": {key: {"$gt": above, "$lt": below, "$not": {"$type": "array"}}}}}));
            }
        }
        json!({"$or": branches})
    }

    fn holds_cast_text(&self, value: &Value) -> bool {
        match value {
            Value::String(text) => self.is_cast(text),
            Value::Array(items) => items.iter().any(|it| self.holds_cast_text(it)),
            Value::Object(object) => {
                !is_typed_value(value) && object.values().any(|it| self.holds_cast_text(it))
            }
            _ => false,
        }
    }

    fn is_cast(&self, text: &str) -> bool {
        is_object_id(text) || self.dates.may_read(text)
    }
}

/// Takes out the field's own `$in` and `$nin` that have a null, and returns conditions that mean the same.
fn take_nulls(field: &str, operators: &mut Value) -> Vec<Value> {
    let mut conditions = Vec::new();
    if let Some(others) = take_list_with_null(operators, "$in") {
        conditions.push(json!({"$or": [{field: {"$in": others}}, {field: null}]}));
    }
    if let Some(others) = take_list_with_null(operators, "$nin") {
        conditions.push(json!({"$and": [{field: {"$nin": others}}, {field: {"$ne": null}}]}));
    }
    conditions
}

/// Under `$not` and `$elemMatch`, only the operators of one object can say the same.
fn respell_nested_nulls(value: &mut Value) -> Result<(), Refusal> {
    let mut added = Vec::new();
    if let Some(others) = take_list_with_null(value, "$in") {
        added.push(("$not", json!({"$nin": others, "$ne": null})));
    }
    if let Some(others) = take_list_with_null(value, "$nin") {
        added.extend([("$nin", others), ("$ne", Value::Null)]);
    }
    match value {
        Value::Array(items) if items.contains(&Value::Null) => Err(cannot_encode()),
        Value::Array(items) => items.iter_mut().try_for_each(respell_nested_nulls),
        Value::Object(members) => {
            for (operator, operand) in added {
                if members.insert(operator.to_owned(), operand).is_some() {
                    return Err(cannot_encode());
                }
            }
            members.values_mut().try_for_each(respell_nested_nulls)
        }
        _ => Ok(()),
    }
}

/// Returns the list's other values.
fn take_list_with_null(operators: &mut Value, operator: &str) -> Option<Value> {
    let values = operators.get(operator)?.as_array()?;
    let others = || values.iter().filter(|it| !it.is_null()).cloned().collect();
    let others = values.contains(&Value::Null).then(others)?;
    operators.as_object_mut()?.remove(operator);
    Some(others)
}

/// Two strings between which `text` is the only one, apart from those with Unicode noncharacters.
fn bounds(text: &str) -> Option<(String, String)> {
    let mut before = text.to_owned();
    let last = before.pop()?;
    before.push(char::from_u32(u32::from(last).checked_sub(1)?)?);
    before.extend([char::MAX; 4]);
    Some((before, format!("{text}\0")))
}

fn cannot_encode() -> Refusal {
    Cause::Unenforceable.because(
        "Eve would misread a value in this request's filter; the policy needs an explicit cast, or the field a declared type",
    )
}
