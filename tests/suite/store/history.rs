//! The history of a large record that changes a little at a time.

use mongodb::bson::{Document, doc};
use tempfile::TempDir;

use super::*;

const GRANTS: usize = 300;

fn grant(number: usize) -> Value {
    json!({"id": format!("c{number}"), "op": "read", "path": format!("collection/notes{number}")})
}

/// Returns the size of the history's records, as the API shows them.
fn grant_one_at_a_time(node: &Node) -> usize {
    node.write("POST", "/roles", json!({"_id": "x"}))
        .expect(201);
    for number in 0..GRANTS {
        let path = format!("/roles/x/capabilities/c{number}");
        assert!(node.write("PUT", &path, grant(number)).status < 300);
    }
    let count = |record: &Value| record["capabilities"].as_array().map_or(0, Vec::len);
    let whole = node.read("/history?pagesize=1000");
    let entries = whole.as_array().unwrap();
    assert_eq!(entries.len(), GRANTS + 1);
    for (age, pair) in entries.windows(2).enumerate() {
        assert_eq!(count(&pair[0]["after"]), GRANTS - age);
        assert_eq!(pair[0]["before"], pair[1]["after"]);
    }
    // A page that starts in the middle has no newer entry to build on.
    let page = node.read("/history?pagesize=7&page=20");
    assert_eq!(page.as_array().unwrap(), &entries[133..140]);
    whole.to_string().len()
}

#[test]
fn sqlite_stores_the_changes_and_shows_whole_records() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("policy.db");
    let shown = grant_one_at_a_time(&Node::on_store(&format!("file:{}", file.display())));
    let stored = std::fs::metadata(file).unwrap().len() as usize;
    assert!(stored < shown / 10, "{stored} of {shown}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn mongodb_stores_the_changes_and_shows_whole_records() {
    let database = Database::fresh();
    let shown = grant_one_at_a_time(&Node::on_store(&database.url()));
    let changes = database.0.collection("docgate_changes").find(doc! {}).run();
    let size = |change: Document| change.to_string().len();
    let stored: usize = changes.unwrap().map(Result::unwrap).map(size).sum();
    assert!(stored < shown / 10, "{stored} of {shown}");
}
