//! Role assignments that end.

use super::*;

fn start() -> Node {
    let node = Node::start();
    let mut support = reader("support", "orders");
    support["title"] = "Helpdesk".into();
    node.import(json!({"roles": [support, reader("staff", "notes")]}));
    node
}

fn assign(node: &Node, role: &str, term: Value) -> Response {
    node.write("PUT", &format!("/users/sue/roles/{role}"), term)
}

#[test]
fn a_role_ends_by_itself_and_the_history_keeps_its_reason() {
    let (node, sue) = (start(), user("sue", &[]));
    assign(&node, "staff", json!({})).expect(200);
    let held = assign(
        &node,
        "Helpdesk",
        json!({"for": "3s", "reason": "ticket 7"}),
    );
    assert_eq!(held.expect(200).json(), json!(["staff", "support"]));
    assert_eq!(node.fetch(&sue, "/orders"), 200);
    assert_eq!(
        node.read("/users/sue")["temporary_roles"][0]["reason"],
        "ticket 7"
    );

    eventually(|| node.fetch(&sue, "/orders") == 403);
    assert_eq!(
        (node.fetch(&sue, "/notes"), node.read("/users/sue/roles")),
        (200, json!(["staff"]))
    );
    eventually(|| node.read("/users/sue").get("temporary_roles").is_none());
    let actors = column(&node.read("/history?kind=users"), "actor");
    assert_eq!(
        column(&actors, "id"),
        json!(["docgate:expiry", "rita", "rita"])
    );
    assert_eq!(actors[1]["reason"], "ticket 7");
}

#[test]
fn the_end_of_a_role_needs_no_store() {
    let until = |role, until| json!([{"role": role, "until": until}]);
    let node = Node::with_files(json!({
        "roles": [reader("support", "orders")],
        "users": [
            {"_id": "past", "temporary_roles": until("support", "2001-01-01T00:00:00+01:00")},
            {"_id": "sue", "temporary_roles": until("support", "2901-01-01T00:00:00Z")},
        ],
        "tools": [
            {"_id": "old", "runnable": true, "temporary_roles": until("support", "2001-01-01T00:00:00Z")},
            {"_id": "job", "runnable": true, "temporary_roles": until("support", "2901-01-01T00:00:00Z")},
        ],
    }));
    let statuses = ["past", "sue", "old", "job"].map(|id| node.fetch(&user(id, &[]), "/orders"));
    assert_eq!(statuses, [403, 200, 403, 200]);
}

#[test]
fn no_other_change_makes_a_temporary_role_last() {
    let node = start();
    assign(&node, "support", json!({"for": "2h"})).expect(200);
    let temporary = || node.read("/users/sue")["temporary_roles"].clone();
    let before = temporary();
    node.write(
        "POST",
        "/users/sue/roles",
        json!({"roles": ["Helpdesk", "staff"]}),
    )
    .expect(200);
    node.write("PUT", "/groups/sue", json!({"group": "g"}))
        .expect(200);
    node.write("PATCH", "/roles/support", json!({"title": "Desk"}))
        .expect(200);
    assert_eq!(
        (temporary(), &node.read("/users/sue")["roles"]),
        (before.clone(), &json!(["staff"]))
    );

    assign(&node, "support", json!({"for": "1h"})).expect(200);
    assert!(temporary()[0]["until"].as_str() < before[0]["until"].as_str());
    let lasting = "The role `staff` is held with no end; to give it one, unassign it first";
    assert_error(
        assign(&node, "staff", json!({"for": "1h"})),
        409,
        lasting,
        &[],
    );

    // Or a later role of that name would be held.
    node.root("DELETE", "/roles/support").send().expect(204);
    assert_eq!(temporary(), Value::Null);
}

#[test]
fn a_temporary_role_can_be_taken_away_or_made_to_last() {
    let (node, sue) = (start(), user("sue", &[]));
    assign(&node, "support", json!({"until": "2901-01-01T00:00:00Z"})).expect(200);
    node.root("DELETE", "/users/sue/roles/Helpdesk")
        .send()
        .expect(200);
    assert_eq!(node.fetch(&sue, "/orders"), 403);
    assign(&node, "support", json!({"for": "1h"})).expect(200);
    node.root("PUT", "/users/sue/roles/support")
        .send()
        .expect(200);
    assert_eq!(
        node.read("/users/sue"),
        json!({"_id": "sue", "issuer": ISSUER, "roles": ["support"]})
    );
}

#[test]
fn a_term_that_cannot_be_read_assigns_nothing() {
    let node = start();
    for term in [
        json!({"for": "two hours"}),
        json!({"for": "-2h"}),
        json!({"for": ""}),
        json!({"for": null}),
        json!({"For": "2h"}),
        json!({"for": "2h", "until": "2901-01-01T00:00:00Z"}),
        json!({"until": "2901-01-01"}),
        json!({"for": "2h", "reason": 5}),
    ] {
        assign(&node, "support", term).expect(400);
    }
    node.root("PUT", "/users/sue/roles/support")
        .form(&[("for", "2h")])
        .send()
        .expect(400);
    assign(&node, "suport", json!({"for": "2h"})).expect(400);
    assert_eq!(node.read("/users"), json!([]));
}
