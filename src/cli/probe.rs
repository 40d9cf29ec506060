//! `docgate probe`

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use tracing::subscriber::{NoSubscriber, set_default};

use super::error::CliError;
use super::policy_source::PolicySource;
use super::terminal::{BAD, DOUBTFUL, GOOD, HEADING, Palette, count};
use crate::discover::probe::{self, Level, ProbeReport, ProbeSettings, WriteOptions, WriteScope};
use crate::document::{Document, Syntax, parse_json};
use crate::source::printable;

#[derive(clap::Args)]
#[command(after_help = "It only reads, unless it is given --write or --scratch.

Examples:
  docgate probe
  docgate probe --scratch probe_me --json
  docgate probe --write --collection orders --document '{\"item\": \"tea\"}'")]
pub(super) struct ProbeOptions {
    /// Probe only this collection; repeat it for several [default: those that the policy names]
    #[arg(long = "collection", value_name = "NAME")]
    collections: Vec<String>,
    /// The database of a collection that is named without one, where `collections` has {db}
    #[arg(long, value_name = "NAME")]
    db: Option<String>,
    /// Also create, change and delete documents of its own in each collection
    #[arg(long, group = "writes")]
    write: bool,
    /// Like --write, but in this collection alone
    #[arg(long, value_name = "COLLECTION", group = "writes")]
    scratch: Option<String>,
    /// The document to create, if the backend rejects made-up values
    #[arg(long, value_name = "JSON", value_parser = document, requires = "writes")]
    document: Option<Document>,
    /// A name that may be an alias of a protected field; repeat it for several
    #[arg(long = "alias", value_name = "NAME", requires = "writes")]
    aliases: Vec<String>,
    /// How long each request may take
    #[arg(long, default_value_t = 10, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
    /// Exit 1 on warnings too
    #[arg(long)]
    strict: bool,
    /// Print the findings as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    policy_source: PolicySource,
}

pub(super) async fn run(config: &Path, options: ProbeOptions) -> Result<(), CliError> {
    let simulator = options.policy_source.load(config).await?;
    let asked = ProbeSettings {
        collections: options.collections,
        db: options.db,
        writes: match options.scratch {
            Some(name) => WriteScope::Scratch(name),
            None if options.write => WriteScope::Everywhere,
            None => WriteScope::Nowhere,
        },
        write_options: WriteOptions {
            document: options.document,
            aliases: options.aliases,
        },
        timeout: Duration::from_secs(options.timeout),
    };
    // The gateway's probes log what the findings say anyway.
    let _quiet = set_default(NoSubscriber::default());
    let reports = probe::run(
        simulator.policy(),
        &Vec::from_iter(simulator.upstreams()),
        &asked,
    )
    .await;

    let number = |level| {
        reports
            .iter()
            .flat_map(|it| &it.findings)
            .filter(|it| it.level == level)
            .count()
    };
    let (problems, warnings) = (number(Level::Problem), number(Level::Warning));
    let is_ok = problems == 0 && (warnings == 0 || !options.strict);
    let mut out = io::stdout().lock();
    if options.json {
        let reports = Value::from_iter(reports.iter().map(ProbeReport::to_json));
        writeln!(out, "{:#}", json!({"ok": is_ok, "reports": reports}))?;
    } else {
        let palette = Palette::of(&out);
        reports
            .iter()
            .try_for_each(|it| print(&mut out, it, palette))?;
        if (reports.iter().flat_map(|it| &it.findings)).any(|it| !it.lines.is_empty()) {
            let advice =
                "Add each line to gateway.toml once, under its [table] if that is there already.";
            writeln!(out, "{advice}")?;
        }
        let collections = reports.iter().filter(|it| it.collection.is_some()).count();
        writeln!(
            out,
            "{}: {}, {}",
            count(collections, "collection"),
            count(problems, "problem"),
            count(warnings, "warning")
        )?;
    }
    is_ok.then_some(()).ok_or(CliError::Reported)
}

fn print(out: &mut impl Write, report: &ProbeReport, palette: Palette) -> io::Result<()> {
    let name = report.collection.as_ref().unwrap_or(&report.upstream);
    writeln!(out, "{}", palette.paint(HEADING, name))?;
    if !report.passed.is_empty() {
        let passed = report.passed.join(", ");
        writeln!(out, "  {} {passed}", palette.paint(GOOD, "ok:"))?;
    }
    for finding in &report.findings {
        let style = match finding.level {
            Level::Problem => BAD,
            Level::Warning => DOUBTFUL,
            Level::Note | Level::ByHand => HEADING,
        };
        let level = palette.paint(style, &format!("{}:", finding.level.name()));
        writeln!(out, "  {level} {}", printable(&finding.message))?;
        if !finding.help.is_empty() {
            writeln!(out, "    {}", printable(&finding.help))?;
        }
        for line in &finding.lines {
            writeln!(out, "      {}", printable(line))?;
        }
    }
    writeln!(out)
}

fn document(text: &str) -> Result<Document, &'static str> {
    match parse_json(text.as_bytes(), Syntax::Strict, 32) {
        Ok(Value::Object(document)) => Ok(document),
        _ => Err("it must be one JSON object"),
    }
}
