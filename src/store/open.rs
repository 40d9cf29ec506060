//! Opens the store that the configuration names.

use super::{Store, StoreError, mongo, sqlite};
use crate::config::StoreConfig;

/// A file is opened, and made if need be. MongoDB is not contacted until the first read.
pub fn open(config: &StoreConfig) -> Result<Box<dyn Store>, StoreError> {
    Ok(match config {
        StoreConfig::File(path) => Box::new(sqlite::Sqlite::open(path)?),
        StoreConfig::Mongo {
            url,
            acl_collection,
        } => Box::new(mongo::Mongo::new(url.clone(), acl_collection.clone())),
    })
}
