//! What the comparisons with real MongoDB share: a scratch collection and generated values.

use std::sync::LazyLock;

use docgate::internals::document::{Document, Syntax, parse_json};
use mongodb::bson::{self, Bson};
use mongodb::sync::{Collection, Database};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use serde_json::{Value, json};

use crate::support::mongo;
use crate::support::property::{pick, runner};

/// An empty collection, dropped with its database when the test ends.
pub struct Scratch {
    pub database: Database,
    pub collection: Collection<bson::Document>,
}

impl Scratch {
    pub fn new(name: &str) -> Self {
        let database = mongo().database(&format!("oracle_{name}_{}", std::process::id()));
        database.drop().run().unwrap();
        Self {
            collection: database.collection(name),
            database,
        }
    }

    /// Stores the documents, each with its position as `_id`.
    pub fn holding(name: &str, documents: &mut [Document]) -> Self {
        for (id, document) in documents.iter_mut().enumerate() {
            document.shift_insert(0, "_id".to_owned(), json!(id));
        }
        let scratch = Self::new(name);
        let stored = documents.iter().map(to_bson);
        scratch.collection.insert_many(stored).run().unwrap();
        scratch
    }

    /// Every document in `_id` order, under a projection.
    pub fn read(&self, projection: &Document) -> Vec<bson::Document> {
        let find = self
            .collection
            .find(bson::doc! {})
            .sort(bson::doc! { "_id": 1 });
        let cursor = find.projection(to_bson(projection)).run().unwrap();
        cursor.map(Result::unwrap).collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Failing to tidy up must not hide the test's own result.
        let _ = self.database.drop().run();
    }
}

/// Converts with the driver's reader of extended JSON, which shares no code with docgate's.
pub fn to_bson(document: &Document) -> bson::Document {
    match Bson::try_from(document.clone()).unwrap() {
        Bson::Document(document) => document,
        other => panic!("not a document: {other}"),
    }
}

/// Text that differs whenever types, values or key order do.
pub fn canonical(document: bson::Document) -> String {
    Bson::Document(document)
        .into_canonical_extjson()
        .to_string()
}

pub fn object(value: Value) -> Document {
    match value {
        Value::Object(object) => object,
        other => panic!("not an object: {other}"),
    }
}

/// Values that all cases share, and that therefore do not shrink.
pub fn sample<S: Strategy>(count: usize, strategy: S) -> Vec<S::Value> {
    let all = vec(strategy, count).new_tree(&mut runner());
    all.unwrap().current()
}

/// Few keys and few common values, so that generated paths and operands often hit.
const KEYS: [&str; 8] = ["a", "a", "a", "b", "b", "c", "0", "1"];

static COMMON: LazyLock<Vec<Value>> = LazyLock::new(|| list(r#"[0, 1, 2, "x", "ab", null]"#));

static RARE: LazyLock<Vec<Value>> = LazyLock::new(|| {
    list(
        r#"[
        true, false, -1, -7, 1.0, 2.5, -0.0, -2.5, 0.1, 1e300, 2147483647, 2147483648,
        9007199254740992, 9007199254740993, 9007199254740992.0, 9223372036854775807,
        -9223372036854775808, 9223372036854775808.0,
        {"$numberInt": "2"}, {"$numberLong": "1"}, {"$numberDouble": "2.0"},
        {"$numberDouble": "NaN"}, {"$numberDouble": "Infinity"}, {"$numberDouble": "-Infinity"},
        {"$numberDecimal": "1.00"}, {"$numberDecimal": "0.1"}, {"$numberDecimal": "-25E-1"},
        {"$numberDecimal": "NaN"}, {"$numberDecimal": "9007199254740993"},
        {"$numberDecimal": "1E+400"}, {"$numberDecimal": "-Infinity"},
        "", "1", "AB", "ab\n", "é", "\uffff", "😀", "0123456789abcdef01234567",
        {"$symbol": "x"}, {"$code": "x"},
        {"$oid": "0123456789abcdef01234567"}, {"$oid": "F123456789ABCDEF01234567"},
        {"$date": "2020-01-01T00:00:00Z"}, {"$date": "2020-01-01T01:00:00.001+01:00"},
        {"$date": {"$numberLong": "1577836800000"}}, {"$date": {"$numberLong": "-1"}},
        {"$timestamp": {"t": 1, "i": 2}}, {"$timestamp": {"t": 4000000000, "i": 1}},
        {"$binary": {"base64": "/w==", "subType": "00"}},
        {"$binary": {"base64": "AAA=", "subType": "00"}},
        {"$binary": {"base64": "AA==", "subType": "80"}},
        {"$uuid": "00112233-4455-6677-8899-aabbccddeeff"},
        {"$binary": {"base64": "ABEiM0RVZneImaq7zN3u/w==", "subType": "04"}},
        {"$regularExpression": {"pattern": "^a", "options": "i"}},
        {"$regularExpression": {"pattern": "x", "options": ""}},
        {"$minKey": 1}, {"$maxKey": 1}
        ]"#,
    )
});

fn list(text: &str) -> Vec<Value> {
    let list = parse_json(text.as_bytes(), Syntax::Strict, 8).unwrap();
    list.as_array().unwrap().clone()
}

pub fn scalar() -> impl Strategy<Value = Value> {
    // Three in five are common.
    let copies = RARE.len() * 3 / 2 / COMMON.len();
    let common = COMMON.iter().flat_map(|it| std::iter::repeat_n(it, copies));
    pick(&Vec::from_iter(common.chain(&*RARE))).prop_map(Value::clone)
}

pub fn value(depth: usize) -> BoxedStrategy<Value> {
    let scalar = scalar().boxed();
    (0..depth).fold(scalar.clone(), |inner, _| {
        prop_oneof![
            4 => scalar.clone(),
            3 => vec(inner.clone(), 0..4).prop_map(Value::from),
            3 => vec((pick(&KEYS), inner), 0..4).prop_map(Value::from_iter),
        ]
        .boxed()
    })
}

pub fn document() -> impl Strategy<Value = Document> {
    let member = (pick(&KEYS[..6]).prop_map(String::from), value(3));
    vec(member, 4).prop_map(Document::from_iter)
}

/// A path whose first segment is seldom a number.
pub fn path() -> BoxedStrategy<String> {
    let first = prop_oneof![9 => pick(&KEYS[..6]), 1 => pick(&KEYS)];
    let rest = prop_oneof![vec(pick(&KEYS), 0..2), vec(pick(&KEYS), 0..4)];
    let join = |(first, rest)| [vec![first], rest].concat().join(".");
    (first, rest).prop_map(join).boxed()
}
