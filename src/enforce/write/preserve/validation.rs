//! Reads a backend's schema from its answer to a write that is sure to fail validation.

use http::{HeaderMap, HeaderValue, header};
use serde_json::{Value, json};

use crate::dialect::{FieldRules, with_query};
use crate::document::{Document, FieldPath, is_position};
use crate::enforce::body::stream;
use crate::enforce::collection::{Collection, Fact, ProbeResult};
use crate::enforce::request::RoutedRequest;
use crate::refusal::Refusal;

/// Not valid as an id, a date or a number, and unlike any stored value.
pub const INVALID_VALUE: &str = "docgate checks the schema";

/// The schema, as far as one stored document lets it be asked.
#[derive(Clone, Copy)]
pub struct Validator<'a> {
    pub request: &'a RoutedRequest<'a>,
    pub collection: &'a Collection,
    pub stored: &'a Document,
}

impl Validator<'_> {
    /// Whether the stored document matches a filter. `None` if the backend does not say.
    pub async fn matches(&self, filter: &Value) -> Result<Option<bool>, Refusal> {
        match self.collection.fields.id_of(self.stored) {
            Some(id) => self.collection.matches_unprobed(&id, filter).await,
            None => Ok(None),
        }
    }

    /// `None` if the backend does not say.
    pub async fn is_read_only(&self, field: &FieldPath) -> Result<Option<bool>, Refusal> {
        let fact = Fact::IsReadOnly(field);
        if self.collection.recall(fact).is_none()
            && let Some(rules) = self.ask(field).await?
        {
            self.collection.remember(fact, rules.is_read_only.into());
        }
        Ok(self
            .collection
            .recall(fact)
            .map(|it| it == ProbeResult::Yes))
    }

    async fn ask(&self, field: &FieldPath) -> Result<Option<FieldRules>, Refusal> {
        let segments = field.segments().enumerate().collect::<Vec<_>>();
        let nest =
            |value, (depth, segment): &(usize, &str)| match *depth > 0 && is_position(segment) {
                true => json!([value]),
                false => json!({*segment: value}),
            };
        let Value::Object(body) = segments.iter().rev().fold(json!(INVALID_VALUE), nest) else {
            return Ok(None);
        };
        let error = self.validate(body).await?;
        Ok(self.request.dialect.field_rules(&error, field))
    }

    /// The backend's objections to a body, which is not stored.
    pub async fn validate(&self, mut body: Document) -> Result<Value, Refusal> {
        // No schema takes this for an id, and MongoDB would not change the id if one did.
        body.insert(self.request.id_field().to_string(), json!([INVALID_VALUE]));

        let mut headers: HeaderMap = self.request.headers.clone();
        let field = self.request.dialect.writes().versions.field();
        let version = field.and_then(|key| self.stored.get(key)?.as_str());
        let version = version.and_then(|etag| HeaderValue::try_from(etag).ok());
        headers.remove(header::IF_MATCH);
        headers.extend(version.map(|etag| (header::IF_MATCH, etag)));
        let (method, path) = (
            self.request.method.clone(),
            with_query(self.request.raw_path, &self.request.passed),
        );
        let answer = self
            .collection
            .check(method, path, headers, Some(body.into()));
        let (mut head, answer) = answer.await?.into_parts();
        let answer = stream::json(&mut head.headers, answer, self.collection.max_document).await;
        Ok(answer.unwrap_or_default())
    }
}
