//! The variables of aggregations, in which only the gateway says who is calling.

use serde_json::{Value, json};

use crate::dialect::{Params, query};
use crate::document::{Document, Syntax, date_millis, is_typed_value};
use crate::refusal::Refusal;

pub(super) fn bind_caller(
    params: &Params,
    user: Document,
    nesting: usize,
) -> Result<Params, Refusal> {
    let (mut bound, mut variables) = from_client(params, nesting)?;
    bind_each("@user", &user, &mut variables);
    if !variables.is_empty() {
        bound.push(("avars".to_owned(), Value::Object(variables).to_string()));
    }
    Ok(bound)
}

/// The other parameters, and the variables that are the client's to give.
pub(super) fn from_client(params: &Params, nesting: usize) -> Result<(Params, Document), Refusal> {
    let mut variables = Document::new();
    let mut bound = Params::new();
    for (name, text) in params {
        match name.as_str() {
            "avars" => variables.extend(query::object(name, text, Syntax::Lenient, nesting)?),
            _ if name.starts_with('@') => {
                return Err(query::malformed(
                    name,
                    "names that start with `@` are the gateway's",
                ));
            }
            _ => bound.push((name.clone(), text.clone())),
        }
    }
    variables
        .retain(|name, _| !name.starts_with("@user") && !name.starts_with("@mongoPermissions"));
    Ok((bound, variables))
}

/// RESTHeart finds a flat key before a nested one, so every path is sent flat.
fn bind_each(parent: &str, claims: &Document, variables: &mut Document) {
    // Of `a.b` as a claim's name and as a path, the path comes last and wins.
    let (dotted, plain): (Vec<_>, Vec<_>) =
        claims.iter().partition(|(claim, _)| claim.contains('.'));
    for (claim, value) in dotted.into_iter().chain(plain) {
        let name = format!("{parent}.{claim}");
        if let Value::Object(nested) = value {
            bind_each(&name, nested, variables);
        }
        variables.insert(name, literal(value).unwrap_or_else(unusable));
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

/// Left unbound, a claim would skip its `$ifvar` stage. BSON has no key with a NUL, so this fails
/// the pipelines that use it, with the key as the reason, and no others.
fn unusable() -> Value {
    json!({"a claim that is null or holds an operator cannot be a variable\0": true})
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(avars: &str, user: &Value) -> Value {
        let params = vec![("avars".to_owned(), avars.to_owned())];
        let bound = bind_caller(&params, user.as_object().unwrap().clone(), 16).unwrap();
        serde_json::from_str(&bound[0].1).unwrap()
    }

    #[test]
    fn a_claim_that_could_match_more_than_itself_is_unusable() {
        for claim in [
            json!(null),
            json!(["a", null]),
            json!({"$ne": "a"}),
            json!({"a": {"$gt": 1}}),
            json!({"$regex": ".", "$options": ""}),
            json!({"$minKey": 1}),
            json!({"$oid": "short"}),
        ] {
            let bound = variables("{}", &json!({"org": claim}));
            assert_eq!(bound["@user.org"], unusable(), "{claim}");
        }
    }

    #[test]
    fn a_path_beats_a_claim_with_the_same_dotted_name() {
        for user in [
            json!({"org": {"id": 1}, "org.id": 2}),
            json!({"org.id": 2, "org": {"id": 1}}),
        ] {
            assert_eq!(variables("{}", &user)["@user.org.id"], 1);
        }
    }
}
