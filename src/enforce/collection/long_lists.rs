//! Brackets hold few values, and a lookup can have many. So about one document the backend is asked which
//! of a filter's lists have its value, and then about the rest of the filter.

use serde_json::{Value, json};

use super::client::Collection;
use crate::dialect::MAX_ITEMS;
use crate::document::Document;
use crate::refusal::{Cause, Refusal};

/// A list of up to this many values stays in its filter.
const SHORT_LIST: usize = 4;
/// This many ids make a URL of about 5 kB.
const VALUES_AT_ONCE: usize = 3 * MAX_ITEMS;

/// A field, and the values that it is compared with.
type List<'a> = (&'a str, &'a [Value]);

/// A filter in which some conditions are settled.
enum Rest {
    Settled(bool),
    Open(Value),
}

impl Collection {
    /// Whether one document must be asked about in parts.
    pub fn is_too_long(&self, filter: &Value) -> bool {
        let is_too_large = |it: Refusal| it.cause == Cause::UrlTooLong;
        self.dialect.has_filter_in_brackets()
            && match lists(filter).iter().map(|it| it.1.len()).max() {
                Some(longest) => {
                    longest > MAX_ITEMS
                        || self.try_to_write(filter.clone()).is_err_and(is_too_large)
                }
                None => false,
            }
    }

    /// Refuses a filter that could not be asked about in parts, whatever the document holds.
    pub(super) async fn require_askable_in_parts(&self, filter: &Value) -> Result<(), Refusal> {
        if let Some(refusal) = self.refusal_of_types(filter).await? {
            return Err(refusal);
        }
        self.try_to_write(self.pushed_down(&shortened(filter)).await??)
    }

    /// Like [`Self::matching`], for one document.
    pub(super) async fn matching_in_parts(
        &self,
        filter: &Value,
        id: &Value,
    ) -> Result<Option<Vec<Value>>, Refusal> {
        if self.refusal_of_types(filter).await?.is_some() {
            return Ok(None);
        }
        let (ids, mut holding) = (std::slice::from_ref(id), Vec::new());
        for list @ (field, values) in lists(filter) {
            for part in values.chunks(VALUES_AT_ONCE) {
                match self
                    .matching_at_once(&json!({field: {"$in": part}}), ids)
                    .await?
                {
                    None => return Ok(None),
                    Some(found) if found.is_empty() => {}
                    Some(_) => {
                        holding.push(list);
                        break;
                    }
                }
            }
        }
        match rest(filter, &holding) {
            Rest::Settled(matches) => Ok(Some(Vec::from_iter(matches.then(|| id.clone())))),
            Rest::Open(rest) => self.matching_at_once(&rest, ids).await,
        }
    }
}

fn is_logical(key: &str) -> bool {
    matches!(key, "$and" | "$or" | "$nor")
}

fn long_list<'a>(operator: &str, operand: &'a Value) -> Option<&'a [Value]> {
    let values = operand.as_array().filter(|it| it.len() > SHORT_LIST)?;
    matches!(operator, "$in" | "$nin").then_some(values.as_slice())
}

/// Each comes once.
fn lists(filter: &Value) -> Vec<List<'_>> {
    let (mut open, mut found) = (vec![filter], Vec::new());
    while let Some(filter) = open.pop() {
        for (key, condition) in filter.as_object().into_iter().flatten() {
            if is_logical(key) {
                open.extend(condition.as_array().into_iter().flatten());
            }
            let operators = condition.as_object().into_iter().flatten();
            for values in operators.filter_map(|(name, operand)| long_list(name, operand)) {
                if !found.contains(&(key.as_str(), values)) {
                    found.push((key.as_str(), values));
                }
            }
        }
    }
    found
}

/// A filter of the same form, with two values in each of its [`lists`].
fn shortened(filter: &Value) -> Value {
    let operator = |(name, operand): (&String, &Value)| match long_list(name, operand) {
        Some(values) => (name.clone(), values.iter().take(2).cloned().collect()),
        None => (name.clone(), operand.clone()),
    };
    let member = |(key, condition): (&String, &Value)| match condition {
        Value::Array(clauses) if is_logical(key) => {
            (key.clone(), clauses.iter().map(shortened).collect())
        }
        Value::Object(operators) => (key.clone(), operators.iter().map(operator).collect()),
        _ => (key.clone(), condition.clone()),
    };
    let members = filter.as_object().into_iter().flatten();
    Value::Object(members.map(member).collect())
}

/// The filter less its [`lists`], for a document that has a value of each of `holding` and of no other.
fn rest(filter: &Value, holding: &[List<'_>]) -> Rest {
    let mut clauses = Vec::new();
    for (key, condition) in filter.as_object().into_iter().flatten() {
        match condition {
            Value::Array(inner) if is_logical(key) => {
                clauses.push(combined(key, inner.iter().map(|it| rest(it, holding))));
            }
            Value::Object(operators) if !operators.is_empty() => {
                let mut others = Document::new();
                for (name, operand) in operators {
                    match long_list(name, operand) {
                        Some(values) => {
                            let is_in = holding.contains(&(key.as_str(), values));
                            clauses.push(Rest::Settled(is_in == (name == "$in")));
                        }
                        None => drop(others.insert(name.clone(), operand.clone())),
                    }
                }
                clauses.extend((!others.is_empty()).then(|| Rest::Open(json!({key: others}))));
            }
            _ => clauses.push(Rest::Open(json!({key: condition}))),
        }
    }
    combined("$and", clauses.into_iter())
}

fn combined(operator: &str, clauses: impl Iterator<Item = Rest>) -> Rest {
    let (deciding, mut open) = (operator != "$and", Vec::new());
    for clause in clauses {
        match clause {
            Rest::Settled(holds) if holds == deciding => return Rest::Settled(operator == "$or"),
            Rest::Settled(_) => {}
            Rest::Open(clause) => open.push(clause),
        }
    }
    match open.is_empty() {
        true => Rest::Settled(operator != "$or"),
        false => Rest::Open(json!({operator: open})),
    }
}
