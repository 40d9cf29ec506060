//! Runs the commands that a page of the manual shows.

use std::env;
use std::path::Path;
use std::process::Command;

use super::PATIENCE;

/// The fenced blocks in one language, in order.
pub fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    Vec::from_iter(fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')))
}

/// What a script prints, which must succeed. It finds `docgate` on its path.
#[track_caller]
pub fn bash(folder: &Path, script: &str, variables: &[(&str, &str)]) -> String {
    let programs = [env!("CARGO_BIN_EXE_docgate").to_owned()]
        .into_iter()
        .chain(env::var("DOCGATE_TEST_JQ"));
    let folders = programs.map(|it| Path::new(&it).parent().unwrap().display().to_string());
    let path = Vec::from_iter(folders.chain(env::var("PATH"))).join(":");
    // A script that fails must not leave its gateway running.
    let script = format!("set -e; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}");
    let output = Command::new("timeout")
        .args([&(2 * PATIENCE).as_secs().to_string(), "bash", "-c", &script])
        .current_dir(folder)
        .env_clear()
        .env("PATH", path)
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{script}\n{printed}{errors}");
    printed.into_owned()
}

/// A line of the page that ends in `…` shows only the start of the printed one.
#[track_caller]
pub fn assert_shows(shown: &str, printed: &str) {
    let fits = |(shown, line): (&str, &str)| {
        (shown.strip_suffix('…')).map_or(line == shown, |it| line.starts_with(it))
    };
    let is_same = shown.lines().count() == printed.lines().count()
        && shown.lines().zip(printed.lines()).all(fits);
    assert!(is_same, "the page shows\n{shown}\nand it prints\n{printed}");
}
