//! Asks which operators a backend takes, and what its schema makes of a field, by filters that match nothing.

use serde_json::{Value, json};

use super::client::Collection;
use super::facts::{Fact, ProbeResult, Unanswered};
use crate::document::FieldPath;
use crate::refusal::Refusal;

/// No date, id or boolean can be made of it.
const NONSENSE: &str = "docgate";

impl Collection {
    /// The filter for the documents that have a field. Brackets carry only text, which MongoDB takes as true.
    pub fn exists(&self, field: &FieldPath) -> Value {
        match self.dialect.has_filter_in_brackets() {
            true => json!({field.as_str(): {"$exists": "true"}}),
            false => json!({field.as_str(): {"$exists": true}}),
        }
    }

    /// Feathers takes none unless a service is set to, and mongoose none under `sanitizeFilter`.
    pub async fn takes_exists(&self) -> Result<bool, Refusal> {
        let filter = self.exists(&self.fields.id);
        Ok(
            !(self.dialect.has_filter_in_brackets() || self.filtering.runs_setters)
                || !self.rejects(Fact::RejectsExists, filter).await?,
        )
    }

    /// mongoose casts the operand of `$exists` only for a field with a type. MongoDB takes any.
    pub async fn has_type(&self, field: &FieldPath) -> Result<bool, Refusal> {
        let filter = json!({field.as_str(): {"$exists": NONSENSE}});
        self.rejects(Fact::IsInSchema(field), filter).await
    }

    pub async fn rejects_text(&self, field: &FieldPath) -> Result<bool, Refusal> {
        let filter = json!({field.as_str(): NONSENSE});
        self.rejects(Fact::RejectsText(field), filter).await
    }

    async fn rejects(&self, fact: Fact<'_>, filter: Value) -> Result<bool, Refusal> {
        if let Some(finding) = self.recall(fact) {
            return Ok(finding == ProbeResult::Yes);
        }
        let filter = json!({"$and": [self.with_ids(&[]), filter]});
        let is_rejected = match self.finds(filter).await? {
            // Many apps answer 500 to a failed cast.
            ProbeResult::Unanswered(Unanswered::Rejected(status))
                if matches!(status.as_u16(), 400 | 422 | 500) =>
            {
                true
            }
            ProbeResult::Unanswered(other) => return Err(self.unanswered(other)),
            ProbeResult::Yes | ProbeResult::No => false,
        };
        self.remember(fact, is_rejected.into());
        Ok(is_rejected)
    }
}
