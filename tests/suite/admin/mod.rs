//! The admin API and the console.

mod access;
mod acl;
mod console;
mod decide;
mod lookups;
mod matrix;
mod matrix_truth;
mod members;
mod openapi;
mod permissions;
mod preview;
mod restore;
mod revocations;
mod roles;
mod temporary_roles;
mod tenants;

use serde_json::{Value, json};

use crate::support::admin::*;
use crate::support::policies::{allow, deny};
use crate::support::*;
