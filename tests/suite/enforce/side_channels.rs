//! Requests that are harmless but for what their cost or their outcome could tell or do.

use serde_json::{Value, json};

use crate::support::refusal::{Refusal, forbidden, unenforceable, unwritable};
use crate::support::shop::{self, ANNS, MISSING, ann, order};
use crate::support::stack::{ANY_UPSTREAM, Stack, on_backend};
use crate::support::{Backend, Gateway, Recorder, Reply, Setup, oid, on_every_backend, user};

on_backend!(restify, Restify: a_cast_does_not_get_past_a_negated_predicate);
on_backend!(eve, Eve: an_upsert_does_not_show_that_its_id_holds_a_large_document);
on_every_backend!(
    a_small_body_cannot_expand_into_a_huge_one,
    a_strangers_document_is_missing_even_if_too_large_to_check,
    a_strangers_document_is_missing_however_deep,
    an_ambiguous_request_does_not_slip_to_a_broader_rule,
    a_write_does_not_show_the_structure_of_a_hidden_field,
);
on_backend!(restheart, Restheart: a_bulk_update_of_nothing_touches_no_document, a_nested_key_keeps_its_dot, another_spelling_of_a_number_does_not_reach_a_broader_rule);

fn a_small_body_cannot_expand_into_a_huge_one(backend: Backend) {
    let stack = shop::open(backend);
    let dotted = |keys| {
        (0..keys)
            .map(|n| (format!("k{n}{}", ".a".repeat(90)), 1))
            .collect::<Value>()
    };
    let refusal = Refusal::new(
        413,
        "body_too_large",
        "the body must be checked, and holds more than 524288 values; send fewer, or raise `limits.body_bytes`",
    );
    stack.refuses(ann(&stack).post("orders", dotted(1500)), refusal);
    ann(&stack)
        .post("orders", json!({"profile.name": "a"}))
        .send()
        .expect(201);
}

fn with_small_bodies(backend: Backend, policy: Value) -> Stack {
    let setup = Setup::usual(ANY_UPSTREAM, policy);
    Stack::from_setup(backend, setup.set("limits.body_bytes", 4096))
}

fn a_strangers_document_is_missing_even_if_too_large_to_check(backend: Backend) {
    is_missing_to_ann(backend, "x".repeat(10_000).into());
}

fn a_strangers_document_is_missing_however_deep(backend: Backend) {
    let deep = (0..120).fold(json!(1), |a, _| json!({"a": a}));
    // Unoptimized, the test's own MongoDB driver needs this much to read it.
    let roomy = std::thread::Builder::new().stack_size(32 << 20);
    let test = roomy.spawn(|| is_missing_to_ann(backend, deep));
    test.unwrap().join().unwrap();
}

fn is_missing_to_ann(backend: Backend, item: Value) {
    let bobs = json!({"_id": oid(7), "owner": "bob", "item": item});
    backend.seed("orders", json!([shop::stored(ANNS), bobs]));
    let rule = json!({"roles": ["user"], "predicate": "true", "mongo": shop::restrictions()});
    let stack = with_small_bodies(backend, json!({"acl": [rule]}));
    for method in ["GET", "PATCH", "DELETE"] {
        let request = |id| match ann(&stack).request(method, &order(id)) {
            request if method == "PATCH" => request.json(json!({"qty": 1})),
            request => request,
        };
        stack.cannot_tell(request(7), request(MISSING));
        assert!(request(ANNS).send().status < 300, "{method}");
    }
}

fn an_upsert_does_not_show_that_its_id_holds_a_large_document(backend: Backend) {
    let large = json!({"_id": oid(7), "owner": "bob", "item": "x".repeat(10_000)});
    backend.seed("orders", json!([large]));
    let permissions = json!([
        {"path": "/routes/*", "action": "*", "allow": true},
        {"path": "/models/orders/*", "action": "*", "allow": true, "filter": {"owner": "auth_id"}},
        {"path": "/models/orders/pin", "action": "write", "allow": false},
    ]);
    let role = json!({"_id": "user", "permissions": permissions});
    let stack = with_small_bodies(backend, json!({"roles": [role]}));
    for id in [7, MISSING] {
        let upsert = ann(&stack).put(&order(id), json!({"owner": "ann", "pin": "1"}));
        stack.refuses(upsert, unwritable("pin"));
    }
}

fn denying(backend: Backend, deny: Value) -> Stack {
    let allow = |path| json!({"path": path, "action": "*", "allow": true});
    let role =
        json!({"_id": "user", "permissions": [allow("/routes/*"), allow("/models/*"), deny]});
    shop::with_policy(backend, json!({"roles": [role]}))
}

fn a_write_does_not_show_the_structure_of_a_hidden_field(backend: Backend) {
    let stack = denying(
        backend,
        json!({"path": "/models/orders/profile", "action": "*", "allow": false}),
    );
    stack.seed(
        "orders",
        json!([{"_id": oid(7), "profile": {"address": {"zip": "1"}}}]),
    );
    for id in [7, ANNS] {
        let probe = ann(&stack).put(&order(id), json!({"profile": {"address": {}}}));
        stack.refuses(probe, unwritable("profile.address"));
        ann(&stack)
            .put(&order(id), json!({"qty": 1}))
            .send()
            .expect(200);
    }
}

fn a_bulk_update_of_nothing_touches_no_document(backend: Backend) {
    let stack = denying(
        backend,
        json!({"path": "/models/orders/*", "action": "write", "allow": false, "filter": {"owner": "bob"}}),
    );
    let patch = |body| {
        ann(&stack)
            .patch("orders/*", body)
            .query("filter", r#"{"qty":{"$gt":0}}"#)
    };
    for body in [json!({"$set": {}}), json!({"_etag": 1})] {
        stack.refuses(
            patch(body),
            Refusal::new(400, "bad_body", "the update changes no field"),
        );
    }
    assert_eq!(
        patch(json!({"qty": 9})).send().expect(200).json()["matched"],
        3
    );
}

fn a_nested_key_keeps_its_dot(backend: Backend) {
    let stack = shop::open(backend);
    let hosts = json!({"a.com": 1});
    let path = ann(&stack).create("orders", json!({"hosts": hosts}));
    ann(&stack)
        .put(&path, json!({"hosts": hosts, "qty": 2}))
        .send()
        .expect(200);
    assert_eq!(stack.field(&path, "hosts"), hosts);
    stack
        .unchanged_by(ann(&stack).put(&path, json!({"tags.1": "x"})))
        .expect(400);
}

fn another_spelling_of_a_number_does_not_reach_a_broader_rule(backend: Backend) {
    let rule = |priority, predicate: String, mongo| json!({"roles": ["user"], "priority": priority, "predicate": predicate, "mongo": mongo});
    let acl = [
        rule(
            1,
            format!("path('{}')", backend.item_path("bots", "7")),
            json!({"projectResponse": {"pin": 0}}),
        ),
        rule(2, "true".into(), json!({})),
    ];
    backend.seed("bots", json!([{"_id": 7, "pin": "1"}]));
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let ambiguous = forbidden(
        "the backend treats this path as the same as another that has a different rule; spell it as the policy does",
    );
    stack.refuses(ann(&stack).get("bots/7.0?id_type=number"), ambiguous);
    assert_eq!(ann(&stack).read("bots/7?id_type=number"), json!({"_id": 7}));
}

fn an_ambiguous_request_does_not_slip_to_a_broader_rule(backend: Backend) {
    let rule = |priority, predicate, mongo| json!({"roles": ["user"], "priority": priority, "predicate": predicate, "mongo": mongo});
    let stamp = json!({"mergeRequest": {"status": "held"}});
    let mask = json!({"projectResponse": {"pin": 0}});
    let acl = [
        rule(1, "bson-request-contains(qty)", stamp),
        rule(2, "equals(%{i,X-App}, kiosk)", mask.clone()),
        rule(3, "regex('/7')", mask),
        rule(4, "equals(%{i,X-Plan}, gold)", json!({})),
        rule(5, "true", json!({})),
    ];
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let twice = |name| (ann(&stack).get("orders").header(name, "kiosk")).header(name, "gold");
    let paid = json!({"qty": 1, "status": "paid"});
    for request in [
        ann(&stack).post("orders", json!([paid, {}])),
        twice("X-App"),
        ann(&stack).get("orders/7%E2%80%A8"),
    ] {
        let message = "the gateway cannot tell which rule applies: a value in this request is repeated, has an \
    unexpected type or differs between its documents";
        stack.refuses(request, forbidden(message));
    }
    let created = ann(&stack).create("orders", paid);
    assert_eq!(stack.field(&created, "status"), "held");
    // Neither a missing value nor doubt about a rule without limits stands in the way.
    assert!(ann(&stack).list("orders")[0].get("pin").is_some());
    twice("X-Plan").send().expect(200);
}

fn a_cast_does_not_get_past_a_negated_predicate(backend: Backend) {
    let predicate = r#"not bson-request-prop-equals(key=status, value='"published"')"#;
    let stack = shop::with_policy(
        backend,
        json!({"acl": [{"roles": ["user"], "predicate": predicate}]}),
    );
    stack.refuses(
        ann(&stack).post("orders", json!({"status": {"_id": "published"}})),
        forbidden(
            "no rule allows this request: the backend could store `status` as another value than \
             the one sent; declare its type in `upstream.schema.orders.types`, and send that type",
        ),
    );
    ann(&stack)
        .post("orders", json!({"status": "draft"}))
        .send()
        .expect(201);
}

#[test]
fn a_masked_response_carries_no_hash_of_the_unmasked_one() {
    let upstream =
        Recorder::start(|_| Reply::json(200, json!({"pin": 1})).header("etag", "W/\"9-abc\""));
    let rule =
        json!({"roles": ["user"], "predicate": "true", "mongo": {"projectResponse": {"pin": 0}}});
    let gateway = Gateway::with_policy(&upstream.upstream("http"), json!({"acl": [rule]}));
    let response = gateway
        .get("/me")
        .bearer(&user("ann", &["user"]))
        .send()
        .expect(200);
    assert_eq!(
        (response.json(), response.header("etag")),
        (json!({}), None)
    );
}

/// The recorder plays an Eve with a further lookup field, or with an older `simplejson`.
fn hiding_pin_before(upstream: &Recorder) -> Gateway {
    let rule =
        json!({"roles": ["user"], "predicate": "true", "mongo": {"projectResponse": {"pin": 0}}});
    let setup = Setup::usual(&upstream.upstream("eve"), json!({"acl": [rule]}));
    setup.set("limits.body_bytes", 4096).start()
}

#[test]
fn a_large_document_does_not_confirm_a_guess_at_a_hidden_lookup_field() {
    let large = json!({"_id": oid(7), "pin": "1234", "item": "x".repeat(1_000_000)});
    let upstream = Recorder::answering(large);
    let gateway = hiding_pin_before(&upstream);
    let guess = gateway.get("/orders/1234").bearer(&user("ann", &["user"]));
    guess.send().expect(404);
}

#[test]
fn a_hidden_nan_is_not_written_back_as_an_object() {
    let stored = format!(r#"{{"_id":"{}","pin":{{"a":[NaN]}}}}"#, oid(7));
    let upstream = Recorder::answering(stored);
    let gateway = hiding_pin_before(&upstream);
    let put = gateway.request("PUT", format!("/{}", order(7)));
    let put = put.bearer(&user("ann", &["user"])).json(json!({"qty": 1}));
    let message = "this write would have to carry a NaN or an Infinity, which JSON lacks";
    assert_eq!(Refusal::of(&put.send()), unenforceable(message));
    assert_eq!(upstream.only_request().method, "GET");
}
