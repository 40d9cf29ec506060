//! The SQLite and MongoDB stores.

mod broken_records;
mod contract;
mod crashes;
mod history;
mod mongod;
mod replicas;
mod revocations;
mod rollback;

use serde_json::{Value, json};

use crate::support::admin::*;
use crate::support::policies::{allow, deny};
use crate::support::*;
