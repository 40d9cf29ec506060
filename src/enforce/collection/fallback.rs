//! Sends a request in another form when the upstream rejects the first.

use std::sync::Arc;

use http::{Response, StatusCode, header};
use serde_json::Value;

use super::client::Collection;
use crate::dialect::{DataRequest, UpdateRejection};
use crate::document::{Syntax, parse_json};
use crate::enforce::body::stream;
use crate::enforce::permit::{Permit, ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub struct Fallback {
    collection: Arc<Collection>,
    /// Each for one reason of a rejection, or for any.
    permits: Vec<(Option<UpdateRejection>, Permit)>,
    /// The document's id, if the request is a PATCH that stands for a PUT and may have no route.
    put_to: Option<Value>,
}

impl Fallback {
    /// `None` if there is no other form, and in a dry run.
    pub fn of(
        request: &RoutedRequest<'_>,
        collection: Option<&Arc<Collection>>,
        forms: impl IntoIterator<Item = (Option<UpdateRejection>, DataRequest)>,
        put_to: Option<Value>,
    ) -> Result<Option<Self>, Refusal> {
        let permit = |(reason, form)| Ok((reason, request.fallback(form)?));
        let permits: Vec<_> = forms.into_iter().map(permit).collect::<Result<_, _>>()?;
        let collection = collection
            .filter(|_| !permits.is_empty() || put_to.is_some())
            .cloned();
        Ok(collection.map(|collection| Self {
            collection,
            permits,
            put_to,
        }))
    }

    /// A 404 may also be for the document, which a PUT that upserts would then bring back.
    async fn put(self, status: StatusCode) -> Result<Response<Body>, Refusal> {
        if let Some(id) = self.put_to.filter(|_| status == StatusCode::NOT_FOUND)
            && self.collection.read(&id).await?.is_none()
        {
            return Err(Refusal::not_found());
        }
        let mut permits = self.permits.into_iter();
        match permits.find(|it| it.0 == Some(UpdateRejection::NoPatch)) {
            Some((_, permit)) => self.collection.fetch(permit).await,
            None => Err(Cause::Unenforceable.because(
                "the upstream takes no PATCH, and a PUT could erase or spoil parts of this document that may not be \
                 seen or written; if its PUT only updates, add the lines that `docgate probe --write` prints",
            )),
        }
    }
}

impl ResponseStep for Fallback {
    fn needs_whole_json(&self) -> bool {
        false
    }

    fn is_for(&self, status: StatusCode) -> bool {
        let is_rejected = matches!(
            status,
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY
        );
        is_rejected || (lacks_route(status) && self.put_to.is_some())
    }

    fn apply(self: Box<Self>, response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(async move {
            let (mut head, body) = response.into_parts();
            let body = stream::decompressed(&mut head.headers, body)?;
            let bytes = stream::collect(body, stream::MAX_ERROR)
                .await
                .unwrap_or_default();
            let error = parse_json(&bytes, Syntax::Strict, stream::MAX_NESTING).unwrap_or_default();
            if lacks_route(head.status) {
                return self.put(head.status).await;
            }
            let rejection = self.collection.dialect.rejection(&error);
            let mut permits = self.permits.into_iter();
            if let Some((_, permit)) = permits.find(|it| it.0.is_none() || it.0 == rejection) {
                return self.collection.fetch(permit).await;
            }
            head.headers.remove(header::CONTENT_LENGTH);
            Ok(Response::from_parts(head, full(bytes)))
        })
    }
}

fn lacks_route(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED
    )
}
