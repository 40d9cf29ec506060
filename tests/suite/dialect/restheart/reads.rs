//! RESTHeart's query spellings and envelopes.

use serde_json::json;

use crate::support::refusal::{hidden_field, unknown_parameter, withheld};
use crate::support::shop::{self, ANNS, BOBS, MISSING, ann, order, shown};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, oid, plain};

on_backend!(restheart, Restheart:
    lenient_and_repeated_parameters_work,
    no_parameter_can_probe_a_hidden_field,
    every_envelope_is_filtered_and_masked,
    hal_links_do_not_show_the_filter,
    every_json_mode_but_shell_is_masked,
    an_error_does_not_show_the_filter,
    id_type_names_the_document_that_is_checked,
);

fn lenient_and_repeated_parameters_work(backend: Backend) {
    let stack = shop::open(backend);
    let list = |params: &[(&str, &str)]| {
        let request = params
            .iter()
            .fold(ann(&stack).get("orders"), |request, (name, value)| {
                request.query(name, value)
            });
        stack.documents(&request.send())
    };
    assert_eq!(list(&[("filter", "{'qty':3}")]), [shown(3)]);
    assert_eq!(list(&[("filter", "{item: /^J/i}")]), [shown(5)]);
    assert_eq!(
        list(&[("filter", &format!("{{_id: ObjectId('{}')}}", oid(3)))]),
        [shown(3)]
    );
    assert_eq!(
        list(&[("filter", "{item:'tea'}"), ("filter", "{qty:{$gt:1}}")]),
        [shown(3)]
    );
    assert_eq!(list(&[("sort", "qty")]), [1, 3, 5].map(shown));
    assert_eq!(list(&[("sort_by", "-qty")]), [5, 3, 1].map(shown));
    assert_eq!(
        list(&[("sort", "-item"), ("sort", "{'qty':-1}")]),
        [3, 1, 5].map(shown)
    );
    assert_eq!(
        list(&[("hint", "{'_id':1}"), ("sort", "+qty")]),
        [1, 3, 5].map(shown)
    );
    let keys = list(&[("keys", "{'qty':1}"), ("keys", "{'item':1}")]);
    assert_eq!(keys[0], json!({"_id": oid(5), "qty": 5, "item": "jam"}));
}

fn no_parameter_can_probe_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    let list = |name, value| {
        ann(&stack)
            .get("orders?filter=%7Bqty:1%7D&sort=qty")
            .query(name, value)
    };
    stack.refuses(list("filter", "{pin: /^p/}"), hidden_field("filter", "pin"));
    stack.refuses(list("sort", "-pin"), hidden_field("sort", "pin"));
    stack.refuses(list("sort_by", "pin"), hidden_field("sort", "pin"));
    stack.refuses(list("hint", "{'pin':1}"), hidden_field("hint", "pin"));
    let estimate = ann(&stack).get("orders/_size?count=estimated").send();
    assert_eq!(stack.total(&estimate), 3);
    let by_id = |name| ann(&stack).get(&order(ANNS)).query(name, "{'pin':'pin-1'}");
    stack.refuses(by_id("shardkey"), hidden_field("filter", "pin"));
    stack.refuses(by_id("filter"), hidden_field("filter", "pin"));
}

fn every_envelope_is_filtered_and_masked(backend: Backend) {
    let stack = shop::open(backend);
    let expected = json!([5, 3, 1].map(shown));
    for (query, pointer) in [
        ("rep=s", ""),
        ("rep=hal", "/_embedded/rh:doc"),
        ("rep=HAL&np", "/_embedded/rh:doc"),
        ("rep=shal", "/_embedded"),
        ("rep=pj&np", ""),
    ] {
        let list = ann(&stack)
            .get(&format!("orders?count&{query}"))
            .send()
            .expect(200)
            .json();
        assert_eq!(plain(list.pointer(pointer).unwrap()), expected, "{query}");
        if !pointer.is_empty() {
            assert_eq!(
                (&list["_size"], &list["_returned"]),
                (&json!(3), &json!(3)),
                "{query}"
            );
        }
        assert_eq!(
            ann(&stack).read(&format!("{}?{query}", order(ANNS))),
            shown(ANNS)
        );
    }
    assert_eq!(stack.total(&ann(&stack).get("orders/_SIZE").send()), 3);
}

fn hal_links_do_not_show_the_filter(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": {"owner": 0}}));
    for path in ["orders", "orders/_size", &order(ANNS)] {
        let full = ann(&stack)
            .get(&format!("{path}?rep=hal&hal=f&count&pagesize=1"))
            .send()
            .expect(200);
        assert!(!full.text().contains("owner"), "{full:?}");
    }
}

fn every_json_mode_but_shell_is_masked(backend: Backend) {
    let stack = shop::open(backend);
    let get = |mode| ann(&stack).get(&order(ANNS)).query("jsonMode", mode);
    for (mode, qty) in [
        ("strict", json!(1)),
        ("relaxed", json!(1)),
        ("extended", json!({"$numberInt": "1"})),
    ] {
        assert_eq!(
            plain(&get(mode).send().json()),
            shop::with(shown(ANNS), json!({"qty": qty}))
        );
    }
    stack.refuses(get("SHELL"), unknown_parameter("jsonMode"));
}

fn an_error_does_not_show_the_filter(backend: Backend) {
    let stack = shop::open(backend);
    stack.refuses(ann(&stack).get("orders?pagesize=5000"), withheld(400));
}

fn id_type_names_the_document_that_is_checked(backend: Backend) {
    let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/things')", "mongo": shop::restrictions()}]);
    let stack = Stack::new(backend, json!({"acl": acl}));
    let things = json!([
        {"_id": BOBS, "owner": "bob", "pin": "bob's"},
        {"_id": BOBS.to_string(), "owner": "ann", "pin": "ann's"},
        {"_id": 7, "owner": "ann", "pin": "kept"},
    ]);
    stack.seed("things", things);
    for method in ["GET", "PUT", "PATCH", "DELETE"] {
        let request = |n| {
            ann(&stack)
                .request(method, &format!("things/{n}?id_type=number"))
                .json(json!({"qty": 1}))
        };
        stack.cannot_tell(request(BOBS), request(MISSING));
    }
    ann(&stack)
        .put("things/7?id_type=NUMBER", json!({"_id": 7, "qty": 1}))
        .send()
        .expect(200);
    assert_eq!(
        stack.stored("things")[1],
        json!({"_id": 7, "owner": "ann", "pin": "kept", "qty": 1})
    );
}
