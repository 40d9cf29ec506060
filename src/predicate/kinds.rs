//! What a predicate says about every request of one kind, for the access matrix.

use super::expr::Expr;
use super::operand::{Attribute, Operand};
use super::prefixes::{holds_path, shapes};
use super::{PartialResult, Predicate, RequestView, RuleInput};
use crate::document::{Variable, Variables};

impl Predicate {
    /// As [`Self::reduce`]. With `is_any_id`, the path stands for all that differ from it in a
    /// segment which the predicate does not name.
    pub fn reduce_kind(
        &self,
        request: &RequestView<'_>,
        variables: &dyn Variables,
        is_withheld: &dyn Fn(&RuleInput) -> bool,
        is_any_id: bool,
    ) -> PartialResult {
        match is_any_id {
            true => self.reduce_but(request, variables, is_withheld, reads_path_as_text),
            false => self.reduce(request, variables, is_withheld),
        }
    }

    /// Whether, beside the method and whole segments, it only compares captures with the caller's id.
    pub fn tests_only_own_id(&self) -> bool {
        let is_id = |operand: &Operand| {
            matches!(
                operand,
                Operand::Variable(Variable::UserId) | Operand::Attribute(Attribute::User)
            )
        };
        self.root.leaves().into_iter().all(|leaf| match leaf {
            Expr::Constant(_) | Expr::Method(_) => true,
            Expr::Equals(operands) => {
                matches!(operands.as_slice(), [Operand::Capture(_), other] | [other, Operand::Capture(_)] if is_id(other))
            }
            _ => shapes(leaf).is_some(),
        })
    }
}

fn reads_path_as_text(leaf: &Expr) -> bool {
    shapes(leaf).is_none()
        && (matches!(leaf, Expr::PathSuffix(_))
            || leaf.reads_capture()
            || leaf.operands().into_iter().any(holds_path))
}
