//! Stored lookups, and the rules that use them.

use serde_json::{Value, json};

use crate::support::admin::{Node, assert_invalid};

fn lookup(name: &str, filter: Value) -> Value {
    json!({"_id": name, "from": "memberships", "where": filter})
}

fn uses(name: &str) -> Value {
    json!({"team": {"$in": format!("@lookup.{name}")}})
}

#[test]
fn no_write_leaves_a_lookup_missing_or_in_a_cycle() {
    let node = Node::start();
    let rule = json!({"_id": "r", "roles": ["user"], "predicate": "true", "mongo": {"readFilter": uses("a")}});
    let missing = "rule `r` uses the lookup `a`, which does not exist";
    assert_invalid(node.write("POST", "/acl", rule.clone()), missing);
    node.import(
        json!({"acl": [rule], "lookups": [lookup("a", uses("b")), lookup("b", json!({}))]}),
    );
    assert_invalid(node.root("DELETE", "/lookups/a").send(), missing);
    let cycle = node.write("PUT", "/lookups/b", lookup("b", uses("a")));
    assert!(
        cycle.status == 400 && cycle.text().contains("form a cycle"),
        "{cycle:?}"
    );
    assert_eq!(node.read("/lookups/b")["where"], json!({}));

    let question = json!({"caller": {"id": "ann", "roles": ["user"]}, "request": {"method": "GET", "path": "/tasks"}});
    let answer = node.write("POST", "/decide", question).expect(200).json();
    assert_eq!(
        (&answer["needs"], &answer["filter"]),
        (&json!("lookup"), &uses("a"))
    );
    assert!(node.upstream.requests().is_empty());
}
