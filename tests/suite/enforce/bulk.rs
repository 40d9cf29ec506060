//! Writes to many documents at once.

use serde_json::json;

use crate::support::refusal::{forbidden, hidden_field, not_creatable, unenforceable, unwritable};
use crate::support::shop::{self, admin, ann, stored};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, Request, on_every_backend};

on_every_backend!(
    a_bulk_delete_spares_hidden_documents,
    a_bulk_delete_needs_its_flag,
);
on_every_backend!(but FastApi:
    every_document_of_a_posted_list_is_stamped,
    a_posted_list_is_refused_whole,
);

fn every_document_of_a_posted_list_is_stamped(backend: Backend) {
    let stack = shop::open(backend);
    stack.clear("orders");
    let documents = json!([{"qty": 1, "pin": "secret"}, {"qty": 2, "owner": "bob"}]);
    let status = if stack.kind == Kind::Restheart {
        200
    } else {
        201
    };
    let response = ann(&stack).post("orders", documents).send().expect(status);
    assert!(!response.text().contains("secret"), "{response:?}");
    let stored = stack.stored("orders");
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
    let stack = Stack::new(backend, json!({"permissions": [permission]}));
    let post = |second| ann(&stack).post("orders", json!([{"qty": 1}, second]));
    stack.refuses(post(json!({"qty": 10})), not_creatable());
    stack.refuses(
        post(json!({"qty": 2, "status": "paid"})),
        unwritable("status"),
    );
    post(json!({"qty": 2})).send();
    assert_eq!(stack.stored("orders").len(), 2);
}

fn a_bulk_delete_spares_hidden_documents(backend: Backend) {
    let stack = shop::open(backend);
    let delete = |filter| {
        ann(&stack)
            .at("DELETE", &stack.bulk_path("orders"))
            .params(stack.filter(filter))
    };
    if stack.kind == Kind::Eve {
        let message = "this backend would delete the whole collection whatever the filter; delete documents by id";
        stack.refuses(delete(json!({"owner": "ann"})), unenforceable(message));
        return;
    }
    if stack.kind.is_described() {
        let refusal = stack.unchanged_by(ann(&stack).delete("orders")).expect(403);
        assert!(refusal.text().contains("write them by id"));
        return;
    }
    let name = stack.filter(json!({}))[0].0;
    stack.refuses(delete(json!({"pin": "pin-1"})), hidden_field(name, "pin"));
    delete(json!({"item": "tea"})).send();
    assert_eq!(stack.stored("orders"), [2, 4, 5].map(stored));
}

fn a_bulk_delete_needs_its_flag(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({}));
    let everything = |request: Request<'_>| {
        request
            .params(stack.filter(json!({"qty": {"$gt": 0}})))
            .send()
    };
    let path = stack.bulk_path("orders");
    stack.refuses(
        ann(&stack).at("DELETE", &path),
        forbidden("bulk deletes are not allowed"),
    );
    let answer = everything(admin(&stack).at("DELETE", &path));
    match stack.kind {
        // The app's own answers, as it has no such route.
        Kind::Express => drop(answer.expect(404)),
        Kind::FastApi => drop(answer.expect(405)),
        _ => assert_eq!(stack.stored("orders").len(), 0),
    }
}
