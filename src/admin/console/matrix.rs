//! `GET /access`: what each role may do to each collection.
//!
//! The rules only suggest the rows and columns. Every cell is the evaluator's answer to sample
//! requests, as `/decide` would give it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::inspect::describe_caller;
use crate::admin::access::Root;
use crate::admin::call::AdminCall;
use crate::admin::error::{ApiError, ApiResult, ok};
use crate::admin::listing::Paging;
use crate::document::{Document, FieldPath, Identity, set_at};
use crate::explain::DescribedRequest;
use crate::gateway::{Simulator, Stage};
use crate::policy::{Catalog, PatternSegment, Principal, RecordKind, RuleScope, name_in};

const MAX_COLUMNS: usize = 50;
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.');

#[derive(Clone, Copy)]
enum SampleTarget {
    Collection,
    Document,
    /// The document whose id is the caller's.
    OwnDocument,
}

/// An action is unrestricted if all its `plain` requests are. The `others` are tried in case only
/// they are allowed.
struct Samples {
    action: &'static str,
    plain: &'static [(Method, SampleTarget)],
    others: &'static [(Method, SampleTarget)],
}

static SAMPLES: [Samples; 4] = [
    Samples {
        action: "create",
        plain: &[(Method::POST, SampleTarget::Collection)],
        others: &[
            (Method::PUT, SampleTarget::Document),
            (Method::PUT, SampleTarget::OwnDocument),
        ],
    },
    Samples {
        action: "read",
        plain: &[
            (Method::GET, SampleTarget::Collection),
            (Method::GET, SampleTarget::Document),
        ],
        others: &[(Method::GET, SampleTarget::OwnDocument)],
    },
    Samples {
        action: "update",
        plain: &[(Method::PATCH, SampleTarget::Document)],
        others: &[
            (Method::PUT, SampleTarget::Document),
            (Method::PATCH, SampleTarget::OwnDocument),
            (Method::PUT, SampleTarget::OwnDocument),
        ],
    },
    Samples {
        action: "delete",
        plain: &[(Method::DELETE, SampleTarget::Document)],
        others: &[(Method::DELETE, SampleTarget::OwnDocument)],
    },
];

struct MatrixBuilder<'a> {
    simulator: Simulator,
    now: i64,
    /// The sample caller, with no role yet.
    person: Identity,
    /// Rules whose predicate restricts the body, which a decision does not show.
    body_rules: HashSet<&'a str>,
}

pub(super) async fn matrix(Root(call): Root) -> ApiResult {
    call.only_params(&["path", "tenant_Id", "page", "pagesize"])?;
    let (page, builder) = (Paging::of(&call)?, MatrixBuilder::new(&call)?);
    let mut columns = match call.param("path")? {
        Some(path) if path.starts_with('/') => vec![encode(path.trim_end_matches('/'))],
        Some(_) => return Err(ApiError::invalid("`path` must start with `/`")),
        None => columns(&call),
    };
    let left_out = columns.len().saturating_sub(MAX_COLUMNS);
    columns.truncate(MAX_COLUMNS);

    // The first two rows have no role: a caller with no token, and one with any token.
    let mut all = vec![(false, None), (true, None)];
    all.extend(roles(&call.catalog).map(|role| (true, Some(role))));
    let mut shown = Vec::new();
    for &(has_token, role) in all.iter().skip(page.skip as usize).take(page.size as usize) {
        shown.push(builder.row(has_token, role, &columns).await?);
    }
    ok(json!({
        "collections": columns, "collections_left_out": left_out,
        "rows": shown, "total": all.len(),
    }))
}

impl<'a> MatrixBuilder<'a> {
    fn new(call: &'a AdminCall) -> ApiResult<Self> {
        let rules = call.catalog.policy().rules();
        // A tenant keeps the type that its rules give it.
        let tenant = call.param("tenant_Id")?.map(|name| {
            let mut known = rules.iter().filter_map(|rule| rule.terms.tenant.as_deref());
            (known.find(|tenant| name_in(tenant) == Some(name)).cloned()).unwrap_or(name.into())
        });
        let (id, claims) = sample_claims(&call.catalog);
        let body_rules = rules.iter().filter(
            |rule| matches!(&rule.scope, RuleScope::Predicate(entry) if entry.predicate.reads_body()),
        );
        Ok(Self {
            simulator: call.admin.simulator(),
            now: call.now,
            person: Identity {
                id: Some(id.to_owned()),
                roles: Vec::new(),
                actor: None,
                tenant,
                claims,
                ..Identity::clone(&call.identity)
            },
            body_rules: body_rules.map(|rule| &*rule.id).collect(),
        })
    }

    async fn row(
        &self,
        has_token: bool,
        role: Option<&str>,
        columns: &[String],
    ) -> ApiResult<Value> {
        let identity = has_token.then(|| {
            Arc::new(Identity {
                roles: role.into_iter().map(str::to_owned).collect(),
                ..self.person.clone()
            })
        });
        let mut cells = Vec::new();
        for collection in columns {
            let mut cell = Document::new();
            for samples in &SAMPLES {
                let finding = self.finding(&identity, collection, samples).await?;
                cell.insert(samples.action.to_owned(), finding);
            }
            cells.push(cell);
        }
        let caller = identity.as_deref().map(describe_caller);
        Ok(json!({"role": role, "caller": caller, "cells": cells}))
    }

    /// The level of access, and a request that shows it.
    async fn finding(
        &self,
        identity: &Option<Arc<Identity>>,
        collection: &str,
        samples: &Samples,
    ) -> ApiResult<Value> {
        let mut tried = Vec::new();
        for (method, target) in samples.plain.iter().chain(samples.others) {
            let path = match (target, &self.person.id) {
                (SampleTarget::Collection, _) if collection.is_empty() => "/".to_owned(),
                (SampleTarget::Collection, _) => collection.to_owned(),
                (SampleTarget::OwnDocument, Some(id)) => format!("{collection}/{id}"),
                _ => format!("{collection}/1"),
            };
            let body = (!matches!(*method, Method::GET | Method::DELETE)).then(|| json!({}));
            let uri = path.parse().map_err(ApiError::invalid)?;
            let request = DescribedRequest {
                body: body.iter().map(Value::to_string).collect::<String>().into(),
                client: Ipv4Addr::UNSPECIFIED.into(),
                ..DescribedRequest::new(identity.clone(), method.clone(), uri)
            };
            let unrestricted = self.ask(&request, samples.action).await;
            let request = json!({"method": method.as_str(), "path": path, "body": body});
            tried.push((unrestricted, request));
        }
        let mut plain = tried.iter().take(samples.plain.len());
        let allowed = tried
            .iter()
            .find(|(unrestricted, _)| unrestricted.is_some());
        let level = match allowed {
            None => "none",
            Some(_) if plain.all(|(unrestricted, _)| *unrestricted == Some(true)) => "all",
            Some(_) => "some",
        };
        let request = allowed.or(tried.first()).map(|(_, request)| request);
        Ok(json!({"level": level, "request": request}))
    }

    /// Whether the request is allowed with no restriction; `None` if the action is not allowed.
    async fn ask(&self, request: &DescribedRequest, action: &str) -> Option<bool> {
        let run = request
            .run(&self.simulator, Stage::Decision, self.now, None)
            .await;
        let (_, decision) = run.granted?;
        let access = match action {
            "read" => decision.read,
            "create" => decision.create,
            _ => decision.change,
        };
        let by_body = run.rules.iter().any(|id| self.body_rules.contains(&**id));
        (!access.is_empty()).then(|| access.is_unrestricted() && !by_body)
    }
}

/// Every role that is declared or has a rule, by its `_id`.
fn roles(catalog: &Catalog) -> impl Iterator<Item = &str> {
    let policy = catalog.policy();
    let principals = policy.rules().iter().flat_map(|rule| &rule.principals);
    let with_rules = principals.filter_map(|principal| match principal {
        Principal::Role(name) => policy.role_names(name).first().copied(),
        _ => None,
    });
    let declared = catalog.records(RecordKind::Roles).map(|role| &*role.key.id);
    BTreeSet::from_iter(with_rules.chain(declared)).into_iter()
}

/// The public paths of the collections that rules mention, by a path or by name.
fn columns(call: &AdminCall) -> Vec<String> {
    let (catalog, gateway) = (&call.catalog, &call.admin.gateway);
    let predicates = (catalog.records(RecordKind::Acl))
        .filter_map(|rule| rule.body.unpack().get("predicate").cloned());
    let mut paths: BTreeSet<_> = predicates
        .flat_map(|text| Vec::from_iter(paths_in(text.as_str().unwrap_or_default())))
        .collect();
    let mut names = BTreeSet::new();
    for rule in catalog.policy().rules().iter() {
        match &rule.scope {
            RuleScope::Route { path, .. } | RuleScope::Resource { path, .. } => {
                let literals = path.segments.iter().map_while(|segment| match segment {
                    PatternSegment::Literal(text) => Some(["/", text]),
                    _ => None,
                });
                paths.insert(literals.flatten().collect());
            }
            RuleScope::Collection { name, .. } => names.extend(name.as_deref()),
            RuleScope::Predicate(_) | RuleScope::Named { .. } => {}
        }
    }
    let mut found: BTreeMap<_, _> = (paths.iter())
        .filter_map(|path| gateway.collection_at(&encode(path)))
        .collect();
    for name in found.values().flatten() {
        names.remove(name.as_str());
    }
    let named = (names.iter()).flat_map(|name| gateway.collections_named(&encode(name)));
    found.extend(named.collect::<Vec<_>>());
    found.keys().map(|path| encode(path)).collect()
}

/// What looks like a path in a predicate, up to its first variable part.
fn paths_in(predicate: &str) -> impl Iterator<Item = String> {
    let words = predicate.split(|c: char| c.is_whitespace() || "'\"()[],=^$".contains(c));
    words.filter_map(|word| {
        let segments = word.trim_matches(['{', '}']).strip_prefix('/')?.split('/');
        let literal = segments.take_while(|segment| !segment.contains(['{', '*', '\\', '+', '?']));
        Some(literal.flat_map(|segment| ["/", segment]).collect())
    })
}

/// An id, and a value for each claim that a rule reads: without it, the rule would give nothing.
fn sample_claims(catalog: &Catalog) -> (&'static str, Document) {
    const CLAIM_PREFIXES: [&str; 3] = ["@user.", "$CURRENT_USER.", r#""$CURRENT_USER":""#];
    let records = [RecordKind::Acl, RecordKind::Roles, RecordKind::Permissions]
        .map(|kind| catalog.records(kind));
    let text: String = (records.into_iter().flatten())
        .map(|record| record.body.text())
        .collect();
    let sample = match text.contains(r#"{"$oid":"@"#) || text.contains(r#"{"$oid":"$"#) {
        true => "00000000000000000000beef",
        false => "someone",
    };
    let mut claims = Document::new();
    for (at, prefix) in (CLAIM_PREFIXES.iter()).flat_map(|prefix| text.match_indices(prefix)) {
        let Some((before, after)) = text.get(..at).zip(text.get(at + prefix.len()..)) else {
            continue;
        };
        let mut words = after.split(|c: char| !c.is_alphanumeric() && !"._-".contains(c));
        let name = (words.next()).filter(|name| !["_id", "id", "roles"].contains(name));
        let is_list = [r#"in":""#, r#"In":""#]
            .iter()
            .any(|end| before.ends_with(end));
        if let Some(path) = name.and_then(|name| FieldPath::parse(name).ok()) {
            let value = if is_list {
                json!([sample])
            } else {
                json!(sample)
            };
            set_at(&mut claims, &path, value).ok();
        }
    }
    (sample, claims)
}

fn encode(path: &str) -> String {
    utf8_percent_encode(path, IN_PATH).to_string()
}
