//! The variables of aggregations and change streams, in which only the gateway says who is calling.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::dialect::{Params, query};
use crate::document::{Document, Syntax, date_millis, is_typed_value};
use crate::refusal::Refusal;

pub(super) fn bind_caller(
    params: &Params,
    user: Document,
    nesting: usize,
) -> Result<Params, Refusal> {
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
    bind_each("@user", &user, &mut variables);
    variables.insert(SALT.to_owned(), salt(&bound, &variables).into());
    bound.push(("avars".to_owned(), Value::Object(variables).to_string()));
    Ok(bound)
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

const SALT: &str = "@salt";

/// RESTHeart gives one cursor to all streams whose paths and variables have the same Java hash
/// code. With this among them, no choice of id or variable aims at another caller's cursor.
fn salt(params: &Params, variables: &Document) -> i32 {
    static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    SECRET.hash_one((params, variables)) as i32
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

    #[test]
    fn the_salt_is_the_gateways_and_lets_equal_requests_share_a_cursor() {
        let salt = |avars, id| variables(avars, &json!({"_id": id}))[SALT].clone();
        assert_eq!(salt("{}", "Aa"), salt("{}", "Aa"));
        assert_ne!(salt("{}", "Aa"), salt("{}", "BB"));
        assert_ne!(salt("{'@salt': 7}", "Aa"), 7);
    }
}
