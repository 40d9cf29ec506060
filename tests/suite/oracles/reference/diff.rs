//! `diff` against the plain evaluator, on random changes to generated policies.
//!
//! `DOCGATE_DIFF_POLICIES` sets the number of policies, for a longer run.

use std::collections::BTreeMap;

use docgate::internals::config::Config;
use docgate::internals::diff::{Conclusion, DEFAULT_BUDGET, Simulator, diff};
use fastrand::Rng;
use proptest::strategy::{Strategy, ValueTree};
use serde_json::{Value, json};

use super::cases::{Case, PEOPLE, case};
use super::evaluator::{Coverage, Reference};
use super::request::{Request, Target};
use super::{NAMED, changes, setup};
use crate::support::property::{runner, seed};

/// What the evaluator found, and what `diff` said.
#[derive(Default, Debug)]
struct Tally {
    gains: usize,
    gains_confirmed: usize,
    /// Shown by the pipeline, with requests that the evaluator does not know.
    other_gains: usize,
    harmless: usize,
    harmless_proved: usize,
}

#[test]
fn no_gain_is_missed_in_a_random_change() {
    let tally = run(10, 1, changes::mix);
    assert!(
        tally.gains >= 3 && tally.gains_confirmed * 10 >= tally.gains * 9,
        "{tally:?}"
    );
}

#[test]
fn narrowings_are_proved_harmless() {
    let tally = run(12, 2, |rng, policy, _| changes::narrow(rng, policy));
    assert!(
        tally.harmless >= 6 && tally.harmless_proved * 10 >= tally.harmless * 9,
        "{tally:?}"
    );
}

#[test]
fn reorderings_that_change_nothing_are_proved_harmless() {
    let tally = run(10, 3, |rng, policy, _| changes::reorder(rng, policy));
    assert!(
        tally.harmless >= 6 && tally.harmless_proved * 10 >= tally.harmless * 9,
        "{tally:?}"
    );
}

/// Fails if `diff` says "no gain" where the evaluator finds one.
fn run(
    policies: usize,
    salt: u64,
    change: fn(&mut Rng, &mut Value, &Value) -> Option<()>,
) -> Tally {
    let policies =
        std::env::var("DOCGATE_DIFF_POLICIES").map_or(policies, |it| it.parse().unwrap());
    let (runner, rng) = (&mut runner(), &mut Rng::with_seed(seed() * 4 + salt));
    let (strategy, mut tally) = (case(), Tally::default());
    let mut cases = std::iter::repeat_with(|| strategy.new_tree(runner).unwrap().current());
    let mut other = cases.next().unwrap();
    for (number, case) in cases.take(policies).enumerate() {
        // A route is a path with no collection behind it, which only this dialect has everywhere.
        let dialect = if number % 4 == 3 { "http" } else { "restheart" };
        let load = |policy: &Value| {
            Config::load(&setup(&case, policy, dialect).folder().join("gateway.toml")).ok()
        };
        let mut attempts = std::iter::repeat_with(|| {
            let mut changed = case.policy.clone();
            change(rng, &mut changed, &other.policy).filter(|()| changed != case.policy)?;
            Some((load(&changed)?, changed))
        });
        let (new, changed) = attempts.find_map(|it| it).unwrap();
        let old = load(&case.policy).unwrap();
        let found = diff(
            &Simulator::new(&old),
            &old.policy,
            &new.policy,
            DEFAULT_BUDGET,
        );
        assert!(found.is_complete);
        let (conclusion, report) = (found.conclusion(), found.to_json());
        match gain(&case, &changed, dialect, &report) {
            Some(gain) => {
                assert_ne!(
                    conclusion,
                    Conclusion::NoGain,
                    "{gain}\nold: {}\nnew: {changed}",
                    case.policy
                );
                tally.gains += 1;
                tally.gains_confirmed += usize::from(conclusion == Conclusion::Gain);
            }
            None if conclusion == Conclusion::Gain && is_beyond_evaluator(&report, dialect) => {
                tally.other_gains += 1
            }
            None => {
                tally.harmless += 1;
                tally.harmless_proved += usize::from(conclusion == Conclusion::NoGain);
                if conclusion != Conclusion::NoGain {
                    println!("not proved harmless: {}", report["findings"][0]);
                }
            }
        }
        other = case;
    }
    let rate =
        |part: usize, whole: usize| format!("{part} of {whole} ({}%)", part * 100 / whole.max(1));
    println!(
        "no gain missed; gains shown with a sample: {}; harmless changes proved: {}; gains beyond the evaluator: {}",
        rate(tally.gains_confirmed, tally.gains),
        rate(tally.harmless_proved, tally.harmless),
        tally.other_gains
    );
    tally
}

/// A gain that the evaluator finds, on the case's own callers and documents or on those of a sample.
fn gain(case: &Case, changed: &Value, dialect: &str, report: &Value) -> Option<String> {
    let samples = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["change"] == "gain");
    let samples = Vec::from_iter(
        samples
            .map(|it| &it["sample"])
            .filter(|it| it.is_object())
            .take(3),
    );
    let mut callers = Vec::from_iter(
        samples
            .iter()
            .map(|it| it.get("claims").filter(|it| it.is_object()).cloned()),
    );
    callers.extend(case.callers.iter().cloned());
    let tenant = case.multi_tenant.then_some("acme");
    callers.extend(
        ["a", "b", "c", "d"].map(|role| {
            Some(json!({"sub": "ann", "roles": [role], "team": "red", "tenant": tenant}))
        }),
    );
    let mut documents = case.documents.clone();
    documents.extend(
        samples
            .iter()
            .flat_map(|it| [&it["stored"][0], &it["body"]])
            .filter(|it| it.is_object())
            .cloned(),
    );
    let mut requests = requests(dialect);
    requests.splice(
        ..0,
        samples
            .iter()
            .filter_map(|it| request_of(it["request"].as_str()?, dialect)),
    );

    for claims in callers.iter().map(Option::as_ref) {
        let [old, new] = [&case.policy, changed]
            .map(|it| Reference::new(it, claims, case.descending, case.subtree));
        for (path, action) in NAMED
            .into_iter()
            .flat_map(|path| [(path, "read"), (path, "write")])
        {
            // Only the right to write it assigns a role.
            if new.permits(path, action)
                && !old.permits(path, action)
                && (action == "write" || !path.starts_with("/roles"))
            {
                return Some(format!("{claims:?} gains {action} {path}"));
            }
        }
        for request in &requests {
            let Some(after) = new.decide(request, &documents) else {
                continue;
            };
            let is_gain = old.decide(request, &documents).is_none_or(|before| {
                let shown = before
                    .shown
                    .iter()
                    .flatten()
                    .zip(after.shown.iter().flatten());
                let mut pairs = before.own.iter().zip(&after.own).chain(shown);
                pairs.any(|(before, after)| {
                    is_wider(before.as_ref(), after.as_ref(), request.target)
                })
            });
            if is_gain {
                return Some(format!("{claims:?} gains by {request:?}"));
            }
        }
    }
    None
}

/// Such as a write mode, a role that no rule names, or a route with nothing behind it.
fn is_beyond_evaluator(report: &Value, dialect: &str) -> bool {
    let gains = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["change"] == "gain");
    gains
        .filter_map(|it| it["sample"]["request"].as_str())
        .all(|it| request_of(it, dialect).is_none())
}

fn is_wider(before: Option<&Coverage>, after: Option<&Coverage>, target: Target) -> bool {
    match (before, after) {
        (_, None) => false,
        (None, Some(_)) => true,
        // On a route there is no document, so the gateway does not choose stamps by one.
        (Some(before), Some(after)) => {
            !after.fields.is_subset(&before.fields)
                || (target != Target::Route && !before.stamps.is_subset(&after.stamps))
        }
    }
}

fn requests(dialect: &str) -> Vec<Request> {
    let mut paths = BTreeMap::new();
    for collection in ["orders", "notes", "Notes2", "others"] {
        paths.insert(format!("/{collection}"), ["GET", "POST"].as_slice());
        paths.insert(format!("/{collection}/*"), &["PATCH", "DELETE"]);
        paths.extend(PEOPLE.map(|id| {
            (
                format!("/{collection}/{id}"),
                ["GET", "PUT", "PATCH", "DELETE"].as_slice(),
            )
        }));
        if dialect == "http" {
            paths.insert(format!("/{collection}/ann/bob"), &["GET", "POST"]);
        }
    }
    let lines = paths
        .iter()
        .flat_map(|(path, methods)| methods.iter().map(move |it| format!("{it} {path}")));
    lines
        .filter_map(|line| request_of(&line, dialect))
        .collect()
}

/// `None` if the evaluator does not know such requests.
fn request_of(line: &str, dialect: &str) -> Option<Request> {
    let (method, target) = line.split_once(' ')?;
    let method = ["GET", "POST", "PUT", "PATCH", "DELETE"]
        .into_iter()
        .find(|it| *it == method)?;
    let path = target.split('?').next()?.replace("%2A", "*");
    let target = match (method, Vec::from_iter(path.split('/').skip(2)).as_slice()) {
        // There, a PUT is a create too.
        ("PUT", _) if dialect == "http" => return None,
        _ if dialect == "http" => Target::Route,
        _ if target.contains("wm=") || path.contains("/_") => return None,
        ("GET" | "POST", []) => Target::Collection,
        ("PATCH" | "DELETE", ["*"]) => Target::Bulk,
        ("GET" | "PUT" | "PATCH" | "DELETE", [_]) => Target::Document,
        _ => return None,
    };
    Some(Request {
        method,
        path,
        target,
    })
}
