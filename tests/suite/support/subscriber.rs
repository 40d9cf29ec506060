//! A client of a change stream, which reads it event by event.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::{Message, WebSocket};

use super::operator::{address, patient, read_head};
use super::restheart::Transport;
use super::{Client, PATIENCE, Request};

pub struct Subscriber {
    /// Of the answer.
    pub head: String,
    socket: TcpStream,
    reader: Reader,
}

enum Reader {
    WebSocket(Box<WebSocket<TcpStream>>),
    Events(BufReader<TcpStream>),
}

impl Subscriber {
    #[track_caller]
    pub fn open(client: &Client, request: Request<'_>, transport: Transport) -> Self {
        let mut socket = patient(TcpStream::connect(address(client)).unwrap());
        write!(socket, "{:?}", transport.ask(request)).unwrap();
        let (head, copy) = (read_head(&mut socket), socket.try_clone().unwrap());
        let (status, reader) = match transport {
            Transport::Events => ("HTTP/1.1 200", Reader::Events(BufReader::new(copy))),
            Transport::WebSocket => (
                "HTTP/1.1 101",
                Reader::WebSocket(WebSocket::from_raw_socket(copy, Role::Client, None).into()),
            ),
        };
        assert!(head.starts_with(status), "{head}");
        Self {
            head,
            socket,
            reader,
        }
    }

    /// The error is the code and the reason that the stream was closed with, which SSE does not have.
    pub fn next(&mut self) -> Result<Value, String> {
        match &mut self.reader {
            Reader::WebSocket(socket) => match socket.read().unwrap() {
                Message::Text(text) => Ok(text.parse().unwrap()),
                Message::Close(Some(frame)) => Err(format!("{} {}", frame.code, frame.reason)),
                other => panic!("{other:?}"),
            },
            Reader::Events(socket) => {
                let mut event = Vec::new();
                while !event.ends_with(b"\n\n") {
                    event.extend(chunk(socket).ok_or_else(String::new)?);
                }
                let event = String::from_utf8(event).unwrap();
                Ok(event
                    .strip_prefix("event:change\ndata:")
                    .expect(&event)
                    .parse()
                    .unwrap())
            }
        }
    }

    /// Reads to the end, and asserts a WebSocket's code and reason. Returns the events on the way.
    #[track_caller]
    pub fn ends_with(mut self, expected: &str) -> Vec<Value> {
        let mut events = Vec::new();
        let reason = loop {
            match self.next() {
                Ok(event) => events.push(event),
                Err(reason) => break reason,
            }
        };
        if matches!(self.reader, Reader::WebSocket(_)) {
            assert_eq!(reason, expected);
        }
        events
    }

    /// Repeats `write` until something arrives, as RESTHeart answers before its cursor is open.
    pub fn await_cursor(&self, mut write: impl FnMut()) {
        let deadline = Instant::now() + PATIENCE;
        self.socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        while self.socket.peek(&mut [0]).is_err() {
            assert!(Instant::now() < deadline, "the stream is silent");
            write();
        }
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    }
}

fn chunk(socket: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let mut length = String::new();
    socket.read_line(&mut length).unwrap();
    let mut bytes = vec![0; usize::from_str_radix(length.trim(), 16).unwrap() + 2];
    socket.read_exact(&mut bytes).unwrap();
    bytes.truncate(bytes.len() - 2);
    (!bytes.is_empty()).then_some(bytes)
}
