//! Deletes one document under a restriction.

use super::by_id::Checked;
use crate::enforce::call::Call;
use crate::enforce::collection::backend::Backend;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::path_name::Name;
use crate::enforce::collection::prefetch::Prefetch;
use crate::enforce::collection::{probe, version};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::policy::Decision;
use crate::refusal::Refusal;

pub async fn delete(
    call: Call<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&call, &decision.read)?;
    let call = call.without_body();
    let collection = Collection::of(&call, backend);
    let mut filter = decision.change.filter();
    let is_free = filter.is_none() && Name::in_doubt(&call, &decision.read).is_none();
    let mut lock = None;
    if !is_free && (!call.is_exact() || call.endpoint.stored_under.is_some()) {
        lock = Some(backend.locks().hold(&call).await);
        let lookup = Prefetch {
            call: &call,
            backend,
            collection: collection.as_deref(),
            read: &decision.read,
            wanted: &decision.change,
        };
        let stored = lookup.by_path().await?.document()?;
        filter = version::pin(&call, &stored, filter)?;
    }
    let checked = Checked {
        filter: probe::for_request(&call, collection.as_deref(), filter).await?,
        query,
        edited: None,
        collection,
    };
    Ok(checked.permit(call, decision.read).await?.holding(lock))
}
