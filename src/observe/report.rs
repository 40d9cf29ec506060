//! Gathers what becomes of a request, and hands it to the metrics and the log when dropped. So a
//! request whose client leaves is reported too: its write may have happened.

use std::time::SystemTime;

use http::request::Parts;
use http::{HeaderValue, StatusCode};
use tokio::time::Instant;

use super::event::{Completion, Event, Observer};
use super::log::{LogEntry, LogFormat, LogSettings};
use super::redact::without_tokens;
use super::telemetry::Telemetry;
use crate::net::Peer;
use crate::policy::Restrictions;
use crate::refusal::Refusal;

pub struct Report<'a> {
    telemetry: &'a Telemetry,
    /// `None` while the log is off.
    format: Option<LogFormat>,
    entry: LogEntry,
    is_identified: bool,
    started: Instant,
    completion: Completion,
}

const MAX_REASON_BYTES: usize = 2048;

/// The status is nginx's, which dashboards know.
const CLIENT_LEFT: Completion = Completion {
    name: "client_left",
    status: 499,
};

impl Observer for Report<'_> {
    fn observe(&mut self, event: Event<'_>) {
        let entry = &mut self.entry;
        match event {
            Event::Parsed {
                client,
                is_preflight,
                is_websocket,
            } => {
                entry.client = client;
                entry.is_preflight = is_preflight;
                entry.is_websocket = is_websocket;
            }
            Event::Identified(caller) => {
                entry.identity.clone_from(&caller.identity);
                self.is_identified = true;
            }
            Event::Decided {
                request,
                rules,
                granted,
            } if self.format.is_some() => {
                entry.rules = rules.to_vec();
                let claims = entry.claims.as_deref().unwrap_or_default();
                entry.granted = granted.map(|it| Restrictions::of(it, request.actions, claims));
            }
            Event::Routed { .. } | Event::Decided { .. } => {}
        }
    }
}

impl<'a> Report<'a> {
    pub fn begin(
        telemetry: &'a Telemetry,
        settings: &LogSettings,
        head: &Parts,
        has_body: bool,
        peer: &Peer,
    ) -> Self {
        Self {
            telemetry,
            format: settings.format,
            entry: LogEntry::new(settings, head, has_body, peer.address),
            is_identified: false,
            started: Instant::now(),
            completion: CLIENT_LEFT,
        }
    }

    pub fn request_id(&self) -> &HeaderValue {
        &self.entry.request_id
    }

    pub fn time(&self) -> SystemTime {
        self.entry.time
    }

    pub fn has_token(&self) -> bool {
        self.entry.identity.is_some()
    }

    pub fn is_preflight(&self) -> bool {
        self.entry.is_preflight
    }

    pub fn passed(&mut self, status: StatusCode) {
        let name = if self.entry.is_preflight {
            "preflight"
        } else if self.entry.is_shadow {
            "shadow"
        } else {
            "allowed"
        };
        self.completion = Completion {
            name,
            status: status.as_u16(),
        };
    }

    pub fn refused(&mut self, refusal: &Refusal) {
        let (status, name) = refusal.cause.status_and_code();
        self.completion = Completion {
            name,
            status: status.as_u16(),
        };
        self.note_reason(refusal);
        if let Some(refusals) = &self.telemetry.refusals {
            refusals.note(&self.entry, self.is_identified, refusal);
        }
    }

    /// What enforcement would have made of a request that shadow mode forwarded.
    pub fn would(&mut self, outcome: &'static str, refusal: Option<&Refusal>) {
        self.telemetry.metrics.count_shadow_decision(outcome);
        self.entry.would = Some(outcome);
        if let Some(refusal) = refusal {
            self.note_reason(refusal);
        }
    }

    pub fn forged_identity(&mut self) {
        self.telemetry.metrics.forged_identities.inc();
        self.entry.forged_identity = true;
    }

    fn note_reason(&mut self, refusal: &Refusal) {
        // Other messages may quote the query or the body.
        if refusal.detail().is_some()
            || matches!(
                refusal.cause.status(),
                StatusCode::UNAUTHORIZED | StatusCode::SERVICE_UNAVAILABLE
            )
        {
            let reason = without_tokens(refusal.for_operator(), MAX_REASON_BYTES);
            self.entry.reason = Some(reason.into_owned());
        }
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        let (Telemetry { log, metrics, .. }, elapsed) = (self.telemetry, self.started.elapsed());
        metrics.count_request(self.completion, elapsed);
        if let Some(format) = self.format {
            log.record(|line| match format {
                LogFormat::Json => self.entry.write_json(self.completion, elapsed, line),
                LogFormat::Text => self.entry.write_text(self.completion, elapsed, line),
            });
        }
    }
}
