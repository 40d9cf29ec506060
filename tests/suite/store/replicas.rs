//! Several gateways on one MongoDB, which others edit and which goes away.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Document, doc};

use super::mongod::Mongod;
use super::*;

fn adopting(url: &str) -> Node {
    Node::with(json!({"acl": []}), |setup| {
        setup
            .set("store.url", url)
            .set("store.acl_collection", "acl")
    })
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn three_replicas_converge_under_concurrent_edits_and_a_restart() {
    let mut mongod = Mongod::replica_set();
    let nodes = [(); 3].map(|()| Node::on_store(&mongod.url()));
    let (count, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    // All of them add to one list, so a lost update would show.
    let edit = |(name, node): (&str, &Node)| {
        let groups = (0..)
            .map(|n| format!("{name}{n}"))
            .take_while(|_| !done.load(Ordering::Relaxed));
        let is_acknowledged = |group: &String| match node
            .write("PUT", "/groups/ann", json!({"group": group}))
            .status
        {
            200 => {
                count.fetch_add(1, Ordering::Relaxed);
                true
            }
            503 => false,
            status => panic!("{status}"),
        };
        groups.filter(is_acknowledged).collect::<Vec<_>>()
    };
    let acknowledged = thread::scope(|scope| {
        let editors: Vec<_> = ["a", "b", "c"]
            .into_iter()
            .zip(&nodes)
            .map(|editor| scope.spawn(move || edit(editor)))
            .collect();
        let restarted = scope.spawn(|| {
            eventually(|| count.load(Ordering::Relaxed) >= 30);
            mongod.kill();
            mongod.start();
            let before = count.load(Ordering::Relaxed);
            eventually(|| count.load(Ordering::Relaxed) >= before + 30);
        });
        let restarted = restarted.join();
        done.store(true, Ordering::Relaxed);
        restarted.unwrap();
        editors
            .into_iter()
            .flat_map(|editor| editor.join().unwrap())
            .collect::<Vec<_>>()
    });

    for node in &nodes {
        eventually(|| node.read("/status")["store_error"].is_null());
    }
    nodes[0]
        .write(
            "PUT",
            "/models/notes",
            json!({"groups": {&acknowledged[0]: "r"}}),
        )
        .expect(201);
    let stored = Node::on_store(&mongod.url()).read("/export");
    let groups = stored["users"][0]["groups"].as_array().unwrap();
    assert!(
        acknowledged
            .iter()
            .all(|group| groups.contains(&json!(group)))
    );
    for node in &nodes {
        node.gateway
            .stderr()
            .wait_for("following the store with a change stream");
        eventually(|| node.read("/export") == stored);
        assert_eq!(node.fetch(&user("ann", &[]), "/notes"), 200);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn without_mongodb_a_replica_serves_its_last_policy_and_a_new_one_is_not_ready() {
    let (mut mongod, ann) = (Mongod::standalone(), user("ann", &["user"]));
    let old = Node::on_store(&mongod.url());
    old.gateway.stderr().wait_for("the store is polled");
    old.import(json!({"acl": [rule("r", "/orders")]}));

    mongod.kill();
    let refused = old.root("DELETE", "/acl/r").send().expect(503).json();
    assert_eq!(refused["error"]["code"], "store_unavailable");
    eventually(|| old.read("/status")["age_seconds"].as_f64() > Some(2.0));
    assert!(
        old.read("/status")["store_error"]
            .as_str()
            .unwrap()
            .starts_with("the store is unavailable")
    );
    let metrics = old.admin.get("/metrics").send().text();
    assert!(
        metrics.contains("\ndocgate_store_up 0")
            && metrics.contains("\ndocgate_policy_age_seconds "),
        "{metrics}"
    );
    assert_eq!(
        (old.fetch(&ann, "/orders"), old.read("/acl/r")),
        (200, rule("r", "/orders"))
    );
    old.admin.get("/readyz").send().expect(200);

    let new = Node::with(json!({"acl": [rule("f", "/notes")]}), |setup| {
        setup.set("store.url", mongod.url())
    });
    new.admin.get("/healthz").send().expect(200);
    new.admin.get("/readyz").send().expect(503);
    assert_error(
        new.root("GET", "/acl").send(),
        503,
        "No policy has been loaded yet",
        &[],
    );
    assert_eq!(new.fetch(&ann, "/notes"), 503);

    mongod.start();
    eventually(|| new.admin.get("/readyz").send().status == 200);
    assert_eq!(
        (new.fetch(&ann, "/orders"), new.fetch(&ann, "/notes")),
        (200, 200)
    );
    eventually(|| new.root("DELETE", "/acl/r").send().status == 204);
    eventually(|| old.fetch(&ann, "/orders") == 403);
    assert_eq!(old.read("/status")["store_error"], Value::Null);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_adopted_collection_is_followed_by_change_stream_and_by_polling() {
    let (database, mongod) = (Database::fresh(), Mongod::standalone());
    for (url, database) in [
        (database.url(), &database.0),
        (mongod.url(), &mongod.client().database("policy")),
    ] {
        let (acl, id, ann) = (
            database.collection::<Document>("acl"),
            ObjectId::new(),
            user("ann", &["user"]),
        );
        let mongo = doc! {"readFilter": {"_$or": [{"a::b": "@user._id"}]}};
        acl.insert_one(doc! {"_id": id, "_etag": id, "roles": ["user"], "predicate": "path('/orders')", "priority": 5_i64, "mongo": &mongo}).run().unwrap();
        let node = adopting(&url);
        assert_eq!(node.fetch(&ann, "/orders"), 200);
        assert_eq!(
            node.upstream.only_request().query("filter"),
            [r#"{"$or":[{"a.b":"ann"}]}"#]
        );

        node.write("PATCH", &format!("/acl/{id}"), json!({"priority": 6}))
            .expect(200);
        node.write("POST", "/acl", rule("new", "/notes"))
            .expect(201);
        let patched = acl
            .find_one(doc! {"_id": id, "priority": 6})
            .run()
            .unwrap()
            .unwrap();
        assert_eq!(patched.get_document("mongo"), Ok(&mongo));

        acl.update_one(
            doc! {"_id": "new"},
            doc! {"$set": {"predicate": "path('/products')"}},
        )
        .run()
        .unwrap();
        eventually(|| node.fetch(&ann, "/products") == 200);
        // As deep as MongoDB stores, which the driver reads by recursion.
        let deep = format!("mongo{}", ".a".repeat(175));
        acl.update_one(doc! {"_id": id}, doc! {"$set": {deep: 7}})
            .run()
            .unwrap();
        node.gateway.stderr().wait_for("a stored record is broken");
        acl.delete_one(doc! {"_id": "new"}).run().unwrap();
        eventually(|| node.fetch(&ann, "/products") == 403);
        assert_eq!(node.fetch(&ann, "/orders"), 403);

        node.root("DELETE", &format!("/acl/{id}"))
            .send()
            .expect(204);
        assert_eq!(acl.count_documents(doc! {}).run().unwrap(), 0);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_import_that_died_halfway_into_an_adopted_collection_is_whole_and_gets_finished() {
    let database = Database::fresh();
    let rules = json!([rule("a", "/a"), rule("b", "/b")]);
    adopting(&database.url()).import(json!({"acl": rules}));
    let backlog =
        ["a", "b"].map(|id| doc! {"id": id, "after": rule(id, &format!("/{id}")).to_string()});
    // What a writer leaves behind if it dies after copying the first rule.
    let (acl, commits) = (
        database.0.collection::<Document>("acl"),
        database.0.collection::<Document>("docgate_commits"),
    );
    commits
        .update_one(
            doc! {},
            doc! {"$set": {"lease": ObjectId::new(), "backlog": backlog.to_vec()}},
        )
        .run()
        .unwrap();
    acl.delete_one(doc! {"_id": "b"}).run().unwrap();

    let node = adopting(&database.url());
    assert_eq!(node.read("/acl"), rules);
    node.root("DELETE", "/acl/a").send().expect(204);
    assert_eq!(acl.distinct("_id", doc! {}).run().unwrap(), ["b".into()]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_batch_with_no_commit_means_nothing() {
    let (database, ann) = (Database::fresh(), user("ann", &["user"]));
    let node = Node::on_store(&database.url());
    node.import(json!({"acl": [rule("a", "/a")]}));
    node.import(json!({"acl": [rule("b", "/b")]}));
    database
        .0
        .collection::<Document>("docgate_commits")
        .delete_one(doc! {"_id": 2})
        .run()
        .unwrap();
    node.root("POST", "/store/accept").send().expect(200);
    assert_eq!(node.fetch(&ann, "/b"), 403);

    node.import(json!({"acl": [rule("c", "/c")]}));
    let fresh = Node::on_store(&database.url());
    assert_eq!(column(&fresh.read("/acl"), "_id"), json!(["a", "c"]));
    assert_eq!(column(&fresh.read("/history"), "id"), json!(["c", "a"]));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_rule_that_the_adopted_collection_refuses_holds_and_blocks_nothing() {
    let (database, ann) = (Database::fresh(), user("ann", &["user"]));
    let schema = doc! {"priority": {"$lt": 50}};
    database
        .0
        .create_collection("acl")
        .validator(schema)
        .run()
        .unwrap();
    let node = adopting(&database.url());
    node.import(json!({"acl": [rule("a", "/a"), rule("b", "/b")]}));
    node.gateway
        .stderr()
        .wait_for("the ACL collection refuses the change to \"a\"");
    node.root("DELETE", "/acl/b").send().expect(204);
    let fresh = adopting(&database.url());
    assert_eq!(
        (fresh.fetch(&ann, "/a"), fresh.fetch(&ann, "/b")),
        (200, 403)
    );

    database
        .0
        .run_command(doc! {"collMod": "acl", "validator": {}})
        .run()
        .unwrap();
    node.write("PUT", "/groups/ann", json!({"group": "g"}))
        .expect(200);
    let acl = database.0.collection::<Document>("acl");
    assert_eq!(acl.distinct("_id", doc! {}).run().unwrap(), ["a".into()]);
}
