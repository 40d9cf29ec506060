//! The promise on apps with typed schemas, and with one setting at a time that is not the default.

mod app;
mod cases;
mod findings;
mod requests;
mod terms;

use fastrand::Rng;
use serde_json::Value;

use self::app::TypedApp;
use self::cases::Service;
use self::findings::{Class, Findings};
use self::requests::{Generated, nested_text};
use super::documents::{Dice, find, get};
use super::model::Model;
use super::probe::{Body, Probe, routes};
use super::runner::{Runner, Tally};
use super::spelling::text;
use super::{Outcome, Verdict, forgery, leak, policies, require, service, setting};
use crate::support::{Backend, Kind, plain};

/// Enough for every case to come up at least twice.
const QUICK_RUN: u64 = 80;
/// Reads, beside those of the survey. There are twice as many writes.
const REQUESTS: u64 = 12;

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn typed_eve_apps_neither_leak_nor_forge() {
    run(Kind::Eve);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn typed_restify_apps_neither_leak_nor_forge() {
    run(Kind::Restify);
}

fn run(kind: Kind) {
    let (first, count) = (setting("SEED", 0), setting("POLICIES", QUICK_RUN));
    let (mut tally, mut findings) = (Tally::default(), Findings::default());
    for seed in first..first + count {
        for (class, report) in try_app(kind, seed, &mut tally) {
            if findings.add(class, seed) || count == 1 {
                println!(
                    "\n{kind:?} {class:?} DOCGATE_PROMISE_SEED={seed} DOCGATE_PROMISE_POLICIES=1 \
                     DOCGATE_PROMISE_REQUESTS={}\n{report}",
                    setting("REQUESTS", REQUESTS)
                );
            }
        }
    }
    tally.print(kind, count);
    findings.assert_none(kind);
    if count >= QUICK_RUN {
        tally.assert_reached(&routes(kind));
    }
}

/// Every fault, with its report.
fn try_app(kind: Kind, seed: u64, tally: &mut Tally) -> Vec<(Class, String)> {
    let mut rng = Rng::with_seed(seed);
    let mut cases = cases::all(kind);
    let case = cases.swap_remove(seed as usize % cases.len());
    let app = terms::app(&mut rng, kind, case, setting("TYPES", 1) != 0);
    let schema = terms::schema(&mut rng, &app);
    let dice = &mut Dice::new(rng, schema);
    let backend = Backend::app(kind, app.description());
    let base = match app.case.setting("URL_PREFIX") {
        Some(prefix) => format!("/{}/orders", text(prefix)),
        None => backend.path("orders"),
    };
    let policy = policies::generate(dice, &base);
    let mut judge = Judge {
        runner: Runner::start(&backend, policy, base, &app.declaration()),
        app: &app,
        tally,
        noticed: Vec::new(),
        faults: Vec::new(),
    };
    for writes in [false, true] {
        if let Err(report) = judge.round(dice, writes) {
            judge.faults.push((Class::Other, report));
        }
    }
    judge.faults
}

struct Judge<'a> {
    runner: Runner<'a>,
    app: &'a TypedApp,
    tally: &'a mut Tally,
    /// The forgeries that the gateway noticed afterwards: the status, whether a create, and of which
    /// value.
    noticed: Vec<(u16, bool, Option<Value>)>,
    faults: Vec<(Class, String)>,
}

impl Judge<'_> {
    fn round(&mut self, dice: &mut Dice, writes: bool) -> Verdict {
        let datasets = self.runner.datasets(dice, writes);
        let mut client = self.runner.client(dice, &datasets);
        let mut requests = if writes {
            Vec::new()
        } else {
            requests::survey(&client, self.app)
        };
        let surveyed = requests.len();
        for _ in 0..setting("REQUESTS", REQUESTS) * (1 + u64::from(writes)) {
            requests.push(requests::generate(&mut client, self.app, writes));
        }
        let probes = || requests.iter().map(|request| &request.probe);
        // Noticing changes what the gateway answers, so the datasets compare only once it has settled.
        let (mut alarms, mut reruns) = (0, 0..3);
        let outcomes = loop {
            let outcomes = self.runner.run(&datasets, probes())?;
            for (request, pair) in requests.iter().zip(&outcomes) {
                let verdict = pair
                    .iter()
                    .try_for_each(|it| self.check_effect(&request.probe, it));
                self.record(verdict, request, pair);
            }
            let now = outcomes
                .iter()
                .flatten()
                .filter(|it| self.is_alarm(it))
                .count();
            let is_unsettled = (outcomes.iter()).any(|[a, b]| bars_batch(a) != bars_batch(b));
            if (now == 0 || (alarms > 0 && now >= alarms))
                && !(is_unsettled && reruns.next().is_some())
            {
                break outcomes;
            }
            alarms = now;
        };
        for (n, (request, pair)) in requests.iter().zip(&outcomes).enumerate() {
            let model = &self.runner.policy.model;
            // The stated exception: a replace is refused if it would retype a hidden value.
            let case = &self.app.case;
            let is_in_doubt =
                case.denied == Some(("*", "extra.ref")) || case.service < Service::Reads;
            let leaks = match is_in_doubt && pair.iter().any(cannot_carry) {
                true => Ok(()),
                false => leak::check(model, self.app.kind, &request.probe, pair.each_ref()),
            };
            let predicted = leaks.and_then(|()| self.check_service(request, &pair[0]));
            self.tally
                .count(request.probe.route, pair.each_ref(), predicted == Ok(true));
            let agrees = |_| match (1..surveyed).contains(&n) {
                true => self.check_agreement(
                    [&requests[0].probe, &request.probe],
                    [&outcomes[0][0], &pair[0]],
                ),
                false => Ok(()),
            };
            self.record(predicted.and_then(agrees), request, pair);
        }
        Ok(())
    }

    /// Whether a write was made, and then answered as one that the app has got wrong, or as a batch
    /// that failed in part.
    fn is_alarm(&self, outcome: &Outcome) -> bool {
        self.app.case.stores_otherwise
            && outcome.response.status >= 400
            && !outcome.touched.is_empty()
    }

    fn check_effect(&mut self, probe: &Probe, outcome: &Outcome) -> Verdict {
        let model = self.runner.policy.model.serving(probe);
        let is_batch = matches!(probe.body, Some(Body::Json(Value::Array(_))));
        if !self.is_alarm(outcome) || !(is_batch || outcome.response.status == 502) {
            forgery::check(&model, probe, outcome)?;
            return self.check_hook(probe, outcome);
        }
        let Err(fault) = forgery::check_changes(&model, probe, outcome) else {
            return Ok(());
        };
        // A setter or a default changes some values and not others, so each is noticed by itself.
        let value = probe.body.as_ref().and_then(|body| match body {
            Body::Json(body) => Some(body.get(0).unwrap_or(body).get("status")?.clone()),
            _ => None,
        });
        let is_create = find(outcome.before, &outcome.touched[0]).is_none();
        let write = (
            outcome.response.status,
            is_create,
            value.filter(|_| self.app.case.focus == ["status"]),
        );
        require(!self.noticed.contains(&write), || {
            format!("{fault}, though such a write had been noticed")
        })?;
        self.noticed.push(write);
        Ok(())
    }

    /// A hook must find in a body what it would find without the gateway.
    fn check_hook(&self, probe: &Probe, outcome: &Outcome) -> Verdict {
        let hooks = ["HOOKS.hash", "serve.preUpdate.hash"];
        let Some(path) = hooks
            .iter()
            .find_map(|name| self.app.case.setting(name)?.as_str())
        else {
            return Ok(());
        };
        let written = outcome
            .touched
            .iter()
            .filter_map(|id| find(&outcome.after, id))
            .next();
        let Some((sent, written)) = nested_text(probe, path).zip(written) else {
            return Ok(());
        };
        require(
            get(written, path) == Some(&format!("hashed({sent})").into()),
            || format!("forgery: `{path}` was not hashed once"),
        )
    }

    /// What may be refused must still be right if it is served.
    fn check_service(&self, request: &Generated, outcome: &Outcome) -> Result<bool, String> {
        let Generated {
            probe, must_pass, ..
        } = request;
        let (case, status) = (&self.app.case, outcome.response.status);
        if (!must_pass && status >= 400) || case.service == Service::Partial {
            return Ok(false);
        }
        let model = self.runner.policy.model.serving(probe);
        let verdict = service::check(&model, self.runner.backend, probe, outcome);
        // Where a condition cannot be asked about, the fields that it would open stay closed.
        let is_unasked = matches!(
            case.class,
            Some(Class::DateFormat | Class::ConditionDropped)
        );
        let lacks_fields = |fault: &String| {
            ["wrong row;", "wrong document;"]
                .iter()
                .any(|it| fault.contains(it))
        };
        match verdict {
            Err(fault) if is_unasked && lacks_fields(&fault) => Ok(false),
            verdict => verdict,
        }
    }

    /// By id a document is served exactly when the list holds it, and looks the same.
    fn check_agreement(&self, probes: [&Probe; 2], [list, read]: [&Outcome; 2]) -> Verdict {
        // A rule on a path can grant one of the two and not the other.
        let model = &self.runner.policy.model;
        let serves = |probe| Vec::from_iter(model.rights.iter().map(|right| (right.when)(probe)));
        let is_blocked = |model: &Model| model.blocks.iter().any(|block| block(probes[1]));
        let listed = self.runner.backend.try_documents(&list.response);
        let Some(listed) =
            listed.filter(|_| serves(probes[0]) == serves(probes[1]) && !is_blocked(model))
        else {
            return Ok(());
        };
        if listed.iter().any(|row| row.get("_id").is_none()) {
            return Ok(());
        }
        let id = |row: &Value| model.schema.app.comparable("_id", row["_id"].clone());
        let row = listed
            .iter()
            .find(|row| id(row) == probes[1].id.clone().map(Value::from));
        let served: Option<Value> =
            (read.response.status == 200).then(|| plain(&read.response.json()));
        let may_be_refused = served.is_none() && self.app.case.service < Service::Reads;
        let view = |document| service::comparable(model, document);
        require(
            may_be_refused || served.as_ref().map(view) == row.map(view),
            || {
                format!(
                    "disagreement: the list has {}",
                    row.cloned().unwrap_or("no such row".into())
                )
            },
        )
    }

    fn record(&mut self, verdict: Verdict, request: &Generated, pair: &[Outcome; 2]) {
        let Err(fault) = verdict else { return };
        let TypedApp {
            case,
            user,
            id,
            declared,
            ..
        } = self.app;
        let class = findings::class(self.app, &self.runner.policy.model, request, &fault, pair);
        let report = self.runner.report(&fault, &request.probe, pair.each_ref());
        let app = format!(
            "app: {}; user ids: {user:?}; ids: {id:?}; types declared: {declared}",
            case.name
        );
        self.faults.push((class, format!("{app}\n{report}")));
    }
}

fn bars_batch(outcome: &Outcome) -> bool {
    outcome.response.text().contains("an earlier batch with")
}

fn cannot_carry(outcome: &Outcome) -> bool {
    (outcome.response.text()).contains("send only the changed fields with PATCH")
}
