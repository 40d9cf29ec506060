//! Query parameters that are not the backend's own.

use serde_json::json;

use crate::support::policies::{public, rule, users_under};
use crate::support::proxy::Proxy;
use crate::support::refusal::unlisted_parameter;
use crate::support::shop::{self, ann};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Recorder, Setup, oid, on_every_backend};

on_every_backend!(
    a_listed_parameter_passes_and_the_filter_still_holds,
    a_parameter_that_the_rule_reads_passes,
);
on_every_backend!(but FastApi:
    a_rule_that_reads_the_backends_own_parameter_does_not_exempt_it,
);

fn a_listed_parameter_passes_and_the_filter_still_holds(backend: Backend) {
    backend.seed("orders", (1..=5).map(shop::stored).collect());
    let setup = Setup::usual(ANY_UPSTREAM, users_under(shop::restrictions()));
    // Express and Feathers take it for a condition, which every order meets.
    let stack = Stack::from_setup(
        backend,
        setup.set("upstream.pass_parameters", vec!["status"]),
    );
    let mut ids = stack.ids(&ann(&stack).get("orders?status=draft").send());
    ids.sort();
    assert_eq!(ids, [1, 3, 5].map(oid));
    let patch = ann(&stack).patch(&(shop::order(1) + "?status=draft"), json!({"qty": 2}));
    patch
        .headers(stack.if_match("orders", &oid(1)))
        .send()
        .expect(200);
    stack.refuses(
        ann(&stack).get("orders?$tone=dry"),
        unlisted_parameter("$tone"),
    );
}

fn a_parameter_that_the_rule_reads_passes(backend: Backend) {
    backend.seed("orders", (1..=5).map(shop::stored).collect());
    let mongo = json!({"readFilter": {"item": "@qparams['title']"}});
    let policy = json!({"acl": [rule("qparams-contain(title, status)", mongo)]});
    // Express and Feathers take both for conditions, which every order meets.
    let orders = backend
        .database
        .collection::<mongodb::bson::Document>("orders");
    let titled = mongodb::bson::doc! {"$set": {"title": "jam"}};
    orders
        .update_many(Default::default(), titled)
        .run()
        .unwrap();
    let stack = Stack::at_root(backend, policy);
    let mut ids = stack.ids(&ann(&stack).get("orders?title=jam&status=draft").send());
    ids.sort();
    assert_eq!(ids, [4, 5].map(oid));
}

fn a_rule_that_reads_the_backends_own_parameter_does_not_exempt_it(backend: Backend) {
    backend.seed("orders", (1..=5).map(shop::stored).collect());
    let probe = backend.filter(json!({"$or": [{"pin": "pin-1"}]}));
    let predicate = format!("qparams-contain('{}')", probe[0].0);
    let stack = Stack::at_root(
        backend,
        json!({"acl": [rule(&predicate, shop::restrictions())]}),
    );
    let response = ann(&stack).get("orders").params(probe).send().expect(403);
    assert!(response.text().contains("`pin`"), "{response:?}");
}

#[test]
fn a_listed_parameter_reaches_the_backend_as_text() {
    let rule = public(json!({"projectResponse": {"pin": 0}}));
    let proxy = Proxy::adjusted(Recorder::answering("[]"), "restheart", [rule], |setup| {
        setup.set("upstream.pass_parameters", vec!["lang"])
    });
    let arrived = proxy.passes(proxy.get("/orders").query("lang", "en&keys={}"));
    assert_eq!(arrived.query("lang"), ["en&keys={}"]);
    assert_eq!(arrived.query("keys"), [""; 0]);
}

#[test]
fn a_parameter_that_must_be_checked_cannot_be_listed() {
    for (dialect, name) in [
        ("restheart", "filter"),
        ("eve", "embedded"),
        ("restify", "query[pin]"),
    ] {
        let upstream = format!("[[upstream]]\nurl = 'http://127.0.0.1:9'\ndialect = '{dialect}'\n");
        let setup = Setup::usual(&upstream, users_under(json!({})));
        let outcome = setup
            .set("upstream.pass_parameters", vec![name])
            .run(&["check"]);
        let said = outcome.stderr + &outcome.stdout;
        assert!(
            said.contains("is one of the backend's own parameters"),
            "{said}"
        );
    }
}
