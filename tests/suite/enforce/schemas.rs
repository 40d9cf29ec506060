//! Eve and mongoose with the schemas and settings that real apps have.

mod after_writes;
mod collated_ids;
mod disagreements;
mod misdescribed;
mod neighbours;
mod references;
mod stored_values;
mod sub_resources;
mod unstored;
mod unstored_objects;
mod versions;

use serde_json::{Value, json};

use crate::support::policies::{deny, filtered, user_role, users_under};
use crate::support::shop::ann;
use crate::support::stack::{ANY_UPSTREAM, Caller, Stack};
use crate::support::{Backend, Kind, Setup, oid};

/// An Eve whose `items` have this schema, and these further settings of the resource.
fn eve(schema: Value, resource: Value) -> Backend {
    eve_with(json!({}), schema, resource)
}

fn eve_with(mut settings: Value, schema: Value, mut resource: Value) -> Backend {
    resource["schema"] = schema;
    settings["DOMAIN"]["items"] = resource;
    Backend::app(Kind::Eve, settings)
}

/// A mongoose app whose `items` have this schema, and these further parts of the model.
fn mongoose(schema: Value, mut model: Value) -> Backend {
    model["schema"] = schema;
    Backend::app(Kind::Restify, json!({"models": {"items": model}}))
}

/// Gives the documents the ids 1, 2 and so on.
fn seeded(backend: Backend, mut documents: Value) -> Backend {
    for (document, number) in documents.as_array_mut().unwrap().iter_mut().zip(1..) {
        document["_id"] = json!({"$oid": oid(number)});
    }
    backend.seed("items", documents);
    backend
}

/// One ACL rule with these `mongo` options.
fn under(mut mongo: Value) -> Value {
    mongo["allowBulkDelete"] = true.into();
    users_under(mongo)
}

fn own_items() -> Value {
    let mine = json!({"owner": "@user._id"});
    under(json!({"readFilter": mine, "writeFilter": mine, "mergeRequest": mine}))
}

fn hiding(field: &str) -> Value {
    under(json!({"projectResponse": {field: 0}}))
}

/// Everything, but for a deny of this action on a field, or `*`, of the items that match.
fn denying(action: &str, field: &str, filter: Value) -> Value {
    let path = format!("/models/items/{field}");
    let mut policy = user_role([filtered(deny(&path, action), filter)]);
    policy["acl"] = under(json!({}))["acl"].take();
    policy
}

fn stack(backend: Backend, policy: Value) -> Stack {
    Stack::at_root(backend, policy)
}

/// With one more key of the `[[upstream]]`.
fn stack_with(backend: Backend, policy: Value, key: &str, value: impl Into<toml::Value>) -> Stack {
    let setup = Setup::usual(ANY_UPSTREAM, policy).set(&format!("upstream.{key}"), value);
    Stack::from_setup(backend, setup)
}

fn item(number: u32) -> String {
    format!("items/{}", oid(number))
}

/// The item with its BSON types.
#[track_caller]
fn stored(stack: &Stack, number: u32) -> Value {
    stack.stored_canonical("items", &oid(number)).unwrap()
}

/// Asserts that the list holds these items, and that no other can be read by id.
#[track_caller]
fn assert_reads(stack: &Stack, caller: &Caller, readable: &[u32]) {
    let ids: Vec<_> = readable.iter().copied().map(oid).collect();
    assert_eq!(caller.ids("items"), ids);
    assert_eq!(caller.count("items"), ids.len() as u64);
    for number in 1..=stack.stored("items").len() as u32 {
        let get = || caller.get(&item(number));
        match readable.contains(&number) {
            true => drop(get().send().expect(200)),
            false => stack.cannot_tell(get(), caller.get(&item(99))),
        }
    }
}
