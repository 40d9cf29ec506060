//! A connection can be used again or says that it cannot, and a part of a body never looks whole.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::json;

use crate::support::admin::Node;
use crate::support::ann;
use crate::support::nginx::Nginx;
use crate::support::operator::*;
use crate::support::policies::{open, public, rule};
use crate::support::{Feed, Recorder, Reply};

/// Each posts bodies of several sizes on one connection, and prints the statuses that it got.
const PYTHON_CLIENT: &str = "
import http.client, sys
connection, seen = http.client.HTTPConnection(sys.argv[1]), set()
for size in [7, 40_000, 400_000] * 10:
    connection.request('POST', sys.argv[2], b' ' * size)
    response = connection.getresponse()
    response.read()
    seen.add(response.status)
print(*seen)";
const NODE_CLIENT: &str = "
const http = require('node:http'), agent = new http.Agent({keepAlive: true, maxSockets: 1});
const post = (size) => new Promise((resolve, reject) => http
  .request(`http://${process.argv[1]}${process.argv[2]}`, {method: 'POST', agent},
    (response) => response.resume().on('end', () => resolve(response.statusCode)))
  .on('error', reject).end(' '.repeat(size)));
(async () => {
  const seen = new Set();
  for (let round = 0; round < 30; round++) seen.add(await post([7, 40000, 400000][round % 3]));
  console.log([...seen].join(' '));
  agent.destroy();
})();";

#[track_caller]
fn assert_clients_get(address: &str, path: &str, status: u16) {
    for (program, flag, script) in [
        ("python3", "-c", PYTHON_CLIENT),
        ("node", "-e", NODE_CLIENT),
    ] {
        let output = Command::new(program)
            .args([flag, script, address, path])
            .output();
        let output = output.unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(
            output.stdout,
            format!("{status}\n").as_bytes(),
            "{program}: {errors}"
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn clients_that_keep_connections_alive_get_every_refusal() {
    let proxy = watched(
        Recorder::answering("{}"),
        [rule("true", json!({}))],
        |setup| setup,
    );
    assert_clients_get(&address(&proxy), "/orders", 401);
    assert_clients_get(&address(&Nginx::before(&proxy).client), "/orders", 401);
    let node = Node::start();
    assert_clients_get(&address(&node.admin), "/acl", 401);
}

#[test]
fn an_answer_that_comes_before_the_end_of_the_body_says_that_the_connection_closes() {
    let (listener, url) = listener();
    let gateway = before(&[url]).start();
    let upload = gateway.post("/").header("Content-Length", "100000");
    let mut connection = upload.body("the start").open();
    let mut upstream = patient(listener.accept().unwrap().0);
    read_head(&mut upstream);
    upstream
        .write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
        .unwrap();
    assert_eq!(
        connection.response().expect(413).header("connection"),
        Some("close")
    );
}

#[test]
fn a_refusal_after_the_whole_body_was_read_keeps_the_connection() {
    let rules = [rule("bson-request-whitelist(a)", json!({}))];
    let proxy = watched(Recorder::answering("{}"), rules, |setup| setup);
    for (body, status) in [(json!({"b": 1}), 403), (json!({"a": 1}), 200)] {
        let response = proxy
            .post("/")
            .bearer(&ann())
            .json(body)
            .send()
            .expect(status);
        assert_eq!(response.header("connection"), None);
    }
}

#[test]
fn an_http_1_0_client_is_reset_when_the_upstream_dies_in_the_body() {
    for (rule, is_cut) in [
        (open(), true),
        (open(), false),
        (public(json!({"projectResponse": {"pin": 0}})), true),
    ] {
        let feed = Feed::default();
        let reply = Reply::new(200)
            .header("Content-Type", "application/json")
            .chunks(&feed);
        let proxy = watched(Recorder::start(move |_| reply.clone()), [rule], |setup| {
            setup
        });
        let mut socket = patient(TcpStream::connect(address(&proxy)).unwrap());
        socket
            .write_all(b"GET / HTTP/1.0\r\nX-Request-Id: old\r\n\r\n")
            .unwrap();
        feed.send(format!("[{}", r#"{"a": "some text"},"#.repeat(10_000)));
        assert!(read_head(&mut socket).starts_with("HTTP/1.0 200"));
        if is_cut {
            feed.cut()
        } else {
            feed.end()
        }
        let end = socket
            .read_to_end(&mut Vec::new())
            .map_err(|error| error.kind());
        assert_eq!(end.err(), is_cut.then_some(ErrorKind::ConnectionReset));
        assert_eq!(metric(&proxy, "cut_off_responses_total"), u64::from(is_cut));
        if is_cut {
            proxy
                .stderr()
                .wait_for("the response to request old was cut off");
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_body_that_is_cut_off_stays_so_behind_nginx() {
    let feed = Feed::default();
    let reply = Reply::new(200).chunks(&feed);
    let proxy = watched(Recorder::start(move |_| reply.clone()), [open()], |setup| {
        setup
    });
    let nginx = Nginx::before(&proxy);
    let mut connection = nginx.client.get("/").open();
    feed.send("x".repeat(200_000));
    let mut response = connection.head();
    feed.cut();
    connection.finish(&mut response);
    assert!(response.cut_off);
}
