//! Collects rules and names while records are read, and checks the references between them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use smol_str::{SmolStr, format_smolstr};

use super::settings::{Deployment, Semantics};
use crate::policy::lookup::chain_problem;
use crate::policy::{
    AclOrder, Ambiguity, Effect, Lookup, Principal, Record, Revocation, Role, Rule, RuleId,
    RuleScope, Terms, Tool, User,
};
use crate::source::{Checked, Node, ValuePath, all, suggest_or};

/// A name that only one record may have, as `(kind, "namespace\0name")`.
pub type UniqueName = (&'static str, SmolStr);

/// What databases and admin tools add to a record. None of it can change what a rule means.
pub(super) const METADATA_KEYS: [&str; 11] = [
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

/// A policy while its files are being read.
#[derive(Default)]
pub(in crate::policy) struct PolicyBuilder<'a> {
    pub(super) deployment: Deployment<'a>,
    pub(super) semantics: Semantics,
    pub(super) definitions: Definitions,
    /// The ambiguities of the rule that is being read.
    pub(super) ambiguities: Vec<Ambiguity>,
    pub records: Vec<Record>,
    pub value_paths: ValuePaths,
    /// Where each name that must be unique was first used, by its kind.
    pub(super) reserved: BTreeMap<UniqueName, ValuePath>,
    /// How often each generated id has been used, for collection permissions that have no id.
    pub(super) generated_ids: HashMap<String, usize>,
    /// The `_id`s and titles under `roles`.
    pub(super) declared_roles: BTreeSet<String>,
    /// Names that rules are written for. Tokens bring these, so they need no declaration.
    pub(super) granted_roles: BTreeSet<String>,
    /// `role_Id`s, which must be declared if any role is.
    pub(super) permission_roles: Vec<(String, Node<'a>)>,
    /// Roles that are given to someone, which must be declared or granted something.
    pub(super) assigned_roles: Vec<(String, Node<'a>)>,
    /// The lookups that the files declare. `None` if a file could not be read, or for a stored record.
    pub lookup_names: Option<BTreeSet<String>>,
    /// The `where` of each of `definitions.lookups`.
    pub(super) lookup_nodes: Vec<Node<'a>>,
}

/// The record of each rule, by the rule's id.
pub type ValuePaths = Vec<(RuleId, ValuePath)>;

/// What the formats produce.
#[derive(Debug, Default)]
pub struct Definitions {
    pub rules: Vec<Arc<Rule>>,
    pub lookups: Vec<Arc<Lookup>>,
    pub roles: Vec<Role>,
    pub users: Vec<User>,
    pub tools: Vec<Tool>,
    pub revocations: Vec<Revocation>,
    pub acl_order: Option<AclOrder>,
}

impl<'a> PolicyBuilder<'a> {
    pub fn new(deployment: Deployment<'a>, semantics: Semantics) -> Self {
        Self {
            deployment,
            semantics,
            ..Self::default()
        }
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
        permissions
            .and(assignments)
            .and(self.check_chains())
            .map(|()| self.definitions)
    }

    fn check_chains(&self) -> Checked<()> {
        let lookups = &self.definitions.lookups;
        let by_name = lookups
            .iter()
            .map(|it| (it.name.clone(), Arc::clone(it)))
            .collect();
        let advice = "let one of them test a field of its own collection instead";
        let checked = lookups.iter().zip(&self.lookup_nodes).map(|(it, node)| {
            chain_problem(&by_name, vec![it]).map_or(Ok(()), |why| Err(node.fail_with(why, advice)))
        });
        all(checked).map(drop)
    }

    pub(super) fn reserve(&mut self, kind: &'static str, name: &str, node: &Node) -> Checked<()> {
        self.reserve_within("", kind, name, node)
    }

    /// Reserves a name that only one record of its kind may have in `space`.
    pub(super) fn reserve_within(
        &mut self,
        space: &str,
        kind: &'static str,
        name: &str,
        node: &Node,
    ) -> Checked<()> {
        match self.reserved.insert(
            (kind, format_smolstr!("{space}\0{name}")),
            node.value_path(),
        ) {
            None => Ok(()),
            Some(other) => Err(node.fail_with(
                format!("duplicate {kind} `{name}`"),
                format!("it is also at {other}"),
            )),
        }
    }

    pub(super) fn allow(
        &mut self,
        id: &str,
        principals: &[Principal],
        scope: RuleScope,
        terms: Terms,
    ) {
        self.add_rule(id, principals, Effect::Allow, scope, terms);
    }

    pub(super) fn add_rule(
        &mut self,
        id: &str,
        principals: &[Principal],
        effect: Effect,
        scope: RuleScope,
        terms: Terms,
    ) {
        let rule = Rule {
            id: id.into(),
            principals: principals.into(),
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
    let unknown = references.filter(|(name, _)| !known.contains(name));
    let reported = unknown.map(|(name, node)| {
        let advice = suggest_or(name, known, "declare it under `roles`");
        Err::<(), _>(node.fail_with(format!("unknown role `{name}`"), advice))
    });
    all(reported).map(drop)
}
