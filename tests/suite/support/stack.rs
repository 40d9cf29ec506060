//! A gateway before a backend, and the people who call it.

use std::ops::Deref;

use serde_json::Value;

use super::refusal::{Refusal, not_found};
use crate::support::{Backend, Gateway, Request, Response, Setup, token, user};

/// Like `on_every_backend!`, for one of them: `on_backend!(eve, Eve: first, second)`.
macro_rules! on_backend {
    ($test:ident, $kind:ident: $($name:ident),+ $(,)?) => {$(
        mod $name {
            $crate::support::on_every_backend!(@test $name, $test, $kind);
        }
    )+};
}
pub(crate) use on_backend;

/// For a setup that [`Stack::from_setup`] completes.
pub const ANY_UPSTREAM: &str = "[[upstream]]";

pub struct Stack {
    pub gateway: Gateway,
    backend: Backend,
    /// The part of the backend's paths that the gateway supplies, and clients leave out.
    hidden_prefix: String,
}

impl Stack {
    pub fn new(backend: Backend, policy: Value) -> Self {
        Self {
            gateway: Gateway::with_policy(&backend.upstream(), policy),
            backend,
            hidden_prefix: String::new(),
        }
    }

    /// Serves the collections at `/` on every backend, so that one policy fits them all.
    pub fn at_root(backend: Backend, policy: Value) -> Self {
        Self::from_setup(backend, Setup::usual(ANY_UPSTREAM, policy))
    }

    /// As [`Self::at_root`], with the URL and dialect of the setup's upstream replaced.
    pub fn from_setup(backend: Backend, setup: Setup) -> Self {
        let hidden_prefix = backend.path("").trim_end_matches('/').to_owned();
        let setup = setup
            .set("upstream.url", backend.direct.url() + &hidden_prefix)
            .set("upstream.dialect", backend.dialect());
        let setup = match backend.api.is_empty() {
            true => setup,
            false => setup.set("upstream.api", backend.api.clone()),
        };
        Self {
            gateway: setup.start(),
            backend,
            hidden_prefix,
        }
    }

    pub fn user(&self, id: &str, roles: &[&str]) -> Caller<'_> {
        self.caller(Some(user(id, roles)))
    }

    pub fn claiming(&self, claims: Value) -> Caller<'_> {
        self.caller(Some(token(claims)))
    }

    pub fn anonymous(&self) -> Caller<'_> {
        self.caller(None)
    }

    fn caller(&self, token: Option<String>) -> Caller<'_> {
        Caller { stack: self, token }
    }

    /// Asserts the gateway's exact error, and that the database is as it was.
    #[track_caller]
    pub fn refuses(&self, request: Request<'_>, expected: Refusal) {
        let sent = format!("{request:?}");
        let response = self.unchanged_by(request);
        assert_eq!(Refusal::of(&response), expected, "{sent}");
    }

    #[track_caller]
    pub fn unchanged_by(&self, request: Request<'_>) -> Response {
        let (before, sent) = (self.snapshot(), format!("{request:?}"));
        let response = request.send();
        assert_eq!(self.snapshot(), before, "{sent}\n{response:?}");
        response
    }

    /// Asserts that a request for a hidden document is answered as one for a missing document is.
    #[track_caller]
    pub fn cannot_tell(&self, hidden: Request<'_>, missing: Request<'_>) {
        let [hidden, missing] = [hidden, missing].map(|request| {
            let mut response = self.unchanged_by(request.header("X-Request-Id", "same"));
            (response.headers.0).retain(|(name, _)| !name.eq_ignore_ascii_case("date"));
            response.expect(404)
        });
        assert_eq!(format!("{hidden:?}"), format!("{missing:?}"));
        if !hidden.bytes.is_empty() {
            assert_eq!(Refusal::of(&hidden), not_found());
        }
    }

    /// One field of a stored document, which is null if it is not there.
    #[track_caller]
    pub fn field(&self, path: &str, name: &str) -> Value {
        self.document(path)[name].clone()
    }

    /// The stored document at a path such as `orders/ID`.
    #[track_caller]
    pub fn document(&self, path: &str) -> Value {
        let (collection, id) = path.split_once('/').unwrap();
        self.stored_one(collection, id).expect(path)
    }
}

impl Deref for Stack {
    type Target = Backend;

    fn deref(&self) -> &Backend {
        &self.backend
    }
}

/// One caller. Paths are below the backend's prefix: `orders`, `orders/ID`.
pub struct Caller<'a> {
    stack: &'a Stack,
    token: Option<String>,
}

impl<'a> Caller<'a> {
    pub fn get(&self, path: &str) -> Request<'a> {
        self.request("GET", path)
    }

    pub fn post(&self, path: &str, body: Value) -> Request<'a> {
        self.request("POST", path).json(body)
    }

    pub fn put(&self, path: &str, body: Value) -> Request<'a> {
        self.request("PUT", path).json(body)
    }

    pub fn patch(&self, path: &str, body: Value) -> Request<'a> {
        self.request("PATCH", path).json(body)
    }

    pub fn delete(&self, path: &str) -> Request<'a> {
        self.request("DELETE", path)
    }

    /// A write carries the right `If-Match` where one is needed, even for a hidden document.
    pub fn request(&self, method: &str, path: &str) -> Request<'a> {
        let written = (path.split_once('/')).filter(|_| !matches!(method, "GET" | "HEAD"));
        let version = written.and_then(|(collection, id)| self.stack.if_match(collection, id));
        self.at(method, &self.stack.path(path)).headers(version)
    }

    /// A request for this target, which starts with the backend's prefix.
    pub fn at(&self, method: &str, target: &str) -> Request<'a> {
        let authorization = (self.token.iter()).map(|t| ("Authorization", format!("Bearer {t}")));
        let target = target.strip_prefix(&self.stack.hidden_prefix).unwrap();
        (self.stack.gateway.request(method, target)).headers(authorization)
    }

    /// The plain documents of a collection, in the order of their ids.
    #[track_caller]
    pub fn list(&self, collection: &str) -> Vec<Value> {
        let request = self.get(collection).params(self.stack.sort("_id", 1));
        self.stack.documents(&request.send().expect(200))
    }

    #[track_caller]
    pub fn ids(&self, collection: &str) -> Vec<String> {
        self.stack.ids(&self.get(collection).send().expect(200))
    }

    #[track_caller]
    pub fn count(&self, collection: &str) -> u64 {
        let request = self.at("GET", &self.stack.count_path(collection));
        self.stack.total(&request.send().expect(200))
    }

    /// The plain document at a path.
    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        crate::support::plain(&self.get(path).send().expect(200).json())
    }

    /// Returns the path of the new document.
    #[track_caller]
    pub fn create(&self, collection: &str, document: Value) -> String {
        let created = self.post(collection, document).send();
        format!("{collection}/{}", self.stack.created_id(&created))
    }
}
