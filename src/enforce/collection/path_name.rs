//! Checks that the backend found the document that the path names, and by a visible field.
//!
//! Eve and mongoose can be set to find a document by a field other than its id. If that field is
//! hidden, finding the document confirms a guess at it.

use std::sync::Once;

use http::StatusCode;
use serde_json::Value;

use super::backend::Backend;
use super::client::Collection;
use super::facts::ProbeResult;
use crate::dialect::{Dialect, FindBy, SystemFields};
use crate::document::{Document, FieldPath, FieldSet, is_object_id, value_at};
use crate::enforce::request::RoutedRequest;
use crate::policy::{Access, name_in};
use crate::refusal::Refusal;

/// The last segment of a document's path, when the backend could match it against a hidden field.
pub struct PathName {
    text: String,
    lookup_fields: Vec<FieldPath>,
    may_be_id: bool,
    fields: &'static SystemFields,
}

impl PathName {
    pub fn if_maybe_hidden(request: &RoutedRequest<'_>, read: &Access) -> Option<Self> {
        let text = request.endpoint.id.as_ref()?;
        let find_by = request.dialect.profile().find_by;
        let may_be_hidden =
            find_by != FindBy::Id && !read.is_empty() && !read.fields_always().is_all();
        may_be_hidden.then(|| Self {
            text: text.clone(),
            lookup_fields: request.lookup_fields.to_vec(),
            may_be_id: find_by == FindBy::IdAndField || request.lookup_fields.is_empty(),
            fields: request.dialect.fields(),
        })
    }

    /// Whether the field that it was found by is visible. It is not enough that some visible field
    /// has this value, as the caller may have written it there.
    pub fn is_visible(&self, document: &Document, readable: &FieldSet) -> bool {
        let id = self.fields.id_of(document);
        let id = id.as_ref().and_then(name_in).filter(|_| self.may_be_id);
        if readable.is_all() || id.is_some_and(|id| id.eq_ignore_ascii_case(&self.text)) {
            return true;
        }
        if self.lookup_fields.is_empty() {
            // Only once, so that callers cannot fill the log.
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    "a document that is not found by its id is answered as not found; \
                     name the field in the upstream's `lookup_fields`"
                );
            });
            return false;
        }
        (self.lookup_fields.iter()).all(|field| readable.covers(field))
    }
}

/// Under a collation `/users/röot` finds `root`, past the rules on that path.
pub async fn require_exact(
    request: &RoutedRequest<'_>,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let Some((segment, collection)) = request
        .endpoint
        .id
        .as_deref()
        .zip(Collection::of(request, backend))
    else {
        return Ok(());
    };
    let compares_bytes = collection.compares_bytes().await?;
    if compares_bytes == ProbeResult::Yes {
        return Ok(());
    }
    let (status, answer) = collection.get_by_id(&segment.into()).await?;
    let document = answer.as_ref().and_then(Value::as_object);
    let found = document.and_then(|it| Some((it, collection.fields.id_of(it)?)));
    let is_exact = match found {
        Some((document, id)) => {
            let lookups = request
                .lookup_fields
                .iter()
                .filter_map(|it| value_at(document, it));
            let mut names = lookups.chain([&id]).filter_map(Value::as_str);
            names.clone().all(is_object_id) || names.any(|name| name == segment)
        }
        None => status == StatusCode::NOT_FOUND || compares_bytes != ProbeResult::No,
    };
    is_exact.then_some(()).ok_or_else(Refusal::not_found)
}

/// Whether the answer is the requested document. Filters and masks are not written for anything
/// else. With no `segment` any id will do. With `lookup_fields`, documents may lack that field.
pub fn is_asked_for(
    dialect: &dyn Dialect,
    segment: Option<&str>,
    has_lookup_fields: bool,
    document: &Document,
) -> bool {
    let (Some(id), Some(segment)) = (dialect.fields().id_of(document), segment) else {
        return dialect.fields().id_key(document).is_some();
    };
    let is_lookup = |it: &Value| (it.is_string() || it.is_number()) && may_be_named(it, segment);
    may_be_named(&id, segment)
        || has_lookup_fields
        || (dialect.profile().find_by != FindBy::Id && document.values().any(is_lookup))
}

/// A loose comparison, because casts and collations accept many spellings of one id.
pub fn may_be_named(id: &Value, segment: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = u8> {
        let letters = text.bytes().filter(u8::is_ascii_alphanumeric);
        (letters.map(|it| it.to_ascii_lowercase())).skip_while(|it| *it == b'0')
    }
    match (name_in(id), id.as_f64()) {
        (_, Some(number)) => segment
            .trim()
            .parse()
            .ok()
            .is_none_or(|it: f64| it == number),
        (Some(id), _) => !id.is_ascii() || !segment.is_ascii() || letters(id).eq(letters(segment)),
        (None, None) => true,
    }
}
