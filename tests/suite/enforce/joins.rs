//! `embedded` and `populate` for a restricted caller.

use serde_json::{Value, json};

use crate::support::policies::rule;
use crate::support::refusal::{Refusal, forbidden, hidden_field, unenforceable};
use crate::support::stack::Stack;
use crate::support::teams::{self, ann, joining};
use crate::support::tracker::{hex, id, on_kinds, path, seed};
use crate::support::{Backend, Kind, Setup};

on_kinds!([eve Eve, restify Restify, express Express, fastapi FastApi]:
    a_rule_about_one_id_counts_for_that_document_alone,
    a_caller_who_may_read_only_the_referring_collection_gets_nothing_of_others,
    a_hidden_reference_is_not_followed,
    a_wrongly_declared_reference_shows_nothing_hidden,
    a_write_is_answered_even_if_its_join_fails,
    a_join_reads_past_the_backends_longest_page,
    a_lookup_that_is_too_large_to_list_still_decides_a_join,
    a_joined_answer_is_never_taken_for_unchanged,
    a_join_may_name_more_documents_than_a_lookup_may_have_values,
);
on_kinds!([eve Eve, restify Restify]:
    joined_documents_are_filtered_and_masked_at_every_level,
    an_undeclared_join_is_refused_before_anything_is_written,
    the_answer_to_a_write_is_joined,
    a_join_that_the_backend_makes_unasked_is_held_to_the_policy,
);

on_kinds!([restify Restify]: a_join_without_ids_inside_a_list_shows_nothing);
on_kinds!([eve Eve]:
    a_document_that_the_list_cannot_be_asked_for_is_read_by_id,
    an_unasked_join_of_a_hidden_document_gives_the_very_bytes_of_a_missing_one,
    the_links_in_a_writes_answer_tell_no_hidden_joined_document_from_a_missing_one,
    a_copy_with_an_unasked_join_is_stale_once_the_joined_document_is_hidden,
    a_field_named_like_the_envelope_does_not_make_a_write_a_batch,
);
on_kinds!([restify Restify]: an_id_that_has_no_path_is_joined, a_join_takes_a_filter_a_sort_and_a_projection_of_visible_fields);

const ANN: u32 = 1;
const BOB: u32 = 2;
/// Of another organisation.
const EVE: u32 = 3;
const MISSING: u32 = 9;

fn seeded(backend: Backend) -> Backend {
    let user = |n, name, org| json!({"_id": id(n), "name": name, "org": org, "secret": "s3cret"});
    seed(
        &backend,
        "users",
        [
            user(ANN, "Ann", "acme"),
            user(BOB, "Bob", "acme"),
            user(EVE, "Eve", "globex"),
        ],
    );
    seed(
        &backend,
        "projects",
        [
            json!({"_id": id(1), "name": "Apollo", "lead": id(BOB)}),
            json!({"_id": id(2), "name": "Rival", "lead": id(BOB), "org": "globex"}),
        ],
    );
    seed(
        &backend,
        "tasks",
        [
            json!({"_id": id(1), "project": id(1), "assignee": id(BOB), "watchers": [id(BOB), id(EVE), id(MISSING), id(ANN)], "steps": [{"by": id(EVE)}, {"by": id(ANN)}]}),
            json!({"_id": id(2), "project": id(2), "assignee": id(EVE)}),
            json!({"_id": id(3), "project": id(MISSING), "assignee": id(MISSING)}),
        ],
    );
    backend
}

fn own_org() -> Value {
    let filter = json!({"org": "@user.org"});
    rule(
        "true",
        json!({"readFilter": filter, "writeFilter": filter, "mergeRequest": filter, "projectResponse": {"secret": 0}}),
    )
}

fn open(kind: Kind, acl: Value) -> Stack {
    with(kind, json!({}), teams::setup(json!({"acl": acl})))
}

fn with(kind: Kind, settings: Value, setup: Setup) -> Stack {
    Stack::from_setup(seeded(teams::app(kind, settings)), setup)
}

fn task(stack: &Stack, number: u32, joins: &[&str]) -> Value {
    let answer = ann(stack)
        .get(&path("tasks", number))
        .params(joining(stack.kind, joins));
    answer.send().expect(200).json()
}

fn names(documents: &Value) -> Value {
    documents
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].clone())
        .collect()
}

fn parameter(kind: Kind) -> &'static str {
    joining(kind, &[])[0].0
}

fn joined_documents_are_filtered_and_masked_at_every_level(kind: Kind) {
    let stack = open(kind, json!([own_org()]));
    let joins = ["project>lead", "assignee", "watchers", "steps.by"];
    let list = ann(&stack)
        .get("tasks")
        .params(stack.sort("_id", 1))
        .params(joining(kind, &joins));
    let list = list.send().expect(200);
    for word in ["s3cret", "Eve", "Rival", "globex"] {
        assert!(!list.text().contains(word), "{list:?}");
    }
    assert_eq!(stack.total(&list), 3);
    let listed = stack.documents(&list);
    for first in [&listed[0], &task(&stack, 1, &joins)] {
        assert_eq!(first["project"]["lead"]["name"], "Bob");
        assert_eq!(first["assignee"]["_id"], hex(BOB));
        assert_eq!(names(&first["watchers"]), json!(["Bob", "Ann"]));
        assert_eq!(first["steps"][0], json!({"by": null}));
        assert_eq!(first["steps"][1]["by"]["name"], "Ann");
    }
    for hidden_or_missing in &listed[1..] {
        for field in ["project", "assignee"] {
            assert_eq!(hidden_or_missing.get(field), Some(&Value::Null));
        }
    }
}

fn a_rule_about_one_id_counts_for_that_document_alone(kind: Kind) {
    let acl = json!([
        rule(&format!("path('/users/{}')", hex(ANN)), json!({})),
        rule(
            &format!("not path('/users/{}')", hex(BOB)),
            json!({"projectResponse": {"secret": 0}})
        ),
    ]);
    let watchers = task(&open(kind, acl), 1, &["watchers"])["watchers"].take();
    assert_eq!(names(&watchers), json!(["Eve", "Ann"]));
    assert_eq!(
        (watchers[0].get("secret"), &watchers[1]["secret"]),
        (None, &json!("s3cret"))
    );
}

fn a_caller_who_may_read_only_the_referring_collection_gets_nothing_of_others(kind: Kind) {
    let stack = open(kind, json!([rule("path-prefix('/tasks')", json!({}))]));
    let task = task(&stack, 1, &["assignee", "watchers"]);
    assert_eq!(
        (&task["assignee"], &task["watchers"]),
        (&Value::Null, &json!([]))
    );
}

fn a_join_without_ids_inside_a_list_shows_nothing(kind: Kind) {
    let settings = json!({"populate": {"path": "steps.by", "select": "-_id"}});
    let declared = teams::setup(json!({"acl": [own_org()]}));
    let undeclared =
        teams::setup(json!({"acl": [own_org()]})).set("upstream.schema", toml::Table::new());
    for setup in [declared, undeclared] {
        let steps = task(&with(kind, settings.clone(), setup), 1, &[])["steps"].take();
        assert_eq!(steps, json!([{"by": null}, {"by": null}]));
    }
}

fn a_hidden_reference_is_not_followed(kind: Kind) {
    let stack = open(
        kind,
        json!([rule("true", json!({"projectResponse": {"assignee": 0}}))]),
    );
    let task = task(&stack, 1, &["assignee", "project"]);
    assert_eq!(
        (task.get("assignee"), &task["project"]["name"]),
        (None, &json!("Apollo"))
    );
}

fn an_undeclared_join_is_refused_before_anything_is_written(kind: Kind) {
    let stack = open(kind, json!([own_org()]));
    for (join, field, collection) in [
        ("lead", "lead", "tasks"),
        ("project>assignee", "assignee", "projects"),
    ] {
        let refusal = forbidden(&format!(
            "a join on `{field}` needs unrestricted access to all collections, unless the field is declared in `upstream.schema.{collection}.references`"
        ));
        let ann = ann(&stack);
        for request in [ann.get("tasks"), ann.post("tasks", json!({"title": "a"}))] {
            stack.refuses(request.params(joining(kind, &[join])), refusal.clone());
        }
    }
    let too_deep = match kind {
        Kind::Eve => {
            json!({"lead": 1, "lead.lead": 1, "lead.lead.lead": 1, "lead.lead.lead.lead": 1})
        }
        _ => (0..3).fold(
            json!({"path": "lead"}),
            |inner, _| json!({"path": "lead", "populate": inner}),
        ),
    };
    stack.refuses(
        ann(&stack).get("users").query(parameter(kind), too_deep),
        unenforceable(&format!(
            "`{}` may join only 3 levels deep when the policy restricts a collection",
            parameter(kind)
        )),
    );
}

fn a_wrongly_declared_reference_shows_nothing_hidden(kind: Kind) {
    let acl = json!([
        rule("path-prefix('/projects')", json!({})),
        rule("path-prefix('/tasks')", json!({}))
    ]);
    let wrong = toml::toml! { tasks.references = { assignee = "projects" } };
    let stack = with(
        kind,
        json!({}),
        teams::setup(json!({"acl": acl})).set("upstream.schema", wrong),
    );
    // Bob's id is also that of a project, which Ann may read.
    assert_eq!(task(&stack, 1, &["assignee"])["assignee"]["name"], "Rival");
    assert_eq!(task(&stack, 2, &["assignee"])["assignee"], Value::Null);
}

fn answering_writes(kind: Kind) -> Value {
    match kind {
        Kind::Eve => json!({"BANDWIDTH_SAVER": false}),
        _ => json!({}),
    }
}

fn the_answer_to_a_write_is_joined(kind: Kind) {
    let stack = with(
        kind,
        answering_writes(kind),
        teams::setup(json!({"acl": [own_org()]})),
    );
    let (ann, body) = (ann(&stack), json!({"watchers": [hex(EVE), hex(BOB)]}));
    let target = path("tasks", 3);
    for method in ["POST", "PATCH", "PUT", "BATCH"] {
        let request = match method {
            "POST" => ann.post("tasks", body.clone()),
            "BATCH" => ann.post("tasks", json!([body, body])),
            _ => ann.request(method, &target).json(&body),
        };
        let answer = request.params(joining(kind, &["watchers"])).send();
        assert!(
            answer.status < 300 && !answer.text().contains("s3cret"),
            "{answer:?}"
        );
        let written = stack
            .try_documents(&answer)
            .map_or(answer.json(), |it| it[1].clone());
        assert_eq!(names(&written["watchers"]), json!(["Bob"]), "{method}");
    }
    assert_eq!(stack.field(&target, "watchers"), body["watchers"]);
}

fn a_write_is_answered_even_if_its_join_fails(kind: Kind) {
    let wrong = toml::toml! { tasks.references = { assignee = "people" } };
    let setup = teams::setup(json!({"acl": [own_org()]})).set("upstream.schema", wrong);
    let stack = with(kind, answering_writes(kind), setup);
    let joins = || joining(kind, &["assignee"]);
    let created = ann(&stack)
        .post("tasks", json!({"assignee": hex(BOB)}))
        .params(joins())
        .send();
    let created = created.expect(201).json();
    assert_eq!(created.get("assignee"), None);
    let stored = format!("tasks/{}", created["_id"].as_str().unwrap());
    assert_eq!(stack.field(&stored, "assignee"), hex(BOB));
    stack
        .gateway
        .stderr()
        .wait_for("a write was answered without its joins");
    let read = ann(&stack).get("tasks").params(joins()).send().expect(403);
    assert!(
        Refusal::of(&read)
            .message
            .starts_with("a join needs the list of `people`")
    );
}

fn a_join_reads_past_the_backends_longest_page(kind: Kind) {
    let settings = match kind {
        Kind::Eve => json!({"PAGINATION_LIMIT": 30}),
        _ => json!({"serve": {"limit": 30, "totalCountHeader": false}}),
    };
    let stack = with(kind, settings, teams::setup(json!({"acl": [own_org()]})));
    let (all, is_own) = (100..350, |n: &u32| !n.is_multiple_of(7));
    let org = |n| if is_own(&n) { "acme" } else { "globex" };
    seed(
        &stack,
        "users",
        all.clone()
            .map(|n| json!({"_id": id(n), "name": n.to_string(), "org": org(n)})),
    );
    seed(
        &stack,
        "tasks",
        [json!({"_id": id(4), "watchers": Value::from_iter(all.clone().rev().map(id))})],
    );
    let expected = Value::from_iter(all.rev().filter(is_own).map(|n| n.to_string()));
    assert_eq!(names(&task(&stack, 4, &["watchers"])["watchers"]), expected);
}

fn a_lookup_that_is_too_large_to_list_still_decides_a_join(kind: Kind) {
    let lookup = json!({"_id": "colleagues", "from": "users", "where": {"org": "@user.org"}, "max_values": 4});
    let led_by_colleague = json!({"readFilter": {"lead": {"$in": "@lookup.colleagues"}}});
    let acl = [
        rule("path-prefix('/projects')", led_by_colleague),
        rule("path-prefix('/tasks')", json!({})),
    ];
    let stack = with(
        kind,
        json!({}),
        teams::setup(json!({"lookups": [lookup], "acl": acl})),
    );
    seed(&stack, "users", (100..110).map(|n| json!({"_id": id(n)})));
    seed(
        &stack,
        "projects",
        [json!({"_id": id(MISSING), "name": "Hidden", "lead": id(EVE)})],
    );
    ann(&stack).get("projects").send().expect(403);
    let list = ann(&stack)
        .get("tasks")
        .params(stack.sort("_id", 1))
        .params(joining(kind, &["project"]));
    let projects = stack
        .documents(&list.send().expect(200))
        .into_iter()
        .map(|it| it["project"].clone());
    assert_eq!(names(&projects.collect()), json!(["Apollo", "Rival", null]));
}

fn a_joined_answer_is_never_taken_for_unchanged(kind: Kind) {
    let stack = open(
        kind,
        json!([rule("path-prefix('/tasks')", json!({})), own_org()]),
    );
    let request = |method| {
        ann(&stack)
            .request(method, &path("tasks", 1))
            .params(joining(kind, &["assignee"]))
    };
    let first = request("GET").send().expect(200);
    assert_eq!(first.header("cache-control"), Some("private, no-cache"));
    assert_eq!(
        request("HEAD").send().header("content-length"),
        first.header("content-length")
    );
    ann(&stack)
        .patch(&path("users", BOB), json!({"name": "Rob"}))
        .send()
        .expect(200);
    let again = request("GET")
        .header("If-None-Match", first.header("etag").unwrap_or("*"))
        .send();
    assert_eq!(again.expect(200).json()["assignee"]["name"], "Rob");
}

fn a_join_takes_a_filter_a_sort_and_a_projection_of_visible_fields(kind: Kind) {
    let stack = open(kind, json!([own_org()]));
    let request = |mut options: Value| {
        options["path"] = "watchers".into();
        ann(&stack)
            .get(&path("tasks", 1))
            .query("populate", options)
    };
    let watchers = |options| request(options).send().expect(200).json()["watchers"].take();
    assert_eq!(
        names(&watchers(json!({"match": {"name": {"$gt": "B"}}}))),
        json!(["Bob"])
    );
    assert_eq!(
        watchers(json!({"select": "org -_id", "options": {"sort": "name", "limit": 1}})),
        json!([{"org": "acme"}])
    );
    assert_eq!(
        names(&watchers(json!({"options": {"sort": {"name": 1}}}))),
        json!(["Ann", "Bob"])
    );
    for options in [
        json!({"match": {"secret": "s3cret"}}),
        json!({"options": {"sort": "secret"}}),
        json!({"select": "secret"}),
    ] {
        stack.refuses(request(options), hidden_field("populate", "secret"));
    }
    for options in [
        json!({"populate": {"path": "lead", "model": "projects"}}),
        json!({"options": {"skip": 1}}),
    ] {
        assert!(
            Refusal::of(&request(options).send().expect(403))
                .message
                .contains("a join takes `path`")
        );
    }
    let by_name = ann(&stack)
        .get(&path("tasks", 1))
        .query("populate", "assignee")
        .query("select", "project,assignee.name");
    assert_eq!(
        by_name.send().expect(200).json(),
        json!({"_id": hex(1), "project": hex(1), "assignee": {"_id": hex(BOB), "name": "Bob"}})
    );
}

fn a_join_that_the_backend_makes_unasked_is_held_to_the_policy(kind: Kind) {
    let backend = match kind {
        Kind::Eve => {
            let to = json!({"type": "objectid", "data_relation": {"resource": "users", "embeddable": true}});
            let schema = json!({"assignee": to, "watchers": {"type": "list", "schema": to}});
            let tasks = json!({"schema": schema, "embedded_fields": ["assignee", "watchers"]});
            let users = json!({"schema": {"name": {}, "org": {}, "secret": {}}});
            Backend::app(kind, json!({"DOMAIN": {"tasks": tasks, "users": users}}))
        }
        _ => teams::app(kind, json!({"populate": "assignee watchers"})),
    };
    let users = json!({"readFilter": {"org": "@user.org"}, "projectResponse": {"secret": 0}});
    let acl = [
        rule("path-prefix('/tasks')", json!({})),
        rule("path-prefix('/users')", users),
    ];
    let stack = Stack::from_setup(seeded(backend), teams::setup(json!({"acl": acl})));
    let watched = |n, by| json!({"_id": id(n), "watchers": [id(by)]});
    seed(&stack, "tasks", [watched(4, EVE), watched(5, MISSING)]);
    let read = |number| {
        ann(&stack)
            .get(&path("tasks", number))
            .send()
            .expect(200)
            .json()
    };
    let first = read(1);
    assert_eq!(first["assignee"]["name"], "Bob");
    assert_eq!(names(&first["watchers"]), json!(["Bob", "Ann"]));
    for (hidden, missing, field) in [(2, 3, "assignee"), (4, 5, "watchers")] {
        assert_eq!(read(hidden).get(field), read(missing).get(field));
    }
    let list = ann(&stack).get("tasks").send().expect(200).text();
    assert!(
        list.contains("Bob") && !list.contains("s3cret") && !list.contains("Eve"),
        "{list}"
    );
}

/// Eve joins `assignee` and `watchers` unasked. Only task 1 is there, and it refers to the user Eve.
fn embedding(tasks: Value) -> Stack {
    let to =
        json!({"type": "objectid", "data_relation": {"resource": "users", "embeddable": true}});
    let step = json!({"type": "dict", "schema": {"by": to, "note": {}}});
    let schema = json!({"assignee": to, "watchers": {"type": "list", "schema": to}, "steps": {"type": "list", "schema": step}, "secret": {}});
    let domain = json!({
        "tasks": {"schema": schema, "embedded_fields": ["assignee", "watchers"]},
        "users": {"schema": {"name": {}, "org": {}}},
    });
    let backend = Backend::app(
        Kind::Eve,
        json!({"DOMAIN": domain, "BANDWIDTH_SAVER": false}),
    );
    let steps = json!([{"by": id(ANN), "note": "café"}]);
    let task = json!({"_id": id(1), "assignee": id(EVE), "watchers": [id(EVE)], "steps": steps});
    seed(&backend, "tasks", [task]);
    let users = rule(
        "path-prefix('/users')",
        json!({"readFilter": {"org": "@user.org"}}),
    );
    let acl = [rule("path-prefix('/tasks')", tasks), users];
    Stack::from_setup(backend, teams::setup(json!({"acl": acl})))
}

fn move_eve(stack: &Stack, org: &str) {
    stack.clear("users");
    seed(
        stack,
        "users",
        [json!({"_id": id(EVE), "name": "Eve", "org": org})],
    );
}

fn an_unasked_join_of_a_hidden_document_gives_the_very_bytes_of_a_missing_one(_: Kind) {
    for tasks in [json!({}), json!({"projectResponse": {"secret": 0}})] {
        let stack = embedding(tasks);
        let answers = || {
            let targets = ["tasks".to_owned(), path("tasks", 1)];
            let projections = [vec![], stack.projection(json!({"assignee": 1}))];
            let requests = (targets.iter()).flat_map(|target| {
                projections
                    .iter()
                    .map(|it| ann(&stack).get(target).params(it.clone()))
            });
            let answers = requests.map(|it| it.send().expect(200));
            Vec::from_iter(answers.map(|it| (it.header("etag").map(str::to_owned), it.text())))
        };
        let when_missing = answers();
        move_eve(&stack, "globex");
        assert_eq!(answers(), when_missing);
        move_eve(&stack, "acme");
        assert!(answers().iter().all(|it| it.1.contains(r#""name":"Eve""#)));
    }
}

fn the_links_in_a_writes_answer_tell_no_hidden_joined_document_from_a_missing_one(_: Kind) {
    let stack = embedding(json!({"projectResponse": {"secret": 0}}));
    let links = |secret: &str| {
        let write = ann(&stack).patch(&path("tasks", 1), json!({"secret": secret}));
        write.send().expect(200).json()["_links"].clone()
    };
    let when_missing = links("a");
    move_eve(&stack, "globex");
    assert_eq!(links("b"), when_missing);
}

fn a_copy_with_an_unasked_join_is_stale_once_the_joined_document_is_hidden(_: Kind) {
    for tasks in [json!({}), json!({"projectResponse": {"secret": 0}})] {
        let stack = embedding(tasks);
        move_eve(&stack, "acme");
        let request = || ann(&stack).get(&path("tasks", 1));
        let first = request().send().expect(200);
        let again = || (request().header("If-None-Match", first.header("etag").unwrap())).send();
        again().expect(304);
        move_eve(&stack, "globex");
        assert_eq!(again().expect(200).json()["assignee"], Value::Null);
    }
}

fn a_field_named_like_the_envelope_does_not_make_a_write_a_batch(kind: Kind) {
    let settings = json!({"BANDWIDTH_SAVER": false, "ALLOW_UNKNOWN": true});
    let stack = with(kind, settings, teams::setup(json!({"acl": [own_org()]})));
    let body = json!({"assignee": hex(BOB), "_items": [{"sku": "a"}]});
    let request = ann(&stack).post("tasks", body.clone());
    let answer = request.params(joining(kind, &["assignee"])).send();
    let created = answer.expect(201).json();
    assert_eq!(created["assignee"]["name"], "Bob");
    assert_eq!(created["_items"], body["_items"]);
}

fn a_join_may_name_more_documents_than_a_lookup_may_have_values(kind: Kind) {
    let lookup = json!({"_id": "colleagues", "from": "users", "where": {"org": "@user.org"}, "max_values": 4});
    for (operator, expected) in [("$in", 10), ("$nin", 2)] {
        let by_lead = json!({"readFilter": {"lead": {operator: "@lookup.colleagues"}}});
        let acl = [
            rule("path-prefix('/users')", by_lead),
            rule("path-prefix('/tasks')", json!({})),
        ];
        let stack = with(
            kind,
            json!({}),
            teams::setup(json!({"lookups": [lookup], "acl": acl})),
        );
        let user = |n| json!({"_id": id(n), "lead": id(n), "org": if n < 110 { "acme" } else { "globex" }});
        seed(&stack, "users", (100..112).map(user));
        seed(
            &stack,
            "tasks",
            [json!({"_id": id(4), "watchers": Vec::from_iter((100..112).map(id))})],
        );
        let watchers = task(&stack, 4, &["watchers"])["watchers"].take();
        assert_eq!(watchers.as_array().unwrap().len(), expected, "{operator}");
    }
}

fn a_document_that_the_list_cannot_be_asked_for_is_read_by_id(kind: Kind) {
    let uuid = |n: u32| format!("9f8fad5b-d9cb-469f-a165-{n:012}");
    let fields = json!({"name": {}, "org": {}, "secret": {}});
    let mut by_uuid = json!({"item_url": "uuid", "schema": fields});
    by_uuid["schema"]["_id"] = json!({"type": "uuid"});
    let unfiltered = json!({"allowed_filters": ["org"], "schema": fields});
    let as_uuid: &dyn Fn(u32) -> Value = &|n| json!({"$uuid": uuid(n)});
    for (users, key) in [(by_uuid, as_uuid), (unfiltered, &id)] {
        let tasks = json!({"schema": {"watchers": {"type": "list"}}});
        let backend = Backend::app(kind, json!({"DOMAIN": {"users": users, "tasks": tasks}}));
        let user =
            |n, name, org| json!({"_id": key(n), "name": name, "org": org, "secret": "s3cret"});
        seed(
            &backend,
            "users",
            [user(BOB, "Bob", "acme"), user(EVE, "Eve", "globex")],
        );
        seed(
            &backend,
            "tasks",
            [json!({"_id": id(1), "watchers": [key(EVE), key(MISSING), key(BOB)]})],
        );
        let stack = Stack::from_setup(backend, teams::setup(json!({"acl": [own_org()]})));
        let watchers = task(&stack, 1, &["watchers"])["watchers"].take();
        assert_eq!(names(&watchers), json!(["Bob"]));
        assert_eq!(watchers[0].get("secret"), None);
    }
}

fn an_id_that_has_no_path_is_joined(kind: Kind) {
    let users = json!({"schema": {"_id": "String", "name": "String", "org": "String"}});
    let tasks =
        json!({"schema": {"org": "String", "watchers": [{"type": "String", "ref": "users"}]}});
    let backend = Backend::app(kind, json!({"models": {"users": users, "tasks": tasks}}));
    let ids = ["a/b", "%41", "..", "count", "c/d"];
    let user =
        |id| json!({"_id": id, "name": id, "org": if id == "c/d" { "globex" } else { "acme" }});
    seed(&backend, "users", ids.map(user));
    seed(&backend, "tasks", [json!({"_id": id(1), "watchers": ids})]);
    let stack = Stack::from_setup(backend, teams::setup(json!({"acl": [own_org()]})));
    assert_eq!(
        names(&task(&stack, 1, &["watchers"])["watchers"]),
        json!(ids[..4])
    );
    let populate = json!({"path": "watchers", "select": "+name"});
    let joined = ann(&stack)
        .get(&path("tasks", 1))
        .query("populate", populate)
        .send();
    assert_eq!(joined.json()["watchers"][0]["org"], "acme");
}
