//! Malformed requests: each gets a message that names the cause, and none reaches the upstream.

use std::io::Write;

use flate2::write::GzEncoder;
use serde_json::json;

use crate::support::Recorder;
use crate::support::policies::{open, public};
use crate::support::proxy::Proxy;

/// Must read every query and body.
fn checking(dialect: &str) -> Proxy {
    let mongo = json!({"mergeRequest": {"owner": "ann"}, "projectResponse": {"pin": 0}});
    Proxy::new(dialect, [public(mongo)])
}

#[test]
fn a_path_that_backends_read_differently_is_refused_even_with_no_limit() {
    let proxy = Proxy::new("http", [open()]);
    for (paths, reason) in [
        (
            "/a/../b /a/. /./a /a/%2e%2E/b /a/.%2e/",
            "has a dot segment",
        ),
        ("//a /a//b /a// //", "has an empty segment"),
        ("/a;x=1 /a/..;/b /a%3Bb /a\\b /a%5cb", "has a `;` or a `\\`"),
        ("/a%00 /a%0Ab /a%7F /a%C2%85", "has a control character"),
        ("/a%2Fb /a%2f..%2fb", "has an encoded slash"),
        ("/a%252Fb /%252e%252e/b", "is percent-encoded twice"),
        (
            "/a% /a%2 /a%zz /a%u002e",
            "has a `%` that is not followed by two hex digits",
        ),
        ("/a%ff /%c0%ae%c0%ae/b", "has escapes that are not UTF-8"),
        ("/café", "has characters that must be percent-encoded"),
        ("*", "does not start with `/`"),
    ] {
        for path in paths.split(' ') {
            let message = format!("the path {reason}");
            proxy.refuses(proxy.get(path), (400, "bad_path", &message));
        }
    }
    for path in ["/a/", "/a..b/.c", "/100%25", "/caf%C3%A9"] {
        assert_eq!(proxy.passes(proxy.get(path)).target, path);
    }
}

#[test]
fn encoded_slashes_can_be_allowed_but_hide_no_dot_segment() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.set("allow_encoded_slashes", true)
    });
    assert_eq!(proxy.passes(proxy.get("/a%2fb")).target, "/a%2fb");
    let refusal = (400, "bad_path", "the path has a dot segment");
    proxy.refuses(proxy.get("/a%2f..%2fb"), refusal);
}

#[test]
fn a_method_that_rules_would_miss_is_refused() {
    let proxy = Proxy::new("http", [open()]);
    let refusal = (400, "bad_request", "the gateway does not pass this method");
    for method in ["delete", "Delete", "TRACE"] {
        proxy.refuses(proxy.request(method, "/a"), refusal);
    }
    assert_eq!(proxy.passes(proxy.request("PURGE", "/a")).method, "PURGE");
}

#[test]
fn a_request_that_is_not_http_gets_a_bare_400() {
    let proxy = Proxy::new("http", [open()]);
    for head in [
        "GET /a b HTTP/1.1",
        "GET /a\0 HTTP/1.1",
        "GET /a HTTP/1.1\r\nX-A : 1",
        "POST /a HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2",
        "POST /a HTTP/1.1\r\nContent-Length: -1",
    ] {
        proxy.raw(format!("{head}\r\nHost: a\r\n\r\n")).expect(400);
    }
    assert!(proxy.upstream.requests().is_empty());
}

#[test]
fn a_malformed_query_is_refused() {
    let proxy = checking("restheart");
    for (query, reason) in [
        ("a=%", "has a `%` that is not followed by two hex digits"),
        ("%ff=1", "has escapes that are not UTF-8"),
    ] {
        let request = proxy.get(format!("/orders?{query}"));
        proxy.refuses(request, (400, "bad_query", &format!("the query {reason}")));
    }
    for (name, value, reason) in [
        ("filter", "[]", "it must be a JSON object"),
        (
            "filter",
            "{} x",
            "unexpected data after the value at byte 3",
        ),
        ("filter", "{a:1,'a':2}", "duplicate key \"a\" at byte 5"),
        ("filter", "{a:{$in:1}}", "`$in` takes a list"),
        ("sort", "{a:2}", "the direction of `a` must be 1 or -1"),
        ("page", "-1", "it must be a whole number"),
    ] {
        let message = format!("query parameter `{name}`: {reason}");
        let request = proxy.get("/orders").query(name, value);
        proxy.refuses(request, (400, "bad_query", &message));
    }
    proxy.passes(proxy.get("/orders").query("filter", "{a:{$in:[1]}}"));
}

#[test]
fn a_parameter_cannot_be_pushed_past_those_that_express_reads() {
    let proxy = Proxy::new("restify", [open()]);
    let padded = |count| proxy.get(format!("/orders?{}owner=ann", "&".repeat(count)));
    let message = "the query has more than 1000 parameters";
    proxy.refuses(padded(1000), (400, "bad_query", message));
    proxy.passes(padded(999));
}

#[test]
fn a_malformed_body_or_a_repeated_key_is_refused() {
    for dialect in ["restheart", "eve", "restify", "http"] {
        let proxy = checking(dialect);
        let post = |body: &[u8]| proxy.post("/orders").json("").body(body);
        for (body, reason) in [
            (&br#"{"a":"b"#[..], "unterminated string at byte 5"),
            (b"{}{}", "unexpected data after the value at byte 2"),
            (b"{\"a\":\"\xff\"}", "invalid UTF-8 at byte 6"),
            (br#"{"a":"\ud800"}"#, "lone surrogate at byte 6"),
            (br#"{"a":1,"a":2}"#, "duplicate key \"a\" at byte 7"),
            (br#"{"a":1,"\u0061":2}"#, "duplicate key \"a\" at byte 7"),
            (
                br#"[{"b":{"a":1,"a":2}}]"#,
                "duplicate key \"a\" at byte 13",
            ),
        ] {
            let message = format!("the body is not valid JSON: {reason}");
            proxy.refuses(post(body), (400, "bad_body", &message));
        }
        let seen = proxy.passes(post(br#"{ "\u006fwner": "bob", "a": 1.10 }"#));
        assert_eq!(seen.body, br#"{"a":1.10,"owner":"ann"}"#);
    }
}

#[test]
fn a_form_that_repeats_a_field_is_refused_where_that_makes_no_list() {
    let proxy = checking("restheart");
    let (post, fields) = (proxy.post("/orders"), [("a", "1"), ("a", "2")]);
    let refusal = (400, "bad_body", "the form gives `a` more than once");
    proxy.refuses(post.clone().form(&fields), refusal);
    proxy.refuses(post.multipart(&fields, &[]), refusal);
}

#[test]
fn a_body_with_broken_chunks_is_not_forwarded_in_part() {
    let proxy = checking("restheart");
    let request = proxy.post("/orders").header("Transfer-Encoding", "chunked");
    let refusal = (400, "bad_body", "the body ended early");
    proxy.refuses(request.clone().json("2\r\n{}\r\nzz\r\n"), refusal);
    let seen = proxy.passes(request.json("1\r\n{\r\n1\r\n}\r\n0\r\n\r\n"));
    assert_eq!(seen.json(), json!({"owner": "ann"}));
}

#[test]
fn compression_and_other_charsets_carry_nothing_past_a_check() {
    let forged = r#"{"owner":"bob"}"#;
    let mut gzip = GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(forged.as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    let utf16: Vec<u8> = forged.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (compressed, charset) = ("it is compressed", "its charset is not UTF-8");
    for dialect in ["restheart", "http"] {
        let proxy = checking(dialect);
        let typed = |kind| proxy.post("/orders").header("Content-Type", kind);
        let json = || typed("application/json");
        let coded = |coding| json().header("Content-Encoding", coding);
        for (request, reason) in [
            (coded("gzip").body(&*gzip), compressed),
            (coded("identity, br").body(forged), compressed),
            (
                (coded("identity").header("Content-Encoding", "gzip")).body(&*gzip),
                compressed,
            ),
            (
                typed("application/json; charset=utf-16").body(&*utf16),
                charset,
            ),
            (
                typed("application/json;CHARSET=\"UTF-7\"").body(forged),
                charset,
            ),
            (
                typed("application/json; charset=utf-8; charset=utf-7").body(forged),
                charset,
            ),
            (
                json().header("Content-Type", "text/xml").body(forged),
                "it needs exactly one Content-Type",
            ),
        ] {
            let message = format!("the body must be checked, and {reason}");
            proxy.refuses(request, (415, "unsupported_body", &message));
        }
        let message = "the only Transfer-Encoding is `chunked`";
        let request = json().header("Transfer-Encoding", "gzip, chunked");
        proxy.refuses(
            request.body("0\r\n\r\n"),
            (415, "unsupported_body", message),
        );
        let message = "the body is not valid JSON: invalid UTF-8 at byte 0";
        let undeclared = json().body([b"\xff\xfe", &*utf16].concat());
        proxy.refuses(undeclared, (400, "bad_body", message));

        let seen = proxy.passes(typed("application/json; charset=UTF-8").body(forged));
        assert_eq!(seen.json(), json!({"owner": "ann"}));
    }
}
