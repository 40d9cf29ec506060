//! Compares what the log says of one request with what a policy says of it now.

use super::describe::{self, distinct, listed};
use super::line::LogLine;
use crate::gateway::{DryRun, IsWithheld, Outcome, Simulator, Stage};
use crate::policy::{Actions, Effect, Restrictions};
use crate::refusal::Refusal;

pub(super) enum LineResult {
    /// It ended before any rule was asked, as with a bad token or a preflight.
    NoMatterOfPolicy,
    Unchanged,
    Found(ReplayFinding),
}

/// What happened to the request when it was logged.
#[derive(Clone, Copy)]
enum LoggedOutcome<'a> {
    /// Shadow mode let it through.
    Open,
    Passed(&'a Restrictions),
    /// The policy allowed it, but its query or body broke these restrictions.
    Failed(&'a Restrictions),
    Refused,
    /// Shadow mode could not tell without the body.
    Undecided,
}

struct LineComparison<'a> {
    line: &'a LogLine,
    past: LoggedOutcome<'a>,
    run: &'a DryRun,
    /// Whether a query parameter now passes only because the deciding rule names it.
    has_passed_parameter: bool,
}

/// Refusals that might not have happened under another policy.
const BY_POLICY: [&str; 6] = [
    "forbidden",
    "no_token",
    "unenforceable",
    "bad_body",
    "unsupported_body",
    "body_too_large",
];
/// Refusals that come before the policy is asked.
const BEFORE_POLICY: [&str; 9] = [
    "bad_request",
    "bad_path",
    "bad_query",
    "bad_token",
    "cross_site",
    "keys_unavailable",
    "url_too_long",
    "headers_too_large",
    "rate_limited",
];

/// Requests with the same finding form a group. Groups sort by kind, then by rule.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplayFinding {
    pub kind: FindingKind,
    pub rules: Vec<String>,
    pub request: String,
    pub what: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FindingKind {
    Loses,
    Gains,
    /// Gains some documents or fields and loses others, or has filters that cannot be ordered.
    Changes,
    Unsettled,
}

pub(super) async fn compare(line: &LogLine, simulator: &Simulator, as_served: bool) -> LineResult {
    let was_open = line.is_shadow && as_served;
    let outcome = line.outcome.as_str();
    let before_any_rule = |kind, what| {
        LineResult::Found(ReplayFinding {
            kind,
            rules: Vec::new(),
            request: describe::request(line, None),
            what,
        })
    };
    let past = match (&line.restrictions, outcome) {
        // Such as a method override, which no policy lets through.
        (Some(it), "bad_body" | "unsupported_body") if was_open && it.is_unrestricted() => {
            let what = format!("is refused for its body: {outcome}");
            return before_any_rule(FindingKind::Loses, what);
        }
        (Some(restrictions), _) if BY_POLICY.contains(&outcome) || outcome == "bad_query" => {
            LoggedOutcome::Failed(restrictions)
        }
        (Some(restrictions), _) => LoggedOutcome::Passed(restrictions),
        (None, _) if line.is_preflight && !(was_open && BEFORE_POLICY.contains(&outcome)) => {
            return LineResult::NoMatterOfPolicy;
        }
        (None, "needs_body") => LoggedOutcome::Undecided,
        (None, _) if BY_POLICY.contains(&outcome) => LoggedOutcome::Refused,
        (None, _) if was_open && BEFORE_POLICY.contains(&outcome) => {
            return before_any_rule(
                FindingKind::Loses,
                format!("is refused before any rule: {outcome}"),
            );
        }
        (None, "client_left" | "not_ready") if line.is_shadow => {
            return before_any_rule(
                FindingKind::Unsettled,
                format!("no decision was logged: {outcome}"),
            );
        }
        (None, _) => return LineResult::NoMatterOfPolicy,
    };
    if line.is_path_cut {
        let what = "the log holds only a part of the path";
        return before_any_rule(FindingKind::Unsettled, what.to_owned());
    }

    let last_stage = match line.unchecked().is_empty() {
        true => Stage::Permit,
        false => Stage::Decision,
    };
    let is_withheld: IsWithheld = &|input, dialect| line.withholds(input, dialect);
    let run = (line.described)
        .run(simulator, last_stage, line.now, Some(is_withheld))
        .await;
    let upstream = simulator.0.upstream_for(line.described.uri.path());
    let has_passed_parameter = (run.granted.iter().flat_map(|it| &it.1.parameters))
        .any(|name| upstream.is_some_and(|it| it.config.passes_parameter_by_rule(name)));
    let comparison = LineComparison {
        has_passed_parameter,
        line,
        past: if was_open { LoggedOutcome::Open } else { past },
        run: &run,
    };
    comparison
        .finding()
        .map_or(LineResult::Unchanged, LineResult::Found)
}

/// A request that passed with no restriction has nothing left to gain, whatever the log lacks.
pub(super) fn may_gain(line: &LogLine, kind: FindingKind, as_served: bool) -> bool {
    let was_unrestricted = (line.is_shadow && as_served)
        || (line.restrictions.as_ref()).is_some_and(Restrictions::is_unrestricted);
    match kind {
        FindingKind::Gains | FindingKind::Changes => true,
        FindingKind::Unsettled => !was_unrestricted,
        FindingKind::Loses => false,
    }
}

impl LineComparison<'_> {
    fn finding(&self) -> Option<ReplayFinding> {
        if let Some(unsettled) = self.lacking() {
            return Some(unsettled);
        }
        let granted = self.run.granted.as_ref().map(|(actions, decision)| {
            (
                *actions,
                Restrictions::of(decision, *actions, &self.line.claims),
            )
        });
        match (self.past, &self.run.outcome, &granted) {
            // The log does not say whether the old rule let that parameter pass.
            (LoggedOutcome::Failed(_), outcome, Some((actions, after)))
                if self.has_passed_parameter
                    && !after.is_unrestricted()
                    && !matches!(outcome, Outcome::Refused(_)) =>
            {
                self.allowed(*actions, after)
            }
            // With the same restrictions, the same request has the same outcome.
            (
                LoggedOutcome::Passed(before) | LoggedOutcome::Failed(before),
                _,
                Some((_, after)),
            ) if before == after && !after.has_withheld_filter() => None,
            (LoggedOutcome::Undecided, ..) => self.found(
                FindingKind::Unsettled,
                "the logged decision needed the body".to_owned(),
            ),
            (LoggedOutcome::Open | LoggedOutcome::Passed(_), Outcome::Refused(refusal), _) => {
                self.refused(refusal)
            }
            (_, Outcome::Refused(_), _) | (.., None) => None,
            (.., Some((actions, after))) => self.allowed(*actions, after),
        }
    }

    fn lacking(&self) -> Option<ReplayFinding> {
        let unchecked = self.line.unchecked();
        if self.run.route.is_none() && !self.line.parameters.is_empty() {
            let what = format!("what the request does may depend on {}", listed(unchecked));
            return self.found(FindingKind::Unsettled, what);
        }
        let (rules, inputs): (Vec<_>, Vec<_>) = (self.run.trace.needs.iter())
            .map(|(rule, input)| (rule.to_string(), input.to_string()))
            .unzip();
        let what =
            (!inputs.is_empty()).then(|| format!("the decision needs {}", listed(inputs)))?;
        Some(ReplayFinding {
            rules: distinct(rules),
            ..self.found(FindingKind::Unsettled, what)?
        })
    }

    /// The finding names the deny or the restricting rule, or else the rules that used to allow it.
    fn refused(&self, refusal: &Refusal) -> Option<ReplayFinding> {
        let status = refusal.cause.status().as_u16();
        let finding = self.found(
            FindingKind::Loses,
            format!("is refused with {status}: {refusal}"),
        )?;
        let is_denied = (self.run.trace.rules.iter())
            .any(|rule| rule.effect == Effect::Deny && self.run.rules.contains(&rule.id));
        Some(match self.past {
            _ if is_denied || self.run.granted.is_some() => finding,
            LoggedOutcome::Open => ReplayFinding {
                rules: Vec::new(),
                ..finding
            },
            _ => ReplayFinding {
                rules: self.line.rules.clone(),
                what: format!("was allowed, and {}", finding.what),
                ..finding
            },
        })
    }

    fn allowed(&self, actions: Actions, after: &Restrictions) -> Option<ReplayFinding> {
        let mut doubts = self.line.unchecked();
        doubts.extend(match self.run.outcome {
            Outcome::NeedsStored => Some("the stored document".to_owned()),
            Outcome::Unpredictable(_) => Some("what only the upstream knows".to_owned()),
            _ => None,
        });
        let doubts = (!doubts.is_empty() && !after.is_unrestricted()).then(|| listed(doubts));
        let caveat = (doubts.as_ref())
            .map(|doubts| format!(" (it could still be refused for {doubts})"))
            .unwrap_or_default();
        let actions = (actions | Actions::READ).names();
        match (self.past, doubts) {
            (LoggedOutcome::Passed(before), _)
                if before.has_withheld_filter() && !after.is_unrestricted() =>
            {
                let what =
                    "the logged filter was made from a claim, a lookup, a query value or the body";
                self.found(FindingKind::Unsettled, what.to_owned())
            }
            (LoggedOutcome::Passed(before), _) => self.moved(&actions, before, after, &caveat),
            (LoggedOutcome::Open, _) => {
                self.moved(&actions, &Restrictions::default(), after, &caveat)
            }
            (LoggedOutcome::Failed(_), Some(doubts)) => self.found(
                FindingKind::Unsettled,
                format!("it failed the old restrictions; passing the new ones depends on {doubts}"),
            ),
            _ if after.is_unrestricted() => self.found(
                FindingKind::Gains,
                "is allowed, with no restriction".to_owned(),
            ),
            _ => {
                let restriction =
                    |it: &String| format!("{it} {}", describe::parts(after.parts(it), self.line));
                let restrictions = Vec::from_iter(actions.iter().map(restriction)).join("; ");
                self.found(
                    FindingKind::Gains,
                    format!("is allowed: {restrictions}{caveat}"),
                )
            }
        }
    }

    fn moved(
        &self,
        actions: &[String],
        before: &Restrictions,
        after: &Restrictions,
        caveat: &str,
    ) -> Option<ReplayFinding> {
        let (mut gains, mut loses, mut changes) = (false, false, Vec::new());
        for action in actions {
            let (more, less) = (!before.covers(after, action), !after.covers(before, action));
            if more || less {
                let [old, new] =
                    [before, after].map(|it| describe::parts(it.parts(action), self.line));
                changes.push(format!("{action} {new}, instead of {old}"));
            }
            (gains, loses) = (gains || more, loses || less);
        }
        let (kind, caveat) = match (gains, loses) {
            (false, false) => return None,
            // A request that passed tighter restrictions also passes looser ones.
            (true, false) => (FindingKind::Gains, ""),
            (false, true) => (FindingKind::Loses, caveat),
            (true, true) => (FindingKind::Changes, caveat),
        };
        self.found(kind, format!("may {}{caveat}", changes.join("; ")))
    }

    fn found(&self, kind: FindingKind, what: String) -> Option<ReplayFinding> {
        Some(ReplayFinding {
            kind,
            rules: self.run.rules.iter().map(ToString::to_string).collect(),
            request: describe::request(self.line, Some(self.run)),
            what,
        })
    }
}

impl FindingKind {
    pub const ALL: [Self; 4] = [Self::Loses, Self::Gains, Self::Changes, Self::Unsettled];

    pub fn name(self) -> &'static str {
        match self {
            Self::Loses => "loses",
            Self::Gains => "gains",
            Self::Changes => "changes",
            Self::Unsettled => "unsettled",
        }
    }
}
