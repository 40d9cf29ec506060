//! `POST /history/{revision}/restore`: brings back what the history holds, as one new commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::access::AnyRoot;
use super::assignments::Assignments;
use super::call::{AdminCall, reject_unknown};
use super::error::{ApiError, ApiResult, ok};
use super::permissions::confine_to_tenant;
use super::records::{edits, kind_named, members};
use crate::policy::{Catalog, Edit, RecordKey, RecordKind, name_in};

use crate::store::{ChangeSet, HistoryQuery, RecordChange};

/// One record, and whether it is wanted as it was after the commit.
struct Wanted {
    key: RecordKey,
    is_after: bool,
}

pub(super) async fn restore(AnyRoot(call): AnyRoot) -> ApiResult {
    call.only_params(&["allow_unknown_roles"])?;
    let (wanted, allow_unknown_roles) = (wanted(&call)?, call.flag("allow_unknown_roles")?);
    let commit = commit(&call).await?;
    let write = call.write_plan(|catalog| {
        let edits = match &wanted {
            Some(wanted) => one_record(catalog, &commit, wanted, call.now)?,
            None => undo(catalog, &commit)?,
        };
        // Of two edits of one record, the later holds.
        let edits = Vec::from_iter(BTreeMap::from_iter(edits));
        for (key, body) in &edits {
            // Going back to an earlier policy must not bring back a stolen token.
            if key.kind == RecordKind::Revocations && body.is_none() {
                return Err(ApiError::conflict(
                    "Restoring never lifts a revocation; delete it if that is meant",
                ));
            }
            call.check_may_overwrite(catalog, key)?;
            if call.tenant().is_some() && body.is_some() {
                confine_to_tenant(&call, &mut members(body.as_ref())?)?;
            }
        }
        let differs = |(key, body): &&Edit| catalog.stored_body(key) != body.as_ref();
        let answer = json!({"restored": edits.iter().filter(differs).count()});
        let changes = ChangeSet {
            edits,
            allow_unknown_roles,
        };
        Ok((changes, answer))
    });
    ok(write.await?)
}

/// `None` stands for the whole commit.
fn wanted(call: &AdminCall) -> ApiResult<Option<Wanted>> {
    let body = call.object()?;
    reject_unknown("key", body.keys(), &["kind", "id", "issuer", "version"])?;
    if body.is_empty() {
        return Ok(None);
    }
    let text = |name: &str| {
        (body.get(name).and_then(Value::as_str))
            .ok_or_else(|| ApiError::invalid(format!("`{name}` must be text")))
    };
    let kind = kind_named(text("kind")?)?;
    let mut key = call.key_for(kind, text("id")?)?;
    if kind.is_account() && body.get("issuer").is_some_and(|it| !it.is_null()) {
        text("issuer")?.clone_into(&mut key.issuer);
    }
    let is_after = match body.get("version").map(Value::as_str) {
        None | Some(Some("before")) => false,
        Some(Some("after")) => true,
        _ => return Err(ApiError::invalid("`version` must be `before` or `after`")),
    };
    Ok(Some(Wanted { key, is_after }))
}

/// Those of the revision's changes that the caller may know of.
async fn commit(call: &AdminCall) -> ApiResult<Vec<RecordChange>> {
    let query = HistoryQuery {
        revision: Some(call.capture("id").parse().map_err(|_| no_such_change())?),
        tenant: call.tenant().cloned(),
        limit: u32::MAX.into(),
        ..HistoryQuery::default()
    };
    let entries = Arc::clone(&call.admin.live).history(query).await?;
    let changes = entries.try_filter_map(async |entry| Ok(change_in(entry)));
    let changes: Vec<_> = changes.try_collect().await?;
    match changes.is_empty() {
        true => Err(no_such_change()),
        false => Ok(changes),
    }
}

fn change_in(mut entry: Value) -> Option<RecordChange> {
    let text = |name| entry.get(name).and_then(Value::as_str);
    let key = RecordKey {
        issuer: text("issuer").unwrap_or_default().to_owned(),
        ..RecordKey::new(RecordKind::named(text("kind")?)?, text("id")?)
    };
    let mut side = |name| Some(entry.get_mut(name)?.take()).filter(|it| !it.is_null());
    Some(RecordChange {
        key,
        before: side("before"),
        after: side("after"),
    })
}

/// Refused if that would also undo a later change.
fn undo(catalog: &Catalog, commit: &[RecordChange]) -> ApiResult<Vec<Edit>> {
    let mut all = Vec::new();
    for RecordChange { key, before, after } in commit {
        if ![before, after]
            .map(Option::as_ref)
            .contains(&catalog.stored_body(key))
        {
            return Err(ApiError::conflict(format!(
                "`{key}` has changed since that revision; restore its records one by one"
            )));
        }
        all.extend(edits(catalog, key, before.as_ref())?);
    }
    // The versions from the history go over whatever followed from a role.
    all.extend(commit.iter().map(|it| (it.key.clone(), it.before.clone())));
    Ok(all)
}

fn one_record(
    catalog: &Catalog,
    commit: &[RecordChange],
    wanted: &Wanted,
    now: i64,
) -> ApiResult<Vec<Edit>> {
    let change = (commit.iter().find(|it| it.key == wanted.key)).ok_or_else(no_such_change)?;
    let body = match wanted.is_after {
        true => change.after.as_ref(),
        false => change.before.as_ref(),
    };
    let mut all = edits(catalog, &change.key, body)?;
    if let (RecordKind::Roles, Some(role), None) = (change.key.kind, body, &change.after) {
        let titles = ["title", "name"].map(|field| role.get(field).and_then(name_in));
        let names = Vec::from_iter(titles.into_iter().flatten().chain([&*change.key.id]));
        all.extend((commit.iter()).filter_map(|other| lost_with_role(catalog, other, &names, now)));
    }
    Ok(all)
}

/// Gives back a permission or an assignment that went with a role. What has happened to an account
/// since then stays, so no other right comes back with it.
fn lost_with_role(
    catalog: &Catalog,
    change: &RecordChange,
    names: &[&str],
    now: i64,
) -> Option<Edit> {
    let (key, before) = (&change.key, change.before.as_ref()?);
    let is_role = |value: &Value| name_in(value).is_some_and(|name| names.contains(&name));
    if key.kind == RecordKind::Permissions {
        let is_lost = change.after.is_none() && catalog.get(key).is_none();
        return (is_lost && is_role(before.get("role_Id")?))
            .then(|| (key.clone(), Some(before.clone())));
    }
    let current = catalog.stored_body(key).filter(|_| key.kind.is_account())?;
    let lost = Assignments::of(Some(before), now).renamed(|it| names.contains(&&*it).then_some(it));
    lost.roles().next()?;
    let held = Assignments::of(Some(current), now).with(lost);
    Some((
        key.clone(),
        Some(held.written_to(current.as_object()?.clone()).into()),
    ))
}

fn no_such_change() -> ApiError {
    ApiError::not_found("Change not found")
}
