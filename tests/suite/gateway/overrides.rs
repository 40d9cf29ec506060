//! No method override reaches the upstream.

use std::io::Write;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use serde_json::{Value, json};

use crate::support::ann;
use crate::support::gzip;
use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::refusal::{Refusal, assert_refusal, no_token};
use crate::support::{Recorder, Request, Setup};

const DIALECTS: [&str; 4] = ["http", "eve", "restify", "restheart"];
const IN_QUERY: Refusal = Refusal::fixed(
    400,
    "bad_query",
    "the query has a method override, such as `_method`; remove it, and send the request with \
     the method that is meant",
);
const IN_BODY: Refusal = Refusal::fixed(
    400,
    "bad_body",
    "the body has a method override, such as `_method`; remove it, and send the request with the \
     method that is meant",
);
const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=b";

fn posts_only(dialect: &str) -> Proxy {
    Proxy::new(dialect, [rule("method(POST)", json!({}))])
}

fn post<'a>(proxy: &'a Proxy, media: &str, body: impl Into<Vec<u8>>) -> Request<'a> {
    let media = (!media.is_empty()).then(|| ("Content-Type", media.to_owned()));
    proxy
        .post("/orders")
        .bearer(&ann())
        .headers(media)
        .body(body)
}

fn part(head: &str, value: &str) -> String {
    format!("--b\r\n{head}\r\n\r\n{value}\r\n--b--\r\n")
}

fn named(parameters: &str, value: &str) -> String {
    part(
        &format!("Content-Disposition: form-data; {parameters}"),
        value,
    )
}

fn overriding_bodies() -> Vec<(&'static str, String)> {
    let texts = [
        (JSON, r#"{"_method":"GET"}"#),
        (
            JSON,
            r#"{"a": "}\"", "b": [{"c": "\\"}], "_METHOD" : ["delete"]}"#,
        ),
        (JSON, r#"{"\u005fmeth\u006Fd": "G\u0045T"}"#),
        (JSON, r#"{"_method": "POST", "_method": "PUT"}"#),
        (JSON, "\u{feff} {\"_method\": \"option\u{17f}\"}"),
        ("text/plain", r#"{"where": {}, "_method": "GET"}"#),
        ("image/png", r#"{"_method": "GET"}"#),
        (FORM, "_method=GET"),
        (FORM, "a=1&%5Fmethod%5B%5D=%47et&b=2"),
        (FORM, "\u{feff}_method=GET"),
        ("", "a=1;_method=GET"),
        ("multipart/form-data", "_method=GET"),
    ];
    let parts = [
        named("name=\"_method\"", "GET"),
        named("NAME = '.method'", "R0VU"),
        named("name=_method[]", "POSTAL"),
        named("name=\"_me\r\n thod\"", "GET"),
        named("name*=utf-8''%5Fmethod", "GET"),
        named("name=\"_method\"\n\nPOST\r\n--c", "GET"),
        named("name=a", "1") + &named("filename=\"\"; name=\"\\_method\"", "GET"),
        part("Content-ID: _method", "GET"),
    ];
    let texts = texts.into_iter().map(|(media, text)| (media, text.into()));
    texts.chain(parts.map(|it| (MULTIPART, it))).collect()
}

fn ordinary_bodies() -> Vec<(&'static str, String)> {
    let texts = [
        (
            JSON,
            r#"{"method": "GET", "httpMethod": "PUT", "pay_method": "DELETE"}"#,
        ),
        (
            JSON,
            r#"{"log": {"_method": "GET"}, "note": "\",\"_method\":\"GET"}"#,
        ),
        (JSON, r#"{"_method": "card", "then": "GET"}"#),
        (JSON, r#"[{"_method": "GET"}]"#),
        ("text/plain", "_method=GET"),
        (
            FORM,
            "_method=post&method=GET&log[_method]=GET&a=%26_method%3DGET",
        ),
    ];
    let page = "<input name=\"_method\" value=\"PUT\">\r\n\r\nGET";
    let parts = [
        named("name=\"_method\"", "post"),
        named("name=\"method\"", "GET"),
        named("name=\"file\"; filename=\"_method\"", page),
    ];
    let texts = texts.into_iter().map(|(media, text)| (media, text.into()));
    texts.chain(parts.map(|it| (MULTIPART, it))).collect()
}

/// One chunk for each byte.
fn trickled<'a>(proxy: &'a Proxy, media: &str, body: &[u8]) -> Request<'a> {
    let chunks = body
        .iter()
        .flat_map(|byte| [b'1', b'\r', b'\n', *byte, b'\r', b'\n']);
    let chunks: Vec<u8> = chunks.chain(*b"0\r\n\r\n").collect();
    post(proxy, media, chunks).header("Transfer-Encoding", "chunked")
}

/// Sends a body that streams, of which the upstream must never get the whole.
#[track_caller]
fn breaks_off(proxy: &Proxy, request: Request<'_>, refusal: impl Into<Refusal>) {
    let id = format!("r{}", getrandom::u64().unwrap());
    assert_refusal(&request.header("X-Request-Id", &id).send(), refusal);
    let mut arrived = proxy.upstream.requests();
    arrived.retain(|seen| seen.header("x-request-id") == Some(&id));
    assert!(arrived.iter().all(|seen| seen.cut_off), "{arrived:?}");
}

/// Like `Proxy::passes`, but a request that broke off earlier may be recorded meanwhile.
#[track_caller]
fn passes_whole(proxy: &Proxy, request: Request<'_>) -> Vec<u8> {
    request.send().expect(200);
    let mut arrived = proxy.upstream.requests().into_iter();
    arrived.rfind(|seen| !seen.cut_off).unwrap().body
}

#[test]
fn a_header_that_overrides_the_method_is_removed_under_any_name() {
    let overrides = [
        "X-Payload-HTTP-Method-Override",
        "x_payload.http_method_override",
        "X-Goog-HTTP-Method-Override",
        "X-HTTP-Method",
        "X-Method-Override",
        "X-HTTPMethodOverride",
        "X-Override-Method",
        "X-Tunneled-Method",
        "_method",
    ];
    for dialect in DIALECTS {
        let proxy = posts_only(dialect);
        for name in overrides {
            let request = post(&proxy, JSON, "{}").header(name, "GET");
            let seen = proxy.passes(request.header("X-Payment-Method", "card"));
            assert_eq!((&*seen.method, seen.header(name)), ("POST", None));
            assert_eq!(seen.header("x-payment-method"), Some("card"));
        }
    }
}

#[test]
fn a_query_that_overrides_the_method_is_refused_in_any_spelling() {
    let overrides = [
        "_method=GET",
        "a=1&_METHOD=delete",
        "%5F%6Dethod=%47ET",
        "_method[]=GET",
        "_method%5B0%5D=GET",
        "[_method]=GET",
        ".method=GET",
        "+_method=+GET",
        "_method%00x=GET",
        "a=1;_method=GET",
        "_method=x&_method=GET",
        "_HttpMethod=PATCH",
        "$httpMethod=GET",
        "_method_override=GET",
        "X-HTTP-Method-Override=GET",
        "x-tunneled-method=PUT",
    ];
    let ordinary = "method=GET&pay_method=PUT&httpMethod=GET&a[_method]=GET&q=_method%3DGET";
    for dialect in DIALECTS {
        let proxy = posts_only(dialect);
        let request = |query| proxy.post(format!("/orders?{query}")).bearer(&ann());
        for query in overrides {
            proxy.refuses(request(query), IN_QUERY);
        }
        let seen = proxy.passes(request(ordinary));
        assert_eq!(seen.target, format!("/orders?{ordinary}"));
    }
}

#[test]
fn a_body_that_overrides_the_method_is_refused_though_no_rule_reads_it() {
    for dialect in DIALECTS {
        let proxy = posts_only(dialect);
        for (media, body) in overriding_bodies() {
            breaks_off(&proxy, post(&proxy, media, body), IN_BODY);
        }
        for (media, body) in ordinary_bodies() {
            let seen = passes_whole(&proxy, post(&proxy, media, &*body));
            assert_eq!(seen, body.as_bytes());
        }
        let anonymous = proxy.post("/orders").json(r#"{"_method":"GET"}"#);
        assert_refusal(&anonymous.send(), no_token());
    }
}

#[test]
fn a_body_that_is_checked_and_rewritten_carries_no_override() {
    let stamped = rule(
        "method(POST)",
        json!({"mergeRequest": {"owner": "@user._id"}}),
    );
    let judged = rule("method(POST) and bson-request-blacklist(role)", json!({}));
    for (dialect, rule) in DIALECTS
        .into_iter()
        .flat_map(|it| [(it, &stamped), (it, &judged)])
    {
        let proxy = Proxy::new(dialect, [rule.clone()]);
        for (media, body) in [
            (JSON, r#"{"item": "tea", "_method": "GET"}"#.into()),
            (JSON, "{item: 'tea', _method: 'GET'}".into()),
            (FORM, "item=tea&_method=GET".into()),
            (MULTIPART, named("name=\"_method\"", "GET")),
        ] {
            let response = post(&proxy, media, body).send();
            match response.status {
                415 => assert!(dialect == "http" && media != JSON),
                _ => assert_refusal(&response, IN_BODY),
            }
        }
        assert!(proxy.upstream.requests().is_empty());
        let seen = proxy.passes(post(&proxy, JSON, r#"{"method": "GET"}"#));
        assert_eq!(seen.json()["method"], "GET");
    }
}

#[test]
fn an_override_is_found_wherever_the_body_is_split() {
    let proxy = posts_only("http");
    for (media, body) in ordinary_bodies() {
        let seen = proxy.passes(trickled(&proxy, media, body.as_bytes()));
        assert_eq!(seen.body, body.as_bytes());
    }
    for (media, body) in overriding_bodies() {
        breaks_off(&proxy, trickled(&proxy, media, body.as_bytes()), IN_BODY);
    }
}

#[test]
fn an_upload_of_any_size_streams_and_breaks_off_at_an_override() {
    let proxy = posts_only("http");
    let padding = "x".repeat(20 << 20);
    let bodies = |name: &str| {
        let file = named("name=\"file\"; filename=\"f\"", &padding);
        [
            (JSON, format!(r#"{{"a":"{padding}","{name}":"GET"}}"#)),
            (FORM, format!("a={padding}&{name}=GET")),
            (MULTIPART, file + &named(&format!("name={name}"), "GET")),
        ]
    };
    for (media, body) in bodies("method") {
        assert!(proxy.passes(post(&proxy, media, &*body)).body == body.as_bytes());
    }
    for (media, body) in bodies("_method") {
        breaks_off(&proxy, post(&proxy, media, body), IN_BODY);
    }
}

#[test]
fn compression_and_wide_charsets_hide_no_override() {
    let proxy = posts_only("http");
    let coded = |coding, body: Vec<u8>| post(&proxy, JSON, body).header("Content-Encoding", coding);
    let text = r#"{"a": 1, "_method": "GET"}"#;
    let mut deflated = ZlibEncoder::new(Vec::new(), Compression::fast());
    deflated.write_all(text.as_bytes()).unwrap();
    breaks_off(&proxy, coded("gzip", gzip(text.as_bytes())), IN_BODY);
    breaks_off(
        &proxy,
        coded("Deflate", deflated.finish().unwrap()),
        IN_BODY,
    );
    breaks_off(&proxy, coded("gzip", text.into()), IN_BODY);

    let (start, end) = text.as_bytes().split_at(12);
    let bomb = format!(r#"{{"a": "{}"}}"#, "x".repeat(8 << 20));
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (request, reason) in [
        (
            coded("gzip", [gzip(start), gzip(end)].concat()),
            "it is not one whole gzip or deflate stream",
        ),
        (
            coded("gzip", gzip(bomb.as_bytes())),
            "it inflates more than 200 times; send it uncompressed",
        ),
        (
            coded("br", b"any".into()),
            "it is Brotli; send it uncompressed",
        ),
        (
            post(&proxy, "text/plain; charset=UTF-16LE", wide),
            "its charset is not UTF-8",
        ),
    ] {
        let message = format!("the body must be checked, and {reason}");
        breaks_off(&proxy, request, (415, "unsupported_body", &message));
    }

    let rows = Value::from_iter((0..50_000).map(|n| json!({"n": n, "_method": "GET"})));
    let large = gzip(json!({"rows": rows}).to_string().as_bytes());
    for body in [large, gzip(&vec![0; 8 << 20])] {
        assert!(passes_whole(&proxy, coded("gzip", body.clone())) == body);
    }
    let slowly = |media, text: &str| {
        trickled(&proxy, media, &gzip(text.as_bytes())).header("Content-Encoding", "gzip")
    };
    passes_whole(&proxy, slowly(FORM, "a=1&method=GET"));
    breaks_off(&proxy, slowly(FORM, "a=1&_method=GET"), IN_BODY);
}

#[test]
fn shadow_mode_forwards_an_override_and_logs_the_refusal() {
    let rules = [rule("method(POST)", json!({}))];
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", rules, |setup| {
        setup.set("mode", "shadow")
    });
    let large = |name| format!("a={}&{name}=GET", "x".repeat(100_000));
    let cases = [
        ("/orders?_method=GET", "a=1".to_owned(), "bad_query"),
        ("/orders", "_method=GET".to_owned(), "bad_body"),
        ("/orders", large("_method"), "bad_body"),
        ("/orders", large("method"), "allowed"),
    ];
    for (number, (target, body, would)) in cases.into_iter().enumerate() {
        let id = format!("request-{number}");
        let request = (proxy.post(target).bearer(&ann()).body(&*body))
            .header("X-Request-Id", &id)
            .header("X-Payload-HTTP-Method-Override", "GET");
        let seen = proxy.passes(request);
        assert!(seen.target == target && seen.body == body.as_bytes());
        assert_eq!(seen.header("x-payload-http-method-override"), Some("GET"));
        let entry: Value = serde_json::from_str(&proxy.stdout().wait_for(&id)).unwrap();
        assert_eq!(entry["would"], would, "{id}");
    }
}

#[test]
fn explain_refuses_the_overrides_that_the_gateway_does() {
    let upstream = Recorder::answering("{}");
    for mongo in [json!({}), json!({"mergeRequest": {"owner": "@user._id"}})] {
        let policy = json!({"acl": [rule("method(POST)", mongo)]});
        let setup = Setup::usual(&upstream.upstream("http"), policy);
        let explain = |target, body| {
            let claims = r#"{"sub": "ann", "roles": ["user"]}"#;
            (setup.run(&[
                "explain", "--claims", claims, "--body", body, "POST", target,
            ]))
            .stdout
        };
        assert!(explain("/orders?_method=GET", "{}").contains(&*IN_QUERY.message));
        assert!(explain("/orders", r#"{"_method": "GET"}"#).contains(&*IN_BODY.message));
        assert!(explain("/orders", r#"{"method": "GET"}"#).contains(&upstream.url()));
    }
}
