//! Passes an upstream's response through the caller's restrictions: status, headers and body.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::response::Parts;
use http::{HeaderMap, Response, StatusCode};
use hyper::body::Body as _;
use serde_json::Value;
use smol_str::SmolStr;

use super::caching::{self, Caching};
use super::inspect::inspected;
use super::masked_body::{self, MaskedBody, MaskedBodyError};
use super::view::{CallerView, WRONG_DOCUMENT};
use crate::dialect::Dialect;
use crate::document::{FieldPath, FieldSet, MaskError, Masker, Shape, Syntax, View, parse_json};
use crate::enforce::body::format::JSON;
use crate::enforce::body::stream;
use crate::enforce::collection::{Collection, errors, path_name, version};
use crate::enforce::headers::{is_harmless, is_revealing};
use crate::enforce::permit::{ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::net::BodyState;
use crate::net::headers::remove_where;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub struct ResponseFilter {
    dialect: &'static dyn Dialect,
    /// `None` lets a successful body pass, as the contents of a file must.
    shape: Option<&'static Shape>,
    visible: Arc<CallerView>,
    /// Set if the documents need a closer look than the masker's.
    inspected: Option<Arc<Collection>>,
    /// For the log.
    collection: SmolStr,
    /// Whether the gateway's filter is the only one that the upstream can have rejected.
    pub blames_filter: bool,
    /// Whether the filter is one that fails on another version of the document.
    pub is_pinned: bool,
    /// Whether a failed precondition can only be about a document that the caller may change.
    pub tells_version: bool,
    /// The ETag that the response must have, or lack, as what was checked did.
    pub checked_version: Option<Option<HeaderValue>>,
    /// Whether a 404 may hold the document, marked as deleted.
    pub may_be_deleted: bool,
    /// What the upstream's 404 becomes, on a request for one document.
    pub missing: Option<fn() -> Refusal>,
    /// The fields that an error about the body may quote. `None` withholds every error's text.
    pub quotable: Option<FieldSet>,
    /// Whether errors are masked like any other response.
    masks_errors: bool,
    /// Whether it is a write that an app's own code answers, with anything it likes.
    may_lack_document: bool,
    /// Whether documents may yet be joined into the answer.
    may_get_joins: bool,
    caching: Caching,
    max_document: usize,
    budget: Option<Arc<BodyState>>,
}

/// In the extensions of a masked answer: where its documents are.
#[derive(Clone, Copy)]
pub struct MaskedAs(pub &'static Shape);

impl ResponseStep for ResponseFilter {
    fn needs_whole_json(&self) -> bool {
        self.shape.is_some()
    }

    fn apply(mut self: Box<Self>, response: Response<Body>, context: StepContext) -> StepFuture {
        self.budget = context.budget;
        if let Some(visible) = Arc::get_mut(&mut self.visible).filter(|_| context.fell_back) {
            visible.is_filtered = false;
        }
        Box::pin(self.filter(response))
    }
}

impl ResponseFilter {
    /// `collection` is given if the response holds its documents.
    pub fn new(
        request: &RoutedRequest<'_>,
        shape: Option<&'static Shape>,
        visible: CallerView,
        collection: Option<Arc<Collection>>,
    ) -> Self {
        Self {
            dialect: request.dialect,
            shape,
            caching: Caching::new(request, visible.is_masked()),
            visible: Arc::new(visible),
            inspected: collection.filter(|it| !it.is_exact()),
            collection: request.endpoint.collection_name().into(),
            blames_filter: false,
            is_pinned: false,
            tells_version: false,
            checked_version: None,
            may_be_deleted: false,
            missing: (request.endpoint.id.is_some()).then_some(Refusal::not_found),
            quotable: None,
            masks_errors: request.endpoint.operation.is_plain(),
            may_lack_document: request.dialect.is_described() && !request.method.is_safe(),
            may_get_joins: request.may_get_joins(),
            max_document: request.max_document(),
            budget: None,
        }
    }

    async fn filter(self: Box<Self>, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = response.into_parts();
        let body = match (head.status, &self.missing, self.shape) {
            (StatusCode::NOT_FOUND, Some(missing), Some(shape)) if self.may_be_deleted => {
                (Box::pin(self.deleted(&mut head, body, shape)).await).ok_or_else(missing)?
            }
            (StatusCode::NOT_FOUND, Some(missing), _) => return Err(missing()),
            (StatusCode::OK, ..)
                if (self.checked_version.as_ref())
                    .is_some_and(|it| head.headers.get(header::ETAG) != it.as_ref()) =>
            {
                return Err(Cause::Conflict
                    .because("the document changed while it was being checked; ask again"));
            }
            (status, _, None) if status.is_success() || status == StatusCode::NOT_MODIFIED => body,
            (StatusCode::PARTIAL_CONTENT, ..) => {
                return Err(Cause::Unmaskable.because("the upstream sent part of a response"));
            }
            (status, _, Some(shape)) if status.is_success() => {
                self.success(&mut head, body, shape).await?
            }
            (status, ..) if status.is_redirection() => {
                self.clean(&mut head.headers);
                full("")
            }
            _ => Box::pin(self.failure(&mut head, body)).await?,
        };
        caching::require_revalidation(&mut head.headers);
        Ok(Response::from_parts(head, body))
    }

    async fn success(
        &self,
        head: &mut Parts,
        body: Body,
        shape: &'static Shape,
    ) -> Result<Body, Refusal> {
        let body = stream::decompressed(&mut head.headers, body)?;
        self.clean(&mut head.headers);
        if self.may_get_joins {
            head.extensions.insert(MaskedAs(shape));
        }
        let body = match body.is_end_stream() {
            true => body,
            false => match self.mask(body, shape).await {
                // An error would make the client think that nothing was written.
                Err(refusal)
                    if self.may_lack_document
                        && matches!(refusal.cause, Cause::Unmaskable | Cause::NotFound) =>
                {
                    head.headers.insert(header::CONTENT_TYPE, JSON);
                    full("{}")
                }
                masked => masked?,
            },
        };
        self.caching.answer(head, body).await
    }

    /// `None` unless the answer holds a document that the caller may read.
    async fn deleted(&self, head: &mut Parts, body: Body, shape: &'static Shape) -> Option<Body> {
        let body = stream::decompressed(&mut head.headers, body).ok()?;
        let bytes = stream::collect(body, self.max_document).await.ok()?;
        let error = parse_json(&bytes, Syntax::Lenient, stream::MAX_NESTING).ok()?;
        self.dialect.deleted_document(error)?;
        self.clean(&mut head.headers);
        head.headers.remove(header::ETAG);
        self.mask(full(bytes), shape).await.ok()
    }

    async fn mask(&self, mut body: Body, shape: &'static Shape) -> Result<Body, Refusal> {
        let broken = |error: MaskedBodyError| Cause::UpstreamFailed.because(error);
        let (mut first, mut view) = (Bytes::new(), self.visible.clone() as Arc<dyn View>);
        if let Some(collection) = &self.inspected {
            (body, view) = inspected(body, shape, self.visible.clone(), Arc::clone(collection));
        } else if let Some(segment) = self
            .visible
            .segment()
            .filter(|_| self.dialect.typing().is_exact())
        {
            first = masked_body::first(&mut body).await.map_err(broken)?;
            if starts_with_other_id(&first, &self.dialect.fields().id, segment) {
                return Err(self.unmaskable(WRONG_DOCUMENT));
            }
        }
        let masker = Masker::new(shape, view, self.max_document);
        let mut masked = Box::new(MaskedBody::new(body, masker, self.budget.clone()).after(first));
        match poll_fn(|context| masked.poll_fill(context)).await {
            Ok(()) => Ok(masked.take_whole().map_or_else(|| Body::new(masked), full)),
            Err(MaskedBodyError::Mask(error)) => Err(self.unmaskable(error)),
            Err(MaskedBodyError::Source(error)) => {
                Err((error.downcast()).unwrap_or_else(|it| broken(it.into())))
            }
        }
    }

    /// The refusal for an answer that cannot be masked. It must not show that a hidden document exists.
    fn unmaskable(&self, error: MaskError) -> Refusal {
        let filtering = self.dialect.filtering().filter(|_| !self.masks_errors);
        if let (MaskError::Shape(_), Some(filtering)) = (error, filtering) {
            errors::warn_about(&self.collection, &errors::wrong_layout(filtering));
        }
        match (error, self.missing) {
            (MaskError::OutsideFilter, Some(missing)) => missing(),
            (MaskError::TooLarge, Some(_)) if self.visible.may_refuse() => {
                errors::warn_too_large_to_check();
                Refusal::not_found()
            }
            (MaskError::Shape(_), Some(_)) if self.visible.may_refuse() => Refusal::not_found(),
            (MaskError::Shape(_) | MaskError::Malformed(_), _) if self.dialect.runs_app_code() => {
                let error = MaskedBodyError::Mask(error);
                Cause::Unmaskable.because(format!(
                    "{error}; correct the upstream's `api`, or list the path in its `handlers`"
                ))
            }
            _ => Cause::Unmaskable.because(MaskedBodyError::Mask(error)),
        }
    }

    /// Most errors are withheld: MongoDB's quote stored values, and backends add the filter.
    async fn failure(&self, head: &mut Parts, body: Body) -> Result<Body, Refusal> {
        let status = head.status;
        let body = stream::decompressed(&mut head.headers, body).ok();
        self.clean(&mut head.headers);
        if let Some(filtering) = self.dialect.filtering()
            && self.blames_filter
            && status == StatusCode::BAD_REQUEST
        {
            let check = filtering.advice.rejected_filter;
            let message = format!("the upstream rejected the policy's filter; check {check}");
            errors::warn_about(&self.collection, &message);
        }
        let safe = match (body, &self.quotable, self.shape) {
            (Some(body), _, Some(shape)) if self.masks_errors => self.mask(body, shape).await.ok(),
            (Some(body), Some(quotable), _) => {
                let bytes = stream::collect(body, stream::MAX_ERROR).await.ok();
                let error = bytes.and_then(|bytes| parse_json(&bytes, Syntax::Strict, 32).ok());
                if self.is_pinned
                    && error
                        .as_ref()
                        .is_some_and(|it| version::is_lost_race(self.dialect, it))
                {
                    return Err(version::conflict());
                }
                error
                    .and_then(|error| self.dialect.safe_error(error, quotable))
                    .map(|error| full(error.to_string()))
            }
            _ => None,
        };
        let is_stale = matches!(
            status,
            StatusCode::CONFLICT | StatusCode::PRECONDITION_FAILED
        );
        let etag = (head.headers.get(header::ETAG)).filter(|_| is_stale && self.tells_version);
        safe.ok_or_else(|| errors::withheld(status).with_etag(etag.cloned()))
    }

    fn clean(&self, headers: &mut HeaderMap) {
        let is_described = self.dialect.is_described();
        remove_where(headers, |name| {
            is_revealing(name) || (is_described && !is_harmless(name))
        });
        self.caching.clean(headers);
        let location = headers.remove(header::LOCATION);
        let location = location.and_then(|location| {
            HeaderValue::try_from(self.visible.link(location.to_str().ok()?)).ok()
        });
        headers.extend(location.map(|location| (header::LOCATION, location)));
    }
}

/// MongoDB puts the id first, so it can be checked without holding the whole document.
fn starts_with_other_id(start: &[u8], id: &FieldPath, segment: &str) -> bool {
    let Some(value) = after(start, &["{", "\"", id.as_str(), "\"", ":"]) else {
        return false;
    };
    // Most often it is spelled as in the path, and need not be parsed.
    let text = after(value, &["{", "\"$oid\"", ":"]).unwrap_or(value);
    let rest = after(text, &["\""]).and_then(|it| it.strip_prefix(segment.as_bytes()));
    if rest.is_some_and(|it| it.starts_with(b"\"")) && !segment.contains(['"', '\\']) {
        return false;
    }
    let parsed = serde_json::Deserializer::from_slice(value)
        .into_iter::<Value>()
        .next();
    matches!(parsed, Some(Ok(id)) if !path_name::may_be_named(&id, segment))
}

fn after<'a>(text: &'a [u8], tokens: &[&str]) -> Option<&'a [u8]> {
    (tokens.iter()).try_fold(text, |rest, token| {
        rest.trim_ascii_start().strip_prefix(token.as_bytes())
    })
}
