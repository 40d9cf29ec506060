//! Output, exit codes and bad input.

use std::fs;

use serde_json::{Value, json};

use super::{between, lines, on, report};
use crate::support::commands::{json_of, rule, shop};
use crate::support::{SECRET, Setup};

const GATE: [&str; 5] = ["diff", "old.json", "new.json", "--fail-on", "gain"];

fn tracker(dialect: &str, from: &str, to: &str) -> Setup {
    let read = |name| fs::read_to_string(format!("examples/project-tracker/{name}")).unwrap();
    let policy = read("policy.yaml");
    assert!(policy.contains(from));
    (Setup::new(&read("gateway.toml")).env("JWT_SECRET", SECRET))
        .env("UPSTREAM_DIALECT", dialect)
        .file("next.yaml", policy.replace(from, to))
        .file("policy.yaml", policy)
}

#[test]
fn letting_members_mark_invoices_paid_is_a_gain_with_a_sample_that_explain_agrees_with() {
    for dialect in ["restheart", "eve", "restify", "feathers"] {
        let setup = tracker(dialect, "[draft, sent]", "[draft, sent, paid]");
        let report = json_of(&setup, &["diff", "policy.yaml", "next.yaml"]);
        let expected = [
            "role member can now create /invoices, for documents that were refused",
            "role member can now update /invoices with values of status that were refused",
        ];
        assert_eq!(lines(&report, "gain"), expected, "{dialect}: {report:#}");
        let mut sample = report["findings"][1]["sample"].clone();
        assert!(
            sample["request"]
                .as_str()
                .unwrap()
                .starts_with("PATCH /invoices/")
        );
        assert_eq!(sample["body"], json!({"status": "paid"}));
        assert_eq!(sample["stored"][0]["status"], "draft");

        let text = |key: &str| sample[key].take().to_string();
        let [claims, body, stored, documents, request] =
            ["claims", "body", "stored", "documents", "request"].map(text);
        let (method, path) = request.trim_matches('"').split_once(' ').unwrap();
        let outcome = |policy| {
            let given = [
                "--claims",
                &claims,
                "--body",
                &body,
                "--stored",
                &stored,
                "--documents",
                &documents,
            ];
            let outcome = setup.run(
                &[
                    &["explain", "--json", "--policy", policy, method, path],
                    &given[..],
                ]
                .concat(),
            );
            serde_json::from_str::<Value>(&outcome.stdout).expect(&outcome.stderr)["outcome"]
                .clone()
        };
        assert_eq!(
            [outcome("policy.yaml"), outcome("next.yaml")],
            ["refused", "allowed"]
        );
    }
}

#[test]
fn a_wider_lookup_is_a_gain_wherever_it_is_used_and_a_narrower_one_is_none() {
    let setup = tracker("restheart", ", role: lead }", " }");
    let there = json_of(&setup, &["diff", "policy.yaml", "next.yaml"]);
    let findings = there["findings"].as_array().unwrap().iter();
    let mut places = Vec::from_iter(findings.map(|it| {
        (
            it["change"].as_str().unwrap(),
            it["resource"].as_str().unwrap(),
        )
    }));
    places.dedup();
    assert_eq!(
        places,
        ["/invoices", "/memberships", "/projects"].map(|it| ("gain", it))
    );
    assert_eq!(
        json_of(&setup, &["diff", "next.yaml", "policy.yaml"])["verdict"],
        "no_gain"
    );
}

fn orders(mongo: Value) -> Value {
    json!({"acl": [rule("read", 1, "path-prefix('/orders') and method(GET)", mongo)]})
}

#[test]
fn the_gate_fails_on_a_gain_and_on_a_doubt_and_passes_a_loss() {
    let regex = |pattern| orders(json!({"readFilter": {"name": {"$regex": pattern}}}));
    let masked = orders(json!({"projectResponse": {"pin": 0}}));
    for (old, new, code, last_line) in [
        (
            masked.clone(),
            orders(json!({})),
            1,
            "Gain: 1 gained, 0 undecided, 0 lost",
        ),
        (
            regex("^[ab]"),
            regex("^a"),
            1,
            "Cannot tell: 0 gained, 1 undecided, 0 lost",
        ),
        (
            orders(json!({})),
            masked,
            0,
            "No gain: 0 gained, 0 undecided, 1 lost",
        ),
        (shop(), shop(), 0, "No gain: 0 gained, 0 undecided, 0 lost"),
    ] {
        let setup = between(on("restheart"), &old, &new);
        let gated = setup.run(&GATE);
        assert_eq!(
            (gated.code, gated.stdout.lines().last()),
            (code, Some(last_line)),
            "{gated:?}"
        );
        assert_eq!(setup.run(&GATE[..3]).code, 0);
    }
}

#[test]
fn a_bad_file_is_located_and_exits_2() {
    let bad = json!({"acl": [rule("read", 1, "path-prefx('/orders')", json!({}))]});
    for (old, new, name) in [(&bad, &shop(), "old.json:1"), (&shop(), &bad, "new.json:1")] {
        let outcome = between(on("restheart"), old, new).run(&GATE);
        assert_eq!((outcome.code, outcome.stdout.as_str()), (2, ""));
        assert!(
            outcome.stderr.contains(name) && outcome.stderr.contains("path-prefix"),
            "{outcome:?}"
        );
    }
    let missing = on("restheart").run(&GATE);
    assert!(
        missing.code == 2 && missing.stderr.contains("old.json"),
        "{missing:?}"
    );
}

#[test]
fn a_file_that_both_are_used_with_counts() {
    let deny = json!({"roles": [{"_id": "user", "permissions": [{"path": "/routes/*", "action": "*", "allow": false}]}]});
    let setup =
        between(on("restheart"), &json!({"acl": []}), &shop()).file("deny.json", deny.to_string());
    assert_eq!(setup.run(&GATE).code, 1);
    assert_eq!(
        setup
            .run(&[&GATE[..], &["--with", "deny.json"]].concat())
            .code,
        0
    );
}

#[test]
fn policy_text_stays_text_in_the_terminal_and_in_markdown() {
    let mut new = orders(json!({"readFilter": {"a": "\n```\n# x\u{1b}[2J\u{9b}2J"}}));
    new["acl"][0]["_id"] = "``` @team <img src=x>".into();
    new["acl"][0]["roles"] = json!(["`` [link](a.example) |"]);
    let setup = between(on("restheart"), &json!({"acl": []}), &new);
    let [plain, markdown] =
        [&GATE[..], &[&GATE[..], &["--markdown"]].concat()].map(|it| setup.run(it).stdout);
    for output in [&plain, &markdown] {
        assert!(
            output.contains("@team <img") && !output.contains(['\u{1b}', '\u{9b}']),
            "{output}"
        );
    }
    let lines = Vec::from_iter(markdown.lines().skip_while(|it| !it.starts_with("- ")));
    assert_eq!(
        lines[0],
        "- ``` role `` [link](a.example) |: can now read /orders ```"
    );
    assert_eq!([lines[1], lines[lines.len() - 1]], ["  ````text", "  ````"]);
    let inside = &lines[2..lines.len() - 1];
    assert!(
        inside
            .iter()
            .all(|it| it.starts_with("  ") && !it.contains("````")),
        "{markdown}"
    );
}

/// 1,700 rules on collections of their own, and 300 for as many roles on one collection.
fn large(changed: Value) -> Value {
    let own = (0..1700).map(|n| {
        rule(
            &format!("own-{n}"),
            1,
            &format!("path-prefix('/c{n}')"),
            json!({"readFilter": {"n": n}}),
        )
    });
    let shared = (0..300).map(|n| {
        let filter = if n == 150 {
            changed.clone()
        } else {
            json!({"n": n})
        };
        let mut rule = rule(
            &format!("shared-{n}"),
            n,
            "path('/orders') and method(GET)",
            json!({"readFilter": filter}),
        );
        rule["roles"] = json!([format!("team-{n}")]);
        rule
    });
    json!({"acl": Value::from_iter(own.chain(shared))})
}

#[test]
fn one_change_among_thousands_of_rules_takes_a_small_part_of_the_budget() {
    let setup = between(
        on("restheart"),
        &large(json!({"n": 150})),
        &large(json!({"n": {"$in": [150, 1]}})),
    );
    let report = json_of(
        &setup,
        &["diff", "old.json", "new.json", "--budget", "5000000"],
    );
    assert_eq!(
        lines(&report, "gain"),
        ["role team-150 can now read /orders, for documents that were refused"]
    );
    assert_eq!(report["complete"], true);
}

#[test]
fn past_the_budget_it_cannot_tell() {
    let (old, new) = (
        shop(),
        orders(json!({"readFilter": {"owner": "@user._id"}, "projectResponse": {"notes": 0}})),
    );
    assert_eq!(report(on("restheart"), &old, &new)["verdict"], "no_gain");
    let setup = between(on("restheart"), &old, &new);
    for budget in ["0", "1000"] {
        let report = json_of(
            &setup,
            &["diff", "old.json", "new.json", "--budget", budget],
        );
        assert_eq!(
            (&report["verdict"], &report["complete"]),
            (&json!("cannot_tell"), &json!(false))
        );
    }
}
