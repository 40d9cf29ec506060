//! Writes to all the documents that match a filter. The gateway sees none of them, so the filter
//! must leave out every document for which the write would not be allowed.

use super::reconcile::Rights;
use super::stamps::Stamps;
use super::{edit, update};
use crate::dialect::DataRequest;
use crate::document::{Document, FieldSet, Operator, Shape, Update, Verdict, all_of};
use crate::enforce::collection::{Backend, Collection, probe};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::policy::{Access, Condition, Decision, Grant, any_but, fields_of};
use crate::refusal::{Cause, Refusal};

pub async fn update(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let mut query = query::check(&request, &decision.read)?;
    let sent = request.take_document().await?;
    let Access { grants, denies } = &decision.change;
    if grants.iter().any(|grant| {
        grants
            .first()
            .is_some_and(|first| first.stamps != grant.stamps)
    }) {
        return Err(Cause::Unenforceable
            .because("different stamps apply to different documents; update them by id"));
    }

    let mut update = Err(edit::loses_ownership());
    let mut allowing = Vec::new();
    for grant in grants {
        // Grants on the same documents add up.
        let alike = grants
            .iter()
            .filter(|other| other.documents.is_none() || other.documents == grant.documents);
        let checked = check_for_any_document(
            &request,
            &Grant {
                fields: fields_of(alike),
                ..grant.clone()
            },
            &decision.read,
            sent.clone(),
        );
        allowing.extend(checked.is_ok().then_some(grant));
        update = update.or(checked);
    }
    let update = update?;
    if update.changes.is_empty() {
        return Err(Cause::BadBody.because("the update changes no field"));
    }

    let written = |deny: &&Grant| {
        update
            .changes
            .iter()
            .flat_map(|change| change.paths())
            .find(|path| deny.fields.touches(path))
    };
    let denying: Vec<&Grant> = denies
        .iter()
        .filter(|deny| written(deny).is_some())
        .collect();
    if let Some(field) = denying
        .iter()
        .filter(|deny| deny.documents.is_none())
        .find_map(written)
    {
        return Err(super::reconcile::unwritable(field.as_str()));
    }
    let may_come_to_apply = |deny: &&Grant| {
        !deny.ownership.is_empty()
            && deny
                .documents
                .as_ref()
                .is_some_and(|filter| touches(&update, filter))
    };
    if denying.iter().any(may_come_to_apply) {
        return Err(edit::loses_ownership());
    }
    let filter = any_but(allowing.into_iter(), denying.into_iter());
    let visible = decision.read.fields_always();
    let counts = request.dialect.bulk_shape(
        update
            .changes
            .iter()
            .all(|change| visible.covers(&change.path)),
    );
    query.body = Some(update::render(&request, update)?.into());
    query.restriction = filter;
    permit(request, decision.read, query, counts, backend).await
}

pub async fn delete(
    request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let filter = decision.change.filter();
    let is_filtered =
        filter.is_some() || (!decision.read.is_empty() && decision.read.condition().is_some());
    if is_filtered
        && !request
            .dialect
            .filtering()
            .is_some_and(|it| it.on_bulk_delete)
    {
        return Err(Cause::Unenforceable.because("this backend would delete the whole collection whatever the filter; delete documents by id"));
    }
    let mut query = query::check(&request, &decision.read)?;
    let counts = request.dialect.bulk_shape(true);
    query.restriction = filter;
    let request = request.without_body();
    permit(request, decision.read, query, counts, backend).await
}

/// The stamped update, if one grant allows it on every document that the grant covers.
pub fn check_for_any_document(
    request: &RoutedRequest<'_>,
    grant: &Grant,
    read: &Access,
    sent: Document,
) -> Result<Update, Refusal> {
    let stamps = Stamps::of([grant], request.dialect)?;
    let mut update = update::parse(request, sent, &stamps)?;
    // The change must be safe for each set of fields that a document could show.
    let (least, most) = (read.fields_always(), read.fields_ever());
    let denied = read
        .denies
        .iter()
        .map(|deny| most.minus(&deny.fields))
        .filter(|rest| !rest.is_none());
    for visible in read
        .grants
        .iter()
        .map(|grant| least.union(&grant.fields))
        .chain(denied)
        .chain([least.clone(), most.clone()])
    {
        let rights = Rights {
            visible: &visible,
            writable: &grant.fields,
        };
        update
            .changes
            .iter()
            .try_for_each(|change| update::check_for_any_document(request, change, rights))?;
    }
    stamps.apply_to(&mut update)?;

    let whole_fields = update
        .changes
        .iter()
        .filter(|change| change.operator == Operator::Set && change.path.parent().is_none());
    let known: Document = whole_fields
        .clone()
        .map(|change| (change.path.to_string(), change.operand.clone()))
        .collect();
    let known_fields = FieldSet::only(whole_fields.map(|change| change.path.clone()));
    let still_holds = |condition: &Condition| {
        !touches(&update, condition)
            || (condition.roots().minus(&known_fields).is_none()
                && condition.test(&known, request.dialect.typing().incoming()) == Verdict::Yes)
    };
    if grant.ownership.iter().all(still_holds) {
        Ok(update)
    } else {
        Err(edit::loses_ownership())
    }
}

fn touches(update: &Update, condition: &Condition) -> bool {
    update
        .changes
        .iter()
        .flat_map(|change| change.paths())
        .any(|path| condition.may_depend_on(&path))
}

async fn permit(
    request: RoutedRequest<'_>,
    read: Access,
    mut query: DataRequest,
    counts: &'static Shape,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let filter = query.restriction.take();
    // The counts in the answer must not tell of documents that the caller cannot read.
    let readable = read
        .filter()
        .filter(|readable| !read.is_empty() && Some(readable) != filter.as_ref());
    let filter = all_of(filter.into_iter().chain(readable));
    let collection = Collection::of(&request, backend);
    query.restriction = probe::for_request(&request, collection.as_deref(), filter).await?;
    let visible = CallerView::new(&request, read, OnUnreadable::IdOnly, FieldSet::all());
    let response_filter = ResponseFilter::new(&request, Some(counts), visible, None);
    Ok(request.forward(query)?.filtered(response_filter))
}
