//! Decodes a client's query, and keeps it off the fields that the caller may not see.

use serde_json::Value;

use super::request::RoutedRequest;
use super::search;
use crate::dialect::{DataRequest, Dialect, Part, malformed, parameter};
use crate::document::{Document, FieldPath, FieldSet, Filter};
use crate::policy::Access;
use crate::refusal::{Breach, Cause, Refusal};

/// The client's request, if it depends only on fields that the caller sees in every readable document.
pub(super) fn check(request: &RoutedRequest<'_>, read: &Access) -> Result<DataRequest, Refusal> {
    let query = decode(request)?;
    if !request.params.is_empty() {
        check_fields(request, &query, read, |part| request.dialect.name_of(part))?;
    }
    Ok(query)
}

/// `name_of` gives the parameter in which the client has sent a part.
pub(super) fn check_fields(
    request: &RoutedRequest<'_>,
    query: &DataRequest,
    read: &Access,
    name_of: impl Fn(Part) -> &'static str,
) -> Result<(), Refusal> {
    let id = request.id_field();
    let visible = read.fields_always();
    // Whoever may write a document by its id may also name it by that id.
    let may_read = |field: &FieldPath| visible.covers(field) || (read.is_empty() && field == id);
    let hidden = |part: Part, field: &str| {
        Cause::Forbidden
            .because(format!(
                "{} may not use the field `{field}`",
                parameter(name_of(part))
            ))
            .with_breach(Breach::Unreadable(field.to_owned()))
    };

    let name = name_of(Part::Filter);
    for filter in &query.filters {
        let filter = Filter::parse(filter).map_err(|error| malformed(name, error))?;
        let (filter, has_search) = filter.without_search();
        if has_search {
            search::require_visible_fields(request, &visible)?;
        }
        let fields = filter.fields().map_err(|operator| {
            Cause::Unenforceable.because(format!(
                "`{operator}` cannot be used in {} when the policy restricts this request",
                if name.is_empty() {
                    parameter(name)
                } else {
                    format!("`{name}`")
                }
            ))
        })?;
        if let Some(field) = fields.iter().find(|field| !may_read(field)) {
            return Err(hidden(Part::Filter, field.as_str()));
        }
    }
    if let Some((part, field)) = query.revealed_fields().find(|(_, field)| !may_read(field)) {
        return Err(hidden(part, field.as_str()));
    }
    // Any index but that of the id can be partial, and so select by a field that its keys do not name.
    if !visible.is_all() && query.hint.iter().flatten().any(|(field, _)| field != id) {
        return Err(Cause::Forbidden.because(format!(
            "query parameter `{}` may name only `{id}` while fields are hidden; leave it out",
            name_of(Part::Hint)
        )));
    }
    // The mask comes after a projection, so one may name any field that some document shows.
    if let Some(projection) = &query.projection {
        let sometimes = read.fields_ever();
        let mut wanted = projection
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
            return Err(hidden(Part::Projection, key));
        }
    }
    // The score takes the place of the stored value, which a rule must still see.
    match &query.score {
        Some(field)
            if field.parent().is_some() || field == id || read.fields_tested().touches(field) =>
        {
            Err(hidden(Part::Projection, field.as_str()))
        }
        _ => Ok(()),
    }
}

pub(super) fn decode(request: &RoutedRequest<'_>) -> Result<DataRequest, Refusal> {
    // `_` is the cache-buster that browser libraries add.
    let is_read = |name: &String| name != "_" && request.passed.iter().all(|it| it.0 != *name);
    let params = request.params.iter().filter(|it| is_read(&it.0)).cloned();
    let mut query =
        (request.dialect).decode(request.endpoint, &params.collect(), request.max_nesting)?;
    query.other.extend(request.passed.iter().cloned());
    Ok(query)
}

/// Turns the client's projection into a mask, for when the gateway must see whole documents first.
pub(super) fn take_projection(
    request: &RoutedRequest<'_>,
    query: &mut DataRequest,
) -> Result<FieldSet, Refusal> {
    let projection = query.projection.take();
    projection.map_or(Ok(FieldSet::all()), |it| {
        projected_fields(request.dialect, it)
    })
}

/// What the backend would serve under a projection.
pub(super) fn projected_fields(
    dialect: &dyn Dialect,
    projection: Document,
) -> Result<FieldSet, Refusal> {
    let mut implied = dialect.always_projected();
    implied.retain(|field| !projection.contains_key(*field));
    let fields = FieldSet::from_projection(&projection.into())
        .map_err(|reason| malformed(dialect.name_of(Part::Projection), reason))?;
    let implied = implied
        .into_iter()
        .filter_map(|it| FieldPath::parse(it).ok());
    Ok(fields.union(&FieldSet::only(implied)))
}
