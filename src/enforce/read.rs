//! Reads under a limit.

use std::sync::Arc;

use serde_json::Value;

use super::call::Call;
use super::collection::backend::Backend;
use super::collection::client::Collection;
use super::collection::fallback::Fallback;
use super::collection::prefetch::Prefetch;
use super::collection::probe;
use super::permit::Permit;
use super::query;
use super::response::filter::ResponseFilter;
use super::response::visible::{Stranger, Visible};
use crate::dialect::{DataRequest, Operation};
use crate::document::{FieldSet, Shape};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

static VALUES: Shape = Shape::Array(&Shape::Keep);

/// A list, a count or one document, where the backend need not be asked anything first.
pub(super) fn documents(call: Call<'_>, read: Access) -> Result<Permit, Refusal> {
    let query = query::check(&call, &read)?;
    let filter = read.filter().filter(|_| needs_filter(&call));
    permit(call, read, query, filter, None)
}

/// The same, once the backend is known to apply the filter as it is meant.
pub(super) async fn probed_documents(
    call: Call<'_>,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&call, &read)?;
    let collection = Collection::of(&call, backend);
    let filter = match (read.filter(), &collection) {
        (filter, _) if needs_filter(&call) => {
            probe::for_request(&call, collection.as_deref(), filter).await?
        }
        (Some(filter), Some(collection)) if collection.filtering.on_read_by_id => {
            (collection.pushed_down(&filter).await?.ok()).map(|filter| filter.into_owned())
        }
        _ => None,
    };
    permit(call, read, query, filter, collection)
}

/// One document can do without, where the gateway tests it.
fn needs_filter(call: &Call<'_>) -> bool {
    call.is_exact() || call.endpoint.operation != Operation::Read
}

fn permit(
    call: Call<'_>,
    read: Access,
    mut query: DataRequest,
    filter: Option<Value>,
    collection: Option<Arc<Collection>>,
) -> Result<Permit, Refusal> {
    let operation = call.endpoint.operation;
    let mut projected = FieldSet::all();
    if !call.is_exact() || read.fields_always() != read.fields_ever() {
        // The backend must not leave out the fields that the gateway is going to test.
        projected = query::take_projection(&call, &mut query)?;
    }
    let (shape, collection) = match operation {
        _ if query.distinct.is_some() => (&VALUES, None),
        Operation::Count => (call.dialect.shape(operation, None), None),
        _ => (call.dialect.shape(operation, None), collection),
    };
    // mongoose rejects a filter with a value that it cannot cast, such as another kind of user id.
    let fallback = match collection
        .clone()
        .filter(|_| filter.is_some() && !needs_filter(&call))
    {
        Some(collection) => Some(Fallback {
            collection,
            permits: vec![(None, call.fallback(query.clone())?)],
        }),
        None => None,
    };
    let stranger = match call.is_exact() {
        true => Stranger::Impossible,
        false => Stranger::Fail,
    };
    let mut visible = Visible::new(&call, read, stranger, projected);
    visible.is_filtered = filter.is_some();
    let screen = ResponseFilter::new(&call, Some(shape), visible)
        .inspecting(collection)
        .blaming_filter(filter.is_some() && call.params.is_empty());
    query.restriction = filter;
    let permit = call.without_body().forward(query)?;
    Ok(permit.filtered(screen).falling_back(fallback))
}

/// A response that no longer shows what the filters test, so the document is fetched first.
pub(super) async fn part_of_document(
    call: Call<'_>,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_file = call.endpoint.operation == Operation::Contents;
    let mut query = query::check(&call, &read)?;
    let projected = query::take_projection(&call, &mut query)?;
    let collection = Collection::of(&call, backend);
    let lookup = Prefetch {
        call: &call,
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
    let visible = Visible::new(&call, read, Stranger::Impossible, projected);
    let screen = ResponseFilter::new(&call, (!is_file).then_some(&Shape::Document), visible);
    Ok(call
        .without_body()
        .forward(query)?
        .filtered(screen.inspecting(collection)))
}
