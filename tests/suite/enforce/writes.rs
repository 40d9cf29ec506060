//! Creating, changing and deleting one document, under a filter and stamps.

use std::thread;

use serde_json::{Value, json};

use crate::support::refusal::{
    Refusal, disturbs, given_away, not_creatable, not_found, undecided, withheld,
};
use crate::support::shop::{self, ANNS, BOBS, MISSING, ann, editable, order, shown, stored, with};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, oid, on_every_backend, plain};

on_every_backend!(
    a_create_is_stamped_whatever_the_client_sent,
    a_create_cannot_overwrite_a_hidden_document,
    an_owner_updates_and_deletes,
    a_write_to_a_hidden_document_is_answered_like_one_to_a_missing_document,
    a_body_cannot_name_another_document_than_the_path,
    a_stamp_replaces_the_clients_value_on_updates,
    a_path_into_or_over_a_stamp_is_refused,
    nobody_hands_a_document_to_someone_else,
    a_member_may_edit_the_members_but_not_leave_them,
    a_literal_condition_tests_only_the_stored_document,
    a_write_filter_spares_plain_inserts,
    a_create_must_match_its_grants_whole_filter,
    write_responses_are_masked,
    time_and_random_stamps_are_stored_with_their_types,
    concurrent_writers_cannot_both_pass_one_condition,
);

fn a_create_is_stamped_whatever_the_client_sent(backend: Backend) {
    let stack = shop::open(backend);
    for owner in [
        json!("bob"),
        json!(["ann", "bob"]),
        json!({"a": 1}),
        Value::Null,
    ] {
        let created = ann(&stack).create("orders", json!({"qty": 8, "owner": owner}));
        assert_eq!(stack.field(&created, "owner"), "ann");
        assert_eq!(ann(&stack).read(&created)["qty"], 8);
    }
}

fn a_create_cannot_overwrite_a_hidden_document(backend: Backend) {
    backend.seed("bots", json!([{"_id": "b1", "_owner_id": "bob"}]));
    let stack = Stack::new(backend, json!({"models": {"bots": {"owner": "crud"}}}));
    let status = if stack.kind.is_described() {
        500
    } else if stack.kind == Kind::Restify {
        400
    } else {
        409
    };
    stack.refuses(
        ann(&stack).post("bots", json!({"_id": "b1"})),
        withheld(status),
    );
    ann(&stack).create("bots", json!({"_id": "b2"}));
}

fn an_owner_updates_and_deletes(backend: Backend) {
    let stack = shop::open(backend);
    let own = order(ANNS);
    ann(&stack)
        .patch(&own, json!({"qty": 8}))
        .send()
        .expect(200);
    assert_eq!(stack.document(&own), with(stored(ANNS), json!({"qty": 8})));
    ann(&stack).delete(&own).send().expect(stack.deleted());
    assert_eq!(stack.stored("orders"), [2, 3, 4, 5].map(stored));
}

fn a_write_to_a_hidden_document_is_answered_like_one_to_a_missing_document(backend: Backend) {
    let stack = shop::open(backend);
    // On Eve a PUT to a free id creates.
    let methods = ["PATCH", "DELETE", "PUT"].into_iter();
    for method in methods.filter(|method| stack.kind != Kind::Eve || *method != "PUT") {
        let bodies = [
            json!({"qty": 8}),
            json!({"owner": "ann"}),
            json!({"items": []}),
        ];
        for body in bodies {
            let write = |n| ann(&stack).request(method, &order(n)).json(&body);
            stack.cannot_tell(write(BOBS), write(MISSING));
        }
        for version in [None, Some(("If-Match", "stale".to_owned()))] {
            let write = |n| {
                let request = ann(&stack).at(method, &stack.path(&order(n)));
                request.headers(version.clone()).json(json!({"qty": 8}))
            };
            stack.cannot_tell(write(BOBS), write(MISSING));
        }
    }
    stack.refuses(
        ann(&stack).put(&order(BOBS), json!({"qty": 8})),
        not_found(),
    );
}

fn a_body_cannot_name_another_document_than_the_path(backend: Backend) {
    let stack = shop::open(backend);
    let body = |n| json!({"_id": stack.object_id(&oid(n)), "qty": 8});
    let differs = || {
        Refusal::new(
            400,
            "bad_body",
            "`_id` in the body differs from the id in the path",
        )
    };
    stack.refuses(ann(&stack).put(&order(ANNS), body(BOBS)), differs());
    stack.refuses(ann(&stack).patch(&order(ANNS), body(BOBS)), differs());
    ann(&stack)
        .patch(&order(ANNS), body(ANNS))
        .send()
        .expect(200);
}

fn a_stamp_replaces_the_clients_value_on_updates(backend: Backend) {
    let stack = shop::open(backend);
    let own = order(ANNS);
    for method in ["PATCH", "PUT"] {
        let write = ann(&stack).request(method, &own);
        write
            .json(with(editable(ANNS), json!({"owner": "bob"})))
            .send()
            .expect(200);
        assert_eq!(stack.document(&own), stored(ANNS));
    }
}

fn a_path_into_or_over_a_stamp_is_refused(backend: Backend) {
    let stamps = json!({"owner": "@user._id", "profile.name": "@user._id"});
    let stack = shop::with_restrictions(backend, json!({"mergeRequest": stamps}));
    for (body, stamp) in [
        (json!({"owner.x": "bob"}), "owner"),
        (json!({"profile": "flat"}), "profile.name"),
        (json!({"profile": null}), "profile.name"),
        (json!({"profile": [{"name": "bob"}]}), "profile.name"),
        (json!({"$unset": {"owner": 1}}), "owner"),
        (json!({"$rename": {"item": "owner"}}), "owner"),
    ] {
        stack.refuses(ann(&stack).post("orders", body.clone()), disturbs(stamp));
        stack.refuses(ann(&stack).patch(&order(ANNS), body), disturbs(stamp));
    }
    let created = ann(&stack).create(
        "orders",
        json!({"profile": {"name": "bob", "city": "Rome"}}),
    );
    assert_eq!(
        stack.field(&created, "profile"),
        json!({"name": "ann", "city": "Rome"})
    );
}

fn nobody_hands_a_document_to_someone_else(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let own = order(ANNS);
    for owner in [json!("bob"), Value::Null] {
        let gift = json!({"owner": owner});
        stack.refuses(ann(&stack).patch(&own, gift.clone()), given_away());
        stack.refuses(
            ann(&stack).put(&own, with(editable(ANNS), gift)),
            given_away(),
        );
    }
    ann(&stack)
        .patch(&own, json!({"owner": "ann", "qty": 8}))
        .send()
        .expect(200);
}

fn a_member_may_edit_the_members_but_not_leave_them(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({"writeFilter": {"members": "@user._id"}}));
    stack.seed("orders", json!([{"_id": oid(7), "members": ["ann"]}]));
    let set = |members| ann(&stack).patch(&order(7), json!({"members": members}));
    stack.refuses(set(json!(["bob"])), given_away());
    set(json!(["bob", "ann"])).send().expect(200);
    assert_eq!(stack.field(&order(7), "members"), json!(["bob", "ann"]));
}

fn a_literal_condition_tests_only_the_stored_document(backend: Backend) {
    let stack = drafts(backend);
    let set = |status| ann(&stack).patch(&order(ANNS), json!({"status": status}));
    set("sent").send().expect(200);
    stack.refuses(set("draft"), not_found());
    stack.refuses(ann(&stack).delete(&order(ANNS)), not_found());
    assert_eq!(ann(&stack).read(&order(ANNS))["status"], "sent");
}

fn a_write_filter_spares_plain_inserts(backend: Backend) {
    let stack = drafts(backend);
    let created = ann(&stack).create("orders", json!({"status": "sent"}));
    assert_eq!(stack.field(&created, "status"), "sent");
}

fn a_create_must_match_its_grants_whole_filter(backend: Backend) {
    let conditions = json!({"owner": "$CURRENT_USER", "qty": {"$ne": 10}});
    let permission = json!({"role_Id": "user", "collection": "orders", "action": "create", "conditions": conditions});
    let stack = Stack::new(backend, json!({"permissions": [permission]}));
    for document in [
        json!({"owner": "bob"}),
        json!({"qty": 1}),
        json!({"owner": "ann", "qty": 10}),
    ] {
        stack.refuses(ann(&stack).post("orders", document), not_creatable());
    }
    if stack.kind != Kind::Restheart {
        // A schema could cast this to 10.
        stack.refuses(
            ann(&stack).post("orders", json!({"owner": "ann", "qty": "10"})),
            undecided("orders", "qty"),
        );
    }
    ann(&stack).create("orders", json!({"owner": "ann", "qty": 9}));
}

fn write_responses_are_masked(backend: Backend) {
    let stack = shop::open(backend);
    let created = ann(&stack)
        .post("orders", json!({"pin": "pin-new"}))
        .send()
        .expect(201);
    let patched = ann(&stack)
        .patch(&order(ANNS), json!({"qty": 1}))
        .send()
        .expect(200);
    let replaced = ann(&stack)
        .put(&order(ANNS), editable(ANNS))
        .send()
        .expect(200);
    for response in [&created, &patched, &replaced] {
        assert!(!response.text().contains("pin"), "{response:?}");
    }
    if stack.kind == Kind::Restify {
        assert_eq!(plain(&patched.json()), shown(ANNS));
    }
}

fn time_and_random_stamps_are_stored_with_their_types(backend: Backend) {
    let stamps =
        json!({"due": "@now", "token": "@rnd(64)", "level": "@user.level", "tags": "@user.roles"});
    let stack = shop::with_restrictions(backend, json!({"mergeRequest": stamps}));
    let caller = stack.claiming(json!({"sub": "ann", "roles": ["user"], "level": 3}));
    caller.create("orders", json!({"token": "mine"}));
    let created = &stack.snapshot()["orders"][5];
    assert!(created["due"]["$date"].is_string(), "{created}");
    assert_eq!(created["token"].as_str().unwrap().len(), 16);
    assert_eq!(
        (&created["level"], &created["tags"]),
        (&json!(3), &json!(["user"]))
    );
}

fn concurrent_writers_cannot_both_pass_one_condition(backend: Backend) {
    let stack = drafts(backend);
    let send = |n| ann(&stack).patch(&order(ANNS), json!({"status": "sent", "qty": n}));
    let requests: Vec<_> = (0..8).map(send).collect();
    let statuses: Vec<_> = thread::scope(|scope| {
        let running: Vec<_> = (requests.into_iter())
            .map(|request| scope.spawn(|| request.send().status))
            .collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    let winner = stack.field(&order(ANNS), "qty");
    let expected: Vec<_> = (0..8)
        .map(|n| if winner == n { 200 } else { 404 })
        .collect();
    assert_eq!(statuses, expected);
}

/// Users may change their orders only while these are drafts.
fn drafts(backend: Backend) -> Stack {
    shop::changed(
        backend,
        json!({"writeFilter": {"owner": "@user._id", "status": "draft"}}),
    )
}
