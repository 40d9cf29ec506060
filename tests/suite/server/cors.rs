//! Browsers on other origins, with CORS set at the gateway or left to the upstream.

use serde_json::json;

use crate::support::ann;
use crate::support::operator::*;
use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::refusal::no_token;
use crate::support::{Recorder, Reply, Request, Response, Setup};

const APP: &str = "https://app.test";
const STRANGER: &str = "https://stranger.test";

fn preflight<'a>(proxy: &'a Proxy, target: &str, origin: &str) -> Request<'a> {
    (proxy.request("OPTIONS", target).header("Origin", origin))
        .header("Access-Control-Request-Method", "PUT")
        .header(
            "Access-Control-Request-Headers",
            "authorization,content-type",
        )
}

/// The origin that may read the response, and whether it may send credentials.
fn consent(response: &Response) -> (Option<&str>, bool) {
    let credentials = response.header("access-control-allow-credentials") == Some("true");
    (response.header("access-control-allow-origin"), credentials)
}

fn at_gateway(adjust: impl FnOnce(Setup) -> Setup) -> Proxy {
    let reply = Reply::json(200, "{}")
        .header("Access-Control-Allow-Origin", "*")
        .header("X-Total-Count", "1");
    watched(
        Recorder::start(move |_| reply.clone()),
        [rule("true", json!({}))],
        adjust,
    )
}

fn for_app(setup: Setup) -> Setup {
    setup
        .set("cors.origins", "HTTPS://App.test:443/")
        .set("cors.credentials", true)
}

#[test]
fn the_gateway_answers_preflights_for_its_origins_without_a_token_or_the_upstream() {
    let proxy = at_gateway(for_app);
    let response = preflight(&proxy, "/orders", APP)
        .header("X-Request-Id", "ask")
        .send()
        .expect(204);
    assert_eq!(consent(&response), (Some(APP), true));
    assert_eq!(response.header("access-control-allow-methods"), Some("PUT"));
    assert_eq!(
        response.header("access-control-allow-headers"),
        Some("authorization,content-type")
    );
    assert_eq!(response.header("access-control-max-age"), Some("600"));
    assert_eq!(logged(&proxy, "ask")["outcome"], "preflight");
    for origin in [
        STRANGER,
        "https://app.test.stranger.test",
        "http://app.test",
        "null",
    ] {
        let response = proxy.refuses(
            preflight(&proxy, "/orders", origin),
            (403, "forbidden", "this origin is not allowed"),
        );
        assert_eq!(consent(&response), (None, false));
    }
    assert!(proxy.upstream.requests().is_empty());
}

#[test]
fn the_gateways_origins_replace_the_upstreams_on_responses_and_errors() {
    let proxy = at_gateway(for_app);
    for (origin, expected) in [(APP, (Some(APP), true)), (STRANGER, (None, false))] {
        let request = proxy.get("/orders").header("Origin", origin);
        let (refused, passed) = (
            proxy.refuses(request.clone(), no_token()),
            request.bearer(&ann()).send().expect(200),
        );
        for (response, exposed) in [(refused, "www-authenticate"), (passed, "x-total-count")] {
            assert_eq!(consent(&response), expected);
            assert!(response.headers.lists("vary", "origin"));
            assert_eq!(
                response
                    .headers
                    .lists("access-control-expose-headers", exposed),
                origin == APP
            );
        }
    }
}

#[test]
fn any_origin_may_be_allowed_but_never_with_credentials() {
    let proxy = at_gateway(|setup| {
        setup
            .set("cors.origins", "*")
            .set("cors.expose_headers", "ETag")
    });
    assert_eq!(
        consent(&preflight(&proxy, "/a", STRANGER).send().expect(204)),
        (Some("*"), false)
    );
    let response = proxy
        .get("/a")
        .header("Origin", STRANGER)
        .bearer(&ann())
        .send();
    assert_eq!(consent(&response), (Some("*"), false));
    assert_eq!(
        response.header("access-control-expose-headers"),
        Some("etag")
    );
}

/// Its upstream allows `APP`, and answers OPTIONS as it would GET.
fn at_upstream() -> Proxy {
    let upstream = Recorder::start(|request| {
        let status = request.path()[1..].parse().unwrap_or(200);
        let reply = Reply::json(status, r#"{"pin":1}"#)
            .header("X-Total-Count", "7")
            .header("ETag", "\"v1\"");
        match request.header("origin") {
            Some(APP) => (reply.header("Access-Control-Allow-Origin", APP))
                .header("Access-Control-Allow-Credentials", "true")
                .header("Access-Control-Allow-Methods", "PUT"),
            _ => reply,
        }
    });
    Proxy::before(upstream, "http", [rule("true", json!({}))])
}

#[test]
fn a_preflight_that_is_left_to_the_upstream_cannot_reach_data() {
    let proxy = at_upstream();
    let request = preflight(&proxy, "/orders?_method=DELETE", APP)
        .bearer(&ann())
        .header("Cookie", "a=1");
    let response = request
        .header("X-HTTP-Method-Override", "GET")
        .json("{}")
        .send()
        .expect(204);
    let mut names: Vec<_> = response
        .headers
        .0
        .iter()
        .map(|(name, _)| name.to_lowercase())
        .collect();
    names.sort_unstable();
    let allowed =
        ["credentials", "methods", "origin"].map(|name| format!("access-control-allow-{name}"));
    assert_eq!(
        names,
        [&*allowed[0], &allowed[1], &allowed[2], "connection", "date"]
    );

    let arrived = proxy.upstream.only_request();
    assert_eq!(
        (&*arrived.method, &*arrived.target, arrived.body.len()),
        ("OPTIONS", "/orders", 0)
    );
    assert_eq!(
        arrived.header("access-control-request-headers"),
        Some("authorization,content-type")
    );
    for name in [
        "authorization",
        "cookie",
        "x-http-method-override",
        "content-type",
        "x-docgate-user",
    ] {
        assert_eq!(arrived.header(name), None);
    }
}

#[test]
fn a_preflight_does_not_tell_what_exists_but_the_upstream_can_refuse_it() {
    let proxy = at_upstream();
    for (path, expected) in [
        ("/200", (Some(APP), true)),
        ("/404", (Some(APP), true)),
        ("/403", (None, false)),
    ] {
        assert_eq!(
            consent(&preflight(&proxy, path, APP).send().expect(204)),
            expected
        );
    }
}

#[test]
fn any_other_options_request_is_decided_like_the_rest() {
    let proxy = at_upstream();
    proxy.refuses(
        proxy.request("OPTIONS", "/orders").header("Origin", APP),
        no_token(),
    );
    proxy.refuses(
        proxy
            .get("/orders")
            .header("Origin", APP)
            .header("Access-Control-Request-Method", "GET"),
        no_token(),
    );
}

#[test]
fn errors_tell_each_origin_what_the_upstream_told_it() {
    let proxy = at_upstream();
    let error = |origin| proxy.refuses(proxy.get("/orders").header("Origin", origin), no_token());
    assert_eq!(consent(&error(APP)), (Some("*"), false));
    for (origin, expected) in [(APP, (Some(APP), true)), (STRANGER, (None, false))] {
        preflight(&proxy, "/orders", origin).send().expect(204);
        assert_eq!(consent(&error(origin)), expected);
    }
    assert_eq!(
        consent(&proxy.refuses(proxy.get("/orders"), no_token())),
        (None, false)
    );
}
