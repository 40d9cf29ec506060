//! The CORS headers of responses, whether `[cors]` sets them here or the upstream does.

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Uri};

use crate::config::Cors;
use crate::gateway::{Snapshot, is_preflight};
use crate::net::headers::remove_where;
use crate::upstream::Consent;

/// What is kept of a request that has an `Origin`.
pub(super) struct Browser {
    origin: HeaderValue,
    uri: Uri,
    is_preflight: bool,
}

const ANY: HeaderValue = HeaderValue::from_static("*");

impl Browser {
    pub(super) fn of(head: &Parts) -> Option<Self> {
        Some(Self {
            origin: head.headers.get(header::ORIGIN)?.clone(),
            uri: head.uri.clone(),
            is_preflight: is_preflight(&head.method, &head.headers),
        })
    }
}

pub(super) fn mark_response(
    snapshot: &Snapshot,
    browser: Option<&Browser>,
    headers: &mut HeaderMap,
) {
    let Some(cors) = &snapshot.cors else {
        return browser
            .into_iter()
            .for_each(|browser| learn(snapshot, browser, headers));
    };
    let is_preflight = browser.is_some_and(|browser| browser.is_preflight);
    if !is_preflight {
        remove_where(headers, |name| name.starts_with("access-control-"));
    }
    let consent = configured(cors, browser);
    if consent != Consent::None && !is_preflight {
        let names: Vec<&str> = match &cors.expose_headers {
            Some(names) => names.iter().map(AsRef::as_ref).collect(),
            // `*` is no wildcard on a request with credentials.
            None if cors.credentials => headers.keys().map(AsRef::as_ref).collect(),
            None => vec!["*"],
        };
        let names = HeaderValue::try_from(names.join(", ")).ok();
        headers.extend(names.map(|names| (header::ACCESS_CONTROL_EXPOSE_HEADERS, names)));
    }
    grant(consent, browser, headers);
}

/// An origin that the upstream has not yet answered may read the error, but without credentials:
/// it then learns nothing that it could not ask for itself.
pub(super) fn mark_refusal(
    snapshot: &Snapshot,
    browser: Option<&Browser>,
    headers: &mut HeaderMap,
) {
    let consent = match (&snapshot.cors, browser) {
        (Some(cors), _) => configured(cors, browser),
        (None, Some(browser)) => (snapshot.upstream_for(browser.uri.path()))
            .and_then(|upstream| upstream.origins.get(&browser.origin))
            .unwrap_or(Consent::Anyone),
        (None, None) => return,
    };
    if consent != Consent::None {
        let names = HeaderValue::from_static("WWW-Authenticate, Retry-After, X-Request-Id");
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, names);
    }
    grant(consent, browser, headers);
}

fn configured(cors: &Cors, browser: Option<&Browser>) -> Consent {
    match browser {
        _ if cors.origins.is_none() => Consent::Anyone,
        Some(browser) if cors.allows(&browser.origin) => Consent::Origin {
            credentials: cors.credentials,
        },
        _ => Consent::None,
    }
}

/// Only from what the client gets too: an answer that is withheld must not show in later errors.
fn learn(snapshot: &Snapshot, browser: &Browser, headers: &HeaderMap) {
    let consent = match headers.get(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
        Some(allowed) if allowed == ANY => Consent::Anyone,
        Some(allowed) if allowed == browser.origin => Consent::Origin {
            credentials: (headers.get(header::ACCESS_CONTROL_ALLOW_CREDENTIALS))
                .is_some_and(|value| value == "true"),
        },
        _ if browser.is_preflight => Consent::None,
        // Error pages often lack the headers.
        _ => return,
    };
    if let Some(upstream) = snapshot.upstream_for(browser.uri.path()) {
        upstream.origins.set(&browser.origin, consent);
    }
}

fn grant(consent: Consent, browser: Option<&Browser>, headers: &mut HeaderMap) {
    if consent == Consent::Anyone {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY);
        return;
    }
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let (Consent::Origin { credentials }, Some(browser)) = (consent, browser) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, browser.origin.clone());
        if credentials {
            headers.insert(
                header::ACCESS_CONTROL_ALLOW_CREDENTIALS,
                HeaderValue::from_static("true"),
            );
        }
    }
}
