//! Whatever one caller sends is counted, and leaves room for the others.

use serde_json::{Value, json};

use crate::support::admin::{admin_of, root, with_admin};
use crate::support::operator::*;
use crate::support::policies::{open, rule};
use crate::support::proxy::Proxy;
use crate::support::refusal::assert_refusal;
use crate::support::{Recorder, Reply, Setup, user};
use crate::support::{ann, eventually};

const ALL_PLACES: (u16, &str, &str) = (
    503,
    "overloaded",
    "the gateway has as many requests under way as it may",
);
const OWN_PLACES: (u16, &str, &str) = (
    503,
    "overloaded",
    "this caller has as many requests under way as one caller may",
);
const OWN_MEMORY: (u16, &str, &str) = (
    503,
    "overloaded",
    "this caller has as many large bodies under way as one caller may",
);

fn bob() -> String {
    user("bob", &["user"])
}

fn item(number: u8) -> String {
    format!("/orders/{number:024x}")
}

/// Every write is checked. The upstream finds each document, and never answers a write to it.
fn stalling_writes(adjust: impl FnOnce(Setup) -> Setup) -> Proxy {
    let upstream =
        Recorder::start(
            |request| match (&*request.method, request.path().rsplit('/').next()) {
                ("GET", Some("orders")) => Reply::json(200, "[]"),
                ("GET", Some(id)) => Reply::json(200, json!({"_id": id, "owner": "ann"})),
                _ => Reply::silence(),
            },
        );
    let rules = [rule("true", json!({"writeFilter": {"owner": "@user._id"}}))];
    watched(upstream, rules, |setup| {
        adjust(setup.set("upstream.dialect", "restify"))
    })
}

fn writes_sent(proxy: &Proxy) -> usize {
    let requests = proxy.upstream.requests();
    requests
        .iter()
        .filter(|request| request.method != "GET")
        .count()
}

/// Small as text, and some megabytes once parsed.
fn zeros() -> Value {
    json!({"a": vec![0; 30_000]})
}

#[test]
fn one_caller_leaves_a_quarter_of_the_requests_to_others() {
    let upstream = Recorder::start(|_| Reply::silence());
    let proxy = watched(upstream, [open()], |setup| setup.set("limits.requests", 8));
    let _held = [(); 6].map(|()| proxy.get("/").bearer(&ann()).open());
    proxy.upstream.wait_for(6);
    proxy.refuses(proxy.get("/").bearer(&ann()), OWN_PLACES);
    let _others = [(); 2].map(|()| proxy.get("/").bearer(&bob()).open());
    proxy.upstream.wait_for(8);
    proxy.refuses(proxy.get("/").bearer(&bob()), ALL_PLACES);
}

#[test]
fn a_checked_write_counts_until_it_ends_though_its_client_has_left() {
    let proxy = stalling_writes(|setup| setup.set("limits.requests", 3));
    for number in 1..=3 {
        let _left = proxy.delete(item(number)).bearer(&ann()).open();
        eventually(|| writes_sent(&proxy) == usize::from(number));
    }
    eventually(|| {
        metric(
            &proxy,
            r#"requests_total{outcome="client_left",status="499"}"#,
        ) == 3
    });
    proxy.refuses(proxy.delete(item(4)).bearer(&ann()), ALL_PLACES);
}

#[test]
fn the_wait_for_a_documents_lock_has_an_end() {
    let proxy = stalling_writes(|setup| setup);
    let _first = proxy.delete(item(1)).bearer(&ann()).open();
    eventually(|| writes_sent(&proxy) == 1);
    // The first write keeps the timeout that it began with.
    reload(&proxy, "applied", || {
        edit_config(
            &proxy,
            "[[upstream]]",
            "[[upstream]]\nresponse_timeout_ms = 200",
        )
    });
    let busy = (
        503,
        "overloaded",
        "other writes have kept this document busy for too long",
    );
    proxy.refuses(proxy.delete(item(1)).bearer(&ann()), busy);
}

#[test]
fn a_parsed_body_is_charged_while_it_waits_and_one_caller_gets_half_of_the_budget() {
    let proxy = stalling_writes(|setup| {
        setup
            .set("limits.body_bytes", 2 << 20)
            .set("limits.buffered_bytes", 32 << 20)
    });
    let patch = |token: &str| proxy.patch(item(1)).bearer(token).json(zeros());
    let held = patch(&ann()).open();
    eventually(|| writes_sent(&proxy) == 1);
    assert!(metric(&proxy, "buffered_bytes") > 8 << 20);
    assert_refusal(&patch(&ann()).send(), OWN_MEMORY);
    proxy
        .patch(item(2))
        .bearer(&bob())
        .json(zeros())
        .send()
        .expect(404);
    drop(held);
}

#[test]
fn a_user_of_the_admin_api_is_held_to_the_limits_and_a_root_is_not() {
    let proxy = stalling_writes(|setup| {
        with_admin(setup)
            .set("limits.body_bytes", 2 << 20)
            .set("limits.buffered_bytes", 32 << 20)
    });
    let admin = admin_of(&proxy);
    let decide = |token: &str| {
        let request = json!({"method": "GET", "path": "/orders", "body": zeros()});
        admin
            .post("/decide")
            .bearer(token)
            .json(json!({"request": request}))
            .send()
    };
    decide(&ann()).expect(200);
    let _held = proxy.patch(item(1)).bearer(&ann()).json(zeros()).open();
    eventually(|| writes_sent(&proxy) == 1);
    assert_eq!(
        decide(&ann()).expect(503).json()["error"]["message"],
        OWN_MEMORY.2
    );
    decide(&bob()).expect(200);
    decide(&root()).expect(200);
}
