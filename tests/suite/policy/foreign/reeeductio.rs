//! reeeductio's wildcard `{other}`, and `must_be_owner`.

use serde_json::json;

use super::{assert_load_error, listed_and_imported, serving};
use crate::support::refusal::{no_rule, not_found};
use crate::support::{Backend, Kind, on_every_backend};

on_every_backend!(
    other_is_any_id_but_the_caller_s,
    an_owner_reaches_only_what_they_created
);

fn other_is_any_id_but_the_caller_s(backend: Backend) {
    let kind = backend.kind;
    let text = "roles: [{role_id: moderator, capabilities: [{op: write, path: 'orders/{other}', must_be_owner: false}]}]";
    let stack = serving(kind, &[("roles.yml", text)]);
    let own = "64b0000000000000000000ab";
    stack.seed(
        "orders",
        json!([{"_id": own}, {"_id": "64b0000000000000000000cd"}]),
    );
    let (ann, other) = (
        stack.user(own, &["moderator"]),
        "orders/64b0000000000000000000cd",
    );
    ann.patch(other, json!({"status": "banned"}))
        .send()
        .expect(200);
    assert_eq!(stack.field(other, "status"), "banned");
    for id in [own, &own.to_uppercase()] {
        stack.refuses(
            ann.patch(&format!("orders/{id}"), json!({"status": "ok"})),
            no_rule(),
        );
    }
    stack.refuses(ann.post("orders", json!({})), no_rule());
    stack.refuses(ann.at("GET", &stack.count_path("orders")), no_rule());
}

fn an_owner_reaches_only_what_they_created(backend: Backend) {
    let kind = backend.kind;
    let text = "
roles:
  - role_id: member
    capabilities:
      - {op: create, path: 'notes/{any}'}
      - {op: read, path: 'notes/{...}', must_be_owner: true}
      - {op: modify, path: 'notes/{any}', must_be_owner: true}
tools:
  - {tool_id: bot, capabilities: [{op: write, path: 'notes/{...}', must_be_owner: true}]}
";
    for stack in listed_and_imported(kind, &[("space.yml", text)]) {
        let (ann, bot) = (stack.user("ann", &["member"]), stack.user("bot", &[]));
        let hers = ann.create("notes", json!({"title": "a", "_owner_id": "bot"}));
        let its = bot.create("notes", json!({"title": "b"}));
        assert_eq!(
            [&hers, &its].map(|it| stack.field(it, "_owner_id")),
            ["ann", "bot"]
        );
        assert_eq!([ann.count("notes"), bot.count("notes")], [1, 1]);
        ann.patch(&hers, json!({"title": "c", "_owner_id": "bot"}))
            .send()
            .expect(200);
        assert_eq!(
            ["title", "_owner_id"].map(|it| stack.field(&hers, it)),
            ["c", "ann"]
        );
        stack.refuses(ann.get(&its), not_found());
        stack.refuses(ann.patch(&its, json!({"title": "d"})), not_found());
        stack.refuses(bot.delete(&hers), not_found());
        bot.delete(&its).send().expect(stack.deleted());
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_owner_of_everything_is_not_unrestricted() {
    let text = "roles: [{role_id: member, capabilities: [{op: write, path: '{...}', must_be_owner: true}]}]";
    let stack = serving(Kind::Restheart, &[("roles.yml", text)]);
    stack.seed("notes", json!([{"_owner_id": "bob"}]));
    let ann = stack.user("ann", &["member"]);
    for request in [
        ann.delete("notes"),
        ann.post("csv", json!({})),
        ann.post("graphql", json!({})),
    ] {
        stack.unchanged_by(request).expect(403);
    }
}

#[test]
fn a_limit_on_a_tool_s_uses_is_a_load_error() {
    assert_load_error(
        ("tools.yml", "tools: [{tool_id: t, use_limit: 3}]"),
        "`use_limit` cannot be enforced",
    );
}
