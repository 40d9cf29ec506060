//! RESTHeart's update operators, write modes and bulk updates.

use serde_json::{Value, json};

use crate::support::refusal::{
    bad_parameter, disturbs, forbidden, given_away, hidden_field, no_rule, not_creatable,
    not_found, unenforceable, withheld, would_erase,
};
use crate::support::shop::{self, ANNS, BOBS, MISSING, ann, order, stored, with};
use crate::support::stack::on_backend;
use crate::support::{Backend, oid};

on_backend!(restheart, Restheart:
    update_operators_work_on_visible_fields,
    an_operator_cannot_read_or_move_a_hidden_field,
    no_operator_gives_a_document_away,
    no_spelling_of_a_key_beats_a_stamp,
    an_update_pipeline_is_refused,
    mongodbs_errors_are_withheld,
    a_replace_keeps_the_types_of_hidden_values,
    if_match_guards_a_write,
    a_write_mode_needs_its_flag,
    an_upsert_is_checked_as_what_it_turns_out_to_be,
    an_upsert_that_creates_must_match_the_filter,
    a_post_with_a_write_mode_is_a_checked_replace,
    a_write_mode_does_not_get_past_a_route_deny,
    a_capability_on_a_collection_does_not_replace_its_documents,
    a_bulk_patch_changes_and_counts_only_the_callers,
    a_bulk_patch_is_checked_without_seeing_the_documents,
    a_bulk_write_still_needs_the_clients_own_filter,
);

fn update_operators_work_on_visible_fields(backend: Backend) {
    let stack = shop::open(backend);
    for body in [
        "{'$inc': {'qty': 2}, 'title': 'x'}",
        r#"{"$mul": {"qty": 2}, "$unset": {"status": ""}, "$rename": {"title": "name"}}"#,
        r#"{"$push": {"tags": {"$each": ["a", "b"]}, "items": {"sku": "b"}}}"#,
        r#"{"$addToSet": {"tags": "c"}, "$set": {"items.0.sku": "z", "profile.city": "Rome"}}"#,
        r#"{"$pull": {"tags": "a"}, "$max": {"qty": 4}}"#,
    ] {
        ann(&stack)
            .request("PATCH", &order(ANNS))
            .json(body)
            .send()
            .expect(200);
    }
    let expected = json!({
        "_id": oid(ANNS), "owner": "ann", "item": "tea", "qty": 6, "name": "x", "pin": "pin-1",
        "tags": ["b", "c"], "profile": {"city": "Rome", "pin": "inner"},
        "items": [{"sku": "z", "cost": 7}, {"sku": "b"}],
    });
    assert_eq!(stack.document(&order(ANNS)), expected);
}

fn an_operator_cannot_read_or_move_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    let patch = |body| ann(&stack).patch(&order(ANNS), body);
    for (operator, operand, field) in [
        ("$rename", json!({"pin": "title"}), "pin"),
        ("$rename", json!({"profile": "title"}), "profile"),
        ("$max", json!({"pin": "m"}), "pin"),
        ("$inc", json!({"items.0.cost": 1}), "items.0.cost"),
        ("$pull", json!({"items": {"cost": 7}}), "items"),
        (
            "$addToSet",
            json!({"items": {"sku": "a", "cost": 7}}),
            "items",
        ),
        (
            "$push",
            json!({"items": {"$each": [], "$sort": {"cost": 1}}}),
            "items",
        ),
        ("$set", json!({"pin.x": 1}), "pin.x"),
    ] {
        let message = format!("`{operator}` on `{field}` depends on a field that may not be read");
        stack.refuses(patch(json!({operator: operand})), forbidden(&message));
    }
    stack.refuses(
        patch(json!({"$unset": {"profile": 1}})),
        would_erase("profile"),
    );
}

fn no_operator_gives_a_document_away(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    for body in [
        json!({"$set": {"owner": "bob"}}),
        json!({"$unset": {"owner": 1}}),
        json!({"$rename": {"item": "owner"}}),
        json!({"$rename": {"owner": "title"}}),
        json!({"$max": {"owner": "bob"}}),
        json!({"$currentDate": {"owner": true}}),
    ] {
        stack.refuses(ann(&stack).patch(&order(ANNS), body), given_away());
    }
    let form = ann(&stack)
        .request("PATCH", &order(ANNS))
        .form(&[("$set", "{owner: 'bob'}")]);
    stack.refuses(form, given_away());
}

fn no_spelling_of_a_key_beats_a_stamp(backend: Backend) {
    let stack = shop::open(backend);
    stack.refuses(
        ann(&stack).post("orders", json!({"$currentDate": {"owner": true}})),
        disturbs("owner"),
    );
    for key in ["owner.", ".owner", "owner.."] {
        stack
            .unchanged_by(ann(&stack).post("orders", json!({key: "bob"})))
            .expect(400);
    }
    ann(&stack)
        .patch(&order(ANNS), json!({"$set": {"owner": "bob"}}))
        .send()
        .expect(200);
    assert_eq!(stack.document(&order(ANNS)), stored(ANNS));
    let created = ann(&stack).create("orders", json!({"$currentDate": {"due": true}}));
    assert!(stack.field(&created, "due").is_string());
}

fn an_update_pipeline_is_refused(backend: Backend) {
    let stack = shop::open(backend);
    let message = "a list or an update pipeline is not allowed when the policy restricts this request; send one JSON object";
    for path in [&order(ANNS), "orders/*?filter=%7Bqty:1%7D"] {
        stack.refuses(
            ann(&stack).patch(path, json!([{"$set": {"item": "$pin"}}])),
            unenforceable(message),
        );
    }
}

fn mongodbs_errors_are_withheld(backend: Backend) {
    let stack = shop::open(backend);
    stack.refuses(
        ann(&stack).patch(&order(ANNS), json!({"items.sku": "b"})),
        withheld(500),
    );
}

fn a_replace_keeps_the_types_of_hidden_values(backend: Backend) {
    let stack = shop::open(backend);
    let pin = json!({
        "long": {"$numberLong": "9007199254740993"}, "double": 2.0, "decimal": {"$numberDecimal": "1.10"},
        "date": {"$date": "2030-01-02T03:04:05.678Z"}, "id": {"$oid": oid(8)},
        "binary": {"$binary": {"base64": "YWJj", "subType": "00"}},
    });
    stack.seed(
        "orders",
        json!([{"_id": oid(7), "owner": "ann", "pin": pin}]),
    );
    let before = stack.snapshot()["orders"][5]["pin"].to_string();
    ann(&stack)
        .put(&order(7), json!({"qty": 1}))
        .send()
        .expect(200);
    assert_eq!(stack.snapshot()["orders"][5]["pin"].to_string(), before);
}

fn if_match_guards_a_write(backend: Backend) {
    let stack = shop::open(backend);
    let read = ann(&stack).get(&order(ANNS)).send().expect(200);
    let put = ann(&stack)
        .put(&order(ANNS), read.json())
        .header("If-Match", read.header("etag").unwrap());
    put.clone().send().expect(200);
    stack.refuses(put, withheld(412));
}

fn a_write_mode_needs_its_flag(backend: Backend) {
    let stack = shop::changed(backend, json!({"allowWriteMode": false}));
    let put = |query| ann(&stack).put(&format!("{}?{query}", order(MISSING)), json!({"qty": 1}));
    for query in ["wm=upsert", "writeMode=UPSERT"] {
        stack.refuses(
            put(query),
            forbidden("choosing a write mode with `wm` is not allowed"),
        );
    }
    stack.refuses(
        put("wm=other"),
        bad_parameter("wm", "it must be insert, update or upsert"),
    );
    stack.refuses(
        put("wm=insert&writeMode=update"),
        bad_parameter("wm", "the write mode is given more than once"),
    );
}

fn an_upsert_is_checked_as_what_it_turns_out_to_be(backend: Backend) {
    let stack = shop::open(backend);
    let upsert = |method, n, body: Value| {
        ann(&stack)
            .request(method, &format!("{}?wm=upsert", order(n)))
            .json(body)
    };
    for (method, free) in [("PUT", 7), ("PATCH", 8)] {
        let body = || json!({"qty": 8, "owner": "bob", "items": [{"sku": "a"}]});
        stack.refuses(upsert(method, BOBS, body()), not_found());
        upsert(method, free, body()).send().expect(201);
        assert_eq!(
            stack.document(&order(free)),
            with(body(), json!({"_id": oid(free), "owner": "ann"}))
        );
        upsert(method, ANNS, body()).send().expect(200);
        assert_eq!(stack.field(&order(ANNS), "pin"), "pin-1");
    }
    for expected in [(201, 2), (200, 4)] {
        let status = upsert("PATCH", MISSING, json!({"$inc": {"qty": 2}}))
            .send()
            .status;
        assert_eq!(
            (status, stack.field(&order(MISSING), "qty")),
            (expected.0, expected.1.into())
        );
    }
}

fn an_upsert_that_creates_must_match_the_filter(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    for method in ["PUT", "PATCH"] {
        let upsert = |body| {
            ann(&stack)
                .request(method, &format!("{}?wm=upsert", order(MISSING)))
                .json(body)
        };
        stack.refuses(upsert(json!({"owner": "bob"})), not_creatable());
        stack.refuses(upsert(json!({"qty": 1})), not_creatable());
    }
    let own = ann(&stack).put(
        &format!("{}?wm=upsert", order(MISSING)),
        json!({"owner": "ann"}),
    );
    own.send().expect(201);
}

fn a_post_with_a_write_mode_is_a_checked_replace(backend: Backend) {
    let stack = shop::open(backend);
    let body = |n| json!({"_id": {"$oid": oid(n)}, "qty": 8, "items": [{"sku": "a"}]});
    let post = |mode, n| ann(&stack).post(&format!("orders?wm={mode}"), body(n));
    stack.cannot_tell(post("update", BOBS), post("update", MISSING));
    stack.refuses(post("upsert", BOBS), not_found());
    post("update", ANNS).send().expect(200);
    assert_eq!(stack.field(&order(ANNS), "pin"), "pin-1");
    assert_eq!(stack.field(&order(ANNS), "qty"), 8);
    post("upsert", MISSING).send().expect(201);
    assert_eq!(stack.field(&order(MISSING), "owner"), "ann");
}

fn a_write_mode_does_not_get_past_a_route_deny(backend: Backend) {
    let role = |id, path: &str, action| json!({"_id": id, "permissions": [{"path": "/*", "action": "*", "allow": true}, {"path": path, "action": action, "allow": false}]});
    let roles = [
        role("no-put", "/routes/orders/*", "put"),
        role("not-bobs", &format!("/routes/{}", order(BOBS)), "*"),
    ];
    let stack = shop::with_policy(backend, json!({"roles": roles}));
    let post = |role, query, n| {
        stack
            .user("ann", &[role])
            .post(&format!("orders{query}"), json!({"_id": {"$oid": oid(n)}}))
    };
    for role in ["no-put", "not-bobs"] {
        for query in ["?wm=update", "?wm=upsert"] {
            stack.refuses(post(role, query, BOBS), no_rule());
        }
    }
    post("no-put", "", MISSING).send().expect(201);
}

fn a_capability_on_a_collection_does_not_replace_its_documents(backend: Backend) {
    let role = |id, path| json!({"_id": id, "capabilities": [{"op": "write", "path": path}]});
    let stack = shop::with_policy(
        backend,
        json!({"roles": [role("list", "orders"), role("all", "orders/{...}")]}),
    );
    let post = |role| {
        stack
            .user("ann", &[role])
            .post("orders?wm=update", json!({"_id": {"$oid": oid(BOBS)}}))
    };
    stack.refuses(post("list"), no_rule());
    post("all").send().expect(200);
}

fn a_bulk_patch_changes_and_counts_only_the_callers(backend: Backend) {
    let stack = shop::open(backend);
    let patch = |body| {
        ann(&stack)
            .patch("orders/*", body)
            .query("filter", "{item:'tea'}")
            .send()
            .expect(200)
            .json()
    };
    let counts = patch(json!({"status": "sent", "owner": "bob"}));
    assert_eq!(
        (&counts["matched"], &counts["modified"]),
        (&json!(2), &json!(2))
    );
    let sent = |n| with(stored(n), json!({"status": "sent"}));
    assert_eq!(
        stack.stored("orders"),
        [sent(1), stored(2), sent(3), stored(4), stored(5)]
    );
    // `modified` would say whether the guess was right.
    let counts = patch(json!({"pin": "pin-1"}));
    assert_eq!(
        (&counts["matched"], counts.get("modified")),
        (&json!(2), None)
    );
}

fn a_bulk_patch_is_checked_without_seeing_the_documents(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let patch = |filter, body| ann(&stack).patch("orders/*", body).query("filter", filter);
    stack.refuses(patch("{qty:1}", json!({"owner": "bob"})), given_away());
    stack.refuses(
        patch("{qty:1}", json!({"profile": {"city": "Rome"}})),
        would_erase("profile"),
    );
    stack.refuses(
        patch("{pin:'pin-1'}", json!({"qty": 8})),
        hidden_field("filter", "pin"),
    );
    patch("{qty:1}", json!({"profile.city": "Rome"}))
        .send()
        .expect(200);
    assert_eq!(
        stack.field(&order(ANNS), "profile"),
        json!({"city": "Rome", "pin": "inner"})
    );
}

fn a_bulk_write_still_needs_the_clients_own_filter(backend: Backend) {
    let stack = shop::changed(backend, json!({"allowBulkPatch": false}));
    for path in ["orders/*", "orders/*?filter=%7B%7D"] {
        stack.refuses(
            ann(&stack).delete(path),
            bad_parameter("filter", "a bulk write needs one"),
        );
    }
    let patch = ann(&stack).patch("orders/%2A?filter=%7Bqty:1%7D", json!({"qty": 8}));
    stack.refuses(patch, forbidden("bulk updates are not allowed"));
}
