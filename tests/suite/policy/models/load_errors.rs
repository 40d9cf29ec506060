//! A mistake in any model stops `docgate check`, with its place and a suggestion.

use serde_json::Value;

use crate::support::Setup;

const UPSTREAM: &str = "[[upstream]]\nurl = \"http://127.0.0.1:9000\"\ndialect = \"eve\"\n";

#[test]
fn each_kind_of_mistake_is_reported_with_its_place_and_a_suggestion() {
    let role = |members| format!("roles:\n- _id: user\n  {members}");
    let route = |members| role(format!("permissions: [{{{members}, allow: true}}]"));
    let capability = |members| role(format!("capabilities: [{{{members}}}]"));
    let permission =
        |members| format!("permissions:\n- role_Id: user\n  collection: orders\n  {members}");
    let acl = |members| format!("acl:\n- roles: [user]\n  {members}");
    for (policy, mistake, message, help) in [
        (
            route("path: /routes/a, action: gett"),
            "gett",
            "unknown route action `gett`",
            "did you mean `get`?",
        ),
        (
            route("path: /models/a/*, action: raed"),
            "raed",
            "unknown model action `raed`",
            "did you mean `read`?",
        ),
        (
            route("path: /route/a, action: get"),
            "route/a",
            "unknown namespace `route`",
            "did you mean `routes`?",
        ),
        (
            route("path: /routes/a/**, action: get"),
            "**",
            "unknown wildcard `**`",
            "a segment is a name, `auth_id`, or `*`",
        ),
        (
            role("scope: user_default".to_owned()),
            "user_default",
            "unknown scope `user_default`",
            "did you mean `user-default`?",
        ),
        (
            role("permisions: []".to_owned()),
            "permisions",
            "unknown key `permisions`",
            "did you mean `permissions`?",
        ),
        (
            capability("op: modfy, path: a"),
            "modfy",
            "unknown op `modfy`",
            "did you mean `modify`?",
        ),
        (
            capability("op: read, path: 'a/{me}'"),
            "{me}",
            "unknown wildcard `{me}`",
            "the wildcards are `{any}`, `{self}`",
        ),
        (
            "models:\n  notes: {user: crw}".to_owned(),
            "w}",
            "unknown letter `w`",
            "the letters are c (create)",
        ),
        (
            permission("action: updat"),
            "updat",
            "unknown action `updat`",
            "did you mean `update`?",
        ),
        (
            permission("action: read\n  conditions: {qty: {betwen: [1, 2]}}"),
            "betwen",
            "unknown operator `betwen`",
            "did you mean `between`?",
        ),
        (
            role("title: member\nusers: [{_id: ann, roles: [membr]}]".to_owned()),
            "membr",
            "unknown role `membr`",
            "did you mean `member`?",
        ),
        (
            acl("predicate: path-prefx('/a')"),
            "path-prefx",
            "unknown predicate `path-prefx`",
            "did you mean `path-prefix`?",
        ),
        (
            acl("predicate: method(GET)\n  mongo: {readFilter: {qty: {$gtee: 1}}}"),
            "$gtee",
            "unknown operator `$gtee`",
            "`$gte`",
        ),
        (
            acl("predicate: method(GET)\n  mongo: {readFilter: {owner: '@usr._id'}}"),
            "@usr",
            "unknown variable `@usr._id`",
            "`@user._id`",
        ),
    ] {
        let before = &policy[..policy.find(mistake).unwrap()];
        let (line, column) = (
            before.split('\n').count(),
            before.rsplit('\n').next().unwrap().len() + 1,
        );
        let setup = Setup::usual(UPSTREAM, Value::Null).set("policy.files", vec!["policy.yaml"]);
        let outcome = setup.file("policy.yaml", &policy).run(&["check"]);
        assert_eq!(outcome.code, 1, "{policy}");
        for expected in [message, &format!("policy.yaml:{line}:{column}]"), help] {
            assert!(
                outcome.stderr.contains(expected),
                "no {expected:?} in:\n{}",
                outcome.stderr
            );
        }
    }
}
