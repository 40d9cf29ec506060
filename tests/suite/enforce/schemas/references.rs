//! Fields that hold the id of another document, or of a user.

use serde_json::json;

use super::*;
use crate::support::policies::rule;

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_links_a_visible_reference_and_shows_no_trace_of_a_hidden_one() {
    let reference = json!({"type": "objectid", "data_relation": {"resource": "items"}});
    let backend = eve(json!({"parent": reference, "rival": reference}), json!({}));
    let id = |n| json!({"$oid": oid(n)});
    let documents = json!([{}, {"rival": id(1)}, {"rival": id(1), "parent": id(2)}]);
    let stack = stack(seeded(backend, documents), hiding("rival"));
    let parent = json!({"parent": {"title": "Item", "href": format!("items/{}", oid(2))}});
    let expected = [None, None, Some(&parent)];

    let list = ann(&stack).get("items?sort=_id").send().json();
    for (index, expected) in expected.into_iter().enumerate() {
        let path = format!("items/{}", oid(index as u32 + 1));
        for document in [
            &list["_items"][index],
            &ann(&stack).get(&path).send().json(),
        ] {
            assert_eq!(document["_links"].get("related"), expected);
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_caller_whose_id_no_owner_can_have_still_lists_the_public_documents() {
    let backend = mongoose(json!({"owner": "ObjectId", "public": "Boolean"}), json!({}));
    let owner = json!({"$oid": oid(7)});
    let documents = json!([{"owner": owner, "public": true}, {"owner": owner}, {}]);
    let filter = json!({"$or": [{"public": true}, {"owner": "@user._id"}]});
    let stack = stack(
        seeded(backend, documents),
        under(json!({"readFilter": filter})),
    );
    let stranger = stack.user("auth0|ann", &["user"]);
    assert_eq!(stranger.ids("items"), [oid(1)]);
    assert_eq!(stranger.count("items"), 1);
    assert_eq!(
        stack.user(&oid(7), &["user"]).ids("items"),
        [oid(1), oid(2)]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_predicate_finds_an_object_id_of_the_body_among_a_claims_texts() {
    let predicate = "in(value=@request.body.project, array=@user.projects)";
    let policy = json!({"acl": [rule(predicate, json!({}))]});
    let stack = stack(Backend::fresh(Kind::Restheart), policy);
    let member = stack.claiming(json!({"sub": "ann", "roles": ["user"], "projects": [oid(1)]}));
    let create = |project| member.post("orders", json!({"project": project}));
    create(json!({"$oid": oid(1)})).send().expect(201);
    for other in [json!({"$oid": oid(2)}), json!({"$oid": oid(1), "x": 1})] {
        let response = stack.unchanged_by(create(other));
        assert!(matches!(response.status, 400 | 403), "{response:?}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_to_eve_keeps_a_hidden_readonly_field() {
    let text = json!({"type": "string"});
    let referrer = json!({"type": "objectid", "readonly": true});
    let backend = eve(
        json!({"name": text, "note": text, "referrer": referrer}),
        json!({}),
    );
    let documents = json!([{"name": "a", "note": "b", "referrer": {"$oid": oid(7)}}]);
    let stack = stack(seeded(backend, documents), hiding("referrer"));
    let path = format!("items/{}", oid(1));
    let put = ann(&stack).put(&path, json!({"name": "c", "note": "d"}));
    put.send().expect(200);
    let expected = json!({"_id": oid(1), "name": "c", "note": "d", "referrer": oid(7)});
    assert_eq!(stack.document(&path), expected);
}
