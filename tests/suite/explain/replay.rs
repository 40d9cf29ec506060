//! `docgate replay`, on logs that a real gateway wrote.

use serde_json::{Value, json};

use crate::support::commands::{json_of, offline, rule, shop};
use crate::support::operator::logged;
use crate::support::{Recorder, Reply, Setup, token, user};

/// The log of these requests, each `CALLER METHOD TARGET [BODY]`. The caller `-` has no token.
pub fn log_of(policy: &Value, adjust: impl FnOnce(Setup) -> Setup, requests: &[&str]) -> String {
    let upstream = Recorder::answering("[]");
    let gateway = adjust(Setup::usual(
        &upstream.upstream("restheart"),
        policy.clone(),
    ))
    .start();
    let lines = requests.iter().enumerate().map(|(number, line)| {
        let (words, id) = (Vec::from_iter(line.splitn(4, ' ')), format!("r{number}"));
        let mut request = (gateway
            .request(words[1], words[2])
            .header("X-Request-Id", &id))
        .header("X-Key", "header-secret");
        let claims = json!({"sub": words[0], "roles": ["user"], "dept": "claim-secret", "org": 7});
        request = match words[0] {
            "-" => request,
            "forger" => request.bearer("junk"),
            _ => request.bearer(&token(claims)),
        };
        drop(
            words
                .get(3)
                .into_iter()
                .fold(request, |it, body| it.json(body))
                .send(),
        );
        format!("{}\n", logged(&gateway, &id))
    });
    lines.collect()
}

/// Each group as `kind [rules] request: what (callers)`, and then the number that are unchanged.
#[track_caller]
fn replay(log: &str, next: &Value, flags: &[&str]) -> Vec<String> {
    let setup = offline("restheart", json!({"acl": []})).file("log", log);
    let args = [&["replay", "log", "--policy", "next.json"], flags].concat();
    let report = json_of(&setup.file("next.json", next.to_string()), &args);
    let words = |value: &Value| match value {
        Value::Array(list) => Vec::from_iter(list.iter().filter_map(Value::as_str)).join(" "),
        text => text.as_str().unwrap().to_owned(),
    };
    let groups = report["groups"].as_array().unwrap().iter().map(|group| {
        let [kind, rules, request, what, callers] =
            ["kind", "rules", "request", "what", "callers"].map(|key| words(&group[key]));
        format!("{kind} [{rules}] {request}: {what} ({callers})")
    });
    groups
        .chain([format!("{} unchanged", report["unchanged"])])
        .collect()
}

fn reading(mongo: Value) -> Value {
    json!({"acl": [rule("read", 1, "path-prefix('/orders') and method(GET)", mongo)]})
}

#[test]
fn the_policy_that_wrote_a_log_changes_nothing_in_it() {
    let requests = [
        "ann GET /orders?sort=item&page=2",
        "ann GET /orders?sort=notes",
        "ann HEAD /orders/1",
        "ann POST /orders {\"item\":1}",
        "ann POST /orders {bad",
        "ann PATCH /orders/1?wm=upsert {}",
        "bob DELETE /orders/1",
        "- GET /orders",
    ];
    for mode in ["enforce", "shadow"] {
        let log = log_of(&shop(), |setup| setup.set("mode", mode), &requests);
        assert_eq!(replay(&log, &shop(), &[]), ["8 unchanged"], "{log}");
    }
}

#[test]
fn gains_and_losses_are_grouped_by_rule_with_their_callers() {
    let requests = [
        "ann GET /orders/1",
        "bob GET /orders/2",
        "bob DELETE /orders/2",
        "- GET /orders",
        "forger GET /orders",
    ];
    let log = log_of(&reading(json!({})), |setup| setup, &requests);
    let next = json!({"acl": [rule("purge", 1, "method(DELETE)", json!({}))]});
    let setup = offline("restheart", next).file("log", format!("starting\n{log}{{\"time\":"));
    assert_eq!(
        setup.run(&["replay", "log"]).stdout,
        "\
Would lose
  rule read
    GET /orders/{id}: was allowed, and is refused with 403: no rule allows this request
      2 requests by ann, bob; at line 2, 3

Would gain
  rule purge
    DELETE /orders/{id}: is allowed: read nothing; delete every document
      1 request by bob; at line 4

5 requests: 2 lose, 1 gain, 0 change, 0 unsettled, 1 unchanged, 1 never reached the policy
Skipped 2 lines; the first, line 1, is not one whole JSON value
"
    );
}

#[test]
fn filters_and_fields_are_compared_too() {
    let (own, hidden) = (json!({"owner": "@user._id"}), json!({"notes": 0}));
    let before = reading(json!({"readFilter": own, "projectResponse": hidden}));
    let log = log_of(
        &before,
        |setup| setup,
        &["ann GET /orders", "bob GET /orders"],
    );
    let was = r#"instead of documents {"owner":"@user._id"} (fields: all but notes) (ann bob)"#;
    for (mongo, kind, now) in [
        (
            json!({"readFilter": own}),
            "gains",
            r#"documents {"owner":"@user._id"}"#,
        ),
        (
            json!({"projectResponse": hidden}),
            "gains",
            "every document (fields: all but notes)",
        ),
        (
            json!({"readFilter": {"owner": "@user._id", "open": true}, "projectResponse": hidden}),
            "loses",
            r#"documents {"owner":"@user._id","open":true} (fields: all but notes)"#,
        ),
        (
            json!({"projectResponse": {"item": 1}}),
            "changes",
            "every document (fields: item)",
        ),
    ] {
        let group = format!("{kind} [read] GET /orders: may read {now}, {was}");
        assert_eq!(replay(&log, &reading(mongo), &[]), [&*group, "0 unchanged"]);
    }
    let reworded = json!({"readFilter": {"$and": [own]}, "projectResponse": hidden});
    assert_eq!(replay(&log, &reading(reworded), &[]), ["2 unchanged"]);
}

#[test]
fn a_request_is_unsettled_only_if_what_the_log_lacks_could_matter() {
    let open = rule("open", 9, "true", json!({}));
    let requests = ["ann POST /a?key=1 {}", "ann GET /b"];
    let log = log_of(&json!({"acl": [open]}), |setup| setup, &requests);
    for (predicate, mongo, need) in [
        (
            "equals(%{i,X-Key}, a) and path('/a')",
            json!({}),
            "the header `x-key`",
        ),
        (
            "path('/a') and not exists(%{c,s})",
            json!({}),
            "the cookie `s`",
        ),
        (
            "path('/a') and in(value=a, array=@user.teams.ids)",
            json!({}),
            "the claim `teams`",
        ),
        (
            "equals(%{q,key}, 1)",
            json!({}),
            "the value of the query parameter `key`",
        ),
        ("bson-request-contains(x)", json!({}), "the body"),
        (
            "path('/a')",
            json!({"mergeRequest": {"d": "@user.dept"}}),
            "the claim `dept`",
        ),
    ] {
        let next = json!({"acl": [rule("new", 1, predicate, mongo), open]});
        let group = format!("unsettled [new] POST /a: the decision needs {need} (ann)");
        assert_eq!(
            replay(&log, &next, &[]),
            [&*group, "1 unchanged"],
            "{predicate}"
        );
    }
    for (priority, predicate) in [
        (1, "qparams-contain(key)"),
        (1, "exists(%{i,X-Key}) or path-prefix('/')"),
        (10, "exists(%{i,X-Key})"),
    ] {
        let next = json!({"acl": [rule("new", priority, predicate, json!({})), open]});
        assert_eq!(replay(&log, &next, &[]), ["2 unchanged"], "{predicate}");
    }
}

#[test]
fn a_claim_that_the_log_is_told_to_keep_settles_its_requests() {
    let policy = reading(json!({"readFilter": {"org": "@user.org"}}));
    let keeping = |setup: Setup| setup.set("log.claims", vec!["org", "absent"]);
    let [kept, withheld] = [
        log_of(&policy, keeping, &["ann GET /orders"]),
        log_of(&policy, |setup| setup, &["ann GET /orders"]),
    ];
    assert_eq!(replay(&kept, &policy, &[]), ["1 unchanged"]);
    let needing_absent = reading(json!({"readFilter": {"a": "@user.absent"}}));
    assert!(replay(&kept, &needing_absent, &[])[0].starts_with("loses [read]"));
    assert_eq!(
        replay(&withheld, &reading(json!({"readFilter": {"org": 7}})), &[])[0],
        "unsettled [read] GET /orders: the logged filter was made from a claim, a lookup, a query value or the body (ann)"
    );
    assert!(replay(&withheld, &reading(json!({})), &[])[0].starts_with("gains [read]"));
}

#[test]
fn the_log_holds_no_token_header_body_claim_or_query_value() {
    let from = |variable| json!({"readFilter": {"a": variable}, "writeFilter": {"a": variable}, "mergeRequest": {"b": variable}});
    let policy = json!({"acl": [
        rule("claim", 1, "path('/claim')", from("@user.dept")),
        rule("query", 2, "path('/query')", from("@qparams['key']")),
        rule("body", 3, "path-prefix('/body')", from("@request.body.pin")),
    ]});
    let long_name = format!("ann GET /claim?{}=1", "name-secret".repeat(4));
    let requests = [
        "ann GET /claim?lone-secret&limit=limit-secret&page=3&wm=wm-secret",
        "ann GET /claim",
        "ann GET /query?key=query-secret",
        "ann PATCH /body/1 {\"pin\":\"body-secret\"}",
        &long_name,
    ];
    for mode in ["enforce", "shadow"] {
        let log = log_of(&policy, |setup| setup.set("mode", mode), &requests);
        assert!(!log.contains("secret") && !log.contains("eyJ"), "{log}");
        assert!(
            log.contains(r#""query":["?","limit","page=3","wm"]"#),
            "{log}"
        );
        assert_eq!(log.matches(r#""filter":"withheld""#).count(), 4, "{log}");
    }
}

#[test]
fn tenants_and_actors_are_replayed_as_themselves() {
    let permission = |tenant| json!({"role_Id": "user", "tenant_Id": tenant, "collection": "orders", "action": "read"});
    let in_tenants = |setup: Setup| setup.set("issuer.tenant_claim", "org");
    let log = log_of(
        &json!({"permissions": [permission(7)]}),
        in_tenants,
        &["ann GET /orders"],
    );
    for (tenant, key) in [(7, "unchanged"), (8, "loses")] {
        let setup = in_tenants(offline(
            "restheart",
            json!({"permissions": [permission(tenant)]}),
        ));
        assert_eq!(
            json_of(&setup.file("log", &log), &["replay", "log"])[key],
            1
        );
    }
}

#[test]
fn as_served_shows_what_enforcing_would_break() {
    let requests = [
        "ann GET /orders?sort=item",
        "- GET /orders",
        "forger GET /orders",
        "ann GET /orders/_aggrs/x",
    ];
    let policy = reading(json!({"projectResponse": {"notes": 0}}));
    let log = log_of(&policy, |setup| setup.set("mode", "shadow"), &requests);
    assert_eq!(
        replay(&log, &policy, &["--as-served"]),
        [
            "loses [] GET /orders: is refused before any rule: bad_token ((no token))",
            "loses [] GET /orders: is refused with 401: this request needs a bearer token ((no token))",
            "loses [read] GET /orders: may read every document (fields: all but notes), instead of every document \
             (it could still be refused for the value of the query parameter `sort`) (ann)",
            "loses [read] GET /orders/_aggrs/x: may read every document (fields: all but notes), instead of every document \
             (it could still be refused for what only the upstream knows) (ann)",
            "0 unchanged",
        ]
    );
}

#[test]
fn a_file_with_no_decision_is_an_error_and_not_a_clean_result() {
    let setup = offline("eve", shop()).file("log", "12:00:00  200 allowed  GET /orders\n");
    for (file, cause) in [
        ("log", "log holds no decision"),
        ("none", "cannot read none"),
    ] {
        let outcome = setup.run(&["replay", file]);
        assert_eq!(outcome.code, 1);
        assert!(outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[test]
fn a_document_that_was_not_found_is_no_gain_under_a_narrower_filter_that_reads_the_time() {
    let upstream = Recorder::start(|_| Reply::json(404, "{}"));
    let before = reading(json!({"readFilter": {"due": {"$lt": "@now"}}}));
    let gateway = Setup::usual(&upstream.upstream("restheart"), before.clone()).start();
    let log = ["1", "2"].map(|id| {
        let request = gateway
            .get(format!("/orders/{id}"))
            .header("X-Request-Id", id);
        request.bearer(&user("ann", &["user"])).send().expect(404);
        logged(&gateway, id).to_string()
    });
    assert_eq!(replay(&log.join("\n"), &before, &[]), ["2 unchanged"]);
    let narrower = reading(json!({"readFilter": {"due": {"$lt": "@now"}, "a": 1}}));
    assert_eq!(
        replay(&log.join("\n"), &narrower, &[]),
        [
            r#"loses [read] GET /orders/{id}: may read documents {"due":{"$lt":"@now"},"a":1}, instead of documents {"due":{"$lt":"@now"}} (ann)"#,
            "0 unchanged"
        ]
    );
}

#[test]
fn a_websocket_is_lost_to_any_read_limit() {
    let upstream = Recorder::answering("[]");
    let gateway = Setup::usual(&upstream.upstream("restheart"), reading(json!({}))).start();
    let handshake = [
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("X-Request-Id", "w"),
    ];
    let request = gateway
        .get("/orders")
        .headers(handshake.map(|(name, it)| (name, it.into())));
    request.bearer(&user("ann", &["user"])).send().expect(200);
    let next = reading(json!({"readFilter": {"a": 1}}));
    assert_eq!(
        replay(&logged(&gateway, "w").to_string(), &next, &[])[0],
        "loses [read] GET /orders: is refused with 403: a WebSocket cannot be used when a filter or mask applies (ann)"
    );
}

#[test]
fn the_gate_fails_on_a_gain_or_where_the_log_cannot_rule_one_out() {
    let reading = |predicate: &str, mongo| json!({"acl": [rule("read", 1, &format!("method(GET) and {predicate}"), mongo)]});
    let (own, by_header) = (
        json!({"readFilter": {"owner": "@user._id"}}),
        "exists(%{i,X-Key})",
    );
    let [restricted, open] = [own.clone(), json!({})]
        .map(|it| log_of(&reading("true", it), |it| it, &["ann GET /orders"]));
    let torn = format!("{open}{{\"time\":\n");
    for (log, next, code) in [
        (&restricted, reading("true", own.clone()), 0),
        (&restricted, reading("false", own.clone()), 0),
        (&restricted, reading("true", json!({})), 1),
        (
            &restricted,
            reading("true", json!({"readFilter": {"a": 1}})),
            1,
        ),
        (&restricted, reading(by_header, json!({})), 1),
        (&open, reading(by_header, json!({})), 0),
        (&torn, reading("true", json!({})), 1),
        (&open, reading("nonsense(", json!({})), 2),
    ] {
        let setup = offline("restheart", json!({"acl": []}))
            .file("log", log)
            .file("next.json", next.to_string());
        let args = [
            "replay",
            "log",
            "--policy",
            "next.json",
            "--fail-on",
            "gain",
        ];
        let outcome = setup.run(&args);
        assert_eq!(outcome.code, code, "{next} {outcome:?}");
        assert_eq!(setup.run(&args[..4]).code, i32::from(code == 2));
    }
}

#[test]
fn a_refused_parameter_that_a_rule_now_names_is_not_unchanged() {
    let masked = |clause: &str| {
        let mongo = json!({"projectResponse": {"pin": 0}});
        json!({"acl": [rule("read", 1, &format!("method(GET) and {clause}"), mongo)]})
    };
    let requests = ["ann GET /orders?pin=1234", "ann GET /orders?sort=pin"];
    let log = log_of(&masked("true"), |it| it, &requests);
    assert_eq!(replay(&log, &masked("true"), &[]), ["2 unchanged"]);
    let next = masked("qparams-whitelist(pin, sort)");
    let found = replay(&log, &next, &[]);
    assert!(found[0].starts_with("unsettled [read]"), "{found:?}");
    assert_eq!(found[1..], ["1 unchanged"]);
    let setup = offline("restheart", next.clone())
        .file("log", log)
        .file("next.json", next.to_string());
    let outcome = setup.run(&[
        "replay",
        "log",
        "--policy",
        "next.json",
        "--fail-on",
        "gain",
    ]);
    assert_eq!(outcome.code, 1, "{outcome:?}");
}
