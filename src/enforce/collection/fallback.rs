//! Sends a request in another form when the upstream rejects or ignores the first.

use std::sync::Arc;

use http::{Response, StatusCode, header};
use serde_json::Value;

use super::client::Collection;
use super::errors;
use super::facts::{Fact, ProbeResult};
use crate::dialect::{DataRequest, UpdateRejection};
use crate::document::{Document, FieldPath, Syntax, parse_json, value_at};
use crate::enforce::body::stream;
use crate::enforce::permit::{Permit, ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::same;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub struct Fallback {
    collection: Arc<Collection>,
    /// Each for one reason of a rejection, or for any.
    permits: Vec<(Option<UpdateRejection>, Permit)>,
    /// The document's id, if the request is a PATCH that stands for a PUT and may have no route.
    put_to: Option<Value>,
    whole: Option<WholeObjects>,
}

/// An update with nested objects, for a backend that does not take the dotted keys of the first.
pub struct WholeObjects {
    permit: Permit,
    id: Option<Value>,
    /// Each dotted key that changes a member, with what that held before.
    changes: Vec<(FieldPath, Option<Value>)>,
}

impl WholeObjects {
    /// `split` are the fields that `first` has as keys.
    pub fn of(
        request: &RoutedRequest<'_>,
        form: DataRequest,
        (split, first): (&[FieldPath], &Document),
        before: &Document,
    ) -> Result<Self, Refusal> {
        let change = |field: &FieldPath| {
            let (old, new) = (value_at(before, field), first.get(field.as_str())?);
            (field.parent().is_some() && !old.is_some_and(|old| same(old, new)))
                .then(|| (field.clone(), old.cloned()))
        };
        Ok(Self {
            permit: request.fallback(form)?,
            id: request.dialect.fields().id_of(before),
            changes: split.iter().filter_map(change).collect(),
        })
    }

    async fn is_needed(&self, collection: &Collection) -> Result<bool, Refusal> {
        let Some(id) = self.id.as_ref().filter(|_| !self.changes.is_empty()) else {
            return Ok(false);
        };
        let Some(now) = collection.read(id).await? else {
            return Ok(false);
        };
        let is_ignored = (self.changes.iter()).all(|it| value_at(&now, &it.0) == it.1.as_ref());
        if !is_ignored {
            collection.remember(Fact::TakesPaths, ProbeResult::Yes);
        }
        // A key that was stored as it is must be left for the check after the write to find.
        Ok(is_ignored && !(self.changes.iter()).any(|it| now.contains_key(it.0.as_str())))
    }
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
            whole: None,
        }))
    }

    pub fn with_whole_objects(
        others: Option<Self>,
        collection: &Arc<Collection>,
        whole: WholeObjects,
    ) -> Self {
        let (permits, put_to) = others.map(|it| (it.permits, it.put_to)).unwrap_or_default();
        Self {
            collection: Arc::clone(collection),
            permits,
            put_to,
            whole: Some(whole),
        }
    }

    /// A 404 may also be for the document, which a PUT that upserts would then bring back.
    async fn put(self, status: StatusCode) -> Result<Response<Body>, Refusal> {
        if let Some(id) = self.put_to.filter(|_| status == StatusCode::NOT_FOUND)
            && (self.collection.filtering.on_write_by_id
                || self.collection.read(&id).await?.is_none())
        {
            return Err(Refusal::not_found());
        }
        let mut permits = self.permits.into_iter();
        match permits.find(|it| it.0 == Some(UpdateRejection::NoPatch)) {
            Some((_, permit)) => self.collection.fetch(permit).await,
            None => Err(Cause::Unenforceable.because(format!(
                "the upstream takes no PATCH, and a PUT could erase or spoil parts of this document that may not be \
                 seen or written; add the lines that `docgate probe --write` prints, or {}",
                errors::what_settles_a_put(&self.collection.name)
            ))),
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
        is_rejected
            || (lacks_route(status) && self.put_to.is_some())
            || (status.is_success() && self.whole.is_some())
    }

    fn apply(mut self: Box<Self>, response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(async move {
            if let Some(whole) = self
                .whole
                .take()
                .filter(|_| !lacks_route(response.status()))
            {
                if response.status().is_success() && !whole.is_needed(&self.collection).await? {
                    return Ok(response);
                }
                return self.collection.fetch(whole.permit).await;
            }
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
