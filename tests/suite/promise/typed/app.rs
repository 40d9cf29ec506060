//! An app with a typed schema: its description, and the values that it holds.
//!
//! Documents are in relaxed extended JSON, but that a long keeps its type and a UUID is `$uuid`.

use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, DateTime, Document};
use serde_json::{Value, json};

use super::cases::Case;
use crate::promise::documents::{CUSTOMERS, Dice, is_document, last_key, set, within};
use crate::promise::model::{millis, number};
use crate::promise::schema::App;
use crate::promise::spelling::text;
use crate::support::{Kind, oid};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Text,
    Integer,
    Long,
    Decimal,
    Date,
    Uuid,
    ObjectId,
    Bool,
}

/// `members` is a list, and `flags` a map.
const LEAVES: [&str; 20] = [
    "owner",
    "_owner_id",
    "tenant_Id",
    "members",
    "status",
    "title",
    "level",
    "amount",
    "at",
    "key",
    "customer",
    "published",
    "flags.admin",
    "flags.beta",
    "state.banned",
    "state.mood",
    "state.by",
    "place.city",
    "place.door",
    "place.since",
];
/// The members of an object that has no schema.
const UNTYPED: [&str; 4] = ["extra.ref", "extra.when", "extra.count", "extra.note"];

/// A whole second, around which the generated dates lie.
pub const MOMENT: i64 = 983_682_367_000;
pub const IN_2090: i64 = 3_786_912_000_000;
/// With soft deletes, the documents from this one on are marked as deleted.
const FIRST_DELETED: u32 = 8;

#[derive(Clone)]
pub struct TypedApp {
    pub kind: Kind,
    pub case: Case,
    /// The caller's id, then those of two others.
    pub users: [String; 3],
    /// How user ids are stored.
    pub user: Type,
    pub id: Type,
    /// Whether mongoose has `Int32` for integers, and not `Number`.
    pub int32: bool,
    /// Whether the gateway is told the types.
    pub declared: bool,
}

impl TypedApp {
    pub fn leaves(&self) -> Vec<&'static str> {
        let has_untyped = self.case.focus.iter().any(|path| within(path, "extra"));
        [&LEAVES[..], if has_untyped { &UNTYPED } else { &[] }].concat()
    }

    /// Of a leaf, or of its elements.
    pub fn type_of(&self, path: &str) -> Type {
        let is_coerced = || {
            self.case
                .setting("DOMAIN.orders.schema.key.coerce")
                .is_some()
        };
        match path {
            "_id" => self.id,
            "owner" | "members" | "state.by" => self.user,
            "level" => Type::Integer,
            "extra.count" => Type::Long,
            "amount" => Type::Decimal,
            "at" | "place.since" | "extra.when" => Type::Date,
            // Eve's own recipe for UUIDs stores them as text.
            "key" if self.kind != Kind::Eve || is_coerced() => Type::Uuid,
            "customer" | "extra.ref" => Type::ObjectId,
            "published" | "flags.admin" | "flags.beta" | "state.banned" => Type::Bool,
            _ => Type::Text,
        }
    }

    /// The stored value of an id, a user id or a UUID.
    pub fn typed(&self, path: &str, text: &str) -> Value {
        match self.type_of(path) {
            Type::Integer => text.parse::<i32>().unwrap().into(),
            Type::ObjectId => json!({"$oid": text}),
            Type::Uuid => json!({"$uuid": text}),
            _ => text.into(),
        }
    }

    /// For `Backend::app`.
    pub fn description(&self) -> Value {
        let mut description = match self.kind {
            Kind::Eve => self.eve(),
            _ => self.mongoose(),
        };
        for (path, value) in &self.case.settings {
            set(
                &mut description,
                path,
                Some(value.clone()).filter(|value| !value.is_null()),
            );
        }
        match self.kind {
            Kind::Eve => description,
            _ => {
                json!({"models": {"orders": description, "customers": {"schema": {"secret": "String"}}}})
            }
        }
    }

    fn eve(&self) -> Value {
        let mut schema = json!({});
        for path in LEAVES {
            let name = match self.type_of(path) {
                _ if path == "key" => "uuid",
                Type::Integer | Type::Long => "integer",
                Type::Decimal => "decimal",
                Type::Date => "datetime",
                Type::ObjectId => "objectid",
                Type::Bool => "boolean",
                Type::Text | Type::Uuid => "string",
            };
            let rule = json!({"type": name, "nullable": true});
            match path.split_once('.') {
                Some(("flags", _)) => {
                    schema["flags"] = json!({"type": "dict", "valuesrules": rule})
                }
                Some((parent, key)) => {
                    schema[parent]["type"] = "dict".into();
                    schema[parent]["schema"][key] = rule;
                }
                None if path == "members" => schema[path] = json!({"type": "list", "schema": rule}),
                None => schema[path] = rule,
            }
        }
        schema["extra"] = json!({"type": "dict"});
        schema["customer"]["data_relation"] =
            json!({"resource": "customers", "field": "_id", "embeddable": true});
        let mut orders = json!({"schema": schema});
        if self.id == Type::Integer {
            orders["schema"]["_id"] = json!({"type": "integer"});
            orders["item_url"] = "int".into();
        }
        let customers = json!({"schema": {"secret": {"type": "string"}}});
        json!({"DOMAIN": {"orders": orders, "customers": customers}})
    }

    fn mongoose(&self) -> Value {
        let mut schema = json!({});
        for path in LEAVES {
            let name = match self.type_of(path) {
                Type::Integer if self.int32 => "Int32",
                Type::Integer | Type::Long => "Number",
                Type::Decimal => "Decimal128",
                Type::Date => "Date",
                Type::Uuid => "UUID",
                Type::ObjectId => "ObjectId",
                Type::Bool => "Boolean",
                Type::Text => "String",
            };
            let definition = match path {
                "members" => json!({"type": [name], "default": "$undefined"}),
                _ => json!({"type": name}),
            };
            set(&mut schema, path, Some(definition));
        }
        schema["flags"] = json!({"type": "Map", "of": "Boolean"});
        schema["extra"] = "Mixed".into();
        schema["customer"]["ref"] = "customers".into();
        match self.id {
            Type::Integer => schema["_id"] = json!({"type": "Number", "default": 99}),
            Type::Uuid => schema["_id"] = json!({"type": "UUID", "default": "$uuid"}),
            _ => {}
        }
        json!({"schema": schema})
    }

    /// The gateway's `[upstream.schema.orders]` table, if it has one.
    pub fn declaration(&self) -> String {
        let entry = |path: &str| {
            let name = match self.type_of(path) {
                Type::Integer if self.kind == Kind::Restify && (!self.int32 || path == "_id") => {
                    "number"
                }
                Type::Integer => "int",
                Type::Long => "long",
                Type::Decimal => "decimal",
                Type::Date => "date",
                Type::Uuid => "uuid",
                Type::ObjectId => "objectId",
                Type::Bool => "bool",
                Type::Text => "string",
            };
            let name = if path == "members" {
                json!([name])
            } else {
                json!(name)
            };
            format!("\"{path}\" = {name}")
        };
        let entries: Vec<_> = ["_id"].into_iter().chain(LEAVES).map(entry).collect();
        match self.declared {
            true => format!(
                "[upstream.schema.orders]\ntypes = {{ {} }}\n",
                entries.join(", ")
            ),
            false => String::new(),
        }
    }

    /// A value as an ordinary client writes it.
    pub fn sent(&self, value: &Value) -> Value {
        if let Some(millis) = millis(value) {
            let date = DateTime::from_millis(millis as i64);
            let second = DateTime::from_millis(millis as i64 / 1000 * 1000);
            return match (self.kind, self.case.setting("DATE_FORMAT")) {
                (Kind::Eve, None) => httpdate::fmt_http_date(date.into()).into(),
                (Kind::Eve, Some(_)) => second.try_to_rfc3339_string().unwrap().into(),
                // As JavaScript prints it, and so as a client sends it back.
                _ => {
                    let whole = second.try_to_rfc3339_string().unwrap();
                    let fraction = date.timestamp_millis().rem_euclid(1000);
                    whole.replace('Z', &format!(".{fraction:03}Z")).into()
                }
            };
        }
        match value {
            Value::Array(items) => items.iter().map(|item| self.sent(item)).collect(),
            Value::Object(object) if is_document(value) => object
                .iter()
                .map(|(key, value)| (key, self.sent(value)))
                .collect(),
            Value::Object(object) => match object.get("$numberLong") {
                Some(_) => json!(number(value).unwrap() as i64),
                None => object.values().next().unwrap().clone(),
            },
            _ => value.clone(),
        }
    }

    /// Whether a client can write this leaf so that it is stored as it is.
    pub fn can_be_sent(&self, path: &str, value: &Value) -> bool {
        let has_fraction = millis(value).is_some_and(|millis| millis % 1000.0 != 0.0);
        let is_untyped = within(path, "extra") && value.is_object();
        !(is_untyped || (has_fraction && self.kind == Kind::Eve))
    }

    fn is_marked_at_first(&self, id: &Value) -> bool {
        self.case.setting("SOFT_DELETE").is_some()
            && (FIRST_DELETED..FIRST_DELETED + 2).any(|n| *id == App::id(self, n))
    }
}

impl App for TypedApp {
    fn value(&self, dice: &mut Dice, path: &str) -> Value {
        let [me, one, other] = self.users.each_ref().map(String::as_str);
        let user = |dice: &mut Dice| self.typed("owner", dice.pick(&[me, me, one, other]));
        match path {
            "owner" | "state.by" => user(dice),
            "_owner_id" => json!(dice.pick(&[me, me, one, other])),
            "members" => {
                let users = dice.some(&[me, one, other], 2);
                users.iter().map(|user| self.typed(path, user)).collect()
            }
            "tenant_Id" => json!(dice.pick(&["north", "north", "south"])),
            "status" => json!(dice.pick(&["draft", "open", "closed"])),
            "place.city" => json!(dice.pick(&["Oslo", "Lima"])),
            "key" => self.typed(path, &uuid(dice.pick(&[100, 101]))),
            "flags" | "state" | "place" | "extra" => dice.object(path),
            _ => match self.type_of(path) {
                Type::Integer => json!(dice.rng.u32(1..6)),
                Type::Long => {
                    json!({"$numberLong": dice.pick(&["5", "5000000000", "9007199254740993"])})
                }
                Type::Decimal => {
                    json!({"$numberDecimal": dice.pick(&["10.50", "1000", "1000.01", "5000"])})
                }
                Type::Date => {
                    let day_before = MOMENT - 86_400_000;
                    date(dice.pick(&[day_before, MOMENT, MOMENT + 750, IN_2090, IN_2090]))
                }
                Type::ObjectId => json!({"$oid": oid(dice.pick(&CUSTOMERS))}),
                Type::Bool => json!(dice.rng.bool()),
                Type::Text | Type::Uuid => json!(dice.pick(&["a", "b", "m"])),
            },
        }
    }

    fn id(&self, n: u32) -> String {
        match self.id {
            Type::Integer => (n + 1).to_string(),
            Type::Uuid => uuid(n),
            _ => oid(n),
        }
    }

    fn seeded(&self, collection: &str, mut document: Value) -> Value {
        let id = document["_id"].take();
        document["_id"] = match collection {
            "orders" => self.typed("_id", id.as_str().unwrap()),
            _ => json!({"$oid": id}),
        };
        if self.is_marked_at_first(&id) {
            document["_deleted"] = true.into();
        }
        document
    }

    fn stored(&self, document: Document) -> Option<Value> {
        let mut document = exact(document.into());
        document["_id"] = text(&self.sent(&document["_id"])).into();
        let is_deleted = document["_deleted"] == true && !self.is_marked_at_first(&document["_id"]);
        let members = document.as_object_mut().unwrap();
        members.retain(|name, _| !BOOKKEEPING.contains(&name.as_str()));
        (!is_deleted).then_some(document)
    }

    fn comparable(&self, path: &str, value: Value) -> Option<Value> {
        let is_unserved = self.case.unserved.iter().any(|field| within(path, field));
        // JavaScript has no such integers.
        let is_long = within(path, "extra.count");
        if is_unserved || is_long || BOOKKEEPING.contains(&last_key(path)) {
            return None;
        }
        let value = self.sent(&value);
        Some(match (self.type_of(path), &value) {
            // That is how mongoose prints a UUID, unless the query is lean.
            (Type::Uuid, Value::String(text)) if text.ends_with("==") => {
                let binary = Binary::from_base64(text, BinarySubtype::Uuid).unwrap();
                binary.to_uuid().unwrap().to_string().into()
            }
            _ if path == "_id" => text(&value).into(),
            (Type::Date, Value::String(text)) => match DateTime::parse_rfc3339_str(text) {
                Ok(date) => date.timestamp_millis().into(),
                Err(_) => value,
            },

            _ => value,
        })
    }

    fn changes_by_itself(&self, path: &str, old: Option<&Value>, new: Option<&Value>) -> bool {
        let is_default = |(field, value): &(&str, Value)| *field == path && new == Some(value);
        let dates = old.and_then(millis).zip(new.and_then(millis));
        // Eve cannot be given the milliseconds of a date that is carried over.
        let is_cut = |(old, new): (f64, f64)| self.kind == Kind::Eve && old - old % 1000.0 == new;
        (old.is_none() && self.case.default.as_ref().is_some_and(is_default))
            || dates.is_some_and(is_cut)
    }
}

const BOOKKEEPING: [&str; 7] = [
    "_etag",
    "_created",
    "_updated",
    "_deleted",
    "__v",
    "createdAt",
    "updatedAt",
];

pub fn uuid(n: u32) -> String {
    format!("65abcdef-0000-4000-8000-{n:012x}")
}

pub fn date(millis: i64) -> Value {
    exact(DateTime::from_millis(millis).into())
}

fn exact(value: Bson) -> Value {
    match value {
        Bson::Document(members) => members
            .into_iter()
            .map(|(key, value)| (key, exact(value)))
            .collect(),
        Bson::Array(items) => items.into_iter().map(exact).collect(),
        Bson::Int64(_) | Bson::Decimal128(_) => value.into_canonical_extjson(),
        Bson::Binary(binary) if binary.to_uuid().is_ok() => {
            json!({"$uuid": binary.to_uuid().unwrap().to_string()})
        }
        _ => value.into_relaxed_extjson(),
    }
}
