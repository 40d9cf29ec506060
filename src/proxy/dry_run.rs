//! Takes a request with a given identity through the pipeline, with no rate limit and no upstream.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderValue, Request};

use super::client::{Client, address_text};
use super::introduction::Introduction;
use super::ledger::Ledger;
use super::route::Route;
use super::stand_in::{Served, StandIn};
use super::{Gateway, Snapshot, head, headers, lock, overrides, stream, websocket};
use crate::auth::Issuers;
use crate::config::{Config, UpstreamConfig};
use crate::dialect::{Endpoint, Traits};
use crate::document::{Document, Identity};
use crate::enforce::{self, Body, Payload, full};
use crate::policy::{Actions, Caller, Decision, Policy, ResourceKind, RuleId, Trace};
use crate::predicate::RuleInput;
use crate::refusal::Refusal;

/// A configuration and a policy to try requests on. It opens no socket.
#[derive(Clone)]
pub struct Rehearsal(Arc<Snapshot>);

/// How a request is tried.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub depth: Depth,
    pub client: IpAddr,
    /// Milliseconds since 1970.
    pub now: i64,
    /// What the request's collection holds, if that is known.
    pub stored: Option<&'a [Document]>,
    /// Asks for a trace, in which these inputs count as not known.
    pub trace: Option<Withholds<'a>>,
}

type Withholds<'a> = &'a (dyn Fn(&RuleInput, &Traits) -> bool + Sync);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// As far as the policy's decision.
    Decision,
    /// Through the checks of the query and the body.
    Permit,
    /// On to the upstream's request, and the masking of an answer made of the stored documents.
    Response,
}

/// What was learned before the request came to its end.
pub struct DryRun {
    pub caller: Caller,
    pub place: Option<Place>,
    /// The rules that decided.
    pub rules: Vec<RuleId>,
    pub trace: Trace,
    /// What the request would do, and may.
    pub granted: Option<(Actions, Decision)>,
    /// What the gateway asks the upstream for itself.
    pub lookups: Vec<Request<Bytes>>,
    pub sent: Option<Request<Bytes>>,
    pub served: Option<Served>,
    pub outcome: Outcome,
}

/// What a request's path means to its upstream.
pub struct Place {
    pub dialect: &'static str,
    pub endpoint: Endpoint,
    pub collection_path: String,
    pub subject: ResourceKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Allowed,
    Refused(Refusal),
    /// The gateway would look a document up, and nobody said what is stored.
    NeedsStored,
}

impl Gateway {
    pub fn rehearsal(&self) -> Rehearsal {
        Rehearsal(self.snapshot.load_full())
    }
}

impl Rehearsal {
    pub fn new(config: &Config) -> Self {
        Self(Arc::new(Snapshot::new(config)))
    }

    pub fn policy(&self) -> &Policy {
        &self.0.policy
    }

    pub fn issuers(&self) -> &Issuers {
        &self.0.issuers
    }

    pub fn upstreams(&self) -> impl Iterator<Item = &UpstreamConfig> + Clone {
        self.0.upstreams.iter().map(|upstream| &upstream.config)
    }

    pub async fn run(
        &self,
        identity: Option<Arc<Identity>>,
        request: Request<Bytes>,
        plan: Plan<'_>,
    ) -> DryRun {
        run(&self.0, identity, request.map(full), plan).await
    }
}

impl Plan<'_> {
    pub fn new(depth: Depth, client: IpAddr, now: i64) -> Self {
        Self {
            depth,
            client,
            now,
            stored: None,
            trace: None,
        }
    }
}

impl Outcome {
    /// As the decision log has it.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused(refusal) => refusal.cause.code(),
            Self::NeedsStored => "needs_stored",
        }
    }
}

pub(super) async fn run(
    snapshot: &Snapshot,
    identity: Option<Arc<Identity>>,
    request: Request<Body>,
    plan: Plan<'_>,
) -> DryRun {
    let mut run = DryRun {
        caller: snapshot.policy.caller(identity),
        place: None,
        rules: Vec::new(),
        trace: Trace::default(),
        granted: None,
        lookups: Vec::new(),
        sent: None,
        served: None,
        outcome: Outcome::Allowed,
    };
    let ledger = Ledger::new(&snapshot.limits);
    if let Err(refusal) = run.pass(snapshot, request, plan, &ledger).await {
        let refusal = ledger.failure().unwrap_or(refusal);
        run.outcome = match plan.stored.is_none() && !run.lookups.is_empty() {
            true => Outcome::NeedsStored,
            false => Outcome::Refused(refusal),
        };
    }
    run
}

impl DryRun {
    async fn pass(
        &mut self,
        snapshot: &Snapshot,
        request: Request<Body>,
        plan: Plan<'_>,
        ledger: &Ledger,
    ) -> Result<(), Refusal> {
        let (mut head, body) = request.into_parts();
        head::settle(&mut head, &snapshot.limits)?;
        let client = Client::direct(plan.client, address_text(plan.client), false, &head.headers);
        let is_websocket = websocket::is_handshake(&head);
        let target = snapshot.target(&head.uri)?;
        let route = Route::find(&snapshot.upstreams, &head.method, &target)?;
        let request_id = HeaderValue::from_static("dry-run");
        headers::from_client(&mut head.headers, &client, &request_id, is_websocket);
        let body = overrides::guard(body, &head.method, &head.headers, ledger);
        let (payload, limits) = (Payload::Unread(body), &snapshot.limits);
        let mut call = route.call(
            &self.caller,
            head.method,
            head.headers,
            payload,
            limits,
            plan.now,
        );
        let (policy, caller, traits) = (&snapshot.policy, &self.caller, call.dialect.traits());
        self.place = Some(Place {
            dialect: traits.name,
            endpoint: route.endpoint.clone(),
            collection_path: route.collection_path.to_owned(),
            subject: call.subject(),
        });

        let note_rules = |rules| self.rules = rules;
        let decision = route
            .decide(policy, caller, &mut call, client.address, note_rules)
            .await;
        if let Some(is_withheld) = plan.trace {
            let question = route.question(&call, client.address);
            let is_withheld = |input: &RuleInput| is_withheld(input, traits);
            self.trace = policy.trace(caller, &question, &self.rules, &is_withheld);
        }
        let (actions, decision) = self.granted.insert((call.actions(), decision?));
        if is_websocket && !stream::may_hold(decision) {
            return Err(websocket::under_restrictions());
        }
        if plan.depth == Depth::Decision {
            return Ok(());
        }

        Introduction::of(caller).make(&mut call.headers, &route.upstream.config, &snapshot.issuers);
        let stand_in = StandIn {
            upstream: route.upstream,
            endpoint: &route.endpoint,
            stored: plan.stored,
            lookups: Mutex::default(),
        };
        let permit = enforce::admit(call, caller, decision.clone(), &stand_in).await;
        self.lookups = std::mem::take(&mut *lock(&stand_in.lookups));
        let permit = permit?;
        if plan.depth == Depth::Response {
            let granted = match *actions {
                Actions::READ => &decision.read,
                _ => &decision.change,
            };
            self.served = stand_in.serve(permit, granted, &mut self.sent).await?;
        }
        Ok(())
    }
}
