//! `docgate init` and `docgate probe`, against the real backends.

mod app;
mod bad_input;
mod init;
mod probe;
mod settings;
mod tutorial;
mod writes;
