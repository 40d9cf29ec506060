//! Binds the variables of an aggregation. Its first two stages can take the caller's filter and mask.

use serde_json::{Value, json};

use super::definitions::{self, Use, operation};
use super::{Restheart, variables};
use crate::dialect::params::Params;
use crate::dialect::pipelines::{PipelineCall, Pipelines};
use crate::document::{Document, FieldSet};
use crate::refusal::{Cause, Refusal};

const FILTER: &str = "docgate_filter";
const FIELDS: &str = "docgate_fields";

/// The stages that read nothing but the documents that they are given, and write nothing.
const SELF_CONTAINED: [&str; 21] = [
    "$addFields",
    "$bucket",
    "$bucketAuto",
    "$count",
    "$densify",
    "$fill",
    "$group",
    "$limit",
    "$match",
    "$project",
    "$redact",
    "$replaceRoot",
    "$replaceWith",
    "$sample",
    "$set",
    "$setWindowFields",
    "$skip",
    "$sort",
    "$sortByCount",
    "$unset",
    "$unwind",
];

pub(super) fn unrestricted(call: PipelineCall<'_>) -> Result<Params, Refusal> {
    bind(call, json!({}), Document::new())
}

pub(super) fn restricted(
    call: PipelineCall<'_>,
    filter: Option<Value>,
    fields: &FieldSet,
) -> Result<Params, Refusal> {
    let params = &variables::checked_parameters(call, None)?;
    let definition =
        definition(call).ok_or_else(|| Cause::NotFound.because("no such aggregation"))?;
    let guards = [
        json!({"$match": {"$var": FILTER}}),
        json!({"$project": {"$var": FIELDS}}),
    ];
    let stages = definitions::stages(&definition);
    let guarded = guards
        .iter()
        .zip(stages)
        .take_while(|(guard, stage)| guard == stage)
        .count();
    if guarded < 2 - usize::from(fields.is_all()) {
        let [filter, fields] = guards;
        return Err(Cause::Unenforceable.because(format!(
            "an aggregation cannot be used when a filter or mask applies, unless its first two stages are \
             {filter} and {fields}"
        )));
    }
    if let Some(name) = stages.iter().find_map(foreign_operator) {
        return Err(Cause::Unenforceable.because(format!(
            "this aggregation uses `{name:.64}`, which can reach data that the caller's filter and mask do not; \
             remove it, or allow the aggregation by a rule with no restriction"
        )));
    }
    let projection = fields.minus(&Restheart.unlisted_fields()).to_projection();
    let projection = projection.or_else(|| fields.to_projection()).ok_or_else(|| {
        Cause::Unenforceable.because(
            "the caller's mask both lists and excludes fields, which the `$project` of an aggregation cannot; \
             give the aggregation a rule whose mask does only one of these",
        )
    })?;
    bind(
        PipelineCall { params, ..call },
        filter.unwrap_or_else(|| json!({})),
        projection,
    )
}

fn definition(call: PipelineCall<'_>) -> Option<Value> {
    definitions::find(call.definitions?, "aggrs", &call.pipeline.name)
}

fn bind(
    call: PipelineCall<'_>,
    filter: Value,
    mut projection: Document,
) -> Result<Params, Refusal> {
    let (claims, definition) = (variables::of_caller(call.user), definition(call));
    let is_skipped =
        |it: &Use<'_>| it.may_skip && claims.unbound.iter().any(|name| name == it.name);
    if let Some(Use { name, .. }) = definition
        .iter()
        .flat_map(definitions::uses)
        .find(is_skipped)
    {
        return Err(Cause::Unenforceable.because(format!(
            "`{name}` is null or holds an operator, so this aggregation would skip a stage; give \
             its `$ifvar` an else stage"
        )));
    }
    // `$project` needs a field to leave out.
    if projection.is_empty() {
        projection.insert("_docgate".to_owned(), 0.into());
    }
    let (mut bound, mut variables) = variables::from_client(call.params, call.nesting)?;
    variables.extend(claims.bound);
    variables.extend([
        (FILTER.to_owned(), filter),
        (FIELDS.to_owned(), projection.into()),
    ]);
    bound.push(("avars".to_owned(), Value::Object(variables).to_string()));
    Ok(bound)
}

/// What keeps a stage from being known to stay within its documents.
fn foreign_operator(stage: &Value) -> Option<&str> {
    fn among(stages: &Value) -> impl Iterator<Item = &Value> {
        stages.as_array().into_iter().flatten()
    }
    match operation(stage) {
        Some(("$ifvar", branches)) => among(branches).skip(1).find_map(foreign_operator),
        Some(("$facet", Value::Object(facets)))
            if facets.values().all(Value::is_array) && !facets.contains_key("$var") =>
        {
            facets.values().flat_map(among).find_map(foreign_operator)
        }
        // `$meta` can give the keys of the index that was used, hidden ones too.
        Some((name, operand)) if SELF_CONTAINED.contains(&name) => {
            (definitions::members(operand).into_iter().map(|it| it.0)).find(|key| *key == "$meta")
        }
        Some((name, _)) => Some(name),
        None => Some("a stage with several operators"),
    }
}
