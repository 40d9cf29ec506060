//! Where tokens travel, as a cache must be told.

use super::Issuers;

impl Issuers {
    /// The headers in which `authenticate` looks for a token, as a value for `Vary`.
    pub fn token_headers(&self) -> &'static str {
        match self.cookie_names.is_empty() {
            true => "Authorization",
            false => "Authorization, Cookie",
        }
    }
}
