//! Feathers, on Koa and Express, with a query schema and without.

use mongodb::bson::doc;
use serde_json::{Value, json};

use crate::support::policies::rule;
use crate::support::refusal::{forbidden, reaches_other_collections};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Kind, Setup, oid, plain, relay};

/// Makes each named `fn(&str)` one test per app.
macro_rules! on_every_app {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            on_every_app!(@tests $name: koa, koa_bare, express, express_bare);
        }
    )+};
    (@tests $name:ident: $($app:ident),+) => {$(
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $app() {
            super::$name(stringify!($app));
        }
    )+};
}

on_every_app!(
    an_owner_has_their_own_orders,
    a_query_cannot_use_a_hidden_field,
    a_write_misses_a_document_that_has_just_changed_hands,
    the_side_doors_are_closed_to_restricted_callers,
    a_number_in_the_policy_needs_a_schema,
    ids_in_a_list_or_a_branch_are_found_or_refused,
    a_deny_by_a_lookup_of_several_ids_holds,
    a_join_finds_several_documents,
    what_brackets_cannot_say_is_refused_by_id_too,
    a_service_without_pages_or_with_an_estimated_total_shows_no_more,
);

fn app(words: &str) -> Backend {
    Backend::variant(Kind::Feathers, words)
}

fn a_write_misses_a_document_that_has_just_changed_hands(words: &str) {
    for method in ["PATCH", "PUT", "DELETE"] {
        let mut backend = app(words);
        let _relay = relay::before_writes(&mut backend, |orders| {
            let handed_over = orders.update_many(doc! {}, doc! {"$set": {"owner": "bob"}});
            handed_over.run().unwrap();
        });
        let stack = shop::open(backend);
        let expected = shop::with(stack.document(&order(ANNS)), json!({"owner": "bob"}));
        let body = shop::with(shop::editable(ANNS), json!({"qty": 99}));
        let write = ann(&stack).request(method, &order(ANNS)).json(body);
        write.send().expect(404);
        assert_eq!(stack.document(&order(ANNS)), expected);
    }
}

fn ids_in_a_list_or_a_branch_are_found_or_refused(words: &str) {
    let (one, other) = (oid(1), oid(2));
    for filter in [
        json!({"$or": [{"_id": one}, {"_id": other}, {"owner": "cy"}]}),
        json!({"_id": {"$in": [one, other]}}),
    ] {
        let policy = json!({"acl": [rule("true", json!({"readFilter": filter}))]});
        let stack = Stack::at_root(app(words), policy);
        stack.seed("orders", (1..=3).map(|n| json!({"_id": oid(n)})).collect());
        let list = ann(&stack).get("orders").send();
        match words.contains("bare") {
            true => assert!(list.expect(403).text().contains("a schema for its queries")),
            false => assert_eq!(stack.ids(&list), [1, 2].map(oid)),
        }
    }
}

fn a_deny_by_a_lookup_of_several_ids_holds(words: &str) {
    let lookup = json!({"_id": "barred", "from": "customers", "where": {"members": "@user._id"}});
    let check = json!({"checkFilter": {"item": {"$nin": "@lookup.barred"}}});
    let acl = [rule("path-prefix('/orders')", check)];
    let stack = Stack::at_root(app(words), json!({"lookups": [lookup], "acl": acl}));
    let customers = json!([{"_id": oid(7), "members": ["ann"]}, {"_id": oid(8)}, {"_id": oid(9)}]);
    stack.seed("customers", customers);
    stack.seed("orders", json!([{"_id": oid(1), "item": oid(8)}]));
    let post = |numbers: [u32; 2]| {
        let orders = numbers.map(|n| json!({"item": oid(n)}));
        ann(&stack).post("orders", json!(orders))
    };
    stack.unchanged_by(post([7, 8])).expect(403);
    post([8, 9]).send().expect(201);
}

fn a_join_finds_several_documents(words: &str) {
    let items = json!({"schema": {}, "resolvers": {"by": ["by", "people", true]}});
    let models = json!({"models": {"items": items, "people": {"schema": {"pin": "String"}}}});
    let backend = Backend::app_variant(Kind::Feathers, words, models);
    let id = |n| json!({"$oid": oid(n)});
    let person = |n| json!({"_id": id(n), "name": n, "pin": "1"});
    backend.seed("people", json!([person(7), person(8)]));
    backend.seed("items", json!([{"by": id(7)}, {"by": id(8)}]));
    let policy = json!({"acl": [rule("true", json!({"projectResponse": {"pin": 0}}))]});
    let schema: toml::Table = "items.references.by = 'people'".parse().unwrap();
    let setup = Setup::usual(ANY_UPSTREAM, policy).set("upstream.schema", schema);
    let stack = Stack::from_setup(backend, setup);
    let joined = Vec::from_iter(ann(&stack).list("items").iter().map(|it| it["by"].clone()));
    assert_eq!(joined, [7, 8].map(|n| json!({"_id": oid(n), "name": n})));
}

fn an_owner_has_their_own_orders(words: &str) {
    let stack = shop::open(app(words));
    let ann = ann(&stack);
    assert_eq!(ann.list("orders"), [1, 3, 5].map(shop::shown));
    assert_eq!(
        ann.ids("orders?item=tea&$or[0][owner]=bob&$or[1][status]=draft"),
        [1, 3].map(oid)
    );
    assert_eq!(ann.ids("orders?item[$in][]=jam&item[$in][]=ham"), [oid(5)]);
    assert_eq!(stack.total(&ann.get("orders?$limit=0").send()), 3);
    let page = ann
        .get("orders?$sort[qty]=-1&$skip=1&$limit=1&$select[]=qty")
        .send();
    assert_eq!(stack.documents(&page), [json!({"_id": oid(3), "qty": 3})]);
    assert_eq!(ann.read(&order(ANNS)), shop::shown(ANNS));
    stack.cannot_tell(ann.get(&order(BOBS)), ann.get(&order(MISSING)));
    stack.cannot_tell(
        ann.patch(&order(BOBS), json!({"qty": 0})),
        ann.patch(&order(MISSING), json!({"qty": 0})),
    );
    let created = ann.create("orders", json!({"owner": "bob"}));
    assert_eq!(stack.field(&created, "owner"), "ann");
    assert_eq!(
        ann.patch(&created, json!({"qty": 2})).send().json()["qty"],
        2
    );
    ann.delete(&created).send().expect(200);
}

fn a_query_cannot_use_a_hidden_field(words: &str) {
    let stack = shop::open(app(words));
    for query in ["pin[$gt]=m", "$or[0][pin]=a", "$and[0][$or][0][pin][$ne]=a"] {
        stack.refuses(
            ann(&stack).get(&format!("orders?{query}")),
            forbidden("the query may not use the field `pin`"),
        );
    }
    for query in [
        "$select[item]=$pin",
        "$select[]=pin",
        "$sort[pin]=1",
        "$expr[$gt][]=$pin",
    ] {
        ann(&stack)
            .get(&format!("orders?{query}"))
            .send()
            .expect(403);
    }
    let crowded = "item[$nin]=a&".repeat(1200);
    assert!(
        !ann(&stack)
            .get(&format!("orders?{crowded}"))
            .send()
            .text()
            .contains("bob")
    );
}

fn the_side_doors_are_closed_to_restricted_callers(words: &str) {
    let open = json!({"roles": ["admin"], "predicate": "true", "mongo": {"allowBulkPatch": true, "allowBulkDelete": true, "allowManagementRequests": true}});
    let acl = json!([
        open,
        rule("path-prefix('/orders')", shop::restrictions()),
        rule("true", json!({}))
    ]);
    let stack = shop::with_policy(app(words), json!({"acl": acl}));
    let handshake = "socket.io/?EIO=4&transport=polling";
    assert!(
        admin(&stack)
            .get(handshake)
            .send()
            .expect(200)
            .text()
            .contains("sid")
    );
    stack.refuses(ann(&stack).get(handshake), reaches_other_collections());
    for collection in ["orders", "notes"] {
        let call = ann(&stack)
            .post(collection, json!({}))
            .header("X-Service-Method", "everything");
        stack.refuses(call, reaches_other_collections());
    }
    let call = admin(&stack)
        .post("orders", json!({}))
        .header("X-Service-Method", "everything");
    assert!(call.send().text().contains("pin-2"));
}

fn a_number_in_the_policy_needs_a_schema(words: &str) {
    let stack = shop::with_restrictions(app(words), json!({"readFilter": {"qty": {"$ne": 2}}}));
    let list = ann(&stack).get("orders").send();
    match words.contains("bare") {
        true => assert!(list.expect(403).text().contains("would not read a number")),
        false => assert_eq!(stack.ids(&list), [1, 3, 4, 5].map(oid)),
    }
}

fn what_brackets_cannot_say_is_refused_by_id_too(words: &str) {
    let stack = shop::with_restrictions(
        app(words),
        json!({"readFilter": {"title": {"$exists": false}}}),
    );
    for path in ["orders".into(), order(ANNS), order(MISSING)] {
        assert!(
            ann(&stack)
                .get(&path)
                .send()
                .expect(403)
                .text()
                .contains("`$exists`")
        );
    }
}

fn a_service_without_pages_or_with_an_estimated_total_shows_no_more(words: &str) {
    let open = |setting| -> Stack { shop::open(app(&format!("{words}_{setting}"))) };
    let list = ann(&open("flat")).get("orders?$sort[qty]=1").send().json();
    assert_eq!(plain(&list), Value::from([1, 3, 5].map(shop::shown)));
    let stack = open("estimated");
    ann(&stack).get("orders").send().expect(403);
    stack.gateway.stderr().wait_for("useEstimatedDocumentCount");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_id_with_punctuation_is_found_by_the_gateways_own_requests() {
    let policy = json!({"acl": [rule("true", shop::restrictions())]});
    let stack = Stack::at_root(app("koa"), policy.clone());
    let path = ann(&stack).create(
        "users",
        json!({"_id": "a-n_n@x.org", "profile": {"city": "Oslo"}}),
    );
    let moved = ann(&stack).patch(&path, json!({"profile": {"city": "Lima"}}));
    assert_eq!(moved.send().expect(200).json()["profile"]["city"], "Lima");
    let probed =
        Setup::usual(&stack.upstream(), policy).run(&["probe", "--write", "--collection", "users"]);
    assert!(
        probed.code == 0 && !probed.stdout.contains("not served at"),
        "{probed:?}"
    );
    assert_eq!(stack.stored("users").len(), 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_listed_parameter_that_the_schema_rejects_is_the_clients_error() {
    let setup = Setup::usual(
        ANY_UPSTREAM,
        json!({"acl": [rule("true", shop::restrictions())]}),
    );
    let stack = Stack::from_setup(
        app("koa"),
        setup.set("upstream.pass_parameters", vec!["qty"]),
    );
    stack.seed("orders", json!([shop::stored(ANNS)]));
    ann(&stack).get("orders?qty=many").send().expect(400);
    assert_eq!(ann(&stack).ids("orders?qty=1"), [oid(ANNS)]);
}
