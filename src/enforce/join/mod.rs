//! Joins under a policy. The backend is never asked for them: the gateway reads the referenced
//! documents as the caller would, and puts them into the masked answer.

mod answer;
mod fetch;
mod references;

pub use answer::{Answer, JoinBudget};
pub use fetch::{JoinedDocuments, fetch, fetch_by_id};
pub use references::{Reference, fill, made_by_backend, references};

use super::headers::ask_for_whole_json;
use super::request::RoutedRequest;
use super::response::Caching;
use super::{passes_unchanged, query};
use crate::config::UpstreamConfig;
use crate::dialect::{Direction, Join, Operation, Part, malformed};
use crate::document::FieldSet;
use crate::policy::{Access, Decision};
use crate::refusal::{Cause, Refusal};

/// How many levels of documents can be joined in.
pub const MAX_DEPTH: usize = 3;

/// The joins that the gateway has to make in the answer to one request.
pub struct Plan {
    pub joins: Vec<Join>,
    /// Those that it is asked to join, or that the backend may have joined.
    fields: FieldSet,
    /// The ETag must be that of the joined answer.
    caching: Caching,
}

impl Plan {
    /// `None` if the backend may make them, or there is nothing to join into.
    pub fn of(
        request: &mut RoutedRequest<'_>,
        decision: &Decision,
    ) -> Result<Option<Self>, Refusal> {
        let operation = request.endpoint.operation;
        let has_documents =
            matches!(operation, Operation::List | Operation::Read) || request.holds_documents();
        if passes_unchanged(request, decision) || !has_documents {
            return Ok(None);
        }
        request.set_passed(&decision.parameters);
        let mut query = query::decode(request)?;
        let declared = request
            .config
            .references(request.endpoint.collection_name());
        if (query.joins.is_empty() && declared.is_empty()) || query.distinct.is_some() {
            return Ok(None);
        }
        normalize(&mut query.joins, request.dialect.name_of(Part::Joins), 1)?;
        let caching = Caching::new(request, true);
        ask_for_whole_json(&mut request.headers, !request.method.is_safe());
        let fields =
            (query.joins.iter().map(|it| &it.field)).chain(declared.iter().map(|it| &it.0));
        Ok(Some(Self {
            fields: FieldSet::only(fields.cloned()),
            joins: query.joins,
            caching,
        }))
    }
}

/// The collection that a join leads to.
pub fn target<'a>(
    config: &'a UpstreamConfig,
    collection: &str,
    join: &Join,
) -> Result<&'a str, Refusal> {
    config.referenced(collection, &join.field).ok_or_else(|| {
        Cause::Forbidden.because(format!(
            "a join on `{}` needs unrestricted access to all collections, unless the field is declared \
             in `upstream.schema.{collection}.references`",
            join.field
        ))
    })
}

/// Keeps a join's own query off the fields that `read` hides. `request` is for a joined document.
pub fn check(request: &RoutedRequest<'_>, join: &Join, read: &Access) -> Result<(), Refusal> {
    query::check_fields(request, &join.query, read, |_| {
        request.dialect.name_of(Part::Joins)
    })?;
    query::take_projection(request, &mut join.query.clone()).map(drop)
}

/// Of several joins on one field, the last counts.
fn normalize(joins: &mut Vec<Join>, name: &str, depth: usize) -> Result<(), Refusal> {
    joins.reverse();
    joins.sort_by(|a, b| a.field.cmp(&b.field));
    joins.dedup_by(|a, b| a.field == b.field);
    for join in joins {
        if depth > MAX_DEPTH {
            return Err(Cause::Unenforceable.because(format!(
                "`{name}` may join only {MAX_DEPTH} levels deep when the policy restricts a collection"
            )));
        }
        if join
            .query
            .sort
            .iter()
            .flatten()
            .any(|it| it.1 == Direction::ByScore)
        {
            return Err(malformed(name, "a join cannot be sorted by score"));
        }
        normalize(&mut join.query.joins, name, depth + 1)?;
    }
    Ok(())
}
