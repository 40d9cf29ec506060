//! Plain documents: what tests write and compare, whatever the backend.
//!
//! In a plain document an ObjectId is its hex digits, a date is RFC 3339 text in whole seconds,
//! and there are no bookkeeping fields.

use std::sync::LazyLock;
use std::time::SystemTime;

use mongodb::bson::{Bson, DateTime, Document, oid::ObjectId};
use serde_json::Value;

/// What the backends add to documents, in the database or in responses.
const BOOKKEEPING: [&str; 6] = ["_etag", "_created", "_updated", "_links", "_status", "__v"];

/// The collections and the fields that Eve and restify are given.
static SCHEMA: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../servers/schema.json")).unwrap());

pub fn collections() -> impl Iterator<Item = &'static str> {
    let collections = SCHEMA["collections"].as_object().unwrap();
    collections.keys().map(String::as_str)
}

/// The `n`th ObjectId. They sort as their numbers do, and all have letters, for tests of case.
pub fn oid(n: u32) -> String {
    format!("65abcdef00000000{n:08x}")
}

/// The plain form of a document, or of a list of them, from any backend or from the database.
pub fn plain(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(plain).collect(),
        Value::Object(map) if map.contains_key("$oid") => map["$oid"].clone(),
        Value::Object(map) => (map.iter())
            .filter(|(name, _)| !BOOKKEEPING.contains(&name.as_str()))
            .map(|(name, value)| match date(value) {
                Some(date) if SCHEMA["fields"][name] == "datetime" => {
                    (name, date.try_to_rfc3339_string().unwrap().into())
                }
                _ => (name, plain(value)),
            })
            .collect(),
        other => other.clone(),
    }
}

/// A plain document as the database holds it. Extended JSON is understood too.
pub fn typed(collection: &str, document: &Value) -> Document {
    let fields = document.as_object().expect("a document");
    let field = |(name, value): (&String, &Value)| {
        let bson = match (SCHEMA["fields"][name].as_str(), value.as_str()) {
            (_, Some(id)) if name == "_id" => typed_id(collection, id),
            (Some("customer"), Some(id)) => typed_id("customers", id),
            (Some("datetime"), Some(_)) => date(value).expect("a date").into(),
            _ => value.clone().try_into().expect("extended JSON"),
        };
        (name.clone(), bson)
    };
    fields.iter().map(field).collect()
}

/// A document in extended JSON, with no schema's help.
pub fn extended(document: &Value) -> Document {
    match document.clone().try_into() {
        Ok(Bson::Document(document)) => document,
        other => panic!("{document} is not a document in extended JSON: {other:?}"),
    }
}

fn typed_id(collection: &str, id: &str) -> Bson {
    match ObjectId::parse_str(id) {
        Ok(id) if SCHEMA["collections"][collection] != "string" => id.into(),
        _ => id.into(),
    }
}

/// Reads a date in the spelling of any backend.
pub fn date(value: &Value) -> Option<DateTime> {
    let value = value.get("$date").unwrap_or(value);
    match value.as_str() {
        Some(text) => DateTime::parse_rfc3339_str(text)
            .or_else(|_| httpdate::parse_http_date(text).map(SystemTime::into))
            .ok(),
        None => value.as_i64().map(DateTime::from_millis),
    }
}

/// The `a[b][0]=1` pairs in which Express takes a value.
pub fn brackets(name: &str, value: &Value) -> Vec<(String, String)> {
    let below = |key: String, value| match name {
        "" => brackets(&key, value),
        _ => brackets(&format!("{name}[{key}]"), value),
    };
    match value {
        Value::Object(object) => (object.iter())
            .flat_map(|(key, value)| below(key.clone(), value))
            .collect(),
        Value::Array(items) => (items.iter().enumerate())
            .flat_map(|(position, value)| below(position.to_string(), value))
            .collect(),
        _ => vec![(name.into(), text(value))],
    }
}

/// A string without its quotes, and anything else as JSON.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}
