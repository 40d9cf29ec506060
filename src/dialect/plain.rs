//! Dialect `http`: any JSON API. It has no collections, so it can stamp and mask but not filter.

use std::sync::LazyLock;

use http::Method;
use serde_json::Value;

use super::behaviour::{Filtering, Nesting, Typing, UpdateStyle, Versions, Writes};
use super::codec::Dialect;
use super::endpoint::{Endpoint, Operation};
use super::fields::SystemFields;
use super::mount::Mounted;
use super::params::Params;
use super::plain_json;
use super::request::{DataRequest, Part};
use crate::document::{Casts, FieldPath, Shape};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Plain;

static FIELDS: LazyLock<SystemFields> = LazyLock::new(|| SystemFields::with_id(FieldPath::id()));

impl Dialect for Plain {
    fn name(&self) -> &'static str {
        "http"
    }

    fn typing(&self) -> Typing {
        Typing::Cast(Casts::JavaScript)
    }

    fn filtering(&self) -> Option<&'static Filtering> {
        None
    }

    fn writes(&self) -> Writes {
        Writes {
            style: UpdateStyle::Operators,
            nesting: Nesting::Objects,
            versions: Versions::IfMatch(None),
            returns_document: false,
            drops_unknown_keys: false,
        }
    }

    fn fields(&self) -> &'static SystemFields {
        &FIELDS
    }

    fn parameters(&self) -> &'static [(Part, &'static str)] {
        &[]
    }

    fn endpoint(&self, method: &Method, _: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        Ok(Endpoint::bare(self.elsewhere(method)))
    }

    fn elsewhere(&self, _: &Method) -> Operation {
        Operation::Plain
    }

    /// Express and ASP.NET do, and nothing says which framework this is.
    fn ignores_case(&self) -> bool {
        true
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

    fn encode_value(&self, value: Value) -> Value {
        plain_json::plain(value, plain_json::iso_8601)
    }

    fn shape(&self, _: Operation, _: Option<usize>) -> &'static Shape {
        &Shape::Free
    }
}
