//! Deletes one document under a restriction.

use super::by_id;
use crate::enforce::collection::{Backend, Collection, PathName, Prefetch, probe, version};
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
    let mut query = query::check(&request, &decision.read)?;
    let request = request.without_body();
    let collection = Collection::of(&request, backend);
    let mut filter = decision.change.filter();
    let is_free = filter.is_none() && PathName::if_maybe_hidden(&request, &decision.read).is_none();
    let mut lock = None;
    if !is_free && (!request.is_exact() || request.endpoint.stored_under.is_some()) {
        lock = Some(backend.locks().hold(&request).await?);
        let prefetch = Prefetch {
            request: &request,
            backend,
            collection: collection.as_deref(),
            read: &decision.read,
            wanted: &decision.change,
        };
        let stored = prefetch.by_path().await?.document()?;
        filter = filter.filter(|_| request.is_exact());
        filter = probe::for_request(&request, collection.as_deref(), filter).await?;
        query.restriction = version::pin(&request, &stored, filter)?;
    } else {
        query.restriction = probe::for_request(&request, collection.as_deref(), filter).await?;
    }
    let permit = by_id::permit(request, decision.read, query, None, collection).await?;
    Ok(permit.holding(lock))
}
