//! Writes to one document under a restriction: replace, update and upsert.

use std::sync::Arc;

use http::{Method, header};
use serde_json::Value;

use super::edit::{self, Edited};
use super::preserve::{self, Preserved};
use super::verify::Verification;
use super::{bulk, create, update, version};
use crate::dialect::{Existence, Operation, Query};
use crate::document::{Document, FieldPath, FieldSet, Operator, Update};
use crate::enforce::body::parsed::ParsedBody;
use crate::enforce::call::Call;
use crate::enforce::collection::backend::Backend;
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::Finding;
use crate::enforce::collection::prefetch::{Found, Prefetch, Stored};
use crate::enforce::collection::probe;
use crate::enforce::permit::{self, Fallback, Permit};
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
    let mut parsed = call.take_body().await?;
    let mut sent = parsed.take_document()?;
    sent.retain(|key, _| !call.traits().bookkeeping.contains(&key.as_str()));
    let (id, other_id) = take_id(&call, &mut sent)?;
    let mut write = Write {
        collection: Collection::of(&call, backend),
        query,
        parsed,
        sent,
        id,
        other_id,
    };

    if let Some(body) = without_lookup(&call, &decision, &write.sent) {
        let filter = decision.change.filter();
        let checked = Checked {
            filter: probe::for_request(&call, write.collection.as_deref(), filter).await?,
            query: write.query,
            edited: None,
            collection: write.collection,
        };
        write.parsed.json = body.into();
        return checked
            .permit(call.sending(write.parsed), decision.read)
            .await;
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
    query: Query,
    parsed: ParsedBody,
    /// The body, less `_id` and the backend's bookkeeping.
    sent: Document,
    id: Option<Value>,
    /// The body's `_id`, where the path may name the document by another field.
    other_id: Option<Value>,
}

impl Write {
    async fn modify(
        mut self,
        mut call: Call<'_>,
        decision: Decision,
        stored: &Stored,
    ) -> Result<Permit, Refusal> {
        let collection = self.collection.as_deref();
        let mut filter = decision
            .change
            .filter()
            .filter(|_| call.traits().exact_filters);
        filter = probe::for_request(&call, collection, filter).await?;
        filter = version::pin(&call, stored, filter)?;
        // This takes `$expr`, which a backend may forbid, and a dry run's could not evaluate.
        if let Some(collection) = collection.filter(|_| call.traits().exact_filters)
            && !matches!(collection.compares_bytes().await?, Finding::Unanswered(_))
        {
            filter = filter.map(|pinned| version::failing_on_another(&call, stored, pinned));
        }
        let edited = edit::check(&call, &decision, self.sent, stored)?;
        // Were a hidden id compared, the outcome would confirm a guess at it.
        let shown_id =
            (stored.document.get("_id")).filter(|_| edited.visible.covers(&FieldPath::id()));
        if (self.other_id).is_some_and(|sent| !shown_id.is_some_and(|id| same(&sent, id))) {
            return Err(two_ids());
        }
        let Preserved {
            mut body,
            is_update,
            fallbacks,
            expected,
        } = preserve::check(&call, collection, &decision, &edited, &stored.document).await?;
        if is_update {
            call.method = Method::PATCH;
        } else if call.endpoint.id.is_none() {
            body.extend(self.id.map(|id| ("_id".to_owned(), id)));
        }
        call.dialect
            .encode_existence(&mut self.query.rest, Existence::Present);

        let verification =
            Verification::of(&call, self.collection.as_ref(), Vec::from_iter(expected))?;
        let other_form = |(rejection, body)| {
            let target = permit::target(call.raw_path, &self.query.rest);
            let (method, headers) = (call.method.clone(), call.headers.clone());
            (
                Some(rejection),
                Permit::own(method, target, headers, Some(body)),
            )
        };
        let permits: Vec<_> = fallbacks.into_iter().map(other_form).collect();
        let fallback =
            (self.collection.clone().filter(|_| !permits.is_empty())).map(|collection| Fallback {
                collection,
                permits,
            });
        self.parsed.json = body.into();
        let checked = Checked {
            query: self.query,
            filter,
            edited: Some(edited),
            collection: self.collection,
        };
        let permit = checked
            .permit(call.sending(self.parsed), decision.read)
            .await?;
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
            return Err(two_ids());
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
            call.method = Method::PUT;
        }
        let (in_path, in_body) = if call.endpoint.id.is_some() {
            (self.id, None)
        } else {
            (None, self.id)
        };
        self.sent.extend(in_body.map(|id| ("_id".to_owned(), id)));
        let created = create::check(&call, &decision, self.sent, in_path.as_ref())?;
        self.parsed.json = created.document.into();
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
        call.dialect
            .encode_existence(&mut self.query.rest, Existence::Absent);
        let expected = Vec::from_iter(created.expected);
        let verification = Verification::of(&call, self.collection.as_ref(), expected)?;
        let call = call.sending(self.parsed);
        let permit = create::permit(call, decision.read, &self.query.rest, None, self.collection)?;
        Ok(permit.verified(verification))
    }
}

/// Takes `_id` out of the body. Returns the id that the request names, and the body's if it is
/// another and only the stored document can tell whether they agree.
fn take_id(
    call: &Call<'_>,
    sent: &mut Document,
) -> Result<(Option<Value>, Option<Value>), Refusal> {
    let in_path = call
        .endpoint
        .id
        .as_ref()
        .map(|segment| Ok((segment, call.dialect.id(segment, call.params)?)))
        .transpose()?;
    match (in_path, sent.shift_remove("_id")) {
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
                Some(_) if call.lookup_fields.is_empty() => Err(two_ids()),
                other => Ok((Some(id), other)),
            }
        }
    }
}

fn two_ids() -> Refusal {
    Cause::BadBody.because("`_id` in the body differs from the id in the path")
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
    let applies = call.traits().exact_filters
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
    pub query: Query,
    /// What the backend must still hold the document to.
    pub filter: Option<Value>,
    pub edited: Option<Edited>,
    pub collection: Option<Arc<Collection>>,
}

impl Checked {
    pub async fn permit(self, call: Call<'_>, read: Access) -> Result<Permit, Refusal> {
        if read.is_unrestricted() && self.filter.is_none() {
            let params = query::forwarded(&call, self.query, [])?;
            return call.with_query(&params);
        }
        // Whether a client's own condition matches would otherwise tell about an unreadable document.
        let may_not_match = !self.query.filters.is_empty();
        let readable = read.filter().filter(|_| may_not_match && !read.is_empty());
        let readable = probe::for_request(&call, self.collection.as_deref(), readable).await?;
        let params = query::forwarded(&call, self.query, [self.filter, readable])?;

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
        Ok(call.with_query(&params)?.filtered(screen))
    }
}
