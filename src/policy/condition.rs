//! A filter whose variables have their values.

use std::borrow::Borrow;
use std::cell::LazyCell;
use std::sync::{Arc, OnceLock};

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, Filter, Reading, Types, Verdict, is_vacuous};

/// It is compiled only if the gateway has to test it itself. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Condition(Arc<ConditionData>);

#[derive(Debug)]
struct ConditionData {
    json: Value,
    types: Types,
    compiled: OnceLock<Option<Filter>>,
}

impl Condition {
    /// `None` for the empty filter, which is no condition.
    pub(super) fn new(json: Value) -> Option<Self> {
        Self::typed(json, Types::none())
    }

    /// The same, on a collection with declared types.
    pub fn typed(json: Value, types: &Types) -> Option<Self> {
        (!is_vacuous(&json)).then(|| {
            Self(Arc::new(ConditionData {
                json,
                types: types.clone(),
                compiled: OnceLock::new(),
            }))
        })
    }

    pub fn json(&self) -> &Value {
        &self.0.json
    }

    pub(super) fn into_json(self) -> Value {
        Arc::try_unwrap(self.0).map_or_else(|shared| shared.json.clone(), |own| own.json)
    }

    pub fn types(&self) -> &Types {
        &self.0.types
    }

    /// One condition for each top-level clause, through `$and`.
    pub fn conjuncts(json: Value, types: &Types) -> Vec<Self> {
        let clauses = crate::document::conjuncts(json).into_iter();
        clauses.filter_map(|it| Self::typed(it, types)).collect()
    }

    pub fn test(&self, document: &Document, reading: Reading) -> Verdict {
        self.filter().map_or(Verdict::Unknown, |filter| {
            filter.test_typed(document, reading, self.types())
        })
    }

    /// A field whose test is undecided and leaves the whole so.
    pub fn undecided_field(&self, document: &Document, reading: Reading) -> Option<FieldPath> {
        self.filter()?
            .undecided_field(document, reading, self.types())
    }

    /// Every path that the outcome depends on; `None` if that cannot be told.
    pub fn fields(&self) -> Option<Vec<FieldPath>> {
        self.filter()?.fields().ok()
    }

    /// The top-level fields that the outcome can depend on.
    pub fn roots(&self) -> FieldSet {
        let roots = self.fields().and_then(|fields| {
            fields
                .iter()
                .map(|field| FieldPath::parse(field.root()).ok())
                .collect::<Option<Vec<_>>>()
        });
        roots.map_or_else(FieldSet::all, FieldSet::only)
    }

    /// Whether a write to any of these paths can change the outcome.
    pub fn may_depend_on(&self, paths: impl IntoIterator<Item: Borrow<FieldPath>>) -> bool {
        let fields = LazyCell::new(|| self.fields());
        paths.into_iter().any(|path| {
            (fields.as_ref()).is_none_or(|all| all.iter().any(|it| it.overlaps(path.borrow())))
        })
    }

    fn filter(&self) -> Option<&Filter> {
        let compile = || Filter::parse(self.json()).ok();
        self.0.compiled.get_or_init(compile).as_ref()
    }
}

impl PartialEq for Condition {
    fn eq(&self, other: &Self) -> bool {
        self.json() == other.json()
    }
}
