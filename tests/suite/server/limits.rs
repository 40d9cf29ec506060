//! The four limits, at their defaults and as configured: the largest request passes, and the next
//! is refused.

use serde_json::json;

use crate::support::Recorder;
use crate::support::policies::{open, public};
use crate::support::proxy::Proxy;

/// A gateway that checks bodies and queries, for the default of a limit and for a lower value.
fn limited(key: &str, default: usize, lower: u16) -> [(Proxy, usize); 2] {
    let mongo = json!({"mergeRequest": {"owner": "ann"}, "readFilter": {"owner": "ann"}});
    let (rules, upstream) = ([public(mongo)], Recorder::answering("{}"));
    let lowered = Proxy::adjusted(upstream, "restheart", rules.clone(), |setup| {
        setup.set(&format!("limits.{key}"), i64::from(lower))
    });
    [
        (Proxy::new("restheart", rules), default),
        (lowered, lower.into()),
    ]
}

#[test]
fn a_body_that_must_be_read_is_limited_without_waiting_for_its_end() {
    for (proxy, limit) in limited("body_bytes", 16 << 20, 100) {
        let post = || proxy.post("/orders").json("");
        let largest = format!("{{}}{}", " ".repeat(limit - 2));
        proxy.passes(post().body(&*largest));

        let message = format!(
            "the body must be checked, and is larger than {limit} bytes, which is `limits.body_bytes`"
        );
        let refusal = (413, "body_too_large", &*message);
        let announced = post().header("Content-Length", &(limit + 1).to_string());
        proxy.refuses(announced, refusal);
        let endless = post().header("Transfer-Encoding", "chunked");
        let chunk = format!("{:x}\r\n{largest} \r\n", limit + 1);
        proxy.refuses(endless.body(chunk), refusal);
    }
}

#[test]
fn a_body_that_need_not_be_read_has_no_limit() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "restheart", [open()], |setup| {
        setup.set("limits.body_bytes", 100)
    });
    let body = "[".repeat(1 << 20);
    let seen = proxy.passes(proxy.post("/orders").json(&body));
    assert!(seen.body == body.as_bytes());
}

#[test]
fn nesting_is_limited_in_bodies_and_queries() {
    let nested = |depth: usize| r#"{"a":"#.repeat(depth) + "1" + &"}".repeat(depth);
    for (proxy, limit) in limited("nesting", 100, 4) {
        let post = |depth| proxy.post("/orders").json(nested(depth));
        let get = |depth| proxy.get("/orders").query("filter", nested(depth));
        proxy.passes(post(limit));
        proxy.passes(get(limit));

        let reason = format!("nested deeper than {limit} levels at byte {}", 5 * limit);
        let message = format!("the body is not valid JSON: {reason}");
        for depth in [limit + 1, 100_000] {
            proxy.refuses(post(depth), (400, "bad_body", &message));
        }
        let message = format!("query parameter `filter`: {reason}");
        proxy.refuses(get(limit + 1), (400, "bad_query", &message));
    }
}

#[test]
fn the_url_is_limited() {
    for (proxy, limit) in limited("url_bytes", 16 << 10, 100) {
        let message = format!("the URL is longer than {limit} bytes");
        for start in ["/orders/", "/orders?_="] {
            let get = |length: usize| proxy.get(format!("{start:x<length$}"));
            proxy.passes(get(limit));
            proxy.refuses(get(limit + 1), (414, "url_too_long", &message));
        }
        // Past what an HTTP parser holds, only the status is left.
        proxy.get("/x".repeat(35_000)).send().expect(414);
    }
}

#[test]
fn the_headers_are_limited_together() {
    for (proxy, limit) in limited("header_bytes", 64 << 10, 1024) {
        let get = |size: usize| {
            let padding = "x".repeat(size - "Host: h\r\nA: \r\nB: \r\n".len());
            let (a, b) = padding.split_at(padding.len() / 2);
            let request = proxy.get("/orders").header("Host", "h");
            request.header("A", a).header("B", b)
        };
        proxy.passes(get(limit));
        let message = format!("the headers are larger than {limit} bytes");
        proxy.refuses(get(limit + 1), (431, "headers_too_large", &message));
    }
}
