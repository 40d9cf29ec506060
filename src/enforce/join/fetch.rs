//! Reads referenced documents through the caller's own list of their collection.

use std::collections::HashMap;

use http::StatusCode;
use serde_json::{Value, json};

use super::answer::{Answer, JoinBudget, unreadable};
use super::references::Reference;
use crate::dialect::{DataRequest, Operation, documents_in_mut};
use crate::document::{Document, FieldSet};
use crate::enforce::collection::{Backend, Collection, ProbeResult, TOTAL, errors, probe::is_uuid};
use crate::enforce::read;
use crate::enforce::request::RoutedRequest;
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

/// Masked documents, by the path segment of their ids.
pub type JoinedDocuments = HashMap<String, Document>;

/// With a filter of ordinary size, this many ids stay within gunicorn's limit on a URL.
const IDS_AT_ONCE: usize = 100;

/// Adds to `found` those that `read` covers and that match `filters`. `list` makes a request for the
/// collection. Returns the references that the list cannot be asked for.
pub async fn fetch<'a, 'r>(
    list: impl Fn() -> RoutedRequest<'a>,
    (wanted, filters): (&'r [Reference], &[Value]),
    read: &Access,
    backend: &impl Backend,
    found: &mut JoinedDocuments,
    budget: &mut JoinBudget,
) -> Result<Vec<&'r Reference>, Refusal> {
    let Some(collection) = Collection::of(&list(), backend) else {
        return Ok(Vec::new());
    };
    match collection.applies_filters().await? {
        ProbeResult::Yes => {}
        ProbeResult::No => {
            let check = collection.filtering.advice.ignored_filter;
            return Err(collection.misconfigured("ignores the filter of a join", None, check));
        }
        ProbeResult::Unanswered(why) => {
            return Err(Cause::Unenforceable.because(format!(
                "a join needs the list of `{}`: {}",
                collection.name,
                collection.fault(why)
            )));
        }
    }
    let system = collection.fields;
    // The id tells which reference a document is for, so it is hidden only afterwards.
    let mut hidden = system.derived_roots();
    if !read.fields_always().covers(&system.id) {
        hidden = hidden.union(&system.id_fields());
    }
    let (shown, read) = (
        FieldSet::all().minus(&hidden),
        read.clone().showing(&system.id),
    );

    let mut unlisted = Vec::new();
    let ids = Vec::from_iter(wanted.iter().take(IDS_AT_ONCE).map(|it| it.id.clone()));
    let at_once = match collection.misses_ids_in_lists(&ids).await? {
        true => 1,
        false => IDS_AT_ONCE,
    };
    let mut batches = Vec::from_iter(wanted.chunks(at_once).map(Vec::from_iter));
    while let Some(mut batch) = batches.pop() {
        budget.count_request()?;
        let request = list();
        let ids =
            json!({system.id.as_str(): {"$in": Vec::from_iter(batch.iter().map(|it| &it.id))}});
        // An API that casts nothing finds an ObjectId only as one.
        let ids = match request.dialect.runs_app_code() {
            true => request.dialect.encode_filter(ids)?,
            false => ids,
        };
        let query = DataRequest {
            filters: [ids].into_iter().chain(filters.iter().cloned()).collect(),
            limit: Some(batch.len() as u64),
            other: request.passed.clone(),
            ..DataRequest::new(request.endpoint.clone())
        };
        let (documents, total) = match page(request, query, read.clone(), backend, budget).await {
            Err(refusal) if refusal.cause == Cause::UrlTooLong && batch.len() > 1 => {
                batches.extend([batch.split_off(batch.len() / 2), batch]);
                continue;
            }
            // Such as Eve's `allowed_filters` without the id.
            Err(refusal)
                if refusal.cause.status() == StatusCode::BAD_REQUEST && filters.is_empty() =>
            {
                unlisted.extend(batch);
                continue;
            }
            page => page?,
        };
        let (served, asked) = (documents.len(), batch.len());
        for mut document in documents {
            // A collation or a cast can find another id than the one that was decided on.
            let reference = system
                .id_of(&document)
                .and_then(|id| Reference::to(&id, system));
            if let Some(at) = batch
                .iter()
                .position(|it| Some(&it.segment) == reference.as_ref().map(|it| &it.segment))
            {
                document.retain(|key, _| !shown.child(key).is_none());
                found.insert(batch.swap_remove(at).segment.clone(), document);
            }
        }
        let may_have_more = !batch.is_empty()
            && batch.len() < asked
            && match total {
                Some(total) => total > served as u64,
                None => collection.may_be_full_page(served).await?,
            };
        if may_have_more {
            batches.push(batch);
        } else if collection.filtering.advice.binary_uuid.is_some() && filters.is_empty() {
            unlisted.extend(batch.into_iter().filter(|it| is_uuid(&it.id)));
        }
    }
    Ok(unlisted)
}

/// `None` if `read` does not cover it, or it does not exist.
pub async fn fetch_by_id(
    request: RoutedRequest<'_>,
    read: &Access,
    backend: &impl Backend,
    budget: &mut JoinBudget,
) -> Result<Option<Document>, Refusal> {
    budget.count_request()?;
    let (derived, shape) = (
        request.dialect.fields().derived_roots(),
        request.dialect.shape(Operation::Read, None),
    );
    let query = DataRequest {
        other: request.passed.clone(),
        ..DataRequest::new(request.endpoint.clone())
    };
    let answer = match send(request, query, read.clone(), backend, budget).await {
        Err(refusal) if refusal.cause.status() == StatusCode::NOT_FOUND => return Ok(None),
        answer => answer?,
    };
    let Some(Value::Object(mut document)) =
        documents_in_mut(shape, &mut answer.parse(budget)?).map(Value::take)
    else {
        return Err(unreadable());
    };
    document.retain(|key, _| derived.child(key).is_none());
    Ok(Some(document))
}

async fn send(
    request: RoutedRequest<'_>,
    query: DataRequest,
    read: Access,
    backend: &impl Backend,
    budget: &JoinBudget,
) -> Result<Answer, Refusal> {
    let permit = read::restricted(request, query, read, backend).await?;
    let response = backend.forward(permit).await?;
    match response.status() {
        status if status.is_success() => {}
        status if status.is_client_error() => return Err(errors::withheld(status)),
        _ => return Err(unreadable()),
    }
    Answer::read(response, budget).await
}

/// Also returns how many match in all, if the backend says.
async fn page(
    request: RoutedRequest<'_>,
    query: DataRequest,
    read: Access,
    backend: &impl Backend,
    budget: &mut JoinBudget,
) -> Result<(Vec<Document>, Option<u64>), Refusal> {
    let (dialect, operation) = (request.dialect, request.endpoint.operation);
    let answer = send(request, query, read, backend, budget).await?;
    let mut json = answer.parse(budget)?;
    let total = dialect
        .total(&json)
        .or_else(|| answer.header(TOTAL)?.parse().ok());
    let Some(Value::Array(documents)) =
        documents_in_mut(dialect.shape(operation, None), &mut json).map(Value::take)
    else {
        return Err(unreadable());
    };
    let documents = documents.into_iter().filter_map(|it| match it {
        Value::Object(document) => Some(document),
        _ => None,
    });
    Ok((documents.collect(), total))
}
