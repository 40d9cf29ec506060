//! Slow upstreams and slow clients, and whose fault each is taken to be.

use std::io::Write;
use std::thread::{self, sleep};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::{open, public, rule};
use crate::support::proxy::Proxy;
use crate::support::refusal::{assert_refusal, no_token};
use crate::support::{Feed, Recorder, Reply, Request};

const TIMED_OUT: (u16, &str, &str) = (
    504,
    "upstream_timeout",
    "the upstream did not answer in time",
);
const TOO_SLOW: (u16, &str, &str) = (408, "request_timeout", "the body came too slowly");

fn stamping() -> Value {
    public(json!({"mergeRequest": {"seen": true}}))
}

fn upload(proxy: &Proxy, length: usize) -> Request<'_> {
    (proxy.post("/").header("Content-Type", "application/json"))
        .header("Content-Length", &length.to_string())
}

fn upstream_failures(proxy: &Proxy) -> u64 {
    let host = proxy.upstream.url().replace("http://", "");
    metric(
        proxy,
        &format!("upstream_failures_total{{upstream=\"/\",replica=\"{host}\"}}"),
    )
}

#[test]
fn a_connection_that_is_not_made_in_time_is_a_504() {
    let (_never_shakes_hands, url) = listener();
    let authority = rcgen::generate_simple_self_signed(["ca".to_owned()]).unwrap();
    let gateway = before(&[url.replace("http", "https")])
        .file("ca.pem", authority.cert.pem())
        .set("upstream.tls.ca_file", "ca.pem")
        .set("upstream.connect_timeout_ms", 100)
        .start();
    assert_refusal(&gateway.post("/").send(), TIMED_OUT);
    gateway
        .stderr()
        .wait_for("no connection within `connect_timeout_ms`");
}

#[test]
fn the_response_timeout_does_not_count_a_long_upload() {
    let proxy = plain(|setup| setup.set("upstream.response_timeout_ms", 1000));
    let mut connection = upload(&proxy, 2).body("{").open();
    sleep(Duration::from_millis(2200));
    connection.write("}");
    connection.response().expect(200);
}

#[test]
fn the_response_timeout_runs_after_an_upload_and_while_one_is_not_taken() {
    let (_never_reads, url) = listener();
    let gateway = before(&[url])
        .set("upstream.response_timeout_ms", 300)
        .start();
    for size in [10, 32 << 20] {
        assert_refusal(&gateway.post("/").body(vec![0; size]).send(), TIMED_OUT);
    }
    eventually(|| metric(&gateway, "requests_under_way") == 0);
}

#[test]
fn an_upstream_that_stalls_in_a_body_is_given_up() {
    for (rule, is_held) in [
        (open(), false),
        (public(json!({"projectResponse": {"pin": 0}})), true),
    ] {
        let feed = Feed::default();
        let reply = Reply::new(200).chunks(&feed);
        let proxy = watched(Recorder::start(move |_| reply.clone()), [rule], |setup| {
            setup.set("upstream.idle_timeout_ms", 300)
        });
        let response = proxy.get("/").send();
        match is_held {
            true => assert_refusal(&response, TIMED_OUT),
            false => assert!(response.status == 200 && response.cut_off, "{response:?}"),
        }
    }
}

#[test]
fn a_client_that_stalls_or_trickles_in_a_body_gets_408_and_the_upstream_no_blame() {
    for rule in [open(), stamping()] {
        let proxy = watched(Recorder::answering("{}"), [rule], |setup| {
            setup.set("limits.body_timeout_ms", 300)
        });
        assert_refusal(&upload(&proxy, 100).body("{").send(), TOO_SLOW);
        let mut trickle = upload(&proxy, 12).body("{").open();
        for byte in b"          }" {
            sleep(Duration::from_millis(100));
            trickle.write([*byte]);
        }
        assert_refusal(&trickle.response(), TOO_SLOW);
        assert_clients_fault(&proxy);
    }
}

#[test]
fn a_broken_upload_is_the_clients_fault() {
    let proxy = plain(|setup| setup);
    let response = proxy
        .post("/")
        .header("Transfer-Encoding", "chunked")
        .body("1\r\na\r\nzz\r\n")
        .send();
    assert_refusal(&response, (400, "bad_body", "the body ended early"));
    assert_clients_fault(&proxy);
}

#[test]
fn a_client_that_never_finishes_a_head_is_dropped() {
    let proxy = plain(|setup| setup.set("limits.header_timeout_ms", 300));
    for start in ["", "P", "GET / HTTP/1.1\r\nHost: a\r\n"] {
        let mut connection = proxy.connect();
        connection.write(start);
        assert!(connection.try_head().is_none());
    }
    let mut trickle = proxy.connect();
    trickle.write("GET / HTTP/1.1\r\nX: ");
    eventually(|| !trickle.write("a"));
}

#[test]
fn an_idle_connection_is_closed_but_one_that_waits_for_the_upstream_is_not() {
    let slow = Recorder::start(|_| {
        sleep(Duration::from_millis(1500));
        Reply::new(204)
    });
    let proxy = watched(slow, [open()], |setup| {
        setup
            .set("limits.header_timeout_ms", 1000)
            .set("limits.keep_alive_timeout_ms", 200)
    });
    let mut connection = proxy.get("/").open();
    connection.response().expect(204);
    assert!(connection.try_head().is_none());
}

#[test]
fn a_client_that_does_not_read_is_dropped_and_frees_the_upstream() {
    let (upstream, url) = listener();
    let gateway = before(&[url]).set("limits.body_timeout_ms", 300).start();
    let _unread = gateway.get("/").open();
    let mut socket = patient(upstream.accept().unwrap().0);
    read_head(&mut socket);
    socket
        .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")
        .unwrap();
    let error = (0..1000).find_map(|_| socket.write_all(&[0; 1 << 16]).err());
    assert_ne!(
        error.expect("the gateway does not buffer 64 MB").kind(),
        std::io::ErrorKind::WouldBlock
    );
    eventually(|| metric(&gateway, "connections") == 0);
}

#[test]
fn only_an_allowed_upload_is_told_to_continue() {
    let proxy = Proxy::new("http", [rule("true", json!({}))]);
    let request = upload(&proxy, 2).header("Expect", "100-continue");
    assert_refusal(&request.clone().open().response(), no_token());
    let mut connection = request.bearer(&ann()).open();
    connection.head().expect(100);
    connection.write("{}");
    connection.response().expect(200);
    assert_eq!(proxy.upstream.only_request().body, b"{}");
}

#[test]
fn a_client_that_sends_a_whole_refused_upload_still_gets_the_answer() {
    let proxy = Proxy::new("http", [rule("true", json!({}))]);
    let mut connection = upload(&proxy, 16 << 20).open();
    assert!(connection.write(vec![b' '; 16 << 20]));
    assert_refusal(&connection.response(), no_token());
}

#[test]
fn an_upstreams_early_refusal_of_an_upload_reaches_the_client() {
    let (upstream, url) = listener();
    let gateway = before(&[url]).start();
    let refusing = thread::spawn(move || {
        let mut socket = upstream.accept().unwrap().0;
        read_head(&mut socket);
        socket
            .write_all(b"HTTP/1.1 413 No\r\nContent-Length: 3\r\n\r\nbig")
            .unwrap();
        socket
    });
    let response = gateway
        .post("/")
        .header("Content-Length", "1000000")
        .body("start")
        .send();
    assert_eq!(response.expect(413).text(), "big");
    refusing.join().unwrap();
}

/// No whole request reached the upstream, and it is not blamed.
#[track_caller]
fn assert_clients_fault(proxy: &Proxy) {
    let arrived = proxy.upstream.requests();
    assert!(arrived.iter().all(|request| request.cut_off));
    assert_eq!(upstream_failures(proxy), 0);
}
