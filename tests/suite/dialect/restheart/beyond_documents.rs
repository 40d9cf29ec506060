//! RESTHeart's aggregations, streams, management requests and other services.

use serde_json::{Value, json};

use crate::support::refusal::{Refusal, forbidden, management, reaches_other_collections};
use crate::support::shop::{self, admin, ann};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, oid};

on_backend!(restheart, Restheart:
    an_aggregation_learns_the_caller_from_the_gateway_alone,
    management_needs_its_flag,
    management_is_refused_under_a_limit_even_with_the_flag,
    other_services_need_unlimited_access_to_every_collection,
);

fn an_aggregation_learns_the_caller_from_the_gateway_alone(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({}));
    let variable = |name| json!({"$var": name});
    let stage = json!({"owner": variable("@user._id"), "item": variable("@user.likes.drink"), "qty": {"$gt": variable("least")}});
    define_aggregation(&stack, stage);
    let caller =
        stack.claiming(json!({"sub": "ann", "roles": ["user"], "likes": {"drink": "tea"}}));
    let run = |avars: Value| caller.get("orders/_aggrs/a").query("avars", avars);
    assert_eq!(stack.ids(&run(json!({"least": 0})).send()), [1, 3].map(oid));
    for forged in [
        json!({"least": 1, "@user._id": "bob", "@user.likes.drink": "jam"}),
        json!({"least": 1, "@user": {"_id": "bob"}}),
    ] {
        assert_eq!(stack.ids(&run(forged).send()), [oid(3)]);
    }
    // A claim that the token lacks stays unbound.
    let forged = json!({"least": 0, "@user.likes.drink": "jam"});
    ann(&stack)
        .get("orders/_aggrs/a")
        .query("avars", forged)
        .send()
        .expect(400);
}

fn management_needs_its_flag(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({}));
    for (method, path) in MANAGEMENT {
        let request = ann(&stack).request(method, path).json(json!({"note": 1}));
        stack.refuses(request, forbidden("management requests are not allowed"));
    }
    admin(&stack)
        .patch("orders", json!({"note": 1}))
        .send()
        .expect(200);
    assert_eq!(admin(&stack).read("orders/_meta")["note"], 1);
}

fn management_is_refused_under_a_limit_even_with_the_flag(backend: Backend) {
    let stack = shop::changed(backend, json!({"allowManagementRequests": true}));
    for (method, path) in MANAGEMENT {
        stack.refuses(
            ann(&stack).request(method, path).json(json!({"note": 1})),
            management(),
        );
    }
    let surplus = ann(&stack).get("orders/_aggrs/a/b");
    stack.refuses(
        surplus,
        Refusal::new(400, "bad_path", "the path goes on below a document"),
    );
}

fn other_services_need_unlimited_access_to_every_collection(backend: Backend) {
    let acl = json!([
        {"roles": ["user"], "predicate": "path-prefix('/orders')", "priority": 1, "mongo": shop::restrictions()},
        {"roles": ["user", "admin"], "predicate": "path-prefix('/')", "priority": 2},
    ]);
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    for path in [
        "csv?coll=orders",
        "CSV/?coll=orders",
        "%63sv",
        "graphql/app",
        "GraphQL",
        "mcp",
    ] {
        stack.refuses(
            ann(&stack).post(path, json!({})),
            reaches_other_collections(),
        );
        let forwarded = admin(&stack).post(path, json!({})).send();
        assert!(!forwarded.text().contains("request_id"), "{forwarded:?}");
    }
}

const MANAGEMENT: [(&str, &str); 6] = [
    ("PUT", "orders"),
    ("PATCH", "orders/"),
    ("DELETE", "orders"),
    ("GET", "orders/_meta"),
    ("GET", "orders/_INDEXES"),
    ("PUT", "orders/_indexes/pin"),
];

fn define_aggregation(stack: &Stack, filter: Value) {
    let metadata = json!({"aggrs": [{"uri": "a", "stages": [{"$match": filter}]}]});
    stack
        .direct
        .put("/orders")
        .json(metadata)
        .send()
        .expect(200);
}
