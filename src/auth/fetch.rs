//! Fetches a key set once: from its URL, or by OpenID Connect Discovery 1.0.

use std::error::Error;
use std::iter::successors;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AGE, CACHE_CONTROL, USER_AGENT};
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use serde_json::Value;

use super::{KeyError, KeySet, KeyUrl, UrlError, http_client};
use crate::document::{Syntax, parse_json};

const MAX_BYTES: usize = 1 << 20;

/// Where keys are fetched from, and which certificate authorities are trusted for that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyProvider {
    pub location: KeyLocation,
    /// With none, the system's are trusted.
    pub authorities: Option<Vec<CertificateDer<'static>>>,
    pub allow_http: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyLocation {
    KeySet(KeyUrl),
    Discovery { document: KeyUrl, issuer: String },
}

pub(super) struct FetchedKeys {
    pub keys: KeySet,
    /// The set as sent, to tell whether it has changed.
    pub body: Bytes,
    /// What is left of its `max-age`.
    pub fresh_for: Duration,
}

#[derive(Debug, thiserror::Error)]
enum FetchFailure {
    #[error("{0}")]
    Transport(String),
    #[error("the system has no CA certificates; install them or set `ca_file`")]
    NoAuthorities,
    #[error("it redirects, and redirects are not followed")]
    Redirect,
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("it is larger than {MAX_BYTES} bytes")]
    TooLarge,
    #[error("it is not a discovery document with `issuer` and `jwks_uri`")]
    NotDiscovery,
    #[error("it is for the issuer {0:?}, which is not the configured one")]
    OtherIssuer(String),
    #[error("cannot use its `jwks_uri`: {0}")]
    Link(UrlError),
    #[error(transparent)]
    Keys(KeyError),
}

impl KeyLocation {
    /// OpenID Connect Discovery 1.0, section 4.
    pub fn discovery(issuer: &str, allow_http: bool) -> Result<Self, UrlError> {
        if issuer.contains(['?', '#']) {
            return Err(UrlError::NotAUrl);
        }
        KeyUrl::parse(issuer, allow_http)?;
        let base = issuer.trim_end_matches('/');
        let document = format!("{base}/.well-known/openid-configuration");
        Ok(Self::Discovery {
            document: KeyUrl::parse(&document, allow_http)?,
            issuer: issuer.to_owned(),
        })
    }

    pub(super) fn url(&self) -> &KeyUrl {
        match self {
            Self::KeySet(url) | Self::Discovery { document: url, .. } => url,
        }
    }
}

impl KeyProvider {
    /// An error names the URL that failed.
    pub(super) async fn fetch(&self) -> Result<FetchedKeys, String> {
        let first = self.location.url();
        let url = match &self.location {
            KeyLocation::KeySet(url) => Ok(url.clone()),
            KeyLocation::Discovery { issuer, .. } => self.discover(first, issuer).await,
        };
        let url = url.map_err(|fault| format!("{first}: {fault}"))?;
        (self.key_set(&url).await).map_err(|fault| format!("{url}: {fault}"))
    }

    async fn discover(&self, url: &KeyUrl, issuer: &str) -> Result<KeyUrl, FetchFailure> {
        let (_, body) = self.get(url).await?;
        let document =
            parse_json(&body, Syntax::Strict, 16).map_err(|_| FetchFailure::NotDiscovery)?;
        let text =
            |name| (document.get(name).and_then(Value::as_str)).ok_or(FetchFailure::NotDiscovery);
        // Section 4.3: otherwise one tenant's keys could pass for another's.
        if text("issuer")? != issuer {
            return Err(FetchFailure::OtherIssuer(text("issuer")?.to_owned()));
        }
        url.link(text("jwks_uri")?, self.allow_http)
            .map_err(FetchFailure::Link)
    }

    async fn key_set(&self, url: &KeyUrl) -> Result<FetchedKeys, FetchFailure> {
        let (headers, body) = self.get(url).await?;
        Ok(FetchedKeys {
            keys: KeySet::from_jwks(&String::from_utf8_lossy(&body)).map_err(FetchFailure::Keys)?,
            body,
            fresh_for: freshness(&headers),
        })
    }

    /// Fetches are rare, so no connection is kept between them.
    async fn get(&self, url: &KeyUrl) -> Result<(HeaderMap, Bytes), FetchFailure> {
        let client = http_client(self.roots(url).await?).map_err(|error| transport(&error))?;
        let request = Request::get(url.uri())
            .header(ACCEPT, "application/json, application/jwk-set+json")
            .header(USER_AGENT, concat!("docgate/", env!("CARGO_PKG_VERSION")))
            .body(Full::default())
            .map_err(|error| transport(&error))?;
        let response = client.request(request).await;
        let (head, body) = response.map_err(|error| transport(&error))?.into_parts();
        match head.status {
            StatusCode::OK => {}
            status if status.is_redirection() => return Err(FetchFailure::Redirect),
            status => return Err(FetchFailure::Status(status)),
        }
        match Limited::new(body, MAX_BYTES).collect().await {
            Ok(body) => Ok((head.headers, body.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => Err(FetchFailure::TooLarge),
            Err(error) => Err(transport(&*error)),
        }
    }

    async fn roots(&self, url: &KeyUrl) -> Result<RootCertStore, FetchFailure> {
        let authorities = match &self.authorities {
            Some(own) => own.clone(),
            None if url.is_https() => {
                let system = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs);
                system.await.map_err(|error| transport(&error))?.certs
            }
            None => Vec::new(),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        if roots.is_empty() && url.is_https() {
            return Err(FetchFailure::NoAuthorities);
        }
        Ok(roots)
    }
}

/// RFC 9111 section 4.2. Where directives disagree or make no sense, the shortest time wins.
pub(super) fn freshness(headers: &HeaderMap) -> Duration {
    let seconds = |text: &str| text.trim().trim_matches('"').parse::<u64>().ok();
    let limit = |directive: &str| {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            "max-age" => Some(seconds(value).unwrap_or(0)),
            "no-cache" | "no-store" => Some(0),
            _ => None,
        }
    };
    let max_age = (headers.get_all(CACHE_CONTROL).iter())
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .filter_map(limit)
        .min();
    let age = (headers.get(AGE)).and_then(|age| seconds(age.to_str().ok()?));
    Duration::from_secs(max_age.unwrap_or(0).saturating_sub(age.unwrap_or(0)))
}

/// The cause that an operator can act on is at the end of the chain.
fn transport(error: &(dyn Error + 'static)) -> FetchFailure {
    let chain = successors(Some(error), |&error| error.source()).map(ToString::to_string);
    FetchFailure::Transport(chain.collect::<Vec<_>>().join(": "))
}
