//! A filter that a backend's syntax cannot say exactly is an error in `check`, and is refused.

use serde_json::{Value, json};

use crate::support::commands::offline;
use crate::support::policies::{allow, deny, filtered, rule, user_role};
use crate::support::shop::{self, ANNS, MISSING, ann, order};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, Setup, oid};

fn beyond_brackets() -> Vec<Value> {
    vec![
        json!({"title": null}),
        json!({"title": {"$in": ["a", null]}}),
        json!({"title": {"$exists": false}}),
        json!({"title": {"$exists": true}}),
        json!({"tags": {"$all": ["a"]}}),
        json!({"tags": {"$size": 0}}),
        json!({"tags": ["a"]}),
        json!({"qty": {"$mod": [2, 1]}}),
        json!({"qty": {"$not": {"$gt": 1}}}),
        json!({"$nor": [{"qty": {"$lte": 1}}]}),
        json!({"$or": [{"owner": "@user._id"}, {"owner": null}]}),
        json!({"items": {"$elemMatch": {"sku": "a"}}}),
        json!({"profile": {"city": "Oslo"}}),
        json!({"profile": {"$gt": {"city": "A"}}}),
        json!({"a[b]": "x"}),
    ]
}

fn one_rule_each(filters: &[Value]) -> Value {
    let rule = |(n, filter)| {
        let mongo = json!({"readFilter": filter, "writeFilter": filter});
        json!({"_id": format!("r{n}"), "roles": [format!("r{n}")], "predicate": "true", "mongo": mongo})
    };
    json!({"acl": Value::from_iter(filters.iter().enumerate().map(rule))})
}

/// The exit code, and the rules of the errors and of the warnings about filters.
fn check(setup: &Setup) -> (i32, Vec<String>, Vec<String>) {
    let outcome = setup.run(&["check", "--json"]);
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    let rules = |key: &str| {
        let found = report[key].as_array().unwrap().iter();
        let found = found.filter(|it| {
            it["code"]
                .as_str()
                .expect(&outcome.stdout)
                .ends_with("-filter")
        });
        Vec::from_iter(found.map(|it| it["rule"].as_str().unwrap().to_owned()))
    };
    (outcome.code, rules("errors"), rules("warnings"))
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn each_is_an_error_and_every_request_under_it_is_refused() {
    let beyond_ejson = vec![
        json!({"customer": {"$gt": oid(1)}}),
        json!({"tags": {"$ne": [oid(1)]}}),
    ];
    for (backend, filters) in [
        (Backend::fresh(Kind::Feathers), beyond_brackets()),
        (
            Backend::variant(Kind::Feathers, "express_bare"),
            beyond_brackets(),
        ),
        (
            Backend::variant(Kind::Express, "plain_brackets").in_brackets(),
            beyond_brackets(),
        ),
        (Backend::fresh(Kind::FastApi), beyond_ejson),
    ] {
        let policy = one_rule_each(&filters);
        let (code, errors, _) = check(&Setup::usual(&backend.upstream(), policy.clone()));
        assert_eq!((code, errors.len()), (1, filters.len()), "{errors:?}");
        let stack = shop::with_policy(backend, policy);
        let before = stack.snapshot();
        for (n, filter) in filters.iter().enumerate() {
            let caller = stack.user("ann", &[&format!("r{n}")]);
            for request in [
                caller.get("orders"),
                caller.get(&order(ANNS)),
                caller.get(&order(MISSING)),
                caller.patch(&order(ANNS), json!({"qty": 8})),
                caller.put(&order(ANNS), json!({"qty": 8})),
                caller.delete(&order(ANNS)),
            ] {
                let answer = request.send();
                assert_eq!(answer.status, 403, "{filter} {answer:?}");
            }
        }
        assert_eq!(stack.snapshot(), before);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_lookup_with_one_is_an_error_and_grants_nothing() {
    let lookup = json!({"_id": "open", "from": "customers", "where": {"status": null}});
    let mongo = json!({"readFilter": {"customer": {"$nin": "@lookup.open"}}});
    let policy = json!({"lookups": [lookup], "acl": [rule("true", mongo)]});
    assert_eq!(check(&offline("feathers", policy.clone())).1, ["open"]);
    let stack = Stack::at_root(Backend::fresh(Kind::Feathers), policy);
    stack.seed("customers", json!([{"_id": oid(8)}]));
    stack.seed("orders", json!([{"customer": oid(8)}]));
    let answer = ann(&stack).get("orders").send();
    assert!(matches!(answer.status, 403 | 503), "{answer:?}");
}

#[test]
fn it_depends_on_the_effect_and_the_dialect() {
    let (over, mine) = (
        json!({"qty": {"$gt": 5}}),
        json!({"owner": {"$in": "@user.roles"}}),
    );
    for (permission, fails) in [
        (
            filtered(allow("/models/orders/*", "read"), json!({"gone": null})),
            true,
        ),
        (
            filtered(deny("/models/orders/*", "read"), over.clone()),
            true,
        ),
        (filtered(allow("/models/orders/*", "read"), over), false),
        (filtered(deny("/models/orders/*", "read"), mine), false),
    ] {
        for dialect in ["feathers", "restify"] {
            let outcome = offline(dialect, user_role([permission.clone()])).run(&["check"]);
            let says_so = outcome.stderr.contains("error: rule")
                && outcome.stderr.contains("brackets in a query");
            let fails = fails && dialect == "feathers";
            assert_eq!(
                (outcome.code, says_so),
                (fails.into(), fails),
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn it_is_a_warning_where_the_rule_can_serve_elsewhere() {
    let policy = one_rule_each(&[json!({"title": null})]);
    let feathers = "[[upstream]]\nurl = 'http://127.0.0.1:9'\ndialect = 'feathers'\n";
    for more in [
        "[[upstream]]\nurl = 'http://127.0.0.1:9'\ndialect = 'eve'\nprefix = '/eve'\nstrip_prefix = true",
        "handlers = [{ path = '/users/login', collection = 'users' }]",
    ] {
        let setup = Setup::usual(&format!("{feathers}{more}"), policy.clone());
        assert_eq!(check(&setup), (0, vec![], vec!["r0".to_owned()]), "{more}");
    }
}
