//! The documents that a probe makes, changes and removes. It writes to no other.

use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};

use super::report::{Level, ProbeReport};
use crate::dialect::{DataRequest, Endpoint, Existence, Operation, documents_in, percent_decode};
use crate::discover::quote::name;
use crate::discover::remote::{Remote, id_text, page};
use crate::discover::sample::{is_object, looks_like};
use crate::discover::site::{Asked, RawAnswer};
use crate::document::{Document, FieldPath, is_object_id, set_at};

pub const PATCH: Operation = Operation::Update(Existence::Present);
pub const PUT: Operation = Operation::Replace(Existence::Present);
const MARK: &str = "docgateprobe";

pub struct Scratch<'a> {
    remote: &'a Remote,
    made: Vec<Value>,
    /// Whether a create may have stored a document whose id is not known.
    has_lost_one: bool,
}

/// A word that no document has, and that `lowercase`, `trim` and a text index leave whole.
pub fn marker() -> String {
    format!("{MARK}{:010}", fastrand::u32(..))
}

pub fn is_marked(value: &Value) -> bool {
    value.as_str().is_some_and(|it| it.starts_with(MARK))
}

/// A body with one more field.
pub fn with(mut body: Document, field: &FieldPath, value: &Value) -> Document {
    // Where the body has a scalar in the place of its object, it stays as it is.
    set_at(&mut body, field, value.clone()).ok();
    body
}

/// A new value of the same kind, which has nothing of the stored one. A date or a list has none.
pub fn made_up_like(like: &Value) -> Option<Value> {
    let id = || format!("{:024x}", fastrand::u128(..) >> 32);
    Some(match like {
        Value::String(_) if looks_like(like) == Some("objectId") => id().into(),
        _ if looks_like(like).is_some() => return like.get("$oid").map(|_| json!({"$oid": id()})),
        Value::String(text) if text.contains('@') => format!("{}@example.invalid", marker()).into(),
        Value::String(_) => marker().into(),
        Value::Number(_) => 1.into(),
        Value::Bool(_) => false.into(),
        Value::Object(members) if is_object(like) => members
            .iter()
            .filter_map(|(key, it)| Some((key.clone(), made_up_like(it)?)))
            .collect(),
        _ => return None,
    })
}

impl<'a> Scratch<'a> {
    pub fn new(remote: &'a Remote) -> Self {
        Self {
            remote,
            made: Vec::new(),
            has_lost_one: false,
        }
    }

    /// The new document's id, or the answer that has none.
    pub async fn create(&mut self, body: Document) -> Asked<Result<Value, Option<RawAnswer>>> {
        let marked = body
            .iter()
            .find(|it| is_marked(it.1))
            .map(|it| (it.0.clone(), it.1.clone()));
        let request = DataRequest {
            body: Some(body.into()),
            ..DataRequest::new(Endpoint::bare(Operation::Insert))
        };
        let had_lost_one = std::mem::replace(&mut self.has_lost_one, true);
        let answer = self.remote.send(request, HeaderMap::new()).await?;
        let stored = answer.as_ref().filter(|it| it.status.is_success());
        let mut id = stored.and_then(|it| self.id_in(it));
        // A hook can fail after the document is stored.
        let may_be_stored = answer
            .as_ref()
            .is_some_and(|it| !it.status.is_client_error());
        if let Some((key, value)) = marked.filter(|_| may_be_stored && id.is_none()) {
            let found = self
                .remote
                .list(page(Some(json!({&key: {"$in": [&value]}})), 1))
                .await?;
            let mut documents = found.iter().flat_map(|it| &it.documents);
            id = documents
                .find(|it| it.get(&key) == Some(&value))
                .and_then(|it| self.remote.id_of(it));
        }
        self.has_lost_one = had_lost_one || (stored.is_some() && id.is_none());
        self.made.extend(id.clone());
        Ok(id.ok_or(answer))
    }

    fn id_in(&self, answer: &RawAnswer) -> Option<Value> {
        let (remote, shape) = (
            self.remote,
            self.remote.dialect.shape(Operation::Insert, None),
        );
        let in_body = answer
            .ok()
            .and_then(|it| remote.id_of(documents_in(shape, it).unwrap_or(it).as_object()?));
        in_body.or_else(|| {
            let (collection, last) = answer.header("location")?.rsplit_once('/')?;
            let id = percent_decode(last)
                .ok()
                .filter(|it| !it.is_empty() && collection.ends_with(&remote.path))?;
            Some(if remote.dialect.typing().is_exact() && is_object_id(&id) {
                json!({"$oid": id})
            } else {
                json!(id)
            })
        })
    }

    /// With the `If-Match` that the backend wants.
    pub async fn write(
        &self,
        operation: Operation,
        id: &Value,
        body: Option<Document>,
    ) -> Asked<StatusCode> {
        let current = self.remote.read(id).await?;
        let etag = current.as_ref().and_then(|it| it.get("_etag")?.as_str());
        self.write_if(operation, id, body, etag).await
    }

    pub async fn write_if(
        &self,
        operation: Operation,
        id: &Value,
        body: Option<Document>,
        etag: Option<&str>,
    ) -> Asked<StatusCode> {
        let headers =
            HeaderMap::from_iter(etag.and_then(|it| Some((header::IF_MATCH, it.parse().ok()?))));
        let request = DataRequest {
            body: body.map(Value::Object),
            ..self.remote.by_id(operation, id)
        };
        Ok(self
            .remote
            .send(request, headers)
            .await?
            .map_or(StatusCode::BAD_REQUEST, |it| it.status))
    }

    /// Whether the backend lets a document be removed. Until it has, no second one is made.
    pub async fn remove(&mut self, id: &Value) -> Asked<bool> {
        let status = self.write(Operation::Delete, id, None).await?;
        let is_gone = status.is_success() && self.remote.read(id).await?.is_none();
        self.made.retain(|it| !is_gone || it != id);
        Ok(is_gone)
    }

    pub async fn clean_up(mut self, report: &mut ProbeReport) {
        for id in self.made.clone() {
            if !self.remove(&id).await.unwrap_or(false) {
                let id = id_text(&id);
                report.add(
                    Level::Problem,
                    "cleanup",
                    format!("the probe's own document {} could not be deleted", name(id)),
                    "delete it by hand",
                );
            }
        }
        if self.has_lost_one {
            let help = format!("delete any document with a text that starts with `{MARK}`");
            report.add(
                Level::Problem,
                "cleanup",
                "a create did not say which document it has made, if any",
                help,
            );
        }
        report.ran("cleanup");
    }
}
