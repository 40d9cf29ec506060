//! Filters, masks and stamps on reads and writes, mostly before real backends.

mod bodies;
mod bulk;
mod caches;
mod checks;
mod inserts;
mod joins;
mod lookups;
mod masks;
mod nulls;
mod parameters;
mod queries;
mod reads;
mod schemas;
mod search;
mod side_channels;
mod tenancy;
mod tracker;
mod types;
mod uploads;
mod writes;
mod written_fields;
