//! Three-valued logic, so that an unknown is never taken for a yes or a no.

use std::ops::Not;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Yes,
    No,
    Unknown,
}

impl Verdict {
    pub fn and(self, other: Self) -> Self {
        !(!self).or(!other)
    }

    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Yes, _) | (_, Self::Yes) => Self::Yes,
            (Self::No, Self::No) => Self::No,
            _ => Self::Unknown,
        }
    }

    /// The `and` of all, which stops at the first no.
    pub fn all(verdicts: impl IntoIterator<Item = Self>) -> Self {
        !Self::any(verdicts.into_iter().map(Self::not))
    }

    /// The `or` of all, which stops at the first yes.
    pub fn any(verdicts: impl IntoIterator<Item = Self>) -> Self {
        let mut result = Self::No;
        for verdict in verdicts {
            result = result.or(verdict);
            if result == Self::Yes {
                break;
            }
        }
        result
    }

    /// The answer if two readings give the same one.
    pub fn agreed(self, other: Self) -> Self {
        if self == other { self } else { Self::Unknown }
    }
}

impl Not for Verdict {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Yes => Self::No,
            Self::No => Self::Yes,
            Self::Unknown => Self::Unknown,
        }
    }
}

impl From<bool> for Verdict {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}
