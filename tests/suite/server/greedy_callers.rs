//! Whatever one caller sends is counted, and leaves room for the others.

use std::io::Write;
use std::net::TcpStream;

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

fn with_little_memory(upstream: Recorder) -> Proxy {
    watched(upstream, [open()], |setup| {
        setup.set("limits.connection_bytes", 2 << 20)
    })
}

#[test]
fn a_busy_caller_leaves_memory_to_those_with_few_requests() {
    let proxy = with_little_memory(Recorder::start(|request| match request.path() {
        "/slow" => Reply::silence(),
        _ => Reply::json(200, "[]"),
    }));
    let mut held = Vec::new();
    while proxy.get("/").bearer(&ann()).send().status == 200 {
        let sent = proxy.upstream.requests().len();
        held.push(proxy.get("/slow").bearer(&ann()).open());
        let refused = r#"requests_total{outcome="overloaded",status="503"}"#;
        eventually(|| proxy.upstream.requests().len() > sent || metric(&proxy, refused) > 0);
        assert!(held.len() < 40);
    }
    assert!(held.len() > 8);
    proxy.get("/").bearer(&bob()).send().expect(200);
    assert!(metric(&proxy, "connection_bytes") <= 2 << 20);
    drop(held);
    eventually(|| metric(&proxy, "connection_bytes") < 1 << 18);
    proxy.get("/").bearer(&ann()).send().expect(200);
}

#[test]
fn unfinished_heads_are_counted_and_leave_room_for_a_request() {
    let proxy = with_little_memory(Recorder::start(|_| Reply::json(200, "[]")));
    let head = format!("GET / HTTP/1.1\r\nX-Padding: {}", "x".repeat(60_000));
    let _held = [(); 30].map(|()| {
        let mut socket = TcpStream::connect(address(&proxy)).unwrap();
        // The gateway closes those that it has no room for.
        socket.write_all(head.as_bytes()).ok();
        socket
    });
    eventually(|| metric(&proxy, "connection_bytes") > 1 << 20);
    eventually(|| metric(&proxy, "connections") < 15);
    proxy.get("/").bearer(&bob()).send().expect(200);
}

#[test]
fn large_bodies_pass_whole_when_memory_is_short() {
    let text = json!("x".repeat(4 << 20)).to_string();
    let proxy = with_little_memory(Recorder::start(|request| match request.path() {
        "/slow" => Reply::silence(),
        _ => Reply::json(200, String::from_utf8_lossy(&request.body)),
    }));
    let _held = [(); 18].map(|()| proxy.get("/slow").bearer(&ann()).open());
    proxy.upstream.wait_for(18);
    assert!(metric(&proxy, "connection_bytes") > 1 << 20);
    let echo = proxy.post("/").bearer(&bob()).json(&text).send();
    assert!(echo.expect(200).text() == text);
}
