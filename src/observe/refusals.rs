//! The latest refusals, kept in memory so that the console can explain them.
//!
//! No header and no body is kept, and whatever in the URL could be a credential is taken out.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use super::log::LogEntry;
use super::redact::{without_secrets, without_tokens};
use crate::document::Identity;
use crate::policy::NearMiss;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

/// Two lists, so that anonymous scans do not push out the refusals of signed-in users.
#[derive(Default)]
pub struct Refusals {
    with_token: Mutex<ByCaller>,
    without: Mutex<ByCaller>,
}

/// Each caller's refusals, newest first. When it is full, the caller with the most loses one.
#[derive(Default)]
struct ByCaller {
    lists: HashMap<CallerKey, VecDeque<Arc<Refused>>>,
    total: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum CallerKey {
    /// The issuer, the tenant, the id and the actor.
    Token(
        String,
        Option<serde_json::Value>,
        Option<String>,
        Option<String>,
    ),
    Address(IpAddr),
}

#[derive(Clone)]
pub struct Refused {
    /// Of the last of `count` requests that were alike.
    pub time: SystemTime,
    pub count: u64,
    pub request_id: String,
    /// Of the latest of the others, newest first.
    pub earlier_request_ids: Vec<String>,
    pub method: String,
    /// The path and the query.
    pub url: String,
    /// `None` if the request was refused before its token was accepted or found missing.
    pub requester: Option<Requester>,
    pub has_body: bool,
    pub refusal: Refusal,
    /// As they were at the time. `None` if the policy was not the cause.
    pub closest: Option<Vec<NearMiss>>,
}

#[derive(Clone)]
pub struct Requester {
    pub identity: Option<Arc<Identity>>,
    pub address: IpAddr,
}

const CAPACITY: usize = 500;
const PER_CALLER: usize = 100;
const EARLIER_IDS: usize = 20;
const MAX_TEXT_BYTES: usize = 8192;

impl Refusals {
    /// Newest first.
    pub fn all(&self) -> Vec<Arc<Refused>> {
        let mut all = Vec::new();
        for callers in [&self.with_token, &self.without] {
            all.extend(lock(callers).lists.values().flatten().cloned());
        }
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
        let refused = Refused {
            time: SystemTime::now(),
            count: 1,
            request_id: kept(request.request_id.to_str().unwrap_or_default()),
            earlier_request_ids: Vec::new(),
            method: kept(request.method.as_str()),
            url: kept(&without_secrets(request.uri.path(), request.uri.query())),
            requester: is_identified.then(|| Requester {
                identity: request.identity.clone(),
                address: request.client,
            }),
            has_body: request.has_body,
            refusal: cause.because(kept(refusal.for_operator())),
            closest: request.closest.clone(),
        };
        match request.identity.as_deref() {
            Some(it) => {
                let (issuer, tenant) = (it.issuer.clone(), it.tenant.clone());
                let caller = CallerKey::Token(issuer, tenant, it.id.clone(), it.actor.clone());
                lock(&self.with_token).add(caller, refused);
            }
            None => lock(&self.without).add(CallerKey::Address(request.client), refused),
        }
    }
}

impl ByCaller {
    fn add(&mut self, caller: CallerKey, mut refused: Refused) {
        let list = self.lists.entry(caller).or_default();
        let repeated = list.iter().position(|earlier| earlier.is_like(&refused));
        match repeated.and_then(|position| list.remove(position)) {
            Some(earlier) => {
                refused.count = earlier.count.saturating_add(1);
                let ids = [&earlier.request_id]
                    .into_iter()
                    .chain(&earlier.earlier_request_ids);
                refused.earlier_request_ids = ids.take(EARLIER_IDS).cloned().collect();
            }
            None if list.len() >= PER_CALLER => drop_one(list),
            None => self.total += 1,
        }
        list.push_front(Arc::new(refused));
        if self.total > CAPACITY {
            let rank = |list: &&mut VecDeque<Arc<Refused>>| {
                (list.len(), Reverse(list.back().map(|oldest| oldest.time)))
            };
            self.lists.values_mut().max_by_key(rank).map(drop_one);
            self.lists.retain(|_, list| !list.is_empty());
            self.total -= 1;
        }
    }
}

/// Drops the oldest of the commonest status, so that a caller's many 404s leave their one 403.
fn drop_one(list: &mut VecDeque<Arc<Refused>>) {
    let mut statuses = HashMap::<_, (usize, usize)>::new();
    for (position, refused) in list.iter().enumerate() {
        let (count, oldest) = statuses.entry(refused.refusal.cause.status()).or_default();
        (*count, *oldest) = (*count + 1, position);
    }
    if let Some((_, oldest)) = statuses.into_values().max() {
        list.remove(oldest);
    }
}

impl Refused {
    pub fn identity(&self) -> Option<&Identity> {
        self.requester.as_ref()?.identity.as_deref()
    }

    fn is_like(&self, other: &Self) -> bool {
        self.url == other.url
            && self.method == other.method
            && self.refusal == other.refusal
            && self.closest == other.closest
            && self.has_body == other.has_body
    }
}

fn kept(text: &str) -> String {
    without_tokens(text, MAX_TEXT_BYTES).into_owned()
}
