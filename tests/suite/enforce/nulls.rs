//! A null among a filter's values, which Eve would turn into a new ObjectId.

use mongodb::bson::Document;
use serde_json::{Value, json};

use crate::support::refusal::Refusal;
use crate::support::stack::Stack;
use crate::support::tracker::*;
use crate::support::{Kind, extended};

on_every_app!(a_null_among_a_filters_values_means_what_it_does_to_mongodb,);

fn a_null_among_a_filters_values_means_what_it_does_to_mongodb(kind: Kind) {
    let values = json!([null, "draft"]);
    let spelled = [
        json!({"status": {"$in": values}}),
        json!({"status": {"$nin": values}}),
        json!({"status": {"$nin": values, "$ne": "paid"}}),
        json!({"status": {"$not": {"$in": values}}}),
        json!({"status": {"$not": {"$nin": values}}}),
        json!({"tasks": {"$elemMatch": {"$in": [null]}}}),
        json!({"$nor": [{"tasks": {"$elemMatch": {"$in": [null]}}}]}),
        json!({"tasks": {"$elemMatch": {"$nin": [null]}}}),
    ];
    let refused_on_eve = [
        json!({"$nor": [{"tasks": {"$all": [null]}}]}),
        json!({"tasks": {"$ne": [null]}}),
    ];
    let filters = Vec::from_iter(spelled.iter().chain(&refused_on_eve));
    let backend = app(kind, json!({}));
    let invoices = [
        json!({"_id": id(1), "status": "sent", "tasks": [null]}),
        json!({"_id": id(2), "status": "draft", "tasks": [id(7)]}),
        json!({"_id": id(3), "tasks": [id(7), null]}),
        json!({"_id": id(4), "status": null, "tasks": []}),
    ];
    seed(&backend, "invoices", invoices);
    let reading = |(n, filter)| json!({"roles": [format!("r{n}")], "predicate": "true", "mongo": {"readFilter": filter}});
    let acl = Value::from_iter(filters.iter().enumerate().map(reading));
    let stack = Stack::at_root(backend, json!({"acl": acl}));
    for (n, filter) in filters.iter().enumerate() {
        let answer = stack
            .user("ann", &[&format!("r{n}")])
            .get("invoices")
            .send();
        if kind == Kind::Feathers {
            assert!(
                answer
                    .expect(403)
                    .text()
                    .contains("brackets in a query cannot say")
            );
            continue;
        }
        if kind == Kind::Eve && refused_on_eve.contains(filter) {
            assert!(format!("{:?}", Refusal::of(&answer)).contains("Eve would misread"));
            continue;
        }
        let stored = stack.database.collection::<Document>("invoices");
        let matching = stored.distinct("_id", extended(filter)).run().unwrap();
        let expected = Vec::from_iter(
            matching
                .iter()
                .map(|it| it.as_object_id().unwrap().to_hex()),
        );
        let mut ids = stack.ids(&answer.expect(200));
        ids.sort();
        assert_eq!(ids, expected, "{filter}");
    }
}
