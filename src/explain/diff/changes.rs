//! Pairs the rules of two policies by what they say, and finds the callers to compare them for.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt::Write;
use std::sync::Arc;
use std::time::SystemTime;

use smol_str::SmolStr;

use crate::document::{Document, Identity, Template, Variable};
use crate::policy::{
    Account, AccountKind, AccountRecord, AclOrder, Caller, Effect, MAX_LOOKUP_DEPTH, Policy,
    Principal, Rule, RuleScope, StampMode,
};

/// Which of the two policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Old,
    New,
}

/// One thing for each policy.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Both<T> {
    pub old: T,
    pub new: T,
}

/// A rule of either policy. Its id and its priority count only through its position.
pub(super) struct PairedRule<'a> {
    pub rule: &'a Rule,
    /// Its place in each policy that has it.
    pub position: Both<Option<usize>>,
    /// Whether only one has it, or it moved among the rules whose order matters.
    pub is_changed: bool,
    reads_roles: bool,
}

/// Callers that both policies treat alike, but for the roles and claims in their tokens.
pub(super) struct Subject<'a> {
    pub kind: SubjectKind<'a>,
    /// In milliseconds since 1970. An account has one subject for each period between the ends of its roles.
    pub since: i64,
    /// With no role in the token.
    pub caller: Both<Caller>,
    /// The principals that it has under only one of the policies, or in another order.
    moved: HashSet<Principal>,
    /// Whether every rule may mean something else to it.
    is_transformed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SubjectKind<'a> {
    Anonymous,
    /// Anybody with a token of their own, whose record is the same in both or does not exist.
    Person,
    User(&'a Account),
    Tool(&'a Account),
    /// A tool, in a token that names somebody else as its subject.
    Actor(&'a Account),
}

pub(super) struct Changes<'a> {
    pub policy: Both<&'a Policy>,
    pub rules: Vec<PairedRule<'a>>,
    touched: Vec<bool>,
    /// The subjects that every changed rule is compared for.
    pub subjects: Vec<Subject<'a>>,
    /// Users whose records are the same. They differ from a person only where their own rules apply.
    pub users_with_rules: HashMap<&'a Account, Vec<Subject<'a>>>,
    /// The role names whose `_id` or title differs between the policies.
    pub renamed_roles: BTreeSet<&'a str>,
}

/// The subject of a token in which a tool acts for somebody.
pub(super) const SOMEBODY: &str = "somebody";

impl Side {
    pub const BOTH: [Self; 2] = [Self::Old, Self::New];

    pub fn other(self) -> Self {
        match self {
            Self::Old => Self::New,
            Self::New => Self::Old,
        }
    }
}

impl<T> Both<T> {
    pub fn of(mut make: impl FnMut(Side) -> T) -> Self {
        let (old, new) = (make(Side::Old), make(Side::New));
        Self { old, new }
    }

    pub fn get(&self, side: Side) -> &T {
        match side {
            Side::Old => &self.old,
            Side::New => &self.new,
        }
    }
}

impl<'a> Changes<'a> {
    pub fn of(policy: Both<&'a Policy>, issuer: &str, now: i64) -> Self {
        let roles = Side::BOTH
            .into_iter()
            .flat_map(|side| policy.get(side).roles());
        let names = roles.flat_map(|role| [Some(role.id.as_str()), role.title.as_deref()]);
        let is_renamed = |name: &&str| policy.old.role_names(name) != policy.new.role_names(name);
        let mut changes = Self {
            policy,
            rules: pair(policy),
            touched: Vec::new(),
            subjects: Vec::new(),
            users_with_rules: HashMap::new(),
            renamed_roles: names.flatten().filter(is_renamed).collect(),
        };
        let records = Both::of(|side| policy.get(side).accounts());
        let mut accounts = Vec::from_iter(records.old.keys().chain(records.new.keys()).copied());
        accounts.sort_unstable_by_key(|it| (&it.id, &it.issuer));
        accounts.dedup();
        let with_rules: HashSet<_> = (0..changes.rules.len())
            .flat_map(|it| changes.users_of(it))
            .collect();
        changes.subjects = Vec::from(
            [SubjectKind::Anonymous, SubjectKind::Person]
                .map(|it| changes.subject(it, issuer, now)),
        );
        for account in accounts {
            let (old, new) = (records.old.get(account), records.new.get(account));
            let ends = old
                .into_iter()
                .chain(new)
                .flat_map(|it| it.roles)
                .filter_map(|it| it.until);
            let times = BTreeSet::from_iter(ends.filter(|it| *it > now).chain([now]));
            let over_time =
                |kind| Vec::from_iter(times.iter().map(|it| changes.subject(kind, issuer, *it)));
            let is_user =
                |it: Option<&AccountRecord>| it.is_none_or(|it| it.kind == AccountKind::User);
            if !(is_user(old) && is_user(new)) {
                let subjects =
                    [SubjectKind::Tool(account), SubjectKind::Actor(account)].map(over_time);
                changes.subjects.extend(subjects.into_iter().flatten());
            } else if old != new {
                let subjects = over_time(SubjectKind::User(account));
                changes.subjects.extend(subjects);
            } else if with_rules.contains(account) {
                let subjects = over_time(SubjectKind::User(account));
                changes.users_with_rules.insert(account, subjects);
            }
        }
        changes.touched = changes.find_touched();
        changes
    }

    /// Whether a rule may give anybody something else.
    pub fn is_touched(&self, rule: usize) -> bool {
        self.touched.get(rule) == Some(&true)
    }

    fn find_touched(&self) -> Vec<bool> {
        let subjects = || {
            self.subjects
                .iter()
                .chain(self.users_with_rules.values().flatten())
        };
        let moved: HashSet<_> = subjects().flat_map(|it| &it.moved).collect();
        let is_all = subjects().any(|it| it.is_transformed);
        let is_touched =
            |it: &PairedRule| it.is_touched(!moved.is_empty(), |it| moved.contains(it));
        self.rules
            .iter()
            .map(|it| is_all || is_touched(it))
            .collect()
    }

    /// The subjects that one of `rules` may affect, including the users who hold a rule of `among`.
    pub fn subjects_of(&self, rules: &[usize], among: &[usize]) -> Vec<&Subject<'a>> {
        let mut users = Vec::from_iter(among.iter().flat_map(|it| self.users_of(*it)));
        users.sort_unstable_by_key(|it| (&it.id, &it.issuer));
        users.dedup();
        let users = users
            .into_iter()
            .filter_map(|it| self.users_with_rules.get(it))
            .flatten();
        let is_affected = |subject: &&Subject| {
            (rules.iter().filter_map(|it| self.rules.get(*it)))
                .any(|rule| subject.is_affected_by(rule))
        };
        self.subjects
            .iter()
            .chain(users)
            .filter(is_affected)
            .collect()
    }

    /// The rules that one policy has, in its order.
    pub fn on(&self, side: Side, rules: &[usize]) -> Vec<(usize, &'a Rule)> {
        let mut placed = Vec::from_iter(rules.iter().filter_map(|at| {
            let paired = self.rules.get(*at)?;
            Some(((*paired.position.get(side))?, *at, paired.rule))
        }));
        placed.sort_unstable_by_key(|it| it.0);
        placed.into_iter().map(|(_, at, rule)| (at, rule)).collect()
    }

    pub fn rule(&self, at: usize) -> Option<&'a Rule> {
        self.rules.get(at).map(|it| it.rule)
    }

    /// They count on every path that may serve any collection.
    pub fn collection_denies(&self) -> Vec<usize> {
        self.select(|it| {
            it.effect == Effect::Deny && matches!(it.scope, RuleScope::Collection { .. })
        })
    }

    pub fn select(&self, is_wanted: impl Fn(&Rule) -> bool) -> Vec<usize> {
        let all = self.rules.iter().enumerate();
        all.filter(|(_, it)| is_wanted(it.rule))
            .map(|(at, _)| at)
            .collect()
    }

    fn users_of(&self, rule: usize) -> impl Iterator<Item = &'a Account> + use<'a> {
        let principals = self.rule(rule).into_iter().flat_map(|it| &it.principals);
        principals.filter_map(|principal| match principal {
            Principal::User(account) => Some(&**account),
            _ => None,
        })
    }

    fn subject(&self, kind: SubjectKind<'a>, issuer: &str, since: i64) -> Subject<'a> {
        let identity = kind.identity(issuer).map(Arc::new);
        let caller = Both::of(|side| self.policy.get(side).caller(identity.clone(), since));
        let (old, new) = (&caller.old, &caller.new);
        let has_order = self.policy.new.acl_order() == AclOrder::Restheart;
        let order = |own: &Caller, other: &Caller| {
            let shared = own
                .roles()
                .map(SmolStr::new)
                .filter(|it| other.role_rank(it).is_some());
            let mut shared = Vec::from_iter(shared);
            shared.sort_by_key(|it| own.role_rank(it));
            shared
        };
        let is_reordered = has_order && order(old, new) != order(new, old);
        let is_moved = |it: &&Principal| {
            is_reordered || old.principals().contains(it) != new.principals().contains(it)
        };
        let mut moved: HashSet<_> = (old.principals().iter().chain(new.principals()))
            .filter(is_moved)
            .cloned()
            .collect();
        moved.extend(
            self.renamed_roles
                .iter()
                .map(|it| Principal::Role((*it).into())),
        );
        let mut exempt = self
            .policy
            .new
            .tenancy()
            .into_iter()
            .flat_map(|it| &it.exempt_roles);
        let is_transformed = (&old.id, old.is_runnable(), takes_token_roles(old))
            != (&new.id, new.is_runnable(), takes_token_roles(new))
            || exempt.any(|it| moved.contains(&Principal::Role(it.into())));
        Subject {
            kind,
            since,
            caller,
            moved,
            is_transformed,
        }
    }
}

impl PairedRule<'_> {
    fn is_touched(&self, has_other_roles: bool, is_moved: impl Fn(&Principal) -> bool) -> bool {
        self.is_changed
            || (self.reads_roles && has_other_roles)
            || self.rule.principals.iter().any(is_moved)
    }
}

impl Subject<'_> {
    /// Whether `@user.roles` may differ between the policies.
    pub fn has_other_roles(&self) -> bool {
        self.is_transformed || self.moved.iter().any(|it| matches!(it, Principal::Role(_)))
    }

    fn is_affected_by(&self, paired: &PairedRule) -> bool {
        let may_hold = |caller: &Caller| {
            let is_role = |it: &Principal| matches!(it, Principal::Role(_));
            caller.holds(paired.rule)
                || (takes_token_roles(caller) && paired.rule.principals.iter().any(is_role))
        };
        (self.is_transformed
            || paired.is_touched(self.has_other_roles(), |it| self.moved.contains(it)))
            && (may_hold(&self.caller.old) || may_hold(&self.caller.new))
    }
}

impl<'a> SubjectKind<'a> {
    pub fn account(self) -> Option<&'a Account> {
        match self {
            Self::Anonymous | Self::Person => None,
            Self::User(account) | Self::Tool(account) | Self::Actor(account) => Some(account),
        }
    }

    pub fn identity(self, issuer: &str) -> Option<Identity> {
        let (id, actor) = match self {
            Self::Anonymous => return None,
            Self::Person => (None, None),
            Self::User(account) | Self::Tool(account) => (Some(account.id.clone()), None),
            Self::Actor(account) => (Some(SOMEBODY.to_owned()), Some(account.id.clone())),
        };
        Some(Identity {
            id,
            roles: Vec::new(),
            tenant: None,
            actor,
            issuer: (self.account().and_then(|it| it.issuer.as_deref()))
                .unwrap_or(issuer)
                .to_owned(),
            expires: SystemTime::UNIX_EPOCH,
            claims: Document::new(),
        })
    }
}

pub(super) fn takes_token_roles(caller: &Caller) -> bool {
    caller.principals().contains(&Principal::Authenticated)
}

fn pair<'a>(policy: Both<&'a Policy>) -> Vec<PairedRule<'a>> {
    let (mut paired, mut unpaired) = (Vec::new(), HashMap::<_, Vec<_>>::new());
    let alone = |rule, old, new, reads_roles| PairedRule {
        rule,
        position: Both { old, new },
        is_changed: true,
        reads_roles,
    };
    for (at, rule) in policy.old.rules().iter().enumerate() {
        let (text, reads_roles) = content(policy.old, rule);
        unpaired.entry(text).or_default().push(at);
        paired.push(alone(rule, Some(at), None, reads_roles));
    }
    unpaired.values_mut().for_each(|places| places.reverse());
    let mut ordered = Vec::new();
    for (at, rule) in policy.new.rules().iter().enumerate() {
        let (text, reads_roles) = content(policy.new, rule);
        let old = unpaired.get_mut(&text).and_then(Vec::pop);
        match old.and_then(|old| paired.get_mut(old)) {
            Some(same) => {
                (same.position.new, same.is_changed) = (Some(at), is_ordered(rule));
                ordered.extend(old.filter(|_| is_ordered(rule)));
            }
            None => paired.push(alone(rule, None, Some(at), reads_roles)),
        }
    }
    for at in longest_increasing(&ordered) {
        if let Some(in_order) = paired.get_mut(at) {
            in_order.is_changed = false;
        }
    }
    paired
}

/// The first ACL rule that matches counts, and so does the first default for a field.
fn is_ordered(rule: &Rule) -> bool {
    rule.acl().is_some() || (rule.terms.stamps.iter()).any(|it| it.mode == StampMode::Default)
}

/// All that a rule says, with the lookups that it uses, and whether it reads the caller's roles.
fn content(policy: &Policy, rule: &Rule) -> (String, bool) {
    let mut text = format!("{:?} {:?} {:?} ", rule.principals, rule.effect, rule.terms);
    let mut variables = Vec::from_iter(rule.terms.variables().cloned());
    match &rule.scope {
        RuleScope::Predicate(entry) => {
            variables.extend(entry.predicate.variables());
            let flags = (
                entry.flags,
                entry.replaces_broken,
                entry.source.is_collection(),
            );
            write!(text, "{:?} {flags:?}", entry.predicate.text()).ok();
            if variables
                .iter()
                .any(|it| matches!(it, Variable::MongoPermissions(_)))
            {
                write!(text, "{}", entry.mongo_permissions()).ok();
            }
        }
        scope => drop(write!(text, "{scope:?}")),
    }
    let mut names = BTreeSet::from_iter(rule.terms.lookups().map(|it| &it.name));
    for _ in 0..MAX_LOOKUP_DEPTH {
        for lookup in std::mem::take(&mut names)
            .into_iter()
            .filter_map(|it| policy.lookup(it))
        {
            let conditions = Vec::from_iter(lookup.conditions());
            write!(
                text,
                "{:?} {conditions:?}",
                (&lookup.name, &lookup.from, &lookup.select)
            )
            .ok();
            variables.extend(lookup.conditions().flat_map(Template::variables).cloned());
            names.extend(lookup.uses.iter().map(|it| &it.name));
        }
    }
    // A permission to assign a role holds under both of its names.
    let is_named = matches!(rule.scope, RuleScope::Named { .. });
    (text, is_named || variables.iter().any(reads_roles))
}

pub(super) fn reads_roles(variable: &Variable) -> bool {
    use Variable::{RoleId, RoleName, User, UserRoles};
    matches!(variable, UserRoles | User(None) | RoleId | RoleName)
}

fn longest_increasing(values: &[usize]) -> Vec<usize> {
    let (mut ends, mut before) = (Vec::new(), HashMap::new());
    for value in values {
        let length = ends.partition_point(|end| end < value);
        before.insert(
            *value,
            length.checked_sub(1).and_then(|at| ends.get(at).copied()),
        );
        match ends.get_mut(length) {
            Some(end) => *end = *value,
            None => ends.push(*value),
        }
    }
    std::iter::successors(ends.last().copied(), |value| *before.get(value)?).collect()
}
