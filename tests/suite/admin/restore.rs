//! Restoring from the history.

use super::*;

fn restore(node: &Node, revision: u32, body: Value) -> Response {
    node.write("POST", &format!("/history/{revision}/restore"), body)
}

#[test]
fn a_deleted_role_comes_back_whole_from_sqlite() {
    a_deleted_role_comes_back_whole(&Node::start());
}

#[test]
#[ignore = "needs MongoDB, which scripts/test starts"]
fn a_deleted_role_comes_back_whole_from_mongodb() {
    let database = Database::fresh();
    a_deleted_role_comes_back_whole(&Node::on_store(&database.url()));
}

fn a_deleted_role_comes_back_whole(node: &Node) {
    let holder = |id| json!({"_id": id, "roles": ["Clerk", "boss"]});
    node.import(json!({
        "roles": [{"_id": "clerk", "title": "Clerk"}, reader("boss", "wages")],
        "permissions": [{"id": "p", "role_Id": "clerk", "collection": "orders", "action": "read"}],
        "users": [holder("ann"), holder("demoted"), holder("leaver")],
    }));
    node.root("DELETE", "/roles/clerk").send().expect(204);
    node.root("DELETE", "/users/demoted/roles/boss")
        .send()
        .expect(200);
    node.root("DELETE", "/users/leaver").send().expect(204);
    let reads = |id| ["/orders", "/wages"].map(|path| node.fetch(&user(id, &[]), path));
    assert_eq!(reads("ann"), [403, 200]);

    let role = json!({"kind": "roles", "id": "clerk"});
    assert_eq!(
        restore(node, 2, role.clone()).expect(200).json(),
        json!({"restored": 4})
    );
    assert_eq!(
        ["ann", "demoted", "leaver"].map(reads),
        [[200, 200], [200, 403], [403, 403]]
    );
    let commit = node.read("/history?revision=5");
    assert_eq!(
        column(&commit, "id"),
        json!(["demoted", "ann", "p", "clerk"])
    );
    assert_eq!(
        restore(node, 2, role).expect(200).json(),
        json!({"restored": 0})
    );
    assert_eq!(node.read("/status")["revision"], 5);
}

#[test]
fn either_side_of_a_change_is_restored_and_a_revision_is_undone() {
    let node = Node::start();
    node.import(json!({"acl": [rule("a", "/one")]}));
    node.write(
        "POST",
        "/import?replace",
        json!({"acl": [rule("a", "/two"), rule("b", "/")]}),
    )
    .expect(200);
    restore(&node, 2, json!({})).expect(200);
    assert_eq!(node.read("/acl"), json!([rule("a", "/one")]));
    restore(
        &node,
        2,
        json!({"kind": "acl", "id": "a", "version": "after"}),
    )
    .expect(200);
    assert_eq!(node.read("/acl"), json!([rule("a", "/two")]));
    let message = "`acl/a` has changed since that revision; restore its records one by one";
    assert_error(restore(&node, 1, json!({})), 409, message, &[]);

    assert_error(restore(&node, 9, json!({})), 404, "Change not found", &[]);
    restore(&node, 1, json!({"kind": "acl", "id": "b"})).expect(404);
    assert_invalid(restore(&node, 1, json!({"id": "a"})), "`kind` must be text");
    let unclear = restore(
        &node,
        1,
        json!({"kind": "acl", "id": "a", "version": "old"}),
    );
    assert_invalid(unclear, "`version` must be `before` or `after`");
    assert_eq!(node.read("/status")["revision"], 4);
}

#[test]
fn a_tenants_root_restores_only_its_own_permissions() {
    let node = Node::with(json!({"acl": []}), |setup| {
        setup.set("issuer.tenant_claim", "org")
    });
    let permission = |id, tenant| json!({"id": id, "role_Id": "user", "collection": "orders", "action": "read", "tenant_Id": tenant});
    node.import(json!({"acl": [rule("r", "/")], "permissions": [permission("own", "a"), permission("theirs", "b")]}));
    node.write("POST", "/import?replace", json!({"acl": []}))
        .expect(200);
    let al = token(json!({"sub": "al", "roles": ["root"], "org": "a"}));
    let restore = |body: Value| {
        node.admin
            .post("/history/2/restore")
            .bearer(&al)
            .json(body)
            .send()
    };
    restore(json!({"kind": "permissions", "id": "theirs"})).expect(404);
    restore(json!({"kind": "acl", "id": "r"})).expect(404);
    assert_eq!(
        restore(json!({})).expect(200).json(),
        json!({"restored": 1})
    );
    assert_eq!(
        node.read("/permissions")["data"],
        json!([permission("own", "a")])
    );
    assert_eq!(node.read("/acl"), json!([]));

    node.import(json!({"permissions": [permission("own", "b")]}));
    restore(json!({"kind": "permissions", "id": "own"})).expect(409);
}

#[test]
fn a_role_for_a_time_comes_back_with_its_end_and_no_revocation_is_lifted() {
    let node = Node::start();
    let temporary = json!([{"role": "clerk", "until": "2999-01-01T00:00:00Z", "reason": "audit"}]);
    node.import(json!({
        "roles": [{"_id": "clerk"}], "users": [{"_id": "sue", "temporary_roles": temporary}],
        "revocations": [{"user": "mallory"}],
    }));
    node.root("DELETE", "/roles/clerk").send().expect(204);
    restore(&node, 2, json!({"kind": "roles", "id": "clerk"})).expect(200);
    let sue = node.read("/users/sue");
    assert_eq!(
        (&sue["temporary_roles"], sue.get("roles")),
        (&temporary, None)
    );
    let message = "Restoring never lifts a revocation; delete it if that is meant";
    assert_error(restore(&node, 1, json!({})), 409, message, &[]);
}
