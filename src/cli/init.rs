//! `docgate init`

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::subscriber::{NoSubscriber, set_default};

use super::error::CliError;
use crate::config::authorization;
use crate::discover::init::{self, CASES, InitSettings, POLICY};
use crate::source::printable;

#[derive(clap::Args)]
#[command(after_help = "It sends only GET requests, and overwrites no file.

Examples:
  docgate init --url http://127.0.0.1:5000
  docgate init --url http://127.0.0.1:3000 --collection orders --collection users
  docgate init --url http://127.0.0.1:3000 --prefix /rest --collection orders --filter-header X-Scope")]
pub(super) struct InitOptions {
    /// The backend. For RESTHeart, with the database unless that is mounted at the root
    #[arg(long)]
    url: String,
    /// A collection; repeat it for several [default: those that the backend lists]
    #[arg(long = "collection", value_name = "NAME")]
    collections: Vec<String>,
    /// The path between the URL and a collection's name [default: none, /api, /api/v1, /v1 or /api/v2]
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// The query parameter that takes a filter, if it has an unusual name
    #[arg(long, value_name = "NAME", conflicts_with = "filter_header")]
    filter_parameter: Option<String>,
    /// The header that takes a filter, if it has an unusual name
    #[arg(long, value_name = "NAME")]
    filter_header: Option<String>,
    /// The backend's own token, if it wants one. It is not written to a file
    #[arg(long, env = "DOCGATE_BACKEND_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// How long each request may take
    #[arg(long, default_value_t = 10, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
}

pub(super) async fn run(config: &Path, options: InitOptions) -> Result<(), CliError> {
    let paths = [
        config.to_owned(),
        config.with_file_name(POLICY),
        config.with_file_name(CASES),
    ];
    if let Some(taken) = paths.iter().find(|it| it.symlink_metadata().is_ok()) {
        return Err(format!(
            "{} exists, and is not overwritten; move it, or choose another folder with --config",
            taken.display()
        )
        .into());
    }
    let filter = (options.filter_parameter.map(|it| (it, false)))
        .or(options.filter_header.map(|it| (it, true)));
    let unfit = || {
        "the token does not fit in a header; write it on one line, in printable ASCII".to_owned()
    };
    let token = options.token.map(|it| authorization(&it).ok_or_else(unfit));
    let asked = InitSettings {
        url: options.url,
        token: token.transpose()?,
        timeout: Duration::from_secs(options.timeout),
        prefix: options.prefix.map(|it| it.trim_end_matches('/').to_owned()),
        collections: options.collections,
        filter,
    };
    let _quiet = set_default(NoSubscriber::default());
    let draft = init::draft(asked, ask_for_collections)
        .await
        .map_err(|it| printable(&it.to_string()))?;
    write_all(&paths, [&draft.config, &draft.policy, &draft.cases])?;

    let mut out = io::stdout().lock();
    draft
        .summary
        .iter()
        .try_for_each(|line| writeln!(out, "{line}"))?;
    let [config, policy, cases] = paths.each_ref().map(|it| it.display());
    writeln!(out, "Wrote {config} in shadow mode, {policy} and {cases}.")?;
    Ok(writeln!(
        out,
        "Review each GUESS in them, set JWT_SECRET, and run `docgate probe`."
    )?)
}

fn ask_for_collections() -> Vec<String> {
    let mut line = String::new();
    if io::stdin().is_terminal() {
        write!(
            io::stderr(),
            "The backend does not list its collections. Name them, with commas between: "
        )
        .ok();
        io::stdin().read_line(&mut line).ok();
    }
    line.split(',')
        .map(str::trim)
        .filter(|it| !it.is_empty())
        .map(str::to_owned)
        .collect()
}

/// Writes every file, or leaves none.
fn write_all(paths: &[PathBuf; 3], texts: [&str; 3]) -> Result<(), String> {
    let mut made = Vec::new();
    for (path, text) in paths.iter().zip(texts) {
        let file = File::create_new(path).inspect(|_| made.push(path));
        if let Err(error) = file.and_then(|mut it| it.write_all(text.as_bytes())) {
            made.iter().for_each(|it| drop(fs::remove_file(it)));
            return Err(format!(
                "cannot write {}: {error}; choose a folder that exists with --config",
                path.display()
            ));
        }
    }
    Ok(())
}
