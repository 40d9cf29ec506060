//! What every store must do, and the formats that have been released.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use docgate::internals::config::StoreConfig;
use docgate::internals::policy::{RecordKey, RecordKind};
use docgate::internals::store::{
    Commit, HistoryQuery, Position, RecordChange, Store, StoreError, open,
};
use mongodb::bson::{Bson, Document, doc};
use tempfile::TempDir;

use super::mongod::Mongod;
use super::*;

#[test]
fn a_file_keeps_the_contract() {
    let folder = TempDir::new().unwrap();
    keeps_the_contract(&StoreConfig::File(folder.path().join("docgate.db")));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_replica_set_keeps_the_contract() {
    for acl_collection in [None, Some("acl".to_owned())] {
        let database = Database::fresh();
        keeps_the_contract(&StoreConfig::Mongo {
            url: database.url(),
            acl_collection,
        });
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_standalone_server_keeps_the_contract() {
    let mongod = Mongod::standalone();
    keeps_the_contract(&StoreConfig::Mongo {
        url: mongod.url(),
        acl_collection: None,
    });
}

/// A store, and the records that reading it has given so far.
struct Reader {
    store: Box<dyn Store>,
    position: Option<Position>,
    records: BTreeMap<RecordKey, Value>,
}

impl Reader {
    async fn open(config: &StoreConfig) -> Self {
        let mut reader = Self {
            store: open(config).unwrap(),
            position: None,
            records: BTreeMap::new(),
        };
        reader.read().await;
        reader
    }

    async fn read(&mut self) -> &BTreeMap<RecordKey, Value> {
        let update = self.store.read(self.position.as_ref()).await.unwrap();
        self.records
            .retain(|key, _| !update.whole.contains(&key.kind));
        for (key, body) in update.edits {
            match body {
                Some(body) => self.records.insert(key, body.unpack()),
                None => self.records.remove(&key),
            };
        }
        self.position = Some(update.position);
        &self.records
    }

    async fn commit(&self, edits: &[(&RecordKey, Option<Value>)]) -> Result<i64, StoreError> {
        let changes = edits.iter().map(|(key, after)| RecordChange {
            key: (*key).clone(),
            before: self.records.get(key).cloned(),
            after: after.clone(),
        });
        let commit = Commit {
            time: "now".into(),
            actor: json!({"id": "rita"}),
            changes: changes.collect(),
            lost_commit_id: None,
        };
        let reached = self
            .store
            .commit(self.position.as_ref().unwrap(), Arc::new(commit))
            .await?;
        Ok(reached.revision)
    }

    async fn history(&self, query: HistoryQuery) -> Vec<(i64, String)> {
        let entries = self
            .store
            .history(HistoryQuery { limit: 3, ..query })
            .await
            .unwrap();
        entries
            .into_iter()
            .map(|entry| (entry.id.revision, entry.key.id))
            .collect()
    }
}

#[tokio::main(flavor = "current_thread")]
async fn keeps_the_contract(config: &StoreConfig) {
    let (mut a, mut b) = (Reader::open(config).await, Reader::open(config).await);
    assert!(a.records.is_empty());
    let (acl, permission) = (
        RecordKey::new(RecordKind::Acl, "$r.'\""),
        RecordKey::new(RecordKind::Permissions, "p"),
    );
    let [ann, other_ann] = ["one", "two"].map(|issuer| RecordKey {
        issuer: issuer.into(),
        ..RecordKey::new(RecordKind::Users, "ann")
    });
    let rule = json!({"_id": acl.id, "z": {"$in": [1, "é"], "a.b": null}});
    let tenants = json!({"tenant_Id": 7});

    // Records come back as written, and ids are per issuer.
    let first = [
        (&acl, rule.clone()),
        (&permission, tenants),
        (&ann, json!({"n": 1})),
        (&other_ann, json!({"n": 2})),
    ];
    assert_eq!(
        a.commit(&first.clone().map(|(key, body)| (key, Some(body))))
            .await,
        Ok(1)
    );
    assert_eq!(
        a.read().await,
        &first.map(|(key, body)| (key.clone(), body)).into()
    );
    assert_eq!(a.records[&acl].to_string(), rule.to_string());

    // A commit on an old position is refused and leaves no trace.
    assert_eq!(
        b.commit(&[(&ann, Some(json!({"n": 3})))]).await,
        Err(StoreError::Conflict)
    );
    assert_eq!(b.read().await, &a.records);

    // Of two on the same position, one wins.
    let (x, y) = (
        [(&acl, None), (&ann, Some(json!({"n": 4})))],
        [(&acl, None), (&ann, Some(json!({"n": 5})))],
    );
    let winner = match tokio::join!(a.commit(&x), b.commit(&y)) {
        (Ok(2), Err(StoreError::Conflict)) => 4,
        (Err(StoreError::Conflict), Ok(2)) => 5,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        (a.read().await.get(&acl).cloned(), &a.records[&ann]),
        (None, &json!({"n": winner}))
    );

    // The history is newest first, and can be narrowed.
    let entries = |list: &[(i64, &str)]| {
        list.iter()
            .map(|(n, id)| (*n, id.to_string()))
            .collect::<Vec<_>>()
    };
    let all = HistoryQuery::default;
    assert_eq!(
        a.history(all()).await,
        entries(&[(2, "ann"), (2, &acl.id), (1, "ann")])
    );
    assert_eq!(
        a.history(HistoryQuery { skip: 5, ..all() }).await,
        entries(&[(1, &acl.id)])
    );
    assert_eq!(
        a.history(HistoryQuery {
            kind: Some(RecordKind::Acl),
            ..all()
        })
        .await,
        entries(&[(2, &acl.id), (1, &acl.id)])
    );
    assert_eq!(
        a.history(HistoryQuery {
            id: Some("p".into()),
            ..all()
        })
        .await,
        entries(&[(1, "p")])
    );
    assert_eq!(
        a.history(HistoryQuery {
            tenant: Some(7.into()),
            ..all()
        })
        .await,
        entries(&[(1, "p")])
    );
    assert_eq!(
        a.history(HistoryQuery {
            tenant: Some("7".into()),
            ..all()
        })
        .await,
        []
    );

    // A commit may be larger than a MongoDB document. A reader that lags and a new one agree.
    let keys: Vec<_> = (0..1100)
        .map(|n| RecordKey::new(RecordKind::Roles, n.to_string()))
        .collect();
    let large: Vec<_> = keys
        .iter()
        .map(|key| (key, Some(json!({"comment": "x".repeat(16_000)}))))
        .collect();
    assert_eq!(a.commit(&large).await, Ok(3));
    assert_eq!(a.read().await.len(), 1103);
    assert!(b.read().await == &a.records && Reader::open(config).await.records == a.records);
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/suite/store/fixtures")
            .join(name),
    )
    .unwrap()
}

/// The fixtures are released stores. They are never made again.
fn assert_holds_the_fixture(node: &Node) {
    assert_eq!(
        node.read("/export"),
        serde_json::from_slice::<Value>(&fixture("format-1.export.json")).unwrap()
    );
    assert_eq!(node.read("/status")["broken"], json!([]));
    assert_eq!(
        column(&node.read("/history?kind=acl&id=gone"), "after"),
        json!([null, rule("gone", "/")])
    );
    let ann = user("ann", &[]);
    assert_eq!(
        (node.fetch(&ann, "/notes"), node.fetch(&ann, "/products")),
        (200, 403)
    );
    node.root("DELETE", "/users/ann/roles/staff")
        .send()
        .expect(200);
    assert_eq!(node.fetch(&ann, "/notes"), 403);
}

/// The first record of a later kind migrates a store. `reopened` reads it afresh.
fn assert_migrates(node: Node, kind: &str, reopened: impl FnOnce(&Node) -> Node) -> Node {
    let mut expected = node.read("/export");
    let sent = match kind {
        "lookups" => json!({"_id": "mine", "from": "a", "where": {}}),
        _ => json!({"user": "mallory"}),
    };
    let changes = node.read("/history").as_array().unwrap().len();
    let record = node
        .write("POST", &format!("/{kind}"), sent)
        .expect(201)
        .json();
    node.write("POST", "/acl", rule("later", "/")).expect(201);
    node.root("DELETE", "/acl/later").send().expect(204);
    expected[kind] = json!([record]);
    let again = reopened(&node);
    assert_eq!(again.read("/export"), expected);
    assert_eq!(
        again.read("/history").as_array().unwrap().len(),
        changes + 3
    );
    again
}

#[test]
fn a_file_of_format_1_is_migrated_whole_by_its_first_lookup_or_revocation() {
    let from =
        |bytes: Vec<u8>| Node::with(json!({"acl": []}), |setup| setup.file("docgate.db", bytes));
    for steps in [
        [("lookups", 2), ("revocations", 3)],
        [("revocations", 3), ("lookups", 3)],
    ] {
        let mut node = from(fixture("format-1.db"));
        for (kind, format) in steps {
            node = assert_migrates(node, kind, |node| {
                let path = node.gateway.folder().join("docgate.db");
                let file = rusqlite::Connection::open(&path).unwrap();
                let found = file.query_row("PRAGMA user_version", [], |row| row.get(0));
                assert_eq!(found, Ok(format));
                from(std::fs::read(path).unwrap())
            });
        }
        assert_eq!(node.fetch(&user("ann", &[]), "/notes"), 200);
        assert_eq!(node.fetch(&user("mallory", &[]), "/notes"), 401);
    }
}

#[test]
fn a_file_of_format_1_opens() {
    assert_holds_the_fixture(&Node::with(json!({"acl": []}), |setup| {
        setup.file("docgate.db", fixture("format-1.db"))
    }));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_database_of_format_1_opens_and_migrates_and_a_later_format_is_refused() {
    let database = Database::fresh();
    let dump: Value = serde_json::from_slice(&fixture("format-1.mongodb.json")).unwrap();
    for (name, documents) in dump.as_object().unwrap() {
        let documents = documents
            .as_array()
            .unwrap()
            .iter()
            .map(|json| Bson::try_from(json.clone()).unwrap());
        database
            .0
            .collection(name)
            .insert_many(documents)
            .run()
            .unwrap();
    }
    assert_holds_the_fixture(&Node::on_store(&database.url()));

    let adopting = refusal(|setup| {
        setup
            .set("store.url", database.url())
            .set("store.acl_collection", "acl")
    });
    assert!(
        adopting.contains("it was written with no `acl_collection`"),
        "{adopting}"
    );
    let commits = database.0.collection::<Document>("docgate_commits");
    let count = |format: i64| {
        commits
            .count_documents(doc! {"format": format})
            .run()
            .unwrap()
    };
    assert_eq!(count(2), 0);
    let kinds = ["acl", "roles", "models", "permissions", "users", "tools"].to_vec();
    let released = doc! {"$jsonSchema": {"properties": {"kind": {"enum": kinds}}}};
    let command = doc! {"collMod": "docgate_changes", "validator": released};
    database.0.run_command(command).run().unwrap();
    let open = || Node::on_store(&database.url());
    let node = assert_migrates(open(), "lookups", |_| open());
    assert_eq!((count(2), count(3)), (3, 0));
    let node = assert_migrates(node, "revocations", |_| open());
    assert_eq!(count(3), 3);
    assert_eq!(node.fetch(&user("mallory", &[]), "/notes"), 401);

    commits
        .update_many(doc! {}, doc! {"$set": {"format": 4_i64}})
        .run()
        .unwrap();
    assert!(refusal(|setup| setup.set("store.url", database.url())).ends_with(LATER_FORMAT));
}

const LATER_FORMAT: &str =
    "its format is 4, and this version of docgate reads only formats 1 to 3\n";

#[test]
fn a_later_format_or_a_foreign_file_is_refused() {
    let altered = |change: &'static str| {
        refusal(|setup| {
            let setup = setup.file("docgate.db", fixture("format-1.db"));
            rusqlite::Connection::open(setup.folder().join("docgate.db"))
                .unwrap()
                .execute_batch(change)
                .unwrap();
            setup
        })
    };
    assert!(altered("PRAGMA user_version = 4").ends_with(LATER_FORMAT));
    assert!(altered("PRAGMA application_id = 0").ends_with("it is another program's database\n"));
    assert!(
        refusal(|setup| setup.file("docgate.db", "some text"))
            .ends_with("docgate.db: file is not a database\n")
    );
}

/// What `serve` says as it gives up.
fn refusal(adjust: impl FnOnce(Setup) -> Setup) -> String {
    let upstream = Recorder::answering(json!([]));
    let setup = with_admin(Setup::usual(&upstream.upstream("http"), json!({"acl": []})));
    let outcome = adjust(setup.set("listen", "127.0.0.1:0")).run(&["serve"]);
    assert_eq!(outcome.code, 1);
    outcome.stderr
}
