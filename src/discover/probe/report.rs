//! What a probe has found.

use serde_json::{Value, json};

use crate::discover::quote::word;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The configuration or the backend must change.
    Problem,
    /// It may be meant, or could not be settled.
    Warning,
    Note,
    /// No request can tell.
    ByHand,
}

#[derive(Debug, PartialEq)]
pub struct ProbeFinding {
    pub level: Level,
    pub code: &'static str,
    pub message: String,
    pub help: String,
    /// For `gateway.toml`: a table's header, and lines in it.
    pub lines: Vec<String>,
}

/// About one collection, or one upstream as a whole.
#[derive(Debug, Default)]
pub struct ProbeReport {
    pub upstream: String,
    pub collection: Option<String>,
    /// The checks that ran and found nothing wrong.
    pub passed: Vec<&'static str>,
    pub findings: Vec<ProbeFinding>,
}

impl Level {
    pub fn name(self) -> &'static str {
        match self {
            Self::Problem => "problem",
            Self::Warning => "warning",
            Self::Note => "note",
            Self::ByHand => "check by hand",
        }
    }
}

impl ProbeReport {
    pub(super) fn add(
        &mut self,
        level: Level,
        code: &'static str,
        message: impl Into<String>,
        help: impl Into<String>,
    ) {
        self.add_with(level, code, message, help, Vec::new());
    }

    pub(super) fn add_with(
        &mut self,
        level: Level,
        code: &'static str,
        message: impl Into<String>,
        help: impl Into<String>,
        lines: Vec<String>,
    ) {
        let finding = ProbeFinding {
            level,
            code,
            message: message.into(),
            help: help.into(),
            lines,
        };
        if !self.findings.contains(&finding) {
            self.findings.push(finding);
        }
    }

    /// Records that a check has run, unless it has found something.
    pub(super) fn ran(&mut self, code: &'static str) {
        let has_failed = self
            .findings
            .iter()
            .any(|it| it.code == code && it.level <= Level::Warning);
        if !has_failed && !self.passed.contains(&code) {
            self.passed.push(code);
        }
    }

    pub fn to_json(&self) -> Value {
        let finding = |it: &ProbeFinding| {
            let level = it.level.name().replace(' ', "-");
            json!({"level": level, "code": it.code, "message": it.message, "help": it.help, "lines": it.lines})
        };
        json!({
            "upstream": self.upstream,
            "collection": self.collection,
            "passed": self.passed,
            "findings": Value::from_iter(self.findings.iter().map(finding)),
        })
    }
}

pub(super) fn in_api(line: impl Into<String>) -> Vec<String> {
    vec!["[upstream.api]".to_owned(), line.into()]
}

pub(super) fn in_schema(collection: &str, line: String) -> Vec<String> {
    vec![format!("[upstream.schema.{}]", word(collection)), line]
}

/// For `types` and `references`, which `init` writes as tables of their own.
pub(super) fn in_schema_table(
    collection: &str,
    table: &str,
    lines: impl IntoIterator<Item = String>,
) -> Vec<String> {
    let header = format!("[upstream.schema.{}.{table}]", word(collection));
    Vec::from_iter([header].into_iter().chain(lines))
}
