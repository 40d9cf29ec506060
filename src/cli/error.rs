//! Why a command failed.

use std::io;

use crate::auth::SignError;
use crate::source::Problems;

#[derive(Debug, thiserror::Error)]
pub(super) enum CliError {
    #[error(transparent)]
    Problems(#[from] Problems),
    #[error("error: {0}")]
    Io(#[from] io::Error),
    #[error("error: {0}")]
    Sign(#[from] SignError),
    #[error("error: {0}")]
    Other(String),
    /// The command has already printed what is wrong.
    #[error("failed")]
    Reported,
    /// It exits 2, since 1 is an answer of this command.
    #[error(transparent)]
    Undecided(Box<Self>),
}

impl CliError {
    pub(super) fn undecided(self) -> Self {
        Self::Undecided(self.into())
    }
}

impl From<String> for CliError {
    fn from(message: String) -> Self {
        Self::Other(message)
    }
}
