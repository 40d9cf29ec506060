//! Asks a SAT solver whether a formula can hold, given what is known about its facts.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

use batsat::{Callbacks, ClauseKind, Lit, SolverInterface, SolverOpts, lbool};
use foldhash::{HashMap, HashSet};
use serde_json::Value;
use smol_str::SmolStr;

use super::circuit::Gate;
use super::{Bit, Circuit, Comparand, FieldTest, LogicFact, LogicOperand};
use crate::document::{Template, Variable, compare, has_same_order};

pub struct Solver<'a> {
    circuit: &'a Circuit,
    sat: batsat::Solver<BudgetCallbacks<'a>>,
    literals: HashMap<usize, Lit>,
    facts: Vec<(Rc<LogicFact>, Bit)>,
    formula: Bit,
}

enum Solution<'a> {
    Possible(Model<'a>),
    Impossible,
    OutOfBudget,
}

/// A value for every fact, with which the formula holds.
pub struct Model<'a> {
    circuit: &'a Circuit,
    formula: Bit,
    /// By node. A fact that is not listed is false.
    values: HashMap<usize, bool>,
}

/// Charges each learnt clause to the budget.
struct BudgetCallbacks<'a>(&'a Circuit);

const STEPS_PER_SOLVER: usize = 50;
const STEPS_PER_CLAUSE: usize = 20;

impl Callbacks for BudgetCallbacks<'_> {
    fn on_new_clause(&mut self, clause: &[Lit], _: ClauseKind) {
        self.0.spend(STEPS_PER_CLAUSE + clause.len());
    }

    fn stop(&self) -> bool {
        self.0.is_exhausted()
    }
}

impl<'a> Solver<'a> {
    pub fn new(circuit: &'a Circuit, formula: Bit) -> Self {
        circuit.spend(STEPS_PER_SOLVER);
        let mut solver = Self {
            circuit,
            sat: batsat::Solver::new(SolverOpts::default(), BudgetCallbacks(circuit)),
            literals: HashMap::default(),
            facts: Vec::new(),
            formula,
        };
        solver.require(formula);
        for axiom in solver.axioms() {
            solver.require(axiom);
        }
        solver
    }

    /// False also when the budget is spent.
    fn is_impossible(circuit: &Circuit, formula: Bit) -> bool {
        formula == Bit::FALSE
            || matches!(
                Solver::new(circuit, formula).solve(&[]),
                Solution::Impossible
            )
    }

    pub fn facts(&self) -> &[(Rc<LogicFact>, Bit)] {
        &self.facts
    }

    /// The roles that the formula asks about.
    pub fn roles(&self) -> Vec<(SmolStr, Bit)> {
        let role = |(fact, bit): &(Rc<LogicFact>, Bit)| match &**fact {
            LogicFact::Role(name) => Some((name.clone(), *bit)),
            _ => None,
        };
        self.facts.iter().filter_map(role).collect()
    }

    pub fn require(&mut self, bit: Bit) {
        let literal = self.literal(bit);
        self.sat.add_clause_reuse(&mut vec![literal]);
    }

    fn solve(&mut self, assumed: &[Bit]) -> Solution<'a> {
        let assumed = Vec::from_iter(assumed.iter().map(|bit| self.literal(*bit)));
        let before = self.sat.num_propagations();
        let answer = self.sat.solve_limited(&assumed);
        let work = usize::try_from(self.sat.num_propagations() - before).unwrap_or(usize::MAX);
        self.circuit.spend(work / 2);
        if answer == lbool::FALSE {
            return Solution::Impossible;
        } else if answer != lbool::TRUE {
            return Solution::OutOfBudget;
        }
        let value = |bit: &Bit| {
            let literal = self.literals.get(&bit.node())?;
            Some((bit.node(), self.sat.value_lit(*literal) == lbool::TRUE))
        };
        Solution::Possible(Model {
            circuit: self.circuit,
            formula: self.formula,
            values: self
                .facts
                .iter()
                .filter_map(|(_, bit)| value(bit))
                .collect(),
        })
    }

    pub fn model(&mut self, assumed: &[Bit]) -> Option<Model<'a>> {
        match self.solve(assumed) {
            Solution::Possible(model) => Some(model),
            Solution::Impossible | Solution::OutOfBudget => None,
        }
    }

    /// Tseitin's encoding, with a stack of its own, as a formula may be very deep.
    fn literal(&mut self, root: Bit) -> Lit {
        let mut pending = vec![root];
        while let Some(&bit) = pending.last() {
            if self.known(bit).is_some() {
                pending.pop();
                continue;
            }
            let node = self.circuit.node(bit);
            let inputs = match node {
                Gate::And(a, b) => match (self.known(a), self.known(b)) {
                    (Some(a), Some(b)) => Some((a, b)),
                    _ => {
                        pending.extend([a, b]);
                        continue;
                    }
                },
                Gate::False | Gate::Fact(_) => None,
            };
            self.circuit.spend(2);
            let own = Lit::new(self.sat.new_var(lbool::FALSE, true), true);
            self.literals.insert(bit.node(), own);
            match (node, inputs) {
                (_, Some((a, b))) => {
                    for mut clause in [vec![!own, a], vec![!own, b], vec![own, !a, !b]] {
                        self.sat.add_clause_reuse(&mut clause);
                    }
                }
                (Gate::Fact(fact), _) => self.facts.push((fact, bit.is(!bit.is_negated()))),
                _ => drop(self.sat.add_clause_reuse(&mut vec![!own])),
            }
        }
        self.known(root).unwrap_or(Lit::UNDEF)
    }

    fn known(&self, bit: Bit) -> Option<Lit> {
        (self.literals.get(&bit.node())).map(|literal| literal.apply_sign(!bit.is_negated()))
    }

    /// What holds between the facts in every request. A field may be a list, so it can equal two values.
    fn axioms(&self) -> Vec<Bit> {
        let circuit = self.circuit;
        let (mut texts, mut related) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for (fact, bit) in &self.facts {
            match &**fact {
                LogicFact::Equals {
                    source,
                    term: Comparand::Text(_),
                    is_loose: false,
                } => {
                    texts.entry(source).or_default().push(*bit);
                }
                LogicFact::Only { in_query, .. } => related
                    .entry(Err(*in_query))
                    .or_default()
                    .push((fact, *bit)),
                LogicFact::Field { slot, field, .. } => related
                    .entry(Ok((*slot, field)))
                    .or_default()
                    .push((fact, *bit)),
                _ => {}
            }
        }
        let mut axioms = Vec::from_iter(texts.into_values().map(|it| circuit.at_most_one(it)));
        for group in related.values() {
            let may_follow = |(fact, _): &&(&Rc<LogicFact>, Bit)| {
                !matches!(
                    &***fact,
                    LogicFact::Field {
                        test: FieldTest::Is(_) | FieldTest::Other(_),
                        ..
                    }
                )
            };
            for (wide, then) in group.iter().filter(may_follow) {
                circuit.spend(group.len());
                let narrower = group.iter().filter(|(narrow, bit)| {
                    bit != then && !circuit.is_exhausted() && implies(circuit, narrow, wide)
                });
                axioms.extend(narrower.map(|(_, bit)| circuit.or(!*bit, *then)));
            }
        }
        axioms
    }
}

fn implies(circuit: &Circuit, narrow: &LogicFact, wide: &LogicFact) -> bool {
    match (narrow, wide) {
        (LogicFact::Only { names: few, .. }, LogicFact::Only { names: many, .. }) => {
            few.iter().all(|name| many.contains(name))
        }
        (LogicFact::Field { test: narrow, .. }, LogicFact::Field { test: wide, .. }) => {
            match (narrow, wide) {
                (FieldTest::InLookup(narrow), FieldTest::InLookup(wide)) => {
                    is_within(circuit, *narrow, *wide) == Some(true)
                }
                (FieldTest::Every(_, narrow), FieldTest::Every(_, wide)) => {
                    Solver::is_impossible(circuit, circuit.and(*narrow, !*wide))
                }
                (FieldTest::Is(value), FieldTest::Range(operator, bound)) => {
                    is_inside(circuit, ("$eq", value), (operator, bound)) == Some(true)
                }
                (FieldTest::Range(own, value), FieldTest::Range(operator, bound)) => {
                    is_inside(circuit, (own, value), (operator, bound)) == Some(true)
                }
                _ => false,
            }
        }
        _ => false,
    }
}

/// Whether every value of one lookup is a value of the other.
fn is_within(circuit: &Circuit, narrow: usize, wide: usize) -> Option<bool> {
    let parts = |number| match circuit.operand(number)? {
        LogicOperand::Lookup {
            from,
            select,
            cast,
            condition,
        } => Some(((from, select, cast), condition)),
        LogicOperand::Variable { .. } => None,
    };
    let ((source, narrow), (other_source, wide)) = (parts(narrow)?, parts(wide)?);
    Some(source == other_source && Solver::is_impossible(circuit, circuit.and(narrow, !wide)))
}

fn is_inside(
    circuit: &Circuit,
    (own, value): (&str, &str),
    (operator, bound): (&str, &str),
) -> Option<bool> {
    let [value, bound] = [value, bound].map(|it| serde_json::from_str::<Value>(it).ok());
    let (value, bound) = (value?, bound?);
    let order = match (circuit.time_offset(&value), circuit.time_offset(&bound)) {
        (Some(a), Some(b)) => a.cmp(&b),
        (None, None) if has_same_order(&value, &bound) && !value.to_string().contains("NaN") => {
            compare(&value, &bound)
        }
        _ => return None,
    };
    let is_upper = operator.starts_with("$lt");
    let inward = if is_upper {
        Ordering::Less
    } else {
        Ordering::Greater
    };
    let takes_bound = operator.ends_with('e') || own == operator;
    Some(
        (own == "$eq" || own.starts_with("$lt") == is_upper)
            && (order == inward || (order == Ordering::Equal && takes_bound)),
    )
}

impl Circuit {
    /// The milliseconds from now, if the outline is `@now`.
    pub fn time_offset(&self, outline: &Value) -> Option<i64> {
        match self.operand(Template::number_in(outline)?)? {
            LogicOperand::Variable {
                variable: Variable::Now(offset),
                cast: None,
                ..
            } => Some(offset),
            _ => None,
        }
    }
}

impl Model<'_> {
    pub fn holds(&mut self, root: Bit) -> bool {
        let mut pending = vec![root];
        while let Some(&bit) = pending.last() {
            if self.known(bit).is_some() {
                pending.pop();
                continue;
            }
            self.circuit.spend(1);
            let value = match self.circuit.node(bit) {
                Gate::False | Gate::Fact(_) => false,
                Gate::And(a, b) => match (self.known(a), self.known(b)) {
                    (Some(false), _) | (_, Some(false)) => false,
                    (Some(true), Some(true)) => true,
                    _ => {
                        pending.extend([a, b]);
                        continue;
                    }
                },
            };
            self.values.insert(bit.node(), value);
        }
        self.known(root) == Some(true)
    }

    /// Enough facts to make the formula and `also` hold, whatever the others are.
    pub fn needed(&mut self, also: Bit) -> Vec<(Rc<LogicFact>, bool)> {
        let (mut needed, mut seen) = (Vec::new(), HashSet::default());
        let mut pending = vec![also, self.formula];
        while let Some(bit) = pending.pop() {
            if !seen.insert(bit.node()) {
                continue;
            }
            let value = self.holds(bit) != bit.is_negated();
            match self.circuit.node(bit) {
                Gate::False => {}
                Gate::Fact(fact) => needed.push((fact, value)),
                Gate::And(a, b) if value => pending.extend([a, b]),
                Gate::And(a, b) => {
                    let takes_second =
                        self.holds(a) || (!self.holds(b) && seen.contains(&b.node()));
                    pending.push(if takes_second { b } else { a });
                }
            }
        }
        needed
    }

    fn known(&self, bit: Bit) -> Option<bool> {
        (self.values.get(&bit.node())).map(|value| *value != bit.is_negated())
    }
}
