//! The refusals that a replica keeps for the console.

use serde_json::{Value, json};

use crate::support::admin::{Node, column, rule};
use crate::support::{token, user};

#[test]
fn nobody_pushes_out_a_403_and_it_is_found_by_any_of_its_request_ids() {
    let node = Node::with(json!({"acl": []}), |setup| {
        setup
            .set("upstream.prefix", "/api")
            .set("log.decisions", "off")
    });
    let (ann, bob) = (user("ann", &[]), user("bob", &[]));
    for (bearer, id) in [(&ann, "first"), (&ann, "again"), (&bob, "bobs")] {
        let request = node.gateway.get("/api/wages").header("X-Request-Id", id);
        request.bearer(bearer).send().expect(403);
    }
    for number in 0..560 {
        let caller = user(&format!("u{}", number % 5), &[]);
        let bearer = if number < 110 { &bob } else { &caller };
        assert_eq!(node.fetch(bearer, &format!("/none/{number}")), 404);
    }
    let found = |text: &str| {
        column(
            &node.read(&format!("/refusals?search={text}")),
            "request_id",
        )
    };
    assert_eq!(found("403"), json!(["bobs", "again"]));
    assert_eq!(found("FIRST"), json!(["again"]));
    assert_eq!(found("never"), json!([]));
    assert_eq!(found("").as_array().unwrap().len(), 500);
}

#[test]
fn a_tenants_root_is_shown_and_finds_only_that_tenants_rules() {
    let permission = |id, tenant| json!({"id": id, "role_Id": "user", "collection": "orders", "action": "read", "tenant_Id": tenant});
    let mut global = rule("global", "/orders");
    global["predicate"] = "path-prefix('/orders') and method(PUT)".into();
    let policy = json!({"acl": [global], "permissions": [permission("ours", "a"), permission("theirs", "b")]});
    let node = Node::with(policy, |setup| setup.set("issuer.tenant_claim", "org"));
    let member = |sub, role| token(json!({"sub": sub, "roles": [role], "org": "a"}));
    let request = node.gateway.delete("/orders/1");
    request.bearer(&member("cy", "user")).send().expect(403);

    let rules = |list: Value| column(&list[0]["closest"], "rule");
    assert_eq!(
        rules(node.read("/refusals")),
        json!(["permissions/ours", "global"])
    );
    let ask = |path| {
        node.admin
            .get(path)
            .bearer(&member("al", "root"))
            .send()
            .json()
    };
    assert_eq!(
        rules(ask("/refusals?search=ours")),
        json!(["permissions/ours"])
    );
    assert_eq!(ask("/refusals?search=global"), json!([]));
}

#[test]
fn only_a_root_may_try_a_request_on_documents() {
    let node = Node::start();
    let question = json!({"request": {"method": "GET", "path": "/orders"}, "stored": []});
    node.write("POST", "/decide", question.clone()).expect(200);
    let asked = node.admin.post("/decide").bearer(&user("ann", &[]));
    asked.json(question).send().expect(400);
}
