//! A keep-alive HTTP/1.1 client that sends exactly what it is given, however malformed.

use std::fmt;
use std::io::{self, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::PATIENCE;
use super::wire::{self, Framing, Headers};

/// Well below any server's keep-alive time, so that no request needs a retry to hide a race.
const MAX_IDLE: Duration = Duration::from_secs(1);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub struct Client {
    address: String,
    base_path: String,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Client {
    /// A client of `http://host:port[/base/path]`. The base path goes before every target.
    pub fn new(url: &str) -> Self {
        let rest = url.strip_prefix("http://").expect("an http:// URL");
        let (address, base_path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        Self {
            address: address.into(),
            base_path: base_path.trim_end_matches('/').into(),
            idle: Mutex::default(),
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}{}", self.address, self.base_path)
    }

    pub fn get(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("GET", target)
    }

    pub fn head(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("HEAD", target)
    }

    pub fn post(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("POST", target)
    }

    pub fn put(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("PUT", target)
    }

    pub fn patch(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("PATCH", target)
    }

    pub fn delete(&self, target: impl AsRef<[u8]>) -> Request<'_> {
        self.request("DELETE", target)
    }

    pub fn request(&self, method: &str, target: impl AsRef<[u8]>) -> Request<'_> {
        Request {
            client: self,
            method: method.into(),
            target: [self.base_path.as_bytes(), target.as_ref()].concat(),
            headers: Headers::default(),
            body: None,
        }
    }

    /// Sends these bytes on a new connection, and reads one response.
    pub fn raw(&self, bytes: impl AsRef<[u8]>) -> Response {
        let mut connection = self.connect();
        connection.write(bytes);
        connection.response()
    }

    pub fn connect(&self) -> Connection {
        let stream = TcpStream::connect(&self.address)
            .unwrap_or_else(|error| panic!("cannot connect to {}: {error}", self.address));
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Connection {
            stream: BufReader::new(stream),
            framing: Framing::Length(0),
        }
    }

    fn reuse_or_connect(&self) -> Connection {
        let idle = self.idle.lock().unwrap().pop();
        match idle {
            Some((connection, since)) if since.elapsed() < MAX_IDLE => connection,
            _ => self.connect(),
        }
    }
}

#[derive(Clone)]
#[must_use = "a request does nothing until it is sent"]
pub struct Request<'a> {
    client: &'a Client,
    method: String,
    target: Vec<u8>,
    headers: Headers,
    body: Option<Vec<u8>>,
}

impl Request<'_> {
    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    /// Adds a header. `Host` and `Content-Length` are supplied unless they are given.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn headers<'n>(self, headers: impl IntoIterator<Item = (&'n str, String)>) -> Self {
        (headers.into_iter()).fold(self, |request, (name, value)| request.header(name, &value))
    }

    /// Adds a percent-encoded query parameter. A JSON value is written as JSON.
    pub fn query(mut self, name: &str, value: impl fmt::Display) -> Self {
        let separator = if self.target.contains(&b'?') {
            b'&'
        } else {
            b'?'
        };
        self.target.push(separator);
        self.target.extend(pair(name, &value.to_string()).bytes());
        self
    }

    pub fn params<'n>(self, params: impl IntoIterator<Item = (&'n str, String)>) -> Self {
        (params.into_iter()).fold(self, |request, (name, value)| request.query(name, value))
    }

    /// Takes a JSON value, or text that is sent as it is.
    pub fn json(self, body: impl fmt::Display) -> Self {
        self.header("Content-Type", "application/json")
            .body(body.to_string())
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let pairs: Vec<_> = fields.iter().map(|(n, value)| pair(n, value)).collect();
        self.header("Content-Type", "application/x-www-form-urlencoded")
            .body(pairs.join("&"))
    }

    /// A multipart body of text fields and of files, each a part's name and its content.
    pub fn multipart(self, fields: &[(&str, &str)], files: &[(&str, &[u8])]) -> Self {
        const BOUNDARY: &str = "docgate-test-boundary";
        let fields = fields.iter().map(|(n, text)| (n, "", text.as_bytes()));
        let file = "; filename=\"upload.bin\"\r\nContent-Type: application/octet-stream";
        let mut body = Vec::new();
        for (name, more, content) in fields.chain(files.iter().map(|(n, c)| (n, file, *c))) {
            let disposition = format!("Content-Disposition: form-data; name=\"{name}\"{more}");
            body.extend(format!("--{BOUNDARY}\r\n{disposition}\r\n\r\n").bytes());
            body.extend([content, b"\r\n"].concat());
        }
        body.extend(format!("--{BOUNDARY}--\r\n").bytes());
        let content_type = format!("multipart/form-data; boundary={BOUNDARY}");
        self.header("Content-Type", &content_type).body(body)
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = Some(body.into());
        self
    }

    pub fn send(self) -> Response {
        let mut connection = self.client.reuse_or_connect();
        let sent_whole = connection.write(self.bytes());
        let mut response = connection.head();
        if self.method != "HEAD" {
            connection.finish(&mut response);
        }
        let closing = response.cut_off
            || (connection.framing == Framing::UntilClose && self.method != "HEAD")
            || response.headers.lists("connection", "close")
            || self.headers.lists("connection", "close");
        if sent_whole && !closing {
            let mut idle = self.client.idle.lock().unwrap();
            idle.push((connection, Instant::now()));
        }
        response
    }

    /// Sends the request on a new connection, and leaves the rest of the exchange to the caller.
    pub fn open(self) -> Connection {
        let mut connection = self.client.connect();
        connection.write(self.bytes());
        connection
    }

    fn bytes(&self) -> Vec<u8> {
        let mut headers = self.headers.clone();
        if !headers.has("host") {
            let host = ("Host".into(), self.client.address.clone());
            headers.0.insert(0, host);
        }
        let framed = headers.has("content-length") || headers.has("transfer-encoding");
        if let Some(body) = self.body.as_ref().filter(|_| !framed) {
            headers.push("Content-Length", &body.len().to_string());
        }
        let line = [self.method.as_bytes(), b" ", &self.target, b" HTTP/1.1"].concat();
        [headers.head(&line), self.body.clone().unwrap_or_default()].concat()
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.bytes()))
    }
}

/// One connection, for tests that take an exchange step by step.
pub struct Connection {
    stream: BufReader<TcpStream>,
    framing: Framing,
}

impl Connection {
    /// Says whether all was written: a server may answer and close before it has read everything.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        unless_closed(self.stream.get_mut().write_all(bytes.as_ref())).is_some()
    }

    pub fn response(&mut self) -> Response {
        let mut response = self.head();
        self.finish(&mut response);
        response
    }

    /// Reads the next status line and headers, an interim response's too.
    pub fn head(&mut self) -> Response {
        self.try_head().expect("closed without a response")
    }

    /// Like [`Self::head`], but `None` if the server closes the connection instead.
    pub fn try_head(&mut self) -> Option<Response> {
        let head = unless_closed(wire::read_head(&mut self.stream))?;
        let mut slots = [httparse::EMPTY_HEADER; wire::MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut slots);
        parsed.parse(&head).expect("a valid response head");
        let status = parsed.code.unwrap();
        let headers = Headers::parsed(parsed.headers);
        self.framing = match status {
            100..200 | 204 | 304 => Framing::Length(0),
            _ => Framing::declared(&headers).unwrap_or(Framing::UntilClose),
        };
        Some(Response {
            status,
            headers,
            bytes: Vec::new(),
            cut_off: false,
        })
    }

    /// Reads the body until it contains `text`, without waiting for its end.
    pub fn read_until(&mut self, response: &mut Response, text: &str) {
        while !response.text().contains(text) {
            assert!(self.read(response), "no {text:?} in {response:?}");
        }
    }

    /// Reads the rest of the body.
    pub fn finish(&mut self, response: &mut Response) {
        while self.read(response) {}
    }

    fn read(&mut self, response: &mut Response) -> bool {
        let more = unless_closed(self.framing.read(&mut self.stream, &mut response.bytes));
        response.cut_off = more.is_none();
        more == Some(true)
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub bytes: Vec<u8>,
    /// The connection ended before the body did.
    pub cut_off: bool,
}

impl Response {
    /// Asserts the status and that the body is whole, and shows the response if not.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        let as_expected = self.status == status && !self.cut_off;
        assert!(as_expected, "expected {status}, got {self:?}");
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert!(!self.cut_off, "no whole body in {self:?}");
        match serde_json::from_slice(&self.bytes) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self:?}"),
        }
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let end = if self.cut_off { " (cut off)" } else { "" };
        let Headers(headers) = &self.headers;
        write!(f, "{} {headers:?} {:.4000}{end}", self.status, self.text())
    }
}

fn pair(name: &str, value: &str) -> String {
    let [name, value] = [name, value].map(|text| utf8_percent_encode(text, ESCAPED));
    format!("{name}={value}")
}

/// `None` if the peer has closed the connection. Any other error, a timeout above all, panics.
fn unless_closed<T>(result: io::Result<T>) -> Option<T> {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof, WouldBlock};
    match result.map_err(|error| error.kind()) {
        Ok(value) => Some(value),
        Err(UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe) => None,
        Err(WouldBlock) => panic!("the server was silent for {PATIENCE:?}"),
        Err(kind) => panic!("the connection failed: {kind}"),
    }
}
