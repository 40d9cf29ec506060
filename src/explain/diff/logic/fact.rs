//! The unknowns of a formula. Two facts are independent unless `solver` knows better, which can only
//! make a gain seem possible that is not.

use serde_json::Value;
use smol_str::SmolStr;

use super::Bit;
use crate::document::{FieldType, Variable};
use crate::predicate::{Hints, ValueSource};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LogicFact {
    /// The token has this role.
    Role(SmolStr),
    /// One bit of a role's position in the token.
    Rank(SmolStr, u8),
    Has(ValueSource),
    /// Its value is one scalar.
    IsText(ValueSource),
    /// With `is_loose`, in any spelling of an id.
    Equals {
        source: ValueSource,
        term: Comparand,
        is_loose: bool,
    },
    /// The operand with this number has a value that can stand where `usage` says.
    Fits {
        operand: usize,
        usage: String,
        field_type: Option<FieldType>,
    },
    /// The query, or else the body, has nothing but these.
    Only {
        in_query: bool,
        names: Vec<String>,
    },
    BodyIsReadable,
    /// The backend takes two spellings of an id for one.
    CastsIds,
    Test {
        key: String,
        part: TestPart,
        hints: Hints,
    },
    /// `field` is empty for a test of the whole document.
    Field {
        slot: Slot,
        field: String,
        test: FieldTest,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Comparand {
    Text(String),
    CallerId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TestPart {
    IsDecided,
    Holds,
    IsAmbiguous,
}

/// Which document a filter is tested on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    Stored,
    Written,
    /// One that a lookup reads.
    Source,
}

/// Its values are outlines, as text, since the order of an object's keys matters to MongoDB.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FieldTest {
    Is(String),
    InLookup(usize),
    /// An operator such as `$lt`, and a value whose order no collation changes.
    Range(&'static str, String),
    /// An object of operators.
    Other(String),
    /// The write leaves no list here with a value that fails these operators. The bit says the same
    /// of one value, on [`Slot::Source`].
    Every(String, Bit),
}

#[derive(Clone)]
pub enum LogicOperand {
    Variable {
        variable: Variable,
        cast: Option<FieldType>,
        /// If it is the same in every request.
        value: Option<Value>,
    },
    Lookup {
        from: String,
        select: String,
        cast: Option<FieldType>,
        /// On [`Slot::Source`].
        condition: Bit,
    },
}
