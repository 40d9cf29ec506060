//! What the backends do with no gateway before them: the facts on which the dialects rely.
//!
//! If an upgrade breaks one of these, the dialect needs another look. The RESTHeart cases pin a
//! real 9.5.2, and hold the stand-in to it.

mod eve;
mod restheart;
mod restify;

use serde_json::{Value, json};

use crate::support::{Backend, Kind, Params, oid, on_frameworks};

on_frameworks!(
    a_filter_limits_lists_and_counts,
    sorting_paging_and_projection_work_together,
    sorting_reveals_a_field_that_is_projected_away,
    only_eve_ignores_a_filter_on_get_by_id,
    only_restheart_applies_a_filter_to_updates_by_id,
    only_restheart_applies_a_filter_to_delete_by_id,
    only_eve_ignores_a_filter_on_bulk_delete,
    a_filter_does_not_limit_an_insert,
    a_repeated_filter_is_joined_or_dropped_or_refused,
    only_restify_merges_a_put,
    only_restheart_replaces_a_nested_object_on_patch,
    only_eve_creates_on_put,
    only_eve_minds_the_case_of_object_ids,
    only_restify_refuses_forms,
    a_field_outside_the_schema_is_stored_or_refused_or_dropped,
    only_eve_hides_a_field_outside_the_schema_yet_all_filter_on_it,
    every_type_in_the_schema_survives_a_round_trip,
    databases_are_private,
);

fn a_filter_limits_lists_and_counts(backend: Backend) {
    seed(&backend);
    let get = |path| backend.direct.get(path).params(anns(&backend)).send();
    assert_eq!(backend.ids(&get(backend.path("orders"))), [oid(1)]);
    assert_eq!(backend.total(&get(backend.count_path("orders"))), 1);
}

fn sorting_paging_and_projection_work_together(backend: Backend) {
    let orders = (1..=5).map(|n| json!({"_id": oid(n), "qty": n, "item": "tea"}));
    backend.seed("orders", orders.collect());
    let request = backend.direct.get(backend.path("orders"));
    let page = (request.params(backend.sort("qty", -1)))
        .params(backend.page(2, 2))
        .params(backend.projection(json!({"qty": 1})));
    let expected = [3, 2].map(|n| json!({"_id": oid(n), "qty": n}));
    assert_eq!(backend.documents(&page.send()), expected);
}

fn sorting_reveals_a_field_that_is_projected_away(backend: Backend) {
    seed(&backend);
    for (direction, first) in [(1, "bob"), (-1, "ann")] {
        let request = backend.direct.get(backend.path("orders"));
        let list = (request.params(backend.sort("pin", direction)))
            .params(backend.projection(json!({"pin": 0})));
        let documents = backend.documents(&list.send());
        assert_eq!(documents[0]["owner"], first);
        assert_eq!(documents[0].get("pin"), None);
    }
}

fn only_eve_ignores_a_filter_on_get_by_id(backend: Backend) {
    let [own, other] = seed(&backend);
    let get = |path| backend.direct.get(path).params(anns(&backend)).send();
    get(own).expect(200);
    get(other).expect(if backend.kind == Kind::Eve { 200 } else { 404 });
}

fn only_restheart_applies_a_filter_to_updates_by_id(backend: Backend) {
    seed(&backend);
    for (method, owner) in [("PATCH", "cy"), ("PUT", "di")] {
        let response = (backend.direct)
            .request(method, backend.item_path("orders", &oid(2)))
            .params(anns(&backend))
            .headers(backend.if_match("orders", &oid(2)))
            .json(json!({"owner": owner}));
        let (status, stored) = match backend.kind {
            Kind::Restheart => (404, "bob"),
            Kind::Eve | Kind::Restify => (200, owner),
            other => unreachable!("{other:?}"),
        };
        response.send().expect(status);
        assert_eq!(bobs(&backend)["owner"], stored);
    }
}

fn only_restheart_applies_a_filter_to_delete_by_id(backend: Backend) {
    let [_, other] = seed(&backend);
    let request = backend.direct.delete(other).params(anns(&backend));
    let response = request.headers(backend.if_match("orders", &oid(2))).send();
    let expected = match backend.kind {
        Kind::Restheart => (404, 2),
        Kind::Eve | Kind::Restify => (204, 1),
        other => unreachable!("{other:?}"),
    };
    assert_eq!((response.status, backend.stored("orders").len()), expected);
}

fn only_eve_ignores_a_filter_on_bulk_delete(backend: Backend) {
    seed(&backend);
    let expected = match backend.kind {
        Kind::Restheart => (200, vec![bobs(&backend)]),
        Kind::Eve => (204, vec![]),
        Kind::Restify => (204, vec![bobs(&backend)]),
        other => unreachable!("{other:?}"),
    };
    let request = backend.direct.delete(backend.bulk_path("orders"));
    let response = request.params(anns(&backend)).send();
    assert_eq!((response.status, backend.stored("orders")), expected);
}

fn a_filter_does_not_limit_an_insert(backend: Backend) {
    let request = backend.direct.post(backend.path("orders"));
    let request = request.params(anns(&backend)).json(json!({"owner": "bob"}));
    let id = backend.created_id(&request.send());
    assert_eq!(
        backend.stored("orders"),
        [json!({"_id": id, "owner": "bob"})]
    );
}

fn a_repeated_filter_is_joined_or_dropped_or_refused(backend: Backend) {
    seed(&backend);
    let response = (backend.direct.get(backend.path("orders")))
        .params(backend.filter(json!({"item": "tea"})))
        .params(anns(&backend))
        .send();
    match backend.kind {
        Kind::Restheart => assert_eq!(backend.ids(&response), [oid(1)]),
        Kind::Eve => assert_eq!(backend.ids(&response), [oid(1), oid(2)]),
        Kind::Restify => assert_eq!(response.status, 400),
        other => unreachable!("{other:?}"),
    }
}

fn only_restify_merges_a_put(backend: Backend) {
    let [_, other] = seed(&backend);
    let put = backend.direct.put(other).json(json!({"owner": "bob"}));
    put.headers(backend.if_match("orders", &oid(2)))
        .send()
        .expect(200);
    let kept = bobs(&backend).get("pin").is_some();
    assert_eq!(kept, backend.kind == Kind::Restify);
}

fn only_restheart_replaces_a_nested_object_on_patch(backend: Backend) {
    backend.seed("users", json!([{"_id": "ann", "profile": {"pin": "1"}}]));
    let patch = backend.direct.patch(backend.path("users/ann"));
    let patch = patch.headers(backend.if_match("users", "ann"));
    patch
        .json(json!({"profile": {"city": "Oslo"}}))
        .send()
        .expect(200);
    let expected = match backend.kind {
        Kind::Restheart => json!({"city": "Oslo"}),
        Kind::Eve | Kind::Restify => json!({"pin": "1", "city": "Oslo"}),
        other => unreachable!("{other:?}"),
    };
    assert_eq!(backend.stored("users")[0]["profile"], expected);
}

fn only_eve_creates_on_put(backend: Backend) {
    let put = backend.direct.put(backend.path("users/ann"));
    let response = put.json(json!({"name": "Ann"})).send();
    let expected = match backend.kind {
        Kind::Eve => (201, vec![json!({"_id": "ann", "name": "Ann"})]),
        Kind::Restheart | Kind::Restify => (404, vec![]),
        other => unreachable!("{other:?}"),
    };
    assert_eq!((response.status, backend.stored("users")), expected);
}

fn only_eve_minds_the_case_of_object_ids(backend: Backend) {
    seed(&backend);
    let path = backend.item_path("orders", &oid(2).to_uppercase());
    let status = if backend.kind == Kind::Eve { 404 } else { 200 };
    backend.direct.get(path).send().expect(status);
}

fn only_restify_refuses_forms(backend: Backend) {
    let [_, other] = seed(&backend);
    let patch = backend.direct.patch(other).form(&[("owner", "cy d")]);
    let response = patch.headers(backend.if_match("orders", &oid(2))).send();
    let (status, owner) = match backend.kind {
        Kind::Restheart | Kind::Eve => (200, "cy d"),
        Kind::Restify => (400, "bob"),
        other => unreachable!("{other:?}"),
    };
    response.expect(status);
    assert_eq!(bobs(&backend)["owner"], owner);
}

fn a_field_outside_the_schema_is_stored_or_refused_or_dropped(backend: Backend) {
    let [_, other] = seed(&backend);
    let patch = backend.direct.patch(other).json(json!({"stamp": 1}));
    let response = patch.headers(backend.if_match("orders", &oid(2))).send();
    let expected = match backend.kind {
        Kind::Restheart => (200, true),
        Kind::Eve => (422, false),
        Kind::Restify => (200, false),
        other => unreachable!("{other:?}"),
    };
    assert_eq!(
        (response.status, bobs(&backend).get("stamp").is_some()),
        expected
    );
}

fn only_eve_hides_a_field_outside_the_schema_yet_all_filter_on_it(backend: Backend) {
    backend.seed("orders", json!([{"stamp": 1}, {"stamp": 2}]));
    let request = backend.direct.get(backend.path("orders"));
    let documents = backend.documents(&request.params(backend.filter(json!({"stamp": 1}))).send());
    assert_eq!(documents.len(), 1);
    assert_eq!(
        documents[0].get("stamp").is_none(),
        backend.kind == Kind::Eve
    );
}

fn every_type_in_the_schema_survives_a_round_trip(backend: Backend) {
    let customer = backend
        .seed("customers", json!([{"name": "Acme"}]))
        .remove(0);
    let due = "2030-01-02T03:04:05Z";
    let document = |id: &str| {
        json!({
            "_id": id, "_owner_id": "ann", "status": null, "qty": 2, "price": 1.5, "published": true,
            "due": due, "tags": ["a"], "customer": customer,
            "profile": {"address": {"zip": "007"}}, "items": [{"sku": "x", "qty": 1}],
        })
    };
    backend.seed("bots", json!([document("seeded")]));
    let mut body = document("posted");
    body["due"] = backend.date(due);
    body["customer"] = backend.object_id(&customer);
    let created = backend.direct.post(backend.path("bots")).json(&body).send();
    assert_eq!(backend.created_id(&created), "posted");

    let expected = [document("posted"), document("seeded")];
    assert_eq!(backend.stored("bots"), expected);
    let list = (backend.direct.get(backend.path("bots")))
        .params(backend.filter(json!({"due": body["due"], "customer": body["customer"]})))
        .params(backend.sort("_id", 1));
    assert_eq!(backend.documents(&list.send()), expected);
}

fn databases_are_private(backend: Backend) {
    seed(&backend);
    let before = backend.snapshot();
    let other = Backend::fresh(backend.kind);
    let post = other
        .direct
        .post(other.path("orders"))
        .json(json!({"qty": 1}));
    let id = other.created_id(&post.send());
    assert_eq!(
        other.ids(&other.direct.get(other.path("orders")).send()),
        [id]
    );
    other.clear("orders");
    assert_eq!(other.snapshot().get("orders"), None);
    assert_eq!(backend.snapshot(), before);
}

/// Seeds one order of Ann's and one of Bob's, and returns their paths.
fn seed(backend: &Backend) -> [String; 2] {
    let orders = json!([
        {"_id": oid(1), "owner": "ann", "item": "tea", "pin": "z"},
        {"_id": oid(2), "owner": "bob", "item": "tea", "pin": "a"},
    ]);
    backend.seed("orders", orders);
    [1, 2].map(|n| backend.item_path("orders", &oid(n)))
}

/// The filter that a gateway would add for Ann.
fn anns(backend: &Backend) -> Params {
    backend.filter(json!({"owner": "ann"}))
}

/// Bob's order as it is now stored.
fn bobs(backend: &Backend) -> Value {
    backend.stored_one("orders", &oid(2)).expect("Bob's order")
}

/// A backend with the two orders, and the path of Bob's.
fn seeded(kind: Kind) -> (Backend, String) {
    let backend = Backend::fresh(kind);
    let [_, path] = seed(&backend);
    (backend, path)
}
