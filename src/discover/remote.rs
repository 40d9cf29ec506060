//! One collection of a running backend, asked in its dialect.

use http::HeaderMap;
use serde_json::{Value, json};

use super::site::{Asked, RawAnswer, Site};
use crate::dialect::{DataRequest, Dialect, Endpoint, Operation, documents_in, encode_segment};
use crate::document::{Document, FieldPath, is_object_id, text_of};

/// How many documents stand for a collection.
pub const SAMPLE_SIZE: usize = 50;

pub struct Remote {
    pub site: Site,
    pub dialect: &'static dyn Dialect,
    pub db: String,
    pub name: String,
    /// Below the upstream's URL, percent-encoded.
    pub path: String,
}

pub struct Listed {
    pub documents: Vec<Document>,
    pub total: Option<u64>,
}

impl Remote {
    pub fn new(site: &Site, db: &str, name: &str) -> Self {
        Self {
            path: (site.config().collections).path(&encode_segment(name), &encode_segment(db)),
            dialect: site.dialect(),
            site: site.clone(),
            db: db.to_owned(),
            name: name.to_owned(),
        }
    }

    pub fn beside(&self, name: &str) -> Self {
        Self::new(&self.site, &self.db, name)
    }

    pub fn id_field(&self) -> &'static FieldPath {
        &self.dialect.fields().id
    }

    pub fn id_of(&self, document: &Document) -> Option<Value> {
        self.dialect.fields().id_of(document)
    }

    /// `None` if the dialect cannot write the request.
    pub async fn send(
        &self,
        request: DataRequest,
        mut headers: HeaderMap,
    ) -> Asked<Option<RawAnswer>> {
        let Ok(encoded) = self.dialect.encode(request) else {
            return Ok(None);
        };
        let target = encoded.target(&format!("{}{}", self.path, encoded.path), &mut headers);
        let answer = self
            .site
            .request(encoded.method, &target, headers, encoded.body);
        answer.await.map(Some)
    }

    /// `None` if the backend rejects the request, or answers in another layout.
    pub async fn list(&self, request: DataRequest) -> Asked<Option<Listed>> {
        let answer = self.send(request, HeaderMap::new()).await?;
        Ok(answer.and_then(|it| self.listed(&it)))
    }

    pub fn listed(&self, answer: &RawAnswer) -> Option<Listed> {
        let json = answer.ok()?;
        let documents =
            documents_in(self.dialect.shape(Operation::List, None), json)?.as_array()?;
        let documents = documents
            .iter()
            .take(SAMPLE_SIZE)
            .map(|it| it.as_object().cloned());
        let in_header = answer
            .header("x-total-count")
            .and_then(|it| it.parse().ok());
        Some(Listed {
            documents: documents.collect::<Option<_>>()?,
            total: self.dialect.total(json).max(in_header),
        })
    }

    /// Whether any document matches; `None` if the backend does not say.
    pub async fn finds(&self, filter: Value) -> Asked<Option<bool>> {
        let listed = self.list(page(Some(filter), 1)).await?;
        Ok(listed.map(|it| !it.documents.is_empty()))
    }

    /// Whether one document's field meets a condition.
    pub async fn holds(
        &self,
        id: &Value,
        field: &FieldPath,
        condition: Value,
    ) -> Asked<Option<bool>> {
        self.finds(json!({"$and": [self.with_id(id), {field.as_str(): condition}]}))
            .await
    }

    pub fn with_id(&self, id: &Value) -> Value {
        json!({self.id_field().as_str(): {"$in": [id]}})
    }

    pub fn nothing(field: &FieldPath) -> Value {
        json!({"$or": [{field.as_str(): {"$in": []}}]})
    }

    pub fn by_id(&self, operation: Operation, id: &Value) -> DataRequest {
        let mut request = DataRequest::new(Endpoint::bare(operation));
        request.endpoint.id = Some(id_text(id));
        let id_type = match id {
            Value::Number(_) => Some("number"),
            Value::String(text) if is_object_id(text) => Some("string"),
            _ => None,
        };
        let id_type = id_type.filter(|_| self.dialect.typing().is_exact());
        request
            .other
            .extend(id_type.map(|it| ("id_type".to_owned(), it.to_owned())));
        request
    }

    pub async fn get(&self, id: &Value) -> Asked<Option<RawAnswer>> {
        self.send(self.by_id(Operation::Read, id), HeaderMap::new())
            .await
    }

    /// The document with this id, if its own path serves it.
    pub async fn read(&self, id: &Value) -> Asked<Option<Document>> {
        let shape = self.dialect.shape(Operation::Read, None);
        let answer = self.get(id).await?;
        let document = answer.and_then(|it| documents_in(shape, it.ok()?)?.as_object().cloned());
        Ok(document.filter(|it| self.id_of(it).as_ref() == Some(id)))
    }

    /// What is served at a segment below the collection that is no id.
    pub async fn describe(&self, segment: &str) -> Asked<Option<Value>> {
        Ok(self
            .site
            .get(&format!("{}/{segment}", self.path))
            .await?
            .ok()
            .cloned())
    }
}

/// An id as a path has it, before percent-encoding.
pub fn id_text(id: &Value) -> String {
    text_of(id.get("$oid").unwrap_or(id)).into_owned()
}

pub fn page(filter: Option<Value>, limit: usize) -> DataRequest {
    DataRequest {
        restriction: filter,
        limit: Some(limit as u64),
        ..DataRequest::new(Endpoint::bare(Operation::List))
    }
}
