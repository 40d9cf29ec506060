//! A blocking client of the admin API.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use super::CliError;
use super::output::printable;
use crate::config::{AdminConfig, Config};
use crate::document::{Document, Syntax, parse_json};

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
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    url: String,
    token: String,
    json: bool,
}

const TIMEOUT: Duration = Duration::from_secs(300);
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);
const MAX_DEPTH: usize = 100;

impl AdminClient {
    pub fn new(config: &Path, connection: &ConnectionOptions) -> Result<Self, CliError> {
        let url = match &connection.url {
            Some(url) => url.trim_end_matches('/').to_owned(),
            None => format!(
                "http://{}",
                reachable(AdminConfig::load_for_client(config)?.0)
            ),
        };
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| !uri.to_string().contains('@'));
        let mut roots = RootCertStore::empty();
        match uri.as_ref().and_then(Uri::scheme_str) {
            Some("http") => {}
            Some("https") => drop(
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
            ),
            _ => {
                return Err(CliError::Other(
                    "--url must be like http://127.0.0.1:8081".to_owned(),
                ));
            }
        }
        let tls = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_no_client_auth();
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .build();
        Ok(Self {
            runtime: Builder::new_current_thread().enable_all().build()?,
            http: legacy::Client::builder(TokioExecutor::new()).build(connector),
            token: connection
                .token
                .as_ref()
                .map_or_else(|| sign(config), |token| Ok(token.trim().to_owned()))?,
            json: connection.json,
            url,
        })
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
            .map_err(|error| CliError::Other(format!("cannot make the request: {error}")))?;
        let exchange = async {
            let exchange = async {
                let (head, body) = self.http.request(request).await?.into_parts();
                Ok((head.status, body.collect().await?.to_bytes()))
            };
            tokio::time::timeout(TIMEOUT, exchange).await?
        };
        let (status, body) =
            self.runtime
                .block_on(exchange)
                .map_err(|error: Box<dyn std::error::Error>| {
                    let cause = std::iter::successors(Some(&*error), |error| error.source()).last();
                    CliError::Other(format!(
                        "no answer from the admin API at {}: {}",
                        self.url,
                        cause.unwrap_or(&*error)
                    ))
                })?;
        let answer = match body.is_empty() {
            true => Value::Null,
            false => parse_json(&body, Syntax::Strict, MAX_DEPTH).map_err(|_| {
                CliError::Other(format!(
                    "{} answered {status}, and not as the admin API does",
                    self.url
                ))
            })?,
        };
        if status.is_success() {
            return Ok(answer);
        }
        if self.json {
            writeln!(io::stdout(), "{answer:#}")?;
        }
        let message = answer
            .pointer("/error/message")
            .and_then(Value::as_str)
            .unwrap_or("refused");
        let details = answer
            .pointer("/error/details")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        let details: String = details
            .filter_map(Value::as_str)
            .flat_map(|detail| ["\n  ", detail])
            .collect();
        Err(CliError::Other(printable(&format!(
            "{message} ({}){details}",
            status.as_u16()
        ))))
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
    let (_, root_role) = AdminConfig::load_for_client(config).map_err(advise)?;
    let id =
        std::env::var("USER").map_or_else(|_| "cli".to_owned(), |login| format!("cli:{login}"));
    let signer = Config::load_signer(config).map_err(advise)?;
    let token = signer.sign(&id, &[root_role], None, Document::new(), TOKEN_LIFETIME);
    token.map_err(|error| CliError::Other(error.to_string()))
}

fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    address
}
