//! `docgate diff`

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::error::CliError;
use super::markdown;
use super::terminal::{BAD, DOUBTFUL, HEADING, Palette, count};
use crate::config::Config;
use crate::document::text_of;
use crate::explain::diff::{self, AccessChange, Conclusion, Diff, Finding};
use crate::gateway::Simulator;
use crate::policy::Policy;
use crate::source::{Problems, printable};

#[derive(clap::Args)]
#[command(after_help = "It exits 2 if a file cannot be loaded.

Examples:
  docgate diff policy.yaml next.yaml
  docgate diff old.yaml policy.yaml --fail-on gain --markdown
  docgate diff old/orders.yaml orders.yaml --with roles.yaml --json")]
pub(super) struct DiffOptions {
    /// The policy file as it was
    #[arg(value_hint = clap::ValueHint::FilePath)]
    old: String,
    /// The policy file as it would be
    #[arg(value_hint = clap::ValueHint::FilePath)]
    new: String,
    /// Another policy file that both are used with; repeat it for several
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    with: Vec<String>,
    /// Exit 1 if a gain is found or cannot be ruled out
    #[arg(long, value_name = "WHAT")]
    fail_on: Option<FailOn>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Print the result as Markdown, for a pull request
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// How many steps the comparison may take before it answers "cannot tell"
    #[arg(long, value_name = "STEPS", default_value_t = diff::DEFAULT_BUDGET)]
    budget: usize,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum FailOn {
    /// Some caller may do more
    Gain,
}

const SECTIONS: [(AccessChange, &str); 3] = [
    (AccessChange::Gain, "Gains"),
    (AccessChange::CannotTell, "Cannot tell"),
    (AccessChange::Loss, "Losses"),
];

/// A comment on a pull request has a limit on its length.
const MAX_MARKDOWN_BYTES: usize = 50_000;

pub(super) fn run(config: &Path, options: &DiffOptions) -> Result<(), CliError> {
    let found = compare(config, options).and_then(|found| {
        let mut out = io::stdout().lock();
        match (options.json, options.markdown) {
            (true, _) => writeln!(out, "{:#}", found.to_json())?,
            (_, true) => write!(out, "{}", as_markdown(&found))?,
            _ => print(&mut out, &found)?,
        }
        Ok(found)
    });
    match found.map_err(CliError::undecided)?.conclusion() {
        Conclusion::Gain | Conclusion::CannotTell if options.fail_on.is_some() => {
            Err(CliError::Reported)
        }
        _ => Ok(()),
    }
}

fn compare(config: &Path, options: &DiffOptions) -> Result<Diff, CliError> {
    let config = Config::load(config)?;
    let load = |file: &String| -> Result<Arc<Policy>, Problems> {
        let files = [std::slice::from_ref(file), &options.with].concat();
        config.policy.load_instead(&files).map(Arc::new)
    };
    let (old, new) = (load(&options.old)?, load(&options.new)?);
    Ok(diff::diff(
        &Simulator::new(&config),
        &old,
        &new,
        options.budget,
    ))
}

fn print(out: &mut io::StdoutLock, found: &Diff) -> io::Result<()> {
    let palette = Palette::of(out);
    for (change, heading) in SECTIONS.into_iter().filter(|it| found.count(it.0) > 0) {
        let style = match change {
            AccessChange::Gain => BAD,
            AccessChange::CannotTell => DOUBTFUL,
            AccessChange::Loss => HEADING,
        };
        writeln!(out, "{}", palette.paint(style, heading))?;
        let mut last = None;
        for finding in found.findings.iter().filter(|it| it.change == change) {
            if last.replace(&finding.who) != last {
                writeln!(
                    out,
                    "  {}",
                    palette.paint(HEADING, &finding.who.to_string())
                )?;
            }
            writeln!(out, "    {}", printable(&finding.summary()))?;
            for line in details(finding) {
                writeln!(out, "      {}", printable(&line))?;
            }
        }
        writeln!(out)?;
    }
    writeln!(out, "{}", conclusion(found))
}

fn as_markdown(found: &Diff) -> String {
    let (mut text, mut left_out) = (format!("## Policy diff\n\n**{}**\n", conclusion(found)), 0);
    for (change, heading) in SECTIONS.into_iter().filter(|it| found.count(it.0) > 0) {
        text += &format!("\n### {heading}\n\n");
        for finding in found.findings.iter().filter(|it| it.change == change) {
            let headline = markdown::code_span(&format!("{}: {}", finding.who, finding.summary()));
            let item = format!(
                "- {headline}\n{}",
                markdown::code_block(&details(finding), "  ")
            );
            match text.len() + item.len() <= MAX_MARKDOWN_BYTES {
                true => text += &item,
                false => left_out += 1,
            }
        }
    }
    if left_out > 0 {
        text += &format!(
            "\n{} did not fit. `docgate diff` without `--markdown` prints them all.\n",
            count(left_out, "finding")
        );
    }
    text
}

fn conclusion(found: &Diff) -> String {
    let [gains, doubts, losses] = SECTIONS.map(|it| found.count(it.0));
    let verdict = match found.conclusion() {
        Conclusion::NoGain => "No gain",
        Conclusion::Gain => "Gain",
        Conclusion::CannotTell => "Cannot tell",
    };
    let end = if found.is_complete {
        ""
    } else {
        "; the budget ran out, so the lists are not complete"
    };
    format!("{verdict}: {gains} gained, {doubts} undecided, {losses} lost{end}")
}

/// A loss needs no sample.
fn details(finding: &Finding) -> Vec<String> {
    let mut lines = Vec::new();
    let mut add = |label: &str, text: &str| lines.push(format!("{label:<11}{text}"));
    if !finding.requests.is_empty() {
        add("requests", &finding.requests.join(", "));
    }
    let Some(evidence) = finding
        .evidence
        .as_ref()
        .filter(|_| finding.change == AccessChange::Gain)
    else {
        return lines;
    };

    for (key, value) in evidence.sample.as_object().into_iter().flatten() {
        let is_line = key == "request" || key == "permission";
        if is_line || value.as_array().is_none_or(|it| !it.is_empty()) {
            add(if is_line { "sample" } else { key }, &text_of(value));
        }
    }
    for (label, outcome) in [("old", &evidence.old), ("new", &evidence.new)] {
        let rules = outcome.get("rules").and_then(Value::as_array);
        let rules = Vec::from_iter(rules.into_iter().flatten().map(text_of)).join(", ");
        let text = outcome.get("text").map(text_of).unwrap_or_default();
        match rules.is_empty() {
            true => add(label, &text),
            false => add(label, &format!("{text} [{rules}]")),
        }
    }
    lines
}
