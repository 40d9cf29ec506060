//! The signature algorithms that a token's `alg` can name.

use jsonwebtoken::Algorithm as Common;
use jsonwebtoken::AlgorithmFamily;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Common(Common),
    /// `jsonwebtoken` lacks it, so `aws-lc-rs` is called directly.
    Es512,
}

pub const ALGORITHMS: [(&str, Algorithm); 14] = [
    ("HS256", Algorithm::Common(Common::HS256)),
    ("HS384", Algorithm::Common(Common::HS384)),
    ("HS512", Algorithm::Common(Common::HS512)),
    ("RS256", Algorithm::Common(Common::RS256)),
    ("RS384", Algorithm::Common(Common::RS384)),
    ("RS512", Algorithm::Common(Common::RS512)),
    ("PS256", Algorithm::Common(Common::PS256)),
    ("PS384", Algorithm::Common(Common::PS384)),
    ("PS512", Algorithm::Common(Common::PS512)),
    ("ES256", Algorithm::Common(Common::ES256)),
    ("ES384", Algorithm::Common(Common::ES384)),
    ("ES512", Algorithm::Es512),
    ("EdDSA", Algorithm::Common(Common::EdDSA)),
    // The newer name for EdDSA on the one curve that is supported.
    ("Ed25519", Algorithm::Common(Common::EdDSA)),
];

impl Algorithm {
    pub(super) fn named(name: &str) -> Option<Self> {
        let found = ALGORITHMS.iter().find(|(known, _)| *known == name);
        found.map(|(_, algorithm)| *algorithm)
    }

    pub fn needs_secret(self) -> bool {
        matches!(self, Self::Common(common) if common.family() == AlgorithmFamily::Hmac)
    }
}
