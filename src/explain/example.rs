//! Makes up a stored document for a write whose outcome depends on one.

use serde_json::{Value, json};

use super::DescribedRequest;
use crate::dialect::Params;
use crate::document::{Document, FieldPath, conjuncts, is_typed_value, set_at};
use crate::gateway::{DryRun, Outcome, Simulator, Stage};
use crate::refusal::Cause;

/// Tries the write on the smallest document that the caller may change. Returns `{stored, refusal}` if
/// the policy refuses it.
pub async fn refused_example(
    simulator: &Simulator,
    described: &DescribedRequest,
    run: &DryRun,
    now: i64,
) -> Option<Value> {
    let stored = document_for(run).filter(|_| run.outcome == Outcome::NeedsStored)?;
    let described = DescribedRequest {
        stored: Some(vec![stored.clone()]),
        ..described.clone()
    };
    match described
        .run(simulator, Stage::Permit, now, None)
        .await
        .outcome
    {
        Outcome::Refused(refusal) if refusal.cause == Cause::Forbidden => {
            Some(json!({"stored": stored, "refusal": refusal.to_json()}))
        }
        _ => None,
    }
}

/// It has the id in the path, and the values that the first grant's filter asks for.
fn document_for(run: &DryRun) -> Option<Document> {
    let (route, (_, decision)) = (run.route.as_ref()?, run.granted.as_ref()?);
    let id = (route.dialect).decode_id(route.endpoint.id.as_ref()?, &Params::new());
    let mut document = Document::from_iter([(route.dialect.fields().id.to_string(), id.ok()?)]);
    let filter = decision.change.grants.first()?.documents.as_ref();
    for clause in filter
        .into_iter()
        .flat_map(|it| conjuncts(it.json().clone()))
    {
        let (field, test) = clause.as_object()?.iter().next()?;
        let value = match test.is_object() && !is_typed_value(test) {
            true => test.get("$eq").or(test.pointer("/$in/0")),
            false => Some(test).filter(|_| !field.starts_with('$')),
        };
        if let Some(value) = value {
            set_at(&mut document, &FieldPath::parse(field).ok()?, value.clone()).ok()?;
        }
    }
    Some(document)
}
