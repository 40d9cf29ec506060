//! A rule on an id covers every spelling that the backend takes for it.

use serde_json::{Value, json};

use super::{UUID, stack};
use crate::support::stack::on_backend;
use crate::support::{Backend, Kind};

on_backend!(restify, Restify:
    mongoose_reads_numbers_in_many_spellings,
    mongoose_reads_uuids_in_many_spellings,
    mongoose_reads_booleans_in_many_spellings,
    a_declared_text_id_has_one_spelling,
    a_word_that_is_never_compared_with_the_path_is_no_spelling
);
on_backend!(eve, Eve: python_reads_numbers_in_many_spellings);

fn mongoose(id: &str) -> Value {
    json!({"models": {"tasks": {"schema": {"_id": id, "title": "String"}}}})
}

/// The first rule hides the task with this id, and the second shows all.
fn hiding_by_acl(id: &str) -> Value {
    json!({"acl": [
        {"roles": ["user"], "priority": 1, "predicate": format!("path('/tasks/{id}')"),
         "mongo": {"readFilter": {"title": "none"}}},
        {"roles": ["user"], "priority": 2, "predicate": "path-prefix('/tasks')"},
    ]})
}

/// The backend serves the first of two tasks under each spelling, and the gateway under none.
#[track_caller]
fn is_covered(kind: Kind, app: Value, ids: [Value; 2], written: &str, spellings: &[&str]) {
    let routes = json!({"roles": [{"_id": "user", "permissions": [
        {"path": "/routes/*", "action": "*", "allow": true},
        {"path": "/models/*", "action": "*", "allow": true},
        {"path": format!("/routes/tasks/{written}"), "action": "*", "allow": false},
    ]}]});
    let excepting = format!("path-prefix('/tasks') and not path('/tasks/{written}')");
    let excepting = json!({"acl": [{"roles": ["user"], "predicate": excepting}]});
    for policy in [routes, hiding_by_acl(written), excepting] {
        let stack = stack(Backend::app(kind, app.clone()), "", policy.clone());
        let tasks = json!([{"_id": ids[0], "title": "hidden"}, {"_id": ids[1], "title": "open"}]);
        let open = &stack.seed("tasks", tasks)[1];
        let ann = stack.user("ann", &["user"]);
        assert_eq!(ann.read(&format!("tasks/{open}"))["title"], "open");
        for spelling in spellings {
            let direct = stack.direct.get(stack.item_path("tasks", spelling)).send();
            assert_eq!(direct.json()["title"], "hidden", "{spelling}");
            let answer = ann.get(&format!("tasks/{spelling}")).send();
            assert_eq!(answer.status, 403, "{spelling} under {policy}");
        }
    }
}

fn mongoose_reads_numbers_in_many_spellings(backend: Backend) {
    let spellings = [
        "%EF%BB%BF1",
        "1%C2%A0",
        "01",
        "0x1",
        "1e0",
        "1.0000000000000000001",
    ];
    is_covered(
        backend.kind,
        mongoose("Number"),
        [json!(1), json!(10)],
        "1",
        &spellings,
    );
}

fn mongoose_reads_uuids_in_many_spellings(backend: Backend) {
    let ids = [UUID.to_owned(), UUID.replace("0f", "1f")].map(|id| json!({"$uuid": id}));
    let spellings = [
        format!("{UUID}-"),
        format!("{UUID}zz"),
        format!("%7B{UUID}%7D"),
        format!("{}x{UUID}", UUID.replace('-', "").replace('a', "%C5%A1")),
    ];
    let spellings = spellings.each_ref().map(String::as_str);
    for written in [UUID, &UUID.to_uppercase()] {
        is_covered(
            backend.kind,
            mongoose("UUID"),
            ids.clone(),
            written,
            &spellings,
        );
    }
}

fn mongoose_reads_booleans_in_many_spellings(backend: Backend) {
    let ids = [json!(true), json!(false)];
    is_covered(
        backend.kind,
        mongoose("Boolean"),
        ids,
        "true",
        &["1", "yes"],
    );
}

fn python_reads_numbers_in_many_spellings(backend: Backend) {
    let schema = json!({"_id": {"type": "integer"}, "title": {"type": "string"}});
    let app = json!({"DOMAIN": {"tasks": {"schema": schema, "item_url": "int"}}});
    is_covered(
        backend.kind,
        app,
        [json!(7), json!(70)],
        "7",
        &["07", "%D9%A7"],
    );
}

fn a_declared_text_id_has_one_spelling(backend: Backend) {
    for (types, status) in [("", 403), ("_id = 'string'", 200)] {
        let backend = Backend::app(backend.kind, mongoose("String"));
        backend.seed("tasks", json!([{"_id": "7"}, {"_id": "07"}]));
        let stack = stack(backend, types, hiding_by_acl("7"));
        let ann = stack.user("ann", &["user"]);
        ann.get("tasks/07").send().expect(status);
        ann.get("tasks/7").send().expect(404);
    }
}

fn a_word_that_is_never_compared_with_the_path_is_no_spelling(backend: Backend) {
    let policy = json!({"acl": [
        {"roles": ["user"], "priority": 1, "predicate": "path('/tasks/1')"},
        {"roles": ["user"], "priority": 2, "predicate": "path-prefix('/tasks') and equals(@user.lead, true)"},
    ]});
    let stack = stack(Backend::app(backend.kind, mongoose("Number")), "", policy);
    stack.seed("tasks", json!([{"_id": 1, "title": "open"}]));
    let ann = stack.user("ann", &["user"]);
    assert_eq!(ann.read("tasks/1")["title"], "open");
    ann.get("tasks/01").send().expect(403);
}
