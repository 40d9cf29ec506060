//! `docgate replay`

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Write};
use std::path::{Path, PathBuf};

use super::diff::FailOn;
use super::error::CliError;
use super::policy_source::PolicySource;
use super::terminal::{BAD, DOUBTFUL, GOOD, HEADING, Palette, count};
use crate::explain::replay::{Affected, FindingKind, Replay};
use crate::source::{printable, read_text};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  docgate replay decisions.log --policy next.yaml
  docgate replay decisions.log --as-served
  docgate replay decisions.log --policy next.yaml --fail-on gain
  zcat decisions.log.1.gz | docgate replay - --policy next.yaml --json")]
pub(super) struct ReplayOptions {
    /// The decision log, or - for standard input
    #[arg(value_name = "LOG")]
    log: PathBuf,
    #[command(flatten)]
    policy_source: PolicySource,
    /// Compare shadow mode's requests with how they were served (all allowed), not how they were
    /// decided: this shows what enforcing would break
    #[arg(long)]
    as_served: bool,
    /// Print the result as JSON, with every caller
    #[arg(long)]
    json: bool,
    /// Exit 1 if a request gains or that cannot be ruled out, and 2 if the replay cannot be run
    #[arg(long, value_name = "WHAT")]
    fail_on: Option<FailOn>,
}

const MOST_CALLERS: usize = 8;
const MOST_LINES: usize = 5;

pub(super) async fn run(config: &Path, options: &ReplayOptions) -> Result<(), CliError> {
    let replayed = replay(config, options).await;
    if options.fail_on.is_none() {
        return replayed.map(drop);
    }
    let replay = replayed.map_err(CliError::undecided)?;
    let doubts = match (replay.may_gain, replay.unreadable) {
        (0, 0) => return Ok(()),
        (0, lines) => format!("{} could not be read", count(lines, "line")),
        (requests, _) => format!("{} would gain, or might", count(requests, "request")),
    };
    Err(format!("the log fails --fail-on gain: {doubts}").into())
}

async fn replay(config: &Path, options: &ReplayOptions) -> Result<Replay, CliError> {
    let simulator = options.policy_source.load(config).await?;
    let name = options.log.display();
    let unreadable = |error: io::Error| CliError::Other(format!("cannot read {name}: {error}"));
    let log = open(&options.log).map_err(unreadable)?;
    let replay = (Replay::run(log, &simulator, options.as_served).await).map_err(unreadable)?;
    if replay.requests() == 0 {
        let first = replay
            .first_unreadable
            .map(|(number, fault)| format!(" (line {number} {fault})"));
        let first = first.unwrap_or_default();
        return Err(CliError::Other(format!(
            "{name} holds no decision{first}; it must be the JSON lines that `[log] decisions` writes to a file or a pipe, uncompressed"
        )));
    }
    let mut out = io::stdout().lock();
    match options.json {
        true => writeln!(out, "{:#}", replay.to_json())?,
        false => print(&mut out, &replay)?,
    }
    Ok(replay)
}

/// PowerShell redirects output as UTF-16. Only such a log is read whole.
fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    let mut file = BufReader::new(File::open(path)?);
    let start = file.fill_buf()?;
    let is_wide = start.iter().take(4).any(|byte| *byte == 0);
    let has_lone_returns = start.contains(&b'\r') && !start.contains(&b'\n');
    Ok(match is_wide || has_lone_returns {
        true => Box::new(Cursor::new(read_text(path).map_err(io::Error::other)?)),
        false => Box::new(file),
    })
}

fn print(out: &mut io::StdoutLock, replay: &Replay) -> io::Result<()> {
    let palette = Palette::of(out);
    let mut last = None;
    for (finding, affected) in &replay.findings {
        if last.is_none_or(|(kind, _)| kind != finding.kind) {
            let (style, heading) = match finding.kind {
                FindingKind::Loses => (BAD, "Would lose"),
                FindingKind::Gains => (GOOD, "Would gain"),
                FindingKind::Changes => (DOUBTFUL, "Would change, neither plainly more nor less"),
                FindingKind::Unsettled => (DOUBTFUL, "The log cannot settle"),
            };
            let gap = if last.is_some() { "\n" } else { "" };
            writeln!(out, "{gap}{}", palette.paint(style, heading))?;
        }
        if last.replace((finding.kind, &finding.rules)) != last {
            let rules = match finding.rules.is_empty() {
                true => "no rule".to_owned(),
                false => format!("rule {}", finding.rules.join(", ")),
            };
            writeln!(out, "  {}", palette.paint(HEADING, &rules))?;
        }
        let what = format!("{}: {}", finding.request, finding.what);
        writeln!(out, "    {}", printable(&what))?;
        writeln!(out, "      {}", printable(&who(affected)))?;
    }
    if last.is_some() {
        writeln!(out)?;
    }
    let [loses, gains, changes, unsettled] = FindingKind::ALL.map(|kind| replay.count(kind));
    writeln!(
        out,
        "{}: {loses} lose, {gains} gain, {changes} change, {unsettled} unsettled, {} unchanged, {} never reached the policy",
        count(replay.requests(), "request"),
        replay.unchanged,
        replay.no_matter_of_policy,
    )?;
    if let Some((number, fault)) = replay.first_unreadable {
        let lines = count(replay.unreadable, "line");
        writeln!(out, "Skipped {lines}; the first, line {number}, {fault}")?;
    }
    Ok(())
}

fn who(affected: &Affected) -> String {
    let mut callers: Vec<_> = affected
        .callers
        .iter()
        .take(MOST_CALLERS)
        .cloned()
        .collect();
    let others = affected.callers.len() - callers.len();
    callers.extend((others > 0).then(|| format!("and {others} more")));
    let examples = affected.examples.iter().take(MOST_LINES);
    let mut lines: Vec<_> = examples.map(|(line, _)| line.to_string()).collect();
    lines.extend((affected.requests > lines.len()).then(|| "…".to_owned()));
    let requests = count(affected.requests, "request");
    format!(
        "{requests} by {}; at line {}",
        callers.join(", "),
        lines.join(", ")
    )
}
