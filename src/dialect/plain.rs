//! Dialect `http`: any JSON API. It has no collections, so it can stamp and mask but not filter.

use std::sync::LazyLock;

use http::Method;
use serde_json::Value;

use super::behaviour::{FindBy, Nesting, Profile, Typing, UpdateStyle, Versions, Writes};
use super::codec::Dialect;
use super::endpoint::{Endpoint, Operation};
use super::fields::SystemFields;
use super::mount::Mounted;
use super::params::Params;
use super::request::DataRequest;
use crate::document::{Casts, FieldPath, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Plain;

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "http",
    typing: Typing::Cast(Casts::JavaScript),
    syntax: Syntax::Strict,
    find_by: FindBy::Id,
    // Express and ASP.NET do, and nothing says which framework this is.
    ignores_case: true,
    parameters: &[],
    other_parameters: &[],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &[],
    fields: SystemFields::with_id(FieldPath::id()),
    writes: Writes {
        style: UpdateStyle::Operators,
        nesting: Nesting::Objects,
        versions: Versions::IfMatch(None),
        returns_document: false,
        drops_unknown_keys: false,
        takes_no_body: false,
    },
    filtering: None,
});

impl Dialect for Plain {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    fn endpoint(&self, method: &Method, _: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        Ok(Endpoint::bare(self.elsewhere(method)))
    }

    fn elsewhere(&self, _: &Method) -> Operation {
        Operation::Plain
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        _: usize,
    ) -> Result<DataRequest, Refusal> {
        Ok(DataRequest {
            other: params.clone(),
            ..DataRequest::new(endpoint.clone())
        })
    }

    fn encode_filter(&self, _: Value) -> Result<Value, Refusal> {
        Err(Cause::Unenforceable
            .because("a document filter applies, and this upstream cannot be given one"))
    }

    fn shape(&self, _: Operation, _: Option<usize>) -> &'static Shape {
        &Shape::Free
    }
}
