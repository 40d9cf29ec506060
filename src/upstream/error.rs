//! How a request to an upstream fails.

use std::error::Error as _;

use h2::Reason;
use hyper::client::conn::TrySendError;

use crate::refusal::{Cause, Refusal};

/// No message quotes the response, which may hold what the log must not.
#[derive(Debug, thiserror::Error)]
pub(super) enum SendError {
    /// The upstream cannot have acted on the request.
    #[error("it closed the connection, or sent unexpected data, before it took the request")]
    NotTaken,
    #[error("the connection broke before a whole response came: {0}")]
    Broken(hyper::Error),
    #[error("the exchange is not valid HTTP: {0}")]
    Invalid(hyper::Error),
}

impl<T> From<TrySendError<T>> for SendError {
    fn from(error: TrySendError<T>) -> Self {
        if error.message().is_some() || is_unprocessed(error.error()) {
            return Self::NotTaken;
        }
        match error.into_error() {
            error if error.is_parse() || error.is_body_write_aborted() => Self::Invalid(error),
            error => Self::Broken(error),
        }
    }
}

/// An HTTP/2 server can promise that it has not started on a request (RFC 9113, section 8.7).
fn is_unprocessed(error: &hyper::Error) -> bool {
    let error = error.source().and_then(|it| it.downcast_ref::<h2::Error>());
    error.filter(|it| it.is_remote()).is_some_and(|it| {
        let reason = match it.is_go_away() {
            true => Reason::NO_ERROR,
            false => Reason::REFUSED_STREAM,
        };
        it.reason() == Some(reason)
    })
}

pub(super) fn broke_off() -> Refusal {
    Cause::UpstreamFailed.because("the upstream could not be reached, or broke off")
}

pub(super) fn timed_out() -> Refusal {
    Cause::UpstreamTimeout.because("the upstream did not answer in time")
}
