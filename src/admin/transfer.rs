//! The stored policy as one policy file, out and in.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::access::{AnyRoot, OWN_TENANT_ONLY};
use super::call::{AdminCall, reject_unknown};
use super::error::{ApiError, ApiResult, ok};
use super::permissions::confine_to_tenant;
use super::records::{id_in, new_id, ok_with_etag, with_key};
use crate::document::Document;
use crate::policy::{
    ACL_SOURCE, AclOrder, Catalog, Record, RecordKey, RecordKind, is_acl_entry, layout, name_in,
};
use crate::store::ChangeSet;

pub(super) async fn export(AnyRoot(call): AnyRoot) -> ApiResult {
    let file = exported(&call, &call.catalog);
    Ok(ok_with_etag(&file, Some(&file)))
}

/// Adds and overwrites records. With `?replace`, also removes those that the file lacks.
pub(super) async fn import(AnyRoot(call): AnyRoot) -> ApiResult {
    call.only_params(&["replace", "allow_unknown_roles"])?;
    let (replace, allow_unknown_roles) = (call.flag("replace")?, call.flag("allow_unknown_roles")?);
    let records = read(&call)?;
    let write = call.write_plan(|catalog| {
        if call.headers.contains_key(http::header::IF_MATCH) {
            call.check_preconditions(Some(&exported(&call, catalog)))?;
        }
        for key in records.keys() {
            call.check_may_overwrite(catalog, key)?;
        }
        let stored = RecordKind::ALL
            .iter()
            // Going back to an earlier policy must not bring back a stolen token.
            .filter(|kind| **kind != RecordKind::Revocations)
            .flat_map(|kind| catalog.stored(*kind));
        let others = stored.filter(|it| replace && call.sees(it) && !records.contains_key(&it.key));
        let mut edits: Vec<_> = others.map(|record| (record.key.clone(), None)).collect();
        let counts = json!({"imported": records.len(), "removed": edits.len()});
        for (key, body) in &records {
            edits.push((key.clone(), Some(body.clone())));
        }
        let changes = ChangeSet {
            edits,
            allow_unknown_roles,
        };
        Ok((changes, counts))
    });
    ok(write.await?)
}

/// A broken record is exported as it is. Leaving it out could widen access wherever the file is
/// loaded.
fn exported(call: &AdminCall, catalog: &Catalog) -> Value {
    let kinds = RecordKind::ALL
        .into_iter()
        .filter(|kind| call.tenant().is_none() || *kind == RecordKind::Permissions)
        // Without these, an export can be imported by a release that does not know them.
        .filter(|kind| {
            !matches!(kind, RecordKind::Lookups | RecordKind::Revocations)
                || catalog.stored(*kind).next().is_some()
        });
    let sections = kinds.map(|kind| {
        let records = catalog.stored(kind).filter(|record| call.sees(record));
        let groups = |record: &Record| match catalog.broken().contains_key(&record.key) {
            true => record.body.unpack(),
            false => record.body.get("groups").cloned().unwrap_or_default(),
        };
        let section: Value = match kind {
            RecordKind::Models => records
                .map(|record| (record.key.id.as_str(), groups(record)))
                .collect(),
            _ => records.map(|record| record.body.unpack()).collect(),
        };
        (kind.name(), section)
    });
    // Loaded as a file, the rules must keep the order that they have in the store.
    let is_ordered_by_source =
        call.tenant().is_none() && catalog.policy().acl_order() == AclOrder::Restheart;
    let source = is_ordered_by_source.then(|| (ACL_SOURCE, "collection".into()));
    source.into_iter().chain(sections).collect()
}

fn read(call: &AdminCall) -> ApiResult<BTreeMap<RecordKey, Value>> {
    let mut file = layout::as_policy_keys(call.object()?.into())
        .map_err(|(message, advice)| ApiError::invalid(format!("{message} ({advice})")))?;
    file.retain(|key, section| {
        !section.is_null() && key != ACL_SOURCE && !layout::FILE_METADATA.contains(&key.as_str())
    });
    reject_unknown("key", file.keys(), &RecordKind::names())?;
    if file.is_empty() {
        return Err(ApiError::invalid(
            "the file is empty (if that is meant, give it an empty `acl` list)",
        ));
    }
    check_order_is_kept(call, &file)?;
    let mut records = BTreeMap::new();
    for kind in RecordKind::ALL {
        let name = kind.name();
        let items = match (kind, file.shift_remove(name)) {
            (_, None) => continue,
            (RecordKind::Models, Some(Value::Object(models))) => (models.into_iter())
                .map(|(id, groups)| json!({"_id": id, "groups": if groups.is_null() { json!({}) } else { groups }}))
                .collect(),
            (RecordKind::Models, _) => return Err(ApiError::invalid("`models` must be an object")),
            (_, Some(Value::Array(items))) => items,
            _ => return Err(ApiError::invalid(format!("`{name}` must be a list"))),
        };
        for (position, item) in items.into_iter().enumerate() {
            let place = || format!("at {name}[{position}]");
            let kind = if kind == RecordKind::Permissions && is_acl_entry(&item) {
                RecordKind::Acl
            } else {
                kind
            };
            let Value::Object(body) = item else {
                return Err(ApiError::invalid("a record must be an object").because(place()));
            };
            let (key, body) = record(call, kind, body).map_err(|error| error.because(place()))?;
            if records.insert(key.clone(), body).is_some() {
                return Err(ApiError::invalid(format!("`{key}` is there twice")).because(place()));
            }
        }
    }
    Ok(records)
}

/// RESTHeart reads the priorities of an `acl.yml` one way, and those of a collection the other.
fn check_order_is_kept(call: &AdminCall, file: &Document) -> ApiResult<()> {
    let entries = file.get("permissions").and_then(Value::as_array);
    let rules = entries.into_iter().flatten().filter(|it| is_acl_entry(it));
    let mut priorities = rules.filter_map(|rule| rule.get("priority"));
    let first = priorities.next();
    if call.catalog.policy().acl_order() == AclOrder::Restheart
        && priorities.any(|it| Some(it) != first)
    {
        return Err(ApiError::invalid(
            "with `acl_order = \"restheart\"`, an `acl.yml` is tried from its lowest priority and the store from its highest \
             (list the file in `[policy] files`, or reverse the priorities and put the rules under `acl`)",
        ));
    }
    Ok(())
}

fn record(call: &AdminCall, kind: RecordKind, mut body: Document) -> ApiResult<(RecordKey, Value)> {
    if kind == RecordKind::Permissions {
        confine_to_tenant(call, &mut body)?;
    } else if call.tenant().is_some() {
        return Err(ApiError::forbidden(OWN_TENANT_ONLY));
    }
    if let Some(id) = kind
        .foreign_id_field()
        .and_then(|key| body.shift_remove(key))
    {
        body.insert(kind.id_field().to_owned(), id);
    }
    let title = (body.get("title").or(body.get("name")))
        .and_then(name_in)
        .filter(|_| kind == RecordKind::Roles);
    let mut key = match id_in(&body)?.or(title) {
        Some(id) => RecordKey::new(kind, id),
        // New ids ascend, so unnamed ACL rules of equal priority keep their order.
        None if matches!(
            kind,
            RecordKind::Acl | RecordKind::Permissions | RecordKind::Revocations
        ) =>
        {
            RecordKey::new(kind, new_id())
        }
        None => return Err(ApiError::invalid("`_id` is missing")),
    };
    if kind.is_account() {
        key.issuer = match (body.get("issuer").and_then(name_in), call.catalog.issuers()) {
            (Some(issuer), _) => issuer.to_owned(),
            (None, [only]) => only.clone(),
            (None, _) => {
                return Err(ApiError::invalid(
                    "`issuer` is missing; with several issuers, an id alone names nobody",
                ));
            }
        };
    }
    with_key(&key, body).map(|body| (key, body))
}
