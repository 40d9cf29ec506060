//! RESTHeart's accounts, streams, schemas and indexes, for tests with and without a gateway.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use mongodb::bson::{Document, doc};
use mongodb::sync::Collection;
use serde_json::{Value, json};

use crate::support::{Backend, Client, PATIENCE, Request, mongo, server};

/// A free id in `/restheart/users`, the one collection whose passwords RESTHeart looks after.
pub struct Account {
    pub id: String,
    pub path: String,
    /// Reaches the database `restheart` without a gateway.
    pub direct: Client,
}

impl Account {
    pub fn with_password(stored: &str) -> Self {
        let account = Self::free();
        let document = doc! {"_id": &account.id, "name": "Ann", "password": stored};
        Self::collection().insert_one(document).run().unwrap();
        account
    }

    pub fn free() -> Self {
        let id = format!("docgate_test_{:016x}", getrandom::u64().unwrap());
        let direct = Client::new(&format!("{}/restheart", root()));
        for path in ["", "/users"] {
            if direct.get(path).send().status == 404 {
                direct.put(path).send();
            }
        }
        let path = format!("/users/{id}");
        Self { id, path, direct }
    }

    pub fn stored(&self) -> Document {
        let found = Self::collection().find_one(doc! {"_id": &self.id}).run();
        found.unwrap().expect("the account")
    }

    /// The stored password, or `hashed` if it is a hash.
    pub fn password(&self) -> Option<String> {
        let password = self.stored().get_str("password").ok()?.to_owned();
        Some(match password.starts_with("$2a$") {
            true => "hashed".into(),
            false => password,
        })
    }

    fn collection() -> Collection<Document> {
        mongo().database("restheart").collection("users")
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        // A second panic would hide the test's own.
        let _ = Self::collection().delete_one(doc! {"_id": &self.id}).run();
    }
}

/// The URL under which every database is mounted.
pub fn root() -> String {
    server("DOCGATE_TEST_RESTHEART")
        .trim_end_matches('/')
        .into()
}

#[derive(Clone, Copy, Debug)]
pub enum Transport {
    Events,
    WebSocket,
}

impl Transport {
    pub const ALL: [Self; 2] = [Self::Events, Self::WebSocket];

    pub fn ask(self, request: Request<'_>) -> Request<'_> {
        match self {
            Self::Events => request.header("Accept", "text/event-stream"),
            Self::WebSocket => request
                .header("Connection", "Upgrade")
                .header("Upgrade", "websocket")
                .header("Sec-WebSocket-Version", "13")
                .header("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
        }
    }
}

/// An open change stream. Both transports carry an event's JSON as it is, so no framing is read.
pub struct Listener {
    socket: TcpStream,
    pub heard: String,
}

impl Listener {
    pub fn open(client: &Client, request: Request<'_>, transport: Transport) -> Self {
        let url = client.url();
        let mut socket = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
        write!(socket, "{:?}", transport.ask(request)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let mut listener = Self {
            socket,
            heard: String::new(),
        };
        listener.until("\r\n\r\n", || ());
        let status = match transport {
            Transport::Events => "HTTP/1.1 200",
            Transport::WebSocket => "HTTP/1.1 101",
        };
        assert!(listener.heard.starts_with(status), "{}", listener.heard);
        listener
    }

    /// Repeats `write` until `text` arrives, as RESTHeart answers before its cursor is open.
    pub fn until(&mut self, text: &str, write: impl Fn()) {
        let deadline = Instant::now() + PATIENCE;
        let mut buffer = [0; 16384];
        while !self.heard.contains(text) {
            assert!(Instant::now() < deadline, "no {text:?} in {}", self.heard);
            match self.socket.read(&mut buffer) {
                Ok(0) => panic!("the stream ended after {}", self.heard),
                Ok(count) => self.heard += &String::from_utf8_lossy(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => write(),
                Err(error) => panic!("{error}"),
            }
        }
    }
}

/// Defines `orders/_aggrs/a` or `orders/_streams/a`. `kind` is `aggrs` or `streams`.
pub fn define(backend: &Backend, kind: &str, stages: Value) {
    let properties = json!({kind: [{"uri": "a", "stages": stages}]});
    backend
        .direct
        .put("/orders")
        .json(properties)
        .send()
        .expect(200);
}

/// Defines `orders/_streams/a` as the changes to the orders whose owner is in this variable.
pub fn define_stream_by(backend: &Backend, variable: &str) {
    let stage = json!({"$match": {"fullDocument.owner": {"$var": variable}}});
    define(backend, "streams", json!([stage]));
}

/// Inserts an order of `Aa` and one of `BB`, names with one Java hash code. See [`item_of`].
pub fn order_for_both(backend: &Backend) {
    let orders = ["Aa", "BB"].map(|owner| json!({"owner": owner, "item": item_of(owner)}));
    backend.seed("orders", json!(orders));
}

pub fn item_of(owner: &str) -> String {
    format!("ordered by {owner}")
}

/// Only orders with this `pin` may have a `qty` over 5.
pub fn require_pin_for_large_orders(backend: &Backend, pin: &str) {
    let cases = [
        json!({"pin": {"enum": [pin]}}),
        json!({"qty": {"maximum": 5}}),
    ];
    let schema = json!({"_id": "s", "anyOf": cases.map(|case| json!({"properties": case}))});
    let direct = &backend.direct;
    direct.put("/_schemas").send().expect(201);
    direct.post("/_schemas").json(schema).send().expect(201);
    let properties = json!({"jsonSchema": {"schemaId": "s"}});
    direct.put("/orders").json(properties).send().expect(200);
}

/// An index on `item` that holds only the orders with this `pin`.
pub fn index_items_with_pin(backend: &Backend, pin: &str) {
    let index = doc! {"name": "some", "key": {"item": 1}, "partialFilterExpression": {"pin": pin}};
    let command = doc! {"createIndexes": "orders", "indexes": [index]};
    backend.database.run_command(command).run().unwrap();
}

/// Creates `orders` with a default collation that ignores case.
pub fn ignore_case_in_orders(backend: &Backend) {
    let command = doc! {"create": "orders", "collation": {"locale": "en", "strength": 2}};
    backend.database.run_command(command).run().unwrap();
}

/// Uploads to `scans.files`.
pub fn upload<'a>(request: Request<'a>, metadata: Value, content: &[u8]) -> Request<'a> {
    request.multipart(&[("metadata", &metadata.to_string())], &[("file", content)])
}
