//! Dialect `http`: stamps and masks work on any route, and filters are refused.

use serde_json::json;

use crate::support::ann;
use crate::support::policies::{public, rule};
use crate::support::proxy::Proxy;
use crate::support::{Recorder, Reply};

fn stamping() -> Proxy {
    let stamps = json!({"owner": "@user._id", "audit.by": "@user._id"});
    Proxy::new("http", [rule("true", json!({"mergeRequest": stamps}))])
}

#[test]
fn a_stamp_replaces_what_the_client_sent_in_every_write() {
    let proxy = stamping();
    let sent = json!({"item": "tea", "owner": "bob", "audit": {"by": "bob", "note": "x"}});
    let stamped = json!({"item": "tea", "owner": "ann", "audit": {"by": "ann", "note": "x"}});
    let bare = json!({"owner": "ann", "audit": {"by": "ann"}});
    for method in ["POST", "PUT", "PATCH"] {
        let request = || proxy.request(method, "/any/deep/route?x=1").bearer(&ann());
        let seen = proxy.passes(request().json(&sent));
        assert_eq!(seen.target, "/any/deep/route?x=1");
        assert_eq!(seen.json(), stamped);
        let seen = proxy.passes(request().json(json!([sent, {}])));
        assert_eq!(seen.json(), json!([stamped, bare]));
        assert_eq!(proxy.passes(request()).json(), bare);
    }
    for request in [proxy.get("/a"), proxy.delete("/a")] {
        assert_eq!(proxy.passes(request.bearer(&ann())).body, b"");
    }
}

#[test]
fn a_key_that_some_server_would_read_as_a_stamp_is_refused() {
    let proxy = stamping();
    for (body, field) in [
        (json!({"Owner": "bob"}), "owner"),
        (json!({"owner.name": "bob"}), "owner"),
        (json!({"owner[0]": "bob"}), "owner"),
        (json!({"$unset": {"owner": 1}}), "owner"),
        (json!({"audit": {"BY": "bob"}}), "audit.by"),
        (json!([{}, {"audit": "none"}]), "audit.by"),
    ] {
        let message =
            format!("the field `{field}` is set by the gateway, and this write would disturb it");
        let request = proxy.post("/a").bearer(&ann()).json(body);
        proxy.refuses(request, (403, "forbidden", &message));
    }
}

#[test]
fn a_body_that_cannot_be_stamped_is_refused() {
    let proxy = stamping();
    for kind in [
        "application/x-www-form-urlencoded",
        "application/json-patch+json",
        "application/xml",
        "text/plain",
    ] {
        let request = proxy.post("/a").bearer(&ann()).header("Content-Type", kind);
        let message = format!("the body must be checked, and `{kind}` cannot be");
        proxy.refuses(request.body("{}"), (415, "unsupported_body", &message));
    }
    let message = "the body must be a JSON object or a list of them";
    for body in ["1", "[{}, []]"] {
        let request = proxy.post("/a").bearer(&ann()).json(body);
        proxy.refuses(request, (400, "bad_body", message));
    }
}

#[test]
fn a_mask_applies_to_every_answer_errors_too() {
    let upstream = Recorder::start(|request| {
        let status = request.path()[1..].parse().unwrap();
        Reply::json(status, json!([{"a": 1, "pin": 2}, [{"pin": 3}]]))
    });
    let proxy = Proxy::before(
        upstream,
        "http",
        [public(json!({"projectResponse": {"pin": 0}}))],
    );
    for method in ["GET", "POST", "PUT", "PATCH", "DELETE"] {
        for status in [200, 201, 422, 500] {
            let response = proxy.request(method, format!("/{status}")).send();
            assert_eq!(response.expect(status).text(), r#"[{"a":1},[{}]]"#);
        }
    }
}

#[test]
fn a_request_that_a_filter_applies_to_is_refused() {
    let filter = json!({"owner": "@user._id"});
    let proxy = Proxy::new(
        "http",
        [
            rule("path('/read')", json!({"readFilter": filter})),
            rule("path('/write')", json!({"writeFilter": filter})),
        ],
    );
    let message = "a document filter applies, and cannot be enforced on this route";
    for request in [
        proxy.get("/read"),
        proxy.post("/write").json("{}"),
        proxy.put("/write").json("{}"),
        proxy.patch("/write").json("{}"),
        proxy.delete("/write"),
    ] {
        proxy.refuses(request.bearer(&ann()), (403, "unenforceable", message));
    }
    proxy.passes(proxy.get("/write").bearer(&ann()));
}
