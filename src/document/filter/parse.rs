//! From JSON to a filter's tree.

use serde_json::Value;

use super::compare::Comparison;
use super::long_list::Operands;
use super::mongo_regex::MongoRegex;
use super::tree::{FieldCondition, FilterExpr, ValueTest};
use super::types::TypeSet;
use crate::document::keys::{DBREF_KEYS, find_key, is_dbref, is_type_key, nearest, nests_deeper};
use crate::document::number::Number;
use crate::document::value::Bson;
use crate::document::{Document, FieldPath, PathError};

/// Levels of JSON, values included.
const MAX_DEPTH: usize = 256;
/// Operators inside operators, which cost far more stack than values do.
const MAX_NESTING: usize = 50;

const CLAUSE_OPERATORS: [&str; 4] = ["$and", "$or", "$nor", "$comment"];
const OPAQUE_OPERATORS: [&str; 5] = ["$expr", "$where", "$text", "$jsonSchema", "$sampleRate"];
const FIELD_OPERATORS: [&str; 17] = [
    "$eq",
    "$ne",
    "$gt",
    "$gte",
    "$lt",
    "$lte",
    "$in",
    "$nin",
    "$not",
    "$exists",
    "$type",
    "$all",
    "$size",
    "$elemMatch",
    "$regex",
    "$options",
    "$mod",
];
const UNSUPPORTED_FIELD_OPERATORS: [&str; 11] = [
    "$geoWithin",
    "$geoIntersects",
    "$within",
    "$near",
    "$nearSphere",
    "$minDistance",
    "$maxDistance",
    "$bitsAllSet",
    "$bitsAllClear",
    "$bitsAnySet",
    "$bitsAnyClear",
];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("a filter must be an object")]
    NotAnObject,
    #[error("the filter is nested too deeply")]
    TooDeep,
    #[error("unknown operator `{name:.64}`; the nearest one allowed here is `{nearest}`")]
    UnknownOperator { name: String, nearest: &'static str },
    #[error("`{operator}` takes {expected}")]
    Operand {
        operator: String,
        expected: &'static str,
    },
    #[error("`{0:.64}` stands inside a value but is not well-formed extended JSON")]
    Literal(String),
    #[error(transparent)]
    Path(#[from] PathError),
}

pub(super) fn filter(filter: &Value) -> Result<FilterExpr, FilterError> {
    if nests_deeper(filter, MAX_DEPTH) {
        return Err(FilterError::TooDeep);
    }
    clauses(filter.as_object().ok_or(FilterError::NotAnObject)?, 0)
}

/// Whether MongoDB has this operator and the matcher does not.
pub(in crate::document) fn is_unsupported(operator: &str) -> bool {
    OPAQUE_OPERATORS.contains(&operator) || UNSUPPORTED_FIELD_OPERATORS.contains(&operator)
}

/// Whether an `$elemMatch` that starts with this key holds operators rather than a filter.
pub(in crate::document) fn tests_elements_as_values(first_key: &str) -> bool {
    first_key.starts_with('$')
        && !CLAUSE_OPERATORS.contains(&first_key)
        && !OPAQUE_OPERATORS.contains(&first_key)
        && !DBREF_KEYS.contains(&first_key)
}

fn clauses(filter: &Document, nesting: usize) -> Result<FilterExpr, FilterError> {
    if nesting > MAX_NESTING {
        return Err(FilterError::TooDeep);
    }
    let clauses = filter
        .iter()
        .map(|(key, value)| clause(key, value, nesting));
    clauses.collect::<Result<_, _>>().map(FilterExpr::And)
}

fn clause(key: &str, value: &Value, nesting: usize) -> Result<FilterExpr, FilterError> {
    let branches = || {
        let wrong = || operand(key, "a list of one or more filters");
        let list = value.as_array().filter(|list| !list.is_empty());
        (list.ok_or_else(wrong)?.iter())
            .map(|branch| clauses(branch.as_object().ok_or_else(wrong)?, nesting + 1))
            .collect::<Result<_, _>>()
    };
    match key {
        "$and" => branches().map(FilterExpr::And),
        "$or" => branches().map(FilterExpr::Or),
        "$nor" => branches().map(FilterExpr::Nor),
        "$comment" => literal(value).map(|_| FilterExpr::And(Vec::new())),
        _ if key.starts_with('$') && !DBREF_KEYS.contains(&key) => find(&OPAQUE_OPERATORS, key)
            .map(FilterExpr::Opaque)
            .ok_or_else(|| unknown(key, &CLAUSE_OPERATORS, &OPAQUE_OPERATORS)),
        _ => {
            let condition = match as_operators(value) {
                Some(object) => operators(object, nesting),
                None => equal_or_matching(value),
            };
            Ok(FilterExpr::Field(FieldPath::parse(key)?, condition?))
        }
    }
}

fn as_operators(value: &Value) -> Option<&Document> {
    value.as_object().filter(|object| {
        object.keys().next().is_some_and(|key| key.starts_with('$'))
            && Bson::typed(object).is_none()
            && !is_dbref(object)
    })
}

fn operators(object: &Document, nesting: usize) -> Result<FieldCondition, FilterError> {
    if nesting > MAX_NESTING {
        return Err(FilterError::TooDeep);
    }
    let conditions = object
        .iter()
        .filter(|(name, _)| *name != "$options" || !object.contains_key("$regex"))
        .map(|(name, value)| operator(name, value, object, nesting));
    conditions
        .collect::<Result<_, _>>()
        .map(FieldCondition::All)
}

fn operator(
    name: &str,
    value: &Value,
    siblings: &Document,
    nesting: usize,
) -> Result<FieldCondition, FilterError> {
    let wrong = |expected| operand(name, expected);
    let compare = |comparison| match Bson::of(value) {
        Bson::Regex { .. } if name != "$eq" => Err(wrong("no regular expression")),
        _ => Ok(ValueTest::Compare(comparison, literal(value)?)),
    };
    let list = || value.as_array().ok_or_else(|| wrong("a list"));
    let one_of = || {
        let options = list()?.iter().map(equal_or_matching);
        options.collect::<Result<_, _>>().map(any)
    };
    let test = match name {
        "$eq" => compare(Comparison::Eq)?,
        "$gt" => compare(Comparison::Gt)?,
        "$gte" => compare(Comparison::Gte)?,
        "$lt" => compare(Comparison::Lt)?,
        "$lte" => compare(Comparison::Lte)?,
        "$ne" => return Ok(not(FieldCondition::Test(compare(Comparison::Eq)?))),
        "$in" => return one_of(),
        "$nin" => return one_of().map(not),
        "$all" => return all(list()?, nesting),
        "$not" => {
            return match (as_operators(value), Bson::of(value)) {
                (Some(object), _) => operators(object, nesting + 1).map(not),
                (None, Bson::Regex { .. }) => equal_or_matching(value).map(not),
                (None, _) => Err(wrong("operators or a regular expression")),
            };
        }
        "$exists" => match truth(value).ok_or_else(|| wrong("true or false"))? {
            true => ValueTest::Exists,
            false => return Ok(not(FieldCondition::Test(ValueTest::Exists))),
        },
        "$type" => ValueTest::Type(
            TypeSet::parse(value).ok_or_else(|| wrong("BSON type names or numbers"))?,
        ),
        "$size" => number(value)
            .and_then(Number::whole)
            .and_then(|size| usize::try_from(i32::try_from(size).ok()?).ok())
            .map(ValueTest::Size)
            .ok_or_else(|| wrong("a whole number that is not negative"))?,
        "$mod" => modulo(value).ok_or_else(|| wrong("a divisor other than 0 and a remainder"))?,
        "$elemMatch" => element_match(
            value.as_object().ok_or_else(|| wrong("an object"))?,
            nesting + 1,
        )?,
        "$regex" => regex(value, siblings.get("$options"))?,
        "$options" => return Err(wrong("a `$regex` beside it")),
        _ if is_type_key(name.as_bytes()) => return Err(FilterError::Literal(name.to_owned())),
        _ => {
            return find(&UNSUPPORTED_FIELD_OPERATORS, name)
                .map(FieldCondition::Unsupported)
                .ok_or_else(|| unknown(name, &FIELD_OPERATORS, &UNSUPPORTED_FIELD_OPERATORS));
        }
    };
    Ok(FieldCondition::Test(test))
}

/// A bare value, where a regular expression is matched rather than compared.
fn equal_or_matching(value: &Value) -> Result<FieldCondition, FilterError> {
    Ok(FieldCondition::Test(match Bson::of(value) {
        Bson::Regex { .. } => regex(value, None)?,
        _ => ValueTest::Compare(Comparison::Eq, literal(value)?),
    }))
}

/// MongoDB would compare stray `$` keys as data, but a backend in between may act on them.
fn literal(value: &Value) -> Result<Value, FilterError> {
    if matches!(Bson::of(value), Bson::Undefined) {
        return Err(operand("$undefined", "no part in a comparison"));
    }
    match find_key(value, |key| key.starts_with('$')) {
        Some(key) => Err(FilterError::Literal(key.to_owned())),
        None => Ok(value.clone()),
    }
}

fn all(items: &[Value], nesting: usize) -> Result<FieldCondition, FilterError> {
    if items.is_empty() {
        return Ok(any(Vec::new()));
    }
    let conditions = items.iter().map(|item| match as_operators(item) {
        Some(object) if object.keys().eq(["$elemMatch"]) => operators(object, nesting),
        _ => equal_or_matching(item),
    });
    conditions
        .collect::<Result<_, _>>()
        .map(FieldCondition::All)
}

fn element_match(object: &Document, nesting: usize) -> Result<ValueTest, FilterError> {
    Ok(match object.keys().next() {
        Some(key) if tests_elements_as_values(key) => {
            ValueTest::ElementValue(operators(object, nesting)?.into())
        }
        _ => ValueTest::ElementFields(clauses(object, nesting)?.into()),
    })
}

fn regex(value: &Value, options: Option<&Value>) -> Result<ValueTest, FilterError> {
    let wrong_options = || operand("$options", "the letters i, m, s, u and x, given once");
    let options = options.map_or(Some(""), Value::as_str);
    let (pattern, options) = match (Bson::of(value), options.ok_or_else(wrong_options)?) {
        (Bson::String(pattern), options)
        | (Bson::Regex(pattern, options), "")
        | (Bson::Regex(pattern, ""), options) => (pattern, options),
        (Bson::Regex { .. }, _) => return Err(wrong_options()),
        _ => return Err(operand("$regex", "a string or a regular expression")),
    };
    MongoRegex::new(pattern, options)
        .map(ValueTest::Matches)
        .ok_or_else(wrong_options)
}

fn modulo(value: &Value) -> Option<ValueTest> {
    let [divisor, remainder] = value.as_array()?.as_slice() else {
        return None;
    };
    Some(ValueTest::Mod {
        divisor: number(divisor)?.truncated().filter(|n| *n != 0)?,
        remainder: number(remainder)?.truncated()?,
    })
}

/// MongoDB takes any string for true and mongoose takes `"false"` for false, so both are refused.
fn truth(value: &Value) -> Option<bool> {
    match Bson::of(value) {
        Bson::Bool(truth) => Some(truth),
        Bson::Number(number) => Some(number.compare(Number::Int(0)).is_ne()),
        _ => None,
    }
}

fn number(value: &Value) -> Option<Number> {
    Bson::of(value).number()
}

fn any(conditions: Vec<FieldCondition>) -> FieldCondition {
    FieldCondition::Any(conditions, Operands::default())
}

fn not(condition: FieldCondition) -> FieldCondition {
    FieldCondition::Not(Box::new(condition))
}

fn find(operators: &[&'static str], name: &str) -> Option<&'static str> {
    operators.iter().copied().find(|known| *known == name)
}

fn unknown(name: &str, supported: &[&'static str], others: &[&'static str]) -> FilterError {
    FilterError::UnknownOperator {
        name: name.to_owned(),
        nearest: nearest(name, supported.iter().chain(others).copied()),
    }
}

fn operand(operator: &str, expected: &'static str) -> FilterError {
    FilterError::Operand {
        operator: operator.to_owned(),
        expected,
    }
}
