//! One question to a collection: which values does a field have in the documents that match?

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::dialect::{DataRequest, Dialect, Direction, Endpoint, LostTypes, Operation, Params};
use crate::document::{
    Document, FieldPath, Filter, LooseKey, Reading, Types, Verdict, all_of, in_every_type,
    is_typed_value, values_at,
};
use crate::enforce::collection::PAGE_SIZE;

#[derive(Clone, Debug)]
pub struct LookupQuery {
    pub filter: Value,
    pub select: FieldPath,
    /// Asks about these values alone.
    pub among: Option<Vec<Value>>,
    /// Asks for the documents too, with these fields.
    pub fields: Vec<FieldPath>,
    /// The most values, and the most documents if those are asked for.
    pub max_values: usize,
}

/// Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Found {
    /// A list of scalars.
    pub values: Arc<Value>,
    /// `None` unless the query asks for them.
    pub documents: Option<Arc<[Document]>>,
}

/// The texts are for operators.
#[derive(Clone, Debug)]
pub enum LookupError {
    TooLarge,
    /// The backend does not take the filter, perhaps because of a value in it.
    Rejected(String),
    Failed(String),
    /// A dry run was not told what the collection holds.
    Unsettled,
}

/// Builds a [`Found`] from the documents that match.
pub struct Collector<'a> {
    query: &'a LookupQuery,
    dialect: &'static dyn Dialect,
    wanted: Option<HashSet<LooseKey>>,
    missing: HashSet<LooseKey>,
    seen: HashSet<String>,
    values: Vec<Value>,
    documents: Vec<Document>,
}

impl LookupQuery {
    /// Only documents that have the field are asked for, so one that is served without it shows a fault.
    pub fn whole_filter(&self, dialect: &dyn Dialect, types: &Types) -> Value {
        let key = self.select.as_str();
        let selected = match &self.among {
            Some(values) if dialect.typing().is_exact() => {
                Some(json!({key: {"$in": Vec::from_iter(values.iter().flat_map(in_every_type))}}))
            }
            Some(values) => {
                let cast = values.iter().filter_map(|it| types.below(key).cast(it));
                Some(json!({key: {"$in": Vec::from_iter(cast)}}))
            }
            // Brackets have no `$exists`.
            None if dialect
                .filtering()
                .is_some_and(|it| it.lost_types == Some(LostTypes::All)) =>
            {
                None
            }
            None => (self.select != dialect.fields().id).then(|| json!({key: {"$exists": true}})),
        };
        all_of([self.filter.clone()].into_iter().chain(selected)).unwrap_or_else(|| json!({}))
    }

    /// The request for the first page.
    pub fn request(&self, dialect: &dyn Dialect, filter: Value) -> DataRequest {
        let id = &dialect.fields().id;
        let roots = [id, &self.select]
            .into_iter()
            .chain(&self.fields)
            .map(FieldPath::root);
        DataRequest {
            restriction: Some(filter),
            projection: Some(roots.map(|root| (root.to_owned(), 1.into())).collect()),
            sort: Some(vec![(id.clone(), Direction::Ascending)]),
            limit: Some(PAGE_SIZE),
            other: dialect.prefetch_parameters(&Params::new()),
            ..DataRequest::new(Endpoint::bare(Operation::List))
        }
    }
}

impl Found {
    pub fn list(&self) -> &[Value] {
        self.values.as_array().map_or(&[], Vec::as_slice)
    }
}

impl<'a> Collector<'a> {
    pub fn new(query: &'a LookupQuery, dialect: &'static dyn Dialect) -> Self {
        let wanted =
            (query.among.as_ref()).map(|it| HashSet::from_iter(it.iter().filter_map(LooseKey::of)));
        Self {
            query,
            dialect,
            missing: wanted.clone().unwrap_or_default(),
            wanted,
            seen: HashSet::new(),
            values: Vec::new(),
            documents: Vec::new(),
        }
    }

    pub fn add(&mut self, document: Document) -> Result<(), LookupError> {
        let select = &self.query.select;
        let values = references(self.dialect, &document, select).ok_or_else(|| {
            LookupError::Failed(format!(
                "the upstream serves a matching document without `{select}`, or with an object there; \
                 `select` must name a field that it serves, and that holds ids or other plain values"
            ))
        })?;
        for (key, value) in values
            .into_iter()
            .filter_map(|it| Some((LooseKey::of(&it)?, it)))
        {
            if self.wanted.as_ref().is_none_or(|it| it.contains(&key))
                && self.seen.insert(value.to_string())
            {
                self.missing.remove(&key);
                self.values.push(value);
            }
        }
        if !self.query.fields.is_empty() {
            self.documents.push(document);
        }
        match self.values.len().max(self.documents.len()) > self.query.max_values {
            true => Err(LookupError::TooLarge),
            false => Ok(()),
        }
    }

    /// Whether no further document could add anything. With exact types, each value may yet come in another.
    pub fn is_complete(&self) -> bool {
        self.wanted.is_some()
            && self.missing.is_empty()
            && self.query.fields.is_empty()
            && !self.dialect.typing().is_exact()
    }

    pub fn finish(self) -> Found {
        Found {
            values: Arc::new(self.values.into()),
            documents: (!self.query.fields.is_empty()).then(|| self.documents.into()),
        }
    }
}

/// The values of a field in a served document, with the id in the place of a joined one. `None` if
/// the field is not there, or holds any other object.
pub fn references(
    dialect: &dyn Dialect,
    document: &Document,
    field: &FieldPath,
) -> Option<Vec<Value>> {
    let system = dialect.fields();
    let values = match *field == system.id {
        true => return Some(vec![system.id_of(document).filter(|it| !is_object(it))?]),
        false => values_at(document, field),
    };
    if values.is_empty() {
        let exists = Filter::parse(&json!({field.as_str(): {"$exists": true}})).ok()?;
        return (exists.test(document, Reading::Exact) == Verdict::Yes).then(Vec::new);
    }
    let reference = |value: &Value| match value.as_object().filter(|_| is_object(value)) {
        Some(joined) => system
            .id_of(joined)
            .filter(|_| !dialect.typing().is_exact()),
        None => Some(value.clone()),
    };
    values.into_iter().map(reference).collect()
}

fn is_object(value: &Value) -> bool {
    value.is_object() && !is_typed_value(value)
}
