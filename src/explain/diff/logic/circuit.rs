//! An and-inverter graph. Equal formulas are one node, so what two policies share costs no proof.

use std::cell::{Cell, RefCell};
use std::ops::Not;
use std::rc::Rc;

use foldhash::HashMap;

use super::{LogicFact, LogicOperand};

/// A node, or its negation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bit(usize);

#[derive(Clone)]
pub(super) enum Gate {
    False,
    Fact(Rc<LogicFact>),
    And(Bit, Bit),
}

pub struct Circuit {
    nodes: RefCell<Vec<Gate>>,
    ands: RefCell<HashMap<(Bit, Bit), Bit>>,
    facts: RefCell<HashMap<Rc<LogicFact>, Bit>>,
    /// What the numbers in a filter's outline stand for.
    operands: RefCell<Vec<LogicOperand>>,
    numbers: RefCell<HashMap<String, usize>>,
    steps_left: Cell<usize>,
}

impl Bit {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);

    pub(super) fn node(self) -> usize {
        self.0 / 2
    }

    pub(super) fn is_negated(self) -> bool {
        self.0 % 2 == 1
    }

    /// Itself, or else its negation.
    pub fn is(self, value: bool) -> Self {
        if value { self } else { !self }
    }
}

impl Not for Bit {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl From<bool> for Bit {
    fn from(value: bool) -> Self {
        Self::TRUE.is(value)
    }
}

impl Circuit {
    pub fn new(steps: usize) -> Self {
        Self {
            nodes: vec![Gate::False].into(),
            ands: RefCell::default(),
            facts: RefCell::default(),
            operands: RefCell::default(),
            numbers: RefCell::default(),
            steps_left: steps.into(),
        }
    }

    /// Work is counted, not timed, so that the same files give the same result on any machine.
    pub fn spend(&self, steps: usize) {
        (self.steps_left).set(self.steps_left.get().saturating_sub(steps));
    }

    pub fn is_exhausted(&self) -> bool {
        self.steps_left.get() == 0
    }

    pub fn fact(&self, fact: LogicFact) -> Bit {
        self.spend(1);
        if let Some(known) = self.facts.borrow().get(&fact) {
            return *known;
        }
        let fact = Rc::new(fact);
        let bit = self.add(Gate::Fact(Rc::clone(&fact)));
        self.facts.borrow_mut().insert(fact, bit);
        bit
    }

    pub fn and(&self, a: Bit, b: Bit) -> Bit {
        self.spend(1);
        let (a, b) = (a.min(b), a.max(b));
        match a {
            Bit::FALSE => Bit::FALSE,
            Bit::TRUE => b,
            _ if a == b => a,
            _ if a == !b => Bit::FALSE,
            _ => {
                *(self.ands.borrow_mut().entry((a, b))).or_insert_with(|| self.add(Gate::And(a, b)))
            }
        }
    }

    pub fn or(&self, a: Bit, b: Bit) -> Bit {
        !self.and(!a, !b)
    }

    pub fn choose(&self, condition: Bit, then: Bit, otherwise: Bit) -> Bit {
        match then == otherwise {
            true => then,
            false => self.or(self.and(condition, then), self.and(!condition, otherwise)),
        }
    }

    pub fn same(&self, a: Bit, b: Bit) -> Bit {
        self.choose(a, b, !b)
    }

    pub fn all(&self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        let mut open = Vec::new();
        for bit in bits {
            match bit {
                Bit::FALSE => return Bit::FALSE,
                Bit::TRUE => {}
                _ => open.push(bit),
            }
        }
        open.sort_unstable();
        open.dedup();
        fold_shared(&open, &|bit| *bit, &|bit| *bit, &|a, b| self.and(a, b)).unwrap_or(Bit::TRUE)
    }

    pub fn any(&self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        !self.all(bits.into_iter().map(Bit::not))
    }

    pub fn at_most_one(&self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        let (mut some, mut clashes) = (Bit::FALSE, Vec::new());
        for bit in bits {
            clashes.push(self.and(some, bit));
            some = self.or(some, bit);
        }
        !self.any(clashes)
    }

    /// Operands with the same key share a number.
    pub fn number(&self, key: String, operand: LogicOperand) -> usize {
        *self.numbers.borrow_mut().entry(key).or_insert_with(|| {
            let mut operands = self.operands.borrow_mut();
            operands.push(operand);
            operands.len() - 1
        })
    }

    pub fn operand(&self, number: usize) -> Option<LogicOperand> {
        self.operands.borrow().get(number).cloned()
    }

    pub(super) fn node(&self, bit: Bit) -> Gate {
        (self.nodes.borrow().get(bit.node()).cloned()).unwrap_or(Gate::False)
    }

    fn add(&self, node: Gate) -> Bit {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(node);
        Bit((nodes.len() - 1) * 2)
    }
}

/// Folds a list as a treap. Two lists that differ in a few items then differ in a few nodes.
pub fn fold_shared<T, R>(
    items: &[T],
    key: &impl Fn(&T) -> Bit,
    one: &impl Fn(&T) -> R,
    join: &impl Fn(R, R) -> R,
) -> Option<R> {
    if let [only] = items {
        return Some(one(only));
    }
    // Of equal keys the middle one is taken, which keeps the tree shallow.
    let priority = |(at, item): &(usize, &T)| {
        let hash = (key(item).0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (
            (hash ^ (hash >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9),
            items.len() - at.abs_diff(items.len() / 2),
        )
    };
    let (at, root) = items.iter().enumerate().max_by_key(priority)?;
    let before = fold_shared(items.get(..at)?, key, one, join);
    let after = fold_shared(items.get(at + 1..)?, key, one, join);
    before
        .into_iter()
        .chain([one(root)])
        .chain(after)
        .reduce(join)
}
