use std::time::Duration;

use futures_util::stream;
use http::{HeaderValue, Method, Request};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::SizeHint;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::timeout;

use super::*;
use crate::net::{Body, full};

/// The clock is paused, so this passes only once nothing else can happen.
const QUIET: Duration = Duration::from_secs(1);

/// A status, a body and its trailers.
type Answer = (u16, Vec<u8>, Option<http::HeaderMap>);

fn request(method: &Method, body: Body) -> Request<Body> {
    let request = Request::builder().method(method).uri("/a?b");
    request.body(body).unwrap()
}

fn outbound(request: Request<Body>) -> Outbound {
    let mut request = Outbound::new(request);
    request.address(&HeaderValue::from_static("h"));
    request
}

async fn skip_head(socket: &mut DuplexStream) {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(socket.read_u8().await.unwrap());
    }
}

/// An upstream that answers a head with `text`, at most `piece` bytes at a time. Its side stays
/// open for as long as the handle lives.
fn upstream(text: &[u8], piece: usize, closes: bool) -> (DuplexStream, impl Sized + use<>) {
    let ((near, mut far), text) = (duplex(piece), text.to_vec());
    let task = tokio::spawn(async move {
        skip_head(&mut far).await;
        far.write_all(&text).await.ok();
        (!closes).then_some(far)
    });
    (near, task)
}

async fn ask(link: &mut Link, request: Request<Body>) -> Result<Answer, Failure> {
    let mut request = outbound(request);
    let response = poll_fn(|context| link.poll_response(&mut request, QUIET, context)).await?;
    let (mut body, mut trailers) = (Vec::new(), None);
    while let Some(frame) = poll_fn(|context| link.poll_frame(context)).await? {
        match frame.into_data() {
            Ok(data) => body.extend(data),
            Err(frame) => trailers = frame.into_trailers().ok(),
        }
    }
    Ok((response.status().as_u16(), body, trailers))
}

async fn ask_hyper(socket: DuplexStream, method: &Method) -> hyper::Result<Answer> {
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(driver);
    let response = (sender.send_request(request(method, Body::default()))).await?;
    let (status, body) = (response.status().as_u16(), response.collect().await?);
    let trailers = body.trailers().cloned();
    Ok((status, body.to_bytes().into(), trailers))
}

/// The body, and whether the link would be used again, which must not depend on the pieces.
async fn outcome(method: Method, text: &str) -> Option<(String, bool)> {
    let mut outcomes = Vec::new();
    for piece in [1, 2, 7, 1 << 20] {
        let (socket, _open) = upstream(text.as_bytes(), piece, false);
        let mut link = Link::new(Box::new(socket));
        let answer = timeout(QUIET, ask(&mut link, request(&method, Body::default()))).await;
        tokio::time::sleep(QUIET).await;
        let is_kept = link.finish() && link.is_quiet();
        let answer = answer.unwrap_or_else(|_| panic!("it waits for more of {text:?}"));
        assert!(answer.is_ok() || !is_kept, "{text:?}");
        outcomes.push((answer.ok()).map(|it| (String::from_utf8(it.1).unwrap(), is_kept)));
    }
    outcomes.dedup();
    assert_eq!(outcomes.len(), 1, "{text:?}: {outcomes:?}");
    outcomes.remove(0)
}

/// `|` stands for the end of a line.
fn lines(text: &str) -> String {
    text.replace('|', "\r\n")
}

const ORDERLY: [(&str, &str); 9] = [
    ("HTTP/1.1 200 OK|Content-Length: 2||ab", "ab"),
    (
        "HTTP/1.1 200|content-length: 02, 2|Content-Length: 2||ab",
        "ab",
    ),
    (
        "HTTP/1.0 200 OK|Connection: a, Keep-Alive|Content-Length: 0||",
        "",
    ),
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

#[tokio::test(start_paused = true)]
async fn a_link_is_kept_after_an_orderly_response_but_not_if_any_byte_follows_it() {
    for (text, body) in ORDERLY {
        let text = lines(text);
        assert_eq!(outcome(Method::GET, &text).await, Some((body.into(), true)));
        for surplus in ["x", "\r\n", "HTTP/1.1 204 No Content\r\n\r\n"] {
            let outcome = outcome(Method::GET, &format!("{text}{surplus}")).await;
            assert_eq!(outcome, Some((body.into(), false)), "{text:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_is_not_kept_where_a_body_that_may_not_be_could_still_come() {
    for (method, text) in [
        (Method::HEAD, "HTTP/1.1 200 OK||"),
        (Method::HEAD, "HTTP/1.1 200 OK|Content-Length: 2||"),
        (Method::GET, "HTTP/1.1 204 |Content-Length: 2||"),
        (Method::GET, "HTTP/1.1 204 |Content-Length: x||"),
        (Method::GET, "HTTP/1.1 304 |Transfer-Encoding: chunked||"),
    ] {
        let outcome = outcome(method, &lines(text)).await;
        assert_eq!(outcome, Some(("".into(), false)), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_is_not_kept_if_the_response_says_so_or_has_two_lengths() {
    for text in [
        "HTTP/1.0 200 OK|Content-Length: 1||a",
        "HTTP/1.1 200 OK|Connection: x, CLOSE|Connection: keep-alive|Content-Length: 1||a",
        "HTTP/1.1 200 OK|Content-Length: 3|Transfer-Encoding: chunked||1|a|0||",
    ] {
        let outcome = outcome(Method::GET, &lines(text)).await;
        assert_eq!(outcome, Some(("a".into(), false)), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_whose_end_is_in_doubt_is_an_error() {
    let lengths = ["", "+1", "-1", "1 1", "0x1", "1, 2", "1|Content-Length: 2"];
    let lengths = lengths.into_iter().chain(["x, 1", "9223372036854775808"]);
    let lengths = lengths.map(|length| format!("HTTP/1.1 200 OK|Content-Length: {length}||a"));
    let chunks = [
        "|", ";x|", "g|", "-1|", "1\na|", "1;x\n|a|", "1|ab|", "1|a\n0||",
    ];
    let chunks = chunks.into_iter().chain(["10000000000000000|", "0|x||"]);
    let chunks = chunks.map(|text| format!("HTTP/1.1 200 OK|Transfer-Encoding: chunked||{text}"));
    let heads = [
        "HTTP/1.0 200 OK|Transfer-Encoding: chunked||0||",
        "HTTP/1.1 200 OK|Content-Length : 0||",
        "HTTP/1.1 200 OK|A: b| Content-Length: 0||",
        "HTTP/1.1 099 OK||",
        "HTTP/2 200||",
        &"HTTP/1.1 102 ||".repeat(100),
    ];
    for text in lengths.chain(chunks).chain(heads.map(String::from)) {
        assert_eq!(outcome(Method::GET, &lines(&text)).await, None, "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_that_never_ends_is_given_up() {
    let chunked = "HTTP/1.1 200 OK|Transfer-Encoding: chunked||";
    for start in [
        "HTTP/1.1 200 OK|A: ",
        &format!("{chunked}1;"),
        &format!("{chunked}0|A: "),
    ] {
        let text = lines(start) + &"x".repeat(2 * BUFFER_BYTES);
        let (socket, _open) = upstream(text.as_bytes(), 50_000, false);
        let mut link = Link::new(Box::new(socket));
        let failure = ask(&mut link, request(&Method::GET, Body::default())).await;
        assert!(failure.unwrap_err().to_string().ends_with("is too large"));
        assert!(link.unread.len() <= BUFFER_BYTES && !link.finish());
    }
}

#[tokio::test(start_paused = true)]
async fn whatever_is_accepted_reads_as_it_does_in_hyper() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut accepted = 0;
    for round in 0..4000 {
        let (text, _) = ORDERLY[round % ORDERLY.len()];
        let mut text = lines(text).into_bytes();
        for _ in 0..random.usize(..3) {
            let (at, byte) = (random.usize(..text.len()), random.choice(b"01aF\r\n ,;:\0"));
            match random.u8(..4) {
                0 => drop(text.remove(at)),
                1 => text.insert(at, *byte.unwrap()),
                2 => text[at] = *byte.unwrap(),
                _ => text.truncate(at.max(2)),
            }
        }
        let method = random
            .choice([Method::GET, Method::GET, Method::HEAD])
            .unwrap();
        let mut link = Link::new(Box::new(upstream(&text, random.usize(1..200), true).0));
        let Ok(ours) = ask(&mut link, request(&method, Body::default())).await else {
            continue;
        };
        let theirs = ask_hyper(upstream(&text, 1000, true).0, &method).await;
        assert_eq!(Some(ours), theirs.ok(), "{}", text.escape_ascii());
        accepted += 1;
    }
    assert!(accepted > 1500, "{accepted}");
}

#[tokio::test(start_paused = true)]
async fn what_comes_before_the_request_is_not_its_response() {
    for early in ["HTTP/1.1 204 No Content\r\n\r\n", ""] {
        let (near, mut far) = duplex(1000);
        far.write_all(early.as_bytes()).await.unwrap();
        far.shutdown().await.unwrap();
        let mut link = Link::new(Box::new(near));
        let failure = ask(&mut link, request(&Method::POST, full("a"))).await;
        assert!(matches!(failure, Err(Failure::Unasked)));
        drop(link);
        assert_eq!(far.read_to_end(&mut Vec::new()).await.unwrap(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unread_body_is_skipped_only_if_all_of_it_has_come() {
    for (rest, is_kept) in [("1|a|0||", true), ("1|a|", false), ("1|a|0||x", false)] {
        let text = lines(&format!("HTTP/1.1 404 |Transfer-Encoding: chunked||{rest}"));
        let (socket, _open) = upstream(text.as_bytes(), 1000, false);
        let mut link = Link::new(Box::new(socket));
        let mut request = outbound(request(&Method::GET, Body::default()));
        let response = poll_fn(|context| link.poll_response(&mut request, QUIET, context)).await;
        assert_eq!(response.unwrap().status(), 404);
        assert_eq!(link.finish(), is_kept, "{rest}");
    }
}

fn pieces(pieces: &'static [&'static str]) -> Body {
    let frames = pieces.iter().map(|it| Ok(Frame::data(Bytes::from(*it))));
    StreamBody::new(stream::iter(frames)).boxed()
}

/// Says that it has two bytes.
struct Boasting(Body);

impl hyper::body::Body for Boasting {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(2)
    }
}

#[tokio::test]
async fn a_request_is_framed_by_its_body_and_never_by_its_headers() {
    let boasting = |text| Boasting(pieces(text)).boxed();
    let (none, two) = ("content-length: 0|host: h||", "content-length: 2|host: h||");
    let last = "content-length: 2|connection: close|host: h||ab";
    let chunks = "transfer-encoding: chunked|host: h||1|a|b|0123456789x|0||";
    for (method, body, expected, is_whole) in [
        (Method::POST, Body::default(), none.into(), true),
        (Method::POST, full("ab"), format!("{two}ab"), true),
        (
            Method::PATCH,
            boasting(&["a", "", "b", "c"]),
            format!("{two}ab"),
            true,
        ),
        (Method::GET, full("ab"), last.into(), true),
        (Method::DELETE, full("ab"), last.into(), true),
        (Method::POST, boasting(&["a"]), format!("{two}a"), false),
        (
            Method::POST,
            boasting(&["a", "bc"]),
            format!("{two}a"),
            false,
        ),
        (
            Method::PUT,
            pieces(&["a", "", "0123456789x"]),
            chunks.into(),
            true,
        ),
        (Method::GET, pieces(&["a"]), none.into(), true),
    ] {
        let mut request = request(&method, body);
        for name in ["content-length", "transfer-encoding", "host", "x-kept"] {
            request.headers_mut().insert(name, 7.into());
        }
        let (mut request, (mut near, mut far)) = (outbound(request), duplex(3));
        let send = async move { poll_fn(|context| request.poll_send(&mut near, context)).await };
        let mut text = String::new();
        let (sent, _) = tokio::join!(send, far.read_to_string(&mut text));
        assert_eq!(
            text,
            lines(&format!("{method} /a?b HTTP/1.1|x-kept: 7|{expected}"))
        );
        assert_eq!(sent.is_ok(), is_whole, "{text}");
    }
}

/// The upstream answers an upload of 100 bytes when it has read only the head.
async fn answered_early(text: &str) -> (Link, DuplexStream) {
    let (near, mut far) = duplex(64);
    let mut link = Link::new(Box::new(near));
    let mut request = outbound(request(&Method::POST, full(vec![b'x'; 100])));
    let answer = async {
        skip_head(&mut far).await;
        far.write_all(lines(text).as_bytes()).await.unwrap();
    };
    let ask = poll_fn(|context| link.poll_response(&mut request, QUIET, context));
    tokio::join!(ask, answer).0.unwrap();
    (link, far)
}

#[tokio::test(start_paused = true)]
async fn an_upload_outlasts_only_a_success_and_only_while_it_is_taken() {
    for (status, wait, is_whole) in [(202, 0, true), (413, 0, false), (202, 3, false)] {
        let text = format!("HTTP/1.1 {status} |Content-Length: 0||");
        let (mut link, mut far) = answered_early(&text).await;
        assert!(!link.finish());
        drop(link);
        tokio::time::sleep(QUIET * wait + QUIET / 2).await;
        let taken = far.read_to_end(&mut Vec::new()).await.unwrap();
        assert_eq!(taken == 100, is_whole, "{status} {wait}: {taken}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_does_not_end_a_body_once_the_upload_has_failed() {
    let (mut link, far) = answered_early("HTTP/1.1 200 OK||").await;
    drop(far);
    tokio::time::sleep(QUIET / 2).await;
    let end = poll_fn(|context| link.poll_frame(context)).await;
    assert_eq!(end.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}
