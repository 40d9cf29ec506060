//! Joins, search and counts in `examples/project-tracker`, with the example's own files.

mod board;

use mongodb::bson::doc;
use serde_json::{Value, json};

use crate::support::stack::{Caller, Stack};
use crate::support::teams::joining;
use crate::support::tracker::*;
use crate::support::{Kind, plain};

on_kinds!([eve Eve, restify Restify]:
    a_task_shows_its_assignees_name_but_no_address_and_no_stranger,
    every_declared_reference_can_be_joined,
);

on_every_kind!(a_search_finds_only_the_tasks_of_the_callers_projects);

on_kinds!([restheart Restheart]:
    the_count_by_status_has_only_the_tasks_of_the_callers_projects,
    no_caller_can_redefine_the_count_or_the_stream,
);

/// Adds the tasks 21 to 23 to Apollo, 24 to Gemini, and 25 to an Apollo of `globex`.
fn staffed(kind: Kind) -> Stack {
    let backend = seeded(backend(kind));
    let user = |id, name, org| json!({"_id": id, "name": name, "email": format!("{id}@{org}.example"), "org": org});
    let users = [
        user("ann", "Ann Lee", "acme"),
        user("zed", "Zed Roy", "globex"),
    ];
    seed(&backend, "users", users);
    let tasks = [
        json!({"_id": id(21), "project": id(APOLLO), "title": "Fuel the rocket", "status": "open", "assignee": "ann"}),
        json!({"_id": id(22), "project": id(APOLLO), "title": "Paint rockets", "status": "done", "assignee": "zed"}),
        json!({"_id": id(23), "project": id(APOLLO), "title": "Order lunch", "status": "open"}),
        json!({"_id": id(24), "project": id(GEMINI), "title": "Land the rocket", "status": "blocked"}),
        json!({"_id": id(25), "project": id(APOLLO), "title": "Sell the rocket", "status": "open", "org": "globex"}),
    ];
    seed(&backend, "tasks", tasks);
    let index =
        doc! {"createIndexes": "tasks", "indexes": [{"name": "words", "key": {"title": "text"}}]};
    backend.database.run_command(index).run().unwrap();
    Stack::from_setup(backend, setup())
}

fn a_task_shows_its_assignees_name_but_no_address_and_no_stranger(kind: Kind) {
    let stack = staffed(kind);
    let assignees = |caller: Caller| {
        let request = caller.get("tasks").params(joining(kind, &["assignee"]));
        let tasks = stack.documents(&request.send().expect(200));
        [21, 22].map(|n| {
            let task = tasks.iter().find(|task| task["_id"] == hex(n)).unwrap();
            task.get("assignee").unwrap().clone()
        })
    };

    let [ann, zed] = assignees(member(&stack, "bob"));
    assert_eq!(ann["name"], "Ann Lee");
    assert_eq!(ann.get("email"), None);
    assert_eq!(zed, Value::Null);

    let [ann, zed] = assignees(caller(&stack, "root", "admin"));
    assert_eq!(ann["email"], "ann@acme.example");
    assert_eq!(zed, Value::Null);
}

fn every_declared_reference_can_be_joined(kind: Kind) {
    let stack = staffed(kind);
    let invoice = json!({"_id": id(1), "project": id(APOLLO)});
    let file = json!({"_id": id(1), "task": id(LAUNCH), "author": "ann"});
    seed(&stack, "invoices", [invoice]);
    seed(&stack, "files", [file]);
    let joined = |caller: &Caller, path: &str, field: &str| {
        let request = caller.get(path).params(joining(kind, &[field]));
        plain(&request.send().expect(200).json())[field].take()
    };

    let bob = member(&stack, "bob");
    for (path, field, expected) in [
        (path("tasks", 21), "project", hex(APOLLO)),
        (path("memberships", 1), "project", hex(APOLLO)),
        (path("memberships", 1), "user", "ann".into()),
        (path("invoices", 1), "project", hex(APOLLO)),
        (path("comments", LAUNCH), "task", hex(LAUNCH)),
        (path("comments", LAUNCH), "author", "ann".into()),
        (path("files", 1), "task", hex(LAUNCH)),
        (path("files", 1), "author", "ann".into()),
    ] {
        assert_eq!(
            joined(&bob, &path, field)["_id"],
            expected,
            "{path} {field}"
        );
    }
    // Finance reads invoices, but no project.
    let fay = caller(&stack, "fay", "finance");
    assert_eq!(joined(&fay, &path("invoices", 1), "project"), Value::Null);
}

fn a_search_finds_only_the_tasks_of_the_callers_projects(kind: Kind) {
    let stack = staffed(kind);
    let found_by = |name| {
        let filter = stack.filter(json!({"$text": {"$search": "rocket"}}));
        let request = member(&stack, name).get("tasks").params(filter);
        stack.ids(&request.send().expect(200))
    };
    assert_eq!(found_by("bob"), [hex(21), hex(22)]);
    assert_eq!(found_by("cat"), [hex(24)]);
    assert_eq!(found_by("dan"), [""; 0]);
}

fn the_count_by_status_has_only_the_tasks_of_the_callers_projects(kind: Kind) {
    let stack = staffed(kind);
    define_pipelines(&stack);
    let counts = |name, role| caller(&stack, name, role).read("tasks/_aggrs/byStatus");
    let row = |status: Option<&str>, count| json!({"_id": status, "count": count});
    let (blocked, done, open) = (
        row(Some("blocked"), 1),
        row(Some("done"), 1),
        row(Some("open"), 2),
    );
    assert_eq!(counts("bob", "member"), json!([row(None, 1), done, open]));
    assert_eq!(counts("cat", "member"), json!([row(None, 1), blocked]));
    assert_eq!(counts("dan", "member"), json!([]));
    assert_eq!(
        counts("root", "admin"),
        json!([row(None, 2), blocked, done, open])
    );
}

fn no_caller_can_redefine_the_count_or_the_stream(kind: Kind) {
    let stack = staffed(kind);
    define_pipelines(&stack);
    for role in ["member", "admin"] {
        let request =
            caller(&stack, "ann", role).patch("tasks", json!({"aggrs": [], "streams": []}));
        stack.unchanged_by(request).expect(403);
    }
}
