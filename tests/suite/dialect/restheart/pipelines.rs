//! What aggregations and change streams learn of the caller, and who gets their results.

use serde_json::{Value, json};

use crate::support::refusal::{Refusal, unenforceable};
use crate::support::restheart::{
    Listener, Transport, define, define_stream_by, item_of, order_for_both,
};
use crate::support::shop::with;
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Request, oid};

on_backend!(restheart, Restheart:
    a_claim_of_any_type_selects_its_own_documents,
    a_claim_whose_name_has_a_dot_is_bound,
    a_claim_that_is_no_plain_value_never_skips_its_stage,
    a_missing_claim_takes_the_stage_that_the_author_gave_for_it,
    a_stream_that_selects_by_the_caller_is_refused,
    a_stream_with_no_definition_is_refused,
    variables_with_one_hash_code_get_their_own_events,
    a_stream_with_no_variables_serves_every_caller,
);

fn a_claim_of_any_type_selects_its_own_documents(backend: Backend) {
    let claims = [
        json!({"$oid": oid(7)}),
        json!({"$numberLong": "9007199254740993"}),
        json!({"$numberDecimal": "1.5"}),
        json!({"$date": "2030-01-02T03:04:05Z"}),
        json!({"$uuid": "00112233-4455-6677-8899-aabbccddeeff"}),
        json!({"id": {"$oid": oid(7)}}),
        json!([{"$oid": oid(8)}]),
        // Read as a field, this would equal every document's `org`.
        json!("$org"),
    ];
    let orders = (1..)
        .zip(&claims)
        .map(|(n, org)| json!({"_id": oid(n), "org": org}));
    backend.seed("orders", orders.collect());
    let stack = open(backend);
    let org = json!({"$var": "@user.org"});
    for filter in [
        json!({"org": org}),
        json!({"$expr": {"$eq": ["$org", org]}}),
    ] {
        define(
            &stack,
            "aggrs",
            json!([{"$ifvar": ["@user.org", {"$match": filter}]}]),
        );
        for (n, claim) in (1..).zip(&claims) {
            let rows = run(&stack, json!({"org": claim})).send().expect(200);
            assert_eq!(stack.ids(&rows), [oid(n)], "{claim} in {filter}");
        }
    }
}

fn a_claim_whose_name_has_a_dot_is_bound(backend: Backend) {
    let stack = by_organisation(backend, "@user.https://shop.example/org");
    let rows = run(&stack, json!({"https://shop.example/org": "b"})).send();
    assert_eq!(stack.ids(&rows), [oid(2)]);
}

fn a_claim_that_is_no_plain_value_never_skips_its_stage(backend: Backend) {
    let stack = by_organisation(backend, "@user.org");
    for claim in [
        json!(null),
        json!(["a", null]),
        json!({"$ne": "a"}),
        json!({"$regularExpression": {"pattern": ".", "options": ""}}),
    ] {
        stack.refuses(
            run(&stack, json!({"org": claim})),
            unenforceable("`@user.org` is null or holds an operator, so this aggregation would skip a stage; give its `$ifvar` an else stage"),
        );
        let unused = run(&stack, json!({"org": "a", "other": claim})).send();
        assert_eq!(stack.ids(&unused), [oid(1)]);
    }
}

fn a_missing_claim_takes_the_stage_that_the_author_gave_for_it(backend: Backend) {
    let stack = by_organisation(backend, "@user.org");
    let [own, otherwise] =
        [json!({"$var": "@user.org"}), Value::Null].map(|org| json!({"$match": {"org": org}}));
    define(
        &stack,
        "aggrs",
        json!([{"$ifvar": ["@user.org", own, otherwise]}]),
    );
    for claims in [json!({}), json!({"org": null})] {
        let forged = run(&stack, claims).query("avars", json!({"@user.org": "a"}));
        assert_eq!(stack.ids(&forged.send()), [oid(3)]);
    }
}

fn a_stream_that_selects_by_the_caller_is_refused(backend: Backend) {
    let stack = open(backend);
    let own = json!({"$match": {"fullDocument.owner": {"$var": "@user._id"}}});
    for definition in [
        json!({"stages": [own]}),
        json!({"stages": [{"$ifvar": [["a", "@user.org"], {"$match": {}}]}]}),
        json!({"stages": [{"$match": {"fullDocument.org": {"$var": ["@user.org", "a"]}}}]}),
        json!({"stages": [], "notify_when": {"fullDocument::owner": {"$var": "@user._id"}}}),
    ] {
        let streams = json!({"streams": [with(definition, json!({"uri": "a"}))]});
        stack.direct.put("/orders").json(streams).send().expect(200);
        for transport in Transport::ALL {
            for path in ["orders/_streams/a", "orders/_STREAMS/%61/"] {
                stack.refuses(
                    transport.ask(stack.user("Aa", &["user"]).get(path)),
                    unenforceable("a change stream cannot select by `@user`, as RESTHeart can serve one caller's events to another; use an aggregation"),
                );
            }
        }
    }
}

fn a_stream_with_no_definition_is_refused(backend: Backend) {
    let stack = open(backend);
    let request = Transport::Events.ask(listen(&stack, "ann"));
    stack.refuses(
        request,
        Refusal::new(404, "not_found", "no such change stream"),
    );
}

fn variables_with_one_hash_code_get_their_own_events(backend: Backend) {
    let stack = open(backend);
    define_stream_by(&stack, "owner");
    let request = |owner| listen(&stack, "ann").query("avars", json!({"owner": owner}));
    for transport in Transport::ALL {
        let listeners = ["Aa", "BB"].map(|owner| {
            (
                owner,
                Listener::open(&stack.gateway, request(owner), transport),
            )
        });
        for (owner, mut listener) in listeners {
            listener.until(&item_of(owner), || order_for_both(&stack));
            let other = if owner == "Aa" { "BB" } else { "Aa" };
            assert!(
                !listener.heard.contains(&item_of(other)),
                "{}",
                listener.heard
            );
        }
    }
}

fn a_stream_with_no_variables_serves_every_caller(backend: Backend) {
    let stack = open(backend);
    define(
        &stack,
        "streams",
        json!([{"$match": {"operationType": "insert"}}]),
    );
    for transport in Transport::ALL {
        let listeners =
            ["Aa", "BB"].map(|id| Listener::open(&stack.gateway, listen(&stack, id), transport));
        for mut listener in listeners {
            listener.until(&item_of("Aa"), || order_for_both(&stack));
            listener.until(&item_of("BB"), || order_for_both(&stack));
        }
    }
}

/// Users have `orders` with no restriction, so only the stages keep them apart.
fn open(backend: Backend) -> Stack {
    let acl = json!([{"roles": ["user"], "predicate": "path-prefix('/orders')"}]);
    Stack::new(backend, json!({"acl": acl}))
}

/// Order 1 belongs to the organisation `a`, 2 to `b`, and 3 to none.
fn by_organisation(backend: Backend, variable: &str) -> Stack {
    let orders = json!([{"_id": oid(1), "org": "a"}, {"_id": oid(2), "org": "b"}, {"_id": oid(3)}]);
    backend.seed("orders", orders);
    let stage = json!({"$match": {"org": {"$var": variable}}});
    define(&backend, "aggrs", json!([{"$ifvar": [variable, stage]}]));
    open(backend)
}

fn run(stack: &Stack, mut claims: Value) -> Request<'_> {
    claims["sub"] = "ann".into();
    claims["roles"] = json!(["user"]);
    stack.claiming(claims).get("orders/_aggrs/a")
}

fn listen<'a>(stack: &'a Stack, id: &str) -> Request<'a> {
    stack.user(id, &["user"]).get("orders/_streams/a")
}
