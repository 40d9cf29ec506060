//! A store that is emptied, replaced or restored, and the commands of docs/how-to/backup.md.

use std::fs;
use std::path::PathBuf;

use mongodb::bson::{Document, doc};
use tempfile::TempDir;

use super::*;

const MANUAL: &str = include_str!("../../../docs/how-to/backup.md");

/// Every user may read `/orders`, unless the store bans them.
fn node_on(url: &str, adjust: impl FnOnce(Setup) -> Setup) -> Node {
    let files = json!({"acl": [rule("open", "/orders")]});
    Node::with(files, |setup| adjust(setup.set("store.url", url)))
}

fn ban(node: &Node, role: &str) {
    let permissions = [deny("/routes/orders", "get")];
    node.import(json!({"roles": [{"_id": role, "permissions": permissions}]}));
}

fn is_banned(node: &Node, role: &str) -> bool {
    node.fetch(&user("ann", &["user", role]), "/orders") == 403
}

fn is_alerting(node: &Node) -> bool {
    let metrics = node.admin.get("/metrics").send().text();
    metrics.contains("\ndocgate_store_rolled_back 1")
}

#[track_caller]
fn assert_holds_out(node: &Node, role: &str) {
    eventually(|| is_alerting(node));
    assert!(is_banned(node, role));
    let alert = node
        .gateway
        .stderr()
        .wait_for("the store was emptied, replaced or restored");
    assert!(
        alert.contains("ERROR") && alert.contains("docgate store accept"),
        "{alert}"
    );
    node.write("POST", "/acl", rule("new", "/new")).expect(503);
    node.admin.get("/readyz").send().expect(200);
}

/// Runs a command that the manual gives, and returns what it printed.
#[track_caller]
fn run(node: &Node, folder: &Setup, line: &str) -> String {
    assert!(
        MANUAL.contains(&format!("\n{line}\n")),
        "the manual lacks `{line}`"
    );
    let (url, token) = (node.admin.url(), root());
    let words = line
        .split(' ')
        .skip(1)
        .chain(["--url", &url, "--token", &token]);
    let outcome = folder.run(&Vec::from_iter(words));
    assert_eq!(outcome.code, 0, "{outcome:?}");
    outcome.stdout
}

struct StoreFile(TempDir);

impl StoreFile {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn node(&self, adjust: impl FnOnce(Setup) -> Setup) -> Node {
        node_on(&format!("file:{}", self.path("live.db").display()), adjust)
    }

    fn copy(&self, from: &str, to: &str) {
        fs::copy(self.path(from), self.path(to)).unwrap();
    }
}

#[test]
fn a_file_that_goes_back_in_any_way_leaves_the_last_policy_in_force_until_it_is_repaired() {
    let sql = |store: &StoreFile, text: &str| {
        let connection = rusqlite::Connection::open(store.path("live.db")).unwrap();
        connection.execute_batch(text).unwrap();
    };
    let losses: [&dyn Fn(&StoreFile); 6] = [
        &|store| fs::remove_file(store.path("live.db")).unwrap(),
        &|store| fs::write(store.path("live.db"), "").unwrap(),
        &|store| store.copy("backup.db", "live.db"),
        &|store| fs::rename(store.path("backup.db"), store.path("live.db")).unwrap(),
        &|store| sql(store, "DELETE FROM records"),
        &|store| sql(store, "DELETE FROM records; DELETE FROM changes"),
    ];
    for lose in losses {
        let store = StoreFile::new();
        let node = store.node(|setup| setup);
        ban(&node, "early");
        store.copy("live.db", "backup.db");
        ban(&node, "late");
        lose(&store);
        assert_holds_out(&node, "late");

        let printed = run(&node, &Setup::new(""), "docgate store repair");
        assert!(
            printed.starts_with("records changed in the store: "),
            "{printed}"
        );
        assert!(!is_alerting(&node));
        ban(&node, "later");
        drop(node);
        let node = store.node(|setup| setup);
        assert_eq!(
            ["early", "late", "later"].map(|role| is_banned(&node, role)),
            [true; 3]
        );
    }
}

#[test]
fn a_restored_file_takes_effect_once_a_root_accepts_it() {
    let store = StoreFile::new();
    let node = store.node(|setup| setup);
    ban(&node, "early");
    store.copy("live.db", "backup.db");
    ban(&node, "late");
    assert_error(
        node.root("POST", "/store/accept").send(),
        409,
        "The store has lost nothing",
        &[],
    );
    store.copy("backup.db", "live.db");
    assert_holds_out(&node, "late");
    let by_user = node
        .admin
        .post("/store/accept")
        .bearer(&user("ann", &["user"]));
    by_user.send().expect(403);
    assert!(is_banned(&node, "late"));

    let printed = run(&node, &Setup::new(""), "docgate store accept");
    assert_eq!(printed, "records changed in the policy in force: 1\n");
    assert_eq!(
        ["early", "late"].map(|role| is_banned(&node, role)),
        [true, false]
    );
    assert!(!is_alerting(&node));
}

#[test]
fn a_change_after_the_file_was_swapped_for_its_copy_goes_to_the_new_file() {
    let store = StoreFile::new();
    let node = store.node(|setup| setup);
    ban(&node, "early");
    store.copy("live.db", "copy.db");
    fs::rename(store.path("copy.db"), store.path("live.db")).unwrap();
    ban(&node, "late");
    drop(node);
    assert!(is_banned(&store.node(|setup| setup), "late"));
}

#[test]
fn a_store_that_comes_back_whole_ends_the_alert_by_itself() {
    let store = StoreFile::new();
    let node = store.node(|setup| setup);
    ban(&node, "late");
    fs::rename(store.path("live.db"), store.path("away.db")).unwrap();
    assert_holds_out(&node, "late");
    fs::rename(store.path("away.db"), store.path("live.db")).unwrap();
    eventually(|| !is_alerting(&node));
    ban(&node, "later");
}

#[test]
fn a_checkpoint_shows_a_rollback_that_happened_while_the_gateway_was_stopped() {
    let store = StoreFile::new();
    let checkpoint = store.path("checkpoint");
    let start =
        || store.node(|setup| setup.set("store.checkpoint_file", checkpoint.to_str().unwrap()));
    ban(&start(), "late");
    assert!(is_banned(&start(), "late"));
    fs::remove_file(store.path("live.db")).unwrap();

    let node = start();
    node.gateway
        .stderr()
        .wait_for("or delete that file to accept it as it is");
    assert_eq!(node.fetch(&user("ann", &["user", "late"]), "/orders"), 503);
    assert!(is_alerting(&node));
    fs::remove_file(&checkpoint).unwrap();
    eventually(|| node.admin.get("/readyz").send().status == 200);
    assert!(!is_banned(&node, "late"));
}

#[test]
fn an_export_restores_the_policy_as_a_new_change() {
    let (store, folder) = (StoreFile::new(), Setup::new(""));
    let node = store.node(|setup| setup);
    ban(&node, "early");
    run(&node, &folder, "docgate export policy-backup.json");
    ban(&node, "late");
    run(
        &node,
        &folder,
        "docgate import policy-backup.json --replace --allow-unknown-roles",
    );
    assert_eq!(
        ["early", "late"].map(|role| is_banned(&node, role)),
        [true, false]
    );
    assert!(!is_alerting(&node));
}

#[test]
fn a_write_to_a_file_that_is_read_only_is_503() {
    let store = StoreFile::new();
    let node = store.node(|setup| setup);
    ban(&node, "late");
    // A write version that SQLite does not know makes a file read-only, also to root.
    let mut bytes = fs::read(store.path("live.db")).unwrap();
    bytes[18] = 3;
    fs::write(store.path("copy.db"), bytes).unwrap();
    fs::rename(store.path("copy.db"), store.path("live.db")).unwrap();
    let refused = node.write("POST", "/acl", rule("new", "/new")).expect(503);
    assert_eq!(refused.json()["error"]["code"], "store_unavailable");
    assert!(is_banned(&node, "late") && !is_alerting(&node));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn one_command_settles_a_database_that_went_back_for_every_replica() {
    let collection = |database: &Database, name| database.0.collection::<Document>(name);
    let losses: [&dyn Fn(&Database); 3] = [
        &|database| database.0.drop().run().unwrap(),
        &|database| {
            collection(database, "docgate_changes")
                .drop()
                .run()
                .unwrap()
        },
        &|database| {
            let last = collection(database, "docgate_commits");
            last.delete_one(doc! {"_id": 2}).run().unwrap();
        },
    ];
    for lose in losses {
        for (command, stays) in [
            ("docgate store repair", true),
            ("docgate store accept", false),
        ] {
            let database = Database::fresh();
            let start = || node_on(&database.url(), |setup| setup);
            let nodes = [start(), start()];
            ban(&nodes[0], "early");
            ban(&nodes[0], "late");
            eventually(|| is_banned(&nodes[1], "late"));
            lose(&database);
            nodes.iter().for_each(|node| assert_holds_out(node, "late"));

            run(&nodes[0], &Setup::new(""), command);
            eventually(|| !is_alerting(&nodes[1]));
            ban(&nodes[1], "later");
            for node in nodes.iter().chain([&start()]) {
                eventually(|| is_banned(node, "later"));
                assert_eq!(is_banned(node, "late"), stays, "{command}");
            }
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_record_that_mongodb_cannot_hold_is_413() {
    let database = Database::fresh();
    let node = node_on(&database.url(), |setup| setup);
    let role = json!({"_id": "large", "comment": "x".repeat(17 << 20)});
    let refused = node
        .write("POST", "/import", json!({"roles": [role]}))
        .expect(413);
    assert!(refused.text().contains("split the record"), "{refused:?}");
    assert_eq!(node.read("/status")["revision"], 0);
}

#[test]
fn an_option_that_the_driver_does_not_take_is_named_without_the_password() {
    for (option, name) in [
        ("compressors=zstd", "compressors"),
        ("timeoutMS=5", "timeoutMS"),
    ] {
        let url = format!("mongodb://me:hunter2@127.0.0.1/policy?retryWrites=true&{option}");
        let setup = Setup::usual(
            "[[upstream]]\nurl = 'http://127.0.0.1:1'\ndialect = 'http'",
            json!({"acl": []}),
        );
        let outcome = setup.set("store.url", url).run(&["check"]);
        assert!(
            outcome
                .stderr
                .contains(&format!("does not take the option `{name}`")),
            "{outcome:?}"
        );
        assert!(
            outcome.code == 1 && !outcome.stderr.contains("hunter2"),
            "{outcome:?}"
        );
    }
}

#[test]
fn one_repair_settles_a_shared_file_for_running_and_stopped_gateways() {
    let store = StoreFile::new();
    let checkpoint = store.path("checkpoint");
    let start =
        || store.node(|setup| setup.set("store.checkpoint_file", checkpoint.to_str().unwrap()));
    let nodes = [(); 2].map(|()| store.node(|setup| setup));
    ban(&nodes[0], "early");
    store.copy("live.db", "backup.db");
    ban(&start(), "middle");
    ban(&nodes[0], "late");
    eventually(|| is_banned(&nodes[1], "late"));
    fs::rename(store.path("backup.db"), store.path("live.db")).unwrap();
    nodes.iter().for_each(|node| assert_holds_out(node, "late"));

    run(&nodes[0], &Setup::new(""), "docgate store repair");
    ban(&nodes[0], "later");
    // A second repair would write back a policy that lacks the last ban.
    nodes[1].root("POST", "/store/repair").send().expect(409);
    for node in nodes.iter().chain([&start()]) {
        eventually(|| is_banned(node, "late") && is_banned(node, "later"));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_adopted_collection_that_is_lost_before_any_commit_is_a_rollback() {
    let (database, folder) = (Database::fresh(), StoreFile::new());
    let rules = database.0.collection::<Document>("acl");
    let insert = |id: &str| {
        let rule = doc! {"_id": id, "roles": ["user"], "predicate": format!("path('/{id}')")};
        rules.insert_one(rule).run().unwrap();
    };
    let start = || {
        node_on(&database.url(), |setup| {
            (setup.set("store.acl_collection", "acl")).set(
                "store.checkpoint_file",
                folder.path("checkpoint").to_str().unwrap(),
            )
        })
    };
    insert("a");
    let node = start();
    assert_eq!(node.fetch(&ann(), "/a"), 200);
    rules.delete_many(doc! {}).run().unwrap();
    eventually(|| node.fetch(&ann(), "/a") == 403);
    assert!(!is_alerting(&node));

    insert("b");
    eventually(|| {
        fs::read_to_string(folder.path("checkpoint"))
            .unwrap()
            .contains("acl")
    });
    database.0.drop().run().unwrap();
    eventually(|| is_alerting(&node));
    assert_eq!(node.fetch(&ann(), "/b"), 200);
    let restarted = start();
    eventually(|| is_alerting(&restarted));
    assert_eq!(restarted.fetch(&ann(), "/orders"), 503);
    run(&node, &Setup::new(""), "docgate store repair");
    eventually(|| restarted.fetch(&ann(), "/b") == 200);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_change_that_waits_for_the_store_does_not_hold_up_a_revocation_in_the_files() {
    let mongod = mongod::Mongod::standalone();
    let node = node_on(&mongod.url(), operator::watch);
    ban(&node, "early");
    mongod.stall_journal();
    let _change = node.root("POST", "/acl").json(rule("new", "/new")).open();
    eventually(|| mongod.writes_held_up() > 0);
    operator::set_rules(&node.gateway, &[]);
    assert_eq!(node.fetch(&ann(), "/orders"), 403);
    let status = node.read("/status");
    assert_eq!(
        status["revision"], 1,
        "the change is still waiting: {status}"
    );
}
