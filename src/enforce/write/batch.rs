//! A posted list whose documents replace those with the same ids, or are new. Each is checked as
//! if it had come alone, and the list is refused whole.

use serde_json::{Value, json};

use super::{create, edit, preserve, reconcile};
use crate::dialect::{DataRequest, Existence, Part, not_allowed};
use crate::document::{FieldSet, all_of, equal, weight};
use crate::enforce::body::format::not_documents;
use crate::enforce::collection::{Backend, Collection, Prefetch, Prefetched, probe};
use crate::enforce::permit::Permit;
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::policy::Decision;
use crate::refusal::{Cause, Refusal};

/// Each costs a request or two.
const MAX_DOCUMENTS: usize = 100;

pub async fn replace(
    request: RoutedRequest<'_>,
    decision: Decision,
    mut query: DataRequest,
    (documents, existence): (Vec<Value>, Existence),
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    if !query.filters.is_empty() {
        return Err(not_allowed(request.dialect.name_of(Part::Filter)));
    }
    if !(1..=MAX_DOCUMENTS).contains(&documents.len()) {
        return Err(Cause::BadBody.because(format!(
            "a list that replaces documents must have 1 to {MAX_DOCUMENTS} of them when the policy restricts this request"
        )));
    }
    let collection = Collection::of(&request, backend);
    let prefetch = Prefetch {
        request: &request,
        backend,
        collection: collection.as_deref(),
        read: &decision.read,
        wanted: &decision.change,
    };
    let id_key = request.id_field().as_str();
    let version_key = request.dialect.writes().versions.field().unwrap_or(id_key);
    let (mut ids, mut versions, mut checked) = (Vec::new(), Vec::new(), Vec::new());
    let mut is_any_withheld = false;
    for document in documents {
        let Value::Object(mut sent) = document else {
            return Err(not_documents());
        };
        let id = sent.shift_remove(id_key);
        let found = match &id {
            Some(id) if ids.iter().any(|earlier| equal(earlier, id)) => {
                return Err(
                    Cause::BadBody.because(format!("the list has the same `{id_key}` twice"))
                );
            }
            Some(id) => prefetch.by_id(id).await?,
            None => Prefetched::Nothing,
        };
        ids.extend(id.clone());
        let id = id.map(|id| (id_key.to_owned(), id));
        let body = match found {
            Prefetched::Document(stored) => {
                let edited = edit::check(&request, &decision, sent, &stored, true)?;
                let kept = preserve::check(
                    &request,
                    prefetch.collection,
                    &decision,
                    &edited,
                    &stored.document,
                );
                let (preserved, _) = kept.await?;
                if preserved.is_update {
                    return Err(reconcile::would_erase_document());
                }
                versions.push(stored.document.get(version_key).cloned());
                id.into_iter().chain(preserved.body).collect()
            }
            // The backend passes over a document that it does not find.
            _ if existence == Existence::Present => continue,
            found => {
                is_any_withheld |= matches!(found, Prefetched::Withheld);
                let sent = id.into_iter().chain(sent).collect();
                create::check(&request, &decision, sent, None, &mut Vec::new())?
            }
        };
        let body = Value::Object(body);
        (request.bodies.hold_stored(weight(&body))).map_err(|it| Cause::Overloaded.because(it))?;
        checked.push(body);
    }
    if is_any_withheld {
        return Err(Refusal::not_found());
    }
    if checked.is_empty() {
        // It matches nothing, and gets the backend's own answer to that.
        checked.push(json!({id_key: ids.first()}));
    }
    // A document that has changed or appeared since has another version, and so is not replaced.
    let unchanged = json!({version_key: {"$in": versions}});
    let filter =
        probe::for_request(&request, prefetch.collection, decision.change.filter()).await?;
    query.restriction = all_of(filter.into_iter().chain([unchanged]));
    query.body = Some(checked.into());
    let visible = CallerView::new(
        &request,
        decision.read,
        OnUnreadable::IdOnly,
        FieldSet::all(),
    );
    let counts = request.dialect.bulk_shape(true);
    let response = ResponseFilter::new(&request, Some(counts), visible, None);
    Ok(request.forward(query)?.filtered(response))
}
