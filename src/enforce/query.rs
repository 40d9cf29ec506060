//! Keeps a client's query off hidden fields, and adds the caller's filter to it.

use serde_json::Value;

use super::call::Call;
use super::permit;
use crate::dialect::{Params, Query};
use crate::document::{FieldPath, Filter};
use crate::policy::{Access, Condition, ResourceKind, all_of};
use crate::refusal::{Cause, Refusal};

/// The client's query, if it depends only on fields that the caller sees in every readable document.
pub(super) fn check(call: &Call<'_>, read: &Access) -> Result<Query, Refusal> {
    if call.params.is_empty() && call.subject() == ResourceKind::Documents {
        return Ok(Query::default());
    }
    // `_` is the cache-buster that browser libraries add.
    let params = call
        .params
        .iter()
        .filter(|(name, _)| name != "_")
        .cloned()
        .collect();
    let query: Query = call
        .dialect
        .parameters(call.endpoint.operation, &params, call.max_nesting)?
        .into_iter()
        .collect();
    let visible = read.fields_always();
    // Whoever may write a document by its id may also name it by that id.
    let may_read =
        |field: &FieldPath| visible.covers(field) || (read.is_empty() && *field == FieldPath::id());
    let hidden = |name: &str, field: &str| {
        Cause::Forbidden.because(format!(
            "query parameter `{name}` may not use the field `{field}`"
        ))
    };

    let name = call.traits().filter_parameter.unwrap_or_default();
    for filter in &query.filters {
        let filter = Filter::parse(filter).map_err(|error| {
            Cause::BadQuery.because(format!("query parameter `{name}`: {error}"))
        })?;
        let fields = filter.fields().map_err(|operator| {
            Cause::Unenforceable.because(format!(
                "`{operator}` cannot be used in `{name}` while limits apply"
            ))
        })?;
        if let Some(field) = fields.iter().find(|field| !may_read(field)) {
            return Err(hidden(name, field.as_str()));
        }
    }
    if let Some((name, field)) = query.reads.iter().find(|(_, field)| !may_read(field)) {
        return Err(hidden(name, field.as_str()));
    }
    // Any index but that of `_id` can be partial, and so select by a field that its keys do not name.
    let may_be_partial =
        |(name, field): &(&str, FieldPath)| *name == "hint" && *field != FieldPath::id();
    if !visible.is_all() && query.reads.iter().any(may_be_partial) {
        return Err(Cause::Forbidden.because(
            "query parameter `hint` may name only `_id` while fields are hidden; leave it out",
        ));
    }
    // The mask comes after a projection, so one may name any field that some document shows.
    if let Some((name, spec)) = &query.projection {
        let sometimes = read.fields_ever();
        let mut wanted = spec
            .iter()
            .filter(|(_, choice)| choice.as_u64() != Some(0) && choice.as_bool() != Some(false));
        let is_allowed = |key: &str, choice: &Value| {
            // A slice counts elements that the mask may drop.
            FieldPath::parse(key).is_ok_and(|field| {
                if choice.is_object() {
                    visible.covers(&field)
                } else {
                    sometimes.touches(&field)
                }
            })
        };
        if let Some((key, _)) = wanted.find(|(key, choice)| !is_allowed(key, choice)) {
            return Err(hidden(name, key));
        }
    }
    Ok(query)
}

/// The path with what [`forwarded`] gives. A caller's own filter is encoded only once.
pub(super) fn target(
    call: &Call<'_>,
    query: Query,
    policy: Option<Condition>,
) -> Result<String, Refusal> {
    let Some(policy) = policy.as_ref().filter(|_| query.filters.is_empty()) else {
        let params = forwarded(call, query, [policy.map(|it| it.json().clone())])?;
        return Ok(permit::target(call.raw_path, &params));
    };
    let filter = policy.spelled(call.traits().name, |json| {
        let params = forwarded(call, Query::default(), [Some(json.clone())])?;
        Ok::<_, Refusal>(permit::target("", &params))
    })?;
    let rest = forwarded(call, query, [])?;
    Ok(permit::extended(call.raw_path, &filter, &rest))
}

/// The parameters to forward: one filter that holds the client's and the policy's, then the rest.
pub(super) fn forwarded(
    call: &Call<'_>,
    query: Query,
    policy: impl IntoIterator<Item = Option<Value>>,
) -> Result<Params, Refusal> {
    let policy = all_of(policy.into_iter().flatten())
        .map(|filter| call.dialect.encode_filter(filter))
        .transpose()?;
    let both = all_of(policy.into_iter().chain(query.filters.iter().cloned()));
    let both = both.map(|both| call.dialect.expose_to_guards(both, &query.filters));
    let filter = call.traits().filter_parameter.zip(both);
    let projection = query
        .projection
        .map(|(name, spec)| (name, Value::Object(spec)));
    let mut params = query.rest;
    for (name, value) in [projection, filter].into_iter().flatten() {
        let text = serde_json::to_string(&value).map_err(|error| Cause::BadQuery.because(error))?;
        params.insert(0, (name.to_owned(), text));
    }
    Ok(params)
}
