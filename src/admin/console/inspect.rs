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
use crate::observe::Refused;
use crate::policy::RecordKind;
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
    let visible = all.iter().filter(|refused| may_see(&call, refused));
    ok(visible.map(describe).collect::<Value>())
}

/// A tenant's root sees the callers whom it may ask about, and so none that had no token.
fn may_see(call: &AdminCall, refused: &Refused) -> bool {
    call.tenant().is_none_or(|own| {
        refused.identity().is_some_and(|identity| {
            identity.tenant.as_ref() == Some(own) && identity.issuer == call.identity.issuer
        })
    })
}

/// `caller` and `request` are as `/explain` and `/decide` take them.
fn describe(refused: &Refused) -> Value {
    let client = refused
        .requester
        .as_ref()
        .map(|requester| requester.address.to_string());
    json!({
        "time": OffsetDateTime::from(refused.time).format(&Rfc3339).ok(),
        "count": refused.count,
        "request_id": refused.request_id,
        "identified": refused.requester.is_some(),
        "caller": refused.identity().map(describe_caller),
        "request": {"method": refused.method, "path": refused.url, "client_ip": client},
        "refusal": refused.refusal.to_json(),
    })
}

pub(super) fn describe_caller(identity: &Identity) -> Value {
    json!({
        "id": identity.id, "roles": identity.roles, "tenant": identity.tenant,
        "actor": identity.actor, "issuer": identity.issuer, "claims": identity.claims,
    })
}
