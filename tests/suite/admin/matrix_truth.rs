//! The matrix of generated policies against real requests, and what they do to MongoDB.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::support::policies::filtered;
use crate::support::stack::{ANY_UPSTREAM, Caller, Stack, on_backend};

on_backend!(restheart, Restheart: every_cell_is_true_or_depends);

#[test]
#[ignore = "needs MongoDB and restify, which scripts/test starts"]
fn every_cell_is_true_or_depends_with_tenants() {
    compare(Backend::fresh(Kind::Restify), true);
}

fn every_cell_is_true_or_depends(backend: Backend) {
    compare(backend, false);
}

const ROLES: [&str; 3] = ["a", "b", "c"];
const IDS: [&str; 4] = ["2", "7", "ann", "bob"];

fn compare(backend: Backend, has_tenants: bool) {
    let setup = with_admin(Setup::usual(ANY_UPSTREAM, json!({"acl": []})));
    let setup = match has_tenants {
        true => setup.set("issuer.tenant_claim", "org"),
        false => setup,
    };
    let stack = Stack::from_setup(backend, setup);
    let admin = admin_of(&stack.gateway);
    let count = std::env::var("DOCGATE_MATRIX_POLICIES").map_or(8, |it| it.parse().unwrap());
    let first = property::seed() * 1000 + u64::from(has_tenants) * 500;
    let mut levels = BTreeMap::<String, usize>::new();
    reset(&stack);
    for seed in first..first + count {
        let policy = policy(&mut Rng::with_seed(seed), has_tenants);
        let import = admin.post("/import?replace").bearer(&root());
        import.json(&policy).send().expect(200);
        let tenant = (has_tenants && seed % 2 == 0).then_some("t1");
        let matrix = admin.get("/access?path=/profiles").bearer(&root());
        let matrix = matrix.params(tenant.map(|it| ("tenant_Id", it.to_owned())));
        for row in matrix.send().expect(200).json()["rows"].as_array().unwrap() {
            let callers = callers(&stack, &policy, row, tenant);
            for (action, cell) in row["cells"][0].as_object().unwrap() {
                let level = cell["level"].as_str().unwrap();
                *levels.entry(level.to_owned()).or_default() += 1;
                let found = |caller| reach(&stack, caller, action, level);
                let found = || Vec::from_iter(callers.iter().map(found));
                let is_true = match level {
                    "depends" => !cell["depends_on"].as_array().unwrap().is_empty(),
                    "some" => found().iter().max() == Some(&Reach::Some),
                    "all" => found().iter().all(|it| *it == Reach::All),
                    _ => found().iter().all(|it| *it == Reach::None),
                };
                let role = &row["role"];
                assert!(
                    is_true,
                    "seed {seed}: {role} {action}: {cell} but {:?}\n{policy}",
                    found()
                );
            }
        }
    }
    println!("{levels:?}");
    assert_eq!(levels.len(), 4, "{levels:?}");
    assert!(levels["depends"] * 4 < levels.values().sum(), "{levels:?}");
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// Each role has a few rules in one or two of the five models.
fn policy(rng: &mut Rng, has_tenants: bool) -> Value {
    let (mut acl, mut roles, mut permissions, mut tools) = (vec![], vec![], vec![], vec![]);
    let mut groups = json!({});
    for role in ROLES {
        let (mut routes, mut capabilities) = (vec![], vec![]);
        let models = [rng.u8(..6), rng.u8(..6)];
        for _ in 0..rng.u8(1..5) {
            match pick(rng, &models) {
                0 | 1 => acl.push(acl_rule(rng, role, has_tenants)),
                2 => routes.extend([route(rng), model_permission(rng)]),
                3 => capabilities.push(capability(rng)),
                4 => permissions.push(collection_permission(rng, role, has_tenants)),
                _ => {
                    let group = pick(rng, &[role, role, role, role, "owner", "all"]);
                    groups[group] = pick(rng, &["r", "cr", "ud", "crud"]).into();
                }
            }
        }
        roles.push(json!({"_id": role, "permissions": routes, "capabilities": capabilities}));
        if rng.u8(..4) == 0 {
            tools.push(json!({"_id": format!("bot-{role}"), "runnable": true, "roles": [role]}));
        }
    }
    json!({
        "acl": acl, "roles": roles, "permissions": permissions, "tools": tools,
        "models": {"profiles": groups},
    })
}

/// The run with tenants is on restify, whose bulk requests go to the collection's own path.
fn acl_rule(rng: &mut Rng, role: &str, has_tenants: bool) -> Value {
    let paths = [
        "path-prefix('/profiles')",
        "path-prefix('/profiles')",
        "true",
        "path('/profiles')",
        "(path('/profiles') or path('/profiles/2'))",
        "path('/profiles/7')",
        if has_tenants {
            "path('/profiles')"
        } else {
            "path('/profiles/*')"
        },
        "not path('/profiles/7')",
        "path-template('/profiles/{id}')",
        "path-template('/profiles/{id}') and equals(${id}, @user._id)",
        "path-template('/profiles/{id}') and not equals(${id}, '7')",
        "regex('^/profiles/[0-9]$')",
        "path-prefix('/orders')",
    ];
    let methods = [
        "true",
        "true",
        "method(GET)",
        "method(DELETE)",
        "method(POST, PATCH)",
        "method(PUT)",
    ];
    let conditions = [
        "equals(@user.team, @user.homeTeam)",
        "not equals(@user._id, 'bob')",
        "exists(%{i,X-Mode})",
        "not exists(%{i,X-Mode})",
        "bson-request-whitelist(title)",
    ];
    let condition = match rng.u8(..5) {
        0 => pick(rng, &conditions),
        _ => "true",
    };
    let mongo = [
        json!({}),
        json!({}),
        json!({"allowBulkDelete": true, "allowBulkPatch": true, "allowWriteMode": true}),
        json!({"readFilter": {"title": "@user.team"}, "writeFilter": {"title": "@user.team"}}),
        json!({"projectResponse": {"secret": 0}, "mergeRequest": {"owner": "@user._id"}}),
    ];
    json!({
        "roles": [if rng.u8(..8) == 0 { "$unauthenticated" } else { role }],
        "predicate": format!("{} and {} and {condition}", pick(rng, &paths), pick(rng, &methods)),
        "priority": rng.u8(..), "mongo": pick(rng, &mongo),
    })
}

fn route(rng: &mut Rng) -> Value {
    let below = pick(rng, &["/*", "/*", "/*", "", "/7", "/auth_id"]);
    let action = pick(rng, &["*", "*", "get", "put", "delete"]);
    pick(rng, &[allow, allow, allow, deny])(&format!("/routes/profiles{below}"), action)
}

fn model_permission(rng: &mut Rng) -> Value {
    let (all, action) = (
        "/models/profiles/*",
        pick(rng, &["*", "read", "write", "delete"]),
    );
    match rng.u8(..7) {
        0 => deny(all, action),
        1 => filtered(deny(all, action), json!({"status": "hidden"})),
        2 => filtered(allow(all, action), json!({"title": "red"})),
        _ => allow(all, action),
    }
}

fn capability(rng: &mut Rng) -> Value {
    let below = [
        "/{...}", "/{...}", "", "/{any}", "/{self}", "/{other}", "/7",
    ];
    json!({
        "op": pick(rng, &["read", "create", "modify", "delete", "write"]),
        "path": format!("profiles{}", pick(rng, &below)), "must_be_owner": rng.u8(..6) == 0,
    })
}

fn collection_permission(rng: &mut Rng, role: &str, has_tenants: bool) -> Value {
    let conditions = [
        json!(null),
        json!(null),
        json!({"title": "$CURRENT_USER.team"}),
    ];
    json!({
        "role_Id": role, "collection": pick(rng, &["profiles", "profiles", "*", "orders"]),
        "action": pick(rng, &["read", "create", "update", "delete"]),
        "fields": pick(rng, &[json!(null), json!(null), json!(["_id", "title"])]),
        "conditions": pick(rng, &conditions),
        "tenant_Id": has_tenants.then(|| pick(rng, &["t1", "t2"])),
    })
}

/// Callers whom a row speaks for, each with the value of a header.
fn callers<'a>(
    stack: &'a Stack,
    policy: &Value,
    row: &Value,
    tenant: Option<&str>,
) -> Vec<(Caller<'a>, Option<&'static str>)> {
    if row["caller"].is_null() {
        return vec![(stack.anonymous(), None), (stack.anonymous(), Some("on"))];
    }
    let roles = Vec::from_iter(row["role"].as_str());
    let claims = |id, home, org| json!({"sub": id, "roles": roles, "team": "red", "homeTeam": home, "org": tenant.unwrap_or(org)});
    let mut all = vec![
        (stack.claiming(claims("ann", "red", "t1")), None),
        (stack.claiming(claims("bob", "blue", "t2")), Some("on")),
    ];
    let mut tools = policy["tools"].as_array().unwrap().iter();
    if let Some(tool) = tools.find(|tool| tool["roles"] == json!(roles)) {
        let mut claims = claims("ann", "red", "t1");
        claims["act"] = json!({"sub": tool["_id"]});
        all.push((stack.claiming(claims), None));
    }
    all
}

/// For each caller, every generated restriction lets something pass and keeps something back.
fn reset(stack: &Stack) {
    let document = |id: &str| match id {
        "bob" => {
            json!({"_id": id, "title": "blue", "status": "hidden", "secret": "s", "_owner_id": "cy", "tenant_Id": "t3"})
        }
        _ => {
            json!({"_id": id, "title": "red", "secret": "s", "_owner_id": if id == "2" { "bob" } else { "ann" }, "tenant_Id": "t1"})
        }
    };
    stack.clear("profiles");
    stack.seed("profiles", IDS.map(document).into());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    None,
    Some,
    All,
}

/// `All` if each usual request has its whole effect, and `None` if no request has any.
fn reach(
    stack: &Stack,
    (caller, mode): &(Caller, Option<&str>),
    action: &str,
    level: &str,
) -> Reach {
    let send = |request: Request| {
        let response = (request.headers(mode.map(|it| ("X-Mode", it.to_owned())))).send();
        assert!(response.status < 500, "{response:?}");
        (response.status < 300).then_some(response)
    };
    // The documents after a write that changed some.
    let write = |request: Request| {
        send(request)?;
        let after = stack.stored("profiles");
        reset(stack);
        (after != stack.stored("profiles")).then_some(after)
    };
    let item = |id: &str| format!("profiles/{id}");
    let bulk = |method| {
        let request = caller.at(method, &stack.bulk_path("profiles"));
        request.params(stack.filter(json!({"title": {"$ne": "none"}})))
    };
    let whole = json!({"title": "new", "status": "hidden", "secret": "t", "_owner_id": "di", "owner": "di", "tenant_Id": "t4"});
    let stores_whole = |after: Vec<Value>| {
        let members = || whole.as_object().unwrap().iter();
        (after.iter()).any(|it| members().all(|(key, value)| it[key] == *value))
    };
    let with_id = |body: &Value, id: &str| {
        let mut body = body.clone();
        body["_id"] = id.into();
        body
    };
    let is_all = || match action {
        "read" => {
            let shows = |text: Response, count| text.text().matches("secret").count() == count;
            send(caller.get("profiles")).is_some_and(|it| shows(it, IDS.len()))
                && IDS
                    .iter()
                    .all(|id| send(caller.get(&item(id))).is_some_and(|it| shows(it, 1)))
        }
        "create" => {
            write(caller.post("profiles", with_id(&whole, "new"))).is_some_and(stores_whole)
        }
        "update" => (IDS.iter())
            .all(|id| write(caller.patch(&item(id), whole.clone())).is_some_and(stores_whole)),
        _ => (IDS.iter()).all(|id| write(caller.delete(&item(id))).is_some()),
    };
    let (red, small) = (
        json!({"title": "red"}),
        json!({"title": "red", "name": "n"}),
    );
    let is_any = || match action {
        "read" => {
            let count = caller.at("GET", &stack.count_path("profiles"));
            let one = IDS.iter().map(|id| caller.get(&item(id)));
            let mut all = [caller.get("profiles"), count].into_iter().chain(one);
            all.any(|request| send(request).is_some())
        }
        "create" => ["new", "ann", "7", "2"].iter().any(|id| {
            let upsert = |method| {
                caller
                    .request(method, &item(id))
                    .query("wm", "upsert")
                    .json(&red)
            };
            let mut requests = vec![caller.post("profiles", with_id(&red, id))];
            if stack.kind == Kind::Restheart {
                requests.extend(["PUT", "PATCH"].map(upsert));
            }
            let documents = stack
                .database
                .collection::<mongodb::bson::Document>("profiles");
            documents
                .delete_one(mongodb::bson::doc! {"_id": id})
                .run()
                .unwrap();
            let is_made = requests.into_iter().any(|request| send(request).is_some());
            if is_made || *id != "new" {
                reset(stack);
            }
            is_made
        }),
        "update" => {
            let one = IDS.iter().flat_map(|id| {
                [
                    caller.patch(&item(id), red.clone()),
                    caller.put(&item(id), small.clone()),
                ]
            });
            let mut all = one.chain([bulk("PATCH").json(&small)]);
            all.any(|request| send(request).is_some_and(|_| (reset(stack), true).1))
        }
        _ => {
            let one = IDS.iter().map(|id| caller.delete(&item(id)));
            one.chain([bulk("DELETE")])
                .any(|request| write(request).is_some())
        }
    };
    match () {
        () if level != "none" && is_all() => Reach::All,
        () if is_any() => Reach::Some,
        () => Reach::None,
    }
}
