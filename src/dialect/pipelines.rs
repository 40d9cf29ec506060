//! What the gateway needs to know of a backend that stores aggregations and change streams.

use serde_json::Value;

use super::endpoint::StoredPipeline;
use super::params::Params;
use crate::document::{Document, FieldSet, Shape};
use crate::refusal::Refusal;

/// One request for a stored pipeline.
#[derive(Clone, Copy)]
pub struct PipelineCall<'a> {
    pub pipeline: &'a StoredPipeline,
    pub params: &'a Params,
    /// Those of them that pass unread.
    pub passed: &'a Params,
    /// Of all the collection's pipelines. `None` where they were not asked for.
    pub definitions: Option<&'a Document>,
    pub user: &'a Document,
    pub nesting: usize,
}

/// Each query is one in which only the gateway can say who is calling, and what they may see.
pub trait Pipelines: Sync {
    /// Whether [`Self::unrestricted`] depends on the pipeline's definition for this caller.
    fn needs_definition(&self, pipeline: &StoredPipeline, user: &Document) -> bool;

    /// What makes a request go by the stored definitions, and not by a cached copy.
    fn uncached(&self) -> Params;

    fn unrestricted(&self, call: PipelineCall<'_>) -> Result<Params, Refusal>;

    /// The query of an aggregation whose stages see only these fields of the matching documents.
    fn aggregation(
        &self,
        call: PipelineCall<'_>,
        filter: Option<Value>,
        fields: &FieldSet,
    ) -> Result<Params, Refusal>;

    /// The query of a stream that changes no event, and the filter by which it selects them.
    fn stream(&self, call: PipelineCall<'_>) -> Result<(Params, Value), Refusal>;

    /// What makes a list serve documents as the stream with these parameters does.
    fn list_parameters(&self, stream: &Params) -> Params;

    /// What the backend may keep out of its lists, but not out of pipelines.
    fn unlisted_fields(&self) -> FieldSet;

    fn results(&self) -> &'static Shape;

    /// What to tell the operator, if this error is the backend's refusal of the gateway's filter.
    fn rejected_filter(&self, error: &Value) -> Option<Refusal>;
}
