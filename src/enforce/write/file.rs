//! Writes to one file of a bucket under a restriction: its metadata, or the whole file.

use serde_json::{Value, json};

use super::reconcile::unwritable;
use super::{by_id, create, edit, update, upload};
use crate::dialect::{DataRequest, Operation};
use crate::document::{Document, FieldPath, Update, all_of, expand_top_level};
use crate::enforce::collection::{Backend, Collection, Prefetch, Prefetched, Stored, probe};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::leaves;
use crate::policy::Decision;
use crate::refusal::{Cause, Refusal};

/// The fields of a GridFS file that stand for its name and its contents.
const NAME: &str = "filename";
const CONTENTS: &str = "length";

/// `root` is the field that holds the metadata.
pub async fn write(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    root: &str,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let mut query = query::check(&request, &decision.read)?;
    let has_file = request.required_body().await?.has_files();
    let sent = request.take_document().await?;
    let mut sent = match has_file {
        true => sent,
        false => request.dialect.decode_metadata(sent)?,
    };
    let (Some(id), _) = by_id::take_id(&request, &mut sent)? else {
        return Err(Cause::BadBody.because("to write a file under an id of your own, use PUT"));
    };
    sent.retain(|key, _| !request.dialect.fields().is_bookkeeping(key));

    let collection = Collection::of(&request, backend);
    let lock = upload::lock_unless_streaming(&request, backend).await?;
    let prefetch = Prefetch {
        request: &request,
        backend,
        collection: collection.as_deref(),
        read: &decision.read,
        wanted: &decision.change,
    };
    let is_it = json!({request.id_field().as_str(): {"$eq": id}});
    let stored = match prefetch.by_path().await? {
        Prefetched::Document(stored) => stored,
        _ if !has_file || decision.create.is_empty() => return Err(Refusal::not_found()),
        found => {
            query.body =
                Some(create::check(&request, &decision, sent, Some(&id), &mut Vec::new())?.into());
            if matches!(found, Prefetched::Withheld) {
                return Err(Refusal::not_found());
            }
            // Should the file appear meanwhile, the backend must not replace it.
            query.restriction = Some(json!({request.id_field().as_str(): {"$in": []}}));
            upload::require_at_end(&mut request, collection.clone(), is_it, false);
            return Ok(
                create::permit(request, decision.read, query, None, collection)?.holding(lock),
            );
        }
    };

    let edited = check(&request, &decision, root, sent, &stored)?;
    let contents = FieldPath::parse(CONTENTS).map_err(update::malformed)?;
    if has_file && !edited.writable.covers(&contents) {
        return Err(unwritable(CONTENTS));
    }
    let metadata = forwarded(&request, root, &edited.body, &stored)?;
    let filter =
        probe::for_request(&request, collection.as_deref(), decision.change.filter()).await?;
    let pinned = all_of(filter.into_iter().chain(version(&request, root, &stored)));
    let still_there = all_of([is_it].into_iter().chain(pinned.clone())).unwrap_or_default();
    upload::require_at_end(&mut request, collection.clone(), still_there, true);
    let query = DataRequest {
        body: Some(if has_file {
            metadata
        } else {
            json!({root: metadata})
        }),
        restriction: pinned,
        ..query
    };
    Ok(
        by_id::permit(request, decision.read, query, Some(edited), collection)
            .await?
            .holding(lock),
    )
}

/// Checks the write as the update of the file's document that it is.
fn check(
    request: &RoutedRequest<'_>,
    decision: &Decision,
    root: &str,
    sent: Document,
    stored: &Stored,
) -> Result<edit::Edited, Refusal> {
    let below_root =
        |path: &FieldPath| FieldPath::parse(&format!("{root}.{path}")).map_err(update::malformed);
    let mut decision = decision.clone();
    for stamp in decision
        .change
        .grants
        .iter_mut()
        .flat_map(|it| &mut it.stamps)
    {
        stamp.path = below_root(&stamp.path)?;
    }
    let sent = expand_top_level(sent).map_err(update::malformed)?;
    let name = sent.get(NAME).filter(|name| name.is_string()).cloned();
    let mut changes = Document::from_iter(name.map(|name| (NAME.to_owned(), name)));
    if let Operation::Replace(_) = request.endpoint.operation {
        changes.insert(root.to_owned(), sent.into());
    } else {
        for (path, value) in leaves(&sent) {
            changes.insert(below_root(&path)?.to_string(), value.clone());
        }
    }
    edit::check(request, &decision, changes, stored, false)
}

/// All the metadata for a replace, and what changes for an update, which the backend merges.
fn forwarded(
    request: &RoutedRequest<'_>,
    root: &str,
    checked: &Document,
    stored: &Stored,
) -> Result<Value, Refusal> {
    let update = Update::parse(checked.clone()).map_err(update::malformed)?;
    let (mut after, unknown) = update.apply(&stored.document);
    let metadata = after.get_mut(root).and_then(Value::as_object_mut);
    let Some(metadata) = metadata.filter(|_| unknown.is_empty()) else {
        return Err(Cause::Unenforceable.because(
            "the gateway cannot tell what this write would leave in the file's metadata",
        ));
    };
    let replaces = matches!(request.endpoint.operation, Operation::Replace(_));
    let is_changed = |key: &str| {
        update
            .changes
            .iter()
            .any(|it| it.path.segments().nth(1) == Some(key))
    };
    metadata.retain(|key, _| {
        !request.dialect.fields().is_bookkeeping(key) && (replaces || is_changed(key))
    });
    Ok(std::mem::take(metadata).into())
}

/// A file has its version among its metadata.
fn version(request: &RoutedRequest<'_>, root: &str, stored: &Stored) -> Option<Value> {
    let field = request.dialect.writes().versions.field()?;
    let version = stored
        .document
        .get(root)
        .and_then(|metadata| metadata.get(field));
    Some(json!({format!("{root}.{field}"): {"$eq": version}}))
}
