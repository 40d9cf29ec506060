//! Passes an upstream's response through the caller's limits: status, headers and body.

use std::future::poll_fn;
use std::sync::Arc;

use http::header::{self, HeaderValue};
use http::response::Parts;
use http::{HeaderMap, Response, StatusCode};
use hyper::body::Body as _;

use super::caching::{self, Caching};
use super::headers::{is_revealing, remove_where};
use super::masked::{self, Broken, Budget, Masked};
use super::visible::Visible;
use super::{Body, Call, body, full, lookup};
use crate::dialect::{Dialect, Operation};
use crate::document::{
    FieldSet, MaskError, Masker, Shape, Syntax, View, is_left_whole, parse_json,
};
use crate::refusal::{Cause, Refusal};

pub(super) struct Screen {
    dialect: &'static dyn Dialect,
    /// `None` lets a successful body pass, as the contents of a file must.
    shape: Option<&'static Shape>,
    visible: Arc<Visible>,
    /// What the upstream's 404 becomes, on a request for one document.
    missing: Option<fn() -> Refusal>,
    /// The fields that an error about the body may quote. `None` withholds every error's text.
    quotable: Option<FieldSet>,
    /// Whether errors are masked like any other response.
    masks_errors: bool,
    caching: Caching,
    max_document: usize,
    budget: Option<Arc<dyn Budget>>,
}

const MAX_ERROR: usize = 64 * 1024;

impl Screen {
    pub(super) fn new(call: &Call<'_>, shape: Option<&'static Shape>, visible: Visible) -> Self {
        let is_plain = matches!(
            call.endpoint.operation,
            Operation::Plain | Operation::Handler
        );
        Self {
            dialect: call.dialect,
            shape,
            caching: Caching::new(call, visible.is_masked()),
            visible: Arc::new(visible),
            missing: (call.endpoint.id.is_some()).then_some(Refusal::not_found),
            quotable: None,
            masks_errors: is_plain,
            max_document: call.max_body.saturating_mul(2),
            budget: None,
        }
    }

    pub(super) fn quoting(self, quotable: FieldSet) -> Self {
        Self {
            quotable: Some(quotable),
            ..self
        }
    }

    pub(super) fn missing_means(self, refusal: fn() -> Refusal) -> Self {
        Self {
            missing: Some(refusal),
            ..self
        }
    }

    pub(super) fn masks_body(&self) -> bool {
        self.shape.is_some()
    }

    pub(super) async fn apply(
        mut self: Box<Self>,
        response: Response<Body>,
        budget: Option<Arc<dyn Budget>>,
    ) -> Result<Response<Body>, Refusal> {
        self.budget = budget;
        let (mut head, body) = response.into_parts();
        let body = match (head.status, &self.missing, self.shape) {
            (StatusCode::NOT_FOUND, Some(missing), _) => return Err(missing()),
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
        let body = body::decompressed(&mut head.headers, body)?;
        self.clean(&mut head.headers);
        let body = match body.is_end_stream() {
            true => body,
            false => self.mask(body, shape).await?,
        };
        self.caching.answer(head, body).await
    }

    async fn mask(&self, mut body: Body, shape: &'static Shape) -> Result<Body, Refusal> {
        let first = match masked::peek(&mut body).await {
            Ok(all) if body.is_end_stream() && is_left_whole(&all, shape, &*self.visible) => {
                return Ok(full(all));
            }
            first => first.map_err(|error| Cause::UpstreamFailed.because(error))?,
        };
        let masker = Masker::new(shape, self.visible.clone(), self.max_document);
        let mut masked = Box::new(Masked::new(body, masker, self.budget.clone()).after(first));
        let filled = poll_fn(|context| masked.poll_fill(context)).await;
        match (filled, &self.missing) {
            (Ok(()), _) => Ok(masked.take_whole().map_or_else(|| Body::new(masked), full)),
            (Err(Broken::Mask(MaskError::OutsideFilter)), Some(missing)) => Err(missing()),
            (Err(Broken::Mask(MaskError::TooLarge)), Some(_)) if self.visible.may_refuse() => {
                lookup::warn_too_large_to_check();
                Err(Refusal::not_found())
            }
            (Err(error @ Broken::Mask(_)), _) => Err(Cause::Unmaskable.because(error)),
            (Err(error @ Broken::Source(_)), _) => Err(Cause::UpstreamFailed.because(error)),
        }
    }

    /// MongoDB's errors quote stored values, and backends add the filter, so few pass whole.
    async fn failure(&self, head: &mut Parts, body: Body) -> Result<Body, Refusal> {
        let status = head.status;
        let body = body::decompressed(&mut head.headers, body).ok();
        self.clean(&mut head.headers);
        let safe = match (body, &self.quotable, self.shape) {
            (Some(body), _, Some(shape)) if self.masks_errors => self.mask(body, shape).await.ok(),
            (Some(body), Some(quotable), _) => {
                let bytes = body::collect(body, MAX_ERROR).await.ok();
                let error = bytes.and_then(|bytes| parse_json(&bytes, Syntax::Strict, 32).ok());
                error
                    .and_then(|error| self.dialect.safe_error(error, quotable))
                    .map(|error| full(error.to_string()))
            }
            _ => None,
        };
        safe.ok_or_else(|| withheld(status))
    }

    fn clean(&self, headers: &mut HeaderMap) {
        remove_where(headers, is_revealing);
        self.caching.clean(headers);
        let location = headers.remove(header::LOCATION);
        let location = location.and_then(|location| {
            HeaderValue::try_from(self.visible.link(location.to_str().ok()?)).ok()
        });
        headers.extend(location.map(|location| (header::LOCATION, location)));
    }
}

pub(super) fn withheld(status: StatusCode) -> Refusal {
    Cause::UpstreamRefused(status).because(format!(
        "the upstream answered {status}; its text is withheld while limits apply"
    ))
}
