//! Chooses an app for a case, and what policies and requests may say about its fields.

use fastrand::Rng;
use serde_json::{Value, json};

use super::app::{MOMENT, Type, TypedApp, date, uuid};
use super::cases::{Case, Service};
use crate::promise::documents::{CUSTOMERS, IDS};
use crate::promise::model::{Fields, Op, Rows, Test};
use crate::promise::schema::{App, Deny, Grants, Schema};
use crate::support::{Kind, oid};

/// Stands for `@now`. No generated date lies between this and the real time.
const ABOUT_NOW: i64 = 1_700_000_000_000;

/// `may_declare` is false for a gateway that knows no `types`.
pub fn app(rng: &mut Rng, kind: Kind, case: Case, may_declare: bool) -> TypedApp {
    let (users, own_type) = match rng.u32(..3) {
        _ if case.text_users => (["ann", "Ann", "bob"].map(String::from), Type::Text),
        0 => (["ann", "Ann", "bob"].map(String::from), Type::Text),
        1 => ([1, 2, 3].map(oid), Type::ObjectId),
        _ => (["7", "8", "70"].map(String::from), Type::Integer),
    };
    let ids: &[Type] = match (kind, case.focus) {
        (Kind::Eve, ["_id"]) => &[Type::ObjectId, Type::Integer],
        (Kind::Eve, _) => &[
            Type::ObjectId,
            Type::ObjectId,
            Type::ObjectId,
            Type::Integer,
        ],
        (_, ["_id"]) => &[Type::Integer, Type::Uuid],
        _ => &[Type::ObjectId, Type::ObjectId, Type::Integer, Type::Uuid],
    };
    TypedApp {
        kind,
        case,
        users,
        user: if rng.u32(..3) == 0 {
            Type::Text
        } else {
            own_type
        },
        id: *rng.choice(ids).unwrap(),
        int32: rng.bool(),
        declared: rng.bool() && may_declare,
    }
}

pub fn schema(rng: &mut Rng, app: &TypedApp) -> Schema {
    let (leaves, case) = (app.leaves(), &app.case);
    let mut parents: Vec<_> = leaves
        .iter()
        .filter_map(|leaf| Some(leaf.split_once('.')?.0))
        .collect();
    parents.dedup();
    let in_focus: Vec<_> = case
        .focus
        .iter()
        .flat_map(|path| tests(app, path))
        .collect();
    let owned = by_caller(app, "owner", Op::Eq);
    let mut all = [
        &in_focus[..],
        &in_focus,
        &vec![owned.clone(); 3],
        &tests(app, "status"),
    ]
    .concat();
    if case.settings.is_empty() && rng.u32(..3) == 0 {
        all.extend(tests(app, rng.choice(&leaves).unwrap()));
    }
    if case.setting("URL_PREFIX").is_some() {
        // A whole list, taken for one document, passes only these.
        all.retain(|test| test.op == Op::Ne);
    }
    let mut clauses: Vec<_> = all.into_iter().map(|test| vec![test]).collect();
    clauses.extend(
        rng.choice(&in_focus)
            .map(|test| vec![owned.clone(), test.clone()]),
    );
    let sorted = vec!["tenant_Id", "title", "level", "place.city", "place.door"];
    let mut edited = [&leaves[..], case.focus, case.focus, case.focus].concat();
    edited.retain(|path| *path != "_id");
    let (grants, denies) = match rng.u32(..10) {
        // Under another prefix the gateway cannot know which collection a path is about.
        _ if case.setting("URL_PREFIX").is_some() => (Grants::Acl, Vec::new()),
        0..4 => (Grants::Broad, denies(rng, app, &in_focus)),
        4..6 => (Grants::Acl, denies(rng, app, &in_focus)),
        _ => (Grants::Mixed, denies(rng, app, &in_focus)),
    };
    Schema {
        filtered: [&sorted[..], &["published", "state.mood"]].concat(),
        projected: [&sorted[..], &["amount", "at", "key", "state.mood"]].concat(),
        sorted,
        edited,
        leaves,
        parents,
        claims: json!({
            "sub": app.users[0], "roles": ["staff"], "tenant": "north", "budget": 1000,
            "clearance": if app.declared { json!("3") } else { json!(3) },
            "since": date(MOMENT)["$date"], "device": uuid(100),
        }),
        clauses,
        stamps: vec![
            owned.clone(),
            owned,
            by_caller(app, "state.by", Op::Eq),
            Test::by_claim("level", Op::Eq, "clearance", 3),
            Test::literal("status", Op::Eq, "open"),
            Test::literal(
                "customer",
                Op::Eq,
                app.typed("customer", &oid(CUSTOMERS[0])),
            ),
        ],
        denies,
        grants,
        // A backend that reads a filter in its own way shows more of a field than the outcome.
        twins_share_tested_fields: case.service < Service::Reads,
        app: Box::new(app.clone()),
    }
}

fn denies(rng: &mut Rng, app: &TypedApp, in_focus: &[Test]) -> Vec<Deny> {
    let case = &app.case;
    let field = |action, path| Deny::Model(action, Rows::default(), Fields::Only(vec![path]));
    let rows = |action, test: &Test| Deny::Model(action, Rows::one(test.clone()), Fields::ALL);
    let mut denies = Vec::from_iter(case.denied.map(|(action, path)| field(action, path)));
    if let Some(test) = rng
        .choice(in_focus)
        .filter(|_| rng.u32(..10) < if case.settings.is_empty() { 8 } else { 6 })
    {
        denies.push(rows(rng.choice(["*", "*", "read", "write"]).unwrap(), test));
    }
    if case.restricted {
        denies.push(match rng.bool() {
            true => field("read", "title"),
            false => rows("read", &Test::literal("status", Op::Eq, "draft")),
        });
    }
    if case.focus == ["_id"] {
        denies.push(Deny::Route(App::id(app, rng.u32(..IDS))));
    }
    denies
}

/// What a policy's filters ask of one field.
fn tests(app: &TypedApp, path: &'static str) -> Vec<Test> {
    let literal = |op, value: Value| Test::literal(path, op, value);
    let now = |op| Test {
        operand: Some("@now".into()),
        ..literal(op, date(ABOUT_NOW))
    };
    match path {
        "owner" | "members" => vec![
            by_caller(app, path, Op::Eq),
            by_caller(app, path, Op::Eq),
            by_caller(app, path, Op::Ne),
            literal(Op::Eq, app.typed(path, &app.users[2])),
        ],
        "status" => vec![
            literal(Op::Ne, json!("closed")),
            literal(Op::Eq, json!("closed")),
            literal(Op::In, json!(["draft", "open"])),
        ],
        "level" => vec![
            literal(Op::Eq, json!(3)),
            literal(Op::Ne, json!(3)),
            literal(Op::Gt, json!(2)),
            literal(Op::In, json!([1, 4])),
            Test::by_claim(path, Op::Lte, "clearance", 3),
        ],
        "amount" => vec![
            literal(Op::Gt, json!(1000)),
            literal(Op::Gt, json!(1000)),
            literal(Op::Lte, json!(1000)),
            literal(Op::Ne, json!(1000)),
            literal(Op::Eq, json!({"$numberDecimal": "10.50"})),
            Test::by_claim(path, Op::Lte, "budget", 1000),
        ],
        "at" | "place.since" => vec![
            literal(Op::Gt, date(MOMENT)),
            literal(Op::Lte, date(MOMENT)),
            literal(Op::Ne, date(MOMENT)),
            now(Op::Gt),
            now(Op::Gt),
            now(Op::Lte),
            cast(
                app,
                Test::by_claim(path, Op::Gt, "since", date(MOMENT)),
                "$date",
            ),
        ],
        "key" => {
            let key = app.typed(path, &uuid(100));
            let mut tests = vec![literal(Op::Eq, key.clone()), literal(Op::Ne, key.clone())];
            // Only a declared type can make a UUID of a claim.
            let by_claim = Test::by_claim(path, Op::Eq, "device", key.clone());
            tests.push(if app.declared {
                by_claim
            } else {
                literal(Op::Eq, key)
            });
            tests
        }
        "customer" => {
            let customer = app.typed(path, &oid(CUSTOMERS[0]));
            vec![literal(Op::Eq, customer.clone()), literal(Op::Ne, customer)]
        }
        "place.city" => vec![literal(Op::Eq, json!("Oslo"))],
        "published" | "flags.admin" | "state.banned" => {
            vec![literal(Op::Eq, json!(true)), literal(Op::Ne, json!(true))]
        }
        _ => Vec::new(),
    }
}

fn by_caller(app: &TypedApp, path: &'static str, op: Op) -> Test {
    let test = Test::by_claim(path, op, "sub", app.typed(path, &app.users[0]));
    match app.user {
        Type::ObjectId => cast(app, test, "$oid"),
        Type::Integer => cast(app, test, "$numberInt"),
        _ => test,
    }
}

/// Without declared types, the policy's author casts a claim.
fn cast(app: &TypedApp, test: Test, to: &str) -> Test {
    let claim = test.claim.unwrap().replace("sub", "_id");
    let operand = (!app.declared).then(|| json!({to: format!("@user.{claim}")}));
    Test { operand, ..test }
}
