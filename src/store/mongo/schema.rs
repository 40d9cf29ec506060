//! Makes the store's collections, and keeps their validators up to date.

use futures_util::TryStreamExt;
use mongodb::bson::{Document, doc};
use mongodb::{Collection, Database, IndexModel};

use super::driver::{CHANGES, COMMITS, code, with_timeout};
use crate::policy::RecordKind;
use crate::store::StoreError;

const UNAUTHORIZED: i32 = 13;
const NAMESPACE_EXISTS: i32 = 48;

/// Makes the collections, with a schema that keeps out a change that names no record.
pub(super) async fn prepare(database: &Database) -> Result<(), StoreError> {
    let names = with_timeout(database.list_collection_names()).await??;
    if [COMMITS, CHANGES]
        .iter()
        .all(|wanted| names.iter().any(|name| name == wanted))
    {
        return Ok(());
    }
    let create = async |name: &str, schema: Document| match with_timeout(
        database.create_collection(name).validator(schema),
    )
    .await?
    {
        Err(error) if code(&error) != Some(NAMESPACE_EXISTS) => Err(StoreError::from(error)),
        _ => Ok(()),
    };
    create(CHANGES, schema_of_changes()).await?;
    let indexes = [
        doc! {"revision": 1, "number": 1},
        doc! {"id": 1, "replaced": 1},
    ];
    let indexes = indexes.map(|keys| IndexModel::builder().keys(keys).build());
    with_timeout(
        database
            .collection::<Document>(CHANGES)
            .create_indexes(indexes),
    )
    .await??;
    let long = of_type("long");
    create(
        COMMITS,
        schema(doc! {"_id": &long, "batch": of_type("objectId"), "format": &long}),
    )
    .await
}

/// A collection that an earlier release made has a schema that keeps out the kinds added since.
pub(super) async fn allow_every_kind(changes: &Collection<Document>) -> Result<(), StoreError> {
    let database = changes.client().database(&changes.namespace().db);
    let listed = with_timeout(database.list_collections().filter(doc! {"name": CHANGES})).await??;
    let listed: Vec<_> = with_timeout(listed.try_collect()).await??;
    let schema = schema_of_changes();
    if listed
        .iter()
        .all(|it| it.options.validator.as_ref().is_none_or(|it| *it == schema))
    {
        return Ok(());
    }
    let command = doc! {"collMod": CHANGES, "validator": schema};
    match with_timeout(database.run_command(command.clone())).await? {
        Err(error) if code(&error) == Some(UNAUTHORIZED) => Err(StoreError::Unfit(format!(
            "the store must be migrated before it can hold this kind of record, and its user may not run `collMod`; \
             run this once as one who may: db.runCommand({command})"
        ))),
        outcome => Ok(outcome.map(drop)?),
    }
}

fn schema_of_changes() -> Document {
    let (text, kinds) = (of_type("string"), RecordKind::names().to_vec());
    schema(doc! {
        "revision": of_type("long"), "batch": of_type("objectId"), "time": &text,
        "kind": {"enum": kinds}, "id": &text, "issuer": &text,
    })
}

fn schema(fields: Document) -> Document {
    let required: Vec<_> = fields.keys().cloned().collect();
    doc! {"$jsonSchema": {"required": required, "properties": fields}}
}

fn of_type(name: &str) -> Document {
    doc! {"bsonType": name}
}
