//! Settles the lookups that a decision needs.
//!
//! Where a request names the values that a lookup is compared with, only those are asked about. That
//! can never give too much: fewer values grant less, and where they would lift a deny, the decision
//! is restricted to the values that were asked about.

mod cache;
mod source;
mod values;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use smol_str::SmolStr;

pub use cache::{LookupActivity, LookupCache};
pub use source::LookupSource;

use super::identity_headers;
use super::inbound::RawRequest;
use super::route::Route;
use super::snapshot::Snapshot;
use super::upstreams::Upstreams;
use crate::dialect::Operation;
use crate::document::{FieldPath, LookupUse, LooseKey};
use crate::enforce::{LookupError, LookupQuery, NamedValues, RequestValues, RoutedRequest};
use crate::net::Client;
use crate::policy::{AccessRequest, Caller, Decision, LookupSets};
use crate::refusal::{Cause, Refusal};
use values::Values;

/// A set of up to this many values fits in any backend's URL.
const SHORT_SET: usize = 64;

pub(super) struct Resolver<'a, U> {
    pub snapshot: &'a Snapshot,
    pub request: &'a RawRequest,
    pub caller: &'a Caller,
    pub client: &'a Client,
    pub route: &'a Route<'a>,
    pub upstreams: &'a U,
}

/// What has been found out for one request.
#[derive(Default)]
pub(super) struct Settled {
    pub sets: LookupSets,
    /// The lookups that were asked only about some values.
    partial: Vec<(SmolStr, NamedValues)>,
}

impl Settled {
    pub(super) fn restrict(&self, decision: &mut Decision, request: &AccessRequest<'_>) {
        for (name, asked) in &self.partial {
            decision.restrict_to_values(name, (&asked.values, &asked.list_fields), request);
        }
    }
}

impl<U: Upstreams> Resolver<'_, U> {
    pub(super) async fn settle(
        &self,
        call: &mut RoutedRequest<'_>,
        decision: &Decision,
        settled: &mut Settled,
    ) -> Result<(), Refusal> {
        let mut request_values = None;
        for name in decision.lookup_names() {
            if settled.sets.has(name) {
                continue;
            }
            let failed = |error| self.refusal(name, decision, error);
            // With a short whole set, the document need not be fetched to see which values it has.
            if call.endpoint.id.is_some()
                && self.snapshot.lookups.was_short(self.set_of(name))
                && self.upstreams.is_live()
            {
                match self.whole(name).await {
                    Ok(values) if is_short(&values) => {
                        settled.sets.insert(name.clone(), values);
                        continue;
                    }
                    Ok(_) | Err(LookupError::TooLarge) => {}
                    Err(error) => return Err(failed(error)),
                }
            }
            let request_values = match &mut request_values {
                Some(known) => known,
                unread => unread.insert(self.read_request(call, decision).await?),
            };
            let uses = Vec::from_iter(decision.lookups().filter(|it| it.name == *name));
            let (values, asked) = match request_values.named(call, decision, &uses) {
                Some(named) => {
                    Box::pin(self.for_values(name, &uses, named, request_values.are_stored())).await
                }
                None => self.whole(name).await.map(|values| (values, None)),
            }
            .map_err(failed)?;
            settled.sets.insert(name.clone(), values);
            settled.partial.extend(asked.map(|it| (name.clone(), it)));
        }
        Ok(())
    }

    /// A stored document is fetched with the headers that the request itself will have.
    async fn read_request(
        &self,
        call: &mut RoutedRequest<'_>,
        decision: &Decision,
    ) -> Result<RequestValues, Refusal> {
        if call.endpoint.operation == Operation::List {
            return RequestValues::of_filter(call, decision);
        }
        let backend = self.upstreams.open(self.route, self.client, None);
        let backend = self.upstreams.knows_documents().then_some(&backend);
        let as_sent = call.headers.clone();
        identity_headers::set(
            &mut call.headers,
            self.caller,
            call.config,
            &self.snapshot.issuers,
        );
        let values = Box::pin(RequestValues::read(call, decision, backend)).await;
        call.headers = as_sent;
        values
    }

    async fn whole(&self, name: &str) -> Result<Values, LookupError> {
        let values = self.values(name, None).await;
        if self.upstreams.is_live() {
            (self.snapshot.lookups)
                .note_length(self.set_of(name), values.as_ref().is_ok_and(is_short));
        }
        values
    }

    /// Also returns what was asked about, unless the whole set is given.
    async fn for_values(
        &self,
        name: &str,
        uses: &[LookupUse],
        mut named: NamedValues,
        are_stored: bool,
    ) -> Result<(Values, Option<NamedValues>), LookupError> {
        let most = (self.snapshot.policy.lookup(name)).map_or(0, |it| it.max_values);
        named.is_partial |= named.values.len() > most;
        named.values.truncate(most);
        // A value could be stored in a spelling that a question misses, and that must not lift a deny.
        let is_negated = uses.iter().any(|it| it.is_negated);
        if !named.is_partial && !is_negated {
            match self.among(name, &mut named, most).await {
                Err(LookupError::Rejected(_) | LookupError::TooLarge) => {}
                values => return Ok((values?, Some(named))),
            }
        }
        let is_exact = named.open_fields.is_empty() && !named.is_partial;
        // Brackets cannot say that a document has no other values than those asked about.
        let needs_all = is_negated && self.route.upstream.config.dialect.has_filter_in_brackets();
        let is_sent = self.route.endpoint.operation != Operation::Insert;
        let part = match self.whole(name).await {
            Ok(all) if needs_all => return Ok((all, None)),
            Err(error) if needs_all && is_sent => return Err(error),
            Ok(Some(all)) if !is_short(&Some(Arc::clone(&all))) && (is_exact || are_stored) => {
                Ok(Some(Arc::new(only_among(&all, &named.values).collect())))
            }
            Err(LookupError::TooLarge) if named.open_fields.is_empty() => {
                self.values(name, Some(&named.values)).await
            }
            whole => return Ok((whole?, None)),
        };
        match part {
            // This cannot fail for a missing document, and a hidden one must get the same answer.
            Err(LookupError::Rejected(_) | LookupError::TooLarge) if are_stored => {
                crate::enforce::warn(format!(
                    "the lookup `{name}` could not be asked about a document's values, so that was answered as not found"
                ));
                Ok((Some(Arc::new(json!([]))), Some(NamedValues::default())))
            }
            part => Ok((part?, Some(named))),
        }
    }

    /// Adds to `named` the values that stand in a list beside one which the lookup does not have.
    async fn among(
        &self,
        name: &str,
        named: &mut NamedValues,
        most: usize,
    ) -> Result<Values, LookupError> {
        let Some(found) = self.values(name, Some(&named.values)).await? else {
            return Ok(None);
        };
        let found_keys = keys(found.as_array().into_iter().flatten());
        let is_found =
            |value: &&Value| LooseKey::of(value).is_some_and(|it| found_keys.contains(&it));
        let others = Vec::from_iter(named.values.iter().filter(|it| !is_found(it)).cloned());
        if others.is_empty() || !self.upstreams.knows_documents() {
            return Ok(Some(found));
        }
        let asked = named.values.len();
        for field in named.open_fields.clone() {
            named.add(
                self.values_listed_beside(name, field, &others, most)
                    .await?,
            );
        }
        named.dedup();
        match named.values.len() == asked {
            true => Ok(Some(found)),
            false => self.values(name, Some(&named.values)).await,
        }
    }

    /// The values of the request's own documents that have one of these in a list.
    async fn values_listed_beside(
        &self,
        name: &str,
        field: FieldPath,
        values: &[Value],
        most: usize,
    ) -> Result<Vec<Value>, LookupError> {
        let own = LookupSource {
            upstream: self.route.upstream,
            endpoint: self.route.endpoint.clone(),
        };
        let paths = field.and_ancestors();
        let lists = Vec::from_iter(paths.map(|it| json!({it.as_str(): {"$type": "array"}})));
        let query = LookupQuery {
            filter: json!({"$and": [{field.as_str(): {"$in": values}}, {"$or": lists}]}),
            select: field,
            among: None,
            fields: Vec::new(),
            max_values: most,
        };
        // On any failure the caller falls back to the whole set, which is also right.
        let found = self
            .ask(name, &own, &query, (&query.filter, Duration::ZERO))
            .await;
        Ok(found.map_err(|_| LookupError::TooLarge)?.list().to_vec())
    }

    fn set_of<'s>(&'s self, name: &'s str) -> impl std::hash::Hash {
        (
            name,
            &self.caller.id,
            self.caller.tenant(),
            &self.route.endpoint.db,
        )
    }

    fn refusal(&self, name: &str, decision: &Decision, error: LookupError) -> Refusal {
        let fault = match error {
            LookupError::TooLarge => {
                let field = decision
                    .lookups()
                    .find(|it| it.name == name)
                    .map(|it| it.field);
                let field = field.as_ref().map_or("", FieldPath::as_str);
                let message = format!(
                    "the policy allows more values of `{field}` than a lookup's `max_values`, or the upstream's \
                     limit on a URL, lets the gateway ask about; narrow the request with an equality or `$in` on `{field}`"
                );
                let detail = format!("{message} (the lookup `{name}`, or one that it uses)");
                return Cause::Unenforceable
                    .because(message)
                    .with_detail(Some(detail));
            }
            LookupError::Rejected(fault) | LookupError::Failed(fault) => fault,
            LookupError::Unsettled => "its documents are not known".to_owned(),
        };
        (Cause::LookupFailed
            .because("the gateway could not look up what the policy needs for this request"))
        .with_detail(Some(format!("the lookup `{name}` failed: {fault}")))
    }
}

fn is_short(values: &Values) -> bool {
    (values.as_ref().and_then(|it| it.as_array())).is_none_or(|it| it.len() <= SHORT_SET)
}

fn keys<'a>(values: impl IntoIterator<Item = &'a Value>) -> HashSet<LooseKey> {
    values.into_iter().filter_map(LooseKey::of).collect()
}

fn only_among(all: &Value, named: &[Value]) -> impl Iterator<Item = Value> {
    let named = keys(named);
    let values = all.as_array().into_iter().flatten();
    values
        .filter(move |it| LooseKey::of(it).is_some_and(|key| named.contains(&key)))
        .cloned()
}
