//! What only express-restify-mongoose has.

use serde_json::json;

use crate::support::policies::rule;
use crate::support::refusal::{
    Refusal, given_away, hidden_field, no_rule, undecided, undeclared_join, unknown_parameter,
};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, shown, stored, with};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Kind, oid, plain};

on_backend!(restify, Restify:
    every_spelling_of_query_sort_and_select_works,
    brackets_cannot_probe_a_hidden_field,
    a_repeated_query_is_refused,
    padding_cannot_push_the_filter_out_of_the_query,
    distinct_serves_only_visible_fields_of_visible_documents,
    shallow_is_filtered_and_masked,
    post_by_id_is_an_update,
    a_rule_about_post_opens_no_update,
    a_prototype_key_cannot_erase_a_hidden_field,
    long_paths_and_endless_changes_are_refused,
    an_undeclared_populate_needs_unlimited_access_to_every_collection,
    a_bulk_delete_without_a_query_takes_only_the_callers,
    a_cast_cannot_give_a_document_away,
    a_write_shows_no_more_than_a_read_would,
    validation_errors_about_the_clients_own_values_pass,
);

fn every_spelling_of_query_sort_and_select_works(backend: Backend) {
    let stack = shop::open(backend);
    let list = |name, value| stack.documents(&ann(&stack).get("orders").query(name, value).send());
    assert_eq!(list("query[item]", "jam"), [shown(5)]);
    assert_eq!(list("query[qty][$gt]", "3"), [shown(5)]);
    assert_eq!(list("query", r#"{"qty":[2,3]}"#), [shown(3)]);
    assert_eq!(
        list("query", r#"{"item":{"$regex":"^J","$options":"i"}}"#),
        [shown(5)]
    );
    for (name, value) in [
        ("sort", "item -qty"),
        ("sort", r#"{"qty":"desc"}"#),
        ("sort[qty]", "-1"),
    ] {
        assert_eq!(list(name, value), [5, 3, 1].map(shown), "{name}={value}");
    }
    let chosen = json!({"_id": oid(1), "qty": 1, "item": "tea"});
    let repeated = ann(&stack).get("orders?select=qty&select=item").send();
    assert_eq!(stack.documents(&repeated)[0], chosen);
    for value in ["qty,item", "-owner,-status,-profile,-items"] {
        assert_eq!(list("select", value)[0], chosen, "{value}");
    }
    assert_eq!(list("select", r#"{"qty":1,"_id":0}"#)[0], json!({"qty": 1}));
}

fn a_rule_about_post_opens_no_update(backend: Backend) {
    let predicate = format!("path-prefix('{}') and method(POST)", backend.path("orders"));
    let rule = json!({"roles": ["user"], "predicate": predicate, "mongo": {"mergeRequest": {"owner": "@user._id"}}});
    let stack = shop::with_policy(backend, json!({"acl": [rule]}));
    stack.refuses(ann(&stack).post(&order(BOBS), json!({})), no_rule());
    ann(&stack)
        .post("orders", json!({"qty": 1}))
        .send()
        .expect(201);
}

fn a_prototype_key_cannot_erase_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    let refusal = || {
        Refusal::new(
            400,
            "bad_body",
            "the key `__proto__` is not allowed when the policy restricts this request",
        )
    };
    for body in [
        json!({"profile": {"name": "x", "__proto__": {"a": 1}}}),
        json!({"profile.name": "x", "profile.__proto__.a": 1}),
    ] {
        stack.refuses(ann(&stack).patch(&order(ANNS), body), refusal());
    }
    ann(&stack)
        .patch(&order(ANNS), json!({"profile": {"name": "x"}}))
        .send()
        .expect(200);
}

fn long_paths_and_endless_changes_are_refused(backend: Backend) {
    let stack = shop::open(backend);
    let patch = |body| ann(&stack).patch(&order(ANNS), body);
    stack.refuses(
        patch(json!({"k".repeat(1000): {"k".repeat(25): 1}})),
        Refusal::new(
            400,
            "bad_body",
            "the path of a field is longer than 1024 bytes",
        ),
    );
    stack.refuses(
        patch((0..=10_000).map(|n| (format!("k{n}"), 1)).collect()),
        Refusal::new(
            413,
            "body_too_large",
            "an update may change at most 10000 fields when the policy restricts this request",
        ),
    );
    patch(json!({"k".repeat(1000): {"k".repeat(24): 1}}))
        .send()
        .expect(200);
}

fn brackets_cannot_probe_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    for (name, value, parameter) in [
        ("query[pin][$gt]", "m", "query"),
        ("query[$or][0][pin]", "pin-1", "query"),
        ("sort[pin]", "1", "sort"),
        ("sort", "qty -pin", "sort"),
        ("select", "+pin", "select"),
        ("select[]", "pin", "select"),
    ] {
        stack.refuses(
            ann(&stack).get("orders").query(name, value),
            hidden_field(parameter, "pin"),
        );
    }
}

fn a_repeated_query_is_refused(backend: Backend) {
    let stack = shop::open(backend);
    for (second, message) in [
        (
            "query",
            "query parameter `query`: it must be one JSON object",
        ),
        (
            "query[owner]",
            "`query[owner]` is malformed, or clashes with another name",
        ),
    ] {
        let twice = ann(&stack)
            .get("orders")
            .query("query", "{}")
            .query(second, "bob");
        stack.refuses(twice, Refusal::new(400, "bad_query", message));
    }
}

fn padding_cannot_push_the_filter_out_of_the_query(backend: Backend) {
    let stack = shop::open(backend);
    let padded = |count| ann(&stack).get(&format!("orders?{}limit=9", "_&".repeat(count)));
    assert_eq!(stack.ids(&padded(999).send()), [1, 3, 5].map(oid));
    let message = "the query has more than 1000 parameters";
    stack.refuses(padded(1000), Refusal::new(400, "bad_query", message));
}

fn distinct_serves_only_visible_fields_of_visible_documents(backend: Backend) {
    let stack = shop::open(backend);
    let distinct = |path: &str, field| ann(&stack).get(path).query("distinct", field);
    assert_eq!(distinct("orders", "qty").send().json(), json!([1, 3, 5]));
    assert_eq!(distinct("orders", "owner").send().json(), json!(["ann"]));
    for field in ["pin", "profile", "items.cost"] {
        stack.refuses(distinct("orders", field), hidden_field("distinct", field));
    }
    stack.refuses(distinct(&order(BOBS), "qty"), unknown_parameter("distinct"));
    stack.refuses(
        ann(&stack).get("orders?distinct[]=pin"),
        unknown_parameter("distinct"),
    );
}

fn shallow_is_filtered_and_masked(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": {"pin": 0}}));
    let shallow = |n| format!("{}/shallow", order(n));
    let expected = with(shown(ANNS), json!({"profile": true, "items": true}));
    assert_eq!(ann(&stack).read(&shallow(ANNS)), expected);
    stack.cannot_tell(
        ann(&stack).get(&shallow(BOBS)),
        ann(&stack).get(&shallow(MISSING)),
    );
}

fn post_by_id_is_an_update(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let post = |n, body| ann(&stack).post(&order(n), body);
    stack.cannot_tell(
        post(BOBS, json!({"owner": "ann"})),
        post(MISSING, json!({"owner": "ann"})),
    );
    stack.refuses(post(ANNS, json!({"owner": "bob"})), given_away());
    let updated = post(ANNS, json!({"qty": 8})).send().expect(200);
    assert_eq!(plain(&updated.json()), with(shown(ANNS), json!({"qty": 8})));
}

fn an_undeclared_populate_needs_unlimited_access_to_every_collection(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({}));
    let customer = json!({"_id": oid(8), "secret": "s"});
    stack.seed("customers", json!([customer]));
    stack.seed("orders", json!([{"_id": oid(7), "customer": oid(8)}]));
    for name in [
        "populate",
        "%70opulate",
        "populate[path]",
        "populate%5B0%5D%5Bpath%5D",
    ] {
        let target = |path: &str| format!("{path}?{name}=customer");
        stack.refuses(
            ann(&stack).get(&target("orders")),
            undeclared_join("orders", "customer"),
        );
        stack.refuses(
            ann(&stack).get(&target(&order(7))),
            undeclared_join("orders", "customer"),
        );
        stack.refuses(
            ann(&stack).patch(&target(&order(7)), json!({"qty": 1})),
            undeclared_join("orders", "customer"),
        );
        stack.refuses(
            ann(&stack).post(&target("orders"), json!({"customer": oid(8)})),
            undeclared_join("orders", "customer"),
        );
    }
    let joined = admin(&stack).read(&format!("{}?populate=customer", order(7)));
    assert_eq!(joined["customer"], customer);
}

fn a_bulk_delete_without_a_query_takes_only_the_callers(backend: Backend) {
    let stack = shop::open(backend);
    ann(&stack).delete("orders").send().expect(204);
    assert_eq!(stack.stored("orders"), [2, 4].map(stored));
}

fn a_cast_cannot_give_a_document_away(backend: Backend) {
    let stack = shop::with_restrictions(
        backend,
        json!({"writeFilter": {"owner": {"$ne": "@user.rival"}}}),
    );
    let caller = stack.claiming(json!({"sub": "ann", "roles": ["user"], "rival": "7"}));
    let give = |owner| caller.patch(&order(ANNS), json!({"owner": owner}));
    stack.refuses(give(json!(7)), undecided("orders", "owner"));
    stack.refuses(give(json!({"_id": "7"})), given_away());
    caller
        .patch(&order(ANNS), json!({"owner": "8"}))
        .send()
        .expect(200);
}

fn a_write_shows_no_more_than_a_read_would(backend: Backend) {
    let acl = json!([
        {"roles": ["user"], "predicate": "method(GET)", "mongo": shop::restrictions()},
        {"roles": ["user", "clerk"], "predicate": "method(PATCH)"},
    ]);
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let answer = |role, n: u32| {
        let patch = stack
            .user("ann", &[role])
            .patch(&order(n), json!({"qty": n}));
        plain(&patch.send().expect(200).json())
    };
    assert_eq!(answer("user", ANNS), shown(ANNS));
    assert_eq!(answer("user", BOBS), json!({"_id": oid(BOBS)}));
    assert_eq!(answer("clerk", ANNS), json!({"_id": oid(ANNS)}));
}

fn validation_errors_about_the_clients_own_values_pass(backend: Backend) {
    let stack = shop::open(backend);
    let body = || json!({"qty": "many"});
    for (request, name) in [
        (ann(&stack).post("orders", body()), "ValidationError"),
        (ann(&stack).patch(&order(ANNS), body()), "CastError"),
    ] {
        assert_eq!(stack.unchanged_by(request).expect(400).json()["name"], name);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_hidden_field_cannot_be_asked_about_by_its_alias() {
    let schema = json!({"item": "String", "pin": {"type": "String", "alias": "code"}});
    let model = json!({"schema": schema, "options": {"translateAliases": true}});
    let backend = Backend::app(Kind::Restify, json!({"models": {"orders": model}}));
    let mongo = json!({"projectResponse": {"pin": 0}, "allowBulkDelete": true});
    let stack = Stack::at_root(backend, json!({"acl": [rule("true", mongo)]}));
    stack.seed("orders", json!([{"item": "tea", "pin": "1"}]));
    let ann = stack.user("ann", &["user"]);
    let by = |field: &str, value| stack.filter(json!({field: value}));
    for request in [
        ann.get("orders").params(by("code", "1")),
        ann.get("orders/count").params(by("code", "2")),
        ann.get("orders?sort=code"),
        ann.delete("orders").params(by("code", "1")),
    ] {
        assert!(
            stack
                .unchanged_by(request)
                .expect(403)
                .text()
                .contains("for another field")
        );
    }
    assert_eq!(
        stack
            .ids(&ann.get("orders?sort=item").params(by("item", "tea")).send())
            .len(),
        1
    );
}
