//! A backend that is not set up as the configuration says gets a refusal, and a log line that names
//! the setting.

use mongodb::options::{Collation, CollationStrength};
use serde_json::{Value, json};

use super::*;
use crate::support::Request;
use crate::support::refusal::{Refusal, not_found};

fn eve_schema() -> Value {
    json!({"owner": {"type": "string"}, "pin": {"type": "string"}, "due": {"type": "datetime"}})
}

fn two_owners(backend: Backend) -> Backend {
    let due = json!({"$date": {"$numberLong": "1700000000000"}});
    seeded(
        backend,
        json!(["ann", "bob"].map(|it| json!({"owner": it, "pin": "1234", "due": due}))),
    )
}

#[track_caller]
fn assert_refused(stack: &Stack, request: Request<'_>, status: u16, setting: &str) {
    let response = stack.unchanged_by(request).expect(status);
    Refusal::of(&response);
    assert_eq!(response.header("x-total-count"), None);
    stack.gateway.stderr().wait_for(setting);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_list_is_not_taken_for_a_document() {
    let not_bobs = under(json!({"readFilter": {"owner": {"$ne": "bob"}}}));
    for policy in [not_bobs, hiding("pin")] {
        let backend = two_owners(eve_with(
            json!({"URL_PREFIX": "api"}),
            eve_schema(),
            json!({}),
        ));
        let stack = stack(backend, policy);
        assert_refused(&stack, ann(&stack).get("api/items"), 404, "`collections`");
    }
    let backend = two_owners(eve_with(
        json!({"URL_PREFIX": "api"}),
        eve_schema(),
        json!({}),
    ));
    let stack = stack(backend, own_items());
    assert_refused(
        &stack,
        ann(&stack).delete("api/items"),
        404,
        "`collections`",
    );

    let backend = two_owners(eve_with(
        json!({"URL_PREFIX": "api"}),
        eve_schema(),
        json!({}),
    ));
    let stack = stack_with(backend, own_items(), "collections", "/api/{collection}");
    assert_eq!(ann(&stack).ids("api/items"), [oid(1)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_eve_that_ignores_the_filter_gives_no_total() {
    for (settings, resource, setting) in [
        (
            json!({}),
            json!({"allowed_filters": []}),
            "`allowed_filters`",
        ),
        (json!({"QUERY_WHERE": "filter"}), json!({}), "`QUERY_WHERE`"),
    ] {
        let stack = stack(
            two_owners(eve_with(settings, eve_schema(), resource)),
            own_items(),
        );
        assert_refused(&stack, ann(&stack).get("items?page=9"), 403, setting);
        assert_eq!(ann(&stack).read(&item(1))["owner"], "ann");
        stack.cannot_tell(ann(&stack).get(&item(2)), ann(&stack).get(&item(99)));
        ann(&stack)
            .patch(&item(1), json!({"pin": "1"}))
            .send()
            .expect(200);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_empty_collection_proves_nothing_about_its_filters() {
    let stack = stack(
        eve(eve_schema(), json!({"allowed_filters": []})),
        own_items(),
    );
    assert_eq!(ann(&stack).count("items"), 0);
    stack.seed("items", json!([{"owner": "bob"}]));
    assert_refused(
        &stack,
        ann(&stack).get("items?page=9"),
        403,
        "`allowed_filters`",
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_document_that_cannot_be_asked_about_stays_closed() {
    let resource = json!({"allowed_filters": [], "datasource": {"projection": {"owner": 0}}});
    let policy = denying("*", "*", json!({"owner": "bob"}));
    let stack = stack(two_owners(eve(eve_schema(), resource)), policy);
    assert_refused(
        &stack,
        ann(&stack).get(&item(2)),
        404,
        "`upstream.schema.items.types`",
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_field_that_strict_query_drops_gives_no_count_and_no_bulk_delete() {
    let strict = json!({"options": {"strictQuery": true}});
    let backend = two_owners(mongoose(json!({"pin": "String"}), strict.clone()));
    let wrong = stack(backend, own_items());
    for path in ["items", "items/count", "items?distinct=pin"] {
        assert_refused(&wrong, ann(&wrong).get(path), 403, "`strictQuery`");
    }
    assert_refused(&wrong, ann(&wrong).delete("items"), 403, "`strictQuery`");
    wrong.refuses(ann(&wrong).get(&item(2)), not_found());

    let backend = two_owners(mongoose(
        json!({"pin": "String", "owner": "String"}),
        strict,
    ));
    let right = stack(backend, own_items());
    assert_reads(&right, &ann(&right), &[1]);
    ann(&right).delete("items").send().expect(204);
    assert_eq!(right.stored("items").len(), 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_list_in_another_envelope_is_a_502() {
    for policy in [own_items(), hiding("pin")] {
        let backend = eve_with(json!({"ITEMS": "items"}), eve_schema(), json!({}));
        let stack = stack(two_owners(backend), policy);
        assert_refused(&stack, ann(&stack).get("items"), 502, "`ITEMS`");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_document_in_an_envelope_is_not_masked_as_if_it_were_bare() {
    let wrapping = json!({"serve": {"outputFn": {"envelope": "data"}}});
    let backend = mongoose(json!({"owner": "String", "pin": "String"}), wrapping);
    let stack = stack(two_owners(backend), hiding("pin"));
    for (path, status) in [
        ("items".to_owned(), 502),
        ("items/count".to_owned(), 502),
        (item(1), 404),
    ] {
        assert_refused(&stack, ann(&stack).get(&path), status, "`outputFn`");
    }
    let patch = ann(&stack).patch(&item(1), json!({"owner": "cat"}));
    assert_refused(&stack, patch, 404, "`outputFn`");
    let created = ann(&stack).post("items", json!({"pin": "4321"})).send();
    assert!(!created.expect(502).text().contains("4321"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_date_that_eve_would_take_for_text_is_refused() {
    let due = json!({"due": {"$lte": "@now"}});
    for policy in [
        under(json!({"readFilter": due})),
        denying("read", "*", due.clone()),
    ] {
        let iso = json!({"DATE_FORMAT": "%Y-%m-%dT%H:%M:%SZ"});
        let stack = stack(two_owners(eve_with(iso, eve_schema(), json!({}))), policy);
        assert_refused(&stack, ann(&stack).get("items"), 403, "`DATE_FORMAT`");
        stack.refuses(ann(&stack).get(&item(1)), not_found());
    }
    let stack = stack(
        two_owners(eve(eve_schema(), json!({}))),
        under(json!({"readFilter": due})),
    );
    assert_reads(&stack, &ann(&stack), &[1, 2]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_that_the_backend_rejects_is_logged_with_its_setting() {
    let pattern = under(json!({"readFilter": {"owner": {"$regex": "^a"}}}));
    let no_regex = json!({"serve": {"allowRegex": false}});
    for (backend, setting) in [
        (eve(eve_schema(), json!({})), "`MONGO_QUERY_BLACKLIST`"),
        (
            eve(eve_schema(), json!({"allowed_filters": ["pin"]})),
            "`allowed_filters`",
        ),
        (
            mongoose(json!({"owner": "String"}), no_regex),
            "`allowRegex`",
        ),
    ] {
        let stack = stack(two_owners(backend), pattern.clone());
        assert_refused(&stack, ann(&stack).get("items"), 400, setting);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_collation_under_eve_needs_patterns() {
    let collated = |settings| {
        let backend = eve_with(settings, eve_schema(), json!({}));
        let collation = Collation::builder()
            .locale("en")
            .strength(CollationStrength::Secondary);
        let create = backend.database.create_collection("items");
        create.collation(collation.build()).run().unwrap();
        stack(
            seeded(backend, json!([{"owner": "ann"}, {"owner": "Ann"}])),
            own_items(),
        )
    };
    let stack = collated(json!({}));
    assert_refused(
        &stack,
        ann(&stack).get("items?page=9"),
        403,
        "`MONGO_QUERY_BLACKLIST`",
    );
    let stack = collated(json!({"MONGO_QUERY_BLACKLIST": ["$where"]}));
    assert_reads(&stack, &ann(&stack), &[1]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_service_token_goes_with_the_gateways_own_requests_alone() {
    let backend = || {
        let settings = json!({"TOKENS": ["the-service-token"]});
        two_owners(eve_with(settings, eve_schema(), json!({})))
    };
    let without = stack(backend(), own_items());
    assert_refused(&without, ann(&without).get("items"), 401, "`service_token`");

    // The probes pass now, and the client's own request is what the backend turns down.
    let with = stack_with(backend(), own_items(), "service_token", "the-service-token");
    for path in ["items".to_owned(), item(1)] {
        ann(&with).get(&path).send().expect(401);
    }
    let logs = with.gateway.stderr().text() + &with.gateway.stdout().text();
    assert!(!logs.contains("service"), "{logs}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_soft_deleted_document_is_not_free_to_take() {
    let settings = json!({"SOFT_DELETE": true, "ENFORCE_IF_MATCH": false});
    let backend = eve_with(settings, eve_schema(), json!({}));
    let stack = stack(
        seeded(backend, json!([{"owner": "bob", "_deleted": true}])),
        own_items(),
    );
    stack.refuses(ann(&stack).put(&item(1), json!({"pin": "1"})), not_found());
    ann(&stack)
        .put(&item(2), json!({"pin": "1"}))
        .send()
        .expect(201);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_prefix_that_is_taken_for_a_collection_opens_no_unchecked_write() {
    let backend = eve_with(json!({"URL_PREFIX": "api"}), eve_schema(), json!({}));
    let policy = json!({"acl": [{"roles": ["user"], "predicate": "method(PUT)"}]});
    let stack = stack(seeded(backend, json!([{"owner": "bob"}])), policy);
    let put = ann(&stack)
        .at("PUT", &format!("/api/{}", item(1)))
        .json(json!({}));
    stack.unchanged_by(put).expect(403);
    stack.gateway.stderr().wait_for("`collections`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_collation_is_heeded_where_the_backend_forbids_the_probe_for_it() {
    let settings = json!({"MONGO_QUERY_BLACKLIST": ["$expr"]});
    let backend = eve_with(settings, eve_schema(), json!({}));
    let collation = mongodb::options::Collation::builder().locale("en");
    let collation = collation
        .strength(mongodb::options::CollationStrength::Secondary)
        .build();
    backend
        .database
        .create_collection("items")
        .collation(collation)
        .run()
        .unwrap();
    let stack = stack(
        seeded(backend, json!([{"owner": "ann"}, {"owner": "Ann"}])),
        own_items(),
    );
    assert_reads(&stack, &ann(&stack), &[1]);
}
