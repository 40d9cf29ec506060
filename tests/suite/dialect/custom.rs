//! The dialect `custom`, on an Express app and a FastAPI app.

use serde_json::{Value, json};

use crate::support::commands::offline;
use crate::support::policies::{allow, deny, filtered, rule, user_role};
use crate::support::refusal::{hidden_field, unlisted_parameter};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, shown, stored};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::tracker::on_kinds;
use crate::support::{Backend, Kind, Setup, oid};

on_kinds!([express Express, fastapi FastApi, feathers Feathers]:
    an_update_keeps_hidden_members_and_the_siblings_of_a_dotted_key,
    a_replace_keeps_hidden_fields,
    an_object_does_not_take_the_place_of_a_list_with_hidden_members,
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
    a_join_in_the_apps_own_code_is_held_to_the_policy,
    a_reference_to_a_missing_document_still_counts,
    an_id_that_is_served_under_another_name_is_described_by_its_own,
    a_write_that_the_app_ignores_is_not_reported_as_made,
    a_deny_on_text_works_in_brackets,
    a_hidden_document_that_is_joined_without_its_id_looks_missing,
    no_projection_tells_a_hidden_joined_document_from_a_missing_one,
);
on_kinds!([feathers Feathers, express Express]: a_long_lookup_in_a_deny_decides_a_document_in_brackets);
on_kinds!([feathers Feathers]: a_replace_keeps_fields_that_cannot_be_asked_about);
on_kinds!([fastapi FastApi]:
    no_client_can_supply_the_filters_header,
    an_id_in_a_token_matches_an_object_id_under_every_operator,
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

fn an_object_does_not_take_the_place_of_a_list_with_hidden_members(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    for items in [json!({"sku": "b"}), json!({"0": {"sku": "b"}})] {
        let write = ann(&stack).patch(&order(ANNS), json!({"items": items}));
        stack.unchanged_by(write).expect(403);
    }
    ann(&stack)
        .patch(&order(ANNS), json!({"items.0.sku": "b"}))
        .send()
        .expect(200);
    assert_eq!(
        stack.field(&order(ANNS), "items"),
        json!([{"sku": "b", "cost": 7}])
    );
}

fn no_projection_tells_a_hidden_joined_document_from_a_missing_one(kind: Kind) {
    let stack = populating(
        kind,
        json!({"acl": [rule("path-prefix('/orders')", json!({}))]}),
    );
    let ann = ann(&stack);
    for n in [2, 3] {
        ann.patch(&order(n), json!({"buyers": [oid(n + 10)]}))
            .send()
            .expect(200);
    }
    for fields in [
        "customer._id",
        "-customer._id",
        "customer.x",
        "-customer.x",
        "buyers.x",
        "-buyers._id",
        "buyers",
    ] {
        let [hidden, missing] = [2, 3].map(|n| {
            let answer = ann.get(&order(n)).query("fields", fields).send();
            answer.expect(200).text().replace(&oid(n), "")
        });
        assert_eq!(hidden, missing, "{fields}");
    }
}

fn an_id_in_a_token_matches_an_object_id_under_every_operator(kind: Kind) {
    const ME: &str = "@user._id";
    for (condition, is_sayable) in [
        (json!({"$all": [ME]}), true),
        (json!({"$eq": ME, "$in": [ME, "x"]}), true),
        (json!({"$not": {"$ne": ME, "$nin": ["x"]}}), true),
        (json!({"$not": {"$not": {"$all": [ME]}}}), false),
        (json!({"$lte": ME}), false),
    ] {
        let mongo = json!({"readFilter": {"$nor": [{"customer": condition}]}});
        let stack = Stack::at_root(Backend::fresh(kind), json!({"acl": [rule("true", mongo)]}));
        stack.seed(
            "orders",
            json!([{"_id": oid(1), "customer": oid(8)}, {"_id": oid(2), "customer": oid(9)}]),
        );
        let list = stack.user(&oid(8), &["user"]).get("orders").send();
        let listed = (list.status != 403).then(|| (stack.ids(&list), stack.total(&list)));
        assert_eq!(listed, is_sayable.then(|| (vec![oid(2)], 1)), "{condition}");
    }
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

/// Order 1 is of a readable customer, 2 of a hidden one, and 3 of one that is gone.
fn populating(kind: Kind, policy: Value) -> Stack {
    let references =
        toml::toml! { orders.references = { customer = "customers", buyers = "customers" } };
    let setup = Setup::usual(ANY_UPSTREAM, policy).set("upstream.schema", references);
    let stack = Stack::from_setup(Backend::variant(kind, "plain_populate"), setup);
    let customer = |(n, owner)| json!({"_id": oid(n), "owner": owner, "secret": "s3cret"});
    stack.seed("customers", [(11, "ann"), (12, "bob")].map(customer).into());
    let of = |n| json!({"_id": oid(n), "customer": oid(n + 10), "item": "a", "pin": "hidden pin"});
    stack.seed("orders", (1..=3).map(of).collect());
    stack
}

fn a_join_in_the_apps_own_code_is_held_to_the_policy(kind: Kind) {
    let own = json!({"readFilter": {"owner": "@user._id"}, "projectResponse": {"secret": 0}});
    let acl = [
        rule("path-prefix('/orders')", json!({})),
        rule("path-prefix('/customers')", own),
    ];
    let stack = populating(kind, json!({"acl": acl}));
    let ann = ann(&stack);
    let listed = Vec::from_iter(
        ann.list("orders")
            .iter()
            .map(|it| it.get("customer").cloned()),
    );
    assert_eq!(
        listed,
        [
            json!({"_id": oid(11), "owner": "ann"}),
            Value::Null,
            Value::Null
        ]
        .map(Some)
    );
    for (customer, expected) in [(11, json!("ann")), (12, Value::Null)] {
        let body = || json!({"customer": oid(customer)});
        for write in [
            ann.post("orders", body()),
            ann.patch(&order(1), body()),
            ann.put(&order(1), body()),
        ] {
            let answer = write.send();
            assert!(
                answer.status < 300 && !answer.text().contains("s3cret"),
                "{answer:?}"
            );
            assert_eq!(answer.json()["customer"]["owner"], expected);
        }
    }
    assert_eq!(ann.delete(&order(2)).send().json(), json!({"_id": oid(2)}));
}

fn a_hidden_document_that_is_joined_without_its_id_looks_missing(kind: Kind) {
    let references =
        toml::toml! { orders.references = { customer = "customers", buyers = "customers" } };
    for (schema, mask) in [
        (references.clone(), json!({})),
        (references, json!({"customer.name": 0, "pin": 0})),
        (toml::Table::new(), json!({"pin": 0})),
    ] {
        let acl = [rule(
            "path-prefix('/orders')",
            json!({"projectResponse": mask}),
        )];
        let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": acl})).set("upstream.schema", schema);
        let stack = Stack::from_setup(Backend::variant(kind, "plain_populate_noid"), setup);
        stack.seed(
            "orders",
            json!([{"_id": oid(1), "customer": oid(12), "item": "a"}]),
        );
        let ann = ann(&stack);
        let change = || ann.patch(&order(1), json!({"buyers": [oid(12)]}));
        let answers = || {
            [change(), ann.get("orders"), ann.get(&order(1))].map(|it| it.send().expect(200).text())
        };
        let missing = answers();
        stack.seed("customers", json!([{"_id": oid(12), "secret": "s3cret"}]));
        assert_eq!(answers(), missing);
        assert!(missing[1].contains(r#""customer":null"#), "{missing:?}");
    }
}

/// The orders of 58 or 450 customers are denied while they are drafts.
fn a_long_lookup_in_a_deny_decides_a_document_in_brackets(kind: Kind) {
    for count in [58, 450] {
        let backend = match kind {
            Kind::Feathers => Backend::fresh(kind),
            _ => Backend::variant(kind, "plain_brackets").in_brackets(),
        };
        let barred = json!({"customer": {"$in": "@lookup.barred"}, "status": "draft"});
        let mut policy = user_role([
            allow("/routes/orders/*", "*"),
            allow("/models/orders/*", "*"),
            filtered(deny("/models/orders/*", "*"), barred),
        ]);
        policy["lookups"] =
            json!([{"_id": "barred", "from": "customers", "where": {"status": "barred"}}]);
        let stack = Stack::at_root(backend, policy);
        let last = 99 + count;
        stack.seed(
            "customers",
            (100..=last)
                .map(|n| json!({"_id": oid(n), "status": "barred"}))
                .collect(),
        );
        stack.seed(
            "orders",
            json!([
                {"_id": oid(1), "customer": oid(last), "status": "draft"},
                {"_id": oid(2), "customer": oid(last), "status": "open"},
                {"_id": oid(3), "customer": oid(99), "status": "draft"},
                {"_id": oid(4), "status": "draft"},
                {"_id": oid(5), "customer": oid(last)},
            ]),
        );
        let ann = ann(&stack);
        stack.cannot_tell(ann.get(&order(1)), ann.get(&order(MISSING)));
        stack.cannot_tell(ann.delete(&order(1)), ann.delete(&order(MISSING)));
        stack
            .unchanged_by(ann.patch(&order(2), json!({"status": "draft"})))
            .expect(403);
        for n in 2..=5 {
            assert_eq!(ann.read(&order(n))["_id"], oid(n));
            let changed = ann.patch(&order(n), json!({"qty": 1})).send().expect(200);
            assert_eq!(changed.json()["qty"], 1);
        }
    }
}

fn a_reference_to_a_missing_document_still_counts(kind: Kind) {
    let of_gone = json!({"buyers": {"$in": [{"$oid": oid(13)}]}});
    let permissions = [
        allow("/routes/orders/*", "*"),
        allow("/models/orders/*", "*"),
        filtered(deny("/models/orders/pin", "*"), of_gone),
        deny("/models/orders/customer", "*"),
    ];
    let stack = populating(kind, user_role(permissions));
    let buyers = mongodb::bson::doc! {"$set": {"buyers": [mongodb::bson::oid::ObjectId::parse_str(oid(13)).unwrap()]}};
    let orders = stack
        .database
        .collection::<mongodb::bson::Document>("orders");
    orders
        .update_many(Default::default(), buyers)
        .run()
        .unwrap();
    let ann = ann(&stack);
    for path in ["orders".into(), order(3)] {
        assert!(
            !ann.get(&path)
                .send()
                .expect(200)
                .text()
                .contains("hidden pin")
        );
    }
    stack
        .unchanged_by(ann.patch(&order(3), json!({"pin": "x"})))
        .expect(403);
    stack
        .unchanged_by(ann.put(&order(3), json!({"buyers": [], "title": "x"})))
        .expect(403);
}

fn an_id_that_is_served_under_another_name_is_described_by_its_own(kind: Kind) {
    let stack = shop::open(Backend::variant(kind, "plain_renamed"));
    assert_eq!(ann(&stack).read(&order(ANNS))["id"], oid(ANNS));
    assert_eq!(ann(&stack).count("orders"), 3);
    ann(&stack)
        .patch(&order(ANNS), json!({"qty": 8}))
        .send()
        .expect(200);
    let stack = shop::open(Backend::variant(kind, "plain_renamed").described("id = 'id'"));
    let refused = stack.unchanged_by(ann(&stack).put(&order(ANNS), json!({"qty": 8})));
    assert!(
        refused
            .expect(403)
            .text()
            .contains("must be the stored name")
    );
}

fn a_write_that_the_app_ignores_is_not_reported_as_made(kind: Kind) {
    let stack = shop::open(Backend::variant(kind, "plain_assign"));
    let change = || ann(&stack).patch(&order(7), json!({"profile": {"city": "Lima"}}));
    // The app ignores a dotted key, and a hash cannot be sent along.
    let profile = json!({"city": "Oslo", "pin": format!("$2b$10${}", "a".repeat(53))});
    stack.seed(
        "orders",
        json!([{"_id": oid(7), "owner": "ann", "profile": profile}]),
    );
    stack.unchanged_by(change()).expect(502);
    stack.gateway.stderr().wait_for("was sent as a dotted key");
}

fn a_deny_on_text_works_in_brackets(kind: Kind) {
    let backend = Backend::variant(kind, "plain_brackets").in_brackets();
    let stack =
        shop::with_restrictions(backend, json!({"readFilter": {"$nor": [{"item": "tea"}]}}));
    assert_eq!(ann(&stack).ids("orders"), [4, 5].map(oid));
}

fn a_replace_keeps_fields_that_cannot_be_asked_about(kind: Kind) {
    let permission = |action| json!({"role_Id": "user", "collection": "orders", "action": action, "fields": ["email", "name"]});
    let stack = Stack::at_root(
        Backend::fresh(kind),
        json!({"permissions": (["read", "update"].map(permission))}),
    );
    stack.seed(
        "orders",
        json!([{"_id": oid(1), "email": "a", "name": "a", "pin": "p"}]),
    );
    ann(&stack)
        .put(&order(1), json!({"email": "b"}))
        .send()
        .expect(200);
    assert_eq!(
        stack.document(&order(1)),
        json!({"_id": oid(1), "email": "b", "pin": "p"})
    );
}

fn no_client_can_supply_the_filters_header(kind: Kind) {
    let stack = shop::open(Backend::fresh(kind));
    let guess = json!({"pin": "pin-1"}).to_string();
    for headers in [
        &[("X-Filter", &*guess)][..],
        &[("x_filter", &guess)],
        &[
            ("X.Filter", &guess),
            ("X-FILTER", &guess),
            ("x-filter", "{}"),
        ],
        &[("Connection", "X-Filter")],
    ] {
        for (caller, expected) in [(ann(&stack), 3), (admin(&stack), 5)] {
            let list = caller
                .get("orders")
                .headers(headers.iter().map(|it| (it.0, it.1.to_owned())));
            assert_eq!(stack.total(&list.send()), expected, "{headers:?}");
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
