//! Eve's resources whose URL names a parent, as in `people/ID/invoices`.

use serde_json::json;

use super::*;
use crate::support::policies::{allow, rule};
use crate::support::refusal::{disturbs, forbidden};

/// The `items`, at `people/PAYER/NAME`. Item 1 is Ann's, and item 2 is Bob's; Cat pays both.
fn below_people(name: &str) -> Backend {
    let text = json!({"type": "string"});
    let schema = json!({"payer": text, "owner": text, "note": text, "pin": text});
    let url = format!("people/<regex(\"[a-z]+\"):payer>/{name}");
    let documents = ["ann", "bob"].map(|it| json!({"payer": "cat", "owner": it, "pin": "1"}));
    seeded(eve(schema, json!({"url": url})), json!(documents))
}

fn item(payer: &str, n: u32) -> String {
    format!("people/{payer}/items/{}", oid(n))
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_filter_and_the_stamp_hold_below_a_parent() {
    let stack = stack(below_people("items"), own_items());
    let ann = ann(&stack);
    assert_eq!(ann.ids("people/cat/items"), [oid(1)]);
    assert_eq!(ann.ids("people/dan/items"), [""; 0]);
    for method in ["GET", "PATCH", "DELETE"] {
        let [hidden, missing] = [2, 9].map(|n| {
            let request = ann.request(method, &item("cat", n));
            request
                .headers(stack.if_match("items", &oid(2)))
                .json(json!({"note": "a"}))
        });
        stack.cannot_tell(hidden, missing);
    }
    let id = stack.created_id(&ann.post("people/dan/items", json!({"owner": "bob"})).send());
    let stored = json!({"_id": id, "owner": "ann", "payer": "dan"});
    assert_eq!(stack.document(&format!("items/{id}")), stored);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_path_is_checked_as_a_value_that_the_client_writes() {
    let mine = json!({"payer": "@user._id"});
    let stamped = stack(below_people("items"), under(json!({"mergeRequest": mine})));
    let create = |stack, payer| {
        let body = json!({"payer": "ann"});
        ann(stack).post(&format!("people/{payer}/items"), body)
    };
    stamped.refuses(create(&stamped, "bob"), disturbs("payer"));
    create(&stamped, "ann").send().expect(201);

    let policy = denying("write", "*", json!({"payer": "bob"}));
    let denied = stack(below_people("items"), policy);
    denied.unchanged_by(create(&denied, "bob")).expect(403);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_path_cannot_probe_a_hidden_field() {
    let stack = stack(below_people("items"), hiding("payer"));
    for path in [
        "people/cat/items".to_owned(),
        item("cat", 1),
        item("dan", 1),
    ] {
        let refusal = forbidden("this path selects by the field `payer`, which may not be read");
        stack.refuses(ann(&stack).get(&path), refusal);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_deny_holds_under_another_name_of_its_collection_declared_or_not() {
    let policy = denying("read", "*", json!({"owner": "bob"}));
    let undeclared = stack(below_people("bills"), policy);
    assert_eq!(ann(&undeclared).ids("people/cat/bills"), [oid(1)]);

    let policy = user_role([
        allow("/routes/*", "get"),
        allow("/models/items/*", "read"),
        deny("/models/items/pin", "read"),
    ]);
    let names = toml::toml! { "people/{payer}/bills" = "items" };
    let declared = stack_with(below_people("bills"), policy, "sub_resources", names);
    let bills = ann(&declared).list("people/cat/bills");
    assert_eq!(
        Vec::from_iter(bills.iter().map(|it| it.get("pin"))),
        [None; 2]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_grant_on_a_collection_does_not_open_another_that_is_served_under_its_name() {
    let policy = user_role([allow("/routes/*", "get"), allow("/models/notes/*", "read")]);
    let stack = stack(below_people("notes"), policy);
    let refusal = forbidden(
        "no rule allows this request; for a rule on a collection to count below a parent, declare the \
         path in the upstream's `sub_resources`",
    );
    stack.refuses(ann(&stack).get("people/cat/notes"), refusal);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_rule_on_a_parent_holds_for_every_spelling_of_its_id() {
    let id = oid(0xab);
    for (kind, stored, written, respelt, other) in [
        (
            "objectid",
            json!({"$oid": id}),
            &*id,
            &*id.to_uppercase(),
            &*oid(1),
        ),
        ("integer", json!(7), "7", "07", "8"),
    ] {
        let converter = if kind == "integer" { "int" } else { "string" };
        let url = format!("people/<{converter}:payer>/items");
        let backend = eve(json!({"payer": {"type": kind}}), json!({"url": url}));
        let predicate =
            format!("path-template('/people/{{p}}/*') and not equals(${{p}}, '{written}')");
        let policy = json!({"acl": [rule(&predicate, json!({"projectResponse": {"pin": 0}}))]});
        let stack = stack(seeded(backend, json!([{"payer": stored}])), policy);
        let list = |payer| {
            ann(&stack)
                .get(&format!("people/{payer}/items"))
                .send()
                .status
        };
        assert_eq!(
            [written, respelt, other].map(list),
            [403, 403, 200],
            "{kind}"
        );
    }
}
