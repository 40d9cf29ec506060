//! Decides the requests of a decision log again, and says who would gain or lose what.

mod compare;
mod describe;
mod line;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead};

use serde_json::{Value, json};

pub use compare::{FindingKind, ReplayFinding};

use crate::gateway::Simulator;
use crate::observe::PENDING;
use compare::{LineResult, compare, may_gain};
use line::LogLine;

#[derive(Default)]
pub struct Replay {
    pub unchanged: usize,
    pub no_matter_of_policy: usize,
    /// The requests that gain, or of which the log cannot rule that out.
    pub may_gain: usize,
    pub unreadable: usize,
    /// The number of the first such line, and what is wrong with it.
    pub first_unreadable: Option<(usize, &'static str)>,
    pub findings: BTreeMap<ReplayFinding, Affected>,
}

#[derive(Default)]
pub struct Affected {
    pub requests: usize,
    pub callers: BTreeSet<String>,
    /// The line number and the id of each of the first requests.
    pub examples: Vec<(usize, String)>,
}

const MAX_EXAMPLES: usize = 20;

impl Replay {
    /// Reads the log line by line, so it may be of any length. With `as_served`, a request that
    /// shadow mode logged counts as forwarded with no restriction, whatever was decided.
    pub async fn run(
        log: impl BufRead,
        simulator: &Simulator,
        as_served: bool,
    ) -> io::Result<Self> {
        let mut replay = Self::default();
        for (number, text) in (1..).zip(log.split(b'\n')) {
            let text = text?;
            // Logs are joined with `cat`, so any line can start with a byte-order mark.
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
            if text.trim_ascii().is_empty() {
                continue;
            }
            let Some(line) = LogLine::parse(text.trim_ascii()) else {
                replay.unreadable += 1;
                replay
                    .first_unreadable
                    .get_or_insert((number, line::fault(text)));
                continue;
            };
            // The same request has another line, with its outcome.
            if line.outcome == PENDING {
                continue;
            }
            match compare(&line, simulator, as_served).await {
                LineResult::NoMatterOfPolicy => replay.no_matter_of_policy += 1,
                LineResult::Unchanged => replay.unchanged += 1,
                LineResult::Found(finding) => {
                    replay.may_gain += usize::from(may_gain(&line, finding.kind, as_served));
                    let affected = replay.findings.entry(finding).or_default();
                    affected.requests += 1;
                    affected.callers.insert(line.caller());
                    if affected.examples.len() < MAX_EXAMPLES {
                        affected.examples.push((number, line.request_id));
                    }
                }
            }
        }
        Ok(replay)
    }

    pub fn count(&self, kind: FindingKind) -> usize {
        let of_kind = self.findings.iter().filter(|(it, _)| it.kind == kind);
        of_kind.map(|(_, affected)| affected.requests).sum()
    }

    pub fn requests(&self) -> usize {
        let found: usize = FindingKind::ALL.map(|kind| self.count(kind)).iter().sum();
        found + self.unchanged + self.no_matter_of_policy
    }

    pub fn to_json(&self) -> Value {
        let groups = self.findings.iter().map(|(finding, affected)| {
            let examples = (affected.examples.iter())
                .map(|(line, id)| json!({"line": line, "request_id": id}));
            json!({
                "kind": finding.kind.name(),
                "rules": finding.rules,
                "request": finding.request,
                "what": finding.what,
                "requests": affected.requests,
                "callers": affected.callers,
                "examples": examples.collect::<Value>(),
            })
        });
        let counts = [
            ("requests", self.requests()),
            ("unchanged", self.unchanged),
            ("no_matter_of_policy", self.no_matter_of_policy),
            ("may_gain", self.may_gain),
            ("unreadable_lines", self.unreadable),
        ];
        (counts
            .into_iter()
            .chain(FindingKind::ALL.map(|it| (it.name(), self.count(it)))))
        .map(|(key, count)| (key, Value::from(count)))
        .chain([("groups", groups.collect())])
        .collect()
    }
}
