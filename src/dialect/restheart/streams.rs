//! Binds the variables of a change stream, and works out which events it selects.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use serde_json::{Value, json};

use super::definitions::{self, operation};
use super::variables;
use crate::dialect::params::Params;
use crate::dialect::pipelines::PipelineCall;
use crate::document::{Document, FieldPath, all_of, value_at};
use crate::refusal::{Cause, Refusal};

pub(super) fn unrestricted(
    call: PipelineCall<'_>,
    properties: &Document,
) -> Result<Params, Refusal> {
    let definition = definition(call)?;
    let used = Vec::from_iter(definitions::uses(&definition).iter().map(|it| it.name));
    // What the stream does not use would only let a client try for another stream's cursor.
    let (params, mut variables) = variables::from_client(call.params, call.nesting)?;
    variables.retain(|name, _| used.iter().any(|path| path.contains(name.as_str())));
    Ok(bind(params, variables, (&call.pipeline.name, properties)))
}

pub(super) fn restricted(call: PipelineCall<'_>) -> Result<(Params, Value), Refusal> {
    let definition = definition(call)?;
    let notify_when = definition.get("notify_when").map(|it| {
        let (field, variable) = operation(it).ok_or_else(reshapes)?;
        Ok((
            field,
            variable
                .get("$var")
                .and_then(Value::as_str)
                .ok_or_else(reshapes)?,
        ))
    });
    let notify_when = notify_when.transpose()?;
    let params = variables::checked_parameters(call, notify_when.map(|it| it.1))?;
    let (params, given) = variables::from_client(&params, call.nesting)?;

    // Each is sent under its whole name, so that RESTHeart finds the value that is checked here.
    let mut variables = Document::new();
    for name in definitions::stages(&definition)
        .iter()
        .flat_map(definitions::uses)
        .map(|it| it.name)
    {
        if name.starts_with('@') {
            return Err(reshapes());
        }
        let value = given
            .get(name)
            .or_else(|| value_at(&given, &FieldPath::parse(name).ok()?));
        variables.extend(value.map(|it| (name.to_owned(), it.clone())));
    }
    let mut filters = Vec::new();
    for stage in definitions::stages(&definition)
        .iter()
        .filter_map(|it| chosen(it, &variables))
    {
        let filter = operation(stage)
            .filter(|it| it.0 == "$match")
            .ok_or_else(reshapes)?
            .1;
        filters.push(filled(filter, &variables)?);
    }
    filters.extend(notify_when.and_then(|(field, name)| {
        let (_, wanted) = params.iter().find(|it| it.0 == name)?;
        Some(json!({field: wanted}))
    }));
    // A cursor of their own, as an unrestricted caller can start one in the past.
    let params = bind(
        params,
        variables,
        (&call.pipeline.name, call.definitions, "restricted"),
    );
    Ok((params, all_of(filters).unwrap_or_else(|| json!({}))))
}

/// RESTHeart gives one cursor to all streams whose paths and variables have the same 32-bit hash
/// code. No binding of the caller can therefore keep callers apart.
fn definition(call: PipelineCall<'_>) -> Result<Value, Refusal> {
    let definition =
        (call.definitions).and_then(|it| definitions::find(it, "streams", &call.pipeline.name));
    let definition = definition.ok_or_else(|| Cause::NotFound.because("no such change stream"))?;
    if definitions::uses(&definition)
        .iter()
        .any(|it| it.name.contains("@user"))
    {
        return Err(Cause::Unenforceable.because(
            "a change stream cannot select by `@user`, as RESTHeart can serve one caller's events \
             to another; use an aggregation",
        ));
    }
    Ok(definition)
}

/// The salt keeps a client from choosing variables with the hash code of someone else's. Paths can
/// have one hash code too, so `stream` has the properties, whose `_etag` tells collections apart.
fn bind(mut params: Params, mut variables: Document, stream: impl Hash) -> Params {
    static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    params.retain(|(name, _)| name != "page" && name != "pagesize");
    let salt = SECRET.hash_one((stream, &variables)) as i32;
    variables.insert("@salt".to_owned(), salt.into());
    params.push(("avars".to_owned(), Value::Object(variables).to_string()));
    params
}

/// The stage itself, or the one that an `$ifvar` stands for.
fn chosen<'a>(stage: &'a Value, variables: &Document) -> Option<&'a Value> {
    let Some(branches) = stage.get("$ifvar") else {
        return Some(stage);
    };
    let is_bound = definitions::names(branches.get(0)?).all(|name| variables.contains_key(name));
    branches.get(if is_bound { 1 } else { 2 })
}

/// With each `$var` replaced by its value, or else by its default.
fn filled(value: &Value, variables: &Document) -> Result<Value, Refusal> {
    match value {
        _ if let Some(("$var", operand)) = operation(value) => {
            let name = operand
                .get(0)
                .unwrap_or(operand)
                .as_str()
                .unwrap_or_default();
            let value = variables.get(name).or(operand.get(1)).cloned();
            value.ok_or_else(|| {
                Cause::BadQuery.because(format!(
                    "query parameter `avars`: this stream needs `{name}`"
                ))
            })
        }
        Value::Object(object) => object
            .iter()
            .map(|(key, it)| Ok((key, filled(it, variables)?)))
            .collect(),
        Value::Array(items) => items.iter().map(|it| filled(it, variables)).collect(),
        scalar => Ok(scalar.clone()),
    }
}

fn reshapes() -> Refusal {
    Cause::Unenforceable.because(
        "a change stream cannot be used when a filter or mask applies, unless it has only `$match` stages, \
         with no variable that starts with `@`; remove the others, and let the policy hide fields",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dialect::StoredPipeline;

    fn with_call<T>(
        definition: Value,
        params: &[(&str, &str)],
        run: impl Fn(PipelineCall<'_>, &Document) -> T,
    ) -> T {
        let mut definition = definition;
        definition["uri"] = "a".into();
        let properties = Document::from_iter([("streams".to_owned(), json!([definition]))]);
        let call = PipelineCall {
            pipeline: &StoredPipeline {
                name: "a".into(),
                is_stream: true,
                defined_at: "",
            },
            params: &params
                .iter()
                .map(|&(name, text)| (name.into(), text.into()))
                .collect(),
            passed: &Params::new(),
            definitions: Some(&properties),
            user: &Document::new(),
            nesting: 16,
        };
        run(call, &properties)
    }

    #[test]
    fn only_what_a_stream_uses_decides_its_cursor() {
        let stage = json!({"$match": {"fullDocument.room": {"_$var": "room.id"}}});
        let bound = |params: &[_]| {
            with_call(json!({"stages": [stage]}), params, |call, it| {
                unrestricted(call, it).unwrap()
            })
        };
        let plain = bound(&[("avars", "{room: {id: 1}}")]);
        assert_eq!(
            bound(&[
                ("avars", "{room: {id: 1}, x: 2, '@salt': 3}"),
                ("page", "4")
            ]),
            plain
        );
        assert_ne!(bound(&[("avars", "{room: {id: 2}}")]), plain);
    }

    #[test]
    fn the_selection_has_the_values_and_the_stages_that_restheart_would_use() {
        let definition = json!({
            "stages": [
                {"_$match": {"fullDocument::a": {"$var": "o.a"}, "fullDocument.b": {"$var": ["b", 2]}}},
                {"$ifvar": [["o.a", "c"], {"$project": {}}, {"$match": {"c": 3}}]},
                {"$ifvar": ["d", {"$match": {"d": 4}}]},
            ],
            "notify_when": {"fullDocument::e": {"$var": "e"}},
        });
        let selection = |params: &[_]| {
            with_call(definition.clone(), params, |call, _| {
                restricted(call).map(|it| it.1)
            })
        };
        assert_eq!(
            selection(&[("avars", "{o: {a: 1}}"), ("e", "5")]),
            Ok(
                json!({"$and": [{"fullDocument.a": 1, "fullDocument.b": 2}, {"c": 3}, {"fullDocument.e": "5"}]})
            )
        );
        assert_eq!(selection(&[("avars", "{'o.a': 1, c: 1}")]), Err(reshapes()));
        assert_eq!(selection(&[]).unwrap_err().cause, Cause::BadQuery);
    }
}
