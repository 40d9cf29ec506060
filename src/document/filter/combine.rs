//! Joins and splits filters as JSON.

use serde_json::Value;

use crate::document::Document;

/// The filter for documents that match all of `filters`; `None` if every document does.
pub fn all_of(filters: impl IntoIterator<Item = Value>) -> Option<Value> {
    let mut filters = filters.into_iter().filter(|filter| !is_vacuous(filter));
    match (filters.next()?, filters.next()) {
        (only, None) => Some(only),
        (first, Some(second)) => {
            let all: Value = [first, second].into_iter().chain(filters).collect();
            Some(Value::from_iter([("$and", all)]))
        }
    }
}

/// One filter for each top-level clause, through `$and`.
pub fn conjuncts(filter: Value) -> Vec<Value> {
    let Value::Object(clauses) = filter else {
        return vec![filter];
    };
    let split = |(key, value)| match value {
        Value::Array(branches) if key == "$and" => {
            branches.into_iter().flat_map(conjuncts).collect()
        }
        value => vec![Value::from_iter([(key, value)])],
    };
    clauses.into_iter().flat_map(split).collect()
}

/// Whether it is the empty filter, which matches every document.
pub fn is_vacuous(filter: &Value) -> bool {
    filter.as_object().is_some_and(Document::is_empty)
}
