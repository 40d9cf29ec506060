//! The check after a write finds what it must, and lets no caller get others refused.

use serde_json::{Value, json};

use super::*;

fn bob(stack: &Stack) -> Caller<'_> {
    stack.user("bob", &["user"])
}

fn with_fixed_role(schema: Value, model: Value) -> Stack {
    stack(mongoose(schema, model), denying("write", "role", json!({})))
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_harmless_use_of_an_alias_does_not_end_the_check() {
    let schema = json!({"owner": {"type": "string"}, "user": {"rename": "owner"}});
    let stack = stack(eve(schema, json!({})), own_items());
    let post = |user| ann(&stack).post("items", json!({"user": user}));
    post("ann").send().expect(201);
    post("bob").send().expect(502);
    stack.unchanged_by(post("cat")).expect(403);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_alias_for_a_flag_or_a_nested_member_is_noticed() {
    let schema = json!({
        "note": "String", "role": {"type": "Boolean", "default": false, "alias": "isAdmin"},
    });
    let flag = with_fixed_role(schema, json!({}));
    let schema = json!({"note": "String", "p": {"role": {"type": "String", "alias": "p.r"}}});
    let nested = stack(
        mongoose(schema, json!({})),
        denying("write", "p.role", json!({})),
    );
    for (stack, body) in [
        (flag, json!({"isAdmin": true})),
        (nested, json!({"p": {"r": "admin"}})),
    ] {
        ann(&stack).create("items", json!({"note": "n"}));
        ann(&stack).post("items", body.clone()).send().expect(502);
        stack
            .unchanged_by(bob(&stack).post("items", body))
            .expect(403);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_value_that_equals_a_default_by_chance_is_no_alias() {
    let text = json!({"type": "string"});
    let schema = json!({"password": text, "role": {"type": "string", "default": "member"}});
    let kept_back = eve(
        schema,
        json!({"datasource": {"projection": {"password": 0}}}),
    );
    let stack = stack(kept_back, denying("write", "role", json!({})));
    ann(&stack).create("items", json!({"password": "member"}));

    let schema = json!({"password": {"type": "String", "select": false}, "role": {"type": "String", "default": "member"}});
    let stack = with_fixed_role(schema, json!({}));
    for body in [
        json!({"password": "member"}),
        json!({}),
        json!({"stray": "member"}),
    ] {
        ann(&stack).create("items", body);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_key_that_was_seen_to_go_nowhere_is_no_alias() {
    let schema = json!({"password": "String", "role": {"type": "String", "default": "member"}});
    let stack = with_fixed_role(schema, json!({"serve": {"private": ["password"]}}));
    for password in ["s3cret!", "member", "other"] {
        ann(&stack).create("items", json!({"password": password}));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn no_number_of_faults_gets_another_callers_write_refused() {
    let schema = json!({"note": "String", "role": {"type": "String", "default": "member"}});
    let stack = with_fixed_role(schema, json!({}));
    let strays: Value = (0..100)
        .map(|n| (format!("k{n}"), json!("member")))
        .collect();
    ann(&stack).post("items", strays).send().expect(502);
    bob(&stack).create("items", json!({"note": "n"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_refusal_does_not_tell_which_key_held_a_hidden_value() {
    let schema = json!({"code": {"type": "String", "default": "7"}});
    let mut policy = denying("read", "code", json!({}));
    let deny = denying("write", "code", json!({}))["roles"][0]["permissions"][0].take();
    policy["roles"][0]["permissions"]
        .as_array_mut()
        .unwrap()
        .push(deny);
    let stack = stack(mongoose(schema, json!({})), policy);
    let guesses = json!({"a": "6", "b": "7"});
    ann(&stack).post("items", guesses).send().expect(502);
    for key in ["a", "b"] {
        stack
            .unchanged_by(ann(&stack).post("items", json!({key: "x"})))
            .expect(403);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_batch_that_fails_in_part_cannot_go_on_using_an_alias() {
    let schema = json!({"owner": {"type": "String", "alias": "user"}, "qty": "Number"});
    let backend = seeded(
        mongoose(schema, json!({})),
        json!([{"owner": "ann", "qty": 1}]),
    );
    let stack = stack(backend, own_items());
    let batch = || ann(&stack).post("items", json!([{"user": "bob"}, {"qty": "many"}]));
    batch().send().expect(400);
    stack
        .gateway
        .stderr()
        .wait_for("check the newest documents");
    batch().send().expect(403);
    ann(&stack).create("items", json!({}));
    ann(&stack)
        .post("items", json!([{"qty": 1}, {"qty": 2}]))
        .send()
        .expect(201);
}
