//! Asks the backend whether it stores the fields that it serves.

use serde_json::{Value, json};

use super::candidates::{CandidateFields, SampleDocument, VirtualKind};
use super::derived;
use crate::document::FieldPath;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{Fact, ProbeResult};
use crate::refusal::Refusal;

/// The most requests for one part of a response. Fields that are still unknown are left out.
const MAX_QUESTIONS: usize = 64;
/// For the objects inside others, of which a map can have any number. The rest are asked about with later responses.
const MAX_NESTED: usize = 16;
const FIELDS_AT_ONCE: usize = 30;

/// Asks about the candidates that are not known. Returns whether it ran out of questions.
pub async fn learn(
    collection: &Collection,
    candidates: &CandidateFields,
    is_write: bool,
) -> Result<bool, Refusal> {
    // A write may be the first to store a field.
    let is_open = |fact| {
        collection
            .recall(fact)
            .is_none_or(|it| is_write && it == ProbeResult::No)
    };
    let mut open = Vec::from_iter(candidates.iter().filter(|it| is_open(fact(it.0))));
    let can_ask = open.is_empty() || collection.applies_filters().await? == ProbeResult::Yes;
    open.retain(|_| can_ask);
    let (mut budget, mut nested) = (MAX_QUESTIONS, 0..MAX_NESTED);
    let mut by_document: Vec<(&Value, Vec<FieldPath>)> = Vec::new();
    for (candidate @ (field, suspected), seen) in open {
        let has_room = |it: &&mut (&Value, Vec<_>)| *it.0 == seen.id && it.1.len() < FIELDS_AT_ONCE;
        if *suspected == VirtualKind::Computed {
            match by_document.iter_mut().find(has_room) {
                Some((_, fields)) => fields.push(field.clone()),
                None => by_document.push((&seen.id, vec![field.clone()])),
            }
        } else if *suspected == VirtualKind::JoinedWithoutId && field.parent().is_some() {
            if nested.next().is_some() {
                collection.remember(fact(candidate), collection.embeds(candidate, seen).await?);
            }
        } else if let Some(left) = budget.checked_sub(1) {
            budget = left;
            collection.remember(fact(candidate), collection.embeds(candidate, seen).await?);
        }
    }
    let largest = by_document.iter().map(|it| it.1.len()).max().unwrap_or(1);
    for group in by_document.chunks((FIELDS_AT_ONCE / largest).max(1)) {
        collection.learn_stored(group, &mut budget).await?;
    }
    Ok(budget == 0)
}

/// The fact that holds if the field is an ordinary stored one.
pub fn fact((field, suspected): &(FieldPath, VirtualKind)) -> Fact<'_> {
    match suspected {
        VirtualKind::Joined(_) => Fact::Embeds(field),
        VirtualKind::JoinedWithoutId => Fact::HoldsNoReference(field),
        VirtualKind::Computed => Fact::Stores(field),
    }
}

fn exists(field: &FieldPath) -> Value {
    json!({field.as_str(): {"$exists": true}})
}

impl Collection {
    /// Whether an object is stored where it is served.
    async fn embeds(
        &self,
        (field, suspected): &(FieldPath, VirtualKind),
        seen: &SampleDocument,
    ) -> Result<ProbeResult, Refusal> {
        let here = |filter| self.narrowed(&seen.id, &filter);
        let VirtualKind::Joined(id_key) = suspected else {
            let is_reference = here(json!({field.as_str(): {"$type": "objectId"}}));
            let is_joined = self.finds(is_reference).await? == ProbeResult::Yes
                && self.applies_filter_on(field).await? == ProbeResult::Yes;
            return Ok((!is_joined).into());
        };
        let (drops_unknown, mut members) = (self.drops_unknown().await?, Vec::new());
        for member in &seen.members {
            if !drops_unknown || self.applies_filter_on(member).await? != ProbeResult::No {
                members.push(exists(member));
            }
        }
        if members.is_empty() {
            return Ok(ProbeResult::No);
        }
        let (has_member, casts) = (json!({"$or": members}), self.filtering.runs_setters);
        match self.finds(here(has_member.clone())).await? {
            // An old document may hold a copy where the schema now has a reference, or a virtual.
            ProbeResult::Yes => {
                let id = field.join(id_key).unwrap_or_else(|_| field.clone());
                let is_joined = (casts && self.cannot_cast(field, json!({})).await?)
                    || derived::is_served_unloaded(self, &seen.id, field, &id).await?;
                Ok((!is_joined).into())
            }
            // A document that stores nothing there may only show a subdocument's default.
            ProbeResult::No
                if self.finds(here(exists(field))).await? == ProbeResult::No
                    && casts
                    && self.cannot_cast(field, json!("docgate")).await? =>
            {
                self.finds(has_member).await
            }
            finding => Ok(finding),
        }
    }

    /// Under mongoose's `strictQuery`, a condition on an unknown field holds for any document.
    async fn drops_unknown(&self) -> Result<bool, Refusal> {
        let unknown =
            FieldPath::parse("docgate_no_such_field").unwrap_or_else(|_| self.fields.id.clone());
        Ok(self.applies_filter_on(&unknown).await? != ProbeResult::Yes)
    }

    /// Finds out which of the fields that each of some documents shows are stored.
    async fn learn_stored(
        &self,
        documents: &[(&Value, Vec<FieldPath>)],
        budget: &mut usize,
    ) -> Result<(), Refusal> {
        let mut spend = || budget.checked_sub(1).map(|left| *budget = left).is_some();
        if !spend() {
            return Ok(());
        }
        let drops_unknown = self.drops_unknown().await?;
        let stores_all = documents.iter().map(|(id, fields)| {
            let id = self.with_ids(std::slice::from_ref(id));
            json!({"$and": Vec::from_iter(fields.iter().map(exists).chain([id]))})
        });
        let filter = match Vec::from_iter(stores_all).as_slice() {
            [only] => only.clone(),
            several => json!({"$or": several}),
        };
        let found = self.ask(Some(filter), documents.len()).await?;
        let found = found.map(|it| it.ids).unwrap_or_default();
        for (id, fields) in documents {
            let are_all_stored = found.contains(id);
            for field in fields {
                if (drops_unknown || !are_all_stored) && !spend() {
                    return Ok(());
                }
                let finding =
                    if drops_unknown && self.applies_filter_on(field).await? == ProbeResult::No {
                        ProbeResult::No
                    } else if are_all_stored {
                        ProbeResult::Yes
                    } else {
                        // This document may only show a default.
                        self.finds(exists(field)).await?
                    };
                let is_printed =
                    finding == ProbeResult::No && self.is_part_of_scalar(id, field).await?;
                self.remember(
                    Fact::Stores(field),
                    if is_printed {
                        ProbeResult::Yes
                    } else {
                        finding
                    },
                );
            }
        }
        Ok(())
    }

    /// Node.js prints some scalars as objects, such as a long as `low`, `high` and `unsigned`.
    async fn is_part_of_scalar(&self, id: &Value, field: &FieldPath) -> Result<bool, Refusal> {
        let Some(parent) = field.parent() else {
            return Ok(false);
        };
        let is_scalar = json!({parent.as_str(): {"$type": ["long", "binData", "timestamp"]}});
        Ok(
            self.finds(self.narrowed(id, &is_scalar)).await? == ProbeResult::Yes
                && self.applies_filter_on(&parent).await? == ProbeResult::Yes,
        )
    }
}
