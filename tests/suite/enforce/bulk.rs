//! Writes to many documents at once.

use serde_json::json;

use crate::support::refusal::{forbidden, hidden_field, not_creatable, unenforceable, unwritable};
use crate::support::shop::{self, admin, ann, stored};
use crate::support::stack::Site;
use crate::support::{Backend, Kind, Request, on_every_backend};

on_every_backend!(
    every_document_of_a_posted_list_is_stamped,
    a_posted_list_is_refused_whole,
    a_bulk_delete_spares_hidden_documents,
    a_bulk_delete_needs_its_flag,
);

fn every_document_of_a_posted_list_is_stamped(backend: Backend) {
    let site = shop::open(backend);
    site.clear("orders");
    let documents = json!([{"qty": 1, "pin": "secret"}, {"qty": 2, "owner": "bob"}]);
    let status = if site.kind == Kind::Restheart {
        200
    } else {
        201
    };
    let response = ann(&site).post("orders", documents).send().expect(status);
    assert!(!response.text().contains("secret"), "{response:?}");
    let stored = site.stored("orders");
    assert_eq!(stored.len(), 2);
    for document in stored {
        assert_eq!(document["owner"], "ann");
        assert!(
            response.text().contains(document["_id"].as_str().unwrap()),
            "{response:?}"
        );
    }
}

fn a_posted_list_is_refused_whole(backend: Backend) {
    let permission = json!({
        "role_Id": "user", "collection": "orders", "action": "create",
        "fields": ["qty"], "conditions": {"qty": {"lt": 10}},
    });
    let site = Site::new(backend, json!({"permissions": [permission]}));
    let post = |second| ann(&site).post("orders", json!([{"qty": 1}, second]));
    site.refuses(post(json!({"qty": 10})), not_creatable());
    site.refuses(
        post(json!({"qty": 2, "status": "paid"})),
        unwritable("status"),
    );
    post(json!({"qty": 2})).send();
    assert_eq!(site.stored("orders").len(), 2);
}

fn a_bulk_delete_spares_hidden_documents(backend: Backend) {
    let site = shop::open(backend);
    let delete = |filter| {
        ann(&site)
            .at("DELETE", &site.bulk_path("orders"))
            .params(site.filter(filter))
    };
    if site.kind == Kind::Eve {
        let message = "this backend would delete the whole collection whatever the filter; delete documents by id";
        site.refuses(delete(json!({"owner": "ann"})), unenforceable(message));
        return;
    }
    let name = site.filter(json!({}))[0].0;
    site.refuses(delete(json!({"pin": "pin-1"})), hidden_field(name, "pin"));
    delete(json!({"item": "tea"})).send();
    assert_eq!(site.stored("orders"), [2, 4, 5].map(stored));
}

fn a_bulk_delete_needs_its_flag(backend: Backend) {
    let site = shop::with_limits(backend, json!({}));
    let everything = |request: Request<'_>| {
        request
            .params(site.filter(json!({"qty": {"$gt": 0}})))
            .send()
    };
    let path = site.bulk_path("orders");
    site.refuses(
        ann(&site).at("DELETE", &path),
        forbidden("bulk deletes are not allowed"),
    );
    everything(admin(&site).at("DELETE", &path));
    assert_eq!(site.stored("orders").len(), 0);
}
