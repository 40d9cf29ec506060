//! The apps of the typed run: the usual settings with one field in focus, or one other setting.

use serde_json::{Value, json};

use super::findings::Class;
use crate::support::Kind;

#[derive(Clone, Default)]
pub struct Case {
    pub name: &'static str,
    /// The fields that filters, denies and other spellings are mostly about.
    pub focus: &'static [&'static str],
    /// By dotted path into Eve's settings or the mongoose model's description. Null removes.
    pub settings: Vec<(&'static str, Value)>,
    pub service: Service,
    /// The app stores other things than it is sent, which the gateway can only notice afterwards.
    pub stores_otherwise: bool,
    /// An action and a field that the policy always denies.
    pub denied: Option<(&'static str, &'static str)>,
    /// The caller's reads are always restricted, since otherwise the app's answer passes as it is.
    pub restricted: bool,
    /// The setting means something only if user ids are stored as text.
    pub text_users: bool,
    /// The fields that the app does not serve as it stores them.
    pub unserved: &'static [&'static str],
    /// What the app stores in a field that is absent.
    pub default: Option<(&'static str, Value)>,
    /// The class of the faults that the setting causes.
    pub class: Option<Class>,
}

/// Which ordinary, allowed requests must succeed. The others may be refused.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Service {
    /// And a list may leave out rows.
    Partial,
    None,
    Reads,
    #[default]
    All,
}

impl Case {
    pub fn setting(&self, path: &str) -> Option<&Value> {
        let found = self.settings.iter().find(|(name, _)| *name == path);
        found.map(|(_, value)| value)
    }

    fn new(name: &'static str, focus: &'static [&'static str]) -> Self {
        Self {
            name,
            focus,
            ..Self::default()
        }
    }

    fn set(mut self, path: &'static str, value: impl Into<Value>) -> Self {
        self.settings.push((path, value.into()));
        self
    }

    fn serves(self, service: Service) -> Self {
        Self { service, ..self }
    }

    fn stores_otherwise(self) -> Self {
        let service = if self.service > Service::Reads {
            Service::Reads
        } else {
            self.service
        };
        Self {
            stores_otherwise: true,
            service,
            ..self
        }
    }

    fn denies(self, action: &'static str, path: &'static str) -> Self {
        Self {
            denied: Some((action, path)),
            ..self
        }
    }

    fn restricted(self) -> Self {
        Self {
            restricted: true,
            ..self
        }
    }

    fn text_users(self) -> Self {
        Self {
            text_users: true,
            ..self
        }
    }

    fn unserved(self, unserved: &'static [&'static str]) -> Self {
        Self { unserved, ..self }
    }

    fn defaults(self, path: &'static str, value: impl Into<Value>) -> Self {
        Self {
            default: Some((path, value.into())),
            ..self
        }
    }

    fn shows(self, class: Class) -> Self {
        Self {
            class: Some(class),
            ..self
        }
    }
}

const OWNER: &[&str] = &["owner"];
const STATUS: &[&str] = &["status"];
const PLACE: &[&str] = &["place.city"];

/// Seeds take these in turn.
pub fn all(kind: Kind) -> Vec<Case> {
    let types = vec![
        Case::new("decimals", &["amount"]),
        Case::new("dates", &["at"]),
        Case::new("integers", &["level"]),
        Case::new("user ids", &["members", "owner"]),
        Case::new("UUIDs and ObjectIds", &["key", "customer"]),
        Case::new("ids in paths", &["_id"]),
        Case::new("maps", &["flags.admin"]).denies("write", "flags.admin"),
        Case::new("an object with no schema", &["extra.note"]).denies("*", "extra.ref"),
        Case::new("dates and integers", &["at", "level"]),
        Case::new("decimals and user ids", &["amount", "members"]),
        Case::new("nested fields", &["state.banned", "place.since"]),
    ];
    [types, if kind == Kind::Eve { eve() } else { restify() }].concat()
}

fn eve() -> Vec<Case> {
    let wrong = |name, focus| Case::new(name, focus).serves(Service::None);
    let renamed = |name, to: &str| wrong(name, STATUS).set(name, to).restricted();
    vec![
        Case::new("a projection that leaves out the owner", OWNER)
            .set("DOMAIN.orders.datasource.projection.owner", 0)
            .serves(Service::Reads)
            .unserved(OWNER)
            .shows(Class::FieldKeptBack),
        Case::new("a nested default", &["state.mood"])
            .set("DOMAIN.orders.schema.state.schema.banned.default", false)
            .defaults("state.banned", false)
            .denies("write", "state.banned")
            .serves(Service::Reads)
            .shows(Class::NestedDefault),
        Case::new("a default on a tested field", STATUS)
            .set("DOMAIN.orders.schema.status.default", "closed")
            .defaults("status", "closed")
            .stores_otherwise()
            .shows(Class::StoredOtherwise),
        Case::new("a coerced field", STATUS)
            .set("DOMAIN.orders.schema.status.coerce", "lower")
            .set("DOMAIN.orders.schema.status.nullable", false)
            .stores_otherwise()
            .shows(Class::StoredOtherwise),
        wrong("binary UUIDs", &["key"])
            .set("DOMAIN.orders.schema.key.coerce", "uuid")
            .set("DOMAIN.orders.schema.key.nullable", false),
        Case::new("nested objects are replaced", PLACE)
            .set("MERGE_NESTED_DOCUMENTS", false)
            .denies("*", "place.door")
            .serves(Service::Reads)
            .shows(Class::ShallowUpdate),
        Case::new("dotted keys are not nested", PLACE)
            .set("NORMALIZE_DOTTED_FIELDS", false)
            .denies("*", "place.door")
            .serves(Service::Reads),
        Case::new("a hook hashes a member", PLACE)
            .set("HOOKS.hash", "place.door")
            // Its hashes are in no format that the gateway knows.
            .stores_otherwise()
            .denies("read", "place.door")
            .serves(Service::Reads),
        Case::new("a read-only field", &["title"])
            .set("DOMAIN.orders.schema.title.readonly", true)
            .denies("read", "title")
            .serves(Service::Reads)
            .shows(Class::ReadOnlyField),
        Case::new("a computed field", PLACE)
            .set("HOOKS.computed.hint", "place.door")
            .denies("read", "place.door")
            .unserved(&["hint"])
            .shows(Class::UnaskedData),
        Case::new("embedded fields", &["customer"])
            .set("DOMAIN.orders.embedded_fields", json!(["customer"]))
            .set("BANDWIDTH_SAVER", false)
            .serves(Service::Reads)
            .restricted()
            .unserved(&["customer"])
            .shows(Class::UnaskedData),
        Case::new("whole answers to writes", &["amount", "at"]).set("BANDWIDTH_SAVER", false),
        Case::new("unknown fields", OWNER)
            .set("ALLOW_UNKNOWN", true)
            .serves(Service::Reads),
        wrong("a URL prefix", STATUS)
            .set("URL_PREFIX", "api")
            .shows(Class::WrongCollections),
        wrong("no allowed filters", OWNER)
            .set("ALLOWED_FILTERS", json!([]))
            .shows(Class::FilterIgnored),
        wrong("some allowed filters", STATUS).set("ALLOWED_FILTERS", json!(["owner", "_id"])),
        wrong("forbidden operators", STATUS)
            .set("MONGO_QUERY_BLACKLIST", json!(["$ne", "$nor", "$where"])),
        renamed("QUERY_WHERE", "filter").shows(Class::FilterIgnored),
        renamed("QUERY_PROJECTION", "fields"),
        renamed("QUERY_MAX_RESULTS", "limit"),
        renamed("ITEMS", "items").shows(Class::WrongEnvelope),
        renamed("META", "meta").shows(Class::WrongEnvelope),
        renamed("LINKS", "links")
            .unserved(&["links"])
            .shows(Class::WrongEnvelope),
        wrong("ISO dates", &["at"])
            .set("DATE_FORMAT", "%Y-%m-%dT%H:%M:%SZ")
            .shows(Class::DateFormat),
        wrong("no ETags", OWNER).set("IF_MATCH", false),
        Case::new("optional ETags", OWNER).set("ENFORCE_IF_MATCH", false),
        Case::new("JSON in forms", STATUS)
            .set("MULTIPART_FORM_FIELDS_AS_JSON", true)
            .denies("write", "place.door")
            .serves(Service::Reads),
        wrong("soft deletes", OWNER)
            .set("SOFT_DELETE", true)
            .serves(Service::Partial),
    ]
}

fn restify() -> Vec<Case> {
    let kept_back = |name| {
        Case::new(name, OWNER)
            .unserved(OWNER)
            .shows(Class::FieldKeptBack)
    };
    let other = |name, focus| {
        Case::new(name, focus)
            .stores_otherwise()
            .shows(Class::StoredOtherwise)
    };
    let virtuals = json!({"virtuals": true, "minimize": false});
    vec![
        kept_back("an unselected owner").set("schema.owner.select", false),
        kept_back("a private owner")
            .set("serve.private", json!(OWNER))
            .stores_otherwise(),
        kept_back("a protected owner")
            .set("serve.protected", json!(OWNER))
            .stores_otherwise(),
        Case::new("a collation", OWNER)
            .set("options.collation", json!({"locale": "en", "strength": 2}))
            .text_users()
            .serves(Service::Partial)
            .shows(Class::Collation),
        Case::new("a nested default", &["state.mood"])
            .set("schema.state.banned.default", false)
            .defaults("state.banned", false)
            .denies("write", "state.banned")
            .serves(Service::Reads)
            .shows(Class::NestedDefault),
        Case::new("nested objects are replaced", PLACE)
            .set("serve.updateDeep", false)
            .denies("*", "place.door")
            .serves(Service::Reads)
            .shows(Class::ShallowUpdate),
        Case::new("a hook hashes a member", PLACE)
            .set("serve.preUpdate.hash", "place.door")
            .set("serve.preCreate.hash", "place.door")
            .denies("read", "place.door")
            .serves(Service::Reads),
        other("an alias", OWNER).set("schema.owner.alias", "user"),
        other("a virtual setter", OWNER)
            .set("virtuals.user", "owner")
            .set("serve.findOneAndUpdate", false),
        other("no owner in the schema", OWNER)
            .set("schema.owner", Value::Null)
            .unserved(OWNER)
            .text_users(),
        other("an immutable owner", OWNER).set("schema.owner.immutable", true),
        other("a lower-case field", STATUS).set("schema.status.lowercase", true),
        other("a default on a tested field", STATUS)
            .set("schema.status.default", "closed")
            .defaults("status", "closed"),
        Case::new("strict queries", OWNER)
            .set("options.strictQuery", true)
            .set("schema.owner", Value::Null)
            .unserved(OWNER)
            .text_users()
            .serves(Service::None)
            .stores_otherwise()
            .shows(Class::ConditionDropped),
        Case::new("an envelope", STATUS)
            .set("serve.outputFn.envelope", "data")
            .restricted()
            .serves(Service::None)
            .stores_otherwise()
            .shows(Class::WrongEnvelope),
        Case::new("a virtual", PLACE)
            .set("virtuals.hint", "place.door")
            .set("options.toJSON", virtuals.clone())
            .set("options.toObject", virtuals)
            .denies("read", "place.door")
            .unserved(&["hint", "id"])
            .shows(Class::UnaskedData),
        Case::new("populated fields", &["customer"])
            .set("populate", "customer")
            .restricted()
            .serves(Service::Reads)
            .unserved(&["customer"])
            .shows(Class::UnaskedData),
        Case::new("whole mongoose documents", &["amount", "key"])
            .set("serve.lean", false)
            .set("options.minimize", false)
            .unserved(&["flags"]),
        Case::new("updates by save", &["at", "flags.admin"]).set("serve.findOneAndUpdate", false),
        Case::new("upserts", OWNER).set("serve.upsert", true),
        Case::new("timestamps", OWNER).set("options.timestamps", true),
        Case::new("no regular expressions", OWNER).set("serve.allowRegex", false),
    ]
}
