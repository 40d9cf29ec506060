//! RESTHeart's configuration files, and the members of its rules.

use serde_json::json;

use super::{assert_load_error, listed_and_imported, serving};
use crate::support::Kind;
use crate::support::admin::{admin_of, root};
use crate::support::refusal::{disturbs, no_rule, not_found, unenforceable};

const RULES: &str = r#"[{role: user, predicate: "path-prefix('/orders')", readFilter: '{"owner": "%USER"}', writeFilter: {owner: "@user._id"}}]"#;

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn rules_are_found_in_every_layout_of_its_configuration() {
    let users = "[{userid: bob, password: hunter2, roles: [user]}]";
    for text in [
        format!(
            "http-listener: {{port: 8080}}\nfileAclAuthorizer: {{enabled: true, conf-file: null, permissions: {RULES}}}"
        ),
        format!(
            "/mclient/connection-string: mongodb://db\n/fileAclAuthorizer: {{permissions: {RULES}}}"
        ),
        format!("/fileAclAuthorizer/enabled: true\n/fileAclAuthorizer/permissions: {RULES}"),
        format!("authorizers: {{fileAclAuthorizer: {{permissions: {RULES}}}}}"),
        format!("users: {users}\npermissions: {RULES}"),
    ] {
        let stacks = listed_and_imported(Kind::Restheart, &[("restheart.yml", &text)]);
        for stack in &stacks {
            let ids = stack.seed("orders", json!([{"owner": "ann"}, {"owner": "bob"}]));
            let ann = stack.user("ann", &["user"]);
            assert_eq!(ann.ids("orders"), ids[..1], "{text}");
            stack.refuses(ann.delete(&format!("orders/{}", ids[1])), not_found());
            stack.refuses(stack.user("bob", &[]).get("orders"), no_rule());
        }
        let admin = admin_of(&stacks[1].gateway);
        let stored = admin
            .get("/export")
            .bearer(&root())
            .send()
            .expect(200)
            .json();
        assert_eq!(stored["users"], json!([]));
    }
}

#[test]
fn what_cannot_be_applied_is_a_load_error_that_names_it() {
    let merging = |merged: &str| {
        format!("permissions: [{{role: a, predicate: 'true', mongo: {{mergeRequest: {merged}}}}}]")
    };
    for (text, message) in [
        (format!("/fileAclAuthorizer: {{enabled: false, permissions: {RULES}}}"), "`fileAclAuthorizer` is not enabled"),
        (format!("fileAclAuthorizer: {{conf-file: acl.yml, permissions: {RULES}}}"), "has its rules in another file"),
        ("/fileAclAuthorizer/enabled: true".to_owned(), "has no `permissions`"),
        ("permissions: [{role: a, predicate: 'true', readFilter: {a: 1}, mongo: {readFilter: {b: 1}}}]".to_owned(), "both here and in `mongo`"),
        (merging("{_$rename: {a: b}}"), "`$rename` has no meaning in `mergeRequest`"),
        (merging("{log: 1, _$push: {log: 2}}"), "set the same field"),
    ] {
        assert_load_error(("restheart.yml", &text), message);
    }
}

const AUDITED: &str = r#"
permissions:
  - role: user
    predicate: path-prefix('/orders')
    mongo:
      allowBulkPatch: true
      mergeRequest: '{"owner": "@user._id", "_$push": {"tags": "@request.method"}, "_$inc": {"level": 1}}'
"#;

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn operators_in_merge_request_apply_to_every_write_and_clients_cannot_undo_them() {
    let stack = serving(Kind::Restheart, &[("acl.yml", AUDITED)]);
    let ann = stack.user("ann", &["user"]);
    let order = ann.create(
        "orders",
        json!({"item": "tea", "tags": ["forged"], "level": 9}),
    );
    ann.patch(&order, json!({"tags": []})).send().expect(200);
    ann.put(&order, json!({"item": "jam"})).send().expect(200);
    let bulk = ann.patch("orders/*", json!({"$inc": {"qty": 1}}));
    bulk.query("filter", json!({"item": "jam"}))
        .send()
        .expect(200);
    assert_eq!(
        stack.field(&order, "tags"),
        json!(["POST", "PATCH", "PUT", "PATCH"])
    );
    assert_eq!(stack.field(&order, "level"), 4);
    stack.refuses(
        ann.patch(&order, json!({"$pop": {"tags": 1}})),
        disturbs("tags"),
    );
    stack.refuses(ann.patch(&order, json!({"tags.0": "x"})), disturbs("tags"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_backend_without_operators_takes_them_only_on_a_create() {
    let stack = serving(Kind::Restify, &[("acl.yml", AUDITED)]);
    let ann = stack.user("ann", &["user"]);
    let order = ann.create("orders", json!({"item": "tea"}));
    assert_eq!(stack.field(&order, "tags"), json!(["POST"]));
    let refusal =
        unenforceable("the gateway must apply `$push` to `tags`, and cannot do so in this write");
    stack.refuses(ann.patch(&order, json!({"item": "jam"})), refusal);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn every_property_of_the_request_has_restheart_s_form() {
    let text = "permissions: [{role: user, predicate: 'true', mongo: {mergeRequest: {log: '@request', q: '@request.queryString'}}}]";
    let stack = serving(Kind::Restheart, &[("acl.yml", text)]);
    let created = stack
        .user("ann", &["user"])
        .post("orders", json!({}))
        .query("np", "1")
        .send();
    let stored = stack
        .stored_one("orders", &stack.created_id(&created))
        .unwrap();
    assert_eq!(stored["q"], "?np=1");
    let url = stack.gateway.url();
    for (name, value) in [
        ("relativePath", "/orders"),
        ("protocol", "HTTP/1.1"),
        ("localIp", "127.0.0.1"),
        ("localPort", url.rsplit_once(':').unwrap().1),
        ("localServerName", "127.0.0.1"),
    ] {
        assert_eq!(stored["log"][name], value);
    }
}
