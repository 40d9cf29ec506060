//! Dialect `restify`: express-restify-mongoose 9.

mod filter;
mod populate;

use std::sync::LazyLock;

use http::Method;
use serde_json::{Value, json};

use super::behaviour::{
    Advice, Filtering, FindBy, Nesting, Profile, Typing, UpdateRejection, UpdateStyle, Versions,
    Writes,
};
use super::codec::Dialect;
use super::description::{Description, DescriptionError};
use super::endpoint::{Endpoint, Existence, Operation, Reach};
use super::envelope::{DOCUMENTS, ONE_OR_MANY};
use super::fields::SystemFields;
use super::layouts::Layouts;
use super::mount::Mounted;
use super::params::Params;
use super::parse;
use super::request::{DataRequest, Part};
use crate::document::{Casts, Document, FieldPath, FieldSet, FieldType, Shape, Syntax, Types};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Restify(pub Option<&'static (Profile, Layouts)>);

static COUNT: Shape = Shape::Object(&[("count", Shape::Required(&Shape::Keep))], &Shape::Drop);

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "restify",
    typing: Typing::Cast(Casts::JavaScript),
    syntax: Syntax::Strict,
    find_by: FindBy::IdOrField,
    ignores_case: true,
    parameters: &[
        (Part::Filter, "query"),
        (Part::Sort, "sort"),
        (Part::Projection, "select"),
        (Part::Distinct, "distinct"),
        (Part::Joins, "populate"),
        (Part::Limit, "limit"),
        (Part::Skip, "skip"),
    ],
    other_parameters: &[],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &[],
    fields: SystemFields {
        // A schema's `toJSON` often does this.
        renamed_id: Some("id"),
        id_copy: Some("id"),
        has_base64_uuids: true,
        bookkeeping: &["__v"],
        ..SystemFields::with_id(FieldPath::id())
    },
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::ObjectsOrPaths,
        versions: Versions::Unversioned,
        returns_document: true,
        drops_unknown_keys: true,
        takes_no_body: true,
    },
    filtering: Some(Filtering {
        on_read_by_id: true,
        on_write_by_id: false,
        on_bulk_delete: true,
        shortens_pages: true,
        runs_setters: true,
        is_described: false,
        lost_types: None,
        advice: Advice {
            wrong_layout: "the upstream's `collections` (it must hold the backend's `prefix` and \
                           `version`) and `lookup_fields`, that `api.envelope` agrees with `outputFn`, and that \
                           `onError` is the default",
            ignored_filter: "that the field is in the mongoose schema, as `strictQuery` drops any \
                             other, and that no middleware replaces `query`",
            rejected_filter: "`allowRegex`, mongoose's `sanitizeFilter` and `strictQuery`, and that \
                              the filter's values fit the types of their fields",
            rejected_pattern: "that `allowRegex` is on, or that the field is declared in the \
                               upstream's `schema.COLLECTION.types`",
            long_url: "Node's `--max-http-header-size`",
            joins: "`populate`",
            unread_date: None,
            binary_uuid: None,
        },
    }),
});

impl Dialect for Restify {
    fn profile(&self) -> &'static Profile {
        self.0.map_or(&PROFILE, |it| &it.0)
    }

    fn described(
        &self,
        description: &Description,
    ) -> Result<Option<Box<dyn Dialect>>, DescriptionError> {
        let layouts = || description.envelope.clone().unwrap_or_default().layouts();
        let described = || {
            Box::new(Self(Some(Box::leak(
                (description.applied_to(&PROFILE), layouts()).into(),
            )))) as _
        };
        Ok(description
            .limited_to(&["id", "envelope"], self.name())?
            .then(described))
    }

    fn special_names(&self) -> super::SpecialNames {
        super::SpecialNames {
            below: &[&["count"], &["", "shallow"]],
            ..Default::default()
        }
    }

    fn endpoint(&self, method: &Method, at: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        let operation = match (method.as_str(), at.below) {
            ("GET" | "HEAD", []) => Operation::List,
            ("POST", []) => Operation::Insert,
            ("DELETE", []) => Operation::DeleteMany,
            ("GET" | "HEAD", [word]) if word.eq_ignore_ascii_case("count") => Operation::Count,
            // A lookup of this id would be answered with a count.
            (_, [word, ..]) if word.eq_ignore_ascii_case("count") => Operation::Unknown,
            ("GET" | "HEAD", [_]) => Operation::Read,
            ("GET" | "HEAD", [_, word]) if word.eq_ignore_ascii_case("shallow") => {
                Operation::Outline
            }
            ("PUT" | "PATCH" | "POST", [_]) => Operation::Update(Existence::Present),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        Ok(Endpoint::at(at, operation))
    }

    fn reach(&self, _: &[&str], _: Operation, params: &Params) -> Option<Reach> {
        // Express reads `[populate]` and `populate[0][path]` as `populate` too.
        let populates = |(name, text): &(String, String)| {
            parse::root_name(name) == "populate" && (name != "populate" || !text.is_empty())
        };
        params.iter().any(populates).then_some(Reach::Join)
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
        use Operation::{Count, Delete, DeleteMany, Insert, List, Outline, Read, Update};
        let query = parse::brackets(params, nesting).map_err(|it| Cause::BadQuery.because(it))?;

        let mut request = DataRequest::new(endpoint.clone());
        for (name, value) in &query {
            let object = || match value {
                Value::Object(object) => Ok(object.clone()),
                Value::String(text) => parse::object(name, text, Syntax::Strict, nesting),
                _ => Err(parse::malformed(name, "it must be one JSON object")),
            };
            let text = value.as_str().filter(|text| !text.starts_with('{'));
            match (self.part_of(name), endpoint.operation, text) {
                (Some(Part::Filter), Read | List | Count | DeleteMany, _) => {
                    request.filters.push(filter::normalized(object()?));
                }
                // The backend takes an empty value for none.
                (Some(part), _, Some("")) if part != Part::Filter => {}
                // It ignores these on a write, and on a count all that would shape a document.
                (
                    Some(Part::Sort | Part::Projection | Part::Limit | Part::Skip),
                    Insert | Update(_) | Delete,
                    _,
                )
                | (Some(Part::Projection), Count, _) => {}
                (Some(Part::Sort), Read | Outline | List | Count, _) => {
                    request.sort = Some(match text {
                        Some(names) => parse::order_of_names(name, names.split_whitespace())?,
                        None => parse::order_of_pairs(name, object()?)?,
                    });
                }
                (Some(Part::Projection), Read | Outline | List, _) => {
                    let choices = match (text, value.as_array()) {
                        (Some(names), _) => choices(name, names.split(','))?,
                        (_, Some(names)) => choices(name, names.iter().filter_map(Value::as_str))?,
                        _ => object()?,
                    };
                    request.projection = Some(parse::projection(name, choices)?);
                }
                (Some(Part::Distinct), List, Some(field)) => {
                    request.distinct = Some(parse::field(name, field)?);
                }
                (Some(Part::Joins), ..) => request.joins = populate::decode(value, nesting)?,
                (Some(Part::Limit), List | Count, Some(number)) if number.starts_with('-') => {
                    request.other.push((name.clone(), number.to_owned()));
                }
                (Some(Part::Limit), Read | Outline, Some(_)) => {}
                (Some(part @ (Part::Limit | Part::Skip)), List | Count, Some(number)) => {
                    parse::paging(&mut request, part, name, number)?;
                }
                _ => return Err(self.unexpected(name)),
            }
        }
        populate::share_projection(&mut request, query.get(populate::NAME));
        Ok(request)
    }

    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        // At the top level of `query`, a list would be read as `$in`.
        Ok(json!({"$and": [self.encode_value(filter)]}))
    }

    fn shape(&self, operation: Operation, _: Option<usize>) -> &'static Shape {
        match (operation, self.0) {
            (Operation::Count, _) => self.0.map_or(&COUNT, |it| &it.1.count),
            (_, Some((_, layouts))) => layouts.of(operation),
            (Operation::List, _) => &DOCUMENTS,
            (Operation::Insert, _) => &ONE_OR_MANY,
            _ => &Shape::Document,
        }
    }

    fn total(&self, answer: &Value) -> Option<u64> {
        self.0?.1.total(answer)
    }

    fn decode_form(
        &self,
        _: &Endpoint,
        fields: Params,
        nesting: usize,
    ) -> Result<Document, Refusal> {
        parse::brackets(&fields, nesting).map_err(|reason| Cause::BadBody.because(reason))
    }

    /// With `updateDeep` off, an empty object at a dotted key is cast, or meets its parent's path.
    fn rejection(&self, error: &Value) -> Option<UpdateRejection> {
        const OWN: [&str; 4] = ["Cast", "Mongo", "Object", "Strict"];
        const CONFLICTING_PATHS: i64 = 40;
        let is_cast = |error: &Value| {
            error.get("name").is_some_and(|name| name == "CastError")
                && error.get("value") == Some(&json!({}))
        };
        let errors = error.get("errors").and_then(Value::as_object);
        let nested = || errors.into_iter().flat_map(Document::values);
        let conflicts = error
            .get("code")
            .is_some_and(|code| code == CONFLICTING_PATHS);
        if conflicts || is_cast(error) || nested().any(is_cast) {
            return Some(UpdateRejection::NotMerged);
        }
        let name = error
            .get("name")
            .and_then(Value::as_str)
            .unwrap_or_default();
        let is_own = OWN.iter().any(|start| name.starts_with(start))
            || nested().any(|it| it.get("kind").is_some());
        (!is_own).then_some(UpdateRejection::ByMiddleware)
    }

    fn safe_error(&self, error: Value, quotable: &FieldSet) -> Option<Value> {
        let may_quote =
            |path: &str| FieldPath::parse(path).is_ok_and(|path| quotable.covers(&path));
        let safe = match error.get("name")?.as_str()? {
            "ValidationError" => error
                .get("errors")?
                .as_object()?
                .keys()
                .all(|path| may_quote(path)),
            "CastError" => may_quote(error.get("path")?.as_str()?),
            _ => false,
        };
        safe.then_some(error)
    }
}

/// The projection that names such as `item` and `-pin` stand for.
fn choices<'a>(name: &str, names: impl Iterator<Item = &'a str>) -> Result<Document, Refusal> {
    parse::order_of_names(name, names).map(parse::choices)
}
