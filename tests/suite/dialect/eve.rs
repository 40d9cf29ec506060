//! What only Eve has.

use serde_json::{Value, json};

use crate::support::refusal::{
    Refusal, bad_parameter, disturbs, hidden_field, not_creatable, not_found, undeclared_join,
    unenforceable, unknown_parameter, unlisted_sub_resource, unwritable, withheld,
};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, shown};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, oid, plain};

on_backend!(eve, Eve:
    python_filters_and_every_sort_spelling_work,
    python_syntax_cannot_probe_a_hidden_field,
    a_repeated_where_is_refused,
    links_can_be_followed_and_do_not_show_the_filter,
    xml_is_never_served_under_a_limit,
    an_undeclared_embedded_needs_unlimited_access_to_every_collection,
    aggregations_and_what_the_backend_does_not_have_are_refused,
    the_etag_of_a_read_serves_the_next_write,
    a_put_to_a_free_id_is_a_checked_create,
    validation_errors_about_the_clients_own_values_pass,
    an_upload_is_stamped_and_checked_as_its_field,
    a_replace_fails_rather_than_lose_a_hidden_upload,
    a_filter_whose_text_eve_would_cast_is_refused,
    a_bulk_delete_passes_where_no_filter_applies,
);

fn python_filters_and_every_sort_spelling_work(backend: Backend) {
    let stack = shop::open(backend);
    let ids = |name, value| {
        let list = ann(&stack).get("orders").query(name, value).send();
        stack
            .documents(&list)
            .iter()
            .map(|order| order["qty"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(ids("where", "qty==3"), [3]);
    assert_eq!(ids("where", r#"item=="tea" and qty>1"#), [3]);
    assert_eq!(ids("where", r#"owner=="bob" or qty==5"#), [5]);
    assert_eq!(ids("where", ""), [1, 3, 5]);
    assert_eq!(ids("sort", "item,-qty"), [5, 3, 1]);
    assert_eq!(ids("sort", r#"[("item", -1), ('qty', -1)]"#), [3, 1, 5]);
    assert_eq!(ids("pretty", ""), [1, 3, 5]);
}

fn python_syntax_cannot_probe_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    for (name, value, field) in [
        ("where", r#"pin>"m""#, "pin"),
        ("where", r#"qty==1 and profile.pin=="inner""#, "profile.pin"),
        ("sort", "qty, -pin", "pin"),
        ("sort", r#"[("qty", 1), ("pin", -1)]"#, "pin"),
    ] {
        stack.refuses(
            ann(&stack).get("orders").query(name, value),
            hidden_field(name, field),
        );
    }
}

fn a_repeated_where_is_refused(backend: Backend) {
    let stack = shop::open(backend);
    let twice = ann(&stack)
        .get("orders")
        .query("where", "{}")
        .query("where", "qty==1");
    stack.refuses(twice, bad_parameter("where", "it is given more than once"));
}

fn links_can_be_followed_and_do_not_show_the_filter(backend: Backend) {
    let stack = shop::open(backend);
    let first = ann(&stack)
        .get("orders?sort=-qty&max_results=1")
        .query("where", json!({"qty": {"$gt": 0}}));
    let mut page = first.send().expect(200).json();
    let mut seen = Vec::new();
    loop {
        assert!(!page["_links"].to_string().contains("owner"), "{page}");
        let own = page["_items"][0]["_links"]["self"]["href"]
            .as_str()
            .unwrap();
        seen.push(ann(&stack).read(own));
        let Some(next) = page["_links"]["next"]["href"].as_str() else {
            break;
        };
        page = ann(&stack).get(next).send().expect(200).json();
    }
    assert_eq!(seen, [5, 3, 1].map(shown));
    assert_eq!(
        page["_meta"],
        json!({"page": 3, "max_results": 1, "total": 3})
    );
    let previous = page["_links"]["prev"]["href"].as_str().unwrap();
    assert_eq!(stack.ids(&ann(&stack).get(previous).send()), [oid(3)]);
}

fn xml_is_never_served_under_a_limit(backend: Backend) {
    let stack = shop::open(backend);
    let xml = ann(&stack)
        .get(&order(ANNS))
        .header("Accept", "application/xml");
    assert_eq!(plain(&xml.send().expect(200).json()), shown(ANNS));
    let xml = admin(&stack)
        .get(&order(ANNS))
        .header("Accept", "application/xml");
    assert!(xml.send().text().contains("<pin>pin-1</pin>"));
}

fn an_undeclared_embedded_needs_unlimited_access_to_every_collection(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({}));
    let customer = json!({"_id": oid(8), "secret": "s"});
    stack.seed("customers", json!([customer]));
    stack.seed("orders", json!([{"_id": oid(7), "customer": oid(8)}]));
    let value = "%7B%22customer%22:1%7D";
    for path in ["orders", &order(7)] {
        for query in ["embedded", "%65mbedded"] {
            stack.refuses(
                ann(&stack).get(&format!("{path}?{query}={value}")),
                undeclared_join("orders", "customer"),
            );
        }
    }
    let post = ann(&stack).post(
        &format!("orders?embedded={value}"),
        json!({"customer": oid(8)}),
    );
    stack.refuses(post, undeclared_join("orders", "customer"));
    let repeated = ann(&stack).get(&format!("orders?embedded=&embedded={value}"));
    repeated.send().expect(400);
    let joined = admin(&stack).read(&format!("{}?embedded={value}", order(7)));
    assert_eq!(joined["customer"], customer);
}

fn aggregations_and_what_the_backend_does_not_have_are_refused(backend: Backend) {
    let stack = shop::open(backend);
    let versions = ann(&stack).get(&order(ANNS)).query("version", "all");
    stack.refuses(
        versions,
        Refusal::new(400, "bad_query", "this collection keeps no versions"),
    );
    let aggregate = ann(&stack).get("orders").query("aggregate", "{}");
    stack.refuses(aggregate, unknown_parameter("aggregate"));
    stack.refuses(
        ann(&stack).get(&format!("{}/lines", order(ANNS))),
        unlisted_sub_resource(),
    );
}

fn the_etag_of_a_read_serves_the_next_write(backend: Backend) {
    let stack = shop::open(backend);
    let read = ann(&stack).get(&order(ANNS)).send().expect(200);
    let patch = ann(&stack)
        .at("PATCH", &stack.path(&order(ANNS)))
        .json(json!({"qty": 8}));
    stack.refuses(patch.clone(), withheld(428));
    let current = patch
        .clone()
        .header("If-Match", read.header("etag").unwrap());
    let written = current.clone().send().expect(200).json();
    let stale = "If-Match does not name the document's current version";
    stack.refuses(current, Refusal::new(412, "precondition_failed", stale));
    assert_eq!(written["_status"], "OK");
    assert!(written["_updated"].is_string(), "{written}");
    patch
        .header("If-Match", written["_etag"].as_str().unwrap())
        .send()
        .expect(200);
}

fn a_put_to_a_free_id_is_a_checked_create(backend: Backend) {
    let stack = shop::changed(backend, json!({"mergeRequest": null}));
    let put = |n, owner| ann(&stack).put(&order(n), json!({"owner": owner}));
    stack.refuses(put(MISSING, "bob"), not_creatable());
    stack.refuses(put(BOBS, "bob"), not_creatable());
    stack.refuses(put(BOBS, "ann"), not_found());
    put(MISSING, "ann").send().expect(201);
    assert_eq!(
        stack.document(&order(MISSING)),
        json!({"_id": oid(MISSING), "owner": "ann"})
    );
}

fn validation_errors_about_the_clients_own_values_pass(backend: Backend) {
    let stack = shop::open(backend);
    let body = || json!({"qty": "many"});
    for request in [
        ann(&stack).post("orders", body()),
        ann(&stack).patch(&order(ANNS), body()),
    ] {
        let error = stack.unchanged_by(request).expect(422).json();
        assert_eq!(error["_issues"], json!({"qty": "must be of number type"}));
    }
}

fn an_upload_is_stamped_and_checked_as_its_field(backend: Backend) {
    let permission = |role, fields: Value| json!({"role_Id": role, "collection": "orders", "action": "create", "fields": fields});
    let permissions = [permission("clerk", json!(["title"]))];
    let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/orders')", "mongo": shop::restrictions()}]);
    let stack = Stack::new(backend, json!({"acl": acl, "permissions": permissions}));
    let fields = [("title", "scan"), ("qty", "2"), ("owner", "bob")];
    let upload = ann(&stack)
        .request("POST", "orders")
        .multipart(&fields, &[("attachment", b"abc")]);
    let id = stack.created_id(&upload.send());
    let path = format!("orders/{id}");
    let expected =
        json!({"_id": id, "title": "scan", "qty": 2, "owner": "ann", "attachment": "YWJj"});
    assert_eq!(ann(&stack).read(&path), expected);

    let again = ann(&stack)
        .request("PATCH", &path)
        .multipart(&[], &[("attachment", b"xyz")]);
    again.send().expect(200);
    assert_eq!(ann(&stack).read(&path)["attachment"], "eHl6");

    let clerk = stack.user("cy", &["clerk"]).request("POST", "orders");
    stack.refuses(
        clerk.multipart(&[("title", "t")], &[("attachment", b"abc")]),
        unwritable("attachment"),
    );
    let into_stamp = ann(&stack)
        .request("POST", "orders")
        .multipart(&[("owner.x", "bob")], &[("attachment", b"abc")]);
    stack.refuses(into_stamp, disturbs("owner"));
}

fn a_replace_fails_rather_than_lose_a_hidden_upload(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": {"attachment": 0}}));
    let upload = ann(&stack)
        .request("POST", "orders")
        .multipart(&[], &[("attachment", b"abc")]);
    let path = format!("orders/{}", stack.created_id(&upload.send()));
    // Eve takes a file only as an upload, so the gateway cannot send this one back.
    let put = |body| ann(&stack).put(&path, body);
    // One that removes nothing is sent as a PATCH.
    put(json!({"qty": 1})).send().expect(200);
    stack.unchanged_by(put(json!({}))).expect(422);
    assert_eq!(admin(&stack).read(&path)["attachment"], "YWJj");
}

fn a_filter_whose_text_eve_would_cast_is_refused(backend: Backend) {
    let rule = |role, filter| json!({"roles": [role], "predicate": "true", "mongo": {"readFilter": filter}});
    let acl = [
        rule("others", json!({"profile.name": {"$ne": "@user._id"}})),
        rule(
            "lines",
            json!({"items": {"$elemMatch": {"sku": "@user._id"}}}),
        ),
    ];
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let message = "Eve would misread a value in this request's filter; the policy needs an explicit cast, or the field a declared type";
    for role in ["others", "lines"] {
        stack.refuses(
            stack.user(&oid(77), &[role]).get("orders"),
            unenforceable(message),
        );
        assert_eq!(stack.user("a", &[role]).count("orders"), 5);
    }
}

fn a_bulk_delete_passes_where_no_filter_applies(backend: Backend) {
    let stack = shop::changed(backend, json!({"readFilter": null, "writeFilter": null}));
    // Eve would ignore it, and delete more than the client meant.
    stack.refuses(
        ann(&stack).delete("orders").query("where", "qty==1"),
        unknown_parameter("where"),
    );
    ann(&stack).delete("orders").send().expect(204);
    assert_eq!(stack.stored("orders").len(), 0);
}
