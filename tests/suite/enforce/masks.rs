//! Masks on responses as they come: in pieces, compressed, or broken.

use async_compression::tokio::bufread::{BrotliEncoder, ZlibEncoder};
use futures_util::FutureExt;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::support::gzip;
use crate::support::policies::public;
use crate::support::proxy::Proxy;
use crate::support::refusal::assert_refusal;
use crate::support::{Feed, Recorder, Reply};

const SENT: &str = r#"[ {"z": 1.10, "pin": "}\"", "a": [1e400, -0, 12345678901234567890123],
    "\u00e9": "é\/\ud83d\ude00", "p\u0069n": {"x": [1]}, "card": [{"cvc": 1, "n": 2}]} ]"#;
const MASKED: &str = r#"[{"z":1.10,"a":[1e400,-0,12345678901234567890123],"\u00e9":"é\/\ud83d\ude00","card":[{"n":2}]}]"#;

fn masking(reply: Reply) -> Proxy {
    projecting(reply, json!({"pin": 0, "card.cvc": 0}))
}

fn projecting(reply: Reply, projection: Value) -> Proxy {
    let rules = [public(json!({"projectResponse": projection}))];
    Proxy::before(Recorder::start(move |_| reply.clone()), "restheart", rules)
}

#[test]
fn numbers_order_and_escapes_stay_as_sent_wherever_the_chunks_end() {
    let feed = Feed::default();
    let proxy = masking(Reply::new(200).chunks(&feed));
    for size in [1, 2, 3, 7, SENT.len()] {
        SENT.as_bytes().chunks(size).for_each(|c| feed.send(c));
        feed.end();
        assert_eq!(proxy.get("/orders").send().expect(200).text(), MASKED);
    }
}

#[test]
fn an_including_projection_shows_exactly_what_it_lists() {
    let sent = json!([{"_id": 1, "a": 2, "b": {"c": 3, "d": 4}}]);
    let proxy = projecting(Reply::json(200, sent), json!({"a": 1, "b.c": 1}));
    let shown = proxy.get("/orders").send().json();
    assert_eq!(shown, json!([{"a": 2, "b": {"c": 3}}]));
}

#[test]
fn a_masked_response_reaches_the_client_while_the_upstream_holds_back_its_end() {
    let feed = Feed::default();
    let proxy = masking(Reply::new(200).chunks(&feed));
    feed.send(r#"[{"a":"one","p"#);
    let mut connection = proxy.get("/orders").open();
    let mut response = connection.head();
    connection.read_until(&mut response, "one");
    feed.send(r#"in":"secret"},{"a":"two"#);
    connection.read_until(&mut response, "two");
    feed.send(r#""}]"#);
    feed.end();
    connection.finish(&mut response);
    assert_eq!(response.expect(200).text(), r#"[{"a":"one"},{"a":"two"}]"#);
}

#[test]
fn no_header_describes_the_unmasked_body_or_invites_a_shared_cache() {
    let revealing = ["ETag", "Content-MD5", "Last-Modified", "Link", "Expires"];
    let reply = Reply::json(200, SENT).header("Cache-Control", "public, max-age=60");
    let proxy = masking((revealing.iter()).fold(reply, |reply, name| reply.header(name, "x")));
    for method in ["GET", "HEAD"] {
        let request = proxy.request(method, "/orders");
        let response = request.header("Range", "bytes=9-").send().expect(200);
        let length = response.header("content-length");
        assert!(length.is_none_or(|length| length == MASKED.len().to_string()));
        assert_eq!(response.header("cache-control"), Some("private, no-cache"));
        assert!(response.headers.lists("vary", "authorization"));
        assert_eq!(revealing.map(|name| response.header(name)), [None; 5]);
    }
    let seen = proxy.upstream.requests();
    assert!(seen.iter().all(|request| !request.headers.has("range")));
}

#[test]
fn a_compressed_response_is_masked() {
    let (sent, (start, end)) = (SENT.as_bytes(), SENT.as_bytes().split_at(20));
    for (coding, bytes) in [
        ("gzip", gzip(sent)),
        ("X-GZIP", gzip(sent)),
        ("gzip", [gzip(start), gzip(end)].concat()),
        ("deflate", read_all(ZlibEncoder::new(sent))),
        ("br", read_all(BrotliEncoder::new(sent))),
        ("identity", sent.to_vec()),
    ] {
        let feed = Feed::default();
        bytes.chunks(5).for_each(|chunk| feed.send(chunk));
        feed.end();
        let proxy = masking(encoded(coding).chunks(&feed));
        let request = proxy.get("/orders").header("Accept-Encoding", "zstd, gzip");
        let response = request.send().expect(200);
        assert_eq!(response.text(), MASKED, "{coding}");
        assert_eq!(response.header("content-encoding"), None);
        let asked = proxy.upstream.only_request();
        assert_eq!(asked.header("accept-encoding"), Some("identity"));
    }
}

#[test]
fn a_response_that_cannot_be_masked_is_a_502() {
    let unknown = "the upstream's response is compressed in a way that the gateway cannot read";
    let cannot = |why| format!("the upstream's response cannot be masked: the response {why}");
    let malformed = cannot("is not well-formed JSON: unexpected character");
    let not_json = cannot("has an unknown layout: expected an array or an object");
    let twice = gzip(&gzip(SENT.as_bytes()));
    for (reply, message) in [
        (encoded("zstd").body(SENT), unknown),
        (encoded("gzip, gzip").body(twice), unknown),
        (Reply::new(200).body("<pin>1</pin>"), &not_json),
        (Reply::json(200, "[{'pin':1}]"), &malformed),
        (Reply::new(200).body(gzip(SENT.as_bytes())), &not_json),
        (
            Reply::json(200, r#"["pin"]"#),
            &cannot("has an unknown layout: expected a document"),
        ),
        (
            Reply::json(206, r#"[{"a":1}]"#),
            "the upstream sent part of a response",
        ),
    ] {
        let response = masking(reply).get("/orders").send();
        assert_refusal(&response, (502, "unmaskable", message));
    }
    assert_refusal(
        &masking(encoded("gzip").body(SENT)).get("/orders").send(),
        (502, "upstream_failed", "the upstream's response broke off"),
    );
}

#[test]
fn a_response_that_goes_wrong_under_way_is_cut_off() {
    let start = br#"[{"a":"one"}"#;
    for (coding, start, rest) in [
        ("identity", start.into(), br#",{'pin':"secret"}]"#.into()),
        ("identity", start.into(), br#",{"pin":"secret""#.into()),
        ("gzip", gzip(start), br#",{"a":"secret"}]"#.into()),
        ("gzip", gzip(start), gzip(br#",["secret"]]"#)),
    ] {
        let feed = Feed::default();
        let proxy = masking(encoded(coding).chunks(&feed));
        feed.send(start);
        let mut connection = proxy.get("/orders").open();
        let mut response = connection.head();
        connection.read_until(&mut response, "one");
        feed.send(rest);
        feed.end();
        connection.finish(&mut response);
        assert!(response.cut_off, "{response:?}");
        assert!(!response.text().contains("secret"), "{response:?}");
        proxy.stderr().wait_for("the response was cut off");
    }
}

fn encoded(coding: &str) -> Reply {
    Reply::new(200).header("Content-Encoding", coding)
}

fn read_all(mut encoder: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut bytes = Vec::new();
    let read = encoder.read_to_end(&mut bytes).now_or_never();
    read.expect("a slice never makes a reader wait").unwrap();
    bytes
}
