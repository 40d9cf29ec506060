//! A predicate on a field of the body holds only if it does for the value that is stored.

use serde_json::{Value, json};

use super::{stack, typed_backend};
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Kind, oid, on_every_backend};

on_every_backend!(a_declared_type_casts_both_sides,);
on_backend!(eve, Eve: a_number_that_may_be_cut_does_not_pass, a_declared_double_keeps_its_fraction);
on_backend!(restify, Restify:
    text_that_a_setter_may_change_does_not_pass,
    a_list_that_may_be_reshaped_does_not_pass
);
on_backend!(restheart, Restheart: a_backend_that_does_not_cast_raises_no_doubt);

fn allowing(backend: &Backend, types: &str, predicate: &str) -> Stack {
    let rule = json!({"roles": ["user"], "predicate": predicate});
    stack(typed_backend(backend.kind), types, json!({"acl": [rule]}))
}

/// Asserts that the first body is stored, and that each other is refused as undecided.
#[track_caller]
fn only_first_passes(stack: &Stack, field: &str, bodies: &[Value]) {
    let ann = stack.user(&oid(1), &["user"]);
    ann.create("tasks", bodies[0].clone());
    for body in &bodies[1..] {
        let refusal = stack
            .unchanged_by(ann.post("tasks", body.clone()))
            .expect(403)
            .text();
        for part in [&format!("`{field}`"), "`upstream.schema.tasks.types`"] {
            assert!(refusal.contains(part), "{body}: {refusal}");
        }
    }
}

fn a_number_that_may_be_cut_does_not_pass(backend: Backend) {
    let bodies = [json!(8), json!(9.5), json!("09"), json!(" 9"), json!("٩")];
    let bodies = bodies.map(|level| json!({"level": level}));
    for predicate in [
        "not equals(@request.body.level, 9)",
        "not in(value=@request.body.level, array={9, 10})",
        "not bson-request-prop-equals(key=level, value=9)",
        "not regex(pattern='^9$', value=@request.body.level)",
    ] {
        for types in ["", "level = 'int'"] {
            only_first_passes(&allowing(&backend, types, predicate), "level", &bodies);
        }
    }
}

fn a_declared_double_keeps_its_fraction(backend: Backend) {
    let stack = allowing(
        &backend,
        "price = 'double'",
        "not equals(@request.body.price, 9)",
    );
    let ann = stack.user("ann", &["user"]);
    assert_eq!(
        stack.field(&ann.create("tasks", json!({"price": 9.5})), "price"),
        9.5
    );
    stack
        .unchanged_by(ann.post("tasks", json!({"price": "9.0"})))
        .expect(403);
}

fn text_that_a_setter_may_change_does_not_pass(backend: Backend) {
    let bodies = ["Other", "Admin"].map(|title| json!({"title": title}));
    for predicate in [
        "not equals(@request.body.title, admin)",
        "not contains(value=@request.body.title, search=adm)",
        "not regex(pattern='^admin$', value=@request.body.title)",
    ] {
        only_first_passes(&allowing(&backend, "", predicate), "title", &bodies);
    }
}

fn a_list_that_may_be_reshaped_does_not_pass(backend: Backend) {
    let lists = [json!([oid(2), oid(1)]), json!([oid(1), {"_id": oid(2)}])];
    let bodies = lists.map(|watchers| json!({"watchers": watchers}));
    for predicate in [
        "in(value=@user._id, array=@request.body.watchers)",
        "bson-request-array-contains(key=watchers, values=@user._id)",
    ] {
        for types in ["", "watchers = ['objectId']"] {
            only_first_passes(&allowing(&backend, types, predicate), "watchers", &bodies);
        }
    }
    let maps = [
        json!({"admin": false}),
        json!([["admin", true]]),
        json!([{"0": "admin", "1": true}]),
    ];
    let stack = allowing(
        &backend,
        "",
        "not bson-request-prop-equals(key=flags.admin, value=true)",
    );
    only_first_passes(
        &stack,
        "flags.admin",
        &maps.map(|flags| json!({"flags": flags})),
    );
}

fn a_declared_type_casts_both_sides(backend: Backend) {
    let predicate = "in(value=@request.body.project, array=@user.projects)";
    let stack = allowing(&backend, "project = 'objectId'", predicate);
    let projects = [oid(0xa1).to_uppercase(), oid(0xa2).to_uppercase()];
    let ann = stack.claiming(json!({"sub": "ann", "roles": ["user"], "projects": projects}));
    let task = |number| json!({"project": stack.object_id(&oid(number))});
    assert_eq!(
        stack.field(&ann.create("tasks", task(0xa2)), "project"),
        oid(0xa2)
    );
    stack
        .unchanged_by(ann.post("tasks", task(0xa3)))
        .expect(403);
}

fn a_backend_that_does_not_cast_raises_no_doubt(backend: Backend) {
    assert_eq!(backend.kind, Kind::Restheart);
    let stack = allowing(&backend, "", "not equals(@request.body.level, 9)");
    let ann = stack.user("ann", &["user"]);
    assert_eq!(
        stack.field(&ann.create("tasks", json!({"level": 9.5})), "level"),
        9.5
    );
    stack
        .unchanged_by(ann.post("tasks", json!({"level": 9})))
        .expect(403);
}
