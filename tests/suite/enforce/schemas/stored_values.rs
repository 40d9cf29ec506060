//! What is stored is what was checked.

use serde_json::{Value, json};

use super::*;
use crate::support::refusal::{self, Refusal, unwritable};

fn undecided(field: &str) -> Refusal {
    refusal::undecided("items", field)
}

/// Creates are allowed only within this filter.
fn creating(conditions: Value) -> Value {
    let permission = |action, conditions| json!({"role_Id": "user", "collection": "items", "action": action, "conditions": conditions});
    json!({"permissions": [permission("create", conditions), permission("read", json!({}))]})
}

/// The first such write is found out, and the second is not made.
#[track_caller]
fn assert_noticed(stack: &Stack, body: Value, logged: &str) {
    ann(stack).post("items", body.clone()).send().expect(502);
    stack.gateway.stderr().wait_for(logged);
    let other = stack.user("cat", &["user"]);
    stack.unchanged_by(other.post("items", body)).expect(403);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_list_of_pairs_does_not_write_a_denied_key_of_a_map() {
    let backend = mongoose(
        json!({"flags": {"type": "Map", "of": "Boolean"}}),
        json!({}),
    );
    let stack = stack(
        seeded(backend, json!([{}])),
        denying("write", "flags.admin", json!({})),
    );
    for pairs in [json!([["admin", true]]), json!([{"0": "admin", "1": true}])] {
        let body = json!({"flags": pairs});
        stack.refuses(ann(&stack).post("items", body.clone()), undecided("flags"));
        stack.refuses(ann(&stack).patch(&item(1), body), undecided("flags"));
    }
    for flags in [json!({"beta": true}), json!({"dark": true})] {
        ann(&stack)
            .patch(&item(1), json!({"flags": flags}))
            .send()
            .expect(200);
    }
    assert_eq!(
        stored(&stack, 1)["flags"],
        json!({"beta": true, "dark": true})
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_fraction_that_eve_would_cut_is_undecided_until_its_type_is_declared() {
    let not_nine = || denying("write", "*", json!({"level": 9}));
    let whole = stack(
        eve(json!({"level": {"type": "integer"}}), json!({})),
        not_nine(),
    );
    whole.refuses(
        ann(&whole).post("items", json!({"level": 9.5})),
        undecided("level"),
    );
    ann(&whole).create("items", json!({"level": 8.5}));

    let backend = eve(json!({"level": {"type": "float"}}), json!({}));
    let declared = stack_with(backend, not_nine(), "schema.items.types.level", "double");
    let created = ann(&declared).create("items", json!({"level": 9.5}));
    assert_eq!(declared.field(&created, "level"), 9.5);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_object_among_references_does_not_drop_the_caller() {
    let (me, other) = (oid(7), oid(8));
    let backend = mongoose(json!({"members": ["ObjectId"]}), json!({}));
    let backend = seeded(backend, json!([{"members": [{"$oid": me}]}]));
    let stack = stack(
        backend,
        under(json!({"writeFilter": {"members": "@user._id"}})),
    );
    let patch = |members| {
        stack
            .user(&me, &["user"])
            .patch(&item(1), json!({"members": members}))
    };
    stack.refuses(patch(json!([me, {"_id": other}])), undecided("members"));
    patch(json!([me, other])).send().expect(200);
    assert_eq!(stack.field(&item(1), "members"), json!([me, other]));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_date_that_javascript_reads_otherwise_is_undecided() {
    let backend = mongoose(json!({"at": "Date"}), json!({}));
    let stack = stack(backend, creating(json!({"at": {"gte": "$NOW"}})));
    stack.refuses(
        ann(&stack).post("items", json!({"at": "+002090001"})),
        undecided("at"),
    );
    ann(&stack).create("items", json!({"at": "2090-01-01T00:00:00Z"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_text_that_a_setter_would_turn_into_a_denied_one_is_undecided() {
    for backend in [
        mongoose(
            json!({"role": {"type": "String", "lowercase": true, "trim": true}}),
            json!({}),
        ),
        eve(
            json!({"role": {"type": "string", "coerce": "lower"}}),
            json!({}),
        ),
    ] {
        let stack = stack(backend, denying("write", "*", json!({"role": "admin"})));
        stack.refuses(
            ann(&stack).post("items", json!({"role": "Admin "})),
            undecided("role"),
        );
        ann(&stack).create("items", json!({"role": "Guest"}));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_part_of_an_upload_that_eve_could_read_as_json_is_refused() {
    let schema = json!({"role": {"type": "string"}, "file": {"type": "media"}});
    let backend = eve_with(
        json!({"MULTIPART_FORM_FIELDS_AS_JSON": true}),
        schema,
        json!({}),
    );
    let stack = stack(backend, denying("write", "*", json!({"role": "admin"})));
    let upload = |role| {
        ann(&stack)
            .request("POST", "items")
            .multipart(&[("role", role)], &[("file", b"x")])
    };
    for role in ["\"admin\"", "\\u0061dmin"] {
        stack.unchanged_by(upload(role)).expect(403);
    }
    upload("guest").send().expect(201);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_alias_for_a_stamp_works_once_at_most() {
    let schema = json!({"owner": {"type": "String", "alias": "user"}, "note": "String"});
    let stack = stack(mongoose(schema, json!({})), own_items());
    assert_noticed(
        &stack,
        json!({"user": "bob"}),
        "\"user\" was stored in `owner`",
    );
    let created = ann(&stack).create("items", json!({"note": "n"}));
    assert_eq!(stack.field(&created, "owner"), "ann");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_alias_for_an_unwritable_field_works_once_at_most() {
    let schema = json!({"role": {"type": "String", "alias": "r"}, "note": "String"});
    let stack = stack(
        mongoose(schema, json!({})),
        denying("write", "role", json!({})),
    );
    assert_noticed(&stack, json!({"r": "admin"}), "\"r\" was stored in `role`");
    ann(&stack).create("items", json!({"note": "n", "unknown": "x"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stamp_that_the_backend_drops_is_noticed() {
    let (without, with) = (
        json!({"note": "String"}),
        json!({"note": "String", "owner": "String"}),
    );
    for backend in [
        mongoose(without.clone(), json!({})),
        mongoose(without, json!({"options": {"strictQuery": true}})),
        mongoose(with, json!({"serve": {"private": ["owner"]}})),
    ] {
        let stack = stack(backend, own_items());
        assert_noticed(
            &stack,
            json!({"note": "n"}),
            "the stamp on `owner` was not stored",
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stamp_that_is_stored_but_not_served_is_no_fault() {
    let schema = json!({"owner": {"type": "string"}, "note": {"type": "string"}});
    let unselected = json!({"owner": {"type": "String", "select": false}, "note": "String"});
    for backend in [
        eve(schema, json!({"datasource": {"projection": {"owner": 0}}})),
        mongoose(unselected, json!({})),
    ] {
        let stack = stack(backend, own_items());
        let created = ann(&stack).create("items", json!({"note": "n"}));
        ann(&stack)
            .patch(&created, json!({"note": "m"}))
            .send()
            .expect(200);
        assert_eq!(stack.field(&created, "owner"), "ann");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_default_that_breaks_the_filter_of_a_create_is_noticed() {
    let state =
        |kind| json!({"state": {"type": kind, "default": "published"}, "note": {"type": kind}});
    for backend in [
        eve(state("string"), json!({})),
        mongoose(state("String"), json!({})),
    ] {
        let stack = stack(backend, creating(json!({"state": {"ne": "published"}})));
        assert_noticed(
            &stack,
            json!({"note": "n"}),
            "outside the filter on `state`",
        );
        ann(&stack).create("items", json!({"state": "draft"}));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_read_only_field_does_not_confirm_a_guess_at_its_hidden_value() {
    let schema = json!({"pin": {"type": "string", "readonly": true}, "code": {"type": "string"}});
    let backend = seeded(
        eve(schema, json!({})),
        json!([{"pin": "1234", "code": "a"}]),
    );
    let stack = stack(
        backend,
        under(json!({"projectResponse": {"pin": 0, "code": 0}})),
    );
    for guess in ["1234", "4321"] {
        for method in ["PATCH", "PUT"] {
            let request = ann(&stack)
                .request(method, &item(1))
                .json(json!({"pin": guess}));
            stack.refuses(request, unwritable("pin"));
        }
    }
    ann(&stack)
        .patch(&item(1), json!({"code": "b"}))
        .send()
        .expect(200);
    assert_eq!(stored(&stack, 1)["code"], "b");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_dependency_on_a_hidden_field_quotes_nothing() {
    let schema = json!({"tier": {"type": "string"}, "perk": {"type": "string", "dependencies": {"tier": "gold"}}});
    let backend = seeded(eve(schema, json!({})), json!([{"tier": "tin"}]));
    let stack = stack(backend, hiding("tier"));
    let refused = stack.unchanged_by(ann(&stack).patch(&item(1), json!({"perk": "p"})));
    assert!(!refused.expect(422).text().contains("tin"));
}
