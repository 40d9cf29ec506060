//! docgate's side of the decision benchmark: from a verified identity to whether it may read one
//! document. `scripts/bench` writes the rules and the questions, and runs it.

mod trial;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use docgate::internals::config::Config;
use docgate::internals::document::{Document, FieldPath, Identity, Reading, Types};
use docgate::internals::policy::{AccessRequest, Actions, ResourceKind};
use docgate::internals::predicate::{BodyView, RequestView};
use http::HeaderMap;
use trial::{Ask, Trial};

struct Prepared {
    identity: Arc<Identity>,
    collection: String,
    path: String,
    headers: HeaderMap,
    document: Document,
}

fn main() {
    let Some(trial) = Trial::from_arguments() else {
        return;
    };
    let config = Config::load(&trial.folder.join("gateway.toml")).expect("a valid configuration");
    let policy = &config.policy;
    let prepared: Vec<_> = trial.asks.iter().map(Prepared::new).collect();
    trial.run(&prepared, |asked| {
        let caller = policy.caller(Some(Arc::clone(&asked.identity)), 0);
        let decision = policy.decide(&caller, &asked.question());
        decision.is_ok_and(|decision| {
            let grants = decision.read.covering(&(&asked.document, Reading::Exact));
            !grants.is_empty()
        })
    });
}

impl Prepared {
    fn new(ask: &Ask) -> Self {
        let identity = Identity {
            id: Some(ask.user.clone()),
            roles: vec![ask.role.clone()],
            tenant: None,
            actor: None,
            issuer: "https://bench.test".to_owned(),
            expires: SystemTime::now(),
            claims: Document::from_iter([("sub".to_owned(), ask.user.as_str().into())]),
        };
        Self {
            identity: Arc::new(identity),
            collection: ask.collection.clone(),
            path: format!("/{}", ask.collection),
            headers: HeaderMap::new(),
            document: Document::from_iter([("owner".to_owned(), ask.owner.as_str().into())]),
        }
    }

    fn question(&self) -> AccessRequest<'_> {
        AccessRequest {
            parents: &[],
            stored_under: None,
            lookups: None,
            may_be_alias: false,
            protocol: http::Version::HTTP_11,
            local: ([127, 0, 0, 1], 0).into(),
            http: RequestView {
                method: "GET",
                path: &self.path,
                raw_query: "",
                query: &[],
                headers: &self.headers,
                remote_ip: Ipv4Addr::LOCALHOST.into(),
                body: BodyView::Absent,
                ignore_case: false,
            },
            actions: Actions::READ,
            kind: ResourceKind::Documents,
            db: None,
            collection: Some(&self.collection),
            id: None,
            collection_path: &self.path,
            root: "/",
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
        }
    }
}
