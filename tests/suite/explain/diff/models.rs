//! Each kind of change, in the model that has it.

use serde_json::{Value, json};

use super::{lines, on, report, widens, widens_on};
use crate::support::commands::rule;

const READ: &str = "path-prefix('/orders') and method(GET)";
const PATCH: &str = "path-prefix('/orders') and method(PATCH)";
const POST: &str = "path('/orders') and method(POST)";
const MORE_DOCUMENTS: &str = "role user can now read /orders, for documents that were refused";

fn acl(predicate: &str, mongo: Value) -> Value {
    json!({"acl": [rule("only", 1, predicate, mongo)]})
}

fn own() -> Value {
    json!({"owner": "@user._id"})
}

fn role(permissions: &[Value]) -> Value {
    json!({"roles": [{"_id": "user", "permissions": permissions}]})
}

fn permission(path: &str, action: &str, allow: bool) -> Value {
    json!({"path": path, "action": action, "allow": allow})
}

#[test]
fn a_wider_filter_is_a_gain() {
    for (narrow, wide) in [
        (own(), json!({})),
        (json!({"a": 1, "owner": "@user._id"}), own()),
        (json!({"a": "x"}), json!({"a": {"$in": ["x", "y"]}})),
        (json!({"a": {"$nin": [1, 2]}}), json!({"a": {"$ne": 1}})),
        (json!({"a": {"$lt": 5}}), json!({"a": {"$lte": 5}})),
        (json!({"a": 7}), json!({"a": {"$gt": 5}})),
        (
            json!({"a": 1}),
            json!({"$or": [{"a": 1}, {"b": {"$exists": true}}]}),
        ),
    ] {
        let [narrow, wide] = [narrow, wide].map(|it| acl(READ, json!({"readFilter": it})));
        widens(narrow, wide, &[MORE_DOCUMENTS]);
    }
}

#[test]
fn dropping_a_branch_is_a_gain_for_a_token_that_lacks_its_claim() {
    let filter = |filter| acl(READ, json!({"readFilter": filter}));
    let old = filter(json!({"$or": [{"a": 1}, {"team": "@user.team"}]}));
    let report = report(on("restheart"), &old, &filter(json!({"a": 1})));
    assert_eq!(lines(&report, "gain"), ["role user can now read /orders"]);
    assert_eq!(report["findings"][0]["sample"]["claims"].get("team"), None);
}

#[test]
fn a_lifted_mask_stamp_check_or_list_of_writable_fields_is_a_gain() {
    for (predicate, mongo, gain) in [
        (
            READ,
            json!({"projectResponse": {"a.pin": 0}}),
            "read /orders, in these fields: a.pin",
        ),
        (
            POST,
            json!({"mergeRequest": own()}),
            "create /orders without the stamp on owner",
        ),
        (
            PATCH,
            json!({"checkFilter": {"paid": false}}),
            "update /orders with values that were refused",
        ),
        (
            PATCH,
            json!({"writableFields": ["note"]}),
            "update /orders, in these fields: all but note",
        ),
    ] {
        widens(
            acl(predicate, mongo),
            acl(predicate, json!({})),
            &[&format!("role user can now {gain}")],
        );
    }
}

#[test]
fn a_stamp_on_a_field_that_the_caller_could_not_write_is_a_gain() {
    let stamp = json!({"level": "admin"});
    for (predicate, mut mongo) in [
        (POST.to_owned(), json!({"writableFields": ["note"]})),
        (
            format!("{POST} and bson-request-blacklist(level)"),
            json!({}),
        ),
    ] {
        let old = acl(&predicate, mongo.clone());
        mongo["mergeRequest"] = stamp.clone();
        let report = report(on("restheart"), &old, &acl(&predicate, mongo));
        assert_eq!(
            lines(&report, "gain"),
            ["role user can now create /orders with a stamp that sets level"]
        );
    }
}

#[test]
fn each_flag_is_a_gain() {
    for (flag, gains) in [
        ("allowBulkPatch", &["bulk update"][..]),
        ("allowBulkDelete", &["bulk delete"]),
        ("allowManagementRequests", &["manage"]),
        ("allowWriteMode", &["create", "update"]),
    ] {
        let gains = Vec::from_iter(
            gains
                .iter()
                .map(|it| format!("role user can now {it} /orders")),
        );
        let [narrow, wide] =
            [false, true].map(|it| acl("path-prefix('/orders')", json!({flag: it})));
        widens(
            narrow,
            wide,
            &Vec::from_iter(gains.iter().map(String::as_str)),
        );
    }
}

#[test]
fn a_dropped_clause_of_a_predicate_is_a_gain() {
    for (base, narrow, wide, action) in [
        (
            READ,
            "equals(@user.team, red)",
            "in(value=@user.team, array={red, blue})",
            "read",
        ),
        (
            READ,
            "equals(%{i,X-Key}, a)",
            "exists(%{i,Other}) or true",
            "read",
        ),
        (
            READ,
            "qparams-whitelist(page)",
            "qparams-whitelist(page, pagesize)",
            "read",
        ),
        (
            READ,
            "path-template('/orders/{id}') and equals(${id}, @user._id)",
            "path-template('/orders/{id}')",
            "read",
        ),
        (
            PATCH,
            "bson-request-whitelist(a)",
            "bson-request-whitelist(a, b)",
            "update",
        ),
        (
            PATCH,
            "bson-request-blacklist(a, b)",
            "bson-request-blacklist(a)",
            "update",
        ),
    ] {
        let [narrow, wide] = [narrow, wide].map(|it| acl(&format!("{base} and ({it})"), json!({})));
        widens(
            narrow,
            wide,
            &[&format!("role user can now {action} /orders")],
        );
    }
}

#[test]
fn a_path_that_only_a_pattern_names_is_found() {
    let new = acl("regex('^/reports/[0-9]+$') and method(GET)", json!({}));
    let report = report(on("restheart"), &json!({"acl": []}), &new);
    assert_eq!(lines(&report, "gain"), ["role user can now read /reports"]);
}

#[test]
fn removing_or_demoting_an_earlier_narrower_rule_is_a_gain() {
    let (strict, open) = (
        |priority| rule("own", priority, READ, json!({"readFilter": own()})),
        rule("all", 2, READ, json!({})),
    );
    for wide in [json!([open]), json!([open, strict(3)])] {
        widens(
            json!({"acl": [strict(1), open]}),
            json!({"acl": wide}),
            &[MORE_DOCUMENTS],
        );
    }
}

fn of_two_roles(staff_priority: i64) -> Value {
    let mut staff = rule("staff", staff_priority, READ, json!({}));
    staff["roles"] = json!(["staff"]);
    json!({"acl": [rule("own", 2, READ, json!({"readFilter": own()})), staff]})
}

#[test]
fn an_order_can_matter_only_to_a_caller_with_two_roles() {
    let gain =
        "roles staff and user together can now read /orders, for documents that were refused";
    widens(of_two_roles(3), of_two_roles(1), &[gain]);
    let descending = on("restheart").set("policy.acl_order", "descending");
    widens_on(descending, of_two_roles(1), of_two_roles(3), &[gain]);
}

#[test]
fn in_resthearts_order_the_token_ranks_the_roles() {
    let setup = || on("restheart").set("policy.acl_order", "restheart");
    assert_eq!(
        report(setup(), &of_two_roles(3), &of_two_roles(1))["findings"],
        json!([])
    );
    let mut without_own = of_two_roles(1);
    without_own["acl"].as_array_mut().unwrap().remove(0);
    let report = report(setup(), &of_two_roles(1), &without_own);
    assert_eq!(
        report["findings"][0]["sample"]["claims"]["roles"],
        json!(["user", "staff"])
    );
    assert_eq!(report["gains"], 1);
}

#[test]
fn a_removed_deny_is_a_gain() {
    let allowed = [
        permission("/routes/orders/*", "get", true),
        permission("/models/orders/*", "read", true),
    ];
    let mut filtered = permission("/models/orders/*", "read", false);
    filtered["filter"] = json!({"secret": true});
    for (deny, gain) in [
        (
            permission("/routes/orders/7", "get", false),
            "role user can now read /orders",
        ),
        (
            permission("/models/orders/pin", "read", false),
            "role user can now read /orders, in these fields: pin",
        ),
        (filtered, MORE_DOCUMENTS),
    ] {
        widens(
            role(&[&allowed[..], &[deny]].concat()),
            role(&allowed),
            &[gain],
        );
    }
}

#[test]
fn a_permission_that_no_request_uses_is_a_gain() {
    for (path, action, gain) in [
        (
            "/capabilities/network",
            "read",
            "read /capabilities/network",
        ),
        ("/roles/user/assign", "write", "write /roles/user/assign"),
        ("/routes/orders", "get", "get /routes/orders"),
        ("/models/users/*", "delete", "delete /models/users"),
    ] {
        widens(
            role(&[]),
            role(&[permission(path, action, true)]),
            &[&format!("role user can now {gain}")],
        );
    }
}

#[test]
fn crud_groups_name_anonymous_and_signed_in_callers() {
    let groups = |groups| json!({"models": {"notes": groups}});
    let gains = [
        "anonymous callers can now read /notes",
        "any signed-in caller can now read /notes, for documents that were refused",
    ];
    widens(
        groups(json!({"owner": "r"})),
        groups(json!({"all": "r"})),
        &gains,
    );
}

#[test]
fn a_collection_permission_with_more_fields_or_another_tenant_is_a_gain() {
    let of = |fields: &[&str], tenant: &str| json!({"role_Id": "user", "collection": "orders", "action": "read", "fields": fields, "tenant_Id": tenant});
    let setup = || on("eve").set("issuer.tenant_claim", "org");
    let narrow = json!({"permissions": [of(&["a"], "acme")]});
    let wide = json!({"permissions": [of(&["a", "b"], "acme")]});
    widens_on(
        setup(),
        narrow.clone(),
        wide,
        &["role user can now read /orders, in these fields: b"],
    );
    let wide = json!({"permissions": [of(&["a"], "acme"), of(&["a"], "bolt")]});
    let report = widens_on(setup(), narrow, wide, &["role user can now read /orders"]);
    assert_eq!(report["findings"][0]["sample"]["claims"]["org"], "bolt");
}

#[test]
fn a_capability_of_a_user_or_a_tool_is_their_gain() {
    for (key, kind) in [("users", "user"), ("tools", "tool")] {
        let holder =
            |path| json!({key: [{"_id": "ann", "capabilities": [{"op": "read", "path": path}]}]});
        widens(
            holder("notes/{self}"),
            holder("notes/{any}"),
            &[&format!("{kind} ann can now read /notes")],
        );
    }
}

#[test]
fn a_route_or_a_handler_is_compared_too() {
    let gain = ["role user can now call /orders"];
    widens_on(
        on("http"),
        acl(POST, json!({})),
        acl("path('/orders')", json!({})),
        &gain,
    );
    let handlers = toml::toml! { all = [{ path = "/orders", collection = "orders" }] };
    let setup = on("restify").set("upstream.handlers", handlers["all"].clone());
    widens_on(setup, json!({"acl": []}), acl(POST, json!({})), &gain);
}

fn with_sue(mut record: Value) -> Value {
    let mut policy = acl(READ, json!({}));
    record["_id"] = "sue".into();
    policy["users"] = json!([record]);
    policy
}

#[test]
fn a_new_or_prolonged_assignment_is_a_gain() {
    let until = |year| {
        with_sue(
            json!({"temporary_roles": [{"role": "user", "until": format!("{year}-01-01T00:00:00Z")}]}),
        )
    };
    let reads = "user sue can now read /orders";
    widens(
        with_sue(json!({})),
        until(2090),
        &["user sue now holds the role user", reads],
    );
    let prolonged = [
        "user sue now keeps the role user after 2090-01-01T00:00:00.000Z",
        reads,
    ];
    widens(until(2090), until(2091), &prolonged);
    widens(
        until(2090),
        with_sue(json!({"roles": ["user"]})),
        &prolonged,
    );
    assert_eq!(
        report(on("restheart"), &with_sue(json!({})), &until(2001))["findings"],
        json!([])
    );
}

#[test]
fn losing_a_role_that_denies_is_a_gain() {
    let policy = |roles: &[&str]| {
        let mut policy = with_sue(json!({"roles": roles}));
        policy["roles"] =
            json!([{"_id": "suspended", "permissions": [permission("/routes/*", "*", false)]}]);
        policy
    };
    let report = report(
        on("restheart"),
        &policy(&["user", "suspended"]),
        &policy(&["user"]),
    );
    assert_eq!(lines(&report, "gain"), ["user sue can now read /orders"]);
}

#[test]
fn a_role_that_everybody_comes_to_hold_is_a_gain() {
    let policy = |scope| json!({"roles": [{"_id": "user", "scope": scope}], "acl": [rule("all", 1, READ, json!({}))]});
    let gains = [
        "any signed-in caller now holds the role user",
        "any signed-in caller can now read /orders",
    ];
    widens(policy("normal"), policy("user-default"), &gains);
}

#[test]
fn a_lifted_revocation_is_a_gain() {
    let gain = "any caller can use revoked tokens of user eve again, or sooner";
    let [lasting, ending] = [json!(null), json!("2090-01-01T00:00:00Z")]
        .map(|until| json!({"revocations": [{"user": "eve", "until": until}]}));
    widens(lasting, ending.clone(), &[gain]);
    widens(ending, json!({"acl": []}), &[gain]);
}
