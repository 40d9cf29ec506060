//! Seeded ACLs and requests. Each ACL has roles of its own, so that one server can hold them all.

use std::collections::HashMap;

use fastrand::Rng;
use mongodb::bson::{Bson, Document, oid::ObjectId};
use serde_json::{Value, json};

use crate::support::{Client, Request, user};

pub const NO_RULE: char = '-';
/// The answer to a management request does not show which rule allowed it.
pub const SOME_RULE: char = '+';
/// A rule reaches and stamps only the documents with its own number in `slot`.
pub const SLOTS: i32 = 10;
pub const COLLECTIONS: [&str; 2] = ["notes", "orders"];
/// RESTHeart parses the anonymous rules of all the ACLs for every request, so only these have any.
const WITH_ANONYMOUS: u64 = 3;
const REQUESTS: usize = 48;
const FLAGS: [&str; 4] = [
    "allowBulkPatch",
    "allowBulkDelete",
    "allowWriteMode",
    "allowManagementRequests",
];
const PREDICATES: [&str; 7] = [
    "path-prefix('/')",
    "path-prefix('/')",
    "path-prefix('/orders')",
    "path-prefix('/notes') and not method(DELETE)",
    "method(GET) or method(POST)",
    "not method(GET)",
    "path-template('/{collection}/{id}')",
];

pub struct Acl {
    pub seed: u64,
    pub in_file: Vec<Value>,
    pub in_collection: Vec<Value>,
    /// By rule id.
    pub slots: HashMap<String, char>,
    pub cases: Vec<Case>,
}

#[derive(Debug)]
pub struct Case {
    seed: u64,
    /// With none, there is no token.
    roles: Vec<String>,
    pub action: Action,
    pub collection: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    List,
    Insert,
    Upsert,
    BulkPatch,
    BulkDelete,
    /// With a write mode, which a delete has no use for.
    BulkDeleteWithMode,
    Manage,
}

impl Acl {
    /// The rules are in a file, in the collection or in both, by turns.
    pub fn generate(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut acl = Self {
            seed,
            in_file: Vec::new(),
            in_collection: Vec::new(),
            slots: HashMap::new(),
            cases: (0..REQUESTS).map(|_| Case::generate(rng, seed)).collect(),
        };
        for slot in 0..rng.i32(5..=SLOTS) {
            let mut rule = rule(rng, seed, slot);
            let number = u64::from(rng.u8(1..20)) * 10_000 + seed * 10 + slot as u64;
            let (hex, text) = (format!("{number:024x}"), format!("r{number}"));
            let (id, name) = match rng.u8(..3) {
                0 => (json!({"$oid": hex}), hex),
                1 => (json!(number), number.to_string()),
                _ => (json!(text), text),
            };
            rule["_id"] = id;
            acl.slots
                .insert(name, char::from_digit(slot as u32, 10).unwrap());
            match [true, false, rng.bool()][(seed % 3) as usize] {
                true => acl.in_file.push(rule),
                false => acl.in_collection.push(rule),
            }
        }
        acl
    }
}

fn rule(rng: &mut Rng, seed: u64, slot: i32) -> Value {
    let own = json!({"slot": slot});
    let mut mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": own});
    for flag in FLAGS.into_iter().filter(|_| rng.bool()) {
        mongo[flag] = true.into();
    }
    let (mut roles, mut predicate) = (roles(rng, seed, 1..=2), pick(rng, &PREDICATES).to_owned());
    if seed < WITH_ANONYMOUS && rng.bool() {
        roles.push("$unauthenticated".to_owned());
        predicate = format!("equals(%{{i,X-Acl}}, '{seed}') and ({predicate})");
    }
    let mut rule = json!({"roles": roles, "predicate": predicate, "mongo": mongo});
    if let Some(priority) = pick(
        rng,
        &[None, Some(-1), Some(9), Some(10), Some(10), Some(100)],
    ) {
        rule["priority"] = priority.into();
    }
    rule
}

fn roles(rng: &mut Rng, seed: u64, count: std::ops::RangeInclusive<u8>) -> Vec<String> {
    let mut letters = vec!['a', 'b', 'c'];
    let mut take = |rng: &mut Rng| letters.remove(rng.u8(..letters.len() as u8).into());
    (0..rng.u8(count))
        .map(|_| format!("{}{seed}", take(rng)))
        .collect()
}

fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[usize::from(rng.u8(..options.len() as u8))]
}

impl Case {
    fn generate(rng: &mut Rng, seed: u64) -> Self {
        use Action::*;
        let count = if seed < WITH_ANONYMOUS && rng.bool() {
            0..=0
        } else {
            1..=3
        };
        Self {
            seed,
            roles: roles(rng, seed, count),
            action: pick(
                rng,
                &[
                    List,
                    List,
                    Insert,
                    Upsert,
                    BulkPatch,
                    BulkDelete,
                    BulkDeleteWithMode,
                    Manage,
                ],
            ),
            collection: pick(rng, &COLLECTIONS),
        }
    }

    pub fn request<'a>(&self, client: &'a Client) -> Request<'a> {
        let (path, body) = (
            |below| format!("/{}{below}", self.collection),
            json!({"touched": true}),
        );
        let seeded = json!({"seeded": true});
        let request = match self.action {
            Action::List => client.get(path("")),
            Action::Insert => client.post(path("")).json(body),
            Action::Upsert => client.put(path("/new")).query("wm", "upsert").json(body),
            Action::BulkPatch => client.patch(path("/*")).query("filter", seeded).json(body),
            Action::BulkDelete => client.delete(path("/*")).query("filter", seeded),
            Action::BulkDeleteWithMode => client
                .delete(path("/*"))
                .query("filter", seeded)
                .query("wm", "upsert"),
            Action::Manage => client.get(path("/_indexes")),
        };
        let request = request.header("x-acl", &self.seed.to_string());
        match self.roles.is_empty() {
            true => request,
            false => request.bearer(&user(
                "ann",
                &Vec::from_iter(self.roles.iter().map(String::as_str)),
            )),
        }
    }
}

pub fn to_bson(rule: &Value) -> Document {
    fn convert(value: &Value) -> Bson {
        match value {
            Value::Object(id) if id.contains_key("$oid") => {
                ObjectId::parse_str(id["$oid"].as_str().unwrap())
                    .unwrap()
                    .into()
            }
            Value::Object(_) => to_bson(value).into(),
            Value::Array(items) => items.iter().map(convert).collect(),
            Value::Number(number) => i32::try_from(number.as_i64().unwrap()).unwrap().into(),
            Value::String(text) => text.into(),
            Value::Bool(flag) => flag.into(),
            Value::Null => Bson::Null,
        }
    }
    let members = rule.as_object().unwrap().iter();
    members
        .map(|(key, value)| (key.clone(), convert(value)))
        .collect()
}
