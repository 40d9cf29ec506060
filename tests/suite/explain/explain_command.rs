//! `docgate explain`

use serde_json::{Value, json};

use crate::support::admin::{admin_of, with_admin};
use crate::support::commands::{ANN, json_of, offline, rule, shop};
use crate::support::{Recorded, Recorder, SECRET, Setup, token, user};

#[track_caller]
fn as_ann(setup: &Setup, args: &[&str]) -> Value {
    json_of(setup, &[&["explain", "--claims", ANN], args].concat())
}

/// Each rule as `id: verdict: reason`.
fn fates(explanation: &Value) -> Vec<String> {
    let fate = |rule: &Value| {
        let parts = ["id", "verdict", "reason"].map(|key| rule[key].as_str());
        Vec::from_iter(parts.into_iter().flatten()).join(": ")
    };
    explanation["rules"]
        .as_array()
        .unwrap()
        .iter()
        .map(fate)
        .collect()
}

#[test]
fn the_manual_shows_what_the_shipped_configuration_prints() {
    let setup = Setup::new(include_str!("../../../gateway.toml")).env("JWT_SECRET", SECRET);
    let outcome = setup.run(&["explain", "--claims", ANN, "GET", "/orders"]);
    let shown = format!(
        "$ docgate explain --claims '{ANN}' GET /orders\n{}```",
        outcome.stdout
    );
    assert!(
        include_str!("../../../docs/reference/commands.md").contains(&shown),
        "{shown}{}",
        outcome.stderr
    );
}

#[test]
fn each_acl_rule_says_which_clause_failed() {
    let rules = [
        "path-prefix('/orders')\n  and (method(POST) or method( PUT ))",
        "path-template('/orders/{id}') and equals(${id}, @user._id)",
        "method(GET) and not qparams-contain(page)",
        "equals(@user.dept, sales) and true",
        "path-prefix[path='/orders']",
        "true",
    ];
    let rules = (1..)
        .zip(rules)
        .map(|(n, it)| rule(&format!("r{n}"), n, it, json!({})));
    let setup = offline("restheart", json!({"acl": Vec::from_iter(rules)}));
    let explanation = as_ann(&setup, &["GET", "/orders/7?page=2"]);
    assert_eq!(
        fates(&explanation),
        [
            "r1: no_match: method(POST) or method( PUT ) is false",
            "r2: no_match: equals(${id}, @user._id) is false",
            "r3: no_match: not qparams-contain(page) is false",
            "r4: no_match: equals(@user.dept, sales) needs a value that is missing or ambiguous",
            "r5: applies",
            "r6: outranked: it matches, but `r5` comes first",
        ]
    );
    assert_eq!(explanation["decided_by"], json!(["r5"]));
}

#[test]
fn a_rule_that_matches_and_grants_nothing_says_what_it_lacks() {
    let mongo = json!({"readFilter": {"dept": "@user.dept"}});
    let setup = offline("restheart", json!({"acl": [rule("r", 1, "true", mongo)]}));
    let lacking = as_ann(&setup, &["GET", "/orders"]);
    assert_eq!(lacking["refusal"]["status"], 403);
    assert_eq!(
        fates(&lacking),
        ["r: gives_nothing: it needs the claim `dept`, which is missing"]
    );
    assert_eq!(
        fates(&as_ann(&setup, &["DELETE", "/orders/*?filter={'a':1}"])),
        ["r: gives_nothing: bulk deletes are not allowed by its `mongo` options"]
    );
}

#[test]
fn rules_of_the_other_models_say_why_they_do_not_apply() {
    let permissions = json!([
        {"path": "/routes/bots/*", "action": "get", "allow": true},
        {"path": "/models/users/*", "action": "read", "allow": true},
        {"path": "/models/bots/*", "action": "read", "allow": true},
        {"path": "/routes/bots/7", "action": "get", "allow": false},
    ]);
    let setup = offline(
        "eve",
        json!({"roles": [{"_id": "user", "permissions": permissions}]}),
    );
    let fates = |path| {
        let fates = fates(&as_ann(&setup, &["GET", path]));
        Vec::from_iter(
            fates
                .iter()
                .map(|it| it.replace("roles/user/permissions/", "")),
        )
    };
    assert_eq!(
        fates("/users"),
        [
            "1: no_match: its path is /bots/{...}",
            "2: gives_nothing: no `/routes/` permission opens the route",
            "3: no_match: it is about the collection `bots`",
            "4: no_match: its path is /bots/7",
        ]
    );
    assert_eq!(
        fates("/bots/7")[2..],
        ["3: gives_nothing: `4` denies the route", "4: applies"]
    );
}

#[track_caller]
fn assert_same_request(explained: &Value, arrived: &Recorded, upstream: &Recorder) {
    assert_eq!(explained["method"], arrived.method);
    assert_eq!(
        explained["url"],
        format!("{}{}", upstream.url(), arrived.target)
    );
    assert_eq!(
        explained["body"].as_str().unwrap_or_default().as_bytes(),
        arrived.body
    );
    let of_connection = ["host", "content-length", "x-forwarded-host"];
    let mut expected: Vec<_> = (arrived.headers.0.iter())
        .map(|(name, value)| (name.to_lowercase(), value))
        .filter(|(name, _)| !of_connection.contains(&name.as_str()))
        .map(|(name, value)| match name.as_str() {
            "authorization" => (name.clone(), "[redacted]".to_owned()),
            "x-request-id" => (name.clone(), "dry-run".to_owned()),
            _ => (name.clone(), value.clone()),
        })
        .collect();
    let mut headers: Vec<(String, String)> =
        serde_json::from_value(explained["headers"].clone()).unwrap();
    headers.sort();
    expected.sort();
    assert_eq!(headers, expected);
}

#[test]
fn the_lookups_and_the_upstream_request_are_those_that_a_running_gateway_sends() {
    let stored = r#"{"_id":"7","owner":"ann","item":"tea"}"#;
    let ann = user("ann", &["user"]);
    for dialect in ["restheart", "eve", "restify"] {
        let upstream = Recorder::answering(stored);
        let setup = || Setup::usual(&upstream.upstream(dialect), shop());
        let (gateway, setup) = (setup().start(), setup());
        for (method, path, body) in [
            ("GET", "/orders", None),
            ("POST", "/orders", Some(r#"{"item":"jam","owner":"bob"}"#)),
            ("PATCH", "/orders/7", Some(r#"{"item":"jam"}"#)),
        ] {
            let before = upstream.requests().len();
            let request = gateway.request(method, path).bearer(&ann);
            let mut args = vec!["explain", "--token", &ann, "--stored", stored, method, path];
            args.extend(body.into_iter().flat_map(|body| ["--body", body]));
            drop(
                body.into_iter()
                    .fold(request, |request, body| request.json(body))
                    .send(),
            );
            let arrived = upstream.requests().split_off(before);

            let explanation = json_of(&setup, &args);
            let lookups = explanation["lookups"].as_array().unwrap();
            let explained: Vec<_> = lookups.iter().chain([&explanation["upstream"]]).collect();
            assert_eq!(explained.len(), arrived.len(), "{dialect} {explanation:#}");
            for (explained, arrived) in explained.into_iter().zip(&arrived) {
                assert_same_request(explained, arrived, &upstream);
            }
            assert_eq!(
                upstream.requests().len(),
                before + arrived.len(),
                "explain sent something"
            );
        }
    }
}

#[test]
fn a_write_that_needs_the_stored_document_shows_the_lookup_and_takes_its_answer() {
    let setup = offline("eve", shop()).file("order.json", r#"{"_id":"7","owner":"bob"}"#);
    let patch = ["PATCH", "/orders/7", "--body", r#"{"qty":2}"#];
    let text = setup
        .run(&[&["explain", "--claims", ANN], &patch[..]].concat())
        .stdout;
    for part in [
        "PATCH /orders/7: depends on the stored document\n  Give it with --stored JSON",
        "May update\n  documents  {\"owner\":\"ann\"}\n  writable   all\n",
        "Lookup that the gateway makes first\n  GET http://127.0.0.1:9/orders/7\n",
    ] {
        assert!(text.contains(part), "{part} in {text}");
    }
    assert!(!text.contains("Upstream request"), "{text}");

    let given = |stored| as_ann(&setup, &[&patch[..], &["--stored", stored]].concat());
    assert_eq!(
        given(r#"{"owner":"ann"}"#)["upstream"]["body"],
        r#"{"qty":2}"#
    );
    assert_eq!(given("@order.json")["refusal"]["code"], "not_found");
    assert_eq!(given("[]")["refusal"]["code"], "not_found");
}

#[test]
fn stored_documents_are_shown_as_the_client_would_get_them() {
    let stored = r#"[{"_id":1,"owner":"ann","notes":"x"},{"_id":2,"owner":"bob"}]"#;
    let explanation = as_ann(
        &offline("eve", shop()),
        &["GET", "/orders", "--stored", stored],
    );
    assert_eq!(explanation["shown"], json!([{"_id": 1, "owner": "ann"}]));
}

#[test]
fn refusals_outside_the_policy_are_explained_too() {
    let setup = offline("restheart", shop());
    for (path, code, message) in [
        ("/orders/../admin", "bad_path", "the path has a dot segment"),
        (
            r#"/orders?filter={"notes": "x"}"#,
            "forbidden",
            "query parameter `filter` may not use the field `notes`",
        ),
    ] {
        let refusal = &as_ann(&setup, &["GET", path])["refusal"];
        assert_eq!([&refusal["code"], &refusal["message"]], [code, message]);
    }
}

#[test]
fn a_token_is_verified_and_never_printed() {
    let setup = offline("restheart", shop());
    let expired = token(json!({"sub": "ann", "roles": ["user"], "aud": "api", "exp": 1}));
    for (token, first_line) in [
        (
            token(json!({"sub": "ann", "roles": ["user"], "aud": "api"})),
            "GET /orders: allowed\n",
        ),
        (expired, "GET /orders: refused with 401 bad_token\n"),
    ] {
        let cookie = format!("Cookie: session={token}");
        let args = [
            "explain", "--token", &token, "-H", &cookie, "GET", "/orders",
        ];
        let text = setup.run(&args).stdout;
        assert!(text.starts_with(first_line), "{text}");
        let all = format!("{text}{}", json_of(&setup, &args));
        assert!(token.split('.').all(|part| !all.contains(part)), "{all}");
    }
}

#[test]
fn stored_records_count_unless_they_are_left_out() {
    let gateway = with_admin(offline("restheart", json!({"acl": []}))).start();
    let admin = admin_of(&gateway);
    let create = admin.post("/acl").bearer(&token(
        json!({"sub": "root", "roles": ["root"], "aud": "api"}),
    ));
    create
        .json(rule("stored", 1, "true", json!({})))
        .send()
        .expect(201);

    let config = gateway.folder().join("gateway.toml");
    let args = ["--config", config.to_str().unwrap(), "GET", "/orders"];
    let elsewhere = Setup::new("");
    assert_eq!(as_ann(&elsewhere, &args)["decided_by"], json!(["stored"]));
    assert_eq!(
        as_ann(&elsewhere, &[&args[..], &["--no-store"]].concat())["outcome"],
        "refused"
    );
}

#[test]
fn bad_arguments_name_their_cause() {
    let setup = offline("restheart", shop());
    for (args, cause) in [
        (
            &["GET", "orders"][..],
            "`request` must be a method and a path",
        ),
        (&["GET", "/", "--claims", "{"], "--claims is not JSON"),
        (
            &["GET", "/", "--claims", "[]"],
            "`claims` must be an object, not a list",
        ),
        (
            &["GET", "/", "--claims", r#"{"roles":true}"#],
            "a token with these claims is refused",
        ),
        (
            &["GET", "/", "--stored", "7"],
            "`stored` must be a document, not a number",
        ),
        (
            &["GET", "/", "--body", "@none.json"],
            "--body @none.json: cannot read the file",
        ),
        (
            &["GET", "/", "-H", "Accept"],
            "write a header as 'Name: value'",
        ),
        (
            &["GET", "/", "--policy", "none.yaml"],
            "`none.yaml` matches no file",
        ),
    ] {
        let outcome = setup.run(&[&["explain"], args].concat());
        assert_eq!(outcome.code, 1);
        assert!(outcome.stderr.contains(cause), "{cause} in {outcome:?}");
    }
}

#[test]
fn a_post_that_updates_is_traced_as_the_patch_that_it_is_decided_as() {
    let acl = [
        rule("create", 1, "method(POST)", json!({})),
        rule("change", 2, "method(PATCH)", json!({})),
    ];
    let setup = offline("restify", json!({"acl": acl}));
    let fates = fates(&as_ann(&setup, &["POST", "/orders/7"]));
    assert_eq!(fates[0], "create: no_match: method(POST) is false");
    assert_eq!(fates[1], "change: applies");
}
