//! The values that a request names for a field: in its filter, its body or the document that it is about.

use std::collections::HashSet;

use serde_json::Value;

use super::query::references;
use crate::dialect::{Dialect, Existence, Operation};
use crate::document::{
    Document, FieldPath, FieldSet, LookupUse, LooseKey, conjuncts, is_typed_value, values_written,
};
use crate::enforce::collection::{Backend, Collection, Prefetch, Prefetched};
use crate::enforce::query;
use crate::enforce::request::{Payload, RoutedRequest};
use crate::policy::{Access, Actions, Decision};
use crate::refusal::Refusal;

/// Which stored documents a request can reach.
pub enum RequestValues {
    Any,
    /// Those that match all these clauses.
    Matching(Vec<Value>),
    These(Vec<Document>),
}

/// The values that a lookup is compared with in one request.
#[derive(Default)]
pub struct NamedValues {
    pub values: Vec<Value>,
    /// Whether there may be others, as in a field that the backend does not serve.
    pub is_partial: bool,
    /// The fields that have a list in one of the documents.
    pub list_fields: Vec<FieldPath>,
    /// The fields in which a document that is reached may have a list with further values.
    pub open_fields: Vec<FieldPath>,
}

/// As many as a posted list may replace.
const MAX_DOCUMENTS: usize = 100;

impl RequestValues {
    /// Reads a write's body. With no `backend`, stored documents cannot be fetched.
    pub async fn read(
        request: &mut RoutedRequest<'_>,
        decision: &Decision,
        backend: Option<&impl Backend>,
    ) -> Result<Self, Refusal> {
        request.set_passed(&decision.parameters);
        if request.holds_documents() {
            request.read_body().await?;
        }
        Ok(match request.endpoint.operation {
            Operation::Handler | Operation::Pipeline => Self::Any,
            Operation::List | Operation::Count | Operation::UpdateMany | Operation::DeleteMany => {
                Self::of_filter(request, decision)?
            }
            Operation::Read if query::decode(request)?.version.is_some() => Self::Any,
            Operation::Replace(Existence::Absent) | Operation::Update(Existence::Absent) => {
                Self::These(Vec::new())
            }
            Operation::Read
            | Operation::Outline
            | Operation::Contents
            | Operation::Delete
            | Operation::Replace(_)
            | Operation::Update(_) => match backend {
                Some(backend) => Self::These(stored(request, backend).await?),
                None => Self::Any,
            },
            Operation::Insert
            | Operation::Manage
            | Operation::Unknown
            | Operation::Elsewhere
            | Operation::Plain => Self::These(Vec::new()),
        })
    }

    pub fn of_filter(
        request: &mut RoutedRequest<'_>,
        decision: &Decision,
    ) -> Result<Self, Refusal> {
        if request.params.is_empty() {
            return Ok(Self::Any);
        }
        request.set_passed(&decision.parameters);
        let filters = query::decode(request)?.filters.into_iter();
        Ok(Self::Matching(filters.flat_map(conjuncts).collect()))
    }

    /// `None` if the request names none for one of the uses.
    pub fn named(
        &self,
        request: &RoutedRequest<'_>,
        decision: &Decision,
        uses: &[LookupUse],
    ) -> Option<NamedValues> {
        let mut named = NamedValues::default();
        for usage in uses {
            let field = &usage.field;
            // Only of a top-level field can a filter say that it has no other values.
            if usage.is_negated && field.parent().is_some() {
                return None;
            }
            let in_path = request.path_values.iter().find(|it| it.0 == *field);
            match self {
                _ if let Some((_, text)) = in_path => named.add([text.as_str().into()]),
                Self::Any => return None,
                Self::Matching(clauses) if !usage.is_in_element => {
                    named.add(
                        clauses
                            .iter()
                            .find_map(|it| equalities(it, field))?
                            .iter()
                            .cloned(),
                    );
                    named
                        .open_fields
                        .extend((!is_scalar(request, field)).then(|| field.clone()));
                }
                Self::Matching(_) => return None,
                Self::These(stored) => named.add_stored(request.dialect, stored, field),
            }
            named.add_written(request, decision, usage);
        }
        named.dedup();
        Some(named)
    }

    /// Whether the values show that a document exists, which a refusal then must not.
    pub fn are_stored(&self) -> bool {
        matches!(self, Self::These(stored) if !stored.is_empty())
    }
}

impl NamedValues {
    pub fn add_stored(&mut self, dialect: &dyn Dialect, documents: &[Document], field: &FieldPath) {
        for document in documents {
            let values = references(dialect, document, field);
            self.is_partial |= values.is_none() && !dialect.typing().is_exact();
            self.note_list(document, field);
            self.add(values.into_iter().flatten());
        }
    }

    pub fn add(&mut self, values: impl IntoIterator<Item = Value>) {
        (self.values).extend(values.into_iter().filter(|it| LooseKey::of(it).is_some()));
    }

    pub fn dedup(&mut self) {
        let mut seen = HashSet::new();
        self.values.retain(|it| seen.insert(it.to_string()));
    }

    fn note_list(&mut self, document: &Document, field: &FieldPath) {
        let is_list = document.get(field.root()).is_some_and(Value::is_array);
        if is_list && !self.list_fields.contains(field) {
            self.list_fields.push(field.clone());
        }
    }

    fn add_written(&mut self, request: &RoutedRequest<'_>, decision: &Decision, usage: &LookupUse) {
        let (Payload::Read(body), field) = (&request.payload, &usage.field) else {
            return;
        };
        // What is sent for a file, and stamped on it, is stored one level down.
        let within = (request.endpoint.stored_under).and_then(|root| {
            FieldPath::parse(field.as_str().strip_prefix(root)?.strip_prefix('.')?).ok()
        });
        let stamps = (decision.create.grants.iter().chain(&decision.change.grants))
            .flat_map(|it| &it.stamps);
        let stamps = Document::from_iter(stamps.map(|it| (it.path.to_string(), it.value.clone())));
        let written = |document| {
            let paths = [field].into_iter().chain(&within);
            Vec::from_iter(
                paths
                    .flat_map(|path| values_written(document, path))
                    .cloned(),
            )
        };
        let stamped = written(&stamps);
        for document in documents_in(&body.json) {
            let values = written(document);
            // The backend may fill the field in.
            let may_get_default =
                request.actions().contains(Actions::CREATE) && !request.is_exact();
            self.is_partial |=
                usage.is_negated && may_get_default && values.is_empty() && stamped.is_empty();
            self.note_list(document, field);
            self.add(values);
        }
        let id = (request.endpoint.id.as_deref()).filter(|_| field == request.id_field());
        let id = id.and_then(|it| request.dialect.decode_id(it, request.params).ok());
        self.add(stamped.into_iter().chain(id));
    }
}

async fn stored(
    request: &RoutedRequest<'_>,
    backend: &impl Backend,
) -> Result<Vec<Document>, Refusal> {
    if let Some(collection) =
        Collection::of(request, backend).filter(|_| !request.joined_ids.is_empty())
    {
        return collection.read_all(request.joined_ids).await;
    }
    let all = &Access::of(FieldSet::all());
    let prefetch = Prefetch {
        request,
        backend,
        collection: None,
        read: all,
        wanted: all,
    };
    let mut found = Vec::new();
    match (&request.endpoint.id, &request.payload) {
        (Some(_), _) => found.push(prefetch.by_path().await?),
        (None, Payload::Read(body)) => {
            let ids = documents_in(&body.json).filter_map(|it| it.get(request.id_field().as_str()));
            for id in ids.take(MAX_DOCUMENTS) {
                found.push(prefetch.by_id(id).await?);
            }
        }
        (None, _) => {}
    }
    let documents = found
        .into_iter()
        .filter_map(|it| Prefetched::document(it).ok());
    Ok(documents.map(|stored| stored.document).collect())
}

fn documents_in(body: &Value) -> impl Iterator<Item = &Document> {
    let list = body
        .as_array()
        .map_or(std::slice::from_ref(body), Vec::as_slice);
    list.iter().filter_map(Value::as_object)
}

/// The values of which a clause requires the field to have one.
fn equalities<'a>(clause: &'a Value, field: &FieldPath) -> Option<&'a [Value]> {
    let condition = clause.get(field.as_str())?;
    let values = match (condition.get("$eq"), condition.get("$in")) {
        _ if !condition.is_object() || is_typed_value(condition) => std::slice::from_ref(condition),
        (Some(value), _) => std::slice::from_ref(value),
        (None, list) => list?.as_array()?,
    };
    values
        .iter()
        .all(|it| LooseKey::of(it).is_some())
        .then_some(values)
}

fn is_scalar(request: &RoutedRequest<'_>, field: &FieldPath) -> bool {
    let mut paths = field.and_ancestors();
    field == request.id_field()
        || (request.types.at(field).is_some() && !paths.any(|it| request.types.is_list(&it)))
}
