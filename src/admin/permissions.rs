//! Collection permissions. Clients of these routes depend on their exact messages.

use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::{Value, json};

use super::access::{AnyRoot, OWN_TENANT_ONLY, TENANT};
use super::call::{AdminCall, check_not_in_file, reject_unknown};
use super::error::{ApiError, ApiResult, ok};
use super::records::{annotated, members, new_id, not_found, ok_with_etag, with_key};
use crate::document::Document;
use crate::policy::{Catalog, Record, RecordKey, RecordKind, name_in};
use crate::store::timestamp;

const INVALID: &str = "Invalid permission data";
/// What the gateway sets, whatever a client sends back.
const ASSIGNED: [&str; 4] = ["id", "_id", "createdAt", "updatedAt"];

pub(super) async fn list(AnyRoot(call): AnyRoot) -> ApiResult {
    listed(&call, None)
}

pub(super) async fn of_role(AnyRoot(call): AnyRoot) -> ApiResult {
    listed(&call, Some(call.capture("id")))
}

pub(super) async fn create(AnyRoot(call): AnyRoot) -> ApiResult {
    let reword = |error: ApiError| error.with_messages(INVALID, "Error creating permission");
    let permission = call.object().and_then(|body| new_permission(&call, body));
    let (key, body) = permission.map_err(reword)?;
    let write = call.write(|_| Ok((vec![(key.clone(), Some(body.clone()))], ())));
    write.await.map_err(reword)?;
    let answer = ok_with_etag(&json!({"data": body}), Some(&body));
    Ok((StatusCode::CREATED, answer).into_response())
}

pub(super) async fn update(AnyRoot(call): AnyRoot) -> ApiResult {
    const FIXED: [&str; 3] = ["role_Id", "collection", TENANT];
    let write = call.write(|catalog| {
        let (key, current) = existing(&call, catalog)?;
        let mut body = members(Some(current))?;
        for (field, value) in call.object()? {
            if FIXED.contains(&field.as_str()) && body.get(&field).unwrap_or(&Value::Null) != &value
            {
                return Err(ApiError::invalid(format!("`{field}` cannot be changed")));
            } else if !ASSIGNED.contains(&field.as_str()) {
                body.insert(field, value);
            }
        }
        confine_to_tenant(&call, &mut body)?;
        body.insert("updatedAt".to_owned(), timestamp().into());
        let body = with_key(&key, body)?;
        let answer = ok_with_etag(&json!({"data": body}), Some(&body));
        Ok((vec![(key, Some(body))], answer))
    });
    write
        .await
        .map_err(|error| error.with_messages(INVALID, "Error updating permission"))
}

pub(super) async fn delete(AnyRoot(call): AnyRoot) -> ApiResult {
    let write = call.write(|catalog| Ok((vec![(existing(&call, catalog)?.0, None)], ())));
    write
        .await
        .map_err(|error| error.with_messages(INVALID, "Error deleting permission"))?;
    ok(json!({"message": "Permission deleted successfully"}))
}

/// Replaces the role's stored permissions, within one tenant where there are tenants.
pub(super) async fn replace_all(AnyRoot(call): AnyRoot) -> ApiResult {
    let role = call.capture("id");
    let write = call.write(|catalog| {
        call.only_params(&[TENANT])?;
        let current = selected(&call, catalog, Some(role))?;
        call.check_preconditions(Some(&envelope(catalog, &current)))?;
        let tenant = tenant(&call)?;
        if catalog.multi_tenant() && catalog.policy().tenancy().is_none() && tenant.is_none() {
            return Err(ApiError::invalid("`tenant_Id` is missing from the query"));
        }
        let mut sent = call.object()?;
        reject_unknown("key", sent.keys(), &["permissions"])?;
        let Some(Value::Array(items)) = sent.shift_remove("permissions") else {
            return Err(ApiError::invalid("`permissions` must be a list"));
        };
        let stored = current.iter().filter(|record| record.file.is_none());
        let mut edits: Vec<_> = stored.map(|record| (record.key.clone(), None)).collect();
        let mut data = Vec::new();
        for item in items {
            let Value::Object(mut item) = item else {
                return Err(ApiError::invalid(
                    "an item of `permissions` must be an object",
                ));
            };
            let named = item.shift_insert(0, "role_Id".to_owned(), role.into());
            let is_same = |named: &Value| {
                name_in(named).is_some_and(|name| catalog.policy().role_names(role).contains(&name))
            };
            if !named.as_ref().is_none_or(is_same) {
                return Err(ApiError::invalid("`role_Id` is not the role in the path"));
            }
            let (key, body) = new_permission(&call, item)?;
            data.push(body.clone());
            edits.push((key, Some(body)));
        }
        Ok((edits, data))
    });
    let data = write.await.map_err(|error| {
        error.with_messages("Invalid permissions data", "Error updating permissions")
    })?;
    ok(json!({"data": data, "message": "Permissions updated successfully"}))
}

/// Sets the tenant on a permission that a tenant's root writes, and refuses any other tenant.
pub(super) fn confine_to_tenant(call: &AdminCall, body: &mut Document) -> ApiResult<()> {
    if let Some(own) = call.tenant() {
        let named = body.insert(TENANT.to_owned(), own.clone());
        if named.is_some_and(|named| !named.is_null() && name_in(&named) != name_in(own)) {
            return Err(ApiError::forbidden(OWN_TENANT_ONLY));
        }
        let collection = body.get("collection").and_then(Value::as_str);
        let open = call.admin.config.tenant_collections.as_ref();
        if open.is_some_and(|open| !open.iter().any(|name| Some(name.as_str()) == collection)) {
            return Err(ApiError::forbidden(
                "a tenant's root may not grant access to this collection",
            ));
        }
    }
    Ok(())
}

fn listed(call: &AdminCall, role: Option<&str>) -> ApiResult {
    let records = selected(call, &call.catalog, role)
        .map_err(|error| error.with_messages(INVALID, "Error retrieving permissions"))?;
    let answer = envelope(&call.catalog, &records);
    Ok(ok_with_etag(&answer, Some(&answer)))
}

fn envelope(catalog: &Catalog, records: &[&Record]) -> Value {
    json!({"data": records.iter().map(|record| annotated(catalog, record)).collect::<Value>()})
}

/// The permissions that the role and the query's filters leave.
fn selected<'a>(
    call: &AdminCall,
    catalog: &'a Catalog,
    role: Option<&str>,
) -> ApiResult<Vec<&'a Record>> {
    let (tenant, collection) = (tenant(call)?, call.param("collection")?);
    if role.is_some_and(|role| !catalog.knows_role(role)) {
        return Err(not_found(RecordKind::Roles));
    }
    let names = role.map(|role| catalog.policy().role_names(role));
    let is_selected = |record: &&Record| {
        let field = |name| record.body.get(name).and_then(name_in);
        let is_among = |names: &Vec<&str>| field("role_Id").is_some_and(|it| names.contains(&it));
        call.sees(record)
            && names.as_ref().is_none_or(is_among)
            && (tenant.is_none() || field(TENANT) == tenant)
            && (collection.is_none() || field("collection") == collection)
    };
    let permissions = catalog.records(RecordKind::Permissions);
    Ok(permissions.filter(is_selected).collect())
}

/// The tenant that the call is about.
fn tenant(call: &AdminCall) -> ApiResult<Option<&str>> {
    match (call.param(TENANT)?, call.tenant().and_then(name_in)) {
        (Some(asked), Some(own)) if asked != own => Err(ApiError::forbidden(OWN_TENANT_ONLY)),
        (asked, own) => Ok(asked.or(own)),
    }
}

fn new_permission(call: &AdminCall, mut body: Document) -> ApiResult<(RecordKey, Value)> {
    body.retain(|field, value| !ASSIGNED.contains(&field.as_str()) && !value.is_null());
    confine_to_tenant(call, &mut body)?;
    if let Some(tenant) = tenant(call)?
        && name_in(body.entry(TENANT).or_insert(tenant.into())) != Some(tenant)
    {
        return Err(ApiError::invalid(
            "`tenant_Id` is not the tenant in the query",
        ));
    }
    let now = timestamp();
    body.extend(["createdAt", "updatedAt"].map(|field| (field.to_owned(), now.as_str().into())));
    let key = RecordKey::new(RecordKind::Permissions, new_id());
    with_key(&key, body).map(|body| (key, body))
}

fn existing<'a>(call: &AdminCall, catalog: &'a Catalog) -> ApiResult<(RecordKey, &'a Value)> {
    let key = call.key(RecordKind::Permissions)?;
    let record = call
        .find(catalog, &key)
        .ok_or_else(|| not_found(key.kind))?;
    check_not_in_file(catalog, &key)?;
    call.check_preconditions(Some(&record.body))?;
    Ok((key, &record.body))
}
