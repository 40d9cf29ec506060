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
    let signer = Config::load_signer(config)?;
    let (tenant, claims) = (
        options.tenant.as_deref(),
        options.claims.into_iter().collect(),
    );
    let lifetime = Duration::from_secs(options.ttl.into());
    let token = signer.sign(&options.sub, &options.roles, tenant, claims, lifetime)?;
    Ok(writeln!(io::stdout(), "{token}")?)
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((
        name.to_owned(),
        parse_json(value.as_bytes(), Syntax::Strict, 32).unwrap_or_else(|_| value.into()),
    ))
}
