//! Reads a backend's schema from its answer to a write that is sure to fail validation.

use http::{HeaderMap, HeaderValue, header};
use serde_json::{Value, json};

use crate::dialect::FieldRules;
use crate::document::{Document, FieldPath, is_position};
use crate::enforce::body::stream;
use crate::enforce::call::Call;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{Fact, Finding};
use crate::refusal::Refusal;

/// Is no id, date or number, and no stored value.
pub const NONSENSE: &str = "docgate checks the schema";

/// The schema, as far as one stored document lets it be asked.
pub struct Validator<'a> {
    pub call: &'a Call<'a>,
    pub collection: &'a Collection,
    pub stored: &'a Document,
}

impl Validator<'_> {
    /// `None` if the backend does not say.
    pub async fn is_read_only(&self, field: &FieldPath) -> Result<Option<bool>, Refusal> {
        let fact = Fact::IsReadOnly(field);
        if self.collection.recall(fact).is_none()
            && let Some(rules) = self.ask(field).await?
        {
            self.collection.remember(fact, rules.is_read_only.into());
        }
        Ok(self.collection.recall(fact).map(|it| it == Finding::Yes))
    }

    async fn ask(&self, field: &FieldPath) -> Result<Option<FieldRules>, Refusal> {
        let segments = field.segments().enumerate().collect::<Vec<_>>();
        let nest =
            |value, (depth, segment): &(usize, &str)| match *depth > 0 && is_position(segment) {
                true => json!([value]),
                false => json!({*segment: value}),
            };
        let Value::Object(body) = segments.iter().rev().fold(json!(NONSENSE), nest) else {
            return Ok(None);
        };
        let error = self.validate(body).await?;
        Ok(self.call.dialect.field_rules(&error, field))
    }

    /// The backend's objections to a body, which is not stored.
    pub async fn validate(&self, mut body: Document) -> Result<Value, Refusal> {
        // No schema takes this for an id, and MongoDB would not change the id if one did.
        body.insert(self.call.id_field().to_string(), json!([NONSENSE]));

        let mut headers: HeaderMap = self.call.headers.clone();
        let field = self.call.dialect.writes().versions.field();
        let version = field.and_then(|key| self.stored.get(key)?.as_str());
        let version = version.and_then(|etag| HeaderValue::try_from(etag).ok());
        headers.remove(header::IF_MATCH);
        headers.extend(version.map(|etag| (header::IF_MATCH, etag)));
        let (method, path) = (self.call.method.clone(), self.call.raw_path.to_owned());
        let answer = self
            .collection
            .check(method, path, headers, Some(body.into()));
        let (mut head, answer) = answer.await?.into_parts();
        let answer = stream::json(&mut head.headers, answer, self.collection.max_document).await;
        Ok(answer.unwrap_or_default())
    }
}
