//! Whether each of some values is in a list, without comparing every pair.

use std::cell::{Cell, OnceCell};

use crate::document::{ListIndex, MAX_COMPARISONS, SHORT_LIST, Verdict};
use crate::predicate::value::OperandValue;

/// The comparisons that one test of a body has left.
pub(super) struct Comparisons(Cell<usize>);

/// The elements of all of some operands.
pub(super) struct OperandList<'a> {
    operands: &'a [OperandValue<'a>],
    items: Vec<OperandValue<'a>>,
    index: OnceCell<ListIndex>,
}

impl Comparisons {
    pub fn new() -> Self {
        Self(Cell::new(MAX_COMPARISONS))
    }

    /// Each value of the body may be compared with a short list, however many there are.
    pub fn allow_for(&self, values: usize) {
        self.0.set(
            self.0
                .get()
                .saturating_add(values.saturating_mul(SHORT_LIST)),
        );
    }

    fn are_spent(&self) -> bool {
        self.0.get() == 0
    }

    fn spend(&self, count: usize) -> bool {
        let left = self.0.get().checked_sub(count);
        self.0.set(left.unwrap_or(0));
        left.is_some()
    }
}

impl<'a> OperandList<'a> {
    pub fn new(operands: &'a [OperandValue<'a>]) -> Self {
        Self {
            operands,
            items: operands.iter().flat_map(OperandValue::elements).collect(),
            index: OnceCell::new(),
        }
    }

    /// Whether each of its items is in `other`.
    pub fn is_within(&self, other: &OperandList<'_>, comparisons: &Comparisons) -> Verdict {
        let mut verdict = Verdict::Yes;
        for item in &self.items {
            verdict = verdict.and(other.holds(item, comparisons));
            if verdict == Verdict::No || (verdict == Verdict::Unknown && comparisons.are_spent()) {
                break;
            }
        }
        verdict
    }

    /// The index only finds a match sooner. That there is none takes a search of the whole list.
    fn holds(&self, value: &OperandValue<'_>, comparisons: &Comparisons) -> Verdict {
        if self.items.len() > SHORT_LIST {
            let (index, json) = (self.index.get_or_init(|| self.new_index()), value.json());
            let mut candidates = (index.candidates(json.as_deref()))
                .filter_map(|position| self.items.get(position))
                .take_while(|_| comparisons.spend(1));
            if candidates.any(|item| item.equals(value) == Verdict::Yes) {
                return Verdict::Yes;
            }
        }
        match comparisons.spend(self.items.len()) {
            true => Verdict::any(
                (self.operands.iter()).map(|it| it.any_element(|item| item.equals(value))),
            ),
            false => Verdict::Unknown,
        }
    }

    fn new_index(&self) -> ListIndex {
        // Then a match with a later element proves nothing.
        let may_be_cut = (self.operands.iter())
            .any(|it| matches!(it, OperandValue::Written(list) if list.may_be_cut_to_first()));
        let items = self.items.iter().enumerate().filter(|_| !may_be_cut);
        let items = Vec::from_iter(items.filter_map(|(position, it)| Some((position, it.json()?))));
        ListIndex::new(items.iter().map(|(position, json)| (*position, &**json)))
    }
}
