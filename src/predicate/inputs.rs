//! What a predicate reads, whatever the request.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde_json::Value;

use super::{BodyView, PartialResult, Predicate, RequestView, RuleInput};
use crate::document::{Variable, Variables};

impl Predicate {
    pub fn inputs(&self) -> BTreeSet<RuleInput> {
        // Every clause is left open, so nothing of this request is looked at.
        let request = RequestView {
            method: "GET",
            path: "/",
            raw_query: "",
            query: &[],
            headers: &http::HeaderMap::new(),
            remote_ip: Ipv4Addr::UNSPECIFIED.into(),
            body: BodyView::Unread,
            ignore_case: false,
        };
        match self.reduce_but(&request, &Unbound, &|_| true, |_| true) {
            PartialResult::Open(_, inputs) => inputs,
            PartialResult::Settled(..) => BTreeSet::new(),
        }
    }
}

struct Unbound;

impl Variables for Unbound {
    fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
        None
    }
}
