//! ACL rules, roles, models, users and tools: list, create, read, replace, update and delete.

use std::sync::atomic::{AtomicU64, Ordering};

use axum::Extension;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::access::Root;
use super::assignments::Assignments;
use super::call::{AdminCall, etag};
use super::error::{ApiError, ApiResult, reply};
use crate::clock::now_millis;
use crate::document::{Document, FieldPath, set_at};
use crate::policy::{Catalog, Edit, Record, RecordKey, RecordKind, name_in, names_in};
use crate::source::suggest;

/// What [`annotated`] adds to a record. A client may send it back.
const ANNOTATIONS: [&str; 3] = ["_readOnly", "_source", "_problems"];

pub(super) async fn get(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    show(&call, kind)
}

/// The record at `{id}`.
pub(super) fn show(call: &AdminCall, kind: RecordKind) -> ApiResult {
    let record = call.find(&call.catalog, &call.key(kind)?);
    let record = record.ok_or_else(|| not_found(kind))?;
    let answer = annotated(&call.catalog, record);
    Ok(ok_with_etag(&answer, Some(&record.body)))
}

pub(super) async fn create(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let body = call.object()?;
    let can_be_unnamed =
        kind == RecordKind::Acl || (kind == RecordKind::Roles && body.contains_key("title"));
    let id = match id_in(&body)? {
        Some(id) => id.to_owned(),
        None if can_be_unnamed => new_id(),
        None => return Err(ApiError::invalid("`_id` is missing")),
    };
    let mut key = call.key_for(kind, &id)?;
    if kind.is_account()
        && let Some(Value::String(issuer)) = body.get("issuer")
    {
        key.issuer.clone_from(issuer);
    }
    let body = with_key(&key, with_scope(kind, body, None))?;
    call.write(|catalog| match catalog.get(&key) {
        Some(_) => Err(ApiError::conflict(format!("`{key}` already exists"))),
        None => Ok((vec![(key.clone(), Some(body.clone()))], ())),
    })
    .await?;
    let segment = utf8_percent_encode(&id, NON_ALPHANUMERIC).to_string();
    let location = format!("/{}/{}", kind.name(), segment.replace("%2D", "-"));
    let answer = ok_with_etag(&body, Some(&body));
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], answer).into_response())
}

pub(super) async fn replace(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let (key, sent) = (call.key(kind)?, call.object()?);
    let write = call.write(|catalog| {
        let current = call.editable(catalog, &key)?;
        let status = match current {
            Some(_) => StatusCode::OK,
            None if kind == RecordKind::Roles => return Err(not_found(kind)),
            None => StatusCode::CREATED,
        };
        let mut body = with_scope(kind, sent.clone(), current);
        // An id keeps its type, which may be ObjectId.
        let id = current.and_then(|current| current.get("_id"));
        if let Some(id) = id.filter(|id| name_in(id) == Some(&key.id)) {
            body.entry("_id").or_insert(id.clone());
        }
        let body = with_key(&key, body)?;
        let answer = (status, ok_with_etag(&body, Some(&body))).into_response();
        Ok((edits(catalog, &key, Some(&body))?, answer))
    });
    write.await
}

pub(super) async fn update(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let (key, patch) = (call.key(kind)?, call.object()?);
    let write = call.write(|catalog| {
        let current = (call.editable(catalog, &key)?).ok_or_else(|| not_found(kind))?;
        let body = with_key(&key, patched(members(Some(current))?, &patch)?)?;
        let answer = ok_with_etag(&body, Some(&body));
        Ok((edits(catalog, &key, Some(&body))?, answer))
    });
    write.await
}

pub(super) async fn delete(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let key = call.key(kind)?;
    let write = call.write(|catalog| {
        (call.editable(catalog, &key)?).ok_or_else(|| not_found(kind))?;
        Ok((edits(catalog, &key, None)?, StatusCode::NO_CONTENT))
    });
    Ok(write.await?.into_response())
}

/// A record as the API shows it.
pub(super) fn annotated(catalog: &Catalog, record: &Record) -> Value {
    let mut annotated = match record.body.unpack() {
        Value::Object(members) => members,
        other => Document::from_iter([("_content".to_owned(), other)]),
    };
    let RecordKey { kind, id, issuer } = &record.key;
    if !annotated.contains_key(kind.id_field()) {
        annotated.shift_insert(0, kind.id_field().to_owned(), id.as_str().into());
    }
    if kind.is_account() {
        annotated.entry("issuer").or_insert(issuer.as_str().into());
    }
    if let Some(file) = &record.file {
        annotated.insert("_readOnly".to_owned(), true.into());
        annotated.insert("_source".to_owned(), (**file).into());
    } else if let Some(problems) = catalog.broken().get(&record.key) {
        annotated.insert("_problems".to_owned(), problems.as_slice().into());
    }
    annotated.into()
}

/// An answer with the ETag of the record that it is about.
pub(super) fn ok_with_etag(answer: &Value, record: Option<&Value>) -> Response {
    let tag = record.map(|body| [(header::ETAG, etag(body))]);
    (tag, reply(StatusCode::OK, answer)).into_response()
}

pub(super) fn not_found(kind: RecordKind) -> ApiError {
    ApiError::not_found(match kind {
        RecordKind::Lookups => "Lookup not found",
        RecordKind::Acl => "ACL rule not found",
        RecordKind::Roles => "Role not found",
        RecordKind::Models => "Model not found",
        RecordKind::Permissions => "Permission not found",
        RecordKind::Users => "User not found",
        RecordKind::Tools => "Tool not found",
        RecordKind::Revocations => "Revocation not found",
    })
}

pub(super) fn kind_named(name: &str) -> ApiResult<RecordKind> {
    RecordKind::named(name).ok_or_else(|| {
        let advice = suggest(name, &RecordKind::names());
        ApiError::invalid(format!("unknown kind `{name}` ({advice})"))
    })
}

pub(super) fn id_in(body: &Document) -> ApiResult<Option<&str>> {
    let id = ["_id", "id"]
        .iter()
        .find_map(|field| body.get(*field).filter(|id| !id.is_null()));
    id.map(|id| name_in(id).ok_or_else(|| ApiError::invalid("`_id` must be text")))
        .transpose()
}

/// The body to store under a key: with its id first, and for an account its issuer.
pub(super) fn with_key(key: &RecordKey, mut body: Document) -> ApiResult<Value> {
    body.retain(|field, _| !ANNOTATIONS.contains(&field.as_str()));
    if id_in(&body)?.is_some_and(|id| id != key.id) {
        return Err(ApiError::invalid("`_id` cannot be changed"));
    }
    let field = key.kind.id_field();
    let id = body.shift_remove(field).filter(|id| !id.is_null());
    let id = id.unwrap_or_else(|| key.id.as_str().into());
    body.shift_insert(0, field.to_owned(), id);
    // Also with only one issuer, so that a later one's users do not inherit these records.
    if key.kind.is_account() && body.get("issuer").is_none_or(Value::is_null) {
        body.insert("issuer".to_owned(), key.issuer.as_str().into());
    }
    Ok(body.into())
}

/// The members of a stored body, to build its successor from.
pub(super) fn members(body: Option<&Value>) -> ApiResult<Document> {
    let members = body.map_or(Some(Document::new()), |body| body.as_object().cloned());
    members.ok_or_else(|| {
        ApiError::conflict("The stored record is not an object; replace or delete it")
    })
}

/// The same, with one member set.
pub(super) fn with_member(body: Option<&Value>, field: &str, value: Value) -> ApiResult<Document> {
    let mut members = members(body)?;
    members.insert(field.to_owned(), value);
    Ok(members)
}

/// A UUID of version 7, so that records sort in the order in which they were made.
pub(super) fn new_id() -> String {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let millis = now_millis().unsigned_abs();
    LAST.fetch_max(millis << 12, Ordering::Relaxed);
    let (tick, random) = (LAST.fetch_add(1, Ordering::Relaxed), fastrand::u64(..));
    format!(
        "{:08x}-{:04x}-7{:03x}-{:04x}-{:012x}",
        tick >> 28,
        (tick >> 12) & 0xffff,
        tick & 0xfff,
        0x8000 | (random >> 50),
        random & 0xffff_ffff_ffff
    )
}

/// A role keeps its scope unless told otherwise, or a rename would lift a default role's denies.
fn with_scope(kind: RecordKind, mut body: Document, current: Option<&Value>) -> Document {
    if kind == RecordKind::Roles {
        let scope = current.and_then(|role| role.get("scope")).cloned();
        body.entry("scope")
            .or_insert(scope.unwrap_or(json!("normal")));
    }
    body
}

/// Sets the given fields, which may be dotted or stand under `$set`, and removes those in `$unset`.
fn patched(mut body: Document, patch: &Document) -> ApiResult<Document> {
    let path = |name: &str| FieldPath::parse(name).map_err(ApiError::invalid);
    for (name, value) in patch {
        match (name.as_str(), value) {
            ("$set", Value::Object(fields)) => body = patched(body, fields)?,
            ("$unset", Value::Object(fields)) => {
                for name in fields.keys() {
                    let path = path(name)?;
                    let mut parents = path.segments();
                    let last = parents.next_back().unwrap_or_default();
                    let parent = parents.try_fold(&mut body, |object, key| {
                        object.get_mut(key)?.as_object_mut()
                    });
                    parent.and_then(|parent| parent.shift_remove(last));
                }
            }
            _ if name.starts_with('$') => {
                return Err(ApiError::invalid(format!(
                    "`{name}` is not `$set` or `$unset` with an object"
                )));
            }
            _ => set_at(&mut body, &path(name)?, value.clone()).map_err(ApiError::invalid)?,
        }
    }
    Ok(body)
}

/// The edit of one record, and for a role those that follow from it.
///
/// If a role's title changes, assignments by the old title are rewritten to use its id. Deleting a
/// role deletes its assignments and permissions, or a later role of that name would inherit them.
pub(super) fn edits(
    catalog: &Catalog,
    key: &RecordKey,
    body: Option<&Value>,
) -> ApiResult<Vec<Edit>> {
    let mut edits = vec![(key.clone(), body.cloned())];
    if key.kind != RecordKind::Roles || catalog.broken().contains_key(key) {
        return Ok(edits);
    }
    let mut lost = catalog.policy().role_names(&key.id);
    if let Some(body) = body {
        lost.retain(|name| {
            *name != key.id
                && (body.get("title").or(body.get("name"))).and_then(name_in) != Some(name)
        });
    }
    if lost.is_empty() {
        return Ok(edits);
    }
    let is_lost = |name: &String| lost.contains(&name.as_str());
    let names_lost =
        |record: &Record, field| names_in(&record.body.unpack(), field).iter().any(is_lost);
    // If such a rule stopped applying, a broader one after it would take its place.
    let mut rules = catalog.records(RecordKind::Acl);
    if body.is_some()
        && let Some(rule) = rules.find(|rule| names_lost(rule, "roles") || names_lost(rule, "role"))
    {
        return Err(ApiError::conflict(format!(
            "ACL rule `{}` names this role by its title; give it the role's id first",
            rule.key.id
        )));
    }
    let renamed = |name: String| match is_lost(&name) {
        true => body.map(|_| key.id.clone()),
        false => Some(name),
    };
    let valid = |kind| (catalog.stored(kind)).filter(|it| !catalog.broken().contains_key(&it.key));
    for record in valid(RecordKind::Permissions).filter(|it| names_lost(it, "role_Id")) {
        let id = body.map(|_| with_member(Some(&record.body), "role_Id", key.id.as_str().into()));
        edits.push((record.key.clone(), id.transpose()?.map(Value::from)));
    }
    for record in valid(RecordKind::Users).chain(valid(RecordKind::Tools)) {
        let account = record.body.unpack();
        let held = Assignments::of(Some(&account), i64::MIN);
        if held.roles().any(is_lost) {
            let successor = held.renamed(renamed).written_to(members(Some(&account))?);
            edits.push((record.key.clone(), Some(successor.into())));
        }
    }
    Ok(edits)
}
