//! Runs the commands of `docs/rollout.md` before each backend, and compares what they print.

use std::env;
use std::path::Path;
use std::process::Command;

use crate::support::{Backend, Kind, PATIENCE, on_frameworks};

const TUTORIAL: &str = include_str!("../../../docs/rollout.md");

on_frameworks!(the_tutorial_prints_what_it_shows);

fn blocks(language: &str) -> impl Iterator<Item = &str> {
    let fenced = TUTORIAL.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn the_tutorial_prints_what_it_shows(backend: Backend) {
    let dialect = match backend.kind {
        Kind::Restheart => "restheart",
        Kind::Eve => "eve",
        Kind::Restify => "restify",
        other => unreachable!("{other:?}"),
    };
    // The first block says where things are. A script that fails must not leave its gateway running.
    let commands: String = blocks("sh").skip(1).collect();
    let script = format!("set -e; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{commands}");
    let binaries = Path::new(env!("CARGO_BIN_EXE_docgate")).parent().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new("timeout")
        .args([&(2 * PATIENCE).as_secs().to_string(), "bash", "-c", &script])
        .current_dir(&folder)
        .env_clear()
        .env(
            "PATH",
            format!("{}:{}", binaries.display(), env::var("PATH").unwrap()),
        )
        .env(
            "API",
            format!("{}{}", backend.direct.url(), backend.path("")),
        )
        .envs([("DIALECT", dialect), ("LISTEN", "127.0.0.1:0")])
        .output()
        .unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{printed}{errors}");

    let shown: String = blocks("text").collect();
    for (shown, line) in shown.lines().zip(printed.lines()) {
        let fits = shown
            .strip_suffix('…')
            .map_or(line == shown, |it| line.starts_with(it));
        assert!(fits, "expected `{shown}`, not `{line}`, in\n{printed}");
    }
    assert_eq!(shown.lines().count(), printed.lines().count(), "{printed}");
}
