//! Other spellings of a path or a method.

use serde_json::json;

use crate::support::refusal::{Refusal, no_rule};
use crate::support::shop::{self, ANNS, BOBS, admin, ann, order};
use crate::support::{Backend, Kind, oid, on_every_backend};

on_every_backend!(
    a_route_deny_holds_in_every_spelling,
    a_negated_predicate_holds_in_every_spelling,
    a_limit_is_not_escaped_by_a_spelling_that_a_broader_rule_matches,
    a_model_deny_holds_in_every_spelling_of_its_collection,
    ambiguous_paths_are_refused_even_for_an_admin,
    method_overrides_are_dropped,
    a_rule_for_options_lets_a_browsers_preflight_through,
    harmless_spellings_keep_working,
);

fn a_route_deny_holds_in_every_spelling(backend: Backend) {
    let denied = format!("/routes{}", backend.path(&order(BOBS)));
    let permissions = json!([
        {"path": "/*", "action": "*", "allow": true},
        {"path": denied, "action": "*", "allow": false},
    ]);
    let stack = shop::with_policy(
        backend,
        json!({"roles": [{"_id": "user", "permissions": permissions}]}),
    );
    for path in spellings(&stack, BOBS) {
        for method in ["GET", "PATCH", "DELETE"] {
            let request = ann(&stack)
                .at(method, &path)
                .headers(stack.if_match("orders", &oid(BOBS)));
            stack.refuses(request.json(json!({"qty": 8})), no_rule());
        }
    }
    assert_never_served(&stack, below(&stack, BOBS));
    ann(&stack).read(&order(ANNS));
}

fn a_negated_predicate_holds_in_every_spelling(backend: Backend) {
    let predicate = format!("not path('{}')", backend.path(&order(BOBS)));
    let stack = shop::with_policy(
        backend,
        json!({"acl": [{"roles": ["user"], "predicate": predicate}]}),
    );
    assert_never_served(
        &stack,
        [spellings(&stack, BOBS), below(&stack, BOBS)].concat(),
    );
    ann(&stack).read(&order(ANNS));
}

fn a_limit_is_not_escaped_by_a_spelling_that_a_broader_rule_matches(backend: Backend) {
    let orders = format!("path-prefix('{}') and method(GET)", backend.path("orders"));
    let acl = json!([
        {"roles": ["user"], "predicate": orders, "priority": 1, "mongo": shop::restrictions()},
        {"roles": ["user"], "predicate": "path-prefix('/')", "priority": 2},
    ]);
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let lists = ["Orders", "ORDERS/", "%6Frders"].map(|name| stack.path(name));
    assert_never_served(
        &stack,
        [spellings(&stack, BOBS), below(&stack, BOBS), lists.into()].concat(),
    );
    ann(&stack).request("HEAD", &order(BOBS)).send().expect(404);
    assert_eq!(ann(&stack).count("orders"), 3);
}

fn a_model_deny_holds_in_every_spelling_of_its_collection(backend: Backend) {
    let permissions = json!([
        {"path": "/*", "action": "*", "allow": true},
        {"path": "/models/orders/pin", "action": "read", "allow": false},
    ]);
    let stack = shop::with_policy(
        backend,
        json!({"roles": [{"_id": "user", "permissions": permissions}]}),
    );
    assert_never_served(
        &stack,
        [spellings(&stack, BOBS), below(&stack, BOBS)].concat(),
    );
    assert_eq!(ann(&stack).read(&order(BOBS))["qty"], 2);
}

fn ambiguous_paths_are_refused_even_for_an_admin(backend: Backend) {
    let stack = shop::open(backend);
    let id = oid(BOBS);
    for (path, reason) in [
        (format!("notes/../orders/{id}"), "has a dot segment"),
        (format!("orders/%2e/{id}"), "has a dot segment"),
        (format!("orders//{id}"), "has an empty segment"),
        (format!("orders;x/{id}"), "has a `;` or a `\\`"),
        (format!("orders%5C{id}"), "has a `;` or a `\\`"),
        (format!("orders%2F{id}"), "has an encoded slash"),
        (format!("orders/{id}%00"), "has a control character"),
        (format!("%256Frders/{id}"), "is percent-encoded twice"),
    ] {
        let expected = Refusal::new(400, "bad_path", &format!("the path {reason}"));
        stack.refuses(admin(&stack).at("DELETE", &stack.path(&path)), expected);
    }
}

fn harmless_spellings_keep_working(backend: Backend) {
    let stack = shop::open(backend);
    let escaped = format!("orders/%36{}", &oid(ANNS)[1..]);
    match stack.kind {
        // Its router decodes no escapes.
        Kind::Feathers => drop(ann(&stack).get(&escaped).send().expect(404)),
        _ => assert_eq!(ann(&stack).read(&escaped), shop::shown(ANNS)),
    }
    if stack.kind == Kind::FastApi {
        let redirect = ann(&stack).get("orders/").send().expect(307);
        assert!(redirect.header("location").unwrap().ends_with("/v1/orders"));
        return;
    }
    assert_eq!(ann(&stack).ids("orders/"), [1, 3, 5].map(oid));
    if stack.kind != Kind::Eve {
        let upper = format!("orders/{}/", oid(ANNS).to_uppercase());
        assert_eq!(ann(&stack).read(&upper), shop::shown(ANNS));
        ann(&stack)
            .patch(&upper, json!({"qty": 8}))
            .send()
            .expect(200);
        assert_eq!(stack.field(&order(ANNS), "qty"), 8);
    }
}

fn method_overrides_are_dropped(backend: Backend) {
    let stack = shop::with_policy(
        backend,
        json!({"acl": [{"roles": ["user"], "predicate": "method(GET)"}]}),
    );
    for name in [
        "X-HTTP-Method-Override",
        "X_HTTP_METHOD_OVERRIDE",
        "X-HTTP-Method",
        "X-Method-Override",
    ] {
        let list = stack.unchanged_by(ann(&stack).get("orders").header(name, "DELETE"));
        assert_eq!(stack.ids(&list).len(), 5);
    }
}

fn a_rule_for_options_lets_a_browsers_preflight_through(backend: Backend) {
    let rule = json!({"roles": ["$unauthenticated"], "predicate": "method(OPTIONS)"});
    let stack = shop::with_policy(backend, json!({"acl": [rule]}));
    for path in ["orders", &order(ANNS)] {
        let direct = stack.direct.request("OPTIONS", stack.path(path)).send();
        let proxied = stack.anonymous().request("OPTIONS", path).send();
        assert_eq!(
            (proxied.status, proxied.text()),
            (direct.status, direct.text())
        );
    }
}

/// Paths that some backend takes for an order's own.
fn spellings(backend: &Backend, n: u32) -> Vec<String> {
    let (path, id) = (backend.path(&order(n)), oid(n));
    vec![
        path.clone(),
        format!("{path}/"),
        path.to_uppercase(),
        backend.item_path("Orders", &id),
        backend.item_path("%6Frders", &id),
        backend.item_path("orders", &id.to_uppercase()),
        backend.item_path("orders", &format!("%36{}", &id[1..])),
    ]
}

/// Paths below an order at which some backend serves it again.
fn below(backend: &Backend, n: u32) -> Vec<String> {
    let path = backend.path(&order(n));
    ["surplus", "shallow", "SHALLOW/", "binary"]
        .map(|word| format!("{path}/{word}"))
        .into()
}

/// The refusals differ by backend, and some are the backend's own 404.
#[track_caller]
fn assert_never_served(stack: &crate::support::stack::Stack, paths: Vec<String>) {
    for path in paths {
        let response = ann(stack).at("GET", &path).send();
        assert!(!response.text().contains("pin-"), "{path}: {response:?}");
    }
}
