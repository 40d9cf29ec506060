//! The console's files and routes. `tests/console` has what it does in a browser.

use std::fs;
use std::process::Command;

use super::*;
use crate::support::token;

#[test]
#[ignore = "needs Chromium and Node.js, which scripts/test-console finds or installs"]
fn the_console_works_in_chromium() {
    let run = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/test-console"))
        .arg(env!("CARGO_BIN_EXE_docgate"))
        .output()
        .unwrap();
    let output = [run.stdout, run.stderr].concat();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&output));
}

#[test]
fn every_file_is_built_in_and_served_under_a_strict_content_policy() {
    let node = Node::start();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/admin/console/web");
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let path = match file.file_name().to_str().unwrap() {
            "index.html" => "/console".to_owned(),
            name => format!("/console/{name}"),
        };
        let answer = node.admin.get(&path).send().expect(200);
        assert_eq!(answer.text(), fs::read_to_string(file.path()).unwrap());
        assert_eq!(
            answer.header("content-security-policy").unwrap(),
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
             connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
             require-trusted-types-for 'script'; trusted-types 'none'"
        );
    }
    let outside = node.admin.get("/console/..%2Fmod.rs").send();
    assert_error(outside, 404, "No such file", &[]);
    assert_eq!(node.fetch(&root(), "/console"), 403);
}

#[test]
fn a_predicates_error_is_placed_by_characters() {
    let node = Node::start();
    let check = |text: Value| node.write("POST", "/check-predicate", json!({"predicate": text}));
    let valid = check("path('/é')".into()).expect(200);
    assert_eq!(valid.json(), json!({"error": null}));
    let misspelt = check("path('/é') or methd(GET)".into()).expect(200).json();
    let error = &misspelt["error"];
    assert_eq!([&error["start"], &error["end"]], [14, 19]);
    assert_eq!(error["help"], "did you mean `method`?");
    assert_invalid(check(7.into()), "`predicate` must be text");
}

#[test]
fn an_explanation_uses_the_stored_policy_and_asks_no_upstream() {
    let node = Node::start();
    let mut own = rule("own", "/orders");
    own["mongo"] = json!({"readFilter": {"owner": "@user._id"}, "projectResponse": {"notes": 0}});
    node.import(json!({"acl": [own], "users": [{"_id": "ann", "roles": ["user"]}]}));
    let explain = |stored: Value| {
        let request = json!({"method": "GET", "path": "/orders"});
        let question = json!({"caller": {"id": "ann"}, "request": request, "stored": stored});
        node.write("POST", "/explain", question)
    };
    let orders = ["ann", "bob"].map(|owner| json!({"owner": owner, "notes": "late"}));
    let explanation = explain(json!(orders)).expect(200).json();
    assert_eq!(explanation["decided_by"], json!(["own"]));
    assert_eq!(explanation["shown"], json!([{"owner": "ann"}]));
    assert_invalid(
        explain(json!([7])),
        "body: stored[0]: an item of `stored` must be a document, not a number",
    );
    assert!(node.upstream.requests().is_empty());
}

fn refused_paths(list: &Value) -> Value {
    column(&column(list, "request"), "path")
}

#[test]
fn a_refusal_is_kept_with_what_it_takes_to_decide_it_again() {
    let node = Node::with_files(json!({"acl": [rule("r", "/orders")]}));
    let ann = token(json!({"sub": "ann", "roles": ["user"], "team": "red"}));
    assert_eq!(node.fetch(&ann, "/orders"), 200);
    assert_eq!(node.read("/refusals"), json!([]));
    assert_eq!(node.fetch("bad", "/orders"), 401);
    node.gateway.get("/orders/1").send().expect(401);
    for _ in 0..3 {
        assert_eq!(node.fetch(&ann, "/wages?page=2"), 403);
    }
    let list = node.read("/refusals");
    assert_eq!(
        refused_paths(&list),
        json!(["/wages?page=2", "/orders/1", "/orders"])
    );
    assert_eq!(column(&list, "count"), json!([3, 1, 1]));
    assert_eq!(column(&list, "identified"), json!([true, true, false]));
    assert_eq!(list[0]["caller"]["claims"]["team"], "red");
    for refused in &list.as_array().unwrap()[..2] {
        let question = json!({"caller": refused["caller"], "request": refused["request"]});
        let decision = node.write("POST", "/decide", question).expect(200).json();
        assert_eq!(decision["refusal"], refused["refusal"]);
    }
}

#[test]
fn no_token_is_kept_with_a_refusal() {
    let (node, ann) = (Node::start(), user("ann", &[]));
    let target = format!("/a/{ann}?t={ann}&access_token=hunter2&sort=name&API_KEY=hunter2");
    let request = node.gateway.patch(target).bearer(&ann);
    let request = request.header("cookie", "session=hunter2");
    request.json(json!({"pin": "hunter2"})).send().expect(403);
    let list = node.read("/refusals");
    assert_eq!(
        refused_paths(&list),
        json!(["/a/REDACTED?t=REDACTED&access_token=REDACTED&sort=name&API_KEY=REDACTED"])
    );
    for secret in ann.split('.').chain(["hunter2"]) {
        assert!(!list.to_string().contains(secret), "{list}");
    }
}

#[test]
fn strangers_push_out_only_each_others_refusals() {
    let node = Node::start();
    assert_eq!(node.fetch(&user("ann", &[]), "/first"), 403);
    for number in 0..120 {
        node.gateway.get(format!("/c{number}")).send().expect(401);
    }
    let newest = (20..120).rev().map(|number| format!("/c{number}"));
    let expected: Value = newest.chain(["/first".to_owned()]).collect();
    assert_eq!(refused_paths(&node.read("/refusals")), expected);
}

#[test]
fn a_tenants_root_learns_nothing_of_other_tenants() {
    let permission = |id, tenant: Value| json!({"id": id, "role_Id": "clerk", "collection": "orders", "action": "read", "tenant_Id": tenant});
    let policy =
        json!({"permissions": [permission("own", "7".into()), permission("other", 8.into())]});
    let node = Node::with(policy, |setup| setup.set("issuer.tenant_claim", "org"));
    for (path, tenant) in [
        ("/own", json!("7")),
        ("/number", json!(7)),
        ("/other", json!(8)),
    ] {
        assert_eq!(
            node.fetch(&token(json!({"sub": "cy", "org": tenant})), path),
            403
        );
    }
    assert_eq!(node.fetch(&user("cy", &[]), "/none"), 403);
    node.gateway.get("/anonymous").send().expect(401);

    let al = token(json!({"sub": "al", "roles": ["root"], "org": "7"}));
    let ask = |method, path| node.admin.request(method, path).bearer(&al).send();
    assert_eq!(
        refused_paths(&ask("GET", "/refusals").json()),
        json!(["/own"])
    );
    assert_eq!(node.read("/refusals").as_array().unwrap().len(), 5);
    ask("GET", "/permissions/by-id/own").expect(200);
    assert_error(
        ask("GET", "/permissions/by-id/other"),
        404,
        "Permission not found",
        &[],
    );
    for (method, path) in [
        ("GET", "/access"),
        ("POST", "/check-predicate"),
        ("POST", "/explain"),
    ] {
        let reason = "a tenant's root manages only that tenant's permissions";
        assert_forbidden(ask(method, path), reason);
    }
}
