//! Routes that change nothing: checks, explanations and recent refusals.

use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::admin::access::{AnyRoot, Root};
use crate::admin::call::{AdminCall, reject_unknown};
use crate::admin::error::{ApiError, ApiResult, ok};
use crate::admin::{decide_input, records};
use crate::document::Identity;
use crate::explain;
use crate::observe::{Refused, describe_miss};
use crate::policy::{NearMiss, RecordKind};
use crate::predicate::Predicate;

/// The place of an error is counted in characters.
pub(super) async fn check_predicate(Root(call): Root) -> ApiResult {
    let body = call.object()?;
    reject_unknown("key", body.keys(), &["predicate"])?;
    let text = (body.get("predicate").and_then(Value::as_str))
        .ok_or_else(|| ApiError::invalid("`predicate` must be text"))?;
    let place = |byte| text.char_indices().take_while(|(at, _)| *at < byte).count();
    let error = Predicate::parse(text).err().map(|error| {
        let (start, end) = (place(error.span.start), place(error.span.end));
        json!({"message": error.message, "help": error.help, "start": start, "end": end})
    });
    ok(json!({"error": error}))
}

/// Takes what `/decide` takes for a request, and the documents that the upstream holds.
pub(super) async fn explain(Root(call): Root) -> ApiResult {
    let (_, decide_input::DecideInput::Request(described)) = decide_input::read(
        &call,
        &["caller", "request", "stored", "documents", "fetch"],
    )?
    else {
        return Err(ApiError::invalid("`request` is missing"));
    };
    ok(explain::explain(&call.admin.simulator(), &described).await)
}

/// One permission with its ETag. `GET /permissions/{id}` is taken: it lists a role's.
pub(super) async fn permission(AnyRoot(call): AnyRoot) -> ApiResult {
    records::show(&call, RecordKind::Permissions)
}

pub(super) async fn refusals(AnyRoot(call): AnyRoot) -> ApiResult {
    let refusals = call.admin.gateway.telemetry.refusals.as_ref();
    let all = refusals.map(|refusals| refusals.all()).unwrap_or_default();
    let wanted = call
        .param("search")?
        .unwrap_or_default()
        .trim()
        .to_lowercase();
    let visible = all.iter().filter(|refused| may_see(&call, refused));
    let described = visible.map(|refused| describe(&call, refused));
    ok(Value::from_iter(
        described.filter(|it| mentions(it, &wanted)),
    ))
}

/// It reads the description, so that a search finds nothing that the asker may not see.
fn mentions(refused: &Value, wanted: &str) -> bool {
    let list = |key| {
        refused
            .get(key)
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
    };
    let texts = [
        "/request_id",
        "/caller/id",
        "/caller/actor",
        "/request/path",
        "/refusal/code",
    ];
    let mut texts = (texts.into_iter().filter_map(|it| refused.pointer(it)))
        .chain(list("earlier_request_ids"))
        .chain(list("closest").filter_map(|miss| miss.get("rule")))
        .filter_map(Value::as_str);
    // A status is matched alone, as its digits are in many a request id.
    match wanted.parse::<u64>() {
        Ok(status @ 400..500) if wanted.len() == 3 => {
            refused.pointer("/refusal/status").and_then(Value::as_u64) == Some(status)
                || texts.any(|text| text == wanted)
        }
        _ => texts.any(|text| text.to_lowercase().contains(wanted)),
    }
}

/// A tenant's root sees the callers whom it may ask about, and so none that had no token.
fn may_see(call: &AdminCall, refused: &Refused) -> bool {
    call.tenant().is_none_or(|own| {
        refused.identity().is_some_and(|identity| {
            identity.tenant.as_ref() == Some(own) && identity.issuer == call.identity.issuer
        })
    })
}

/// `caller` and `request` are as `/explain` and `/decide` take them. Of the rules, a tenant's root
/// is shown only that tenant's permissions.
fn describe(call: &AdminCall, refused: &Refused) -> Value {
    let is_shown = |miss: &&NearMiss| {
        call.tenant()
            .is_none_or(|own| miss.tenant.as_deref() == Some(own))
    };
    let closest = (refused.closest.as_ref())
        .map(|misses| Value::from_iter(misses.iter().filter(is_shown).map(describe_miss)));
    let client = refused
        .requester
        .as_ref()
        .map(|requester| requester.address.to_string());
    json!({
        "time": OffsetDateTime::from(refused.time).format(&Rfc3339).ok(),
        "count": refused.count,
        "request_id": refused.request_id,
        "earlier_request_ids": refused.earlier_request_ids,
        "identified": refused.requester.is_some(),
        "caller": refused.identity().map(describe_caller),
        "request": {"method": refused.method, "path": refused.url, "client_ip": client},
        "had_body": refused.has_body,
        "refusal": refused.refusal.to_json(),
        "closest": closest,
    })
}

pub(super) fn describe_caller(identity: &Identity) -> Value {
    json!({
        "id": identity.id, "roles": identity.roles, "tenant": identity.tenant,
        "actor": identity.actor, "issuer": identity.issuer, "claims": identity.claims,
    })
}
