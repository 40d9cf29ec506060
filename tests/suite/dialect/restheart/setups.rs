//! RESTHeart with other writers, other mounts, and indexes, collations and schemas of its own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use mongodb::bson::{Document, doc, oid::ObjectId};
use serde_json::{Value, json};

use crate::support::refusal::{Refusal, forbidden, withheld};
use crate::support::restheart::{
    ignore_case_in_orders, index_items_with_pin, require_pin_for_large_orders, root, upload,
};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, editable, order, with};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Gateway, oid, user};

on_backend!(restheart, Restheart:
    a_write_that_loses_a_race_is_a_conflict,
    a_database_taken_for_a_collection_is_refused,
    a_hint_cannot_choose_an_index_that_is_partial_on_a_hidden_field,
    a_hint_passes_where_no_field_is_hidden,
    a_strangers_document_with_a_foreign_etag_looks_missing,
    ones_own_document_with_a_foreign_etag_can_be_replaced,
    an_upload_with_a_strangers_file_id_changes_nothing,
    a_file_id_is_checked_however_late_it_comes,
    a_field_named_password_can_be_filtered_outside_the_accounts,
    a_schema_error_does_not_quote_a_hidden_field,
    a_collation_does_not_make_two_users_one,
    an_empty_batch_stores_nothing,
    a_number_id_in_json_does_not_pass_a_deny,
    a_bulk_write_keeps_its_counts_in_every_representation,
);

fn a_write_that_loses_a_race_is_a_conflict(backend: Backend) {
    let stack = shop::open(backend);
    let write = |qty: u32| {
        let body = with(editable(ANNS), json!({"qty": qty}));
        let request = match qty % 3 {
            0 => ann(&stack).put(&order(ANNS), body),
            1 => ann(&stack)
                .patch(&order(ANNS), json!({"qty": qty}))
                .query("wm", "upsert"),
            _ => ann(&stack).post(
                "orders?wm=update",
                with(body, json!({"_id": {"$oid": oid(ANNS)}})),
            ),
        };
        (
            request.send().status,
            stack.field(&order(ANNS), "qty") == qty,
        )
    };
    let (orders, done) = (
        stack.database.collection::<Document>("orders"),
        AtomicBool::new(false),
    );
    let outcomes = thread::scope(|scope| {
        scope.spawn(|| {
            // Pauses of many lengths land in every part of a request, on a machine of any speed.
            for pause in (0..16)
                .cycle()
                .take(20_000)
                .take_while(|_| !done.load(Ordering::Relaxed))
            {
                let touch = doc! {"$set": {"_etag": ObjectId::new()}};
                orders.update_many(doc! {}, touch).run().unwrap();
                thread::sleep(Duration::from_millis(pause));
            }
        });
        let outcomes: Vec<_> = (100..250).map(write).collect();
        done.store(true, Ordering::Relaxed);
        outcomes
    });
    for outcome in &outcomes {
        assert!(matches!(outcome, (200, true) | (409, false)), "{outcome:?}");
    }
    assert!(outcomes.contains(&(409, false)));
    assert_eq!([10, 11, 12].map(write), [(200, true); 3]);
}

fn a_database_taken_for_a_collection_is_refused(backend: Backend) {
    backend.seed("orders", (1..=2).map(shop::stored).collect());
    let orders = format!("/{}/orders", backend.database.name());
    let etag = backend
        .direct
        .get("/orders")
        .send()
        .header("etag")
        .unwrap()
        .to_owned();
    let before_root = |more: &str| {
        let own = json!({"owner": "@user._id"});
        let mongo = json!({"readFilter": own, "writeFilter": own});
        let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/')", "mongo": mongo}]);
        let upstream = format!(
            "[[upstream]]\nurl = \"{}\"\ndialect = \"restheart\"\n{more}",
            root()
        );
        Gateway::with_policy(&upstream, json!({"acl": acl}))
    };
    let (gateway, token, before) = (before_root(""), user("ann", &["user"]), backend.snapshot());
    let database = format!("/{}", backend.database.name());
    for request in [
        gateway.delete(&orders).header("If-Match", &etag),
        gateway.patch(&orders).json(json!({"note": 1})),
        gateway.put(&orders).json(json!({"owner": "ann"})),
        gateway.get(format!("{orders}?rep=hal")),
        gateway.get(format!("{database}?rep=shal")),
        gateway.get(format!("{database}/_size")),
    ] {
        let response = request.bearer(&token).send();
        // Fails unless the error is the gateway's own.
        Refusal::of(&response);
        assert_eq!(backend.snapshot(), before, "{response:?}");
    }
    gateway.stderr().wait_for("`collections`");

    let gateway = before_root("collections = \"/{db}/{collection}\"\n");
    let own = gateway.delete(format!("{orders}/{}", oid(ANNS)));
    own.bearer(&token).send().expect(204);
}

fn a_hint_cannot_choose_an_index_that_is_partial_on_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    index_items_with_pin(&stack, "pin-3");
    for hint in ["item", "+item", "{item: 1}", "{_id: 1, item: 1}"] {
        stack.refuses(
            ann(&stack).get("orders").query("hint", hint),
            forbidden(
                "query parameter `hint` may name only `_id` while fields are hidden; leave it out",
            ),
        );
    }
    assert_eq!(ann(&stack).ids("orders?hint=_id"), [1, 3, 5].map(oid));
}

fn a_hint_passes_where_no_field_is_hidden(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": null}));
    index_items_with_pin(&stack, "pin-3");
    assert_eq!(ann(&stack).ids("orders?hint=item"), [oid(3)]);
}

fn a_strangers_document_with_a_foreign_etag_looks_missing(backend: Backend) {
    let stack = shop::open(backend);
    for etag in foreign_etags() {
        set_etags(&stack, etag);
        for method in ["GET", "PUT", "PATCH", "DELETE"] {
            let request = |n| match method {
                "GET" | "DELETE" => ann(&stack).request(method, &order(n)),
                _ => ann(&stack)
                    .request(method, &order(n))
                    .json(json!({"profile": {"city": "Rome"}})),
            };
            stack.cannot_tell(request(BOBS), request(MISSING));
        }
    }
}

fn ones_own_document_with_a_foreign_etag_can_be_replaced(backend: Backend) {
    let stack = shop::open(backend);
    for (qty, etag) in (10..).zip(foreign_etags()) {
        set_etags(&stack, etag);
        let changes = json!({"qty": qty});
        ann(&stack)
            .put(&order(ANNS), with(editable(ANNS), changes.clone()))
            .send()
            .expect(200);
        assert_eq!(
            stack.document(&order(ANNS)),
            with(shop::stored(ANNS), changes)
        );
    }
}

fn an_upload_with_a_strangers_file_id_changes_nothing(backend: Backend) {
    backend.direct.put("/scans.files").send().expect(201);
    let own = json!({"metadata.owner": "@user._id"});
    for mongo in [
        json!({"readFilter": own, "writeFilter": own, "mergeRequest": {"owner": "@user._id"}}),
        json!({"readFilter": own, "writeFilter": own}),
        json!({"writeFilter": own}),
        json!({}),
    ] {
        let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/')", "mongo": mongo}]);
        let gateway = Gateway::with_policy(&backend.upstream(), json!({"acl": acl}));
        let post = |owner: &str, id: &str, content| {
            let request = gateway.post("/scans.files").bearer(&user(owner, &["user"]));
            upload(request, json!({"_id": id, "owner": owner}), content).send()
        };
        // An empty file has no chunk for the stranger's to clash with.
        post("bob", "empty", b"").expect(201);
        post("bob", "full", b"abc").expect(201);
        let before = backend.snapshot();
        for id in ["empty", "full"] {
            post("ann", id, b"xyz").expect(409);
            assert_eq!(backend.snapshot(), before, "{id} under {mongo}");
        }
        post("ann", "free", b"xyz").expect(201);
        backend.clear("scans.files");
        backend.clear("scans.chunks");
    }
}

fn a_file_id_is_checked_however_late_it_comes(backend: Backend) {
    backend.direct.put("/scans.files").send().expect(201);
    let empty = upload(
        backend.direct.post("/scans.files"),
        json!({"_id": "empty"}),
        b"",
    );
    empty.send().expect(201);
    let stack = Stack::at_root(
        backend,
        json!({"acl": [{"roles": ["user"], "predicate": "true"}]}),
    );
    let contents = "x".repeat(3 << 20);
    let post = |metadata: &str| {
        let part = "--b\r\nContent-Disposition: form-data; name=";
        let body = format!(
            "{part}\"file\"; filename=\"a\"\r\n\r\n{contents}\r\n{part}\"metadata\"\r\n\r\n{metadata}\r\n--b--\r\n"
        );
        let request = ann(&stack).request("POST", "scans.files");
        request
            .header("Content-Type", "multipart/form-data; boundary=b")
            .body(body)
    };
    stack.unchanged_by(post(r#"{"_id": "empty"}"#)).expect(409);
    stack
        .unchanged_by(post(r#"{"_id": "other", "_id": "empty"}"#))
        .expect(400);
    post(r#"{"_id": "free"}"#).send().expect(201);
    let stored = ann(&stack)
        .get("scans.files/free/binary")
        .send()
        .expect(200);
    assert!(stored.text() == contents);
    let chunks = stack.database.collection::<Document>("scans.chunks");
    assert_eq!(
        chunks
            .count_documents(doc! {"files_id": "empty"})
            .run()
            .unwrap(),
        0
    );
}

fn a_field_named_password_can_be_filtered_outside_the_accounts(backend: Backend) {
    let stack = shop::open(backend);
    stack.seed(
        "orders",
        json!([with(shop::stored(7), json!({"password": "p"}))]),
    );
    for (test, ids) in [(json!("p"), &[7][..]), (json!(null), &[1, 3, 5])] {
        let list = ann(&stack)
            .get("orders")
            .query("filter", json!({"password": test}));
        assert_eq!(
            stack.ids(&list.send().expect(200)),
            Vec::from_iter(ids.iter().copied().map(oid))
        );
    }
}

/// The status does tell whether the hidden value fits, which docs/security.md says.
fn a_schema_error_does_not_quote_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    require_pin_for_large_orders(&stack, "pin-3");
    let large = json!({"qty": 9});
    stack.refuses(
        ann(&stack).patch(&order(ANNS), large.clone()),
        withheld(400),
    );
    stack.refuses(
        ann(&stack).put(&order(ANNS), with(editable(ANNS), large.clone())),
        withheld(400),
    );
    ann(&stack).patch(&order(3), large).send().expect(200);
    assert_eq!(stack.field(&order(3), "qty"), 9);
}

fn a_collation_does_not_make_two_users_one(backend: Backend) {
    ignore_case_in_orders(&backend);
    let stack = shop::open(backend);
    let other = with(shop::stored(7), json!({"owner": "Ann"}));
    stack.seed("orders", json!([other]));
    let ann = ann(&stack);
    assert_eq!(ann.ids("orders"), [1, 3, 5].map(oid));
    assert_eq!(ann.count("orders"), 3);
    stack.cannot_tell(ann.get(&order(7)), ann.get(&order(MISSING)));
    for method in ["PUT", "PATCH", "DELETE"] {
        let write = |n| ann.request(method, &order(n)).json(json!({"qty": 0}));
        stack.cannot_tell(write(7), write(MISSING));
    }
    let all = stack.filter(json!({"status": "draft"}));
    let patch = ann.patch("orders/*", json!({"qty": 0})).params(all.clone());
    assert_eq!(patch.send().expect(200).json()["matched"], 3);
    ann.delete("orders/*").params(all).send().expect(200);
    assert_eq!(admin(&stack).ids("orders"), [2, 4, 7].map(oid));
    assert_eq!(stack.document(&order(7)), other);
}

fn a_bulk_write_keeps_its_counts_in_every_representation(backend: Backend) {
    let stack = shop::open(backend);
    for (qty, (query, counts)) in (10..).zip([
        ("rep=s", ""),
        ("rep=shal", ""),
        ("rep=hal", "/_embedded/rh:result/0"),
        ("rep=hal&hal=f", "/_embedded/rh:result/0"),
    ]) {
        let patch = ann(&stack).patch(&format!("orders/*?{query}"), json!({"qty": qty}));
        let patched = patch
            .query("filter", "{status: 'draft'}")
            .send()
            .expect(200);
        assert_eq!(patched.json().pointer(counts).unwrap()["modified"], 3);
        // Full HAL repeats the filter in a link.
        assert!(!patched.text().contains("owner"), "{patched:?}");

        let posted = ann(&stack).post(
            &format!("orders?{query}"),
            json!([{"_id": format!("new-{qty}")}]),
        );
        let posted = posted.send().expect(200);
        assert_eq!(posted.json().pointer(counts).unwrap()["inserted"], 1);
        assert!(
            posted.text().contains(&format!("/orders/new-{qty}")),
            "{posted:?}"
        );
    }
}

/// What another program might keep in `_etag`, where RESTHeart expects an ObjectId.
fn foreign_etags() -> [Value; 3] {
    [json!("v1"), json!(1), Value::Null]
}

fn set_etags(stack: &Stack, etag: Value) {
    let etag = mongodb::bson::Bson::try_from(etag).unwrap();
    let orders = stack.database.collection::<Document>("orders");
    orders
        .update_many(doc! {}, doc! {"$set": {"_etag": etag}})
        .run()
        .unwrap();
}

fn an_empty_batch_stores_nothing(backend: Backend) {
    let stack = shop::open(backend);
    stack
        .unchanged_by(ann(&stack).post("orders", json!([])))
        .expect(400);
}

fn a_number_id_in_json_does_not_pass_a_deny(backend: Backend) {
    backend.seed("bots", json!([{"_id": 7}, {"_id": 8}]));
    let acl = json!([{"roles": ["user"], "predicate": "not path('/bots/7')"}]);
    let stack = Stack::at_root(backend, json!({"acl": acl}));
    let get = |id| ann(&stack).get(&format!("bots/{id}?id_type=number")).send();
    for id in ["NumberLong(7)", "%7B%22$numberInt%22:%227%22%7D", "7,a:1"] {
        get(id).expect(400);
    }
    get("8").expect(200);
}
