//! Bodies that the gateway and a backend could read differently.

use serde_json::json;

use crate::support::refusal::{Refusal, given_away};
use crate::support::shop::{self, ANNS, BOBS, MISSING, ann, order, stored, with};
use crate::support::tracker::on_kinds;
use crate::support::{Backend, Kind, on_every_backend, on_frameworks};

on_every_backend!(
    a_repeated_key_carries_nothing_past_a_check,
    an_escaped_key_is_the_same_key,
    a_body_that_cannot_be_read_is_refused,
    a_body_on_a_read_is_not_forwarded,
);
on_kinds!([express Express, fastapi FastApi, feathers Feathers]: a_form_is_refused_where_the_app_decides_what_it_means);
on_frameworks!(
    a_form_is_checked_and_stamped_like_json,
    a_form_cannot_give_a_document_away,
);

fn a_form_is_checked_and_stamped_like_json(backend: Backend) {
    let stack = shop::open(backend);
    let fields = [("item", "green tea"), ("qty", "8"), ("owner", "bob")];
    let post = ann(&stack).request("POST", "orders");
    for request in [post.clone().form(&fields), post.multipart(&fields, &[])] {
        let id = stack.created_id(&request.send());
        let expected = json!({"_id": id, "item": "green tea", "qty": 8, "owner": "ann"});
        assert_eq!(stack.stored_one("orders", &id), Some(expected));
    }
    let patch = |n| ann(&stack).request("PATCH", &order(n)).form(&fields);
    stack.cannot_tell(patch(BOBS), patch(MISSING));
    patch(ANNS).send().expect(200);
    let expected = with(stored(ANNS), json!({"item": "green tea", "qty": 8}));
    assert_eq!(stack.document(&order(ANNS)), expected);
}

fn a_form_cannot_give_a_document_away(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let patch = || ann(&stack).request("PATCH", &order(ANNS));
    stack.refuses(patch().form(&[("owner", "bob")]), given_away());
    stack.refuses(patch().multipart(&[("owner", "bob")], &[]), given_away());
    let twice = stack.unchanged_by(patch().form(&[("owner", "ann"), ("owner", "bob")]));
    assert!(matches!(twice.status, 400 | 422), "{twice:?}");
    patch().form(&[("owner", "ann")]).send().expect(200);
}

fn a_repeated_key_carries_nothing_past_a_check(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    for body in [
        r#"{"owner":"ann","owner":"bob"}"#,
        r#"{"owner":"bob","owner":"ann"}"#,
    ] {
        stack.refuses(
            ann(&stack).request("PATCH", &order(ANNS)).json(body),
            Refusal::new(
                400,
                "bad_body",
                "the body is not valid JSON: duplicate key \"owner\" at byte 15",
            ),
        );
    }
}

fn an_escaped_key_is_the_same_key(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let patch = |body| ann(&stack).request("PATCH", &order(ANNS)).json(body);
    stack.refuses(patch(r#"{"\u006fwner":"bob"}"#), given_away());
    patch(r#"{"\u006fwner":"\u0061nn"}"#).send().expect(200);
}

fn a_body_that_cannot_be_read_is_refused(backend: Backend) {
    let stack = shop::open(backend);
    let post = |kind| {
        ann(&stack)
            .request("POST", "orders")
            .header("Content-Type", kind)
            .body(r#"{"owner":"bob"}"#)
    };
    let unsupported = |reason| {
        Refusal::new(
            415,
            "unsupported_body",
            &format!("the body must be checked, and {reason}"),
        )
    };
    for (request, reason) in [
        (
            post("application/json").header("Content-Encoding", "gzip"),
            "it is compressed",
        ),
        (
            post("application/json; charset=utf-7"),
            "its charset is not UTF-8",
        ),
        (
            post("application/json").header("Content-Type", "multipart/form-data"),
            "it needs exactly one Content-Type",
        ),
        (post("text/plain"), "`text/plain` cannot be"),
    ] {
        stack.refuses(request, unsupported(reason));
    }
    post("application/json; charset=UTF-8").send().expect(201);
}

fn a_body_on_a_read_is_not_forwarded(backend: Backend) {
    let stack = shop::open(backend);
    let name = if stack.kind == Kind::Eve {
        "where"
    } else {
        "query"
    };
    let list = ann(&stack)
        .get("orders")
        .json(json!({name: {"pin": "pin-1"}}));
    assert_eq!(stack.ids(&list.send()).len(), 3);
}

fn a_form_is_refused_where_the_app_decides_what_it_means(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    let fields = [("owner", "bob")];
    for (method, path) in [("POST", "orders".into()), ("PATCH", order(ANNS))] {
        let request = ann(&stack).request(method, &path);
        for form in [
            request.clone().form(&fields),
            request.multipart(&fields, &[]),
        ] {
            stack.unchanged_by(form).expect(415);
        }
    }
}
