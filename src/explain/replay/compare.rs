//! Compares what the log says of one request with what a policy says of it now.

use super::line::Line;
use super::words::{self, distinct, listed};
use crate::gateway::{DryRun, IsWithheld, Outcome, Simulator, Stage};
use crate::policy::{Actions, Effect, Restrictions};
use crate::refusal::Refusal;

pub(super) enum Verdict {
    /// It ended before any rule was asked, as with a bad token or a preflight.
    NoMatterOfPolicy,
    Unchanged,
    Found(Finding),
}

/// What became of the request at the time.
#[derive(Clone, Copy)]
enum Past<'a> {
    /// Shadow mode let it through.
    Open,
    Passed(&'a Restrictions),
    /// The policy allowed it, but its query or body went past these limits.
    Failed(&'a Restrictions),
    Refused,
    /// Shadow mode could not tell without the body.
    Undecided,
}

struct Comparison<'a> {
    line: &'a Line,
    past: Past<'a>,
    run: &'a DryRun,
}

/// Refusals that another policy could have spared a request.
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

/// What a request that shadow mode logged is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Baseline {
    /// What the policy of that time would have done.
    Decided,
    /// What happened: it passed, with no limit.
    Served,
}

/// Requests with the same finding form a group. Groups sort by kind, then by rule.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub kind: Kind,
    pub rules: Vec<String>,
    pub request: String,
    pub what: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Loses,
    Gains,
    /// Gains some documents or fields and loses others, or has filters that cannot be ordered.
    Changes,
    Unsettled,
}

pub(super) async fn compare(line: &Line, simulator: &Simulator, baseline: Baseline) -> Verdict {
    let was_open = line.is_shadow && baseline == Baseline::Served;
    let outcome = line.outcome.as_str();
    let before_any_rule = |kind, what| {
        Verdict::Found(Finding {
            kind,
            rules: Vec::new(),
            request: words::request(line, None),
            what,
        })
    };
    let past = match (&line.limits, outcome) {
        (Some(limits), _) if BY_POLICY.contains(&outcome) || outcome == "bad_query" => {
            Past::Failed(limits)
        }
        (Some(limits), _) => Past::Passed(limits),
        (None, _) if line.is_preflight => return Verdict::NoMatterOfPolicy,
        (None, "needs_body") => Past::Undecided,
        (None, _) if BY_POLICY.contains(&outcome) => Past::Refused,
        (None, _) if was_open && BEFORE_POLICY.contains(&outcome) => {
            return before_any_rule(
                Kind::Loses,
                format!("is refused before any rule: {outcome}"),
            );
        }
        (None, "client_left" | "not_ready") if line.is_shadow => {
            return before_any_rule(
                Kind::Unsettled,
                format!("no decision was logged: {outcome}"),
            );
        }
        (None, _) => return Verdict::NoMatterOfPolicy,
    };
    if line.is_path_cut {
        let what = "the log holds only a part of the path";
        return before_any_rule(Kind::Unsettled, what.to_owned());
    }

    let last_stage = match line.unchecked().is_empty() {
        true => Stage::Permit,
        false => Stage::Decision,
    };
    let is_withheld: IsWithheld = &|input, traits| line.withholds(input, traits);
    let run = (line.probe)
        .run(simulator, last_stage, line.now, Some(is_withheld))
        .await;
    let comparison = Comparison {
        line,
        past: if was_open { Past::Open } else { past },
        run: &run,
    };
    comparison
        .finding()
        .map_or(Verdict::Unchanged, Verdict::Found)
}

impl Comparison<'_> {
    fn finding(&self) -> Option<Finding> {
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
            // The same limits make the same checks of the same request.
            (Past::Passed(before) | Past::Failed(before), _, Some((_, after)))
                if before == after && !after.has_withheld_filter() =>
            {
                None
            }
            (Past::Undecided, ..) => self.found(
                Kind::Unsettled,
                "the logged decision needed the body".to_owned(),
            ),
            (Past::Open | Past::Passed(_), Outcome::Refused(refusal), _) => self.refused(refusal),
            (_, Outcome::Refused(_), _) | (.., None) => None,
            (.., Some((actions, after))) => self.allowed(*actions, after),
        }
    }

    fn lacking(&self) -> Option<Finding> {
        let unchecked = self.line.unchecked();
        if self.run.route.is_none() && !self.line.parameters.is_empty() {
            let what = format!("what the request does may depend on {}", listed(unchecked));
            return self.found(Kind::Unsettled, what);
        }
        let (rules, inputs): (Vec<_>, Vec<_>) = (self.run.trace.needs.iter())
            .map(|(rule, input)| (rule.to_string(), input.to_string()))
            .unzip();
        let what =
            (!inputs.is_empty()).then(|| format!("the decision needs {}", listed(inputs)))?;
        Some(Finding {
            rules: distinct(rules),
            ..self.found(Kind::Unsettled, what)?
        })
    }

    /// It is put down to a deny or a limit, or else to the rules that used to allow it.
    fn refused(&self, refusal: &Refusal) -> Option<Finding> {
        let status = refusal.cause.status().as_u16();
        let finding = self.found(Kind::Loses, format!("is refused with {status}: {refusal}"))?;
        let is_denied = (self.run.trace.rules.iter())
            .any(|rule| rule.effect == Effect::Deny && self.run.rules.contains(&rule.id));
        Some(match self.past {
            _ if is_denied || self.run.granted.is_some() => finding,
            Past::Open => Finding {
                rules: Vec::new(),
                ..finding
            },
            _ => Finding {
                rules: self.line.rules.clone(),
                what: format!("was allowed, and {}", finding.what),
                ..finding
            },
        })
    }

    fn allowed(&self, actions: Actions, after: &Restrictions) -> Option<Finding> {
        let mut doubts = self.line.unchecked();
        if self.run.outcome == Outcome::NeedsStored {
            doubts.push("the stored document".to_owned());
        }
        let doubts = (!doubts.is_empty() && !after.is_unrestricted()).then(|| listed(doubts));
        let caveat = (doubts.as_ref())
            .map(|doubts| format!(" (it could still be refused for {doubts})"))
            .unwrap_or_default();
        let actions = (actions | Actions::READ).names();
        match (self.past, doubts) {
            (Past::Passed(before), _)
                if before.has_withheld_filter() && !after.is_unrestricted() =>
            {
                let what = "the logged filter was made from a claim, a query value or the body";
                self.found(Kind::Unsettled, what.to_owned())
            }
            (Past::Passed(before), _) => self.moved(&actions, before, after, &caveat),
            (Past::Open, _) => self.moved(&actions, &Restrictions::default(), after, &caveat),
            (Past::Failed(_), Some(doubts)) => self.found(
                Kind::Unsettled,
                format!("it failed the old limits; passing the new ones depends on {doubts}"),
            ),
            _ if after.is_unrestricted() => {
                self.found(Kind::Gains, "is allowed, with no limit".to_owned())
            }
            _ => {
                let limit =
                    |it: &String| format!("{it} {}", words::parts(after.parts(it), self.line));
                let limits = Vec::from_iter(actions.iter().map(limit)).join("; ");
                self.found(Kind::Gains, format!("is allowed: {limits}{caveat}"))
            }
        }
    }

    fn moved(
        &self,
        actions: &[String],
        before: &Restrictions,
        after: &Restrictions,
        caveat: &str,
    ) -> Option<Finding> {
        let (mut gains, mut loses, mut changes) = (false, false, Vec::new());
        for action in actions {
            let (more, less) = (!before.covers(after, action), !after.covers(before, action));
            if more || less {
                let [old, new] =
                    [before, after].map(|it| words::parts(it.parts(action), self.line));
                changes.push(format!("{action} {new}, instead of {old}"));
            }
            (gains, loses) = (gains || more, loses || less);
        }
        let (kind, caveat) = match (gains, loses) {
            (false, false) => return None,
            // What passed narrower limits passes wider ones.
            (true, false) => (Kind::Gains, ""),
            (false, true) => (Kind::Loses, caveat),
            (true, true) => (Kind::Changes, caveat),
        };
        self.found(kind, format!("may {}{caveat}", changes.join("; ")))
    }

    fn found(&self, kind: Kind, what: String) -> Option<Finding> {
        Some(Finding {
            kind,
            rules: self.run.rules.iter().map(ToString::to_string).collect(),
            request: words::request(self.line, Some(self.run)),
            what,
        })
    }
}

impl Kind {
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
