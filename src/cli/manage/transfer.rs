//! `docgate import` and `docgate export`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use http::Method;
use serde_json::{Value, json};

use super::CliError;
use super::client::{AdminClient, ConnectionOptions};
use super::output::CommandOutput;
use crate::policy::layout;
use crate::source::{FileFormat, Source};

#[derive(clap::Args)]
pub(in crate::cli) struct Import {
    /// A policy file or an export of an `acl` collection; `-` reads JSON from standard input
    file: PathBuf,
    /// Also remove the stored records that the file does not have
    #[arg(long)]
    replace: bool,
    /// Accept references to roles that do not exist, or no longer do
    #[arg(long)]
    allow_unknown_roles: bool,
    #[command(flatten)]
    pub connection: ConnectionOptions,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Export {
    /// Write to this file instead of standard output
    file: Option<PathBuf>,
    #[command(flatten)]
    pub connection: ConnectionOptions,
}

impl Import {
    pub(super) fn run(&self, client: &AdminClient) -> Result<CommandOutput, CliError> {
        let flag = |is_set| if is_set { "true" } else { "false" };
        let query = [
            ("replace", flag(self.replace)),
            ("allow_unknown_roles", flag(self.allow_unknown_roles)),
        ];
        let json = client.send(Method::POST, &["import"], &query, Some(&read(&self.file)?))?;
        let count = |name| json.get(name).and_then(Value::as_u64).unwrap_or_default();
        let [imported, removed] = ["imported", "removed"].map(count);
        let text = format!("records imported: {imported}, removed: {removed}");
        Ok(CommandOutput { json, text })
    }
}

impl Export {
    pub(super) fn run(&self, client: &AdminClient) -> Result<CommandOutput, CliError> {
        let json = client.send(Method::GET, &["export"], &[], None)?;
        let Some(path) = self.file.as_ref().filter(|path| *path != Path::new("-")) else {
            return Ok(CommandOutput {
                text: format!("{json:#}"),
                json,
            });
        };
        let name = path.display().to_string();
        fs::write(path, format!("{json:#}\n"))
            .map_err(|error| format!("cannot write {name}: {error}"))?;
        Ok(CommandOutput {
            text: format!("wrote {name}"),
            json: json!({"written": name}),
        })
    }
}

/// The file as an object of policy keys.
fn read(path: &Path) -> Result<Value, CliError> {
    let format = FileFormat::of(path).unwrap_or(FileFormat::Json);
    let source = match path.to_str() {
        Some("-") => Source::parse("standard input", &io::read_to_string(io::stdin())?, format),
        _ => Source::read(&path.display().to_string(), path, format),
    }?;
    let file = layout::as_policy_keys(source.root().value().clone());
    Ok(file
        .map_err(|(message, advice)| format!("{message} ({advice})"))?
        .into())
}
