//! The dialect `custom`, on an Express app and a FastAPI app.

use serde_json::{Value, json};

use crate::support::commands::offline;
use crate::support::policies::rule;
use crate::support::refusal::{hidden_field, unlisted_parameter};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, shown, stored};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::tracker::on_kinds;
use crate::support::{Backend, Kind, Setup, oid};

on_kinds!([express Express, fastapi FastApi, feathers Feathers]:
    an_update_keeps_hidden_members_and_the_siblings_of_a_dotted_key,
    a_replace_keeps_hidden_fields,
    operators_and_pipelines_are_refused,
    a_write_to_many_documents_is_refused,
    a_delete_is_answered_with_no_more_than_the_id,
    a_lookup_decides_lists_and_writes,
    a_tenant_is_confined,
    a_join_that_no_route_offers_shows_nothing,
);
on_kinds!([express Express]:
    an_envelope_keeps_only_what_is_described,
    undeclared_routes_and_parameters_are_refused,
    a_listed_parameter_cannot_replace_the_policys_filter,
    a_wrong_description_is_refused_with_the_key_to_check,
    a_put_that_updates_changes_only_what_it_names,
    a_field_that_the_schema_keeps_back_survives_a_replace,
);
on_kinds!([fastapi FastApi]:
    no_client_can_supply_the_filters_header,
    plain_json_is_refused_where_the_api_would_not_cast_it,
);

fn an_update_keeps_hidden_members_and_the_siblings_of_a_dotted_key(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    let patch = |body| drop(ann(&stack).patch(&order(ANNS), body).send().expect(200));
    patch(json!({"profile.name": "Ann"}));
    let profile = json!({"city": "Oslo", "pin": "inner", "name": "Ann"});
    assert_eq!(stack.field(&order(ANNS), "profile"), profile);
    patch(json!({"profile": {"city": "Lima"}}));
    let profile = stack.field(&order(ANNS), "profile");
    assert_eq!([&profile["city"], &profile["pin"]], ["Lima", "inner"]);
}

fn a_replace_keeps_hidden_fields(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    let mut body = shop::editable(ANNS);
    body["qty"] = 8.into();
    ann(&stack)
        .put(&order(ANNS), body.clone())
        .send()
        .expect(200);
    let mut expected = stored(ANNS);
    expected["qty"] = 8.into();
    assert_eq!(stack.document(&order(ANNS)), expected);
    for removed in [&mut body, &mut expected] {
        removed.as_object_mut().unwrap().shift_remove("status");
    }
    ann(&stack).put(&order(ANNS), body).send().expect(200);
    assert_eq!(stack.document(&order(ANNS)), expected);
}

fn operators_and_pipelines_are_refused(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    for body in [
        json!({"$set": {"owner": "bob"}}),
        json!({"item": "x", "$rename": {"pin": "title"}}),
        json!({"$inc": {"qty": 1}}),
        json!([{"$set": {"title": "$pin"}}]),
    ] {
        for method in ["PATCH", "PUT"] {
            let write = ann(&stack).request(method, &order(ANNS)).json(&body);
            assert!(
                matches!(stack.unchanged_by(write).status, 400 | 403),
                "{body}"
            );
        }
    }
}

fn a_write_to_many_documents_is_refused(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    for write in [
        ann(&stack).delete("orders"),
        ann(&stack).patch("orders", json!({"qty": 0})),
    ] {
        assert!(
            stack
                .unchanged_by(write)
                .expect(403)
                .text()
                .contains("write them by id")
        );
    }
}

fn a_delete_is_answered_with_no_more_than_the_id(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    stack.cannot_tell(
        ann(&stack).delete(&order(BOBS)),
        ann(&stack).delete(&order(MISSING)),
    );
    let deleted = ann(&stack)
        .delete(&order(ANNS))
        .send()
        .expect(stack.deleted());
    assert!(
        deleted.bytes.is_empty() || deleted.json() == json!({"_id": oid(ANNS)}),
        "{deleted:?}"
    );
    assert_eq!(ann(&stack).ids("orders"), [3, 5].map(oid));
}

fn a_lookup_decides_lists_and_writes(kind: Kind) {
    let lookup = json!({"_id": "mine", "from": "customers", "where": {"members": "@user._id"}});
    let theirs = json!({"customer": {"$in": "@lookup.mine"}});
    let acl = [rule(
        "path-prefix('/orders')",
        json!({"readFilter": theirs, "writeFilter": theirs, "checkFilter": theirs}),
    )];
    let stack = Stack::at_root(
        Backend::fresh(kind),
        json!({"lookups": [lookup], "acl": acl}),
    );
    // More than a page of Feathers holds, and than its parser keeps in one list.
    let customer = |n| json!({"_id": oid(n), "members": [if n < 160 { "ann" } else { "bob" }]});
    stack.seed("customers", (100..170).map(customer).collect());
    let of = |(n, customer)| json!({"_id": oid(n), "customer": oid(customer)});
    stack.seed("orders", [(1, 100), (2, 165), (3, 159)].map(of).into());
    let ann = ann(&stack);
    assert_eq!(
        (ann.ids("orders"), ann.count("orders")),
        ([1, 3].map(oid).into(), 2)
    );
    ann.patch(&order(3), json!({"qty": 1})).send().expect(200);
    stack
        .unchanged_by(ann.patch(&order(2), json!({"qty": 1})))
        .expect(404);
    stack
        .unchanged_by(ann.post("orders", json!({"customer": oid(165)})))
        .expect(403);
    ann.create("orders", json!({"customer": oid(130)}));
}

fn a_tenant_is_confined(kind: Kind) {
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": [rule("true", json!({}))]}))
        .set("issuer.tenant_claim", "org")
        .set("tenancy.field", "tenant_Id");
    let stack = Stack::from_setup(Backend::fresh(kind), setup);
    stack.seed(
        "orders",
        json!([{"_id": oid(1), "tenant_Id": "acme"}, {"_id": oid(2), "tenant_Id": "globex"}]),
    );
    let ann = stack.claiming(json!({"sub": "ann", "roles": ["user"], "org": "acme"}));
    assert_eq!(ann.ids("orders"), [oid(1)]);
    stack.cannot_tell(ann.get(&order(2)), ann.get(&order(MISSING)));
    let created = ann.create("orders", json!({"tenant_Id": "globex"}));
    assert_eq!(stack.field(&created, "tenant_Id"), "acme");
}

fn a_join_that_no_route_offers_shows_nothing(kind: Kind) {
    let stack = shop::with_restrictions(Backend::fresh(kind), json!({}));
    stack.seed("customers", json!([{"_id": oid(8), "secret": "s3cret"}]));
    stack.seed("orders", json!([{"customer": oid(8)}]));
    for name in [
        "$populate",
        "$lookup",
        if kind == Kind::Feathers {
            "$embed"
        } else {
            "populate"
        },
    ] {
        ann(&stack)
            .get("orders")
            .query(name, "customer")
            .send()
            .expect(403);
    }
}

fn an_envelope_keeps_only_what_is_described(kind: Kind) {
    let envelope = "envelope = { list = 'data', total = 'total', one = 'data' }";
    let stack = shop::open(Backend::variant(kind, "").described(envelope));
    let mut first = shown(ANNS);
    first["__v"] = 0.into();
    let list = ann(&stack)
        .get("orders?limit=1&sort=qty")
        .send()
        .expect(200);
    assert_eq!(list.json(), json!({"data": [first], "total": 3}));
    assert_eq!(
        ann(&stack).get(&order(ANNS)).send().json(),
        json!({"data": first})
    );
    let created = ann(&stack)
        .post("orders", json!({"pin": "1"}))
        .send()
        .expect(201)
        .json();
    assert_eq!(
        (&created["data"]["owner"], created["data"].get("pin")),
        (&json!("ann"), None)
    );
}

fn undeclared_routes_and_parameters_are_refused(kind: Kind) {
    let stack = shop::with_policy(
        Backend::fresh(kind),
        json!({"acl": [rule("true", shop::restrictions())]}),
    );
    for path in ["stats/all", &format!("{}/lines", order(ANNS))] {
        let answer = ann(&stack).get(path).send();
        assert!(
            answer.status >= 400 && !answer.text().contains("bob"),
            "{answer:?}"
        );
    }
    stack.refuses(
        ann(&stack).get("orders?owner=bob"),
        unlisted_parameter("owner"),
    );
    stack.refuses(
        ann(&stack).get("orders?sort=-pin"),
        hidden_field("sort", "pin"),
    );
    let own = ann(&stack)
        .get("orders")
        .params(stack.filter(json!({"qty": {"$gt": 1}})));
    assert_eq!(stack.ids(&own.send()), [3, 5].map(oid));
}

fn a_listed_parameter_cannot_replace_the_policys_filter(kind: Kind) {
    let setup = Setup::usual(
        ANY_UPSTREAM,
        json!({"acl": [rule("true", shop::restrictions())]}),
    );
    let stack = Stack::from_setup(
        Backend::fresh(kind),
        setup.set("upstream.pass_parameters", vec!["owner", "item"]),
    );
    stack.seed("orders", (1..=5).map(stored).collect());
    assert_eq!(ann(&stack).ids("orders?item=tea"), [1, 3].map(oid));
    let others = ann(&stack)
        .get("orders?owner=bob")
        .send()
        .expect(200)
        .json();
    assert_eq!((&others["data"], &others["total"]), (&json!([]), &json!(0)));
}

fn a_wrong_description_is_refused_with_the_key_to_check(kind: Kind) {
    for (variant, lines, key) in [
        ("plain", "filter = { name = 'where' }", "`api.filter`"),
        ("plain_alltotal", "", "`api.filter`"),
        ("plain", "envelope = { list = 'rows' }", "`api.envelope`"),
        ("plain", "id = 'item'", "`api.id`"),
        ("plain", "limit = 'qty'", "`api.limit`"),
    ] {
        let stack = shop::open(Backend::variant(kind, variant).described(lines));
        for request in [ann(&stack).get("orders"), ann(&stack).delete(&order(ANNS))] {
            assert!(stack.unchanged_by(request).status >= 400, "{lines}");
        }
        stack.gateway.stderr().wait_for(key);
    }
}

fn a_put_that_updates_changes_only_what_it_names(kind: Kind) {
    let stack = shop::open(Backend::variant(kind, "plain_putonly").described("put = 'update'"));
    ann(&stack)
        .put(&order(ANNS), json!({"qty": 8, "owner": "bob"}))
        .send()
        .expect(200);
    let mut expected = stored(ANNS);
    expected["qty"] = 8.into();
    assert_eq!(stack.document(&order(ANNS)), expected);
}

fn a_field_that_the_schema_keeps_back_survives_a_replace(kind: Kind) {
    let schema = json!({"owner": "String", "item": "String", "title": "String", "pin": {"type": "String", "select": false}});
    let backend = Backend::app(kind, json!({"models": {"orders": {"schema": schema}}}));
    let stack = Stack::at_root(
        backend,
        json!({"acl": [rule("true", shop::restrictions())]}),
    );
    stack.seed("orders", json!([{"_id": {"$oid": oid(ANNS)}, "owner": "ann", "item": "a", "title": "a", "pin": "1"}]));
    ann(&stack)
        .put(&order(ANNS), json!({"item": "b", "title": "b"}))
        .send()
        .expect(200);
    stack
        .unchanged_by(ann(&stack).put(&order(ANNS), json!({"item": "c"})))
        .expect(403);
    assert_eq!(stack.field(&order(ANNS), "pin"), "1");
}

fn no_client_can_supply_the_filters_header(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    for name in ["X-Filter", "x_filter"] {
        let guess = json!({"pin": "pin-1"}).to_string();
        for (caller, expected) in [(ann(&stack), 3), (admin(&stack), 5)] {
            assert_eq!(
                stack.total(&caller.get("orders").header(name, &guess).send()),
                expected
            );
        }
    }
}

fn plain_json_is_refused_where_the_api_would_not_cast_it(kind: Kind) {
    let others = json!({"readFilter": {"customer": {"$ne": {"$oid": oid(8)}}}});
    for (syntax, expected) in [("ejson", Some(vec![oid(2)])), ("json", None)] {
        let filter =
            format!("filter = {{ in = 'header', name = 'X-Filter', syntax = '{syntax}' }}");
        let stack = Stack::at_root(
            Backend::fresh(kind).described(&filter),
            json!({"acl": [rule("true", others.clone())]}),
        );
        stack.seed(
            "orders",
            json!([{"_id": oid(1), "customer": oid(8)}, {"_id": oid(2), "customer": oid(9)}]),
        );
        let list = ann(&stack).get("orders").send();
        assert_eq!((list.status != 403).then(|| stack.ids(&list)), expected);
    }
}

#[test]
fn a_description_that_cannot_work_is_an_error_that_names_the_key() {
    for (dialect, api, expected) in [
        ("custom", "", "`api.filter` is missing"),
        (
            "custom",
            "filter = { in = 'header', name = 'X-F', syntax = 'brackets' }",
            "a header cannot carry brackets",
        ),
        (
            "custom",
            "filter = { in = 'header', name = 'Cookie' }",
            "cannot be the name of the filter's header",
        ),
        (
            "custom",
            "filter = { name = 'q' }\nsort = 'q'",
            "`q` is given two meanings",
        ),
        (
            "custom",
            "filter = { name = 'q' }\nid = 'a.b'",
            "must be a top-level field",
        ),
        (
            "custom",
            "filter = { name = 'q' }\nenvelope = { list = 'a.b', keep = 'a' }",
            "must lie outside the documents",
        ),
        (
            "restheart",
            "id = 'key'",
            "has no effect with the dialect `restheart`",
        ),
        ("eve", "date_format = '%Q'", "may have only %Y"),
    ] {
        let setup = offline(dialect, Value::Object(Default::default()));
        let outcome = setup
            .set("upstream.api", api.parse::<toml::Table>().unwrap())
            .run(&["check"]);
        assert!(
            outcome.code == 1 && outcome.stderr.contains(expected),
            "{api}: {}",
            outcome.stderr
        );
    }
}
