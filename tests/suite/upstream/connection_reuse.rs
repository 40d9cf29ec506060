//! Callers share connections to the upstream, and none may get a byte that was meant for another.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::operator::*;
use crate::support::{Connection, Gateway};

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

/// The gateway closes the connection without another request, and opens a new one for the next.
fn is_given_up(gateway: &Gateway, upstream: &TcpListener, mut socket: TcpStream) {
    let mut rest = Vec::new();
    if let Err(error) = socket.read_to_end(&mut rest) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    assert_eq!(rest, b"");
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
        assert!(read_head(&mut socket).contains("connection: close\r\n"));
        socket.read_exact(&mut vec![0; body.len()]).unwrap();
        socket
            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
            .unwrap();
        client.head().expect(204);
        is_given_up(&gateway, &upstream, socket);
    }
}

#[test]
fn no_request_follows_a_204_that_announces_a_body() {
    let (gateway, upstream) = stage();
    let (mut client, mut socket) = (gateway.get("/").open(), asked(&upstream));
    let head = b"HTTP/1.1 204 No Content\r\nContent-Length: 50\r\n\r\n";
    socket.write_all(head).unwrap();
    client.head().expect(204);
    is_given_up(&gateway, &upstream, socket);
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
