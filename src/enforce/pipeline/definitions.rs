//! The definitions that a request was checked against, and the proof that they were the ones that ran.

use std::sync::Arc;

use crate::dialect::{Params, Pipelines, StoredPipeline};
use crate::document::Document;
use crate::enforce::collection::Collection;
use crate::refusal::{Cause, Refusal};

pub(super) struct PipelineDefinitions {
    pub collection: Arc<Collection>,
    pub served: Document,
    pipelines: &'static dyn Pipelines,
    pipeline: StoredPipeline,
}

impl PipelineDefinitions {
    pub(super) async fn read(
        collection: Arc<Collection>,
        pipelines: &'static dyn Pipelines,
        pipeline: &StoredPipeline,
    ) -> Result<Self, Refusal> {
        let served = fetch(&collection, pipeline, pipelines.uncached()).await?;
        Ok(Self {
            served: served.ok_or_else(|| unreadable(pipeline))?,
            collection,
            pipelines,
            pipeline: pipeline.clone(),
        })
    }

    /// For when the upstream has answered. They come with a version, so a change and its undoing show too.
    pub(super) async fn require_unchanged(&self) -> Result<(), Refusal> {
        match fetch(&self.collection, &self.pipeline, self.pipelines.uncached()).await? {
            Some(now) if now == self.served => Ok(()),
            _ => Err(Cause::Conflict.because(
                "the pipeline's definition changed while it was being checked; ask again",
            )),
        }
    }
}

pub(super) async fn fetch(
    collection: &Collection,
    pipeline: &StoredPipeline,
    params: Params,
) -> Result<Option<Document>, Refusal> {
    let served = collection.describe(pipeline.defined_at, params).await?;
    let Some(serde_json::Value::Object(served)) = served else {
        collection.warn(&format!(
            "the upstream served no `{}` for a pipeline; if one is defined, check `service_token`",
            pipeline.defined_at
        ));
        return Ok(None);
    };
    Ok(Some(served))
}

pub(super) fn unreadable(pipeline: &StoredPipeline) -> Refusal {
    let kind = if pipeline.is_stream {
        "change stream"
    } else {
        "aggregation"
    };
    Cause::Unenforceable.because(format!(
        "the gateway could not read this {kind}'s definition; check that the collection exists, and \
         the upstream's `service_token`"
    ))
}
