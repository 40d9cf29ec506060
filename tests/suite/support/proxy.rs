//! A gateway before a recorder.

use std::ops::Deref;

use serde_json::{Value, json};

use crate::support::refusal::{Refusal, assert_refusal};
use crate::support::{Gateway, Recorded, Recorder, Request, Response, Setup};

pub struct Proxy {
    gateway: Gateway,
    pub upstream: Recorder,
}

impl Proxy {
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
    pub fn refuses(&self, request: Request, refusal: impl Into<Refusal>) -> Response {
        let before = self.upstream.requests().len();
        let response = request.send();
        assert_refusal(&response, refusal);
        let arrived = self.upstream.requests().split_off(before);
        assert!(arrived.is_empty(), "{arrived:?}");
        response
    }
}

impl Deref for Proxy {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}
