//! The warnings of `docgate check`. Each policy that warns has a twin that does not.

use serde_json::{Value, json};

use crate::support::commands::{json_of, offline, rule};
use crate::support::policies::allow;
use crate::support::{SECRET, Setup};

#[track_caller]
fn warnings(dialect: &str, policy: Value) -> Vec<String> {
    warnings_of(&offline(dialect, policy))
}

/// Those about the policy. A strict check must fail exactly when there are any.
#[track_caller]
pub fn warnings_of(setup: &Setup) -> Vec<String> {
    let report = json_of(setup, &["check", "--allow", "unlogged-claim"]);
    let strict = setup.run(&["check", "--strict"]);
    assert_eq!(strict.code == 0, report["warnings"] == json!([]));
    let line = |it: &Value| {
        format!(
            "{}: {}",
            it["code"].as_str().unwrap(),
            it["message"].as_str().unwrap()
        )
    };
    report["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

/// `policy(true)` has the mistake, and `policy(false)` has it mended.
#[track_caller]
fn twins(policy: impl Fn(bool) -> Value, expected: &str) {
    assert_eq!(warnings("restheart", policy(true)), [expected]);
    assert_eq!(warnings("restheart", policy(false)), [""; 0]);
}

fn own() -> Value {
    json!({"owner": "@user._id"})
}

#[test]
fn a_rule_behind_a_broader_one_never_wins() {
    twins(
        |wrong| {
            json!({"acl": [
                rule("wide", 10, "path-prefix('/orders')", json!({})),
                rule("narrow", if wrong { 20 } else { 5 }, "path-template('/orders/{id}') and method(GET)", json!({})),
            ]})
        },
        "never-wins: rule `narrow` can never win: every request that it matches goes to `wide` first",
    );
}

#[test]
fn a_rule_wins_as_long_as_one_of_its_roles_gets_to_it() {
    twins(
        |wrong| {
            json!({"acl": [
                rule("reads", 1, "method(GET)", json!({})),
                rule("others", 2, "not method(GET)", json!({})),
                {"_id": "last", "roles": if wrong { vec!["user"] } else { vec!["user", "guest"] }, "predicate": "path('/a')"},
            ]})
        },
        "never-wins: rule `last` can never win: every request that it matches goes to `others` or `reads` first",
    );
}

#[test]
fn a_predicate_that_contradicts_itself_never_wins() {
    twins(
        |wrong| {
            let predicate = format!("path('/a') {} path('/b')", if wrong { "and" } else { "or" });
            json!({"acl": [rule("both", 1, &predicate, json!({}))]})
        },
        "never-wins: rule `both` can never win: no request satisfies its predicate",
    );
}

#[test]
fn an_allow_under_a_deny_never_wins() {
    twins(
        |wrong| {
            json!({"roles": [{"_id": "r", "permissions": [
                allow("/routes/bots/7", "get"),
                {"path": "/routes/bots/*", "action": if wrong { "*" } else { "delete" }, "allow": false},
            ]}]})
        },
        "never-wins: rule `roles/r/permissions/1` can never win: `roles/r/permissions/2` denies all that it allows",
    );
}

#[test]
fn equal_priorities_warn_only_where_they_overlap() {
    twins(
        |wrong| {
            json!({"acl": [
                rule("a", 5, "path-prefix('/orders') and method(GET)", json!({})),
                rule("b", 5, if wrong { "path('/orders')" } else { "path('/orders') and method(POST)" }, json!({})),
            ]})
        },
        "priority-tie: rule `b` overlaps `a`, as on GET /orders, and both have priority 5; `a` wins only because its id sorts first",
    );
}

#[test]
fn a_default_role_cancels_the_filter_of_another() {
    twins(
        |wrong| {
            json!({"roles": [
                {"_id": "all", "scope": "user-default", "permissions": [
                    allow("/routes/users/*", "get"),
                    allow(if wrong { "/models/users/*" } else { "/models/users/name" }, "read"),
                ]},
                {"_id": "player", "permissions": [
                    {"path": "/models/users/*", "action": "read", "allow": true, "filter": {"_id": "auth_id"}},
                ]},
            ]})
        },
        "cancelled-limit: rule `roles/player/permissions/1` has a read filter that `roles/all/permissions/2` cancels: it gives the same callers GET /users without it",
    );
}

#[test]
fn a_grant_of_another_model_cancels_a_mask() {
    twins(
        |wrong| {
            json!({
                "acl": [rule("masked", 1, "path-prefix('/orders') and method(GET)", json!({"projectResponse": {"notes": 0}}))],
                "models": {"orders": {if wrong { "all" } else { "staff" }: "r"}},
            })
        },
        "cancelled-limit: rule `masked` has a field mask that `models/orders/all` cancels: it gives the same callers GET /orders without it",
    );
}

#[test]
fn a_filtered_list_is_cancelled_by_open_documents() {
    twins(
        |wrong| {
            let listing = if wrong {
                "path('/orders')"
            } else {
                "path-prefix('/orders')"
            };
            json!({"acl": [
                rule("own", 1, &format!("{listing} and method(GET)"), json!({"readFilter": own()})),
                rule("rest", 2, "method(GET)", json!({})),
            ]})
        },
        "cancelled-limit: rule `own` has a read filter that `rest` cancels: it gives the same callers GET /orders/{any} without it",
    );
}

#[test]
fn owner_letters_are_cancelled_only_if_others_may_write_too() {
    twins(
        |wrong| json!({"models": {"posts": {"owner": if wrong { "u" } else { "crud" }, "user": if wrong { "ru" } else { "r" }}}}),
        "cancelled-limit: rule `models/posts/owner` has a write filter that `models/posts/user` cancels: it gives the same callers PATCH /posts/{any} without it",
    );
}

#[test]
fn a_read_filter_on_the_owner_wants_a_write_filter() {
    twins(
        |wrong| {
            let mongo = json!({"readFilter": own(), "writeFilter": (!wrong).then(own), "mergeRequest": own()});
            json!({"acl": [rule("own", 1, "path-prefix('/orders')", mongo)]})
        },
        "unfiltered-writes: rule `own` lets callers read only their own documents, but `own` lets them change anyone's, as with PATCH /orders/{any}",
    );
    twins(
        |wrong| {
            json!({"permissions": [
                {"id": "r", "role_Id": "user", "collection": "orders", "action": "read", "conditions": {"dept": "$CURRENT_USER.dept"}},
                {"id": "d", "role_Id": if wrong { "user" } else { "staff" }, "collection": "orders", "action": "delete"},
            ]})
        },
        "unfiltered-writes: rule `permissions/r` lets callers read only their own documents, but `permissions/d` lets them change anyone's, as with DELETE /orders/{any}",
    );
}

#[test]
fn anonymous_writes_are_found_in_every_model() {
    let finding = |rule, request| {
        format!(
            "anonymous-write: rule `{rule}` lets callers with no token write, as with {request}"
        )
    };
    twins(
        |wrong| {
            let predicate = if wrong {
                "path-prefix('/posts')"
            } else {
                "path-prefix('/posts') and method(GET)"
            };
            json!({"acl": [{"_id": "open", "roles": ["$unauthenticated"], "predicate": predicate}]})
        },
        &finding("open", "POST /posts"),
    );
    twins(
        |wrong| json!({"models": {"posts": {"all": if wrong { "cr" } else { "r" }}}}),
        &finding("models/posts/all", "POST /posts"),
    );
    twins(
        |wrong| {
            json!({"roles": [{"_id": "guest", "scope": "anonymous", "permissions": [
                allow("/routes/posts/*", if wrong { "*" } else { "get" }),
                allow("/models/posts/*", "*"),
            ]}]})
        },
        &finding("roles/guest/permissions/2", "POST /posts"),
    );
    twins(
        |wrong| {
            json!({"roles": [{"_id": "guest", "scope": if wrong { "anonymous" } else { "user-default" },
            "capabilities": [{"id": "c", "op": "delete", "path": "posts/{any}"}]}]})
        },
        &finding("roles/guest/capabilities/c", "DELETE /posts/{any}"),
    );
}

#[test]
fn a_filter_is_unenforceable_on_plain_http() {
    let filtered = |path| {
        let predicate = format!("path-prefix('{path}') and method(GET)");
        json!({"acl": [rule("own", 1, &predicate, json!({"readFilter": own()}))]})
    };
    assert_eq!(
        warnings("http", filtered("/orders")),
        [
            "unenforceable-filter: rule `own` has a filter, which dialect `http` cannot enforce; under / such requests are refused"
        ]
    );
    assert_eq!(
        warnings("restheart", filtered("/orders/_aggrs/totals")),
        [""; 0]
    );
}

#[test]
fn an_including_projection_should_say_what_becomes_of_the_id() {
    let showing = |fields| json!({"acl": [rule("few", 1, "method(GET)", json!({"projectResponse": fields}))]});
    twins(
        |wrong| {
            showing(if wrong {
                json!({"name": 1})
            } else {
                json!({"name": 1, "_id": 1})
            })
        },
        "projection-without-id: rule `few` lists the fields to show, and `_id` is not among them; unlike in MongoDB, it is hidden",
    );
    assert_eq!(
        warnings("eve", showing(json!({"name": 1, "_id": 0}))),
        [""; 0]
    );
}

#[test]
fn equal_ids_of_two_issuers_own_the_same_documents() {
    let policy = json!({"acl": [rule("own", 1, "method(GET)", json!({"readFilter": own()}))]});
    let codes = |[first, second]: [Option<&str>; 2]| {
        let prefixed = |setup: Setup, prefix: Option<&str>| match prefix {
            Some(prefix) => setup.set("issuer.id_prefix", prefix),
            None => setup,
        };
        let setup = prefixed(offline("restheart", policy.clone()), first).append(&format!(
            "[[issuer]]\nissuer = 'partner'\naudience = 'api'\nsecret = '{SECRET}'"
        ));
        let report = json_of(&prefixed(setup, second), &["check"]);
        let warnings = report["warnings"].as_array().unwrap().iter();
        warnings.map(|it| it["code"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(codes([None, None]), ["shared-ids"]);
    assert_eq!(codes([Some(""), None]), ["shared-ids"]);
    assert_eq!(codes([None, Some("partner:")]), [""; 0]);
    assert_eq!(codes([Some(""), Some("")]), [""; 0]);
}

#[test]
fn a_filter_on_whose_a_document_is_wants_a_stamp() {
    let expected = |rule, creator| {
        format!(
            "unfiltered-creates: rule `{rule}` filters by `org`, but `{creator}` lets the same callers insert a document with any `org`, as with POST /tasks"
        )
    };
    for org in [json!({"org": "@user.org"}), json!({"org": "acme"})] {
        twins(
            |wrong| {
                let stamp = if wrong {
                    json!({"by": "@user.email"})
                } else {
                    org.clone()
                };
                let mongo = json!({"readFilter": org, "writeFilter": org, "mergeRequest": stamp});
                json!({"acl": [rule("tasks", 1, "path-prefix('/tasks')", mongo)]})
            },
            &expected("tasks", "tasks"),
        );
    }
    twins(
        |wrong| {
            let either =
                json!({"$or": [{"org": "@user.org"}, {"guests": "@user._id"}], "open": true});
            let pin = if wrong {
                "true"
            } else {
                "bson-request-prop-equals(key=org, value=@user.org) or bson-request-whitelist(title)"
            };
            json!({"acl": [
                rule("read", 1, "path-prefix('/tasks') and method(GET)", json!({"readFilter": either})),
                rule("add", 2, &format!("path('/tasks') and method(POST) and ({pin})"), json!({})),
            ]})
        },
        &expected("read", "add"),
    );
    for test in [
        "bson-request-blacklist(pin)",
        "(method(GET) or bson-request-whitelist(org, title))",
        "equals(@user.plan, 'pro') and not equals(@user.state, 'banned')",
        "in(value=staff, array=@user.groups) and exists(@user.email)",
    ] {
        twins(
            |wrong| {
                let own = json!({"org": "@user.org"});
                let stamp = if wrong { json!({}) } else { own.clone() };
                let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": stamp});
                json!({"acl": [rule("tasks", 1, &format!("path-prefix('/tasks') and {test}"), mongo)]})
            },
            &expected("tasks", "tasks"),
        );
    }
    let own = json!({"metadata.org": "@user.org"});
    let mongo =
        json!({"readFilter": own, "writeFilter": own, "mergeRequest": {"org": "@user.org"}});
    let files = json!({"acl": [rule("files", 1, "path-prefix('/f.files')", mongo)]});
    assert_eq!(warnings("restheart", files), [""; 0]);
    twins(
        |wrong| {
            let own = json!({"org": "$CURRENT_USER.org"});
            json!({"permissions": [
                {"id": "r", "role_Id": "user", "collection": "tasks", "action": "read", "conditions": own},
                {"id": "c", "role_Id": "user", "collection": "tasks", "action": "create", "conditions": (!wrong).then_some(&own)},
            ]})
        },
        &expected("permissions/r", "permissions/c"),
    );
}

#[test]
fn a_capability_on_a_whole_collection_can_drop_it_on_restheart() {
    let holding = |kind: &str, op, path| json!({kind: [{"_id": "a", "capabilities": [{"id": "c", "op": op, "path": path}]}]});
    for (kind, op) in [("roles", "write"), ("users", "delete"), ("tools", "write")] {
        twins(
            |wrong| {
                holding(
                    kind,
                    op,
                    if wrong {
                        "orders/{...}"
                    } else {
                        "orders/{any}"
                    },
                )
            },
            &format!(
                "collection-drop: rule `{kind}/a/capabilities/c` also allows management requests, such as DELETE /orders, which drops all that is there"
            ),
        );
    }
    assert_eq!(
        warnings("eve", holding("roles", "write", "orders/{...}")),
        [""; 0]
    );
    assert_eq!(
        warnings("restheart", holding("roles", "read", "orders/{...}")),
        [""; 0]
    );
}

#[test]
fn a_permissions_tenant_is_no_wildcard_or_variable() {
    let of = |tenant| {
        let permission = json!({"id": "p", "role_Id": "user", "collection": "orders", "action": "read", "tenant_Id": tenant});
        warnings_of(
            &offline("eve", json!({"permissions": [permission]})).set("issuer.tenant_claim", "org"),
        )
    };
    for tenant in ["*", "$CURRENT_TENANT"] {
        assert_eq!(
            of(tenant),
            [format!(
                "literal-tenant: rule `permissions/p` has `tenant_Id: {tenant}`, which is no wildcard or variable; it serves only a tenant of that very name"
            )]
        );
    }
    assert_eq!(of("acme"), [""; 0]);
}

#[test]
fn an_issuer_wants_an_audience_of_its_own() {
    let setup = |audience: &str| {
        Setup::new(&format!(
            "[[upstream]]\nurl = 'http://127.0.0.1:9'\ndialect = 'eve'\n\n\
             [[issuer]]\nissuer = 'https://id.test'\nsecret = '{SECRET}'\n{audience}"
        ))
    };
    for (audience, code) in [
        ("", "no-audience"),
        ("audience = ['api', 'account']", "shared-audience"),
    ] {
        let setup = setup(audience);
        let warning = &json_of(&setup, &["check"])["warnings"][0];
        let found = ["code", "rule", "file", "line"].map(|key| &warning[key]);
        assert_eq!(
            json!(found),
            json!([code, "https://id.test", "gateway.toml", 5])
        );
        assert_eq!(warnings_of(&setup).len(), 1);
        let allowed = format!("{code}:https://id.test");
        assert_eq!(
            setup.run(&["check", "--strict", "--allow", &allowed]).code,
            0
        );
    }
    assert_eq!(warnings_of(&setup("audience = 'api'")), [""; 0]);
}

#[test]
fn a_store_in_a_database_that_restheart_may_serve_is_pointed_out() {
    let setup = |dialect: &str, base: &str, collections: &str, database: &str| {
        offline(dialect, json!({"acl": []}))
            .set("upstream.url", format!("http://127.0.0.1:9{base}"))
            .set("upstream.collections", collections)
            .set("store.url", format!("mongodb://127.0.0.1:9/{database}"))
    };
    let is_warned = |setup: Setup| {
        let report = json_of(&setup, &["check"]);
        let mut warnings = report["warnings"].as_array().unwrap().iter();
        warnings.any(|it| it["code"] == "served-store")
    };
    for (dialect, base, collections, database, is_served) in [
        ("restheart", "", "/{collection}", "restheart", true),
        ("restheart", "", "/{db}/{collection}", "rules", true),
        ("restheart", "", "/shop/{collection}", "shop", true),
        ("restheart", "/shop", "/{collection}", "shop", true),
        ("restheart", "", "/{collection}", "rules", false),
        ("restheart", "", "/shop/{collection}", "restheart", false),
        ("restheart", "/shop", "/{collection}", "restheart", false),
        ("eve", "", "/{db}/{collection}", "restheart", false),
    ] {
        let own = || setup(dialect, base, collections, database);
        let shared = own().set("store.acl_collection", "acl");
        assert_eq!(
            is_warned(shared),
            is_served,
            "{base}{collections} {database}"
        );
        assert!(!is_warned(own()));
    }
    let served =
        setup("restheart", "", "/{collection}", "restheart").set("store.acl_collection", "acl");
    let strict = served.run(&["check", "--strict"]);
    assert_eq!(strict.code, 1);
    assert!(
        strict
            .stderr
            .contains("sets the policy\n  [served-store]\n"),
        "{}",
        strict.stderr
    );
    assert_eq!(
        served
            .run(&["check", "--strict", "--allow", "served-store"])
            .code,
        0
    );
}

#[test]
fn a_no_break_space_in_a_role_is_pointed_out() {
    twins(
        |wrong| {
            let role = if wrong { "a\u{a0}b" } else { "a b" };
            json!({"acl": [{"_id": "r", "roles": [role], "predicate": "true"}]})
        },
        "no-break-space: rule `r` is for the role `a\u{a0}b`, whose name has a no-break space in it",
    );
}

#[test]
fn a_claim_that_the_log_omits_is_named_once_and_fails_no_strict_check() {
    let reading = |name: &str, claims: Value| {
        rule(
            name,
            1,
            &format!("path-prefix('/{name}') and method(GET)"),
            json!({"readFilter": claims}),
        )
    };
    let policy = json!({"acl": [
        reading("a", json!({"team": "@user.team.id", "owner": "@user._id"})),
        reading("b", json!({"team": "@user.team.id", "site": "@user.site"})),
    ]});
    let messages = |setup: Setup| {
        let report = json_of(&setup, &["check", "--strict"]);
        let warnings = report["warnings"].as_array().unwrap().iter();
        Vec::from_iter(warnings.map(|it| {
            it["message"]
                .as_str()
                .unwrap()
                .split(',')
                .next()
                .unwrap()
                .to_owned()
        }))
    };
    let setup = || offline("restheart", policy.clone());
    assert_eq!(
        messages(setup()),
        [
            "rule `a` reads the token's `team`",
            "rule `b` reads the token's `site`"
        ]
    );
    assert_eq!(
        messages(setup().set("log.claims", vec!["team", "site"])),
        [""; 0]
    );
    assert_eq!(messages(setup().set("log.decisions", "off")), [""; 0]);
}
