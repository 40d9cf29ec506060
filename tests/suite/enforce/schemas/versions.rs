//! Eve's earlier versions of a document, and its deleted ones.

use serde_json::json;

use super::*;
use crate::support::Request;
use crate::support::refusal::{forbidden, not_found};

/// Item 1 has had these contents, in turn. Users have their own items, less `pin`.
fn with_history(versions: &[Value]) -> Stack {
    let mut policy = own_items();
    policy["acl"][0]["mongo"]["projectResponse"] = json!({"pin": 0});
    stack(history(versions), policy)
}

fn history(versions: &[Value]) -> Backend {
    let text = json!({"type": "string"});
    let schema = json!({"owner": text, "note": text, "pin": text, "card": {"type": "dict"}});
    let backend = eve(schema, json!({"versioning": true, "soft_delete": true}));
    for version in versions {
        let request = backend.direct.put(backend.item_path("items", &oid(1)));
        let response = request
            .headers(backend.if_match("items", &oid(1)))
            .json(version)
            .send();
        assert!(response.status < 300, "{response:?}");
    }
    backend
}

fn version<'a>(caller: &Caller<'a>, n: u32, version: &str) -> Request<'a> {
    caller.get(&format!("items/{}?version={version}", oid(n)))
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn every_version_is_masked_and_a_stranger_sees_none() {
    let versions =
        ["1", "2"].map(|it| json!({"owner": "ann", "note": it, "pin": format!("secret-{it}")}));
    let stack = with_history(&versions);
    let bob = stack.user("bob", &["user"]);
    for asked in ["1", "2", "all", "diffs"] {
        let text = version(&ann(&stack), 1, asked).send().expect(200).text();
        assert!(text.contains("note") && !text.contains("pin"), "{text}");
        stack.cannot_tell(version(&bob, 1, asked), version(&bob, 9, asked));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn neither_owner_reads_the_others_versions_of_a_document_that_changed_hands() {
    let stack = with_history(&["bob", "ann"].map(|it| json!({"owner": it, "note": it})));
    let (ann, bob) = (ann(&stack), stack.user("bob", &["user"]));
    assert_eq!(
        version(&ann, 1, "2").send().expect(200).json()["note"],
        "ann"
    );
    stack.refuses(version(&ann, 1, "1"), not_found());
    for asked in ["all", "diffs"] {
        let refusal = forbidden(
            "some versions of this document may not be read; ask for one at a time, with a number in `version`",
        );
        stack.refuses(version(&ann, 1, asked), refusal);
    }
    for asked in ["1", "2", "all"] {
        stack.cannot_tell(version(&bob, 1, asked), version(&bob, 9, asked));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn only_its_owner_sees_and_restores_a_deleted_document() {
    let stack = with_history(&[json!({"owner": "ann", "note": "a", "pin": "secret"})]);
    let (ann, bob) = (ann(&stack), stack.user("bob", &["user"]));
    let [path, missing] = [1, 9].map(|n| format!("items/{}", oid(n)));
    ann.delete(&path).send().expect(204);

    let deleted = ann.get(&path).send().expect(404).json();
    assert_eq!((&deleted["note"], deleted.get("pin")), (&json!("a"), None));
    stack.cannot_tell(bob.get(&path), bob.get(&missing));
    stack.cannot_tell(bob.patch(&path, json!({})), bob.patch(&missing, json!({})));
    stack.refuses(bob.put(&path, json!({"note": "b"})), not_found());
    assert_eq!(bob.ids("items?show_deleted"), [""; 0]);

    ann.put(&path, json!({"note": "c"})).send().expect(200);
    assert_eq!(ann.read(&path)["note"], "c");
    assert_eq!(stack.field(&path, "pin"), "secret");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn versions_stay_readable_once_a_tested_field_is_removed() {
    let backend = history(&[
        json!({"owner": "ann", "note": "bob"}),
        json!({"owner": "ann"}),
    ]);
    let filter = json!({"$or": [{"owner": "@user._id"}, {"note": "@user._id"}]});
    let stack = stack(backend, under(json!({"readFilter": filter})));
    for asked in ["1", "2", "all"] {
        version(&ann(&stack), 1, asked).send().expect(200);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn changes_do_not_show_when_a_hidden_member_was_written() {
    let backend = history(&[1, 2].map(|pin| json!({"card": {"kind": "a", "pin": pin}})));
    let stack = stack(backend, hiding("card.pin"));
    version(&ann(&stack), 1, "diffs").send().expect(403);
    version(&ann(&stack), 1, "all").send().expect(200);
}
