//! The latest refusals, kept in memory so that the console can explain them.
//!
//! No header and no body is kept, and whatever in the URL could be a credential is taken out.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use super::log::LogEntry;
use super::redact::{without_secrets, without_tokens};
use crate::document::Identity;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// Two lists, so that anonymous scans do not push out the refusals of signed-in users.
#[derive(Default)]
pub struct Refusals {
    with_token: Mutex<VecDeque<Refused>>,
    without: Mutex<VecDeque<Refused>>,
}

#[derive(Clone)]
pub struct Refused {
    /// Of the last of `count` requests that were alike.
    pub time: SystemTime,
    pub count: u64,
    pub request_id: String,
    pub method: String,
    /// The path and the query.
    pub url: String,
    /// `None` if the request was refused before its token was accepted or found missing.
    pub requester: Option<Requester>,
    pub refusal: Refusal,
}

#[derive(Clone)]
pub struct Requester {
    pub identity: Option<Arc<Identity>>,
    pub address: IpAddr,
}

const CAPACITY: usize = 100;
const MAX_TEXT_BYTES: usize = 8192;

impl Refusals {
    /// Newest first.
    pub fn all(&self) -> Vec<Refused> {
        let rings = [&self.with_token, &self.without].into_iter();
        let mut all: Vec<_> = rings.flat_map(|ring| lock(ring).clone()).collect();
        all.sort_by_key(|refused| Reverse(refused.time));
        all
    }

    /// Overload and the upstream's failures are not the policy's doing, and are left out.
    pub(super) fn note(&self, request: &LogEntry, is_identified: bool, refusal: &Refusal) {
        let cause = refusal.cause;
        if !cause.status().is_client_error()
            || matches!(cause, Cause::RateLimited { .. } | Cause::UpstreamRefused(_))
        {
            return;
        }
        let mut refused = Refused {
            time: SystemTime::now(),
            count: 1,
            request_id: kept(request.request_id.to_str().unwrap_or_default()),
            method: kept(request.method.as_str()),
            url: kept(&without_secrets(request.uri.path(), request.uri.query())),
            requester: is_identified.then(|| Requester {
                identity: request.identity.clone(),
                address: request.client,
            }),
            refusal: cause.because(kept(refusal.for_operator())),
        };
        let mut ring = lock(match refused.identity() {
            Some(_) => &self.with_token,
            None => &self.without,
        });
        let repeated = ring.iter().position(|earlier| earlier.is_like(&refused));
        if let Some(earlier) = repeated.and_then(|position| ring.remove(position)) {
            refused.count = earlier.count.saturating_add(1);
        }
        ring.truncate(CAPACITY - 1);
        ring.push_front(refused);
    }
}

impl Refused {
    pub fn identity(&self) -> Option<&Identity> {
        self.requester.as_ref()?.identity.as_deref()
    }

    fn is_like(&self, other: &Self) -> bool {
        fn who(one: &Identity) -> impl PartialEq {
            (&one.id, &one.actor, &one.issuer, &one.tenant)
        }
        self.url == other.url
            && self.method == other.method
            && self.refusal == other.refusal
            && self.identity().map(who) == other.identity().map(who)
    }
}

fn kept(text: &str) -> String {
    without_tokens(text, MAX_TEXT_BYTES).into_owned()
}
