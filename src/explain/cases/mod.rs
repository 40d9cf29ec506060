//! Policy tests written as data. `docs/reference/commands.md` describes the file.

mod junit;
mod read;

use std::collections::BTreeSet;

use serde_json::{Value, json};

pub use junit::junit;
pub use read::Suite;
use read::{CaseInput, Expectation, TestCase};

use super::DescribedRequest;
use super::explanation::{self, word};
use crate::clock::now_millis;
use crate::document::{Document, Syntax, equal, parse_json};
use crate::gateway::{DryRun, Outcome, Simulator, Stage};
use crate::policy::{RuleId, RuleOutcome, name_in};

/// The results of one file's cases.
pub struct FileResults {
    pub file: String,
    pub cases: Vec<CaseResult>,
}

#[derive(Default)]
pub struct CaseResult {
    pub name: String,
    /// Empty if the case passed.
    pub differences: Vec<String>,
    /// The outcome of each of the caller's rules, to explain a failure.
    pub notes: Vec<String>,
    reached: Vec<RuleId>,
}

const MAX_NESTING: usize = 256;

impl Suite {
    pub async fn run(&self, simulator: &Simulator) -> FileResults {
        let mut cases = Vec::new();
        for case in &self.cases {
            cases.push(self.test(case, simulator).await);
        }
        FileResults {
            file: self.file.clone(),
            cases,
        }
    }

    async fn test(&self, case: &TestCase, simulator: &Simulator) -> CaseResult {
        let mut result = CaseResult {
            name: case.name.clone(),
            ..CaseResult::default()
        };
        match &case.input {
            CaseInput::Request(described) => {
                let described = DescribedRequest {
                    samples: self.documents.clone(),
                    ..DescribedRequest::clone(described)
                };
                let run = described.with_own_samples(simulator).await;
                let run = run.trace(simulator, Stage::Response).await;
                result.compare(&case.expected, &run);
                for rule in &run.trace.rules {
                    let reason = explanation::reason(&rule.outcome);
                    if !matches!(rule.outcome, RuleOutcome::Unrelated(_)) {
                        let reason = reason.as_deref().unwrap_or("applies");
                        result.notes.push(format!("{}: {reason}", rule.id));
                    }
                }
                result.reached = run.rules;
            }
            CaseInput::Permission(identity, path, actions) => {
                let policy = simulator.policy();
                let caller = policy.caller(identity.clone(), now_millis());
                let allowed = policy.permits(&caller, path, *actions);
                if allowed != case.expected.allowed {
                    let (expected, got) = (word(!allowed), word(allowed));
                    result.differ("outcome", expected, got);
                }
                result.reached = policy.rules_about(&caller, path, *actions);
            }
        }
        result
    }
}

/// The ids of the rules that decided no case, in the policy's order.
pub fn unreached(simulator: &Simulator, results: &[FileResults]) -> Vec<RuleId> {
    let cases = results.iter().flat_map(|file| &file.cases);
    let mut seen: BTreeSet<_> = cases.flat_map(|case| &case.reached).collect();
    let ids = simulator.policy().rules().iter().map(|rule| &rule.id);
    ids.filter(|id| seen.insert(id)).cloned().collect()
}

impl CaseResult {
    pub fn passed(&self) -> bool {
        self.differences.is_empty()
    }

    fn compare(&mut self, expected: &Expectation, run: &DryRun) {
        let refusal = match &run.outcome {
            Outcome::NeedsStored => return self.lacks_documents("the gateway would look one up"),
            Outcome::NeedsLookup(name) => {
                return self.lacks_documents(&format!("the lookup `{name}` reads them"));
            }
            Outcome::Unpredictable(doubt) => {
                let difference = format!("the outcome cannot be predicted: {doubt}");
                return self.differences.push(difference);
            }
            Outcome::Allowed | Outcome::Preflight => None,
            Outcome::Refused(refusal) => Some((refusal.cause.status(), &refusal.message)),
        };
        let got = refusal.map_or("allowed".to_owned(), |(status, message)| {
            format!("refused with {} ({message})", status.as_u16())
        });
        if expected.allowed != refusal.is_none() {
            return self.differ("outcome", word(expected.allowed), got);
        }
        if let Some((status, message)) = refusal {
            if let Some(wanted) = expected.status.filter(|wanted| status != *wanted) {
                self.differ("status", wanted, &got);
            }
            if let Some(part) = &expected.message
                && !message.contains(part)
            {
                self.differ("message", format!("one with `{part}`"), message);
            }
        }
        let rules = run.rules.iter().map(ToString::to_string);
        self.compare_sets("rules", expected.rules.as_ref(), &rules.collect());
        if let Some(wanted) = &expected.sends {
            let sent = run.sent.as_ref().map(|request| request.body().as_ref());
            let sent = sent.and_then(|body| parse_json(body, Syntax::Lenient, MAX_NESTING).ok());
            self.compare_json("sends", wanted, &sent.into());
        }
        if expected.rows.is_some() || expected.fields.is_some() || expected.shows.is_some() {
            self.compare_documents(expected, run);
        }
    }

    fn compare_documents(&mut self, expected: &Expectation, run: &DryRun) {
        let Some((served, route)) = run.served.as_ref().zip(run.route.as_ref()) else {
            return self.lacks_documents("`rows`, `fields` and `shows` are about them");
        };
        let key = route.dialect.fields().id.as_str();
        let id = |document: &Document| Some(name_in(document.get(key)?)?.to_owned());
        let rows =
            (served.matched.iter()).map(|it| id(it).unwrap_or_else(|| format!("(no {key})")));
        self.compare_sets("rows", expected.rows.as_ref(), &rows.collect());
        let shown = served.shown.as_deref().unwrap_or_default();
        let keys = shown
            .iter()
            .filter_map(Value::as_object)
            .flat_map(Document::keys);
        self.compare_sets("fields", expected.fields.as_ref(), &keys.cloned().collect());
        if let Some(wanted) = &expected.shows {
            self.compare_json("shows", &json!(wanted), &json!(shown));
        }
    }

    fn compare_sets(
        &mut self,
        key: &str,
        wanted: Option<&BTreeSet<String>>,
        got: &BTreeSet<String>,
    ) {
        let Some(wanted) = wanted.filter(|wanted| *wanted != got) else {
            return;
        };
        let list = |names: &BTreeSet<String>| Vec::from_iter(names.clone()).join(", ");
        let mut found = format!("[{}]", list(got));
        for (label, names) in [("missing", wanted - got), ("unexpected", got - wanted)] {
            if !names.is_empty() {
                found += &format!("; {label} {}", list(&names));
            }
        }
        self.differ(key, format!("[{}]", list(wanted)), found);
    }

    /// Names each place in which the two differ. The order of keys does not count.
    fn compare_json(&mut self, at: &str, wanted: &Value, got: &Value) {
        match (wanted, got) {
            (Value::Object(wanted), Value::Object(got)) => {
                for key in wanted.keys().chain(got.keys()).collect::<BTreeSet<_>>() {
                    let at = format!("{at}.{key}");
                    match (wanted.get(key), got.get(key)) {
                        (Some(wanted), Some(got)) => self.compare_json(&at, wanted, got),
                        (wanted, got) => {
                            let text =
                                |it: Option<&Value>| it.map_or("nothing".into(), Value::to_string);
                            self.differ(&at, text(wanted), text(got));
                        }
                    }
                }
            }
            (Value::Array(wanted), Value::Array(got)) if wanted.len() == got.len() => {
                for (index, (wanted, got)) in wanted.iter().zip(got).enumerate() {
                    self.compare_json(&format!("{at}[{index}]"), wanted, got);
                }
            }
            _ if equal(wanted, got) => {}
            _ => self.differ(at, wanted, got),
        }
    }

    fn lacks_documents(&mut self, why: &str) {
        self.differences
            .push(format!("the case needs sample `documents`: {why}"));
    }

    fn differ(&mut self, key: &str, expected: impl std::fmt::Display, got: impl std::fmt::Display) {
        self.differences
            .push(format!("{key}: expected {expected}, got {got}"));
    }
}
