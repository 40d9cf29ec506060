//! Finds the smallest sets of roles for which a formula holds, and looks for a sample for each.

use std::collections::{BTreeMap, HashMap};

use smol_str::SmolStr;

use super::changes::{Both, Side, SubjectKind};
use super::logic::{Bit, Circuit, FieldTest, LogicFact, Model, Slot, Solver, TestPart};
use super::model::Modeller;
use super::report::{AccessChange, Aspect, Evidence, Finding, Who};
use crate::document::FieldSet;
use crate::predicate::ValueSource;

/// Whether the policy `more` allows one subject something that the other does not.
pub(super) struct GainQuery<'a, 'm> {
    pub modeller: &'a Both<Modeller<'m>>,
    pub more: Side,
    pub formula: Bit,
    pub preference: Bit,
    pub action: &'static str,
    pub resource: &'a str,
    pub request: Option<&'a str>,
    pub aspect: Aspect,
    pub fields: &'a FieldSet,
    pub detail: Detail,
}

/// When a query is skipped for a caller because an earlier finding already says enough.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Detail {
    Always,
    UnlessSameAction,
    UnlessSameResource,
    UnlessAnyFinding,
}

/// Tries a model, for a token with these roles in this order. Also gives the fields that it shows.
pub(super) type Confirm<'a> = &'a dyn Fn(&mut Model, &[SmolStr]) -> Option<(Evidence, FieldSet)>;

#[derive(Default)]
pub(super) struct Findings {
    /// By resource, in lower case. Each has the detail of the query that it answers.
    by_resource: BTreeMap<String, Vec<(Finding, Detail)>>,
}

/// Past this many sets of roles for one query, the others are reported as one.
const MAX_ROLE_SETS: usize = 50;
const MAX_SAMPLES: usize = 4;
const MAX_PREFERENCES: usize = 64;
const MAX_LISTED_REQUESTS: usize = 8;

impl Findings {
    pub fn add(&mut self, finding: Finding) {
        let near = self.by_resource.entry(finding.resource.to_lowercase());
        near.or_default().push((finding, Detail::Always));
    }

    pub fn answer(&mut self, query: &GainQuery, confirm: Confirm) {
        let circuit = query.modeller.new.circuit;
        if query.formula == Bit::FALSE || circuit.is_exhausted() {
            return;
        }
        let (mut covered, mut known_sets) = (Vec::new(), Vec::new());
        for finding in self.confirmed_near(query) {
            circuit.spend(1);
            match query.detail == Detail::Always && finding.who == query.who(&finding.who.roles) {
                true => known_sets.push(Vec::from_iter(finding.who.roles.iter().map(SmolStr::new))),
                false => covered.push(query.is(&finding.who)),
            }
        }
        let formula = circuit.and(query.formula, !circuit.any(covered));
        if formula == Bit::FALSE {
            return;
        }
        let mut solver = Solver::new(circuit, formula);
        let all_roles = solver.roles();
        if solver.model(&[]).is_none() {
            return;
        }
        let exactly = |roles: &[SmolStr]| {
            Vec::from_iter(
                all_roles
                    .iter()
                    .map(|(name, bit)| bit.is(roles.contains(name))),
            )
        };
        // Callers who are known to gain here are not listed again with each further role.
        known_sets.sort_by_key(|it| std::cmp::Reverse((it.len(), it.clone())));
        known_sets.dedup();
        for _ in 0..MAX_ROLE_SETS + known_sets.len() {
            let Some(roles) = known_sets
                .pop()
                .or_else(|| fewest_roles(&mut solver, &exactly))
            else {
                return;
            };
            if solver.model(&exactly(&roles)).is_some() {
                let found = find_sample(&mut solver, query, &roles, exactly(&roles), confirm);
                self.record(query, &roles, found);
            }
            solver.require(
                !circuit.all(
                    roles
                        .into_iter()
                        .map(|it| circuit.fact(LogicFact::Role(it))),
                ),
            );
        }
        if query.more == Side::New && solver.model(&[]).is_some() {
            let note = format!(
                "more roles than are listed may now be able to {} {}",
                query.action, query.resource
            );
            let near = self.by_resource.get(&query.resource.to_lowercase());
            if !near
                .into_iter()
                .flatten()
                .any(|it| it.0.note.as_ref() == Some(&note))
            {
                let (action, resource) = (query.action, query.resource.to_owned());
                self.add(Finding {
                    action,
                    resource,
                    ..Finding::noted(&note)
                });
            }
        }
    }

    /// A doubt is dropped where a gain of the same callers says as much.
    pub fn into_sorted(self) -> Vec<Finding> {
        let all = Vec::from_iter(self.by_resource.into_values().flatten());
        let findings = all.iter().map(|it| &it.0);
        let gains = Vec::from_iter(findings.filter(|it| it.change == AccessChange::Gain));
        let is_needless = |(doubt, detail): &(Finding, Detail)| {
            doubt.change == AccessChange::CannotTell
                && gains.iter().any(|gain| {
                    (gain.who.kind, &gain.who.id) == (doubt.who.kind, &doubt.who.id)
                        && gain.who.roles.iter().all(|it| doubt.who.roles.contains(it))
                        && is_near(gain, *detail, doubt.action, &doubt.resource)
                })
        };
        let needless = Vec::from_iter(all.iter().map(is_needless));
        let all = all.into_iter().zip(needless);
        let mut kept =
            Vec::from_iter(all.filter_map(|((it, _), is_needless)| (!is_needless).then_some(it)));
        kept.sort_by_cached_key(|it| {
            let is_access = it.aspect != Aspect::Assignment;
            (it.change, it.who.roles.len(), it.who.clone(), is_access)
        });
        kept
    }

    fn confirmed_near<'a>(&'a self, query: &'a GainQuery) -> impl Iterator<Item = &'a Finding> {
        let near = match query.detail {
            Detail::UnlessAnyFinding => Vec::from_iter(self.by_resource.values()),
            _ => Vec::from_iter(self.by_resource.get(&query.resource.to_lowercase())),
        };
        (near.into_iter().flatten().map(|it| &it.0)).filter(|it| {
            it.change == AccessChange::toward(query.more)
                && is_near(it, query.detail, query.action, query.resource)
        })
    }

    fn record(
        &mut self,
        query: &GainQuery,
        roles: &[SmolStr],
        found: Option<(Evidence, FieldSet)>,
    ) {
        let (change, evidence, fields) = match found {
            Some((evidence, fields)) => (AccessChange::toward(query.more), Some(evidence), fields),
            None if query.more == Side::New => {
                (AccessChange::CannotTell, None, query.fields.clone())
            }
            None => return,
        };
        let (who, action, aspect) = (query.who(roles), query.action, query.aspect);
        let near = self
            .by_resource
            .entry(query.resource.to_lowercase())
            .or_default();
        let is_same = |(it, _): &&mut (Finding, Detail)| {
            (it.change, &it.who, it.action) == (change, &who, action)
                && (it.aspect == aspect || change == AccessChange::CannotTell)
        };
        let request = query.request.map(str::to_owned);
        match near.iter_mut().find(is_same) {
            Some((same, _)) => {
                let is_new = |it: &String| {
                    same.requests.len() < MAX_LISTED_REQUESTS && !same.requests.contains(it)
                };
                let request = request.filter(is_new);
                same.requests.extend(request);
                if same.aspect == aspect {
                    same.fields = same.fields.union(&fields);
                }
            }
            None => {
                let finding = Finding {
                    change,
                    who,
                    action,
                    resource: query.resource.to_owned(),
                    aspect,
                    fields,
                    requests: Vec::from_iter(request),
                    evidence,
                    note: None,
                };
                near.push((finding, query.detail));
            }
        }
    }
}

fn is_near(finding: &Finding, detail: Detail, action: &str, resource: &str) -> bool {
    let is_here = finding.resource.eq_ignore_ascii_case(resource);
    match detail {
        Detail::Always | Detail::UnlessSameAction => is_here && finding.action == action,
        Detail::UnlessSameResource => is_here,
        Detail::UnlessAnyFinding => true,
    }
}

impl<'a, 'm> GainQuery<'a, 'm> {
    /// A query that is about no request and no field.
    pub fn plain(
        modeller: &'a Both<Modeller<'m>>,
        more: Side,
        formula: Bit,
        (action, resource): (&'static str, &'a str),
        detail: Detail,
    ) -> Self {
        static NO_FIELDS: FieldSet = FieldSet::none();
        Self {
            modeller,
            more,
            formula,
            preference: Bit::TRUE,
            action,
            resource,
            request: None,
            aspect: Aspect::Request,
            fields: &NO_FIELDS,
            detail,
        }
    }

    fn who(&self, roles: &[impl ToString]) -> Who {
        let mut roles = Vec::from_iter(roles.iter().map(ToString::to_string));
        roles.sort_unstable();
        Who {
            roles,
            ..self.modeller.new.subject.kind.who()
        }
    }

    /// Whether the subject is among these callers.
    fn is(&self, who: &Who) -> Bit {
        let (Both { old, new }, circuit) = (self.modeller, self.modeller.new.circuit);
        let roles = who.roles.iter();
        match new.subject.kind {
            _ if *who == self.who(&who.roles) => {
                circuit.all(roles.map(|it| circuit.fact(LogicFact::Role(it.into()))))
            }
            SubjectKind::User(_) if who.kind == SubjectKind::Person.who().kind => {
                circuit.all(roles.flat_map(|it| [old.holds_role(it), new.holds_role(it)]))
            }
            _ => Bit::FALSE,
        }
    }
}

impl SubjectKind<'_> {
    pub fn who(self) -> Who {
        Who {
            kind: match self {
                Self::Anonymous => "anonymous",
                Self::Person => "signed_in",
                Self::User(_) => "user",
                Self::Tool(_) | Self::Actor(_) => "tool",
            },
            id: self.account().map(|it| it.id.clone()),
            roles: Vec::new(),
        }
    }
}

fn fewest_roles(
    solver: &mut Solver,
    exactly: &dyn Fn(&[SmolStr]) -> Vec<Bit>,
) -> Option<Vec<SmolStr>> {
    if solver.model(&exactly(&[])).is_some() {
        return Some(Vec::new());
    }
    let mut model = solver.model(&[])?;
    let held = solver.roles().into_iter().filter(|it| model.holds(it.1));
    let mut roles = Vec::from_iter(held.map(|it| it.0));
    if let Some(only) =
        (roles.chunks(1).take(MAX_PREFERENCES)).find(|it| solver.model(&exactly(it)).is_some())
    {
        return Some(only.to_vec());
    }
    for role in roles.clone() {
        let others = Vec::from_iter(roles.iter().filter(|it| **it != role).cloned());
        if solver.model(&exactly(&others)).is_some() {
            roles = others;
        }
    }
    Some(roles)
}

fn find_sample(
    solver: &mut Solver,
    query: &GainQuery,
    roles: &[SmolStr],
    mut fixed: Vec<Bit>,
    confirm: Confirm,
) -> Option<(Evidence, FieldSet)> {
    let circuit = query.modeller.new.circuit;
    solver.model(&[fixed.as_slice(), &[query.preference]].concat());
    let preferred = [vec![query.preference], preferences(circuit, solver)].concat();
    for _ in 0..MAX_SAMPLES {
        let mut model = solver.model(&[fixed.as_slice(), &preferred].concat());
        if model.is_none() {
            let mut assumed = fixed.clone();
            model = solver.model(&assumed);
            for preference in preferred
                .iter()
                .take(MAX_PREFERENCES)
                .filter(|_| !circuit.is_exhausted())
            {
                assumed.push(*preference);
                match solver.model(&assumed) {
                    Some(better) => model = Some(better),
                    None => drop(assumed.pop()),
                }
            }
        }
        let mut model = model?;
        let mut ordered = roles.to_vec();
        ordered.sort_by_cached_key(|role| {
            let bits = (0..u8::BITS as u8)
                .rev()
                .map(|bit| circuit.fact(LogicFact::Rank(role.clone(), bit)));
            (
                Vec::from_iter(bits.map(|bit| model.holds(bit))),
                role.clone(),
            )
        });
        if let Some(found) = confirm(&mut model, &ordered) {
            return Some(found);
        }
        let needed = model.needed(Bit::TRUE).into_iter();
        fixed.push(
            !circuit
                .all(needed.map(|(fact, value)| circuit.fact(LogicFact::clone(&fact)).is(value))),
        );
    }
    None
}

/// What an ordinary request is like: its values are present, fields are not lists, and an update
/// changes little.
pub(super) fn preferences(circuit: &Circuit, solver: &Solver) -> Vec<Bit> {
    let (mut preferred, mut values, mut in_other_slot) =
        (Vec::new(), BTreeMap::<_, Vec<_>>::new(), HashMap::new());
    let mut kept = BTreeMap::<_, Vec<_>>::new();
    for (fact, bit) in solver.facts() {
        match &**fact {
            LogicFact::Has(ValueSource::CallerId | ValueSource::Tenant | ValueSource::Claim(_))
            | LogicFact::IsText(_)
            | LogicFact::Fits { .. }
            | LogicFact::Field {
                test: FieldTest::Every(..),
                ..
            }
            | LogicFact::BodyIsReadable => preferred.push(*bit),
            LogicFact::Equals { is_loose: true, .. }
            | LogicFact::Test {
                part: TestPart::IsAmbiguous,
                ..
            } => preferred.push(!*bit),
            LogicFact::Field { slot, field, test }
                if *slot != Slot::Source || matches!(test, FieldTest::Is(_)) =>
            {
                if matches!(test, FieldTest::Is(_)) {
                    values.entry((slot, field)).or_default().push(*bit);
                }
                if let Some(other) = in_other_slot.insert((field, test), *bit) {
                    kept.entry(field)
                        .or_default()
                        .push(circuit.same(other, *bit));
                }
            }
            _ => {}
        }
    }
    preferred.extend(values.into_values().map(|it| circuit.at_most_one(it)));
    preferred.extend(kept.into_values().map(|it| circuit.all(it)));
    preferred.retain(|it| *it != Bit::TRUE);
    preferred
}
