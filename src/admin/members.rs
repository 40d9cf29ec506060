//! The roles and groups of a user. Users come from the identity provider, so every id counts as an
//! existing user, and the first write creates its record.

use std::collections::HashSet;
use std::convert::Infallible;

use axum::Extension;
use axum::response::Response;
use http::header;
use serde_json::{Value, json};

use super::access::Root;
use super::call::{AdminCall, AdminLevel, reject_unknown};
use super::error::{ApiError, ApiResult};
use super::records::{not_found, ok_with_etag, with_key, with_member};
use crate::dialect::{Params, parse_params};
use crate::document::Document;
use crate::policy::{Catalog, Edit, RecordKey, RecordKind, name_in, names_in};

const ROLES: &str = "roles";
const GROUPS: &str = "groups";
const MAX_ROLES: usize = 1000;

pub(super) async fn roles(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    if !call.is_self(&key) {
        call.check_may_manage(call.catalog.policy(), &key)?;
    }
    let body = call.catalog.get(&key).map(|record| &*record.body);
    Ok(ok_with_etag(&held(body, ROLES).into(), body))
}

pub(super) async fn set_roles(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    call.check_may_manage(call.catalog.policy(), &key)?;
    let body = call.object()?;
    reject_unknown("key", body.keys(), &[ROLES])?;
    let wanted = body.get(ROLES).filter(|it| it.is_array()).and_then(names);
    let wanted = wanted.ok_or_else(|| ApiError::invalid("`roles` must be a list of role ids"))?;
    change_roles(&call, &key, |_, _| Ok(wanted.clone())).await
}

pub(super) async fn assign(call: AdminCall, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let role = call.capture("role");
    change_roles(&call, &call.key(kind)?, |catalog, mut roles| {
        call.check_may_assign(catalog.policy(), role)?;
        roles.push(role.to_owned());
        Ok(roles)
    })
    .await
}

pub(super) async fn unassign(call: AdminCall, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let role = call.capture("role");
    change_roles(&call, &call.key(kind)?, |catalog, mut roles| {
        call.check_may_assign(catalog.policy(), role)?;
        let names = catalog.policy().role_names(role);
        roles.retain(|held| !names.contains(&held.as_str()));
        Ok(roles)
    })
    .await
}

pub(super) async fn groups(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    call.check_may_read(&key)?;
    let body = call.catalog.get(&key).map(|record| &*record.body);
    Ok(groups_of(&key, body))
}

pub(super) async fn add_groups(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| held.extend_from_slice(named)).await
}

pub(super) async fn set_groups(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| named.clone_into(held)).await
}

pub(super) async fn remove_groups(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| held.retain(|it| !named.contains(it))).await
}

/// The caller's right is checked again on the policy that the change is applied to.
async fn change_roles(
    call: &AdminCall,
    key: &RecordKey,
    change: impl Fn(&Catalog, Vec<String>) -> ApiResult<Vec<String>>,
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
        let id = |name: &String| Some((*policy.role_names(name).first()?).to_owned());
        let ids = |names: Vec<String>| distinct(names.iter().filter_map(id).collect());
        let before = ids(held(current, ROLES));
        let after = change(catalog, before.clone())?;
        if after.len() > MAX_ROLES.max(before.len()) {
            return Err(ApiError::invalid(format!(
                "a user or tool holds at most {MAX_ROLES} roles"
            )));
        }
        let after = ids(after);
        for role in before.iter().chain(&after) {
            if before.contains(role) != after.contains(role) {
                call.check_may_assign(policy, role)?;
            }
        }
        let edit = with_list(key, current, ROLES, &after)?;
        let answer = ok_with_etag(&after.into(), edit.1.as_ref());
        Ok((vec![edit], answer))
    });
    write.await
}

async fn change_groups(
    call: &AdminCall,
    change: impl Fn(&mut Vec<String>, &[String]),
) -> ApiResult {
    let (key, named) = (call.key(RecordKind::Users)?, named_groups(call).await?);
    let write = call.write(|catalog| {
        let current = call.editable(catalog, &key)?;
        let mut groups = held(current, GROUPS);
        change(&mut groups, &named);
        let edit = with_list(&key, current, GROUPS, &distinct(groups))?;
        let answer = groups_of(&key, edit.1.as_ref());
        Ok((vec![edit], answer))
    });
    write.await
}

fn groups_of(key: &RecordKey, body: Option<&Value>) -> Response {
    let groups = held(body, GROUPS);
    ok_with_etag(&json!({"user_id": key.id, GROUPS: groups}), body)
}

fn held(body: Option<&Value>, field: &str) -> Vec<String> {
    body.map(|body| names_in(body, field)).unwrap_or_default()
}

fn with_list(
    key: &RecordKey,
    current: Option<&Value>,
    field: &str,
    names: &[String],
) -> ApiResult<Edit> {
    if held(current, field) == names && current.is_none_or(Value::is_object) {
        return Ok((key.clone(), current.cloned()));
    }
    let body = with_member(current, field, names.into())?;
    Ok((key.clone(), Some(with_key(key, body)?)))
}

fn distinct(mut names: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

/// One name or a list of them.
fn names(value: &Value) -> Option<Vec<String>> {
    let values = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    values
        .iter()
        .map(|name| name_in(name).map(Into::into))
        .collect()
}

/// `group`, `group[]` and `group[0]`, from the query and from the body.
async fn named_groups(call: &AdminCall) -> ApiResult<Vec<String>> {
    let mut params = call.query().clone();
    params.retain(|(name, _)| name != "issuer");
    let mut object = Document::new();
    let content_type = call.headers.get(header::CONTENT_TYPE);
    match content_type.and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok()) {
        Some(boundary) => {
            let invalid = |error| ApiError::invalid(format!("the body is not multipart: {error}"));
            params.extend(multipart(call, boundary).await.map_err(invalid)?);
        }
        None if call.body.trim_ascii_start().starts_with(b"{") => object = call.object()?,
        None => {
            let invalid = |reason| ApiError::invalid(format!("the form {reason}"));
            params.extend(parse_params(&call.body).map_err(invalid)?);
        }
    }
    let texts = params.into_iter().map(|(name, text)| (name, text.into()));
    let fields: Vec<_> = texts.chain(object).collect();
    if fields.is_empty() {
        return Err(ApiError::invalid("`group` is missing"));
    }
    let mut groups = Vec::new();
    for (name, value) in fields {
        let index = name
            .strip_prefix("group[")
            .and_then(|rest| rest.strip_suffix(']'));
        if name != "group"
            && !index.is_some_and(|index| index.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(ApiError::invalid(format!(
                "unknown field `{name}` (write `group`, or `group[0]`, `group[1]` and so on)"
            )));
        }
        groups.extend(names(&value).ok_or_else(|| {
            ApiError::invalid(format!("`{name}` must be a name or a list of names"))
        })?);
    }
    Ok(groups)
}

async fn multipart(call: &AdminCall, boundary: String) -> multer::Result<Params> {
    let body = futures_util::stream::iter([Ok::<_, Infallible>(call.body.clone())]);
    let (mut parts, mut fields) = (multer::Multipart::new(body, boundary), Params::new());
    while let Some(part) = parts.next_field().await? {
        fields.push((
            part.name().unwrap_or_default().to_owned(),
            part.text().await?,
        ));
    }
    Ok(fields)
}
