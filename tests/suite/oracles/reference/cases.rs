//! Policies, callers, requests and documents, drawn from so few names that they often meet.

use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Select;
use serde_json::{Value, json};

use super::request::{Request, Target};
use crate::support::property::pick;

pub const FIELDS: [&str; 7] = [
    "_id",
    "owner",
    "_owner_id",
    "team",
    "status",
    "pin",
    "tenant_Id",
];
const COLLECTIONS: [&str; 3] = ["orders", "notes", "Notes2"];
pub const PEOPLE: [&str; 3] = ["ann", "bob", "cy"];
const TEAMS: [&str; 2] = ["red", "blue"];
const TENANTS: [&str; 2] = ["acme", "bolt"];
const STATUSES: [&str; 2] = ["draft", "sent"];
/// The roles `a` to `d` have the titles `A` to `D`.
const ROLES: [&str; 8] = ["a", "b", "c", "d", "A", "B", "C", "D"];

const CALLERS: usize = 10;
const REQUESTS: usize = 15;

#[derive(Debug)]
pub struct Case {
    pub descending: bool,
    pub subtree: bool,
    pub multi_tenant: bool,
    /// Claims, or none for a caller with no token.
    pub callers: Vec<Option<Value>>,
    /// Each caller makes them all.
    pub requests: Vec<Request>,
    pub documents: Vec<Value>,
    pub policy: Value,
}

pub fn case() -> impl Strategy<Value = Case> {
    let of = |multi_tenant| {
        let asking = (
            up_to(CALLERS, claims(multi_tenant)),
            up_to(REQUESTS, request()),
            up_to(8, document()),
        );
        let all = (asking, policy(multi_tenant), weighted(0.25), weighted(0.25));
        all.prop_map(
            move |((callers, requests, documents), policy, descending, subtree)| Case {
                descending,
                subtree,
                multi_tenant,
                callers,
                requests,
                documents,
                policy,
            },
        )
    };
    prop_oneof![3 => of(false), 1 => of(true)]
}

/// As many as `count`, until a failure shrinks.
fn up_to<S: Strategy + 'static>(count: usize, one: S) -> impl Strategy<Value = Vec<S::Value>> {
    let kept = |(is_kept, value): (bool, S::Value)| is_kept.then_some(value);
    vec((weighted(1.0), one), count).prop_map(move |all| all.into_iter().filter_map(kept).collect())
}

fn policy(multi_tenant: bool) -> impl Strategy<Value = Value> {
    let scopes = [
        "normal",
        "normal",
        "normal",
        "anonymous",
        "user-default",
        "runnable-default",
    ];
    let role = |id: &'static str| {
        let parts = (
            pick(&scopes),
            vec(role_permission(), 0..=7),
            capabilities(1),
        );
        parts.prop_map(move |(scope, permissions, capabilities)| {
            json!({"_id": id, "title": id.to_uppercase(), "scope": scope, "permissions": permissions, "capabilities": capabilities})
        })
    };
    // The order of ids, which breaks ties, is not that of the file.
    let acl = vec((0..9_u8, acl_rule()), 0..=8).prop_map(|rules| {
        Value::from_iter(rules.into_iter().enumerate().map(|(at, (rank, mut rule))| {
            rule["_id"] = format!("rule-{rank}{at}").into();
            rule
        }))
    });
    let models = COLLECTIONS.map(|name| (Just(name), groups()));
    let users = (roles(1), capabilities(2)).prop_map(|(roles, capabilities)| {
        json!([{"_id": "ann", "roles": roles, "capabilities": capabilities}, {"_id": "bob", "groups": ["crew"]}])
    });
    let tools =
        (roles(2), capabilities(1), capabilities(3)).prop_map(|(roles, script, service)| {
            json!([
                {"_id": "script", "runnable": true, "roles": roles, "capabilities": script},
                {"_id": "service", "capabilities": service},
            ])
        });
    let permissions = vec(collection_permission(multi_tenant), 0..=16);
    let all = (
        acl,
        ["a", "b", "c", "d"].map(role),
        models,
        permissions,
        users,
        tools,
    );
    all.prop_map(|(acl, roles, models, permissions, users, tools)| {
        json!({"acl": acl, "roles": roles, "models": Value::from_iter(models), "permissions": permissions, "users": users, "tools": tools})
    })
}

fn claims(multi_tenant: bool) -> impl Strategy<Value = Option<Value>> {
    let id = prop_oneof![
        11 => pick(&PEOPLE).prop_map(Some),
        1 => Just(None),
        1 => pick(&[Some("script"), Some("service")]),
    ];
    let actor = option::weighted(0.15, pick(&["script", "script", "service", "stranger"]));
    let team = option::weighted(0.75, pick(&TEAMS));
    let tenant = option::weighted(0.8, pick(&TENANTS));
    let all = (id, roles(3), actor, team, tenant);
    let claims = all.prop_map(move |(id, roles, actor, team, tenant)| {
        let optional = [
            ("act", actor.map(|id| json!({"sub": id}))),
            ("team", team.map(Value::from)),
            ("tenant", tenant.filter(|_| multi_tenant).map(Value::from)),
        ];
        let present = optional
            .into_iter()
            .filter_map(|(name, it)| Some((name, it?)));
        present
            .chain([("sub", json!(id)), ("roles", json!(roles))])
            .collect()
    });
    option::weighted(0.93, claims)
}

fn request() -> impl Strategy<Value = Request> {
    let to = |target, methods: &[&'static str], path: BoxedStrategy<String>| {
        (pick(methods), path).prop_map(move |(method, path)| Request {
            method,
            path: format!("/{path}"),
            target,
        })
    };
    let below = |ends: &[&'static str]| joined([pick(&COLLECTIONS), pick(ends)]).boxed();
    prop_oneof![
        3 => to(Target::Collection, &["GET", "POST"], below(&[""])),
        4 => to(Target::Document, &["GET", "PUT", "PATCH", "DELETE"], below(&["/ann", "/bob", "/cy"])),
        1 => to(Target::Bulk, &["PATCH", "DELETE"], below(&["/*"])),
        2 => to(Target::Route, &["GET", "POST", "PATCH", "DELETE"], path(&PEOPLE).boxed()),
    ]
}

fn document() -> impl Strategy<Value = Value> {
    let choices: [(_, &[_]); 6] = [
        ("_id", &PEOPLE),
        ("owner", &PEOPLE),
        ("_owner_id", &PEOPLE),
        ("team", &TEAMS),
        ("status", &STATUSES),
        ("tenant_Id", &TENANTS),
    ];
    let fields = choices.map(|(name, values)| option::weighted(0.83, (Just(name), pick(values))));
    fields.prop_map(|fields| fields.into_iter().flatten().collect())
}

fn acl_rule() -> impl Strategy<Value = Value> {
    let roles = (vec(pick(&ROLES), 1..3), weighted(0.25)).prop_map(|(mut roles, anonymous)| {
        roles.extend(anonymous.then_some("$unauthenticated"));
        roles
    });
    let more = vec((pick(&["and", "or"]), term()), 0..3);
    let predicate = (term(), more).prop_map(|(first, more)| {
        (more.iter()).fold(first, |text, (operator, term)| {
            format!("{text} {operator} {term}")
        })
    });
    let stamp = (
        pick(&["owner", "team"]),
        pick(&["fixed", "@user._id", "@user.team"]),
    )
        .prop_map(|(field, value)| json!({field: value}));
    let projection = pick(&[
        json!({"pin": 0}),
        json!({"pin": 0, "owner": 0}),
        json!({"status": 1}),
        json!({"_id": 1, "pin": 1}),
    ]);
    let mongo = (
        [filter("$"), filter("$")],
        option::of(stamp),
        option::of(projection),
        any::<[bool; 2]>(),
    )
        .prop_map(|([read, write], stamp, projection, [patch, delete])| {
            json!({
                "readFilter": read, "writeFilter": write, "mergeRequest": stamp,
                "projectResponse": projection, "allowBulkPatch": patch, "allowBulkDelete": delete,
            })
        });
    let priority = pick(&[None, Some(-1), Some(1), Some(1), Some(2)]);
    (roles, predicate, priority, mongo).prop_map(|(roles, predicate, priority, mongo)| {
        json!({"roles": roles, "predicate": predicate, "priority": priority, "mongo": mongo})
    })
}

fn term() -> impl Strategy<Value = String> {
    let call = |start, choices: &[&'static str]| joined([pick(&[start]), pick(choices)]);
    let call = prop_oneof![
        3 => call("method(", &["GET", "GET", "POST", "PUT", "PATCH", "DELETE"]),
        3 => call("path-prefix(/", &[&[""], &COLLECTIONS[..], &["order"]].concat()),
        2 => path(&PEOPLE).prop_map(|path| format!("path(/{path}")),
        1 => call("path-suffix(", &["ann", "s"]),
        1 => call("equals(", &["@user._id, ann", "@user.team, red"]),
    ];
    (pick(&["", "", "", "", "", "not "]), call).prop_map(|(not, call)| format!("{not}{call})"))
}

fn role_permission() -> impl Strategy<Value = Value> {
    let text = |paths: &[&'static str]| pick(paths).prop_map(String::from);
    let named = [
        "/capabilities/*",
        "/capabilities/network",
        "/capabilities/require/*",
        "/roles/*/assign",
        "/roles/a/assign",
    ];
    let below = (path(&["ann", "*", "auth_id"]), pick(&["", "/*", "/*"]))
        .prop_map(|(path, end)| format!("/routes/{path}{end}"));
    let route = prop_oneof![1 => text(&["/routes/*"]), 3 => below];
    let unfiltered = prop_oneof![
        7 => (route, pick(&["*", "*", "get", "post", "put", "patch", "delete"])),
        3 => (text(&named), pick(&["read", "write", "*"])),
        1 => (text(&["/*"]), pick(&["*", "get", "read", "write", "delete"])),
    ];
    let model = |fields: &[&'static str]| {
        let collection = pick(&[&COLLECTIONS[..], &["*"]].concat());
        joined([pick(&["/models/"]), collection, pick(fields)])
    };
    let model = prop_oneof![
        2 => (model(&["/*"]), pick(&["read", "write", "delete", "*"])),
        3 => (model(&["/pin", "/owner", "/status"]), pick(&["read", "write", "*"])),
    ];
    let terms = prop_oneof![11 => (unfiltered, Just(None)), 9 => (model, filter("$"))];
    (terms, weighted(0.2)).prop_map(|(((path, action), filter), denies)| {
        json!({"path": path, "action": action, "allow": !denies, "filter": filter})
    })
}

fn capabilities(most: usize) -> impl Strategy<Value = Vec<Value>> {
    let path = prop_oneof![
        5 => (path(&["ann", "{any}", "{self}"]), pick(&["", "", "/{...}"])).prop_map(|(path, end)| path + end),
        1 => pick(&["{...}", "{any}/{self}"]).prop_map(String::from),
    ];
    let op = pick(&["read", "create", "modify", "delete", "write"]);
    let one = (op, path).prop_map(|(op, path)| json!({"op": op, "path": path}));
    vec(one, 0..=most)
}

fn groups() -> impl Strategy<Value = Value> {
    let letters =
        proptest::sample::subsequence(vec!['c', 'r', 'u', 'd'], 0..=4).prop_map(String::from_iter);
    let groups = ["all", "user", "owner", "crew", "a", "B"]
        .map(|group| option::weighted(0.2, (Just(group), letters.clone())));
    groups.prop_map(|groups| groups.into_iter().flatten().collect())
}

fn collection_permission(multi_tenant: bool) -> impl Strategy<Value = Value> {
    let action = pick(&["read", "create", "update", "delete"]);
    let fields = json!([null, ["*"], [], ["pin"], ["owner", "status"]]);
    let fields = pick(fields.as_array().unwrap());
    let all = (
        pick(&ROLES),
        pick(&COLLECTIONS),
        action,
        fields,
        filter(""),
        pick(&TENANTS),
    );
    all.prop_map(move |(role, collection, action, fields, conditions, tenant)| {
        let mut permission = json!({
            "role_Id": role, "collection": collection, "action": action, "fields": fields, "conditions": conditions,
        });
        if multi_tenant {
            permission["tenant_Id"] = tenant.into();
        }
        permission
    })
}

/// `sigil` starts each operator: `$` for MongoDB's, nothing for those of collection permissions.
fn filter(sigil: &'static str) -> impl Strategy<Value = Option<Value>> {
    let or = if sigil.is_empty() { "OR" } else { "$or" };
    let either = [clause(sigil), clause(sigil)].prop_map(move |both| json!({or: both}));
    option::weighted(0.67, prop_oneof![3 => clause(sigil), 1 => either])
}

fn clause(sigil: &'static str) -> impl Strategy<Value = Value> {
    let among = |list: Value| pick(list.as_array().unwrap());
    let me = json!(["@user._id", "auth_id", "$CURRENT_USER", {"$CURRENT_USER": "id"}]);
    let compared = prop_oneof![
        1 => (Just("status"), among(json!(STATUSES))),
        1 => (Just("team"), among(json!(["@user.team", "$CURRENT_USER.team"]))),
        2 => (pick(&["owner", "_id"]), among(me)),
    ];
    let operator = pick(&["", "", "", "eq", "ne", "in"]);
    (compared, operator).prop_map(move |((field, value), operator)| match operator {
        "" => json!({field: value}),
        "in" => json!({field: {format!("{sigil}in"): [value, "bob"]}}),
        _ => json!({field: {format!("{sigil}{operator}"): value}}),
    })
}

/// A collection, and up to two of these segments below it.
fn path(segments: &[&'static str]) -> impl Strategy<Value = String> + use<> {
    let below = prop_oneof![2 => vec(pick(segments), 0..2), 3 => vec(pick(segments), 0..3)];
    (pick(&COLLECTIONS), below).prop_map(|(first, below)| [vec![first], below].concat().join("/"))
}

fn roles(most: usize) -> impl Strategy<Value = Vec<&'static str>> {
    vec(pick(&ROLES), 0..=most)
}

fn joined<const N: usize>(parts: [Select<&'static str>; N]) -> impl Strategy<Value = String> {
    parts.prop_map(|parts| parts.concat())
}
