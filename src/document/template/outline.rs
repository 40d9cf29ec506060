//! A template as JSON, with a number in the place of each variable, so that two can be compared.

use serde_json::Value;

use super::placeholder::OperandKind;
use super::{Template, TemplateNode};
use crate::document::{FieldType, Variable};

/// One place where a variable stands.
pub struct VariableUse<'a> {
    pub variable: &'a Variable,
    pub cast: Option<FieldType>,
    /// The path of the field that it is compared with or written to, below the template's root.
    pub field: &'a str,
    /// What the operator asks of the value, if more than that it is data.
    pub operand: Option<String>,
}

impl Template {
    /// A variable becomes `@` and the number that `number` gives it. Text that starts with `@` gets
    /// a second one.
    pub fn outline(&self, number: &mut dyn FnMut(VariableUse<'_>) -> usize) -> Value {
        self.root.outline("", number)
    }

    /// The number of the variable that a value in an outline stands for.
    pub fn number_in(value: &Value) -> Option<usize> {
        value.as_str()?.strip_prefix('@')?.parse().ok()
    }

    /// An outline with values in the place of its numbers.
    pub fn fill_outline(outline: &Value, value_of: &mut dyn FnMut(usize) -> Value) -> Value {
        map_texts(outline, &mut |text| match text.strip_prefix('@') {
            Some(rest) => rest.parse().map_or_else(|_| rest.into(), &mut *value_of),
            None => text.into(),
        })
    }
}

impl TemplateNode {
    fn outline(&self, field: &str, number: &mut dyn FnMut(VariableUse<'_>) -> usize) -> Value {
        match self {
            Self::Literal(value) => map_texts(value, &mut |text| match text.starts_with('@') {
                true => format!("@{text}").into(),
                false => text.into(),
            }),
            Self::Placeholder(placeholder) => {
                let operand = match placeholder.place {
                    OperandKind::Value | OperandKind::Equality => None,
                    other => Some(format!("{other:?}")),
                };
                let usage = VariableUse {
                    variable: &placeholder.variable,
                    cast: placeholder.cast,
                    field,
                    operand,
                };
                format!("@{}", number(usage)).into()
            }
            Self::Array(items) => items.iter().map(|it| it.outline(field, number)).collect(),
            Self::Object(members) => (members.iter())
                .map(|(key, node)| {
                    let below = match (key.starts_with('$'), field) {
                        (true, _) => field.to_owned(),
                        (false, "") => key.to_string(),
                        (false, _) => format!("{field}.{key}"),
                    };
                    (key.as_str(), node.outline(&below, number))
                })
                .collect(),
        }
    }
}

fn map_texts(value: &Value, change: &mut dyn FnMut(&str) -> Value) -> Value {
    match value {
        Value::String(text) => change(text),
        Value::Array(items) => items.iter().map(|it| map_texts(it, change)).collect(),
        Value::Object(members) => (members.iter())
            .map(|(key, member)| (key.as_str(), map_texts(member, change)))
            .collect(),
        other => other.clone(),
    }
}
