//! Reads a request's body strictly and writes it anew, so that what is forwarded is what was checked.

pub mod format;
pub mod multipart;
pub mod parsed;
pub mod stream;
