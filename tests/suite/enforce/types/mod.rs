//! `[upstream.schema.*] types`, and what the gateway makes of values that a backend casts.

mod casts;
mod models;
mod paths;
mod predicates;
mod settings;

use serde_json::{Value, json};

use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Kind, Setup};

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

/// A backend whose `tasks` and `notes` have typed fields. A note's `owner` is text.
fn typed_backend(kind: Kind) -> Backend {
    let eve = |owner| {
        let id = json!({"type": "objectid"});
        json!({"schema": {
            "title": {"type": "string"}, "level": {"type": "integer"}, "price": {"type": "float"},
            "owner": {"type": owner}, "_owner_id": id, "project": id,
            "watchers": {"type": "list", "schema": id},
        }})
    };
    let mongoose = |owner| {
        json!({"schema": {
            "title": {"type": "String", "lowercase": true}, "level": "Number", "price": "Number",
            "owner": owner, "_owner_id": "ObjectId", "project": "ObjectId",
            "watchers": ["ObjectId"], "flags": {"type": "Map", "of": "Boolean"},
        }})
    };
    match kind {
        Kind::Eve => Backend::app(
            kind,
            json!({"DOMAIN": {"tasks": eve("objectid"), "notes": eve("string")}}),
        ),
        Kind::Restheart => {
            let backend = Backend::fresh(kind);
            for collection in ["/tasks", "/notes"] {
                let status = backend.direct.put(collection).json("{}").send().status;
                assert!(matches!(status, 200 | 201 | 409), "{status}");
            }
            backend
        }
        _ => Backend::app(
            kind,
            json!({"models": {"tasks": mongoose("ObjectId"), "notes": mongoose("String")}}),
        ),
    }
}

/// `types` are those of `tasks`, as the inside of a TOML table.
fn stack(backend: Backend, types: &str, policy: Value) -> Stack {
    let upstream = format!("{ANY_UPSTREAM}\n[upstream.schema.tasks]\ntypes = {{ {types} }}\n");
    Stack::from_setup(backend, Setup::usual(&upstream, policy))
}

/// Inserts extended JSON as it is, and returns the ids.
fn seed(backend: &Backend, collection: &str, documents: Value) -> Vec<String> {
    if backend.kind != Kind::Restheart {
        return backend.seed(collection, documents);
    }
    let create = |document| {
        let created = backend.direct.post(backend.path(collection)).json(document);
        backend.created_id(&created.send())
    };
    documents.as_array().unwrap().iter().map(create).collect()
}
