//! Decides the request of an open stream again and again, and says when the stream must close.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tokio_util::sync::CancellationToken;

use super::fake_upstream::FakeUpstreams;
use super::inbound::{RawRequest, body_unavailable};
use super::pipeline::{IdentitySource, Pipeline, Stage};
use super::snapshot::Snapshot;
use super::state::Gateway;
use crate::clock::unix_millis;
use crate::net::{Body, BodyState};
use crate::observe::{Event, Observer};
use crate::policy::Policy;
use crate::refusal::{Cause, Refusal};

pub struct StreamReauth {
    pub(super) request: RawRequest,
    /// The upstream was told of this caller, so the stream cannot go on as an anonymous one.
    pub(super) had_token: bool,
    /// The body is gone, so a decision that rested on it stands only while this policy does.
    pub(super) had_body_under: Option<Weak<Policy>>,
}

#[derive(Clone, Copy)]
pub enum CloseReason {
    Token,
    Revoked,
    Idle,
    Shutdown,
}

/// What one run of the pipeline shows of a stream's right to go on.
#[derive(Default)]
struct Recheck {
    token_expires: Option<SystemTime>,
    is_restricted: bool,
}

/// For what changes without a new snapshot: a withdrawn key, or a rule that reads the time.
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

impl CloseReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Token => "bad_token",
            Self::Revoked => "forbidden",
            Self::Idle => "idle",
            Self::Shutdown => "shutdown",
        }
    }
}

impl StreamReauth {
    /// Resolves when the stream must close.
    pub async fn wait(&self, gateway: &Gateway, shutdown: &CancellationToken) -> CloseReason {
        let mut changed = gateway.changed.subscribe();
        let checks = async {
            loop {
                let interval = match Box::pin(self.check(gateway.snapshot())).await {
                    Ok(interval) => interval,
                    Err(reason) => return reason,
                };
                tokio::time::timeout(interval, changed.changed()).await.ok();
            }
        };
        let reason = shutdown.run_until_cancelled(checks).await;
        reason.unwrap_or(CloseReason::Shutdown)
    }

    /// Returns the time until the next check.
    async fn check(&self, snapshot: Arc<Snapshot>) -> Result<Duration, CloseReason> {
        if snapshot.shadow {
            return Ok(LONGEST_INTERVAL);
        }
        // The stream's own state keeps it counted, and must not get this run's body error.
        let request = RawRequest {
            now: unix_millis(SystemTime::now()),
            bodies: BodyState::new(&snapshot.limits),
            ..self.request.clone()
        };
        let body = match self.had_body_under {
            Some(_) => request.unavailable_body(),
            None => Body::default(),
        };
        let mut recheck = Recheck::default();
        let pipeline = Pipeline {
            snapshot: &snapshot,
            request: &request,
            identity: IdentitySource::Token,
            rate_limiter: None,
            upstreams: &FakeUpstreams::empty(),
            observer: &mut recheck,
            last_stage: Stage::Decision,
        };
        let refusal = pipeline.run(body).await.err();
        let refusal = refusal.filter(|refusal| !self.rests_on_body(refusal, &snapshot));
        match refusal.map(|refusal| refusal.cause) {
            Some(Cause::BadToken | Cause::CrossSite | Cause::KeysUnavailable) => {
                Err(CloseReason::Token)
            }
            None | Some(Cause::NoToken) if self.had_token && recheck.token_expires.is_none() => {
                Err(CloseReason::Token)
            }
            // No filter or mask is applied to a stream.
            None if !recheck.is_restricted => Ok(recheck.interval()),
            _ => Err(CloseReason::Revoked),
        }
    }

    fn rests_on_body(&self, refusal: &Refusal, snapshot: &Snapshot) -> bool {
        let is_current = |policy: &Weak<Policy>| policy.as_ptr() == Arc::as_ptr(&snapshot.policy);
        *refusal == body_unavailable() && self.had_body_under.as_ref().is_some_and(is_current)
    }
}

impl Recheck {
    fn interval(&self) -> Duration {
        let left = |expires: SystemTime| {
            expires
                .duration_since(SystemTime::now())
                .unwrap_or_default()
        };
        let left = self.token_expires.map_or(LONGEST_INTERVAL, left);
        left.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)
    }
}

impl Observer for Recheck {
    fn observe(&mut self, event: Event<'_>) {
        match event {
            Event::Identified(caller) => {
                self.token_expires = caller.identity.as_ref().map(|identity| identity.expires);
            }
            Event::Decided { granted, .. } => {
                self.is_restricted = granted.is_none_or(|it| !it.read.is_unrestricted());
            }
            Event::Parsed { .. } | Event::Routed { .. } => {}
        }
    }
}
