//! Dry runs: the pipeline with fake upstreams, for `explain`, `test`, `replay` and the admin API.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::Request;

use super::fake_lookups::{FakeLookups, LookupRun, Samples};
use super::fake_upstream::{FakeUpstreams, Served};
use super::inbound::RawRequest;
use super::lookups::LookupSource;
use super::pipeline::{IdentitySource, Pipeline, Stage};
use super::snapshot::Snapshot;
use crate::auth::Issuers;
use crate::config::{Config, UpstreamConfig};
use crate::dialect::{Dialect, Endpoint};
use crate::document::{Document, Identity};
use crate::net::full;
use crate::observe::{Event, Observer};
use crate::policy::{Actions, Caller, Decision, Policy, ResourceKind, RuleId, Trace};
use crate::predicate::RuleInput;
use crate::refusal::Refusal;

/// A configuration and a policy to try requests on. It sends an upstream nothing but lookups, and
/// those only when told to.
#[derive(Clone)]
pub struct Simulator(pub Arc<Snapshot>);

#[derive(Clone, Copy)]
pub struct DryRunOptions<'a> {
    pub last_stage: Stage,
    /// The address that the connection comes from. If it is a trusted proxy, its headers count.
    pub peer: IpAddr,
    /// Milliseconds since 1970.
    pub now: i64,
    /// What the request's collection holds, if that is known.
    pub stored: Option<&'a [Document]>,
    /// What the collections hold that lookups read.
    pub samples: Option<&'a Samples>,
    /// Whether a lookup that those do not settle is read from the real upstream.
    pub fetches_lookups: bool,
    /// Asks for a trace, in which these inputs count as not known.
    pub trace: Option<IsWithheld<'a>>,
}

pub type IsWithheld<'a> = &'a (dyn Fn(&RuleInput, &dyn Dialect) -> bool + Sync);

/// What was learned before the request came to its end.
pub struct DryRun {
    pub caller: Caller,
    pub route: Option<RouteInfo>,
    /// What the request would do, allowed or not.
    pub actions: Actions,
    /// The rules that decided.
    pub rules: Vec<RuleId>,
    pub trace: Trace,
    /// What the request would do, and may.
    pub granted: Option<(Actions, Decision)>,
    /// What the gateway asks the upstream for itself.
    pub lookups: Vec<Request<Bytes>>,
    pub policy_lookups: Vec<LookupRun>,
    pub sent: Option<Request<Bytes>>,
    pub served: Option<Served>,
    pub outcome: Outcome,
}

/// What a request's path means to its upstream.
pub struct RouteInfo {
    pub dialect: &'static dyn Dialect,
    pub endpoint: Endpoint,
    pub collection_path: String,
    pub subject: ResourceKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Allowed,
    /// A CORS preflight, which is answered without asking any rule.
    Preflight,
    Refused(Refusal),
    /// The gateway would look a document up, and nobody said what is stored.
    NeedsStored,
    /// Nobody said what the collection of this lookup holds.
    NeedsLookup(String),
    /// It depends on an answer that only the real upstream can give. The text says which.
    Unpredictable(String),
}

/// Fills a [`DryRun`] from the pipeline's events.
struct Recorder<'a> {
    run: DryRun,
    is_preflight: bool,
    policy: &'a Policy,
    now: i64,
    trace: Option<IsWithheld<'a>>,
}

impl Simulator {
    pub fn new(config: &Config) -> Self {
        Self(Arc::new(Snapshot::new(config)))
    }

    pub fn policy(&self) -> &Policy {
        &self.0.policy
    }

    pub fn with_policy(&self, policy: Policy) -> Self {
        Self(Arc::new(
            self.0.with_policy(Arc::new(policy), self.0.is_ready),
        ))
    }

    /// Whether a lookup's `from` can name a collection.
    pub fn has_collection(&self, from: &str) -> bool {
        let all = &self.0.upstreams;
        all.iter()
            .any(|beside| LookupSource::find(all, from, (beside, Some("any"))).is_some())
    }

    pub fn issuers(&self) -> &Issuers {
        &self.0.issuers
    }

    pub fn upstreams(&self) -> impl Iterator<Item = &UpstreamConfig> + Clone {
        self.0.upstreams.iter().map(|upstream| &upstream.config)
    }

    pub async fn run(
        &self,
        identity: impl Into<IdentitySource>,
        request: Request<Bytes>,
        options: DryRunOptions<'_>,
    ) -> DryRun {
        let (snapshot, identity) = (&*self.0, identity.into());
        let (head, body) = request.into_parts();
        let request = RawRequest::simulated(head, options.peer, options.now, snapshot);
        let lookups = FakeLookups {
            samples: options.samples,
            fetching_for: options.fetches_lookups.then_some(&request),
        };
        let upstreams = FakeUpstreams::new(options.stored, lookups);
        let mut recorder = Recorder::new(&snapshot.policy, &identity, &options);
        let pipeline = Pipeline {
            snapshot,
            request: &request,
            identity,
            rate_limiter: None,
            upstreams: &upstreams,
            observer: &mut recorder,
            last_stage: options.last_stage,
        };
        let refusal = pipeline.run(full(body)).await.err();
        let outcome = Outcome::of(refusal, &upstreams, recorder.is_preflight);
        let traffic = upstreams.into_traffic();
        DryRun {
            lookups: traffic.lookups,
            policy_lookups: traffic.policy_lookups,
            sent: traffic.sent,
            served: traffic.served,
            outcome,
            ..recorder.run
        }
    }
}

impl From<Option<Arc<Identity>>> for IdentitySource {
    fn from(identity: Option<Arc<Identity>>) -> Self {
        Self::Given(Ok(identity))
    }
}

impl Outcome {
    pub(super) fn of(
        refusal: Option<Refusal>,
        upstreams: &FakeUpstreams<'_>,
        is_preflight: bool,
    ) -> Self {
        match refusal {
            Some(_) if upstreams.lacked_documents() => Self::NeedsStored,
            Some(_) if let Some(name) = upstreams.unsettled_lookup() => Self::NeedsLookup(name),
            Some(refusal) => {
                (upstreams.doubt()).map_or(Self::Refused(refusal), Self::Unpredictable)
            }
            None if is_preflight => Self::Preflight,
            None => Self::Allowed,
        }
    }

    /// As the decision log has it.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Preflight => "preflight",
            Self::Refused(refusal) => refusal.cause.code(),
            Self::NeedsStored => "needs_stored",
            Self::NeedsLookup(_) => "needs_lookup",
            Self::Unpredictable(_) => "unpredictable",
        }
    }
}

impl<'a> Recorder<'a> {
    fn new(policy: &'a Policy, identity: &IdentitySource, options: &DryRunOptions<'a>) -> Self {
        // A described caller is shown even if the request is refused before it is identified.
        let described = match identity {
            IdentitySource::Given(Ok(identity)) => identity.clone(),
            _ => None,
        };
        Self {
            run: DryRun {
                caller: policy.caller(described, options.now),
                route: None,
                actions: Actions::empty(),
                rules: Vec::new(),
                trace: Trace::default(),
                granted: None,
                lookups: Vec::new(),
                policy_lookups: Vec::new(),
                sent: None,
                served: None,
                outcome: Outcome::Allowed,
            },
            is_preflight: false,
            policy,
            now: options.now,
            trace: options.trace,
        }
    }
}

impl Observer for Recorder<'_> {
    fn observe(&mut self, event: Event<'_>) {
        let run = &mut self.run;
        match event {
            Event::Parsed { is_preflight, .. } => self.is_preflight = is_preflight,
            Event::Identified(caller) => {
                run.caller = self.policy.caller(caller.identity.clone(), self.now)
            }
            Event::Refused(_) => {}
            Event::Routed {
                upstream,
                endpoint,
                collection_path,
                subject,
            } => {
                run.route = Some(RouteInfo {
                    dialect: upstream.dialect,
                    endpoint: endpoint.clone(),
                    collection_path: collection_path.to_owned(),
                    subject,
                });
            }
            Event::Decided {
                request,
                rules,
                granted,
            } => {
                run.actions = request.actions;
                run.rules = rules.to_vec();
                run.granted = granted.map(|decision| (request.actions, decision.clone()));
                if let Some((is_withheld, route)) = self.trace.zip(run.route.as_ref()) {
                    let is_withheld = |input: &RuleInput| is_withheld(input, route.dialect);
                    run.trace = self.policy.trace(&run.caller, request, rules, &is_withheld);
                }
            }
        }
    }
}
