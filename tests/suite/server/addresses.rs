//! URLs and addresses, as each side of the gateway must see them.

use serde_json::json;

use crate::support::operator::*;
use crate::support::policies::open;
use crate::support::proxy::Proxy;
use crate::support::refusal::no_token;
use crate::support::{Recorder, Reply};

/// Its upstream redirects to the `X-Go` header, with `SELF` for its own host.
fn redirecting(base_path: &str, prefix: &str) -> (crate::support::Gateway, Recorder) {
    let upstream = Recorder::start(|request| {
        let url = request
            .header("x-go")
            .unwrap()
            .replace("SELF", request.header("host").unwrap());
        Reply::new(302)
            .header("Location", &url)
            .header("Content-Location", &url)
    });
    let gateway = before(&[upstream.url() + base_path])
        .set("upstream.prefix", prefix)
        .set("upstream.strip_prefix", true)
        .set("trusted_proxies", "127.0.0.1");
    (gateway.start(), upstream)
}

#[test]
fn a_location_maps_back_to_the_public_url() {
    let stripped = [
        (
            "http://SELF/v1/orders/7/?a=%2f#b",
            "https://api.test/shop/orders/7/?a=%2f#b",
        ),
        ("HTTPS://SELF/v1?a", "https://api.test/shop?a"),
        ("//SELF/v1/a", "https://api.test/shop/a"),
        ("/v1/orders", "/shop/orders"),
        ("/v1/a?next=http://b/", "/shop/a?next=http://b/"),
        ("https://api.test/v1/a", "https://api.test/shop/a"),
        ("https://api.test/shop/a", "https://api.test/shop/a"),
        ("/v10/a", "/v10/a"),
        ("orders/7", "orders/7"),
        ("https://id.test/v1/login", "https://id.test/v1/login"),
        ("//id.test/v1/login", "//id.test/v1/login"),
    ];
    let whole = [
        ("http://SELF/v1", "https://api.test/"),
        ("/v1/a", "/a"),
        ("/v1//other.test", "/v1//other.test"),
    ];
    for (prefix, cases) in [("/shop", &stripped[..]), ("/", &whole)] {
        let (gateway, _upstream) = redirecting("/v1", prefix);
        for (sent, public) in cases {
            let request = gateway
                .get("/shop/a")
                .header("X-Go", sent)
                .header("Host", "api.test");
            let response = request.header("X-Forwarded-Proto", "https").send();
            assert_eq!(response.header("location"), Some(*public), "{sent}");
            assert_eq!(response.header("content-location"), Some(*public), "{sent}");
        }
    }
}

#[test]
fn a_location_keeps_the_prefix_that_a_trusted_proxy_stripped() {
    let location = |gateway: &crate::support::Gateway, prefix| {
        let request = gateway.get("/shop/a").header("X-Go", "/v1/orders/7");
        let response = request.header("X-Forwarded-Prefix", prefix).send();
        response.header("location").unwrap().to_owned()
    };
    let (gateway, upstream) = redirecting("/v1", "/shop");
    assert_eq!(location(&gateway, "/api/"), "/api/shop/orders/7");
    for odd in [
        "//other.test",
        "/\\other.test",
        "https://other.test",
        "/a?b",
    ] {
        assert_eq!(location(&gateway, odd), "/shop/orders/7", "{odd}");
    }
    let untrusting = before(&[upstream.url() + "/v1"]).start();
    assert_eq!(location(&untrusting, "/api"), "/orders/7");
}

#[test]
fn trailing_slashes_and_query_bytes_stay_as_sent() {
    let (gateway, upstream) = redirecting("/v1", "/shop");
    for (sent, arrived) in [
        ("/shop/a/", "/v1/a/"),
        ("/shop/a?", "/v1/a?"),
        (
            "/shop/%61/?b=%7b+%20&b&&c=|[]{}&d==",
            "/v1/%61/?b=%7b+%20&b&&c=|[]{}&d==",
        ),
    ] {
        gateway.get(sent).header("X-Go", "x").send().expect(302);
        assert_eq!(upstream.requests().pop().unwrap().target, arrived);
    }
}

#[test]
fn a_range_and_its_partial_answer_pass() {
    let partial = Reply::new(206)
        .header("Content-Range", "bytes 2-4/10")
        .body("234");
    let proxy = Proxy::before(Recorder::start(move |_| partial.clone()), "http", [open()]);
    let response = proxy
        .get("/file")
        .header("Range", "bytes=2-4")
        .header("If-Range", "\"v1\"")
        .send()
        .expect(206);
    assert_eq!(
        (response.header("content-range"), &*response.text()),
        (Some("bytes 2-4/10"), "234")
    );
    let arrived = proxy.upstream.only_request();
    assert_eq!(
        (arrived.header("range"), arrived.header("if-range")),
        (Some("bytes=2-4"), Some("\"v1\""))
    );
}

/// Lets only `address` in.
fn only_from(address: &str, trusted: &[&str]) -> Proxy {
    let rule = json!({"roles": ["$unauthenticated"], "predicate": format!("equals(@request.remoteIp, '{address}')")});
    watched(Recorder::answering("{}"), [rule], |setup| {
        setup.set("trusted_proxies", trusted.to_vec())
    })
}

#[test]
fn the_client_is_the_last_hop_that_is_no_trusted_proxy() {
    let proxy = only_from("203.0.113.7", &["127.0.0.1", "10.0.0.0/8"]);
    let from = |lines: &[&str]| {
        proxy.get("/").headers(
            lines
                .iter()
                .map(|line| ("X-Forwarded-For", line.to_string())),
        )
    };
    for lines in [
        &["203.0.113.7"][..],
        &["nonsense, 203.0.113.7:4711, 10.1.1.1"],
        &["198.51.100.1", "[::ffff:203.0.113.7]:1", "10.1.1.1"],
    ] {
        assert_eq!(
            proxy.passes(from(lines)).header("x-forwarded-for"),
            Some("203.0.113.7")
        );
    }
    proxy.refuses(
        from(&["203.0.113.7, 198.51.100.1"]).header("X-Request-Id", "spoof"),
        no_token(),
    );
    assert_eq!(logged(&proxy, "spoof")["client"], "198.51.100.1");
    proxy.refuses(from(&[]), no_token());
    let unreadable = (
        400,
        "bad_request",
        "X-Forwarded-For has an entry that is not an IP address",
    );
    proxy.refuses(from(&["203.0.113.7, unknown"]), unreadable);
}

#[test]
fn only_a_trusted_proxy_is_believed() {
    let claims = [
        ("for", "10.0.0.1"),
        ("host", "api.test"),
        ("proto", "https"),
        ("port", "443"),
    ];
    for (trusted, client, expected) in [
        (
            "127.0.0.0/8",
            "10.0.0.1",
            claims.map(|(_, value)| Some(value)),
        ),
        (
            "10.0.0.0/8",
            "127.0.0.1",
            [Some("127.0.0.1"), Some("inner"), Some("http"), None],
        ),
    ] {
        let proxy = only_from(client, &[trusted]);
        let request = (claims.iter()).fold(
            proxy.get("/").header("Host", "inner"),
            |request, (name, value)| request.header(&format!("x-forwarded-{name}"), value),
        );
        let arrived = proxy.passes(request);
        assert_eq!(
            claims.map(|(name, _)| arrived.header(&format!("x-forwarded-{name}"))),
            expected
        );
    }
}

#[test]
fn a_request_has_one_host() {
    let proxy = plain(|setup| setup);
    let arrived = proxy.passes(proxy.get("http://api.test/a").header("Host", "other.test"));
    assert_eq!(
        (&*arrived.target, arrived.header("x-forwarded-host")),
        ("/a", Some("api.test"))
    );
    let twice = (
        400,
        "bad_request",
        "the request has more than one Host header",
    );
    proxy.refuses(
        proxy.get("/").header("Host", "a").header("Host", "b"),
        twice,
    );
}
