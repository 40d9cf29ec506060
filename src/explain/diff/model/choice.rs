//! The first of several things whose condition holds.

use std::rc::Rc;

use crate::explain::diff::logic::{Bit, Circuit};

#[derive(PartialEq, Eq, Hash)]
pub enum Choice<T> {
    One(T),
    /// The first if the condition holds, and else the second.
    Either(Bit, Rc<Self>, Rc<Self>),
}

impl<T> Choice<T> {
    /// What `value` says of the one that is chosen.
    pub fn pick(&self, circuit: &Circuit, value: &dyn Fn(&T) -> Bit) -> Bit {
        match self {
            Self::One(one) => value(one),
            Self::Either(condition, first, second) => circuit.choose(
                *condition,
                first.pick(circuit, value),
                second.pick(circuit, value),
            ),
        }
    }

    pub fn map<U>(&self, change: &dyn Fn(&T) -> U) -> Rc<Choice<U>> {
        Rc::new(match self {
            Self::One(one) => Choice::One(change(one)),
            Self::Either(condition, first, second) => {
                Choice::Either(*condition, first.map(change), second.map(change))
            }
        })
    }

    pub fn for_each<'a>(&'a self, visit: &mut dyn FnMut(&'a T)) {
        match self {
            Self::One(one) => visit(one),
            Self::Either(_, first, second) => [first, second]
                .into_iter()
                .for_each(|it| it.for_each(visit)),
        }
    }

    pub fn either(condition: Bit, first: Rc<Self>, second: Rc<Self>) -> Rc<Self> {
        match condition {
            Bit::TRUE => first,
            Bit::FALSE => second,
            _ => Rc::new(Self::Either(condition, first, second)),
        }
    }
}
