//! A filter whose variables have their values.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, Filter, Reading, Types, Verdict};

/// It is compiled only if the gateway has to test it itself. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Condition {
    shared: Arc<Shared>,
    /// Not shared, as a caller keeps its conditions and a compiled pattern can be large.
    compiled: OnceLock<Option<Arc<Filter>>>,
}

#[derive(Debug)]
struct Shared {
    json: Value,
    types: Types,
    /// How it was first spelled, and in what.
    spelling: OnceLock<(&'static str, String)>,
}

impl Condition {
    /// `None` for the empty filter, which is no condition.
    pub(super) fn new(json: Value) -> Option<Self> {
        Self::typed(json, Types::none())
    }

    /// The same, on a collection with declared types.
    pub fn typed(json: Value, types: &Types) -> Option<Self> {
        (!is_vacuous(&json)).then(|| Self {
            shared: Arc::new(Shared {
                json,
                types: types.clone(),
                spelling: OnceLock::new(),
            }),
            compiled: OnceLock::new(),
        })
    }

    pub fn json(&self) -> &Value {
        &self.shared.json
    }

    pub fn types(&self) -> &Types {
        &self.shared.types
    }

    /// What `spell` makes of the JSON, which may depend on nothing but that, the types and `dialect`.
    pub fn spelled<E>(
        &self,
        dialect: &'static str,
        spell: impl FnOnce(&Value) -> Result<String, E>,
    ) -> Result<Cow<'_, str>, E> {
        let Shared { json, spelling, .. } = &*self.shared;
        if let Some((_, text)) = spelling.get().filter(|(known, _)| *known == dialect) {
            return Ok(text.into());
        }
        let text = spell(json)?;
        spelling.get_or_init(|| (dialect, text.clone()));
        Ok(text.into())
    }

    /// One condition for each top-level clause, through `$and`.
    pub(super) fn conjuncts(json: Value, types: &Types) -> Vec<Self> {
        let Value::Object(clauses) = json else {
            return Self::typed(json, types).into_iter().collect();
        };
        let split = |(key, value)| match value {
            Value::Array(branches) if key == "$and" => branches
                .into_iter()
                .flat_map(|it| Self::conjuncts(it, types))
                .collect(),
            value => Vec::from_iter(Self::typed(
                Document::from_iter([(key, value)]).into(),
                types,
            )),
        };
        clauses.into_iter().flat_map(split).collect()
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

    /// Whether a write to `path` can change the outcome.
    pub fn may_depend_on(&self, path: &FieldPath) -> bool {
        self.fields()
            .is_none_or(|fields| fields.iter().any(|field| field.overlaps(path)))
    }

    fn filter(&self) -> Option<&Filter> {
        self.compiled
            .get_or_init(|| Filter::parse(self.json()).ok().map(Arc::new))
            .as_deref()
    }
}

impl PartialEq for Condition {
    fn eq(&self, other: &Self) -> bool {
        self.json() == other.json()
    }
}

pub(super) fn is_vacuous(filter: &Value) -> bool {
    filter.as_object().is_some_and(Document::is_empty)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_spelling_is_made_once_and_never_serves_another_dialect() {
        let condition = Condition::new(json!({"a": 1})).unwrap();
        let spelled = |dialect, text: Result<&str, ()>| {
            let spell = |_: &Value| text.map(str::to_owned);
            condition
                .clone()
                .spelled(dialect, spell)
                .map(Cow::into_owned)
        };
        assert_eq!(spelled("eve", Err(())), Err(()));
        assert_eq!(spelled("eve", Ok("where")).unwrap(), "where");
        assert_eq!(spelled("restify", Ok("query")).unwrap(), "query");
        assert_eq!(spelled("eve", Err(())).unwrap(), "where");
    }
}
