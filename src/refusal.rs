//! Every way in which the gateway turns a request down, with its status and stable code.

use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

/// The message goes to the client. It may name what the client sent, never a rule or stored data.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub cause: Cause,
    pub message: String,
    /// Boxed, as few have any and every result has room for a refusal.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Extras {
    detail: Option<String>,
    etag: Option<HeaderValue>,
    breach: Option<Breach>,
}

/// The kind of restriction that has refused a request. Only operators learn it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Breach {
    /// The document is outside the filter, or does not exist.
    Filter,
    /// The written document would fail a check.
    Check,
    /// The written document would no longer be the caller's.
    Ownership,
    Unreadable(String),
    Unwritable(String),
    Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// hyper could not read it as HTTP, and has answered with this status.
    Malformed(StatusCode),
    BadRequest,
    BadPath,
    BadQuery,
    BadBody,
    BadToken,
    NoToken,
    /// The token came in a cookie, and the request may come from another site.
    CrossSite,
    KeysUnavailable,
    Forbidden,
    /// The policy may allow it, but the gateway cannot enforce its restrictions.
    Unenforceable,
    NotFound,
    NoUpstream,
    RequestTimeout,
    Conflict,
    PreconditionFailed,
    BodyTooLarge,
    UrlTooLong,
    UnsupportedBody,
    HeadersTooLarge,
    RateLimited {
        retry_seconds: u64,
    },
    Overloaded,
    NotReady,
    /// A write whose line cannot be logged, where the configuration requires it.
    LogUnavailable,
    LookupFailed,
    UpstreamFailed,
    Unmaskable,
    UpstreamTimeout,
    /// The upstream's own error, whose text could quote hidden data.
    UpstreamRefused(StatusCode),
}

impl Cause {
    /// Cold, so that the code of the checks that pass lies close together.
    #[cold]
    pub fn because(self, message: impl ToString) -> Refusal {
        Refusal {
            cause: self,
            message: message.to_string(),
            extras: None,
        }
    }

    pub fn status(self) -> StatusCode {
        self.status_and_code().0
    }

    pub fn code(self) -> &'static str {
        self.status_and_code().1
    }

    pub fn may_be_by_policy(self) -> bool {
        matches!(
            self,
            Self::NoToken | Self::Forbidden | Self::Unenforceable | Self::NotFound
        )
    }

    pub fn status_and_code(self) -> (StatusCode, &'static str) {
        match self {
            Self::Malformed(status) => (status, "malformed_request"),
            Self::BadRequest => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::BadPath => (StatusCode::BAD_REQUEST, "bad_path"),
            Self::BadQuery => (StatusCode::BAD_REQUEST, "bad_query"),
            Self::BadBody => (StatusCode::BAD_REQUEST, "bad_body"),
            Self::BadToken => (StatusCode::UNAUTHORIZED, "bad_token"),
            Self::NoToken => (StatusCode::UNAUTHORIZED, "no_token"),
            Self::CrossSite => (StatusCode::FORBIDDEN, "cross_site"),
            Self::KeysUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "keys_unavailable"),
            Self::Forbidden => (StatusCode::FORBIDDEN, "forbidden"),
            Self::Unenforceable => (StatusCode::FORBIDDEN, "unenforceable"),
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::NoUpstream => (StatusCode::NOT_FOUND, "no_upstream"),
            Self::RequestTimeout => (StatusCode::REQUEST_TIMEOUT, "request_timeout"),
            Self::Conflict => (StatusCode::CONFLICT, "conflict"),
            Self::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, "precondition_failed"),
            Self::BodyTooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::UrlTooLong => (StatusCode::URI_TOO_LONG, "url_too_long"),
            Self::UnsupportedBody => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_body"),
            Self::HeadersTooLarge => (
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "headers_too_large",
            ),
            Self::RateLimited { .. } => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::NotReady => (StatusCode::SERVICE_UNAVAILABLE, "not_ready"),
            Self::LogUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "log_unavailable"),
            Self::LookupFailed => (StatusCode::SERVICE_UNAVAILABLE, "lookup_failed"),
            Self::UpstreamFailed => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::Unmaskable => (StatusCode::BAD_GATEWAY, "unmaskable"),
            Self::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
            Self::UpstreamRefused(status) => (status, "upstream_refused"),
        }
    }
}

impl Refusal {
    /// As `explain` and the admin API show it.
    pub fn to_json(&self) -> Value {
        let (status, code) = self.cause.status_and_code();
        json!({"status": status.as_u16(), "code": code, "message": self.for_operator()})
    }

    /// Operators, who may see the configuration, are told `detail` in place of the message.
    pub fn with_detail(mut self, detail: Option<String>) -> Self {
        self.extras.get_or_insert_default().detail = detail;
        self
    }

    pub fn detail(&self) -> Option<&str> {
        self.extras.as_ref()?.detail.as_deref()
    }

    pub fn for_operator(&self) -> &str {
        self.detail().unwrap_or(&self.message)
    }

    /// The document's current version, with which the client can try again.
    pub fn with_etag(mut self, etag: Option<HeaderValue>) -> Self {
        self.extras.get_or_insert_default().etag = etag;
        self
    }

    pub fn etag(&self) -> Option<&HeaderValue> {
        self.extras.as_ref()?.etag.as_ref()
    }

    pub fn with_breach(mut self, breach: Breach) -> Self {
        self.extras.get_or_insert_default().breach = Some(breach);
        self
    }

    pub fn breach(&self) -> Option<&Breach> {
        match self.cause {
            Cause::NotFound => Some(&Breach::Filter),
            _ => self.extras.as_ref()?.breach.as_ref(),
        }
    }

    /// The one answer for a document that does not exist and for one outside the caller's filter.
    pub fn not_found() -> Self {
        Cause::NotFound.because("no such document")
    }
}
