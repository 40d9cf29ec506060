//! The five permission models, alone and together.

mod acl;
mod capabilities;
mod crud_groups;
mod examples;
mod fields;
mod identity;
mod issuers;
mod load_errors;
mod mixing;
mod permissions;
mod route_patterns;
mod routes;
mod runnables;
mod tenants;
