//! Dialect `feathers`: Feathers 5 with its MongoDB adapter, on Koa or Express. The query string is the filter.

use std::sync::LazyLock;

use http::Method;
use serde_json::{Value, json};

use super::behaviour::{
    Advice, Filtering, FindBy, LostTypes, Nesting, Profile, Typing, UpdateStyle, Versions, Writes,
};
use super::brackets::{self, MAX_ITEMS};
use super::codec::{self, Dialect};
use super::description::{Description, DescriptionError};
use super::endpoint::{Endpoint, Existence, Operation, Reach};
use super::envelope::{DOCUMENTS, ONE_OR_MANY};
use super::fields::SystemFields;
use super::mount::Mounted;
use super::params::Params;
use super::parse::{self, text_of};
use super::request::{DataRequest, Encoded, Part};
use crate::document::{Casts, Document, FieldPath, FieldSet, Shape, Syntax, conjuncts};
use crate::refusal::Refusal;

#[derive(Debug)]
pub(super) struct Feathers(pub Option<&'static Profile>);

/// A page, or a bare list where the service has no pagination.
static LIST: Shape = Shape::ByKind {
    array: &DOCUMENTS,
    object: &Shape::Object(
        &[
            ("data", Shape::Required(&DOCUMENTS)),
            ("total", Shape::Keep),
            ("limit", Shape::Keep),
            ("skip", Shape::Keep),
        ],
        &Shape::Drop,
    ),
};

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "feathers",
    typing: Typing::Cast(Casts::JavaScript),
    syntax: Syntax::Strict,
    find_by: FindBy::Id,
    // Its router can be set to.
    ignores_case: true,
    parameters: &[
        (Part::Sort, "$sort"),
        (Part::Projection, "$select"),
        (Part::Limit, "$limit"),
        (Part::Skip, "$skip"),
    ],
    other_parameters: &[],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &["x-service-method"],
    fields: SystemFields::with_id(FieldPath::id()),
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::Unknown,
        versions: Versions::Unversioned,
        returns_document: true,
        drops_unknown_keys: false,
        takes_no_body: true,
    },
    filtering: Some(Filtering {
        on_read_by_id: true,
        on_write_by_id: true,
        on_bulk_delete: false,
        shortens_pages: true,
        runs_setters: false,
        is_described: true,
        lost_types: Some(LostTypes::All),
        advice: Advice {
            wrong_layout: "the upstream's `collections`, and that `api.id` is the service's `id`",
            ignored_filter: "that no hook replaces the query or its `$and`, and that `useEstimatedDocumentCount` is off",
            rejected_filter: "that the service's query schema has the id and the policy's fields, with their types",
            rejected_pattern: "the collection's collation",
            long_url: "Node's `--max-http-header-size`",
            joins: "a resolver",
            unread_date: None,
            binary_uuid: None,
        },
    }),
});

impl Dialect for Feathers {
    fn profile(&self) -> &'static Profile {
        self.0.unwrap_or(&PROFILE)
    }

    fn described(
        &self,
        description: &Description,
    ) -> Result<Option<Box<dyn Dialect>>, DescriptionError> {
        let described = || {
            Box::new(Self(Some(Box::leak(
                description.applied_to(&PROFILE).into(),
            )))) as _
        };
        Ok(description
            .limited_to(&["id"], self.name())?
            .then(described))
    }

    fn endpoint(&self, method: &Method, at: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        let operation = match (method.as_str(), at.below) {
            ("GET" | "HEAD", []) => Operation::List,
            ("POST", []) => Operation::Insert,
            ("PATCH", []) => Operation::UpdateMany,
            ("DELETE", []) => Operation::DeleteMany,
            ("GET" | "HEAD", [_]) => Operation::Read,
            ("PUT", [_]) => Operation::Replace(Existence::Present),
            ("PATCH", [_]) => Operation::Update(Existence::Present),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        Ok(Endpoint::at(at, operation))
    }

    fn reach(&self, path: &[&str], operation: Operation, params: &Params) -> Option<Reach> {
        // Socket.IO calls any service, also by polling. Its path can be set, but not its parameter.
        let is_socket = path.iter().any(|it| it.eq_ignore_ascii_case("socket.io"))
            || params.iter().any(|it| it.0 == "EIO");
        let is_option = |name: &str| match self.part_of(name) {
            // Hooks take their options, such as `$populate`, in parameters of this form.
            None => true,
            // A resolver then leaves out the id, without which a join cannot be told from its document.
            Some(Part::Projection) => operation.is_on_documents(),
            Some(_) => false,
        };
        (is_socket.then_some(Reach::Write)).or_else(|| {
            params
                .iter()
                .any(|it| is_option(&it.0))
                .then_some(Reach::Join)
        })
    }

    fn part_of(&self, name: &str) -> Option<Part> {
        let root = parse::root_name(name);
        let named = PROFILE
            .parameters
            .iter()
            .find(|it| it.1 == root)
            .map(|it| it.0);
        named.or_else(|| {
            (!root.starts_with('$') || matches!(root, "$and" | "$or")).then_some(Part::Filter)
        })
    }

    /// A field's name is not among them, since a hook can take such a parameter out of the filter.
    fn owns_parameter(&self, name: &str) -> bool {
        parse::root_name(name).starts_with('$') && self.part_of(name).is_some()
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal> {
        let (mut request, mut filter) = (DataRequest::new(endpoint.clone()), Document::new());
        let reads = matches!(endpoint.operation, Operation::List | Operation::Read);
        for (name, value) in
            parse::brackets(params, nesting).map_err(|it| parse::malformed("", it))?
        {
            match (self.part_of(&name), value) {
                (Some(Part::Filter), condition) => drop(filter.insert(name, condition)),
                (Some(_), _) if !reads => {}
                (Some(Part::Sort), Value::Object(order)) => {
                    request.sort = Some(parse::order_of_pairs(&name, order)?)
                }
                // An object here would be a projection, which can rename a hidden field.
                (Some(Part::Projection), names @ (Value::Array(_) | Value::String(_))) => {
                    let names = names
                        .as_array()
                        .map_or(std::slice::from_ref(&names), Vec::as_slice);
                    let choices = names
                        .iter()
                        .map(|it| Some((it.as_str()?.to_owned(), 1.into())));
                    let choices = choices
                        .collect::<Option<_>>()
                        .ok_or_else(|| parse::not_allowed(&name))?;
                    request.projection = Some(parse::projection(&name, choices)?);
                }
                (Some(part @ (Part::Limit | Part::Skip)), Value::String(number)) => {
                    parse::paging(&mut request, part, &name, &number)?
                }
                _ => return Err(self.unexpected(&name)),
            }
        }
        request
            .filters
            .extend((!filter.is_empty()).then(|| brackets::with_typed_operands(filter.into())));
        Ok(request)
    }

    /// Its router decodes no escapes, so an id is sent as it is wherever a path allows that.
    fn encode(&self, request: DataRequest) -> Result<Encoded, Refusal> {
        let is_plain = |id: &&str| {
            let fits = |it: char| it.is_ascii_alphanumeric() || "-._~!$&'()*+,;=:@".contains(it);
            id.chars().all(fits) && !id.trim_matches('.').is_empty()
        };
        let path = (request.endpoint.id.as_deref().filter(is_plain)).map(|id| format!("/{id}"));
        let encoded = codec::encode(self, request)?;
        Ok(Encoded {
            path: path.unwrap_or(encoded.path),
            ..encoded
        })
    }

    fn encode_part(&self, part: Part, value: Value, params: &mut Params) -> Result<(), Refusal> {
        let name = self.name_of(part);
        match (part, value) {
            (Part::Filter, filter) => {
                // With no schema, the adapter makes an ObjectId only of an id that stands at the top, alone.
                let (id, mut clauses) = (self.fields().id.as_str(), conjuncts(filter));
                let only = |clause: &Value| match clause.get(id)? {
                    condition
                        if let Some([one]) = condition
                            .get("$in")
                            .and_then(Value::as_array)
                            .map(Vec::as_slice) =>
                    {
                        one.as_str()
                            .filter(|_| *condition == json!({"$in": [one]}))
                            .map(str::to_owned)
                    }
                    condition => condition.as_str().map(str::to_owned),
                };
                if let Some((at, text)) = clauses
                    .iter()
                    .enumerate()
                    .find_map(|(at, it)| Some((at, only(it)?)))
                {
                    clauses.remove(at);
                    params.push((id.to_owned(), text));
                }
                brackets::encode("", &json!({"$and": clauses}), params)?;
            }
            (Part::Sort, Value::Object(order)) => params.extend(
                order
                    .into_iter()
                    .map(|(key, it)| (format!("{name}[{key}]"), text_of(it))),
            ),
            (Part::Projection, Value::Object(choices)) => {
                let can_be_said = choices.len() <= MAX_ITEMS && choices.values().all(|it| *it == 1);
                params.extend(
                    choices
                        .into_iter()
                        .filter(|_| can_be_said)
                        .map(|it| (format!("{name}[]"), it.0)),
                );
            }
            (_, number) => params.push((name.to_owned(), text_of(number))),
        }
        Ok(())
    }

    fn shape(&self, operation: Operation, _: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            Operation::Insert => &ONE_OR_MANY,
            _ => &Shape::Document,
        }
    }

    fn takes_unset(&self) -> bool {
        true
    }

    fn total(&self, answer: &Value) -> Option<u64> {
        answer.get("total")?.as_u64()
    }

    /// A schema's objections name fields and rules, and quote no value.
    fn safe_error(&self, error: Value, quotable: &FieldSet) -> Option<Value> {
        (quotable.is_all() && error.get("message")? == "validation failed").then_some(error)
    }
}
