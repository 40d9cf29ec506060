//! One variable in a template: which values may stand there, and how they are written.

use serde_json::{Value, json};

use crate::document::keys::nests_deeper;
use crate::document::number::Number;
use crate::document::value::{Bson, iso_millis};
use crate::document::{FieldType, Types, Variable};

#[derive(Clone, Debug)]
pub(super) struct Placeholder {
    pub(super) variable: Variable,
    /// From the key around it, as in `{"$oid": VAR}`.
    pub(super) cast: Option<FieldType>,
    pub(super) place: OperandKind,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum OperandKind {
    /// Where any value is data.
    Value,
    /// `{field: VAR}`
    Equality,
    /// The operand of `$in`, `$nin` or `$all`.
    List,
    Size,
    /// The operand of `$mod`, and its two halves.
    Modulo,
    Divisor,
    Remainder,
}

/// For a template and for a variable's value, so that a resolved filter is never too deep to parse.
pub(super) const MAX_DEPTH: usize = 100;

impl Placeholder {
    pub(super) fn new(variable: Variable) -> Self {
        Self {
            variable,
            cast: None,
            place: OperandKind::Value,
        }
    }

    /// What to write for the variable's value; `None` if that is unusable here.
    pub(super) fn fill(&self, value: &Value, types: &Types) -> Option<Value> {
        if let Variable::Lookup(_) = self.variable {
            return Some(self.fill_from_lookup(value, types));
        }
        if nests_deeper(value, MAX_DEPTH) || !is_data(value) {
            return None;
        }
        // A null would match every document that lacks the field.
        let one = |value: &Value| match self.cast {
            _ if value.is_null() => None,
            Some(cast) => cast_as_written(cast, value),
            None => types.cast(value),
        };
        let whole = |value: &Value| Bson::of(value).number().and_then(Number::whole);
        let divides = |value: &Value| whole(value).is_some_and(|divisor| divisor != 0);
        match self.place {
            OperandKind::Value => one(value),
            OperandKind::Equality => one(value).map(|value| match Bson::of(&value) {
                Bson::Array(_) | Bson::Object(_) => json!({ "$eq": value }),
                _ => value,
            }),
            OperandKind::List => match value {
                Value::Array(items) => items.iter().map(one).collect(),
                _ => Some(Value::Array(vec![one(value)?])),
            },
            OperandKind::Size => one(value).filter(|size| {
                whole(size).is_some_and(|size| (0..=i32::MAX.into()).contains(&size))
            }),
            OperandKind::Modulo => one(value).filter(|pair| {
                matches!(pair.as_array().map(Vec::as_slice),
                    Some([divisor, remainder]) if divides(divisor) && whole(remainder).is_some())
            }),
            OperandKind::Divisor => one(value).filter(divides),
            OperandKind::Remainder => one(value).filter(|remainder| whole(remainder).is_some()),
        }
    }

    /// A lookup holds only scalars. One that does not fit the field's type equals nothing there.
    fn fill_from_lookup(&self, values: &Value, types: &Types) -> Value {
        match (values, self.cast) {
            (_, None) if types.is_empty() => values.clone(),
            (Value::Array(values), Some(cast)) => values
                .iter()
                .filter_map(|it| cast_as_written(cast, it))
                .collect(),
            (Value::Array(values), None) => values.iter().filter_map(|it| types.cast(it)).collect(),
            (unsettled, _) => unsettled.clone(),
        }
    }

    /// A value that parses wherever everything that `fill` gives does.
    pub(super) fn sample(&self) -> Value {
        match self.place {
            OperandKind::Value | OperandKind::Equality => json!(""),
            OperandKind::List => json!([]),
            OperandKind::Size | OperandKind::Divisor | OperandKind::Remainder => json!(1),
            OperandKind::Modulo => json!([1, 0]),
        }
    }
}

/// The type that a key around a variable asks for.
pub(super) fn cast_named(key: &str) -> Option<FieldType> {
    match key {
        "$oid" => Some(FieldType::ObjectId),
        "$numberInt" => Some(FieldType::Int),
        "$numberLong" => Some(FieldType::Long),
        "$date" => Some(FieldType::Date),
        _ => None,
    }
}

/// As for a declared type, but an int keeps its key, and text is a date only in ISO 8601.
fn cast_as_written(cast: FieldType, value: &Value) -> Option<Value> {
    match (cast, value) {
        (FieldType::Int, _) => Some(json!({ "$numberInt": cast.cast(value)?.to_string() })),
        (FieldType::Date, Value::String(text)) => Some(json!({ "$date": iso_millis(text)? })),
        _ => cast.cast(value),
    }
}

/// Whether nothing in the value can act as an operator or match more than itself.
fn is_data(value: &Value) -> bool {
    match Bson::of(value) {
        Bson::Array(items) => items.iter().all(is_data),
        Bson::Object(object) => object.iter().all(|(key, value)| {
            // Some backends expand dotted keys, which would turn the `$gt` of `a.$gt` into an
            // operator.
            !key.starts_with('$') && !key.contains(".$") && is_data(value)
        }),
        Bson::Regex { .. } | Bson::MinKey | Bson::MaxKey | Bson::Undefined => false,
        _ => true,
    }
}
