//! RESTHeart's accounts, races, indexes, pipelines and schemas, with no gateway before them.

use serde_json::{Value, json};

use crate::dialect::direct::{anns, bobs, seed};
use crate::support::restheart::{
    Account, Listener, Transport, define, define_stream_by, ignore_case_in_orders,
    index_items_with_pin, item_of, order_for_both, require_pin_for_large_orders, upload,
};
use crate::support::stack::on_backend;
use crate::support::{Backend, oid};

on_backend!(restheart, Restheart:
    a_write_whose_document_stops_matching_is_200_all_the_same,
    a_filter_that_fails_stops_a_write,
    a_foreign_etag_fails_a_read_by_id_but_not_a_list,
    an_upload_with_a_taken_id_leaves_its_chunk,
    a_hint_of_a_partial_index_selects_by_its_filter,
    a_default_collation_applies_to_all_but_patterns,
    an_unbound_variable_skips_an_optional_stage,
    streams_whose_variables_have_one_hash_code_share_a_cursor,
    a_schema_judges_the_whole_document_but_no_bulk_patch,
);

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn only_a_plain_password_in_json_is_hashed() {
    for (method, body, stored) in [
        ("PATCH", json!({"password": "p"}), Some("hashed")),
        (
            "PATCH",
            json!({"password": "p", "$inc": {"n": 1}}),
            Some("hashed"),
        ),
        ("PATCH", json!({"$set": {"password": "p"}}), Some("p")),
        ("PATCH", json!([{"$set": {"password": "p"}}]), Some("p")),
        ("PUT", json!({"password": "p"}), Some("hashed")),
        ("PUT", json!({"name": "Anna"}), None),
    ] {
        let account = Account::with_password("old");
        account
            .direct
            .request(method, &account.path)
            .json(&body)
            .send()
            .expect(200);
        assert_eq!(account.password().as_deref(), stored, "{method} {body}");
    }
    let account = Account::with_password("old");
    account
        .direct
        .patch(&account.path)
        .form(&[("password", "form")])
        .send()
        .expect(200);
    assert_eq!(account.password().unwrap(), "form");
    let bulk = account
        .direct
        .patch("/users/*")
        .query("filter", json!({"_id": account.id}));
    bulk.json(json!({"password": "bulk"})).send().expect(200);
    assert_eq!(account.password().unwrap(), "bulk");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_hash_that_is_sent_back_is_hashed_again() {
    let account = Account::with_password("$2a$04$stored");
    let put = account
        .direct
        .put(&account.path)
        .json(json!({"password": "$2a$04$stored"}));
    put.send().expect(200);
    assert_ne!(
        account.stored().get_str("password").unwrap(),
        "$2a$04$stored"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn in_a_posted_list_a_hash_lands_on_an_earlier_account_that_has_no_password() {
    let [first, second] = [Account::free(), Account::free()];
    let list = json!([{"_id": first.id}, {"_id": second.id, "password": "p"}]);
    first.direct.post("/users").json(list).send().expect(200);
    assert_eq!(
        [first.password().unwrap(), second.password().unwrap()],
        ["hashed", "p"]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_password_is_never_served_yet_a_filter_inside_and_tests_it() {
    let account = Account::with_password("old");
    let served = json!({"_id": account.id, "name": "Ann"});
    assert_eq!(account.direct.get(&account.path).send().json(), served);
    let list = |filter| account.direct.get("/users").query("filter", filter).send();
    let both = json!({"_id": account.id, "password": "old"});
    assert_eq!(list(json!({"$and": [both]})).json(), json!([served]));
    list(both).expect(403);
}

fn a_write_whose_document_stops_matching_is_200_all_the_same(restheart: Backend) {
    let [_, path] = seed(&restheart);
    // RESTHeart tests the filter twice. One time in four this matches only at first.
    let fickle = json!({"$expr": {"$lt": [{"$rand": {}}, 0.5]}});
    for method in ["PUT", "PATCH"] {
        let is_lost = |n| {
            let item = format!("{method} {n}");
            let write = restheart
                .direct
                .request(method, &path)
                .query("filter", &fickle);
            write.json(json!({"item": item})).send().status == 200
                && bobs(&restheart)["item"] != item
        };
        assert!((0..200).any(is_lost), "{method}");
    }
}

fn a_filter_that_fails_stops_a_write(restheart: Backend) {
    let [_, path] = seed(&restheart);
    let before = restheart.snapshot();
    let failing = json!({"$expr": {"$divide": [1, {"$cond": ["$owner", 0, 1]}]}});
    for method in ["PUT", "PATCH"] {
        let write = restheart
            .direct
            .request(method, &path)
            .query("filter", &failing);
        let failed = write.json(json!({"qty": 1})).send().expect(400);
        assert!(failed.text().contains("$divide by zero"), "{failed:?}");
    }
    assert_eq!(restheart.snapshot(), before);
}

fn a_foreign_etag_fails_a_read_by_id_but_not_a_list(restheart: Backend) {
    for (id, etag) in [
        ("text", json!("v1")),
        ("number", json!(1)),
        ("null", Value::Null),
    ] {
        let document = json!({"_id": id, "owner": "bob", "_etag": etag});
        restheart.seed("bots", json!([document]));
        let by_id = restheart.direct.get(format!("/bots/{id}"));
        by_id.clone().send().expect(500);
        by_id.params(anns(&restheart)).send().expect(404);
        let list = restheart
            .direct
            .get("/bots")
            .query("filter", json!({"_id": id}));
        assert_eq!(list.send().json(), json!([document]));
    }
}

fn an_upload_with_a_taken_id_leaves_its_chunk(restheart: Backend) {
    restheart.direct.put("/scans.files").send().expect(201);
    let post = |content| {
        upload(
            restheart.direct.post("/scans.files"),
            json!({"_id": "f"}),
            content,
        )
        .send()
    };
    post(b"").expect(201);
    assert_eq!(restheart.stored("scans.chunks").len(), 0);
    post(b"xyz").expect(409);
    assert_eq!(restheart.stored("scans.chunks")[0]["files_id"], "f");
}

fn a_hint_of_a_partial_index_selects_by_its_filter(restheart: Backend) {
    seed(&restheart);
    index_items_with_pin(&restheart, "a");
    let list = |hint| restheart.direct.get("/orders").query("hint", hint).send();
    for hint in ["some", "+item", "{item: 1}"] {
        assert_eq!(restheart.ids(&list(hint)), [oid(2)], "{hint}");
    }
    list("none").expect(400);
}

fn a_default_collation_applies_to_all_but_patterns(restheart: Backend) {
    ignore_case_in_orders(&restheart);
    restheart.seed("orders", json!([{"owner": "ann"}, {"owner": "Ann"}]));
    for (filter, total) in [
        (json!({"owner": "ann"}), 2),
        (json!({"$expr": {"$eq": ["a", "A"]}}), 2),
        (json!({"owner": {"$regex": "^ann$"}}), 1),
    ] {
        let size = restheart
            .direct
            .get("/orders/_size")
            .query("filter", &filter);
        assert_eq!(restheart.total(&size.send()), total, "{filter}");
    }
}

fn an_unbound_variable_skips_an_optional_stage(restheart: Backend) {
    seed(&restheart);
    let stage = json!({"$match": {"owner": {"$var": "who"}}});
    define(
        &restheart,
        "aggrs",
        json!([{"$ifvar": ["who", stage]}, {"$limit": 9}]),
    );
    let run = |variables| {
        restheart
            .direct
            .get("/orders/_aggrs/a")
            .query("avars", variables)
            .send()
    };
    assert_eq!(restheart.ids(&run(json!({"who": "bob"}))), [oid(2)]);
    assert_eq!(
        restheart.ids(&run(json!({"who": {"$symbol": "bob"}}))),
        [oid(2)]
    );
    assert_eq!(restheart.ids(&run(json!({}))), [oid(1), oid(2)]);
    // With `aggregation-check-operators` off.
    assert_eq!(
        restheart.ids(&run(json!({"who": {"$ne": "bob"}}))),
        [oid(1)]
    );
}

fn streams_whose_variables_have_one_hash_code_share_a_cursor(restheart: Backend) {
    define_stream_by(&restheart, "owner");
    let listen = |owner: &str, transport| {
        let request = restheart
            .direct
            .get("/orders/_streams/a")
            .query("avars", json!({"owner": owner}));
        let mut listener = Listener::open(&restheart.direct, request, transport);
        listener.until(&item_of("Aa"), || order_for_both(&restheart));
        listener
    };
    let first = listen("Aa", Transport::Events);
    assert!(first.heard.contains("event:change"), "{}", first.heard);
    for transport in Transport::ALL {
        let heard = listen("BB", transport).heard;
        assert!(!heard.contains(&item_of("BB")), "{heard}");
    }
}

fn a_schema_judges_the_whole_document_but_no_bulk_patch(restheart: Backend) {
    let [own, other] = seed(&restheart);
    require_pin_for_large_orders(&restheart, "z");
    let (direct, large, before) = (&restheart.direct, json!({"qty": 9}), restheart.snapshot());
    direct.patch(&other).json(&large).send().expect(400);
    let whole = json!({"pin": "a", "qty": 9});
    direct.put(&other).json(&whole).send().expect(400);
    direct
        .post("/orders")
        .json(json!([whole]))
        .send()
        .expect(400);
    assert_eq!(restheart.snapshot(), before);
    direct.patch(own).json(&large).send().expect(200);
    let bulk = direct
        .patch("/orders/*")
        .query("filter", json!({"owner": "bob"}));
    bulk.json(large).send().expect(200);
    assert_eq!(bobs(&restheart)["qty"], 9);
}
