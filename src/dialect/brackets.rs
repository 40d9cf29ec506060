//! A filter in a query string, as in `qty[$gt]=4`, within what Node's parser `qs` keeps by default.
//!
//! It is written as an `$and` of conditions and of `$or`s, since Feathers takes no other nesting.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::params::Params;
use super::parse::text_of;
use crate::document::is_index;
use crate::refusal::{Cause, Refusal};

/// `qs` makes an object of a longer list, and plain text of a name with more brackets.
pub const MAX_ITEMS: usize = 20;
const MAX_BRACKETS: usize = 5;
/// Brackets cannot hold an empty list, so `$in: []` is written as both equal and unequal to this
/// value, which most types can be cast from.
const ANY_VALUE: &str = "000000000000000000000000";

/// The one object that can be a bound. The gateway asks with it whether a field holds an object.
pub static SOME_OBJECT: LazyLock<Value> = LazyLock::new(|| json!({MEMBER: MEMBER}));
const MEMBER: &str = "docgate";

#[derive(Clone)]
struct BracketCondition {
    field: String,
    operator: &'static str,
    values: Vec<String>,
}

/// With no negation but `$nin`.
enum Clause {
    All(Vec<Clause>),
    Any(Vec<Clause>),
    One(BracketCondition),
}

/// Writes a filter of plain JSON. With an empty `name`, its keys are the parameters' own.
pub(super) fn encode(name: &str, filter: &Value, params: &mut Params) -> Result<(), Refusal> {
    let (mut open, mut clauses) = (vec![clause(filter, false)?], Vec::new());
    while let Some(clause) = open.pop() {
        match clause {
            Clause::All(inner) => open.extend(inner.into_iter().rev()),
            other => clauses.push(branches(other)?),
        }
    }
    let mut written = Vec::new();
    // Below a name, an `$or` has room for operators only at the top.
    if let Some(at) = clauses
        .iter()
        .position(|it| it.len() > 1 && !name.is_empty())
    {
        write_clause(name, clauses.remove(at), &mut written)?;
    }
    for (position, clause) in clauses.iter().enumerate() {
        write_clause(
            &format!("{}[{position}]", key(name, "$and")),
            clause.clone(),
            &mut written,
        )?;
    }
    if clauses.len() > MAX_ITEMS
        || written
            .iter()
            .any(|it| it.0.matches('[').count() > MAX_BRACKETS)
    {
        return Err(too_large());
    }
    params.extend(written);
    Ok(())
}

/// Gives operators the types of operand that MongoDB needs, as every value in brackets is text.
pub(super) fn with_typed_operands(filter: Value) -> Value {
    let member = |(key, operand): (String, Value)| {
        let operand = match (key.as_str(), operand) {
            ("$exists", Value::String(text)) => match text.as_str() {
                "true" | "1" | "yes" => true.into(),
                "false" | "0" | "no" => false.into(),
                _ => text.into(),
            },
            ("$size" | "$type" | "$mod", operand) => with_numbers(operand),
            ("$in" | "$nin" | "$all", one) if !one.is_array() => json!([one]),
            (_, operand) => with_typed_operands(operand),
        };
        (key, operand)
    };
    match filter {
        Value::Object(members) => members.into_iter().map(member).collect(),
        Value::Array(items) => items.into_iter().map(with_typed_operands).collect(),
        scalar => scalar,
    }
}

fn with_numbers(operand: Value) -> Value {
    match operand {
        Value::String(text) => text.parse::<i64>().map_or(text.into(), Value::from),
        Value::Array(items) => items.into_iter().map(with_numbers).collect(),
        other => other,
    }
}

fn clause(filter: &Value, is_negated: bool) -> Result<Clause, Refusal> {
    let member = |(key, operand): (&String, &Value)| {
        let inner = |is_negated| {
            (operand.as_array().into_iter().flatten())
                .map(|it| clause(it, is_negated))
                .collect::<Result<_, _>>()
        };
        match key.as_str() {
            "$and" => Ok(all(inner(is_negated)?, is_negated)),
            "$or" => Ok(all(inner(is_negated)?, !is_negated)),
            "$nor" => Ok(all(inner(!is_negated)?, is_negated)),
            "$comment" => Ok(all(Vec::new(), is_negated)),
            _ if key.starts_with('$') => Err(cannot_say(&format!("`{key:.32}`"))),
            _ if key.contains(['[', ']']) || is_index(key) || key == "__proto__" => {
                Err(cannot_say("the name of a field"))
            }
            _ => on_field(key, operand, is_negated),
        }
    };
    let members = filter.as_object().into_iter().flatten().map(member);
    Ok(all(members.collect::<Result<_, _>>()?, is_negated))
}

/// Their conjunction, or their disjunction if `is_negated`.
fn all(clauses: Vec<Clause>, is_negated: bool) -> Clause {
    match is_negated {
        true => Clause::Any(clauses),
        false => Clause::All(clauses),
    }
}

fn on_field(field: &str, operand: &Value, is_negated: bool) -> Result<Clause, Refusal> {
    const ORDERED: [&str; 6] = ["$gt", "$gte", "$lt", "$lte", "$regex", "$options"];
    let Some(operators) = operand.as_object().filter(|it| !it.is_empty()) else {
        return one_of(field, std::slice::from_ref(operand), is_negated);
    };
    let (mut clauses, one) = (Vec::new(), std::slice::from_ref);
    for (name, operand) in operators {
        clauses.push(match (name.as_str(), operand) {
            ("$eq", _) => one_of(field, one(operand), is_negated)?,
            ("$ne", _) => one_of(field, one(operand), !is_negated)?,
            ("$in", Value::Array(values)) => one_of(field, values, is_negated)?,
            ("$nin", Value::Array(values)) => one_of(field, values, !is_negated)?,
            ("$not", _) => on_field(field, operand, !is_negated)?,
            // Only with text, which arrives as it is. The gateway asks for stored types so.
            ("$type" | "$exists", Value::String(text)) if !is_negated => {
                Clause::One(BracketCondition {
                    field: field.to_owned(),
                    operator: if name == "$type" { "$type" } else { "$exists" },
                    values: vec![text.clone()],
                })
            }
            ("$lt" | "$gte", bound) if !is_negated && *bound == *SOME_OBJECT => {
                Clause::One(BracketCondition {
                    field: field.to_owned(),
                    // The member's key follows the operator's.
                    operator: if name == "$lt" {
                        "$lt][docgate"
                    } else {
                        "$gte][docgate"
                    },
                    values: vec![MEMBER.to_owned()],
                })
            }
            ("$size", Value::String(text)) if !is_negated => Clause::One(BracketCondition {
                field: field.to_owned(),
                operator: "$size",
                values: vec![text.clone()],
            }),
            // The opposite of `$gt` is not `$lte`, which a missing field fails too.
            _ => match ORDERED.into_iter().find(|it| it == name) {
                Some(operator) if !is_negated => Clause::One(BracketCondition {
                    field: field.to_owned(),
                    operator,
                    values: vec![text(operand)?],
                }),
                Some(_) => return Err(cannot_say(&format!("the negation of `{name}`"))),
                None if name.starts_with('$') => return Err(cannot_say(&format!("`{name:.32}`"))),
                None => return Err(cannot_say("a comparison with an object")),
            },
        });
    }
    // They stay in one object, as `$options` needs its `$regex`.
    Ok(match is_negated || !operators.contains_key("$options") {
        true => all(clauses, is_negated),
        false => Clause::Any(vec![Clause::All(clauses)]),
    })
}

fn one_of(field: &str, values: &[Value], is_negated: bool) -> Result<Clause, Refusal> {
    let condition = |is_negated, values| {
        let operator = if is_negated { "$nin" } else { "$in" };
        Clause::One(BracketCondition {
            field: field.to_owned(),
            operator,
            values,
        })
    };
    if values.is_empty() {
        return Ok(all(
            Vec::from([false, true].map(|it| condition(it, vec![ANY_VALUE.to_owned()]))),
            is_negated,
        ));
    }
    let parts = values.chunks(MAX_ITEMS).map(|part| {
        Ok(condition(
            is_negated,
            part.iter().map(text).collect::<Result<_, Refusal>>()?,
        ))
    });
    Ok(all(parts.collect::<Result<_, Refusal>>()?, !is_negated))
}

fn text(value: &Value) -> Result<String, Refusal> {
    match value {
        Value::Null => Err(cannot_say("null")),
        Value::Array(_) | Value::Object(_) => {
            Err(cannot_say("a comparison with a list or an object"))
        }
        scalar => Ok(text_of(scalar.clone())),
    }
}

/// The clause holds if all the conditions of one of these do.
fn branches(clause: Clause) -> Result<Vec<Vec<BracketCondition>>, Refusal> {
    let bounded = |branches: Vec<_>| {
        (branches.len() <= MAX_ITEMS)
            .then_some(branches)
            .ok_or_else(too_large)
    };
    match clause {
        Clause::One(condition) => Ok(vec![vec![condition]]),
        Clause::Any(clauses) => clauses.into_iter().try_fold(Vec::new(), |known, it| {
            bounded([known, branches(it)?].concat())
        }),
        Clause::All(clauses) => clauses.into_iter().try_fold(vec![Vec::new()], |known, it| {
            let more = branches(it)?;
            bounded(
                known
                    .iter()
                    .flat_map(|a| more.iter().map(move |b| [&a[..], b].concat()))
                    .collect(),
            )
        }),
    }
}

fn write_clause(
    parent: &str,
    branches: Vec<Vec<BracketCondition>>,
    params: &mut Params,
) -> Result<(), Refusal> {
    match branches.as_slice() {
        [] => Err(cannot_say("the negation of an empty filter")),
        _ if branches.iter().any(Vec::is_empty) => Err(cannot_say("an empty filter among others")),
        [only] => write_conditions(parent, only, params),
        _ => (branches.iter().enumerate()).try_for_each(|(at, it)| {
            write_conditions(&format!("{}[{at}]", key(parent, "$or")), it, params)
        }),
    }
}

fn write_conditions(
    parent: &str,
    conditions: &[BracketCondition],
    params: &mut Params,
) -> Result<(), Refusal> {
    for BracketCondition {
        field,
        operator,
        values,
    } in conditions
    {
        let neighbours = || conditions.iter().filter(|it| it.field == *field);
        let alike = || neighbours().filter(|it| it.operator == *operator);
        // The values of several `$nin` make one list. No other operator can be repeated in an object.
        let count: usize = alike().map(|it| it.values.len()).sum();
        if count > MAX_ITEMS || (*operator != "$nin" && alike().count() > 1) {
            return Err(too_large());
        }
        let (name, is_list) = (key(parent, field), matches!(*operator, "$in" | "$nin"));
        let (name, copies) = match *operator {
            "$in" if count == 1 && neighbours().count() == 1 => (name, 1),
            "$nin" if count == 1 => (key(&name, "$ne"), 1),
            // A repeated name makes a list without another pair of brackets.
            _ => (key(&name, operator), 1 + usize::from(is_list && count == 1)),
        };
        params.extend(
            values
                .iter()
                .flat_map(|it| vec![(name.clone(), it.clone()); copies]),
        );
    }
    Ok(())
}

fn key(parent: &str, key: &str) -> String {
    match parent {
        "" => key.to_owned(),
        _ => format!("{parent}[{key}]"),
    }
}

fn cannot_say(what: &str) -> Refusal {
    Cause::Unenforceable.because(format!(
        "this request's filter, or the policy's, has {what}, which brackets in a query cannot say; use equality, \
         `$ne`, `$in`, `$nin` and comparisons that are not negated"
    ))
}

fn too_large() -> Refusal {
    Cause::UrlTooLong.because(format!(
        "with the caller's filter, the query has more values or levels than the upstream's parser keeps ({MAX_ITEMS} \
         in a list, {MAX_BRACKETS} brackets); narrow the request with an equality on the field that the policy filters by"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(name: &str, filter: Value) -> Result<String, Cause> {
        let mut params = Params::new();
        encode(name, &filter, &mut params).map_err(|it| it.cause)?;
        Ok(Vec::from_iter(params.iter().map(|(name, value)| format!("{name}={value}"))).join("&"))
    }

    #[test]
    fn negations_move_down_to_the_values() {
        let filter = json!({"a": 1, "$nor": [{"b": {"$in": [1, 2]}, "c": {"$ne": "x"}}]});
        assert_eq!(
            written("", filter.clone()).unwrap(),
            "$and[0][a]=1&$and[1][$or][0][b][$nin]=1&$and[1][$or][0][b][$nin]=2&$and[1][$or][1][c]=x"
        );
        assert_eq!(
            written("q", filter).unwrap(),
            "q[$or][0][b][$nin]=1&q[$or][0][b][$nin]=2&q[$or][1][c]=x&q[$and][0][a]=1"
        );
    }

    #[test]
    fn no_list_is_empty_or_longer_than_the_parser_keeps() {
        let nothing = written("", json!({"a": {"$in": []}}))
            .unwrap()
            .replace(ANY_VALUE, "0");
        assert_eq!(nothing, "$and[0][a]=0&$and[1][a][$ne]=0");
        let long = written("", json!({"a": {"$in": Vec::from_iter(0..21)}})).unwrap();
        assert!(
            long.ends_with("&$and[0][$or][0][a][$in]=19&$and[0][$or][1][a]=20"),
            "{long}"
        );
        assert_eq!(
            written("", json!({"a": {"$in": Vec::from_iter(0..401)}})),
            Err(Cause::UrlTooLong)
        );
    }

    #[test]
    fn what_cannot_be_said_exactly_is_refused() {
        for filter in [
            json!({"a": null}),
            json!({"a": {"$nin": [null]}}),
            json!({"a": [1]}),
            json!({"a": {"b": 1}}),
            json!({"a": {"$exists": false}}),
            json!({"$nor": [{"a": {"$gt": 1}}]}),
            json!({"$nor": [{}]}),
            json!({"a][b": 1}),
            json!({"$expr": true}),
        ] {
            assert_eq!(
                written("", filter.clone()),
                Err(Cause::Unenforceable),
                "{filter}"
            );
        }
    }
}
