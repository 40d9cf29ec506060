//! What each model's records become.

use serde_json::json;

use super::*;
use crate::policy::{AclFlags, RoleScope};

#[test]
fn an_acl_document_keeps_its_filters_stamps_and_mask() {
    let text = r#"
acl:
- _id: {$oid: 65a000000000000000000001}
  _etag: {$oid: 65a000000000000000000002}
  roles: [user, $unauthenticated]
  predicate: >
    path-prefix('/orders')
    and method(GET)
  priority: {$numberInt: '10'}
  mongo:
    readFilter: {_$or: [{'a::b': '@user._id'}, {team: '@user.team.id'}]}
    writeFilter: null
    mergeRequest: {by: '%USER', meta.at: '@now', n: {$numberLong: '1'}}
    projectResponse: {address.zip: 0}
"#;
    let rules = definitions(text).rules;
    assert_eq!(&*rules[0].id, "65a000000000000000000001");
    assert_eq!(
        describe(&rules[0]),
        r#"user+Anonymous acl Some(10) read-where={"$or":[{"a.b":"ME"},{"team":"CLAIM team.id"}]} read-fields=name,address.city,_owner_id by:="ME" meta.at:="NOW" n:={"$numberLong":"1"}"#
    );
}

#[test]
fn a_cast_in_a_stamp_is_not_taken_for_an_operator() {
    let text =
        "acl: [{roles: a, predicate: 'true', mongo: {mergeRequest: {by: {$oid: '@user._id'}}}}]";
    let stamp = &definitions(text).rules[0].terms.stamps[0].value;
    assert!(stamp.variables().eq([&Variable::UserId]));
}

#[test]
fn acl_yml_has_its_documents_as_text() {
    let rules = definitions(
        r#"
permissions:
- role: user
  predicate: path('/a')
  priority: "5"
  mongo:
    allowBulkPatch: true
    readFilter: '{}'
    writeFilter: >
      { owner: '@user._id' }
"#,
    )
    .rules;
    assert_eq!(
        describe(&rules[0]),
        r#"user acl Some(5) write-where={"owner":"ME"}"#
    );
    let RuleScope::Predicate(entry) = &rules[0].scope else {
        panic!()
    };
    assert_eq!(entry.flags, AclFlags::BULK_PATCH);
    assert_eq!(entry.mongo["writeFilter"], json!({"owner": "@user._id"}));
}

#[test]
fn role_permissions_compile_by_namespace() {
    for (permission, expected) in [
        (
            "path: /routes/bots, action: GET, allow: true",
            &["r route /bots GET"][..],
        ),
        (
            "path: /routes/u/*/p/, action: put, allow: false",
            &["r deny route /u/?/p PUT|PATCH"],
        ),
        (
            "path: /routes/u/auth_id/*, action: '*', allow: true, filter: {}",
            &["r route /u/ME/… ALL"],
        ),
        (
            "path: /models/u/*, action: '*', allow: true, filter: {_id: auth_id}",
            &[r#"r gated u ALL where={"_id":"ME"}"#],
        ),
        (
            "path: /models/u/address.city, action: write, allow: true",
            &["r gated u CREATE|UPDATE fields=address.city"],
        ),
        (
            "path: /models/u/address/*, action: read, allow: true",
            &["r gated u READ fields=address.city,address.zip"],
        ),
        (
            "path: /models/*, action: delete, allow: false",
            &["r deny gated * DELETE"],
        ),
        (
            "path: /capabilities/require/lodash, action: read, allow: true",
            &["r named /capabilities/require/lodash READ"],
        ),
        (
            "path: /roles/r/assign, action: write, allow: true",
            &["r named /roles/r/assign CREATE|UPDATE"],
        ),
        (
            "path: /*, action: '*', allow: true",
            &["r route /… ALL", "r gated * ALL", "r named /… ALL"],
        ),
        ("path: /*, action: get, allow: true", &["r route /… GET"]),
        (
            "path: /*, action: read, allow: true",
            &["r gated * READ", "r named /… READ"],
        ),
    ] {
        assert_eq!(
            rules(&format!(
                "roles: [{{_id: r, permissions: [{{{permission}}}]}}]"
            )),
            expected
        );
    }
}

#[test]
fn every_action_on_one_field_does_not_delete_the_document() {
    let text = "roles: [{_id: r, permissions: [{path: /models/u/name, action: '*', allow: true}]}]";
    assert_eq!(rules(text), ["r gated u READ|CREATE|UPDATE fields=name"]);
}

#[test]
fn crud_creates_stamp_the_owner_and_nothing_else_writes_it() {
    let but_owner = "write-fields=name,address.city,address.zip";
    assert_eq!(
        rules("models: {t: {all: c, owner: RUD, admin: cu, guests: ''}, private: {}, unset: }"),
        [
            format!("Anonymous collection t CREATE {but_owner}"),
            r#"Authenticated collection t CREATE _owner_id:="ME""#.to_owned(),
            format!(
                r#"Authenticated collection t READ|UPDATE|DELETE where={{"_owner_id":"ME"}} {but_owner}"#
            ),
            format!("admin collection t UPDATE {but_owner}"),
            r#"admin collection t CREATE _owner_id:="ME""#.to_owned(),
        ]
    );
}

#[test]
fn a_permission_lists_its_fields_or_has_them_all() {
    for (fields, expected) in [
        ("null", ""),
        ("'*'", ""),
        ("[name, '*']", ""),
        ("[]", " fields="),
        ("[name, address.*]", " fields=name,address.city,address.zip"),
    ] {
        let text = format!(
            "permissions: [{{role_Id: r, collection: c, action: Read, conditions: {{}}, fields: {fields}, createdAt: x}}]"
        );
        assert_eq!(rules(&text), [format!("r collection c READ{expected}")]);
    }
}

#[test]
fn conditions_become_mongodb_filters() {
    for (conditions, expected) in [
        (
            "{a: {$CURRENT_USER: id}, b: $CURRENT_USER, c: $CURRENT_USER.id}",
            json!({"a": "ME", "b": "ME", "c": "ME"}),
        ),
        (
            "{a: {$CURRENT_USER: d.id}, b: {eq: $CURRENT_USER.d.id}}",
            json!({"a": "CLAIM d.id", "b": "CLAIM d.id"}),
        ),
        (
            "{a: {$gt: 1}, b: $USD, c: {lt: $NOW}}",
            json!({"a": {"$gt": 1}, "b": "$USD", "c": {"$lt": "NOW"}}),
        ),
        (
            "{a: {gte: 1, ne: 5}}",
            json!({"$and": [{"a": {"$gte": 1}}, {"a": {"$ne": 5}}]}),
        ),
        (
            "{a: {in: [1]}, b: {notIn: $CURRENT_USER.x}}",
            json!({"a": {"$in": [1]}, "b": {"$nin": ["CLAIM x"]}}),
        ),
        (
            "{a: {between: [1, 2]}, b: {notBetween: [1, 2]}}",
            json!({"a": {"$gte": 1, "$lte": 2}, "b": {"$not": {"$gte": 1, "$lte": 2}}}),
        ),
        (
            "{a: {isNull: true}, b: {isNull: false}, c: {isNotNull: true}}",
            json!({"a": null, "b": {"$ne": null}, "c": {"$ne": null}}),
        ),
        (
            "{OR: [{a: 1}, {AND: [{b: {lte: 2}}]}], NOT: {c: 3}}",
            json!({"$or": [{"a": 1}, {"$and": [{"b": {"$lte": 2}}]}], "$nor": [{"c": 3}]}),
        ),
        (
            "{OR: [{a: 1}], $or: [{b: {eq: 2}}]}",
            json!({"$and": [{"$or": [{"a": 1}]}, {"$or": [{"b": 2}]}]}),
        ),
        (
            r"{a: {iLike: '%a._\%'}}",
            json!({"a": {"$regex": r"^.*a\..%$", "$options": "is"}}),
        ),
        (
            "{a: {startsWith: a+}, b: {endsWith: '@x.org'}}",
            json!({"a": {"$regex": r"^a\+"}, "b": {"$regex": r"@x\.org$"}}),
        ),
    ] {
        let text = format!(
            "permissions: [{{role_Id: r, collection: c, action: read, conditions: {conditions}}}]"
        );
        assert_eq!(
            rules(&text),
            [format!("r collection c READ where={expected}")]
        );
    }
}

#[test]
fn a_tenant_is_filtered_and_stamped_whatever_the_conditions_say() {
    let text = "permissions: [{role_Id: r, collection: c, action: create, tenant_Id: {$numberInt: '7'}, conditions: {tenant_Id: other}}]";
    assert_eq!(
        describe(&load(text, &TENANTS, CapabilityPaths::Exact).unwrap().rules[0]),
        r#"r collection c CREATE where={"$and":[{"tenant_Id":"other"},{"tenant_Id":"TENANT"}]} tenant_Id:="TENANT" tenant=7"#
    );
}

#[test]
fn capabilities_go_to_roles_users_and_tools() {
    let text = "
roles: [{_id: r, capabilities: [{id: a, op: READ, path: 'topics/{any}'}]}]
users: [{_id: ann, capabilities: [{id: a, op: write, path: '/state/{self}/{...}'}]}]
tools: [{_id: bot, capabilities: [{op: create, path: alerts}, {op: modify, path: '{...}'}]}]";
    assert_eq!(
        rules(text),
        [
            "r resource /topics/? READ",
            "user:ann resource /state/ME/… ALL",
            "tool:bot resource /alerts CREATE",
            "tool:bot resource /… UPDATE"
        ]
    );
    let subtree = load(text, &PLAIN, CapabilityPaths::Subtree).unwrap();
    assert_eq!(describe(&subtree.rules[0]), "r resource /topics/?/… READ");
}

#[test]
fn roles_are_named_by_id_or_title_and_groups_need_no_declaration() {
    let Definitions {
        roles,
        users,
        tools,
        ..
    } = definitions(
        "
roles: [{_id: x1, title: user, scope: user-default}, {title: reader}, {_id: same, title: same}]
models: {t: {staff: r}}
users: [{_id: 7, roles: [x1, user, staff], groups: new}]
tools: [{_id: job, runnable: true, roles: reader}]",
    );
    let roles: Vec<_> = roles
        .iter()
        .map(|role| (role.id.as_str(), role.title.as_deref(), role.scope))
        .collect();
    assert_eq!(
        roles,
        [
            ("x1", Some("user"), RoleScope::UserDefault),
            ("reader", None, RoleScope::Normal),
            ("same", None, RoleScope::Normal)
        ]
    );
    assert_eq!(
        (
            users[0].account.id.as_str(),
            Vec::from_iter(users[0].roles.iter().map(|it| &*it.role)).join(" ")
        ),
        ("7", "x1 user staff new".to_owned())
    );
    assert!(
        tools[0].runnable
            && tools[0].roles == [crate::policy::Assignment::lasting("reader".into())]
    );
}
