//! One upstream, and requests to it that are bounded in size and time.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use http::{Extensions, HeaderMap, Method, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::Value;

use crate::config::{Limits, UpstreamConfig};
use crate::dialect::{Dialect, Endpoint, Operation};
use crate::document::{Syntax, parse_json};
use crate::enforce::Collection;
use crate::net::{BodyState, Client, Peer};
use crate::refusal::Refusal;
use crate::upstream::{Exchange, Upstream};

const MAX_BYTES: usize = 16 << 20;
const MAX_NESTING: usize = 100;

/// Why the backend could not be asked. Each says the cause, and then the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("no answer from {0}: {1}; check the URL, and that the backend is running")]
    Unreachable(String, String),
    #[error("{0} did not answer within {1} s; check the backend, or raise --timeout")]
    Slow(String, u64),
    #[error(
        "{0} answered with over 16 MiB; give the API a parameter `limit`, and name it in `api.limit`"
    )]
    TooLarge(String),
    #[error("{0}")]
    Other(String),
}

pub type Asked<T> = Result<T, Failure>;

#[derive(Clone)]
pub struct Site {
    upstream: Arc<Upstream>,
    timeout: Duration,
}

pub struct RawAnswer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// `None` if the body is not JSON.
    pub json: Option<Value>,
    asks_for_password: bool,
}

impl Site {
    pub fn new(mut config: UpstreamConfig, timeout: Duration) -> Self {
        // The limit on the whole request comes first, and has the better message.
        (config.response_timeout, config.idle_timeout) = (2 * timeout, 2 * timeout);
        let upstream = Arc::new(Upstream::new(config, 1, &[]));
        Self { upstream, timeout }
    }

    pub fn config(&self) -> &UpstreamConfig {
        &self.upstream.config
    }

    pub fn dialect(&self) -> &'static dyn Dialect {
        self.config().dialect
    }

    pub fn url(&self) -> String {
        let url = self.config().urls.first().map(ToString::to_string);
        url.unwrap_or_default().trim_end_matches('/').to_owned()
    }

    /// The gateway's own client of a collection, with the probes that it makes at run time.
    pub fn gateway_client(&self, db: &str, name: &str) -> Asked<Collection> {
        let local = Ipv4Addr::LOCALHOST;
        let peer = Peer::new(local.into(), (local, 0).into(), false);
        let exchange = Exchange {
            upstream: Cow::Borrowed(&self.upstream),
            client: Cow::Owned(Client::direct(&peer, &HeaderMap::new())),
            bodies: Cow::Owned(BodyState::new(&Limits::default())),
            extensions: Cow::Owned(Extensions::new()),
        };
        let endpoint = Endpoint {
            db: Some(db.to_owned()).filter(|it| !it.is_empty()),
            collection: Some(name.to_owned()),
            ..Endpoint::bare(Operation::List)
        };
        Collection::for_gateway(self.config(), &endpoint, &exchange)
            .ok_or_else(|| Failure::Other("this dialect knows no collections".to_owned()))
    }

    pub async fn get(&self, target: &str) -> Asked<RawAnswer> {
        self.request(Method::GET, target, HeaderMap::new(), None)
            .await
    }

    /// `target` is a path and a query below the upstream's URL. Redirects are not followed.
    pub async fn request(
        &self,
        method: Method,
        target: &str,
        mut headers: HeaderMap,
        body: Option<Value>,
    ) -> Asked<RawAnswer> {
        headers.extend((self.config().service_token.clone()).map(|it| (header::AUTHORIZATION, it)));
        let client = self.gateway_client("", "")?;
        let sent = client.check(method, target.to_owned(), headers, body);
        let (head, body) = self.in_time(sent).await?.into_parts();
        let body = tokio::time::timeout(self.timeout, Limited::new(body, MAX_BYTES).collect());
        let bytes = match body.await.map_err(|_| self.slow())? {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => {
                return Err(Failure::TooLarge(self.url()));
            }
            Err(_) => {
                return Err(Failure::Unreachable(
                    self.url(),
                    "its answer broke off".to_owned(),
                ));
            }
        };
        let json = parse_json(&bytes, Syntax::Strict, MAX_NESTING).ok();
        let has = |text: &[u8]| memchr::memmem::find(&bytes.to_ascii_lowercase(), text).is_some();
        Ok(RawAnswer {
            asks_for_password: json.is_none() && has(b"<form") && has(b"password"),
            status: head.status,
            headers: head.headers,
            json,
        })
    }

    /// Runs a request or a probe of the gateway's.
    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T, Refusal>>) -> Asked<T> {
        let outcome = tokio::time::timeout(self.timeout, Box::pin(work)).await;
        (outcome.map_err(|_| self.slow())?)
            .map_err(|refusal| Failure::Unreachable(self.url(), refusal.for_operator().to_owned()))
    }

    fn slow(&self) -> Failure {
        Failure::Slow(self.url(), self.timeout.as_secs())
    }
}

impl RawAnswer {
    pub fn ok(&self) -> Option<&Value> {
        self.json.as_ref().filter(|_| self.status.is_success())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Why this is no answer of a JSON API, and the remedy. `token` is where a token can be given.
    pub fn obstacle(&self, token: &str) -> Option<String> {
        let status = self.status;
        Some(match status.as_u16() {
            _ if self.asks_for_password => format!(
                "answers with a login page; use the URL of the API itself, behind any sign-on proxy, or give a token in {token}"
            ),
            401 | 403 => format!("answers {status}; give a token that may read every document in {token}"),
            300..=399 => format!(
                "redirects ({status}), perhaps to a login page; use the URL that answers by itself, or give a token in {token}"
            ),
            200..=299 if self.json.is_none() => {
                "answers with something other than JSON; use the URL of the API, not that of a web page".to_owned()
            }
            429 | 500.. => format!("answers {status}; see the backend's log, and try again"),
            _ => return None,
        })
    }
}
