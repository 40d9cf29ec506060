//! What a hand-written API does with the fields that a write leaves out is not taken on trust.

use serde_json::{Value, json};

use crate::support::policies::rule;
use crate::support::shop::{self, ANNS, ann, order, stored, with};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::tracker::on_kinds;
use crate::support::{Backend, Kind, Setup, oid, relay};

on_kinds!([express Express]:
    a_put_that_is_said_to_update_keeps_protected_fields_either_way,
    a_put_that_cannot_carry_a_field_waits_for_the_probes_line,
    a_put_does_not_bring_back_a_document_that_has_just_gone,
);
on_kinds!([express Express, fastapi FastApi, feathers Feathers, restify Restify]:
    a_wrong_deep_update_keeps_a_member_that_cannot_be_sent_along,
);

fn hash() -> String {
    format!("$2b$10${}", "a".repeat(53))
}

fn setup() -> Setup {
    let acl = [rule("path-prefix('/orders')", shop::restrictions())];
    Setup::usual(ANY_UPSTREAM, json!({"acl": acl}))
}

fn updating(kind: Kind, variant: &str) -> Backend {
    Backend::variant(kind, variant).described("put = 'update'")
}

fn a_put_that_is_said_to_update_keeps_protected_fields_either_way(kind: Kind) {
    for variant in ["plain_nopatch", "plain_putonly"] {
        let stack = shop::open(updating(kind, variant));
        let mut expected = stored(ANNS);
        if variant == "plain_nopatch" {
            // The API erases what the caller could have.
            let is_kept = |key: &str| !["item", "status"].contains(&key);
            expected
                .as_object_mut()
                .unwrap()
                .retain(|key, _| is_kept(key));
        }
        for (body, profile) in [
            (json!({"qty": 8}), json!({"city": "Oslo", "pin": "inner"})),
            (
                json!({"qty": 8, "profile": {"city": "Lima"}}),
                json!({"city": "Lima", "pin": "inner"}),
            ),
            (
                json!({"qty": 8, "profile.name": "A"}),
                json!({"city": "Lima", "pin": "inner", "name": "A"}),
            ),
        ] {
            ann(&stack).put(&order(ANNS), body).send().expect(200);
            let expected = with(expected.clone(), json!({"qty": 8, "profile": profile}));
            assert_eq!(stack.document(&order(ANNS)), expected, "{variant}");
        }
    }
}

fn a_put_that_cannot_carry_a_field_waits_for_the_probes_line(kind: Kind) {
    let document =
        json!({"_id": oid(ANNS), "owner": "ann", "item": "tea", "title": "a", "pin": hash()});
    for (variant, keeps) in [("plain_nopatch", false), ("plain_putonly", true)] {
        let backend = updating(kind, variant);
        backend.seed("orders", json!([document]));
        let acl = [rule("path-prefix('/api/orders')", shop::restrictions())];
        let probed =
            Setup::usual(&backend.upstream(), json!({"acl": acl})).run(&["probe", "--write"]);
        let line = probed
            .stdout
            .lines()
            .find(|it| it.contains("confirmed.put"));
        assert_eq!(line.is_some(), keeps, "{probed:?}");

        let stack = Stack::from_setup(backend, setup());
        let put = |stack: &Stack| ann(stack).put(&order(ANNS), json!({"qty": 8})).send();
        assert!(
            put(&stack)
                .expect(403)
                .text()
                .contains("docgate probe --write")
        );
        assert_eq!(stack.document(&order(ANNS)), document);
        if let Some(line) = line {
            let schema: toml::Table = format!("orders.{}", line.trim()).parse().unwrap();
            let stack = Stack::from_setup(
                updating(kind, variant),
                setup().set("upstream.schema", schema),
            );
            stack.seed("orders", json!([document]));
            put(&stack).expect(200);
            assert_eq!(
                stack.document(&order(ANNS)),
                with(document.clone(), json!({"qty": 8}))
            );
        }
    }
}

#[test]
fn a_confirmation_cannot_be_made_up() {
    let upstream = "[[upstream]]\nurl = 'http://127.0.0.1:1'\ndialect = 'restify'\nschema.orders.confirmed.update = 'yes'";
    let outcome = Setup::usual(upstream, json!({"acl": []})).run(&["check"]);
    assert!(
        outcome.code == 1 && outcome.stderr.contains("is not the code that"),
        "{outcome:?}"
    );
}

fn a_put_does_not_bring_back_a_document_that_has_just_gone(kind: Kind) {
    for variant in ["plain_upsert", "plain_upsert_nopatch"] {
        let mut backend = Backend::variant(kind, variant);
        let _relay = relay::deleting_before_writes(&mut backend);
        let stack = shop::open(backend);
        ann(&stack)
            .put(&order(ANNS), shop::editable(ANNS))
            .send()
            .expect(404);
        assert_eq!(stack.stored("orders"), Vec::<Value>::new());
    }
    let stack = shop::open(Backend::variant(kind, "plain_upsert_nopatch"));
    let qty = json!({"qty": 8});
    ann(&stack)
        .put(&order(ANNS), with(shop::editable(ANNS), qty.clone()))
        .send()
        .expect(200);
    assert_eq!(stack.document(&order(ANNS)), with(stored(ANNS), qty));
}

fn a_wrong_deep_update_keeps_a_member_that_cannot_be_sent_along(kind: Kind) {
    let schema = json!({"owner": "String", "profile": {"city": "String", "pin": "String"}});
    let backend = match kind {
        Kind::Restify => Backend::app(
            kind,
            json!({"models": {"orders": {"schema": schema, "serve": {"updateDeep": false}}}}),
        ),
        _ => Backend::fresh(kind),
    };
    let stack = Stack::from_setup(backend.described("update = 'deep'"), setup());
    let profile = |city| json!({"city": city, "pin": hash()});
    let ids = stack.seed(
        "orders",
        json!([{"owner": "ann", "profile": profile("Oslo")}]),
    );
    let path = format!("orders/{}", ids[0]);
    ann(&stack)
        .patch(&path, json!({"profile": {"city": "Lima"}}))
        .send()
        .expect(200);
    assert_eq!(stack.field(&path, "profile"), profile("Lima"));
}
