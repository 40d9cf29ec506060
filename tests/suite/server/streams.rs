//! WebSockets and server-sent events.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::{open, rule};
use crate::support::proxy::Proxy;
use crate::support::refusal::{assert_refusal, no_rule};
use crate::support::{
    Connection, Feed, Gateway, Recorder, Reply, Request, Response, SECRET, Setup, token,
};

const SWITCH: &str = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n";

fn unrestricted() -> Value {
    rule("path('/live')", json!({}))
}

fn masked() -> Value {
    rule("path('/live')", json!({"projectResponse": {"pin": 0}}))
}

fn expiring_soon() -> String {
    token(
        json!({"sub": "ann", "roles": ["user"], "exp": jsonwebtoken::get_current_timestamp() + 4}),
    )
}

fn handshake<'a>(gateway: &'a Gateway, path: &str) -> Request<'a> {
    (gateway.get(path).bearer(&ann()))
        .header("Connection", "keep-alive, Upgrade")
        .header("Upgrade", "websocket")
}

struct Sockets {
    gateway: Gateway,
    upstream: TcpListener,
}

impl Sockets {
    fn new(adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let (upstream, url) = listener();
        let setup =
            before(&[url]).file("policy.json", json!({"acl": [unrestricted()]}).to_string());
        Self {
            gateway: adjust(setup).start(),
            upstream,
        }
    }

    /// The client's end and the upstream's.
    fn open(&self, token: &str) -> (TcpStream, TcpStream) {
        let mut client = patient(TcpStream::connect(address(&self.gateway)).unwrap());
        let request = format!(
            "GET /live HTTP/1.1\r\nHost: api.test\r\nAuthorization: Bearer {token}\r\nConnection: Upgrade\r\n\
             Upgrade: websocket\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
        );
        client.write_all(request.as_bytes()).unwrap();
        let mut server = patient(self.upstream.accept().unwrap().0);
        let asked = read_head(&mut server);
        for line in [
            "Upgrade: websocket",
            "Connection: Upgrade",
            "Sec-WebSocket-Key: dGhl",
            "X-Docgate-User: ann",
        ] {
            assert!(asked.contains(line), "{asked}");
        }
        // The first frame comes in one packet with the head.
        server
            .write_all(&[SWITCH.as_bytes(), b"\x81\x02hi"].concat())
            .unwrap();
        let answer = read_head(&mut client);
        for line in [
            "HTTP/1.1 101",
            "Upgrade: websocket",
            "Connection: Upgrade",
            "Sec-WebSocket-Accept: s3pP",
        ] {
            assert!(answer.contains(line), "{answer}");
        }
        receives(&mut client, b"\x81\x02hi");
        (client, server)
    }
}

#[track_caller]
fn receives(socket: &mut TcpStream, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    socket.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes, expected);
}

#[track_caller]
fn carries(from: &mut TcpStream, to: &mut TcpStream, bytes: &[u8]) {
    from.write_all(bytes).unwrap();
    receives(to, bytes);
}

fn rest(mut socket: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    bytes
}

fn close_frame(code: u16, reason: &str) -> Vec<u8> {
    [
        &[0x88, 2 + reason.len() as u8],
        &code.to_be_bytes()[..],
        reason.as_bytes(),
    ]
    .concat()
}

#[test]
fn a_websocket_carries_frames_both_ways_and_counts_until_it_closes() {
    let sockets = Sockets::new(|setup| setup);
    let (mut client, mut server) = sockets.open(&ann());
    carries(&mut client, &mut server, b"\x81\x81mask\x0c");
    carries(
        &mut server,
        &mut client,
        &[&[0x82, 126, 0x80, 0][..], &[7; 0x8000]].concat(),
    );
    assert_eq!(metric(&sockets.gateway, "requests_under_way"), 1);
    assert_eq!(metric(&sockets.gateway, "connections"), 1);
    drop(server);
    assert_eq!(rest(client), b"");
    eventually(|| {
        metric(&sockets.gateway, "requests_under_way") + metric(&sockets.gateway, "connections")
            == 0
    });
}

#[test]
fn a_websocket_outlives_a_reload_but_not_its_grant() {
    let sockets = Sockets::new(|setup| setup);
    for revoking in [vec![], vec![masked()]] {
        set_rules(&sockets.gateway, &[unrestricted()]);
        let (mut client, mut server) = sockets.open(&ann());
        set_rules(
            &sockets.gateway,
            &[unrestricted(), rule("path('/other')", json!({}))],
        );
        carries(&mut server, &mut client, b"\x81\x01a");
        set_rules(&sockets.gateway, &revoking);
        server.write_all(b"\x81\x06secret").unwrap();
        assert_eq!(rest(client), close_frame(1008, "forbidden"));
    }
}

#[test]
fn a_websocket_closes_when_its_token_expires() {
    let sockets = Sockets::new(|setup| setup);
    let (client, server) = sockets.open(&expiring_soon());
    assert_eq!(rest(client), close_frame(1008, "bad_token"));
    assert_eq!(rest(server), b"");
}

#[test]
fn no_close_frame_is_put_inside_another_frame() {
    let sockets = Sockets::new(|setup| setup);
    let (mut client, mut server) = sockets.open(&ann());
    carries(&mut server, &mut client, b"\x81\x10half");
    set_rules(&sockets.gateway, &[]);
    assert_eq!(rest(client), b"");
}

#[test]
fn a_websocket_has_only_its_own_idle_timeout() {
    let sockets = Sockets::new(|setup| {
        (setup.set("upstream.stream_idle_timeout_ms", 2000))
            .set("upstream.idle_timeout_ms", 100)
            .set("limits.keep_alive_timeout_ms", 100)
    });
    let (mut client, mut server) = sockets.open(&ann());
    for _ in 0..10 {
        sleep(Duration::from_millis(250));
        carries(&mut client, &mut server, b"\x89\x80mask");
    }
    assert_eq!(rest(client), close_frame(1001, "idle"));
}

#[test]
fn a_websocket_is_told_when_the_gateway_stops() {
    let mut sockets = Sockets::new(|setup| setup);
    let (client, _server) = sockets.open(&ann());
    signal(&sockets.gateway, "TERM");
    assert_eq!(rest(client), close_frame(1001, "shutdown"));
    assert_eq!(sockets.gateway.exit_code(), Some(0));
}

#[test]
fn a_websocket_needs_a_rule_with_no_read_limit() {
    let proxy = Proxy::new("http", [masked()]);
    let limited = (
        403,
        "unenforceable",
        "a WebSocket cannot be used when a filter or mask applies",
    );
    proxy.refuses(handshake(&proxy, "/live"), limited);
    proxy.refuses(handshake(&proxy, "/other"), no_rule());
}

#[test]
fn a_declined_handshake_is_an_ordinary_response_and_opens_no_tunnel() {
    let proxy = Proxy::before(
        Recorder::start(|_| Reply::new(426)),
        "http",
        [unrestricted()],
    );
    let mut connection = handshake(&proxy, "/live").open();
    connection.response().expect(426);
    connection.write(format!(
        "GET /other HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\r\n",
        ann()
    ));
    assert_refusal(&connection.response(), no_rule());
    proxy.upstream.only_request();
}

#[test]
fn no_other_upgrade_is_passed_on_or_accepted() {
    let proxy = Proxy::before(Recorder::start(|_| Reply::raw(SWITCH)), "http", [open()]);
    let response = proxy
        .get("/")
        .header("Connection", "Upgrade")
        .header("Upgrade", "h2c")
        .send();
    let message = "the upstream switched to a protocol that was not asked for";
    assert_refusal(&response, (502, "upstream_failed", message));
    assert_eq!(proxy.upstream.only_request().header("upgrade"), None);
}

fn events(rule: Value, adjust: impl FnOnce(Setup) -> Setup) -> (Proxy, Feed) {
    let feed = Feed::default();
    let reply = Reply::new(200)
        .header("Content-Type", "text/event-stream; charset=utf-8")
        .chunks(&feed);
    (
        watched(Recorder::start(move |_| reply.clone()), [rule], adjust),
        feed,
    )
}

fn listen(request: Request, feed: &Feed) -> (Connection, Response) {
    let mut connection = request.open();
    let mut response = connection.head().expect(200);
    feed.send("data: 1\n\n");
    connection.read_until(&mut response, "data: 1");
    (connection, response)
}

#[track_caller]
fn ends(
    proxy: &Proxy,
    (mut connection, mut response): (Connection, Response),
    reason: &str,
) -> String {
    connection.finish(&mut response);
    assert_eq!(
        metric(
            proxy,
            &format!("closed_streams_total{{reason=\"{reason}\"}}")
        ),
        1
    );
    response.expect(200).text()
}

#[test]
fn events_outlive_a_reload_but_not_their_grant() {
    let (proxy, feed) = events(unrestricted(), |setup| setup);
    let (mut connection, mut response) = listen(proxy.get("/live").bearer(&ann()), &feed);
    set_rules(&proxy, &[open()]);
    feed.send("data: 2\n\n");
    connection.read_until(&mut response, "data: 2");
    set_rules(&proxy, &[masked()]);
    feed.send("data: 3\n\n");
    assert_eq!(
        ends(&proxy, (connection, response), "forbidden"),
        "data: 1\n\ndata: 2\n\n"
    );
}

#[test]
fn events_end_with_their_token_even_if_it_is_not_forwarded() {
    let (proxy, feed) = events(unrestricted(), |setup| {
        setup.set("upstream.forward_token", false)
    });
    let stream = listen(proxy.get("/live").bearer(&expiring_soon()), &feed);
    ends(&proxy, stream, "bad_token");
}

#[test]
fn events_opened_with_a_token_do_not_go_on_as_anonymous_ones() {
    let (proxy, _feed) = events(open(), |setup| setup);
    let request = proxy.get("/live").bearer(&expiring_soon());
    let mut connection = request.header("Connection", "authorization").open();
    let response = connection.head();
    ends(&proxy, (connection, response), "bad_token");
}

#[test]
fn events_end_with_their_tokens_key() {
    let (proxy, feed) = events(unrestricted(), |setup| setup);
    let stream = listen(proxy.get("/live").bearer(&ann()), &feed);
    edit_config(&proxy, SECRET, &SECRET.to_uppercase());
    ends(&proxy, stream, "bad_token");
}

#[test]
fn events_that_a_body_opened_end_with_the_policy_that_read_it() {
    let by_body = rule("bson-request-contains(topic)", json!({}));
    let (proxy, feed) = events(by_body.clone(), |setup| setup);
    let stream = listen(
        proxy.post("/live").bearer(&ann()).json(json!({"topic": 1})),
        &feed,
    );
    set_rules(&proxy, &[by_body]);
    ends(&proxy, stream, "forbidden");
}

#[test]
fn events_have_only_their_own_idle_timeout() {
    let (proxy, feed) = events(unrestricted(), |setup| {
        (setup.set("upstream.stream_idle_timeout_ms", 2000))
            .set("upstream.idle_timeout_ms", 100)
            .set("limits.keep_alive_timeout_ms", 100)
    });
    let stream = listen(proxy.get("/live").bearer(&ann()), &feed);
    sleep(Duration::from_millis(400));
    feed.send("data: 2\n\n");
    assert_eq!(ends(&proxy, stream, "idle"), "data: 1\n\ndata: 2\n\n");
}

#[test]
fn events_under_a_read_limit_are_refused_before_the_first() {
    let (proxy, _feed) = events(masked(), |setup| setup);
    let message = "an event stream cannot be passed when a filter or mask applies";
    assert_refusal(
        &proxy.get("/live").bearer(&ann()).send(),
        (502, "unmaskable", message),
    );
}
