//! A backend for tests that shares no spelling with the real ones: its query is in brackets, its id
//! is `key`, and every answer is in an envelope. It shows that a backend takes only this one module.

use std::sync::LazyLock;

use serde_json::Value;

use super::behaviour::{
    Advice, Filtering, FindBy, Nesting, Profile, Typing, UpdateStyle, Versions, Writes,
};
use super::codec::Dialect;
use super::endpoint::{Endpoint, Operation};
use super::fields::SystemFields;
use super::params::Params;
use super::parse;
use super::request::{DataRequest, Part};
use crate::document::{Casts, Document, FieldPath, Shape, Syntax};
use crate::refusal::Refusal;

#[derive(Debug)]
pub struct Bracketed;

static LIST: Shape = Shape::Object(
    &[("rows", Shape::Required(&Shape::Array(&Shape::Document)))],
    &Shape::Drop,
);
static ONE: Shape = Shape::Object(&[("row", Shape::Required(&Shape::Document))], &Shape::Drop);

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "bracketed",
    typing: Typing::Cast(Casts::JavaScript),
    syntax: Syntax::Strict,
    find_by: FindBy::Id,
    ignores_case: false,
    parameters: &[
        (Part::Filter, "match"),
        (Part::Sort, "order"),
        (Part::Projection, "only"),
        (Part::Limit, "take"),
    ],
    other_parameters: &[],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &[],
    fields: SystemFields::with_id(FieldPath::parse("key").unwrap()),
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::ObjectsOrPaths,
        versions: Versions::Unversioned,
        returns_document: true,
        drops_unknown_keys: false,
        takes_no_body: false,
    },
    filtering: Some(Filtering {
        on_read_by_id: false,
        on_write_by_id: false,
        on_bulk_delete: false,
        shortens_pages: true,
        runs_setters: false,
        is_described: false,
        lost_types: None,
        advice: Advice {
            wrong_layout: "the envelope",
            ignored_filter: "`match`",
            rejected_filter: "`match`",
            rejected_pattern: "`match`",
            long_url: "the server's",
            joins: "a hook",
            unread_date: None,
            binary_uuid: None,
        },
    }),
});

impl Dialect for Bracketed {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal> {
        let mut request = DataRequest::new(endpoint.clone());
        let query = parse::brackets(params, nesting).map_err(|it| parse::malformed("match", it))?;
        for (name, value) in query {
            match (self.part_of(&name), typed(value)) {
                (Some(Part::Filter), filter) => request.filters.push(filter),
                (Some(Part::Sort), Value::Object(order)) => {
                    request.sort = Some(parse::order_of_pairs(&name, order)?)
                }
                (Some(Part::Projection), Value::Object(choices)) => {
                    request.projection = Some(parse::projection(&name, choices)?)
                }
                (Some(Part::Limit), number) => {
                    parse::paging(&mut request, Part::Limit, &name, &number.to_string())?
                }
                _ => return Err(parse::not_allowed(&name)),
            }
        }
        Ok(request)
    }

    fn encode_part(&self, part: Part, value: Value, params: &mut Params) -> Result<(), Refusal> {
        flatten(self.name_of(part).to_owned(), &value, params);
        Ok(())
    }

    fn shape(&self, operation: Operation, _: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            _ => &ONE,
        }
    }
}

/// Each innermost value is JSON, as in `match[qty][$gt]=1&match[item]="tea"`.
fn typed(value: Value) -> Value {
    match value {
        Value::String(text) => text.parse().unwrap_or_default(),
        Value::Array(items) => items.into_iter().map(typed).collect(),
        Value::Object(members) => {
            Document::from_iter(members.into_iter().map(|(key, it)| (key, typed(it)))).into()
        }
        other => other,
    }
}

fn flatten(name: String, value: &Value, params: &mut Params) {
    let items = value.as_array().into_iter().flatten().enumerate();
    let mut children = Vec::from_iter(items.map(|(position, it)| (position.to_string(), it)));
    children.extend((value.as_object().into_iter().flatten()).map(|(key, it)| (key.clone(), it)));
    if children.is_empty() {
        return params.push((name, value.to_string()));
    }
    for (key, child) in children {
        flatten(format!("{name}[{key}]"), child, params);
    }
}
