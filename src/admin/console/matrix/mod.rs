//! `GET /access`: what each role may do to each collection.
//!
//! The rules only suggest the rows and columns, in `axes`. A cell comes from dry runs, in `cell`.

mod axes;
mod cell;

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::inspect::describe_caller;
use crate::admin::access::Root;
use crate::admin::call::AdminCall;
use crate::admin::error::{ApiError, ApiResult, ok};
use crate::admin::listing::Paging;
use crate::document::{Document, Identity, Packed};
use crate::gateway::Simulator;
use crate::policy::{Policy, RecordKey, RecordKind, name_in};
use cell::{AccessLevel, ActionAccess, CellSampler};

const MAX_COLUMNS: usize = 50;

struct MatrixBuilder<'a> {
    call: &'a AdminCall,
    /// Its policy has a runnable for each of `runnables`, which holds only that role.
    simulator: Simulator,
    /// The sample caller, with no role yet.
    person: Identity,
    is_any_tenant: bool,
    /// By role.
    runnables: HashMap<&'a str, Runnable>,
}

struct Runnable {
    sample_id: String,
    /// A real one that holds the role.
    holder: Option<RecordKey>,
}

pub(super) async fn matrix(Root(call): Root) -> ApiResult {
    call.only_params(&["path", "tenant_Id", "page", "pagesize"])?;
    let page = Paging::of(&call)?;
    let mut columns = match call.param("path")? {
        Some(path) if path.starts_with('/') => vec![axes::encode(path.trim_end_matches('/'))],
        Some(_) => return Err(ApiError::invalid("`path` must start with `/`")),
        None => axes::columns(&call),
    };
    let left_out = columns.len().saturating_sub(MAX_COLUMNS);
    columns.truncate(MAX_COLUMNS);

    // The first two rows have no role: a caller with no token, and one with any token.
    let mut all = vec![(false, None), (true, None)];
    all.extend(axes::roles(&call.catalog).map(|role| (true, Some(role))));
    let rows = Vec::from_iter(all.iter().skip(page.skip as usize).take(page.size as usize));
    let builder = MatrixBuilder::new(&call, rows.iter().filter_map(|(_, role)| *role))?;
    let mut shown = Vec::new();
    for &(has_token, role) in rows {
        shown.push(builder.row(has_token, role, &columns).await);
    }
    ok(json!({
        "collections": columns, "collections_left_out": left_out,
        "rows": shown, "total": all.len(),
    }))
}

impl<'a> MatrixBuilder<'a> {
    fn new(call: &'a AdminCall, roles: impl Iterator<Item = &'a str>) -> ApiResult<Self> {
        let (catalog, named) = (&call.catalog, call.param("tenant_Id")?);
        let (id, claims) = axes::sample_claims(catalog);
        // A tenant keeps the type that its rules give it.
        let tenant = named.map(|name| {
            let rules = catalog.policy().rules().iter();
            let mut known = rules.filter_map(|rule| rule.terms.tenant.as_deref());
            (known.find(|tenant| name_in(tenant) == Some(name)).cloned()).unwrap_or(name.into())
        });
        let is_any_tenant = catalog.multi_tenant() && named.is_none();
        let person = Identity {
            id: Some(unused_id(call, id)),
            roles: Vec::new(),
            actor: None,
            tenant: tenant.or_else(|| is_any_tenant.then(|| id.into())),
            claims,
            ..Identity::clone(&call.identity)
        };
        let runnables = runnables(call, roles);
        let tools = runnables.iter().map(|(role, Runnable { sample_id, .. })| {
            let key = account(call, RecordKind::Tools, sample_id);
            let tool =
                json!({"_id": key.id, "issuer": key.issuer, "runnable": true, "roles": [role]});
            (key, Some(Packed::of(&tool)))
        });
        let policy = Policy::clone(catalog.with(tools.collect()).policy());
        Ok(Self {
            call,
            simulator: call.admin.simulator().with_policy(policy),
            person,
            is_any_tenant,
            runnables,
        })
    }

    async fn row(&self, has_token: bool, role: Option<&str>, columns: &[String]) -> Value {
        let person = has_token.then(|| Identity {
            roles: role.into_iter().map(str::to_owned).collect(),
            ..self.person.clone()
        });
        let runnable = role.and_then(|role| self.runnables.get(role));
        let mut cells = Vec::new();
        for collection in columns {
            let mut accesses = self.accesses(person.clone(), collection).await;
            if let Some(runnable) = runnable {
                self.add_runnable(&mut accesses, runnable, collection).await;
            }
            let named = accesses.iter().map(|it| (it.name(), it.to_json()));
            cells.push(Document::from_iter(named));
        }
        json!({"role": role, "caller": person.as_ref().map(describe_caller), "cells": cells})
    }

    /// A runnable needs no `/routes/` permission, and has other default roles than a person.
    async fn add_runnable(
        &self,
        accesses: &mut [ActionAccess],
        runnable: &Runnable,
        collection: &str,
    ) {
        let acting = |id: &str, issuer: &str| Identity {
            actor: Some(id.to_owned()),
            issuer: issuer.to_owned(),
            ..self.person.clone()
        };
        let sample = acting(&runnable.sample_id, &self.person.issuer);
        let others = self.accesses(Some(sample), collection).await;
        for (own, other) in accesses.iter_mut().zip(others) {
            if own.level != other.level {
                if own.level == AccessLevel::None {
                    let holder = runnable.holder.as_ref();
                    own.caller = holder.map(|key| describe_caller(&acting(&key.id, &key.issuer)));
                    own.request = other.request;
                }
                own.level = AccessLevel::Depends;
                (own.depends_on).insert("whether the caller is a runnable".to_owned());
            }
            own.depends_on.extend(other.depends_on);
        }
    }

    async fn accesses(&self, identity: Option<Identity>, collection: &str) -> Vec<ActionAccess> {
        let sampler = CellSampler {
            simulator: &self.simulator,
            now: self.call.now,
            is_any_tenant: self.is_any_tenant && identity.is_some(),
            identity: identity.map(Arc::new),
            collection,
        };
        sampler.accesses().await
    }
}

/// Those of `roles` that runnables hold.
fn runnables<'a>(
    call: &AdminCall,
    roles: impl Iterator<Item = &'a str>,
) -> HashMap<&'a str, Runnable> {
    let catalog = &call.catalog;
    let tools = catalog.records(RecordKind::Tools).map(|tool| {
        let identity = Identity {
            actor: Some(tool.key.id.clone()),
            issuer: tool.key.issuer.clone(),
            ..Identity::clone(&call.identity)
        };
        (
            &tool.key,
            catalog.policy().caller(Some(identity.into()), call.now),
        )
    });
    let tools = Vec::from_iter(tools);
    let held = roles.enumerate().filter_map(|(number, role)| {
        let holder = (tools.iter()).find(|(_, caller)| caller.roles().any(|it| it == role));
        let record = catalog.get(&RecordKey::new(RecordKind::Roles, role));
        let scope = record.and_then(|record| record.body.get("scope"));
        let is_held = holder.is_some() || scope.is_some_and(|it| it == "runnable-default");
        let runnable = Runnable {
            sample_id: unused_id(call, &format!("runnable-{number}-")),
            holder: holder.map(|(key, _)| RecordKey::clone(key)),
        };
        is_held.then_some((role, runnable))
    });
    held.collect()
}

/// A record with the sample's id would give it other rights.
fn unused_id(call: &AdminCall, wanted: &str) -> String {
    let is_taken = |id: &str| {
        let kinds = [RecordKind::Users, RecordKind::Tools];
        (kinds.iter()).any(|kind| call.catalog.get(&account(call, *kind, id)).is_some())
    };
    let mut id = wanted.to_owned();
    while is_taken(&id) {
        id.push('0');
    }
    id
}

fn account(call: &AdminCall, kind: RecordKind, id: &str) -> RecordKey {
    RecordKey {
        issuer: call.identity.issuer.clone(),
        ..RecordKey::new(kind, id)
    }
}
