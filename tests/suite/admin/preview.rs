//! `?preview` on any change.

use super::*;

fn codes(preview: &Value) -> Value {
    column(&preview["warnings"], "code")
}

#[test]
fn a_preview_has_the_warnings_of_check_and_changes_nothing() {
    let node = Node::start();
    node.import(json!({"acl": [rule("a", "/orders")]}));
    let preview = |method, path, body| node.write(method, path, body).expect(200).json();

    let tie = preview("POST", "/acl?preview", rule("0", "/orders/1"));
    assert_eq!(codes(&tie), json!(["priority-tie"]));
    let change = json!({"kind": "acl", "id": "0", "issuer": null, "before": null, "after": rule("0", "/orders/1")});
    assert_eq!(tie["changes"], json!([change]));

    let mut late = rule("late", "/orders/1");
    late["priority"] = 200.into();
    assert_eq!(
        codes(&preview("POST", "/acl?preview", late.clone())),
        json!(["never-wins"])
    );
    assert_eq!(column(&node.read("/history"), "id"), json!(["a"]));

    assert_eq!(tie["diff"]["verdict"], "no_gain");

    // An old warning is repeated only for the record that has it.
    node.write("POST", "/acl?preview=false", late).expect(201);
    let other = preview("POST", "/acl?preview", rule("other", "/bills"));
    assert_eq!(codes(&other), json!([]));
    assert_eq!(other["diff"]["verdict"], "gain");
    assert_eq!(other["diff"]["findings"][0]["resource"], "/bills");
    let assigned = preview("PUT", "/users/bob/roles/user?preview", json!({}));
    assert_eq!(assigned["diff"]["findings"][0]["who"]["id"], "bob");
    assert_eq!(node.fetch(&user("ann", &["user"]), "/bills"), 403);
    let same = preview("PATCH", "/acl/late?preview", json!({"priority": 300}));
    assert_eq!(column(&same["warnings"], "new"), json!([false]));
}

#[test]
fn a_preview_fails_as_the_change_would() {
    let node = Node::start();
    node.import(json!({"acl": [rule("a", "/orders")]}));
    node.write("POST", "/acl?preview", rule("a", "/"))
        .expect(409);
    node.write("PATCH", "/acl/a?preview", json!({"predicate": "("}))
        .expect(400);
    let stale = node
        .root("DELETE", "/acl/a?preview")
        .header("If-Match", "\"old\"");
    stale.send().expect(412);
    let unclear = node.root("DELETE", "/acl/a?preview=yes").send();
    assert_invalid(unclear, "`preview` must be true or false");
    let read = node.root("GET", "/acl?preview").send();
    assert_invalid(read, "only a change to the policy has a preview");
    let accept = node.root("POST", "/store/accept?preview").send();
    assert_invalid(accept, "this request has no preview");
    let by_user = node
        .admin
        .put("/users/bob/roles/user?preview")
        .bearer(&user("ann", &[]));
    assert_forbidden(by_user.send(), "a preview needs the root role");
    assert_eq!(node.read("/status")["revision"], 1);
}

#[test]
fn a_tenants_preview_does_not_depend_on_other_records() {
    let permission = |id, tenant, conditions: Value| json!({"id": id, "role_Id": "clerk", "collection": "orders", "action": "read", "tenant_Id": tenant, "conditions": conditions});
    let node = Node::with(json!({"acl": []}), |setup| {
        setup.set("issuer.tenant_claim", "org")
    });
    let al = token(json!({"sub": "al", "roles": ["root"], "org": "a"}));
    let own = json!({"permissions": [permission("own", "a", json!({"owner": "$CURRENT_USER"}))]});
    let preview = |bearer: &str| {
        let request = node.admin.post("/import?preview").bearer(bearer);
        let mut preview = request.json(&own).send().expect(200).json();
        preview["revision"].take();
        preview
    };
    let alone = preview(&al);
    assert_eq!(alone["diff"]["verdict"], "gain");
    node.import(json!({
        "acl": [{"_id": "private-rule", "roles": ["clerk"], "predicate": "path-prefix('/orders')"}],
        "permissions": [permission("theirs", "b", json!(null))],
        "users": [{"_id": "private-user", "roles": ["clerk"]}],
    }));
    assert_eq!(preview(&al), alone);
    assert!(preview(&root()).to_string().contains("private-rule"));
    let theirs = node.admin.delete("/permissions/theirs?preview").bearer(&al);
    theirs.send().expect(404);
}

#[test]
fn a_role_from_tokens_still_gets_permissions_once_another_is_declared() {
    let node = Node::start();
    let permission =
        |role, action| json!({"role_Id": role, "collection": "orders", "action": action});
    node.write("POST", "/permissions", permission("seller", "read"))
        .expect(201);
    node.write("POST", "/roles", json!({"_id": "support"}))
        .expect(201);
    node.write("POST", "/permissions", permission("seller", "update"))
        .expect(201);
    node.write("POST", "/permissions", permission("suport", "read"))
        .expect(400);

    let misspelt = json!({"permissions": [permission("suport", "read")]});
    let preview = node.write("POST", "/import?preview&allow_unknown_roles", misspelt);
    assert_eq!(
        preview.expect(200).json()["warnings"][0]["message"],
        "the role `suport` is not declared, and no other rule is for it (did you mean `support`?)"
    );
}
