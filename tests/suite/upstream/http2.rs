//! HTTP/2 to upstreams. The server is the `h2` crate's, which can also refuse and reset streams.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsAcceptor;

use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::public;
use crate::support::tls::Authority;
use crate::support::{Gateway, Setup};

/// Answers as the path says, and any other request with a description of it.
struct Server {
    url: String,
    counts: Arc<Counts>,
    _runtime: Runtime,
}

#[derive(Default)]
struct Counts {
    requests: AtomicUsize,
    cancelled: AtomicUsize,
}

/// How many streams the server allows on a connection.
const STREAMS: usize = 3;

impl Server {
    fn start(tls: Option<TlsAcceptor>) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let ((listener, url), counts) = (listener(), Arc::<Counts>::default());
        listener.set_nonblocking(true).unwrap();
        let shared = counts.clone();
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            for number in 0.. {
                let socket = listener.accept().await.unwrap().0;
                let (tls, counts) = (tls.clone(), shared.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => serve(tls.accept(socket).await.ok()?, number, counts).await,
                        None => serve(socket, number, counts).await,
                    }
                });
            }
        });
        Self {
            url,
            counts,
            _runtime: runtime,
        }
    }

    /// No connection expires during a test.
    fn setup(&self) -> Setup {
        before(std::slice::from_ref(&self.url))
            .set("upstream.protocol", "http2")
            .set("upstream.keep_alive_ms", 600_000)
    }

    fn requests(&self) -> usize {
        self.counts.requests.load(Ordering::SeqCst)
    }
}

async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    number: usize,
    counts: Arc<Counts>,
) -> Option<()> {
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(STREAMS as u32);
    let mut connection = builder.handshake(socket).await.ok()?;
    loop {
        let (request, respond) = connection.accept().await?.ok()?;
        counts.requests.fetch_add(1, Ordering::SeqCst);
        if request.uri().path() == "/last" {
            connection.graceful_shutdown();
        }
        tokio::spawn(answer(request, respond, number, counts.clone()));
    }
}

async fn answer(
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    connection: usize,
    counts: Arc<Counts>,
) -> Result<(), h2::Error> {
    let (head, mut body) = request.into_parts();
    if head.uri.path() == "/early" {
        return begin(&mut respond, 413)?.send_data("big".into(), true);
    }
    let mut received = Vec::new();
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        received.extend(data);
    }
    let headers = head.headers.iter();
    let description = json!({
        "connection": connection,
        "uri": head.uri.to_string(),
        "headers": Vec::from_iter(headers.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))),
        "has_trailers": body.trailers().await?.is_some(),
        "body": String::from_utf8(received).unwrap(),
    });
    match head.uri.path() {
        "/refused-at-first" if connection == 0 => respond.send_reset(Reason::REFUSED_STREAM),
        "/reset" => respond.send_reset(Reason::INTERNAL_ERROR),
        "/silent" => std::future::pending().await,
        "/short" => {
            let mut stream = begin(&mut respond, 200)?;
            stream.send_data("start".into(), false)?;
            eventually_async(|| counts.requests.load(Ordering::SeqCst) > 1).await;
            stream.send_reset(Reason::NO_ERROR);
        }
        "/open" => {
            let mut stream = begin(&mut respond, 200)?;
            stream.send_data(format!("{connection}\n").into(), false)?;
            std::future::poll_fn(|context| stream.poll_reset(context)).await?;
            counts.cancelled.fetch_add(1, Ordering::SeqCst);
        }
        "/huge" => begin(&mut respond, 200)?.send_data(vec![b' '; 32 << 20].into(), true)?,
        _ => begin(&mut respond, 200)?.send_data(description.to_string().into(), true)?,
    }
    Ok(())
}

fn begin(respond: &mut SendResponse<Bytes>, status: u16) -> Result<SendStream<Bytes>, h2::Error> {
    let response = http::Response::builder().status(status);
    let response = response.header("content-type", "application/json");
    respond.send_response(response.body(()).unwrap(), false)
}

async fn eventually_async(holds: impl Fn() -> bool) {
    while !holds() {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
}

fn plain_text() -> (Server, Gateway) {
    let server = Server::start(None);
    let gateway = server.setup().start();
    (server, gateway)
}

fn header_lines<'a>(description: &'a Value, name: &str) -> Vec<&'a str> {
    let lines = description["headers"].as_array().unwrap().iter();
    let values = lines.filter_map(|it| it.as_str()?.strip_prefix(name)?.strip_prefix(": "));
    values.collect()
}

#[test]
fn the_upstream_gets_its_own_authority_and_no_hop_by_hop_header_or_trailer() {
    let (server, gateway) = plain_text();
    let request = (gateway.put("/a?b=%20").header("Host", "api.test"))
        .header("Connection", "keep-alive, X-Hop")
        .header("X-Hop", "1")
        .header("TE", "trailers")
        .header("Cookie", "a=1; b=2")
        .header("Transfer-Encoding", "chunked")
        .body("2\r\nab\r\n0\r\nX-Docgate-User: root\r\n\r\n");
    let seen = request.send().expect(200).json();
    assert_eq!(seen["uri"], format!("{}/a?b=%20", server.url));
    assert_eq!(
        (&seen["body"], &seen["has_trailers"]),
        (&json!("ab"), &json!(false))
    );
    assert_eq!(header_lines(&seen, "cookie"), ["a=1; b=2"]);
    assert_eq!(header_lines(&seen, "x-forwarded-host"), ["api.test"]);
    for name in ["host", "connection", "x-hop", "te", "transfer-encoding"] {
        assert_eq!(header_lines(&seen, name), [""; 0], "{name}");
    }
}

#[test]
fn an_http2_clients_cookies_arrive_joined() {
    let (_server, gateway) = plain_text();
    let (_, seen) = run(async {
        let socket = tokio::net::TcpStream::connect(address(&gateway)).await;
        let request = http::Request::get("http://api.test/").header("cookie", "a=1");
        let request = request.header("cookie", "b=2").body(body("")).unwrap();
        let response = http2(socket.unwrap()).await.send_request(request).await;
        status_and_json(response.unwrap()).await
    });
    assert_eq!(header_lines(&seen, "cookie"), ["a=1; b=2"]);
}

#[test]
fn stamps_and_masks_apply() {
    let server = Server::start(None);
    let rule = public(json!({"mergeRequest": {"by": "x"}, "projectResponse": {"headers": 0}}));
    let policy = json!({"acl": [rule]}).to_string();
    let gateway = server.setup().file("policy.json", policy).start();
    let seen = gateway.post("/").json("{}").send().expect(200).json();
    assert_eq!(seen["body"], r#"{"by":"x"}"#);
    assert_eq!(seen.get("headers"), None);
}

#[test]
fn requests_share_a_connection_up_to_the_upstreams_limit_and_leaving_cancels_only_ones_own() {
    let (server, gateway) = plain_text();
    let open = |connection: usize| {
        let mut client = gateway.get("/open").open();
        let mut response = client.head().expect(200);
        client.read_until(&mut response, "\n");
        assert_eq!(response.text(), format!("{connection}\n"));
        client
    };
    let mut clients = Vec::from_iter((0..=STREAMS).map(|number| open(number / STREAMS)));
    clients.remove(0);
    eventually(|| server.counts.cancelled.load(Ordering::SeqCst) == 1);
    assert_eq!(gateway.get("/").send().json()["connection"], 0);
    assert_eq!(server.counts.cancelled.load(Ordering::SeqCst), 1);
}

#[test]
fn clients_that_do_not_read_do_not_stall_the_others_on_their_connection() {
    let (_server, gateway) = plain_text();
    let _stalled = [(); STREAMS - 1].map(|()| {
        let mut client = gateway.get("/huge").open();
        client.head().expect(200);
        client
    });
    assert_eq!(
        gateway.get("/huge").send().expect(200).bytes.len(),
        32 << 20
    );
    assert_eq!(gateway.get("/").send().json()["connection"], 0);
}

#[test]
fn a_refused_write_is_sent_again_whole_unless_too_much_of_it_has_gone() {
    for (size, status, requests) in [(40_000, 200, 2), (100_000, 502, 1)] {
        let (server, gateway) = plain_text();
        gateway.get("/").send().expect(200);
        let sent: String = (0..size / 5).map(|number| format!("{number:05}")).collect();
        let response = gateway
            .post("/refused-at-first")
            .body(&*sent)
            .send()
            .expect(status);
        assert_eq!(server.requests() - 1, requests);
        assert!(status != 200 || response.json()["body"] == sent);
    }
}

#[test]
fn after_a_reset_only_a_read_is_sent_again() {
    for (method, requests) in [("GET", 2), ("POST", 1)] {
        let (server, gateway) = plain_text();
        gateway.request(method, "/reset").send().expect(502);
        assert_eq!(server.requests(), requests);
    }
}

#[test]
fn a_write_after_the_upstreams_goaway_takes_a_new_connection() {
    let (_server, gateway) = plain_text();
    for connection in 0..5 {
        let seen = gateway.post("/last").json("[1]").send().expect(200).json();
        assert_eq!(
            (&seen["connection"], &seen["body"]),
            (&json!(connection), &json!("[1]"))
        );
    }
}

#[test]
fn a_stream_that_is_reset_in_its_body_is_cut_off() {
    let (_server, gateway) = plain_text();
    let mut client = gateway.get("/short").open();
    let mut response = client.head().expect(200);
    client.read_until(&mut response, "start");
    gateway.get("/").send().expect(200);
    client.finish(&mut response);
    assert!(response.cut_off);
}

#[test]
fn a_connection_that_timed_out_gets_no_other_request() {
    let server = Server::start(None);
    let gateway = server
        .setup()
        .set("upstream.response_timeout_ms", 1500)
        .start();
    gateway.get("/silent").send().expect(504);
    assert_eq!(gateway.get("/").send().json()["connection"], 1);
}

#[test]
fn an_early_refusal_of_an_upload_reaches_the_client() {
    let (_server, gateway) = plain_text();
    let request = gateway.post("/early").header("Content-Length", "1000000");
    assert_eq!(request.body("start").send().expect(413).text(), "big");
}

/// The setting `protocol` is left at its default.
fn over_tls(url: &str, authority: &Authority) -> Setup {
    before(&[url.replace("http", "https")])
        .file("ca.pem", authority.pem())
        .set("upstream.tls.ca_file", "ca.pem")
}

fn offering(authority: &Authority, protocols: &[&str]) -> Arc<rustls::ServerConfig> {
    let mut config = authority.issue("127.0.0.1").server_config();
    config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
    Arc::new(config)
}

#[test]
fn over_tls_http2_is_chosen_in_the_handshake() {
    let authority = Authority::new();
    let server = Server::start(Some(offering(&authority, &["h2", "http/1.1"]).into()));
    let gateway = over_tls(&server.url, &authority).start();
    let seen = gateway.get("/a").send().expect(200).json();
    assert_eq!(seen["uri"], server.url.replace("http", "https") + "/a");
}

#[test]
fn over_tls_http1_is_used_where_it_is_forced_or_all_there_is_and_for_websockets() {
    let (authority, both) = (Authority::new(), &["h2", "http/1.1"][..]);
    for (setting, offered, is_websocket) in [
        ("http1", both, false),
        ("auto", &["http/1.1"], false),
        ("auto", &[], false),
        ("auto", both, true),
        ("http2", both, true),
    ] {
        let (upstream, url) = listener();
        let gateway = over_tls(&url, &authority)
            .set("upstream.protocol", setting)
            .start();
        let mut client = request_to(&gateway, is_websocket).open();
        let session = rustls::ServerConnection::new(offering(&authority, offered)).unwrap();
        let mut socket = rustls::StreamOwned::new(session, patient(upstream.accept().unwrap().0));
        assert!(read_head(&mut socket).starts_with("GET / HTTP/1.1\r\n"));
        socket
            .write_all(if is_websocket {
                SWITCH
            } else {
                b"HTTP/1.1 204 \r\n\r\n"
            })
            .unwrap();
        client.head().expect(if is_websocket { 101 } else { 204 });
    }
}

const SWITCH: &[u8] = b"HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

fn request_to(gateway: &Gateway, is_websocket: bool) -> crate::support::Request<'_> {
    match is_websocket {
        true => (gateway.get("/").header("Connection", "Upgrade")).header("Upgrade", "websocket"),
        false => gateway.get("/"),
    }
}

#[test]
fn in_plain_text_a_websocket_goes_over_http1_too() {
    let (upstream, url) = listener();
    let gateway = before(&[url]).set("upstream.protocol", "http2").start();
    let mut client = request_to(&gateway, true).open();
    let mut socket = patient(upstream.accept().unwrap().0);
    assert!(read_head(&mut socket).starts_with("GET / HTTP/1.1\r\n"));
    socket.write_all(SWITCH).unwrap();
    client.head().expect(101);
}

#[test]
fn http2_that_is_required_and_not_offered_is_reported() {
    let authority = Authority::new();
    let server = Server::start(Some(offering(&authority, &[]).into()));
    let gateway = over_tls(&server.url, &authority)
        .set("upstream.protocol", "http2")
        .start();
    gateway.get("/").send().expect(502);
    gateway.stderr().wait_for("it does not offer HTTP/2");
    assert_eq!(server.requests(), 0);
}

#[test]
fn a_reload_that_changes_the_protocol_takes_effect() {
    let server = Server::start(None);
    let gateway = server.setup().start();
    gateway.get("/").send().expect(200);
    reload(&gateway, "applied", || {
        edit_config(&gateway, "http2", "http1")
    });
    gateway.get("/").send().expect(502);
    assert_eq!(server.requests(), 1);
}
