//! Decides the request of an open stream again and again, and says when the stream must close.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio_util::sync::CancellationToken;

use super::fake_upstream::FakeUpstreams;
use super::inbound::{RawRequest, body_unavailable};
use super::pipeline::{IdentitySource, Pipeline, Stage};
use super::real_upstream::RealUpstreams;
use super::snapshot::Snapshot;
use super::state::Gateway;
use super::upstreams::Upstreams;
use crate::clock::unix_millis;
use crate::enforce::StreamView;
use crate::net::{Body, BodyState};
use crate::observe::{Event, Observer};
use crate::policy::{Access, Policy};
use crate::refusal::{Cause, Refusal};
use crate::upstream::PendingFeed;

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
    /// The client does not keep up with the events.
    Slow,
    /// The upstream has ended the stream.
    Ended,
    /// The gateway could not check an event, or the caller's rights.
    Failed(Cause),
}

/// What one run of the pipeline shows of a stream's right to go on.
#[derive(Default)]
pub(super) struct Recheck {
    /// When the token expires, or a role does before that. `None` with no token.
    expires: Option<SystemTime>,
    /// `None` in shadow mode, and where the run stopped at a body that is gone.
    pub read: Option<Access>,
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
            Self::Slow => "slow",
            Self::Ended => "upstream_closed",
            Self::Failed(cause) => cause.code(),
        }
    }
}

impl StreamReauth {
    /// Resolves when the stream must close.
    pub async fn wait(&self, gateway: &Gateway, shutdown: &CancellationToken) -> CloseReason {
        let mut changed = gateway.changed.subscribe();
        let checks = async {
            loop {
                let interval = match Box::pin(self.check(&gateway.snapshot(), false)).await {
                    Ok(recheck) if recheck.read.as_ref().is_none_or(Access::is_unrestricted) => {
                        recheck.interval()
                    }
                    // No filter or mask is applied to what passes unread.
                    Ok(_) => return CloseReason::Revoked,
                    Err(reason) => return reason,
                };
                tokio::time::timeout(interval, changed.changed()).await.ok();
            }
        };
        let reason = shutdown.run_until_cancelled(checks).await;
        reason.unwrap_or(CloseReason::Shutdown)
    }

    /// Decides the request again. Without `makes_lookups`, one that needs a lookup is refused.
    pub(super) async fn check(
        &self,
        snapshot: &Snapshot,
        makes_lookups: bool,
    ) -> Result<Recheck, CloseReason> {
        let mut recheck = Recheck::default();
        if snapshot.shadow {
            return Ok(recheck);
        }
        let request = self.request_now(snapshot);
        let refusal = match makes_lookups {
            true => {
                self.decide(snapshot, &request, &RealUpstreams(&request), &mut recheck)
                    .await
            }
            false => {
                self.decide(snapshot, &request, &FakeUpstreams::empty(), &mut recheck)
                    .await
            }
        };
        let refusal = refusal.filter(|refusal| !self.rests_on_body(refusal, snapshot));
        match refusal.map(|refusal| refusal.cause) {
            Some(Cause::BadToken | Cause::CrossSite | Cause::KeysUnavailable) => {
                Err(CloseReason::Token)
            }
            None | Some(Cause::NoToken) if self.had_token && recheck.expires.is_none() => {
                Err(CloseReason::Token)
            }
            None => Ok(recheck),
            Some(cause) if makes_lookups && cause.status().is_server_error() => {
                Err(CloseReason::Failed(cause))
            }
            Some(_) => Err(CloseReason::Revoked),
        }
    }

    /// Sends the request of a restricted change stream once more.
    pub(super) async fn reopen(&self, snapshot: &Snapshot) -> Option<(StreamView, PendingFeed)> {
        let request = self.request_now(snapshot);
        let pipeline = Pipeline {
            snapshot,
            request: &request,
            identity: IdentitySource::Token,
            rate_limiter: None,
            upstreams: &RealUpstreams(&request),
            observer: &mut (),
            last_stage: Stage::Response,
        };
        let mut response = pipeline.run(Body::default()).await.ok()?;
        let extensions = response.extensions_mut();
        extensions.remove().zip(extensions.remove())
    }

    /// With a new body state, so that an error in this run is not taken for the stream's. The
    /// stream's own state still counts it against the limits.
    fn request_now(&self, snapshot: &Snapshot) -> RawRequest {
        RawRequest {
            now: unix_millis(SystemTime::now()),
            bodies: BodyState::new(&snapshot.limits),
            ..self.request.clone()
        }
    }

    async fn decide(
        &self,
        snapshot: &Snapshot,
        request: &RawRequest,
        upstreams: &impl Upstreams,
        observer: &mut Recheck,
    ) -> Option<Refusal> {
        let body = match self.had_body_under {
            Some(_) => request.unavailable_body(),
            None => Body::default(),
        };
        let pipeline = Pipeline {
            snapshot,
            request,
            identity: IdentitySource::Token,
            rate_limiter: None,
            upstreams,
            observer,
            last_stage: Stage::Decision,
        };
        pipeline.run(body).await.err()
    }

    fn rests_on_body(&self, refusal: &Refusal, snapshot: &Snapshot) -> bool {
        let is_current = |policy: &Weak<Policy>| policy.as_ptr() == Arc::as_ptr(&snapshot.policy);
        *refusal == body_unavailable() && self.had_body_under.as_ref().is_some_and(is_current)
    }
}

impl Recheck {
    /// The time until the next check.
    pub(super) fn interval(&self) -> Duration {
        let left = |expires: SystemTime| {
            expires
                .duration_since(SystemTime::now())
                .unwrap_or_default()
        };
        let left = self.expires.map_or(LONGEST_INTERVAL, left);
        left.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)
    }
}

impl Observer for Recheck {
    fn observe(&mut self, event: Event<'_>) {
        match event {
            Event::Identified(caller) => {
                let token = caller.identity.as_ref().map(|identity| identity.expires);
                let role = (caller.roles_until).and_then(|until| {
                    UNIX_EPOCH.checked_add(Duration::from_millis(until.unsigned_abs()))
                });
                self.expires = token.into_iter().chain(role).min();
            }
            Event::Decided { granted, .. } => {
                self.read = Some(granted.map(|it| it.read.clone()).unwrap_or_default());
            }
            Event::Parsed { .. } | Event::Routed { .. } | Event::Refused(_) => {}
        }
    }
}
