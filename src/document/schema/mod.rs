//! The types that an operator declares for a collection's fields.

mod cast;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{FieldPath, is_position};

/// What is declared at and below one place in a document. Cloning is cheap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Types(Option<Arc<Declared>>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Declared {
    /// In a list, the type of the elements.
    own: Option<FieldType>,
    is_list: bool,
    members: BTreeMap<String, Types>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FieldType {
    String,
    ObjectId,
    Uuid,
    Bool,
    Date,
    Int,
    Long,
    Double,
    Decimal,
    /// Any of the four numeric types.
    Number,
    Object,
    Array,
    /// A type with no plain JSON form, by its `$type` name.
    Other(&'static str),
}

impl FieldType {
    pub const NAMES: [(&str, Self); 22] = [
        ("string", Self::String),
        ("objectId", Self::ObjectId),
        ("uuid", Self::Uuid),
        ("bool", Self::Bool),
        ("date", Self::Date),
        ("int", Self::Int),
        ("long", Self::Long),
        ("double", Self::Double),
        ("decimal", Self::Decimal),
        ("number", Self::Number),
        ("object", Self::Object),
        ("array", Self::Array),
        ("binData", Self::Other("binData")),
        ("timestamp", Self::Other("timestamp")),
        ("regex", Self::Other("regex")),
        ("javascript", Self::Other("javascript")),
        ("symbol", Self::Other("symbol")),
        ("null", Self::Other("null")),
        ("undefined", Self::Other("undefined")),
        ("dbPointer", Self::Other("dbPointer")),
        ("minKey", Self::Other("minKey")),
        ("maxKey", Self::Other("maxKey")),
    ];
}

impl Types {
    /// Nothing declared.
    pub fn none() -> &'static Self {
        static NONE: Types = Types(None);
        &NONE
    }

    /// A field of one type.
    pub fn of(own: FieldType) -> Self {
        Self(Some(Arc::new(match own {
            FieldType::Array => Declared {
                is_list: true,
                ..Declared::default()
            },
            _ => Declared {
                own: Some(own),
                ..Declared::default()
            },
        })))
    }

    /// A list of such values.
    pub fn into_list(mut self) -> Self {
        self.declared_mut().is_list = true;
        self
    }

    /// Adds what is declared at `path`. `false` if that contradicts an earlier declaration.
    pub fn declare(&mut self, path: &FieldPath, types: Self) -> bool {
        let nested = path.segments().rev().fold(types, |inner, key| {
            Self(Some(Arc::new(Declared {
                members: BTreeMap::from([(key.to_owned(), inner)]),
                ..Declared::default()
            })))
        });
        self.merge(&nested)
    }

    fn merge(&mut self, other: &Self) -> bool {
        let Some(other) = &other.0 else { return true };
        let ours = self.declared_mut();
        let is_twice = ours.own.is_some() && other.own.is_some();
        ours.own = ours.own.or(other.own);
        ours.is_list |= other.is_list;
        let members_agree = (other.members.iter())
            .all(|(key, types)| ours.members.entry(key.clone()).or_default().merge(types));
        let may_have_members = matches!(ours.own, None | Some(FieldType::Object));
        !is_twice && members_agree && (may_have_members || ours.members.is_empty())
    }

    fn declared_mut(&mut self) -> &mut Declared {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    /// The type of the field, or of its elements if it is a list. Array positions are skipped.
    pub fn at(&self, path: &FieldPath) -> Option<FieldType> {
        self.below(path.as_str()).own()
    }

    /// Whether anything is declared at or below the path.
    pub fn declares(&self, path: &FieldPath) -> bool {
        !self.below(path.as_str()).is_empty()
    }

    /// Whether the field is declared as a list. One of its positions is not.
    pub fn is_list(&self, path: &FieldPath) -> bool {
        self.below(path.as_str()).holds_list()
            && !path.segments().next_back().is_some_and(is_position)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// What is declared at a dotted path below this place.
    pub fn below(&self, path: &str) -> &Self {
        if self.is_empty() {
            return self;
        }
        path.split('.').fold(self, Self::member)
    }

    fn member(&self, key: &str) -> &Self {
        match self.0.as_ref().and_then(|it| it.members.get(key)) {
            Some(member) => member,
            None if is_position(key) => self,
            None => Self::none(),
        }
    }

    /// The type declared for this place itself, or for its elements.
    pub fn own(&self) -> Option<FieldType> {
        self.0.as_ref()?.own
    }

    pub(super) fn has_members(&self) -> bool {
        self.0.as_ref().is_some_and(|it| !it.members.is_empty())
    }

    pub(super) fn holds_list(&self) -> bool {
        self.0.as_ref().is_some_and(|it| it.is_list)
    }
}
