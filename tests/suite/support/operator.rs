//! What an operator does to a running gateway, and clients that the plain one cannot be.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::support::eventually;
use crate::support::policies::open;
use crate::support::proxy::Proxy;
use crate::support::{Client, Gateway, PATIENCE, Recorder, Setup};

/// A proxy with a metrics listener, that notices changed files quickly.
pub fn watched(
    upstream: Recorder,
    rules: impl Into<Vec<Value>>,
    adjust: impl FnOnce(Setup) -> Setup,
) -> Proxy {
    Proxy::adjusted(upstream, "http", rules, |setup| adjust(watch(setup)))
}

/// Lets everyone through to an upstream that answers `{}`.
pub fn plain(adjust: impl FnOnce(Setup) -> Setup) -> Proxy {
    watched(Recorder::answering("{}"), [open()], adjust)
}

/// Lets everyone through to these replicas.
pub fn before(urls: &[String]) -> Setup {
    let upstream = format!("[[upstream]]\nurl = {urls:?}\ndialect = 'http'\n");
    watch(Setup::usual(&upstream, json!({"acl": [open()]}))).set("workers", 1)
}

pub fn watch(setup: Setup) -> Setup {
    setup
        .set("metrics.listen", "127.0.0.1:0")
        .set("watch_ms", 20)
}

pub fn probes(gateway: &Gateway) -> Client {
    let line = gateway.stderr().wait_for("metrics listening on");
    Client::new(line.split_whitespace().next_back().unwrap())
}

/// A sample's value, by its name after `docgate_` and its labels. One that is absent is 0.
pub fn metric(gateway: &Gateway, sample: &str) -> u64 {
    let text = probes(gateway).get("/metrics").send().expect(200).text();
    let start = format!("docgate_{sample} ");
    (text.lines().find_map(|line| line.strip_prefix(&start)))
        .map_or(0, |value| value.parse().unwrap())
}

/// Makes a change, and waits for a reload with this result.
#[track_caller]
pub fn reload(gateway: &Gateway, result: &str, change: impl FnOnce()) {
    let count = || metric(gateway, &format!("reloads_total{{result=\"{result}\"}}"));
    let before = count();
    change();
    eventually(|| count() > before);
}

pub fn write(gateway: &Gateway, name: &str, content: impl ToString) {
    let draft = gateway.folder().join(".draft");
    fs::write(&draft, content.to_string()).unwrap();
    fs::rename(draft, gateway.folder().join(name)).unwrap();
}

pub fn edit_config(gateway: &Gateway, from: &str, to: &str) {
    let config = fs::read_to_string(gateway.folder().join("gateway.toml")).unwrap();
    assert!(config.contains(from), "no {from:?} in {config}");
    write(gateway, "gateway.toml", config.replace(from, to));
}

#[track_caller]
pub fn set_rules(gateway: &Gateway, rules: &[Value]) {
    reload(gateway, "applied", || {
        write(gateway, "policy.json", json!({"acl": rules}))
    });
}

pub fn signal(gateway: &Gateway, name: &str) {
    let kill = Command::new("sh")
        .args(["-c", &format!("kill -{name} {}", gateway.pid())])
        .status();
    assert!(kill.unwrap().success());
}

/// The decision log's line for a request id.
pub fn logged(gateway: &Gateway, request_id: &str) -> Value {
    let line = gateway
        .stdout()
        .wait_for(&format!("\"request_id\":\"{request_id}\""));
    serde_json::from_str(&line).unwrap()
}

pub fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// A port that refuses connections until it listens. Being bound, no other test can take it.
pub fn dead_port() -> (socket2::Socket, String) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket
        .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let url = format!(
        "http://{}",
        socket.local_addr().unwrap().as_socket().unwrap()
    );
    (socket, url)
}

pub fn address(client: &Client) -> String {
    client.url().replace("http://", "")
}

pub fn patient(socket: TcpStream) -> TcpStream {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Reads up to the empty line, and not a byte more.
pub fn read_head(socket: &mut impl std::io::Read) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).unwrap();
        head.push(byte[0]);
    }
    String::from_utf8(head).unwrap()
}

pub fn run<T>(test: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build();
    runtime
        .unwrap()
        .block_on(async { tokio::time::timeout(PATIENCE, test).await.expect("in time") })
}

pub type Body = http_body_util::combinators::BoxBody<Bytes, std::io::Error>;

pub fn body(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into())
        .map_err(|never| match never {})
        .boxed()
}

pub async fn http2(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> http2::SendRequest<Body> {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(64 << 10);
    let (sender, connection) = builder.handshake(TokioIo::new(socket)).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub async fn status_and_json(response: http::Response<Incoming>) -> (u16, Value) {
    let status = response.status().as_u16();
    let bytes = response.into_body().collect().await.unwrap().to_bytes();
    (status, serde_json::from_slice(&bytes).unwrap())
}
