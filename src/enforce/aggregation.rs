//! An aggregation or a change stream for a caller with no restriction. It may select by the caller
//! itself, so the client must not be able to say who that is.

use super::collection::{Backend, Collection};
use super::permit::Permit;
use super::request::RoutedRequest;
use crate::dialect::{DataRequest, StoredPipeline};
use crate::policy::Caller;
use crate::refusal::{Cause, Refusal};

pub(super) async fn admit(
    request: RoutedRequest<'_>,
    pipeline: &StoredPipeline,
    caller: &Caller,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let (dialect, user) = (request.dialect, caller.user().unwrap_or_default());
    let mut definitions = None;
    // A dry run has no upstream to ask, and assumes that the definition is safe.
    if dialect.needs_definition(pipeline, &user)
        && let Some(collection) = Collection::of(&request, backend)
    {
        let served = collection.read(&pipeline.defined_at.into()).await?;
        if served.is_none() {
            collection.warn(&format!(
                "the upstream served no `{}` for a pipeline; if one is defined, check `service_token`",
                pipeline.defined_at
            ));
        }
        if served.is_none() && pipeline.is_stream {
            return Err(Cause::Unenforceable.because(
                "the gateway could not read this change stream's definition; check that the \
                 collection exists, and the upstream's `service_token`",
            ));
        }
        definitions = served;
    }
    let definitions = definitions.as_ref();
    let params = dialect.bind_pipeline(
        request.params,
        pipeline,
        definitions,
        &user,
        request.max_nesting,
    )?;
    let query = DataRequest {
        other: params,
        ..DataRequest::new(request.endpoint.clone())
    };
    request.forward(query)
}
