//! Reads under a limit.

use super::lookup::{self, Backend};
use super::screen::Screen;
use super::visible::{Stranger, Visible};
use super::{Call, Permit, query};
use crate::dialect::Operation;
use crate::document::{FieldSet, Shape};
use crate::policy::{Access, Caller};
use crate::refusal::{Cause, Refusal};

/// A list, a count or one document.
pub(super) fn documents(call: Call<'_>, read: Access) -> Result<Permit, Refusal> {
    let (traits, operation) = (call.traits(), call.endpoint.operation);
    let mut query = query::check(&call, &read)?;
    let mut projected = FieldSet::all();
    if Visible::tests_documents(&read, traits) {
        // The backend must not leave out the fields that the gateway is going to test.
        projected = query.projected(traits.always_projected)?;
        query.projection = None;
    }
    let shape = if query.distinct {
        &Shape::Keep
    } else {
        call.dialect.shape(operation, None)
    };
    let pushed_down = read
        .condition()
        .filter(|_| traits.exact_filters || operation != Operation::Read);
    let target = query::target(&call, query, pushed_down)?;
    let stranger = if traits.exact_filters {
        Stranger::Impossible
    } else {
        Stranger::Fail
    };
    let screen = Screen::new(
        &call,
        Some(shape),
        Visible::new(&call, read, stranger, projected),
    );
    Ok(call.without_body().permit(target)?.screened(screen))
}

/// A response that no longer shows what the filters test, so the document is fetched first.
pub(super) async fn part_of_document(
    call: Call<'_>,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let is_file = call.endpoint.operation == Operation::Contents;
    let mut query = query::check(&call, &read)?;
    let projected = query.projected(call.traits().always_projected)?;
    query.projection = None;
    let stored = lookup::by_path(&call, &read, backend).await?.document();
    let readable = stored
        .and_then(|stored| read.fields_in(&stored.document, call.traits().stored))
        .ok_or_else(Refusal::not_found)?;
    if is_file && !readable.is_all() {
        return Err(Cause::Unenforceable.because("a file's contents cannot be masked"));
    }
    let params = query::forwarded(&call, query, [read.filter()])?;
    let visible = Visible::new(
        &call,
        Access::unlimited(),
        Stranger::Impossible,
        readable.intersect(&projected),
    );
    let screen = Screen::new(&call, (!is_file).then_some(&Shape::Document), visible);
    Ok(call.without_body().with_query(&params)?.screened(screen))
}

/// A pipeline may select by the caller itself, so the client must not be able to say who that is.
pub(super) fn pipeline(call: Call<'_>, caller: &Caller) -> Result<Permit, Refusal> {
    let params = call.dialect.bind_caller(
        call.params,
        caller.user().unwrap_or_default(),
        call.max_nesting,
    )?;
    call.with_query(&params)
}
