//! Decides which rules cover the documents that a backend has served.
//!
//! Both sides may test a document. A "no" from either stands, and what the gateway cannot decide,
//! the backend's list does. So a document is reachable by id exactly when the list would hold it.

use serde_json::{Value, json};

use super::client::Collection;
use crate::document::{Document, FieldSet, Reading, Verdict, value_at};
use crate::enforce::values::is_void;
use crate::policy::{Access, Condition, Effect, Grant, Matchable};
use crate::refusal::Refusal;

/// The most rules that the backend is asked about. A further grant gives nothing, and a deny applies.
const MAX_QUESTIONS: usize = 128;
/// The most disagreements with the backend that are looked into at once. One more fails the response.
const MAX_DISPUTES: usize = 256;

/// What the backend has said about one document.
#[derive(Clone, Default)]
pub struct BackendAnswers {
    /// The filter of the whole access matches it.
    pub is_covered: bool,
    /// It matches because a stored value differs from the served one.
    is_served_otherwise: bool,
    /// A join serves null, or an empty list, for references to missing documents.
    may_drop_references: bool,
    rules: Vec<(Effect, Condition, bool)>,
}

/// A document under one access, with all that is known of it.
#[derive(Clone, Copy)]
pub struct TestedDocument<'a> {
    pub access: &'a Access,
    pub document: &'a Document,
    pub reading: Reading,
    pub answers: &'a BackendAnswers,
}

impl BackendAnswers {
    pub fn covered(is_covered: bool) -> Self {
        Self {
            is_covered,
            ..Self::default()
        }
    }
}

impl TestedDocument<'_> {
    /// The fields that the access covers in the document; `None` if it does not cover it.
    pub fn fields(&self) -> Option<FieldSet> {
        (self.access.fields_in(self)).or_else(|| {
            (self.answers.is_covered && self.own_verdict() != Verdict::No)
                .then(|| self.access.fields_always())
        })
    }

    fn own_verdict(&self) -> Verdict {
        if self.answers.is_served_otherwise {
            return Verdict::Unknown;
        }
        self.access.covers(&(self.document, self.reading))
    }

    /// Whether the rule tests a field from which a join may have dropped references.
    fn may_lack_references(&self, rule: &Grant) -> bool {
        let mut tested = rule
            .documents
            .iter()
            .filter_map(Condition::fields)
            .flatten();
        self.answers.may_drop_references
            && tested.any(|field| value_at(self.document, &field).is_some_and(is_void))
    }

    fn is_undecided(&self) -> bool {
        !self.answers.is_covered
            && self.access.covers(self) != Verdict::Yes
            && self.own_verdict() != Verdict::No
    }

    /// Whether asking the backend about this rule could still give the caller more.
    fn is_undecided_on(&self, rule: &Grant, effect: Effect) -> bool {
        let against = Verdict::from(effect == Effect::Deny);
        self.matches(rule, effect) == Verdict::Unknown
            && rule.test(self.document, self.reading) != against
    }

    fn answer(&self, rule: &Grant, effect: Effect) -> Option<bool> {
        let BackendAnswers {
            is_covered, rules, ..
        } = self.answers;
        match effect {
            Effect::Deny if *is_covered && rule.fields.is_all() => Some(false),
            Effect::Allow if *is_covered && self.access.grants.len() == 1 => Some(true),
            _ => (rules.iter())
                .find(|it| it.0 == effect && Some(&it.1) == rule.documents.as_ref())
                .map(|it| it.2),
        }
    }
}

impl Matchable for TestedDocument<'_> {
    fn matches(&self, rule: &Grant, effect: Effect) -> Verdict {
        let Some(answer) = self.answer(rule, effect).map(Verdict::from) else {
            // Unasked, a verdict counts only if no collation could make the backend disagree.
            let sure = match self.reading {
                Reading::Served => Reading::Collated,
                whole => whole,
            };
            let verdict = rule.test(self.document, sure);
            let is_favourable = verdict == Verdict::from(effect == Effect::Allow);
            return match is_favourable && self.may_lack_references(rule) {
                true => Verdict::Unknown,
                false => verdict,
            };
        };
        match rule.test(self.document, self.reading) {
            own if own == answer || own == Verdict::Unknown => answer,
            _ => Verdict::Unknown,
        }
    }
}

/// Asks the backend what the gateway cannot decide about these documents, and adds to `answers`:
/// whether the access covers each and, if `per_rule`, which of its rules do.
pub async fn ask_backend(
    collection: &Collection,
    access: &Access,
    per_rule: bool,
    documents: &[&Document],
    answers: &mut [BackendAnswers],
) -> Result<(), Refusal> {
    for answers in &mut *answers {
        answers.may_drop_references =
            collection.filtering.runs_setters || collection.dialect.is_described();
    }
    let mut questions = Questions {
        collection,
        access,
        documents,
        answers,
    };
    let open = questions.select(|tested| tested.is_undecided());
    if !open.is_empty()
        && let Some(condition) = access.condition()
    {
        let note = |answers: &mut BackendAnswers, matches| answers.is_covered = matches;
        questions
            .ask(&condition, condition.json(), &open, note)
            .await?;
    }
    let disputed = questions.select(|it| it.answers.is_covered && it.own_verdict() == Verdict::No);
    for position in disputed.into_iter().take(MAX_DISPUTES) {
        questions.explain_dispute(position).await?;
    }
    if !per_rule {
        return Ok(());
    }

    let denies = access.denies.iter().map(|deny| (deny, Effect::Deny));
    let grants = access.grants.iter().map(|grant| (grant, Effect::Allow));
    // An answer about one rule changes which fields a document shows, not whether it is covered.
    let covered = questions.select(|it| it.fields().is_some());
    let mut asked = 0;
    for (rule, effect) in Vec::from_iter(denies.chain(grants)) {
        let mut open = questions.select(|it| it.is_undecided_on(rule, effect));
        open.retain(|position| covered.binary_search(position).is_ok());
        let Some(condition) = rule.documents.as_ref().filter(|_| !open.is_empty()) else {
            continue;
        };
        // A deny is asked about in its negated form, as it appears in the filter of a list.
        let filter = match effect {
            Effect::Allow => condition.json().clone(),
            Effect::Deny => json!({"$nor": [condition.json()]}),
        };
        let note = |answers: &mut BackendAnswers, is_favourable: bool| {
            let matches = is_favourable == (effect == Effect::Allow);
            answers.rules.push((effect, condition.clone(), matches));
        };
        questions.ask(condition, &filter, &open, note).await?;
        asked += 1;
        if asked == MAX_QUESTIONS {
            collection.warn(&format!(
                "too many of a caller's rules are undecided to ask about each, so fields may be \
                 withheld; declare the fields that they test in `upstream.schema.{}.types`",
                collection.name.escape_debug(),
            ));
            break;
        }
    }
    Ok(())
}

struct Questions<'a> {
    collection: &'a Collection,
    access: &'a Access,
    documents: &'a [&'a Document],
    answers: &'a mut [BackendAnswers],
}

impl Questions<'_> {
    fn select(&self, is_wanted: impl Fn(&TestedDocument<'_>) -> bool) -> Vec<usize> {
        let tested =
            (self.documents.iter().zip(&*self.answers)).map(|(document, answers)| TestedDocument {
                access: self.access,
                document,
                reading: Reading::Served,
                answers,
            });
        (tested.enumerate())
            .filter_map(|(position, tested)| is_wanted(&tested).then_some(position))
            .collect()
    }

    /// The backend says that the filter matches, and the gateway disagrees. The backend is right if
    /// a tested field only shows a default, or is served as text and stored as something else.
    async fn explain_dispute(&mut self, position: usize) -> Result<(), Refusal> {
        let Some((document, answers)) = self
            .documents
            .get(position)
            .zip(self.answers.get_mut(position))
        else {
            return Ok(());
        };
        let fields = self.access.condition().and_then(|it| it.fields());
        let signs: Vec<_> = (fields.into_iter().flatten())
            .filter(|field| {
                field.root() != self.collection.fields.id.as_str()
                    && value_at(document, field).is_some()
            })
            .flat_map(|field| {
                [
                    json!({"$exists": false}),
                    json!({"$type": ["objectId", "decimal"]}),
                ]
                .map(|sign| json!({field.as_str(): sign}))
            })
            .collect();
        let id = self
            .collection
            .fields
            .id_of(document)
            .filter(|_| !signs.is_empty());
        if let Some((id, filter)) = id.zip(self.access.filter()) {
            let both = json!({"$and": [filter, {"$or": signs}]});
            answers.is_served_otherwise = self.collection.matches(&id, &both).await? == Some(true);
        }
        Ok(())
    }

    async fn ask(
        &mut self,
        condition: &Condition,
        filter: &Value,
        positions: &[usize],
        note: impl Fn(&mut BackendAnswers, bool),
    ) -> Result<(), Refusal> {
        let system = self.collection.fields;
        let id = |position: &usize| system.id_of(self.documents.get(*position)?);
        let ids = Vec::from_iter(positions.iter().filter_map(id));
        let Some(matching) = self.collection.matching(filter, &ids).await? else {
            let fields = Vec::from_iter(condition.fields().into_iter().flatten());
            let fields = Vec::from_iter(fields.iter().map(|field| format!("`{field}`")));
            self.collection.warn(&format!(
                "a filter on {} is undecided for a document, and the upstream cannot be asked, so \
                 the caller was refused it; `upstream.schema.{}.types` settles a field that is served",
                fields.join(", "),
                self.collection.name.escape_debug(),
            ));
            return Ok(());
        };
        for position in positions {
            if let Some((id, answers)) = id(position).zip(self.answers.get_mut(*position)) {
                note(answers, matching.contains(&id));
            }
        }
        Ok(())
    }
}
