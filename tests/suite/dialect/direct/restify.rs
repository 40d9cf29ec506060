//! express-restify-mongoose's own behaviour.

use serde_json::json;

use super::{anns, bobs, seeded};
use crate::support::{Backend, Kind, oid, plain};

const ORDERS: &str = "/api/v1/orders";

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn post_by_id_updates_and_returns_the_whole_document() {
    let (restify, path) = seeded(Kind::Restify);
    let post = restify.direct.post(path).params(anns(&restify));
    let response = post.query("select", "qty").json(json!({"qty": 1})).send();
    let expected = json!({"_id": oid(2), "owner": "bob", "item": "tea", "pin": "a", "qty": 1});
    assert_eq!(plain(&response.expect(200).json()), expected);
    assert_eq!(bobs(&restify), expected);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn if_match_is_ignored() {
    let (restify, path) = seeded(Kind::Restify);
    let patch = restify.direct.patch(path).header("If-Match", "\"stale\"");
    patch.json(json!({"qty": 1})).send().expect(200);
    assert_eq!(bobs(&restify)["qty"], 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn paths_match_in_any_case_and_with_a_trailing_slash() {
    let (restify, _) = seeded(Kind::Restify);
    let count = restify.direct.get("/API/V1/Orders/COUNT/").send();
    assert_eq!(restify.total(&count), 2);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_may_be_written_with_brackets() {
    let (restify, _) = seeded(Kind::Restify);
    let list = restify
        .direct
        .get(format!("{ORDERS}?query[pin][$gt]=m"))
        .send();
    assert_eq!(restify.ids(&list), [oid(1)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn parameters_after_the_thousandth_are_dropped() {
    let (restify, _) = seeded(Kind::Restify);
    let padded = format!("{ORDERS}?{}x", "x&".repeat(999));
    let list = restify.direct.get(padded).params(anns(&restify)).send();
    assert_eq!(restify.ids(&list), [oid(1), oid(2)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_list_in_a_filter_means_any_of_its_values() {
    let (restify, _) = seeded(Kind::Restify);
    let filter = restify.filter(json!({"owner": ["ann", "bob"]}));
    let list = restify.direct.get(ORDERS).params(filter).send();
    assert_eq!(restify.ids(&list), [oid(1), oid(2)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn filters_and_bodies_are_cast_to_the_schema() {
    let (restify, path) = seeded(Kind::Restify);
    let patch = restify.direct.patch(path);
    patch
        .json(json!({"owner": 7, "qty": "2", "tags": "a"}))
        .send()
        .expect(200);
    let stored = bobs(&restify);
    let fields = json!([stored["owner"], stored["qty"], stored["tags"]]);
    assert_eq!(fields, json!(["7", 2, ["a"]]));
    let list = restify
        .direct
        .get(ORDERS)
        .params(restify.filter(json!({"owner": 7})));
    assert_eq!(restify.ids(&list.send()), [oid(2)]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn distinct_returns_raw_values() {
    let (restify, path) = seeded(Kind::Restify);
    let distinct = |path| {
        restify
            .direct
            .get(path)
            .query("distinct", "pin")
            .send()
            .json()
    };
    assert_eq!(distinct(ORDERS), json!(["a", "z"]));
    assert_eq!(distinct(&path), json!(["a"]));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn shallow_is_another_view_of_a_document() {
    let restify = Backend::fresh(Kind::Restify);
    restify.seed(
        "users",
        json!([{"_id": "ann", "pin": "z", "profile": {"pin": "y"}}]),
    );
    let shallow = restify
        .direct
        .get("/api/v1/users/ann/shallow")
        .send()
        .json();
    assert_eq!(
        plain(&shallow),
        json!({"_id": "ann", "pin": "z", "profile": true})
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn populate_joins_another_collection_on_writes_too() {
    let (restify, path) = seeded(Kind::Restify);
    let customer = json!({"_id": oid(9), "secret": "s"});
    restify.seed("customers", json!([customer]));
    let patch = restify
        .direct
        .patch(&path)
        .json(json!({"customer": oid(9)}));
    for request in [patch, restify.direct.get(&path)] {
        let order = request.query("populate", "customer").send().json();
        assert_eq!(plain(&order["customer"]), customer);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn dotted_keys_reach_nested_fields() {
    let (restify, path) = seeded(Kind::Restify);
    let patch = restify.direct.patch(path).json(json!({"profile.pin": "1"}));
    patch.send().expect(200);
    assert_eq!(bobs(&restify)["profile"], json!({"pin": "1"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_form_passes_if_its_content_type_mentions_json() {
    let (restify, path) = seeded(Kind::Restify);
    let content_type = "application/x-www-form-urlencoded; x=\"application/json\"";
    let patch = restify
        .direct
        .patch(path)
        .header("Content-Type", content_type);
    patch.body("profile[city]=Oslo").send().expect(200);
    assert_eq!(bobs(&restify)["profile"], json!({"city": "Oslo"}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_login_handler_returns_the_whole_user() {
    let restify = Backend::fresh(Kind::Restify);
    let ann = json!({"_id": "u1", "username": "ann", "passwordHash": "h"});
    restify.seed("users", json!([ann]));
    let login = |name| {
        let post = restify.direct.post("/api/v1/users/login");
        post.json(json!({"username": name})).send()
    };
    assert_eq!(plain(&login("ann").expect(200).json()), ann);
    login("bob").expect(401);
}
