//! Finds the records in the files that other systems write.

use serde_json::{Value, json};

use super::acl;
use crate::document::Document;
use crate::policy::{RecordKind, name_in};

/// What a policy file, or Baasix's export of roles, may say about itself.
pub const FILE_METADATA: [&str; 4] = ["$schema", "description", "version", "timestamp"];

/// A file that holds one list of records, or a lone record.
pub struct RecordList<'a> {
    /// The keys that lead to it.
    pub path: Vec<&'a str>,
    pub kind: RecordKind,
}

/// The message and the advice.
pub type LayoutError = (&'static str, &'static str);

const AUTHORIZER: &str = "fileAclAuthorizer";

/// `None` if the file has the keys of a policy. `first` is the first item of a file that is a list.
pub fn record_list<'a>(
    file: &'a Value,
    first: Option<&Value>,
) -> Result<Option<RecordList<'a>>, LayoutError> {
    let list = |path, record: Option<&Value>| {
        let kind = record.map_or(RecordKind::Acl, kind_of);
        Some(RecordList { path, kind })
    };
    Ok(match file.get("data") {
        _ if file.is_array() => list(Vec::new(), first),
        _ if file.get("predicate").is_some() => list(Vec::new(), None),
        // An answer of Baasix's API.
        Some(Value::Array(rows)) => list(vec!["data"], rows.first()),
        _ => restheart_rules(file)?.map(|path| RecordList {
            path,
            // The key under which an `acl.yml` has them.
            kind: RecordKind::Permissions,
        }),
    })
}

/// Any such file with the keys of a policy, and a record for each permission, as a store takes it.
pub fn as_policy_keys(file: Value) -> Result<Document, LayoutError> {
    let mut keys = match record_list(&file, file.get(0))? {
        Some(RecordList { path, kind }) => {
            let records = match path.iter().try_fold(&file, |value, key| value.get(key)) {
                Some(lone @ Value::Object(_)) => json!([lone]),
                records => records.cloned().unwrap_or_default(),
            };
            Document::from_iter([(kind.name().to_owned(), records)])
        }
        None => file.as_object().cloned().unwrap_or_default(),
    };
    if let Some(Value::Array(users)) = keys.get_mut(RecordKind::Users.name()) {
        users.retain(|user| !is_restheart_account(RecordKind::Users, user));
    }
    let roles = keys
        .get_mut(RecordKind::Roles.name())
        .and_then(Value::as_array_mut);
    let taken = Vec::from_iter(roles.into_iter().flatten().flat_map(take_permissions));
    if !taken.is_empty() {
        match keys
            .entry(RecordKind::Permissions.name())
            .or_insert(Value::Null)
        {
            Value::Array(permissions) => permissions.extend(taken),
            absent @ Value::Null => *absent = taken.into(),
            _ => {}
        }
    }
    Ok(keys)
}

/// Takes a role's collection permissions out of it. Each gets an id, so that importing the file
/// again replaces them.
fn take_permissions(role: &mut Value) -> Vec<Value> {
    let mut names = ["role_id", "_id", "id", "title", "name"].into_iter();
    let id = names
        .find_map(|key| name_in(role.get(key)?))
        .map(str::to_owned);
    let (Some(id), Some(Value::Array(entries))) = (id, role.get_mut("permissions")) else {
        return Vec::new();
    };
    let mut taken = Vec::from_iter(entries.extract_if(.., |it| is_collection_permission(it)));
    for permission in taken.iter_mut().filter_map(Value::as_object_mut) {
        let part = |key| permission.get(key).and_then(name_in).unwrap_or_default();
        let own_id = format!("{id}:{}:{}", part("collection"), part("action"));
        permission.entry("role_Id").or_insert(id.as_str().into());
        if !permission.contains_key("_id") {
            permission.entry("id").or_insert(own_id.into());
        }
    }
    taken
}

/// An account of RESTHeart's file realm. Callers come from tokens, so it is passed over, and its
/// password is never kept.
pub fn is_restheart_account(kind: RecordKind, record: &Value) -> bool {
    kind == RecordKind::Users && record.get("userid").is_some()
}

/// Whether an entry of a role's `permissions` is a collection permission, as Baasix exports them.
pub fn is_collection_permission(entry: &Value) -> bool {
    entry.get("collection").is_some() && entry.get("path").is_none()
}

pub fn kind_of(record: &Value) -> RecordKind {
    let has = |key| record.get(key).is_some();
    if acl::is_entry(record) {
        RecordKind::Acl
    } else if has("from") || has("where") {
        RecordKind::Lookups
    } else if has("collection") || has("role_Id") {
        RecordKind::Permissions
    } else if has("name") || has("title") || has("role_id") {
        RecordKind::Roles
    } else if has("user_id") {
        RecordKind::Users
    } else {
        RecordKind::Acl
    }
}

/// Where RESTHeart's configuration has its rules: in the whole file, in a file of overrides, whose
/// keys are paths, or under `authorizers` as before release 7.
fn restheart_rules(file: &Value) -> Result<Option<Vec<&str>>, LayoutError> {
    let mut settings = Vec::new();
    authorizer_settings(file, Vec::new(), &mut settings);
    let setting = |name| {
        settings
            .iter()
            .rev()
            .find(|it| it.0 == name && !it.2.is_null())
    };
    if setting("enabled").is_some_and(|it| *it.2 == false) {
        return Err((
            "`fileAclAuthorizer` is not enabled, so RESTHeart would not apply its rules",
            "to use them, copy its `permissions` into a file of their own",
        ));
    }
    match (setting("conf-file"), setting("permissions")) {
        (Some(_), _) => Err((
            "`fileAclAuthorizer` has its rules in another file",
            "list the file that its `conf-file` names in place of this one",
        )),
        (None, Some((_, path, _))) => Ok(Some(path.clone())),
        (None, None) if settings.is_empty() => Ok(None),
        (None, None) => Err((
            "`fileAclAuthorizer` has no `permissions`",
            "if the rules are in the `acl` collection, list an export of that",
        )),
    }
}

/// Adds each setting's name, the keys that lead to it, and its value.
fn authorizer_settings<'a>(
    value: &'a Value,
    path: Vec<&'a str>,
    found: &mut Vec<(&'a str, Vec<&'a str>, &'a Value)>,
) {
    let steps = path.iter().flat_map(|key| key.split('/'));
    let steps = Vec::from_iter(steps.filter(|step| !matches!(*step, "" | "authorizers")));
    match steps.as_slice() {
        [] | [AUTHORIZER] => {
            for (key, member) in value.as_object().into_iter().flatten() {
                authorizer_settings(member, [&path[..], &[key]].concat(), found);
            }
        }
        [AUTHORIZER, name] => found.push((name, path, value)),
        _ => {}
    }
}
