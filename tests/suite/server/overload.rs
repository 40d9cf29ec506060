//! The caps and the rate limit.

use serde_json::json;

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::{open, public};
use crate::support::proxy::Proxy;
use crate::support::refusal::assert_refusal;
use crate::support::{Connection, Feed, Recorder, Reply, Setup, user};

const FULL: (u16, &str, &str) = (
    503,
    "overloaded",
    "the gateway holds as many large bodies as it may",
);
const TOO_MANY: (u16, &str, &str) = (429, "rate_limited", "too many requests from this caller");

#[test]
fn a_connection_past_the_cap_is_told_so_and_closed() {
    let proxy = plain(|setup| setup.set("limits.connections", 2));
    let mut held = [proxy.get("/").open(), proxy.get("/").open()];
    held.iter_mut()
        .for_each(|connection| drop(connection.response().expect(200)));
    let mut surplus = proxy.get("/").open();
    let response = surplus.response();
    assert_refusal(
        &response,
        (
            503,
            "overloaded",
            "the gateway has as many connections as it may",
        ),
    );
    assert_eq!(response.header("retry-after"), Some("1"));
    assert!(surplus.try_head().is_none());
    assert_eq!(metric(&proxy, "surplus_connections_total"), 1);
    drop((held, surplus));
    eventually(|| metric(&proxy, "connections") == 0);
    proxy.get("/").send().expect(200);
}

#[test]
fn requests_past_the_cap_are_shed_while_the_probes_still_answer() {
    let upstream = Recorder::start(|request| match request.path() {
        "/slow" => Reply::silence(),
        _ => Reply::new(200),
    });
    let proxy = watched(upstream, [open()], |setup| setup.set("limits.requests", 2));
    let held = [proxy.get("/slow").open(), proxy.get("/slow").open()];
    proxy.upstream.wait_for(2);
    proxy.refuses(
        proxy.get("/"),
        (
            503,
            "overloaded",
            "the gateway has as many requests under way as it may",
        ),
    );
    probes(&proxy).get("/readyz").send().expect(200);
    drop(held);
    eventually(|| metric(&proxy, "requests_under_way") == 0);
    proxy.get("/").send().expect(200);
}

fn small_budget(setup: Setup) -> Setup {
    setup
        .set("limits.body_bytes", 1_000_000)
        .set("limits.buffered_bytes", 3_000_000)
}

const ID: &str = "64b000000000000000000001";

fn large(bytes: usize) -> String {
    json!({"_id": ID, "owner": "ann", "text": "x".repeat(bytes)}).to_string()
}

/// Starts three of Bob's uploads to `/checked`, which leave about 200 KB of the budget.
fn use_up_budget(proxy: &Proxy) -> [Connection; 3] {
    let held = [(); 3].map(|()| {
        let request = proxy
            .post("/checked")
            .bearer(&user("bob", &["user"]))
            .header("Content-Length", "1000000");
        request.json(" ".repeat(999_999)).open()
    });
    eventually(|| metric(proxy, "buffered_bytes") > 2_800_000);
    held
}

#[test]
fn large_checked_bodies_share_a_budget_that_small_and_streamed_ones_do_not_need() {
    let checked = json!({"roles": ["user"], "predicate": "path('/checked')", "priority": 1, "mongo": {"mergeRequest": {"a": 1}}});
    let proxy = watched(Recorder::answering("{}"), [checked, open()], small_budget);
    let post = |path, bytes| proxy.post(path).bearer(&ann()).json(large(bytes));
    let held = use_up_budget(&proxy);
    proxy.refuses(post("/checked", 500_000), FULL);
    proxy.passes(post("/checked", 1000));
    proxy.passes(post("/streamed", 5_000_000));
    drop(held);
    eventually(|| metric(&proxy, "buffered_bytes") == 0);
    proxy.passes(post("/checked", 500_000));
    eventually(|| metric(&proxy, "buffered_bytes") == 0);
}

#[test]
fn lookups_and_documents_that_are_held_for_their_mask_draw_on_the_budget() {
    let own = json!({"owner": "@user._id"});
    let rule = json!({"roles": ["user"], "predicate": "true", "mongo": {"readFilter": own, "writeFilter": own, "mergeRequest": own}});
    let upstream = Recorder::start(|request| match &*request.method {
        "GET" => Reply::json(200, large(500_000)).header("ETag", "v1"),
        _ => Reply::new(204),
    });
    let proxy = watched(upstream, [rule], |setup| {
        small_budget(setup).set("upstream.dialect", "eve")
    });
    let path = &format!("/orders/{ID}");
    let requests = [
        (proxy.get(path), 200),
        (proxy.delete(path).header("If-Match", "v1"), 204),
    ];
    let held = use_up_budget(&proxy);
    for (request, _) in &requests {
        assert_refusal(&request.clone().bearer(&ann()).send(), FULL);
    }
    assert!(
        proxy
            .upstream
            .requests()
            .iter()
            .all(|request| request.method == "GET")
    );
    drop(held);
    eventually(|| metric(&proxy, "buffered_bytes") == 0);
    for (request, status) in requests {
        request.bearer(&ann()).send().expect(status);
    }
}

#[test]
fn a_spent_budget_does_not_tell_a_strangers_document_from_a_missing_one() {
    let own = json!({"owner": "@user._id"});
    let rule = json!({"roles": ["user"], "predicate": "true", "mongo": {"readFilter": own, "writeFilter": own, "mergeRequest": own}});
    let upstream = Recorder::start(|request| match request.target.rsplit('/').next() {
        Some("large") => Reply::json(
            200,
            json!({"_id": "large", "owner": "bob", "text": "x".repeat(500_000)}),
        ),
        Some("small") => Reply::json(200, json!({"_id": "small", "owner": "bob"})),
        Some("own") => Reply::json(200, json!({"_id": "own", "owner": "ann"})),
        _ => Reply::new(404),
    });
    let proxy = watched(upstream, [rule], |setup| {
        small_budget(setup).set("upstream.dialect", "eve")
    });
    let hidden = || {
        let paths = ["/orders/large", "/orders/small", "/orders/missing"];
        let requests = paths.map(|path| [proxy.get(path), proxy.delete(path)]);
        (requests.into_iter().flatten()).map(|request| request.bearer(&ann()).send())
    };
    let held = use_up_budget(&proxy);
    hidden().for_each(|response| assert_refusal(&response, FULL));
    proxy.get("/orders/own").bearer(&ann()).send().expect(200);
    drop(held);
    eventually(|| metric(&proxy, "buffered_bytes") == 0);
    hidden().for_each(|response| assert_eq!(response.status, 404));
    let sent = proxy.upstream.requests();
    assert!(!sent.iter().any(|request| request.method == "DELETE"));
}

#[test]
fn what_a_mask_has_dropped_does_not_draw_on_the_budget() {
    let list = format!("[{}]", vec![large(50_000); 40].join(","));
    let masked = json!({"roles": ["user"], "predicate": "true", "mongo": {"projectResponse": {"text": 0}, "mergeRequest": {"a": 1}}});
    let proxy = watched(Recorder::answering(list), [masked], small_budget);
    let _held = use_up_budget(&proxy);
    let response = proxy.get("/").bearer(&ann()).send().expect(200);
    assert_eq!(
        response.json(),
        json!(vec![json!({"_id": ID, "owner": "ann"}); 40])
    );
}

#[test]
fn a_masked_list_far_larger_than_the_budget_streams() {
    let feed = Feed::default();
    let reply = Reply::new(200).chunks(&feed);
    let masked = public(json!({"projectResponse": {"owner": 0}}));
    let proxy = watched(Recorder::start(move |_| reply.clone()), [masked], |setup| {
        setup
            .set("limits.body_bytes", 200_000)
            .set("limits.buffered_bytes", 600_000)
    });
    feed.send("[");
    (0..300).for_each(|_| feed.send(large(10_000) + ","));
    feed.send("{}]");
    feed.end();
    assert_eq!(
        proxy
            .get("/")
            .send()
            .expect(200)
            .json()
            .as_array()
            .unwrap()
            .len(),
        301
    );
}

fn two_an_hour() -> Proxy {
    plain(|setup| {
        (setup
            .set("rate_limit.requests", 2)
            .set("rate_limit.per_seconds", 3600))
        .set("trusted_proxies", "127.0.0.1")
    })
}

#[test]
fn each_caller_has_a_rate_of_its_own_that_a_reload_does_not_reset() {
    let proxy = two_an_hour();
    let get = |name, roles| proxy.get("/").bearer(&user(name, roles));
    proxy.passes(get("ann", &["user"]));
    proxy.passes(get("ann", &["user", "with-another-token"]));
    set_rules(&proxy, &[open()]);
    let response = proxy.refuses(
        get("ann", &["user"]).header("X-Forwarded-For", "203.0.113.1"),
        TOO_MANY,
    );
    let seconds: u32 = response.header("retry-after").unwrap().parse().unwrap();
    assert!((1700..=1800).contains(&seconds), "{seconds}");
    proxy.passes(get("bob", &["user"]));
}

#[test]
fn callers_with_no_token_are_told_apart_by_their_address_or_ipv6_network() {
    let proxy = two_an_hour();
    let from = |address| proxy.get("/").header("X-Forwarded-For", address);
    for addresses in [
        ["203.0.113.1"; 3],
        ["203.0.113.2"; 3],
        ["2001:db8::1", "2001:db8::2", "2001:db8::3"],
    ] {
        proxy.passes(from(addresses[0]));
        proxy.passes(from(addresses[1]));
        proxy.refuses(from(addresses[2]), TOO_MANY);
    }
    proxy.passes(from("2001:db8:0:1::1"));
}
