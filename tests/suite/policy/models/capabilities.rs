//! Capabilities: an operation on a path.

use serde_json::{Value, json};

use crate::support::json_api::Api;
use crate::support::refusal::{Refusal, forbidden, no_rule};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, on_every_backend, user};

on_every_backend!(
    self_is_the_callers_own_document,
    a_write_does_not_return_what_may_not_be_read,
    one_segment_does_not_cover_the_list_or_a_bulk_write,
    create_and_modify_are_told_apart_on_a_collection,
);

const MESSAGE: &str = "/topics/news/messages/1";

#[test]
fn a_guest_reads_topics_at_exactly_that_depth() {
    let refused = [
        "GET /topics",
        "GET /topics/news/messages",
        "PUT /topics/news",
        "DELETE /topics/news",
    ];
    forum().assert_access(
        &user("gus", &["guest"]),
        &["GET /topics/news", "HEAD /topics/news"],
        &refused,
    );
}

#[test]
fn a_member_posts_and_keeps_a_profile_but_deletes_nothing_else() {
    let allowed = [
        "POST /topics/news/messages",
        "POST /topics/news/messages/1",
        "PUT /topics/news/messages/2",
        "PUT /state/profiles/ann",
        "PATCH /state/profiles/ann",
        "GET /state/profiles/ann",
        "DELETE /state/profiles/ann",
    ];
    let refused = [
        "POST /topics",
        "GET /topics/news/messages/2",
        "PATCH /topics/news/messages/2",
        "DELETE /topics/news/messages/2",
        "GET /state/profiles/bob",
        "PUT /state/profiles/bob",
        "POST /state/profiles",
    ];
    forum().assert_access(&user("ann", &["member"]), &allowed, &refused);
}

#[test]
fn delete_grants_nothing_but_delete() {
    let refused = [
        "GET /topics/news/messages/1",
        "PUT /topics/news/messages/1",
        "DELETE /topics/news",
    ];
    forum().assert_access(
        &user("jo", &["janitor"]),
        &["DELETE /topics/news/messages/1"],
        &refused,
    );
}

#[test]
fn three_dots_are_any_number_of_segments() {
    let allowed = ["GET /state", "GET /state/a", "GET /state/a/b/c"];
    forum().assert_access(
        &user("al", &["auditor"]),
        &allowed,
        &["GET /states", "PUT /state/a"],
    );
}

#[test]
fn subtree_mode_lets_a_pattern_cover_what_lies_below_it() {
    let (moderator, below) = (
        user("mo", &["moderator"]),
        ["DELETE /topics/news/messages/1"],
    );
    forum().assert_access(&moderator, &["DELETE /topics/news"], &below);
    let subtree = Api::adjusted(policy(), |setup| {
        setup.set("policy.capability_paths", "subtree")
    });
    subtree.assert_access(&moderator, &below, &["DELETE /topics"]);
}

#[test]
fn a_put_is_a_create_or_a_modify_by_whether_the_resource_exists() {
    let api = forum();
    let put = |role, text| {
        api.request(&user("ann", &[role]), &format!("PUT {MESSAGE}"))
            .json(json!({"text": text}))
            .send()
    };
    let assert_refused = |response, message| {
        assert_eq!(Refusal::of(&response), forbidden(message));
        assert_eq!(api.last_request().method, "GET");
    };
    assert_refused(put("editor", "a"), "no rule allows creating this resource");
    put("member", "b").expect(201);
    assert_eq!(api.last_request().header("if-none-match"), Some("*"));
    assert_refused(
        put("member", "c"),
        "this resource exists, and no rule allows changing it",
    );
    put("editor", "d").expect(200);
    assert_eq!(api.last_request().header("if-match"), Some("\"current\""));
}

#[test]
fn a_direct_grant_serves_one_user() {
    let api = forum();
    api.assert_access(
        &user("dee", &["guest"]),
        &["GET /reports/q1", "GET /topics/news"],
        &[],
    );
    api.assert_access(&user("gus", &["guest"]), &[], &["GET /reports/q1"]);
}

#[test]
fn a_service_account_only_writes_to_its_topic() {
    let refused = [
        "POST /topics/news/messages",
        "GET /topics/alerts/messages/1",
        "GET /topics/alerts",
    ];
    forum().assert_access(
        &user("pager", &["guest"]),
        &["POST /topics/alerts/messages"],
        &refused,
    );
}

fn self_is_the_callers_own_document(backend: Backend) {
    let stack = profiles(backend, &[("write", "profiles/{self}")]);
    let ann = stack.user("ann", &["r0"]);
    ann.put("profiles/ann", json!({"name": "Anne"}))
        .send()
        .expect(200);
    assert_eq!(ann.read("profiles/ann")["name"], "Anne");
    for (method, path) in [
        ("GET", "profiles/bob"),
        ("DELETE", "profiles/bob"),
        ("GET", "profiles"),
        ("POST", "profiles"),
    ] {
        stack.refuses(
            ann.request(method, path).json(json!({"_id": "cy"})),
            no_rule(),
        );
    }
    for keyword in ["count", "_size", "*"] {
        let response = stack.unchanged_by(
            stack
                .user(keyword, &["r0"])
                .get(&format!("profiles/{keyword}")),
        );
        assert!([403, 404].contains(&response.status), "{response:?}");
    }
    ann.delete("profiles/ann").send().expect(stack.deleted());
}

fn one_segment_does_not_cover_the_list_or_a_bulk_write(backend: Backend) {
    let stack = profiles(
        backend,
        &[("write", "profiles/{any}"), ("write", "profiles/{...}")],
    );
    let (one, all) = (stack.user("ann", &["r0"]), stack.user("ann", &["r1"]));
    assert_eq!(one.read("profiles/bob")["name"], "Bob");
    stack.refuses(one.get("profiles"), no_rule());
    assert_eq!(all.ids("profiles"), ["ann", "bob"]);
    let (path, named) = (
        stack.bulk_path("profiles"),
        stack.filter(json!({"name": {"$ne": ""}})),
    );
    stack.refuses(one.at("DELETE", &path).params(named.clone()), no_rule());
    // The hand-written apps have no such route.
    if !matches!(stack.kind, Kind::Express | Kind::FastApi) {
        all.at("DELETE", &path).params(named).send();
        assert_eq!(stack.stored("profiles").len(), 0);
    }
}

fn create_and_modify_are_told_apart_on_a_collection(backend: Backend) {
    let stack = profiles(
        backend,
        &[("create", "profiles/{any}"), ("modify", "profiles/{any}")],
    );
    let (creator, editor) = (stack.user("ann", &["r0"]), stack.user("ann", &["r1"]));
    let name = || json!({"name": "x"});
    assert_eq!(
        creator.create("profiles", json!({"_id": "cy"})),
        "profiles/cy"
    );
    stack.refuses(creator.patch("profiles/cy", name()), no_rule());
    stack.refuses(editor.post("profiles", name()), no_rule());
    editor.patch("profiles/cy", name()).send().expect(200);
    let upsert = match stack.kind {
        Kind::Restheart => "?wm=upsert",
        Kind::Eve => "",
        Kind::Restify => return stack.refuses(creator.post("profiles/cy", name()), no_rule()),
        _ => return stack.refuses(creator.put("profiles/cy", name()), no_rule()),
    };
    let path = format!("profiles/di{upsert}");
    stack.refuses(
        editor.put(&path, name()),
        forbidden("no rule allows creating this document"),
    );
    creator.put(&path, name()).send().expect(201);
    stack.refuses(
        creator.put(&path, name()),
        forbidden("this document exists, and no rule allows changing it"),
    );
    editor.put(&path, json!({"name": "y"})).send().expect(200);
    assert_eq!(stack.field("profiles/di", "name"), "y");
}

fn a_write_does_not_return_what_may_not_be_read(backend: Backend) {
    let stack = profiles(backend, &[("modify", "profiles/{any}")]);
    let response = stack
        .user("ann", &["r0"])
        .patch("profiles/bob", json!({"qty": 1}))
        .send()
        .expect(200);
    assert!(!response.text().contains("Bob"), "{response:?}");
}

/// The roles `r0`, `r1`, … each have one of these capabilities.
fn profiles(backend: Backend, capabilities: &[(&str, &str)]) -> Stack {
    backend.seed(
        "profiles",
        json!([{"_id": "ann", "name": "Ann"}, {"_id": "bob", "name": "Bob"}]),
    );
    let roles = capabilities
        .iter()
        .enumerate()
        .map(|(n, one)| holder(&format!("r{n}"), &[*one]));
    Stack::at_root(backend, json!({"roles": Value::from_iter(roles)}))
}

fn forum() -> Api {
    Api::new(policy())
}

fn policy() -> Value {
    let (topics, messages) = ("topics/{any}", "topics/{any}/messages/{any}");
    json!({
        "roles": [
            holder("guest", &[("read", topics)]),
            holder("member", &[("read", topics), ("create", messages), ("write", "state/profiles/{self}")]),
            holder("editor", &[("MODIFY", messages)]),
            holder("janitor", &[("delete", messages)]),
            holder("moderator", &[("write", topics)]),
            holder("auditor", &[("read", "state/{...}")]),
        ],
        "users": [holder("dee", &[("read", "reports/{any}")])],
        "tools": [holder("pager", &[("create", "topics/alerts/messages/{any}")])],
    })
}

fn holder(id: &str, capabilities: &[(&str, &str)]) -> Value {
    let capabilities = capabilities
        .iter()
        .map(|(op, path)| json!({"op": op, "path": path}));
    json!({"_id": id, "capabilities": Value::from_iter(capabilities)})
}
