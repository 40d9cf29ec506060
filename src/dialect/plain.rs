//! Dialect `http`: any JSON API. It has no collections, so it can stamp and mask but not filter.

use http::Method;
use serde_json::Value;

use super::{
    Dialect, Endpoint, Lookups, Mounted, NamedFields, Operation, Parameter, Params, SideDoor,
    Traits, UpdateStyle, Versions, render,
};
use crate::document::{Casts, Reading, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Plain;

static TRAITS: Traits = Traits {
    name: "http",
    filter_parameter: None,
    exact_filters: false,
    filters_bulk_delete: false,
    // Express and ASP.NET do, and nothing says which framework this is.
    ignores_case: true,
    lookups: Lookups::Never,
    id_type_parameter: None,
    stored: Reading::Rendered,
    incoming: Reading::Incoming(Casts::JavaScript),
    syntax: Syntax::Strict,
    updates: UpdateStyle::Operators,
    versions: Versions::IfMatch,
    lookup_parameters: &[],
    bookkeeping: &[],
    protocol_fields: NamedFields::new(&[]),
    derived_fields: NamedFields::new(&[]),
    always_projected: &[],
};

impl Dialect for Plain {
    fn traits(&self) -> &'static Traits {
        &TRAITS
    }

    fn endpoint(&self, method: &Method, _: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        Ok(Endpoint::bare(self.elsewhere(method)))
    }

    fn elsewhere(&self, _: &Method) -> Operation {
        Operation::Plain
    }

    fn side_door(&self, _: &[&str], _: &Params) -> Option<SideDoor> {
        None
    }

    fn parameters(
        &self,
        _: Operation,
        params: &Params,
        _: usize,
    ) -> Result<Vec<Parameter>, Refusal> {
        Ok(params
            .iter()
            .map(|(name, value)| Parameter::Harmless(name.clone(), value.clone()))
            .collect())
    }

    fn encode_filter(&self, _: Value) -> Result<Value, Refusal> {
        Err(Cause::Unenforceable
            .because("a document filter applies, and this upstream cannot be given one"))
    }

    fn encode_value(&self, value: Value) -> Value {
        render::plain(value, render::iso_8601)
    }

    fn shape(&self, _: Operation, _: Option<usize>) -> &'static Shape {
        &Shape::Free
    }
}
