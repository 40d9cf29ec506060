//! Baasix's export of roles, and the rows that its API serves.

use serde_json::{Value, json};
use time::format_description::well_known::Rfc3339;
use time::{Duration, OffsetDateTime};

use super::{assert_load_error, listed_and_imported, serving};
use crate::support::refusal::{no_rule, no_token, unwritable};
use crate::support::{Backend, Kind, on_every_backend};

on_every_backend!(an_export_of_roles_keeps_its_meaning,);
on_every_backend!(but FastApi:
    defaults_are_set_where_the_client_sends_none,
);

fn row(collection: &str, action: &str, more: Value) -> Value {
    let mut row = json!({"collection": collection, "action": action, "fields": null, "conditions": null, "defaultValues": null, "relConditions": null});
    row.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    row
}

fn export(roles: Value) -> String {
    json!({"version": "1.0", "timestamp": "2026-02-01T09:00:00.000Z", "roles": roles}).to_string()
}

fn an_export_of_roles_keeps_its_meaning(backend: Backend) {
    let kind = backend.kind;
    let text = export(json!([
        {"name": "administrator", "description": null, "permissions": []},
        {"name": "public", "permissions": [row("products", "read", json!({"fields": "name, price", "relConditions": {}}))]},
        {"name": "auditor", "permissions": [row("*", "read", json!({"fields": ["*.*"], "conditions": {"published": {"is": true}}}))]},
    ]));
    for stack in listed_and_imported(kind, &[("export.json", &text)]) {
        let ids = stack.seed("products", json!([{"name": "tea", "price": 3, "pin": "1"}]));
        let notes = stack.seed("notes", json!([{"published": true}, {"published": false}]));
        let product = format!("products/{}", ids[0]);
        let seen = stack.anonymous().read(&product);
        assert_eq!(
            [&seen["name"], &seen["price"], &seen["pin"]],
            [&json!("tea"), &json!(3), &Value::Null]
        );
        stack.refuses(stack.anonymous().get("notes"), no_token());
        stack.refuses(stack.user("ann", &[]).get("products"), no_rule());
        let auditor = stack.user("ann", &["auditor"]);
        assert_eq!(
            (auditor.ids("notes"), auditor.ids("products")),
            (notes[..1].to_vec(), vec![])
        );
        stack.refuses(auditor.delete(&product), no_rule());
        stack
            .user("eve", &["administrator"])
            .delete(&product)
            .send()
            .expect(stack.deleted());
    }
}

fn defaults_are_set_where_the_client_sends_none(backend: Backend) {
    let kind = backend.kind;
    let terms = json!({"fields": ["title", "status"], "defaultValues": {"status": "draft", "user_id": "$CURRENT_USER"}});
    let permissions =
        ["create", "update", "read"].map(|action| row("notes", action, terms.clone()));
    let text = export(json!([{"name": "writer", "permissions": permissions}]));
    let stack = serving(kind, &[("export.json", &text)]);
    let (ann, bob) = (
        stack.user("ann", &["writer"]),
        stack.user("bob", &["writer"]),
    );
    ann.post(
        "notes",
        json!([{"title": "a"}, {"title": "b", "status": "live"}]),
    )
    .send();
    let stored = || {
        Value::from_iter(
            stack
                .stored("notes")
                .iter()
                .map(|it| json!([it["status"], it["user_id"]])),
        )
    };
    assert_eq!(stored(), json!([["draft", "ann"], ["live", "ann"]]));
    stack.refuses(
        ann.post("notes", json!({"user_id": "bob"})),
        unwritable("user_id"),
    );

    let [first, second] = [0, 1].map(|n| {
        format!(
            "notes/{}",
            stack.stored("notes")[n]["_id"].as_str().unwrap()
        )
    });
    bob.patch(&first, json!({"status": "live", "user_id": "ann"}))
        .send()
        .expect(200);
    bob.patch(&second, json!({"title": "c"})).send().expect(200);
    assert_eq!(stored(), json!([["live", "bob"], ["draft", "bob"]]));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn rows_from_its_api_load_with_their_operators_and_variables() {
    let cases: [(Value, &[usize]); 14] = [
        (json!({"item": {"is": null}}), &[2]),
        (json!({"item": {"not": null}}), &[0, 1]),
        (json!({"item": {"not": "Tea"}}), &[1]),
        (json!({"item": {"startsWiths": "T"}}), &[0]),
        (json!({"item": {"endsWiths": "T"}}), &[]),
        (json!({"item": {"nstartsWith": "te"}}), &[1]),
        (json!({"item": {"nendsWiths": "EA"}}), &[0, 1]),
        (json!({"tags": {"arraycontains": "b"}}), &[1]),
        (json!({"tags": {"arraycontained": ["a", "c"]}}), &[0]),
        (
            json!({"tags": {"arraycontained": "$CURRENT_USER.tags"}}),
            &[0],
        ),
        (json!({"owner": {"eq": "$CURRENT_ROLE"}}), &[0]),
        (json!({"owner": "$CURRENT_ROLE.name"}), &[1]),
        (json!({"due": {"gte": "$NOW-DAYS_14"}}), &[1, 2]),
        (
            json!({"due": {"between": ["$NOW-MONTH_1", "$NOW+HOURS_1"]}}),
            &[0, 1],
        ),
    ];
    let stamps =
        json!({"createdAt": "2026-01-01T00:00:00.000Z", "updatedAt": "2026-01-01T00:00:00.000Z"});
    let roles = (0..cases.len()).map(|n| {
        json!({"id": format!("id-{n}"), "name": format!("role{n}"), "isTenantSpecific": false, "canInviteRoleIds": [], "createdAt": stamps["createdAt"]})
    });
    let rows = cases.iter().enumerate().map(|(n, (conditions, _))| {
        row("orders", "read", json!({"id": format!("p{n}"), "role_Id": format!("id-{n}"), "role": {"name": "joined"}, "conditions": conditions, "updatedAt": stamps["updatedAt"]}))
    });
    let roles = json!({"data": Value::from_iter(roles), "totalCount": cases.len()}).to_string();
    let rows = Value::from_iter(rows).to_string();
    for stack in listed_and_imported(
        Kind::Restheart,
        &[("roles.json", &roles), ("permissions.json", &rows)],
    ) {
        let due = |days| {
            (OffsetDateTime::now_utc() + Duration::days(days))
                .format(&Rfc3339)
                .unwrap()
        };
        let ids = stack.seed(
            "orders",
            json!([
                {"item": "Tea", "tags": ["a"], "owner": "id-10", "due": due(-15)},
                {"item": "toast", "tags": ["a", "b"], "owner": "role11", "due": due(-13)},
                {"owner": "role10", "due": due(1)},
            ]),
        );
        for (n, (conditions, rows)) in cases.iter().enumerate() {
            let caller =
                stack.claiming(json!({"sub": "ann", "roles": [format!("role{n}")], "tags": ["a"]}));
            let expected = Vec::from_iter(rows.iter().map(|row| ids[*row].clone()));
            assert_eq!(caller.ids("orders"), expected, "{conditions}");
        }
    }
}

#[test]
fn what_has_no_meaning_on_mongodb_is_a_load_error_that_names_it() {
    let conditions = |conditions| json!({"conditions": conditions});
    for (more, message) in [
        (
            json!({"relConditions": {"reviews": {"approved": true}}}),
            "`relConditions` filters the rows of a SQL join",
        ),
        (
            conditions(json!({"meta": {"jsonbHasKey": "a"}})),
            "`jsonbHasKey` is for PostgreSQL's own types",
        ),
        (
            conditions(json!({"at": {"dwithin": {}}})),
            "`dwithin` is for PostgreSQL's own types",
        ),
        (
            conditions(json!({"at": {"gt": "09:00", "cast": "time"}})),
            "`cast` is for PostgreSQL's own types",
        ),
        (
            conditions(json!({"$author.name$": {"eq": "x"}})),
            "`$author.name$` names a column of a joined SQL table",
        ),
        (
            conditions(json!({"cost": {"ne": "$COL(price)"}})),
            "`$COL(price)` compares with another SQL column",
        ),
        (
            conditions(json!({"a": "$CURRENT_ROLE.description"})),
            "the gateway knows only `id` and `name`",
        ),
        (
            conditions(json!({"a": "$NOW-FORTNIGHTS_1"})),
            "as in `$NOW-DAYS_14`",
        ),
    ] {
        let text = export(json!([{"name": "a", "permissions": [row("orders", "read", more)]}]));
        assert_load_error(("export.json", &text), message);
    }
}
