//! The first documents of a collection, and what they show of its fields.

use serde_json::{Value, json};

use super::remote::Remote;
use super::site::Asked;
use crate::document::{
    Document, FieldPath, is_object_id, is_position, is_typed_value, plain_date, values_at,
};
use crate::enforce::UnstoredFields;

/// Each field can cost a few requests.
const MAX_FIELDS: usize = 200;
const MAX_DEPTH: usize = 3;
const MAX_NAME_BYTES: usize = 200;

pub struct Sample {
    /// Each with its id.
    pub documents: Vec<(Value, Document)>,
    /// In the order served, without the backend's own. An object stands before its members.
    pub fields: Vec<FieldPath>,
    /// Keys that no path can name, such as one with a dot.
    pub unnamable: Vec<String>,
}

impl Sample {
    pub fn new(remote: &Remote, documents: Vec<Document>) -> Self {
        let system = remote.dialect.fields();
        let mut sample = Self {
            documents: Vec::new(),
            fields: Vec::new(),
            unnamable: Vec::new(),
        };
        for document in documents {
            let own = |key: &str| !system.contains(key) && system.id_fields().child(key).is_none();
            for (key, value) in document.iter().filter(|it| own(it.0)) {
                sample.add(None, key, value);
            }
            sample
                .documents
                .extend(remote.id_of(&document).map(|id| (id, document)));
        }
        sample
    }

    fn add(&mut self, parent: Option<&FieldPath>, key: &str, value: &Value) {
        let path = FieldPath::member(parent, key).ok();
        let is_plain =
            !key.contains('.') && !is_position(key) && key.len() <= MAX_NAME_BYTES && key != "*";
        let Some(path) = path.filter(|_| is_plain) else {
            if self.unnamable.len() < MAX_FIELDS && !self.unnamable.iter().any(|it| it == key) {
                self.unnamable.push(key.to_owned());
            }
            return;
        };
        if !self.fields.contains(&path) {
            if self.fields.len() == MAX_FIELDS {
                return;
            }
            self.fields.push(path.clone());
        }
        let items = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        let objects = items
            .iter()
            .filter(|it| is_object(it) && path.segments().count() < MAX_DEPTH);
        for (key, value) in objects.filter_map(Value::as_object).flatten() {
            self.add(Some(&path), key, value);
        }
    }

    /// Each value that is not null, with its document's id. Lists are flattened.
    pub fn values<'a>(&'a self, field: &FieldPath) -> Vec<(&'a Value, &'a Value)> {
        let of = |(id, document): &'a (Value, Document)| {
            values_at(document, field)
                .into_iter()
                .map(move |it| (id, it))
        };
        self.documents
            .iter()
            .flat_map(of)
            .filter(|it| !it.1.is_null())
            .collect()
    }

    pub fn first(&self, field: &FieldPath) -> Option<(&Value, &Value)> {
        self.values(field).into_iter().next()
    }

    pub fn serves(&self, field: &FieldPath) -> bool {
        self.fields.contains(field) || self.first(field).is_some()
    }

    pub fn is_list(&self, field: &FieldPath) -> bool {
        let holders = match field.parent() {
            Some(parent) => Vec::from_iter(
                self.values(&parent)
                    .iter()
                    .filter_map(|it| it.1.as_object()),
            ),
            None => self.documents.iter().map(|it| &it.1).collect(),
        };
        let key = field.segments().next_back().unwrap_or_default();
        holders
            .iter()
            .any(|it| it.get(key).is_some_and(Value::is_array))
    }

    /// The type of a field that is served as an id or a date, and whether the backend has confirmed it.
    pub async fn hidden_type(
        &self,
        remote: &Remote,
        field: &FieldPath,
    ) -> Asked<Option<(&'static str, bool)>> {
        let values = self.values(field);
        let Some((id, value)) = values.first() else {
            return Ok(None);
        };
        let Some(kind) =
            looks_like(value).filter(|kind| values.iter().all(|it| looks_like(it.1) == Some(kind)))
        else {
            return Ok(None);
        };
        if remote.dialect.typing().is_exact() {
            return Ok(value.is_object().then_some((kind, true)));
        }
        Ok(
            match remote.holds(id, field, json!({"$type": kind})).await? {
                Some(is_so) => is_so.then_some((kind, true)),
                None => Some((kind, false)),
            },
        )
    }

    /// What the gateway would make of the objects in these documents.
    pub async fn unstored(&self, remote: &Remote) -> Asked<UnstoredFields> {
        if remote.dialect.typing().is_exact() {
            return Ok(UnstoredFields::default());
        }
        let gateway = remote.site.gateway_client(&remote.db, &remote.name)?;
        let documents = Vec::from_iter(self.documents.iter().map(|it| &it.1));
        let found = UnstoredFields::in_whole(&gateway, documents.into_iter());
        remote.site.in_time(found).await
    }

    /// The id inside a field where the backend serves a document and stores only its id.
    pub async fn joined_id(
        &self,
        remote: &Remote,
        field: &FieldPath,
        unstored: &UnstoredFields,
        collections: &[String],
    ) -> Asked<Option<Value>> {
        let inner = self
            .first(field)
            .and_then(|(id, value)| Some((id, remote.id_of(value.as_object()?)?)));
        let Some((id, inner)) = inner else {
            return Ok(None);
        };
        let is_reference = remote.holds(id, field, json!({"$in": [inner]})).await?;
        // The id may be stored under another name, or where no query can ask for it.
        let is_joined = is_reference == Some(true)
            || ((unstored.joined.contains(field) || unstored.unsettled.contains(field))
                && collection_holding(remote, &inner, collections)
                    .await?
                    .is_some());
        Ok(is_joined.then_some(inner))
    }
}

/// An object that is no typed value, such as `{"$oid": …}`.
pub fn is_object(value: &Value) -> bool {
    value.is_object() && !is_typed_value(value)
}

pub fn looks_like(value: &Value) -> Option<&'static str> {
    match value.as_str() {
        Some(text) if is_object_id(text) => Some("objectId"),
        Some(text) => plain_date(text)
            .filter(|_| text.contains(':'))
            .map(|_| "date"),
        None if value.get("$oid").is_some() => Some("objectId"),
        None => value.get("$date").map(|_| "date"),
    }
}

/// A name without its letter case and separators.
pub fn folded(name: &str) -> String {
    name.chars()
        .filter(|it| it.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// The first of these collections that has a document with this id.
pub async fn collection_holding(
    remote: &Remote,
    id: &Value,
    collections: &[String],
) -> Asked<Option<String>> {
    for name in collections {
        if remote.beside(name).read(id).await?.is_some() {
            return Ok(Some(name.clone()));
        }
    }
    Ok(None)
}
