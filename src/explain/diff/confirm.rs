//! Runs a sample through the real pipeline under both policies, and says whether it shows a gain.

use serde_json::{Value, json};
use smol_str::SmolStr;

use super::PolicyComparison;
use super::changes::{Both, Side};
use super::logic::Model;
use super::report::{Aspect, Evidence};
use super::sample::{SampleGoal, example_field};
use crate::dialect::Operation;
use crate::document::{Document, FieldSet, value_at};
use crate::explain::DescribedRequest;
use crate::gateway::{DryRun, Outcome, Stage};
use crate::policy::Actions;
use crate::refusal::Cause;
use crate::source::Source;

const STEPS_PER_SAMPLE: usize = 5_000;

impl PolicyComparison<'_> {
    pub(super) fn confirm(
        &self,
        goal: &SampleGoal,
        more: Side,
        model: &mut Model,
        roles: &[SmolStr],
    ) -> Option<(Evidence, FieldSet)> {
        self.circuit.spend(STEPS_PER_SAMPLE);
        let issuers = self.simulator.new.issuers();
        let mut sample = goal.sample(model, roles, issuers);
        let (described, runs) = loop {
            let source = Source::from_value("sample", sample.described.clone());
            let described = DescribedRequest::read(&source.root(), issuers).ok()?;
            let described = described.with_own_samples(&self.simulator.new);
            let described = self.runtime.block_on(described);
            let runs = Both::of(|side| {
                let (simulator, now) = (self.simulator.get(side), goal.subject.since);
                let run = described.run(simulator, Stage::Response, now, None);
                self.runtime.block_on(run)
            });
            // A lookup that the sample has no document for finds nothing.
            let last_lookups = [&runs.old, &runs.new].map(|it| {
                it.policy_lookups
                    .last()
                    .filter(|_| matches!(it.outcome, Outcome::NeedsLookup(_)))
            });
            let Some(lookup) = last_lookups.into_iter().flatten().next() else {
                break (described, runs);
            };
            let members = sample.described.as_object_mut()?;
            let documents = members.entry("documents").or_insert(json!({}));
            let documents = documents.as_object_mut()?;
            if (documents.insert(lookup.collection.clone(), json!([]))).is_some() {
                return None;
            }
        };
        let stored = described.stored.as_ref().and_then(|it| it.first());
        let check = SampleCheck { goal, stored };
        let fields = match goal.widening.aspect {
            Aspect::Values => sample.changed,
            _ => goal.widening.fields.clone(),
        };
        let outcome = |side| check.outcome(runs.get(side));
        let shows_more = check.shows_more(runs.get(more), runs.get(more.other()))?;
        shows_more.then(|| (Evidence::new(sample.described, outcome), fields))
    }
}

struct SampleCheck<'a> {
    goal: &'a SampleGoal<'a>,
    /// The document that the sample is about.
    stored: Option<&'a Document>,
}

impl SampleCheck<'_> {
    /// `None` if a dry run cannot tell.
    fn shows_more(&self, more: &DryRun, less: &DryRun) -> Option<bool> {
        let (widening, request) = (self.goal.widening, self.goal.reading.request);
        if widening.aspect == Aspect::Request {
            return Some(more.outcome == Outcome::Allowed && is_refused(less));
        }
        let reading = self.goal.reading.upstream.dialect.typing().stored();
        let field = example_field(&widening.fields);
        // The fake upstream does not answer a write with a document, so the decision speaks for it.
        let would_show = |run: &DryRun| {
            let (empty, (_, decision)) = (Document::new(), run.granted.as_ref()?);
            let document = (self.stored.unwrap_or(&empty), reading);
            let shown = decision.read.fields_in(&document).zip(field.as_ref());
            Some(shown.is_some_and(|(fields, field)| fields.covers(field)))
        };
        let is_free = |run: &DryRun| {
            let (actions, decision) = run.granted.as_ref()?;
            Some((decision.accesses(*actions)).all(|it| it.1.is_unrestricted()))
        };
        let shows = |run: &DryRun| {
            let shown = self.shown(run)?.as_object()?;
            Some(value_at(shown, field.as_ref()?).is_some())
        };
        Some(
            self.takes_effect(more)?
                && match widening.aspect {
                    _ if !self.takes_effect(less)? => true,
                    Aspect::Response => would_show(more)? && !would_show(less)?,
                    Aspect::Unrestricted => is_free(more)? && !is_free(less)?,
                    Aspect::Fields if request.actions == Actions::READ => {
                        shows(more)? && !shows(less)?
                    }
                    Aspect::Fields | Aspect::Unstamped | Aspect::Stamped => {
                        sent(more)? != sent(less)?
                    }
                    _ => false,
                },
        )
    }

    /// Whether the request is forwarded, and reaches the sample's document if it is about one.
    fn takes_effect(&self, run: &DryRun) -> Option<bool> {
        let (reading, action) = (self.goal.reading, self.goal.widening.action);
        let reaches_stored = reading.request.kind.has_documents()
            && action != Actions::CREATE
            && reading.operation != Operation::Pipeline;
        match run.outcome {
            Outcome::Allowed if reaches_stored => Some(self.position(run).is_some()),
            Outcome::Allowed => Some(true),
            _ => is_refused(run).then_some(false),
        }
    }

    fn position(&self, run: &DryRun) -> Option<usize> {
        (run.served.as_ref()?.matched.iter()).position(|it| Some(it) == self.stored)
    }

    fn shown<'r>(&self, run: &'r DryRun) -> Option<&'r Value> {
        run.served
            .as_ref()?
            .shown
            .as_ref()?
            .get(self.position(run)?)
    }

    fn outcome(&self, run: &DryRun) -> Value {
        let text = match (&run.outcome, self.shown(run), sent(run)) {
            (Outcome::Refused(refusal), ..) => format!(
                "refused with {}: {refusal}",
                refusal.cause.status().as_u16()
            ),
            _ if self.takes_effect(run) == Some(false) => "does not reach the document".to_owned(),
            (_, Some(shown), _) => format!("shows {shown}"),
            (_, _, Some(body)) if !body.is_empty() => {
                format!("forwarded with {}", String::from_utf8_lossy(body))
            }
            _ => "forwarded".to_owned(),
        };
        json!({"outcome": run.outcome.code(), "text": text, "rules": Value::from_iter(run.rules.iter().map(|it| it.as_str()))})
    }
}

/// For a reason that the policy gives, and not for a fault of the sample.
fn is_refused(run: &DryRun) -> bool {
    use Cause::{Forbidden, NoToken, NotFound, Unenforceable};
    matches!(&run.outcome, Outcome::Refused(it) if matches!(it.cause, Forbidden | NoToken | NotFound | Unenforceable))
}

fn sent(run: &DryRun) -> Option<&[u8]> {
    Some(run.sent.as_ref()?.body())
}
