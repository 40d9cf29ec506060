//! Runs the commands of `docs/tutorial.md` before the Express API, and compares what they print.

use std::fs;

use serde_json::json;

use super::app::App;
use super::init::empty_folder;
use crate::support::manual::{assert_shows, bash, blocks};
use crate::support::{SECRET, eventually, oid};

const TUTORIAL: &str = include_str!("../../../docs/tutorial.md");

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn six_commands_lead_from_an_open_api_to_an_enforced_one() {
    let app = App::new("EXPRESS", "test");
    let order = |n, owner, item| json!({"_id": {"$oid": oid(n)}, "owner": owner, "item": item, "internalNotes": "slow payer"});
    app.seed(
        "orders",
        json!([order(1, "ann", "tea"), order(2, "bob", "jam")]),
    );
    let (commands, shown) = (blocks(TUTORIAL, "sh"), blocks(TUTORIAL, "text"));
    assert!(commands.iter().all(|it| it.lines().count() == 1));
    let [init, probe, serve, replay, enforce, ask] = commands[..] else {
        panic!("six commands are expected")
    };

    let setup = empty_folder().env("DOCGATE_LISTEN", "127.0.0.1:0");
    let folder = setup.folder().to_owned();
    let run = |command: &str| {
        bash(&folder, command, &[("JWT_SECRET", SECRET)]).replace(&app.url, "http://127.0.0.1:3000")
    };
    assert_shows(
        shown[0],
        &run(&init.replace("http://127.0.0.1:3000", &app.url)),
    );
    assert_shows(shown[1], &run(probe));

    let gateway = setup.start_command(&Vec::from_iter(serve.split_whitespace().skip(1)));
    let ann = run("docgate token --sub ann --role user");
    let clients = [
        gateway.get("/api/orders").bearer(ann.trim()),
        gateway.get("/api/orders"),
    ];
    for request in clients {
        assert_eq!(request.send().expect(200).json()["total"], 2);
    }
    eventually(|| {
        fs::read_to_string(folder.join("decisions.log")).is_ok_and(|it| it.lines().count() == 2)
    });
    assert_shows(shown[2], &run(replay));

    run(enforce);
    eventually(|| gateway.get("/api/orders").send().status == 401);
    assert_shows(
        shown[3],
        &run(&ask.replace("http://127.0.0.1:8080", &gateway.url())),
    );
}
