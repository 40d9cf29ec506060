//! Turns a decision into the request that the upstream may see and the response that the client
//! may see. The only maker of a [`Permit`].

mod backend;
mod blocklist;
mod body;
mod bulk;
mod by_id;
mod bytewise;
mod caching;
mod call;
mod carry;
mod collection;
mod create;
mod delete;
mod doubtful;
mod edit;
mod expected;
mod facts;
mod format;
mod headers;
mod inspect;
mod locks;
mod lookup;
mod masked;
mod multipart;
mod name;
mod neighbours;
mod nested;
mod permit;
mod pipeline;
mod plain;
mod preserve;
mod probe;
mod query;
mod read;
mod reconcile;
mod resend;
mod screen;
mod stamps;
mod submission;
mod unserved;
mod unstored;
mod update;
mod upload;
mod validation;
mod verdicts;
mod verify;
mod version;
mod visible;
mod warning;

use futures_util::future::BoxFuture;

pub use backend::{Backend, LiveBackend};
pub use body::{Body, full};
pub use caching::restore_if_match;
pub use call::{Call, Payload};
pub use facts::Facts;
pub use headers::remove_where;
pub use locks::Locks;
pub use masked::{Budget, FRAME_BYTES};
pub use permit::{Permit, Receipt};

use crate::dialect::{Nesting, Operation};
use crate::policy::{Actions, Caller, Decision};
use crate::refusal::{Cause, Refusal};

/// Under a limit everything works from allowlists: what is not known to be safe is refused.
///
/// Each check that waits is boxed, or every request would carry room for the largest.
pub async fn admit(
    mut call: Call<'_>,
    caller: &Caller,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_unrestricted = is_unrestricted(&call, &decision);
    // A body that a rule has read must be forwarded as it was understood.
    let passes = is_unrestricted && !(call.body_was_read() && call.holds_documents());
    let writes_by_id = call.endpoint.id.is_some() && call.actions() != Actions::READ;
    if writes_by_id && call.traits().exact_filters {
        Box::pin(probe::require_collection(&call, backend)).await?;
    }
    let operation = call.endpoint.operation;
    if operation == Operation::Unknown
        && decision.is_write_only
        && call.actions().contains(Actions::UPDATE)
        && call.dialect.nesting() == Nesting::Objects
    {
        Box::pin(probe::require_list(&call, backend)).await?;
    }
    if operation == Operation::Insert && call.endpoint.stored_under.is_some() {
        Box::pin(upload::peek_at_id(&mut call, &decision, backend)).await?;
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
