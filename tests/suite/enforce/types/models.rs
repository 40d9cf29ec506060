//! A variable is cast to the declared type of its field, in every model.

use mongodb::bson::{Document, doc};
use serde_json::{Value, json};

use super::{UUID, seed, stack, typed_backend};
use crate::support::policies::users_under;
use crate::support::stack::on_backend;
use crate::support::{Backend, Gateway, Recorder, oid, on_every_backend, token};

on_every_backend!(
    an_owner_filter_finds_object_ids_in_every_model,
    a_stamp_is_stored_as_the_declared_type,
    a_caller_whose_id_does_not_fit_is_refused,
    a_rule_for_all_collections_is_cast_for_each,
);
on_backend!(restheart, Restheart: a_claim_finds_a_uuid_a_long_and_a_date);
on_backend!(eve, Eve: an_index_serves_an_owner_filter);

const TYPES: &str = "owner = 'objectId', _owner_id = 'objectId', watchers = ['objectId']";

fn routes(path: &str) -> Value {
    json!({"roles": [{"_id": "user", "permissions": [
        {"path": "/routes/*", "action": "*", "allow": true},
        {"path": path, "action": "read", "allow": true, "filter": {"owner": "auth_id"}},
    ]}]})
}

/// Capabilities have no filters, so they have nothing to cast.
fn an_owner_filter_finds_object_ids_in_every_model(backend: Backend) {
    let permission = json!({
        "role_Id": "user", "collection": "tasks", "action": "read",
        "conditions": {"watchers": {"$in": ["$CURRENT_USER"]}},
    });
    for policy in [
        users_under(json!({"readFilter": {"owner": "@user._id"}})),
        routes("/models/tasks/*"),
        json!({"models": {"tasks": {"owner": "r"}}}),
        json!({"permissions": [permission]}),
    ] {
        let stack = stack(typed_backend(backend.kind), TYPES, policy.clone());
        let task = |id| json!({"owner": id, "_owner_id": id, "watchers": [id]});
        let tasks = [1, 2].map(|number| task(json!({"$oid": oid(number)})));
        let ids = seed(&stack, "tasks", json!(tasks));
        let ann = stack.user(&oid(1), &["user"]);
        assert_eq!(ann.ids("tasks"), ids[..1], "{policy}");
        ann.get(&format!("tasks/{}", ids[0])).send().expect(200);
        ann.get(&format!("tasks/{}", ids[1])).send().expect(404);
    }
}

fn a_stamp_is_stored_as_the_declared_type(backend: Backend) {
    let stamps = json!({"_owner_id": "@user._id", "watchers": ["@user._id", oid(2)]});
    let [ann, bob] = [1, 2].map(|number| json!({"$oid": oid(number)}));
    for (policy, field, expected) in [
        (
            users_under(json!({"mergeRequest": stamps})),
            "watchers",
            json!([ann, bob]),
        ),
        (
            json!({"models": {"tasks": {"user": "c"}}}),
            "_owner_id",
            ann,
        ),
    ] {
        let stack = stack(typed_backend(backend.kind), TYPES, policy);
        let post = stack
            .user(&oid(1), &["user"])
            .post("tasks", json!({"title": "a"}));
        let id = stack.created_id(&post.send());
        assert_eq!(
            stack.stored_canonical("tasks", &id).unwrap()[field],
            expected
        );
    }
}

fn a_caller_whose_id_does_not_fit_is_refused(backend: Backend) {
    let mongo = json!({"readFilter": {"owner": {"$ne": "@user._id"}}, "mergeRequest": {"owner": "@user._id"}});
    let stack = stack(typed_backend(backend.kind), TYPES, users_under(mongo));
    let ann = stack.user("ann", &["user"]);
    ann.get("tasks").send().expect(403);
    stack
        .unchanged_by(ann.post("tasks", json!({"title": "a"})))
        .expect(403);
    stack
        .user(&oid(1), &["user"])
        .create("tasks", json!({"title": "a"}));
}

fn a_rule_for_all_collections_is_cast_for_each(backend: Backend) {
    let stack = stack(typed_backend(backend.kind), TYPES, routes("/models/*"));
    let tasks = seed(&stack, "tasks", json!([{"owner": {"$oid": oid(1)}}]));
    let notes = seed(&stack, "notes", json!([{"owner": oid(1)}]));
    let ann = stack.user(&oid(1), &["user"]);
    for _ in 0..2 {
        assert_eq!(ann.ids("tasks"), tasks);
        assert_eq!(ann.ids("notes"), notes);
    }
}

fn a_claim_finds_a_uuid_a_long_and_a_date(backend: Backend) {
    let values = json!({"key": "@user.key", "org": "@user.org", "day": "@user.day"});
    let policy = users_under(json!({"readFilter": values, "mergeRequest": values}));
    let types = "key = 'uuid', org = 'long', day = 'date'";
    let stack = stack(typed_backend(backend.kind), types, policy);
    let claims = json!({"key": UUID, "org": "7", "day": "1970-01-02"});
    seed(&stack, "tasks", json!([claims]));
    let mut token = claims;
    (token["sub"], token["roles"]) = (json!("ann"), json!(["user"]));
    let ann = stack.claiming(token);
    let id = stack.created_id(&ann.post("tasks", json!({"title": "a"})).send());
    let stored = stack.stored_canonical("tasks", &id).unwrap();
    assert_eq!(stored["key"]["$binary"]["subType"], "04");
    assert_eq!(stored["org"], json!({"$numberLong": "7"}));
    assert_eq!(stored["day"], json!({"$date": {"$numberLong": "86400000"}}));
    assert_eq!(ann.ids("tasks"), [id]);
}

fn an_index_serves_an_owner_filter(backend: Backend) {
    for (owner, rows) in [(json!("@user._id"), 1), (json!({"$in": "@user.team"}), 15)] {
        let policy = users_under(json!({"readFilter": {"owner": owner}}));
        let stack = stack(typed_backend(backend.kind), TYPES, policy);
        let tasks = (1..=200).map(|number| json!({"owner": {"$oid": oid(number)}}));
        seed(&stack, "tasks", tasks.collect());
        let command = |command| stack.database.run_command(command).run().unwrap();
        command(
            doc! {"createIndexes": "tasks", "indexes": [{"key": {"owner": 1}, "name": "owner"}]},
        );
        let team = Vec::from_iter((1..=15).map(oid));
        let ann = stack.claiming(json!({"sub": oid(1), "roles": ["user"], "team": team}));
        // The first request may be preceded by the gateway's own.
        assert_eq!(ann.ids("tasks").len(), rows);

        command(doc! {"profile": 2});
        assert_eq!(ann.ids("tasks").len(), rows);
        command(doc! {"profile": 0});
        let profile = stack.database.collection::<Document>("system.profile");
        let on_tasks = doc! {"ns": format!("{}.tasks", stack.database.name())};
        let queries: Vec<_> = profile
            .find(on_tasks)
            .run()
            .unwrap()
            .map(Result::unwrap)
            .collect();
        assert!(!queries.is_empty());
        for query in queries {
            let plan = query.get_str("planSummary").unwrap();
            assert!(plan.contains("SCAN { owner: 1 }"), "{query}");
        }
    }
}

#[test]
fn fifteen_declared_ids_fit_in_gunicorns_request_line() {
    const LIMIT: usize = 4094;
    let request_line = |types: &str| {
        let eve = Recorder::answering(r#"{"_items": []}"#);
        let upstream = format!(
            "{}\n[upstream.schema.tasks]\ntypes = {{ {types} }}\n",
            eve.upstream("eve")
        );
        let gateway = Gateway::with_policy(
            &upstream,
            users_under(json!({"readFilter": {"owner": {"$in": "@user.team"}}})),
        );
        let team = Vec::from_iter((1..=15).map(oid));
        let ann = token(json!({"sub": oid(1), "roles": ["user"], "team": team}));
        gateway.get("/tasks").bearer(&ann).send().expect(200);
        let request = eve.only_request();
        assert!(team.iter().all(|id| request.target.contains(id)));
        format!("GET {} HTTP/1.1", request.target).len()
    };
    assert!(request_line("owner = 'objectId'") <= LIMIT);
    assert!(request_line("") > LIMIT);
}
