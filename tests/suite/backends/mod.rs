//! The real binary before real backends on real MongoDB.

mod api;
mod bodies;
mod bulk;
mod eve;
mod http;
mod lookup_fields;
mod models;
mod paths;
mod queries;
mod reads;
mod refusal;
mod restheart;
mod restify;
mod returning;
mod schemas;
mod shop;
mod side_channels;
mod site;
mod traps;
mod types;
mod writes;
mod written_fields;
