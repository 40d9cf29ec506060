//! `POST /decide`: what the policy says to a request or about a permission path. Nothing is sent.

use serde_json::{Value, json};

use super::call::{AdminCall, AdminLevel};
use super::decide_input::{self, DecideInput};
use super::error::{ApiResult, ok};
use crate::document::FieldPath;
use crate::explain::refused_example;
use crate::gateway::{DryRun, Outcome, Stage};
use crate::policy::{Access, Actions, Grant, describe_stamps};
use crate::refusal::{Cause, Refusal};

pub(super) async fn decide(call: AdminCall) -> ApiResult {
    // With documents to try, a caller could work out the stamps and checks that only roots see.
    let keys: &[_] = match call.level {
        AdminLevel::User => &["caller", "request", "permission"],
        _ => &["caller", "request", "permission", "stored", "documents"],
    };
    let (identity, input) = decide_input::read(&call, keys)?;
    // Rule ids, stamps and resolved roles reveal the policy, so only a root sees them.
    let in_full = call.level == AdminLevel::Root;
    let policy = call.catalog.policy();
    let caller = policy.caller(identity, call.now);
    ok(match input {
        DecideInput::Request(mut request) => {
            let simulator = call.admin.simulator();
            if request.stored.is_some() || !request.samples.is_empty() {
                *request = request.clone().with_own_samples(&simulator).await;
            }
            let run = request
                .run(&simulator, Stage::Response, call.now, None)
                .await;
            let example = match call.level {
                AdminLevel::User => None,
                _ => refused_example(&simulator, &request, &run, call.now).await,
            };
            let mut answer = describe_run(run, !request.body.is_empty(), in_full);
            answer.extend(example.map(|example| ("example", example)));
            Value::from_iter(answer)
        }
        DecideInput::Named(path, actions) => {
            json!({"allowed": policy.permits(&caller, &path, actions)})
        }
        DecideInput::Route(path, method) => {
            json!({"allowed": policy.opens_route(&caller, &path, method)})
        }
        DecideInput::Model {
            collection,
            field,
            actions,
        } => {
            // `write` is answered for an update, as a model permission covers creates with the
            // same terms.
            let actions = actions - Actions::CREATE;
            let access = policy.model_access(&caller, &collection, actions, call.now);
            describe_model(access, field.as_ref())
        }
    })
}

fn describe_run(run: DryRun, has_body: bool, in_full: bool) -> Vec<(&'static str, Value)> {
    // A client may ask whether it can write at all, before it has anything to send.
    let lacks_body = |refusal: &Refusal| !has_body && refusal.cause == Cause::BadBody;
    let (refusal, needs) = match &run.outcome {
        Outcome::Refused(refusal) if run.granted.is_some() && lacks_body(refusal) => {
            (None, Some("body"))
        }
        Outcome::Refused(refusal) => (Some(refusal), None),
        Outcome::NeedsStored | Outcome::Unpredictable(_) => (None, Some("stored")),
        Outcome::NeedsLookup(_) => (None, Some("lookup")),
        Outcome::Allowed | Outcome::Preflight => (None, None),
    };
    let mut answer = vec![("allowed", refusal.is_none().into())];
    answer.extend(needs.map(|what| ("needs", what.into())));
    match (refusal, &run.granted) {
        (Some(refusal), _) => answer.push(("refusal", refusal.to_json())),
        (None, None) => {}
        (None, Some((actions, decision))) => {
            let own = match *actions {
                Actions::READ => &decision.read,
                _ if decision.change.is_empty() => &decision.create,
                _ => &decision.change,
            };
            answer.extend(describe_access(own, in_full));
            if *actions != Actions::READ {
                let response = describe_access(&decision.read, in_full);
                answer.push(("response", Value::from_iter(response)));
            }
        }
    }
    if in_full {
        answer.push(("rules", run.rules.iter().map(|id| &**id).collect()));
        answer.push(("roles", run.caller.roles().collect()));
    }
    answer
}

fn describe_model(mut access: Access, field: Option<&FieldPath>) -> Value {
    if let Some(field) = field {
        access.grants.retain(|grant| grant.fields.covers(field));
    }
    let allowed =
        !access.is_empty() && field.is_none_or(|field| access.fields_ever().covers(field));
    let mut answer = vec![("allowed", allowed.into())];
    if allowed {
        answer.extend(describe_access(&access, false));
    }
    Value::from_iter(answer)
}

/// `filter` and `fields` are safe to act on alone. The grants and denies give more, per document.
fn describe_access(access: &Access, in_full: bool) -> [(&'static str, Value); 4] {
    let describe = |grant: &Grant| {
        let filter = grant.documents.as_ref().map(|condition| condition.json());
        let stamps = describe_stamps(&grant.stamps);
        match in_full {
            true => json!({"filter": filter, "fields": grant.fields.describe(), "stamps": stamps}),
            false => json!({"filter": filter, "fields": grant.fields.describe()}),
        }
    };
    [
        ("filter", access.filter().into()),
        ("fields", access.fields_always().describe()),
        ("grants", access.grants.iter().map(describe).collect()),
        ("denies", access.denies.iter().map(describe).collect()),
    ]
}
