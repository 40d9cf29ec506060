//! The records of the files and of the store, composed into one policy.
//!
//! A catalog is immutable, and shares with the next one all that did not change. A record is
//! compiled once. Rules are indexed again only if one of them changed, so assigning a role costs
//! the same however many users there are.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use serde_json::Value;
use smol_str::SmolStr;

use super::formats::{RecordNames, UniqueName, compile};
use super::{
    Account, Assignment, Edit, LoadedFiles, Lookup, Policy, Record, RecordKey, RecordKind,
    Revocation, Role, Rule, Tool, User, broken,
};
use crate::document::Packed;
use crate::source::suggest_or;

#[derive(Clone)]
pub struct Catalog {
    files: Arc<Policy>,
    stored: OrdSet<KeyedRecord>,
    /// The valid records that the index is built from. Every other stored record is either in
    /// `unindexed` or in `broken`.
    indexed: OrdMap<KeyedRecord, Arc<CompiledRecord>>,
    /// Valid revocations, and valid users with no capability.
    unindexed: OrdMap<KeyedRecord, Arc<CompiledRecord>>,
    broken: OrdMap<RecordKey, Vec<String>>,
    /// The revocation that each stored record puts in force, even if the record is broken.
    revocations: OrdMap<KeyedRecord, Arc<Revocation>>,
    /// The valid revocations and role assignments that end, by the earliest end in each record.
    expiring: OrdSet<(i64, RecordKey)>,
    unique: OrdMap<UniqueName, KeyedRecord>,
    roles: Arc<RoleNames>,
    lookup_problems: Arc<BTreeSet<String>>,
    policy: Arc<Policy>,
}

/// A record that stands for its key, so that the maps need no copy of that.
#[derive(Clone)]
struct KeyedRecord(Arc<Record>);

struct CompiledRecord {
    rules: Box<[Arc<Rule>]>,
    definition: Option<Definition>,
    names: RecordNames,
}

/// What a record defines besides rules.
enum Definition {
    Lookup(Arc<Lookup>),
    Role(Box<Role>),
    User(Box<User>),
    Tool(Box<Tool>),
    Revocation(Arc<Revocation>),
}

#[derive(Default)]
struct RoleNames {
    declared: BTreeSet<SmolStr>,
    /// Also those that some rule is written for.
    known: BTreeSet<SmolStr>,
}

impl Catalog {
    /// The files' policy, with nothing stored.
    pub fn new(files: Arc<Policy>) -> Self {
        let mut catalog = Self {
            policy: Arc::clone(&files),
            files,
            stored: OrdSet::new(),
            unindexed: OrdMap::new(),
            broken: OrdMap::new(),
            indexed: OrdMap::new(),
            revocations: OrdMap::new(),
            expiring: OrdSet::new(),
            unique: OrdMap::new(),
            roles: Arc::default(),
            lookup_problems: Arc::default(),
        };
        catalog.roles = catalog.role_names().into();
        catalog
    }

    pub fn files(&self) -> &Arc<Policy> {
        &self.files
    }

    /// The same stored records on top of other files.
    pub fn with_files(&self, files: Arc<Policy>) -> Self {
        let edits = (self.stored.iter())
            .map(|KeyedRecord(record)| (record.key.clone(), Some(record.body.clone())));
        Self::new(files).with(edits.collect())
    }

    /// Makes all the edits at once. A record that does not load is kept, as a broken one.
    pub fn with(&self, edits: Vec<Edit<Packed>>) -> Self {
        let mut next = self.clone();
        let mut policy = Policy::clone(&self.policy);
        let reindex = edits.iter().any(|edit| self.may_change_rules(edit));
        // A broken record may load now, if these edits free a name that it duplicates.
        let broken = self.broken.keys().filter_map(|key| self.stored.get(key));
        let mut to_compile = Vec::from_iter(broken.cloned());
        for (key, body) in edits {
            next.remove(&key, &mut policy);
            if let Some(body) = body {
                let file = None;
                let record = KeyedRecord(Arc::new(Record { key, body, file }));
                to_compile.push(record.clone());
                next.stored.insert(record);
            }
        }
        to_compile.sort_unstable();
        to_compile.dedup();
        for KeyedRecord(record) in to_compile {
            next.add(&record.key, &mut policy);
        }
        if reindex || next.broken != self.broken {
            next.reindex(&mut policy);
        }
        next.policy = Arc::new(policy);
        next
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn issuers(&self) -> &[String] {
        &self.loaded().settings.issuers
    }

    pub fn multi_tenant(&self) -> bool {
        self.loaded().settings.multi_tenant
    }

    pub fn get(&self, key: &RecordKey) -> Option<&Record> {
        let in_files = &self.loaded().records;
        let position = || in_files.binary_search_by(|it| it.key.cmp(key)).ok();
        (self.stored.get(key).map(|it| &*it.0)).or_else(|| in_files.get(position()?))
    }

    /// The records of the files and then the stored ones, each by id.
    pub fn records(&self, kind: RecordKind) -> impl Iterator<Item = &Record> {
        let in_files = self.loaded().records.iter();
        (in_files.filter(move |record| record.key.kind == kind)).chain(self.stored(kind))
    }

    pub fn stored(&self, kind: RecordKind) -> impl Iterator<Item = &Record> {
        (self
            .stored
            .range::<_, RecordKey>(RecordKey::new(kind, "")..))
        .map(|it| &*it.0)
        .take_while(move |record| record.key.kind == kind)
    }

    pub fn stored_body(&self, key: &RecordKey) -> Option<&Value> {
        self.stored_packed(key).map(Deref::deref)
    }

    pub fn stored_packed(&self, key: &RecordKey) -> Option<&Packed> {
        self.stored.get(key).map(|it| &it.0.body)
    }

    /// The stored records that do not load, each with what is wrong with it.
    pub fn broken(&self) -> &OrdMap<RecordKey, Vec<String>> {
        &self.broken
    }

    /// The stored records that have ended at `now`, or hold a role that has.
    pub fn expired(&self, now: i64) -> impl Iterator<Item = &Record> {
        let ended = self.expiring.iter().take_while(move |(end, _)| *end <= now);
        ended.filter_map(|(_, key)| self.get(key))
    }

    /// The lookups that are used and do not exist, or that never end. A request that needs one fails.
    pub fn lookup_problems(&self) -> &BTreeSet<String> {
        &self.lookup_problems
    }

    /// Whether a role of this name is declared, or has a rule written for it.
    pub fn knows_role(&self, name: &str) -> bool {
        self.roles.known.contains(name)
    }

    /// The references to unknown roles that a record has here and did not have in `earlier`.
    /// An old one grants nothing, and must not stand in the way of a revocation. Each comes with advice.
    pub fn new_unknown_roles(&self, key: &RecordKey, earlier: &Self) -> Vec<(String, String)> {
        let Some(CompiledRecord { names, rules, .. }) = self.compiled(key) else {
            return Vec::new();
        };
        let is_new = |role: &SmolStr| {
            earlier.compiled(key).is_none_or(|old| {
                !old.names.assigned.contains(role) && !old.names.permission_roles.contains(role)
            })
        };
        let RoleNames { declared, known } = &*self.roles;
        // A role that tokens bring, and that has rules already, needs no declaration.
        // Another tenant's do not count, or this would tell which roles it has.
        let tenant = rules.first().and_then(|rule| rule.terms.tenant.as_ref());
        let is_in_use = |role: &SmolStr| {
            let is_for_it = |rule: &Rule| {
                let own = rule.terms.tenant.as_ref();
                rule.roles().any(|it| it == role) && (own.is_none() || own == tenant)
            };
            !earlier.roles.declared.contains(role) && earlier.policy.rules().iter().any(is_for_it)
        };
        let granted_to = (names.permission_roles.iter())
            .filter(|it| !declared.is_empty() && !declared.contains(*it) && !is_in_use(it));
        (granted_to.map(|role| (role, declared)))
            .chain(names.assigned.iter().map(|role| (role, known)))
            .filter(|(role, among)| !among.contains(*role) && is_new(role))
            .map(|(role, among)| (role.to_string(), suggest_or(role, among, "create it first")))
            .collect()
    }

    fn loaded(&self) -> &LoadedFiles {
        &self.files.loaded
    }

    fn compiled(&self, key: &RecordKey) -> Option<&CompiledRecord> {
        (self.indexed.get(key).or_else(|| self.unindexed.get(key))).map(Arc::as_ref)
    }

    fn may_change_rules(&self, (key, body): &Edit<Packed>) -> bool {
        let capabilities = |body: Option<&Packed>| body?.unpack().get("capabilities").cloned();
        match key.kind {
            RecordKind::Revocations => false,
            RecordKind::Users => {
                capabilities(self.stored_packed(key)) != capabilities(body.as_ref())
            }
            _ => true,
        }
    }

    fn remove(&mut self, key: &RecordKey, policy: &mut Policy) {
        self.stored.remove(key);
        self.broken.remove(key);
        if let Some(revocation) = self.revocations.remove(key) {
            policy.revocations.remove(&revocation);
        }
        let indexed = self.indexed.remove(key);
        let Some(compiled) = indexed.or_else(|| self.unindexed.remove(key)) else {
            return;
        };
        for unique_name in &compiled.names.unique {
            self.unique.remove(unique_name);
        }
        if let Some(end) = compiled.first_end() {
            self.expiring.remove(&(end, key.clone()));
        }
        if let Some((account, _)) = compiled.account() {
            policy.directory.remove(account);
        }
    }

    fn add(&mut self, key: &RecordKey, policy: &mut Policy) {
        let Some(stored) = self.stored.get(key).cloned() else {
            return;
        };
        let compiled = self.compile(key, &stored.0.body);
        let revocation = match compiled.as_ref().map(|it| &it.definition) {
            Ok(Some(Definition::Revocation(revocation))) => Some(Arc::clone(revocation)),
            Err(_) if key.kind == RecordKind::Revocations => {
                Revocation::of_broken(&key.id, &stored.0.body).map(Arc::new)
            }
            _ => None,
        };
        if let Some(revocation) = revocation {
            policy.revocations.add(&revocation);
            let earlier = self.revocations.insert(stored.clone(), revocation);
            earlier.inspect(|earlier| policy.revocations.remove(earlier));
        }
        let compiled = match compiled {
            Ok(compiled) => Arc::new(compiled),
            Err(problems) => return drop(self.broken.insert(key.clone(), problems)),
        };
        (self.expiring).extend(compiled.first_end().map(|end| (end, key.clone())));
        self.broken.remove(key);
        for unique_name in &compiled.names.unique {
            self.unique.insert(unique_name.clone(), stored.clone());
        }
        match &compiled.definition {
            Some(Definition::User(user)) => policy.directory.add([User::clone(user)], []),
            Some(Definition::Tool(tool)) => policy.directory.add([], [Tool::clone(tool)]),
            _ => {}
        }
        let may_skip_index = matches!(key.kind, RecordKind::Users | RecordKind::Revocations);
        match may_skip_index && compiled.rules.is_empty() {
            true => self.unindexed.insert(stored, compiled),
            false => self.indexed.insert(stored, compiled),
        };
    }

    fn compile(&self, key: &RecordKey, body: &Packed) -> Result<CompiledRecord, Vec<String>> {
        let loaded = self.loaded();
        let (mut definitions, mut names) = compile(key, body.unpack(), &loaded.settings)?;
        for unique_name in &names.unique {
            let other = match self.unique.get(unique_name) {
                Some(KeyedRecord(other)) => other.key.to_string(),
                None if loaded.names.unique.binary_search(unique_name).is_ok() => {
                    "a policy file".to_owned()
                }
                None => continue,
            };
            let (kind, name) = unique_name;
            let name = name.rsplit('\0').next().unwrap_or_default();
            return Err(vec![format!(
                "{key}: duplicate {kind} `{name}` (it is also in {other})"
            )]);
        }
        // An ACL rule's only unique name is its id, which the store already keeps unique.
        if key.kind == RecordKind::Acl {
            names.unique = Box::default();
        }
        let definition = (definitions.lookups.pop().map(Definition::Lookup))
            .or(definitions.roles.pop().map(Box::new).map(Definition::Role))
            .or(definitions.users.pop().map(Box::new).map(Definition::User))
            .or(definitions.tools.pop().map(Box::new).map(Definition::Tool))
            .or((definitions.revocations.pop().map(Arc::new)).map(Definition::Revocation));
        Ok(CompiledRecord {
            rules: definitions.rules.as_slice().into(),
            definition,
            names,
        })
    }

    fn reindex(&mut self, policy: &mut Policy) {
        let stored = || self.indexed.values();
        let mut rules = self.files.rules.0.to_vec();
        rules.extend(stored().flat_map(|compiled| compiled.rules.iter().cloned()));
        let broken = (self.broken.keys()).filter_map(|key| self.get(key));
        let settings = &self.loaded().settings;
        let (replacements, blocked) = broken::make(broken, &rules, settings, policy.acl_order());
        rules.extend(replacements.into_iter().map(Arc::new));
        policy.set_rules(rules);
        let mut lookups = Vec::from_iter(self.files.lookups.values().cloned());
        let mut roles = self.files.roles().to_vec();
        for compiled in stored() {
            match &compiled.definition {
                Some(Definition::Lookup(lookup)) => lookups.push(Arc::clone(lookup)),
                Some(Definition::Role(role)) => roles.push(Role::clone(role)),
                _ => {}
            }
        }
        policy.set_lookups(lookups);
        let lookup_problems = policy.lookup_problems().into();
        policy.directory.set_roles(roles);
        policy.directory.set_blocked(blocked);
        (self.roles, self.lookup_problems) = (self.role_names().into(), lookup_problems);
    }

    fn role_names(&self) -> RoleNames {
        let mut roles = RoleNames::default();
        let stored = self.indexed.values().map(|compiled| &compiled.names);
        for names in stored.chain([&self.loaded().names]) {
            roles.declared.extend(names.declared.iter().cloned());
            roles
                .known
                .extend(names.declared.iter().chain(&names.granted).cloned());
        }
        roles
    }
}

impl CompiledRecord {
    fn account(&self) -> Option<(&Account, &[Assignment])> {
        match self.definition.as_ref()? {
            Definition::User(user) => Some((&user.account, &user.roles)),
            Definition::Tool(tool) => Some((&tool.account, &tool.roles)),
            _ => None,
        }
    }

    fn first_end(&self) -> Option<i64> {
        match &self.definition {
            Some(Definition::Revocation(revocation)) => revocation.until,
            _ => self.account()?.1.iter().filter_map(|it| it.until).min(),
        }
    }
}

impl Borrow<RecordKey> for KeyedRecord {
    fn borrow(&self) -> &RecordKey {
        &self.0.key
    }
}

impl Ord for KeyedRecord {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.key.cmp(&other.0.key)
    }
}

impl PartialOrd for KeyedRecord {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for KeyedRecord {
    fn eq(&self, other: &Self) -> bool {
        self.0.key == other.0.key
    }
}

impl Eq for KeyedRecord {}
