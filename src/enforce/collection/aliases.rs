//! With `translateAliases`, mongoose takes another name for a field in a query, which a mask knows nothing of.

use std::collections::BTreeSet;

use serde_json::json;

use super::client::Collection;
use super::facts::{Fact, ProbeResult};
use crate::dialect::DataRequest;
use crate::document::{FieldPath, Filter};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

/// Fields of one query that the backend is asked about.
const MAX_QUESTIONS: usize = 32;

impl Collection {
    /// Refuses a client's query that may name a hidden field by an alias.
    pub async fn refuse_aliases(&self, query: &DataRequest, read: &Access) -> Result<(), Refusal> {
        let names_none = query.filters.is_empty() && query.revealed_fields().next().is_none();
        if !self.filtering.runs_setters || names_none {
            return Ok(());
        }
        // A rule that lists the fields to show has named an alias on purpose.
        let visible = read.fields_always();
        if visible.is_all() || !visible.has_unlisted() {
            return Ok(());
        }
        let filtered = (query.filters.iter())
            .filter_map(|it| Filter::parse(it).ok()?.without_search().0.fields().ok());
        let revealed = query.revealed_fields().map(|it| it.1.clone());
        let mut questions = 0..MAX_QUESTIONS;
        for field in BTreeSet::from_iter(filtered.flatten().chain(revealed)) {
            if self.fields.contains(field.root()) || self.types.declares(&field) {
                continue;
            }
            let fact = Fact::IsTranslated(&field);
            let finding = match self.recall(fact) {
                Some(finding) => finding,
                None if questions.next().is_none() => {
                    return Err(Cause::Unenforceable.because(
                        "the query names too many fields to check at once; send it again",
                    ));
                }
                None => self.remember(fact, Box::pin(self.is_translated(&field)).await?.into()),
            };
            if finding == ProbeResult::Yes {
                return Err(Cause::Forbidden.because(format!(
                    "the upstream takes `{field}` for another field, which may be hidden; use that field's own \
                     name, or, if it is visible, declare `{field}` in `upstream.schema.{}.types`",
                    self.name
                )));
            }
        }
        Ok(())
    }

    /// Whether a document is found by a name that it does not store. mongoose translates none in `$expr`.
    async fn is_translated(&self, field: &FieldPath) -> Result<bool, Refusal> {
        let found = self
            .ask(Some(json!({field.as_str(): {"$exists": true}})), 1)
            .await?;
        let Some(id) = found.ok().and_then(|it| it.ids.into_iter().next()) else {
            return Ok(false);
        };
        let lacks_it = json!({"$expr": {"$eq": [{"$type": format!("${field}")}, "missing"]}});
        Ok(
            self.finds(self.narrowed(&id, &lacks_it)).await? == ProbeResult::Yes
                && self.applies_filter_on(field).await? == ProbeResult::Yes,
        )
    }
}
