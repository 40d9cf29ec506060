//! Fetches the stored document that a request is about, before the request is let through.

use http::{HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

use super::body::{self, ReadError};
use super::name::Name;
use super::{Body, Call, Locks, Permit, screen};
use crate::dialect::Params;
use crate::document::{Document, Syntax, parse_json};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

/// What enforcement needs of an upstream.
pub trait Backend: Sync {
    fn forward(
        &self,
        permit: Permit,
    ) -> impl Future<Output = Result<Response<Body>, Refusal>> + Send;
    fn locks(&self) -> &Locks;
}

pub(super) struct Stored {
    pub document: Document,
    pub etag: Option<HeaderValue>,
}

pub(super) enum Found {
    Nothing,
    /// Too large to check, or found by a hidden field. To be answered as someone else's would be.
    Withheld,
    Document(Stored),
}

impl Found {
    pub(super) fn document(self) -> Option<Stored> {
        match self {
            Self::Document(stored) => Some(stored),
            Self::Nothing | Self::Withheld => None,
        }
    }
}

/// MongoDB stores up to 180 levels, and extended JSON adds its wrappers.
const MAX_NESTING: usize = 200;

pub(super) async fn by_path(
    call: &Call<'_>,
    read: &Access,
    backend: &impl Backend,
) -> Result<Found, Refusal> {
    let id_type = call
        .params
        .iter()
        .filter(|(name, _)| Some(name.as_str()) == call.traits().id_type_parameter)
        .cloned();
    let found = fetch(call, call.path_at(1), id_type.collect(), backend).await?;
    if let Found::Document(Stored { document, .. }) = &found
        && let Some(name) = Name::in_doubt(call, read)
        && let Some(readable) = read.fields_in(document, call.traits().stored)
        && !name.is_open(document, &readable)
    {
        return Ok(Found::Withheld);
    }
    Ok(found)
}

/// For a write that names its document in the body.
pub(super) async fn by_id(
    call: &Call<'_>,
    id: &Value,
    backend: &impl Backend,
) -> Result<Found, Refusal> {
    let name = call
        .traits()
        .filter_parameter
        .unwrap_or_default()
        .to_owned();
    fetch(
        call,
        call.path_at(0),
        vec![(name, json!({"_id": {"$eq": id}}).to_string())],
        backend,
    )
    .await
}

async fn fetch(
    call: &Call<'_>,
    path: &str,
    mut params: Params,
    backend: &impl Backend,
) -> Result<Found, Refusal> {
    params.extend(
        call.traits()
            .lookup_parameters
            .iter()
            .map(|(name, value)| ((*name).to_owned(), (*value).to_owned())),
    );
    let (mut head, body) = backend
        .forward(call.lookup_permit(path, &params))
        .await?
        .into_parts();
    let unreadable = || {
        Cause::UpstreamFailed
            .because("the upstream did not return the stored document for checking")
    };
    match head.status {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND => return Ok(Found::Nothing),
        status if status.is_client_error() => return Err(screen::withheld(status)),
        _ => return Err(unreadable()),
    }
    let body = body::decompressed(&mut head.headers, body)?;
    let bytes = match body::collect(body, call.max_body.saturating_mul(2)).await {
        Ok(bytes) => bytes,
        Err(ReadError::Broken) => return Err(unreadable()),
        Err(ReadError::TooLarge) => {
            warn_too_large_to_check();
            return Ok(Found::Withheld);
        }
    };
    // Lenient for the sake of the NaN and Infinity that Python writes.
    let found = match parse_json(&bytes, Syntax::Lenient, MAX_NESTING).map_err(|_| unreadable())? {
        Value::Array(list) if call.endpoint.id.is_none() => list.into_iter().next(),
        document => Some(document),
    };
    match found {
        Some(Value::Object(document)) => Ok(Found::Document(Stored {
            document,
            etag: head.headers.remove(header::ETAG),
        })),
        Some(_) => Err(unreadable()),
        None => Ok(Found::Nothing),
    }
}

/// The caller is not told, as the document may not be theirs to know of.
pub(super) fn warn_too_large_to_check() {
    tracing::warn!("a document of over twice `limits.body_bytes` was treated as someone else's");
}
