//! `docgate init` and `docgate probe`, against the real backends.

mod app;
mod probe;
mod settings;
mod writes;
