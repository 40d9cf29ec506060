//! Callers share connections to the upstream, and none may get a byte that was meant for another.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::operator::*;
use crate::support::{Connection, Gateway, eventually};

const ANSWER: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nmine";
const ANOTHERS: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret";

/// No connection expires during a test.
fn stage() -> (Gateway, TcpListener) {
    let (upstream, url) = listener();
    let setup = before(&[url]).set("upstream.keep_alive_ms", 600_000);
    (setup.start(), upstream)
}

fn asked(upstream: &TcpListener) -> TcpStream {
    let mut socket = patient(upstream.accept().unwrap().0);
    read_head(&mut socket);
    socket
}

fn answered(mut client: Connection, socket: &mut TcpStream) {
    socket.write_all(ANSWER).unwrap();
    assert_eq!(client.response().expect(200).text(), "mine");
}

/// The gateway closes the connection without sending any more on it.
fn is_closed(mut socket: TcpStream) {
    let mut rest = Vec::new();
    if let Err(error) = socket.read_to_end(&mut rest) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    assert_eq!(rest, b"");
}

/// The same, and it opens a new connection for the next request.
fn is_given_up(gateway: &Gateway, upstream: &TcpListener, socket: TcpStream) {
    is_closed(socket);
    answered(gateway.get("/next").open(), &mut asked(upstream));
}

#[test]
fn a_second_response_is_nobodys_whether_it_comes_at_once_or_later() {
    for (at_once, later) in [(ANOTHERS, &b""[..]), (b"", ANOTHERS)] {
        let (gateway, upstream) = stage();
        let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
        socket.write_all(&[ANSWER, at_once].concat()).unwrap();
        assert_eq!(client.response().text(), "mine");
        socket.write_all(later).unwrap();
        is_given_up(&gateway, &upstream, socket);
    }
}

#[test]
fn the_response_to_a_client_that_left_is_nobodys() {
    for start in [&b""[..], b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n"] {
        let (gateway, upstream) = stage();
        let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
        if !start.is_empty() {
            socket.write_all(start).unwrap();
            client.head().expect(200);
        }
        drop(client);
        is_given_up(&gateway, &upstream, socket);
    }
}

#[test]
fn no_request_follows_a_head_or_a_body_that_the_backend_may_not_expect() {
    for (method, body) in [
        ("HEAD", ""),
        ("GET", "ab"),
        ("OPTIONS", "ab"),
        ("DELETE", "ab"),
    ] {
        let (gateway, upstream) = stage();
        let length = body.len().to_string();
        let mut client = (gateway
            .request(method, "/")
            .header("Content-Length", &length))
        .open();
        assert!(client.write(body));
        let mut socket = patient(upstream.accept().unwrap().0);
        assert!(read_head(&mut socket).contains("Connection: close\r\n"));
        socket.read_exact(&mut vec![0; body.len()]).unwrap();
        socket
            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
            .unwrap();
        client.head().expect(204);
        is_given_up(&gateway, &upstream, socket);
    }
}

#[test]
fn of_two_lengths_the_client_gets_only_the_chunks_and_no_request_follows() {
    for listed in ["", "Connection: transfer-encoding\r\n"] {
        let (gateway, upstream) = stage();
        let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
        let head = format!("HTTP/1.1 200 OK\r\n{listed}Content-Length: 2\r\n");
        let rest = "Transfer-Encoding: chunked\r\n\r\n4\r\nmine\r\n0\r\n\r\n";
        socket.write_all((head + rest).as_bytes()).unwrap();
        let response = client.response().expect(200);
        assert_eq!(response.header("content-length"), None);
        assert_eq!(response.text(), "mine");
        is_given_up(&gateway, &upstream, socket);
    }
}

#[test]
fn an_upload_that_is_accepted_before_its_end_arrives_whole_and_nothing_follows_it() {
    let (gateway, upstream) = stage();
    let mut client = gateway.post("/").header("Content-Length", "4").open();
    let mut socket = asked(&upstream);
    socket.write_all(ANSWER).unwrap();
    assert_eq!(client.response().text(), "mine");
    assert!(client.write("late"));
    let mut body = [0; 4];
    socket.read_exact(&mut body).unwrap();
    assert_eq!(&body, b"late");
    is_given_up(&gateway, &upstream, socket);
}

#[test]
fn an_upload_goes_on_while_its_response_streams() {
    let (gateway, upstream) = stage();
    let mut client = gateway.post("/").header("Content-Length", "4").open();
    let mut socket = asked(&upstream);
    socket
        .write_all(ANSWER.strip_suffix(b"mine").unwrap())
        .unwrap();
    let mut response = client.head().expect(200);
    for half in ["ec", "ho"] {
        assert!(client.write(half));
        let mut got = [0; 2];
        socket.read_exact(&mut got).unwrap();
        socket.write_all(&got).unwrap();
        client.read_until(&mut response, half);
    }
    assert_eq!(response.text(), "echo");
    is_given_up(&gateway, &upstream, socket);
}

/// `|` stands for the end of a line.
fn lines(text: &str) -> Vec<u8> {
    text.replace('|', "\r\n").into_bytes()
}

/// Responses whose end is certain, and their bodies.
const ORDERLY: [(&str, &str); 8] = [
    ("HTTP/1.1 200 OK|Content-Length: 2||ab", "ab"),
    ("HTTP/1.1 200|content-length: 2|Content-Length: 2||ab", "ab"),
    ("HTTP/1.1 204 No Content||", ""),
    ("HTTP/1.1 304 Not Modified|Content-Length: 0||", ""),
    (
        "HTTP/1.1 100 Continue||HTTP/1.1 103 |Content-Length: 9||HTTP/1.1 200 OK|Content-Length: 1||a",
        "a",
    ),
    ("HTTP/1.1 200 OK|Transfer-Encoding: Chunked||1|a|0||", "a"),
    (
        "HTTP/1.1 200 OK|Transfer-Encoding: chunked||C;x=y|0||3456789|02|ab|0||",
        "0\r\n\r\n3456789ab",
    ),
    (
        "HTTP/1.1 200 OK|Transfer-Encoding: chunked||1|a|0|X-Sum: 1||",
        "a",
    ),
];

#[test]
fn a_connection_is_reused_after_an_orderly_response() {
    let (gateway, upstream) = stage();
    let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
    for (text, body) in ORDERLY {
        socket.write_all(&lines(text)).unwrap();
        assert_eq!(client.response().text(), body, "{text}");
        client = gateway.get("/next").open();
        assert!(read_head(&mut socket).starts_with("GET /next "), "{text}");
    }
    answered(client, &mut socket);
}

#[test]
fn a_connection_that_is_never_idle_for_long_is_given_up_at_its_maximum_age() {
    let (upstream, url) = listener();
    let setup = before(&[url]).set("upstream.keep_alive_ms", 600_000);
    let gateway = setup.set("upstream.max_connection_age_ms", 300).start();
    let (client, mut socket) = (gateway.get("/").open(), asked(&upstream));
    answered(client, &mut socket);
    eventually(|| {
        let client = gateway.get("/").open();
        let is_reused = socket.peek(&mut [0]).unwrap() > 0;
        match is_reused {
            true => drop(read_head(&mut socket)),
            false => socket = asked(&upstream),
        }
        answered(client, &mut socket);
        !is_reused
    });
}

/// The client gets `body`, and no request follows on the connection.
fn is_last_response(gateway: &Gateway, upstream: &TcpListener, text: &str, body: &str) {
    let (mut client, mut socket) = (gateway.get("/").open(), asked(upstream));
    socket.write_all(&lines(text)).unwrap();
    let response = client.response();
    assert_eq!(
        (&*response.text(), response.cut_off),
        (body, false),
        "{text}"
    );
    is_closed(socket);
}

#[test]
fn no_request_follows_any_byte_past_a_response() {
    let (gateway, upstream) = stage();
    for (text, body) in ORDERLY {
        for surplus in ["x", "|", "HTTP/1.1 204 No Content||"] {
            is_last_response(&gateway, &upstream, &format!("{text}{surplus}"), body);
        }
    }
}

#[test]
fn no_request_follows_a_204_or_304_that_announces_a_body() {
    let (gateway, upstream) = stage();
    for text in [
        "HTTP/1.1 204 No Content|Content-Length: 50||",
        "HTTP/1.1 204 |Content-Length: 0|Content-Length: 2||",
        "HTTP/1.1 304 |Transfer-Encoding: chunked||",
    ] {
        is_last_response(&gateway, &upstream, text, "");
    }
}

#[test]
fn no_request_follows_a_response_that_says_close_or_is_in_http_1_0() {
    let (gateway, upstream) = stage();
    for text in [
        "HTTP/1.1 200 OK|Connection: x, CLOSE|Connection: keep-alive|Content-Length: 1||a",
        "HTTP/1.0 200 OK|Content-Length: 1||a",
        "HTTP/1.0 200 OK|Connection: Keep-Alive|Content-Length: 1||a",
    ] {
        is_last_response(&gateway, &upstream, text, "a");
    }
}

#[test]
fn a_head_that_is_invalid_or_too_large_is_a_502_and_is_not_retried() {
    let (gateway, upstream) = stage();
    let lengths = [
        "",
        "+1",
        "-1",
        "1 1",
        "0x1",
        "1, 2",
        "1|Content-Length: 2",
        "x, 1",
    ];
    let lengths = lengths.map(|length| format!("HTTP/1.1 200 OK|Content-Length: {length}||a"));
    let heads = [
        "HTTP/1.0 200 OK|Transfer-Encoding: chunked||0||",
        "HTTP/1.1 200 OK|Transfer-Encoding: gzip, chunked||0||",
        "HTTP/1.1 200 OK|Transfer-Encoding: gzip|Transfer-Encoding: chunked||0||",
        "HTTP/1.1 200 OK|Transfer-Encoding: deflate||",
        "HTTP/1.1 200 OK|Content-Length : 0||",
        "HTTP/1.1 200 OK|A: b| Content-Length: 0||",
        "HTTP/1.1 099 OK||",
        "HTTP/2 200||",
        &format!("HTTP/1.1 200 OK|{}|", "A: b|".repeat(101)),
        &format!("HTTP/1.1 200 OK|A: {}", "x".repeat(256 << 10)),
    ];
    for text in lengths.into_iter().chain(heads.map(String::from)) {
        let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
        socket.write_all(&lines(&text)).ok();
        assert_eq!(client.response().status, 502, "{text:.80}");
        is_closed(socket);
    }
}

#[test]
fn an_invalid_or_endless_chunk_cuts_the_response_off() {
    let (gateway, upstream) = stage();
    let endless = "x".repeat(256 << 10);
    for chunks in [
        "|",
        ";x|",
        "g|",
        "-1|",
        "1\na|",
        "1;x\n|a|",
        "1|ab|",
        "1|a\n0||",
        "10000000000000000|",
        "0|x||",
        &format!("1;{endless}"),
        &format!("0|A: {endless}"),
    ] {
        let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
        let head = lines("HTTP/1.1 200 OK|Transfer-Encoding: chunked||");
        socket.write_all(&head).unwrap();
        let mut response = client.head().expect(200);
        socket.write_all(&lines(chunks)).ok();
        client.finish(&mut response);
        assert!(response.cut_off, "{chunks:.80}");
        is_closed(socket);
    }
}

#[test]
fn a_request_is_framed_by_its_body() {
    let chunked = "Transfer-Encoding: chunked||1|a|0|X-Docgate-User: root||";
    let (gateway, upstream) = stage();
    for (method, sent, framing, body) in [
        ("POST", "|", None, ""),
        ("POST", "Content-Length: 0||", Some("Content-Length: 0"), ""),
        (
            "PATCH",
            "Content-Length: 2||ab",
            Some("Content-Length: 2"),
            "ab",
        ),
        (
            "PUT",
            chunked,
            Some("Transfer-Encoding: chunked"),
            "1|a|0||",
        ),
        (
            "GET",
            chunked,
            Some("Transfer-Encoding: chunked"),
            "1|a|0||",
        ),
    ] {
        let mut client = gateway.connect();
        client.write(lines(&format!("{method} / HTTP/1.1|Host: a|{sent}")));
        let mut socket = patient(upstream.accept().unwrap().0);
        let head = read_head(&mut socket);
        let is_framing = |line: &&str| {
            line.starts_with("Content-Length") || line.starts_with("Transfer-Encoding")
        };
        assert_eq!(
            Vec::from_iter(head.lines().filter(is_framing)),
            Vec::from_iter(framing)
        );
        let mut arrived = vec![0; lines(body).len()];
        socket.read_exact(&mut arrived).unwrap();
        assert_eq!(arrived, lines(body));
        socket
            .write_all(&lines("HTTP/1.1 204 |Connection: close||"))
            .unwrap();
        client.head().expect(204);
        is_closed(socket);
    }
}

#[test]
fn the_rest_of_an_upload_is_not_sent_after_a_refusal() {
    let (gateway, upstream) = stage();
    let mut client = gateway.post("/").header("Content-Length", "4").open();
    let mut socket = asked(&upstream);
    socket
        .write_all(&lines("HTTP/1.1 413 |Content-Length: 0||"))
        .unwrap();
    client.head().expect(413);
    client.write("late");
    is_given_up(&gateway, &upstream, socket);
}

/// More than the sockets on the way can hold.
const LARGE: usize = 32 << 20;

#[test]
fn an_accepted_upload_is_given_up_if_the_upstream_does_not_take_it() {
    let (upstream, url) = listener();
    let gateway = before(&[url])
        .set("upstream.response_timeout_ms", 1000)
        .start();
    let mut client = (gateway
        .post("/")
        .header("Content-Length", &LARGE.to_string()))
    .open();
    let mut socket = asked(&upstream);
    socket.write_all(ANSWER).unwrap();
    assert_eq!(client.response().text(), "mine");
    client.write(vec![b' '; LARGE]);
    let mut arrived = Vec::new();
    socket.read_to_end(&mut arrived).unwrap();
    assert!(arrived.len() < LARGE);
}

#[test]
fn an_upstream_that_hangs_up_on_an_upload_is_heard_but_its_close_ends_no_body() {
    let (gateway, upstream) = stage();
    for (text, is_whole) in [
        ("HTTP/1.1 413 |Content-Length: 3||big", true),
        ("HTTP/1.1 413 ||big", false),
    ] {
        let request = gateway.post("/").body(vec![b' '; LARGE]);
        let response = std::thread::scope(|scope| {
            let client = scope.spawn(|| {
                let mut client = request.open();
                let mut response = client.try_head()?;
                client.finish(&mut response);
                Some(response)
            });
            let mut socket = asked(&upstream);
            // Closing with unread bytes resets the connection.
            socket.peek(&mut [0]).unwrap();
            socket.write_all(&lines(text)).unwrap();
            drop(socket);
            client.join().unwrap()
        });
        let whole = response
            .filter(|it| !it.cut_off)
            .map(|it| (it.status, it.text()));
        assert_eq!(whole, is_whole.then(|| (413, "big".to_owned())));
    }
}
