//! What the log knows about one request.

use std::io::{self, IsTerminal};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Uri};

use crate::config::{Config, DecisionLog};
use crate::document::Identity;
use crate::net::headers;
use crate::policy::{NearMiss, Restrictions, RuleId};

#[derive(Clone, Default)]
pub struct LogSettings {
    /// `None` while the log is off.
    pub format: Option<LogFormat>,
    /// The claims whose values are logged, if any are.
    claims: Option<Arc<[String]>>,
    is_shadow: bool,
    pub is_required_for_writes: bool,
}

#[derive(Clone, Copy)]
pub enum LogFormat {
    Json,
    Text,
}

#[derive(Clone)]
pub struct LogEntry {
    pub time: SystemTime,
    pub request_id: HeaderValue,
    pub traceparent: Option<HeaderValue>,
    pub method: Method,
    pub uri: Uri,
    pub client: IpAddr,
    pub has_body: bool,
    pub is_preflight: bool,
    pub is_websocket: bool,
    pub identity: Option<Arc<Identity>>,
    pub claims: Option<Arc<[String]>>,
    pub rules: Vec<RuleId>,
    /// Set if the policy allowed the request.
    pub granted: Option<Restrictions>,
    /// Why the policy refused it.
    pub closest: Option<Vec<NearMiss>>,
    pub reason: Option<String>,
    pub is_shadow: bool,
    /// In shadow mode, the outcome that enforcement would have had.
    pub would: Option<&'static str>,
    pub forged_identity: bool,
}

impl LogSettings {
    pub fn keeps_claim(&self, name: &str) -> bool {
        self.claims
            .iter()
            .flat_map(|it| it.iter())
            .any(|it| it == name)
    }

    pub fn of(config: &Config) -> Self {
        let claims = &config.log.claims;
        Self {
            format: match config.log.decisions {
                DecisionLog::Off => None,
                DecisionLog::Stdout if io::stdout().is_terminal() => Some(LogFormat::Text),
                DecisionLog::Stdout | DecisionLog::File(_) => Some(LogFormat::Json),
            },
            claims: (!claims.is_empty()).then(|| Arc::clone(claims)),
            is_shadow: config.shadow,
            is_required_for_writes: config.log.is_required_for_writes,
        }
    }
}

impl LogEntry {
    pub fn new(settings: &LogSettings, head: &Parts, has_body: bool, client: IpAddr) -> Self {
        Self {
            time: SystemTime::now(),
            request_id: headers::request_id(&head.headers),
            traceparent: head
                .headers
                .get(const { HeaderName::from_static("traceparent") })
                .cloned(),
            method: head.method.clone(),
            uri: head.uri.clone(),
            client,
            has_body,
            is_preflight: false,
            is_websocket: false,
            identity: None,
            claims: settings.claims.clone(),
            rules: Vec::new(),
            granted: None,
            closest: None,
            reason: None,
            is_shadow: settings.is_shadow,
            would: None,
            forged_identity: false,
        }
    }
}
