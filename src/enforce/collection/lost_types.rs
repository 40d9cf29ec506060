//! A filter that travels as text or plain JSON means what the policy does only if the backend casts its
//! values back. Where it does not, `qty` "is not 5" holds for 5. So that is tried on a stored value first.

use serde_json::{Value, json};

use super::client::Collection;
use super::facts::{Fact, ProbeResult, Unanswered};
use crate::dialect::{DataRequest, Endpoint, LostTypes, Operation};
use crate::document::{
    FieldPath, FieldType, conjuncts, date_millis, is_object_id, is_typed_value, plain_date,
    values_at,
};
use crate::enforce::values::items;
use crate::refusal::Refusal;

/// A comparison with a value that the backend has to cast.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CastComparison {
    field: FieldPath,
    kind: &'static str,
    /// Whether missing the value lets a document in.
    is_negated: bool,
}

const ID: &str = "an ObjectId";
const DATE: &str = "a date";
const NUMBER: &str = "a number";
const FLAG: &str = "true or false";
const OTHER: &str = "a value that JSON lacks";

impl Collection {
    /// The refusal of a filter whose values the backend would not compare as their types.
    pub(super) async fn refusal_of_types(
        &self,
        filter: &Value,
    ) -> Result<Option<Refusal>, Refusal> {
        let Some(lost) = self.filtering.lost_types else {
            return Ok(None);
        };
        let mut comparisons = Vec::new();
        let mut clauses = conjuncts(filter.clone());
        // Each dialect has a way to find one document by its id.
        if let Some(at) = clauses.iter().position(|it| self.names_one_id(it)) {
            clauses.remove(at);
        }
        collect(&clauses.into(), None, false, lost, &mut comparisons);
        comparisons.sort_unstable();
        comparisons.dedup();
        for CastComparison {
            field,
            kind,
            is_negated,
        } in comparisons
        {
            let is_cast = self.types.at(&field) == Some(FieldType::String)
                || match self.finds_served(&field, kind).await? {
                    ProbeResult::Unanswered(_) => {
                        !is_negated || !self.takes_text(&field, "docgate").await?
                    }
                    finding => finding == ProbeResult::Yes,
                };
            if !is_cast {
                let check = match lost {
                    LostTypes::BeyondJson => {
                        "that the API casts the filter, or reads it as extended JSON with `syntax = \"ejson\"` in `api.filter`"
                    }
                    LostTypes::All => {
                        "that the API has a schema for its queries, with the type of the field"
                    }
                };
                return Ok(Some(self.misconfigured(
                    &format!("would not read {kind} in the policy's filter as one"),
                    Some(&field),
                    check,
                )));
            }
        }
        Ok(None)
    }

    fn names_one_id(&self, clause: &Value) -> bool {
        let is_id = |value: &Value| value.is_string() || is_typed_value(value);
        clause
            .get(self.fields.id.as_str())
            .is_some_and(|condition| {
                let listed = condition
                    .get("$in")
                    .filter(|it| json!({"$in": it}) == *condition);
                is_id(condition) || listed.is_some_and(|it| matches!(items(it), [id] if is_id(id)))
            })
    }

    /// Whether the backend may find a document by its id only when asked for that one alone.
    pub async fn misses_ids_in_lists(&self, ids: &[Value]) -> Result<bool, Refusal> {
        let is_at_risk = self.filtering.lost_types.is_some()
            && ids.iter().any(|it| it.as_str().is_some_and(is_object_id));
        Ok(is_at_risk && self.finds_served(&self.fields.id, ID).await? == ProbeResult::No)
    }

    /// Unanswered if the first page has no value of this kind there.
    async fn finds_served(
        &self,
        field: &FieldPath,
        kind: &'static str,
    ) -> Result<ProbeResult, Refusal> {
        let fact = Fact::FindsServed(field, kind);
        if let Some(finding) = self.recall(fact) {
            return Ok(finding);
        }
        let request = DataRequest {
            limit: Some(25),
            ..DataRequest::new(Endpoint::bare(Operation::List))
        };
        let documents = self
            .page(request)
            .await?
            .map(|it| it.documents)
            .unwrap_or_default();
        let is_alike = |value: &&Value| match (kind, value.as_str()) {
            (ID, text) => text.is_some_and(is_object_id),
            (DATE, text) => text.and_then(plain_date).is_some(),
            (NUMBER, _) => value.is_number(),
            (FLAG, _) => value.is_boolean(),
            (_, text) => text.is_some(),
        };
        let finding = match documents
            .iter()
            .flat_map(|it| values_at(it, field))
            .find(is_alike)
        {
            Some(value) => {
                self.finds(json!({field.as_str(): {"$in": [value, value]}}))
                    .await?
            }
            // It may have one in a moment.
            None if documents.is_empty() => return Ok(NO_SAMPLE),
            None => NO_SAMPLE,
        };
        Ok(self.remember(fact, finding))
    }
}

const NO_SAMPLE: ProbeResult = ProbeResult::Unanswered(Unanswered::Unreadable);

/// `field` is the one whose condition `filter` is, if any.
fn collect(
    filter: &Value,
    field: Option<&FieldPath>,
    is_negated: bool,
    lost: LostTypes,
    found: &mut Vec<CastComparison>,
) {
    for value in items(filter) {
        let Some(members) = value.as_object().filter(|_| !is_typed_value(value)) else {
            let compared = field.zip(kind_of(value, lost));
            found.extend(compared.map(|(field, kind)| CastComparison {
                field: field.clone(),
                kind,
                is_negated,
            }));
            continue;
        };
        for (key, operand) in members {
            let below = FieldPath::member(field, key).ok();
            match key.as_str() {
                "$nor" | "$not" | "$ne" | "$nin" => {
                    collect(operand, field, !is_negated, lost, found)
                }
                "$exists" | "$type" | "$size" | "$mod" | "$regex" | "$options" => {}
                _ if key.starts_with('$') => collect(operand, field, is_negated, lost, found),
                _ => collect(operand, below.as_ref(), is_negated, lost, found),
            }
        }
    }
}

/// `None` if the value needs no cast.
fn kind_of(value: &Value, lost: LostTypes) -> Option<&'static str> {
    let is_number = value.is_number()
        || ["$numberInt", "$numberLong", "$numberDouble"]
            .iter()
            .any(|it| value.get(it).is_some());
    match value {
        // A lookup's ObjectIds are served as text.
        Value::String(text) => is_object_id(text).then_some(ID),
        Value::Bool(_) => (lost == LostTypes::All).then_some(FLAG),
        _ if is_number => (lost == LostTypes::All).then_some(NUMBER),
        _ if value.get("$oid").is_some() => Some(ID),
        _ if date_millis(value).is_some() => Some(DATE),
        _ => value.is_object().then_some(OTHER),
    }
}
