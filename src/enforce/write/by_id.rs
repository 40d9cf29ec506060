//! Writes to one document under a restriction: replace, update and upsert.

use std::sync::Arc;

use http::header;
use serde_json::Value;

use super::edit::{self, Edited};
use super::preserve::{self, Preserved};
use super::verify::Verification;
use super::{bulk, create, update};
use crate::dialect::{DataRequest, Existence, Operation};
use crate::document::{Document, FieldPath, FieldSet, Operator, Update, all_of};
use crate::enforce::call::Call;
use crate::enforce::collection::backend::Backend;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::Finding;
use crate::enforce::collection::fallback::Fallback;
use crate::enforce::collection::prefetch::{Found, Prefetch, Stored};
use crate::enforce::collection::{probe, version};
use crate::enforce::permit::Permit;
use crate::enforce::query;
use crate::enforce::response::filter::ResponseFilter;
use crate::enforce::response::visible::{Stranger, Visible};
use crate::enforce::values::same;
use crate::policy::{Access, Decision};
use crate::refusal::{Cause, Refusal};

pub async fn write(
    mut call: Call<'_>,
    decision: Decision,
    existence: Existence,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    if call.endpoint.stored_under.is_some() {
        return Err(
            Cause::Unenforceable.because("a stored file cannot be changed while limits apply")
        );
    }
    let query = query::check(&call, &decision.read)?;
    let mut sent = call.take_document().await?;
    sent.retain(|key, _| !call.dialect.fields().is_bookkeeping(key));
    let (id, other_id) = take_id(&call, &mut sent)?;
    let mut write = Write {
        collection: Collection::of(&call, backend),
        query,
        sent,
        id,
        other_id,
    };

    if let Some(body) = without_lookup(&call, &decision, &write.sent) {
        write.query.body = Some(body.into());
        let filter = decision.change.filter();
        let checked = Checked {
            filter: probe::for_request(&call, write.collection.as_deref(), filter).await?,
            query: write.query,
            edited: None,
            collection: write.collection,
        };
        return checked.permit(call, decision.read).await;
    }
    let lock = backend.locks().hold(&call).await;
    let lookup = Prefetch {
        call: &call,
        backend,
        collection: write.collection.as_deref(),
        read: &decision.read,
        wanted: &decision.change,
    };
    let found = match (&write.id, &call.endpoint.id) {
        _ if existence == Existence::Absent => Found::Nothing,
        (_, Some(_)) => lookup.by_path().await?,
        (Some(id), None) => lookup.by_id(id).await?,
        (None, None) => Found::Nothing,
    };
    let permit = match found {
        Found::Document(stored) => write.modify(call, decision, &stored).await,
        _ if existence == Existence::Present => Err(Refusal::not_found()),
        found => write.create(call, decision, !matches!(found, Found::Nothing)),
    };
    Ok(permit?.holding(Some(lock)))
}

struct Write {
    collection: Option<Arc<Collection>>,
    query: DataRequest,
    /// The body, less the id and the backend's bookkeeping.
    sent: Document,
    id: Option<Value>,
    /// The body's id, where the path may name the document by another field.
    other_id: Option<Value>,
}

impl Write {
    async fn modify(
        mut self,
        call: Call<'_>,
        decision: Decision,
        stored: &Stored,
    ) -> Result<Permit, Refusal> {
        let collection = self.collection.as_deref();
        let mut filter = decision.change.filter().filter(|_| call.is_exact());
        filter = probe::for_request(&call, collection, filter).await?;
        filter = version::pin(&call, stored, filter)?;
        // This takes `$expr`, which a backend may forbid, and a dry run's could not evaluate.
        if let Some(collection) = collection.filter(|_| call.is_exact())
            && !matches!(collection.compares_bytes().await?, Finding::Unanswered(_))
        {
            filter = filter.map(|pinned| version::failing_on_another(&call, stored, pinned));
        }
        let edited = edit::check(&call, &decision, self.sent, stored)?;
        // Were a hidden id compared, the outcome would confirm a guess at it.
        let id_field = call.id_field();
        let shown_id =
            (stored.document.get(id_field.as_str())).filter(|_| edited.visible.covers(id_field));
        if (self.other_id).is_some_and(|sent| !shown_id.is_some_and(|id| same(&sent, id))) {
            return Err(two_ids(&call));
        }
        let Preserved {
            mut body,
            is_update,
            fallbacks,
            expected,
        } = preserve::check(&call, collection, &decision, &edited, &stored.document).await?;
        let replaces = !is_update && matches!(call.endpoint.operation, Operation::Replace(_));
        self.query.endpoint.operation = match replaces {
            true => Operation::Replace(Existence::Present),
            false => Operation::Update(Existence::Present),
        };
        if !is_update && call.endpoint.id.is_none() {
            body.extend(self.id.map(|id| (id_field.to_string(), id)));
        }

        let verification =
            Verification::of(&call, self.collection.as_ref(), Vec::from_iter(expected))?;
        let mut permits = Vec::new();
        for (rejection, body) in fallbacks {
            let other_form = DataRequest {
                body: Some(body.into()),
                ..self.query.clone()
            };
            permits.push((Some(rejection), call.fallback(other_form)?));
        }
        let fallback =
            (self.collection.clone().filter(|_| !permits.is_empty())).map(|collection| Fallback {
                collection,
                permits,
            });
        self.query.body = Some(body.into());
        let checked = Checked {
            query: self.query,
            filter,
            edited: Some(edited),
            collection: self.collection,
        };
        let permit = checked.permit(call, decision.read).await?;
        Ok(permit.falling_back(fallback).verified(verification))
    }

    /// A document outside the caller's filter is refused just as its creation would be, or later.
    fn create(
        mut self,
        mut call: Call<'_>,
        decision: Decision,
        exists: bool,
    ) -> Result<Permit, Refusal> {
        if self.other_id.is_some() {
            return Err(two_ids(&call));
        }
        if decision.create.is_empty() {
            let may_hide = decision.change.condition().is_some();
            return Err(if may_hide {
                Refusal::not_found()
            } else {
                Cause::Forbidden.because("no rule allows creating this document")
            });
        }
        if matches!(call.endpoint.operation, Operation::Update(_)) {
            self.sent = upserted(self.sent)?;
        }
        let (in_path, in_body) = if call.endpoint.id.is_some() {
            (self.id, None)
        } else {
            (None, self.id)
        };
        self.sent
            .extend(in_body.map(|id| (call.id_field().to_string(), id)));
        let created = create::check(&call, &decision, self.sent, in_path.as_ref())?;
        self.query.body = Some(created.document.into());
        match exists {
            true if decision.change.is_empty() => {
                return Err(Cause::Forbidden
                    .because("this document exists, and no rule allows changing it"));
            }
            true => return Err(Refusal::not_found()),
            false => {}
        }
        // Should the document appear meanwhile, the backend must refuse rather than replace it.
        call.headers.remove(header::IF_MATCH);
        self.query.endpoint.operation = Operation::Replace(Existence::Absent);
        let expected = Vec::from_iter(created.expected);
        let verification = Verification::of(&call, self.collection.as_ref(), expected)?;
        let permit = create::permit(call, decision.read, self.query, None, self.collection)?;
        Ok(permit.verified(verification))
    }
}

/// Takes the id out of the body. Returns the id that the request names, and the body's if it is
/// another and only the stored document can tell whether they agree.
fn take_id(
    call: &Call<'_>,
    sent: &mut Document,
) -> Result<(Option<Value>, Option<Value>), Refusal> {
    let in_path = call
        .endpoint
        .id
        .as_ref()
        .map(|segment| Ok((segment, call.dialect.decode_id(segment, call.params)?)))
        .transpose()?;
    match (in_path, sent.shift_remove(call.id_field().as_str())) {
        (None, id) => Ok((id, None)),
        (Some((segment, id)), sent) => {
            let is_same = |sent: &Value| {
                same(sent, &id)
                    || sent
                        .to_string()
                        .trim_matches('"')
                        .eq_ignore_ascii_case(segment)
            };
            match sent.filter(|sent| !is_same(sent)) {
                Some(_) if call.lookup_fields.is_empty() => Err(two_ids(call)),
                other => Ok((Some(id), other)),
            }
        }
    }
}

fn two_ids(call: &Call<'_>) -> Refusal {
    let id = call.id_field();
    Cause::BadBody.because(format!(
        "`{id}` in the body differs from the id in the path"
    ))
}

/// The body to forward, where the backend's own filter makes the write safe in one step.
fn without_lookup(call: &Call<'_>, decision: &Decision, sent: &Document) -> Option<Document> {
    let [grant] = decision.change.grants.as_slice() else {
        return None;
    };
    let read_filter = decision.read.filter();
    let sees_what_it_writes = decision.read.is_empty()
        || read_filter.is_none()
        || read_filter == decision.change.filter();
    let applies = call.is_exact()
        && call.endpoint.operation == Operation::Update(Existence::Present)
        && decision.change.denies.is_empty()
        && sees_what_it_writes;
    applies.then(|| {
        bulk::check_unseen(call, grant, &decision.read, sent.clone())
            .ok()
            .and_then(|update| update::render(call, update).ok())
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

/// A write or a delete of one document that has passed.
pub struct Checked {
    pub query: DataRequest,
    /// What the backend must still hold the document to.
    pub filter: Option<Value>,
    pub edited: Option<Edited>,
    pub collection: Option<Arc<Collection>>,
}

impl Checked {
    pub async fn permit(mut self, call: Call<'_>, read: Access) -> Result<Permit, Refusal> {
        if read.is_unrestricted() && self.filter.is_none() {
            return call.forward(self.query);
        }
        // Whether a client's own condition matches would otherwise tell about an unreadable document.
        let may_not_match = !self.query.filters.is_empty();
        let readable = read.filter().filter(|_| may_not_match && !read.is_empty());
        let readable = probe::for_request(&call, self.collection.as_deref(), readable).await?;
        self.query.restriction = all_of(self.filter.into_iter().chain(readable));

        let cap = (self.edited.as_ref()).map_or_else(FieldSet::all, |it| it.visible.clone());
        let visible = Visible::new(&call, read, Stranger::IdOnly, cap);
        let shape = call.dialect.shape(call.endpoint.operation, None);
        let mut screen =
            ResponseFilter::new(&call, Some(shape), visible).inspecting(self.collection);
        if let Some(edited) = self.edited {
            screen = screen.quoting(edited.quotable).pinned();
            if !may_not_match {
                screen = screen.missing_means(version::conflict);
            }
        }
        Ok(call.forward(self.query)?.filtered(screen))
    }
}
