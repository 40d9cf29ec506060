//! Gathers what becomes of a request, and hands it to the metrics and the log when dropped. So a
//! request whose client leaves is reported too: its write may have happened.

use std::time::{SystemTime, UNIX_EPOCH};

use http::request::Parts;
use http::{HeaderValue, StatusCode};
use tokio::time::Instant;

use super::connection::Peer;
use super::log::{Entry, Format};
use super::rate::Spender;
use super::{Gateway, Snapshot, headers};
use crate::refusal::Refusal;

pub(super) struct Report<'a> {
    gateway: &'a Gateway,
    pub request_id: HeaderValue,
    started: Instant,
    pub is_preflight: bool,
    is_shadow: bool,
    time: SystemTime,
    outcome: Outcome,
    /// `None` while the log is off.
    entry: Option<(Box<Entry>, Format)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Outcome {
    pub name: &'static str,
    pub status: u16,
}

/// The status is nginx's, which dashboards know.
const CLIENT_LEFT: Outcome = Outcome {
    name: "client_left",
    status: 499,
};

impl<'a> Report<'a> {
    pub(super) fn begin(peer: &'a Peer, snapshot: &Snapshot, head: &Parts) -> Self {
        let (request_id, time) = (headers::request_id(&head.headers), SystemTime::now());
        let entry = || Entry::new(head, &request_id, peer.address, time).under(snapshot);
        Self {
            gateway: &peer.gateway,
            entry: (snapshot.log_format).map(|format| (Box::new(entry()), format)),
            request_id,
            started: Instant::now(),
            is_preflight: false,
            is_shadow: snapshot.shadow,
            time,
            outcome: CLIENT_LEFT,
        }
    }

    pub(super) fn unix_millis(&self) -> i64 {
        unix_millis(self.time)
    }

    /// Charges the request to a rate limit, as of its start.
    pub(super) fn spend(&self, snapshot: &Snapshot, spender: &Spender<'_>) -> Result<(), Refusal> {
        (self.gateway.rates).spend(snapshot.rate_limit, spender, self.started)
    }

    pub(super) fn note(&mut self, add: impl FnOnce(&mut Entry)) {
        if let Some((entry, _)) = &mut self.entry {
            add(entry);
        }
    }

    pub(super) fn passed(&mut self, status: StatusCode) {
        let name = if self.is_preflight {
            "preflight"
        } else if self.is_shadow {
            "shadow"
        } else {
            "allowed"
        };
        self.outcome = Outcome {
            name,
            status: status.as_u16(),
        };
    }

    pub(super) fn refused(&mut self, refusal: &Refusal) {
        let (status, name) = refusal.cause.status_and_code();
        self.outcome = Outcome {
            name,
            status: status.as_u16(),
        };
        self.note_reason(refusal);
    }

    /// What enforcement would have made of a request that shadow mode forwarded.
    pub(super) fn would(&mut self, outcome: &'static str, refusal: Option<&Refusal>) {
        self.gateway.metrics.count_shadow_decision(outcome);
        self.note(|entry| entry.would = Some(outcome));
        if let Some(refusal) = refusal {
            self.note_reason(refusal);
        }
    }

    pub(super) fn forged_identity(&mut self) {
        self.gateway.metrics.forged_identities.inc();
        self.note(|entry| entry.forged_identity = true);
    }

    fn note_reason(&mut self, refusal: &Refusal) {
        // Other messages may quote the query or the body.
        if matches!(
            refusal.cause.status(),
            StatusCode::UNAUTHORIZED | StatusCode::SERVICE_UNAVAILABLE
        ) {
            self.note(|entry| entry.reason = Some(refusal.message.clone()));
        }
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        let elapsed = self.started.elapsed();
        self.gateway.metrics.count_request(self.outcome, elapsed);
        if let Some((entry, format)) = &self.entry {
            self.gateway
                .log
                .record(|line| entry.write(*format, self.outcome, elapsed, line));
        }
    }
}

pub fn unix_millis(time: SystemTime) -> i64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(since.as_millis()).unwrap_or(i64::MAX)
}
