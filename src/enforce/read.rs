//! Checks lists, counts and reads by id under a restriction.

use futures_util::future::BoxFuture;
use http::Method;

use super::collection::{Backend, Collection, Fallback, Prefetch, probe};
use super::permit::Permit;
use super::request::RoutedRequest;
use super::response::{CallerView, OnUnreadable, ResponseFilter};
use super::{history, query};
use crate::dialect::{DataRequest, Operation};
use crate::document::{FieldSet, Shape};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

static VALUES: Shape = Shape::Array(&Shape::Keep);

/// A list, a count or one document.
pub(super) fn documents<'a>(
    request: RoutedRequest<'a>,
    read: Access,
    backend: &'a impl Backend,
) -> Result<BoxFuture<'a, Result<Permit, Refusal>>, Refusal> {
    let query = query::check(&request, &read)?;
    Ok(match query.version {
        Some(_) => Box::pin(history::read(request, query, read, backend)),
        None => Box::pin(restricted(request, query, read, backend)),
    })
}

/// The same, for a query that has been checked.
pub(super) async fn restricted(
    request: RoutedRequest<'_>,
    mut query: DataRequest,
    mut read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let collection = match probe::can_skip(&request, &read, backend) {
        true => None,
        false => Collection::of(&request, backend),
    };
    if let Some(collection) = &collection {
        Box::pin(collection.refuse_aliases(&query, &read)).await?;
    }
    let always = read.fields_always();
    let is_left_to_backend = request.is_exact() && always == read.fields_ever();
    let filter = match is_left_to_backend && !read.is_empty() {
        // No document will be tested here, so the filter need not be kept.
        true => std::mem::replace(&mut read, Access::of(always)).into_filter(),
        false => read.filter(),
    };
    // A read by id needs no filter if the gateway tests the document itself.
    let needs_filter = request.is_exact() || request.endpoint.operation != Operation::Read;
    let filter = match (filter, collection.as_deref()) {
        (filter, None) => filter.filter(|_| needs_filter),
        (filter, collection) if needs_filter => {
            Box::pin(probe::for_request(&request, collection, filter)).await?
        }
        (Some(filter), Some(collection))
            if collection.filtering.on_read_by_id && !collection.is_too_long(&filter) =>
        {
            Box::pin(collection.pushed_down(&filter)).await?.ok()
        }
        _ => None,
    };
    let operation = request.endpoint.operation;
    let mut projected = FieldSet::all();
    if !is_left_to_backend {
        // The backend must not leave out the fields that the gateway is going to test.
        projected = query::take_projection(&request, &mut query)?;
    }
    if let Some(score) = &query.score {
        projected = projected.union(&FieldSet::only([score.clone()]));
        read = read.showing(score);
    }
    let (shape, collection) = match operation {
        _ if query.distinct.is_some() => (&VALUES, None),
        Operation::Count => (request.dialect.shape(operation, None), None),
        _ => (request.dialect.shape(operation, None), collection),
    };
    // mongoose rejects a filter with a value that it cannot cast, such as another kind of user id.
    let unfiltered = (filter.is_some() && !needs_filter).then(|| (None, query.clone()));
    let fallback = Fallback::of(&request, collection.as_ref(), unfiltered, None)?;
    let on_unreadable = match request.is_exact() {
        true => OnUnreadable::Impossible,
        false => OnUnreadable::Fail,
    };
    let mut visible = CallerView::new(&request, read, on_unreadable, projected);
    visible.is_filtered = filter.is_some();
    let mut response = ResponseFilter::new(&request, Some(shape), visible, collection);
    response.blames_filter =
        filter.is_some() && request.params.is_empty() && query.filters.is_empty();
    response.may_be_deleted = operation == Operation::Read && !request.is_exact();
    query.restriction = filter;
    let permit = request.without_body().forward(query)?;
    Ok(permit.filtered(response).falling_back(fallback))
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
    let prefetch = Prefetch {
        request: &request,
        backend,
        collection: collection.as_deref(),
        read: &read,
        wanted: &read,
    };
    let stored = prefetch.by_path().await?.document()?;
    let readable = stored.readable.ok_or_else(Refusal::not_found)?;
    if is_file && !readable.is_all() {
        return Err(Cause::Unenforceable.because("a file's contents cannot be masked"));
    }
    query.restriction = read.filter();
    let read = Access::of(readable);
    let visible = CallerView::new(&request, read, OnUnreadable::Impossible, projected);
    let shape = (!is_file).then_some(&Shape::Document);
    let mut response = ResponseFilter::new(&request, shape, visible, collection);
    // RESTHeart finds a file's contents with no filter, and outside any transaction.
    response.checked_version = is_file.then_some(stored.etag);
    Ok(request.without_body().forward(query)?.filtered(response))
}

/// The layout of the answer, if the request is for the backend's list of its resources.
pub(super) fn index_shape(request: &RoutedRequest<'_>) -> Option<&'static Shape> {
    let is_root = request.raw_path.trim_end_matches('/') == request.config.collections.root();
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    request.dialect.index_shape().filter(|_| is_root && is_read)
}

/// That list holds no documents, and the shape lets nothing else pass.
pub(super) fn index(
    request: RoutedRequest<'_>,
    read: Access,
    shape: &'static Shape,
) -> Result<Permit, Refusal> {
    let visible = CallerView::new(&request, read, OnUnreadable::Fail, FieldSet::all());
    let response = ResponseFilter::new(&request, Some(shape), visible, None);
    let query = DataRequest::new(request.endpoint.clone());
    Ok(request.without_body().forward(query)?.filtered(response))
}
