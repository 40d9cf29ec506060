//! Checks lists, counts and reads by id under a restriction.

use std::sync::Arc;

use serde_json::Value;

use super::collection::backend::Backend;
use super::collection::client::Collection;
use super::collection::fallback::Fallback;
use super::collection::prefetch::Prefetch;
use super::collection::probe;
use super::permit::Permit;
use super::query;
use super::request::RoutedRequest;
use super::response::filter::ResponseFilter;
use super::response::view::{CallerView, OnUnreadable};
use crate::dialect::{DataRequest, Operation};
use crate::document::{FieldSet, Shape};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

static VALUES: Shape = Shape::Array(&Shape::Keep);

/// A list, a count or one document, where the backend need not be asked anything first.
pub(super) fn documents(request: RoutedRequest<'_>, read: Access) -> Result<Permit, Refusal> {
    let query = query::check(&request, &read)?;
    let filter = read.filter().filter(|_| needs_filter(&request));
    permit(request, read, query, filter, None)
}

/// The same, once the backend is known to apply the filter as it is meant.
pub(super) async fn probed_documents(
    request: RoutedRequest<'_>,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&request, &read)?;
    let collection = Collection::of(&request, backend);
    let filter = match (read.filter(), &collection) {
        (filter, _) if needs_filter(&request) => {
            probe::for_request(&request, collection.as_deref(), filter).await?
        }
        (Some(filter), Some(collection)) if collection.filtering.on_read_by_id => {
            (collection.pushed_down(&filter).await?.ok()).map(|filter| filter.into_owned())
        }
        _ => None,
    };
    permit(request, read, query, filter, collection)
}

/// A read by id needs no filter if the gateway tests the document itself.
fn needs_filter(request: &RoutedRequest<'_>) -> bool {
    request.is_exact() || request.endpoint.operation != Operation::Read
}

fn permit(
    request: RoutedRequest<'_>,
    read: Access,
    mut query: DataRequest,
    filter: Option<Value>,
    collection: Option<Arc<Collection>>,
) -> Result<Permit, Refusal> {
    let operation = request.endpoint.operation;
    let mut projected = FieldSet::all();
    if !request.is_exact() || read.fields_always() != read.fields_ever() {
        // The backend must not leave out the fields that the gateway is going to test.
        projected = query::take_projection(&request, &mut query)?;
    }
    let (shape, collection) = match operation {
        _ if query.distinct.is_some() => (&VALUES, None),
        Operation::Count => (request.dialect.shape(operation, None), None),
        _ => (request.dialect.shape(operation, None), collection),
    };
    // mongoose rejects a filter with a value that it cannot cast, such as another kind of user id.
    let fallback = match collection
        .clone()
        .filter(|_| filter.is_some() && !needs_filter(&request))
    {
        Some(collection) => Some(Fallback {
            collection,
            permits: vec![(None, request.fallback(query.clone())?)],
        }),
        None => None,
    };
    let on_unreadable = match request.is_exact() {
        true => OnUnreadable::Impossible,
        false => OnUnreadable::Fail,
    };
    let mut visible = CallerView::new(&request, read, on_unreadable, projected);
    visible.is_filtered = filter.is_some();
    let response_filter = ResponseFilter::new(&request, Some(shape), visible)
        .inspecting(collection)
        .blaming_filter(filter.is_some() && request.params.is_empty());
    query.restriction = filter;
    let permit = request.without_body().forward(query)?;
    Ok(permit.filtered(response_filter).falling_back(fallback))
}

/// A document's outline or a file's bytes. Neither can be tested, so the document is fetched first.
pub(super) async fn part_of_document(
    request: RoutedRequest<'_>,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_file = request.endpoint.operation == Operation::Contents;
    let mut query = query::check(&request, &read)?;
    let projected = query::take_projection(&request, &mut query)?;
    let collection = Collection::of(&request, backend);
    let lookup = Prefetch {
        request: &request,
        backend,
        collection: collection.as_deref(),
        read: &read,
        wanted: &read,
    };
    let stored = lookup.by_path().await?.document()?;
    let readable = stored.readable.ok_or_else(Refusal::not_found)?;
    if is_file && !readable.is_all() {
        return Err(Cause::Unenforceable.because("a file's contents cannot be masked"));
    }
    query.restriction = read.filter();
    let read = Access::of(readable);
    let visible = CallerView::new(&request, read, OnUnreadable::Impossible, projected);
    let response_filter =
        ResponseFilter::new(&request, (!is_file).then_some(&Shape::Document), visible);
    Ok(request
        .without_body()
        .forward(query)?
        .filtered(response_filter.inspecting(collection)))
}
