//! The variables of pipelines, in which only the gateway says who is calling.

use serde_json::{Value, json};

use super::{Restheart, is_harmless};
use crate::dialect::codec::Dialect;
use crate::dialect::params::Params;
use crate::dialect::parse;
use crate::dialect::pipelines::{PipelineCall, Pipelines};
use crate::document::{Document, Syntax, date_millis, is_typed_value};
use crate::refusal::Refusal;

#[derive(Default)]
pub(super) struct Claims {
    pub bound: Document,
    /// Those that are null, or that could match more than themselves.
    pub unbound: Vec<String>,
}

pub(super) fn of_caller(user: &Document) -> Claims {
    let mut claims = Claims::default();
    bind_each("@user", user, &mut claims);
    claims
}

/// The other parameters, and the variables that are the client's to give.
pub(super) fn from_client(params: &Params, nesting: usize) -> Result<(Params, Document), Refusal> {
    let mut variables = Document::new();
    let mut bound = Params::new();
    for (name, text) in params {
        match name.as_str() {
            "avars" => variables.extend(parse::object(name, text, Syntax::Lenient, nesting)?),
            _ if name.starts_with("docgate_") => {}
            _ if name.starts_with('@') => {
                return Err(parse::malformed(
                    name,
                    "names that start with `@` are the gateway's",
                ));
            }
            _ => bound.push((name.clone(), text.clone())),
        }
    }
    let reserved = ["@user", "@mongoPermissions", "docgate_"];
    variables.retain(|name, _| !reserved.iter().any(|it| name.starts_with(it)));
    // RESTHeart's own check is turned off where the caller's filter is to be a variable.
    if variables
        .iter()
        .any(|(name, value)| has_operator(name, value))
    {
        return Err(parse::malformed(
            "avars",
            "a variable cannot hold an operator",
        ));
    }
    Ok((bound, variables))
}

/// The parameters of a restricted request, less those that RESTHeart ignores in a pipeline.
/// `notify_when` is one more that it reads.
pub(super) fn checked_parameters(
    call: PipelineCall<'_>,
    notify_when: Option<&str>,
) -> Result<Params, Refusal> {
    let mut checked = Params::new();
    for param @ (name, text) in call.params {
        let is_own = matches!(name.as_str(), "avars" | "page" | "pagesize" | "count")
            || is_harmless(name, text);
        if is_own || call.passed.contains(param) || notify_when == Some(name) {
            checked.push(param.clone());
        } else if name != "_" && Restheart.part_of(name).is_none() {
            return Err(Restheart.unexpected(name));
        }
    }
    checked.retain(|(name, _)| name != "cache" && name != "nocache");
    checked.extend(Restheart.uncached());
    Ok(checked)
}

fn has_operator(key: &str, value: &Value) -> bool {
    key.starts_with('$')
        || match value {
            Value::Object(object) if !is_typed_value(value) => {
                object.iter().any(|it| has_operator(it.0, it.1))
            }
            Value::Array(items) => items.iter().any(|it| has_operator("", it)),
            _ => false,
        }
}

/// RESTHeart finds a flat key before a nested one, so every path is sent flat.
fn bind_each(parent: &str, claims: &Document, variables: &mut Claims) {
    // Of `a.b` as a claim's name and as a path, the path comes last and wins.
    let (dotted, plain): (Vec<_>, Vec<_>) =
        claims.iter().partition(|(claim, _)| claim.contains('.'));
    for (claim, value) in dotted.into_iter().chain(plain) {
        let name = format!("{parent}.{claim}");
        if let Value::Object(nested) = value {
            bind_each(&name, nested, variables);
        }
        match literal(value) {
            Some(value) => drop(variables.bound.insert(name, value)),
            None => {
                variables.bound.shift_remove(&name);
                variables.unbound.push(name);
            }
        }
    }
}

/// A claim as a value that a stage can only compare: no field, operator, pattern or null.
fn literal(value: &Value) -> Option<Value> {
    const SCALARS: [&str; 8] = [
        "$oid",
        "$numberInt",
        "$numberLong",
        "$numberDouble",
        "$numberDecimal",
        "$binary",
        "$uuid",
        "$timestamp",
    ];
    match value {
        Value::Null => None,
        // An expression reads such text as a field. A symbol equals the text, and is never read so.
        Value::String(text) if text.starts_with('$') => Some(json!({"$symbol": text})),
        Value::Array(items) => items.iter().map(literal).collect(),
        Value::Object(object) if is_typed_value(value) => match date_millis(value) {
            Some(millis) => Some(json!({"$date": millis})),
            None => (SCALARS.iter().any(|key| object.contains_key(*key))).then(|| value.clone()),
        },
        Value::Object(object) => (object.iter())
            .map(|(key, value)| Some((key, literal(value).filter(|_| !key.starts_with('$'))?)))
            .collect(),
        scalar => Some(scalar.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claims(user: &Value) -> Claims {
        of_caller(user.as_object().unwrap())
    }

    #[test]
    fn a_claim_that_could_match_more_than_itself_stays_unbound() {
        for claim in [
            json!(null),
            json!(["a", null]),
            json!({"$ne": "a"}),
            json!({"a": {"$gt": 1}}),
            json!({"$regex": ".", "$options": ""}),
            json!({"$minKey": 1}),
            json!({"$oid": "short"}),
        ] {
            let Claims { bound, unbound } = claims(&json!({"org": claim}));
            assert!(!bound.contains_key("@user.org"), "{claim}");
            assert_eq!(unbound.last().unwrap(), "@user.org");
        }
    }

    #[test]
    fn a_path_beats_a_claim_with_the_same_dotted_name() {
        for user in [
            json!({"org": {"id": 1}, "org.id": 2}),
            json!({"org.id": 2, "org": {"id": 1}}),
        ] {
            assert_eq!(claims(&user).bound["@user.org.id"], 1);
        }
    }
}
