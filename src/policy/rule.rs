//! The one form that every permission model compiles to.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::{AclSource, Actions, Methods, PathPattern, Stamp};
use crate::document::{ClaimPath, FieldPath, FieldSet, LookupUse, Packed, Template, Variable};
use crate::predicate::{Predicate, RuleInput};

pub type RuleId = SmolStr;

const MAX_CLAUSE_BYTES: usize = 512;

/// With many rules, each pointer that a decision follows is a cache miss, so fields are stored
/// inline, but for large ones that many rules lack.
#[derive(Debug)]
pub struct Rule {
    /// Names the rule in logs, and breaks ties between ACL rules of equal priority.
    pub id: RuleId,
    /// The rule applies to a caller who is any one of these.
    pub principals: Box<[Principal]>,
    pub effect: Effect,
    pub scope: RuleScope,
    pub terms: Terms,
    pub ambiguities: Box<[Ambiguity]>,
}

/// A part of a rule that may mean something else in the system it was written for, and for which no
/// setting is given. `check` warns of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    RolesInPredicate,
    RolesInFilterOrStamp,
    /// A bare `@word` in a predicate.
    UnknownVariable(String),
    /// Text such as `"@groups"`, which was probably meant as a variable.
    VariableLookalike(String),
    /// A named operator such as `like`.
    TextOperator(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Principal {
    /// Callers with no token.
    Anonymous,
    /// People with a token. Tools are not people.
    Authenticated,
    /// A role's `_id` or title, or a group.
    Role(SmolStr),
    User(Arc<Account>),
    Tool(Arc<Account>),
}

/// Whom a `users` or `tools` record is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Account {
    pub id: String,
    /// `None` stands for the only issuer; with several, equal ids are different people.
    pub issuer: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Allow,
    /// Only on `Route`, `Collection` and `Named` scopes.
    Deny,
}

/// Which requests a rule applies to.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "see `Rule`")]
pub enum RuleScope {
    /// An ACL document. Only the first one that matches counts.
    Predicate(AclEntry),
    /// A `/routes/` permission, without that first segment. It gates `Collection` rules that are
    /// `gated`, and suffices where there is no collection.
    Route { path: PathPattern, methods: Methods },
    /// The documents of one collection, or of all when `name` is `None`.
    Collection {
        name: Option<String>,
        actions: Actions,
        gated: bool,
    },
    /// A capability: actions on whatever is at a path.
    Resource { path: PathPattern, actions: Actions },
    /// A permission that others ask about, such as `/capabilities/network` or `/roles/ID/assign`.
    /// The pattern includes the first segment.
    Named { path: PathPattern, actions: Actions },
}

#[derive(Debug)]
pub struct AclEntry {
    pub predicate: Predicate,
    /// The predicate with `@roles` as text, if it has that word and `roles_variable` is not given.
    pub with_roles_as_text: Option<Box<Predicate>>,
    pub priority: Option<i64>,
    pub source: AclSource,
    pub flags: AclFlags,
    /// The `mongo` object as written, less the flags that are false; null if there is none.
    pub mongo: Packed,
    /// [`Terms::reads_body`], computed once.
    pub terms_read_body: bool,
    /// Whether it takes the place of a stored rule that does not load.
    pub replaces_broken: bool,
}

/// Which documents and fields a rule covers. The default is all of them.
#[derive(Debug)]
pub struct Terms {
    pub read_filter: Option<Box<RowFilter>>,
    /// For creates, updates and deletes.
    pub write_filter: Option<Box<RowFilter>>,
    /// What a document must match after a create or an update.
    pub check_filter: Option<Box<RowFilter>>,
    /// What an allow shows, or a deny hides.
    pub readable: FieldSet,
    /// What an allow lets the caller write, or a deny does not. Deletes ignore it.
    pub writable: FieldSet,
    /// Set on every create and update that the rule covers.
    pub stamps: Box<[Stamp<Template>]>,
    /// The rule serves only callers of this tenant.
    pub tenant: Option<Box<Value>>,
}

/// A filter on documents, before its variables are known.
#[derive(Debug)]
pub struct RowFilter {
    pub(super) whole: Template,
    /// The claims and the parts of the request that it reads, if any.
    pub(super) confidential: Option<Arc<[RuleInput]>>,
    /// Behind a thin pointer, as few filters have any.
    pub(super) lookups: Option<Arc<Vec<LookupUse>>>,
    /// The start of it as the policy has it, for the log.
    pub(super) text: Box<str>,
}

#[derive(Clone, Debug)]
pub struct FilterClause {
    /// Several if it is an `$or`. If it names the caller, only those that are compared with them.
    pub fields: Vec<FieldPath>,
    pub names_caller: bool,
}

/// ACL rules stand in the order in which they are tried for a caller with one role.
#[derive(Clone, Debug, Default)]
pub struct Rules(pub(super) Arc<[Arc<Rule>]>);

/// Most requests have few.
pub type Candidates<'a> = SmallVec<[&'a Rule; 8]>;

impl Rule {
    pub fn acl(&self) -> Option<&AclEntry> {
        match &self.scope {
            RuleScope::Predicate(entry) => Some(entry),
            _ => None,
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &str> {
        self.principals
            .iter()
            .filter_map(|principal| match principal {
                Principal::Role(name) => Some(name.as_str()),
                _ => None,
            })
    }

    /// The query parameters that its predicate, filters and stamps name.
    pub fn parameters(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let tested = (self.acl().into_iter()).flat_map(|entry| entry.predicate.parameters());
        tested.chain(
            self.terms
                .variables()
                .filter_map(|variable| match variable {
                    Variable::QueryParameter(name) => Some(name.as_str().into()),
                    _ => None,
                }),
        )
    }

    /// The claims that its predicate, filters and stamps read.
    pub fn claims(&self) -> impl Iterator<Item = &ClaimPath> {
        let tested = (self.acl().into_iter()).flat_map(|entry| entry.predicate.tested_claims());
        let in_terms = self
            .terms
            .variables()
            .filter_map(|variable| match variable {
                Variable::User(path) => path.as_ref(),
                _ => None,
            });
        tested.map(|(path, _)| path).chain(in_terms)
    }
}

impl RuleScope {
    pub fn path(&self) -> Option<&PathPattern> {
        match self {
            Self::Route { path, .. } | Self::Resource { path, .. } | Self::Named { path, .. } => {
                Some(path)
            }
            Self::Predicate(_) | Self::Collection { .. } => None,
        }
    }

    /// `None` for a rule that goes by the method instead.
    pub fn actions(&self) -> Option<Actions> {
        match *self {
            Self::Collection { actions, .. }
            | Self::Resource { actions, .. }
            | Self::Named { actions, .. } => Some(actions),
            Self::Predicate(_) | Self::Route { .. } => None,
        }
    }

    /// Documents that need no `/routes/` permission.
    pub(super) fn ungated(name: Option<String>, actions: Actions) -> Self {
        Self::Collection {
            name,
            actions,
            gated: false,
        }
    }

    /// What the permission `/*` covers in each namespace.
    pub(super) fn everything(methods: Methods, actions: Actions, gated: bool) -> Vec<Self> {
        let path = || PathPattern {
            segments: Vec::new(),
            open_ended: true,
        };
        let mut scopes = Vec::new();
        if !methods.is_empty() {
            let path = path();
            scopes.push(Self::Route { path, methods });
        }
        if !actions.is_empty() {
            let (name, path) = (None, path());
            scopes.push(Self::Collection {
                name,
                actions,
                gated,
            });
            scopes.push(Self::Named { path, actions });
        }
        scopes
    }
}

bitflags::bitflags! {
    /// What an ACL rule allows beyond plain requests for documents.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct AclFlags: u8 {
        const BULK_PATCH = 1;
        const BULK_DELETE = 1 << 1;
        const WRITE_MODE = 1 << 2;
        const MANAGEMENT = 1 << 3;
    }
}

impl AclFlags {
    /// Each with its key in a rule's `mongo` object.
    pub const KEYS: [(&str, Self); 4] = [
        ("allowManagementRequests", Self::MANAGEMENT),
        ("allowBulkPatch", Self::BULK_PATCH),
        ("allowBulkDelete", Self::BULK_DELETE),
        ("allowWriteMode", Self::WRITE_MODE),
    ];
}

impl RowFilter {
    pub(super) fn new(filter: Template, written: &Value) -> Self {
        let confidential: Arc<[_]> = (filter.variables().map(RuleInput::of))
            .filter(|input| !matches!(input, RuleInput::Caller | RuleInput::Circumstance))
            .collect();
        Self {
            confidential: (!confidential.is_empty()).then_some(confidential),

            lookups: Some(filter.lookups())
                .filter(|it| !it.is_empty())
                .map(Arc::new),
            whole: filter,
            text: shortened(written.to_string()).as_str().into(),
        }
    }

    pub fn template(&self) -> &Template {
        &self.whole
    }

    pub fn names_caller(&self) -> bool {
        self.whole.variables().any(Variable::names_caller)
    }

    /// One for each clause that must hold.
    pub fn clauses(&self) -> Vec<FilterClause> {
        clauses(
            &self
                .whole
                .outline(&mut |it| it.variable.names_caller().into()),
        )
    }

    /// With a made-up value for each variable.
    pub fn sample(&self) -> Value {
        self.whole.sample()
    }

    pub fn fields(&self) -> Vec<FieldPath> {
        self.whole.fields()
    }

    /// An operator that the gateway can pass on but cannot test itself.
    pub fn unsupported(&self) -> Option<&str> {
        self.whole.unsupported()
    }
}

/// In the outline, the variables that name the caller have the number 1.
fn clauses(filter: &Value) -> Vec<FilterClause> {
    let clause = |(key, value): (&String, &Value)| {
        let branches = || value.as_array().into_iter().flatten().flat_map(clauses);
        let names_caller = names_caller(value);
        let fields = match key.as_str() {
            "$and" => return branches().collect(),
            "$or" => (branches().filter(|branch| branch.names_caller == names_caller))
                .flat_map(|branch| branch.fields)
                .collect(),
            _ if key.starts_with('$') => return Vec::new(),
            _ => Vec::from_iter(FieldPath::parse(key)),
        };
        vec![FilterClause {
            fields,
            names_caller,
        }]
    };
    (filter.as_object().into_iter().flatten().flat_map(clause)).collect()
}

fn names_caller(outline: &Value) -> bool {
    match outline {
        Value::Array(items) => items.iter().any(names_caller),
        Value::Object(members) => members.values().any(names_caller),
        scalar => Template::number_in(scalar) == Some(1),
    }
}

/// Cuts a part of a rule to the length that the log takes.
pub(super) fn shortened(mut text: String) -> String {
    if text.len() > MAX_CLAUSE_BYTES {
        text.truncate(text.floor_char_boundary(MAX_CLAUSE_BYTES));
        text.push_str("...");
    }
    text
}

impl Terms {
    pub(super) fn reads_body(&self) -> bool {
        (self.variables()).any(|variable| matches!(variable, Variable::Body(_)))
    }

    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let stamps = self.stamps.iter().map(|stamp| &stamp.value);
        self.filters().map(|filter| &filter.whole).chain(stamps)
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.templates().flat_map(Template::variables)
    }

    /// The filter on the documents that one action reaches.
    pub fn filter(&self, action: Actions) -> Option<&RowFilter> {
        match action {
            Actions::READ => self.read_filter.as_deref(),
            _ => self.write_filter.as_deref(),
        }
    }

    pub fn filters(&self) -> impl Iterator<Item = &RowFilter> {
        let all = [&self.read_filter, &self.write_filter, &self.check_filter];
        all.into_iter().flatten().map(Box::as_ref)
    }

    pub fn lookups(&self) -> impl Iterator<Item = &LookupUse> {
        (self.filters().flat_map(|it| &it.lookups)).flat_map(|uses| uses.iter())
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            read_filter: None,
            write_filter: None,
            check_filter: None,
            readable: FieldSet::all(),
            writable: FieldSet::all(),
            stamps: Box::default(),
            tenant: None,
        }
    }
}

impl Rules {
    pub fn iter(&self) -> impl Iterator<Item = &Rule> + Clone {
        self.0.iter().map(Arc::as_ref)
    }

    pub fn get(&self, position: usize) -> Option<&Rule> {
        self.0.get(position).map(Arc::as_ref)
    }

    /// Whether both are copies of one list.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[allow(clippy::len_without_is_empty, reason = "nothing asks")]
    pub fn len(&self) -> usize {
        self.0.len()
    }
}
