//! HTTP/2 from clients that know that it is served. `tls` has its negotiation.

use std::io::{Read, Write};

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use http::Request;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::client::conn::http2::SendRequest;
use serde_json::json;

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::{open, rule};
use crate::support::proxy::Proxy;
use crate::support::{Recorder, Reply};

async fn connect(proxy: &Proxy) -> SendRequest<Body> {
    http2(
        tokio::net::TcpStream::connect(address(proxy))
            .await
            .unwrap(),
    )
    .await
}

#[test]
fn a_request_is_decided_stamped_and_masked_as_on_http1() {
    let limits = json!({"mergeRequest": {"owner": "@user._id"}, "projectResponse": {"pin": 0}});
    let proxy = watched(
        Recorder::answering(r#"{"a":1,"pin":2}"#),
        [rule("path('/orders')", limits)],
        |setup| setup,
    );
    run(async {
        let mut sender = connect(&proxy).await;
        let mut post = async |path: &str| {
            let request = Request::post(format!("http://api.test:81{path}"))
                .header("authorization", format!("Bearer {}", ann()))
                .header("content-type", "application/json")
                .header("cookie", "a=1")
                .header("cookie", "b=2");
            let response = sender.send_request(request.body(body(r#"{"owner":"bob"}"#)).unwrap());
            status_and_json(response.await.unwrap()).await
        };
        assert_eq!(post("/orders?x=%7b").await, (200, json!({"a": 1})));
        assert_eq!(post("/users").await.0, 403);
    });
    let arrived = proxy.upstream.only_request();
    assert_eq!(arrived.target, "/orders?x=%7b");
    assert_eq!(arrived.json(), json!({"owner": "ann"}));
    assert_eq!(arrived.header("cookie"), Some("a=1; b=2"));
    assert_eq!(arrived.header("x-forwarded-host"), Some("api.test:81"));
}

#[test]
fn limits_hold_and_ambiguous_heads_are_refused() {
    let proxy = plain(|setup| {
        setup
            .set("limits.url_bytes", 100)
            .set("limits.header_bytes", 2000)
    });
    let get = |path: &str| Request::get(format!("http://api.test{path}"));
    let many = (0..101).fold(get("/"), |request, number| {
        request.header(format!("x{number}"), "1")
    });
    run(async {
        let mut sender = connect(&proxy).await;
        for (request, status, message) in [
            (
                get(&"/a".repeat(51)),
                414,
                "the URL is longer than 100 bytes",
            ),
            (
                get("/").header("x", "a".repeat(2000)),
                431,
                "the headers are larger than 2000 bytes",
            ),
            (many, 431, "there are more than 100 headers"),
            (
                get("/").header("host", "other.test"),
                400,
                "Host and :authority differ",
            ),
            (
                get("/").header("x-role", "admin "),
                400,
                "the header `x-role` starts or ends with white space",
            ),
            (get("/a/../b"), 400, "the path has a dot segment"),
        ] {
            let response = sender
                .send_request(request.body(body("")).unwrap())
                .await
                .unwrap();
            let (found, error) = status_and_json(response).await;
            assert_eq!(
                (found, &error["error"]["message"]),
                (status, &json!(message))
            );
        }
    });
    assert!(proxy.upstream.requests().is_empty());
}

#[test]
fn as_many_headers_as_a_map_can_hold_are_refused_in_either_mode() {
    for mode in ["enforce", "shadow"] {
        let proxy = plain(|setup| setup.set("limits.header_bytes", 1 << 20).set("mode", mode));
        // The client adds `Content-Length`.
        let full = (1..24_576).fold(Request::post("http://api.test/"), |request, number| {
            request.header(format!("{number:x}"), "")
        });
        let (status, error) = run(async {
            let response = connect(&proxy)
                .await
                .send_request(full.body(body("")).unwrap());
            status_and_json(response.await.unwrap()).await
        });
        let message = error["error"]["message"].as_str();
        assert_eq!(
            (status, message),
            (431, Some("there are more than 100 headers"))
        );
        assert!(proxy.upstream.requests().is_empty());
    }
}

#[test]
fn a_stream_that_is_never_read_is_given_up_and_its_connection_goes_on() {
    let upstream = Recorder::start(|request| match request.path() {
        "/large" => Reply::new(200).body(vec![b'x'; 4 << 20]),
        _ => Reply::json(200, "{}"),
    });
    let proxy = watched(upstream, [open()], |setup| {
        setup.set("limits.body_timeout_ms", 1000)
    });
    run(async {
        let mut sender = connect(&proxy).await;
        let mut get = async |path: &str| {
            let request = Request::get(format!("http://api.test{path}")).body(body(""));
            sender.send_request(request.unwrap()).await.unwrap()
        };
        let stalled = get("/large").await;
        eventually(|| metric(&proxy, "requests_under_way") == 0);
        assert!(stalled.into_body().collect().await.is_err());
        assert_eq!(metric(&proxy, "cut_off_responses_total"), 1);
        let read = get("/large").await.into_body().collect().await.unwrap();
        assert_eq!(read.to_bytes().len(), 4 << 20);
    });
}

#[test]
fn an_upload_that_is_reset_never_looks_whole_to_the_upstream() {
    let (upstream, url) = listener();
    let gateway = before(&[url]).start();
    run(async {
        let mut sender = http2(
            tokio::net::TcpStream::connect(address(&gateway))
                .await
                .unwrap(),
        )
        .await;
        let (reset, was_reset) = tokio::sync::oneshot::channel::<()>();
        let start = stream::iter([Ok(Frame::data(Bytes::from("start")))]);
        let end = stream::once(async { Err(std::io::Error::other(was_reset.await.unwrap_err())) });
        let upload = BodyExt::boxed(StreamBody::new(start.chain(end)));
        let response = sender.send_request(Request::post("http://api.test/").body(upload).unwrap());

        let mut socket = patient(upstream.accept().unwrap().0);
        read_head(&mut socket);
        drop(reset);
        assert!(response.await.is_err());
        let mut arrived = String::new();
        socket.read_to_string(&mut arrived).unwrap();
        assert!(!arrived.ends_with("0\r\n\r\n"), "{arrived:?}");
    });
}

#[test]
fn a_connection_with_no_streams_is_closed() {
    let proxy = plain(|setup| {
        setup
            .set("limits.keep_alive_timeout_ms", 200)
            .set("limits.header_timeout_ms", 1500)
    });
    run(async {
        let mut sender = connect(&proxy).await;
        let request = Request::get("http://api.test/").body(body("")).unwrap();
        assert_eq!(sender.send_request(request).await.unwrap().status(), 200);
        eventually(|| sender.is_closed());
    });
    let mut silent = patient(std::net::TcpStream::connect(address(&proxy)).unwrap());
    silent.write_all(b"PRI * HTTP/2.0\r\n").unwrap();
    silent.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn a_connection_that_idles_after_an_upload_is_charged_only_for_its_state() {
    let proxy = watched(Recorder::answering("{}"), [open()], |setup| setup);
    run(async {
        let mut idle = Vec::new();
        for _ in 0..10 {
            let mut sender = connect(&proxy).await;
            let request = Request::put("http://api.test/").body(body(vec![b'x'; 1 << 20]));
            let response = sender.send_request(request.unwrap()).await.unwrap();
            assert_eq!(response.status(), 200);
            response.into_body().collect().await.unwrap();
            idle.push(sender);
        }
        eventually(|| metric(&proxy, "connection_bytes") < 10 * (64 << 10));
    });
}
