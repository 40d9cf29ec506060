//! What a request does to documents, and the methods that ask for it.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Actions: u8 {
        const READ = 1;
        const CREATE = 1 << 1;
        const UPDATE = 1 << 2;
        const DELETE = 1 << 3;
    }

    /// A route's `put` action is `PUT | PATCH`; `*` is `all()`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Methods: u8 {
        /// With HEAD.
        const GET = 1;
        const POST = 1 << 1;
        const PUT = 1 << 2;
        const PATCH = 1 << 3;
        const DELETE = 1 << 4;
        const OTHER = 1 << 5;
    }
}

impl Actions {
    pub const WRITE: Self = Self::CREATE.union(Self::UPDATE);
    /// The words of a permission.
    pub const WORDS: [(&str, Self); 3] = [
        ("read", Self::READ),
        ("write", Self::WRITE),
        ("delete", Self::DELETE),
    ];

    /// The methods by which one action is usually asked for.
    pub fn methods(self) -> &'static [&'static str] {
        match self {
            Self::READ => &["GET"],
            Self::CREATE => &["POST"],
            Self::UPDATE => &["PUT", "PATCH"],
            _ => &["DELETE"],
        }
    }

    pub fn names(self) -> Vec<String> {
        (self.iter_names().map(|(name, _)| name.to_lowercase())).collect()
    }
}

impl Methods {
    /// The actions of a `/routes/` permission that one can ask about, each with its method.
    pub const WORDS: [(&str, &str); 5] = [
        ("get", "GET"),
        ("post", "POST"),
        ("put", "PUT"),
        ("patch", "PATCH"),
        ("delete", "DELETE"),
    ];

    pub fn of(method: &str) -> Self {
        match method {
            "HEAD" => Self::GET,
            _ => Self::from_name(method).unwrap_or(Self::OTHER),
        }
    }
}
