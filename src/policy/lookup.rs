//! Lookups: sets of values that a filter takes from another collection. The policy says which it
//! needs, and the pipeline fetches them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::{Access, AccessRequest, Caller, Condition, Decision, Grant, Policy};
use crate::document::{
    FieldPath, FieldSet, LookupUse, Template, Types, Variable, Variables, all_of,
};
use crate::predicate::RuleInput;

/// How many lookups a chain may have.
pub const MAX_LOOKUP_DEPTH: usize = 4;

#[derive(Debug)]
pub struct Lookup {
    pub name: SmolStr,
    /// A collection's name, or a public path.
    pub from: String,
    pub select: FieldPath,
    /// The clauses of `where` that use no other lookup.
    pub(super) own: Option<Template>,
    /// The other clauses.
    pub(super) dependent: Option<Template>,
    /// The other lookups that it uses.
    pub uses: Vec<LookupUse>,
    /// Whether `where` has `@now`.
    pub reads_time: bool,
    pub max_values: usize,
    pub cache_time: Duration,
}

pub(super) type Lookups = BTreeMap<SmolStr, Arc<Lookup>>;

/// The values of the lookups that have been settled for one request.
#[derive(Debug, Default)]
pub struct LookupSets(SmallVec<[(SmolStr, Option<Arc<Value>>); 2]>);

/// What the variables of a lookup's `where` stand for.
#[derive(Clone, Copy)]
pub struct LookupBindings<'a> {
    pub policy: &'a Policy,
    pub caller: &'a Caller,
    /// The collection that the lookup reads.
    pub collection: &'a str,
    pub types: &'a Types,
    /// Where it keeps what clients write, if it holds files.
    pub stored_under: Option<&'a str>,
    pub sets: &'a LookupSets,
    /// Milliseconds since 1970.
    pub now: i64,
}

impl Lookup {
    /// The clauses that use no other lookup, and the tenant's. `None` if a variable is missing.
    pub fn own_filter(&self, bindings: LookupBindings<'_>) -> Option<Value> {
        let own = match &self.own {
            Some(own) => Some(own.resolve(&bindings)?),
            None => None,
        };
        let tenancy = (bindings.policy.tenancy())
            .filter(|it| it.confines(bindings.caller, bindings.collection));
        let tenant = match tenancy {
            Some(tenancy) => {
                let field = tenancy.stored_field(bindings.collection, bindings.stored_under)?;
                Some(
                    json!({field.as_str(): tenancy.value(bindings.caller, &field, bindings.types)?}),
                )
            }
            None => None,
        };
        Some(all_of(own.into_iter().chain(tenant)).unwrap_or_else(|| json!({})))
    }

    /// The other clauses. `None` if a variable is missing.
    pub fn dependent_filter(&self, bindings: LookupBindings<'_>) -> Option<Value> {
        (self.dependent.as_ref()).map_or_else(|| Some(json!({})), |it| it.resolve(&bindings))
    }

    /// The fields that `dependent` reads.
    pub fn dependent_fields(&self) -> Vec<FieldPath> {
        self.dependent.iter().flat_map(Template::fields).collect()
    }

    /// The parts of `where`, which must all hold.
    pub fn conditions(&self) -> impl Iterator<Item = &Template> {
        self.own.iter().chain(&self.dependent)
    }

    /// Every field that `where` reads.
    pub fn tested_fields(&self) -> Vec<FieldPath> {
        self.conditions().flat_map(Template::fields).collect()
    }
}

impl Variables for LookupBindings<'_> {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        match variable {
            Variable::Lookup(name) => self.sets.get(name),
            Variable::Now(offset) => {
                Some(Cow::Owned(json!({"$date": self.now.checked_add(*offset)?})))
            }
            _ => self.caller.variable(variable),
        }
    }

    fn types(&self) -> &Types {
        self.types
    }
}

impl LookupSets {
    /// `values` is a list, or `None` if the lookup needs a variable that is missing.
    pub fn insert(&mut self, name: SmolStr, values: Option<Arc<Value>>) {
        self.0.push((name, values));
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|it| it.0 == name)
    }

    /// Until it is settled, a lookup stands as its name. No database takes that for a list.
    pub(super) fn get(&self, name: &str) -> Option<Cow<'_, Value>> {
        match self.0.iter().find(|it| it.0 == name) {
            Some((_, values)) => values.as_deref().map(Cow::Borrowed),
            None => Some(Cow::Owned(["@lookup.", name].concat().into())),
        }
    }
}

impl Decision {
    /// Each use of a lookup. It is negated if more values would give the caller less.
    pub fn lookups(&self) -> impl Iterator<Item = LookupUse> {
        [&self.read, &self.create, &self.change]
            .into_iter()
            .flat_map(Access::lookups)
    }

    /// With repeats.
    pub fn lookup_names(&self) -> impl Iterator<Item = &SmolStr> {
        let accesses = [&self.read, &self.create, &self.change].into_iter();
        let rules = accesses.flat_map(|it| it.grants.iter().chain(&it.denies));
        (rules.flat_map(|it| &it.lookups)).flat_map(|uses| uses.iter().map(|it| &it.name))
    }

    /// For a lookup that was asked only about these values. Where it is negated, its other values could
    /// exclude documents, so this denies every document whose field has a value outside the list.
    pub fn restrict_to_values(
        &mut self,
        name: &str,
        (values, list_fields): (&[Value], &[FieldPath]),
        request: &AccessRequest<'_>,
    ) {
        let types = request.types;
        for access in [&mut self.read, &mut self.create, &mut self.change] {
            let negated = access
                .lookups()
                .filter(|it| it.name == name && it.is_negated);
            for field in BTreeSet::from_iter(negated.map(|it| it.field)) {
                let declared = types.below(field.as_str());
                let known = values.iter().filter_map(|it| declared.cast(it));
                let known = Vec::from_iter(known.chain([Value::Null]));
                let key = field.as_str();
                let other = match list_fields.contains(&field) {
                    true => {
                        json!({"$or": [{key: {"$nin": known, "$not": {"$size": 0}}}, {key: {"$elemMatch": {"$nin": known}}}]})
                    }
                    // A schema keeps a scalar from becoming a list meanwhile, and takes no `$elemMatch` on it.
                    false if request.casts.is_some() => json!({key: {"$nin": known}}),
                    false => json!({"$or": [{key: {"$nin": known}}, {key: {"$type": "array"}}]}),
                };
                let documents = Condition::typed(other, types);
                access.denies.push(Grant {
                    ownership: Vec::from_iter(documents.clone()),
                    documents,
                    confidential: Some([RuleInput::Lookup(name.to_owned())].into()),
                    ..Grant::of(FieldSet::all())
                });
            }
        }
    }
}

impl Access {
    fn lookups(&self) -> impl Iterator<Item = LookupUse> {
        let grants = self.grants.iter().map(|it| (it, false));
        let rules = grants.chain(self.denies.iter().map(|it| (it, true)));
        rules.flat_map(|(rule, is_deny)| {
            (rule.lookups.iter().flat_map(|uses| uses.iter())).map(move |it| LookupUse {
                is_negated: it.is_negated != is_deny,
                ..it.clone()
            })
        })
    }

    /// A caller who has the fields of every document must not wait for a lookup, or fail with it.
    pub(super) fn drop_needless_lookups(&mut self) {
        if self.grants.iter().all(|it| it.lookups.is_empty()) {
            return;
        }
        let open =
            || (self.grants.iter()).filter(|it| it.documents.is_none() && it.checks.is_empty());
        let (fields, has_open) = (super::fields_of(open()), open().next().is_some());
        let stamps = Vec::from_iter(open().flat_map(|it| it.stamps.clone()));
        self.grants.retain(|it| {
            let is_covered = has_open && it.fields.minus(&fields).is_none();
            it.lookups.is_empty() || !is_covered || it.stamps.iter().any(|it| !stamps.contains(it))
        });
    }
}

impl Policy {
    pub fn lookup(&self, name: &str) -> Option<&Lookup> {
        self.lookups.get(name).map(Arc::as_ref)
    }

    pub fn lookups(&self) -> impl Iterator<Item = &Lookup> {
        self.lookups.values().map(Arc::as_ref)
    }

    /// The uses of lookups that do not exist, and the chains that do not end.
    pub(super) fn lookup_problems(&self) -> BTreeSet<String> {
        let of_rules = (self.rules.iter()).flat_map(|rule| {
            rule.terms
                .lookups()
                .map(move |it| (format!("rule `{}`", rule.id), it))
        });
        let of_lookups = (self.lookups()).flat_map(|lookup| {
            lookup
                .uses
                .iter()
                .map(move |it| (format!("lookup `{}`", lookup.name), it))
        });
        let unknown = (of_rules.chain(of_lookups))
            .filter(|(_, it)| !self.lookups.contains_key(&it.name))
            .map(|(user, it)| {
                format!("{user} uses the lookup `{}`, which does not exist", it.name)
            });
        let chains = self
            .lookups()
            .filter_map(|it| chain_problem(&self.lookups, vec![it]));
        unknown.chain(chains).collect()
    }
}

/// What is wrong with the lookups that the last of `chain` uses, directly or not.
pub(super) fn chain_problem<'a>(all: &'a Lookups, chain: Vec<&'a Lookup>) -> Option<String> {
    let (last, earlier) = chain.split_last()?;
    let names = || Vec::from_iter(chain.iter().map(|it| it.name.as_str())).join(" → ");
    if earlier.iter().any(|it| it.name == last.name) {
        return Some(format!("the lookups form a cycle: {}", names()));
    }
    if chain.len() > MAX_LOOKUP_DEPTH {
        return Some(format!(
            "the lookups go more than {MAX_LOOKUP_DEPTH} deep: {}",
            names()
        ));
    }
    let inner = BTreeSet::from_iter(last.uses.iter().map(|it| &it.name));
    (inner.into_iter().filter_map(|name| all.get(name)))
        .find_map(|next| chain_problem(all, [&chain[..], &[next]].concat()))
}
