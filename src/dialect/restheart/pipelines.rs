//! Aggregations and change streams, whose queries depend on their definitions.

use serde_json::Value;

use super::shapes::RESULTS;
use super::{Restheart, aggregations, streams, variables};
use crate::dialect::endpoint::StoredPipeline;
use crate::dialect::fields::field_set;
use crate::dialect::params::Params;
use crate::dialect::pipelines::{PipelineCall, Pipelines};
use crate::document::{Document, FieldSet, Shape};
use crate::refusal::{Cause, Refusal};

impl Pipelines for Restheart {
    fn needs_definition(&self, pipeline: &StoredPipeline, user: &Document) -> bool {
        pipeline.is_stream || !variables::of_caller(user).unbound.is_empty()
    }

    fn uncached(&self) -> Params {
        vec![("nocache".to_owned(), String::new())]
    }

    fn unrestricted(&self, call: PipelineCall<'_>) -> Result<Params, Refusal> {
        match call.definitions.filter(|_| call.pipeline.is_stream) {
            Some(properties) => streams::unrestricted(call, properties),
            None => aggregations::unrestricted(call),
        }
    }

    fn aggregation(
        &self,
        call: PipelineCall<'_>,
        filter: Option<Value>,
        fields: &FieldSet,
    ) -> Result<Params, Refusal> {
        aggregations::restricted(call, filter, fields)
    }

    fn stream(&self, call: PipelineCall<'_>) -> Result<(Params, Value), Refusal> {
        streams::restricted(call)
    }

    fn list_parameters(&self, stream: &Params) -> Params {
        let modes = stream.iter().filter(|it| it.0 == "jsonMode").cloned();
        modes.chain([("rep".to_owned(), "s".to_owned())]).collect()
    }

    /// Only RESTHeart's settings say which collection holds its accounts.
    fn unlisted_fields(&self) -> FieldSet {
        field_set(["password"])
    }

    fn results(&self) -> &'static Shape {
        &RESULTS
    }

    fn rejected_filter(&self, error: &Value) -> Option<Refusal> {
        let message = error.get("message")?.as_str()?;
        message.starts_with("illegal avars parameter").then(|| {
            Cause::Unenforceable.because(
                "RESTHeart does not take the caller's filter as a variable; set its \
                 `/mongo/aggregation-check-operators` to false, as the gateway makes that check for it",
            )
        })
    }
}
