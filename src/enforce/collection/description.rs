//! Holds a backend to what its operator has said of it, so that a wrong description ends in a refusal.

use http::StatusCode;
use serde_json::json;

use super::client::{Collection, Matches};
use super::errors;
use super::facts::{Fact, ProbeResult, Unanswered};
use crate::dialect::{DataRequest, Direction, Operation, Part};
use crate::policy::{Access, Grant};
use crate::refusal::{Cause, Refusal};

impl Collection {
    /// Every mask shows the id, and a client's sort and paging are forwarded, so none may be something else.
    pub async fn require_as_described(&self) -> Result<(), Refusal> {
        if self.recall(Fact::IsAsDescribed) == Some(ProbeResult::Yes) {
            return Ok(());
        }
        let is_usual_id = ["_id", "id"].contains(&self.fields.id.as_str());
        let first = match self.ask(None, 1).await? {
            Ok(found) if found.is_empty => return self.require_limit(&found).await,
            Ok(found) => found,
            // A collection need not have a list.
            Err(Unanswered::Rejected(status)) if is_usual_id => {
                // Any other status may be for this caller alone, or for a collection that is yet to be made.
                if status == StatusCode::METHOD_NOT_ALLOWED {
                    self.remember(Fact::IsAsDescribed, ProbeResult::Yes);
                }
                return Ok(());
            }
            Err(why) => return Err(self.unanswered(why)),
        };
        let is_found = match first.ids.first() {
            Some(id) => match self.get_by_id(id).await? {
                (StatusCode::OK, found) => {
                    found
                        .as_ref()
                        .and_then(|it| self.fields.id_of(it.as_object()?))
                        .as_ref()
                        == Some(id)
                }
                _ => is_usual_id,
            },
            None => false,
        };
        if !is_found {
            let fault = errors::wrong_layout(self.filtering);
            self.warn(&fault);
            return Err(Cause::Unmaskable.because(fault));
        }
        self.require_limit(&first).await?;
        // Every question about one document would find nothing, which reads as a "no".
        let ids = first.ids.get(..1).unwrap_or_default();
        if self.finds(self.with_ids(ids)).await? == ProbeResult::No {
            let check = "`api.id`, which must be the stored name: `_id` also where that is served as `id`; and \
                         `syntax = \"ejson\"` in `api.filter`, if the API does not cast an id";
            return Err(self.misconfigured(
                "does not find a document by a filter on its id",
                None,
                check,
            ));
        }
        // An API that took one of these for a condition on a field would find nothing.
        let first = DataRequest {
            sort: Some(vec![(self.fields.id.clone(), Direction::Ascending)]),
            skip: Some(0),
            page: Some(1),
            ..self.dialect.probe(1)
        };
        if self.list(first).await?.is_ok_and(|it| it.is_empty) {
            let check = "`api.sort`, `api.select`, `api.limit`, `api.skip` and `api.page`";
            return Err(self.misconfigured(
                "finds nothing when it is asked for its first page",
                None,
                check,
            ));
        }
        self.remember(Fact::IsAsDescribed, ProbeResult::Yes);
        Ok(())
    }

    /// An API that took the limit for a condition on a field would find other documents with another.
    async fn require_limit(&self, first: &Matches) -> Result<(), Refusal> {
        if self.dialect.name_of(Part::Limit).is_empty() {
            return Ok(());
        }
        let limit = (!first.is_empty).then_some(2);
        let more = self
            .list(DataRequest {
                limit,
                ..self.dialect.probe(1)
            })
            .await?;
        let is_limit = match (first.ids.as_slice(), more) {
            ([], more) => more.is_ok_and(|it| it.ids.is_empty()),
            ([id], Ok(more)) => more.ids.contains(id),
            // The second document may be too large to read.
            ([_], Err(_)) => true,
            _ => false,
        };
        (is_limit.then_some(())).ok_or_else(|| {
            self.misconfigured(
                "does not limit a list by the described parameter",
                None,
                "`api.limit`",
            )
        })
    }

    /// Where a document lacks a tested field, only the backend can say whether a rule covers it. If it could
    /// not be asked, the answer would show that a hidden field is missing.
    pub async fn require_askable(
        &self,
        access: &Access,
        operation: Operation,
    ) -> Result<(), Refusal> {
        // A list carries the whole filter, and is refused if that cannot be.
        let is_list = operation == Operation::List;
        let mut filters = Vec::from_iter((!is_list).then(|| access.filter()).flatten());
        if access.fields_always() != access.fields_ever() {
            let tested = |rule: &Grant| Some(rule.documents.as_ref()?.json().clone());
            filters.extend(access.grants.iter().filter_map(tested));
            filters.extend(
                access
                    .denies
                    .iter()
                    .filter_map(tested)
                    .map(|it| json!({"$nor": [it]})),
            );
        }
        for filter in filters {
            match !is_list && self.is_too_long(&filter) {
                true => Box::pin(self.require_askable_in_parts(&filter)).await?,
                false => self.try_to_write(self.pushed_down(&filter).await??)?,
            }
        }
        Ok(())
    }

    /// An API that takes the filter for a condition on a field finds nothing, whatever it says. That would
    /// pass every other probe, and make each lookup empty.
    pub(super) async fn finds_all(&self) -> Result<bool, Refusal> {
        if let Some(finding) = self.recall(Fact::FindsAll) {
            return Ok(finding == ProbeResult::Yes);
        }
        let all = json!({self.fields.id.as_str(): {"$nin": []}});
        let finding = match self.finds(all).await? {
            ProbeResult::Yes => ProbeResult::Yes,
            _ if self.find_a_document().await? == ProbeResult::No => return Ok(true),
            _ => ProbeResult::No,
        };
        Ok(self.remember(Fact::FindsAll, finding) == ProbeResult::Yes)
    }
}
