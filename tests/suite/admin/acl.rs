//! `/acl`, and with it what all records have in common.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;

#[test]
fn each_change_to_a_rule_acts_on_the_next_request() {
    let (node, ann) = (Node::start(), user("ann", &["user"]));
    for base in ["/acl", "/restheart/acl"] {
        let path = format!("{base}/r");
        assert_eq!(node.fetch(&ann, "/orders"), 403);

        let created = node.write("POST", base, rule("r", "/orders")).expect(201);
        assert_eq!(created.header("location"), Some("/acl/r"));
        assert_eq!(node.read(&path), rule("r", "/orders"));
        assert_eq!(node.fetch(&ann, "/orders"), 200);

        node.write(
            "PATCH",
            &path,
            json!({"mongo.readFilter": {"owner": "@user._id"}}),
        )
        .expect(200);
        assert_eq!(node.fetch(&ann, "/orders"), 200);
        assert_eq!(
            node.upstream.requests().pop().unwrap().query("filter"),
            [r#"{"owner":"ann"}"#]
        );

        node.write("PUT", &path, rule("r", "/notes")).expect(200);
        assert_eq!(node.read(base), json!([rule("r", "/notes")]));
        assert_eq!(
            (node.fetch(&ann, "/orders"), node.fetch(&ann, "/notes")),
            (403, 200)
        );

        node.root("DELETE", &path).send().expect(204);
        assert_eq!(node.fetch(&ann, "/notes"), 403);
        assert_error(
            node.root("GET", &path).send(),
            404,
            "ACL rule not found",
            &[],
        );
    }
}

#[test]
fn patch_sets_and_unsets_but_never_changes_the_id() {
    let node = Node::start();
    node.write("PUT", "/acl/r", rule("r", "/orders"))
        .expect(201);
    let patch = json!({"$set": {"roles": ["staff"]}, "$unset": {"priority": ""}});
    let patched = node.write("PATCH", "/acl/r", patch).expect(200).json();
    assert_eq!(
        patched,
        json!({"_id": "r", "roles": ["staff"], "predicate": "path-prefix('/orders')"})
    );
    for method in ["PATCH", "PUT"] {
        assert_invalid(
            node.write(method, "/acl/r", rule("s", "/")),
            "`_id` cannot be changed",
        );
    }
    assert_error(
        node.write("POST", "/acl", rule("r", "/")),
        409,
        "`acl/r` already exists",
        &[],
    );
    assert_eq!(node.read("/acl"), json!([patched]));
}

#[test]
fn lists_are_paged_filtered_and_sorted() {
    let node = Node::start();
    let rules = [
        ("a", "user", 100),
        ("b", "staff", 9),
        ("c", "user", 20),
        ("d", "staff", 1000),
    ];
    let rules = rules.map(|(id, role, priority)| json!({"_id": id, "roles": [role], "predicate": "true", "priority": priority}));
    node.import(json!({"acl": rules}));
    let list = |params: &[(&str, &str)]| {
        let params = params
            .iter()
            .map(|(name, value)| (*name, value.to_string()));
        node.root("GET", "/acl").params(params).send()
    };
    let ids = |params: &[(&str, &str)]| column(&list(params).expect(200).json(), "_id");
    assert_eq!(ids(&[("page", "2"), ("pagesize", "3")]), json!(["d"]));
    assert_eq!(
        ids(&[("filter", r#"{"roles": "user"}"#)]),
        json!(["a", "c"])
    );
    assert_eq!(
        ids(&[("filter", "{priority: {$lt: 50}}"), ("sort", "-priority")]),
        json!(["c", "b"])
    );
    assert_eq!(
        ids(&[("sort", r#"{"roles": 1, "priority": -1}"#)]),
        json!(["d", "b", "a", "c"])
    );
    assert_eq!(
        list(&[("pagesize", "1")]).header("x-total-count"),
        Some("4")
    );
    assert_invalid(
        list(&[("pagesize", "0")]),
        "`pagesize` must be from 1 to 1000",
    );
    assert_invalid(list(&[("sort", "{a: 2}")]), "`sort`: `a` must be 1 or -1");
    assert_invalid(
        list(&[("filter", "[]")]),
        "`filter`: a filter must be an object",
    );
}

#[test]
fn an_invalid_change_names_its_faults_and_changes_nothing() {
    let node = Node::start();
    node.import(json!({"acl": [rule("r", "/orders")]}));
    let before = (node.read("/export"), node.read("/history"));
    let misspelt = json!({"mongo": {"readFiltr": {}}});
    assert_invalid(
        node.write("PATCH", "/acl/r", misspelt),
        "acl/r: mongo.readFiltr: unknown key `readFiltr` (did you mean `readFilter`?)",
    );
    assert_invalid(
        node.write("POST", "/acl", json!({"_id": "s", "roles": "user"})),
        "acl/s: `predicate` is missing",
    );
    assert_invalid(
        node.write("POST", "/acl", json!([])),
        "the body must be a JSON object",
    );
    let twice = node
        .root("POST", "/acl")
        .json(r#"{"roles":1,"roles":2}"#)
        .send();
    assert_invalid(
        twice,
        "the body is not JSON: duplicate key \"roles\" at byte 11",
    );
    let deep = json!({format!("comment{}", ".a".repeat(40)): (0..40).fold(json!(1), |inner, _| json!([inner]))});
    assert_invalid(
        node.write("PATCH", "/acl/r", deep),
        "acl/r: nested deeper than 64 levels",
    );
    assert_eq!((node.read("/export"), node.read("/history")), before);
    assert_eq!(node.fetch(&user("ann", &["user"]), "/orders"), 200);
}

#[test]
fn rules_from_files_are_shown_and_cannot_be_changed() {
    let node = Node::with_files(
        json!({"acl": [rule("f", "/orders")], "users": [{"_id": "ann", "roles": ["user"]}]}),
    );
    let shown = node.read("/acl/f");
    assert_eq!(shown["_readOnly"], true);
    assert!(shown["_source"].as_str().unwrap().ends_with("policy.json"));
    assert_eq!(node.read("/acl"), json!([shown]));
    assert_eq!(node.read("/users/ann/roles"), json!(["user"]));

    let read_only = |key| format!("`{key}` comes from a policy file, and is read-only here");
    for method in ["PUT", "PATCH", "DELETE"] {
        assert_error(
            node.write(method, "/acl/f", rule("f", "/")),
            409,
            &read_only("acl/f"),
            &[],
        );
    }
    assert_error(
        node.write("POST", "/import", json!({"acl": [rule("f", "/")]})),
        409,
        &read_only("acl/f"),
        &[],
    );
    assert_error(
        node.write("POST", "/users/ann/roles", json!({"roles": []})),
        409,
        &read_only("users/ann"),
        &[],
    );
    assert_eq!(node.read("/export")["acl"], json!([]));
    assert_eq!(node.fetch(&user("ann", &[]), "/orders"), 200);
}

#[test]
fn of_concurrent_edits_with_one_etag_exactly_one_wins() {
    let node = Node::start();
    let created = node.write("POST", "/acl", rule("r", "/orders")).expect(201);
    let etag = created.header("etag").unwrap();
    assert_eq!(node.root("GET", "/acl/r").send().header("etag"), Some(etag));
    let edit = |priority: usize| {
        let request = node.root("PATCH", "/acl/r").header("If-Match", etag);
        request.json(json!({"priority": priority})).send().status
    };
    let statuses = thread::scope(|scope| {
        [0, 1, 2, 3, 4]
            .map(|n| scope.spawn(move || edit(n)))
            .map(|edit| edit.join().unwrap())
    });
    let winner = node.read("/acl/r")["priority"].as_u64().unwrap();
    assert_eq!(
        statuses,
        [0, 1, 2, 3, 4].map(|n| if n == winner { 200 } else { 412 })
    );
    node.root("DELETE", "/acl/r")
        .header("If-Match", etag)
        .send()
        .expect(412);
    node.root("PUT", "/acl/r")
        .header("If-None-Match", "*")
        .json(rule("r", "/"))
        .send()
        .expect(412);
    node.root("DELETE", "/acl/r")
        .header("If-Match", "*")
        .send()
        .expect(204);
}

#[test]
fn every_change_is_recorded_with_who_when_before_and_after() {
    let node = Node::start();
    node.write("POST", "/acl", rule("r", "/a")).expect(201);
    node.admin
        .put("/acl/r")
        .bearer(&user("sam", &["root"]))
        .json(rule("r", "/b"))
        .send()
        .expect(200);
    node.write("PUT", "/groups/ann", json!({"group": "g"}))
        .expect(200);
    node.root("DELETE", "/acl/r").send().expect(204);

    let history = node.read("/history?kind=acl&id=r");
    assert_eq!(column(&history, "revision"), json!([4, 2, 1]));
    assert_eq!(
        column(&column(&history, "actor"), "id"),
        json!(["rita", "sam", "rita"])
    );
    assert_eq!(
        column(&history, "before"),
        json!([rule("r", "/b"), rule("r", "/a"), null])
    );
    assert_eq!(
        column(&history, "after"),
        json!([null, rule("r", "/b"), rule("r", "/a")])
    );
    let time =
        mongodb::bson::DateTime::parse_rfc3339_str(history[0]["time"].as_str().unwrap()).unwrap();
    assert!(time.to_system_time().elapsed().unwrap() < PATIENCE);
    assert_eq!(
        column(&node.read("/history?page=2&pagesize=1"), "id"),
        json!(["ann"])
    );
}

/// Each policy names its number in a user's role, in that role's grant and in a deny. Any mix of two
/// is refused, or sends a filter with two numbers.
#[test]
fn requests_during_a_thousand_swaps_never_see_a_mixed_policy() {
    let policy = |n: u32| {
        let filtered = |mut permission: Value, filter| {
            permission["filter"] = filter;
            permission
        };
        let grant = filtered(allow("/models/orders/*", "read"), json!({"granted": n}));
        let denial = filtered(deny("/models/orders/*", "read"), json!({"denied": n}));
        json!({
            "roles": [
                {"_id": format!("r{n}"), "permissions": [allow("/routes/orders", "get"), grant]},
                {"_id": "all", "scope": "user-default", "permissions": [denial]},
            ],
            "users": [{"_id": "ann", "roles": [format!("r{n}")]}],
        })
    };
    let (node, ann, done) = (Node::start(), user("ann", &[]), AtomicBool::new(false));
    node.import(policy(0));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    assert_eq!(node.fetch(&ann, "/orders"), 200);
                }
            });
        }
        let swaps = scope.spawn(|| {
            for n in 1..=1000 {
                node.write("POST", "/import?replace", policy(n)).expect(200);
                assert_eq!(node.fetch(&ann, &format!("/orders?page={n}")), 200);
            }
        });
        let swapped = swaps.join();
        done.store(true, Ordering::Relaxed);
        swapped.unwrap();
    });
    let requests = node.upstream.requests();
    assert!(requests.len() > 1000);
    for request in requests {
        let filter: Value = request.query("filter")[0].parse().unwrap();
        let n = &filter["$and"][0]["granted"];
        assert_eq!(
            filter,
            json!({"$and": [{"granted": n}, {"$nor": [{"denied": n}]}]})
        );
        assert!(
            request
                .query("page")
                .iter()
                .all(|page| n == page.parse::<u32>().unwrap())
        );
    }
}

#[test]
fn a_list_is_searched_by_words_and_sorted_in_the_order_in_force() {
    let ranked = |id, priority: Value| json!({"_id": id, "roles": ["user"], "predicate": "path('/Orders')", "priority": priority});
    let rules = json!({"acl": [ranked("none", json!(null)), ranked("rule150", 2.into()), ranked("rule15", 1.into())]});
    for (order, in_force) in [
        ("ascending", "rule15 rule150 none"),
        ("descending", "rule150 rule15 none"),
    ] {
        let node = Node::with(json!({"acl": []}), |setup| {
            setup.set("policy.acl_order", order)
        });
        node.import(rules.clone());
        assert_eq!(node.read("/status")["acl_order"], order);
        let list = |name, text| node.root("GET", "/acl").query(name, text).send();
        for (name, text, expected) in [
            ("sort", "$order", in_force),
            ("sort", "priority desc", "rule150 rule15 none"),
            ("sort", "roles, priority ASC", "rule15 rule150 none"),
            ("search", "RULE150", "rule150"),
            ("search", "/orders  rule", "rule15 rule150"),
        ] {
            let ids = column(&list(name, text).expect(200).json(), "_id");
            assert_eq!(ids, Value::from_iter(expected.split(' ')), "{text}");
        }
        assert_invalid(
            list("sort", "priority down"),
            "`sort`: `down` must be `asc` or `desc`",
        );
    }
}
