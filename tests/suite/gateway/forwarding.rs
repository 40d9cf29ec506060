//! Where no restriction applies, the gateway is a plain reverse proxy.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc;
use std::thread;

use serde_json::json;
use tokio::net::TcpSocket;

use crate::support::ann;
use crate::support::policies::{open, rule};
use crate::support::proxy::Proxy;
use crate::support::refusal::{Refusal, assert_refusal, no_rule};
use crate::support::{Feed, Gateway, PATIENCE, Recorder, Reply, token};

const DIALECTS: [&str; 4] = ["restheart", "eve", "restify", "http"];
const FAILED: Refusal = Refusal::fixed(
    502,
    "upstream_failed",
    "the upstream could not be reached, or broke off",
);

#[test]
fn the_longest_prefix_of_whole_segments_chooses_the_upstream() {
    let recorders = ["root", "api", "v2"].map(|name| Recorder::answering(json!(name)));
    let [root, api, v2] = recorders.each_ref().map(|r| r.upstream("http"));
    let upstreams =
        format!("{api}prefix = \"/api\"\n{root}{v2}prefix = \"/api/v2\"\nstrip_prefix = true");
    let gateway = Gateway::with_policy(&upstreams, json!({"acl": [open()]}));
    for (target, index, forwarded) in [
        ("/", 0, "/"),
        ("/apiary", 0, "/apiary"),
        ("/api", 1, "/api"),
        ("/api/v20", 1, "/api/v20"),
        ("/API/a", 1, "/API/a"),
        ("/api/v2", 2, "/"),
        ("/api/v2/a%20b/?c=d", 2, "/a%20b/?c=d"),
        ("/%61pi/v2/a", 2, "/a"),
    ] {
        let served = gateway.get(target).send().json();
        assert_eq!(served, ["root", "api", "v2"][index], "{target}");
        let seen = recorders[index].requests().pop().unwrap();
        assert_eq!(seen.target, forwarded);
        let prefix = (index == 2).then_some("/api/v2");
        assert_eq!(seen.header("x-forwarded-prefix"), prefix);
    }
}

#[test]
fn rules_see_the_public_path_of_a_stripped_prefix() {
    let rules = ["path('/shop/orders')", "path('/users')"].map(|path| rule(path, json!({})));
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "restheart", rules, |setup| {
        (setup.set("upstream.prefix", "/shop")).set("upstream.strip_prefix", true)
    });
    let get = |path| proxy.get(path).bearer(&ann());
    assert_eq!(proxy.passes(get("/shop/orders")).target, "/orders");
    proxy.refuses(get("/shop/users"), no_rule());
    let nowhere = (404, "no_upstream", "no upstream serves this path");
    proxy.refuses(get("/users"), nowhere);
}

#[test]
fn clients_share_pooled_connections_to_the_upstream() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.set("workers", 1)
    });
    for _ in 0..20 {
        proxy.passes(proxy.get("/").header("Connection", "close"));
    }
    // A request can start just before the last one's connection is back in the pool.
    let opened = proxy.upstream.requests().into_iter().map(|r| r.connection);
    assert!(opened.max() < Some(5));
}

#[test]
fn an_exchange_passes_byte_for_byte() {
    let body: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    let target = "/orders/caf%c3%A9/?b=%7b+'&&a&b=2";
    let sent = [
        ("Content-Type", "application/x-anything; charset=latin1"),
        ("Content-Encoding", "gzip"),
        ("Accept", "application/xml"),
        ("Accept-Encoding", "zstd"),
        ("If-Match", "\"7\""),
        ("Range", "bytes=0-"),
        ("Cookie", "a=1;  b=2"),
    ];
    let answered = [
        ("Content-Encoding", "zstd"),
        ("Cache-Control", "public, max-age=9"),
        ("ETag", "W/\"8\""),
        ("Link", "</orders?page=2>; rel=next"),
        ("Date", "Thu, 01 Jan 1970 00:00:00 GMT"),
    ];
    for dialect in DIALECTS {
        let reply = (answered.iter()).fold(Reply::new(207), |r, (n, value)| r.header(n, value));
        let reply = reply.header("Set-Cookie", "a").header("Set-Cookie", "b");
        let upstream = Recorder::start(move |request| reply.clone().body(&*request.body));
        let proxy = Proxy::before(upstream, dialect, [open()]);
        let request = proxy.put(target).headers(sent.map(|(n, v)| (n, v.into())));
        let response = request.body(&*body).send().expect(207);

        let seen = proxy.upstream.only_request();
        assert_eq!((&*seen.method, &*seen.target), ("PUT", target));
        assert!(seen.body == body && response.bytes == body, "{dialect}");
        for (name, value) in sent.into_iter().chain([("Content-Length", "300000")]) {
            assert_eq!(seen.header(name), Some(value));
        }
        for (name, value) in answered.into_iter().chain([("Content-Length", "300000")]) {
            assert_eq!(response.header(name), Some(value));
        }
        assert_eq!(response.headers.all("set-cookie"), ["a", "b"]);
    }
}

#[test]
fn the_upstreams_own_errors_and_empty_answers_pass() {
    let upstream = Recorder::start(|request| match request.path()[1..].parse().unwrap() {
        status @ (204 | 304) => Reply::new(status),
        status => Reply::new(status).body("its own words"),
    });
    let proxy = Proxy::before(upstream, "restheart", [open()]);
    for status in [302, 401, 404, 500] {
        let response = proxy.get(format!("/{status}")).send().expect(status);
        assert_eq!(response.text(), "its own words");
    }
    for status in [204, 304] {
        proxy.get(format!("/{status}")).send().expect(status);
    }
    let head = proxy.head("/200").send().expect(200);
    assert_eq!(head.header("content-length"), Some("13"));
    assert_eq!(proxy.upstream.requests().pop().unwrap().method, "HEAD");
}

#[test]
fn a_response_reaches_the_client_while_the_upstream_holds_back_its_end() {
    for (finish, cut_off) in [(Feed::end as fn(&Feed), false), (Feed::cut, true)] {
        let feed = Feed::default();
        let reply = Reply::new(200).chunks(&feed);
        let proxy = Proxy::before(Recorder::start(move |_| reply.clone()), "eve", [open()]);
        let mut connection = proxy.get("/orders").open();
        let mut response = connection.head();
        for chunk in ["one", "two"] {
            feed.send(chunk);
            connection.read_until(&mut response, chunk);
        }
        finish(&feed);
        connection.finish(&mut response);
        assert_eq!((&*response.text(), response.cut_off), ("onetwo", cut_off));
    }
}

#[test]
fn a_request_reaches_the_upstream_while_the_client_holds_back_its_end() {
    for (framing, first, last) in [
        (("Content-Length", "8"), "one\n", "two\n"),
        (
            ("Transfer-Encoding", "chunked"),
            "4\r\none\n\r\n",
            "4\r\ntwo\n\r\n0\r\n\r\n",
        ),
    ] {
        // A recorder shows a request only once it has ended.
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let gateway = gateway_before(listener.local_addr().unwrap());
        let (sender, accepted) = mpsc::channel();
        thread::spawn(move || sender.send(listener.accept().unwrap().0));

        let request = gateway.post("/orders").header(framing.0, framing.1);
        let mut connection = request.body(first).open();
        let stream = accepted.recv_timeout(PATIENCE).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut lines = BufReader::new(&stream).lines().map(Result::unwrap);
        assert!(lines.any(|line| line == "one"));
        connection.write(last);
        assert!(lines.any(|line| line == "two"));
        (&stream).write_all(b"HTTP/1.1 204 \r\n\r\n").unwrap();
        connection.response().expect(204);
    }
}

#[test]
fn hop_by_hop_headers_stop_at_the_gateway_both_ways() {
    let hops = [
        ("Connection", "keep-alive, X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=5"),
        ("Proxy-Connection", "keep-alive"),
        ("Proxy-Authorization", "Basic eDp5"),
        ("Proxy-Authenticate", "Basic"),
        ("TE", "trailers"),
        ("Trailer", "X-Sum"),
        ("Upgrade", "h2c"),
    ];
    let reply = (hops.iter()).fold(Reply::new(200), |r, (name, value)| r.header(name, value));
    let upstream = Recorder::start(move |_| reply.clone().header("X-End", "2"));
    let proxy = Proxy::before(upstream, "http", [open()]);
    let request = proxy.get("/").headers(hops.map(|(n, v)| (n, v.into())));
    let response = request.header("X-End", "2").send().expect(200);
    for headers in [proxy.upstream.only_request().headers, response.headers] {
        assert_eq!(headers.get("x-end"), Some("2"));
        for (name, _) in hops {
            assert_eq!(headers.get(name), None, "{name}");
        }
    }
}

#[test]
fn the_gateway_alone_says_where_a_request_came_from_and_who_sent_it() {
    let proxy = Proxy::new("http", [open()]);
    let forged = [
        "X-Forwarded-For",
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Forwarded-Prefix",
        "X_Forwarded_For",
        "Forwarded",
        "X-Real-IP",
        "X-Docgate-User",
        "X_Docgate_User",
        "X-Docgate-Roles",
        "X-Docgate-Tenant",
        "X-Docgate-Claim-Level",
    ];
    let request = (proxy.get("/").header("Host", "shop.test:81"))
        .header("Connection", "X-Forwarded-For, X-Docgate-User")
        .headers(forged.map(|name| (name, "forged".into())));
    let host = proxy.upstream.url().replace("http://", "");
    for (request, user, roles) in [
        (request.clone().bearer(&ann()), Some("ann"), Some("user")),
        (request, None, None),
    ] {
        let seen = proxy.passes(request);
        assert!(
            seen.headers.0.iter().all(|(_, v)| v != "forged"),
            "{seen:?}"
        );
        assert_eq!(seen.header("host"), Some(&*host));
        assert_eq!(seen.header("x-forwarded-for"), Some("127.0.0.1"));
        assert_eq!(seen.header("x-forwarded-host"), Some("shop.test:81"));
        assert_eq!(seen.header("x-forwarded-proto"), Some("http"));
        assert_eq!(seen.header("x-docgate-user"), user);
        assert_eq!(seen.header("x-docgate-roles"), roles);
    }
}

#[test]
fn a_claim_stays_text_in_its_header() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.set("upstream.forward_claims", vec!["team"])
    });
    let claims = json!({"sub": "é\r\nX-Admin: 1", "roles": ["user", "a,b"], "team": "50%"});
    let seen = proxy.passes(proxy.get("/").bearer(&token(claims)));
    let user = "%C3%A9%0D%0AX-Admin:%201";
    assert_eq!(seen.header("x-docgate-user"), Some(user));
    let mut roles: Vec<_> = seen.header("x-docgate-roles").unwrap().split(',').collect();
    roles.sort_unstable();
    assert_eq!(roles, ["a%2Cb", "user"]);
    assert_eq!(seen.header("x-docgate-claim-team"), Some("50%25"));
}

#[test]
fn the_token_is_forwarded_unless_that_is_turned_off() {
    for forward in [true, false] {
        let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
            setup.set("upstream.forward_token", forward)
        });
        let token = ann();
        let seen = proxy.passes(proxy.get("/").bearer(&token));
        let expected = forward.then(|| format!("Bearer {token}"));
        assert_eq!(seen.header("authorization"), expected.as_deref());
    }
}

#[test]
fn no_header_overrides_the_method_or_the_path_that_was_decided_on() {
    let proxy = Proxy::new("eve", [rule("method(GET)", json!({}))]);
    for name in [
        "X-HTTP-Method-Override",
        "X_HTTP_Method_Override",
        "X-HTTP-Method",
        "X-Method-Override",
        "X-Original-URL",
        "X-Rewrite-URL",
        "SCRIPT_NAME",
    ] {
        let seen = proxy.passes(proxy.get("/orders").bearer(&ann()).header(name, "DELETE"));
        assert_eq!((&*seen.method, seen.header(name)), ("GET", None));
        let delete = proxy.delete("/orders").bearer(&ann());
        proxy.refuses(delete.header(name, "GET"), no_rule());
    }
}

#[test]
fn an_upstream_that_fails_to_answer_is_a_502_and_the_gateway_goes_on() {
    let upstream = Recorder::start(|request| match request.path() {
        "/hangs-up" => Reply::raw(""),
        "/breaks-off" => Reply::raw("HTTP/1.1 200 OK\r\nContent-"),
        "/not-http" => Reply::raw("SSH-2.0\r\n\r\n"),
        _ => Reply::json(200, "{}"),
    });
    let gateway = Gateway::with_policy(&upstream.upstream("http"), json!({"acl": [open()]}));
    for path in ["/hangs-up", "/breaks-off", "/not-http"] {
        assert_refusal(&gateway.get(path).send(), FAILED);
        gateway.get("/").send().expect(200);
    }
}

#[test]
fn an_upstream_that_is_down_is_a_502() {
    // Bound but not listening, so that nothing else can take the port.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let gateway = gateway_before(socket.local_addr().unwrap());
    assert_refusal(&gateway.get("/").send(), FAILED);
}

#[test]
fn a_silent_upstream_is_a_504() {
    let silent = Recorder::start(|_| Reply::silence());
    let proxy = Proxy::adjusted(silent, "http", [open()], |setup| {
        setup.set("upstream.response_timeout_ms", 50)
    });
    assert_refusal(
        &proxy.get("/").send(),
        (
            504,
            "upstream_timeout",
            "the upstream did not answer in time",
        ),
    );
}

fn gateway_before(address: SocketAddr) -> Gateway {
    let upstream = format!("[[upstream]]\nurl = \"http://{address}\"\ndialect = \"eve\"");
    Gateway::with_policy(&upstream, json!({"acl": [open()]}))
}
