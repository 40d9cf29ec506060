//! Rewrites the texts in a filter. As a pattern, a text is compared by its bytes, since MongoDB
//! applies no collation to a regular expression.

use std::collections::HashSet;

use std::fmt::Write;

use serde_json::{Value, json};

use crate::document::{Document, FieldPath, is_typed_value};

/// Each text that a filter compares for equality, with its field.
pub fn texts(filter: &Value) -> Vec<(FieldPath, String)> {
    let mut texts = Vec::new();
    Rewriter(&mut |field, text| {
        texts.push((field.clone(), text.to_owned()));
        Spelling::AsItIs
    })
    .clauses(filter, None);
    texts
}

/// The filter with a pattern in the place of each of these texts.
pub fn filter(filter: &Value, texts: &[(FieldPath, String)]) -> Value {
    respelt(filter, texts, Spelling::Pattern)
}

/// The filter for a collection in which no document has one of these texts.
pub fn without(filter: &Value, texts: &[(FieldPath, String)]) -> Value {
    respelt(filter, texts, Spelling::LeftOut)
}

fn respelt(filter: &Value, texts: &[(FieldPath, String)], spelling: Spelling) -> Value {
    let texts: HashSet<_> = texts.iter().collect();
    Rewriter(
        &mut |field, text| match texts.contains(&(field.clone(), text.to_owned())) {
            true => spelling,
            false => Spelling::AsItIs,
        },
    )
    .clauses(filter, None)
}

#[derive(Clone, Copy)]
enum Spelling {
    AsItIs,
    Pattern,
    LeftOut,
}

/// Holds the choice of what each text becomes.
struct Rewriter<'a>(&'a mut dyn FnMut(&FieldPath, &str) -> Spelling);

impl Rewriter<'_> {
    fn clauses(&mut self, filter: &Value, parent: Option<&FieldPath>) -> Value {
        let clause = |(key, value): (&String, &Value)| {
            let field = FieldPath::member(parent, key);
            match (key.as_str(), value, field) {
                ("$and" | "$or" | "$nor", Value::Array(branches), _) => {
                    let branches = branches.iter().map(|it| self.clauses(it, parent));
                    json!({key: Vec::from_iter(branches)})
                }
                (_, _, Ok(field)) if !key.starts_with('$') => self.condition(key, &field, value),
                _ => json!({key: value}),
            }
        };
        all(filter
            .as_object()
            .into_iter()
            .flatten()
            .map(clause)
            .collect())
    }

    fn condition(&mut self, key: &str, field: &FieldPath, value: &Value) -> Value {
        let Some(operators) = as_operators(value) else {
            return (self.one_of(key, field, std::slice::from_ref(value)))
                .unwrap_or_else(|| json!({key: value}));
        };
        let (mut clauses, mut unchanged) = (Vec::new(), Document::new());
        for (name, operand) in operators {
            match self.operator(key, field, name, operand) {
                Some(clause) => clauses.push(clause),
                None => drop(unchanged.insert(name.clone(), operand.clone())),
            }
        }
        clauses.extend((!unchanged.is_empty()).then(|| json!({key: unchanged})));
        all(clauses)
    }

    /// `None` leaves the operator as it is.
    fn operator(
        &mut self,
        key: &str,
        field: &FieldPath,
        name: &str,
        operand: &Value,
    ) -> Option<Value> {
        let not = |clause: Value| json!({"$nor": [clause]});
        match name {
            "$eq" => self.one_of(key, field, std::slice::from_ref(operand)),
            "$in" => self.one_of(key, field, operand.as_array()?),
            "$ne" => self.operator(key, field, "$eq", operand).map(not),
            "$nin" => self.operator(key, field, "$in", operand).map(not),
            "$not" => Some(not(self.condition(key, field, operand))),
            "$all" => {
                let items = operand.as_array().filter(|items| !items.is_empty())?;
                let each = items.iter().map(|item| self.condition(key, field, item));
                Some(all(each.collect()))
            }
            "$elemMatch" => Some(json!({key: {name: self.element(field, operand)?}})),
            _ => None,
        }
    }

    fn element(&mut self, field: &FieldPath, test: &Value) -> Option<Value> {
        let is_clause = |key: &String| matches!(key.as_str(), "$and" | "$or" | "$nor");
        let Some(operators) = as_operators(test).filter(|it| !it.keys().any(is_clause)) else {
            return Some(self.clauses(test, Some(field)));
        };
        let values = match (operators.get("$eq"), operators.get("$in")) {
            (Some(value), _) => std::slice::from_ref(value),
            (None, list) => list?.as_array()?,
        };
        let (pattern, others) = self.split(field, values)?;
        let mut operators = operators.clone();
        let Some(pattern) = pattern else {
            operators.shift_remove("$eq");
            operators.insert("$in".into(), others.into());
            return Some(operators.into());
        };
        (others.is_empty() && operators.insert("$regex".into(), pattern.into()).is_none())
            .then(|| operators.into())
    }

    fn one_of(&mut self, key: &str, field: &FieldPath, values: &[Value]) -> Option<Value> {
        let (pattern, others) = self.split(field, values)?;
        Some(
            match pattern.map(|pattern| json!({key: {"$regex": pattern}})) {
                Some(texts) if others.is_empty() => texts,
                Some(texts) => json!({"$or": [texts, {key: {"$in": others}}]}),
                None => json!({key: {"$in": others}}),
            },
        )
    }

    /// One pattern for the texts that need one, and the values that stay. `None` if all stay.
    fn split(
        &mut self,
        field: &FieldPath,
        values: &[Value],
    ) -> Option<(Option<String>, Vec<Value>)> {
        let (mut texts, mut others) = (Vec::new(), Vec::new());
        for value in values {
            match value.as_str().map(|text| ((self.0)(field, text), text)) {
                Some((Spelling::Pattern, text)) => texts.push(escaped(text)),
                Some((Spelling::LeftOut, _)) => {}
                _ => others.push(value.clone()),
            }
        }
        let pattern = (!texts.is_empty()).then(|| format!("^(?:{})\\z", texts.join("|")));
        (others.len() < values.len()).then_some((pattern, others))
    }
}

fn as_operators(value: &Value) -> Option<&Document> {
    let is_operator = |key: &String| key.starts_with('$') && key != "$ref";
    (value.as_object())
        .filter(|object| object.keys().next().is_some_and(is_operator) && !is_typed_value(value))
}

fn all(mut clauses: Vec<Value>) -> Value {
    match clauses.len() {
        0 | 1 => clauses.pop().unwrap_or_else(|| json!({})),
        _ => json!({"$and": clauses}),
    }
}

/// mongoose runs a field's setters on a pattern too, so it holds nothing that `lowercase` or `trim`
/// would change.
fn escaped(text: &str) -> String {
    text.chars().fold(String::new(), |mut pattern, character| {
        match character {
            'a'..='z' | '0'..='9' => pattern.push(character),
            _ => drop(write!(pattern, "\\x{{{:x}}}", u32::from(character))),
        }
        pattern
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(original: Value) -> Value {
        filter(&original, &texts(&original))
    }

    #[test]
    fn a_text_becomes_a_pattern_that_matches_nothing_else() {
        assert_eq!(
            rewritten(json!({"owner": "A.n|é"})),
            json!({"owner": {"$regex": r"^(?:\x{41}\x{2e}n\x{7c}\x{e9})\z"}})
        );
    }

    #[test]
    fn negations_lists_and_elements_keep_their_meaning() {
        let ann = json!({"$regex": r"^(?:ann)\z"});
        for (original, expected) in [
            (json!({"a": {"$ne": "ann"}}), json!({"$nor": [{"a": ann}]})),
            (
                json!({"a": {"$in": ["ann", 1], "$size": 2}}),
                json!({"$and": [{"$or": [{"a": ann}, {"a": {"$in": [1]}}]}, {"a": {"$size": 2}}]}),
            ),
            (
                json!({"$nor": [{"a": {"$not": {"$all": ["ann"]}}}]}),
                json!({"$nor": [{"$nor": [{"a": ann}]}]}),
            ),
            (
                json!({"a": {"$elemMatch": {"by": "ann"}}}),
                json!({"a": {"$elemMatch": {"by": ann}}}),
            ),
        ] {
            assert_eq!(rewritten(original), expected);
        }
    }

    #[test]
    fn other_values_are_left_alone() {
        let original = json!({"a": {"$gt": "m", "$regex": "x", "$options": "i"}});
        assert_eq!(texts(&original), []);
        assert_eq!(rewritten(original.clone()), original);
    }
}
