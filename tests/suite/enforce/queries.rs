//! A client's own filter, sort and projection.

use serde_json::json;

use crate::support::refusal::{hidden_field, unenforceable, unlisted_parameter};
use crate::support::shop::{self, ANNS, admin, ann, order};
use crate::support::{Backend, Kind, oid, on_every_backend, plain};

on_every_backend!(
    a_sort_cannot_probe_a_hidden_field,
    an_unknown_parameter_is_refused_only_under_a_limit,
);
on_every_backend!(but FastApi:
    filters_on_visible_fields_work,
    a_clients_filter_cannot_widen_the_policys,
    a_filter_cannot_probe_a_hidden_field,
    operators_that_name_no_field_are_refused,
    projections_choose_among_visible_fields,
    a_projection_cannot_bring_back_a_hidden_field,
);

fn filters_on_visible_fields_work(backend: Backend) {
    let stack = shop::open(backend);
    let due = "2030-01-02T03:04:05Z";
    stack.seed(
        "orders",
        json!([{"_id": oid(7), "owner": "ann", "due": due, "title": "a+b &c=%"}]),
    );
    for (filter, expected) in [
        (json!({"item": "tea"}), &[1, 3][..]),
        (json!({"qty": {"$gt": 1, "$lte": 5}}), &[3, 5]),
        (json!({"$or": [{"qty": 1}, {"item": "jam"}]}), &[1, 5]),
        (json!({"qty": {"$in": [2, 3]}}), &[3]),
        (
            json!({"profile.city": "Oslo", "items.sku": "a"}),
            &[1, 3, 5],
        ),
        (
            json!({"items": {"$elemMatch": {"sku": "a"}}, "qty": 5}),
            &[5],
        ),
        (json!({"qty": {"$exists": false}}), &[7]),
        (json!({"_id": stack.object_id(&oid(3))}), &[3]),
        (json!({"due": {"$gte": stack.date(due)}}), &[7]),
        (json!({"title": "a+b &c=%"}), &[7]),
    ] {
        let list = ann(&stack)
            .get("orders")
            .params(stack.filter(filter.clone()));
        let lacks = |operator| filter.to_string().contains(operator);
        if stack.kind == Kind::Feathers && (lacks("$elemMatch") || lacks("$exists")) {
            list.send().expect(403);
            continue;
        }
        let expected: Vec<_> = expected.iter().copied().map(oid).collect();
        assert_eq!(stack.ids(&list.send()), expected, "{filter}");
    }
}

fn a_clients_filter_cannot_widen_the_policys(backend: Backend) {
    let stack = shop::open(backend);
    let ids = |filter| {
        stack.ids(
            &ann(&stack)
                .get("orders")
                .params(stack.filter(filter))
                .send(),
        )
    };
    assert_eq!(ids(json!({"owner": "bob"})), [""; 0]);
    assert_eq!(
        ids(json!({"$or": [{"owner": "bob"}, {"qty": 1}]})),
        [oid(1)]
    );
    assert_eq!(ids(json!({"$and": [{"qty": {"$lt": 3}}]})), [oid(1)]);
    assert_eq!(ids(json!({"owner": {"$ne": "x"}})), [1, 3, 5].map(oid));
}

fn a_filter_cannot_probe_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    for (filter, field) in [
        (json!({"pin": {"$gt": "m"}}), "pin"),
        (json!({"pin": {"$exists": true}}), "pin"),
        (
            json!({"$or": [{"qty": 1}, {"$nor": [{"pin": "x"}]}]}),
            "pin",
        ),
        (json!({"profile.pin": "inner"}), "profile.pin"),
        (
            json!({"profile": {"city": "Oslo", "pin": "inner"}}),
            "profile",
        ),
        (json!({"items.cost": 7}), "items.cost"),
        (json!({"items.0.cost": 7}), "items.0.cost"),
        (json!({"items": {"$elemMatch": {"cost": 7}}}), "items.cost"),
    ] {
        let filter = stack.filter(filter);
        for path in [stack.path("orders"), stack.count_path("orders")] {
            let probe = ann(&stack).at("GET", &path).params(filter.clone());
            stack.refuses(probe, stack.hidden_in_filter(field));
        }
        let direct = stack.direct.get(stack.path("orders"));
        let status = direct.params(filter.clone()).send().status;
        assert!(status == 200 || stack.kind == Kind::Feathers);
        admin(&stack)
            .get("orders")
            .params(filter)
            .send()
            .expect(status);
    }
}

fn operators_that_name_no_field_are_refused(backend: Backend) {
    let stack = shop::open(backend);
    for (operator, operand) in [
        ("$expr", json!({"$gt": ["$pin", "m"]})),
        ("$where", json!("this.pin > 'm'")),
        ("$jsonSchema", json!({"required": ["pin"]})),
    ] {
        let filter = stack.filter(json!({"$and": [{operator: operand}]}));
        let place = match stack.kind {
            Kind::Feathers => "the query".to_owned(),
            _ => format!("`{}`", filter[0].0),
        };
        let message = format!(
            "`{operator}` cannot be used in {place} when the policy restricts this request"
        );
        stack.refuses(
            ann(&stack).get("orders").params(filter),
            unenforceable(&message),
        );
    }
}

fn a_sort_cannot_probe_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    for field in ["pin", "profile", "profile.pin", "items", "items.cost"] {
        let sorted = ann(&stack).get("orders").params(stack.sort(field, -1));
        stack.refuses(sorted, stack.hidden_in_sort(field));
    }
    let sorted = ann(&stack)
        .get("orders")
        .params(stack.sort("profile.city", 1));
    assert_eq!(stack.ids(&sorted.send()), [1, 3, 5].map(oid));
}

fn projections_choose_among_visible_fields(backend: Backend) {
    let stack = shop::open(backend);
    let id = oid(ANNS);
    for (projection, expected) in [
        (json!({"qty": 1}), json!({"_id": id, "qty": 1})),
        (
            json!({"profile": 1}),
            json!({"_id": id, "profile": {"city": "Oslo"}}),
        ),
        (
            json!({"items": 1}),
            json!({"_id": id, "items": [{"sku": "a"}]}),
        ),
        (
            json!({"owner": 0, "profile": 0, "items": 0, "status": 0}),
            json!({"_id": id, "item": "tea", "qty": 1}),
        ),
    ] {
        let get = |path: &str| {
            ann(&stack)
                .get(path)
                .params(stack.projection(projection.clone()))
        };
        let list = get("orders").params(stack.sort("qty", 1)).send();
        if stack.kind == Kind::Feathers && projection["owner"] == 0 {
            // Its `$select` takes only the fields to include.
            list.expect(403);
            continue;
        }
        assert_eq!(stack.documents(&list)[0], expected);
        assert_eq!(plain(&get(&order(ANNS)).send().json()), expected);
    }
}

fn a_projection_cannot_bring_back_a_hidden_field(backend: Backend) {
    let stack = shop::open(backend);
    let name = stack.projection(json!({"qty": 1}))[0]
        .0
        .trim_end_matches("[]");
    let get = |projection| {
        ann(&stack)
            .get(&order(ANNS))
            .params(stack.projection(projection))
    };
    stack.refuses(get(json!({"pin": 1})), hidden_field(name, "pin"));
    stack.refuses(
        get(json!({"items.cost": 1})),
        hidden_field(name, "items.cost"),
    );
    let message = format!(
        "query parameter `{name}` may only include or exclude `item` when the policy restricts this request"
    );
    for expression in [
        json!("$pin"),
        json!({"$concat": ["$pin"]}),
        json!({"$elemMatch": {"cost": 7}}),
    ] {
        let computed = get(json!({"item": expression}));
        match stack.kind {
            Kind::Feathers => drop(computed.send().expect(403)),
            Kind::Express => drop(computed.send().expect(400)),
            _ => stack.refuses(computed, unenforceable(&message)),
        }
    }
    if stack.kind != Kind::Feathers {
        let without = get(json!({"pin": 0})).send().expect(200);
        assert_eq!(plain(&without.json()), shop::shown(ANNS));
    }
}

fn an_unknown_parameter_is_refused_only_under_a_limit(backend: Backend) {
    let stack = shop::open(backend);
    let foreign = if stack.kind == Kind::Eve {
        "filter"
    } else {
        "where"
    };
    // On Feathers, any other name is a field's, and the query schema rejects what it lacks.
    let (names, status) = match stack.kind {
        Kind::Feathers => (["$lang", "$client", "$eager"], 400),
        _ => (["lang", "_method", foreign], 200),
    };
    for name in names {
        stack.refuses(
            ann(&stack).get("orders").query(name, "x"),
            unlisted_parameter(name),
        );
        admin(&stack)
            .get("orders")
            .query(name, "x")
            .send()
            .expect(status);
    }
    let cache_buster = ann(&stack).get("orders?_=1700000000").send();
    assert_eq!(stack.ids(&cache_buster), [1, 3, 5].map(oid));
}
