//! `docgate explain`

use std::io::{self, Write};
use std::path::Path;

use http::header::{AUTHORIZATION, HeaderValue};
use serde_json::{Value, json};

use super::error::CliError;
use super::explanation_text::ExplanationText;
use super::policy_source::PolicySource;
use super::terminal::Palette;
use crate::document::{Document, Syntax, parse_json};
use crate::explain::{self, DescribedRequest};
use crate::source::{Source, read_text};

#[derive(clap::Args)]
#[command(
    after_help = r#"A value that starts with @ is read from the file of that name.

Examples:
  docgate explain --claims '{"sub":"ann","roles":["user"]}' GET /orders
  docgate explain --token "$TOKEN" POST /orders --body '{"item":"tea"}'
  docgate explain --token @token.txt PATCH /orders/7 --body @change.json --stored @order.json"#
)]
pub(super) struct ExplainOptions {
    /// Such as GET
    method: String,
    /// The path and query, such as '/orders?filter={"qty":1}'
    path: String,
    /// The claims of the caller's token. With neither this nor --token, the caller has no token
    #[arg(long, value_name = "JSON", conflicts_with = "token")]
    claims: Option<String>,
    /// A real token, which is verified and never printed
    #[arg(long, value_name = "JWT")]
    token: Option<String>,
    /// The request's body; JSON unless a Content-Type header says otherwise
    #[arg(long, value_name = "TEXT")]
    body: Option<String>,
    /// A request header; repeat it for several
    #[arg(long = "header", short = 'H', value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The stored document, or a list of them; [] says that there is none
    #[arg(long, value_name = "JSON")]
    stored: Option<String>,
    /// What collections hold, for the policy's lookups: {"memberships": [...]}
    #[arg(long, value_name = "JSON")]
    documents: Option<String>,
    /// Read the policy's other lookups from the upstream. Nothing else is sent to it
    #[arg(long)]
    fetch: bool,
    /// The client's address [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    client_ip: Option<String>,
    /// Print the explanation as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    policy_source: PolicySource,
}

const MAX_NESTING: usize = 100;

pub(super) async fn run(config: &Path, options: &ExplainOptions) -> Result<(), CliError> {
    let simulator = options.policy_source.load(config).await?;
    let source = Source::from_value("the command line", options.to_json()?);
    let described = DescribedRequest::read(&source.root(), simulator.issuers());
    let mut described = source.problems().or_loaded(described)?;
    if let Some(token) = &options.token {
        let token = argument("--token", token)?;
        let token = token.trim().trim_start_matches("Bearer ");
        let value = HeaderValue::try_from(format!("Bearer {token}"))
            .map_err(|_| CliError::Other("--token holds characters that no token has".into()))?;
        described.headers.insert(AUTHORIZATION, value);
    }
    described.verifies_token = described.identity.is_none();
    described.fetches_lookups = options.fetch;
    let explanation = explain::explain(&simulator, &described).await;
    let mut out = io::stdout().lock();
    match options.json {
        true => writeln!(out, "{explanation:#}")?,
        false => out.write_all(ExplanationText::of(&explanation, Palette::of(&out)).as_bytes())?,
    }
    Ok(())
}

impl ExplainOptions {
    fn to_json(&self) -> Result<Value, CliError> {
        let json = |flag, value: &Option<String>| -> Result<Value, CliError> {
            let Some(value) = value else {
                return Ok(Value::Null);
            };
            let text = argument(flag, value)?;
            let json = parse_json(text.as_bytes(), Syntax::Lenient, MAX_NESTING);
            Ok(json.map_err(|error| format!("{flag} is not JSON: {error}"))?)
        };
        let mut headers = Document::new();
        for header in &self.headers {
            let (name, value) = (header.split_once(':'))
                .ok_or_else(|| CliError::Other("write a header as 'Name: value'".into()))?;
            if headers.insert(name.to_lowercase(), value.into()).is_some() {
                return Err(format!("the header `{name}` is given twice").into());
            }
        }
        Ok(json!({
            "request": format!("{} {}", self.method, self.path),
            "claims": json("--claims", &self.claims)?,
            "stored": json("--stored", &self.stored)?,
            "documents": json("--documents", &self.documents)?,
            "body": self.body.as_deref().map(|body| argument("--body", body)).transpose()?,
            "headers": headers,
            "client_ip": self.client_ip,
        }))
    }
}

/// The value of an option, or the text of the file that it names after an `@`.
fn argument(flag: &str, value: &str) -> Result<String, CliError> {
    match value.strip_prefix('@') {
        Some(file) => read_text(Path::new(file))
            .map_err(|error| CliError::Other(format!("{flag} @{file}: {error}"))),
        None => Ok(value.to_owned()),
    }
}
