//! Eve's own behaviour.

use serde_json::json;

use super::{anns, bobs, seeded};
use crate::support::{Backend, Kind, oid, plain};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn writes_by_id_need_the_current_etag() {
    let (eve, path) = seeded(Kind::Eve);
    let before = eve.snapshot();
    for method in ["PATCH", "PUT", "DELETE"] {
        let request = eve.direct.request(method, &path).json(json!({"qty": 1}));
        request.clone().send().expect(428);
        request
            .clone()
            .header("If-Match", "stale")
            .send()
            .expect(412);
        request.header("If-Match", "*").send().expect(412);
    }
    assert_eq!(eve.snapshot(), before);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_method_override_header_is_obeyed() {
    let (eve, _) = seeded(Kind::Eve);
    let request = eve.direct.get("/orders");
    request
        .header("X-HTTP-Method-Override", "DELETE")
        .send()
        .expect(204);
    assert_eq!(eve.snapshot(), json!({}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn where_also_takes_python() {
    let (eve, _) = seeded(Kind::Eve);
    let list = eve.direct.get("/orders").query("where", "pin>\"m\"").send();
    assert_eq!(eve.ids(&list), [oid(1)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn where_refuses_regex_but_takes_expr() {
    let (eve, _) = seeded(Kind::Eve);
    let list = |filter| eve.direct.get("/orders").params(eve.filter(filter)).send();
    list(json!({"pin": {"$regex": "a"}})).expect(400);
    assert_eq!(
        eve.ids(&list(json!({"$expr": {"$eq": ["$pin", "a"]}}))),
        [oid(2)]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn where_casts_strings_that_look_like_object_ids_or_dates() {
    let eve = Backend::fresh(Kind::Eve);
    for owner in [oid(7).as_str(), "Tue, 02 Apr 2013 10:29:13 GMT"] {
        eve.clear("orders");
        let ids = eve.seed("orders", json!([{"owner": owner}]));
        let list = |filter| eve.direct.get("/orders").params(eve.filter(filter)).send();
        assert_eq!(eve.total(&list(json!({"owner": owner}))), 0, "{owner}");
        assert_eq!(eve.ids(&list(json!({"owner": {"$ne": owner}}))), ids);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn links_repeat_the_query() {
    let (eve, _) = seeded(Kind::Eve);
    let list = eve.direct.get("/orders").params(anns(&eve)).send().json();
    assert_eq!(
        list["_links"]["self"]["href"],
        r#"orders?where={"owner":"ann"}"#
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn head_gives_the_filtered_total() {
    let (eve, _) = seeded(Kind::Eve);
    let response = eve.direct.head("/orders").params(anns(&eve)).send();
    assert_eq!(response.header("x-total-count"), Some("1"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn xml_is_served_on_request() {
    let (eve, path) = seeded(Kind::Eve);
    let response = eve
        .direct
        .get(path)
        .header("Accept", "application/xml")
        .send();
    assert!(response.text().contains("<pin>a</pin>"), "{response:?}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn embedded_joins_another_collection() {
    let eve = Backend::fresh(Kind::Eve);
    let customer = json!({"_id": oid(9), "secret": "s"});
    eve.seed("customers", json!([customer]));
    eve.seed("orders", json!([{"customer": oid(9)}]));
    let list = eve
        .direct
        .get("/orders")
        .query("embedded", json!({"customer": 1}));
    assert_eq!(eve.documents(&list.send())[0]["customer"], customer);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn validation_tells_whether_a_referenced_document_exists() {
    let eve = Backend::fresh(Kind::Eve);
    eve.seed("customers", json!([{"_id": oid(9)}]));
    let post = |n| eve.direct.post("/orders").json(json!({"customer": oid(n)}));
    post(9).send().expect(201);
    post(8).send().expect(422);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn patch_takes_dotted_keys() {
    let (eve, path) = seeded(Kind::Eve);
    let patch = eve
        .direct
        .patch(path)
        .headers(eve.if_match("orders", &oid(2)));
    patch.json(json!({"profile.pin": "1"})).send().expect(200);
    assert_eq!(bobs(&eve)["profile"], json!({"pin": "1"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_put_of_the_whole_response_is_refused_for_its_bookkeeping() {
    let (eve, path) = seeded(Kind::Eve);
    let document = eve.direct.get(&path).send().json();
    let put = eve
        .direct
        .put(&path)
        .headers(eve.if_match("orders", &oid(2)));
    put.clone().json(&document).send().expect(422);
    put.json(plain(&document)).send().expect(200);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_upload_comes_back_inside_the_document() {
    let eve = Backend::fresh(Kind::Eve);
    let post = eve.direct.post("/notes");
    let created = post
        .multipart(&[("title", "t")], &[("attachment", b"abc")])
        .send();
    let id = eve.created_id(&created);
    let note = eve.direct.get(eve.item_path("notes", &id)).send().json();
    assert_eq!(
        plain(&note),
        json!({"_id": id, "title": "t", "attachment": "YWJj"})
    );
}
