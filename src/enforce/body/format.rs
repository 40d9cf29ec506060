//! The content types in which a body can be checked.

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};

use super::multipart;
use crate::dialect::{Dialect, Endpoint};
use crate::document::Syntax;
use crate::net::BodyState;
use crate::refusal::{Cause, Refusal};

pub const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// What reading a body needs to know of its request.
pub struct BodyContext<'a> {
    pub headers: &'a HeaderMap,
    pub dialect: &'static dyn Dialect,
    pub endpoint: &'a Endpoint,
    pub bodies: &'a Arc<BodyState>,
    pub max_body: usize,
    pub max_nesting: usize,
}

pub enum Format {
    Json(HeaderValue),
    Form,
    Multipart(String),
}

impl Format {
    pub fn of(context: &BodyContext<'_>) -> Result<Self, Refusal> {
        let unsupported = |what: &str| {
            Err(Cause::UnsupportedBody.because(format!("the body must be checked, and {what}")))
        };
        if context
            .headers
            .get_all(CONTENT_ENCODING)
            .iter()
            .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"))
        {
            return unsupported("it is compressed");
        }
        let mut types = context.headers.get_all(CONTENT_TYPE).iter();
        let header = match (types.next(), types.next()) {
            (Some(header), None) => header,
            (None, _) if context.dialect.profile().syntax == Syntax::Lenient => {
                return Ok(Self::Json(JSON));
            }
            _ => return unsupported("it needs exactly one Content-Type"),
        };
        if header == JSON {
            return Ok(Self::Json(JSON));
        }
        let Some(media) = header
            .to_str()
            .ok()
            .and_then(|text| text.parse::<mime::Mime>().ok())
        else {
            return unsupported("its Content-Type is malformed");
        };
        if !multipart::is_utf8(&media) {
            return unsupported("its charset is not UTF-8");
        }
        let is_plain = context.endpoint.operation.is_plain();
        match media.essence_str() {
            "application/json" | "application/hal+json" if !is_plain => Ok(Self::Json(JSON)),
            // A JSON Patch names its fields in values, where no check looks.
            essence
                if is_plain
                    && (essence == "application/json" || essence.ends_with("+json"))
                    && !essence.contains("json-patch") =>
            {
                Ok(Self::Json(HeaderValue::from_str(essence).unwrap_or(JSON)))
            }
            "application/x-www-form-urlencoded" if !is_plain => Ok(Self::Form),
            "multipart/form-data" if !is_plain => match media.get_param(mime::BOUNDARY) {
                Some(boundary) => Ok(Self::Multipart(boundary.to_string())),
                None => Err(Cause::BadBody.because("the multipart body has no boundary")),
            },
            essence => unsupported(&format!("`{essence}` cannot be")),
        }
    }
}

pub fn not_documents() -> Refusal {
    Cause::BadBody.because("the body must be a JSON object or a list of them")
}

pub fn too_large(max_body: usize) -> Refusal {
    Cause::BodyTooLarge.because(format!(
        "the body must be checked, and is larger than {max_body} bytes, which is `limits.body_bytes`"
    ))
}
