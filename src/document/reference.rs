//! Values by which one document refers to another, and the types that they may be stored in.

use serde_json::Value;

use super::spelling::{any_uuid, plain_number, uuid_text};
use super::value::Bson;
use super::{Document, FieldPath, FieldType, is_position, is_typed_value};

/// Equal for values that a cast could make equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LooseKey(String);

impl LooseKey {
    /// `None` for what is no reference: null, a container, or a value that matches more than itself.
    pub fn of(value: &Value) -> Option<Self> {
        let bson = Bson::of(value);
        Some(Self(match &bson {
            _ if let Some(bits) = bson.uuid_bits() => uuid_text(bits),
            Bson::ObjectId(id) => format!("{id:024x}"),
            Bson::String(text)
                if text.len() == 36
                    && let Some(bits) = any_uuid(text) =>
            {
                uuid_text(bits)
            }
            Bson::String(text)
                if text.len() != 24
                    && let Some(number) = plain_number(text) =>
            {
                number.double().to_string()
            }
            Bson::String(text) => text.to_lowercase(),
            Bson::Number(number) => number.double().to_string(),
            Bson::Bool(bool) => bool.to_string(),
            Bson::Date(millis) => format!("date {millis}"),
            Bson::Binary(_, bytes) => format!("bytes {bytes:x?}"),
            _ => return None,
        }))
    }
}

/// The value, and the same as text or, if it is text, as an id or a number.
pub fn in_every_type(value: &Value) -> Vec<Value> {
    let others = match (value, Bson::of(value).uuid_bits()) {
        (_, Some(bits)) => vec![uuid_text(bits).into()],
        (Value::String(_), _) => [FieldType::ObjectId, FieldType::Uuid, FieldType::Long]
            .iter()
            .filter_map(|other| other.cast(value))
            .collect(),
        _ => Vec::from_iter(FieldType::String.cast(value)),
    };
    [value.clone()].into_iter().chain(others).collect()
}

/// What a document has at a path, with arrays flattened.
pub fn values_at<'a>(document: &'a Document, path: &FieldPath) -> Vec<&'a Value> {
    let mut found = Vec::new();
    flatten(document.get(path.root()), &mut found);
    for key in path.segments().skip(1) {
        let parents = std::mem::take(&mut found);
        flatten(parents.into_iter().filter_map(|it| it.get(key)), &mut found);
    }
    found
}

/// At least what a body puts at a path. Operators, and positions in its keys, are passed over.
pub fn values_written<'a>(body: &'a Document, path: &FieldPath) -> Vec<&'a Value> {
    let mut found = Vec::new();
    collect_written(body, &Vec::from_iter(names(path.as_str())), &mut found);
    found
}

fn flatten<'a>(values: impl IntoIterator<Item = &'a Value>, found: &mut Vec<&'a Value>) {
    for value in values {
        match value {
            Value::Array(items) => flatten(items, found),
            _ => found.push(value),
        }
    }
}

fn names(key: &str) -> impl Iterator<Item = &str> {
    key.split('.').filter(|it| !is_position(it))
}

fn collect_written<'a>(object: &'a Document, path: &[&str], found: &mut Vec<&'a Value>) {
    for (key, member) in object {
        let (mut rest, mut values) = (path.iter(), Vec::new());
        if names(key).all(|name| rest.next() == Some(&name)) {
            flatten([member], &mut values);
        }
        for value in values {
            match value.as_object().filter(|_| !is_typed_value(value)) {
                Some(object) => collect_written(object, rest.as_slice(), found),
                None => found.extend(rest.as_slice().is_empty().then_some(value)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::document::testing::{path, shell};

    #[test]
    fn every_type_of_a_value_has_one_key() {
        for text in [
            "'ABCDEF012345678901234567'",
            "'000000000000000000000007'",
            "{$oid:'abcdef012345678901234567'}",
            "{$uuid:'123e4567-e89b-42d3-a456-426614174000'}",
            "'123e4567-e89b-42d3-a456-426614174000'",
            "'7'",
            "{$numberLong:'7'}",
        ] {
            let all = in_every_type(&shell(text));
            let keys = Vec::from_iter(all.iter().map(|it| LooseKey::of(it).unwrap()));
            assert!(
                keys.len() > 1 && keys.iter().all(|it| *it == keys[0]),
                "{text}: {keys:?}"
            );
        }
        for text in ["null", "{a:1}", "[1]", "/a/", "{$minKey:1}"] {
            assert_eq!(LooseKey::of(&shell(text)), None, "{text}");
        }
    }

    #[test]
    fn only_in_a_body_do_operators_and_dotted_keys_lead_to_a_path() {
        let body =
            shell("{a:[{b:1},{b:[2]},{c:0}], 'a.0.b':3, $push:{'a.b':{$each:[4]}}, b:0, ab:0}");
        let (body, path) = (body.as_object().unwrap(), path("a.b"));
        assert_eq!(json!(values_written(body, &path)), json!([1, 2, 3, 4]));
        assert_eq!(json!(values_at(body, &path)), json!([1, 2]));
    }
}
