//! `acl_order = "restheart"` beyond the choice of a rule, which `oracles::restheart_acl` tests.

use serde_json::{Value, json};

use super::warned;
use crate::support::admin::{Node, root};
use crate::support::commands::{json_of, offline};
use crate::support::{Recorder, Setup, user};

fn rule(id: &str, role: &str, priority: i64, mongo: Value) -> Value {
    json!({"_id": id, "roles": [role], "priority": priority, "predicate": "path-prefix('/')", "mongo": mongo})
}

fn filter(id: &str) -> Value {
    json!({"readFilter": {"by": id}})
}

fn as_restheart(setup: Setup) -> Setup {
    setup.set("policy.acl_order", "restheart")
}

#[test]
fn check_and_serve_warn_where_the_orders_differ_until_one_is_given() {
    let open = rule("a", "user", 1, json!({}));
    for (later, cause) in [
        (
            rule("b", "user", 1, filter("b")),
            "as the later of two with one priority",
        ),
        (
            rule("b", "intern", 2, filter("b")),
            "for a token that lists the role `intern` before `user`",
        ),
        (
            rule("b", "user", 2, json!({"allowBulkDelete": true})),
            "where `allowBulkDelete` is needed",
        ),
    ] {
        let policy = json!({"acl": [open, later]});
        let warning = format!(
            "rule `b` is tried after `a`, and both can match one request; RESTHeart would take `b` {cause}"
        );
        let setup = || offline("restheart", policy.clone());
        assert_eq!(warned(&setup(), "acl-order"), [&*warning]);
        setup().start().stderr().wait_for(&warning);
        for order in ["ascending", "descending", "restheart"] {
            assert_eq!(
                warned(&setup().set("policy.acl_order", order), "acl-order"),
                [""; 0]
            );
        }
    }
    let mut elsewhere = rule("b", "intern", 1, filter("b"));
    elsewhere["predicate"] = json!("path('/a') and path('/b')");
    for later in [
        rule("b", "user", 2, filter("b")),
        rule("b", "intern", 1, json!({"allowBulkPatch": false})),
        rule("b", "$unauthenticated", 1, filter("b")),
        elsewhere,
    ] {
        let setup = offline("restheart", json!({"acl": [open, later]}));
        assert_eq!(warned(&setup, "acl-order"), [""; 0], "{later}");
    }
}

#[test]
fn serve_warns_of_stored_rules_that_a_collection_would_reverse() {
    let node = Node::with(json!({"acl": []}), |setup| setup);
    node.import(
        json!({"acl": [rule("a", "user", 1, json!({})), rule("b", "user", 2, filter("b"))]}),
    );
    let warning = "RESTHeart would take `b` because it tries a collection by descending priority";
    node.gateway.stderr().wait_for(warning);
    assert_eq!(node.list(&["user"]), json!({}));
}

#[test]
fn the_tokens_roles_come_before_assigned_ones_and_a_title_ranks_as_its_id() {
    let policy = json!({
        "acl": [rule("a", "a", 1, filter("a")), rule("b", "b", 2, filter("b")), rule("c", "Clerk", 3, filter("c"))],
        "roles": [{"_id": "c", "title": "Clerk"}],
        "users": [{"_id": "ann", "roles": ["b", "a"]}],
    });
    let node = Node::with(policy, as_restheart);
    for (roles, winner) in [
        (&[][..], "b"),
        (&["a"], "a"),
        (&["c", "a"], "c"),
        (&["a", "c", "a"], "a"),
    ] {
        assert_eq!(node.list(roles), json!({"by": winner}), "{roles:?}");
    }
}

#[test]
fn a_writes_answer_and_a_request_into_other_collections_go_by_the_tokens_first_role() {
    let upstream = Recorder::answering(json!({"_id": "1", "pin": 7}));
    let mut masked = rule(
        "masked",
        "intern",
        2,
        json!({"projectResponse": {"pin": 0}}),
    );
    masked["predicate"] = json!("method(GET)");
    let policy = json!({"acl": [rule("open", "staff", 1, json!({})), masked]});
    let gateway =
        |dialect| as_restheart(Setup::usual(&upstream.upstream(dialect), policy.clone())).start();
    let (plain, restheart) = (gateway("http"), gateway("restheart"));
    for (roles, answer, status) in [
        (["staff", "intern"], json!({"_id": "1", "pin": 7}), 200),
        (["intern", "staff"], json!({"_id": "1"}), 403),
    ] {
        let token = user("ann", &roles);
        let written = plain.patch("/orders/1").bearer(&token).json("{}").send();
        assert_eq!(written.expect(200).json(), answer);
        restheart
            .post("/graphql/app")
            .bearer(&token)
            .json("{}")
            .send()
            .expect(status);
    }
}

#[test]
fn explain_lists_the_rules_in_the_callers_order_and_says_which_is_passed_over() {
    let bulk = json!({"allowBulkDelete": true});
    let rules = [
        rule("a", "staff", 1, bulk.clone()),
        rule("b", "intern", 2, json!({})),
        rule("c", "intern", 3, bulk),
    ];
    let setup = as_restheart(offline("restheart", json!({"acl": rules})));
    let claims = r#"{"roles": ["intern", "staff"]}"#;
    let report = json_of(
        &setup,
        &["explain", "--claims", claims, "DELETE", "/orders/*"],
    );
    let fates = report["rules"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(fates.map(|rule| json!([rule["id"], rule["reason"]]))),
        json!([
            [
                "b",
                "bulk deletes are not allowed by its `mongo` options, so it is passed over"
            ],
            ["c", null],
            ["a", "it matches, but `c` comes first"],
        ])
    );
    assert_eq!(warned(&setup, "never-wins"), [""; 0]);
}

#[test]
fn many_rules_that_never_meet_raise_no_alarm() {
    let on_own_path = |n| json!({"roles": [format!("r{n}")], "predicate": format!("path-prefix('/api/c{n}')"), "mongo": filter(&format!("{n}"))});
    let rules: Value = (0..1000).map(on_own_path).collect();
    let node = Node::with(json!({"acl": rules}), |setup| setup);
    assert!(!node.gateway.stderr().text().contains("acl-order"));
}

#[test]
fn an_export_keeps_the_stores_order_and_an_import_may_not_reverse_a_files() {
    let rules = json!([
        rule("low", "user", 1, json!({})),
        rule("high", "user", 2, filter("high"))
    ]);
    let stored = Node::with(json!({"acl": []}), as_restheart);
    let import = stored
        .admin
        .post("/import")
        .bearer(&root())
        .json(json!({"permissions": rules}));
    assert!(import.send().expect(400).text().contains("lowest priority"));
    assert_eq!(stored.list(&["user"]), 403);

    stored.import(json!({"acl": rules}));
    assert_eq!(stored.list(&["user"]), json!({"by": "high"}));
    let export = stored.admin.get("/export").bearer(&root()).send().json();
    stored.import(export.clone());
    assert_eq!(
        Node::with(export, as_restheart).list(&["user"]),
        json!({"by": "high"})
    );
}

#[test]
fn a_files_source_may_not_be_empty_or_unknown() {
    for (source, message) in [
        (Value::Null, "`acl_source` is empty"),
        (json!("store"), "unknown source `store`"),
    ] {
        let outcome =
            offline("restheart", json!({"acl_source": source, "acl": []})).run(&["check"]);
        assert!(
            outcome.code == 1 && outcome.stderr.contains(message),
            "{outcome:?}"
        );
    }
}
