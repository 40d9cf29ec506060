//! Sends a request in another form when the upstream rejects the first.

use std::sync::Arc;

use http::{Response, StatusCode, header};

use super::client::Collection;
use crate::dialect::{DataRequest, UpdateRejection};
use crate::document::{Syntax, parse_json};
use crate::enforce::body::stream;
use crate::enforce::permit::{Permit, ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, full};
use crate::refusal::Refusal;

pub struct Fallback {
    collection: Arc<Collection>,
    /// Each for one reason of a rejection, or for any.
    permits: Vec<(Option<UpdateRejection>, Permit)>,
}

impl Fallback {
    /// `None` if there is no other form, and in a dry run.
    pub fn of(
        request: &RoutedRequest<'_>,
        collection: Option<&Arc<Collection>>,
        forms: impl IntoIterator<Item = (Option<UpdateRejection>, DataRequest)>,
    ) -> Result<Option<Self>, Refusal> {
        let permit = |(reason, form)| Ok((reason, request.fallback(form)?));
        let permits: Vec<_> = forms.into_iter().map(permit).collect::<Result<_, _>>()?;
        let collection = collection.filter(|_| !permits.is_empty()).cloned();
        Ok(collection.map(|collection| Self {
            collection,
            permits,
        }))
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
        let is_no_patch = |it: &(_, Permit)| it.0 == Some(UpdateRejection::NoPatch);
        is_rejected || (lacks_route(status) && self.permits.iter().any(is_no_patch))
    }

    fn apply(self: Box<Self>, response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(async move {
            let (mut head, body) = response.into_parts();
            let body = stream::decompressed(&mut head.headers, body)?;
            let bytes = stream::collect(body, stream::MAX_ERROR)
                .await
                .unwrap_or_default();
            let error = parse_json(&bytes, Syntax::Strict, stream::MAX_NESTING).unwrap_or_default();
            let rejection = match lacks_route(head.status) {
                true => Some(UpdateRejection::NoPatch),
                false => self.collection.dialect.rejection(&error),
            };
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
