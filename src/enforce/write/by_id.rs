//! Writes to one document under a restriction: replace, update and upsert.

use std::sync::Arc;

use http::{Method, header};
use serde_json::Value;

use super::edit::{self, Edited};
use super::verify::Verification;
use super::{batch, bulk, create, preserve, update, upload};
use crate::dialect::{DataRequest, Existence, Operation};
use crate::document::{Document, FieldPath, FieldSet, Operator, Update, all_of};
use crate::enforce::collection::{
    Backend, Collection, Fallback, Prefetch, Prefetched, ProbeResult, Stored, WholeObjects, probe,
    version,
};
use crate::enforce::permit::Permit;
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::enforce::values::same;
use crate::enforce::{query, sub_resource};
use crate::policy::{Access, Decision};
use crate::refusal::{Cause, Refusal};

pub async fn write(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    existence: Existence,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&request, &decision.read)?;
    let is_posted = request.endpoint.id.is_none();
    if is_posted && let Value::Array(documents) = &mut request.required_body().await?.json {
        let list = (std::mem::take(documents), existence);
        return Box::pin(batch::replace(request, decision, query, list, backend)).await;
    }
    let mut sent = request.take_document().await?;
    if let Operation::Replace(_) = request.endpoint.operation {
        sub_resource::add_values(&request, &mut sent);
    }
    sent.retain(|key, _| !request.dialect.fields().is_bookkeeping(key));
    let (id, other_id) = take_id(&request, &mut sent)?;
    let mut write = WriteById {
        collection: Collection::of(&request, backend),
        query,
        sent,
        id,
        other_id,
    };

    if let Some(body) = without_prefetch(&request, &decision, &write.sent) {
        write.query.body = Some(body.into());
        let filter = probe::for_request(
            &request,
            write.collection.as_deref(),
            decision.change.filter(),
        );
        write.query.restriction = filter.await?;
        return permit(request, decision.read, write.query, None, write.collection).await;
    }
    let lock = upload::lock_unless_streaming(&request, backend).await?;
    let prefetch = Prefetch {
        request: &request,
        backend,
        collection: write.collection.as_deref(),
        read: &decision.read,
        wanted: &decision.change,
    };
    let found = match (&write.id, &request.endpoint.id) {
        _ if existence == Existence::Absent => Prefetched::Nothing,
        (_, Some(_)) => prefetch.by_path().await?,
        (Some(id), None) => prefetch.by_id(id).await?,
        (None, None) => Prefetched::Nothing,
    };
    // With no lock, only its version keeps the document as it was checked until the file has come.
    let is_pinned = matches!(&found, Prefetched::Document(stored) if stored.etag.is_some())
        && request.headers.contains_key(header::IF_MATCH);
    let permit = match found {
        Prefetched::Nothing | Prefetched::Withheld if existence == Existence::Present => Err(Refusal::not_found()),
        _ if request.is_streaming() && !is_pinned => Err(Cause::BodyTooLarge.because(
            "a file that is larger than `limits.body_bytes` needs a POST, or an `If-Match` with the version of an existing document",
        )),
        Prefetched::Document(stored) => write.modify(request, decision, &stored).await,
        found => write.create(request, decision, !matches!(found, Prefetched::Nothing)),
    };
    Ok(permit?.holding(lock))
}

struct WriteById {
    collection: Option<Arc<Collection>>,
    query: DataRequest,
    /// The body, less the id and the backend's bookkeeping.
    sent: Document,
    id: Option<Value>,
    /// The body's id, where the path may name the document by another field.
    other_id: Option<Value>,
}

impl WriteById {
    async fn modify(
        mut self,
        mut request: RoutedRequest<'_>,
        decision: Decision,
        stored: &Stored,
    ) -> Result<Permit, Refusal> {
        let collection = self.collection.as_deref();
        let mut filter = decision.change.filter().filter(|_| request.is_exact());
        filter = probe::for_request(&request, collection, filter).await?;
        filter = version::pin(&request, stored, filter)?;
        // This needs `$expr`, which a backend may forbid and a dry run cannot evaluate.
        if let Some(collection) = collection.filter(|_| request.is_exact())
            && !matches!(
                collection.compares_bytes().await?,
                ProbeResult::Unanswered(_)
            )
        {
            filter = filter.map(|pinned| version::failing_on_another(&request, stored, pinned));
        }
        let replaces = matches!(request.endpoint.operation, Operation::Replace(_));
        let edited = edit::check(&request, &decision, self.sent, stored, replaces)?;
        if replaces && !edited.dotted.is_empty() && request.dialect.runs_app_code() {
            return Err(Cause::BadBody
                .because("a whole document cannot have a dotted key here; nest it, or use PATCH"));
        }
        for check in &edited.open_checks {
            check.settle(collection, &stored.document).await?;
        }
        if replaces {
            sub_resource::require_values(&request, &edited.body)?;
        }
        // A hidden id is not compared, as the outcome would confirm a guess at it.
        let id_field = request.id_field();
        let shown_id =
            (stored.document.get(id_field.as_str())).filter(|_| edited.visible.covers(id_field));
        if (self.other_id).is_some_and(|sent| !shown_id.is_some_and(|id| same(&sent, id))) {
            return Err(two_ids(&request));
        }
        let (preserved, expected) =
            preserve::check(&request, collection, &decision, &edited, &stored.document).await?;
        let (mut body, is_update) = (preserved.body, preserved.is_update);
        self.query.endpoint.operation = match replaces && !is_update {
            true => Operation::Replace(Existence::Present),
            false => Operation::Update(Existence::Present),
        };
        if !is_update && request.endpoint.id.is_none() {
            body.extend(self.id.map(|id| (id_field.to_string(), id)));
        }

        let verification =
            Verification::of(&request, self.collection.as_ref(), Vec::from_iter(expected))?;
        self.query.restriction = filter;
        let forms = preserved.fallbacks.into_iter().map(|(reason, body)| {
            let mut form = self.query.clone();
            form.body = Some(body.into());
            form.endpoint.operation = request.endpoint.operation;
            (Some(reason), form)
        });
        let put_to = (request.dialect.fields().id_of(&stored.document))
            .filter(|_| is_update && request.dialect.runs_app_code());
        let mut fallback = Fallback::of(&request, self.collection.as_ref(), forms, put_to)?;
        if is_update {
            request.method = Method::PATCH;
        }
        if let Some(whole) = preserved.whole
            && let Some(collection) = &self.collection
        {
            let mut form = self.query.clone();
            form.body = Some(whole.into());
            let split = (preserved.split.as_slice(), &body);
            let whole = WholeObjects::of(&request, form, split, &stored.document)?;
            fallback = Some(Fallback::with_whole_objects(fallback, collection, whole));
        }
        self.query.body = Some(body.into());
        let permit = permit(
            request,
            decision.read,
            self.query,
            Some(edited),
            self.collection,
        )
        .await?;
        Ok(permit.falling_back(fallback).verified(verification))
    }

    /// The checks of a create come first, so that a refusal does not show whether a hidden document exists.
    fn create(
        mut self,
        mut request: RoutedRequest<'_>,
        decision: Decision,
        exists: bool,
    ) -> Result<Permit, Refusal> {
        if self.other_id.is_some() {
            return Err(two_ids(&request));
        }
        if decision.create.is_empty() {
            let may_hide = decision.change.has_condition();
            return Err(if may_hide {
                Refusal::not_found()
            } else {
                Cause::Forbidden.because("no rule allows creating this document")
            });
        }
        if matches!(request.endpoint.operation, Operation::Update(_)) {
            self.sent = upserted(request.dialect.resolve_operators(self.sent, request.now))?;
        }
        let (in_path, in_body) = if request.endpoint.id.is_some() {
            (self.id, None)
        } else {
            (None, self.id)
        };
        self.sent
            .extend(in_body.map(|id| (request.id_field().to_string(), id)));
        let (id, mut expected) = (in_path.as_ref(), Vec::new());
        let created = create::check(&request, &decision, self.sent, id, &mut expected)?;
        self.query.body = Some(created.into());
        match exists {
            true if decision.change.is_empty() => {
                return Err(Cause::Forbidden
                    .because("this document exists, and no rule allows changing it"));
            }
            true => return Err(Refusal::not_found()),
            false => {}
        }
        // Should the document appear meanwhile, the backend must refuse rather than replace it.
        request.headers.remove(header::IF_MATCH);
        self.query.endpoint.operation = Operation::Replace(Existence::Absent);
        let verification = Verification::of(&request, self.collection.as_ref(), expected)?;
        let permit = create::permit(request, decision.read, self.query, None, self.collection)?;
        Ok(permit.verified(verification))
    }
}

/// Takes the id out of the body. Returns the id that the request names, and the body's if it is
/// another and only the stored document can tell whether they agree.
pub fn take_id(
    request: &RoutedRequest<'_>,
    sent: &mut Document,
) -> Result<(Option<Value>, Option<Value>), Refusal> {
    let sent = sent.shift_remove(request.id_field().as_str());
    let Some(segment) = &request.endpoint.id else {
        return Ok((sent, None));
    };
    let id = request.dialect.decode_id(segment, request.params)?;
    let is_same = |sent: &Value| {
        same(sent, &id) || (sent.to_string().trim_matches('"')).eq_ignore_ascii_case(segment)
    };
    match sent.filter(|sent| !is_same(sent)) {
        Some(_) if request.lookup_fields.is_empty() => Err(two_ids(request)),
        other => Ok((Some(id), other)),
    }
}

fn two_ids(request: &RoutedRequest<'_>) -> Refusal {
    let id = request.id_field();
    Cause::BadBody.because(format!(
        "`{id}` in the body differs from the id in the path"
    ))
}

/// The body to forward, where the backend's own filter makes the write safe in one step.
fn without_prefetch(
    request: &RoutedRequest<'_>,
    decision: &Decision,
    sent: &Document,
) -> Option<Document> {
    let [grant] = decision.change.grants.as_slice() else {
        return None;
    };
    let read_filter = decision.read.filter();
    let sees_what_it_writes = decision.read.is_empty()
        || read_filter.is_none()
        || read_filter == decision.change.filter();
    let applies = request.is_exact()
        && request.endpoint.operation == Operation::Update(Existence::Present)
        && decision.change.denies.is_empty()
        && sees_what_it_writes;
    applies.then(|| {
        bulk::check_for_any_document(request, grant, &decision.read, sent.clone())
            .ok()
            // Where a check rests on a stored value, its refusal must be told from a missing document.
            .filter(|update| {
                bulk::unchanged_checks(request, update, grant).is_ok_and(|it| it.is_empty())
            })
            .and_then(|update| update::render(request, update).ok())
    })?
}

/// The document that an update makes when it finds none.
fn upserted(sent: Document) -> Result<Document, Refusal> {
    let mut update = Update::parse(sent).map_err(update::malformed)?;
    for change in &mut update.changes {
        if matches!(
            change.operator,
            Operator::SetOnInsert | Operator::Min | Operator::Max
        ) {
            change.operator = Operator::Set;
        }
    }
    let (document, unknown) = update.apply(&Document::new());
    match unknown.first().map(FieldPath::as_str) {
        Some(field) => Err(Cause::Unenforceable.because(format!(
            "the gateway cannot tell what this upsert would store in `{field}`"
        ))),
        None => Ok(document),
    }
}

/// For a write or a delete of one document that has passed. The restriction in `query` is what the
/// document must still match when the backend writes it.
pub async fn permit(
    request: RoutedRequest<'_>,
    read: Access,
    mut query: DataRequest,
    edited: Option<Edited>,
    collection: Option<Arc<Collection>>,
) -> Result<Permit, Refusal> {
    if read.is_unrestricted() && query.restriction.is_none() && !request.may_get_joins() {
        return request.forward(query);
    }
    // Add the read filter, or the client's own filter could probe a document that it may not read.
    let may_not_match = !query.filters.is_empty();
    let readable = read.filter().filter(|_| may_not_match && !read.is_empty());
    let readable = probe::for_request(&request, collection.as_deref(), readable).await?;
    query.restriction = all_of(query.restriction.into_iter().chain(readable));

    // Nothing can be asked about a document that is gone, so only its id is shown.
    let read =
        match request.endpoint.operation == Operation::Delete && request.dialect.runs_app_code() {
            true => Access::of(FieldSet::only([request.id_field().clone()])),
            false => read,
        };
    let cap = (edited.as_ref()).map_or_else(FieldSet::all, |it| it.visible.clone());
    // With no prefetch, the backend updates only a document that the caller may also read.
    let is_update = matches!(request.endpoint.operation, Operation::Update(_));
    let quotable = (is_update && !read.is_empty() && !may_not_match).then(|| read.fields_always());
    let visible = CallerView::new(&request, read, OnUnreadable::IdOnly, cap);
    let shape = request.dialect.shape(request.endpoint.operation, None);
    let mut response = ResponseFilter::new(&request, Some(shape), visible, collection);
    (response.quotable, response.tells_version) = (quotable, !may_not_match);
    if let Some(edited) = edited {
        (response.quotable, response.is_pinned) = (Some(edited.quotable), true);
        if !may_not_match {
            // An app's 404 may be for the method, and so for no lost race.
            response.missing = Some(match request.dialect.runs_app_code() {
                true => Refusal::not_found,
                false => version::conflict,
            });
        }
    }
    Ok(request.forward(query)?.filtered(response))
}
