//! The admin API's answers: JSON, and errors in the gateway's usual form.

use std::fmt;

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{self, HeaderValue};
use serde_json::{Value, json};

use crate::refusal::{Cause, Refusal};
use crate::store::{StoreError, WriteError};

pub(super) type ApiResult<T = Response> = Result<T, ApiError>;

#[derive(Clone, Debug)]
pub(super) struct ApiError {
    status: StatusCode,
    code: &'static str,
    message: String,
    /// Each thing that is wrong, where the message is a fixed one.
    details: Vec<String>,
}

const MAX_DETAILS: usize = 100;

pub(super) fn reply(status: StatusCode, body: &Value) -> Response {
    (
        status,
        [(header::CONTENT_TYPE, "application/json")],
        body.to_string(),
    )
        .into_response()
}

pub(super) fn ok(body: impl Into<Value>) -> ApiResult {
    Ok(reply(StatusCode::OK, &body.into()))
}

/// The outermost layer. It gives every answer its request id, and every error its body.
pub(super) async fn finish(request: Request, next: Next) -> Response {
    let id = format!("{:032x}", fastrand::u128(..));
    let mut response = next.run(request).await;
    if let Some(error) = response.extensions_mut().remove::<ApiError>() {
        let mut body = json!({"message": error.message, "code": error.code, "request_id": id});
        if let Some(body) = body.as_object_mut().filter(|_| !error.details.is_empty()) {
            body.insert(
                "details".to_owned(),
                error.details.into_iter().take(MAX_DETAILS).collect(),
            );
        }
        let allow = response.headers_mut().remove(header::ALLOW);
        response = reply(error.status, &json!({"error": body}));
        response
            .headers_mut()
            .extend(allow.map(|allow| (header::ALLOW, allow)));
    }
    let challenge = response.status() == StatusCode::UNAUTHORIZED;
    let headers = response.headers_mut();
    if challenge {
        headers.insert(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Bearer realm="docgate""#),
        );
    }
    headers
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    if let Ok(id) = id.try_into() {
        headers.insert("x-request-id", id);
    }
    response
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self {
            status,
            code,
            message: message.to_string(),
            details: Vec::new(),
        }
    }

    pub fn invalid(detail: impl ToString) -> Self {
        Self::invalid_all([detail])
    }

    pub fn invalid_all(details: impl IntoIterator<Item = impl ToString>) -> Self {
        let error = Self::new(StatusCode::BAD_REQUEST, "invalid", "Invalid request");
        details.into_iter().fold(error, Self::because)
    }

    pub fn forbidden(detail: impl ToString) -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            "forbidden",
            "Insufficient permissions",
        )
        .because(detail)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn conflict(message: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, "conflict", message)
    }

    pub fn internal(detail: impl ToString) -> Self {
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "internal",
            "Internal error",
        )
        .because(detail)
    }

    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "store_unavailable",
            message,
        )
    }

    pub fn because(mut self, detail: impl ToString) -> Self {
        self.details.push(detail.to_string());
        self
    }

    /// Replaces the messages of 400 and 500, on routes whose clients expect fixed ones.
    pub fn with_messages(mut self, invalid: &str, failed: &str) -> Self {
        match self.status {
            StatusCode::BAD_REQUEST => invalid.clone_into(&mut self.message),
            StatusCode::INTERNAL_SERVER_ERROR => failed.clone_into(&mut self.message),
            _ => {}
        }
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, axum::Extension(self)).into_response()
    }
}

impl From<WriteError> for ApiError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Invalid(details) => Self::invalid_all(details),
            WriteError::Store(error) => error.into(),
        }
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unfit(_) => Self::invalid(error),
            StoreError::TooLarge(_) => Cause::BodyTooLarge.because(error).into(),
            StoreError::Unusable(_) => Self::internal(error),
            _ => Self::unavailable("The store is unavailable").because(error),
        }
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal.cause.status_and_code() {
            (status @ StatusCode::UNAUTHORIZED, code) => {
                Self::new(status, code, "Authentication required").because(refusal)
            }
            (status, code) => Self::new(status, code, refusal),
        }
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.details.iter().try_for_each(|it| write!(f, "; {it}"))
    }
}
