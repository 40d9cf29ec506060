//! The five permission models as operators write them, each compiled to [`Rule`]s.
//!
//! A reader looks at every part of a record before its first `?`, so that one run reports all that
//! is wrong. A record with any problem fails the whole policy; none is ever skipped.

mod accounts;
mod acl;
mod capabilities;
mod conditions;
mod crud;
mod names;
mod permissions;
mod records;
mod routes;
mod templates;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};

use super::{
    Ambiguity, Definitions, Effect, Principal, Record, RecordKind, Rule, RuleScope, Terms,
};
use crate::source::{Checked, Node, all, suggest};

pub use acl::is_entry as is_acl_entry;
pub(super) use capabilities::CapabilityPaths;
pub(super) use conditions::TextOperators;
pub(super) use records::{Claim, Names, Settings, ValuePaths, compile};

/// The keys of a policy file.
pub const KEYS: [&str; 6] = ["acl", "roles", "models", "permissions", "users", "tools"];

/// The key by which a policy file says that its ACL rules are those of a collection.
pub const ACL_SOURCE: &str = "acl_source";

/// What databases and admin tools add to a record. None of it can change what a rule means.
const BOOKKEEPING: [&str; 11] = [
    "_id",
    "id",
    "_etag",
    "__v",
    "createdAt",
    "updatedAt",
    "created_at",
    "updated_at",
    "description",
    "comment",
    "_comment",
];

/// What the rest of the configuration asks of a policy. `None` is not known, and so not checked.
#[derive(Debug, Default)]
pub struct Deployment<'a> {
    pub issuers: Option<Vec<&'a str>>,
    pub multi_tenant: Option<bool>,
    /// Whether some backend leaves it to the gateway to test documents against filters.
    pub needs_matcher: bool,
}

/// The settings that say what a record means. `None` is a setting that is not given.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Semantics {
    pub capability_paths: CapabilityPaths,
    pub roles_variable: Option<bool>,
    pub text_operators: Option<TextOperators>,
}

/// A policy while its files are being read.
pub(super) struct Draft<'a> {
    deployment: &'a Deployment<'a>,
    semantics: Semantics,
    definitions: Definitions,
    /// Those of the rule that is being read.
    ambiguities: Vec<Ambiguity>,
    records: Vec<Record>,
    pub value_paths: ValuePaths,
    /// Where each name that must be unique was first used, by its kind.
    claimed: HashMap<(&'static str, String), Node<'a>>,
    /// How many collection permissions with no id of their own have had each made-up one.
    made_up_ids: HashMap<String, usize>,
    /// The `_id`s and titles under `roles`.
    declared_roles: BTreeSet<String>,
    /// Names that rules are written for. Tokens bring these, so they need no declaration.
    granted_roles: BTreeSet<String>,
    /// `role_Id`s, which must be declared if any role is.
    permission_roles: Vec<(String, Node<'a>)>,
    /// Roles that are given to someone, which must be declared or granted something.
    assigned_roles: Vec<(String, Node<'a>)>,
}

impl<'a> Draft<'a> {
    pub fn new(deployment: &'a Deployment, semantics: Semantics) -> Self {
        Self {
            deployment,
            semantics,
            ambiguities: Vec::new(),
            definitions: Definitions::default(),
            records: Vec::new(),
            value_paths: ValuePaths::new(),
            claimed: HashMap::new(),
            made_up_ids: HashMap::new(),
            declared_roles: BTreeSet::new(),
            granted_roles: BTreeSet::new(),
            permission_roles: Vec::new(),
            assigned_roles: Vec::new(),
        }
    }

    /// Reads whichever of [`KEYS`] an object has. ACL rules with no `_id` are named after `label`.
    pub fn add_keys(&mut self, object: &Node<'a>, label: &str, is_collection: bool) -> Checked<()> {
        let mut file = acl::File::new(label, is_collection);
        let results = RecordKind::ALL.map(|kind| match object.get(kind.name()) {
            None => Ok(()),
            Some(models) if kind == RecordKind::Models => self.add_models(&models),
            Some(records) => {
                let added = records.list(|record| {
                    let is_acl = kind == RecordKind::Permissions && acl::is_entry(record.value());
                    let kind = if is_acl { RecordKind::Acl } else { kind };
                    self.add_from_file(kind, &record, &mut file)
                });
                added.map(drop)
            }
        });
        all(results).map(drop)
    }

    /// Reads a list of ACL documents, or a lone one.
    pub fn add_acl_export(&mut self, records: &Node<'a>, label: &str) -> Checked<()> {
        // Every document of a collection has an `_id`.
        let value = records.value();
        let documents = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        let is_collection = documents.iter().all(|it| it.get("_id").is_some());
        let mut file = acl::File::new(label, is_collection);
        records
            .one_or_list(|record| self.add_from_file(RecordKind::Acl, &record, &mut file))
            .map(drop)
    }

    /// Checks the references between records, now that all of them are known.
    pub fn finish(mut self) -> Checked<Definitions> {
        let checked = self
            .permission_roles
            .iter()
            .filter(|_| !self.declared_roles.is_empty());
        let permissions = check_roles(checked, &self.declared_roles);
        self.granted_roles.append(&mut self.declared_roles);
        let assignments = check_roles(self.assigned_roles.iter(), &self.granted_roles);
        permissions.and(assignments).map(|()| self.definitions)
    }

    fn claim(&mut self, kind: &'static str, name: &str, node: &Node<'a>) -> Checked<()> {
        self.claim_within("", kind, name, node)
    }

    /// Takes a name that only one record of its kind may have in `space`.
    fn claim_within(
        &mut self,
        space: &str,
        kind: &'static str,
        name: &str,
        node: &Node<'a>,
    ) -> Checked<()> {
        match self
            .claimed
            .insert((kind, format!("{space}\0{name}")), node.clone())
        {
            None => Ok(()),
            Some(other) => Err(node.fail_with(
                format!("duplicate {kind} `{name}`"),
                format!("it is also at {}", other.whereabouts()),
            )),
        }
    }

    fn allow(&mut self, id: &str, principals: &[Principal], scope: RuleScope, terms: Terms) {
        self.add_rule(id, principals, Effect::Allow, scope, terms);
    }

    fn add_rule(
        &mut self,
        id: &str,
        principals: &[Principal],
        effect: Effect,
        scope: RuleScope,
        terms: Terms,
    ) {
        let rule = Rule {
            id: id.into(),
            principals: principals.to_vec(),
            effect,
            scope,
            terms,
            ambiguities: std::mem::take(&mut self.ambiguities).into(),
        };
        self.definitions.rules.push(rule.into());
    }
}

fn check_roles<'r, 'a: 'r>(
    references: impl Iterator<Item = &'r (String, Node<'a>)>,
    known: &BTreeSet<String>,
) -> Checked<()> {
    let names: Vec<_> = known.iter().map(String::as_str).collect();
    let unknown = references.filter(|(name, _)| !known.contains(name));
    let reported = unknown.map(|(name, node)| {
        let advice = if names.is_empty() {
            "declare it under `roles`".to_owned()
        } else {
            suggest(name, &names)
        };
        Err::<(), _>(node.fail_with(format!("unknown role `{name}`"), advice))
    });
    all(reported).map(drop)
}
