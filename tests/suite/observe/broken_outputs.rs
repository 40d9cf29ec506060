//! Standard error and standard output that are closed, or that nobody reads.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command};

use serde_json::json;

use crate::support::admin::{root, rule, with_admin};
use crate::support::operator::watch;
use crate::support::{Client, Recorder, Reply, Setup};
use crate::support::{ann, eventually};

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn revocations_apply_and_sigterm_ends_the_process_whatever_became_of_its_outputs() {
    for is_closed in [true, false] {
        let upstream = Recorder::start(|request| match request.path() {
            "/file/cut" => Reply::raw("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"),
            _ => Reply::new(200),
        });
        let setup = Setup::usual(
            &upstream.upstream("http"),
            json!({"acl": [rule("f", "/file")]}),
        );
        let setup = (watch(with_admin(setup)).set("listen", "127.0.0.1:0"))
            .set("log.decisions", "stdout")
            .set("workers", 1);
        let mut process = KilledOnDrop(setup.command(&["serve"]).spawn().unwrap());
        let mut stderr = BufReader::new(process.0.stderr.take().unwrap()).lines();
        let [admin, gateway] = ["admin API on ", "listening on "].map(|start| {
            let line = stderr.find(|line| line.as_ref().unwrap().contains(start));
            Client::new(line.unwrap().unwrap().split_once(start).unwrap().1)
        });
        let outputs = (stderr, process.0.stdout.take());
        let _unread = (!is_closed).then_some(outputs);
        let status = |path: &str| gateway.get(path).bearer(&ann()).send().status;
        let set_policy = |rules| {
            let draft = setup.folder().join("draft");
            fs::write(&draft, format!("{:#}", json!({"acl": rules}))).unwrap();
            fs::rename(draft, setup.folder().join("policy.json")).unwrap();
        };

        // Each of the two writes more than a pipe holds.
        set_policy(vec![json!({"roles": "user", "predicat": "true"}); 400]);
        let has_failed = |metrics: String| metrics.contains("docgate_last_reload_successful 0");
        eventually(|| has_failed(admin.get("/metrics").send().text()));
        (0..100).for_each(|_| assert_eq!(status(&format!("/file/{}", "x".repeat(900))), 200));
        // A worker has something to say too.
        gateway.get("/file/cut").bearer(&ann()).open().try_head();

        set_policy(Vec::new());
        eventually(|| status("/file") == 403);
        let grant = admin
            .post("/acl")
            .bearer(&root())
            .json(rule("s", "/stored"));
        grant.send().expect(201);
        assert_eq!(status("/stored"), 200);
        let store = rusqlite::Connection::open(setup.folder().join("docgate.db")).unwrap();
        let narrow = "UPDATE records SET body = replace(body, '/stored', '/other')";
        store.execute(narrow, []).unwrap();
        eventually(|| status("/stored") == 403);

        let kill = Command::new("sh")
            .args(["-c", &format!("kill {}", process.0.id())])
            .status();
        assert!(kill.unwrap().success());
        eventually(|| process.0.try_wait().unwrap().is_some());
        assert_eq!(process.0.wait().unwrap().code(), Some(0));
    }
}
