//! Keeps an upload off the id of another file. GridFS stores the contents before it finds that their
//! id is taken, and leaves them there.

use std::convert::Infallible;

use bytes::Bytes;
use serde_json::{Value, json};

use crate::enforce::body::format::Format;
use crate::enforce::body::stream;
use crate::enforce::call::{Call, Payload};
use crate::enforce::collection::backend::Backend;
use crate::enforce::collection::client::Collection;
use crate::policy::Decision;
use crate::refusal::{Cause, Refusal};

/// For an upload that is forwarded as it was sent. Only as much is looked at as may be held.
pub async fn peek_at_id(
    call: &mut Call<'_>,
    decision: &Decision,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let is_checked_anyway = !decision.create.is_unrestricted() || call.body_was_read();
    let Some(Format::Multipart(boundary)) = Format::of(call).ok().filter(|_| !is_checked_anyway)
    else {
        return Ok(());
    };
    let Payload::Unread(unread) = &mut call.payload else {
        return Ok(());
    };
    let start = (stream::peek(unread, call.max_body).await)
        .map_err(|_| Cause::BadBody.because("the body ended early"))?;
    for id in ids_in(call, start, boundary).await {
        require_free_id(call, &id, backend).await?;
    }
    Ok(())
}

pub async fn require_free_id(
    call: &Call<'_>,
    id: &Value,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let Some(bucket) = Collection::of(call, backend) else {
        return Ok(());
    };
    match bucket.ask(Some(json!({"_id": {"$eq": id}})), 1).await? {
        Ok(found) if !found.is_empty => {
            Err(Cause::Conflict.because("a file with this `_id` exists; leave `_id` out"))
        }
        _ => Ok(()),
    }
}

/// The ids that the parts in the start of a form give to its file.
async fn ids_in(call: &Call<'_>, start: Bytes, boundary: String) -> Vec<Value> {
    const MAX_IDS: usize = 4;
    let start = futures_util::stream::iter([Ok::<_, Infallible>(start)]);
    let (mut parts, mut ids) = (multer::Multipart::new(start, boundary), Vec::new());
    while ids.len() < MAX_IDS
        && let Ok(Some(part)) = parts.next_field().await
    {
        let name = part.name().filter(|_| part.file_name().is_none());
        if let Some(name) = name.map(str::to_owned)
            && let Ok(text) = part.text().await
        {
            let form =
                (call.dialect).read_form(call.endpoint, vec![(name, text)], call.max_nesting);
            ids.extend(form.ok().and_then(|mut it| it.shift_remove("_id")));
        }
    }
    ids
}
