//! What only RESTHeart has. These run on the stand-in unless `DOCGATE_TEST_RESTHEART` names a real one.

mod aggregations;
mod batches;
mod beyond_documents;
mod files;
mod passwords;
mod pipelines;
mod reads;
mod setups;
mod streams;
mod writes;
