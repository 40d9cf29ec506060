//! Records that must not load. In each case, `^` marks where the problem has to point.

use super::*;

#[track_caller]
fn refused_in(deployment: &Deployment, marked: &str, expected: &str) {
    let (before, after) = marked.split_once('^').unwrap();
    let problems = load(
        &format!("{before}{after}"),
        deployment,
        CapabilityPaths::Exact,
    )
    .unwrap_err();
    let lines: Vec<_> = problems.iter().map(ToString::to_string).collect();
    let start = format!("p:1:{}: {expected}", before.len() + 1);
    assert!(
        lines.len() == 1 && lines[0].starts_with(&start),
        "{marked}\n{lines:#?}\nexpected {start}"
    );
}

/// Puts each case where `template` has `…`.
#[track_caller]
fn refused(template: &str, cases: &[(&str, &str)]) {
    for (case, expected) in cases {
        refused_in(&PLAIN, &template.replace('…', case), expected);
    }
}

#[test]
fn a_broken_acl_document_is_refused() {
    refused(
        "acl: […]",
        &[
            ("^{roles: a}", "`predicate` is missing"),
            (
                "{roles: a, ^predicat: 'true'}",
                "unknown key `predicat` (did you mean `predicate`?)",
            ),
            (
                "{roles: a, predicate: 'true and ^path-prefx(/a)'}",
                "unknown predicate `path-prefx` (did you mean `path-prefix`?)",
            ),
            (
                "{roles: ^'a, b', predicate: 'true'}",
                "`a, b` could be one role or several",
            ),
            ("{roles: ^[], predicate: 'true'}", "the rule is for no role"),
            (
                "{roles: [^$anonymous], predicate: 'true'}",
                "`$anonymous` cannot name a role",
            ),
            (
                "{roles: [^'a '], predicate: 'true'}",
                "an item of `roles` has space around it",
            ),
            (
                "{roles: a, role: ^b, predicate: 'true'}",
                "the rule has both `role` and `roles`",
            ),
            (
                "{roles: a, predicate: 'true', priority: ^1.5}",
                "`priority` must be a whole number",
            ),
            (
                "{_id: x, roles: a, predicate: 'true'}, {_id: ^x, roles: a, predicate: 'true'}",
                "duplicate ACL rule `x` (it is also at acl[0]._id of p)",
            ),
        ],
    );
    refused(
        "acl: [{roles: a, predicate: 'true', mongo: {…}}]",
        &[
            (
                "^readFiltr: {}",
                "unknown key `readFiltr` (did you mean `readFilter`?)",
            ),
            (
                "readFilter: ^[]",
                "`readFilter` must be an object, not a list",
            ),
            (
                "readFilter: '{a: ^}'",
                "the text is not JSON: expected a value",
            ),
            (
                "readFilter: {a: '^@usr._id'}",
                "unknown variable `@usr._id`: did you mean `@user._id`?",
            ),
            ("readFilter: {a: {^$inn: []}}", "unknown operator `$inn`"),
            ("readFilter: '{a: {^$inn: []}}'", "unknown operator `$inn`"),
            (
                "^readFilter: {a.b: 1, 'a::b': 2}",
                "the key `a.b` is there twice, once escaped",
            ),
            (
                "mergeRequest: {^$unset: {a: 1}}",
                "`$unset` has no meaning in `mergeRequest`",
            ),
            (
                "mergeRequest: {a: [{^$inc: 1}]}",
                "`$inc` has no meaning in `mergeRequest`",
            ),
            (
                "mergeRequest: {a: 1, ^a.b: 2}",
                "`a.b` and `a` set the same field",
            ),
            (
                "projectResponse: {^a: 1, b: 0}",
                "a projection cannot both include `a` and exclude `b`",
            ),
            (
                "allowBulkPatch: ^yes",
                "`allowBulkPatch` must be true or false",
            ),
        ],
    );
}

#[test]
fn an_operator_that_the_gateway_lacks_is_refused_where_it_would_need_it() {
    let text = "acl: [{roles: a, predicate: 'true', mongo: {readFilter: {^$expr: true}}}]";
    assert_eq!(
        rules(&text.replace('^', "")),
        [r#"a acl None read-where={"$expr":true}"#]
    );
    let lacking = "the gateway cannot evaluate this `$expr`";
    refused_in(
        &Deployment {
            needs_matcher: true,
            ..PLAIN
        },
        text,
        lacking,
    );
    refused_in(
        &PLAIN,
        "permissions: [{role_Id: r, collection: c, action: read, conditions: {^$expr: true}}]",
        lacking,
    );
}

#[test]
fn a_broken_role_permission_is_refused() {
    refused(
        "roles: [{_id: r, permissions: [{allow: false, action: '*', path: …}]}]",
        &[
            (
                "/^route/a",
                "unknown namespace `route` (did you mean `routes`?)",
            ),
            ("/routes/^a*", "unknown wildcard `a*`"),
            ("/routes/a/^:id", "unknown wildcard `:id`"),
            ("'/routes/a/^{self}'", "unknown wildcard `{self}`"),
            ("/routes/a/^authId", "unknown wildcard `authId`"),
            ("/routes/a/^../b", "no request has the segment `..`"),
            ("/routes/^a%20b", "`a%20b` is percent-encoded"),
            (
                "^/models/users",
                "the path does not name a collection and a field",
            ),
            (
                "^/models/users/a/b",
                "the path does not name a collection and a field",
            ),
            (
                "/models/users/^auth_id",
                "`auth_id` is neither a collection nor a field",
            ),
            (
                "/models/users/^pass*",
                "`pass*` is not one field's name or dotted path",
            ),
            ("^/roles/nobody/assign", "unknown role `nobody`"),
            (
                "/routes/a, ^filter: {a: 1}",
                "only a `/models/` permission can have a filter",
            ),
            (
                "/*, ^filter: {a: 1}",
                "only a `/models/` permission can have a filter",
            ),
            (
                "/models/a/*, filter: {a: ^authid}",
                "unknown variable `authid`: did you mean `auth_id`?",
            ),
            (
                "/models/a/*, filter: {a: '^@request.body.a'}",
                "`@request.body.a` works only in ACL rules",
            ),
        ],
    );
    refused(
        "roles: [{_id: r, permissions: […]}]",
        &[
            ("^{path: /routes/a, action: get}", "`allow` is missing"),
            (
                "{path: /routes/a, action: ^read, allow: true}",
                "unknown route action `read`",
            ),
            (
                "{path: /models/a/*, action: ^wirte, allow: true}",
                "unknown model action `wirte` (did you mean `write`?)",
            ),
            (
                "{path: /models/a/b, action: ^delete, allow: true}",
                "`delete` is about whole documents",
            ),
        ],
    );
}

#[test]
fn broken_crud_groups_are_refused() {
    refused(
        "models: {…}",
        &[
            ("t: {user: cr^w}", "unknown letter `w`"),
            ("t: {user: ^true}", "`user` must be text, not a boolean"),
            (
                "t: {^Owner: r}",
                "`Owner` cannot name a group (did you mean `owner`?)",
            ),
            ("^/t: {user: r}", "`/t` cannot name a collection"),
        ],
    );
}

#[test]
fn a_broken_collection_permission_is_refused() {
    refused(
        "permissions: [{role_Id: r, collection: c, action: read, …}]",
        &[
            (
                "^condition: {}",
                "unknown key `condition` (did you mean `conditions`?)",
            ),
            (
                "fields: [^'a,b']",
                "`a,b` is not one field's name or dotted path",
            ),
            (
                "conditions: {a: {^notin: []}}",
                "unknown operator `notin` (did you mean `notIn`?)",
            ),
            (
                "conditions: {^or: []}",
                "unknown operator `or` (did you mean `OR`?)",
            ),
            (
                "conditions: {a: {^between: [1]}}",
                "`between` takes a list of two values",
            ),
            (
                "conditions: {a: {like: ^$CURRENT_USER.x}}",
                "a variable cannot be a text pattern",
            ),
            (
                "conditions: {a: ^$CURENT_USER.id}",
                "unknown variable `$CURENT_USER.id`",
            ),
            (
                "conditions: {a: {^$CURRENT_USER: 1}}",
                "`$CURRENT_USER` stands alone in its object",
            ),
            ("tenant_Id: ^acme", "no caller has a tenant"),
        ],
    );
    refused_in(
        &TENANTS,
        "permissions: [^{role_Id: r, collection: c, action: read}]",
        "`tenant_Id` is missing",
    );
}

#[test]
fn a_broken_capability_is_refused() {
    refused(
        "roles: [{_id: r, capabilities: […]}]",
        &[
            (
                "{op: ^update, path: a}",
                "unknown op `update` (expected one of `read`, `create`, `modify`, `delete`, `write`)",
            ),
            ("{op: read, path: 'a/^{all}'}", "unknown wildcard `{all}`"),
            ("{op: read, path: a/^*}", "unknown wildcard `*`"),
            (
                "{op: read, path: 'a/^{...}/b'}",
                "`{...}` can only end a path",
            ),
            (
                "{id: x, op: read, path: a}, {id: ^x, op: read, path: b}",
                "duplicate capability `x`",
            ),
        ],
    );
}

#[test]
fn names_must_be_unique_and_references_must_resolve() {
    refused(
        "{…}",
        &[
            (
                "roles: [{_id: a}, {_id: b, title: ^a}]",
                "duplicate role `a`",
            ),
            (
                "roles: [{_id: a, scope: ^user_default}]",
                "unknown scope `user_default` (did you mean `user-default`?)",
            ),
            (
                "users: [{_id: a}], tools: [{_id: ^a}]",
                "duplicate user or tool `a`",
            ),
            (
                "roles: [{_id: editor}], users: [{_id: a, roles: [^editr]}]",
                "unknown role `editr` (did you mean `editor`?)",
            ),
            (
                "roles: [{_id: editor}], permissions: [{role_Id: ^editr, collection: c, action: read}]",
                "unknown role `editr` (did you mean `editor`?)",
            ),
            (
                "roles: [{_id: r}], tools: [{_id: a, ^roles: [r]}]",
                "only a runnable can hold roles",
            ),
        ],
    );
}

#[test]
fn with_several_issuers_an_account_names_its_own() {
    let two = Deployment {
        issuers: Some(vec!["a", "b"]),
        ..PLAIN
    };
    refused_in(&two, "users: [^{_id: ann}]", "`issuer` is missing");
    refused_in(
        &two,
        "users: [{_id: ann, issuer: ^c}]",
        "unknown issuer `c`",
    );
    let users = load(
        "users: [{_id: ann, issuer: a}, {_id: ann, issuer: b}]",
        &two,
        CapabilityPaths::Exact,
    )
    .unwrap()
    .users;
    assert_ne!(users[0].account, users[1].account);
}

#[test]
fn one_problem_does_not_hide_another() {
    let text = "
acl: [{roles: [], predicate: nope, priority: x, mongo: {readFilter: 1, writeFilter: 2}}]
roles: [{scope: x, capabilities: [{op: x, path: '*'}]}]
users: [{_id: ann, roles: gone}]";
    let problems = load(text, &PLAIN, CapabilityPaths::Exact).unwrap_err();
    let paths: Vec<_> = problems
        .iter()
        .map(|problem| problem.path.as_str())
        .collect();
    let expected = [
        "acl[0].roles",
        "acl[0].predicate",
        "acl[0].priority",
        "acl[0].mongo.readFilter",
        "acl[0].mongo.writeFilter",
        "roles[0]",
        "roles[0].scope",
        "roles[0].capabilities[0].op",
        "roles[0].capabilities[0].path",
        "users[0].roles",
    ];
    assert_eq!(paths, expected);
}
