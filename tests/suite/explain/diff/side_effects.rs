//! Changes that look harmless or narrower, and give more through what else the gateway makes of a rule.

use serde_json::{Value, json};

use super::{lines, on, report};
use crate::support::commands::rule;

fn acl(method: &str, clause: &str, mongo: Value) -> Value {
    let predicate = format!("path-prefix('/t') and method({method}) and {clause}");
    json!({"acl": [rule("only", 1, &predicate, mongo)]})
}

#[track_caller]
fn gains(old: &Value, new: &Value, gain: &str) {
    let report = report(on("restheart"), old, new);
    let gains = lines(&report, "gain");
    assert!(gains.iter().any(|it| it == gain), "{new} {report:#}");
}

#[track_caller]
fn is_harmless(old: &Value, new: &Value) {
    let report = report(on("restheart"), old, new);
    assert_eq!(report["verdict"], "no_gain", "{new} {report:#}");
}

#[test]
fn naming_a_query_parameter_under_a_restriction_is_a_gain() {
    let masked = |clause| acl("GET", clause, json!({"projectResponse": {"pin": 0}}));
    let filter = json!({"z": {"$ne": "@qparams['pin']"}});
    for new in [
        masked("not equals(@qparams['pin'], '0')"),
        masked("qparams-contain(pin)"),
        masked("qparams-whitelist(pin, filter)"),
        acl(
            "GET",
            "true",
            json!({"projectResponse": {"pin": 0}, "readFilter": filter}),
        ),
    ] {
        let gain = "role user can now read /t with these query parameters unchecked: pin";
        gains(&masked("true"), &new, gain);
    }
    is_harmless(&masked("true"), &masked("qparams-whitelist(filter)"));
    is_harmless(&masked("true"), &masked("qparams-blacklist(pin)"));
    is_harmless(
        &acl("GET", "true", json!({})),
        &masked("qparams-contain(pin)"),
    );
}

#[test]
fn admitting_a_list_with_other_values_is_a_gain() {
    let own = json!({"owner": "@user._id"});
    let either = json!({"$or": [{"status": "a"}, {"status": "b"}]});
    let among = json!({"status": {"$in": ["a", "b"]}});
    for (method, narrow, wide, gain) in [
        (
            "PATCH",
            json!({"writeFilter": own, "checkFilter": own}),
            json!({"writeFilter": own}),
            "update /t with values of owner that were refused",
        ),
        (
            "PATCH",
            json!({"checkFilter": either}),
            json!({"checkFilter": among}),
            "update /t with values of status that were refused",
        ),
        (
            "POST",
            json!({"checkFilter": either}),
            json!({"checkFilter": among}),
            "create /t, for documents that were refused",
        ),
    ] {
        let [narrow, wide] = [narrow, wide].map(|it| acl(method, "true", it));
        gains(&narrow, &wide, &format!("role user can now {gain}"));
        is_harmless(&wide, &narrow);
    }
}

fn defaulting(permissions: [(&str, &str, Value); 2]) -> Value {
    let permissions = permissions.map(|(id, role, defaults)| {
        json!({"id": id, "role_Id": role, "collection": "t", "action": "create", "fields": ["n"], "defaultValues": defaults})
    });
    json!({"permissions": permissions})
}

#[test]
fn putting_another_default_first_is_a_gain() {
    let (free, gold) = (json!({"tier": "free"}), json!({"tier": "gold"}));
    for role in ["u", "v"] {
        let named = |id| defaulting([(id, "u", free.clone()), ("b", role, gold.clone())]);
        let report = report(on("restheart"), &named("a"), &named("z"));
        assert_eq!(report["verdict"], "gain", "{report:#}");
        let finding = report["findings"][0].to_string();
        assert!(
            finding.contains("free") && finding.contains("gold"),
            "{finding}"
        );
        is_harmless(&named("a"), &named("aa"));
    }
    let apart = |id| defaulting([(id, "u", free.clone()), ("b", "v", json!({"other": 1}))]);
    is_harmless(&apart("a"), &apart("z"));
}
