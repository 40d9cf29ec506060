//! `docgate revoke`

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use http::Method;
use serde_json::Value;

use super::CliError;
use super::client::{AdminClient, ConnectionOptions};
use super::output::{CommandOutput, cell, table};
use super::term::{TermOptions, given};
use crate::auth::{MAX_LEEWAY_SECONDS, unverified_claims};
use crate::clock::{format_time, now_millis};
use crate::document::Document;
use crate::policy::{RecordKind, SubjectClaim};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub(in crate::cli) struct Revoke {
    #[command(flatten)]
    pub connection: ConnectionOptions,
    /// Every token that this user or tool has been given so far
    #[arg(long, value_name = "ID", group = "subject")]
    user: Option<String>,
    /// The token with this `jti` claim
    #[arg(long, group = "subject")]
    jti: Option<String>,
    /// The tokens with this `sid` claim, which names a session
    #[arg(long, group = "subject")]
    sid: Option<String>,
    /// The token in this file, or with `-` on standard input
    #[arg(long, value_name = "FILE", group = "subject")]
    token_file: Option<PathBuf>,
    /// List the revocations
    #[arg(long, group = "subject", conflicts_with_all = ["TermOptions", "lift", "issuer"])]
    list: bool,
    /// Only this issuer's tokens [default: every issuer's]
    #[arg(long)]
    issuer: Option<String>,
    /// Delete the subject's revocations, so that its tokens work again
    #[arg(long, conflicts_with = "TermOptions")]
    lift: bool,
    #[command(flatten)]
    term: TermOptions,
}

const KIND: RecordKind = RecordKind::Revocations;
const MAX_TOKEN_BYTES: u64 = 1 << 20;

impl Revoke {
    pub(super) fn run(&self, client: &AdminClient) -> Result<CommandOutput, CliError> {
        if self.list {
            return list(client);
        }
        let mut body = given([
            ("user", &self.user),
            ("jti", &self.jti),
            ("sid", &self.sid),
            ("issuer", &self.issuer),
        ]);
        body.extend(self.term.members());
        if let Some(path) = &self.token_file {
            let (jti, expires) = read_token(path)?;
            body.insert("jti".to_owned(), jti);
            if let Some(expires) = expires.filter(|_| !self.lift && self.term.end().is_none()) {
                body.insert("until".to_owned(), format_time(expires).into());
            }
        }
        let (body, path) = (body.into(), [KIND.name()]);
        if self.lift {
            let json = client.send(Method::DELETE, &path, &[], Some(&body))?;
            let text = format!("lifted the revocation of {}", subjects(&body));
            return Ok(CommandOutput { json, text });
        }
        let json = client.send(Method::POST, &path, &[], Some(&body))?;
        let end = match json.get("until") {
            Some(_) => format!("until {}", cell(&json, "until")),
            None if self.sid.is_some() => "until it is lifted".to_owned(),
            None => "until it is lifted, as an issuer has no `max_token_seconds`".to_owned(),
        };
        let text = format!("revoked {}; this is kept {end}", subjects(&json));
        Ok(CommandOutput { json, text })
    }
}

fn list(client: &AdminClient) -> Result<CommandOutput, CliError> {
    let (records, mut rows) = (client.list(KIND)?, Vec::new());
    for record in &records {
        let mut row = record.as_object().cloned().unwrap_or_default();
        row.insert("subject".to_owned(), subjects(record).into());
        rows.push(row.into());
    }
    let fields = [
        "subject",
        "issuer",
        "created_at",
        "created_by",
        "until",
        "reason",
    ];
    Ok(CommandOutput {
        text: table(&fields, &rows),
        json: records.into(),
    })
}

fn subjects(record: &Value) -> String {
    let keys = (SubjectClaim::ALL.map(SubjectClaim::key).into_iter())
        .filter(|key| record.get(key).is_some());
    Vec::from_iter(keys.map(|key| format!("{key} {}", cell(record, key)))).join(", ")
}

/// Its `jti`, and when no gateway takes it any more. The token itself is sent nowhere.
fn read_token(path: &Path) -> Result<(Value, Option<i64>), CliError> {
    let claims = claims_in(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let jti = claims.get("jti").cloned().ok_or_else(|| {
        "the token has no `jti`, so it cannot be told from its user's others; use --user".to_owned()
    })?;
    let exp = claims.get("exp").and_then(Value::as_f64);
    match exp.map(|seconds| ((seconds + MAX_LEEWAY_SECONDS as f64) * 1000.0) as i64) {
        Some(end) if end <= now_millis() => Err("the token has expired already".to_owned().into()),
        end => Ok((jti, end)),
    }
}

fn claims_in(path: &Path) -> io::Result<Document> {
    let input: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(std::fs::File::open(path)?),
    };
    let mut bytes = Vec::new();
    input.take(MAX_TOKEN_BYTES).read_to_end(&mut bytes)?;
    // Drops a byte order mark, and the zeros that UTF-16 puts between ASCII characters.
    bytes.retain(|byte| byte.is_ascii() && *byte != 0);
    let mut words = bytes.trim_ascii().rsplit(u8::is_ascii_whitespace);
    unverified_claims(words.next().unwrap_or_default()).map_err(io::Error::other)
}
