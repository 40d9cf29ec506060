//! Checks creates under a restriction.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use serde_json::{Value, json};

use super::expected::ExpectedWrite;
use super::reconcile::require_writable;
use super::stamps::Stamps;
use super::verify::Verification;
use super::{ambiguous, checks, update, upload};
use crate::dialect::{DataRequest, Operation};
use crate::document::{Document, FieldPath, FieldSet, Verdict, all_of, is_position, root_of};
use crate::enforce::body::format::not_documents;
use crate::enforce::collection::{Backend, Collection};
use crate::enforce::permit::Permit;
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::enforce::{query, sub_resource};
use crate::policy::{Access, Condition, Decision, Grant, any_but, fields_of};
use crate::refusal::{Breach, Cause, Refusal};

pub async fn insert(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let mut query = query::check(&request, &decision.read)?;
    let is_exact = request.is_exact();
    let collection = (!is_exact)
        .then(|| Collection::of(&request, backend))
        .flatten();
    if request.is_upload() && decision.create.is_unrestricted() && !request.body_was_read() {
        return permit(request, decision.read, query, None, collection);
    }

    let body = request.take_body().await?;
    let mut expected = Vec::new();
    let mut check = |value: Value| match value {
        Value::Object(sent) => {
            check(&request, &decision, sent, None, &mut expected).map(Value::Object)
        }
        _ => Err(not_documents()),
    };
    let batch = body.as_array().map(Vec::len);
    // RESTHeart would store one empty document, which no check has seen.
    if is_exact && batch == Some(0) {
        return Err(Cause::BadBody.because("the list is empty; send at least one document"));
    }
    let body = match body {
        Value::Array(documents) => documents.into_iter().map(check).collect::<Result<_, _>>()?,
        document => check(document)?,
    };
    if let Some(id) = request
        .endpoint
        .stored_under
        .and(body.get(request.id_field().as_str()))
        && let Some(bucket) = Collection::of(&request, backend)
    {
        Box::pin(upload::require_free_id(&bucket, id)).await?;
        let is_it = json!({request.id_field().as_str(): {"$eq": id}});
        upload::require_at_end(&mut request, Some(bucket), is_it, false);
    }
    let verification = Verification::of(&request, collection.as_ref(), expected)?;
    query.body = Some(body);
    let permit = permit(request, decision.read, query, batch, collection)?;
    Ok(permit.verified(verification))
}

pub fn permit(
    request: RoutedRequest<'_>,
    read: Access,
    mut query: DataRequest,
    batch: Option<usize>,
    collection: Option<Arc<Collection>>,
) -> Result<Permit, Refusal> {
    // A filter has no bearing on a new document.
    query.filters.clear();
    if read.is_unrestricted() && !request.may_get_joins() {
        return request.forward(query);
    }
    let visible = CallerView::new(&request, read, OnUnreadable::IdOnly, FieldSet::all());
    let shape = request.dialect.shape(Operation::Insert, batch);
    let mut response = ResponseFilter::new(&request, Some(shape), visible, collection);
    response.quotable = Some(FieldSet::all());
    Ok(request.forward(query)?.filtered(response))
}

/// Returns the stamped document. `id` is the one that the path gives it. Adds to `expected` unless
/// the backend stores what it is sent.
pub fn check(
    request: &RoutedRequest<'_>,
    decision: &Decision,
    mut sent: Document,
    id: Option<&Value>,
    expected: &mut Vec<ExpectedWrite>,
) -> Result<Document, Refusal> {
    sub_resource::add_values(request, &mut sent);
    let (create, id_key) = (&decision.create, request.id_field().as_str());
    let reading = request.dialect.typing().incoming();
    // What the filters will find in the database.
    let as_stored = |document: &Document| {
        let mut stored = match request.endpoint.stored_under {
            Some(field) => {
                // An id among a file's metadata becomes the file's own.
                let mut metadata = document.clone();
                let id = metadata
                    .shift_remove(id_key)
                    .map(|id| (id_key.to_owned(), id));
                Document::from_iter(id.into_iter().chain([(field.to_owned(), metadata.into())]))
            }
            None => document.clone(),
        };
        stored.extend(id.map(|id| (id_key.to_owned(), id.clone())));
        stored
    };
    let stripped = |grants: &[&Grant], sent| {
        let stamps = Stamps::of(grants.iter().copied(), request.dialect, &sent)?;
        Ok::<_, Refusal>((update::document(request, sent, &stamps)?, stamps))
    };
    let stamped =
        |mut document, stamps: Stamps| stamps.apply(&mut document, None).map(|()| document);

    let (mut covering, mut failed_check) = (Vec::new(), None);
    // Many grants have the same stamps, and so test the same document.
    let mut drafts = HashMap::new();
    for grant in &create.grants {
        let covers = grant.documents.is_none() || {
            let draft = match drafts.entry(&grant.stamps) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let (own, stamps) = stripped(&[grant], sent.clone())?;
                    place.insert(as_stored(&stamped(own, stamps)?))
                }
            };
            let checked = checks::after_write(grant, request.dialect.typing(), |it, reading| {
                Some(it.test(draft, reading))
            });
            checked
                .map_err(|refusal| failed_check.get_or_insert(refusal))
                .is_ok()
                && grant.test(draft, reading) == Verdict::Yes
        };
        covering.extend(covers.then_some(grant));
    }
    drop(drafts);
    let (own, stamps) = stripped(&covering, sent)?;
    let covers_all = |grant: &&Grant| grant.documents.is_none() && grant.fields.is_all();
    let is_exact = request.is_exact();
    if is_exact && create.denies.is_empty() && covering.iter().any(covers_all) {
        return stamped(own, stamps);
    }
    let as_in_policy = stamps.as_in_policy();
    let document = stamped(own.clone(), stamps)?;
    sub_resource::require_values(request, &document)?;
    // One grant's stamp may have taken the document out of another's filter.
    let stored = as_stored(&document);
    let explained =
        |refusal| ambiguous::explain(request, refusal, ambiguous::conditions(create), &stored);
    covering.retain(|grant| grant.test(&stored, reading) == Verdict::Yes);
    let denied = create.denied_in(&(&stored, reading));
    if covering.is_empty() || denied.is_all() {
        let outside = Cause::Forbidden
            .because("this document is outside those that may be created")
            .with_breach(Breach::Filter);
        return Err(explained(failed_check.unwrap_or(outside)));
    }
    let writable = fields_of(covering.iter().copied()).minus(&denied);
    let (within, path) = (request.endpoint.stored_under)
        .map_or((&writable, ""), |field| (writable.child(field), field));
    let own = Value::Object(own);
    if own.as_object().is_some_and(|own| !own.is_empty()) {
        require_writable(within, path, &own).map_err(explained)?;
    }
    let Some(own) = own.as_object().filter(|_| !is_exact) else {
        return Ok(document);
    };

    let tested = create.paths_tested();
    ambiguous::refuse(request, own, &writable, &writable, &tested)?;
    let own = Value::Object(own.clone());
    let would_refuse = |deny: &&Grant| {
        let others = FieldSet::all().minus(&deny.fields);
        others.is_none() || require_writable(&others, "", &own).is_err()
    };
    let needed = (needed(&covering, &own).into_iter())
        .filter_map(|grant| Some(grant.documents.as_ref()?.json().clone()));
    let any = any_but(
        covering.iter().copied(),
        create.denies.iter().filter(would_refuse),
    );
    let filter = all_of(any.into_iter().chain(needed));
    expected.push(ExpectedWrite {
        sent: document.clone(),
        before: None,
        stamps: as_in_policy,
        filter: filter.and_then(|filter| Condition::typed(filter, request.types)),
        tested: tested.union(&decision.read.paths_tested()),
        writable,
        visible: decision.read.fields_always(),
        kept: Vec::new(),
        split: Vec::new(),
        removed: Vec::new(),
        is_merged: false,
        hides_method: false,
    });
    Ok(document)
}

/// The grants that the stored document must still match, as each alone allows one of its fields.
fn needed<'a>(covering: &[&'a Grant], body: &Value) -> Vec<&'a Grant> {
    if covering.len() < 2 {
        return Vec::new();
    }
    // A key such as `0` may be a position, and its members are then read as top-level fields.
    let keys = (body.as_object().into_iter().flat_map(Document::keys)).map(|key| {
        FieldPath::parse(key)
            .ok()
            .filter(|_| !is_position(key) && root_of(key) == key)
    });
    let sent = (keys.collect::<Option<Vec<_>>>()).map_or_else(FieldSet::all, FieldSet::only);
    let given = Vec::from_iter(covering.iter().map(|grant| grant.fields.intersect(&sent)));
    let (all, shared) = (
        FieldSet::union_of(given.clone()),
        FieldSet::overlap_of(given.clone()),
    );
    let falls_short = |fields: &FieldSet| require_writable(fields, "", body).is_err();
    let all_fall_short = falls_short(&all);
    let needed = covering.iter().zip(given).filter(|(_, given)| {
        let sole = given.minus(&shared);
        all_fall_short || (!sole.is_none() && falls_short(&all.minus(&sole)))
    });
    needed.map(|(grant, _)| *grant).collect()
}
