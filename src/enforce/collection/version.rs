//! Ties a write to the version of the document that was checked, or else to the filter that it passed.

use http::header;
use serde_json::{Value, json};

use super::prefetch::Stored;
use crate::dialect::{Dialect, Versions};
use crate::document::all_of;
use crate::enforce::headers::lists_etag;
use crate::enforce::request::RoutedRequest;
use crate::refusal::{Cause, Refusal};

/// Returns the filter to send with the write, which holds the policy's.
pub fn pin(
    request: &RoutedRequest<'_>,
    stored: &Stored,
    filter: Option<Value>,
) -> Result<Option<Value>, Refusal> {
    let field = match request.dialect.writes().versions {
        Versions::InFilter(field) => {
            let version = json!({field: {"$eq": stored.document.get(field)}});
            return Ok(all_of(filter.into_iter().chain([version])));
        }
        Versions::IfMatch(field) => field,
        Versions::Unversioned => {
            let applies = (request.dialect.filtering()).is_some_and(|it| it.on_write_by_id);
            return Ok(stored.filter.clone().filter(|_| applies));
        }
    };
    // With `versioning`, Eve's header has the version's number after the ETag that it wants back.
    let in_field = field.and_then(|it| stored.document.get(it)?.as_str()?.try_into().ok());
    match (
        request.headers.get(header::IF_MATCH),
        in_field.as_ref().or(stored.etag.as_ref()),
    ) {
        (Some(wanted), Some(etag))
            if wanted.as_bytes().contains(&b',') || !lists_etag(wanted, etag) =>
        {
            Err(Cause::PreconditionFailed
                .because("If-Match does not name the document's current version"))
        }
        _ => Ok(None),
    }
}

/// RESTHeart looks for a document, then writes to it, and answers 200 even if the write found
/// nothing. So the filter is made to fail with an error on another version. The added branch is
/// never true.
pub fn failing_on_another(request: &RoutedRequest<'_>, stored: &Stored, pinned: Value) -> Value {
    let Versions::InFilter(field) = request.dialect.writes().versions else {
        return pinned;
    };
    let id = request.id_field().as_str();
    let literal = |key| json!({"$literal": stored.document.get(key)});
    let is_another_document = json!({"$ne": [format!("${id}"), literal(id)]});
    let is_this_version =
        json!({"$eq": [{"$ifNull": [format!("${field}"), null]}, literal(field)]});
    let divisor = json!({"$cond": [{"$or": [is_another_document, is_this_version]}, 1, 0]});
    json!({"$or": [pinned, {"$expr": {"$lt": [{"$divide": [1, divisor]}, 0]}}]})
}

/// Whether an error is the one that [`failing_on_another`] provokes.
pub fn is_lost_race(dialect: &dyn Dialect, error: &Value) -> bool {
    let message = dialect.error_message(error);
    message.is_some_and(|message| message.contains("$divide by zero"))
}

pub fn conflict() -> Refusal {
    Cause::Conflict.because("the document changed while the write was being checked; send it again")
}
