//! A posted list that replaces documents, and the ETag of a write that fails.

use serde_json::json;

use crate::support::refusal::not_found;
use crate::support::shop::{self, ANNS, BOBS, MISSING, ann, order, shown, stored, with};
use crate::support::stack::on_backend;
use crate::support::{Backend, oid};

on_backend!(restheart, Restheart:
    a_list_is_stamped_and_keeps_what_is_hidden,
    a_list_never_replaces_a_strangers_document,
    a_failed_precondition_shows_the_etag_to_the_owner_alone,
);

fn replacement(n: u32) -> serde_json::Value {
    with(
        shown(n),
        json!({"_id": {"$oid": oid(n)}, "qty": 70, "owner": "bob"}),
    )
}

fn a_list_is_stamped_and_keeps_what_is_hidden(backend: Backend) {
    let stack = shop::open(backend);
    let new = json!({"_id": {"$oid": oid(MISSING)}, "owner": "bob"});
    let request = ann(&stack).post("orders?wm=upsert", json!([replacement(ANNS), new]));
    request.send().expect(200);
    assert_eq!(
        stack.document(&order(ANNS)),
        with(stored(ANNS), json!({"qty": 70}))
    );
    assert_eq!(stack.field(&order(MISSING), "owner"), "ann");
}

fn a_list_never_replaces_a_strangers_document(backend: Backend) {
    let stack = shop::open(backend);
    let list = |other| json!([replacement(ANNS), replacement(other)]);
    stack.refuses(
        ann(&stack).post("orders?wm=upsert", list(BOBS)),
        not_found(),
    );

    let [hidden, missing] = [BOBS, MISSING].map(|other| {
        let request = ann(&stack).post("orders?wm=update", list(other));
        request.send().expect(200).json()
    });
    assert_eq!(hidden, missing);
    assert_eq!(stack.document(&order(BOBS)), stored(BOBS));
}

fn a_failed_precondition_shows_the_etag_to_the_owner_alone(backend: Backend) {
    let stack = shop::open(backend);
    let stale = |method, n| {
        let request = ann(&stack).request(method, &(order(n) + "?checkEtag"));
        request.header("If-Match", &oid(77)).json(json!({"qty": 1}))
    };
    let direct = stack.direct.get(stack.path(&order(ANNS))).send();
    for method in ["PATCH", "DELETE"] {
        let refused = stale(method, ANNS).send().expect(412);
        assert_eq!(refused.header("etag"), Some(direct.header("etag").unwrap()));
        assert_eq!(stale(method, BOBS).send().expect(404).header("etag"), None);
    }
}
