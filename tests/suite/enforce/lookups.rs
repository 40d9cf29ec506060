//! Rules that follow references, on the project tracker.

mod caching;
mod sizes;

use serde_json::{Value, json};

use crate::support::policies::{allow, deny, filtered, user_role};
use crate::support::refusal::{Refusal, forbidden};
use crate::support::stack::Stack;
use crate::support::tracker::{self, *};
use crate::support::{Backend, Kind};

on_every_kind!(a_list_that_names_a_foreign_value_still_holds_what_is_shared_with_the_caller);
on_every_app!(
    a_member_reads_exactly_the_tasks_and_comments_of_their_projects,
    a_member_writes_only_within_their_projects,
    a_removal_acts_on_the_next_request_two_lookups_away,
    a_lookup_gives_no_right_to_its_collection_and_works_in_the_other_models,
    a_lookup_that_fails_grants_nothing_and_lifts_no_deny,
);

fn my_projects() -> Value {
    json!({"_id": "myProjects", "from": "memberships", "where": {"user": "@user._id"}, "select": "project"})
}

fn my_tasks() -> Value {
    json!({"_id": "myTasks", "from": "tasks", "where": {"project": {"$in": "@lookup.myProjects"}}})
}

/// One ACL rule for members, with no declared types and no tenancy.
fn under(backend: Backend, lookups: Value, mongo: Value) -> Stack {
    let rule = json!({"roles": ["member"], "predicate": "true", "mongo": mongo});
    Stack::from_setup(
        backend,
        with_policy(json!({"lookups": lookups, "acl": [rule]})),
    )
}

fn leaves(field: &str) -> Refusal {
    forbidden(&format!(
        "this write would leave `{field}` with a value that the policy does not allow"
    ))
}

fn a_member_reads_exactly_the_tasks_and_comments_of_their_projects(kind: Kind) {
    let stack = tracker::open(kind);
    let bob = member(&stack, "bob");
    // First while only single values have been asked about, and then with the whole sets at hand.
    for _ in 0..2 {
        for collection in ["tasks", "comments"] {
            assert_eq!(bob.read(&path(collection, LAUNCH))["_id"], hex(LAUNCH));
            stack.cannot_tell(
                bob.get(&path(collection, DOCK)),
                bob.get(&path(collection, 99)),
            );
        }
        let of_task = |n| {
            stack.ids(
                &bob.get("comments")
                    .params(stack.filter(json!({"task": reference(&stack, n)})))
                    .send(),
            )
        };
        // It takes no filter from its clients.
        if kind != Kind::FastApi {
            assert_eq!([LAUNCH, DOCK].map(of_task), [vec![hex(LAUNCH)], vec![]]);
        }
        assert_eq!(bob.ids("projects"), [hex(APOLLO)]);
        for collection in ["tasks", "comments"] {
            assert_eq!(
                (bob.ids(collection), bob.count(collection)),
                (vec![hex(LAUNCH)], 1)
            );
        }
    }
    assert_eq!(member(&stack, "nobody").ids("comments"), [""; 0]);
}

fn a_member_writes_only_within_their_projects(kind: Kind) {
    let stack = tracker::open(kind);
    let (ann, to) = (member(&stack, "ann"), |n| reference(&stack, n));
    let comment = ann.create("comments", json!({"task": to(LAUNCH), "author": "bob"}));
    assert_eq!(stack.field(&comment, "author"), "ann");
    for task in [DOCK, 99] {
        stack.refuses(
            ann.post("comments", json!({"task": to(task)})),
            leaves("task"),
        );
        stack.refuses(
            ann.patch(&comment, json!({"task": to(task)})),
            leaves("task"),
        );
    }
    stack.refuses(ann.post("comments", json!({"text": "a"})), leaves("task"));
    stack.refuses(
        ann.post("memberships", json!({"project": to(GEMINI), "user": "ann"})),
        leaves("project"),
    );
    // On a backend with no schema, a list would pass for its one allowed value, and then grant both.
    let both = json!({"project": [to(APOLLO), to(GEMINI)], "user": "ann"});
    stack
        .unchanged_by(ann.post("memberships", both))
        .expect(403);
    if kind == Kind::Restheart {
        ann.patch(
            &comment,
            json!({"task": [to(LAUNCH)], "text": [to(LAUNCH), to(DOCK)]}),
        )
        .send()
        .expect(200);
        for change in [
            json!({"$push": {"task": to(DOCK)}}),
            json!({"$rename": {"text": "task"}}),
        ] {
            stack.unchanged_by(ann.patch(&comment, change)).expect(403);
        }
    }
    stack.cannot_tell(
        ann.delete(&path("tasks", DOCK)),
        ann.delete(&path("tasks", 99)),
    );
    ann.patch(&path("tasks", LAUNCH), json!({"status": "done"}))
        .send()
        .expect(200);
    ann.delete(&comment).send().expect(stack.deleted());
}

fn a_removal_acts_on_the_next_request_two_lookups_away(kind: Kind) {
    let stack = tracker::open(kind);
    let (ann, bob) = (member(&stack, "ann"), member(&stack, "bob"));
    let sees = || {
        let by_id = bob.get(&path("comments", LAUNCH)).send().status;
        (by_id, bob.ids("comments").len(), bob.ids("tasks").len())
    };
    assert_eq!(sees(), (200, 1, 1));
    ann.delete(&path("memberships", 2))
        .send()
        .expect(stack.deleted());
    assert_eq!(sees(), (404, 0, 0));
    ann.create(
        "memberships",
        json!({"project": reference(&stack, APOLLO), "user": "bob"}),
    );
    assert_eq!(sees(), (200, 1, 1));
}

fn a_lookup_gives_no_right_to_its_collection_and_works_in_the_other_models(kind: Kind) {
    let mut policy = user_role([
        allow("/routes/*", "get"),
        allow("/models/comments/*", "read"),
        filtered(
            deny("/models/comments/author", "read"),
            json!({"task": {"$nin": "@lookup.myTasks"}}),
        ),
        filtered(
            allow("/models/projects/*", "read"),
            json!({"_id": {"$in": "@lookup.myProjects"}}),
        ),
    ]);
    let mine = json!({"project": {"in": "@lookup.myProjects"}});
    policy["permissions"] =
        json!([{"role_Id": "user", "collection": "tasks", "action": "read", "conditions": mine}]);
    policy["lookups"] = json!([my_projects(), my_tasks()]);
    let stack = Stack::at_root(seeded(backend(kind)), policy);
    let bob = stack.user("bob", &["user"]);
    assert_eq!(
        (bob.ids("projects"), bob.ids("tasks")),
        (vec![hex(APOLLO)], vec![hex(LAUNCH)])
    );
    let authors = Vec::from_iter(
        bob.list("comments")
            .iter()
            .map(|it| it.get("author").cloned()),
    );
    assert_eq!(authors, [Some(json!("ann")), None]);
    assert_eq!(bob.read(&path("comments", DOCK)).get("author"), None);
    bob.get("memberships").send().expect(403);
}

fn a_list_that_names_a_foreign_value_still_holds_what_is_shared_with_the_caller(kind: Kind) {
    let backend = seeded(backend(kind));
    let files = [(1, json!([id(DOCK), id(LAUNCH)])), (2, json!([id(DOCK)]))];
    seed(
        &backend,
        "files",
        files.map(|(n, tasks)| json!({"_id": id(n), "tasks": tasks})),
    );
    let mongo = json!({"readFilter": {"tasks": {"$in": "@lookup.myTasks"}}});
    let stack = under(backend, json!([my_projects(), my_tasks()]), mongo);
    let of_dock = stack.filter(json!({"tasks": reference(&stack, DOCK)}));
    let list = member(&stack, "bob").get("files").params(of_dock).send();
    assert_eq!(stack.ids(&list.expect(200)), [hex(1)]);
}

fn a_lookup_that_fails_grants_nothing_and_lifts_no_deny(kind: Kind) {
    let failed = Refusal::new(
        503,
        "lookup_failed",
        "the gateway could not look up what the policy needs for this request",
    );
    let absent = json!({"_id": "l", "from": "absent", "where": {"user": "@user._id"}});
    let unserved = json!({"_id": "l", "from": "memberships", "where": {}, "select": "project"});
    let keeping_back = match kind {
        Kind::Eve => Some(json!({"datasource": {"projection": {"user": 1}}})),
        Kind::Restify => Some(json!({"serve": {"private": ["project"]}})),
        _ => None,
    };
    let cases = [(absent, json!({}))]
        .into_iter()
        .chain(keeping_back.map(|it| (unserved, it)));
    for (lookup, settings) in cases {
        for operator in ["$in", "$nin"] {
            let mongo = json!({"readFilter": {"_id": {operator: "@lookup.l"}}});
            let stack = under(seeded(app(kind, settings.clone())), json!([lookup]), mongo);
            for target in ["projects".to_owned(), path("projects", APOLLO)] {
                assert_eq!(
                    Refusal::of(&member(&stack, "bob").get(&target).send()),
                    failed,
                    "{lookup} {target}"
                );
            }
            stack.gateway.stdout().wait_for("the lookup `l` failed");
        }
    }
}
