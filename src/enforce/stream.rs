//! A change stream for a caller with no restriction. Its definition decides whether it is safe.

use super::collection::Collection;
use super::{Backend, Call, Permit};
use crate::dialect::ChangeStream;
use crate::refusal::Refusal;

pub(super) async fn admit(
    call: Call<'_>,
    stream: &ChangeStream,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    // A dry run has no upstream to ask, and takes the stream for a safe one.
    let Some(collection) = Collection::of(&call, backend) else {
        return call.unchanged();
    };
    let definitions = collection.read(&stream.defined_at.into()).await?;
    if definitions.is_none() {
        collection.warn(&format!(
            "the upstream served no `{}` for a change stream; if one is defined, check `service_token`",
            stream.defined_at
        ));
    }
    let definitions = definitions.unwrap_or_default();
    let params =
        (call.dialect).bind_stream(call.params, &stream.name, &definitions, call.max_nesting)?;
    call.with_query(&params)
}
