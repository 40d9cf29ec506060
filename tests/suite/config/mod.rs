//! `gateway.toml`, and the files that it names.

mod saved_files;
mod server_settings;
mod startup;
