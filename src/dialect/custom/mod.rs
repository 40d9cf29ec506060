//! Dialect `custom`: a hand-written API, as its operator describes it.

mod extended;

use std::sync::LazyLock;

use http::Method;
use serde_json::{Value, json};

use super::behaviour::{
    Advice, Filtering, FindBy, LostTypes, Nesting, Profile, Typing, UpdateStyle, Versions, Writes,
};
use super::brackets;
use super::codec::{self, Dialect};
use super::description::{Description, DescriptionError, FilterSyntax};
use super::endpoint::{Endpoint, Existence, Operation, Reach};
use super::fields::SystemFields;
use super::layouts::Layouts;
use super::mount::Mounted;
use super::params::Params;
use super::parse::{self, text_of};
use super::request::{DataRequest, Direction, Encoded, Join, Order, Part};
use crate::document::{Casts, FieldPath, FieldType, Shape, Syntax, Types};
use crate::refusal::{Cause, Refusal};

/// `None` until it is described.
#[derive(Debug)]
pub(super) struct Custom(pub Option<&'static DescribedApi>);

#[derive(Debug)]
pub(super) struct DescribedApi {
    profile: Profile,
    layouts: Layouts,
    syntax: FilterSyntax,
    put_updates: bool,
}

const KEYS: [&str; 10] = [
    "id", "filter", "envelope", "put", "sort", "select", "limit", "skip", "page", "joins",
];

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "custom",
    typing: Typing::Cast(Casts::JavaScript),
    syntax: Syntax::Strict,
    find_by: FindBy::Id,
    // Express does, and nothing says which framework this is.
    ignores_case: true,
    parameters: &[],
    other_parameters: &[],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &[],
    fields: SystemFields {
        renamed_id: Some("id"),
        id_copy: Some("id"),
        bookkeeping: &["__v"],
        ..SystemFields::with_id(FieldPath::id())
    },
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::Unknown,
        versions: Versions::Unversioned,
        returns_document: true,
        drops_unknown_keys: true,
        takes_no_body: false,
    },
    filtering: Some(Filtering {
        on_read_by_id: false,
        on_write_by_id: false,
        on_bulk_delete: false,
        shortens_pages: true,
        runs_setters: true,
        is_described: true,
        lost_types: None,
        advice: Advice {
            wrong_layout: "the upstream's `collections`, `api.envelope` and `api.id`, or list a route of the app's own in `handlers`; `docgate probe` shows what it serves",
            ignored_filter: "`api.filter`, and that the API applies it to both the list and its total; `docgate probe` tests that",
            rejected_filter: "`api.filter`, and that the filter's values fit the types of their fields",
            rejected_pattern: "that the API takes `$regex`, or that the field is declared in the upstream's `schema.COLLECTION.types`",
            long_url: "its server's",
            joins: "a `populate` in its code",
            unread_date: None,
            binary_uuid: None,
        },
    }),
});

impl Dialect for Custom {
    fn profile(&self) -> &'static Profile {
        self.0.map_or(&PROFILE, |api| &api.profile)
    }

    fn described(
        &self,
        description: &Description,
    ) -> Result<Option<Box<dyn Dialect>>, DescriptionError> {
        description.limited_to(&KEYS, self.name())?;
        let missing = || {
            DescriptionError::of(
                "filter",
                "is missing; the dialect `custom` must know how the API takes a filter",
            )
        };
        let syntax = description.filter.as_ref().ok_or_else(missing)?.syntax;
        let mut profile = description.applied_to(&PROFILE);
        if let Some(filtering) = &mut profile.filtering {
            filtering.lost_types = match syntax {
                FilterSyntax::Json => Some(LostTypes::BeyondJson),
                FilterSyntax::ExtendedJson => None,
                FilterSyntax::Brackets => Some(LostTypes::All),
            };
            // In brackets, the gateway could not bypass a setter by sending a pattern.
            filtering.runs_setters = syntax == FilterSyntax::Json;
        }
        let layouts = description.envelope.clone().unwrap_or_default().layouts();
        let api = DescribedApi {
            profile,
            layouts,
            syntax,
            put_updates: description.put_updates,
        };
        Ok(Some(Box::new(Self(Some(Box::leak(api.into()))))))
    }

    fn endpoint(&self, method: &Method, at: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        let operation = match (method.as_str(), at.below) {
            ("GET" | "HEAD", []) => Operation::List,
            ("POST", []) => Operation::Insert,
            ("PUT" | "PATCH", []) => Operation::UpdateMany,
            ("DELETE", []) => Operation::DeleteMany,
            ("GET" | "HEAD", [_]) => Operation::Read,
            ("PUT", [_]) if !self.0.is_some_and(|it| it.put_updates) => {
                Operation::Replace(Existence::Present)
            }
            ("PUT" | "PATCH", [_]) => Operation::Update(Existence::Present),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        Ok(Endpoint::at(at, operation))
    }

    /// On a route for documents, any parameter may ask for a join, whatever it is said to do.
    fn reach(&self, _: &[&str], operation: Operation, params: &Params) -> Option<Reach> {
        let may_join = |name: &str| {
            operation.is_on_documents() || self.part_of(parse::root_name(name)) == Some(Part::Joins)
        };
        params
            .iter()
            .any(|it| may_join(&it.0))
            .then_some(Reach::Join)
    }

    fn casts_id(&self, _: &Params, types: &Types) -> bool {
        types.at(&self.fields().id) != Some(FieldType::String)
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal> {
        let (mut request, operation) = (DataRequest::new(endpoint.clone()), endpoint.operation);
        let in_brackets = self.syntax() == FilterSyntax::Brackets;
        for (name, value) in
            parse::brackets(params, nesting).map_err(|it| Cause::BadQuery.because(it))?
        {
            match (self.part_of(&name), operation, value) {
                (Some(Part::Filter), Operation::List, Value::Object(filter)) if in_brackets => {
                    request
                        .filters
                        .push(brackets::with_typed_operands(filter.into()));
                }
                (Some(Part::Filter), Operation::List, Value::String(text)) if !in_brackets => {
                    request
                        .filters
                        .push(parse::object(&name, &text, Syntax::Strict, nesting)?.into());
                }
                // It goes on as it is, as only the client knows how the API wants its names separated.
                (Some(Part::Sort), Operation::List, Value::String(text)) => {
                    request.sort = Some(names(&name, &text, nesting)?);
                    request.other.push((name, text));
                }
                (
                    Some(Part::Projection),
                    Operation::List | Operation::Read,
                    Value::String(text),
                ) => {
                    let choices = parse::choices(names(&name, &text, nesting)?);
                    request.projection = Some(choices).filter(|it| !it.is_empty());
                }
                (Some(Part::Joins), _, Value::String(text)) => {
                    request.joins = names(&name, &text, nesting)?
                        .into_iter()
                        .map(|it| Join::on(it.0))
                        .collect();
                }
                (
                    Some(part @ (Part::Limit | Part::Skip | Part::Page)),
                    Operation::List,
                    Value::String(number),
                ) => {
                    parse::paging(&mut request, part, &name, &number)?;
                }
                _ => return Err(self.unexpected(&name)),
            }
        }
        Ok(request)
    }

    fn encode(&self, mut request: DataRequest) -> Result<Encoded, Refusal> {
        request.sort.take_if(|_| {
            request
                .other
                .iter()
                .any(|it| it.0 == self.name_of(Part::Sort))
        });
        codec::encode(self, request)
    }

    fn encode_part(&self, part: Part, value: Value, params: &mut Params) -> Result<(), Refusal> {
        let text = match (part, value) {
            (Part::Filter, filter) if self.syntax() == FilterSyntax::Brackets => {
                return brackets::encode(self.name_of(part), &filter, params);
            }
            (Part::Sort | Part::Projection, Value::Object(signs)) => {
                let names = signs
                    .into_iter()
                    .map(|(name, sign)| if sign == 1 { name } else { format!("-{name}") });
                Vec::from_iter(names).join(",")
            }
            (_, value) => text_of(value),
        };
        params.push((self.name_of(part).to_owned(), text));
        Ok(())
    }

    /// Always under `$and`, so that a probe shows whether the API overwrites the key that the filter is under.
    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        Ok(json!({"$and": [match self.syntax() {
            FilterSyntax::ExtendedJson => extended::with_object_ids(filter)?,
            FilterSyntax::Json | FilterSyntax::Brackets => self.encode_value(filter),
        }]}))
    }

    fn shape(&self, operation: Operation, _: Option<usize>) -> &'static Shape {
        self.0.map_or(&Shape::Drop, |api| api.layouts.of(operation))
    }

    fn total(&self, answer: &Value) -> Option<u64> {
        self.0?.layouts.total(answer)
    }
}

impl Custom {
    fn syntax(&self) -> FilterSyntax {
        self.0.map_or(FilterSyntax::Json, |api| api.syntax)
    }
}

/// Reads `a,-b`, `a -b` and `{"a": 1}`. Any other character could mean something to the API, as in `pin:desc`.
fn names(name: &str, text: &str, nesting: usize) -> Result<Order, Refusal> {
    let order = match text.starts_with('{') {
        true => {
            let pairs = parse::object(name, text, Syntax::Strict, nesting)?.into_iter();
            parse::order_of_pairs(
                name,
                pairs.map(|(key, sign)| (key, if sign == 0 { (-1).into() } else { sign })),
            )?
        }
        false => parse::order_of_names(name, text.split([',', ' ']))?,
    };
    let is_plain = |field: &FieldPath| {
        field
            .as_str()
            .chars()
            .all(|it| it.is_alphanumeric() || matches!(it, '_' | '.'))
    };
    match order
        .iter()
        .all(|it| is_plain(&it.0) && it.1 != Direction::ByScore)
    {
        true => Ok(order),
        false => Err(parse::malformed(
            name,
            "it must be names of fields, such as `title,-due`",
        )),
    }
}
