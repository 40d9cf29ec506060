//! `acl_order = "restheart"` against RESTHeart's own authorizers.
//!
//! `restheart_acl/picks.txt` holds the rule that RESTHeart 9.5.2 picked for each generated request,
//! and docgate is always held to it. If `DOCGATE_TEST_RESTHEART_HOME` names the folder of a complete
//! RESTHeart, that server is held to it too; with `DOCGATE_TEST_PIN` set, it writes the file anew.

mod cases;
mod real;

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;
use std::{env, fs};

use mongodb::sync::Database;
use serde_json::{Value, json};

use crate::support::{Gateway, Recorder, Setup, mongo, server};
use cases::{Acl, Action, NO_RULE, SOME_RULE};

const SEEDS: u64 = 90;
const HOME: &str = "DOCGATE_TEST_RESTHEART_HOME";

/// Dropped at the end.
struct Scratch(Database);

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn generated_acls_pick_the_rule_that_restheart_picks() {
    let acls: Vec<_> = (0..SEEDS).map(Acl::generate).collect();
    let database =
        Scratch(mongo().database(&format!("docgate_test_{:016x}", getrandom::u64().unwrap())));
    let stored = || acls.iter().flat_map(|acl| &acl.in_collection);
    let documents = stored().map(cases::to_bson);
    database
        .0
        .collection("acl")
        .insert_many(documents)
        .run()
        .unwrap();
    let in_file = json!({"permissions": Vec::from_iter(acls.iter().flat_map(|acl| &acl.in_file))});

    let fixture =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/suite/oracles/restheart_acl/picks.txt");
    let real =
        env::var_os(HOME).map(|home| real::picks(home.as_ref(), &database.0, &in_file, &acls));
    if let Some(picks) = real
        .as_ref()
        .filter(|_| env::var_os("DOCGATE_TEST_PIN").is_some())
    {
        fs::write(&fixture, picks.join("\n") + "\n").unwrap();
    }
    let pinned: Vec<_> = (fs::read_to_string(fixture)
        .unwrap()
        .lines()
        .map(str::to_owned))
    .collect();
    match &real {
        Some(picks) => assert_agreement("the real RESTHeart", picks, &pinned, &acls),
        None => report(&format!(
            "the real RESTHeart was not run, as {HOME} is not set"
        )),
    }

    let upstream = Recorder::answering("[]");
    let setup = |order| {
        let setup = Setup::usual(&upstream.upstream("restheart"), in_file.clone());
        setup.set("policy.acl_order", order)
    };
    let adopting = |order| {
        let url = format!(
            "{}/{}",
            server("DOCGATE_TEST_MONGODB").trim_end_matches('/'),
            database.0.name()
        );
        setup(order)
            .set("store.url", url)
            .set("store.acl_collection", "acl")
            .start()
    };
    let picked = picks(&adopting("restheart"), &acls);
    assert_agreement("docgate with the collection", &picked, &pinned, &acls);
    let exported = setup("restheart")
        .set("policy.files", vec!["export.json", "policy.json"])
        .file(
            "export.json",
            Value::from_iter(stored().cloned()).to_string(),
        );
    assert_agreement(
        "docgate with an export",
        &picks(&exported.start(), &acls),
        &pinned,
        &acls,
    );

    // The cases must be ones in which the order matters.
    let some = &acls[..15];
    let ascending = picks(&adopting("ascending"), some).concat();
    let pairs = ascending
        .chars()
        .zip(pinned.iter().flat_map(|line| line.chars()));
    let differing = pairs.filter(|(own, real)| own != real).count();
    println!(
        "the ascending order differs in {differing} of {} requests",
        ascending.len()
    );
    assert!(differing > ascending.len() / 5);
}

/// For each ACL, a character for each request: the rule that the decision log names.
fn picks(gateway: &Gateway, acls: &[Acl]) -> Vec<String> {
    let mut ids = Vec::new();
    for acl in acls {
        for (position, case) in acl.cases.iter().enumerate() {
            let id = format!("case-{}-{position}.", acl.seed);
            case.request(gateway).header("x-request-id", &id).send();
            ids.push(id);
        }
    }
    let logged = || {
        let log = gateway.stdout().text();
        let lines = log
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        let rules = lines.map(|line| {
            (
                line["request_id"].as_str().unwrap().to_owned(),
                line["rules"][0].clone(),
            )
        });
        rules.collect::<HashMap<_, _>>()
    };
    // Lines of different workers may be written in any order.
    gateway.stdout().wait_for(ids.last().unwrap());
    let early = logged();
    for id in ids.iter().filter(|id| !early.contains_key(*id)) {
        gateway.stdout().wait_for(id);
    }
    let (rules, mut ids) = (logged(), ids.iter());
    let of_acl = |acl: &Acl| {
        let cases = acl.cases.iter().zip(&mut ids);
        let picks = cases.map(|(case, id)| match rules[id].as_str() {
            None => NO_RULE,
            Some(_) if case.action == Action::Manage => SOME_RULE,
            Some(rule) => acl.slots[rule],
        });
        picks.collect()
    };
    acls.iter().map(of_acl).collect()
}

fn assert_agreement(who: &str, picks: &[String], pinned: &[String], acls: &[Acl]) {
    assert_eq!(picks.len(), pinned.len());
    for ((acl, picks), pinned) in acls.iter().zip(picks).zip(pinned) {
        assert_eq!(picks.len(), pinned.len());
        for ((case, pick), pinned) in acl.cases.iter().zip(picks.chars()).zip(pinned.chars()) {
            assert_eq!(
                pick,
                pinned,
                "{who}: {case:?} under {:#}",
                json!([acl.in_file, acl.in_collection])
            );
        }
    }
    let all = picks.concat();
    let refused = all.matches(NO_RULE).count();
    report(&format!(
        "{who} agrees with the pinned picks in {} requests, {refused} of them with no rule",
        all.len()
    ));
}

/// Unlike `println!`, this is shown when the test passes too.
#[allow(clippy::explicit_write, reason = "the harness captures `eprintln!`")]
fn report(line: &str) {
    writeln!(io::stderr(), "restheart_acl: {line}").unwrap();
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.0.drop().run().ok();
    }
}
