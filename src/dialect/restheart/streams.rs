//! The variables of change streams.
//!
//! RESTHeart gives one cursor to all streams whose paths and variables have the same 32-bit hash
//! code. No binding of the caller can therefore keep callers apart.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use serde_json::Value;

use super::variables;
use crate::dialect::Params;
use crate::document::Document;
use crate::refusal::{Cause, Refusal};

pub(super) fn bind(
    params: &Params,
    name: &str,
    properties: &Document,
    nesting: usize,
) -> Result<Params, Refusal> {
    let streams = properties.get("streams").and_then(Value::as_array);
    let definition = (streams.into_iter().flatten())
        .find(|stream| stream.get("uri").is_some_and(|uri| uri == name))
        .ok_or_else(|| Cause::NotFound.because("no such change stream"))?;
    let used = variables_in(definition);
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

/// The names in each `$var` and `$ifvar`, which are stored as `_$var` and `_$ifvar`.
fn variables_in(definition: &Value) -> Vec<&str> {
    let mut names = Vec::new();
    let mut open = vec![definition];
    while let Some(value) = open.pop() {
        open.extend(value.as_array().into_iter().flatten());
        for (key, value) in value.as_object().into_iter().flatten() {
            open.push(value);
            if matches!(key.trim_start_matches('_'), "$var" | "$ifvar") {
                let first = value.get(0).unwrap_or(value);
                let listed = first.as_array().into_iter().flatten();
                names.extend(listed.chain([first]).filter_map(Value::as_str));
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
        bind(&params.collect(), "a", properties.as_object().unwrap(), 16).unwrap()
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
