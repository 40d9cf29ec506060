//! The events of MongoDB's change streams.

use serde_json::{Value, json};

use super::{Document, FieldPath, FieldSet, equal, is_typed_value};

#[derive(Debug, PartialEq)]
pub enum ChangeEvent {
    Document(Box<DocumentChange>),
    /// The collection is gone or renamed, or the stream has ended. It has nothing but this type.
    Collection(&'static str),
}

#[derive(Debug, PartialEq)]
pub struct DocumentChange {
    pub kind: ChangeKind,
    pub id: Value,
    /// The id as JSON.
    pub key: String,
    /// For an update, as it was when the event was read, which can be after later writes.
    pub document: Option<Document>,
    /// What an update has set, by dotted keys.
    pub written: Document,
    /// The keys that it has removed, or whose lists it has shortened.
    pub removed: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Insert,
    Update,
    Replace,
    Delete,
}

/// How one version of a document differs from another.
#[derive(Debug, Default, PartialEq)]
pub struct Difference {
    /// By dotted keys.
    pub updated: Document,
    pub removed: Vec<String>,
}

const KINDS: [(&str, ChangeKind); 4] = [
    ("insert", ChangeKind::Insert),
    ("update", ChangeKind::Update),
    ("replace", ChangeKind::Replace),
    ("delete", ChangeKind::Delete),
];
const ENDS: [&str; 4] = ["drop", "dropDatabase", "rename", "invalidate"];

pub const OPERATION_TYPE: &str = "operationType";

impl ChangeEvent {
    /// `None` if it is not an event as MongoDB makes them.
    pub fn parse(mut event: Value) -> Option<Self> {
        let name = event.get(OPERATION_TYPE)?.as_str()?;
        let Some((_, kind)) = KINDS.into_iter().find(|it| it.0 == name) else {
            return ENDS
                .into_iter()
                .find(|it| *it == name)
                .map(Self::Collection);
        };
        let listed = |name: &str| event.get("updateDescription")?.get(name)?.as_array();
        let removed = ["removedFields", "truncatedArrays"]
            .into_iter()
            .filter_map(listed)
            .flatten();
        let removed = removed.filter_map(|it| it.get("field").unwrap_or(it).as_str());
        let removed = removed.map(str::to_owned).collect();
        let mut object = |pointer| match event.pointer_mut(pointer).map(Value::take) {
            Some(Value::Object(object)) => Some(Some(object)),
            Some(Value::Null) | None => Some(None),
            Some(_) => None,
        };
        let document = object("/fullDocument")?;
        if document.is_none() && matches!(kind, ChangeKind::Insert | ChangeKind::Replace) {
            return None;
        }
        let id = object("/documentKey")??.remove(FieldPath::id().as_str())?;
        let change = DocumentChange {
            kind,
            key: id.to_string(),
            id,
            document,
            written: object("/updateDescription/updatedFields")
                .flatten()
                .unwrap_or_default(),
            removed,
        };
        Some(Self::Document(change.into()))
    }

    /// Whether a filter on this path of an event reads only these fields of its document.
    pub fn reads_only(path: &FieldPath, fields: &FieldSet) -> bool {
        let below = |parent: &str| FieldPath::parse(path.as_str().strip_prefix(parent)?).ok();
        let field = [
            "fullDocument.",
            "documentKey.",
            "updateDescription.updatedFields.",
        ]
        .into_iter()
        .find_map(below);
        match path.root() {
            OPERATION_TYPE | "ns" => true,
            "fullDocument" | "documentKey" | "updateDescription" => {
                field.map_or(fields.is_all(), |it| fields.covers(&it))
            }
            _ => false,
        }
    }
}

impl DocumentChange {
    /// The fields that an update has changed, without the positions in lists. `None` for a key that is no path.
    pub fn fields(&self) -> impl Iterator<Item = Option<FieldPath>> {
        self.written.keys().chain(&self.removed).map(|key| {
            let is_name = |(at, it): &(usize, &str)| *at == 0 || it.parse::<usize>().is_err();
            let names = Vec::from_iter(key.split('.').enumerate().filter(is_name).map(|it| it.1));
            FieldPath::parse(&names.join(".")).ok()
        })
    }
}

impl ChangeKind {
    pub fn name(self) -> &'static str {
        KINDS.iter().find(|it| it.1 == self).map_or("", |it| it.0)
    }

    /// An event of this kind. Only an update tells the difference.
    pub fn event(self, id: &Value, document: Option<Value>, difference: Difference) -> Document {
        let mut event = Document::from_iter(document.map(|it| ("fullDocument".to_owned(), it)));
        event.insert(
            "documentKey".to_owned(),
            json!({FieldPath::id().as_str(): id}),
        );
        if self == Self::Update {
            let description =
                json!({"updatedFields": difference.updated, "removedFields": difference.removed});
            event.insert("updateDescription".to_owned(), description);
        }
        event.insert(OPERATION_TYPE.to_owned(), self.name().into());
        event
    }
}

impl Difference {
    pub fn between(old: &Document, new: &Document) -> Self {
        let mut difference = Self::default();
        difference.add("", old, new);
        difference
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.updated.keys().chain(&self.removed)
    }

    fn add(&mut self, prefix: &str, old: &Document, new: &Document) {
        let gone = old.keys().filter(|key| !new.contains_key(*key));
        self.removed
            .extend(gone.map(|key| format!("{prefix}{key}")));
        for (key, value) in new {
            match (old.get(key), members(value)) {
                (Some(before), _) if equal(before, value) => {}
                (Some(before), Some(now)) if let Some(before) = members(before) => {
                    self.add(&format!("{prefix}{key}."), before, now);
                }
                _ => drop(self.updated.insert(format!("{prefix}{key}"), value.clone())),
            }
        }
    }
}

/// Of an object whose members a dotted key can name.
fn members(value: &Value) -> Option<&Document> {
    let is_plain = |object: &&Document| object.keys().all(|key| !key.contains('.'));
    value
        .as_object()
        .filter(|_| !is_typed_value(value))
        .filter(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::testing::{path, shell};

    #[test]
    fn a_difference_names_members_of_objects_and_gives_lists_whole() {
        let old = shell("{a:1, o:{s:1, t:1, u:1}, l:[1], d:{$date:1}, n:{$numberLong:'2'}, x:1}");
        let new = shell("{a:1, o:{s:2, t:1}, l:[1,2], d:{$date:2}, n:2, y:{z:1}}");
        let found = Difference::between(old.as_object().unwrap(), new.as_object().unwrap());
        assert_eq!(
            Value::from(found.updated),
            shell("{'o.s':2, l:[1,2], d:{$date:2}, y:{z:1}}")
        );
        assert_eq!(found.removed, ["x", "o.u"]);
    }

    #[test]
    fn what_is_no_event_does_not_parse() {
        for text in [
            "[]",
            "{operationType:'modify'}",
            "{operationType:'delete'}",
            "{operationType:'insert', documentKey:{_id:1}}",
            "{operationType:'update', documentKey:{_id:1}, fullDocument:7}",
        ] {
            assert_eq!(ChangeEvent::parse(shell(text)), None, "{text}");
        }
        let drop = ChangeEvent::parse(shell("{operationType:'drop', ns:1}"));
        assert_eq!(drop, Some(ChangeEvent::Collection("drop")));
    }

    #[test]
    fn a_path_in_an_event_reads_the_field_below_it() {
        let visible = FieldSet::except([path("o.pin")]);
        for (text, expected) in [
            ("operationType", true),
            ("fullDocument.o.s", true),
            ("documentKey._id", true),
            ("updateDescription.updatedFields.a", true),
            ("fullDocument", false),
            ("fullDocument.o", false),
            ("updateDescription.updatedFields.o.pin", false),
            ("updateDescription.removedFields", false),
            ("clusterTime", false),
        ] {
            assert_eq!(
                ChangeEvent::reads_only(&path(text), &visible),
                expected,
                "{text}"
            );
        }
    }
}
