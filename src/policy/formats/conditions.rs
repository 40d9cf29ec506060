//! The `conditions` of a collection permission: a MongoDB filter, in which Baasix's operators
//! (`{price: {gte: 10}}`, `AND`, `OR`) may also stand.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::settings::TextOperators;
use super::{PolicyBuilder, templates};
use crate::policy::Ambiguity;
use crate::source::{Checked, Node, suggest};

/// One member of a MongoDB filter.
type FilterMember = (String, Value);

const OPERATORS: [&str; 29] = [
    "eq",
    "ne",
    "gt",
    "gte",
    "lt",
    "lte",
    "in",
    "notIn",
    "between",
    "notBetween",
    "isNull",
    "isNotNull",
    "like",
    "notLike",
    "iLike",
    "notILike",
    "startsWith",
    "endsWith",
    "startsWiths",
    "endsWiths",
    "nstartsWith",
    "nstartsWiths",
    "nendsWith",
    "nendsWiths",
    "is",
    "not",
    "arrayContains",
    "arraycontains",
    "arraycontained",
];

/// With those that start with `jsonb`.
const POSTGRES_ONLY: [&str; 6] = [
    "cast",
    "within",
    "containsGEO",
    "intersects",
    "nIntersects",
    "dwithin",
];

/// The clauses that must all hold. What is already MongoDB's is checked when the filter is compiled.
pub fn clauses(builder: &mut PolicyBuilder, node: &Node) -> Checked<Vec<FilterMember>> {
    let clauses = node.entries(|key, member| {
        let logical = match key {
            "AND" | "$and" => "$and",
            "OR" | "$or" => "$or",
            "NOT" | "$nor" => "$nor",
            _ if ["AND", "OR", "NOT"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(key)) =>
            {
                let advice = format!("did you mean `{}`?", key.to_ascii_uppercase());
                return Err(member.fail_key(format!("unknown operator `{key}`"), Some(advice)));
            }
            _ if key.len() > 1 && key.starts_with('$') && key.ends_with('$') => {
                return Err(member.fail_key(
                    format!("`{key}` names a column of a joined SQL table, and has no meaning on MongoDB"),
                    Some("if the document holds that object, write its dotted path without the `$`".to_owned()),
                ));
            }
            _ => return field(builder, key, &member),
        };
        let mut filter = |node: Node| clauses(builder, &node).map(all_of);
        let branches = if key == "NOT" {
            vec![filter(member)?]
        } else {
            member.list(filter)?
        };
        Ok(vec![(logical.to_owned(), branches.into())])
    })?;
    Ok(clauses.concat())
}

pub fn all_of(clauses: Vec<FilterMember>) -> Value {
    let keys: HashSet<_> = clauses.iter().map(|(key, _)| key).collect();
    if keys.len() == clauses.len() {
        return Value::from_iter(clauses);
    }
    json!({ "$and": Value::from_iter(clauses.into_iter().map(|clause| Value::from_iter([clause]))) })
}

/// An object with plain keys is read as operators. MongoDB would read it as a document to compare
/// with, but then a misspelt operator would go unnoticed.
fn field(builder: &mut PolicyBuilder, key: &str, node: &Node) -> Checked<Vec<FilterMember>> {
    let is_mongo = |object: &serde_json::Map<_, _>| {
        object.is_empty() || object.keys().any(|name: &String| name.starts_with('$'))
    };
    if key.starts_with('$') || node.value().as_object().is_none_or(is_mongo) {
        return Ok(vec![(key.to_owned(), node.value().clone())]);
    }
    node.entries(|name, operand| Ok((key.to_owned(), condition(builder, name, &operand)?)))
}

fn condition(builder: &mut PolicyBuilder, operator: &str, operand: &Node) -> Checked<Value> {
    let value = operand.value();
    let range = || match value.as_array().map(Vec::as_slice) {
        Some([low, high]) => Ok(json!({ "$gte": low, "$lte": high })),
        _ => Err(operand.fail(format!("`{operator}` takes a list of two values"))),
    };
    let null = |is_null| {
        if is_null {
            Value::Null
        } else {
            json!({ "$ne": null })
        }
    };
    // A variable may stand for a list.
    let list = || match value.is_array() || !matches!(templates::variable(value), Ok(None)) {
        true => value.clone(),
        false => json!([value]),
    };
    Ok(match operator {
        "eq" if !value.is_object() => value.clone(),
        "eq" | "ne" | "gt" | "gte" | "lt" | "lte" | "in" => {
            json!({ format!("${operator}"): value })
        }
        "notIn" => json!({ "$nin": value }),
        "is" if *value == "null" => Value::Null,
        "is" => json!({ "$eq": value }),
        // As in SQL, a null is not unequal to anything.
        "not" if value.is_null() => null(false),
        "not" => json!({ "$nin": [value, null] }),
        "arrayContains" | "arraycontains" => json!({ "$all": list() }),
        "arraycontained" => {
            json!({ "$type": "array", "$not": { "$elemMatch": { "$nin": list() } } })
        }
        "between" => range()?,
        "notBetween" => json!({ "$not": range()? }),
        "isNull" => null(operand.boolean()?),
        "isNotNull" => null(!operand.boolean()?),
        "like" | "iLike" | "startsWith" | "endsWith" => text_test(builder, operator, operand)?,
        "notLike" | "notILike" => json!({ "$not": text_test(builder, operator, operand)? }),
        "startsWiths" | "endsWiths" => affix_test(operator, operand)?,
        "nstartsWith" | "nstartsWiths" | "nendsWith" | "nendsWiths" => {
            json!({ "$not": affix_test(operator, operand)?, "$ne": null })
        }
        _ if operator.starts_with("jsonb") || POSTGRES_ONLY.contains(&operator) => {
            return Err(operand.fail_key(
                format!(
                    "`{operator}` is for PostgreSQL's own types, and has no meaning on MongoDB"
                ),
                Some(
                    "name the member by a dotted path, and test it with a plain operator"
                        .to_owned(),
                ),
            ));
        }
        _ => {
            return Err(operand.fail_key(
                format!("unknown operator `{operator}`"),
                Some(suggest(operator, &OPERATORS)),
            ));
        }
    })
}

fn text_test(builder: &mut PolicyBuilder, operator: &str, operand: &Node) -> Checked<Value> {
    let (text, setting) = (pattern_text(operand)?, builder.semantics.text_operators);
    if setting.is_none() && meanings_differ(operator, &text) {
        (builder.ambiguities).push(Ambiguity::TextOperator(operator.to_owned()));
    }
    let options = if matches!(operator, "like" | "notLike") {
        "s"
    } else {
        "is"
    };
    let like = |pattern: &str| json!({ "$regex": like_pattern(pattern), "$options": options });
    Ok(match (setting.unwrap_or_default(), operator) {
        (TextOperators::Sql, "startsWith") => {
            json!({ "$regex": format!("^{}", regex::escape(&text)) })
        }
        (TextOperators::Sql, "endsWith") => {
            json!({ "$regex": format!("{}$", regex::escape(&text)) })
        }
        (TextOperators::Sql, _) => like(&text),
        (TextOperators::Baasix, "startsWith" | "endsWith") => affix_test(operator, operand)?,
        (TextOperators::Baasix, _) => like(&format!("%{text}%")),
    })
}

/// `startsWith`, `endsWith` and their relatives as Baasix has them. A last `s` makes case count.
fn affix_test(operator: &str, operand: &Node) -> Checked<Value> {
    let text = pattern_text(operand)?;
    let pattern = match operator.contains("starts") {
        true => format!("{text}%"),
        false => format!("%{text}"),
    };
    let options = if operator.ends_with('s') { "s" } else { "is" };
    Ok(json!({ "$regex": like_pattern(&pattern), "$options": options }))
}

fn meanings_differ(operator: &str, text: &str) -> bool {
    match operator {
        "startsWith" | "endsWith" => {
            text.contains(['%', '_', '\\']) || text.to_lowercase() != text.to_uppercase()
        }
        _ => !text.starts_with('%') || !text.ends_with('%') || text.ends_with("\\%"),
    }
}

fn pattern_text(operand: &Node) -> Checked<String> {
    // `%USER` is a fine `like` pattern.
    let is_pattern = operand
        .value()
        .as_str()
        .is_some_and(|text| text.starts_with('%'));
    if !is_pattern && !matches!(templates::variable(operand.value()), Ok(None)) {
        return Err(operand.fail_with(
            "a variable cannot be a text pattern",
            "compare it with `eq` or `in`",
        ));
    }
    Ok(operand.text()?.into_owned())
}

/// SQL's `%` is any text and `_` any one character, unless a backslash comes first.
fn like_pattern(like: &str) -> String {
    let mut pattern = "^".to_owned();
    let mut chars = like.chars();
    while let Some(next) = chars.next() {
        match next {
            '%' => pattern += ".*",
            '_' => pattern += ".",
            '\\' => pattern += &regex::escape(&chars.next().unwrap_or('\\').to_string()),
            plain => pattern += &regex::escape(&plain.to_string()),
        }
    }
    pattern + "$"
}
