//! A gateway with a store and the admin API.

use serde_json::{Value, json};

use crate::support::{Client, Gateway, Recorder, Request, Response, Setup, server, user};

/// A gateway with an admin listener, before an upstream that answers everything.
pub struct Node {
    pub gateway: Gateway,
    pub admin: Client,
    pub upstream: Recorder,
}

impl Node {
    pub fn start() -> Self {
        Self::with_files(json!({"acl": []}))
    }

    pub fn with_files(policy: Value) -> Self {
        Self::with(policy, |setup| setup)
    }

    pub fn on_store(url: &str) -> Self {
        Self::with(json!({"acl": []}), |setup| setup.set("store.url", url))
    }

    pub fn with(policy: Value, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let upstream = Recorder::answering(json!([]));
        let setup = with_admin(Setup::usual(&upstream.upstream("restheart"), policy));
        let gateway = adjust(setup).start();
        Self {
            admin: admin_of(&gateway),
            gateway,
            upstream,
        }
    }

    /// An admin request with a root's token.
    pub fn root(&self, method: &str, target: &str) -> Request<'_> {
        self.admin.request(method, target).bearer(&root())
    }

    pub fn read(&self, target: &str) -> Value {
        self.root("GET", target).send().expect(200).json()
    }

    pub fn write(&self, method: &str, target: &str, body: Value) -> Response {
        self.root(method, target).json(body).send()
    }

    pub fn import(&self, policy: Value) {
        self.write("POST", "/import", policy).expect(200);
    }

    /// The status of a GET through the gateway.
    pub fn fetch(&self, token: &str, path: &str) -> u16 {
        self.gateway.get(path).bearer(token).send().status
    }
}

/// A database on the shared MongoDB, dropped at the end.
pub struct Database(pub mongodb::sync::Database);

impl Database {
    pub fn fresh() -> Self {
        let name = format!("docgate_test_{:016x}", getrandom::u64().unwrap());
        Self(crate::support::mongo().database(&name))
    }

    pub fn url(&self) -> String {
        let server = server("DOCGATE_TEST_MONGODB");
        let (address, options) = server.split_once('?').unwrap_or((&server, ""));
        let url = format!(
            "{}/{}?{options}",
            address.trim_end_matches('/'),
            self.0.name()
        );
        url.trim_end_matches('?').to_owned()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.0.drop().run().ok();
    }
}

pub fn with_admin(setup: Setup) -> Setup {
    setup
        .set("admin.listen", "127.0.0.1:0")
        .set("admin.root_role", "root")
        .set("log.decisions", "off")
}

pub fn admin_of(gateway: &Gateway) -> Client {
    let line = gateway.stderr().wait_for("admin API on ");
    Client::new(line.split_once("admin API on ").unwrap().1.trim())
}

pub fn root() -> String {
    user("rita", &["root"])
}

/// An ACL rule that opens a path to the role `user`.
pub fn rule(id: &str, path: &str) -> Value {
    json!({"_id": id, "roles": ["user"], "predicate": format!("path-prefix('{path}')"), "priority": 100})
}

/// A role that may read one collection.
pub fn reader(id: &str, collection: &str) -> Value {
    json!({"_id": id, "capabilities": [{"id": "read", "op": "read", "path": format!("{collection}/{{...}}")}]})
}

/// One field of each item in a list.
pub fn column(list: &Value, field: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item[field].clone())
        .collect()
}

#[track_caller]
pub fn assert_error(response: Response, status: u16, message: &str, details: &[&str]) {
    let error = &response.expect(status).json()["error"];
    assert_eq!(error["message"], message, "{error}");
    assert_eq!(error.get("details").unwrap_or(&json!([])), &json!(details));
}

#[track_caller]
pub fn assert_forbidden(response: Response, reason: &str) {
    assert_error(response, 403, "Insufficient permissions", &[reason]);
}

#[track_caller]
pub fn assert_invalid(response: Response, detail: &str) {
    assert_error(response, 400, "Invalid request", &[detail]);
}
