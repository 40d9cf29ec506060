//! Writes to one document under a limit: replace, update, upsert and delete.

use http::{Method, header};
use serde_json::{Value, json};

use super::edit::{self, Edited};
use super::headers::lists_etag;
use super::lookup::{self, Backend, Found, Stored};
use super::name::Name;
use super::reconcile::same;
use super::screen::Screen;
use super::submission::Submission;
use super::visible::{Stranger, Visible};
use super::{Call, Permit, bulk, create, query, update};
use crate::dialect::{Existence, Operation, Query, Versions};
use crate::document::{Document, FieldPath, FieldSet, Operator, Syntax, Update};
use crate::policy::{Access, Decision, all_of};
use crate::refusal::{Cause, Refusal};

pub(super) async fn write(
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
    let mut submission = call.take_submission().await?;
    let mut sent = submission.take_document()?;
    sent.retain(|key, _| !call.traits().bookkeeping.contains(&key.as_str()));
    let (id, other_id) = take_id(&call, &mut sent)?;
    let mut write = Write {
        query,
        submission,
        sent,
        id,
        other_id,
    };

    if let Some(body) = without_lookup(&call, &decision, &write.sent) {
        let filter = decision.change.filter();
        write.submission.json = body.into();
        return permit(
            call.sending(write.submission),
            decision.read,
            write.query,
            filter,
            None,
        );
    }
    let lock = backend.locks().hold(&call).await;
    let found = match (&write.id, &call.endpoint.id) {
        _ if existence == Existence::Absent => Found::Nothing,
        (_, Some(_)) => lookup::by_path(&call, &decision.read, backend).await?,
        (Some(id), None) => lookup::by_id(&call, id, backend).await?,
        (None, None) => Found::Nothing,
    };
    let permit = match found {
        Found::Document(stored) if is_covered(&call, &decision.change, &stored) => {
            write.modify(call, decision, &stored)
        }
        _ if existence == Existence::Present => Err(Refusal::not_found()),
        found => write.create(call, decision, !matches!(found, Found::Nothing)),
    };
    Ok(permit?.holding(lock))
}

pub(super) async fn delete(
    call: Call<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let query = query::check(&call, &decision.read)?;
    let (call, filter) = (call.without_body(), decision.change.filter());
    let is_free = filter.is_none() && Name::in_doubt(&call, &decision.read).is_none();
    if is_free || (call.traits().exact_filters && call.endpoint.stored_under.is_none()) {
        return permit(call, decision.read, query, filter, None);
    }
    let lock = backend.locks().hold(&call).await;
    let stored = lookup::by_path(&call, &decision.read, backend)
        .await?
        .document();
    let stored = stored
        .filter(|stored| is_covered(&call, &decision.change, stored))
        .ok_or_else(Refusal::not_found)?;
    let pinned = pin(&call, &stored, filter)?;
    Ok(permit(call, decision.read, query, pinned, None)?.holding(lock))
}

struct Write {
    query: Query,
    submission: Submission,
    /// The body, less `_id` and the backend's bookkeeping.
    sent: Document,
    id: Option<Value>,
    /// The body's `_id`, where the path may name the document by another field.
    other_id: Option<Value>,
}

impl Write {
    fn modify(
        mut self,
        call: Call<'_>,
        decision: Decision,
        stored: &Stored,
    ) -> Result<Permit, Refusal> {
        let pinned = pin(&call, stored, decision.change.filter())?;
        let mut edited = edit::check(&call, &decision, self.sent, &stored.document)?;
        // Were a hidden id compared, the outcome would confirm a guess at it.
        let shown_id =
            (stored.document.get("_id")).filter(|_| edited.visible.covers(&FieldPath::id()));
        if (self.other_id).is_some_and(|sent| !shown_id.is_some_and(|id| same(&sent, id))) {
            return Err(two_ids());
        }
        if call.traits().syntax == Syntax::Strict && edited.body.values().any(holds_non_finite) {
            return Err(Cause::Unenforceable
                .because("this write would have to carry a NaN or an Infinity, which JSON lacks"));
        }
        if call.endpoint.id.is_none() {
            edited.body.extend(self.id.map(|id| ("_id".to_owned(), id)));
        }
        call.dialect
            .say_existence(&mut self.query.rest, Existence::Present);
        self.submission.json = std::mem::take(&mut edited.body).into();
        permit(
            call.sending(self.submission),
            decision.read,
            self.query,
            pinned,
            Some(edited),
        )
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
        self.submission.json =
            create::check(&call, &decision.create, self.sent, in_path.as_ref())?.into();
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
            .say_existence(&mut self.query.rest, Existence::Absent);
        create::permit(
            call.sending(self.submission),
            decision.read,
            &self.query.rest,
            None,
        )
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

/// The parser wraps them in extended JSON, which a backend of plain JSON would store as an object.
fn holds_non_finite(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_non_finite),
        Value::Object(object) => match object.get("$numberDouble").and_then(Value::as_str) {
            Some("NaN" | "Infinity" | "-Infinity") => true,
            _ => object.values().any(holds_non_finite),
        },
        _ => false,
    }
}

fn is_covered(call: &Call<'_>, change: &Access, stored: &Stored) -> bool {
    change
        .fields_in(&stored.document, call.traits().stored)
        .is_some()
}

/// Ties the write to the version that was checked. Returns the filter to send with it.
fn pin(call: &Call<'_>, stored: &Stored, filter: Option<Value>) -> Result<Option<Value>, Refusal> {
    match (
        call.traits().versions,
        call.headers.get(header::IF_MATCH),
        &stored.etag,
    ) {
        (Versions::InFilter(field), ..) => {
            let version = json!({field: {"$eq": stored.document.get(field)}});
            Ok(all_of(filter.into_iter().chain([version])))
        }
        (Versions::IfMatch, Some(wanted), Some(etag))
            if wanted.as_bytes().contains(&b',') || !lists_etag(wanted, etag) =>
        {
            Err(Cause::PreconditionFailed
                .because("If-Match does not name the document's current version"))
        }
        _ => Ok(None),
    }
}

fn permit(
    call: Call<'_>,
    read: Access,
    query: Query,
    filter: Option<Value>,
    edited: Option<Edited>,
) -> Result<Permit, Refusal> {
    // Whether a client's own condition matches would otherwise tell about an unreadable document.
    let readable = read
        .filter()
        .filter(|_| !query.filters.is_empty() && !read.is_empty());
    let may_not_match = !query.filters.is_empty();
    if read.is_unlimited() && filter.is_none() {
        let params = query::forwarded(&call, query, [])?;
        return call.with_query(&params);
    }
    let params = query::forwarded(&call, query, [filter, readable])?;
    let cap = edited
        .as_ref()
        .map_or_else(FieldSet::all, |edited| edited.visible.clone());
    let shape = call.dialect.shape(call.endpoint.operation, None);
    let mut screen = Screen::new(
        &call,
        Some(shape),
        Visible::new(&call, read, Stranger::IdOnly, cap),
    );
    if let Some(edited) = edited {
        screen = screen.quoting(edited.quotable);
        if !may_not_match {
            screen = screen.missing_means(|| {
                Cause::Conflict.because(
                    "the document changed while the write was being checked; send it again",
                )
            });
        }
    }
    Ok(call.with_query(&params)?.screened(screen))
}
