//! `docgate role`, `user`, `tool`, `revoke`, `import` and `export`.

use serde_json::{Value, json};

use crate::support::admin::*;
use crate::support::*;

/// An operator's folder, whose configuration names the node's admin listener.
fn shell(node: &Node) -> Setup {
    let setup = with_admin(Setup::usual(
        &node.upstream.upstream("restheart"),
        json!({"acl": []}),
    ));
    setup
        .set(
            "admin.listen",
            node.admin.url().trim_start_matches("http://"),
        )
        .env("USER", "olga")
}

#[track_caller]
fn run(shell: &Setup, line: &str) -> String {
    let outcome = shell.run(&line.split(' ').collect::<Vec<_>>());
    assert_eq!(outcome.code, 0, "{line}: {}", outcome.stderr);
    outcome.stdout
}

fn everything() -> Value {
    json!({
        "acl": [{"_id": {"$oid": "5485bd62fbad8791660d2658"}, "roles": ["user"], "predicate": "path('/orders')",
                 "mongo": {"readFilter": {"total": {"$lt": 1.50}, "a.b": {"$oid": "@user._id"}}}}],
        "roles": [reader("staff", "notes")],
        "models": {"bots": {"owner": "rud"}},
        "permissions": [{"id": "p", "role_Id": "staff", "collection": "a", "action": "read"}],
        "users": [{"_id": "zoë", "roles": ["staff"], "issuer": crate::support::ISSUER}],
        "tools": [{"_id": "bot", "runnable": true, "issuer": crate::support::ISSUER}],
    })
}

#[test]
fn a_role_is_created_granted_assigned_and_taken_apart() {
    let (node, ann) = (Node::start(), user("a/n n", &[]));
    let shell = shell(&node);
    let membership = |verb| shell.run(&["role", verb, "member", "a/n n"]).stdout;
    assert_eq!(run(&shell, "role create member"), "created roles/member\n");
    run(
        &shell,
        "role grant member --cap-id x --op read --path topics/{any}",
    );
    assert_eq!(membership("assign"), "roles of users/a/n n: member\n");
    assert_eq!(node.fetch(&ann, "/topics/1"), 200);
    assert_eq!(
        run(&shell, "role list"),
        "ID      TITLE   SCOPE   CAPABILITIES  SOURCE\nmember  member  normal  x             -\n"
    );
    assert_eq!(
        run(&shell, "role list --json").parse::<Value>().unwrap(),
        node.read("/roles")
    );

    assert_eq!(membership("unassign"), "roles of users/a/n n: -\n");
    assert_eq!(node.fetch(&ann, "/topics/1"), 403);
    assert_eq!(run(&shell, "role revoke member --cap-id x --json"), "[]\n");
    run(&shell, "role delete member");
    assert_eq!(node.read("/roles"), json!([]));
    assert_eq!(node.read("/history")[0]["actor"]["id"], "cli:olga");
}

#[test]
fn users_and_tools_have_the_same_commands() {
    let node = Node::with_files(json!({"roles": [reader("staff", "notes")]}));
    let (shell, token) = (shell(&node), user("x", &[]));
    for (noun, flag) in [("user", ""), ("tool", " --runnable")] {
        let access = |action: &str| {
            run(&shell, &format!("{noun} {action}"));
            (
                node.fetch(&token, "/topics/1"),
                node.fetch(&token, "/notes"),
            )
        };
        assert_eq!(access(&format!("create x{flag}")), (403, 403));
        assert_eq!(
            access("grant x --cap-id c --op read --path topics/{any}"),
            (200, 403)
        );
        assert_eq!(access("assign x staff"), (200, 200));
        let listed: Value = run(&shell, &format!("{noun} --json list")).parse().unwrap();
        assert_eq!(column(&listed, "roles"), json!([["staff"]]));
        assert_eq!(access("revoke x --cap-id c"), (403, 200));
        assert_eq!(access("unassign x staff"), (403, 403));
        run(&shell, &format!("{noun} delete x"));
        assert_eq!(node.read(&format!("/{noun}s")), json!([]));
    }
}

#[test]
fn a_refusal_is_printed_and_fails_the_command() {
    let node = Node::start();
    let url = node.admin.url();
    let list = |token: &str| {
        crate::support::docgate(&["role", "list", "--json", "--url", &url, "--token", token])
    };
    assert_eq!(list(&root()).stdout, "[]\n");
    let refused = list(&user("ann", &[]));
    assert_eq!(
        (refused.code, refused.stderr.as_str()),
        (
            1,
            "error: Insufficient permissions (403)\n  this needs the root role\n"
        )
    );
    assert_eq!(
        refused.stdout.parse::<Value>().unwrap()["error"]["code"],
        "forbidden"
    );
}

#[test]
fn import_takes_the_files_that_the_gateway_does_and_is_all_or_nothing() {
    let node = Node::start();
    let shell = shell(&node)
        .file(
            "acl.yml",
            "permissions:\n  - {role: user, predicate: \"path('/a')\"}\n",
        )
        .file(
            "dump.jsonl",
            format!("{}\n{}\n", rule("b", "/b"), rule("c", "/c")),
        )
        .file(
            "bad.json",
            json!({"acl": [rule("d", "/d")], "users": [{"_id": "ann", "roles": ["gone"]}]})
                .to_string(),
        );
    let reach = || ["/a", "/b", "/d"].map(|path| node.fetch(&user("ann", &["user"]), path));
    assert_eq!(
        run(&shell, "import acl.yml"),
        "records imported: 1, removed: 0\n"
    );
    run(&shell, "import dump.jsonl");
    let refused = shell.run(&["import", "bad.json", "--replace"]);
    assert_eq!(
        refused.stderr,
        "error: Invalid request (400)\n  users/ann: unknown role `gone` (expected one of `user`)\n"
    );
    assert_eq!(reach(), [200, 200, 403]);
    assert_eq!(
        run(&shell, "import bad.json --replace --allow-unknown-roles"),
        "records imported: 2, removed: 3\n"
    );
    assert_eq!(reach(), [403, 403, 200]);
}

#[test]
fn an_export_is_a_policy_file() {
    let node = Node::start();
    node.import(everything());
    let exported: Value = run(&shell(&node), "export").parse().unwrap();
    assert_eq!(exported, everything());
    assert_eq!(
        Node::with_files(exported).fetch(&user("zoë", &[]), "/notes"),
        200
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_policy_moves_between_stores_unchanged() {
    let (plain, adopted) = (Database::fresh(), Database::fresh());
    let start = |database: &Database| {
        Node::with(json!({"acl": []}), |setup| {
            match database.url() == adopted.url() {
                true => setup
                    .set("store.url", database.url())
                    .set("store.acl_collection", "acl"),
                false => setup.set("store.url", database.url()),
            }
        })
    };
    let first = Node::start();
    first.import(everything());
    let mut file = run(&shell(&first), "export");
    for database in [&plain, &adopted] {
        run(
            &shell(&start(database)).file("in.json", &file),
            "import in.json",
        );
        file = run(&shell(&start(database)), "export");
        assert_eq!(file, format!("{:#}\n", everything()));
    }
    let last = Node::start();
    let shell = shell(&last).file("in.json", &file);
    run(&shell, "import in.json");
    run(&shell, "export out.json");
    assert_eq!(
        std::fs::read_to_string(shell.folder().join("out.json")).unwrap(),
        file
    );
}

#[test]
fn tokens_are_revoked_listed_and_given_back() {
    let node = Node::with_files(json!({"acl": [rule("all", "/")]}));
    let stolen = token(json!({"sub": "bob", "roles": ["user"], "jti": "j1"}));
    let utf16 = format!("\u{feff}Bearer {stolen}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect::<Vec<_>>();
    let shell = shell(&node)
        .file("stolen.txt", utf16)
        .file("plain.txt", ann());
    let statuses = || [&ann(), &stolen].map(|token| node.fetch(token, "/a"));
    assert_eq!(
        run(&shell, "revoke --user ann --reason left"),
        "revoked user ann; this is kept until it is lifted, as an issuer has no `max_token_seconds`\n"
    );
    assert!(
        run(&shell, "revoke --token-file stolen.txt")
            .starts_with("revoked jti j1; this is kept until 2")
    );
    assert_eq!(statuses(), [401, 401]);
    let listed = run(&shell, "revoke --list");
    let first = Vec::from_iter(listed.lines().nth(1).unwrap().split_whitespace());
    assert_eq!(
        [first[1], first[4], first[6]],
        ["ann", "cli:olga", "left"],
        "{listed}"
    );
    assert_eq!(
        run(&shell, "revoke --user ann --lift"),
        "lifted the revocation of user ann\n"
    );
    assert_eq!(statuses(), [200, 401]);

    for (args, code, said) in [
        (&["revoke"][..], 2, "required arguments"),
        (
            &["revoke", "--user", "ann", "--sid", "s"],
            2,
            "cannot be used with",
        ),
        (
            &["revoke", "--user", "ann", "--lift", "--for", "2h"],
            2,
            "cannot be used with",
        ),
        (
            &["revoke", "--user", "ann", "--for", "2 fortnights"],
            1,
            "(400)",
        ),
        (&["revoke", "--token-file", "plain.txt"], 1, "use --user"),
    ] {
        let outcome = shell.run(args);
        assert!(
            outcome.code == code && outcome.stderr.contains(said),
            "{outcome:?}"
        );
    }
    assert_eq!(statuses(), [200, 401]);
}

#[test]
fn a_role_is_assigned_for_a_time() {
    let node = Node::with_files(json!({"roles": [reader("support", "orders")]}));
    let shell = shell(&node);
    let refused = shell.run(&["role", "assign", "support", "sue", "--for", "soon"]);
    assert!(
        refused.code == 1 && refused.stderr.contains("is not a duration"),
        "{refused:?}"
    );
    assert_eq!(node.fetch(&user("sue", &[]), "/orders"), 403);
    assert_eq!(
        run(&shell, "role assign support sue --for 2h --reason ticket"),
        "roles of users/sue: support\nsupport ends in 2h\n"
    );
    assert_eq!(node.fetch(&user("sue", &[]), "/orders"), 200);
    assert!(run(&shell, "user list").contains("support (until 2"));
}
