//! Header names keep their case on HTTP/1.1, in both directions.

use serde_json::json;

use crate::support::ann;
use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::{Recorder, Reply};

#[track_caller]
fn assert_names(headers: &[(String, String)], expected: &[&str]) {
    for name in expected {
        assert!(
            headers.iter().any(|it| it.0 == *name),
            "no {name} in {headers:?}"
        );
    }
}

#[test]
fn names_keep_their_case_and_the_gateways_own_are_in_title_case() {
    for (mongo, answer) in [
        (json!({}), json!({"a": 1, "pin": 2})),
        (
            json!({"projectResponse": {"pin": 0}, "mergeRequest": {"by": "x"}}),
            json!({"a": 1}),
        ),
    ] {
        let upstream = Recorder::start(|_| {
            (Reply::json(200, r#"{"a":1,"pin":2}"#).header("X-RateLimit-TTL", "1"))
                .header("x-lower", "1")
        });
        let proxy = Proxy::before(upstream, "http", [rule("true", mongo)]);
        for request in [proxy.get("/"), proxy.post("/").json("{}")] {
            let request = request.bearer(&ann()).header("X-API-Key", "1");
            let response = request.header("x-lower", "1").send().expect(200);
            assert_eq!(response.json(), answer);
            assert_names(
                &response.headers.0,
                &["X-RateLimit-TTL", "x-lower", "Cache-Control"],
            );
            assert_names(
                &proxy.upstream.requests().pop().unwrap().headers.0,
                &[
                    "X-API-Key",
                    "x-lower",
                    "Host",
                    "X-Docgate-User",
                    "X-Forwarded-For",
                ],
            );
        }
        let refusal = proxy.get("/").send().expect(401);
        assert_names(&refusal.headers.0, &["Content-Type", "X-Request-Id"]);
    }
}

#[test]
fn a_request_that_is_sent_again_keeps_its_case() {
    let upstream = Recorder::start(|request| match request.connection {
        0 => Reply::raw(""),
        _ => Reply::json(200, "{}"),
    });
    let proxy = Proxy::before(upstream, "http", [rule("true", json!({}))]);
    let request = proxy.get("/").bearer(&ann()).header("X-API-Key", "1");
    request.send().expect(200);
    assert_names(&proxy.upstream.requests()[1].headers.0, &["X-API-Key"]);
}
