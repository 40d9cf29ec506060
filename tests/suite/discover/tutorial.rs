//! Runs the commands of `docs/tutorial.md` before the Express API, and compares what they print.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use serde_json::json;

use super::app::App;
use super::init::empty_folder;
use crate::support::{SECRET, eventually, oid};

const TUTORIAL: &str = include_str!("../../../docs/tutorial.md");

fn blocks(language: &str) -> Vec<&str> {
    let fenced = TUTORIAL.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

#[track_caller]
fn compare(shown: &str, printed: &str) {
    let fits = |(shown, line): (&str, &str)| {
        shown
            .strip_suffix('…')
            .map_or(line == shown, |it| line.starts_with(it))
    };
    let is_same = shown.lines().count() == printed.lines().count()
        && shown.lines().zip(printed.lines()).all(fits);
    assert!(is_same, "the page shows\n{shown}\nand it prints\n{printed}");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn six_commands_lead_from_an_open_api_to_an_enforced_one() {
    let app = App::new("EXPRESS", "test");
    let order = |n, owner, item| json!({"_id": {"$oid": oid(n)}, "owner": owner, "item": item, "internalNotes": "slow payer"});
    app.seed(
        "orders",
        json!([order(1, "ann", "tea"), order(2, "bob", "jam")]),
    );
    let (commands, shown) = (blocks("sh"), blocks("text"));
    assert!(commands.iter().all(|it| it.lines().count() == 1));
    let [init, probe, serve, replay, enforce, ask] = commands[..] else {
        panic!("six commands are expected")
    };

    let setup = empty_folder().env("DOCGATE_LISTEN", "127.0.0.1:0");
    let folder = setup.folder().to_owned();
    let binaries = Path::new(env!("CARGO_BIN_EXE_docgate")).parent().unwrap();
    let run = |command: &str| {
        let output = Command::new("bash")
            .args(["-c", command])
            .current_dir(&folder)
            .env_clear()
            .env(
                "PATH",
                format!("{}:{}", binaries.display(), env::var("PATH").unwrap()),
            )
            .env("JWT_SECRET", SECRET)
            .output()
            .unwrap();
        assert!(output.status.success(), "{command}: {output:?}");
        String::from_utf8(output.stdout)
            .unwrap()
            .replace(&app.url, "http://127.0.0.1:3000")
    };
    compare(
        shown[0],
        &run(&init.replace("http://127.0.0.1:3000", &app.url)),
    );
    compare(shown[1], &run(probe));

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
    compare(shown[2], &run(replay));

    run(enforce);
    eventually(|| gateway.get("/api/orders").send().status == 401);
    compare(
        shown[3],
        &run(&ask.replace("http://127.0.0.1:8080", &gateway.url())),
    );
}
