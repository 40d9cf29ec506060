//! Backends that find a document by a field other than `_id`. They find cards by `pin`.

use serde_json::{Value, json};

use crate::support::shop::ann;
use crate::support::stack::{ANY_UPSTREAM, Stack, on_backend};
use crate::support::{Backend, Setup, oid};

on_backend!(eve, Eve:
    a_guess_at_a_hidden_one_is_not_confirmed,
    a_visible_one_serves,
    a_document_can_be_sent_back_to_where_it_came_from
);
on_backend!(restify, Restify:
    a_shallow_read_confirms_no_guess,
    a_hidden_one_is_not_seen_to_equal_the_id,
    the_collection_may_be_spelt_in_another_case
);

mod mongoose {
    use super::*;

    on_backend!(restify, Restify:
        a_guess_at_a_hidden_one_is_not_confirmed,
        a_visible_one_serves,
        a_document_can_be_sent_back_to_where_it_came_from
    );
}

/// The card's `item` is what a caller who may write it would set to test a guess.
fn hiding(backend: Backend, hidden: &str, is_declared: bool) -> Stack {
    let card = json!({"_id": oid(1), "pin": "1234", "item": "1234", "secret": "s"});
    backend.seed("cards", json!([card, {"_id": oid(2), "pin": oid(2)}]));
    let mongo = json!({"projectResponse": {hidden: 0}});
    let rule = json!({"roles": ["user"], "predicate": "true", "mongo": mongo});
    let mut setup = Setup::usual(ANY_UPSTREAM, json!({"acl": [rule]}));
    if is_declared {
        setup = setup.set("upstream.lookup_fields.cards", "pin");
    }
    Stack::from_setup(backend, setup)
}

fn a_guess_at_a_hidden_one_is_not_confirmed(backend: Backend) {
    let undeclared = hiding(Backend::fresh(backend.kind), "pin", false);
    for stack in [hiding(backend, "pin", true), undeclared] {
        for method in ["GET", "HEAD", "PATCH", "DELETE"] {
            let guess = |path| match ann(&stack).request(method, path) {
                request if method == "PATCH" => request.json(json!({"qty": 1})),
                request => request,
            };
            stack.cannot_tell(guess("cards/1234"), guess("cards/4321"));
        }
    }
}

fn a_shallow_read_confirms_no_guess(backend: Backend) {
    let stack = hiding(backend, "pin", true);
    let guess = |path| ann(&stack).get(path);
    stack.cannot_tell(guess("cards/1234/shallow"), guess("cards/4321/shallow"));
}

fn a_visible_one_serves(backend: Backend) {
    let stack = hiding(backend, "secret", true);
    let card = ann(&stack).read("cards/1234");
    assert_eq!((&card["pin"], card.get("secret")), (&json!("1234"), None));

    let stored = format!("cards/{}", oid(1));
    let version = || stack.if_match("cards", &oid(1));
    let patch = ann(&stack).patch("cards/1234", json!({"qty": 2}));
    patch.headers(version()).send().expect(200);
    assert_eq!(stack.field(&stored, "qty"), 2);
    let delete = ann(&stack).delete("cards/1234");
    delete.headers(version()).send().expect(204);
    assert_eq!(stack.stored_one("cards", &oid(1)), None);
}

fn a_document_can_be_sent_back_to_where_it_came_from(backend: Backend) {
    let stack = hiding(backend, "secret", true);
    let stored = format!("cards/{}", oid(1));
    for (method, qty) in [("PUT", 2), ("PATCH", 3)] {
        let mut card = ann(&stack).read("cards/1234");
        card["qty"] = qty.into();
        let send = |card: &Value| {
            let request = ann(&stack).request(method, "cards/1234").json(card.clone());
            request.headers(stack.if_match("cards", &oid(1)))
        };
        send(&card).send().expect(200);
        assert_eq!(stack.field(&stored, "qty"), qty);
        assert_eq!(stack.field(&stored, "secret"), "s");

        card["_id"] = oid(2).into();
        stack.unchanged_by(send(&card)).expect(400);
    }
}

fn a_hidden_one_is_not_seen_to_equal_the_id(backend: Backend) {
    let stack = hiding(backend, "pin", true);
    let guess = |number| ann(&stack).get(&format!("cards/{}", oid(number)));
    stack.cannot_tell(guess(2), guess(1));
}

fn the_collection_may_be_spelt_in_another_case(backend: Backend) {
    let stack = hiding(backend, "secret", true);
    assert_eq!(ann(&stack).read("Cards/1234")["pin"], "1234");
}
