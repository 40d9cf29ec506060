//! Asks the backend whether it stores the fields that it serves.

use serde_json::{Value, json};

use super::candidates::{CandidateFields, SampleDocument, VirtualKind};
use super::derived;
use super::objects::MEMBERS_ASKED;
use crate::document::{FieldPath, FieldType};
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{Fact, ProbeResult, Unanswered};
use crate::refusal::Refusal;

/// The most questions for one part of a response. Fields that are still unknown are not shown.
const MAX_QUESTIONS: usize = 64;
/// For the objects inside others, of which a map can have any number. The rest are asked about together.
const MAX_NESTED: usize = 16;
const FIELDS_AT_ONCE: usize = 30;
/// Brackets keep 20 clauses, and the id takes one.
const FIELDS_IN_BRACKETS: usize = 16;

type FieldsByDocument<'a> = Vec<(&'a Value, Vec<FieldPath>)>;

/// Asks about the candidates that are not known. Returns whether it ran out of questions.
pub async fn learn(
    collection: &Collection,
    candidates: &CandidateFields<'_>,
    is_write: bool,
) -> Result<bool, Refusal> {
    let is_open = |candidate, seen| match collection.recall(fact(candidate)) {
        None => true,
        // A write may be the first to store a field.
        Some(ProbeResult::No) => is_write,
        // This document may have a member that the last one lacked.
        Some(ProbeResult::Unanswered(_)) => !is_write && needs_proof(collection, candidate, seen),
        Some(ProbeResult::Yes) => false,
    };
    let open = Vec::from_iter(candidates.iter().filter(|it| is_open(it.0, it.1)));
    if open.is_empty() || collection.applies_filters().await? != ProbeResult::Yes {
        return Ok(false);
    }
    let takes_exists = collection.takes_exists().await?;
    let at_once = match collection.dialect.has_filter_in_brackets() {
        true => FIELDS_IN_BRACKETS,
        false => FIELDS_AT_ONCE,
    };
    let (mut budget, mut nested) = (MAX_QUESTIONS, 0..MAX_NESTED);
    let (mut by_document, mut by_member) = (FieldsByDocument::new(), Vec::new());
    for (candidate @ (field, suspected), seen) in open {
        let mut ask_together = |field: FieldPath| {
            let has_room = |it: &&mut (&Value, Vec<_>)| *it.0 == seen.id && it.1.len() < at_once;
            match by_document.iter_mut().find(has_room) {
                Some((_, fields)) => fields.push(field),
                None => by_document.push((&seen.id, vec![field])),
            }
        };
        let has_no_id = !matches!(suspected, VirtualKind::Joined(_));
        if *suspected == VirtualKind::Computed {
            ask_together(field.clone());
            continue;
        }
        if has_no_id && field.parent().is_some() && nested.next().is_none() {
            if !needs_proof(collection, candidate, seen) {
                continue;
            }
            if let Some(member) = seen.members(collection).pop().filter(|_| takes_exists) {
                ask_together(member.clone());
                by_member.push((candidate, seen, member));
                continue;
            }
        }
        collection
            .learn_embedded(candidate, seen, &mut budget)
            .await?;
    }
    if !takes_exists {
        collection.learn_by_selecting(&by_document).await?;
        return Ok(false);
    }
    let largest = by_document.iter().map(|it| it.1.len()).max().unwrap_or(1);
    // Brackets have no room for conditions inside an `$or` of documents.
    let documents = match collection.dialect.has_filter_in_brackets() {
        true => 1,
        false => (at_once / largest).max(1),
    };
    for group in by_document.chunks(documents) {
        collection.learn_stored(group, &mut budget).await?;
    }
    for (candidate, seen, member) in by_member {
        match collection.recall(Fact::Stores(&member)) {
            Some(ProbeResult::Yes) => _ = collection.remember(fact(candidate), ProbeResult::Yes),
            _ => {
                collection
                    .learn_embedded(candidate, seen, &mut budget)
                    .await?
            }
        }
    }
    Ok(budget == 0)
}

/// The fact that holds if the field is an ordinary stored one.
pub fn fact((field, suspected): &(FieldPath, VirtualKind)) -> Fact<'_> {
    match suspected {
        VirtualKind::Joined(_) => Fact::Embeds(field),
        VirtualKind::JoinedWithoutId => Fact::EmbedsWithoutId(field),
        VirtualKind::JoinedEmpty => Fact::HoldsNoReference(field),
        VirtualKind::Computed => Fact::Stores(field),
    }
}

/// Whether only the backend can tell the candidate from a joined document.
pub fn needs_proof(
    collection: &Collection,
    (field, suspected): &(FieldPath, VirtualKind),
    seen: &SampleDocument<'_>,
) -> bool {
    let is_declared = |it: FieldPath| collection.types.at(&it) == Some(FieldType::Object);
    let is_doubtful = match suspected {
        VirtualKind::JoinedWithoutId => true,
        // Cut to their ids, stored subdocuments would be lost when a client writes them back.
        VirtualKind::Joined(id_key) => {
            collection.dialect.runs_app_code() && seen.shows_more_than(id_key)
        }
        VirtualKind::JoinedEmpty | VirtualKind::Computed => false,
    };
    is_doubtful && !collection.fields.marks_joined_documents && !field.ancestors().any(is_declared)
}

impl Collection {
    async fn learn_embedded(
        &self,
        candidate: &(FieldPath, VirtualKind),
        seen: &SampleDocument<'_>,
        budget: &mut usize,
    ) -> Result<(), Refusal> {
        if *budget == 0 {
            return Ok(());
        }
        let finding = Box::pin(self.embeds(candidate, seen)).await?;
        // Each of its members has then been tried.
        let is_rejected = candidate.1 == VirtualKind::JoinedWithoutId
            && matches!(finding, Some(ProbeResult::Unanswered(_)));
        *budget = budget.saturating_sub(if is_rejected { MEMBERS_ASKED } else { 1 });
        if let Some(finding) = finding {
            self.remember(fact(candidate), finding);
        }
        Ok(())
    }

    /// For a backend that takes no `$exists`. It can show that a field is made from others, but not the reverse.
    async fn learn_by_selecting(&self, documents: &FieldsByDocument<'_>) -> Result<(), Refusal> {
        let (mut open, mut questions) = (documents.clone(), 0..MAX_QUESTIONS);
        while let Some((id, fields)) = open.pop().filter(|_| questions.next().is_some()) {
            let roots = Vec::from_iter(fields.iter().filter(|it| it.parent().is_none()).cloned());
            let made = match roots.is_empty() {
                true => None,
                false => derived::made_from_others(self, id, &roots).await?,
            };
            // A query schema rejects a selection for one field that it lacks.
            if made.is_none() && roots.len() > 1 {
                open.extend(roots.into_iter().map(|it| (id, vec![it])));
            }
            for field in &fields {
                let finding = match made.iter().flatten().any(|it| it == field) {
                    true => ProbeResult::No,
                    false => ProbeResult::Unanswered(Unanswered::Unreadable),
                };
                self.remember(Fact::Stores(field), finding);
            }
        }
        Ok(())
    }

    /// Under mongoose's `strictQuery`, a condition on an unknown field holds for any document.
    pub(super) async fn drops_unknown(&self) -> Result<bool, Refusal> {
        Ok(self.applies_filter_on(&self.unknown_field()).await? != ProbeResult::Yes)
    }

    /// Whether a member's top-level field takes a condition on any key at that depth, as a map's does.
    async fn takes_any_like(&self, member: &FieldPath) -> Result<bool, Refusal> {
        let unknown = self.unknown_field();
        let below = member.segments().skip(1).map(|_| unknown.as_str());
        let like = Vec::from_iter([member.root()].into_iter().chain(below));
        match FieldPath::parse(&like.join(".")) {
            Ok(path) if like.len() > 2 => {
                Ok(self.applies_filter_on(&path).await? == ProbeResult::Yes)
            }
            _ => Ok(false),
        }
    }

    pub(super) fn unknown_field(&self) -> FieldPath {
        FieldPath::parse("docgate_no_such_field").unwrap_or_else(|_| self.fields.id.clone())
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
            json!({"$and": Vec::from_iter(fields.iter().map(|it| self.exists(it)).chain([id]))})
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
                let drops_unknown = drops_unknown && !self.takes_any_like(field).await?;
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
                        self.finds(self.exists(field)).await?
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
        let is_part = |key| matches!(key, "low" | "high" | "unsigned" | "type" | "data");
        let is_part = field.segments().next_back().is_some_and(is_part);
        let Some(parent) = field.parent().filter(|_| is_part) else {
            return Ok(false);
        };
        let is_scalar = json!({parent.as_str(): {"$type": ["long", "binData", "timestamp"]}});
        Ok(
            self.finds(self.narrowed(id, &is_scalar)).await? == ProbeResult::Yes
                && self.applies_filter_on(&parent).await? == ProbeResult::Yes,
        )
    }
}
