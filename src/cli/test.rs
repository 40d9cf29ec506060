//! `docgate test`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::error::CliError;
use super::policy_source::PolicySource;
use super::terminal::{BAD, DOUBTFUL, GOOD, HEADING, Palette, count};
use crate::explain::cases::{self, FileResults, Suite};
use crate::source::{Problems, printable};

#[derive(clap::Args)]
#[command(after_help = r#"A file of cases, in YAML:
  callers:
    ann: { sub: ann, roles: [user] }
  documents:
    orders: [{ _id: 1, owner: ann }, { _id: 2, owner: bob }]
  cases:
    - { caller: ann, request: GET /orders, expect: { rows: [1], fields: [_id, owner] } }
    - { request: GET /orders, expect: { status: 401 } }

Examples:
  docgate test cases.yaml
  docgate test tests/*.yaml --strict --junit report.xml"#)]
pub(super) struct TestOptions {
    /// Files of cases: YAML, JSON or TOML
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Exit 1 also if no case reaches some rule
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    policy_source: PolicySource,
}

pub(super) async fn run(config: &Path, options: &TestOptions) -> Result<(), CliError> {
    let simulator = options.policy_source.load(config).await?;
    let (mut results, mut problems) = (Vec::new(), Problems::default());
    for file in &options.files {
        match Suite::load(file, simulator.issuers()) {
            Ok(suite) => results.push(suite.run(&simulator).await),
            Err(found) => problems.append(found),
        }
    }
    problems.or_loaded(Ok(()))?;

    let mut out = io::stdout().lock();
    let palette = Palette::of(&out);
    for file in &results {
        print(&mut out, file, palette)?;
    }
    let unreached = cases::unreached(&simulator, &results);
    if !unreached.is_empty() {
        let heading = format!("No case reached {}", count(unreached.len(), "rule"));
        writeln!(out, "{}", palette.paint(DOUBTFUL, &heading))?;
        for rule in &unreached {
            writeln!(out, "  {}", printable(rule))?;
        }
        writeln!(out)?;
    }
    let all = results.iter().flat_map(|file| &file.cases);
    let (passed, failed): (Vec<_>, Vec<_>) = all.partition(|case| case.passed());
    writeln!(out, "{} passed, {} failed", passed.len(), failed.len())?;
    if let Some(path) = &options.junit {
        std::fs::write(path, cases::junit(&results))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let is_ok = failed.is_empty() && (unreached.is_empty() || !options.strict);
    is_ok.then_some(()).ok_or(CliError::Reported)
}

fn print(out: &mut impl Write, results: &FileResults, palette: Palette) -> io::Result<()> {
    writeln!(out, "{}", palette.paint(HEADING, &results.file))?;
    for case in &results.cases {
        let (style, mark) = if case.passed() {
            (GOOD, "ok  ")
        } else {
            (BAD, "FAIL")
        };
        let name = printable(&case.name);
        writeln!(out, "  {}  {name}", palette.paint(style, mark))?;
        for difference in &case.differences {
            writeln!(out, "          {}", printable(difference))?;
        }
        for note in case.notes.iter().filter(|_| !case.passed()) {
            writeln!(out, "            rule {}", printable(note))?;
        }
    }
    writeln!(out)
}
