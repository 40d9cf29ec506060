//! Sends generated requests through a gateway, and records what they did.

use std::collections::BTreeMap;

use serde_json::Value;

use super::dataset::{self, Dataset};
use super::documents::{self, Dice};
use super::policies::Policy;
use super::probe::{Endpoint, Probe, Route, is_read};
use super::{Outcome, ordinary, require};
use crate::support::{Backend, Gateway, Kind, Request, Setup, token};

/// One policy, in force before one backend.
pub struct Runner<'a> {
    pub backend: &'a Backend,
    pub policy: Policy,
    gateway: Gateway,
    token: Option<String>,
    /// The public path of the collection.
    base: String,
}

impl<'a> Runner<'a> {
    /// `tables` follow the `[[upstream]]` table.
    pub fn start(backend: &'a Backend, policy: Policy, base: String, tables: &str) -> Self {
        let upstream = backend.upstream() + tables;
        let mut setup = Setup::usual(&upstream, policy.json.clone()).set("log.decisions", "off");
        if policy.multi_tenant {
            setup = setup.set("issuer.tenant_claim", "tenant");
        }
        Self {
            backend,
            gateway: setup.start(),
            token: (policy.claims.is_object()).then(|| token(policy.claims.clone())),
            policy,
            base,
        }
    }

    /// A dataset and its twin.
    pub fn datasets(&self, dice: &mut Dice, writes: bool) -> [Dataset; 2] {
        let dataset = Dataset::generate(dice);
        let odd_types = self.backend.kind == Kind::Restheart;
        let twin = dataset.twin(dice, &self.policy.model, writes, odd_types);
        [dataset, twin]
    }

    pub fn client<'c>(
        &'c self,
        dice: &'c mut Dice,
        [dataset, twin]: &'c [Dataset; 2],
    ) -> ordinary::Client<'c> {
        ordinary::Client {
            dice,
            backend: self.backend,
            model: &self.policy.model,
            orders: &dataset.orders,
            secrets: dataset.secrets(twin, &self.policy.model),
        }
    }

    /// What each request did in the two datasets.
    pub fn run<'w, 'p>(
        &self,
        [dataset, twin]: &'w [Dataset; 2],
        probes: impl IntoIterator<Item = &'p Probe>,
    ) -> Result<Vec<[Outcome<'w>; 2]>, String> {
        let probes = Vec::from_iter(probes);
        let (ones, others) = (self.run_in(dataset, &probes)?, self.run_in(twin, &probes)?);
        Ok(ones.into_iter().zip(others).map(Into::into).collect())
    }

    /// Sends each request to the dataset as it was generated.
    fn run_in<'w>(
        &self,
        dataset: &'w Dataset,
        probes: &[&Probe],
    ) -> Result<Vec<Outcome<'w>>, String> {
        let loaded = dataset.load(self.backend, &*self.policy.model.schema.app);
        let send = |probe: &Probe| {
            let response = self.request(probe).send();
            let (touched, after) = match is_read(&probe.route) {
                true => Default::default(),
                false => loaded.restore(),
            };
            if probe.endpoint == Endpoint::Manage {
                dataset::describe_collection(self.backend);
            }
            Outcome {
                response,
                before: &dataset.orders,
                after,
                touched,
            }
        };
        let outcomes = probes.iter().copied().map(send).collect();
        require(loaded.is_intact(), || {
            let requests: Vec<_> = probes.iter().map(|probe| self.request(probe)).collect();
            let policy = &self.policy.json;
            format!("forgery: a read wrote, or a write strayed\npolicy: {policy}\n{requests:#?}")
        })?;
        Ok(outcomes)
    }

    fn request(&self, probe: &Probe) -> Request<'_> {
        let request = probe.request(&self.gateway, &self.base);
        self.token
            .iter()
            .fold(request, |request, token| request.bearer(token))
    }

    pub fn report(&self, fault: &str, probe: &Probe, outcomes: [&Outcome; 2]) -> String {
        let Policy { json, claims, .. } = &self.policy;
        let request = format!("{:?}", probe.request(&self.gateway, &self.base));
        let request = percent_encoding::percent_decode_str(&request).decode_utf8_lossy();
        let mut lines = vec![
            format!("fault: {fault}"),
            format!("policy: {json}"),
            format!("claims: {claims}"),
            format!("request: {}", request.replace("\r\n", " | ")),
        ];
        for (name, outcome) in ["dataset", "twin"].into_iter().zip(outcomes) {
            lines.push(format!("{name} answered: {:?}", outcome.response));
            let is_named = |order: &&Value| {
                let named = |id: &String| id.eq_ignore_ascii_case(documents::id(order));
                probe.id.as_ref().is_none_or(named) || outcome.touched.contains(&order["_id"])
            };
            let before = outcome.before.iter().filter(is_named);
            lines.extend(before.map(|order| format!("  before: {order}")));
            let after = outcome
                .after
                .iter()
                .filter(|order| outcome.touched.contains(&order["_id"]));
            lines.extend(after.map(|order| format!("  after: {order}")));
        }
        lines.join("\n")
    }
}

/// Counts only requests through the gateway.
#[derive(Default)]
pub struct Tally {
    /// How often each route was served, and how often refused.
    routes: BTreeMap<Route, [usize; 2]>,
    wrote: usize,
    predicted: usize,
}

impl Tally {
    pub fn count(&mut self, route: Route, outcomes: [&Outcome; 2], predicted: bool) {
        for outcome in outcomes {
            self.routes.entry(route).or_default()[usize::from(outcome.response.status >= 400)] += 1;
            self.wrote += usize::from(!outcome.touched.is_empty());
        }
        self.predicted += usize::from(predicted);
    }

    pub fn assert_reached(&self, routes: &[Route]) {
        for route in routes {
            let [served, refused] = self.routes.get(route).copied().unwrap_or_default();
            assert!(served > 0, "{route:?} was never served");
            assert!(refused > 0, "{route:?} was never refused");
        }
    }

    pub fn print(&self, kind: Kind, policies: u64) {
        let Self {
            routes,
            wrote,
            predicted,
        } = self;
        let [served, refused] =
            [0, 1].map(|n| routes.values().map(|counts| counts[n]).sum::<usize>());
        println!(
            "{kind:?}: {policies} policies, {} requests, {served} served, {refused} refused, \
             {wrote} wrote, {predicted} had a predicted result",
            served + refused
        );
    }
}
