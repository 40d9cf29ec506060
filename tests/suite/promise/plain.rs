//! The promise on the shared apps, whose fields are text, numbers and lists.

use fastrand::Rng;
use serde_json::{Value, json};

use super::documents::{CUSTOMERS, Dice};
use super::model::{Op, Test};
use super::probe::routes;
use super::runner::{Runner, Tally};
use super::schema::{App, Grants, Schema};
use super::{Verdict, dataset, forgery, leak, policies, service, setting};
use crate::support::{Backend, Kind, oid, on_every_backend};

/// Enough for every route to be both served and refused.
const QUICK_RUN: u64 = 40;
/// For each pair of datasets. A policy has one pair for reads and one for writes.
const REQUESTS: u64 = 18;

/// `items` is a list of objects.
pub const LEAVES: [&str; 21] = [
    "owner",
    "_owner_id",
    "tenant_Id",
    "department_id",
    "members",
    "status",
    "level",
    "published",
    "tags",
    "title",
    "email",
    "secret",
    "total",
    "customer",
    "profile.city",
    "profile.pin",
    "profile.address.street",
    "profile.address.zip",
    "items.sku",
    "items.qty",
    "items.cost",
];

/// The leaves that hold one plain value in a document.
const SCALARS: [&str; 12] = [
    "owner",
    "_owner_id",
    "tenant_Id",
    "department_id",
    "status",
    "level",
    "title",
    "email",
    "secret",
    "total",
    "profile.pin",
    "profile.address.zip",
];

on_every_backend!(generated_requests_neither_leak_nor_forge);

fn generated_requests_neither_leak_nor_forge(backend: Backend) {
    // A described backend has half as many routes.
    let enough = QUICK_RUN / if backend.kind.is_described() { 2 } else { 1 };
    let count = setting("POLICIES", enough);
    let tally = run(&backend, setting("SEED", 0), count, true);
    if count >= enough {
        tally.assert_reached(&routes(backend.kind));
    }
}

/// Without `must_serve`, any request may be refused.
pub fn run(backend: &Backend, first: u64, count: u64, must_serve: bool) -> Tally {
    let mut tally = Tally::default();
    let mut failed = Vec::new();
    for seed in first..first + count {
        if let Err(report) = try_policy(backend, seed, must_serve, &mut tally) {
            let (kind, requests) = (backend.kind, setting("REQUESTS", REQUESTS));
            println!(
                "\n{kind:?} DOCGATE_PROMISE_SEED={seed} DOCGATE_PROMISE_POLICIES=1 \
                 DOCGATE_PROMISE_REQUESTS={requests}\n{report}"
            );
            failed.push(seed);
        }
    }
    tally.print(backend.kind, count);
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    tally
}

fn try_policy(backend: &Backend, seed: u64, must_serve: bool, tally: &mut Tally) -> Verdict {
    let mut rng = Rng::with_seed(seed);
    // Backends take an id of 24 hex digits for an ObjectId.
    let me = match rng.u32(..6) {
        0 => oid(1),
        _ => "ann".into(),
    };
    let dice = &mut Dice::new(rng, schema(me));
    let base = backend.path("orders");
    let runner = Runner::start(backend, policies::generate(dice, &base), base, "");
    if backend.kind == Kind::Restheart {
        dataset::describe_collection(backend);
    }
    round(&runner, dice, false, must_serve, tally)?;
    round(&runner, dice, true, must_serve, tally)
}

fn round(
    runner: &Runner,
    dice: &mut Dice,
    writes: bool,
    must_serve: bool,
    tally: &mut Tally,
) -> Verdict {
    let (backend, model) = (runner.backend, &runner.policy.model);
    let datasets = runner.datasets(dice, writes);
    let mut client = runner.client(dice, &datasets);
    let probe = |_| {
        let mut probe = client.any_probe(writes);
        for _ in 0..client.dice.pick(&[0, 0, 0, 1, 1, 1, 2]) {
            client.twist(&mut probe);
        }
        probe
    };
    let probes: Vec<_> = (0..setting("REQUESTS", REQUESTS)).map(probe).collect();
    for (probe, [one, other]) in probes.iter().zip(&runner.run(&datasets, &probes)?) {
        let serving = model.serving(probe);
        // Feathers with no schema stores a new document with an id of hex digits, and then answers 404.
        let forgery = if must_serve {
            forgery::check
        } else {
            forgery::check_changes
        };
        let verdict = leak::check(model, backend.kind, probe, [one, other])
            .and_then(|()| forgery(&serving, probe, one))
            .and_then(|()| forgery(&serving, probe, other))
            .and_then(|()| match must_serve {
                true => service::check(&serving, backend, probe, one),
                false => Ok(false),
            });
        let predicted = verdict.map_err(|fault| runner.report(&fault, probe, [one, other]))?;
        tally.count(probe.route, [one, other], predicted);
    }
    Ok(())
}

/// For the caller with this id.
pub fn schema(me: String) -> Schema {
    let owned = Test::by_claim("owner", Op::Eq, "sub", &*me);
    let in_sales = Test::by_claim("department_id", Op::Eq, "department.id", "sales");
    let in_oslo = Test::literal("profile.city", Op::Eq, "Oslo");
    let published = Test::literal("published", Op::Eq, true);
    let mut clauses = vec![vec![owned.clone()]; 6];
    clauses.push(vec![owned.clone(), published.clone()]);
    let tests = [
        Test::by_claim("members", Op::Eq, "sub", &*me),
        Test::by_claim("owner", Op::Ne, "sub", &*me),
        in_sales.clone(),
        Test::by_claim("level", Op::Lte, "clearance", 3),
        Test::literal("status", Op::Ne, "closed"),
        Test::literal("status", Op::In, json!(["draft", "open"])),
        published,
        Test::literal("tags", Op::Eq, "red"),
        Test::literal("total", Op::Gt, 2),
        in_oslo.clone(),
        Test::literal("items.qty", Op::Gt, 2),
    ];
    clauses.extend(tests.map(|test| vec![test]));
    Schema {
        leaves: LEAVES.into(),
        parents: vec!["profile", "profile.address", "items"],
        sorted: SCALARS.into(),
        filtered: [&SCALARS[..], &["tags", "published", "items.cost"]].concat(),
        projected: LEAVES.into(),
        edited: [&SCALARS[..], &["members", "tags"]].concat(),
        claims: json!({
            "sub": me, "roles": ["staff"], "tenant": "north",
            "department": {"id": "sales"}, "clearance": 3,
        }),
        clauses,
        stamps: vec![
            owned,
            in_sales,
            Test::literal("status", Op::Eq, "open"),
            in_oslo,
        ],
        denies: Vec::new(),
        grants: Grants::Mixed,
        twins_share_tested_fields: false,
        app: Box::new(SharedApp { me }),
    }
}

struct SharedApp {
    me: String,
}

impl App for SharedApp {
    fn value(&self, dice: &mut Dice, path: &str) -> Value {
        let me = &*self.me;
        match path {
            "owner" | "_owner_id" => json!(dice.pick(&[me, me, "bob", "cat"])),
            "members" => json!(dice.some(&[me, "bob", "cat"], 2)),
            "tenant_Id" => json!(dice.pick(&["north", "north", "south"])),
            "department_id" => json!(dice.pick(&["sales", "legal"])),
            "status" => json!(dice.pick(&["draft", "open", "closed"])),
            "published" => json!(dice.rng.bool()),
            "tags" => json!(dice.some(&["red", "green", "blue"], 2)),
            "customer" => json!(oid(dice.pick(&CUSTOMERS))),
            "profile.city" => json!(dice.pick(&["Oslo", "Lima"])),
            "level" | "total" | "items.qty" | "items.cost" => json!(dice.rng.u32(1..6)),
            "profile" | "profile.address" => dice.object(path),
            "items" => (0..dice.rng.u32(..3)).map(|_| dice.object(path)).collect(),
            _ => json!(dice.pick(&["a", "b", "m", "y", "z"])),
        }
    }
}
