//! The admin and metrics listeners.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde_json::json;

use crate::support::admin::{Node, root, rule, with_admin};
use crate::support::operator::*;
use crate::support::tls::{Authority, provider};
use crate::support::{Gateway, eventually};

fn address_after(gateway: &Gateway, start: &str) -> String {
    let line = gateway.stderr().wait_for(start);
    line.split_once(start).unwrap().1.to_owned()
}

/// `None` unless the listener has a certificate from this authority.
fn health_over_tls(address: &str, authority: &Authority) -> Option<String> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(authority.roots())
        .with_no_client_auth();
    let client = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap());
    let mut tls = StreamOwned::new(
        client.unwrap(),
        patient(TcpStream::connect(address).unwrap()),
    );
    tls.write_all(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
        .ok()?;
    Some(read_head(&mut tls).lines().next()?.to_owned())
}

#[test]
fn both_take_tls_and_renew_their_certificate_even_beside_a_broken_policy() {
    let (old, new) = (Authority::new(), Authority::new());
    let leaf = old.issue("127.0.0.1");
    let proxy =
        plain(|setup| leaf.install(leaf.install(with_admin(setup), "admin.tls"), "metrics.tls"));
    let addresses = ["admin API on https://", "metrics listening on https://"]
        .map(|start| address_after(&proxy, start));
    for address in &addresses {
        assert_eq!(health_over_tls(address, &old).unwrap(), "HTTP/1.1 200 OK");
        let mut plain_text = patient(TcpStream::connect(address).unwrap());
        plain_text
            .write_all(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
            .unwrap();
        let mut answer = Vec::new();
        plain_text.read_to_end(&mut answer).ok();
        assert!(!answer.starts_with(b"HTTP"));
    }

    let leaf = new.issue("127.0.0.1");
    write(&proxy, "policy.json", "{");
    write(&proxy, "cert.pem", &leaf.cert);
    write(&proxy, "key.pem", &leaf.key);
    eventually(|| {
        addresses
            .iter()
            .all(|it| health_over_tls(it, &new).is_some())
    });
}

#[test]
fn the_commands_reach_an_admin_listener_that_has_tls() {
    let authority = Authority::new();
    let leaf = authority.issue("127.0.0.1");
    let proxy = plain(|setup| leaf.install(with_admin(setup), "admin.tls"));
    let config = std::fs::read_to_string(proxy.folder().join("gateway.toml")).unwrap();
    let outcome = crate::support::Setup::new(&config)
        .set(
            "admin.listen",
            address_after(&proxy, "admin API on https://"),
        )
        .file("ca.pem", authority.pem())
        .env("SSL_CERT_FILE", "ca.pem")
        .run(&["role", "create", "editor"]);
    assert_eq!(outcome.code, 0, "{outcome:?}");
}

#[test]
fn idle_connections_keep_neither_probes_nor_a_change_under_way_from_their_answers() {
    let node = Node::with(json!({"acl": []}), watch);
    let body = rule("r", "/a").to_string();
    let mut change = (node.root("POST", "/acl").header("Expect", "100-continue"))
        .header("Content-Length", &body.len().to_string())
        .open();
    change.head().expect(100);
    for listener in [&node.admin, &probes(&node.gateway)] {
        // Twice what a listener keeps open.
        let _idle = Vec::from_iter((0..512).map(|_| listener.connect()));
        listener.get("/healthz").open().response().expect(200);
    }
    change.write(body);
    change.response().expect(201);
}

#[test]
fn sigterm_lets_a_change_under_way_finish() {
    let mut node = Node::start();
    let body = rule("r", "/a").to_string();
    let mut change = (node
        .admin
        .post("/acl")
        .bearer(&root())
        .header("Expect", "100-continue"))
    .header("Content-Length", &body.len().to_string())
    .open();
    change.head().expect(100);
    signal(&node.gateway, "TERM");
    eventually(|| TcpStream::connect(address(&node.admin)).is_err());
    change.write(body);
    change.response().expect(201);
    assert_eq!(node.gateway.exit_code(), Some(0));
}

#[test]
fn unfinished_requests_do_not_get_a_new_connection_closed() {
    let node = Node::start();
    let unfinished = |_| {
        let request = (node.admin.post("/decide").bearer(&crate::support::ann()))
            .header("Expect", "100-continue")
            .header("Content-Length", "2");
        let mut connection = request.open();
        connection.head().expect(100);
        connection
    };
    let _busy = Vec::from_iter((0..256).map(unfinished));
    let mut first = node.admin.connect();
    node.admin.get("/healthz").open().response().expect(200);
    first.write("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
    first.response().expect(200);
}
