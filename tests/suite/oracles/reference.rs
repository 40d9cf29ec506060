//! The indexed evaluator against the plain one in `evaluator`, on generated policies
//! that mix all five models.

mod cases;
mod evaluator;
mod request;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use docgate::internals::config::Config;
use docgate::internals::document::{FieldPath, Identity, Reading, Types};
use docgate::internals::policy::{Access, AccessRequest, Actions, Caller, Policy, ResourceKind};
use docgate::internals::predicate;
use serde_json::Value;

use self::cases::{Cases, FIELDS};
use self::evaluator::{Coverage, Reference, Verdict};
use self::request::{Action, Request, Target};
use crate::support::{ISSUER, Setup};

const POLICIES: u64 = 100;
const CALLERS: usize = 10;
const REQUESTS: usize = 15;

#[test]
fn the_indexed_evaluator_agrees_with_the_reference() {
    let mut tally = BTreeMap::<&str, usize>::new();
    for seed in 0..POLICIES {
        let mut cases = Cases::new(seed);
        let (written, documents) = (cases.policy(), cases.documents());
        let policy = load(&written, &cases);
        for _ in 0..CALLERS {
            let claims = cases.claims();
            let caller = policy.caller(claims.as_ref().map(identity));
            let reference =
                Reference::new(&written, claims.as_ref(), cases.descending, cases.subtree);
            for _ in 0..REQUESTS {
                let request = cases.request();
                let expected = reference.decide(&request, &documents);
                let actual = decide(&policy, &caller, &request, &documents);
                assert_eq!(
                    actual, expected,
                    "seed {seed}: {claims:?} asks {request:?} of {written:#}"
                );
                *tally.entry(kind(expected.as_ref())).or_default() += 1;
            }
            for path in [
                "/capabilities/network",
                "/capabilities/require/lodash",
                "/roles/a/assign",
            ] {
                for (action, actions) in [
                    ("read", Actions::READ),
                    ("write", Actions::CREATE | Actions::UPDATE),
                ] {
                    let expected = reference.permits(path, action);
                    let actual = policy.permits(&caller, path, actions);
                    assert_eq!(
                        actual, expected,
                        "seed {seed}: {claims:?} asks {action} {path} of {written:#}"
                    );
                    *tally
                        .entry(if expected {
                            "named: allowed"
                        } else {
                            "named: refused"
                        })
                        .or_default() += 1;
                }
            }
        }
    }
    println!("{tally:#?}");
    // The comparison means little unless every kind of answer is common.
    assert_eq!(tally.len(), 7, "{tally:?}");
    assert!(tally.values().all(|count| *count >= 100), "{tally:?}");
}

fn kind(verdict: Option<&Verdict>) -> &'static str {
    let Some(Verdict { own, .. }) = verdict else {
        return "refused";
    };
    let covered = || own.iter().flatten();
    if covered().any(|coverage| !coverage.stamps.is_empty()) {
        "stamped"
    } else if covered().any(|coverage| coverage.fields.len() < FIELDS.len()) {
        "some fields"
    } else if own.contains(&None) {
        "some documents"
    } else {
        "unlimited"
    }
}

fn load(policy: &Value, cases: &Cases) -> Arc<Policy> {
    let upstream = "[[upstream]]\nurl = \"http://127.0.0.1:9000\"\ndialect = \"restheart\"\n";
    let mut setup = Setup::usual(upstream, policy.clone())
        .set(
            "policy.acl_order",
            if cases.descending {
                "descending"
            } else {
                "ascending"
            },
        )
        .set(
            "policy.capability_paths",
            if cases.subtree { "subtree" } else { "exact" },
        );
    if cases.multi_tenant {
        setup = setup.set("issuer.tenant_claim", "tenant");
    }
    match Config::load(&setup.folder().join("gateway.toml")) {
        Ok(config) => config.policy,
        Err(problems) => panic!("{problems}"),
    }
}

fn identity(claims: &Value) -> Arc<Identity> {
    let text = |value: &Value| value.as_str().map(str::to_owned);
    Arc::new(Identity {
        id: text(&claims["sub"]),
        roles: claims["roles"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(text)
            .collect(),
        tenant: claims.get("tenant").cloned(),
        actor: text(&claims["act"]["sub"]),
        issuer: ISSUER.into(),
        expires: SystemTime::now(),
        claims: claims.as_object().unwrap().clone(),
    })
}

fn decide(
    policy: &Policy,
    caller: &Caller,
    request: &Request,
    documents: &[Value],
) -> Option<Verdict> {
    let (headers, collection_path) = (http::HeaderMap::new(), request.collection_path());
    let question = AccessRequest {
        http: predicate::RequestView {
            method: request.method,
            path: &request.path,
            raw_query: "",
            query: &[],
            headers: &headers,
            remote_ip: Ipv4Addr::LOCALHOST.into(),
            body: predicate::BodyView::Absent,
            ignore_case: false,
        },
        actions: match request.action() {
            Action::Read => Actions::READ,
            Action::Create => Actions::CREATE,
            Action::Update => Actions::UPDATE,
            Action::Delete => Actions::DELETE,
        },
        kind: match request.target {
            Target::Collection | Target::Document => ResourceKind::Documents,
            Target::Bulk => ResourceKind::Bulk,
            Target::Route => ResourceKind::Route,
        },
        db: None,
        collection: request.collection(),
        id: request
            .path
            .rsplit('/')
            .next()
            .filter(|_| request.target == Target::Document),
        collection_path: &collection_path,
        root: "",
        reaches: Actions::empty(),
        write_mode: false,
        ignores_case: false,
        other_spellings: false,
        casts_id: false,
        types: Types::none(),
        casts: None,
        filter: None,
        now: 0,
    };
    let decision = policy.decide(caller, &question).ok()?;
    let own = match request.action() {
        Action::Read => &decision.read,
        Action::Create => &decision.create,
        Action::Update | Action::Delete => &decision.change,
    };
    let each = |access| {
        documents
            .iter()
            .map(|document| coverage(access, document))
            .collect()
    };
    Some(Verdict {
        own: each(own),
        shown: (request.target != Target::Route).then(|| each(&decision.read)),
    })
}

fn coverage(access: &Access, document: &Value) -> Option<Coverage> {
    let document = document.as_object().unwrap();
    let fields = access.fields_in(&(document, Reading::Exact))?;
    let covering = access.covering(&(document, Reading::Exact)).into_iter();
    Some(Coverage {
        fields: FIELDS
            .into_iter()
            .filter(|name| fields.covers(&FieldPath::parse(name).unwrap()))
            .collect(),
        stamps: covering
            .flat_map(|grant| &grant.stamps)
            .map(|(field, value)| format!("{field}={value}"))
            .collect(),
    })
}
