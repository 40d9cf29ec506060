//! `docgate check`

use std::io::{self, Write};
use std::path::Path;

use clap::ValueEnum;
use serde_json::{Value, json};

use super::error::CliError;
use super::terminal::{BAD, DOUBTFUL, Palette, count};
use crate::config::Config;
use crate::explain::lint::{self, Warning, WarningCode};
use crate::gateway::Simulator;
use crate::source::{Locator, Problem, printable, suggest};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  docgate check
  docgate check --strict --allow anonymous-write:sign-up
  docgate check --json")]
pub(super) struct CheckOptions {
    /// Exit 1 on warnings too, except on unlogged-claim
    #[arg(long)]
    strict: bool,
    /// Print errors and warnings as one JSON object, on standard output
    #[arg(long)]
    json: bool,
    /// Leave out one kind of warning, for one rule or for all; repeat it for several
    #[arg(long, value_name = "CODE[:RULE]", value_parser = allowance)]
    allow: Vec<(WarningCode, Option<String>)>,
}

struct LocatedWarning {
    file: Option<String>,
    line: Option<usize>,
    warning: Warning,
}

pub(super) fn run(path: &Path, options: &CheckOptions) -> Result<(), CliError> {
    let config = match Config::load(path) {
        Err(problems) if options.json => {
            let errors: Value = problems.iter().map(error_json).collect();
            let report = json!({"ok": false, "errors": errors, "warnings": []});
            writeln!(io::stdout(), "{report:#}")?;
            return Err(CliError::Reported);
        }
        loaded => loaded?,
    };
    let (errors, warnings): (Vec<_>, Vec<_>) =
        (located_warnings(&config, options).into_iter()).partition(|it| it.warning.code.is_error());
    let fails_strict = options.strict && warnings.iter().any(|it| it.warning.code.fails_strict());
    let is_ok = errors.is_empty() && !fails_strict;
    if options.json {
        let [errors, warnings] =
            [errors, warnings].map(|it| Value::from_iter(it.iter().map(LocatedWarning::to_json)));
        let report = json!({"ok": is_ok, "errors": errors, "warnings": warnings});
        writeln!(io::stdout(), "{report:#}")?;
    } else {
        (warnings.iter().chain(&errors)).try_for_each(LocatedWarning::print)?;
        let verdict = match (errors.is_empty(), fails_strict) {
            (false, _) => "has a filter that cannot be enforced",
            (true, true) => "fails --strict",
            (true, false) => "is valid",
        };
        let mut counts = vec![
            count(config.policy.rules().len(), "rule"),
            count(config.upstreams.len(), "upstream"),
        ];
        counts.extend((!errors.is_empty()).then(|| count(errors.len(), "error")));
        counts.extend((!warnings.is_empty()).then(|| count(warnings.len(), "warning")));
        writeln!(
            io::stdout(),
            "{} {verdict}: {}",
            path.display(),
            counts.join(", ")
        )?;
    }
    is_ok.then_some(()).ok_or(CliError::Reported)
}

/// Warnings about rules, in the order of the files, and then warnings about issuers.
fn located_warnings(config: &Config, options: &CheckOptions) -> Vec<LocatedWarning> {
    let is_allowed = |warning: &Warning| {
        options.allow.iter().any(|(code, rule)| {
            *code == warning.code && rule.as_ref().is_none_or(|rule| **rule == *warning.rule)
        })
    };
    let mut locator = Locator::default();
    let mut warnings: Vec<_> = (lint::lint(&Simulator::new(config)).into_iter())
        .chain(lint::served_store(config))
        .filter(|warning| !is_allowed(warning))
        .map(|warning| {
            let value_path =
                (warning.value_path.as_ref()).or(config.policy.value_path(&warning.rule));
            LocatedWarning {
                file: value_path.map(|value_path| value_path.file.to_string()),
                line: value_path.and_then(|value_path| locator.line(value_path)),
                warning,
            }
        })
        .collect();
    warnings.sort_by_cached_key(|it| (it.warning.value_path.is_some(), it.file.clone(), it.line));
    warnings
}

impl LocatedWarning {
    fn print(&self) -> io::Result<()> {
        let (palette, warning) = (Palette::of(&io::stderr()), &self.warning);
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let place = self.file.as_ref().map(|file| format!("at {file}{line} "));
        writeln!(
            io::stderr(),
            "{} {}\n  {}[{}]\n  help: {}\n",
            match warning.code.is_error() {
                true => palette.paint(BAD, "error:"),
                false => palette.paint(DOUBTFUL, "warning:"),
            },
            printable(&warning.message),
            printable(&place.unwrap_or_default()),
            warning.code.name(),
            warning.advice,
        )
    }

    fn to_json(&self) -> Value {
        json!({
            "code": self.warning.code.name(),
            "rule": &*self.warning.rule,
            "file": self.file,
            "line": self.line,
            "message": self.warning.message,
            "help": self.warning.advice,
        })
    }
}

fn error_json(problem: &Problem) -> Value {
    json!({
        "file": problem.file,
        "line": problem.place.as_ref().map(|place| place.line),
        "column": problem.place.as_ref().map(|place| place.column),
        "path": problem.path,
        "message": problem.message,
        "help": problem.advice,
    })
}

fn allowance(text: &str) -> Result<(WarningCode, Option<String>), String> {
    let (name, rule) = text
        .split_once(':')
        .map_or((text, None), |(name, rule)| (name, Some(rule)));
    let code = WarningCode::from_str(name, false).map_err(|_| {
        let names = Vec::from_iter(WarningCode::value_variants().iter().map(|it| it.name()));
        suggest(name, &Vec::from_iter(names.iter().map(String::as_str)))
    })?;
    Ok((code, rule.map(str::to_owned)))
}
