//! `@roles`, other `@words`, and a token's string of roles.

use serde_json::{Value, json};

use super::warned;
use crate::support::admin::Node;
use crate::support::commands::{offline, rule};
use crate::support::{Setup, token, user};

fn with(setting: Option<bool>, key: &'static str) -> impl FnOnce(Setup) -> Setup {
    move |setup| match setting {
        Some(value) => setup.set(key, value),
        None => setup,
    }
}

fn node(setting: Option<bool>, rules: &[Value]) -> Node {
    Node::with(
        json!({"acl": rules}),
        with(setting, "policy.roles_variable"),
    )
}

fn filtered(id: &str, priority: i64, predicate: &str) -> Value {
    rule(id, priority, predicate, json!({"readFilter": {"by": id}}))
}

fn open(id: &str, priority: i64, predicate: &str) -> Value {
    rule(id, priority, predicate, json!({}))
}

#[test]
fn a_ban_on_a_role_holds_unless_the_variable_is_turned_off() {
    let rules = [open("all", 1, "not in(value='banned', array=@roles)")];
    for (setting, banned) in [
        (None, json!(403)),
        (Some(true), json!(403)),
        (Some(false), json!({})),
    ] {
        let node = node(setting, &rules);
        assert_eq!(node.list(&["user", "banned"]), banned, "{setting:?}");
        assert_eq!(node.list(&["user"]), json!({}));
    }
}

#[test]
fn a_grant_by_the_roles_variable_waits_for_the_setting() {
    let rules = [open("staff", 1, "in(value='staff', array=@roles)")];
    let unset = node(None, &rules);
    let refused = unset
        .gateway
        .get("/orders")
        .bearer(&user("ann", &["user", "staff"]));
    assert!(
        refused
            .send()
            .expect(403)
            .text()
            .contains("`roles_variable`")
    );
    unset.gateway.stderr().wait_for("[roles-variable]");

    let set = node(Some(true), &rules);
    assert_eq!(set.list(&["user", "staff"]), json!({}));
    assert_eq!(set.list(&["user"]), 403);
}

#[test]
fn without_the_setting_a_request_gets_the_lesser_of_both_readings() {
    let (is, is_not) = ("in(value=x, array=@roles)", "not in(value=x, array=@roles)");
    let (first, second) = (json!({"by": "first"}), json!({"by": "second"}));
    for (rules, unset, set) in [
        (
            [filtered("first", 1, is), open("second", 2, "true")],
            &first,
            &first,
        ),
        (
            [open("first", 1, is), filtered("second", 2, "true")],
            &second,
            &json!({}),
        ),
        (
            [filtered("first", 1, is_not), open("second", 2, "true")],
            &first,
            &json!({}),
        ),
        (
            [open("first", 1, is_not), filtered("second", 2, "true")],
            &second,
            &second,
        ),
        (
            [filtered("first", 1, is), filtered("second", 2, "true")],
            &json!(403),
            &first,
        ),
    ] {
        assert_eq!(node(None, &rules).list(&["user", "x"]), *unset, "{rules:?}");
        assert_eq!(
            node(Some(true), &rules).list(&["user", "x"]),
            *set,
            "{rules:?}"
        );
    }
}

#[test]
fn filters_take_the_roles_variable_where_it_was_never_text_or_once_it_is_set() {
    let reading = |filter| [rule("own", 1, "true", json!({"readFilter": filter}))];
    let among = reading(json!({"team": {"$in": "@roles"}}));
    assert_eq!(
        node(None, &among).list(&["user"]),
        json!({"team": {"$in": ["user"]}})
    );
    let equal = reading(json!({"teams": "@roles"}));
    assert_eq!(
        node(None, &equal).list(&["user"]),
        json!({"teams": "@roles"})
    );
    let set = node(Some(true), &equal).list(&["user"]);
    assert!(
        [json!(["user"]), json!({"$eq": ["user"]})].contains(&set["teams"]),
        "{set}"
    );
}

#[test]
fn check_warns_of_the_roles_variable_until_it_is_set_either_way() {
    let stamping = rule("r", 1, "true", json!({"mergeRequest": {"teams": "@roles"}}));
    for concerned in [open("r", 1, "in(value=x, array='@roles')"), stamping] {
        for (setting, count) in [(None, 1), (Some(true), 0), (Some(false), 0)] {
            let setup =
                with(setting, "policy.roles_variable")(offline("eve", json!({"acl": [concerned]})));
            assert_eq!(warned(&setup, "roles-variable").len(), count, "{concerned}");
        }
    }
}

#[test]
fn an_unknown_variable_is_undecided_and_leads_to_no_broader_rule() {
    for (predicate, word) in [
        ("not equals(@authenticated, 'false')", "@authenticated"),
        ("not in(value=banned, array=@groups)", "@groups"),
        ("exists(@subscription.plan)", "@subscription.plan"),
    ] {
        let rules = [filtered("first", 1, predicate), open("second", 2, "true")];
        let node = node(None, &rules);
        assert_eq!(node.list(&["user"]), 403, "{predicate}");
        let warning = format!(
            "rule `first` tests `{word}`, which is no known variable, so that test is undecided"
        );
        node.gateway.stderr().wait_for(&warning);
        assert_eq!(
            warned(&offline("eve", json!({"acl": rules})), "unknown-variable"),
            [warning]
        );
    }
}

#[test]
fn text_that_is_surely_meant_as_a_variable_gets_a_warning() {
    let with_filter = |owner| {
        let mut rule = open("r", 1, "true");
        rule["mongo"] = json!({"readFilter": {"owner": {"$ne": owner}}});
        rule
    };
    let warnings = |rule| warned(&offline("eve", json!({"acl": [rule]})), "unknown-variable");
    for (rule, word) in [
        (
            open("r", 1, "not in(value=banned, array='@groups')"),
            "@groups",
        ),
        (with_filter("@username"), "@username"),
    ] {
        let warning =
            format!("rule `r` has `{word}`, which is no known variable, so it is plain text");
        assert_eq!(warnings(rule), [warning]);
    }
    assert_eq!(warnings(with_filter("@ann")), [""; 0]);
}

#[test]
fn quoted_words_and_mail_domains_stay_text() {
    for predicate in [
        "contains(value=@user.email, search=@example.com)",
        "contains(value=@user.email, search='@example')",
        "equals(@user.handle, '@ann')",
        "equals(@user.email, ann@example.com)",
    ] {
        let rules = [open("r", 1, predicate)];
        let node = node(None, &rules);
        let list = |email, handle| {
            node.list_with(&token(
                json!({"roles": ["user"], "email": email, "handle": handle}),
            ))
        };
        assert_eq!(list("ann@example.com", "@ann"), json!({}), "{predicate}");
        assert_eq!(list("bob@other.org", "@bob"), 403, "{predicate}");
        assert_eq!(
            warned(&offline("eve", json!({"acl": rules})), "unknown-variable"),
            [""; 0]
        );
    }
}

#[test]
fn a_string_of_roles_is_split_with_one_warning_until_the_setting_is_given() {
    let rules = ["admin", "printer admin"].map(
        |role| json!({"roles": [role], "predicate": "true", "mongo": {"readFilter": {"as": role}}}),
    );
    for (setting, role, warnings) in [
        (None, "admin", 1),
        (Some(true), "admin", 0),
        (Some(false), "printer admin", 0),
    ] {
        let node = Node::with(json!({"acl": rules}), with(setting, "issuer.split_roles"));
        let list = |sub, roles: Value| node.list_with(&token(json!({"sub": sub, "roles": roles})));
        assert_eq!(list("ann", json!("admin")), json!({"as": "admin"}));
        assert_eq!(
            list("ann", json!(["printer admin"])),
            json!({"as": "printer admin"})
        );
        assert!(!node.gateway.stderr().text().contains("split_roles"));
        for sub in ["ann", "bob"] {
            assert_eq!(list(sub, json!("printer admin")), json!({"as": role}));
        }
        // A later line shows that all the earlier ones have been read.
        node.import(json!({"acl": [open("last", 1, "exists(@last)")]}));
        node.gateway.stderr().wait_for("`@last`");
        let log = node.gateway.stderr().text();
        let lines: Vec<_> = log
            .lines()
            .filter(|line| line.contains("split_roles"))
            .collect();
        assert_eq!(lines.len(), warnings, "{log}");
        assert!(lines.iter().all(|line| !line.contains("printer")));
    }
}
