//! How far the JSON of a document can be trusted to show the types that are stored.

/// How far a document's JSON tells the types that the database holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The document is extended JSON.
    Exact,
    /// A complete stored document, with ObjectIds as hex strings and dates as ISO 8601 or RFC 1123.
    Rendered,
    /// A document as a backend served it: fields may be left out, wrapped or printed as text. A
    /// verdict is definite only if MongoDB, comparing text by bytes, must give the same.
    Served,
    /// The same, but definite only if no collation or setter could change it either.
    Collated,
    /// A request body that such a backend will still cast to its schema. Whatever a cast could
    /// change is [`Verdict::Unknown`].
    Incoming(Casts),
}

/// The rules by which the backend casts a written value to its schema's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Casts {
    /// Eve's.
    Python,
    /// mongoose's.
    JavaScript,
}

impl Reading {
    pub(super) fn is_served(self) -> bool {
        matches!(self, Self::Served | Self::Collated)
    }

    /// The casts that the backend will still apply, if the document is a request body.
    pub fn casts(self) -> Option<Casts> {
        match self {
            Self::Incoming(casts) => Some(casts),
            _ => None,
        }
    }
}
