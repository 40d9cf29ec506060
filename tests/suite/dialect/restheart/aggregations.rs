//! Aggregations for a restricted caller.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::support::board::define;
use crate::support::policies::{rule, users_under};
use crate::support::refusal::{Refusal, assert_refusal, bad_parameter, unenforceable};
use crate::support::stack::Stack;
use crate::support::teams::{self, ann};
use crate::support::tracker::{self, APOLLO, id, on_kinds, seed};
use crate::support::{Gateway, Kind, Recorder, Reply, Request};

on_kinds!([restheart Restheart]:
    later_stages_see_only_the_callers_documents_and_fields,
    a_client_cannot_bind_the_filter_the_mask_or_an_operator,
    a_definition_that_could_see_more_is_refused_as_soon_as_it_is_stored,
    a_mask_that_no_one_projection_can_say_is_refused,
    lookups_and_tenancy_count,
);

const AGGREGATION: &str = "tasks/_aggrs/a";

fn guarded(stages: Value) -> Value {
    let guards = [
        json!({"$match": {"$var": "docgate_filter"}}),
        json!({"$project": {"$var": "docgate_fields"}}),
    ];
    guards
        .iter()
        .chain(stages.as_array().unwrap())
        .cloned()
        .collect()
}

/// Counts the tasks by the value of the variable `by`.
fn counting() -> Value {
    guarded(
        json!([{"$group": {"_id": {"$var": ["by", "$status"]}, "n": {"$sum": 1}}}, {"$sort": {"_id": 1}}]),
    )
}

fn open(kind: Kind, policy: Value) -> Stack {
    let backend = teams::app(kind, json!({}));
    let task = |org, status| json!({"org": org, "status": status, "secret": "s", "password": "p"});
    seed(
        &backend,
        "tasks",
        [
            task("acme", "open"),
            task("acme", "done"),
            task("acme", "done"),
            task("globex", "lost"),
        ],
    );
    define(&backend, "aggrs", counting());
    Stack::from_setup(backend, teams::setup(policy))
}

fn under(mask: Value) -> Value {
    let own = rule(
        "true",
        json!({"readFilter": {"org": {"$in": ["@user.org", "shared"]}}, "projectResponse": mask}),
    );
    json!({"acl": [own, {"roles": ["admin"], "predicate": "true"}]})
}

fn with(stack: &Stack, variables: Value) -> Request<'_> {
    ann(stack).get(AGGREGATION).query("avars", variables)
}

fn counts(request: Request<'_>) -> Value {
    let rows = request.send().expect(200).json();
    rows.as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["_id"], it["n"]]))
        .collect()
}

fn later_stages_see_only_the_callers_documents_and_fields(kind: Kind) {
    for mask in [json!({"secret": 0}), json!({"status": 1})] {
        let stack = open(kind, under(mask));
        assert_eq!(
            counts(ann(&stack).get(AGGREGATION)),
            json!([["done", 2], ["open", 1]])
        );
        for hidden in ["$secret", "$$ROOT.secret", "$password"] {
            assert_eq!(
                counts(with(&stack, json!({"by": hidden}))),
                json!([[null, 3]])
            );
        }
        let hal = ann(&stack)
            .get(AGGREGATION)
            .query("rep", "hal")
            .query("hal", "f")
            .send()
            .expect(200);
        assert_eq!(hal.json()["_embedded"]["rh:result"][0]["n"], 2);
        assert!(!hal.text().contains("shared"), "{hal:?}");
        let unrestricted = stack.user("root", &["admin"]).get(AGGREGATION);
        assert_eq!(
            counts(unrestricted.query("avars", json!({"by": "$secret"}))),
            json!([["s", 4]])
        );
    }
}

fn a_client_cannot_bind_the_filter_the_mask_or_an_operator(kind: Kind) {
    let stack = open(kind, under(json!({"secret": 0})));
    let forged = json!({"by": "$secret", "docgate_filter": {}, "docgate_fields": {"a": 0}, "docgate_filter.org": "globex"});
    assert_eq!(counts(with(&stack, forged)), json!([[null, 3]]));
    let operator = json!({"by": [{"a": {"$meta": "indexKey"}}]});
    for caller in [ann(&stack), stack.user("root", &["admin"])] {
        let request = caller.get(AGGREGATION).query("avars", &operator);
        stack.refuses(
            request,
            bad_parameter("avars", "a variable cannot hold an operator"),
        );
    }
}

fn a_definition_that_could_see_more_is_refused_as_soon_as_it_is_stored(kind: Kind) {
    let (masked, filtered) = (
        open(kind, under(json!({"secret": 0}))),
        open(kind, under(json!({}))),
    );
    let unguarded = unenforceable(
        r#"an aggregation cannot be used when a filter or mask applies, unless its first two stages are {"$match":{"$var":"docgate_filter"}} and {"$project":{"$var":"docgate_fields"}}"#,
    );
    let foreign = |name| {
        unenforceable(&format!(
            "this aggregation uses `{name}`, which can reach data that the caller's filter and mask do not; remove it, or allow the aggregation by a rule with no restriction"
        ))
    };
    let [filter, fields] = [0, 1].map(|at| counting()[at].take());
    let union = json!({"$unionWith": "users"});
    for (stages, refusal) in [
        (json!([]), unguarded.clone()),
        (json!([filter]), unguarded.clone()),
        (json!([fields, filter]), unguarded.clone()),
        (json!([{"$limit": 1}, filter, fields]), unguarded.clone()),
        (
            guarded(json!([{"$lookup": {"from": "users", "as": "all", "pipeline": []}}])),
            foreign("$lookup"),
        ),
        (
            guarded(json!([{"$facet": {"a": [{"$ifvar": ["x", {"$limit": 1}, union]}]}}])),
            foreign("$unionWith"),
        ),
        (guarded(json!([{"$merge": "users"}])), foreign("$merge")),
        (
            guarded(json!([{"$set": {"a": {"$meta": "indexKey"}}}])),
            foreign("$meta"),
        ),
        (guarded(json!([{"$var": "stage"}])), foreign("$var")),
    ] {
        define(&masked, "aggrs", stages);
        masked.refuses(ann(&masked).get(AGGREGATION), refusal);
        define(&masked, "aggrs", counting());
        ann(&masked).get(AGGREGATION).send().expect(200);
    }
    define(
        &filtered,
        "aggrs",
        json!([filter, {"$facet": {"all": [{"$count": "n"}]}}]),
    );
    assert_eq!(
        ann(&filtered).get(AGGREGATION).send().json(),
        json!([{"all": [{"n": 3}]}])
    );
    filtered.refuses(
        ann(&filtered).get("tasks/_aggrs/b"),
        Refusal::new(404, "not_found", "no such aggregation"),
    );
}

fn a_mask_that_no_one_projection_can_say_is_refused(kind: Kind) {
    let reading = |more: Value| {
        let mut permission = json!({"role_Id": "user", "tenant_Id": "acme", "collection": "tasks", "action": "read"});
        permission
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        permission
    };
    let by_document = [
        reading(json!({"fields": ["status"]})),
        reading(json!({"conditions": {"org": "acme"}})),
    ];
    let stack = open(kind, json!({"permissions": by_document}));
    let refusal = Refusal::of(&ann(&stack).get(AGGREGATION).send().expect(403));
    assert!(
        refusal
            .message
            .starts_with("the caller's mask differs between documents")
    );
}

fn lookups_and_tenancy_count(kind: Kind) {
    let stack = tracker::open(kind);
    seed(
        &stack,
        "tasks",
        [
            json!({"project": id(APOLLO), "status": "open"}),
            json!({"project": id(APOLLO), "org": "globex"}),
        ],
    );
    define(&stack, "aggrs", counting());
    assert_eq!(
        counts(tracker::member(&stack, "ann").get(AGGREGATION)),
        json!([[null, 1], ["open", 1]])
    );
    assert_eq!(
        counts(tracker::member(&stack, "dan").get(AGGREGATION)),
        json!([])
    );
}

/// `version` gives the `_etag` of the definitions, by how often they have been read.
fn before(version: fn(usize) -> usize, results: fn() -> Reply) -> (Recorder, Gateway) {
    let reads = AtomicUsize::new(0);
    let upstream = Recorder::start(move |request| match request.path() {
        "/tasks/_aggrs/a" => results(),
        path if path.ends_with("meta") => {
            let version = version(reads.fetch_add(1, Ordering::SeqCst));
            Reply::json(
                200,
                json!({"_etag": version, "aggrs": [{"uri": "a", "stages": counting()}]}),
            )
        }
        _ => Reply::json(200, json!({"_size": 0})),
    });
    let gateway = Gateway::with_policy(
        &upstream.upstream("restheart"),
        users_under(json!({"readFilter": {"n": {"$gt": 1}}})),
    );
    (upstream, gateway)
}

#[test]
fn results_are_withheld_if_the_definition_changed_meanwhile() {
    let run = |version| {
        let (_upstream, gateway) = before(version, || Reply::json(200, json!([{"n": 1}])));
        gateway
            .get("/tasks/_aggrs/a")
            .bearer(&crate::support::ann())
            .send()
    };
    assert_eq!(run(|_| 0).json(), json!([{"n": 1}]));
    assert_refusal(
        &run(|reads| reads),
        (
            409,
            "conflict",
            "the pipeline's definition changed while it was being checked; ask again",
        ),
    );
}

#[test]
fn a_restheart_that_takes_no_operators_in_variables_is_named_with_the_setting() {
    let (_upstream, gateway) = before(
        |_| 0,
        || {
            Reply::json(
                400,
                json!({"message": "illegal avars parameter: {'docgate_filter':{'n':{'$gt':1}}}"}),
            )
        },
    );
    assert_refusal(
        &gateway
            .get("/tasks/_aggrs/a")
            .bearer(&crate::support::ann())
            .send(),
        unenforceable(
            "RESTHeart does not take the caller's filter as a variable; set its `/mongo/aggregation-check-operators` to false, as the gateway makes that check for it",
        ),
    );
}
