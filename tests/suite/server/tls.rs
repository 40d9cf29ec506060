//! TLS to clients and to upstreams.

use std::io::{Read, Write};
use std::sync::Arc;
use std::thread;

use hyper_util::rt::TokioIo;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::operator::*;
use crate::support::proxy::Proxy;
use crate::support::refusal::assert_refusal;
use crate::support::tls::{Authority, provider};
use crate::support::{Gateway, Setup};

fn tls_address(gateway: &Gateway) -> String {
    let line = gateway.stderr().wait_for("listening on https://");
    line.split_once("https://").unwrap().1.to_owned()
}

async fn connect(proxy: &Proxy, authority: &Authority, protocol: &str) -> TlsStream<TcpStream> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(authority.roots())
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    let socket = TcpStream::connect(tls_address(proxy)).await.unwrap();
    let connector = TlsConnector::from(Arc::new(config));
    connector
        .connect("api.test".try_into().unwrap(), socket)
        .await
        .unwrap()
}

#[test]
fn clients_choose_http1_or_http2_in_the_handshake() {
    let authority = Authority::new();
    let proxy = plain(|setup| authority.issue("api.test").install(setup, "tls"));
    run(async {
        let request = || {
            http::Request::get("https://api.test/a")
                .body(body(""))
                .unwrap()
        };
        let mut sender = http2(connect(&proxy, &authority, "h2").await).await;
        let response = sender.send_request(request()).await.unwrap();
        assert_eq!(status_and_json(response).await, (200, json!({})));

        let socket = TokioIo::new(connect(&proxy, &authority, "http/1.1").await);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        let response = sender.send_request(request()).await.unwrap();
        assert_eq!(status_and_json(response).await, (200, json!({})));
    });
    for request in proxy.upstream.wait_for(2) {
        assert_eq!(request.header("x-forwarded-proto"), Some("https"));
        assert_eq!(request.header("x-forwarded-host"), Some("api.test"));
    }
}

#[test]
fn a_renewed_certificate_is_served_once_its_key_is_there_and_connections_stay() {
    let authority = Authority::new();
    let (old, new) = (authority.issue("api.test"), authority.issue("api.test"));
    let proxy = plain(|setup| old.install(setup, "tls"));
    run(async {
        let served = async || {
            let socket = connect(&proxy, &authority, "h2").await;
            socket.get_ref().1.peer_certificates().unwrap()[0].clone()
        };
        let mut earlier = http2(connect(&proxy, &authority, "h2").await).await;

        reload(&proxy, "failed", || write(&proxy, "cert.pem", &new.cert));
        proxy
            .stderr()
            .wait_for("the key does not belong to the first certificate");
        assert_eq!(served().await, old.der());
        reload(&proxy, "applied", || write(&proxy, "key.pem", &new.key));
        assert_eq!(served().await, new.der());

        let request = http::Request::get("https://api.test/")
            .body(body(""))
            .unwrap();
        assert_eq!(earlier.send_request(request).await.unwrap().status(), 200);

        let table = "[tls]\ncert_file = \"cert.pem\"\nkey_file = \"key.pem\"";
        reload(&proxy, "applied", || edit_config(&proxy, table, ""));
        proxy
            .stderr()
            .wait_for("whether a listener has a `tls` table has changed, which needs a restart");
        assert_eq!(served().await, new.der());
    });
}

#[test]
fn plain_text_and_silence_on_the_tls_port_reach_nothing() {
    let leaf = Authority::new().issue("api.test");
    let proxy = plain(|setup| {
        leaf.install(setup, "tls")
            .set("limits.header_timeout_ms", 2000)
    });
    for sent in ["GET / HTTP/1.1\r\nHost: a\r\n\r\n", ""] {
        let mut socket = patient(std::net::TcpStream::connect(tls_address(&proxy)).unwrap());
        socket.write_all(sent.as_bytes()).unwrap();
        let mut answer = Vec::new();
        socket.read_to_end(&mut answer).unwrap();
        assert!(!answer.starts_with(b"HTTP"));
    }
    assert_eq!(metric(&proxy, "failed_handshakes_total"), 1);
    assert!(proxy.upstream.requests().is_empty());
}

/// Answers those who have a certificate from `authority`.
fn secure_upstream(authority: &Authority, name: &str) -> Setup {
    let leaf = authority.issue(name);
    let clients = WebPkiClientVerifier::builder_with_provider(authority.roots().into(), provider())
        .build()
        .unwrap();
    let key = PrivateKeyDer::from_pem_slice(leaf.key.as_bytes()).unwrap();
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients);
    let config = Arc::new(config.with_single_cert(vec![leaf.der()], key).unwrap());
    let (listener, url) = listener();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let mut tls = StreamOwned::new(
                ServerConnection::new(config.clone()).unwrap(),
                patient(socket),
            );
            if tls.conn.complete_io(&mut tls.sock).is_ok() {
                read_head(&mut tls);
                tls.write_all(
                    b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 6\r\n\r\nsecure",
                )
                .unwrap();
            }
        }
    });
    before(&[url.replace("http", "https")])
        .file("ca.pem", authority.pem())
        .set("upstream.tls.ca_file", "ca.pem")
}

#[test]
fn a_close_without_close_notify_ends_a_body_that_has_no_length_and_cuts_off_any_other() {
    let authority = Authority::new();
    let config = Arc::new(authority.issue("127.0.0.1").server_config());
    let (listener, url) = listener();
    let setup = before(&[url.replace("http", "https")]).file("ca.pem", authority.pem());
    let gateway = setup.set("upstream.tls.ca_file", "ca.pem").start();
    for (rest, is_whole) in [
        ("\r\nsome", true),
        ("Content-Length: 5\r\n\r\nsome", false),
        ("Transfer-Encoding: chunked\r\n\r\n4\r\nsome\r\n", false),
    ] {
        let mut client = gateway.get("/").open();
        let socket = patient(listener.accept().unwrap().0);
        let mut tls = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
        read_head(&mut tls);
        write!(tls, "HTTP/1.1 200 OK\r\n{rest}").unwrap();
        let mut response = client.head().expect(200);
        client.read_until(&mut response, "some");
        drop(tls);
        client.finish(&mut response);
        assert_eq!(response.cut_off, !is_whole, "{rest}");
    }
}

const UNREACHABLE: (u16, &str, &str) = (
    502,
    "upstream_failed",
    "the upstream could not be reached, or broke off",
);

#[test]
fn an_upstream_is_verified_by_its_own_authority_and_shown_a_client_certificate() {
    let authority = Authority::new();
    let setup = secure_upstream(&authority, "127.0.0.1");
    let gateway = authority
        .issue("docgate")
        .install(setup, "upstream.tls")
        .start();
    assert_eq!(gateway.get("/").send().expect(200).text(), "secure");

    reload(&gateway, "applied", || {
        write(&gateway, "ca.pem", Authority::new().pem())
    });
    assert_refusal(&gateway.get("/").send(), UNREACHABLE);
    gateway
        .stderr()
        .wait_for("cannot connect: invalid peer certificate");
}

#[test]
fn an_upstream_that_wants_a_client_certificate_refuses_a_gateway_without_one() {
    let gateway = secure_upstream(&Authority::new(), "127.0.0.1").start();
    assert_refusal(&gateway.get("/").send(), UNREACHABLE);
}

#[test]
fn an_upstreams_certificate_must_have_its_name() {
    let authority = Authority::new();
    let setup = || {
        authority.issue("docgate").install(
            secure_upstream(&authority, "orders.internal"),
            "upstream.tls",
        )
    };
    let gateway = setup().start();
    assert_refusal(&gateway.get("/").send(), UNREACHABLE);
    gateway.stderr().wait_for("certificate not valid for name");
    let gateway = setup()
        .set("upstream.tls.server_name", "orders.internal")
        .start();
    gateway.get("/").send().expect(200);
}

#[test]
fn without_a_ca_file_the_systems_authorities_are_trusted() {
    let authority = Authority::new();
    let setup = secure_upstream(&authority, "127.0.0.1").env("SSL_CERT_FILE", "ca.pem");
    let config = std::fs::read_to_string(setup.folder().join("gateway.toml")).unwrap();
    let setup = setup.file("gateway.toml", config.replace("ca_file = \"ca.pem\"", ""));
    let gateway = authority
        .issue("docgate")
        .install(setup, "upstream.tls")
        .start();
    gateway.get("/").send().expect(200);
}
