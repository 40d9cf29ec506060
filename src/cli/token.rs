//! `docgate token`

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use super::error::CliError;
use crate::config::Config;
use crate::document::{Syntax, parse_json};

#[derive(clap::Args)]
pub(super) struct TokenOptions {
    /// The caller's id
    #[arg(long, value_name = "ID")]
    sub: String,
    /// A role; repeat it for several
    #[arg(long = "role", value_name = "ROLE")]
    roles: Vec<String>,
    /// The caller's tenant, if the issuer has a tenant_claim
    #[arg(long)]
    tenant: Option<String>,
    /// Another claim. VALUE is JSON if it reads as JSON, else text
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = claim)]
    claims: Vec<(String, Value)>,
    /// How long the token lasts
    #[arg(long, default_value_t = 3600, value_name = "SECONDS")]
    ttl: u32,
}

pub(super) fn run(config: &Path, options: TokenOptions) -> Result<(), CliError> {
    let TokenOptions {
        sub,
        roles,
        tenant,
        claims,
        ttl,
    } = options;
    let lifetime = Duration::from_secs(ttl.into());
    let token = Config::load_signer(config)?.sign(
        &sub,
        &roles,
        tenant.as_deref(),
        claims.into_iter().collect(),
        lifetime,
    );
    Ok(writeln!(
        io::stdout(),
        "{}",
        token.map_err(|error| CliError::Other(error.to_string()))?
    )?)
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((
        name.to_owned(),
        parse_json(value.as_bytes(), Syntax::Strict, 32).unwrap_or_else(|_| value.into()),
    ))
}
