//! One caller's access to one collection, from a dry run of each kind of request that its rules can
//! tell apart. A level is given only where [`Uncertainty`] shows that the samples speak for all.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::axes::encode;
use crate::dialect::{Operation, SpecialNames};
use crate::document::Identity;
use crate::explain::DescribedRequest;
use crate::gateway::{Outcome, Simulator, Stage};
use crate::policy::{Actions, RequestKind, Uncertainty};
use crate::refusal::Cause;

/// With more ids than this in a role's rules, the cell depends on the id.
const MAX_NAMED_IDS: usize = 20;
const ID: &str = "{id}";
const PLAIN: [&str; 2] = ["", "/{id}"];
const METHODS: [Method; 6] = [
    Method::GET,
    Method::POST,
    Method::PATCH,
    Method::PUT,
    Method::DELETE,
    Method::HEAD,
];

pub(super) struct CellSampler<'a> {
    pub simulator: &'a Simulator,
    pub now: i64,
    pub identity: Option<Arc<Identity>>,
    pub is_any_tenant: bool,
    /// Its public path, percent-encoded.
    pub collection: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AccessLevel {
    None,
    Some,
    All,
    Depends,
}

pub(super) struct ActionAccess {
    action: Actions,
    pub level: AccessLevel,
    pub depends_on: BTreeSet<String>,
    /// A request that shows the level.
    pub request: Value,
    /// Who sends it, if not the row's caller.
    pub caller: Option<Value>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SampleId {
    /// The path has none.
    Absent,
    /// It stands for all ids that are not the caller's and that no rule names.
    Other,
    Own,
    Named,
}

/// What one request got, in one of its actions.
struct SampleRun {
    action: Actions,
    level: AccessLevel,
    /// Whether it is among the usual requests for the action.
    is_usual: bool,
    /// Whether it is about one particular document.
    is_particular: bool,
    uncertainty: Arc<Uncertainty>,
    request: Value,
}

impl CellSampler<'_> {
    /// For create, read, update and delete.
    pub async fn accesses(&self) -> Vec<ActionAccess> {
        let policy = self.simulator.policy();
        let (caller, path) = (
            policy.caller(self.identity.clone(), self.now),
            decode(self.collection),
        );
        let named = policy.named_below(&caller, &path);
        let mut others = (1..).map(|number| format!("{number:024x}"));
        let other = others.find(|id| !named.contains(id)).unwrap_or_default();
        let mut ids = vec![(other.as_str(), SampleId::Other)];
        ids.extend(caller.id.as_deref().map(|id| (id, SampleId::Own)));
        ids.extend((named.iter().take(MAX_NAMED_IDS)).map(|id| (id.as_str(), SampleId::Named)));

        let upstream = self.simulator.0.upstream_for(&path);
        let special = upstream.map(|it| it.config.dialect.special_names());
        let mut samples = Vec::<Vec<SampleRun>>::new();
        for (method, below) in &requests(special.unwrap_or_default()) {
            let is_plain = PLAIN.contains(&below.as_str());
            // In most cells of a large policy the caller has no rule, so the unusual requests are skipped.
            let first = samples.iter().flatten().next();
            if !is_plain && first.is_some_and(|it| it.uncertainty.has_no_rules) {
                break;
            }
            let fillings = match below.contains(ID) {
                true => ids.as_slice(),
                false => &[("", SampleId::Absent)],
            };
            for (text, id) in fillings {
                let below = below.replace(ID, &encode(text));
                samples.extend(self.run(method, &below, *id, is_plain).await);
            }
        }
        let actions = [
            Actions::CREATE,
            Actions::READ,
            Actions::UPDATE,
            Actions::DELETE,
        ];
        let access = |action| {
            let own = samples.iter().flatten().filter(|it| it.action == action);
            let mut access = ActionAccess::of(action, &Vec::from_iter(own));
            if named.len() > MAX_NAMED_IDS {
                access.level = AccessLevel::Depends;
                access.depends_on.insert("the document's id".to_owned());
            }
            access
        };
        actions.map(access).into()
    }

    /// `None` if the request is not one for the collection's documents.
    async fn run(
        &self,
        method: &Method,
        below: &str,
        id: SampleId,
        is_plain: bool,
    ) -> Option<Vec<SampleRun>> {
        let target = match format!("{}{below}", self.collection) {
            target if target.starts_with('/') => target,
            target => format!("/{target}"),
        };
        let has_body = matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        let body = has_body.then(|| json!({}));
        let request = DescribedRequest {
            body: body.iter().map(Value::to_string).collect::<String>().into(),
            client: Ipv4Addr::UNSPECIFIED.into(),
            ..DescribedRequest::new(self.identity.clone(), method.clone(), target.parse().ok()?)
        };
        let run = (request.run(self.simulator, Stage::Permit, self.now, None)).await;
        let route = run.route.as_ref()?;
        let endpoint = &route.endpoint;
        let is_bulk = match endpoint.operation {
            Operation::UpdateMany | Operation::DeleteMany => true,
            // Dropping the collection deletes its documents.
            Operation::Manage if below.is_empty() && method == Method::DELETE => true,
            Operation::Manage | Operation::Unknown | Operation::Handler => return None,
            _ => false,
        };
        let path = decode(request.uri.path());
        let kind = RequestKind {
            method: method.as_str(),
            // An outline is decided as its document.
            path: match endpoint.operation {
                Operation::Outline => path.rsplit_once('/')?.0,
                _ => &path,
            },
            is_any_id: matches!(id, SampleId::Other | SampleId::Own),
            is_any_tenant: self.is_any_tenant,
            collection_path: &route.collection_path,
            collection: endpoint.collection.as_deref(),
            id: endpoint.id.as_deref(),
            actions: run.actions,
            kind: route.subject,
            write_mode: endpoint.write_mode,
            ignores_case: route.dialect.profile().ignores_case,
        };
        let mut uncertainty = self.simulator.policy().uncertainty(&run.caller, &kind);
        if matches!(&run.outcome, Outcome::Refused(it) if it.cause == Cause::Unenforceable) {
            let doubt = "what the gateway can enforce on this backend";
            uncertainty.choice.insert(doubt.to_owned());
        }
        let is_usual = match *method {
            Method::GET => true,
            Method::POST => id == SampleId::Absent,
            Method::PATCH | Method::DELETE => id != SampleId::Absent,
            _ => false,
        };
        let uncertainty = Arc::new(uncertainty);
        let samples = run.actions.iter().map(|action| {
            let mut accesses = run.granted.iter().flat_map(|(_, it)| it.accesses(action));
            let access = accesses.find(|it| it.0 == action).map(|it| it.1);
            SampleRun {
                action,
                level: match access.filter(|access| !access.is_empty()) {
                    None => AccessLevel::None,
                    Some(access) if access.is_unrestricted() => AccessLevel::All,
                    Some(_) => AccessLevel::Some,
                },
                is_usual: is_usual && is_plain && !is_bulk,
                is_particular: !is_bulk && matches!(id, SampleId::Own | SampleId::Named),
                uncertainty: Arc::clone(&uncertainty),
                request: json!({"method": method.as_str(), "path": target, "body": body}),
            }
        });
        Some(samples.collect())
    }
}

impl ActionAccess {
    fn of(action: Actions, samples: &[&SampleRun]) -> Self {
        let usual = Vec::from_iter(samples.iter().copied().filter(|it| it.is_usual));
        let allowed = || samples.iter().filter(|it| it.level != AccessLevel::None);
        let is_all = !usual.is_empty() && usual.iter().all(|it| it.level == AccessLevel::All);
        let (level, telling) = match allowed().next() {
            None => (AccessLevel::None, samples),
            Some(_) if is_all => (AccessLevel::All, usual.as_slice()),
            Some(_) => (AccessLevel::Some, samples),
        };
        let mut depends_on = BTreeSet::new();
        let is_choice_open = telling.iter().any(|it| !it.uncertainty.choice.is_empty());
        for SampleRun { uncertainty, .. } in telling {
            if is_choice_open {
                depends_on.extend(uncertainty.choice.iter().cloned());
                continue;
            }
            // A rule that lacked a value in the sample would grant, or stamp, for another caller.
            if level == AccessLevel::None
                || (level == AccessLevel::All
                    && uncertainty.has_stamps
                    && Actions::WRITE.contains(action))
            {
                depends_on.extend(uncertainty.values.iter().cloned());
            }
            if level != AccessLevel::Some && uncertainty.compares_id {
                depends_on.insert("the caller's id".to_owned());
            }
        }
        if level == AccessLevel::Some
            && allowed().any(|it| it.level == AccessLevel::All && !it.is_particular)
        {
            depends_on.insert("the method and the path".to_owned());
        }
        let shown = allowed().find(|it| it.is_usual).or(allowed().next());
        let is_in_doubt = |it: &&&SampleRun| !it.uncertainty.choice.is_empty();
        let shown = shown.or(samples.iter().find(is_in_doubt));
        let shown = shown.or(usual.first()).or(samples.first());
        // Where the dialect knows no such request, whatever the backend makes of one is unknown.
        if shown.is_none() {
            depends_on.insert("what the backend serves at this path".to_owned());
        }
        Self {
            action,
            level: match depends_on.is_empty() {
                true => level,
                false => AccessLevel::Depends,
            },
            depends_on,
            request: shown.map(|it| it.request.clone()).unwrap_or_default(),
            caller: None,
        }
    }

    pub fn name(&self) -> String {
        self.action.names().concat()
    }

    pub fn to_json(&self) -> Value {
        let level = match self.level {
            AccessLevel::None => "none",
            AccessLevel::Some => "some",
            AccessLevel::All => "all",
            AccessLevel::Depends => "depends",
        };
        json!({
            "level": level, "depends_on": self.depends_on,
            "request": self.request, "caller": self.caller,
        })
    }
}

/// Each as a method and what follows the collection's path, the usual ones first.
fn requests(special: SpecialNames) -> Vec<(Method, String)> {
    let plain = PLAIN.map(|below| METHODS.map(|method| (method, below.to_owned())));
    let mut all = plain.concat();
    for segments in special.below {
        let named = (segments.iter()).flat_map(|it| ["/", if it.is_empty() { ID } else { it }]);
        let below: String = named.collect();
        all.extend([Method::GET, Method::PATCH, Method::DELETE].map(|it| (it, below.clone())));
        // Such as an aggregation, by its name.
        all.push((Method::GET, format!("{below}/{ID}")));
    }
    for query in special.write_modes {
        all.push((Method::POST, format!("?{query}")));
        all.extend([Method::PUT, Method::PATCH].map(|it| (it, format!("/{ID}?{query}"))));
    }
    all
}

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}
