//! The roles of a user or a tool. Users come from the identity provider, so every id counts as an
//! existing user, and the first write creates its record.

use axum::Extension;
use serde_json::Value;

use super::assignments::Assignments;
use super::call::{AdminCall, AdminLevel, reject_unknown};
use super::error::{ApiError, ApiResult};
use super::records::{members, not_found, ok_with_etag, with_key};
use super::term::{self, Term};
use crate::document::Document;
use crate::policy::{Policy, RecordKey, RecordKind, name_in};

const ROLES: &str = "roles";
const MAX_ROLES: usize = 1000;

pub(super) async fn roles(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    if !call.is_self(&key) {
        call.check_may_manage(call.catalog.policy(), &key)?;
    }
    let body = call.catalog.get(&key).map(|record| &*record.body);
    Ok(ok_with_etag(
        &listed(&Assignments::of(body, call.now)),
        body,
    ))
}

pub(super) async fn set_roles(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    call.check_may_manage(call.catalog.policy(), &key)?;
    let body = call.object()?;
    reject_unknown("key", body.keys(), &[ROLES])?;
    let wanted: Vec<_> = (body.get(ROLES).and_then(Value::as_array))
        .and_then(|names| names.iter().map(name_in).collect())
        .ok_or_else(|| ApiError::invalid("`roles` must be a list of role ids"))?;
    change_roles(&call, &key, |policy, held| {
        check_count(wanted.len(), held)?;
        Ok(held.only(wanted.iter().map(|name| policy.role_id(name).to_owned())))
    })
    .await
}

pub(super) async fn assign(
    mut call: AdminCall,
    Extension(kind): Extension<RecordKind>,
) -> ApiResult {
    let key = call.key(kind)?;
    call.check_may_manage(call.catalog.policy(), &key)?;
    call.check_may_assign(call.catalog.policy(), call.capture("role"))?;
    let body = match call.body.trim_ascii() {
        b"" | b"null" => Document::new(),
        _ => call.object()?,
    };
    reject_unknown("key", body.keys(), &term::KEYS)?;
    let term = Term::read(&body, call.now)?;
    call.reason.clone_from(&term.reason);
    change_roles(&call, &key, |policy, held| {
        let (role, mut next) = (call.capture("role"), held.clone());
        call.check_may_assign(policy, role)?;
        next.assign(policy.role_id(role), &term)?;
        check_count(next.roles().count(), held).map(|()| next)
    })
    .await
}

pub(super) async fn unassign(call: AdminCall, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let role = call.capture("role");
    change_roles(&call, &call.key(kind)?, |policy, held| {
        call.check_may_assign(policy, role)?;
        let id = policy.role_id(role);
        Ok(held.only(held.roles().filter(|it| *it != id).cloned()))
    })
    .await
}

/// The caller's right is checked again on the policy that the change is applied to.
async fn change_roles(
    call: &AdminCall,
    key: &RecordKey,
    change: impl Fn(&Policy, &Assignments) -> ApiResult<Assignments>,
) -> ApiResult {
    call.only_params(&["issuer"])?;
    call.check_may_manage(call.catalog.policy(), key)?;
    let write = call.write(|catalog| {
        let policy = catalog.policy();
        call.check_may_manage(policy, key)?;
        let current = call.editable(catalog, key)?;
        // Rewriting the list would mend the record by dropping what cannot be read.
        if call.level != AdminLevel::Root && catalog.broken().contains_key(key) {
            return Err(ApiError::forbidden("only a root may mend a broken record"));
        }
        if current.is_none() && key.kind == RecordKind::Tools {
            return Err(not_found(key.kind));
        }
        let before =
            Assignments::of(current, call.now).renamed(|it| Some(policy.role_id(&it).to_owned()));
        let after = change(policy, &before)?;
        for role in before.differences(&after) {
            call.check_may_assign(policy, role)?;
        }
        let (old, new) = (members(current)?, after.written_to(members(current)?));
        let body = match new == old {
            true => current.cloned(),
            false => Some(with_key(key, new)?),
        };
        let answer = ok_with_etag(&listed(&after), body.as_ref());
        Ok((vec![(key.clone(), body)], answer))
    });
    write.await
}

fn check_count(count: usize, held: &Assignments) -> ApiResult<()> {
    match count > MAX_ROLES.max(held.roles().count()) {
        true => Err(ApiError::invalid(format!(
            "a user or tool holds at most {MAX_ROLES} roles"
        ))),
        false => Ok(()),
    }
}

fn listed(assignments: &Assignments) -> Value {
    assignments.roles().map(String::as_str).collect()
}
