//! Boolean formulas over facts about a caller, a request and a document, and a solver for them.

mod circuit;
mod fact;
mod solver;

pub(super) use circuit::{Bit, Circuit, fold_shared};
pub(super) use fact::{Comparand, FieldTest, LogicFact, LogicOperand, Slot, TestPart};
pub(super) use solver::{Model, Solver};
