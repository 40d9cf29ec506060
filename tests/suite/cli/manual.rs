//! The how-to pages print what they show, and the manual's links lead somewhere.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::manual::{assert_shows, bash, blocks};
use crate::support::{Backend, on_frameworks};

on_frameworks!(the_rollout_prints_what_it_shows);

fn the_rollout_prints_what_it_shows(backend: Backend) {
    let page = include_str!("../../../docs/how-to/rollout.md");
    let api = backend.direct.url() + &backend.path("");
    let variables = [
        ("API", &*api),
        ("DIALECT", backend.dialect()),
        ("LISTEN", "127.0.0.1:0"),
    ];
    // The first block says where things are.
    let (folder, script) = (
        tempfile::tempdir().unwrap(),
        blocks(page, "sh")[1..].concat(),
    );
    assert_shows(
        &blocks(page, "text").concat(),
        &bash(folder.path(), &script, &variables),
    );
}

#[test]
fn the_pages_that_need_no_backend_print_what_they_show() {
    for page in [
        include_str!("../../../docs/how-to/own-documents.md"),
        include_str!("../../../docs/how-to/multi-tenant.md"),
        include_str!("../../../docs/how-to/memberships.md"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let printed = bash(folder.path(), &blocks(page, "sh").concat(), &[]);
        assert_shows(&blocks(page, "text").concat(), &printed);
    }
}

fn pages() -> Vec<PathBuf> {
    let root = glob::Pattern::escape(env!("CARGO_MANIFEST_DIR"));
    let found = ["README.md", "docs/**/*.md", "examples/**/*.md"]
        .map(|it| glob::glob(&format!("{root}/{it}")));
    Vec::from_iter(
        found
            .into_iter()
            .flat_map(Result::unwrap)
            .map(Result::unwrap),
    )
}

/// As GitHub names a heading.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let text = fs::read_to_string(page).unwrap();
    let mut headings = text.lines().filter_map(|line| line.strip_prefix('#'));
    headings.any(|heading| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        let words = words.replace(|c: char| !c.is_alphanumeric() && !"-_ ".contains(c), "");
        words.replace(' ', "-") == anchor
    })
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let (mut broken, mut count) = (Vec::new(), 0);
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            if !target.exists() || !(anchor.is_empty() || has_anchor(&target, anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
            count += 1;
        }
    }
    assert!(count > 100 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn troubleshooting_has_every_error_code() {
    let page = include_str!("../../../docs/troubleshooting.md");
    let (_, table) = include_str!("../../../src/refusal.rs")
        .split_once("fn status_and_code")
        .unwrap();
    let codes = Vec::from_iter(
        table
            .split("\n    }\n")
            .next()
            .unwrap()
            .split('"')
            .skip(1)
            .step_by(2),
    );
    let missing = Vec::from_iter(
        codes
            .iter()
            .filter(|code| !page.contains(&format!("`{code}`"))),
    );
    assert!(codes.len() > 25 && missing.is_empty(), "{missing:?}");
}
