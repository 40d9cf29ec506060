//! Revocations and the ends of roles, across crashes and replicas, and on open streams.

use super::*;
use crate::support::operator::signal;
use crate::support::restheart::{Transport, define};
use crate::support::subscriber::Subscriber;

fn survives_a_kill_and_reaches_another_replica(url: &str) {
    let [first, second] = [(); 2].map(|()| Node::on_store(url));
    first.import(json!({"acl": [rule("all", "/")]}));
    eventually(|| second.fetch(&ann(), "/a") == 200);
    first
        .write("POST", "/revocations", json!({"user": "ann"}))
        .expect(201);
    signal(&first.gateway, "KILL");
    eventually(|| second.fetch(&ann(), "/a") == 401);
    let restarted = Node::on_store(url);
    let statuses = [ann(), user("bob", &["user"])].map(|token| restarted.fetch(&token, "/a"));
    assert_eq!(statuses, [401, 200]);
}

#[test]
fn a_revocation_in_a_file_survives_a_kill_and_reaches_another_process() {
    let folder = tempfile::tempdir().unwrap();
    survives_a_kill_and_reaches_another_replica(&format!(
        "file:{}/docgate.db",
        folder.path().display()
    ));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_revocation_in_mongodb_survives_a_kill_and_reaches_another_replica() {
    let database = Database::fresh();
    survives_a_kill_and_reaches_another_replica(&database.url());
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn open_streams_on_another_replica_close_when_a_token_is_revoked_or_a_role_ends() {
    let (database, backend) = (Database::fresh(), Backend::fresh(Kind::Restheart));
    let path = backend.path("orders");
    define(&backend, "streams", json!([]));
    let filtered = json!({"roles": ["user"], "predicate": "true", "mongo": {"readFilter": {"owner": "@user._id"}}});
    let policy = json!({"acl": [filtered, {"roles": ["staff"], "predicate": "true"}]});
    let setup = with_admin(Setup::usual(&backend.upstream(), policy.clone()));
    let serving = setup.set("store.url", database.url()).start();
    let other = Node::with(policy, |setup| setup.set("store.url", database.url()));
    let open = |token: &str| {
        [Transport::WebSocket, Transport::Events].map(|transport| {
            Subscriber::open(
                &serving,
                serving.get(format!("{path}/_streams/a")).bearer(token),
                transport,
            )
        })
    };

    let streams = ["user", "staff"].map(|role| open(&user("ann", &[role])));
    other
        .write("POST", "/revocations", json!({"user": "ann"}))
        .expect(201);
    for stream in streams.into_iter().flatten() {
        stream.ends_with("1008 bad_token");
    }

    other
        .write("PUT", "/users/sue/roles/user", json!({"for": "4s"}))
        .expect(200);
    let sue = user("sue", &[]);
    eventually(|| serving.get(&path).bearer(&sue).send().status == 200);
    for stream in open(&sue) {
        stream.ends_with("1008 forbidden");
    }
}
