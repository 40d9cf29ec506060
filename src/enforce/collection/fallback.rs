//! Sends a request in another form when the upstream rejects the first.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{Response, header};

use super::client::Collection;
use crate::dialect::UpdateRejection;
use crate::document::{Syntax, parse_json};
use crate::enforce::body::stream;
use crate::enforce::permit::{Permit, ResponseStep, StepContext};
use crate::net::{Body, full};
use crate::refusal::Refusal;

pub struct Fallback {
    pub collection: Arc<Collection>,
    /// Each for one reason of a rejection, or for any.
    pub permits: Vec<(Option<UpdateRejection>, Permit)>,
}

impl ResponseStep for Fallback {
    fn needs_whole_json(&self) -> bool {
        false
    }

    fn apply(
        self: Box<Self>,
        response: Response<Body>,
        _: StepContext,
    ) -> BoxFuture<'static, Result<Response<Body>, Refusal>> {
        Box::pin(async move {
            let (mut head, body) = response.into_parts();
            let body = stream::decompressed(&mut head.headers, body)?;
            let bytes = stream::collect(body, stream::MAX_ERROR)
                .await
                .unwrap_or_default();
            let error = parse_json(&bytes, Syntax::Strict, stream::MAX_NESTING).unwrap_or_default();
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
