//! An upstream that records what reaches it and answers as the test says.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::PATIENCE;
use super::wire::{self, Framing, Headers};

/// Listens on a free port until it is dropped.
pub struct Recorder {
    address: SocketAddr,
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

struct Shared {
    answer: Box<dyn Fn(&Recorded) -> Reply + Send + Sync>,
    sees_checks: bool,
    requests: Mutex<Vec<Recorded>>,
    arrived: Condvar,
    /// `None` once the recorder is dropped.
    connections: Mutex<Option<Vec<TcpStream>>>,
}

impl Recorder {
    /// `answer` is called with each request once its body has been read.
    pub fn start(answer: impl Fn(&Recorded) -> Reply + Send + Sync + 'static) -> Self {
        Self::new(false, answer)
    }

    /// The same, and the gateway's own questions are answered and recorded like any request.
    pub fn seeing_checks(answer: impl Fn(&Recorded) -> Reply + Send + Sync + 'static) -> Self {
        Self::new(true, answer)
    }

    fn new(sees_checks: bool, answer: impl Fn(&Recorded) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            answer: Box::new(answer),
            sees_checks,
            requests: Mutex::default(),
            arrived: Condvar::new(),
            connections: Mutex::new(Some(Vec::new())),
        });
        Self {
            address: listener.local_addr().unwrap(),
            shared: shared.clone(),
            acceptor: Some(thread::spawn(move || accept(&listener, &shared))),
        }
    }

    /// Answers everything with 200 and this JSON.
    pub fn answering(body: impl Display) -> Self {
        let body = body.to_string();
        Self::start(move |_| Reply::json(200, &body))
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The `[[upstream]]` table that puts a gateway before this recorder.
    pub fn upstream(&self, dialect: &str) -> String {
        let url = self.url();
        format!("[[upstream]]\nurl = \"{url}\"\ndialect = \"{dialect}\"\n")
    }

    /// The requests so far. Each is recorded before it is answered.
    pub fn requests(&self) -> Vec<Recorded> {
        self.wait_for(0)
    }

    /// Asserts that there has been exactly one request.
    #[track_caller]
    pub fn only_request(&self) -> Recorded {
        let mut requests = self.requests();
        assert_eq!(requests.len(), 1, "{requests:?}");
        requests.remove(0)
    }

    pub fn wait_for(&self, count: usize) -> Vec<Recorded> {
        let requests = self.shared.requests.lock().unwrap();
        let waited =
            (self.shared.arrived).wait_timeout_while(requests, PATIENCE, |r| r.len() < count);
        let requests = waited.unwrap().0.clone();
        assert!(requests.len() >= count, "expected {count}: {requests:?}");
        requests
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let connections = self.shared.connections.lock().unwrap().take();
        for connection in connections.into_iter().flatten() {
            let _ = connection.shutdown(Shutdown::Both);
        }
        // One more connection wakes the acceptor, which then closes the port.
        if let (Ok(_), Some(acceptor)) = (TcpStream::connect(self.address), self.acceptor.take()) {
            let _ = acceptor.join();
        }
    }
}

#[derive(Clone, Debug)]
pub struct Recorded {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// The connection ended before the body did. Such a request gets no answer.
    pub cut_off: bool,
    /// Connections count from 0, in the order in which they were accepted.
    pub connection: usize,
}

impl Recorded {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    /// The decoded values of a query parameter.
    pub fn query(&self, name: &str) -> Vec<String> {
        let decode = |text: &str| {
            let text = text.replace('+', " ");
            percent_decode_str(&text).decode_utf8_lossy().into_owned()
        };
        let (_, query) = self.target.split_once('?').unwrap_or_default();
        let pairs = query
            .split('&')
            .map(|p| p.split_once('=').unwrap_or((p, "")));
        let named = pairs.filter(|(n, _)| decode(n) == name);
        named.map(|(_, value)| decode(value)).collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Headers,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Whole(Vec<u8>),
    Chunks(Feed),
    Raw(Vec<u8>),
    Silence,
}

impl Reply {
    pub fn new(status: u16) -> Self {
        Self {
            status,
            headers: Headers::default(),
            content: Content::Whole(Vec::new()),
        }
    }

    /// Takes a JSON value, or text that is sent as it is.
    pub fn json(status: u16, body: impl Display) -> Self {
        let reply = Self::new(status).header("Content-Type", "application/json");
        reply.body(body.to_string())
    }

    /// Writes these bytes, which may be none, in place of a response, and closes the connection.
    pub fn raw(bytes: impl Into<Vec<u8>>) -> Self {
        Self::new(0).content(Content::Raw(bytes.into()))
    }

    /// Keeps the connection open and never answers.
    pub fn silence() -> Self {
        Self::new(0).content(Content::Silence)
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        self.content(Content::Whole(body.into()))
    }

    /// Sends the head at once, and each chunk of the body when the test releases it.
    pub fn chunks(self, feed: &Feed) -> Self {
        self.content(Content::Chunks(feed.clone()))
    }

    fn content(self, content: Content) -> Self {
        Self { content, ..self }
    }

    /// Says whether the connection stays open.
    fn write(mut self, request: &Recorded, mut stream: &TcpStream) -> io::Result<bool> {
        let line = format!("HTTP/1.1 {} Recorded", self.status);
        match self.content {
            Content::Whole(body) => {
                if !self.headers.has("content-length") && !matches!(self.status, 204 | 304) {
                    self.headers.push("Content-Length", &body.len().to_string());
                }
                let body = if request.method == "HEAD" {
                    Vec::new()
                } else {
                    body
                };
                stream.write_all(&[self.headers.head(line.as_bytes()), body].concat())?;
            }
            Content::Chunks(feed) => {
                self.headers.push("Transfer-Encoding", "chunked");
                stream.write_all(&self.headers.head(line.as_bytes()))?;
                loop {
                    let Some(chunk) = feed.next() else {
                        return Ok(false);
                    };
                    stream.write_all(&wire::chunk(&chunk))?;
                    if chunk.is_empty() {
                        break;
                    }
                }
            }
            Content::Raw(bytes) => return stream.write_all(&bytes).map(|()| false),
            Content::Silence => return io::copy(&mut stream, &mut io::sink()).map(|_| false),
        }
        Ok(!self.headers.lists("connection", "close"))
    }
}

/// The chunks of a streamed reply. Clones share one queue.
#[derive(Clone, Default)]
pub struct Feed(Arc<(Mutex<Steps>, Condvar)>);

/// Each step is a chunk, or `None` to close the connection.
type Steps = VecDeque<Option<Vec<u8>>>;

impl Feed {
    pub fn send(&self, chunk: impl Into<Vec<u8>>) {
        let chunk = chunk.into();
        assert!(!chunk.is_empty(), "an empty chunk would end the body");
        self.push(Some(chunk));
    }

    /// Ends the body properly.
    pub fn end(&self) {
        self.push(Some(Vec::new()));
    }

    /// Closes the connection in the middle of the body.
    pub fn cut(&self) {
        self.push(None);
    }

    fn push(&self, step: Option<Vec<u8>>) {
        let (steps, pushed) = &*self.0;
        steps.lock().unwrap().push_back(step);
        pushed.notify_one();
    }

    fn next(&self) -> Option<Vec<u8>> {
        let (steps, pushed) = &*self.0;
        // Longer than the client waits, so that a stuck test fails there, with a clear message.
        let waited =
            pushed.wait_timeout_while(steps.lock().unwrap(), 2 * PATIENCE, |s| s.is_empty());
        waited.unwrap().0.pop_front().flatten()
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    for (number, stream) in listener.incoming().flatten().enumerate() {
        let Some(connections) = &mut *shared.connections.lock().unwrap() else {
            return;
        };
        connections.push(stream.try_clone().unwrap());
        let shared = shared.clone();
        thread::spawn(move || {
            // The peer may go away at any time.
            let _ = serve(&stream, number, &shared);
            let _ = stream.shutdown(Shutdown::Both);
        });
    }
}

fn serve(stream: &TcpStream, connection: usize, shared: &Shared) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    loop {
        let request = read_request(&mut reader, connection)?;
        if let Some(reply) = answer_to_check(&request).filter(|_| !shared.sees_checks) {
            reply.write(&request, stream)?;
            continue;
        }
        shared.requests.lock().unwrap().push(request.clone());
        shared.arrived.notify_all();
        if request.cut_off || !(shared.answer)(&request).write(&request, stream)? {
            return Ok(());
        }
    }
}

/// The gateway's questions about a collection are answered as by a backend with nothing to report,
/// and are not recorded. Real backends test what it makes of other answers.
fn answer_to_check(request: &Recorded) -> Option<Reply> {
    request.header("x-docgate-check")?;
    // A lookup, which names the field that it wants, is the test's to answer. So is a definition.
    if !(request.query("keys").is_empty() && request.query("nocache").is_empty()) {
        return None;
    }
    let is_eve = !request.query("max_results").is_empty();
    Some(match request.method.as_str() {
        "GET" if request.path().ends_with("/_size") => Reply::json(200, r#"{"_size":0}"#),
        "GET" if is_eve => Reply::json(200, r#"{"_items":[],"_meta":{"total":0}}"#),
        "GET" if !request.query("limit").is_empty() => Reply::json(200, "[]"),
        _ => Reply::json(404, "{}"),
    })
}

fn read_request(reader: &mut BufReader<&TcpStream>, connection: usize) -> io::Result<Recorded> {
    let head = wire::read_head(reader)?;
    let mut slots = [httparse::EMPTY_HEADER; wire::MAX_HEADERS];
    let mut parsed = httparse::Request::new(&mut slots);
    parsed.parse(&head).expect("a valid request head");
    let headers = Headers::parsed(parsed.headers);
    let mut framing = Framing::declared(&headers).unwrap_or(Framing::Length(0));
    let mut body = Vec::new();
    let cut_off = loop {
        match framing.read(reader, &mut body) {
            Ok(true) => {}
            end => break end.is_err(),
        }
    };
    Ok(Recorded {
        method: parsed.method.unwrap().into(),
        target: parsed.path.unwrap().into(),
        headers,
        body,
        cut_off,
        connection,
    })
}
