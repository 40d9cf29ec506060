//! The `$type` operator.

use serde_json::Value;

use super::Reading;
use super::served::may_be_printed;
use crate::document::number::Number;
use crate::document::value::{Bson, is_object_id, rendered_millis};
use crate::document::{Types, Verdict};

/// A set of BSON types, by name.
#[derive(Clone, Debug)]
pub(super) struct TypeSet(Vec<&'static str>);

const CODES: [(&str, i64); 21] = [
    ("double", 1),
    ("string", 2),
    ("object", 3),
    ("array", 4),
    ("binData", 5),
    ("undefined", 6),
    ("objectId", 7),
    ("bool", 8),
    ("date", 9),
    ("null", 10),
    ("regex", 11),
    ("dbPointer", 12),
    ("javascript", 13),
    ("symbol", 14),
    ("javascriptWithScope", 15),
    ("int", 16),
    ("timestamp", 17),
    ("long", 18),
    ("decimal", 19),
    ("minKey", -1),
    ("maxKey", 127),
];

const NUMBERS: [&str; 4] = ["int", "long", "double", "decimal"];

impl TypeSet {
    pub(super) fn parse(operand: &Value) -> Option<Self> {
        let listed = operand.as_array().map(Vec::as_slice);
        let mut names = Vec::new();
        for item in listed.unwrap_or(std::slice::from_ref(operand)) {
            let code = Bson::of(item).number().and_then(Number::whole);
            match (CODES.iter()).find(|known| *item == known.0 || code == Some(known.1)) {
                Some((name, _)) => names.push(*name),
                None if *item == "number" => names.extend(NUMBERS),
                None => return None,
            }
        }
        (!names.is_empty()).then_some(Self(names))
    }

    pub(super) fn test(&self, value: &Bson<'_>, reading: Reading, types: &Types) -> Verdict {
        let has = |name| Verdict::from(self.0.contains(&name));
        let as_written = has(value.type_name());
        let declared = types
            .own()
            .filter(|own| reading != Reading::Exact && own.read(value).is_some());
        if let Some(own) = declared {
            let verdicts = own.names().iter().copied().map(has);
            return verdicts.reduce(Verdict::agreed).unwrap_or(Verdict::Unknown);
        }
        match (reading, value) {
            (Reading::Exact, _) => as_written,
            (_, Bson::Array(_)) if types.holds_list() => as_written,
            (Reading::Incoming(_), _) | (Reading::Served | Reading::Collated, Bson::Object(_)) => {
                Verdict::Unknown
            }
            (Reading::Served | Reading::Collated, Bson::String(text))
                if may_be_printed(text, types) =>
            {
                Verdict::Unknown
            }
            (_, Bson::Number(_)) => NUMBERS
                .map(has)
                .into_iter()
                .fold(as_written, Verdict::agreed),
            (Reading::Rendered, Bson::String(text)) if is_object_id(text) => {
                as_written.agreed(has("objectId"))
            }
            (Reading::Rendered, Bson::String(text)) if rendered_millis(text).is_some() => {
                as_written.agreed(has("date"))
            }
            _ => as_written,
        }
    }
}
