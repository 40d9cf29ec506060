//! Deletes one document under a restriction.

use super::by_id::CheckedWrite;
use crate::enforce::collection::backend::Backend;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::path_name::PathName;
use crate::enforce::collection::prefetch::Prefetch;
use crate::enforce::collection::{probe, version};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::enforce::request::RoutedRequest;
use crate::policy::Decision;
use crate::refusal::Refusal;

pub async fn delete(
    request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&request, &decision.read)?;
    let request = request.without_body();
    let collection = Collection::of(&request, backend);
    let mut filter = decision.change.filter();
    let is_free = filter.is_none() && PathName::if_maybe_hidden(&request, &decision.read).is_none();
    let mut lock = None;
    if !is_free && (!request.is_exact() || request.endpoint.stored_under.is_some()) {
        lock = Some(backend.locks().hold(&request).await);
        let lookup = Prefetch {
            request: &request,
            backend,
            collection: collection.as_deref(),
            read: &decision.read,
            wanted: &decision.change,
        };
        let stored = lookup.by_path().await?.document()?;
        filter = version::pin(&request, &stored, filter)?;
    }
    let checked = CheckedWrite {
        filter: probe::for_request(&request, collection.as_deref(), filter).await?,
        query,
        edited: None,
        collection,
    };
    Ok(checked.permit(request, decision.read).await?.holding(lock))
}
