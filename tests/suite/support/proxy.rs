//! A gateway before a recorder, and what its refusals must look like.

use std::ops::Deref;

use serde_json::{Value, json};

use crate::support::{Gateway, Recorded, Recorder, Request, Response, Setup, user};

pub struct Scene {
    gateway: Gateway,
    pub upstream: Recorder,
}

impl Scene {
    /// These ACL rules before an upstream that answers `{}`.
    pub fn new(dialect: &str, rules: impl Into<Vec<Value>>) -> Self {
        Self::before(Recorder::answering("{}"), dialect, rules)
    }

    pub fn before(upstream: Recorder, dialect: &str, rules: impl Into<Vec<Value>>) -> Self {
        Self::adjusted(upstream, dialect, rules, |setup| setup)
    }

    pub fn adjusted(
        upstream: Recorder,
        dialect: &str,
        rules: impl Into<Vec<Value>>,
        adjust: impl FnOnce(Setup) -> Setup,
    ) -> Self {
        let setup = Setup::usual(&upstream.upstream(dialect), json!({"acl": rules.into()}));
        Self {
            gateway: adjust(setup).start(),
            upstream,
        }
    }

    /// Sends a request that must pass, and returns it as the upstream got it.
    #[track_caller]
    pub fn passes(&self, request: Request) -> Recorded {
        let before = self.upstream.requests().len();
        let response = request.clone().send();
        assert_eq!(response.status, 200, "{request:.2000?} got {response:?}");
        let mut arrived = self.upstream.requests().split_off(before);
        assert_eq!(arrived.len(), 1, "{arrived:?}");
        arrived.remove(0)
    }

    /// Sends a request that must get this refusal without anything reaching the upstream.
    #[track_caller]
    pub fn refuses(&self, request: Request, refusal: Refusal) -> Response {
        let before = self.upstream.requests().len();
        let response = request.send();
        assert_refusal(&response, refusal);
        let arrived = self.upstream.requests().split_off(before);
        assert!(arrived.is_empty(), "{arrived:?}");
        response
    }
}

impl Deref for Scene {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

/// A status, a code and a message.
pub type Refusal<'a> = (u16, &'a str, &'a str);

pub const NO_RULE: Refusal = (403, "forbidden", "no rule allows this request");
pub const NO_TOKEN: Refusal = (401, "no_token", "this request needs a bearer token");

#[track_caller]
pub fn assert_refusal(response: &Response, (status, code, message): Refusal) {
    let request_id = response.header("x-request-id");
    let error = json!({"error": {"message": message, "code": code, "request_id": request_id}});
    assert_eq!((response.status, response.json()), (status, error));
    assert_eq!(response.header("content-type"), Some("application/json"));
}

/// An ACL rule for the role `user`.
pub fn rule(predicate: &str, mongo: Value) -> Value {
    json!({"roles": ["user"], "predicate": predicate, "mongo": mongo})
}

/// Lets everyone do everything, with or without a token.
pub fn open() -> Value {
    public(json!({}))
}

/// Lets everyone in, under these limits.
pub fn public(mongo: Value) -> Value {
    json!({"roles": ["user", "$unauthenticated"], "predicate": "true", "mongo": mongo})
}

/// A token for `ann`, who has the role `user`.
pub fn ann() -> String {
    user("ann", &["user"])
}
