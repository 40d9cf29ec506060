//! Updates and replaces of documents with fields that the caller may not see or write.

use serde_json::json;

use crate::support::refusal::{unwritable, would_erase};
use crate::support::shop::{self, ANNS, admin, ann, editable, order, stored, with};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, oid, on_every_backend};

on_every_backend!(
    get_edit_put_keeps_what_the_caller_cannot_see,
    a_replace_that_leaves_out_a_parent_keeps_its_hidden_child,
    a_nested_update_keeps_a_hidden_sibling,
    changing_an_array_with_hidden_parts_is_refused,
    a_field_outside_the_list_is_refused_not_dropped,
    sending_back_an_unchanged_value_is_fine,
    a_hidden_value_cannot_be_guessed_by_sending_it_back,
    unchanged_values_of_every_type_can_be_sent_back,
    an_update_of_visible_fields_does_what_it_would_without_limits,
);

fn get_edit_put_keeps_what_the_caller_cannot_see(backend: Backend) {
    let stack = shop::open(backend);
    let extras = json!({"_id": oid(7), "due": "2030-01-02T03:04:05Z", "price": 1.5, "tags": ["a"]});
    stack.seed("orders", json!([with(stored(ANNS), extras)]));
    let mut expected = stack.document(&order(7));
    let mut document = ann(&stack).get(&order(7)).send().expect(200).json();
    for edited in [&mut document, &mut expected] {
        edited["qty"] = 8.into();
        edited["profile"]["city"] = "Rome".into();
    }
    ann(&stack).put(&order(7), document).send().expect(200);
    assert_eq!(stack.document(&order(7)), expected);
    assert!(stack.snapshot()["orders"][5]["due"]["$date"].is_string());
}

fn a_replace_that_leaves_out_a_parent_keeps_its_hidden_child(backend: Backend) {
    let stack = shop::open(backend);
    let body = json!({"qty": 8, "items": [{"sku": "a"}]});
    ann(&stack).put(&order(ANNS), body).send().expect(200);
    let expected = match stack.kind {
        Kind::Restify => with(stored(ANNS), json!({"qty": 8})),
        _ => json!({
            "_id": oid(ANNS), "owner": "ann", "qty": 8, "pin": "pin-1",
            "profile": {"pin": "inner"}, "items": [{"sku": "a", "cost": 7}],
        }),
    };
    assert_eq!(stack.document(&order(ANNS)), expected);
}

fn a_nested_update_keeps_a_hidden_sibling(backend: Backend) {
    let stack = shop::open(backend);
    for (body, city) in [
        (json!({"profile": {"city": "Rome"}}), "Rome"),
        (json!({"profile.city": "Bern"}), "Bern"),
    ] {
        ann(&stack).patch(&order(ANNS), body).send().expect(200);
        assert_eq!(
            stack.field(&order(ANNS), "profile"),
            json!({"city": city, "pin": "inner"})
        );
    }
    stack.refuses(
        ann(&stack).patch(&order(ANNS), json!({"profile": null})),
        would_erase("profile"),
    );
}

fn changing_an_array_with_hidden_parts_is_refused(backend: Backend) {
    let stack = shop::open(backend);
    for method in ["PATCH", "PUT"] {
        let write = |items| {
            let body = with(editable(ANNS), json!({"items": items}));
            ann(&stack).request(method, &order(ANNS)).json(body)
        };
        stack.refuses(write(json!([{"sku": "b"}])), would_erase("items"));
        stack.refuses(write(json!([])), would_erase("items"));
        write(json!([{"sku": "a"}])).send().expect(200);
        assert_eq!(stack.document(&order(ANNS)), stored(ANNS));
    }
}

fn a_field_outside_the_list_is_refused_not_dropped(backend: Backend) {
    let stack = field_lists(backend);
    for (body, field) in [
        (json!({"qty": 8, "status": "paid"}), "status"),
        (json!({"profile": {"name": "x"}}), "profile.name"),
        (json!({"profile.name": "x"}), "profile.name"),
        (json!({"pin": "x"}), "pin"),
    ] {
        stack.refuses(ann(&stack).post("orders", body.clone()), unwritable(field));
        stack.refuses(
            ann(&stack).patch(&order(ANNS), body.clone()),
            unwritable(field),
        );
        stack.refuses(ann(&stack).put(&order(ANNS), body), unwritable(field));
    }
    let allowed = json!({"qty": 8, "profile": {"city": "Rome"}});
    ann(&stack).create("orders", allowed.clone());
    ann(&stack).put(&order(ANNS), allowed).send().expect(200);
    let changes = json!({"qty": 8, "profile": {"city": "Rome", "pin": "inner"}});
    assert_eq!(stack.document(&order(ANNS)), with(stored(ANNS), changes));
}

fn sending_back_an_unchanged_value_is_fine(backend: Backend) {
    let stack = field_lists(backend);
    for (method, qty) in [("PUT", 8), ("PATCH", 9)] {
        let document = ann(&stack).get(&order(ANNS)).send().expect(200).json();
        let write = ann(&stack).request(method, &order(ANNS));
        write
            .json(with(document, json!({"qty": qty})))
            .send()
            .expect(200);
        assert_eq!(
            stack.document(&order(ANNS)),
            with(stored(ANNS), json!({"qty": qty}))
        );
    }
}

fn a_hidden_value_cannot_be_guessed_by_sending_it_back(backend: Backend) {
    let stack = field_lists(backend);
    for method in ["PATCH", "PUT"] {
        for guess in ["pin-1", "wrong"] {
            let write = ann(&stack).request(method, &order(ANNS));
            stack.refuses(write.json(json!({"pin": guess})), unwritable("pin"));
        }
    }
}

fn unchanged_values_of_every_type_can_be_sent_back(backend: Backend) {
    let permission = |action, fields| json!({"role_Id": "user", "collection": "orders", "action": action, "fields": fields});
    let permissions = [permission("read", "*"), permission("update", "qty")];
    let stack = Stack::new(backend, json!({"permissions": permissions}));
    stack.seed("customers", json!([{"_id": oid(8)}]));
    let typed = json!({
        "_id": oid(7), "due": "2030-01-02T03:04:05Z", "customer": oid(8), "price": 2.0,
        "total": 5_000_000_000_i64, "status": null, "published": false, "tags": [],
    });
    stack.seed("orders", json!([typed]));
    let expected = with(stack.document(&order(7)), json!({"qty": 8}));
    for method in ["PUT", "PATCH"] {
        let document = ann(&stack).get(&order(7)).send().expect(200).json();
        let write = ann(&stack).request(method, &order(7));
        write
            .json(with(document, json!({"qty": 8})))
            .send()
            .expect(200);
        assert_eq!(stack.document(&order(7)), expected, "{method}");
    }
}

fn an_update_of_visible_fields_does_what_it_would_without_limits(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": {"pin": 0}}));
    let lists = json!({"tags": ["a", "b"], "items": [{"sku": "a"}, {"sku": "b"}]});
    for body in [
        json!({"items.1.sku": "z"}),
        json!({"items": {"1": {"sku": "z"}}}),
        json!({"tags.1": "z"}),
        json!({"tags": []}),
        json!({"profile": {}}),
        json!({"profile": {"address": {"zip": "2"}}}),
        json!({"status": null}),
    ] {
        let [unrestricted, limited] = [admin(&stack), ann(&stack)].map(|caller| {
            stack.clear("orders");
            stack.seed("orders", json!([with(stored(ANNS), lists.clone())]));
            let status = caller.patch(&order(ANNS), body.clone()).send().status;
            (status, stack.document(&order(ANNS)))
        });
        assert_eq!(limited, unrestricted, "{body}");
    }
}

/// Users read more fields than they write.
fn field_lists(backend: Backend) -> Stack {
    let permission = |action, fields| json!({"role_Id": "user", "collection": "orders", "action": action, "fields": fields});
    let permissions = [
        permission(
            "read",
            json!(["qty", "status", "item", "profile.city", "items.sku"]),
        ),
        permission("create", json!(["qty", "profile.city"])),
        permission("update", json!(["qty", "profile.city"])),
    ];
    shop::with_policy(backend, json!({"permissions": permissions}))
}
