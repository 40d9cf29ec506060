//! The queries of aggregations and change streams, which depend on their definitions.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use serde_json::Value;

use super::variables;
use crate::dialect::params::Params;
use crate::document::Document;
use crate::refusal::{Cause, Refusal};

pub(super) fn bind_aggregation(
    params: &Params,
    name: &str,
    properties: Option<&Document>,
    user: &Document,
    nesting: usize,
) -> Result<Params, Refusal> {
    let claims = variables::of_caller(user);
    let definition = properties.and_then(|it| definition(it, "aggrs", name));
    let is_skipped =
        |it: &Use<'_>| it.may_skip && claims.unbound.iter().any(|name| name == it.name);
    if let Some(Use { name, .. }) = definition.into_iter().flat_map(uses).find(is_skipped) {
        return Err(Cause::Unenforceable.because(format!(
            "`{name}` is null or holds an operator, so this aggregation would skip a stage; give \
             its `$ifvar` an else stage"
        )));
    }
    let (mut bound, mut variables) = variables::from_client(params, nesting)?;
    variables.extend(claims.bound);
    if !variables.is_empty() {
        bound.push(("avars".to_owned(), Value::Object(variables).to_string()));
    }
    Ok(bound)
}

/// RESTHeart gives one cursor to all streams whose paths and variables have the same 32-bit hash
/// code. No binding of the caller can therefore keep callers apart.
pub(super) fn bind_stream(
    params: &Params,
    name: &str,
    properties: &Document,
    nesting: usize,
) -> Result<Params, Refusal> {
    let definition = definition(properties, "streams", name)
        .ok_or_else(|| Cause::NotFound.because("no such change stream"))?;
    let used = Vec::from_iter(uses(definition).iter().map(|it| it.name));
    if used.iter().any(|path| path.contains("@user")) {
        return Err(Cause::Unenforceable.because(
            "a change stream cannot select by `@user`, as RESTHeart can serve one caller's events \
             to another; use an aggregation",
        ));
    }
    // What the stream does not use would only let a client try for another stream's cursor.
    let (mut bound, mut variables) = variables::from_client(params, nesting)?;
    bound.retain(|(name, _)| name != "page" && name != "pagesize");
    variables.retain(|name, _| used.iter().any(|path| path.contains(name.as_str())));
    // Paths can have one hash code too. The `_etag` in the properties tells collections apart.
    let salt = salt((name, properties, &variables));
    variables.insert("@salt".to_owned(), salt.into());
    bound.push(("avars".to_owned(), Value::Object(variables).to_string()));
    Ok(bound)
}

/// Keeps a client from choosing variables with the hash code of someone else's.
fn salt(stream: impl Hash) -> i32 {
    static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    SECRET.hash_one(stream) as i32
}

fn definition<'a>(properties: &'a Document, kind: &str, name: &str) -> Option<&'a Value> {
    let mut definitions = properties.get(kind)?.as_array()?.iter();
    definitions.find(|it| it.get("uri").is_some_and(|uri| uri == name))
}

/// A variable where a definition names it.
struct Use<'a> {
    name: &'a str,
    /// Whether a stage is left out if it is not bound.
    may_skip: bool,
}

/// Each `$var` and `$ifvar`, which are stored as `_$var` and `_$ifvar`.
fn uses(definition: &Value) -> Vec<Use<'_>> {
    let mut names = Vec::new();
    let mut open = vec![definition];
    while let Some(value) = open.pop() {
        open.extend(value.as_array().into_iter().flatten());
        for (key, value) in value.as_object().into_iter().flatten() {
            open.push(value);
            if matches!(key.trim_start_matches('_'), "$var" | "$ifvar") {
                let first = value.get(0).unwrap_or(value);
                let listed = first.as_array().into_iter().flatten();
                let may_skip = key.ends_with("$ifvar") && value.get(2).is_none();
                let named = listed.chain([first]).filter_map(Value::as_str);
                names.extend(named.map(|name| Use { name, may_skip }));
            }
        }
    }
    names
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn bound(params: &[(&str, &str)]) -> Params {
        let stage = json!({"$match": {"fullDocument.room": {"_$var": "room.id"}}});
        let properties = json!({"streams": [{"uri": "a", "stages": [stage]}]});
        let params = params
            .iter()
            .map(|&(name, text)| (name.into(), text.into()));
        bind_stream(&params.collect(), "a", properties.as_object().unwrap(), 16).unwrap()
    }

    #[test]
    fn only_what_a_stream_uses_decides_its_cursor() {
        let plain = bound(&[("avars", "{room: {id: 1}}")]);
        let padded = [
            ("avars", "{room: {id: 1}, x: 2, '@salt': 3}"),
            ("page", "4"),
        ];
        assert_eq!(bound(&padded), plain);
        assert_ne!(bound(&[("avars", "{room: {id: 2}}")]), plain);
    }
}
