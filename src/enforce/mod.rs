//! Turns a decision into the request that the upstream may see and the response that the client
//! may see. The only maker of a [`Permit`].

mod body;
mod collection;
mod headers;
mod history;
pub mod join;
mod lookup;
mod permit;
mod pipeline;
mod plain;
mod query;
mod read;
mod request;
mod response;
mod search;
mod sub_resource;
#[cfg(test)]
mod tests;
mod values;
mod write;

use futures_util::future::BoxFuture;

pub use body::stream::MAX_NESTING;
pub use collection::errors::warn;
pub use collection::{Backend, Collection, Facts, LiveBackend, Locks, ProbeResult, UnstoredFields};
pub use lookup::{Collector, Found, LookupError, LookupQuery, NamedValues, RequestValues, fetch};
pub use permit::{Permit, ResponsePlan};
pub use pipeline::{Interest, StreamView};
pub use request::{Payload, RoutedRequest};
pub use response::{FRAME_BYTES, restore_if_match};
pub use values::is_password_hash;

use self::collection::{path_name, probe};
use self::response::UnaskedJoins;
use self::write::{bulk, by_id, create, delete, file, upload};
use crate::dialect::{Nesting, Operation};
use crate::policy::{Actions, Caller, Decision, ResourceKind};
use crate::refusal::{Cause, Refusal};

/// Checks a request against its decision. Under a restriction, what is not known to be safe is refused.
///
/// Each check that awaits is boxed, to keep the future of an unrestricted request small.
pub async fn admit(
    mut request: RoutedRequest<'_>,
    caller: &Caller,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    request.set_passed(&decision.parameters);
    if !request.endpoint.parents.is_empty() {
        Box::pin(sub_resource::resolve(&mut request, &decision, backend)).await?;
    }
    let id = match decision.rests_on_id {
        true => Box::pin(path_name::require_exact(&request, backend)).await,
        false => Ok(()),
    };
    // Other refusals come first. Otherwise, getting one would show that the document exists.
    let permit = check(request, caller, decision, backend).await?;
    id.map(|()| permit)
}

async fn check(
    mut request: RoutedRequest<'_>,
    caller: &Caller,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let passes = passes_unchanged(&request, &decision);
    let writes_by_id = request.endpoint.id.is_some() && request.actions() != Actions::READ;
    if writes_by_id && request.is_exact() {
        Box::pin(probe::require_collection(&request, backend)).await?;
    }
    let operation = request.endpoint.operation;
    if operation == Operation::Unknown
        && decision.is_write_only
        && request.actions().contains(Actions::UPDATE)
        && request.dialect.writes().nesting == Nesting::Objects
    {
        Box::pin(probe::require_list(&request, backend)).await?;
    }
    if operation == Operation::Insert && request.endpoint.stored_under.is_some() {
        upload::guard(&mut request, &decision, backend);
    }
    if !passes && request.dialect.is_described() {
        Box::pin(require_as_described(&request, &decision, backend)).await?;
    }
    // A query that does not decode is refused further on.
    if !passes
        && search::may_need_index(&request)
        && let Ok(query) = query::decode(&request)
    {
        let visible = decision.read.fields_always();
        Box::pin(search::require_visible_index(
            &request,
            &query.filters,
            &visible,
            backend,
        ))
        .await?;
    }
    let check: BoxFuture<'_, _> = match operation {
        Operation::Pipeline => Box::pin(pipeline::admit(request, decision.read, caller, backend)),
        _ if passes => return unrestricted(request, &decision, backend),
        Operation::List | Operation::Count | Operation::Read => {
            read::documents(request, decision.read, backend)?
        }
        Operation::DeleteMany => Box::pin(bulk::delete(request, decision, backend)),
        Operation::Outline | Operation::Contents => {
            Box::pin(read::part_of_document(request, decision.read, backend))
        }
        Operation::Insert => Box::pin(create::insert(request, decision, backend)),
        Operation::Replace(_) | Operation::Update(_)
            if let Some(root) = request.endpoint.stored_under =>
        {
            Box::pin(file::write(request, decision, root, backend))
        }
        Operation::Replace(existence) | Operation::Update(existence) => {
            Box::pin(by_id::write(request, decision, existence, backend))
        }
        Operation::Delete => Box::pin(delete::delete(request, decision, backend)),
        Operation::UpdateMany => Box::pin(bulk::update(request, decision, backend)),
        Operation::Plain | Operation::Handler => Box::pin(plain::admit(request, decision, backend)),
        Operation::Elsewhere if let Some(shape) = read::index_shape(&request) => {
            return read::index(request, decision.read, shape);
        }
        Operation::Manage | Operation::Unknown | Operation::Elsewhere => {
            return Err(unknown_endpoint(&request));
        }
    };
    check.await
}

/// The request as it came. Its answer may yet have documents of a collection that is restricted.
fn unrestricted(
    request: RoutedRequest<'_>,
    decision: &Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_watched = !decision.backend_may_join && request.app_may_join();
    match is_watched
        .then(|| Collection::of(&request, backend))
        .flatten()
    {
        Some(collection) => {
            let joins = UnaskedJoins::new(&request, collection);
            Ok(request.unchanged()?.watched_by(joins))
        }
        None => request.unchanged(),
    }
}

async fn require_as_described(
    request: &RoutedRequest<'_>,
    decision: &Decision,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    match (request.subject(), Collection::of(request, backend)) {
        (ResourceKind::Documents, Some(collection)) => {
            collection.require_as_described().await?;
            for access in [&decision.read, &decision.change] {
                if request.endpoint.operation != Operation::Insert && !access.is_empty() {
                    collection.require_askable(access, request.endpoint.operation).await?;
                }
            }
            Ok(())
        }
        (ResourceKind::Bulk, _) if request.dialect.runs_app_code() => Err(Cause::Unenforceable.because(
            "the gateway cannot tell what this backend does in a write to many documents; write them by id",
        )),
        _ => Ok(()),
    }
}

fn unknown_endpoint(request: &RoutedRequest<'_>) -> Refusal {
    let (what, remedy) = match request.endpoint.operation {
        Operation::Manage => (
            "a request about a database, a collection or its indexes",
            "",
        ),
        _ if request.method == http::Method::OPTIONS => ("OPTIONS", ""),
        _ => (
            "a path that is not one of the dialect's routes for documents",
            ", or list it in the upstream's `handlers`, or correct its `collections`",
        ),
    };
    Cause::Unenforceable.because(format!(
        "the policy restricts this request, and the gateway cannot enforce that on {what}; allow it \
         by a rule with no restriction{remedy}"
    ))
}

/// A body that a rule has read must be forwarded as it was understood.
fn passes_unchanged(request: &RoutedRequest<'_>, decision: &Decision) -> bool {
    is_unrestricted(request, decision) && !(request.body_was_read() && request.holds_documents())
}

pub fn is_unrestricted(request: &RoutedRequest<'_>, decision: &Decision) -> bool {
    let actions = request.actions();
    decision.read.is_unrestricted()
        && (!request.may_get_joins() || decision.backend_may_join)
        && (!actions.contains(Actions::CREATE) || decision.create.is_unrestricted())
        && (!actions.intersects(Actions::UPDATE | Actions::DELETE)
            || decision.change.is_unrestricted())
}
