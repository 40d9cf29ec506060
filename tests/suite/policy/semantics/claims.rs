//! Claims whose names hold dots, and claims that a token is unlikely to have.

use serde_json::{Value, json};

use super::warned;
use crate::support::commands::offline;
use crate::support::stack::Stack;
use crate::support::{Backend, Kind};

const ORG: &str = "@user['https://shop.example/org'].id";

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_claim_in_brackets_is_read_by_every_model_and_by_predicates() {
    let acl = |role: &str, test: &str, mongo: Value| {
        let predicate = format!("path-prefix('/orders') and {test}");
        json!({"_id": role, "roles": [role], "predicate": predicate, "mongo": mongo})
    };
    let permission = |role: &str, value: Value| json!({"role_Id": role, "collection": "orders", "action": "read", "conditions": {"item": value}});
    let policy = json!({
        "acl": [
            acl("filter", "true", json!({"readFilter": {"item": ORG}, "mergeRequest": {"item": ORG}})),
            acl("bare", &format!("equals({ORG}, 'acme')"), json!(null)),
            acl("quoted", &format!("equals('{ORG}', 'acme')"), json!(null)),
            acl("listed", r#"in(value=acme, array=@user.app["x.y"]['orgs'])"#, json!(null)),
        ],
        "roles": [{"_id": "baasix"}, {"_id": "object"}, {"_id": "routes", "permissions": [
            {"path": "/routes/orders", "action": "get", "allow": true},
            {"path": "/models/orders/*", "action": "read", "allow": true, "filter": {"item": ORG}},
        ]}],
        "permissions": [
            permission("baasix", json!({"eq": "$CURRENT_USER['https://shop.example/org'].id"})),
            permission("object", json!({"$CURRENT_USER": "['https://shop.example/org'].id"})),
        ],
    });
    let stack = Stack::at_root(Backend::fresh(Kind::Restheart), policy);
    let ids = stack.seed("orders", json!([{"item": "acme"}, {"item": "other"}]));
    let member = |role: &str, org: &str| {
        stack.claiming(json!({
            "sub": "ann", "roles": [role], "https://shop.example/org": {"id": org},
            "app": {"x.y": {"orgs": [org]}},
        }))
    };
    for role in ["filter", "routes", "baasix", "object"] {
        assert_eq!(member(role, "acme").ids("orders"), ids[..1], "{role}");
        stack.user("ann", &[role]).get("orders").send().expect(403);
    }
    for role in ["bare", "quoted", "listed"] {
        assert_eq!(member(role, "acme").ids("orders").len(), 2, "{role}");
        member(role, "other").get("orders").send().expect(403);
    }
    let created = member("filter", "acme").create("orders", json!({"item": "forged"}));
    assert_eq!(stack.field(&created, "item"), "acme");
}

#[test]
fn check_warns_of_a_claim_that_would_never_be_found() {
    let reading = |id: &str, variable: &str| {
        let predicate = format!("path('/{id}') and method(GET)");
        json!({"_id": id, "roles": ["user"], "predicate": predicate, "mongo": {"readFilter": {"owner": variable}}})
    };
    let policy = json!({"acl": [
        reading("a", "@user.userid"),
        reading("b", "@user.https://shop.example/org"),
        reading("c", ORG),
        {"_id": "d", "roles": ["user"], "predicate": "path-template('/d/{id}') and equals(@user.userid, ${id})"},
    ]});
    let userid = "reads the claim `userid`, which is the user's id in RESTHeart's `users.yml`, but which tokens seldom have";
    assert_eq!(
        warned(&offline("restheart", policy), "unlikely-claim"),
        [
            format!("rule `a` {userid}"),
            "rule `b` reads the claim `https://shop.example/org`, whose dots split a URL into several names".to_owned(),
            format!("rule `d` {userid}"),
        ]
    );
}
