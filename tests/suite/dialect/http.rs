//! Dialect `http`: stamps and masks on any JSON API, and no filters.

use serde_json::{Value, json};

use crate::support::Setup;
use crate::support::ann;
use crate::support::json_api::Api;
use crate::support::refusal::{Refusal, disturbs, unenforceable};

#[test]
fn a_stamp_is_set_in_every_object_of_the_body() {
    let api = limited(json!({"mergeRequest": {"author": "@user._id"}}));
    let post = |body| api.request(&ann(), "POST /a/b/c").json(body);
    post(json!([{"author": "bob"}, {"n": 1}]))
        .send()
        .expect(200);
    assert_eq!(
        api.last_request().json(),
        json!([{"author": "ann"}, {"n": 1, "author": "ann"}])
    );
    // Some frameworks bind keys whatever their case.
    api.refuses(post(json!({"AUTHOR": "bob"})), disturbs("author"));
}

#[test]
fn a_stamped_write_must_be_json() {
    let api = limited(json!({"mergeRequest": {"author": "@user._id"}}));
    let form = api.request(&ann(), "POST /a").form(&[("author", "bob")]);
    let message = "the body must be checked, and `application/x-www-form-urlencoded` cannot be";
    api.refuses(form, Refusal::new(415, "unsupported_body", message));
}

#[test]
fn a_masks_paths_start_at_the_top_of_the_response() {
    let api = limited(json!({"projectResponse": {"pin": 0, "data.pin": 0}}));
    let body = json!({"data": [{"n": 1, "pin": "1"}], "pin": "2"});
    let masked = json!({"data": [{"n": 1}]});
    assert_eq!(
        api.request(&ann(), "PUT /a").json(body).send().json(),
        masked
    );
    assert_eq!(api.request(&ann(), "GET /a").send().json(), masked);
}

#[test]
fn a_rule_with_a_filter_is_refused_and_check_says_so() {
    let own = json!({"author": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own});
    let api = limited(mongo.clone());
    for line in ["GET /a", "POST /a", "PUT /a/1", "DELETE /a/1"] {
        let message = "a document filter applies, and cannot be enforced on this route";
        api.refuses(api.request(&ann(), line), unenforceable(message));
    }
    let outcome = Setup::usual(&api.upstream.upstream("http"), policy(mongo)).run(&["check"]);
    let warning = "warning: rule `all` has a filter, which dialect `http` cannot enforce; under / such requests are refused";
    assert_eq!(
        (outcome.code, outcome.stderr.lines().next()),
        (0, Some(warning))
    );
}

fn limited(mongo: Value) -> Api {
    Api::new(policy(mongo))
}

fn policy(mongo: Value) -> Value {
    json!({"acl": [{"_id": "all", "roles": ["user"], "predicate": "path-prefix('/')", "mongo": mongo}]})
}
