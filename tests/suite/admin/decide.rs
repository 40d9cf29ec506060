//! `POST /decide`.

use super::*;
use crate::support::token;

fn get(path: &str) -> Value {
    json!({"method": "GET", "path": path})
}

fn ask(node: &Node, token: &str, question: Value) -> Response {
    node.admin
        .post("/decide")
        .bearer(token)
        .json(question)
        .send()
}

fn orders() -> Node {
    Node::with_files(json!({"acl": [
        {"_id": "own", "roles": ["user"], "predicate": "path-prefix('/orders') and method(GET)",
         "mongo": {"readFilter": {"owner": "@user._id", "team": "@user.team"}, "projectResponse": {"secret": 0}}},
        {"_id": "create", "roles": ["user"], "predicate": "path('/orders') and method(POST) and bson-request-whitelist(item)",
         "mongo": {"mergeRequest": {"owner": "@user._id"}}},
        {"_id": "open", "roles": ["$unauthenticated"], "predicate": "path('/products')"},
    ]}))
}

#[test]
fn a_request_is_decided_with_the_filter_that_a_real_one_gets() {
    let node = orders();
    let caller = json!({"id": "ann", "roles": ["user"], "claims": {"team": 7}});
    let answer = ask(
        &node,
        &root(),
        json!({"caller": caller, "request": get("/orders")}),
    )
    .expect(200)
    .json();
    let (filter, fields) = (
        json!({"owner": "ann", "team": 7}),
        json!({"include": ["*"], "exclude": ["secret"]}),
    );
    assert_eq!(
        answer,
        json!({
            "allowed": true, "filter": filter, "fields": fields,
            "grants": [{"filter": filter, "fields": fields, "stamps": {}}], "denies": [],
            "rules": ["own"], "roles": ["user"],
        })
    );
    assert!(node.upstream.requests().is_empty());
    node.fetch(
        &token(json!({"sub": "ann", "roles": ["user"], "team": 7})),
        "/orders",
    );
    assert_eq!(
        node.upstream.only_request().query("filter"),
        [filter.to_string()]
    );
}

#[test]
fn refusals_are_those_of_real_requests() {
    let (node, ann) = (orders(), user("ann", &["user"]));
    for path in ["/notes", "/orders", "/orders/../notes", "/orders//1"] {
        let answer = ask(&node, &ann, json!({"request": get(path)}))
            .expect(200)
            .json();
        let real = node.gateway.get(path).bearer(&ann).send();
        let error = &real.json()["error"];
        let refusal =
            json!({"status": real.status, "code": error["code"], "message": error["message"]});
        assert_eq!(answer, json!({"allowed": false, "refusal": refusal}));
    }
    let anonymous = |path| {
        ask(
            &node,
            &root(),
            json!({"caller": null, "request": get(path)}),
        )
        .json()
    };
    assert_eq!(anonymous("/products")["allowed"], true);
    assert_eq!(anonymous("/orders")["refusal"]["status"], 401);
}

#[test]
fn a_write_is_decided_on_its_body() {
    let node = orders();
    let post = |body: Value| {
        let request = json!({"method": "post", "path": "/orders", "body": body});
        ask(
            &node,
            &root(),
            json!({"caller": {"id": "ann", "roles": "user"}, "request": request}),
        )
        .expect(200)
        .json()
    };
    assert_eq!(
        post(json!({"item": "pen"}))["grants"][0]["stamps"],
        json!({"owner": "ann"})
    );
    assert_eq!(post(json!({"price": 0}))["allowed"], false);
}

#[test]
fn users_ask_only_about_themselves_and_see_no_rules() {
    let (node, ann) = (
        orders(),
        token(json!({"sub": "ann", "roles": ["user"], "team": 7})),
    );
    let about = |caller: Value| {
        ask(
            &node,
            &ann,
            json!({"caller": caller, "request": get("/orders")}),
        )
    };
    let answer = about(json!({"id": "ann"})).expect(200).json();
    let keys: Vec<_> = answer.as_object().unwrap().keys().collect();
    assert_eq!(keys, ["allowed", "filter", "fields", "grants", "denies"]);
    assert_eq!(answer["filter"], json!({"owner": "ann", "team": 7}));
    for caller in [
        json!({"id": "bob"}),
        json!({"id": "ann", "roles": ["boss"]}),
        Value::Null,
    ] {
        assert_forbidden(
            about(caller),
            "only a root may describe a caller; leave `caller` out to ask about yourself",
        );
    }
}

#[test]
fn a_sandbox_asks_what_its_runnable_may_do() {
    let mut npcs = allow("/models/bots/*", "read");
    npcs["filter"] = json!({"tags": "npc", "parent_id": "auth_id"});
    let node = Node::with_files(json!({
        "roles": [
            {"_id": "base", "scope": "runnable-default", "permissions": [npcs, deny("/models/bots/token", "read"), deny("/models/bots/_id", "read")]},
            {"_id": "online", "permissions": [
                allow("/capabilities/network", "read"), allow("/capabilities/require/*", "read"),
                deny("/capabilities/require/fs", "*"), allow("/roles/base/assign", "write"), allow("/routes/bots/*", "get"),
            ]},
        ],
        "tools": [{"_id": "script", "runnable": true, "roles": ["online"]}, {"_id": "job", "runnable": true}],
    }));
    let (script, job) = (
        token(json!({"sub": "ann", "act": {"sub": "script"}})),
        user("job", &[]),
    );
    let answer = |token, path, action| {
        ask(
            &node,
            token,
            json!({"permission": {"path": path, "action": action}}),
        )
        .expect(200)
        .json()
    };
    for (token, path, action, allowed) in [
        (&script, "/capabilities/network", "read", true),
        (&script, "/capabilities/network", "write", false),
        (&script, "/capabilities/require/lodash", "read", true),
        (&script, "/capabilities/require/fs", "read", false),
        (&script, "/roles/base/assign", "write", true),
        (&script, "/roles/online/assign", "write", false),
        (&script, "/routes/bots/1", "get", true),
        (&script, "/routes/bots/1", "post", false),
        (&script, "/models/bots/name", "read", true),
        (&script, "/models/bots/token", "read", false),
        // A live read always shows the id.
        (&script, "/models/bots/_id", "read", true),
        (&script, "/models/bots/*", "write", false),
        (&job, "/capabilities/network", "read", false),
        (&job, "/models/bots/*", "read", false),
    ] {
        assert_eq!(
            answer(token, path, action)["allowed"],
            allowed,
            "{action} {path}"
        );
    }
    let bots = answer(&script, "/models/bots/*", "read");
    assert_eq!(bots["filter"], json!({"tags": "npc", "parent_id": "ann"}));
    assert_eq!(
        bots["fields"],
        json!({"include": ["*"], "exclude": ["token"]})
    );
}

#[test]
fn a_question_that_is_unclear_is_refused() {
    let node = Node::start();
    let permission = |path| json!({"permission": {"path": path, "action": "read"}});
    for (question, detail) in [
        (json!({}), "body: give either `request` or `permission`"),
        (
            json!({"reqest": get("/")}),
            "body: reqest: unknown key `reqest` (did you mean `request`?)",
        ),
        (
            json!({"request": get("orders")}),
            "body: request.path: `path` must start with `/` and be percent-encoded",
        ),
        (
            permission("/capabilities/require/./fs"),
            "body: permission.path: the path has an empty or dot segment",
        ),
    ] {
        assert_invalid(ask(&node, &root(), question), detail);
    }
}

#[test]
fn a_write_that_needs_its_document_is_also_tried_on_a_made_up_one() {
    let mongo = json!({"writeFilter": {"owner": "@user._id", "state.name": {"$in": ["draft"]}}, "writableFields": ["item"]});
    let node = Node::with_files(
        json!({"acl": [{"roles": ["user"], "predicate": "true", "mongo": mongo}]}),
    );
    let request = |body| json!({"method": "PATCH", "path": "/orders/a", "body": body});
    for route in ["/decide", "/explain"] {
        let example = |body| {
            let question =
                json!({"caller": {"id": "ann", "roles": ["user"]}, "request": request(body)});
            node.write("POST", route, question).expect(200).json()["example"].clone()
        };
        let refused = example(json!({"price": 0}));
        assert_eq!(
            refused["stored"],
            json!({"_id": "a", "owner": "ann", "state": {"name": "draft"}})
        );
        assert_eq!(
            refused["refusal"]["message"],
            "the field `price` may not be written"
        );
        assert_eq!(example(json!({"item": "tea"})), Value::Null);
    }
    let own = node
        .admin
        .post("/decide")
        .bearer(&ann())
        .json(json!({"request": request(json!({"price": 0}))}));
    assert_eq!(own.send().expect(200).json().get("example"), None);
}
