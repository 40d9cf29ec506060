//! ACL documents, as RESTHeart stores them and as its `acl.yml` lists them.

use serde_json::Value;

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::{merge_request, names, permissions, templates};
use crate::document::{Document, FieldSet, Packed, Syntax, parse_json};
use crate::policy::{AclEntry, AclFlags, AclSource, Ambiguity, Principal, RuleScope, Terms};
use crate::predicate::{Predicate, ROLES_VARIABLE, VARIABLE_LOOKALIKES};
use crate::source::{Checked, Fields, Node, all};

const KEYS: [&str; 8] = [
    "_id",
    "roles",
    "role",
    "predicate",
    "priority",
    "mongo",
    FILTERS[0],
    FILTERS[1],
];
/// Before release 6, RESTHeart had these beside the predicate.
const FILTERS: [&str; 2] = ["readFilter", "writeFilter"];
const DOCUMENTS: [&str; 5] = [
    FILTERS[0],
    FILTERS[1],
    "checkFilter",
    "mergeRequest",
    "projectResponse",
];
const WRITABLE: &str = "writableFields";

const MAX_DEPTH: usize = 100;

/// Where the rules that are being read come from.
pub struct AclFile<'a> {
    label: &'a str,
    /// Whether it is the store, or an export of it or of RESTHeart's `acl` collection.
    is_collection: bool,
    unnamed: usize,
}

/// The `mongo` object of a rule.
#[derive(Default)]
struct MongoOptions {
    terms: Terms,
    flags: AclFlags,
    /// With its documents parsed and unescaped.
    written: Document,
}

impl<'a> AclFile<'a> {
    pub fn new(label: &'a str, is_collection: bool) -> Self {
        Self {
            label,
            is_collection,
            unnamed: 0,
        }
    }

    /// An id for a rule that has none. Such ids sort in the order of the file.
    fn next_id(&mut self) -> String {
        self.unnamed += 1;
        format!("{}#{:06}", self.label, self.unnamed)
    }
}

/// Whether an entry under `permissions` is from an `acl.yml`, even one that lacks its `predicate`.
pub fn is_entry(record: &Value) -> bool {
    let has = |key| {
        record
            .get(key)
            .is_some_and(|value: &Value| !value.is_null())
    };
    has("predicate")
        || (!has("collection") && ["role", "roles", "mongo", "priority"].into_iter().any(has))
}

impl AclEntry {
    /// The value of `@mongoPermissions`: the `mongo` object with every flag.
    pub fn mongo_permissions(&self) -> Value {
        let Some(written) = self.mongo.as_object() else {
            return Document::new().into();
        };
        let documents = DOCUMENTS.map(|key| Some((key, written.get(key)?.clone())));
        let flags = AclFlags::KEYS.map(|(key, _)| (key, written.contains_key(key).into()));
        documents.into_iter().flatten().chain(flags).collect()
    }
}

pub fn add(builder: &mut PolicyBuilder, node: &Node, file: &mut AclFile) -> Checked<String> {
    let record = node.record(&KEYS, &METADATA_KEYS)?;
    let id = match names::id_of(&record) {
        Some(node) => node
            .name()
            .and_then(|id| builder.reserve("ACL rule", &id, &node).map(|()| id)),
        None => Ok(file.next_id()),
    };
    let principals = principals(builder, &record);
    let predicates = record.required("predicate", |node| predicates(builder, node));
    let priority = record.optional("priority", |node| node.integer(i64::MIN..=i64::MAX));
    let MongoOptions {
        terms,
        flags,
        written,
    } = options(builder, &record)?;
    let ((predicate, with_roles_as_text), priority) = (predicates?, priority?);
    let source = match file.is_collection {
        true => AclSource::collection(
            (record.get("priority").map(|node| node.value())).zip(priority),
            names::id_of(&record).map(|node| node.value()),
        ),
        false => AclSource::File {
            position: builder.definitions.rules.len(),
        },
    };
    let entry = AclEntry {
        predicate,
        with_roles_as_text,
        priority,
        source,
        flags,
        mongo: Packed::of(
            &(record.get("mongo").is_some() || !written.is_empty())
                .then_some(written)
                .into(),
        ),
        terms_read_body: terms.reads_body(),
        replaces_broken: false,
    };
    let id = id?;
    builder.allow(&id, &principals?, RuleScope::Predicate(entry), terms);
    Ok(id)
}

/// The predicate and, while it is not settled what `@roles` is, its other reading.
fn predicates(
    builder: &mut PolicyBuilder,
    node: &Node,
) -> Checked<(Predicate, Option<Box<Predicate>>)> {
    let (text, setting) = (node.text()?, builder.semantics.roles_variable);
    let (predicate, found) = Predicate::read(&text, setting != Some(false))
        .map_err(|error| node.fail_at(error.span.start, error.message, error.help))?;
    let unknown = found.unknown.into_iter().map(Ambiguity::UnknownVariable);
    let lookalikes = found
        .lookalikes
        .into_iter()
        .map(Ambiguity::VariableLookalike);
    builder.ambiguities.extend(unknown.chain(lookalikes));
    let as_text = (found.roles && setting.is_none())
        .then(|| Predicate::read(&text, false).ok())
        .flatten()
        .map(|(predicate, _)| Box::new(predicate));
    (builder.ambiguities).extend(as_text.is_some().then_some(Ambiguity::RolesInPredicate));
    Ok((predicate, as_text))
}

/// Rewrites `@roles` as `@user.roles` where it is the variable, and notes words that may be meant
/// as variables. Until `roles_variable` is given, `@roles` is the variable only where a list is
/// required.
fn read_at_words(builder: &mut PolicyBuilder, value: &mut Value, takes_list: bool) {
    match value {
        Value::String(text) if text == ROLES_VARIABLE => {
            match builder
                .semantics
                .roles_variable
                .or(takes_list.then_some(true))
            {
                Some(true) => *text = "@user.roles".to_owned(),
                Some(false) => {}
                None => builder.ambiguities.push(Ambiguity::RolesInFilterOrStamp),
            }
        }
        Value::String(text) if VARIABLE_LOOKALIKES.contains(&text.as_str()) => {
            (builder.ambiguities).push(Ambiguity::VariableLookalike(text.clone()));
        }
        Value::Array(items) => {
            (items.iter_mut()).for_each(|item| read_at_words(builder, item, false))
        }
        Value::Object(members) => {
            for (key, member) in members {
                read_at_words(builder, member, matches!(&**key, "$in" | "$nin" | "$all"));
            }
        }
        _ => {}
    }
}

fn principals(builder: &mut PolicyBuilder, record: &Fields) -> Checked<Vec<Principal>> {
    let node = match (record.get("roles"), record.get("role")) {
        (Some(node), None) | (None, Some(node)) => node,
        (Some(_), Some(node)) => {
            return Err(node.fail_with(
                "the rule has both `role` and `roles`",
                "list them all in `roles`",
            ));
        }
        (None, None) => return Err(record.missing(&["roles", "role"], "`roles` is missing")),
    };
    let principals = names::roles(&node, |node| {
        if matches!(
            node.value().as_str(),
            Some("$unauthenticated" | "_$unauthenticated")
        ) {
            return Ok(Principal::Anonymous);
        }
        let role = names::role(&node)?;
        builder.granted_roles.insert(role.clone());
        Ok(Principal::Role(role.into()))
    })?;
    if principals.is_empty() {
        return Err(node.fail_with(
            "the rule is for no role",
            "for callers with no token, write `$unauthenticated`",
        ));
    }
    Ok(principals)
}

fn options(builder: &mut PolicyBuilder, record: &Fields) -> Checked<MongoOptions> {
    let needs_matcher = builder.deployment.needs_matcher;
    let mongo = record.optional("mongo", |node| {
        node.fields(&[&DOCUMENTS[..], &[WRITABLE], &AclFlags::KEYS.map(|it| it.0)].concat())
    })?;
    let in_mongo = |key| mongo.as_ref().and_then(|mongo| mongo.get(key));
    let mut options = MongoOptions::default();
    let filter = |node: &Node, value: &Value| {
        let filter = templates::acl_filter(node, value)?;
        if needs_matcher {
            templates::testable(node, filter)
        } else {
            Ok(filter)
        }
    };
    let documents = all(DOCUMENTS.map(|key| {
        let node = match (
            in_mongo(key),
            record.get(key).filter(|_| FILTERS.contains(&key)),
        ) {
            (None, None) => return Ok(()),
            (Some(node), None) | (None, Some(node)) => node,
            (Some(_), Some(node)) => {
                let message = format!("the rule has `{key}` both here and in `mongo`");
                return Err(node.fail_key(message, Some("keep one".to_owned())));
            }
        };
        let Some(mut document) = document(&node)? else {
            return Ok(());
        };
        (document.values_mut()).for_each(|value| read_at_words(builder, value, false));
        let (value, terms) = (Value::from(document.clone()), &mut options.terms);
        match key {
            "readFilter" => terms.read_filter = Some(filter(&node, &value)?),
            "writeFilter" => terms.write_filter = Some(filter(&node, &value)?),
            "checkFilter" => {
                let check = templates::acl_filter(&node, &value)?;
                terms.check_filter = Some(templates::testable(&node, check)?);
            }
            "mergeRequest" => terms.stamps = merge_request::stamps(&node, &document)?.into(),
            _ => {
                terms.readable = FieldSet::from_projection(&value)
                    .map_err(|message| templates::report_at(&node, &message))?
            }
        }
        options.written.insert(key.to_owned(), value);
        Ok(())
    }));
    let flags = all(AclFlags::KEYS.map(|(key, flag)| {
        if in_mongo(key).map_or(Ok(false), |node| node.boolean())? {
            options.flags |= flag;
            options.written.insert(key.to_owned(), true.into());
        }
        Ok(())
    }));
    let writable = in_mongo(WRITABLE).map_or(Ok(()), |node| {
        options.terms.writable = permissions::fields(&node)?;
        options
            .written
            .insert(WRITABLE.to_owned(), node.value().clone());
        Ok(())
    });
    documents.and(flags).and(writable).map(|()| options)
}

/// An object, or the text of one as in `acl.yml`. `None` if it is null or empty.
pub fn document(node: &Node) -> Checked<Option<Document>> {
    let value = match node.value() {
        Value::String(text) => {
            parse_json(text.as_bytes(), Syntax::Lenient, MAX_DEPTH).map_err(|error| {
                let advice = "write a JSON object, with variables in quotes".to_owned();
                node.fail_at(
                    error.offset,
                    format!("the text is not JSON: {}", error.reason),
                    Some(advice),
                )
            })?
        }
        value => value.clone(),
    };
    match unescape(value)
        .map_err(|key| node.fail(format!("the key `{key}` is there twice, once escaped")))?
    {
        Value::Null => Ok(None),
        Value::Object(document) => Ok(Some(document).filter(|document| !document.is_empty())),
        _ => Err(node.expected("an object")),
    }
}

/// MongoDB would not store `$` and `.` in keys, so stored rules have `_$` and `::`.
fn unescape(value: Value) -> Result<Value, String> {
    let dollar = |text: String| {
        text.strip_prefix("_$")
            .map_or_else(|| text.clone(), |rest| format!("${rest}"))
    };
    match value {
        Value::String(text) => Ok(dollar(text).into()),
        Value::Array(items) => items.into_iter().map(unescape).collect(),
        Value::Object(members) => {
            let mut unescaped = Document::new();
            for (key, member) in members {
                let key = dollar(key).replace("::", ".");
                if unescaped.insert(key.clone(), unescape(member)?).is_some() {
                    return Err(key);
                }
            }
            Ok(unescaped.into())
        }
        scalar => Ok(scalar),
    }
}
