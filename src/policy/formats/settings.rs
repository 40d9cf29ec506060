//! The configuration that decides how a record is read and checked.

/// The facts of the configuration that a policy is checked against. `None` is not known, and so not
/// checked.
#[derive(Clone, Debug, Default)]
pub struct Deployment<'a> {
    pub issuers: Option<Vec<&'a str>>,
    pub multi_tenant: Option<bool>,
    /// Whether some backend leaves it to the gateway to test documents against filters.
    pub needs_matcher: bool,
}

/// The settings that say what a record means. `None` is a setting that is not given.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::policy) struct Semantics {
    pub capability_paths: CapabilityPaths,
    pub roles_variable: Option<bool>,
    pub text_operators: Option<TextOperators>,
    /// Whether `[tenancy]` confines every rule, so that none needs to do so itself.
    pub has_tenancy: bool,
}

/// Whether a pattern also covers what lies below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CapabilityPaths {
    #[default]
    Exact,
    Subtree,
}

/// What `like`, `startsWith` and their relatives mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TextOperators {
    /// A `like` pattern covers the whole text. `startsWith` and `endsWith` take exact text.
    #[default]
    Sql,
    /// A `like` pattern may be anywhere. `startsWith` and `endsWith` take a pattern, in any case.
    Baasix,
}

/// The configuration that each stored record is compiled with.
#[derive(Debug, Default)]
pub struct RecordSettings {
    pub issuers: Vec<String>,
    pub multi_tenant: bool,
    pub needs_matcher: bool,
    pub(in crate::policy) semantics: Semantics,
}

impl RecordSettings {
    pub fn deployment(&self) -> Deployment<'_> {
        Deployment {
            issuers: Some(self.issuers.iter().map(String::as_str).collect()),
            multi_tenant: Some(self.multi_tenant),
            needs_matcher: self.needs_matcher,
        }
    }
}
