//! Writes to all the documents that match a filter. The gateway sees none of them, so the filter
//! must leave out every document for which the write would not be allowed.

use std::collections::HashMap;

use super::reconcile::Rights;
use super::stamps::Stamps;
use super::{checks, edit, update};
use crate::dialect::DataRequest;
use crate::document::{Document, FieldSet, Operator, Reading, Shape, Update, Verdict, all_of};
use crate::enforce::collection::{Backend, Collection, probe};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::{CallerView, OnUnreadable, ResponseFilter};
use crate::policy::{Access, Condition, Decision, Grant, any_but};
use crate::refusal::{Cause, Refusal};

pub async fn update(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let mut query = query::check(&request, &decision.read)?;
    let sent = request.take_document().await?;
    let grants = &decision.change.grants;
    let last = grants.last().ok_or_else(edit::loses_ownership)?;
    if grants.iter().any(|grant| grant.stamps != last.stamps) {
        return Err(Cause::Unenforceable
            .because("different stamps apply to different documents; update them by id"));
    }

    let stamps = Stamps::of([last], request.dialect, &sent)?;
    let asked = update::parse(&request, sent.clone(), &stamps)?;
    let mut stamped = asked.clone();
    stamps.apply_to(&mut stamped)?;

    let change = without_checks(&request, &stamped, decision.change)?;
    let Access { grants, denies } = &change;
    let last = grants.last().ok_or_else(edit::loses_ownership)?;
    // Grants on the same documents add up.
    let by_filter: HashMap<_, _> = change.fields_by_filter().collect();
    let fields = |grant: &Grant| {
        let filters = [None, grant.documents.as_ref().map(Condition::json)];
        FieldSet::union_of(filters.iter().filter_map(|it| by_filter.get(it).cloned()))
    };
    // What the caller sees is the same for all grants, so it is checked with one of them, below.
    let allows = |grant: &&Grant| {
        check_changes(&request, &asked, &FieldSet::all(), &fields(grant)).is_ok()
            && keeps_owner(&request, &stamped, grant)
    };
    let allowing = Vec::from_iter(grants.iter().filter(allows));
    let one = allowing.first().unwrap_or(&last);
    let one = Grant {
        fields: fields(one),
        ..Grant::clone(one)
    };
    let update = check_for_any_document(&request, &one, &decision.read, sent)?;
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
        filter.is_some() || (!decision.read.is_empty() && decision.read.has_condition());
    if is_filtered
        && !request
            .dialect
            .filtering()
            .is_some_and(|it| it.on_bulk_delete)
    {
        return Err(Cause::Unenforceable.because("this backend would delete the whole collection whatever the filter; delete documents by id"));
    }
    let mut query = query::check(&request, &decision.read)?;
    if let Some(collection) = Collection::of(&request, backend) {
        collection.refuse_aliases(&query, &decision.read).await?;
    }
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
    let stamps = Stamps::of([grant], request.dialect, &sent)?;
    let mut update = update::parse(request, sent, &stamps)?;
    // The change must be safe for each set of fields that a document could show.
    let (least, most) = (read.fields_always(), read.fields_ever());
    let denied = read
        .denies
        .iter()
        .map(|deny| most.minus(&deny.fields))
        .filter(|rest| !rest.is_none());
    let mut views = Vec::from_iter(
        (read.grants.iter().map(|grant| least.union(&grant.fields)))
            .chain(denied)
            .chain([least.clone(), most.clone()]),
    );
    views.dedup();
    for visible in &views {
        check_changes(request, &update, visible, &grant.fields)?;
    }
    stamps.apply_to(&mut update)?;
    match keeps_owner(request, &update, grant) {
        true => Ok(update),
        false => Err(edit::loses_ownership()),
    }
}

fn check_changes(
    request: &RoutedRequest<'_>,
    update: &Update,
    visible: &FieldSet,
    writable: &FieldSet,
) -> Result<(), Refusal> {
    let rights = Rights { visible, writable };
    (update.changes.iter())
        .try_for_each(|change| update::check_for_any_document(request, change, rights))
}

/// Drops the grants whose checks the update fails. A check that it leaves alone becomes part of the filter.
fn without_checks(
    request: &RoutedRequest<'_>,
    update: &Update,
    mut change: Access,
) -> Result<Access, Refusal> {
    let mut failed = None;
    change
        .grants
        .retain_mut(|grant| match unchanged_checks(request, update, grant) {
            Ok(unchanged) => {
                if !unchanged.is_empty() {
                    let clauses = grant
                        .documents
                        .iter()
                        .chain(unchanged)
                        .map(|it| it.json().clone());
                    grant.documents =
                        all_of(clauses).and_then(|it| Condition::typed(it, request.types));
                }
                true
            }
            Err(refusal) => {
                failed = Some(refusal);
                false
            }
        });
    failed
        .filter(|_| change.grants.is_empty())
        .map_or(Ok(change), Err)
}

/// The grant's checks that the update leaves alone, if the others hold whatever a document had.
pub fn unchanged_checks<'a>(
    request: &RoutedRequest<'_>,
    update: &Update,
    grant: &'a Grant,
) -> Result<Vec<&'a Condition>, Refusal> {
    checks::after_write(grant, request.dialect.typing(), |check, reading| {
        outcome(update, check, reading)
    })
}

/// Whether the conditions that tie a document to the caller still hold afterwards.
fn keeps_owner(request: &RoutedRequest<'_>, update: &Update, grant: &Grant) -> bool {
    (grant.ownership.iter()).all(|it| {
        outcome(update, it, request.dialect.typing().incoming()).is_none_or(|it| it == Verdict::Yes)
    })
}

/// Whether a condition holds afterwards in any document; `None` if the update leaves all that it tests alone.
fn outcome(update: &Update, condition: &Condition, reading: Reading) -> Option<Verdict> {
    let roots = touches(update, condition).then(|| condition.roots())?;
    let whole_fields = update.changes.iter().filter(|change| {
        change.operator == Operator::Set
            && change.path.parent().is_none()
            && roots.covers(&change.path)
    });
    let known: Document = (whole_fields.clone())
        .map(|change| (change.path.to_string(), change.operand.clone()))
        .collect();
    let known_fields = FieldSet::only(whole_fields.map(|change| change.path.clone()));
    Some(match roots.minus(&known_fields).is_none() {
        true => condition.test(&known, reading),
        false => Verdict::Unknown,
    })
}

fn touches(update: &Update, condition: &Condition) -> bool {
    condition.may_depend_on(update.changes.iter().flat_map(|change| change.paths()))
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
