//! Which ACL rule decides, and what the upstream is then asked.

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::refusal::{Refusal, no_rule, no_token};
use crate::support::{Recorded, Recorder, token, user};

const MISSING: Refusal = Refusal::fixed(
    403,
    "forbidden",
    "the rule for this request needs a value that the token or the request lacks",
);

/// A rule that shows in the upstream's filter when it decides.
fn ranked(id: &str, role: &str, priority: Value) -> Value {
    json!({
        "_id": id, "roles": [role], "predicate": "path('/orders')", "priority": priority,
        "mongo": {"readFilter": {"rule": id}},
    })
}

fn filter(seen: &Recorded) -> Value {
    let [filter] = &seen.query("filter")[..] else {
        panic!("expected one filter in {seen:?}");
    };
    serde_json::from_str(filter).unwrap()
}

#[test]
fn the_first_match_by_priority_over_all_roles_decides() {
    let rules = [
        ranked("unranked", "none", json!(null)),
        ranked("tie-b", "b", json!(50)),
        ranked("tie-a", "a", json!(50)),
        ranked("hundred", "high", json!(100)),
        ranked("nine", "low", json!(9)),
        json!({"roles": ["low", "high"], "predicate": "path('/users')", "priority": 1}),
    ];
    let cases = [
        (&["high", "low"][..], ["nine", "hundred"]),
        (&["low", "a", "high"], ["nine", "hundred"]),
        (&["b", "a"], ["tie-a", "tie-a"]),
        (&["none", "b"], ["tie-b", "tie-b"]),
        (&["none"], ["unranked", "unranked"]),
    ];
    for (index, order) in ["ascending", "descending"].into_iter().enumerate() {
        let upstream = Recorder::answering("[]");
        let proxy = Proxy::adjusted(upstream, "restheart", rules.clone(), |setup| match order {
            "ascending" => setup,
            _ => setup.set("policy.acl_order", order),
        });
        for (roles, winners) in cases {
            let seen = proxy.passes(proxy.get("/orders").bearer(&user("ann", roles)));
            assert_eq!(filter(&seen), json!({"rule": winners[index]}), "{order}");
        }
        proxy.refuses(proxy.get("/orders").bearer(&ann()), no_rule());
    }
}

#[test]
fn unauthenticated_means_callers_with_no_token() {
    let public = json!({"roles": ["$unauthenticated"], "predicate": "path('/menu')"});
    let proxy = Proxy::new("restheart", [public]);
    proxy.passes(proxy.get("/menu"));
    proxy.refuses(proxy.get("/orders"), no_token());
    for roles in [&[][..], &["user"], &["$unauthenticated"]] {
        proxy.refuses(proxy.get("/menu").bearer(&user("ann", roles)), no_rule());
    }
}

#[test]
fn a_rule_whose_variable_is_missing_refuses_and_does_not_fall_through() {
    let by_team = json!({"team": "@user.team"});
    let proxy = Proxy::new(
        "restheart",
        [
            rule("method(GET)", json!({"readFilter": by_team})),
            rule("method(POST)", json!({"mergeRequest": by_team})),
            rule("method(DELETE)", json!({"writeFilter": by_team})),
            rule("true", json!({})),
        ],
    );
    let member = |team| token(json!({"sub": "ann", "roles": ["user"], "team": team}));
    for request in [
        proxy.get("/orders"),
        proxy.post("/orders").json("{}"),
        proxy.delete("/orders/1"),
    ] {
        proxy.passes(request.clone().bearer(&member(json!("red"))));
        for token in [ann(), member(json!(null)), member(json!({"$ne": ""}))] {
            proxy.refuses(request.clone().bearer(&token), MISSING);
        }
    }
}

#[test]
fn a_predicate_that_needs_a_missing_value_is_not_true_even_under_not() {
    let proxy = Proxy::new(
        "restheart",
        [
            rule("path('/a') and not equals(@user.team, red)", json!({})),
            rule("path('/b') and equals(@user.team, %{q,team})", json!({})),
        ],
    );
    let blue = token(json!({"sub": "ann", "roles": ["user"], "team": "blue"}));
    proxy.passes(proxy.get("/a").bearer(&blue));
    proxy.passes(proxy.get("/b?team=blue").bearer(&blue));
    proxy.refuses(proxy.get("/a").bearer(&ann()), no_rule());
    proxy.refuses(proxy.get("/b").bearer(&ann()), no_rule());
}

#[test]
fn every_variable_has_its_value_in_a_stamp() {
    let id = "5485bd62fbad8791660d2658";
    let cases = [
        (json!("@user._id"), json!(id)),
        (json!("%USER"), json!(id)),
        (json!("auth_id"), json!(id)),
        (json!("{self}"), json!(id)),
        (json!("$CURRENT_USER"), json!(id)),
        (json!("$CURRENT_USER.id"), json!(id)),
        (json!({"$oid": "@user._id"}), json!({"$oid": id})),
        (json!("@user.roles"), json!(["user"])),
        (json!("%ROLES"), json!(["user"])),
        (json!("@user.org.level"), json!(3)),
        (json!("$CURRENT_USER.org"), json!({"level": 3})),
        (json!("@request.method"), json!("PATCH")),
        (json!("@request.path"), json!("/shop/orders/7")),
        (json!("@request.remoteIp"), json!("127.0.0.1")),
        (json!("@request.db"), json!("shop")),
        (json!("@request.collection"), json!("orders")),
        (json!("@request._id"), json!("7")),
        (json!("@request.resourceType"), json!("DOCUMENT")),
        (json!("@request.userName"), json!(id)),
        (json!("@request.body"), json!({"item": "tea"})),
        (json!("@request.body.item"), json!("tea")),
        (json!("@qparams['rep']"), json!("s")),
        (json!("@filter"), json!("{'a':1}")),
        (json!("@mongoPermissions.allowBulkPatch"), json!(true)),
    ];
    let stamps: Value = (cases.iter().enumerate())
        .map(|(index, (variable, _))| (format!("v{index}"), variable.clone()))
        .collect();
    let rules = [rule(
        "true",
        json!({"mergeRequest": stamps, "allowBulkPatch": true}),
    )];
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "restheart", rules, |setup| {
        setup.set("upstream.collections", "/{db}/{collection}")
    });
    let token = token(json!({"sub": id, "roles": ["user"], "org": {"level": 3}}));
    let request = proxy.patch("/shop/orders/7?rep=s").bearer(&token);
    let seen = proxy.passes(
        request
            .query("filter", "{'a':1}")
            .json(json!({"item": "tea"})),
    );
    let set = seen.json();
    for (index, (variable, value)) in cases.iter().enumerate() {
        assert_eq!(set[format!("v{index}")], *value, "{variable} in {set}");
    }
}

#[test]
fn time_and_chance_are_fresh_in_each_request() {
    let stamps = json!({
        "now": "@now", "old": "%NOW", "epoch": "@request.epochTimeStamp",
        "text": "@request.dateTime", "code": "@rnd(128)", "user": "@user", "request": "@request",
    });
    let proxy = Proxy::new("restheart", [rule("true", json!({"mergeRequest": stamps}))]);
    let post = || proxy.passes(proxy.post("/a").bearer(&ann()).json("{}"));
    let before = jsonwebtoken::get_current_timestamp();
    let [first, second] = [post().json(), post().json()];

    let millis = first["epoch"].as_u64().unwrap();
    assert!((before..=jsonwebtoken::get_current_timestamp()).contains(&(millis / 1000)));
    assert_eq!(
        [&first["now"], &first["old"]],
        [&json!({"$date": millis}); 2]
    );
    assert_eq!(first["text"], first["request"]["dateTime"]);
    assert_eq!(first["user"]["_id"], "ann");
    let code = first["code"].as_str().unwrap();
    assert!(code.len() == 32 && u128::from_str_radix(code, 16).is_ok());
    assert_ne!(first["code"], second["code"]);
}

#[test]
fn a_callers_text_stays_text_in_the_filter() {
    let own = json!({"readFilter": {"owner": "@user._id"}});
    let proxy = Proxy::new("restheart", [rule("true", own)]);
    for id in [
        r#"a","owner":{"$ne":"b"}"#,
        "a&filter=+%",
        "@user.roles",
        "é\n",
    ] {
        let seen = proxy.passes(proxy.get("/orders").bearer(&user(id, &["user"])));
        assert_eq!(filter(&seen), json!({"owner": id}));
    }
}

#[test]
fn reads_get_the_read_filter_and_changes_the_write_filter() {
    let mongo = json!({"readFilter": {"team": "red"}, "writeFilter": {"owner": "@user._id"}});
    let proxy = Proxy::new("restheart", [rule("true", mongo)]);
    for path in ["/orders", "/orders/_size", "/orders/1"] {
        let request = proxy.get(path).bearer(&ann()).query("filter", "{'a':1}");
        let both = json!({"$and": [{"team": "red"}, {"a": 1}]});
        assert_eq!(filter(&proxy.passes(request)), both);
    }
    let delete = proxy.passes(proxy.delete("/orders/1").bearer(&ann()));
    assert_eq!(filter(&delete), json!({"owner": "ann"}));
    let insert = proxy.passes(proxy.post("/orders").bearer(&ann()).json(json!({"a": 1})));
    assert_eq!(
        (&*insert.target, insert.json()),
        ("/orders", json!({"a": 1}))
    );
}

#[test]
fn bulk_management_and_write_mode_requests_each_need_their_flag() {
    let (management, all) = ("management requests are", "/orders/*?filter=%7Ba:1%7D");
    let write_mode = "choosing a write mode with `wm` is";
    let cases = [
        ("allowManagementRequests", "PUT", "/orders", management),
        ("allowManagementRequests", "DELETE", "/orders", management),
        (
            "allowManagementRequests",
            "PUT",
            "/a/_indexes/i",
            management,
        ),
        ("allowBulkPatch", "PATCH", all, "bulk updates are"),
        ("allowBulkDelete", "DELETE", all, "bulk deletes are"),
        ("allowWriteMode", "PUT", "/orders/1?wm=upsert", write_mode),
        ("allowWriteMode", "POST", "/a?writeMode=insert", write_mode),
    ];
    let mut flags = cases.map(|(flag, ..)| flag).to_vec();
    flags.dedup();
    let rules = (flags.iter())
        .map(|flag| json!({"roles": [flag], "predicate": "true", "mongo": {*flag: true}}));
    let rules: Vec<_> = rules.chain([rule("true", json!({}))]).collect();
    let proxy = Proxy::new("restheart", rules);
    for (flag, method, target, what) in cases {
        for &role in flags.iter().chain(&["user"]) {
            let request = proxy.request(method, target).json("{}");
            let request = request.bearer(&user("ann", &[role]));
            if role == flag {
                assert_eq!(proxy.passes(request).target, target);
            } else {
                proxy.refuses(request, (403, "forbidden", &format!("{what} not allowed")));
            }
        }
    }
}

#[test]
fn predicates_see_the_decoded_path_the_query_and_the_headers() {
    let predicate = "path-template('/users/{id}') and equals(${id}, @user._id) \
        and qparams-blacklist(keys) and equals(%{i,X-Mode}, safe)";
    let proxy = Proxy::new("restheart", [rule(predicate, json!({}))]);
    let get = |target, mode| proxy.get(target).bearer(&ann()).header("X-Mode", mode);
    proxy.passes(get("/users/ann", "safe"));
    proxy.passes(get("/%75sers/%61nn/?page=1", "safe"));
    for request in [
        get("/users/bob", "safe"),
        get("/users/ann?%6Beys=1", "safe"),
        get("/users/ann", "fast"),
        get("/users/ann", "safe").header("X-Mode", "fast"),
        get("/users/ann", "safe").header("Connection", "X-Mode"),
    ] {
        proxy.refuses(request, no_rule());
    }
}

#[test]
fn body_predicates_decide_on_what_is_then_forwarded() {
    let cases = [
        (
            "bson-request-contains(a.b)",
            json!({"a": {"b": 1}}),
            json!({"a": 1}),
        ),
        (
            "bson-request-whitelist(a)",
            json!([{"a": 1}]),
            json!([{"a": 1}, {"b": 1}]),
        ),
        (
            "bson-request-blacklist(a.b)",
            json!({"c": 1}),
            json!({"a.b": 1}),
        ),
        (
            "bson-request-prop-equals(key=a, value=1)",
            json!({"a": 1}),
            json!({"a": "1"}),
        ),
        (
            "bson-request-array-contains(key=a, values=1)",
            json!({"a": [2, 1]}),
            json!({"a": [2]}),
        ),
        (
            "bson-request-array-is-subset(key=a, values=1)",
            json!({"a": [1]}),
            json!({"a": [1, 2]}),
        ),
        (
            "equals(@request.body.a, @user._id)",
            json!({"a": "ann"}),
            json!({"a": "bob"}),
        ),
    ];
    let rules: Vec<_> = (cases.iter().enumerate())
        .map(|(index, (test, ..))| rule(&format!("path('/{index}') and {test}"), json!({})))
        .collect();
    for dialect in ["restheart", "http"] {
        let proxy = Proxy::new(dialect, rules.clone());
        for (index, (_, allowed, refused)) in cases.iter().enumerate() {
            let post = proxy.post(format!("/{index}")).bearer(&ann());
            assert_eq!(proxy.passes(post.clone().json(allowed)).json(), *allowed);
            proxy.refuses(post.json(refused), no_rule());
        }
    }
}

#[test]
fn a_blacklisted_field_is_found_in_operators_escapes_and_forms() {
    let proxy = Proxy::new(
        "restheart",
        [rule("bson-request-blacklist(role)", json!({}))],
    );
    let patch = || proxy.patch("/users/1").bearer(&ann());
    proxy.passes(patch().json(json!({"$set": {"name": "Ann"}})));
    proxy.passes(patch().form(&[("name", "Ann")]));
    for request in [
        patch().json(json!({"$push": {"role": "admin"}})),
        patch().json(json!({"$rename": {"name": "role"}})),
        patch().json(json!([{"$set": {"role": "admin"}}])),
        patch().json(r#"{"r\u006fle": "admin"}"#),
        patch().json("{role: 'admin'}"),
        patch().form(&[("role", "admin")]),
        patch().multipart(&[("role", "admin")], &[]),
    ] {
        proxy.refuses(request, no_rule());
    }
}
