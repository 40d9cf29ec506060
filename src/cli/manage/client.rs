//! A blocking client of the admin API.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use http::{Method, Request, Uri, header};
use http_body_util::{BodyExt, Full};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::RootCertStore;
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use super::CliError;
use super::output::printable_lines;
use crate::auth::{HttpClient, http_client};
use crate::config::{AdminConfig, Config};
use crate::document::{Document, Syntax, parse_json};
use crate::policy::RecordKind;

#[derive(clap::Args)]
pub(in crate::cli) struct ConnectionOptions {
    /// The admin API [default: the address under [admin] in the configuration]
    #[arg(long, global = true, env = "DOCGATE_ADMIN_URL")]
    url: Option<String>,
    /// A root's token [default: one signed with the configuration's secret]
    #[arg(
        long,
        global = true,
        env = "DOCGATE_ADMIN_TOKEN",
        hide_env_values = true
    )]
    token: Option<String>,
    /// Print the API's answer, or its error, as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

pub(super) struct AdminClient {
    runtime: Runtime,
    http: HttpClient,
    url: String,
    token: String,
    json: bool,
}

const TIMEOUT: Duration = Duration::from_secs(300);
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);
const MAX_DEPTH: usize = 100;
const PAGE_SIZE: usize = 1000;

impl AdminClient {
    pub fn new(config: &Path, connection: &ConnectionOptions) -> Result<Self, CliError> {
        let url = match &connection.url {
            Some(url) => url.trim_end_matches('/').to_owned(),
            None => {
                let admin = AdminConfig::load_for_client(config)?;
                let scheme = if admin.has_tls { "https" } else { "http" };
                format!("{scheme}://{}", reachable(admin.address))
            }
        };
        let uri = url.parse::<Uri>().ok();
        let uri = uri.filter(|uri| !uri.to_string().contains('@'));
        let authorities = match uri.as_ref().and_then(Uri::scheme_str) {
            Some("http") => Vec::new(),
            Some("https") => rustls_native_certs::load_native_certs().certs,
            _ => return Err("--url must be like http://127.0.0.1:8081".to_owned().into()),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        Ok(Self {
            runtime: Builder::new_current_thread().enable_all().build()?,
            http: http_client(roots).map_err(io::Error::other)?,
            token: match &connection.token {
                Some(token) => token.trim().to_owned(),
                None => sign(config)?,
            },
            json: connection.json,
            url,
        })
    }

    /// Every record of a kind.
    pub fn list(&self, kind: RecordKind) -> Result<Vec<Value>, CliError> {
        let mut records = Vec::new();
        for page in 1.. {
            let (number, size) = (page.to_string(), PAGE_SIZE.to_string());
            let query = [("page", number.as_str()), ("pagesize", size.as_str())];
            let answer = self.send(Method::GET, &[kind.name()], &query, None)?;
            records.extend(answer.as_array().into_iter().flatten().cloned());
            if records.len() < page * PAGE_SIZE {
                break;
            }
        }
        Ok(records)
    }

    /// The answer's JSON, which is null if it has no body.
    pub fn send(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Value, CliError> {
        let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let path: Vec<_> = path.iter().copied().map(encode).collect();
        let query: Vec<_> = query
            .iter()
            .map(|(name, value)| format!("{name}={}", encode(value)))
            .collect();
        let target = format!("{}/{}?{}", self.url, path.join("/"), query.join("&"));
        let request = Request::builder()
            .method(method)
            .uri(target.trim_end_matches('?'))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::from(body.map(Value::to_string).unwrap_or_default()))
            .map_err(|error| format!("cannot make the request: {error}"))?;
        let exchange = async {
            let (head, body) = self.http.request(request).await?.into_parts();
            Ok((head.status, body.collect().await?.to_bytes()))
        };
        let (url, in_time) = (&self.url, async { timeout(TIMEOUT, exchange).await? });
        let no_answer = |error: Box<dyn std::error::Error>| {
            let cause = std::iter::successors(Some(&*error), |error| error.source()).last();
            let cause = cause.unwrap_or(&*error);
            format!("no answer from the admin API at {url}: {cause}")
        };
        let (status, body) = self.runtime.block_on(in_time).map_err(no_answer)?;
        let answer = match body.is_empty() {
            true => Value::Null,
            false => parse_json(&body, Syntax::Strict, MAX_DEPTH)
                .map_err(|_| format!("{url} answered {status}, and not as the admin API does"))?,
        };
        if status.is_success() {
            return Ok(answer);
        }
        if self.json {
            writeln!(io::stdout(), "{answer:#}")?;
        }
        let message = answer.pointer("/error/message").and_then(Value::as_str);
        let mut text = format!("{} ({})", message.unwrap_or("refused"), status.as_u16());
        let details = answer.pointer("/error/details").and_then(Value::as_array);
        for detail in details.into_iter().flatten().filter_map(Value::as_str) {
            text.extend(["\n  ", detail]);
        }
        Err(printable_lines(&text).into())
    }
}

/// Signs a root's token, which anyone who can read the secret could do anyway. The history records
/// their login name.
fn sign(config: &Path) -> Result<String, CliError> {
    let advise = |problems| {
        CliError::Other(format!(
            "give a root's token with --token or DOCGATE_ADMIN_TOKEN; none can be signed here:\n{problems}"
        ))
    };
    let root_role = AdminConfig::load_for_client(config)
        .map_err(advise)?
        .root_role;
    let id =
        std::env::var("USER").map_or_else(|_| "cli".to_owned(), |login| format!("cli:{login}"));
    let signer = Config::load_signer(config).map_err(advise)?;
    Ok(signer.sign(&id, &[root_role], None, Document::new(), TOKEN_LIFETIME)?)
}

fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    address
}
