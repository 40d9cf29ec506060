//! What the line of a refusal says of the rules.

use serde_json::{Value, json};

use crate::support::operator::logged;
use crate::support::policies::{allow, deny, filtered};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Gateway, Recorder, Request, oid, user};

on_backend!(restheart, Restheart: a_restriction_is_quoted_as_the_policy_has_it);
on_backend!(eve, Eve: a_filter_is_named_where_the_gateway_tests_it);

/// Each as `rule | clause | reason`. The client must learn none of them.
#[track_caller]
fn closest(gateway: &Gateway, request: Request<'_>, status: u16) -> Vec<String> {
    let response = request.send().expect(status);
    let line = logged(gateway, response.header("x-request-id").unwrap());
    let describe = |miss: &Value| {
        let parts = ["rule", "clause", "reason"].map(|it| miss[it].as_str().unwrap());
        assert!(!format!("{response:?}").contains(parts[1]), "{response:?}");
        parts.join(" | ")
    };
    line["closest"]
        .as_array()
        .unwrap()
        .iter()
        .map(describe)
        .collect()
}

fn acl(id: &str, role: &str, predicate: &str) -> Value {
    json!({"_id": id, "roles": [role], "predicate": predicate})
}

#[test]
fn the_closest_of_many_acl_rules_comes_first() {
    let mut rules = Vec::from_iter((0..2000).map(|n| {
        acl(
            &format!("a{n}"),
            "user",
            &format!("path('/orders/n{n}') and method(PUT)"),
        )
    }));
    let patch = "path-prefix('/orders') and method(PATCH) and bson-request-whitelist(qty)";
    rules.extend([
        acl("read", "user", "path-prefix('/orders') and method(GET)"),
        acl("write", "user", patch),
        acl("payroll", "hr", "path-prefix('/wages')"),
        acl("sweep", "user", "path-prefix('/drafts')"),
    ]);
    let upstream = Recorder::answering("{}");
    let gateway = Gateway::with_policy(&upstream.upstream("restheart"), json!({"acl": rules}));
    let ask = |method, path| {
        gateway
            .request(method, path)
            .bearer(&user("ann", &["user"]))
    };
    let first = |request| closest(&gateway, request, 403).remove(0);

    let found = closest(
        &gateway,
        ask("PATCH", "/orders/2").json(json!({"item": "x"})),
        403,
    );
    assert_eq!(
        found[0],
        "write | bson-request-whitelist(qty) | it is false"
    );
    assert_eq!(
        (&*found[1], found.len()),
        ("read | method(GET) | it is false", 3)
    );
    let found = closest(&gateway, ask("DELETE", "/orders/n1777"), 403);
    assert!(
        found.contains(&"a1777 | method(PUT) | it is false".to_owned()),
        "{found:?}"
    );
    assert_eq!(
        closest(&gateway, ask("GET", "/wages"), 403),
        ["payroll | roles: hr | the caller has no such role"]
    );
    assert_eq!(
        first(ask("DELETE", "/drafts/*?filter={}")),
        "sweep | path-prefix('/drafts') | bulk deletes are not allowed by its `mongo` options"
    );
    assert_eq!(
        closest(&gateway, gateway.get("/wages"), 401),
        ["payroll | roles: hr | the caller has no such role"]
    );
}

#[test]
fn every_model_says_what_its_rule_lacks() {
    let permissions = [
        allow("/routes/bots/*", "get"),
        allow("/models/notes/*", "read"),
        deny("/routes/vault/*", "*"),
        allow("/routes/cards/*", "*"),
        allow("/models/cards/*", "*"),
        deny("/models/cards/*", "delete"),
    ];
    let policy = json!({
        "roles": [
            {"_id": "user", "permissions": permissions},
            {"_id": "clerk"},
            {"_id": "reader", "capabilities": [{"op": "read", "path": "/topics/{...}"}]},
        ],
        "permissions": [{"id": "p", "role_Id": "clerk", "collection": "bills", "action": "read"}],
        "models": {"things": {"user": "r"}},
    });
    let upstream = Recorder::answering("{}");
    let gateway = Gateway::with_policy(&upstream.upstream("restheart"), policy);
    let mut found = Vec::new();
    for (role, method, path) in [
        ("user", "DELETE", "/bots/1"),
        ("user", "GET", "/bots/1"),
        ("user", "GET", "/notes/1"),
        ("user", "GET", "/vault/1"),
        ("user", "DELETE", "/cards/1"),
        ("clerk", "DELETE", "/bills/1"),
        ("reader", "DELETE", "/topics/1"),
        ("none", "DELETE", "/things/1"),
    ] {
        let request = gateway.request(method, path).bearer(&user("ann", &[role]));
        found.push(closest(&gateway, request, 403).remove(0));
    }
    let expected = [
        "roles/user/permissions/1 | allow GET on the route /bots/{...} | it is not about DELETE",
        "roles/user/permissions/1 | allow GET on the route /bots/{...} | it applies, but is not enough for this request",
        "roles/user/permissions/2 | allow read on the collection notes | no `/routes/` permission opens the route",
        "roles/user/permissions/3 | deny every method on the route /vault/{...} | it denies this request",
        "roles/user/permissions/6 | deny delete on the collection cards | it denies this request",
        "permissions/p | allow read on the collection bills | it does not grant delete",
        "roles/reader/capabilities/1 | allow read on /topics/{...} | it does not grant delete",
        "models/things/user | allow read on the collection things | it does not grant delete",
    ];
    for (found, expected) in found.iter().zip(expected) {
        assert_eq!(found, expected);
    }
}

fn a_restriction_is_quoted_as_the_policy_has_it(backend: Backend) {
    let own = json!({"owner": "@user._id"});
    let mut rule = acl("own", "user", "path-prefix('/orders')");
    rule["mongo"] = json!({
        "readFilter": own, "writeFilter": own, "checkFilter": {"qty": {"$lt": 10}},
        "projectResponse": {"pin": 0},
    });
    let edit = json!({"id": "edit", "role_Id": "clerk", "collection": "orders", "action": "update", "fields": ["qty"]});
    let policy = json!({"acl": [rule], "roles": [{"_id": "clerk"}], "permissions": [edit]});
    let owned = |n, owner| json!({"_id": oid(n), "owner": owner, "qty": 1});
    backend.seed("orders", json!([owned(1, "ann"), owned(2, "bob")]));
    let stack = Stack::at_root(backend, policy);
    let (ann, clerk) = (stack.user("ann", &["user"]), stack.user("cy", &["clerk"]));
    let [anns, bobs] = [1, 2].map(|n| format!("orders/{}", oid(n)));
    let outside = r#"{"owner":"@user._id"} | the document does not match it, or does not exist"#;
    let fails = "the document would fail it once written";
    for (request, status, expected) in [
        (ann.get(&bobs), 404, format!("own | readFilter: {outside}")),
        (
            ann.delete(&bobs),
            404,
            format!("own | writeFilter: {outside}"),
        ),
        (
            ann.patch(&anns, json!({"qty": 4711})),
            403,
            format!(r#"own | checkFilter: {{"qty":{{"$lt":10}}}} | {fails}"#),
        ),
        (
            ann.post("orders", json!({"qty": 4711})),
            403,
            format!(r#"own | checkFilter: {{"qty":{{"$lt":10}}}} | {fails}"#),
        ),
        (
            ann.patch(&anns, json!({"owner": "bob"})),
            403,
            format!(r#"own | writeFilter: {{"owner":"@user._id"}} | {fails}"#),
        ),
        (
            ann.get("orders?sort=pin"),
            403,
            "own | readable fields: all but pin | the request uses a field that it hides".into(),
        ),
        (
            clerk.patch(&anns, json!({"owner": "cy"})),
            403,
            "permissions/edit | writable fields: qty | the request writes a field that it protects"
                .into(),
        ),
    ] {
        assert_eq!(closest(&stack.gateway, request, status), [expected]);
    }
    assert!(!stack.gateway.stdout().text().contains("bob"));
}

fn a_filter_is_named_where_the_gateway_tests_it(backend: Backend) {
    let read = filtered(allow("/models/orders/*", "read"), json!({"status": "open"}));
    let role = json!({"_id": "user", "permissions": [allow("/routes/*", "get"), read]});
    backend.seed("orders", json!([{"_id": oid(1), "status": "closed"}]));
    let stack = Stack::at_root(backend, json!({"roles": [role]}));
    let request = stack
        .user("ann", &["user"])
        .get(&format!("orders/{}", oid(1)));
    let found = closest(&stack.gateway, request, 404);
    assert!(
        found.len() == 1 && found[0].contains(r#"filter: {"status":"open"}"#),
        "{found:?}"
    );
}
