//! What the path calls a document.
//!
//! Eve and mongoose can be set to find a document by a field other than its id. If that field is
//! hidden, finding the document confirms a guess at it.

use std::sync::Once;

use http::StatusCode;
use serde_json::Value;

use super::backend::Backend;
use super::client::Collection;
use super::facts::Finding;
use crate::dialect::{FindBy, SystemFields};
use crate::document::{Document, FieldPath, FieldSet, is_object_id, value_at};
use crate::enforce::call::Call;
use crate::policy::{Access, name_in};
use crate::refusal::Refusal;

/// What the path calls a document, where a hidden field could be what that matches.
pub struct Name {
    text: String,
    lookup_fields: Vec<FieldPath>,
    may_be_id: bool,
    fields: &'static SystemFields,
}

impl Name {
    pub fn in_doubt(call: &Call<'_>, read: &Access) -> Option<Self> {
        let text = call.endpoint.id.as_ref()?;
        let find_by = call.dialect.find_by();
        let may_be_hidden =
            find_by != FindBy::Id && !read.is_empty() && !read.fields_always().is_all();
        may_be_hidden.then(|| Self {
            text: text.clone(),
            lookup_fields: call.lookup_fields.to_vec(),
            may_be_id: find_by == FindBy::IdAndField || call.lookup_fields.is_empty(),
            fields: call.dialect.fields(),
        })
    }

    /// That some visible field equals the name proves nothing: the caller may have written it.
    pub fn is_open(&self, document: &Document, readable: &FieldSet) -> bool {
        let id = self.fields.id_of(document);
        let id = id.as_ref().and_then(name_in).filter(|_| self.may_be_id);
        if readable.is_all() || id.is_some_and(|id| id.eq_ignore_ascii_case(&self.text)) {
            return true;
        }
        if self.lookup_fields.is_empty() {
            // Once, or any caller could fill the log.
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    "a document that is not found by its id is treated as someone else's; \
                     name the field in the upstream's `lookup_fields`"
                );
            });
            return false;
        }
        (self.lookup_fields.iter()).all(|field| readable.covers(field))
    }
}

/// Under a collation `/users/röot` finds `root`, past the rules on that path.
pub async fn require_exact(call: &Call<'_>, backend: &impl Backend) -> Result<(), Refusal> {
    let Some((segment, collection)) = call
        .endpoint
        .id
        .as_deref()
        .zip(Collection::of(call, backend))
    else {
        return Ok(());
    };
    let compares_bytes = collection.compares_bytes().await?;
    if compares_bytes == Finding::Yes {
        return Ok(());
    }
    let (status, answer) = collection.get_by_id(&segment.into()).await?;
    let document = answer.as_ref().and_then(Value::as_object);
    let found = document.and_then(|it| Some((it, collection.fields.id_of(it)?)));
    let is_exact = match found {
        Some((document, id)) => {
            let lookups = call
                .lookup_fields
                .iter()
                .filter_map(|it| value_at(document, it));
            let mut names = lookups.chain([&id]).filter_map(Value::as_str);
            names.clone().all(is_object_id) || names.any(|name| name == segment)
        }
        None => status == StatusCode::NOT_FOUND || compares_bytes != Finding::No,
    };
    is_exact.then_some(()).ok_or_else(Refusal::not_found)
}

/// The document that a request names.
#[derive(Clone, Copy)]
pub struct Asked<'a> {
    /// `None` where the answer only has to have some id.
    pub segment: Option<&'a str>,
    /// Whether it may be the value of another field.
    pub may_be_lookup: bool,
    /// Whether the operator has said so. That field need not be served.
    pub is_lookup: bool,
}

impl<'a> From<&'a Call<'_>> for Asked<'a> {
    fn from(call: &'a Call<'_>) -> Self {
        Self {
            segment: call.endpoint.id.as_deref(),
            may_be_lookup: call.dialect.find_by() != FindBy::Id,
            is_lookup: !call.lookup_fields.is_empty(),
        }
    }
}

/// Anything else is not a document of this collection, and no filter or mask is meant for it.
pub fn is_asked_for(asked: Asked<'_>, fields: &SystemFields, document: &Document) -> bool {
    let (Some(id), Some(segment)) = (fields.id_of(document), asked.segment) else {
        return fields.id_key(document).is_some();
    };
    let is_lookup = |it: &Value| (it.is_string() || it.is_number()) && may_be_named(it, segment);
    may_be_named(&id, segment)
        || asked.is_lookup
        || (asked.may_be_lookup && document.values().any(is_lookup))
}

/// Generous, as casts and collations take many spellings for one id.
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
