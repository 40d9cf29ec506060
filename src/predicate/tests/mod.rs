//! The language as `docs/reference/predicates.md` describes it, tested through the module's interface.

mod body;
mod errors;
mod reach;
mod request;

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use super::{BodyView, Predicate, RequestView};
use crate::document::{RequestProperty, Variable, Variables, Verdict};

/// A request and its caller.
#[derive(Clone)]
struct Case {
    method: &'static str,
    target: String,
    headers: HeaderMap,
    remote_ip: IpAddr,
    claims: Value,
    /// `None` is unread, and null is absent.
    body: Option<Value>,
    ignore_case: bool,
}

fn get(target: &str) -> Case {
    Case {
        method: "GET",
        target: target.to_owned(),
        headers: HeaderMap::new(),
        remote_ip: [127, 0, 0, 1].into(),
        claims: json!({}),
        body: None,
        ignore_case: false,
    }
}

fn send(method: &'static str, body: Value) -> Case {
    Case {
        method,
        body: Some(body),
        ..get("/orders")
    }
}

impl Case {
    fn header(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        let value = HeaderValue::from_bytes(value.as_ref()).unwrap();
        self.headers.append(name, value);
        self
    }

    fn claims(self, claims: Value) -> Self {
        Self { claims, ..self }
    }

    fn ignoring_case(mut self) -> Self {
        self.ignore_case = true;
        self
    }

    #[track_caller]
    fn expect(&self, verdict: Verdict, predicates: &[&str]) {
        for text in predicates {
            let (target, body) = (&self.target, self.body.clone().unwrap_or_default());
            assert_eq!(
                self.test(&parse(text)),
                verdict,
                "{text} on {target} {body}"
            );
        }
    }

    fn test(&self, predicate: &Predicate) -> Verdict {
        let (path, raw_query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let query: Vec<_> = (raw_query.split_terminator('&'))
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect();
        let request = RequestView {
            method: self.method,
            path,
            raw_query,
            query: &query,
            headers: &self.headers,
            remote_ip: self.remote_ip,
            body: match &self.body {
                None => BodyView::Unread,
                Some(Value::Null) => BodyView::Absent,
                Some(body) => BodyView::Json(body),
            },
            ignore_case: self.ignore_case,
        };
        let verdict = predicate.test(&request, self);
        let body = BodyView::Unread;
        let early = predicate.test(&RequestView { body, ..request }, self);
        assert!(
            early == verdict || early == Verdict::Unknown,
            "reading the body changed the verdict"
        );
        verdict
    }
}

impl Variables for Case {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        match variable {
            Variable::UserId => self.claims.get("sub").map(Cow::Borrowed),
            Variable::UserRoles => self.claims.get("roles").map(Cow::Borrowed),
            Variable::User(Some(path)) => path.find(self.claims.as_object()?).map(Cow::Borrowed),
            Variable::Request(Some(RequestProperty::Collection)) => {
                Some(Cow::Owned(self.target.split('/').nth(1)?.into()))
            }
            _ => None,
        }
    }
}

#[track_caller]
fn parse(text: &str) -> Predicate {
    Predicate::parse(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}
