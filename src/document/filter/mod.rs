//! MongoDB query filters, for where the gateway must test a document itself or know which fields
//! a client's filter reads.

mod combine;
mod compare;
mod incoming;
mod long_list;
mod matcher;
mod mongo_regex;
mod parse;
mod reading;
mod served;
#[cfg(test)]
mod tests;
mod tree;
mod types;
mod written;

use serde_json::Value;

pub use combine::{all_of, conjuncts, is_vacuous};
pub use parse::FilterError;
pub(super) use parse::{is_unsupported, tests_elements_as_values};
pub use reading::{Casts, Reading};
pub use served::may_be_printed;
pub use written::Written;

use super::{Document, FieldPath, Types, Verdict};
use tree::{FilterExpr, PathRoot};

#[derive(Clone, Debug)]
pub struct Filter(FilterExpr);

impl Filter {
    pub fn parse(filter: &Value) -> Result<Self, FilterError> {
        parse::filter(filter).map(Self)
    }

    pub fn test(&self, document: &Document, reading: Reading) -> Verdict {
        self.test_typed(document, reading, Types::none())
    }

    /// The same, in a collection with declared types.
    pub fn test_typed(&self, document: &Document, reading: Reading, types: &Types) -> Verdict {
        self.0.test(PathRoot::Object(document), reading, types)
    }

    /// A field whose test is undecided and leaves the whole filter so.
    pub fn undecided_field(
        &self,
        document: &Document,
        reading: Reading,
        types: &Types,
    ) -> Option<FieldPath> {
        self.0.undecided_field(document, reading, types).cloned()
    }

    /// An operator in the filter that [`Filter::test`] cannot evaluate. Compiles the regexes.
    pub fn unsupported(&self) -> Option<&str> {
        self.0.unsupported()
    }

    /// The rest of a filter that may have a `$text`, and whether it had one.
    pub fn without_search(mut self) -> (Self, bool) {
        let had_search = self.0.remove_search();
        (self, had_search)
    }

    /// Every path that the outcome depends on, or the operator that makes this impossible to say.
    pub fn fields(&self) -> Result<Vec<FieldPath>, &str> {
        let mut fields = Vec::new();
        self.0.fields(&mut fields)?;
        fields.sort_unstable();
        fields.dedup();
        Ok(fields)
    }
}
