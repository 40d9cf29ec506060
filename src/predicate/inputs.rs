//! What a predicate reads, whatever the request.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde_json::Value;

use super::{Body, Input, Predicate, Request, Residue};
use crate::document::{Variable, Variables};

impl Predicate {
    pub fn inputs(&self) -> BTreeSet<Input> {
        // Every clause is left open, so nothing of this request is looked at.
        let request = Request {
            method: "GET",
            path: "/",
            raw_query: "",
            query: &[],
            headers: &http::HeaderMap::new(),
            remote_ip: Ipv4Addr::UNSPECIFIED.into(),
            body: Body::Unread,
            ignore_case: false,
        };
        match self.reduce_but(&request, &Unbound, &|_| true, |_| true) {
            Residue::Open(_, inputs) => inputs,
            Residue::Settled(..) => BTreeSet::new(),
        }
    }
}

struct Unbound;

impl Variables for Unbound {
    fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
        None
    }
}
