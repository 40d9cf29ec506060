//! The indexed evaluator against the plain one in `evaluator`, on generated policies
//! that mix all five models.

mod cases;
mod changes;
mod diff;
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
use proptest::prelude::*;
use serde_json::{Value, json};

use self::cases::{Case, FIELDS, case};
use self::evaluator::{Coverage, Reference, Verdict};
use self::request::{Action, Request, Target};
use crate::support::property::check;
use crate::support::{ISSUER, Setup};

const NAMED: [&str; 3] = [
    "/capabilities/network",
    "/capabilities/require/lodash",
    "/roles/a/assign",
];

#[test]
fn the_indexed_evaluator_agrees_with_the_reference() {
    let mut tally = BTreeMap::<&str, usize>::new();
    check(100, case(), |case| {
        let (policy, written, documents) = (load(&case), &case.policy, &case.documents);
        for claims in case.callers.iter().map(Option::as_ref) {
            let caller = policy.caller(claims.map(identity), 0);
            let reference = Reference::new(written, claims, case.descending, case.subtree);
            let asker = json!(claims);
            for request in &case.requests {
                let expected = reference.decide(request, documents);
                let actual = decide(&policy, &caller, request, documents);
                prop_assert_eq!(
                    &actual,
                    &expected,
                    "{} asks {:?} of {}",
                    asker,
                    request,
                    written
                );
                *tally.entry(kind(expected.as_ref())).or_default() += 1;
            }
            let writing = Actions::CREATE | Actions::UPDATE;
            for (action, actions) in [("read", Actions::READ), ("write", writing)] {
                for path in NAMED {
                    let expected = reference.permits(path, action);
                    let actual = policy.permits(&caller, path, actions);
                    prop_assert_eq!(
                        actual,
                        expected,
                        "{} asks {} {} of {}",
                        asker,
                        action,
                        path,
                        written
                    );
                    let kind = if expected {
                        "named: allowed"
                    } else {
                        "named: refused"
                    };
                    *tally.entry(kind).or_default() += 1;
                }
            }
        }
        Ok(())
    });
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

fn load(case: &Case) -> Arc<Policy> {
    let setup = setup(case, &case.policy, "restheart");
    match Config::load(&setup.folder().join("gateway.toml")) {
        Ok(config) => config.policy,
        Err(problems) => panic!("{problems}"),
    }
}

fn setup(case: &Case, policy: &Value, dialect: &str) -> Setup {
    let upstream =
        format!("[[upstream]]\nurl = \"http://127.0.0.1:9000\"\ndialect = \"{dialect}\"\n");
    let order = if case.descending {
        "descending"
    } else {
        "ascending"
    };
    let paths = if case.subtree { "subtree" } else { "exact" };
    let setup = Setup::usual(&upstream, policy.clone())
        .set("policy.acl_order", order)
        .set("policy.capability_paths", paths);
    match case.multi_tenant {
        true => setup.set("issuer.tenant_claim", "tenant"),
        false => setup,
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
        parents: &[],
        stored_under: None,
        lookups: None,
        may_be_alias: false,
        protocol: http::Version::HTTP_11,
        local: ([127, 0, 0, 1], 0).into(),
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
        may_get_joins: false,
        write_mode: false,
        ignores_case: false,
        other_spellings: false,
        casts_id: false,
        id_field: const { &FieldPath::id() },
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
            .map(|stamp| format!("{}={}", stamp.path, stamp.value))
            .collect(),
    })
}
