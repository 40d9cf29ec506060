//! An aggregation under a restriction. Its first stages apply the filter and the mask, so its results
//! need no further check.

use http::{Response, StatusCode};

use super::PipelineRequest;
use super::definitions::PipelineDefinitions;
use crate::dialect::Pipelines;
use crate::document::FieldSet;
use crate::enforce::body::stream;
use crate::enforce::collection::errors;
use crate::enforce::permit::{Permit, ResponseStep, StepContext, StepFuture};
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::net::Body;
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

pub(super) async fn admit(
    request: PipelineRequest<'_>,
    read: Access,
    definitions: PipelineDefinitions,
) -> Result<Permit, Refusal> {
    let (pipelines, fields) = (request.pipelines, read.fields_always());
    if fields != read.fields_ever() {
        return Err(Cause::Unenforceable.because(
            "the caller's mask differs between documents, which the `$project` of an aggregation cannot; \
             give the aggregation a rule of its own, with one mask",
        ));
    }
    let filter = match read.filter() {
        Some(filter) => Some(definitions.collection.pushed_down(&filter).await??),
        None => None,
    };
    let params = pipelines.aggregation(request.call(Some(&definitions.served)), filter, &fields)?;
    let all = CallerView::new(
        &request.request,
        Access::of(FieldSet::all()),
        OnUnreadable::Impossible,
        FieldSet::all(),
    );
    let response = ResponseFilter::new(&request.request, Some(pipelines.results()), all, None);
    let verification = DefinitionCheck {
        definitions,
        pipelines,
    };
    Ok(request
        .forward(params)?
        .verified(Some(verification))
        .filtered(response))
}

struct DefinitionCheck {
    definitions: PipelineDefinitions,
    pipelines: &'static dyn Pipelines,
}

impl ResponseStep for DefinitionCheck {
    fn needs_whole_json(&self) -> bool {
        true
    }

    fn apply(self: Box<Self>, response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(async move {
            self.definitions.require_unchanged().await?;
            if response.status() != StatusCode::BAD_REQUEST {
                return Ok(response);
            }
            let (mut head, body) = response.into_parts();
            let error = stream::json(
                &mut head.headers,
                body,
                self.definitions.collection.max_document,
            )
            .await;
            let advice = error
                .ok()
                .and_then(|it| self.pipelines.rejected_filter(&it));
            Err(advice.unwrap_or_else(|| errors::withheld(head.status)))
        })
    }
}
