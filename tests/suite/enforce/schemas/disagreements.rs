//! What a backend serves does not tell what it stores. By id, a caller still gets what the list holds.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::*;
use crate::support::refusal::not_found;

fn amounts() -> [Backend; 2] {
    let backends = [
        eve(
            json!({"amount": {"type": "decimal"}, "note": {"type": "string"}}),
            json!({}),
        ),
        mongoose(json!({"amount": "Decimal128", "note": "String"}), json!({})),
    ];
    let amount = |digits| json!({"amount": {"$numberDecimal": digits}, "note": "n"});
    backends.map(|backend| {
        seeded(
            backend,
            json!([amount("5000"), amount("10.50"), {"note": "n"}]),
        )
    })
}

/// In each, the backend stores `owner` and does not serve it.
fn unserved_owners() -> Vec<Backend> {
    let eve_schema = json!({"owner": {"type": "string"}, "note": {"type": "string"}});
    let schema = json!({"owner": "String", "note": "String"});
    let unselected = json!({"owner": {"type": "String", "select": false}, "note": "String"});
    let backends = [
        eve(
            eve_schema,
            json!({"datasource": {"projection": {"owner": 0}}}),
        ),
        mongoose(unselected, json!({})),
        mongoose(schema.clone(), json!({"serve": {"private": ["owner"]}})),
        mongoose(schema, json!({"serve": {"protected": ["owner"]}})),
    ];
    let items =
        json!([{"owner": "bob", "note": "n"}, {"owner": "ann", "note": "n"}, {"note": "n"}]);
    backends
        .map(|backend| seeded(backend, items.clone()))
        .into()
}

#[track_caller]
fn assert_changes_only(stack: &Stack, open: u32, closed: u32) {
    let note = json!({"note": "changed"});
    stack.refuses(ann(stack).patch(&item(closed), note.clone()), not_found());
    stack.refuses(ann(stack).delete(&item(closed)), not_found());
    ann(stack).patch(&item(open), note).send().expect(200);
    assert_eq!(stored(stack, open)["note"], "changed");
    ann(stack).delete(&item(open)).send().expect(204);
}

fn notes(stack: &Stack) -> Vec<Value> {
    let list = ann(stack).list("items");
    for (listed, number) in list.iter().zip(1..) {
        assert_eq!(ann(stack).read(&item(number)), *listed);
    }
    list.iter().map(|item| item["note"].clone()).collect()
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_deny_on_a_decimal_holds_by_id() {
    for backend in amounts() {
        let stack = stack(backend, denying("*", "*", json!({"amount": {"$gt": 1000}})));
        assert_reads(&stack, &ann(&stack), &[2, 3]);
        assert_changes_only(&stack, 2, 1);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_allow_on_a_decimal_lists_its_rows() {
    for limit in [json!(1000), json!({"$numberDecimal": "10.5"})] {
        for backend in amounts() {
            let stack = stack(
                backend,
                under(json!({"readFilter": {"amount": {"$lte": limit}}})),
            );
            assert_reads(&stack, &ann(&stack), &[2]);
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_deny_on_a_field_that_is_not_served_holds_by_id() {
    for backend in unserved_owners() {
        let stack = stack(backend, denying("*", "*", json!({"owner": "bob"})));
        assert_reads(&stack, &ann(&stack), &[2, 3]);
        assert_changes_only(&stack, 2, 1);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_allow_on_a_field_that_is_not_served_opens_its_rows() {
    for backend in unserved_owners() {
        let mine = json!({"owner": "@user._id"});
        let stack = stack(
            backend,
            under(json!({"readFilter": mine, "writeFilter": mine})),
        );
        assert_reads(&stack, &ann(&stack), &[2]);
        assert_changes_only(&stack, 2, 1);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_mask_that_depends_on_an_undecided_field_is_settled_for_each_document() {
    let large = amounts().map(|it| (it, json!({"amount": {"$gt": 1000}})));
    let bobs = unserved_owners()
        .into_iter()
        .map(|it| (it, json!({"owner": "bob"})));
    for (backend, filter) in large.into_iter().chain(bobs) {
        let stack = stack(backend, denying("read", "note", filter));
        assert_eq!(notes(&stack), [Value::Null, "n".into(), "n".into()]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_long_list_is_settled_to_its_end_whatever_the_backends_page_size() {
    let unselected = json!({"owner": {"type": "String", "select": false}, "note": "String"});
    let owner = |n: usize| ["ann", "bob"][n % 2];
    let items = (0..120).map(|n| json!({"owner": owner(n), "note": "x".repeat(4000)}));
    let backend = seeded(mongoose(unselected, json!({})), items.collect());
    let long = stack(backend, denying("read", "note", json!({"owner": "bob"})));
    let shown = Vec::from_iter(
        ann(&long)
            .list("items")
            .iter()
            .map(|it| it["note"].is_string()),
    );
    assert_eq!(shown, Vec::from_iter((0..120).map(|n| owner(n) == "ann")));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_date_in_the_current_second_does_not_fail_the_list() {
    let backend = eve(json!({"ends": {"type": "datetime"}}), json!({}));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ends =
        |second: u64| json!({"ends": {"$date": {"$numberLong": (second * 1000 + 1).to_string()}}});
    let backend = seeded(backend, (now..now + 24).map(ends).collect());
    let stack = stack(
        backend,
        under(json!({"readFilter": {"ends": {"$gte": "@now"}}})),
    );
    for _ in 0..3 {
        assert_eq!(ann(&stack).ids("items").last(), Some(&oid(24)));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_collation_or_a_setter_does_not_make_two_users_one() {
    let collation = json!({"options": {"collation": {"locale": "en", "strength": 2}}});
    let lowercase = json!({"owner": {"type": "String", "lowercase": true}});
    for (backend, caller, own) in [
        (
            mongoose(json!({"owner": "String"}), collation),
            "ann",
            &[1][..],
        ),
        (mongoose(lowercase, json!({})), "ANN", &[]),
    ] {
        let stack = stack(
            seeded(backend, json!([{"owner": "ann"}, {"owner": "Ann"}])),
            own_items(),
        );
        let caller = stack.user(caller, &["user"]);
        assert_reads(&stack, &caller, own);
        stack.refuses(caller.delete(&item(2)), not_found());
        caller.delete("items").send().expect(204);
        assert_eq!(stack.stored("items").len(), 2 - own.len());
        assert_eq!(stored(&stack, 2)["owner"], "Ann");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_deny_covers_by_id_what_a_collation_hides_from_the_list() {
    let collation = json!({"options": {"collation": {"locale": "en", "strength": 2}}});
    let backend = mongoose(json!({"owner": "String", "note": "String"}), collation);
    let backend = seeded(backend, json!([{"owner": "Bob"}, {"owner": "cat"}]));
    let stack = stack(backend, denying("*", "*", json!({"owner": "bob"})));
    assert_reads(&stack, &ann(&stack), &[2]);
    assert_changes_only(&stack, 2, 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_padded_user_id_does_not_reach_the_rows_of_the_number() {
    let backend = seeded(
        mongoose(json!({"owner": "Number"}), json!({})),
        json!([{"owner": 7}]),
    );
    let stack = stack(backend, own_items());
    let padded = stack.user("007", &["user"]);
    for request in [padded.get("items/count"), padded.delete("items")] {
        stack.unchanged_by(request).expect(403);
    }
    stack.refuses(padded.get(&item(1)), not_found());
    assert_reads(&stack, &stack.user("7", &["user"]), &[1]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_default_that_is_only_served_opens_nothing_by_id() {
    let schema = json!({"public": {"type": "Boolean", "default": true}, "note": "String"});
    let backend = mongoose(schema, json!({"serve": {"lean": false}}));
    let public = json!({"public": true});
    let policy = under(json!({"readFilter": public, "writeFilter": public}));
    let stack = stack(seeded(backend, json!([{}, public])), policy);
    assert_reads(&stack, &ann(&stack), &[2]);
    assert_changes_only(&stack, 2, 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_user_id_that_mongoose_cannot_cast_still_reads_a_public_document() {
    let backend = mongoose(json!({"owner": "ObjectId", "public": "Boolean"}), json!({}));
    let items = json!([true, false].map(|it| json!({"owner": {"$oid": oid(7)}, "public": it})));
    let filter = json!({"$or": [{"public": true}, {"owner": "@user._id"}]});
    let stack = stack(seeded(backend, items), under(json!({"readFilter": filter})));
    assert_eq!(ann(&stack).read(&item(1))["public"], true);
    stack.cannot_tell(ann(&stack).get(&item(2)), ann(&stack).get(&item(99)));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn documents_with_uuids_for_ids_can_be_asked_about() {
    let schema =
        json!({"_id": "UUID", "owner": {"type": "String", "select": false}, "note": "String"});
    let ids = [
        "65abcdef-0000-4000-8000-000000000001",
        "65abcdef-0000-4000-8000-000000000002",
    ];
    for lean in [true, false] {
        let backend = mongoose(schema.clone(), json!({"serve": {"lean": lean}}));
        let owned =
            |n: usize, owner| json!({"_id": {"$uuid": ids[n]}, "owner": owner, "note": "n"});
        backend.seed("items", json!([owned(0, "bob"), owned(1, "ann")]));
        let stack = stack(backend, denying("read", "note", json!({"owner": "bob"})));
        let notes = ids.map(|id| ann(&stack).read(&format!("items/{id}"))["note"].clone());
        assert_eq!(notes, [Value::Null, "n".into()]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_value_that_is_served_otherwise_than_stored_does_not_fail_the_list() {
    let schema = json!({"state": {"type": "String", "default": "new"}, "any": "Mixed"});
    let documents = json!([{"any": {"$oid": oid(7)}}, {"state": "new", "any": oid(7)}]);
    for filter in [json!({"state": "new"}), json!({"any": oid(7)})] {
        let backend = mongoose(schema.clone(), json!({"serve": {"lean": false}}));
        let stack = stack(
            seeded(backend, documents.clone()),
            denying("read", "*", filter),
        );
        assert_reads(&stack, &ann(&stack), &[1]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_text_of_digits_does_not_match_a_decimal_on_eve() {
    let backend = || {
        let amounts = json!([{"amount": {"$numberDecimal": "5000"}}, {"amount": "5000"}]);
        seeded(
            eve(
                json!({"amount": {"type": ["decimal", "string"]}}),
                json!({}),
            ),
            amounts,
        )
    };
    let filter = json!({"amount": "5000"});
    let allowing = stack(
        backend(),
        under(json!({"readFilter": filter, "writeFilter": filter})),
    );
    assert_reads(&allowing, &ann(&allowing), &[2]);
    allowing.refuses(ann(&allowing).delete(&item(1)), not_found());
    let denying = stack(backend(), denying("*", "*", filter));
    assert_reads(&denying, &ann(&denying), &[1]);
}
