//! Capabilities, granted to and revoked from a role, a user or a tool by their id.

use axum::Extension;
use serde_json::Value;

use super::access::Root;
use super::call::AdminCall;
use super::error::{ApiError, ApiResult};
use super::records::{not_found, ok_with_etag, with_key, with_member};
use crate::policy::{Catalog, RecordKey, RecordKind, name_in};

const FIELD: &str = "capabilities";

pub(super) async fn list(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let record = call.catalog.get(&principal(&call, &call.catalog, kind)?);
    let body = record.map(|record| &*record.body);
    Ok(ok_with_etag(&held(body).into(), body))
}

/// Replaces the capability of that id, if there is one.
pub(super) async fn grant(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let (id, mut capability) = (call.capture("capability"), call.object()?);
    if capability
        .shift_remove("id")
        .is_some_and(|given| name_in(&given) != Some(id))
    {
        return Err(ApiError::invalid("`id` is not the one in the path"));
    }
    capability.shift_insert(0, "id".to_owned(), id.into());
    change(&call, kind, |held, position| {
        match position.and_then(|position| held.get_mut(position)) {
            Some(old) => *old = capability.clone().into(),
            None => held.push(capability.clone().into()),
        }
        Ok(())
    })
    .await
}

pub(super) async fn revoke(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    change(&call, kind, |held, position| {
        held.remove(position.ok_or_else(|| ApiError::not_found("Capability not found"))?);
        Ok(())
    })
    .await
}

/// `edit` gets the principal's capabilities, and the position of the one that the path names. The
/// response is the new list.
async fn change(
    call: &AdminCall,
    kind: RecordKind,
    edit: impl Fn(&mut Vec<Value>, Option<usize>) -> ApiResult<()>,
) -> ApiResult {
    call.only_params(&["issuer"])?;
    let write = call.write(|catalog| {
        let key = principal(call, catalog, kind)?;
        let current = call.editable(catalog, &key)?;
        let mut held = held(current);
        let is_named =
            |one: &Value| one.get("id").and_then(name_in) == Some(call.capture("capability"));
        let position = held.iter().position(is_named);
        edit(&mut held, position)?;
        let body = with_key(&key, with_member(current, FIELD, held.clone().into())?)?;
        let answer = ok_with_etag(&held.into(), Some(&body));
        Ok((vec![(key, Some(body))], answer))
    });
    write.await
}

/// A role may be named by its title. Only a user needs no record yet.
fn principal(call: &AdminCall, catalog: &Catalog, kind: RecordKind) -> ApiResult<RecordKey> {
    let mut key = call.key(kind)?;
    if kind == RecordKind::Roles {
        key.id = catalog.policy().role_id(&key.id).to_owned();
    }
    match catalog.get(&key) {
        None if kind != RecordKind::Users => Err(not_found(kind)),
        _ => Ok(key),
    }
}

fn held(body: Option<&Value>) -> Vec<Value> {
    body.and_then(|body| body.get(FIELD)?.as_array().cloned())
        .unwrap_or_default()
}
