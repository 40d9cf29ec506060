//! A gateway with dialect `http` before a small API that stores JSON at any path.

use std::collections::HashMap;
use std::sync::Mutex;

use serde_json::{Value, json};

use super::refusal::{Refusal, no_rule, no_token};
use crate::support::{Gateway, Recorded, Recorder, Reply, Request, Setup};

pub struct Api {
    pub gateway: Gateway,
    pub upstream: Recorder,
}

impl Api {
    pub fn new(policy: Value) -> Self {
        Self::adjusted(policy, |setup| setup)
    }

    pub fn adjusted(policy: Value, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let resources = Mutex::default();
        let upstream =
            Recorder::start(move |request| serve(&mut resources.lock().unwrap(), request));
        let gateway = adjust(Setup::usual(&upstream.upstream("http"), policy)).start();
        Self { gateway, upstream }
    }

    /// `line` is such as `GET /bots`. An empty token is none.
    pub fn request(&self, token: &str, line: &str) -> Request<'_> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = self.gateway.request(method, path);
        if token.is_empty() {
            request
        } else {
            request.bearer(token)
        }
    }

    /// Asserts that the upstream gets each of `allowed`, and nothing for any of `refused`.
    #[track_caller]
    pub fn assert_access(&self, token: &str, allowed: &[&str], refused: &[&str]) {
        for line in allowed {
            let before = self.upstream.requests().len();
            let response = self.request(token, line).json(json!({})).send();
            let arrived = self.upstream.requests().split_off(before).pop();
            let arrived = arrived.map(|request| format!("{} {}", request.method, request.target));
            assert_eq!(arrived.as_deref(), Some(*line), "{response:?}");
        }
        for line in refused {
            let expected = if token.is_empty() {
                no_token()
            } else {
                no_rule()
            };
            self.refuses(self.request(token, line).json(json!({})), expected);
        }
    }

    /// Asserts the gateway's exact error, and that the request did not reach the upstream.
    #[track_caller]
    pub fn refuses(&self, request: Request<'_>, expected: Refusal) {
        let (before, sent) = (self.upstream.requests().len(), format!("{request:?}"));
        let response = request.send();
        assert_eq!(self.upstream.requests().len(), before, "{sent}");
        assert_eq!(Refusal::of(&response), expected, "{sent}");
    }

    pub fn last_request(&self) -> Recorded {
        self.upstream.requests().pop().unwrap()
    }
}

/// PUT stores, GET and DELETE find what was stored, and the rest echo their body.
fn serve(resources: &mut HashMap<String, Vec<u8>>, request: &Recorded) -> Reply {
    let path = request.path();
    let json = |status, body: &[u8]| Reply::json(status, String::from_utf8_lossy(body));
    match request.method.as_str() {
        "PUT" => match resources.insert(path.into(), request.body.clone()) {
            Some(_) => json(200, &request.body),
            None => json(201, &request.body),
        },
        "GET" | "HEAD" => match resources.get(path) {
            Some(body) => json(200, body).header("ETag", "\"current\""),
            None => Reply::new(404),
        },
        "DELETE" => Reply::new(resources.remove(path).map_or(404, |_| 204)),
        _ => json(200, &request.body),
    }
}
