//! Protected and hidden members survive a write beside them, with their types.

use serde_json::{Value, json};

use super::*;

fn id() -> Value {
    json!({"$oid": oid(7)})
}

fn date() -> Value {
    json!({"$date": {"$numberLong": "1700000000000"}})
}

fn banned() -> Backend {
    let status = json!({
        "mood": {"type": "string"}, "by": {"type": "string"},
        "banned": {"type": "boolean", "default": false},
        "until": {"type": "datetime", "nullable": true, "default": null},
    });
    let schema = json!({"note": {"type": "string"}, "status": {"type": "dict", "schema": status}});
    let status = json!({"mood": "a", "banned": true, "until": date()});
    seeded(eve(schema, json!({})), json!([{"status": status}]))
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_default_does_not_lift_a_ban() {
    for (field, value) in [("banned", json!(true)), ("until", date())] {
        let stack = stack(
            banned(),
            denying("write", &format!("status.{field}"), json!({})),
        );
        ann(&stack)
            .patch(&item(1), json!({"status": {"mood": "b"}}))
            .send()
            .expect(200);
        let status = &stored(&stack, 1)["status"];
        assert_eq!((&status["mood"], &status[field]), (&json!("b"), &value));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stamp_inside_an_object_changes_nothing_beside_it() {
    let stack = stack(
        banned(),
        under(json!({"mergeRequest": {"status.by": "@user._id"}})),
    );
    ann(&stack)
        .patch(&item(1), json!({"note": "n"}))
        .send()
        .expect(200);
    let status = json!({"mood": "a", "banned": true, "until": date(), "by": "ann"});
    assert_eq!(stored(&stack, 1)["status"], status);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_backend_that_replaces_objects_keeps_their_hidden_members() {
    let members = json!({"city": "String", "door": "String"});
    let shallow = |place: Value, in_one_step| {
        let serve = json!({"updateDeep": false, "findOneAndUpdate": in_one_step});
        mongoose(json!({"place": place}), json!({"serve": serve}))
    };
    let eve_place =
        json!({"type": "dict", "schema": {"city": {"type": "string"}, "door": {"type": "string"}}});
    for backend in [
        eve(
            json!({"place": eve_place}),
            json!({"merge_nested_documents": false}),
        ),
        shallow(members.clone(), true),
        shallow(members.clone(), false),
        shallow(
            json!({"$schema": members, "$options": {"_id": false}}),
            true,
        ),
        shallow(json!({"type": "Map", "of": "String"}), true),
        shallow(json!("Mixed"), true),
    ] {
        let backend = seeded(backend, json!([{"place": {"city": "a", "door": "12"}}]));
        let stack = stack(backend, hiding("place.door"));
        let answer = ann(&stack)
            .patch(&item(1), json!({"place": {"city": "b"}}))
            .send();
        assert!(!answer.expect(200).text().contains("door"));
        assert_eq!(
            stored(&stack, 1)["place"],
            json!({"city": "b", "door": "12"})
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_member_that_is_not_in_the_schema_does_not_erase_the_others() {
    let place = json!({"city": "String", "door": {"type": "String", "select": false}});
    let backend = mongoose(
        json!({"place": place}),
        json!({"serve": {"updateDeep": false}}),
    );
    let stack = stack(
        seeded(backend, json!([{"place": {"door": "12"}}])),
        hiding("place.door"),
    );
    ann(&stack)
        .patch(&item(1), json!({"place": {"unknown": 1}}))
        .send();
    assert_eq!(stored(&stack, 1)["place"], json!({"door": "12"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_operator_can_say_how_objects_are_merged() {
    for (merge, is_deep) in [("deep", true), ("shallow", false)] {
        let schema = json!({"place": "Mixed"});
        let serve = json!({"updateDeep": is_deep, "findOneAndUpdate": false});
        let backend = mongoose(schema, json!({"serve": serve}));
        let backend = seeded(backend, json!([{"place": {"city": "a", "door": id()}}]));
        let stack = stack_with(backend, hiding("place.door"), "api.update", merge);
        ann(&stack)
            .patch(&item(1), json!({"place": {"city": "b"}}))
            .send()
            .expect(200);
        assert_eq!(
            stored(&stack, 1)["place"],
            json!({"city": "b", "door": id()})
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_hook_and_a_private_list_still_see_a_nested_body() {
    let login = json!({"password": "String", "salt": "String", "admin": "Boolean"});
    let serve = json!({"preUpdate": {"hash": "login.password"}, "private": ["login.admin"]});
    let backend = mongoose(json!({"login": login}), json!({"serve": serve}));
    let stack = stack(
        seeded(backend, json!([{"login": {"salt": "s"}}])),
        hiding("login.salt"),
    );
    let body = json!({"login": {"password": "p", "admin": true}});
    ann(&stack).patch(&item(1), body).send().expect(200);
    assert_eq!(
        stored(&stack, 1)["login"],
        json!({"salt": "s", "password": "hashed(p)"})
    );
}

fn untyped(resource: Value) -> Backend {
    let schema =
        json!({"note": {"type": "string"}, "tag": {"type": "string"}, "meta": {"type": "dict"}});
    let meta = json!({"by": id(), "at": date(), "zip": "12345", "label": "a"});
    seeded(
        eve(schema, resource),
        json!([{"note": "n", "tag": "t", "meta": meta}]),
    )
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_keeps_the_types_in_a_hidden_dict_or_is_refused() {
    let stack = stack(untyped(json!({})), hiding("meta"));
    let before = stored(&stack, 1)["meta"].clone();
    ann(&stack)
        .put(&item(1), json!({"note": "m", "tag": "t"}))
        .send()
        .expect(200);
    assert_eq!(
        (&stored(&stack, 1)["meta"], &stored(&stack, 1)["note"]),
        (&before, &json!("m"))
    );

    // Only a real PUT can remove `tag`, and it would have to send `meta` as text.
    stack
        .unchanged_by(ann(&stack).put(&item(1), json!({"note": "m"})))
        .expect(403);
    stack
        .gateway
        .stderr()
        .wait_for("a type in the backend's schema");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_carries_over_what_the_schema_types_and_what_is_text() {
    let refs = json!({"type": "list", "schema": {"type": "objectid"}});
    let typed = json!({"type": "dict", "schema": {"at": {"type": "datetime"}, "refs": refs, "sum": {"type": "decimal"}}});
    let schema = json!({"tag": {"type": "string"}, "typed": typed, "loose": {"type": "dict"}});
    let typed = json!({"at": date(), "refs": [id(), id()], "sum": {"$numberDecimal": "1.50"}});
    let item_1 = json!({"tag": "t", "typed": typed, "loose": {"hex": oid(7), "zip": "12345"}});
    let backend = seeded(eve(schema, json!({})), json!([item_1]));
    let stack = stack(
        backend,
        under(json!({"projectResponse": {"typed": 0, "loose": 0}})),
    );
    ann(&stack).put(&item(1), json!({})).send().expect(200);
    let after = stored(&stack, 1);
    assert_eq!(
        (&after["typed"], &after["loose"]),
        (&item_1["typed"], &item_1["loose"])
    );
    assert_eq!(after.get("tag"), None);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_patch_keeps_the_types_beside_it_in_a_dict_without_a_schema() {
    let hidden = || under(json!({"projectResponse": {"meta.by": 0, "meta.at": 0, "meta.zip": 0}}));
    let label = json!({"meta": {"label": "b"}});
    let merging = stack(untyped(json!({})), hidden());
    ann(&merging)
        .patch(&item(1), label.clone())
        .send()
        .expect(200);
    let meta = json!({"by": id(), "at": date(), "zip": "12345", "label": "b"});
    assert_eq!(stored(&merging, 1)["meta"], meta);

    let replacing = || untyped(json!({"merge_nested_documents": false}));
    let declared = stack_with(replacing(), hidden(), "api.update", "shallow");
    declared
        .unchanged_by(ann(&declared).patch(&item(1), label.clone()))
        .expect(403);

    let undeclared = stack(replacing(), hidden());
    ann(&undeclared)
        .patch(&item(1), label.clone())
        .send()
        .expect(502);
    undeclared
        .gateway
        .stderr()
        .wait_for("`upstream.api.update`");
    undeclared
        .unchanged_by(ann(&undeclared).patch(&item(1), label))
        .expect(403);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_does_not_have_a_hidden_hash_hashed_again() {
    let schema = json!({"note": {"type": "string"}, "password": {"type": "string"}});
    let backend = eve_with(json!({"HOOKS": {"hash": "password"}}), schema, json!({}));
    let backend = seeded(backend, json!([{"note": "n", "password": "hashed(a)"}]));
    let stack = stack(backend, hiding("password"));
    for (body, password) in [
        (json!({"note": "m"}), "hashed(a)"),
        (json!({"note": "m", "password": "b"}), "hashed(b)"),
    ] {
        ann(&stack).put(&item(1), body).send().expect(200);
        assert_eq!(stored(&stack, 1)["password"], password);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_does_not_erase_a_protected_field_that_is_not_served() {
    let schema = json!({"note": {"type": "string"}, "pin": {"type": "string"}});
    let backend = eve(schema, json!({"datasource": {"projection": {"pin": 0}}}));
    let backend = seeded(
        backend,
        json!([{"note": "n", "pin": "1234"}, {"note": "n"}]),
    );
    let stack = stack(backend, hiding("pin"));
    stack
        .unchanged_by(ann(&stack).put(&item(1), json!({})))
        .expect(403);
    for number in [1, 2] {
        ann(&stack)
            .put(&item(number), json!({"note": "m"}))
            .send()
            .expect(200);
    }
    assert_eq!(stored(&stack, 1)["pin"], "1234");
}

/// Hides `p.h`, which has these rules and this value, and returns the status of a write beside it.
fn patch_beside(rules: Value, value: &Value, defaults: Option<Vec<&str>>) -> u16 {
    let members = json!({"c": {"type": "string"}, "h": rules});
    let schema = json!({"p": {"type": "dict", "schema": members}});
    let backend = eve_with(json!({"HOOKS": {"hash": "p.h"}}), schema, json!({}));
    let backend = seeded(backend, json!([{"p": {"c": "a", "h": value}}]));
    let stack = match defaults {
        Some(defaults) => stack_with(backend, hiding("p.h"), "schema.items.defaults", defaults),
        None => stack(backend, hiding("p.h")),
    };
    let status = (ann(&stack).patch(&item(1), json!({"p": {"c": "b"}})).send()).status;
    let written = if status == 200 { "b" } else { "a" };
    assert_eq!(stored(&stack, 1)["p"], json!({"c": written, "h": value}));
    status
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_member_that_would_be_spoiled_or_rejected_is_not_sent_along() {
    let typed = |name| json!({"type": name});
    for (rules, value) in [
        (typed("string"), json!(format!("$2b$12${}", "a".repeat(53)))),
        (typed("string"), json!("0123456789abcdef".repeat(4))),
        (typed("string"), json!(null)),
        (typed("integer"), json!({"$numberLong": "5"})),
        (
            typed("datetime"),
            json!({"$date": {"$numberLong": "1700000000750"}}),
        ),
        (typed("dict"), json!({"at": date(), "by": [id()]})),
    ] {
        assert_eq!(patch_beside(rules, &value, None), 200, "{value}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_read_only_member_needs_the_defaults_to_be_declared() {
    let rules = json!({"type": "boolean", "readonly": true});
    assert_eq!(patch_beside(rules.clone(), &json!(true), None), 403);
    assert_eq!(patch_beside(rules, &json!(true), Some(vec![])), 200);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn only_the_members_with_a_declared_default_are_sent_along() {
    let text = json!({"type": "string"});
    assert_eq!(patch_beside(text, &json!("clear"), Some(vec![])), 200);
    let flag = json!({"type": "boolean", "default": false});
    assert_eq!(patch_beside(flag, &json!(true), Some(vec!["p.h"])), 200);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_field_list_protects_what_is_not_served_too() {
    let text = json!({"type": "string"});
    let login = json!({"type": "dict", "schema": {"name": text, "pin": text}});
    let schema = json!({"note": text, "pin": text, "login": login});
    let resource = json!({"datasource": {"projection": {"note": 1, "login.name": 1}}});
    let document = json!({"note": "n", "pin": "1", "login": {"name": "a", "pin": "2"}});
    let may = |action, fields| json!({"role_Id": "user", "collection": "items", "action": action, "fields": fields});
    let permissions = [
        may("read", json!(["*"])),
        may("update", json!(["note", "login.name"])),
    ];
    let backend = seeded(
        eve(schema, resource),
        json!([document, {"note": "n", "pin": "1"}]),
    );
    let stack = stack(backend, json!({"permissions": permissions}));
    let nested = ann(&stack).patch(&item(1), json!({"login": {"name": "b"}}));
    stack.unchanged_by(nested).expect(403);
    ann(&stack)
        .put(&item(2), json!({"note": "m"}))
        .send()
        .expect(200);
    assert_eq!(stored(&stack, 2)["pin"], "1");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_keeps_a_hidden_long_or_is_refused() {
    let schema = json!({"note": {"type": "string"}, "views": {"type": "integer"}});
    let long = json!({"$numberLong": "5"});
    let backend = seeded(
        eve(schema, json!({})),
        json!([{"note": "n", "views": long}]),
    );
    let stack = stack(backend, hiding("views"));
    let put = |body| ann(&stack).put(&item(1), body);
    stack.unchanged_by(put(json!({}))).expect(403);
    put(json!({"note": "m"})).send().expect(200);
    assert_eq!(stored(&stack, 1)["views"], long);
}

/// Rules, and a stored value that Eve would change if it were sent back under them.
fn misfits() -> Vec<(Value, Value)> {
    let typed = |name| json!({"type": name});
    let (int, double) = (json!({"$numberInt": "5"}), json!({"$numberDouble": "5.5"}));
    vec![
        (typed("float"), int.clone()),
        (typed("integer"), double),
        (typed("number"), json!({"$numberDecimal": "5000"})),
        (typed("objectid"), json!(oid(7))),
        (typed("datetime"), json!("Tue, 14 Nov 2023 22:13:20 GMT")),
        (json!({"type": ["integer", "string"]}), json!("007")),
        (json!({"anyof_type": ["integer", "string"]}), json!("007")),
        (
            json!({"type": "list", "schema": typed("float")}),
            json!([{"$numberDouble": "1.5"}, int]),
        ),
        (json!({"type": "string", "coerce": "lower"}), json!("Ann")),
    ]
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_member_that_does_not_fit_its_schema_is_not_retyped() {
    for (rules, value) in misfits() {
        assert_eq!(patch_beside(rules.clone(), &value, None), 403, "{rules}");
        assert_eq!(
            patch_beside(rules.clone(), &value, Some(vec![])),
            200,
            "{rules}"
        );
        assert_eq!(
            patch_beside(rules, &value, Some(vec!["p.h"])),
            403,
            "{value}"
        );
    }
}

/// Makes `h` unwritable, and returns the statuses of a PUT that sets a field and of one that removes it.
fn put_beside(rules: Value, value: &Value) -> [u16; 2] {
    let schema = json!({"note": {"type": "string"}, "h": rules});
    let backend = seeded(eve(schema, json!({})), json!([{"note": "n", "h": value}]));
    let stack = stack(backend, denying("write", "h", json!({})));
    [json!({"note": "m"}), json!({})].map(|body| {
        let answer = ann(&stack).put(&item(1), body.clone()).send();
        let (status, text) = (answer.status, answer.text());
        let is_explained = text.contains("`h") && text.contains("`upstream.schema.items.types`");
        assert_eq!(is_explained, status == 403, "{text}");
        let after = stored(&stack, 1);
        assert_eq!(&after["h"], value, "{rules}");
        assert_eq!(after.get("note") == body.get("note"), status == 200);
        status
    })
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_that_would_change_a_protected_value_is_an_update_or_refused() {
    let bytes = json!({"key": {"$binary": {"base64": "YWJj", "subType": "00"}}});
    for (rules, value) in [misfits(), vec![(json!({"type": "dict"}), bytes)]].concat() {
        assert_eq!(put_beside(rules, &value), [200, 403], "{value}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn values_that_fit_their_schema_are_carried_by_any_write() {
    let typed = |name| json!({"type": name});
    let line =
        json!({"type": "dict", "schema": {"at": typed("datetime"), "by": typed("objectid")}});
    for (rules, value) in [
        (typed("float"), json!({"$numberDouble": "5.0"})),
        (typed("number"), json!({"$numberInt": "5"})),
        (typed("decimal"), json!({"$numberDecimal": "5000"})),
        (
            json!({"type": ["integer", "string"]}),
            json!({"$numberInt": "7"}),
        ),
        (
            json!({"type": "integer", "coerce": "int"}),
            json!({"$numberInt": "7"}),
        ),
        (
            json!({"type": "list", "schema": line}),
            json!([{"at": date()}, {"by": id()}]),
        ),
    ] {
        assert_eq!(put_beside(rules.clone(), &value), [200, 200], "{rules}");
        assert_eq!(patch_beside(rules, &value, None), 200, "{value}");
    }
    let lower = json!({"type": "string", "coerce": "lower"});
    assert_eq!(put_beside(lower, &json!("ann")), [200, 200]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_that_removes_nothing_keeps_the_milliseconds_of_a_protected_date() {
    let at = json!({"$date": {"$numberLong": "1700000000750"}});
    let schema = json!({"note": {"type": "string"}, "at": {"type": "datetime"}});
    let backend = seeded(eve(schema, json!({})), json!([{"note": "n", "at": at}]));
    let stack = stack(backend, denying("write", "at", json!({})));
    let mut body = ann(&stack).get(&item(1)).send().json();
    body["note"] = "m".into();
    ann(&stack).put(&item(1), body).send().expect(200);
    let after = stored(&stack, 1);
    assert_eq!((&after["note"], &after["at"]), (&json!("m"), &at));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_default_does_not_replace_a_field_that_is_kept_back() {
    let flag = json!({"type": "boolean", "default": false});
    let read_only = json!({"type": "boolean", "readonly": true});
    let role = json!({"type": "string", "default": "user"});
    for (rules, value, defaults, status) in [
        (&flag, json!(true), None, 200),
        (&flag, json!(true), Some(vec!["h"]), 200),
        (&read_only, json!(true), None, 403),
        (&read_only, json!(true), Some(vec![]), 200),
        (&role, json!("banned"), Some(vec!["h"]), 403),
        (&json!({"type": "string"}), json!("secret"), None, 200),
        (&Value::Null, json!(true), None, 200),
    ] {
        let mut schema = json!({"note": {"type": "string"}, "h": rules});
        schema
            .as_object_mut()
            .unwrap()
            .retain(|_, rules| !rules.is_null());
        let backend = eve(schema, json!({"datasource": {"projection": {"note": 1}}}));
        let backend = seeded(backend, json!([{"h": value}]));
        let stack = match defaults {
            Some(defaults) => stack_with(backend, hiding("h"), "schema.items.defaults", defaults),
            None => stack(backend, hiding("h")),
        };
        let answer = ann(&stack)
            .patch(&item(1), json!({"note": "m"}))
            .send()
            .expect(status);
        assert_eq!(
            answer.text().contains("`upstream.schema.items.defaults`"),
            status == 403
        );
        let after = stored(&stack, 1);
        assert_eq!(
            (&after["h"], after.get("note").is_some()),
            (&value, status == 200),
            "{rules}"
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_declared_type_vouches_for_a_coerced_value() {
    let schema = json!({"note": {"type": "string"}, "h": {"type": "number", "coerce": "float"}});
    let backend = || {
        seeded(
            eve(schema.clone(), json!({})),
            json!([{"note": "n", "h": 5}]),
        )
    };
    let undeclared = stack(backend(), hiding("h"));
    let refused = undeclared.unchanged_by(ann(&undeclared).put(&item(1), json!({})));
    assert!(!refused.expect(403).text().contains("`h`"));
    undeclared.gateway.stderr().wait_for("`h`");

    let declared = stack_with(backend(), hiding("h"), "schema.items.types.h", "number");
    ann(&declared).put(&item(1), json!({})).send().expect(200);
    assert_eq!(stored(&declared, 1).get("note"), None);
}
