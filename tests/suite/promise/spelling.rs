//! The model's filters, written as policies and clients write them.

use serde_json::{Map, Value, json};

use super::model::{Op, Rows, Test};
pub use crate::support::documents::{brackets, text};

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// MongoDB's operators, with `@user._id`.
    Acl,
    /// MongoDB's operators, with `auth_id`.
    Routes,
    /// `eq`, `OR` and the like, with `$CURRENT_USER.id`.
    Conditions,
}

pub fn filter(rows: &Rows, style: Style) -> Value {
    let (and, or) = match style {
        Style::Conditions => ("AND", "OR"),
        _ => ("$and", "$or"),
    };
    let clause = |tests: &Vec<Test>| {
        let mut tests: Vec<_> = tests.iter().map(|test| comparison(test, style)).collect();
        match tests.len() {
            1 => tests.remove(0),
            _ => json!({or: tests}),
        }
    };
    let clauses: Vec<Value> = rows.0.iter().map(clause).collect();
    let members = clauses.iter().flat_map(|c| c.as_object().unwrap().clone());
    let merged: Map<_, _> = members.collect();
    match merged.len() == clauses.len() {
        true => merged.into(),
        false => json!({and: clauses}),
    }
}

/// Eve's other syntax, if it can say the filter.
pub fn python(rows: &Rows) -> Option<String> {
    let comparison = |clause: &Vec<Test>| {
        let [test] = clause.as_slice() else {
            return None;
        };
        let sign = match test.op {
            _ if test.value.is_boolean() => return None,
            Op::Eq => "==",
            Op::Ne => "!=",
            Op::Gt => ">",
            Op::Lte => "<=",
            Op::In => return None,
        };
        Some(format!("{}{sign}{}", test.path, test.value))
    };
    let comparisons: Option<Vec<_>> = rows.0.iter().map(comparison).collect();
    Some(comparisons?.join(" and "))
}

pub fn operand(test: &Test, style: Style) -> Value {
    if let Some(operand) = &test.operand {
        return operand.clone();
    }
    match (test.claim, style) {
        (None, _) => test.value.clone(),
        (Some("sub"), Style::Acl) => "@user._id".into(),
        (Some("sub"), Style::Routes) => "auth_id".into(),
        (Some("sub"), Style::Conditions) => json!({"$CURRENT_USER": "id"}),
        (Some(claim), Style::Conditions) => format!("$CURRENT_USER.{claim}").into(),
        (Some(claim), _) => format!("@user.{claim}").into(),
    }
}

fn comparison(test: &Test, style: Style) -> Value {
    let operand = operand(test, style);
    let name = format!("{:?}", test.op).to_lowercase();
    match (test.op, style) {
        (_, Style::Conditions) => json!({test.path: {name: operand}}),
        (Op::Eq, _) => json!({test.path: operand}),
        _ => json!({test.path: {format!("${name}"): operand}}),
    }
}
