//! Turns a decision into the request that the upstream may see and the response that the client
//! may see. The only maker of a [`Permit`].

mod body;
mod call;
mod collection;
mod headers;
mod permit;
mod pipeline;
mod plain;
mod query;
mod read;
mod response;
#[cfg(test)]
mod tests;
mod values;
mod write;

use futures_util::future::BoxFuture;

pub use call::{Call, Payload};
pub use collection::backend::{Backend, LiveBackend};
pub use collection::facts::Facts;
pub use collection::locks::Locks;
pub use permit::{Permit, ResponsePlan};
pub use response::caching::restore_if_match;
pub use response::masked_body::FRAME_BYTES;

use self::collection::{path_name, probe};
use self::write::{bulk, by_id, create, delete, upload};
use crate::dialect::{Nesting, Operation};
use crate::policy::{Actions, Caller, Decision};
use crate::refusal::{Cause, Refusal};

/// Under a limit everything works from allowlists: what is not known to be safe is refused.
///
/// Each check that waits is boxed, or every request would carry room for the largest.
pub async fn admit(
    call: Call<'_>,
    caller: &Caller,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let id = match decision.rests_on_id {
        true => Box::pin(path_name::require_exact(&call, backend)).await,
        false => Ok(()),
    };
    // Any other refusal comes first, or its absence would tell that the document exists.
    let permit = check(call, caller, decision, backend).await?;
    id.map(|()| permit)
}

async fn check(
    mut call: Call<'_>,
    caller: &Caller,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_unrestricted = is_unrestricted(&call, &decision);
    // A body that a rule has read must be forwarded as it was understood.
    let passes = is_unrestricted && !(call.body_was_read() && call.holds_documents());
    let writes_by_id = call.endpoint.id.is_some() && call.actions() != Actions::READ;
    if writes_by_id && call.is_exact() {
        Box::pin(probe::require_collection(&call, backend)).await?;
    }
    let operation = call.endpoint.operation;
    if operation == Operation::Unknown
        && decision.is_write_only
        && call.actions().contains(Actions::UPDATE)
        && call.dialect.writes().nesting == Nesting::Objects
    {
        Box::pin(probe::require_list(&call, backend)).await?;
    }
    if operation == Operation::Insert && call.endpoint.stored_under.is_some() {
        upload::guard(&mut call, &decision, backend);
    }
    let check: BoxFuture<'_, _> = match operation {
        Operation::Pipeline if is_unrestricted => match &call.endpoint.pipeline {
            Some(named) => Box::pin(pipeline::admit(call, named, caller, backend)),
            None => return Err(Refusal::not_found()),
        },
        _ if passes => return call.unchanged(),
        Operation::List | Operation::Count | Operation::Read => {
            if probe::is_needless(&call, &decision.read, backend) {
                return read::documents(call, decision.read);
            }
            Box::pin(read::probed_documents(call, decision.read, backend))
        }
        Operation::DeleteMany => Box::pin(bulk::delete(call, decision, backend)),
        Operation::Outline | Operation::Contents => {
            Box::pin(read::part_of_document(call, decision.read, backend))
        }
        Operation::Insert => Box::pin(create::insert(call, decision, backend)),
        Operation::Replace(existence) | Operation::Update(existence) => {
            Box::pin(by_id::write(call, decision, existence, backend))
        }
        Operation::Delete => Box::pin(delete::delete(call, decision, backend)),
        Operation::UpdateMany => Box::pin(bulk::update(call, decision, backend)),
        Operation::Plain | Operation::Handler => Box::pin(plain::admit(call, decision, backend)),
        Operation::Pipeline => {
            return Err(Cause::Unenforceable.because(
                "aggregations and change streams cannot be used while read limits apply",
            ));
        }
        Operation::Manage | Operation::Unknown | Operation::Elsewhere => {
            return Err(Cause::Unenforceable.because(
                "limits apply to this request, and the gateway cannot keep them on this endpoint",
            ));
        }
    };
    check.await
}

fn is_unrestricted(call: &Call<'_>, decision: &Decision) -> bool {
    let actions = call.actions();
    decision.read.is_unrestricted()
        && (!actions.contains(Actions::CREATE) || decision.create.is_unrestricted())
        && (!actions.intersects(Actions::UPDATE | Actions::DELETE)
            || decision.change.is_unrestricted())
}
