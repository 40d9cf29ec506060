//! The fields that a backend itself puts in a document: its id, its version and the like.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, uuid_text};

#[derive(Clone, Debug)]
pub struct SystemFields {
    /// The id, as filters and bodies name it. It is a top-level field.
    pub id: FieldPath,
    /// Another key under which a document may be served with its id, in place of the first.
    pub renamed_id: Option<&'static str>,
    /// A key under which an app may repeat the id. Such an app computes other fields too.
    pub id_copy: Option<&'static str>,
    /// Whether an id that is a UUID may be served in base64.
    pub has_base64_uuids: bool,
    /// Maintained by the backend, and left out of every body that is forwarded.
    pub bookkeeping: &'static [&'static str],
    /// Whether a joined document always comes with its id and its bookkeeping.
    pub marks_joined_documents: bool,
    /// Needed by clients to speak the protocol, so a list of visible fields includes them.
    pub protocol: FieldSet,
    /// Made from other fields, and so hidden whenever anything is.
    pub derived: FieldSet,
    /// An object among those whose members are each made from the top-level field of their name.
    pub derived_by_name: Option<FieldPath>,
}

impl SystemFields {
    /// An id, and nothing else.
    pub(super) fn with_id(id: FieldPath) -> Self {
        Self {
            id,
            renamed_id: None,
            id_copy: None,
            has_base64_uuids: false,
            bookkeeping: &[],
            marks_joined_documents: false,
            protocol: FieldSet::none(),
            derived: FieldSet::none(),
            derived_by_name: None,
        }
    }

    /// Whether this top-level field is one of them.
    pub fn contains(&self, key: &str) -> bool {
        key == self.id.as_str() || self.is_bookkeeping(key) || self.protocol.child(key).is_all()
    }

    pub fn is_bookkeeping(&self, key: &str) -> bool {
        self.bookkeeping.contains(&key)
    }

    /// The derived fields of a document that repeat only what `shown` holds of it. They are named
    /// one by one, since an emptied object would tell that a hidden field is set.
    pub fn derived_from(&self, shown: &FieldSet, document: &Document) -> FieldSet {
        let Some(path) = &self.derived_by_name else {
            return FieldSet::none();
        };
        let object =
            (path.segments()).try_fold(document, |object, key| object.get(key)?.as_object());
        let names = object.into_iter().flat_map(Document::keys);
        let names = names.filter(|name| !name.contains('.') && shown.child(name).is_all());
        FieldSet::only(names.filter_map(|name| path.join(name).ok()))
    }

    /// The top-level fields that hold the derived ones.
    pub fn derived_roots(&self) -> FieldSet {
        field_set(self.derived.named().iter().map(FieldPath::root))
    }

    /// Every top-level field that may hold the id.
    pub fn id_fields(&self) -> FieldSet {
        field_set(
            [self.id.as_str()]
                .into_iter()
                .chain(self.renamed_id)
                .chain(self.id_copy),
        )
    }

    /// The key under which a served document has its id.
    pub fn id_key(&self, document: &Document) -> Option<&str> {
        let mut keys = [self.id.as_str()].into_iter().chain(self.renamed_id);
        keys.find(|key| document.contains_key(*key))
    }

    /// The id, spelled as a filter or a path takes it.
    pub fn id_of(&self, document: &Document) -> Option<Value> {
        Some(self.as_in_filter(document.get(self.id_key(document)?)?))
    }

    /// The same for a value that was served as an id, or as a reference to one.
    pub fn as_in_filter(&self, id: &Value) -> Value {
        let text = id.as_str().filter(|_| self.has_base64_uuids);
        (text.and_then(uuid_in_base64)).map_or_else(|| id.clone(), Value::String)
    }
}

/// Its version and its variant tell a UUID from most other texts of that form.
fn uuid_in_base64(text: &str) -> Option<String> {
    let text = Some(text).filter(|it| it.ends_with("=="))?;
    let bits = u128::from_be_bytes(STANDARD.decode(text).ok()?.try_into().ok()?);
    let part = |shift: u32, width: u32| (bits >> shift) & ((1 << width) - 1);
    ((1..=8).contains(&part(76, 4)) && part(62, 2) == 2).then(|| uuid_text(bits))
}

pub(super) fn field_set<'a>(paths: impl IntoIterator<Item = &'a str>) -> FieldSet {
    FieldSet::only((paths.into_iter()).filter_map(|path| FieldPath::parse(path).ok()))
}
