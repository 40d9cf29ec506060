//! Aggregations and change streams that the backend has stored. What they may do depends on their
//! definitions, which are read for each request.

mod aggregation;
mod definitions;
mod interest;
mod selection;
mod stream;
mod view;

pub use interest::Interest;
pub use view::StreamView;

use self::definitions::PipelineDefinitions;
use super::collection::{Backend, Collection};
use super::permit::Permit;
use super::request::RoutedRequest;
use crate::dialect::{DataRequest, Params, PipelineCall, Pipelines, StoredPipeline};
use crate::document::Document;
use crate::policy::{Access, Caller};
use crate::refusal::Refusal;

/// A request for one, and who makes it.
struct PipelineRequest<'a> {
    request: RoutedRequest<'a>,
    pipelines: &'static dyn Pipelines,
    pipeline: &'a StoredPipeline,
    user: Document,
}

pub(super) async fn admit(
    request: RoutedRequest<'_>,
    read: Access,
    caller: &Caller,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let known = request
        .dialect
        .pipelines()
        .zip(request.endpoint.pipeline.as_ref());
    let (pipelines, pipeline) = known.ok_or_else(Refusal::not_found)?;
    let (user, collection) = (
        caller.user().unwrap_or_default(),
        Collection::of(&request, backend),
    );
    let request = PipelineRequest {
        request,
        pipelines,
        pipeline,
        user,
    };
    if read.is_unrestricted() {
        return unrestricted(request, collection.as_deref()).await;
    }
    let collection = collection.ok_or_else(|| {
        backend
            .cannot_tell("whether the pipeline's definition keeps to the caller's filter and mask")
    })?;
    let definitions = PipelineDefinitions::read(collection, pipelines, pipeline).await?;
    match pipeline.is_stream {
        true => stream::admit(request, read, definitions).await,
        false => aggregation::admit(request, read, definitions).await,
    }
}

/// It may select by the caller itself, so the client must not be able to say who that is.
async fn unrestricted(
    request: PipelineRequest<'_>,
    collection: Option<&Collection>,
) -> Result<Permit, Refusal> {
    let PipelineRequest {
        pipelines,
        pipeline,
        ..
    } = request;
    let mut served = None;
    // A dry run has no upstream to ask, and assumes that the definition is safe.
    if let Some(collection) =
        collection.filter(|_| pipelines.needs_definition(pipeline, &request.user))
    {
        served = definitions::fetch(collection, pipeline, Params::new()).await?;
        if served.is_none() && pipeline.is_stream {
            return Err(definitions::unreadable(pipeline));
        }
    }
    let params = pipelines.unrestricted(request.call(served.as_ref()))?;
    request.forward(params)
}

impl PipelineRequest<'_> {
    fn call<'a>(&'a self, definitions: Option<&'a Document>) -> PipelineCall<'a> {
        PipelineCall {
            pipeline: self.pipeline,
            params: self.request.params,
            passed: &self.request.passed,
            definitions,
            user: &self.user,
            nesting: self.request.max_nesting,
        }
    }

    fn forward(self, params: Params) -> Result<Permit, Refusal> {
        let query = DataRequest {
            other: params,
            ..DataRequest::new(self.request.endpoint.clone())
        };
        self.request.without_body().forward(query)
    }
}
