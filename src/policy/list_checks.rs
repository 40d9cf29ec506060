//! A condition holds for a list if one of its values passes. Unless the field is declared as a list,
//! that would let a caller write a forbidden value beside an allowed one.

use serde_json::{Value, json};

use super::{Condition, Grant};
use crate::document::{
    Document, FieldPath, Types, Variable, Variables, is_position, is_typed_value,
};

/// Beside `$in`, the operators that one value of a list can satisfy alone.
const ON_ANY_VALUE: [&str; 7] = ["$gt", "$gte", "$lt", "$lte", "$regex", "$options", "$mod"];

impl Grant {
    /// For the fields that a lookup or the rule's `checkFilter` tests.
    pub(super) fn add_list_checks(&mut self, variables: &dyn Variables) {
        let (types, mut tests) = (variables.types(), Vec::new());
        let uses = self.lookups.iter().flat_map(|it| it.iter());
        for usage in uses.filter(|it| !it.is_negated && !it.is_in_element) {
            let set = variables.get(&Variable::Lookup(usage.name.clone()));
            let values = set.iter().filter_map(|it| it.as_array()).flatten();
            let values = values.filter_map(|it| types.below(usage.field.as_str()).cast(it));
            tests.push((usage.field.clone(), json!({"$in": Vec::from_iter(values)})));
        }
        tests.extend(self.checks.iter().flat_map(|it| list_tests(it.json())));
        for (field, test) in tests {
            for check in on_every_value(&field, &test, types) {
                if !self.list_checks.contains(&check) {
                    self.list_checks.push(check);
                }
            }
        }
    }
}

/// The fields of a `checkFilter`, each with a test that all its values must pass.
pub(crate) fn list_tests(check: &Value) -> Vec<(FieldPath, Value)> {
    let mut tests = Vec::new();
    collect_tests(check, false, &mut tests);
    tests
}

/// The places on a path where a list could be, though none is declared.
pub(crate) fn possible_lists(field: &FieldPath, types: &Types) -> impl Iterator<Item = FieldPath> {
    field.and_ancestors().filter(|it| !types.is_list(it))
}

/// The operators that match a value which fails `test`.
pub(crate) fn failing_value(test: &Value) -> Value {
    match test.get("$in") {
        Some(values) => json!({"$nin": values}),
        None => json!({"$not": test}),
    }
}

/// One check for each place on the path where a list could be.
fn on_every_value(field: &FieldPath, test: &Value, types: &Types) -> Vec<Condition> {
    let checks = possible_lists(field, types).filter_map(|list| {
        let failing = failing_value(test);
        let member = (field.as_str().strip_prefix(list.as_str()))?.strip_prefix('.');
        let element = match member {
            // The filter itself picks one value of that list.
            Some(key) if key.split('.').next().is_some_and(is_position) => return None,
            Some(key) => json!({key: failing}),
            None => failing,
        };
        Condition::typed(
            json!({list.as_str(): {"$not": {"$elemMatch": element}}}),
            types,
        )
    });
    checks.collect()
}

fn collect_tests(filter: &Value, is_negated: bool, tests: &mut Vec<(FieldPath, Value)>) {
    for (key, operand) in filter.as_object().into_iter().flatten() {
        if key.starts_with('$') {
            for clause in operand.as_array().into_iter().flatten() {
                collect_tests(clause, is_negated != (key == "$nor"), tests);
            }
        } else if let Ok(field) = FieldPath::parse(key) {
            let found = tests_of(operand, is_negated).into_iter();
            tests.extend(found.map(|test| (field.clone(), test)));
        }
    }
}

/// What some value of the field must pass. A comparison with a whole list leaves no room for others.
fn tests_of(operand: &Value, is_negated: bool) -> Vec<Value> {
    let operators = (operand.as_object())
        .filter(|it| !is_typed_value(operand) && it.keys().any(|key| key.starts_with('$')));
    let Some(operators) = operators else {
        return tests_of(&json!({"$in": [operand]}), is_negated);
    };
    let (mut tests, mut others) = (Vec::new(), Document::new());
    for (name, value) in operators {
        match name.as_str() {
            "$not" => tests.extend(tests_of(value, !is_negated)),
            "$eq" => tests.extend(tests_of(&json!({"$in": [value]}), is_negated)),
            "$ne" => tests.extend(tests_of(&json!({"$in": [value]}), !is_negated)),
            "$nin" => tests.extend(tests_of(&json!({"$in": value}), !is_negated)),
            _ if is_negated => {}
            "$in" if (value.as_array()).is_some_and(|it| it.iter().any(Value::is_array)) => {}
            "$in" => tests.push(json!({"$in": value})),
            _ if ON_ANY_VALUE.contains(&name.as_str()) || name.starts_with("$bits") => {
                others.insert(name.clone(), value.clone());
            }
            _ => {}
        }
    }
    tests.extend((!others.is_empty()).then(|| others.into()));
    tests
}
