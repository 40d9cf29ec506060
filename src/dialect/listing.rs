//! How the gateway asks a backend about a collection, and what it tells the operator of one that
//! does not answer as expected.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::Params;
use crate::document::{Document, FieldPath};

/// Every backend filters its lists, so each question is a filter.
#[derive(Debug)]
pub struct Listing {
    /// What follows the collection's path.
    pub suffix: &'static str,
    pub parameters: &'static [(&'static str, &'static str)],
    pub limit_parameter: Option<&'static str>,
    /// The parameter that leaves all but the ids out of the answer.
    pub ids_only: Option<(&'static str, &'static str)>,
    /// JSON pointers into the answer. It has one of the two, or both.
    pub documents: Option<&'static str>,
    pub total: Option<&'static str>,
    /// The parameter with which a client asks for a total, where lists have none by themselves.
    pub total_parameter: Option<&'static str>,
    /// Where a served document has its id, the usual place first.
    pub id_keys: &'static [&'static str],
    /// Whether a UUID may be served in base64.
    pub has_base64_uuids: bool,
    /// Whether a read by id heeds the filter too.
    pub filters_by_id: bool,
    /// Whether the setters of a schema, such as `lowercase`, also change the values in a filter.
    pub has_query_setters: bool,
    pub advice: Advice,
}

/// The settings that can cause each fault. Each completes a sentence that starts with "check".
#[derive(Debug)]
pub struct Advice {
    pub wrong_layout: &'static str,
    pub ignored_filter: &'static str,
    pub rejected_filter: &'static str,
    pub rejected_pattern: &'static str,
    /// `None` if dates in a filter are read in the same way whatever the settings.
    pub unread_date: Option<&'static str>,
    /// `None` if a filter can name a UUID that is stored as binary.
    pub binary_uuid: Option<&'static str>,
}

/// What a filter matched.
#[derive(Debug, PartialEq)]
pub struct Matches {
    pub ids: Vec<Value>,
    pub is_empty: bool,
    /// Whether the backend says that no other document matches.
    pub is_complete: bool,
}

impl Listing {
    /// The query, less the filter, that asks for up to `limit` documents.
    pub fn query(&self, limit: usize, ids_only: bool) -> Params {
        let fixed = (self.parameters.iter().copied()).chain(self.ids_only.filter(|_| ids_only));
        (fixed.map(|(name, value)| (name, value.to_owned())))
            .chain(self.limit_parameter.map(|name| (name, limit.to_string())))
            .map(|(name, value)| (name.to_owned(), value))
            .collect()
    }

    /// The same for one document, of which only the id and these fields are to be loaded.
    pub fn projecting(&self, fields: &[FieldPath]) -> Params {
        let fields = fields.iter().map(FieldPath::as_str).chain(["_id"]);
        let projection = Value::from_iter(fields.map(|field| (field, 1)));
        let mut query = self.query(1, false);
        query.extend((self.ids_only).map(|(name, _)| (name.to_owned(), projection.to_string())));
        query
    }

    /// `None` if the answer does not have the dialect's layout.
    pub fn matches(&self, answer: &Value) -> Option<Matches> {
        let total = self.total.and_then(|at| answer.pointer(at)?.as_u64());
        let Some(at) = self.documents else {
            return total.map(|total| Matches {
                ids: Vec::new(),
                is_empty: total == 0,
                is_complete: total == 0,
            });
        };
        let documents = answer.pointer(at)?.as_array()?;
        let id = |document: &Value| self.id_of(document.as_object()?);
        Some(Matches {
            ids: documents.iter().filter_map(id).collect(),
            is_empty: documents.is_empty(),
            is_complete: total == Some(documents.len() as u64),
        })
    }

    pub fn id_key(&self, document: &Document) -> Option<&'static str> {
        (self.id_keys.iter().copied()).find(|key| document.contains_key(*key))
    }

    /// The id, spelled as a filter or a path takes it.
    pub fn id_of(&self, document: &Document) -> Option<Value> {
        let id = document.get(self.id_key(document)?)?;
        let uuid = id
            .as_str()
            .filter(|_| self.has_base64_uuids)
            .and_then(uuid_in_base64);
        Some(uuid.map_or_else(|| id.clone(), Value::String))
    }
}

/// Its version and its variant tell a UUID from most other texts of that form.
fn uuid_in_base64(text: &str) -> Option<String> {
    let bits = u128::from_be_bytes(STANDARD.decode(text).ok()?.try_into().ok()?);
    let part = |shift: u32, width: u32| (bits >> shift) & ((1 << width) - 1);
    ((1..=8).contains(&part(76, 4)) && part(62, 2) == 2).then(|| {
        let [a, b, c, d, e] =
            [(96, 32), (80, 16), (64, 16), (48, 16), (0, 48)].map(|it| part(it.0, it.1));
        format!("{a:08x}-{b:04x}-{c:04x}-{d:04x}-{e:012x}")
    })
}
