//! Five permission models compiled to one `Rule` type, and the one evaluator.
//!
//! Only `load` reads files. A decision depends on its arguments alone, but for what `@rnd` draws.

mod access;
mod acl;
mod acl_source;
mod actions;
mod bindings;
mod broken;
mod caller;
mod catalog;
mod closest;
mod condition;
mod decide;
mod directory;
mod formats;
mod index;
mod list_checks;
mod load;
mod lookup;
mod order;
mod pattern;
mod permission;
mod record;
mod request;
mod restrictions;
mod revocation;
mod rule;
mod stamp;
mod tenancy;
mod trace;
mod uncertainty;
mod unrestricted;

use std::collections::HashMap;
use std::sync::Arc;

pub use access::{Access, Grant, Matchable, any_but, fields_of};
pub use acl_source::AclSource;
pub use actions::{Actions, Methods};
pub use caller::Caller;
pub use catalog::Catalog;
pub use closest::NearMiss;
pub use condition::Condition;
pub use decide::{Decision, Denial};
pub use directory::{AccountKind, AccountRecord, Assignment, Role, RoleScope, Tool, User};
pub use formats::{
    ACL_SOURCE, Definitions, Deployment, TEMPORARY_ROLES, is_acl_entry, layout, time_in,
};
pub(crate) use list_checks::{failing_value, list_tests, possible_lists};
pub use load::{TENANCY, load};
pub use lookup::{Lookup, LookupBindings, LookupSets, MAX_LOOKUP_DEPTH};
pub use order::AclOrder;
pub use pattern::{PathPattern, PatternSegment};
pub use record::{Edit, Record, RecordKey, RecordKind, name_in, names_in};
pub use request::{AccessRequest, ResourceKind};
pub use restrictions::{Restriction, Restrictions};
pub use revocation::{Revocation, SubjectClaim};
pub use rule::{
    Account, AclEntry, AclFlags, Ambiguity, Effect, FilterClause, Principal, RowFilter, Rule,
    RuleId, RuleScope, Rules, Terms,
};
pub use stamp::{Stamp, StampMode, describe_stamps};
pub use tenancy::Tenancy;
pub use trace::{RuleOutcome, Trace, TracedRule};
pub use uncertainty::{RequestKind, Uncertainty};

use crate::document::Identity;
use crate::source::ValuePath;
use directory::Directory;
use formats::{RecordNames, RecordSettings, ValuePaths};
use index::Index;
use revocation::Revocations;
use rule::Candidates;

/// An immutable, indexed set of rules. Cloning is cheap.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    rules: Rules,
    index: Arc<Index>,
    directory: Directory,
    revocations: Revocations,
    lookups: Arc<lookup::Lookups>,
    tenancy: Option<Arc<Tenancy>>,
    /// `None` until the configuration names one.
    acl_order: Option<AclOrder>,
    loaded: Arc<LoadedFiles>,
}

/// What is kept of the policy files after loading.
#[derive(Debug, Default)]
struct LoadedFiles {
    settings: RecordSettings,
    names: RecordNames,
    /// Sorted by key.
    records: Vec<Record>,
    /// Sorted by id.
    value_paths: ValuePaths,
}

impl Policy {
    pub fn new(definitions: Definitions) -> Self {
        let mut policy = Self {
            acl_order: definitions.acl_order,
            ..Self::default()
        };
        policy.set_rules(definitions.rules);
        policy.set_lookups(definitions.lookups);
        policy.directory.set_roles(definitions.roles);
        policy.directory.add(definitions.users, definitions.tools);
        for revocation in definitions.revocations {
            policy.revocations.add(&revocation.into());
        }
        policy
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// With the roles that hold at `now`, in milliseconds since 1970.
    pub fn caller(&self, identity: Option<Arc<Identity>>, now: i64) -> Caller {
        self.directory.caller(identity, now)
    }

    /// A revocation that covers the token at `now`.
    pub fn revocation_of(&self, token: &Identity, now: i64) -> Option<&Revocation> {
        self.revocations.covering(token, now)
    }

    pub fn revocations(&self) -> impl Iterator<Item = &Revocation> {
        self.revocations.iter()
    }

    /// Every user and tool that has a record.
    pub fn accounts(&self) -> HashMap<&Account, AccountRecord<'_>> {
        self.directory.accounts()
    }

    pub fn roles(&self) -> &[Role] {
        self.directory.roles()
    }

    pub fn tenancy(&self) -> Option<&Tenancy> {
        self.tenancy.as_deref()
    }

    /// The rules alone, to see what they allow within a tenant.
    pub fn without_tenancy(&self) -> Self {
        Self {
            tenancy: None,
            ..self.clone()
        }
    }

    /// Some of the rules under the same settings, with no role, account or lookup.
    pub fn with_only(&self, keep: impl Fn(&Rule) -> bool) -> Self {
        let mut policy = Self {
            tenancy: self.tenancy.clone(),
            acl_order: self.acl_order,
            ..Self::default()
        };
        policy.set_rules(self.rules.0.iter().filter(|it| keep(it)).cloned().collect());
        policy
    }

    pub fn acl_order(&self) -> AclOrder {
        self.acl_order.unwrap_or_default()
    }

    pub fn is_acl_order_given(&self) -> bool {
        self.acl_order.is_some()
    }

    /// Where a rule is written, if it comes from a file.
    pub fn value_path(&self, rule: &str) -> Option<&ValuePath> {
        let paths = &self.loaded.value_paths;
        let found = paths.binary_search_by(|(id, _)| id.as_str().cmp(rule));
        paths.get(found.ok()?).map(|(_, path)| path)
    }

    /// The names that a role answers to, with its `_id` first.
    pub fn role_names<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        self.directory.role_names(name)
    }

    /// The `_id` of the role that answers to this name.
    pub fn role_id<'a>(&'a self, name: &'a str) -> &'a str {
        self.role_names(name).first().unwrap_or(&name)
    }

    /// Drops other tenants' rules, and puts the ACL rules in the order in which they are tried.
    fn in_order<'a>(&self, caller: &Caller, rules: Candidates<'a>) -> Candidates<'a> {
        self.acl_order()
            .arrange(caller, caller.of_own_tenant(rules))
    }

    fn set_lookups(&mut self, lookups: impl IntoIterator<Item = Arc<Lookup>>) {
        let named = lookups.into_iter().map(|it| (it.name.clone(), it));
        self.lookups = Arc::new(named.collect());
    }

    fn set_rules(&mut self, mut rules: Vec<Arc<Rule>>) {
        let order = self.acl_order();
        rules.sort_by(|a, b| order.compare(a, b));
        self.rules = Rules(rules.into());
        self.index = Arc::new(Index::new(&self.rules));
    }
}
