//! Gathers what becomes of a request, and hands it to the metrics and the log when dropped. So a
//! request whose client leaves is reported too: its write may have happened.

use std::mem::take;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::time::Instant;

use super::audit::{WriteAudit, WriteTarget};
use super::event::{Completion, Event, Observer};
use super::log::{End, Line, LogEntry, LogFormat, LogSettings, PENDING};
use super::redact::without_tokens;
use super::telemetry::Telemetry;
use crate::document::FieldPath;
use crate::enforce::Permit;
use crate::net::{Body, Peer};
use crate::policy::Restrictions;
use crate::refusal::{Cause, Refusal};

pub struct Report<'a> {
    telemetry: &'a Telemetry,
    /// `None` while the log is off.
    format: Option<LogFormat>,
    entry: LogEntry,
    is_identified: bool,
    started: Instant,
    /// The outcome and the status, as far as they are known.
    outcome: (&'static str, u16),
    is_required_for_writes: bool,
    write: Option<Box<Write>>,
}

struct Write {
    /// The answer's body holds it too, until that has been read for ids.
    line: Arc<Line>,
    stamps: Vec<FieldPath>,
    /// Whether a line has been logged before it was sent.
    is_announced: bool,
}

const MAX_REASON_BYTES: usize = 2048;

/// The status is nginx's, which dashboards know.
const CLIENT_LEFT: (&str, u16) = ("client_left", 499);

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
            } => {
                entry.closest = None;
                if self.format.is_none() {
                    return;
                }
                if let Some((write, decision)) = self.write.as_mut().zip(granted) {
                    let grants = decision.create.grants.iter().chain(&decision.change.grants);
                    let stamps = grants.flat_map(|grant| &grant.stamps);
                    write.stamps = stamps.map(|stamp| stamp.path.clone()).collect();
                }
                entry.rules = rules.to_vec();
                let claims = entry.claims.as_deref().unwrap_or_default();
                entry.granted = granted.map(|it| Restrictions::of(it, request.actions, claims));
            }
            Event::Refused(why) if self.format.is_some() || self.telemetry.refusals.is_some() => {
                entry.closest = Some(why());
            }
            Event::Routed { .. } | Event::Refused(_) => {}
        }
    }

    fn watch_write(&mut self, target: &WriteTarget<'_>, headers: &HeaderMap, body: Body) -> Body {
        let Some(format) = self.format else {
            return body;
        };
        let (audit, body) = WriteAudit::begin(target, headers, body);
        let line = Line {
            log: self.telemetry.log.clone(),
            format,
            audit,
            end: OnceLock::new(),
        };
        self.write = Some(Box::new(Write {
            line: Arc::new(line),
            stamps: Vec::new(),
            is_announced: false,
        }));
        body
    }

    fn follows_writes(&self) -> bool {
        self.write.is_some()
    }

    fn before_write(&mut self, permit: Permit) -> BoxFuture<'_, Result<Permit, Refusal>> {
        Box::pin(async move {
            let Some(write) = &mut self.write else {
                return Ok(permit);
            };
            let line = &write.line;
            if self.is_required_for_writes {
                let pending = Completion::of((PENDING, 0), self.started);
                write.is_announced = match line.text(&self.entry, pending) {
                    Some(text) => line.log.write_now(text).await,
                    None => false,
                };
                if !write.is_announced {
                    return Err(Cause::LogUnavailable.because(
                        "writes are refused while the gateway cannot write its log; nothing was changed, so try again later",
                    ));
                }
            }
            Ok(match &line.audit {
                Some(audit) => audit.follow(permit, take(&mut write.stamps), Arc::clone(line)),
                None => permit,
            })
        })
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
            outcome: CLIENT_LEFT,
            is_required_for_writes: settings.is_required_for_writes,
            write: None,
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
        self.outcome = (name, status.as_u16());
    }

    pub fn refused(&mut self, refusal: &Refusal) {
        let (status, name) = refusal.cause.status_and_code();
        self.outcome = (name, status.as_u16());
        self.note_reason(refusal);
        if let Some(refusals) = &self.telemetry.refusals {
            refusals.note(&self.entry, self.is_identified, refusal);
        }
    }

    /// What enforcement would have made of a request that shadow mode forwarded.
    pub fn would(&mut self, outcome: &'static str, refusal: Option<&Refusal>) {
        self.telemetry.metrics.count_shadow_decision(outcome);
        self.entry.would = Some(outcome);
        match refusal {
            Some(refusal) => self.note_reason(refusal),
            None => self.entry.closest = None,
        }
    }

    pub fn forged_identity(&mut self) {
        self.telemetry.metrics.forged_identities.inc();
        self.entry.forged_identity = true;
    }

    fn note_reason(&mut self, refusal: &Refusal) {
        // A fault of the gateway or of the body can take the place of the policy's refusal.
        (self.entry.closest).take_if(|_| !refusal.cause.may_be_by_policy());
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
        let Telemetry { log, metrics, .. } = self.telemetry;
        let completion = Completion::of(self.outcome, self.started);
        metrics.count_request(completion);
        if let Some(write) = self.write.take() {
            write.line.end.get_or_init(|| End {
                entry: self.entry.clone(),
                completion,
                is_required: write.is_announced,
            });
        } else if let Some(format) = self.format {
            log.record(|line| self.entry.write(format, completion, None, line));
        }
    }
}
