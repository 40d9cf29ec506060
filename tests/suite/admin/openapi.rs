//! The OpenAPI document against the real routes.

use std::collections::BTreeSet;

use docgate::internals::admin::paths;

use super::*;

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

fn document(node: &Node) -> Value {
    node.admin.get("/openapi.json").send().expect(200).json()
}

fn operations(document: &Value) -> impl Iterator<Item = (&'static str, &str, &Value)> {
    let paths = document["paths"].as_object().unwrap().iter();
    paths.flat_map(|(path, item)| {
        METHODS.map(|method| (method, path.as_str(), &item[method.to_lowercase()]))
    })
}

fn concrete(path: &str) -> String {
    let id = match path.split('/').nth(1) {
        Some("tools") => "t",
        Some("history") => "1",
        _ => "x",
    };
    path.replace("{id}", id)
        .replace("{role}", "x")
        .replace("{file}", "app.js")
        .replace("{capability}", "c")
}

#[test]
fn the_document_has_exactly_the_real_paths_and_methods() {
    let node = Node::start();
    let document = document(&node);
    let documented: BTreeSet<_> = document["paths"]
        .as_object()
        .unwrap()
        .keys()
        .cloned()
        .collect();
    assert_eq!(documented, paths().into_iter().collect());
    for (method, path, operation) in operations(&document) {
        let status = node.root(method, &concrete(path)).send().status;
        assert_eq!(
            status == 405,
            operation.is_null(),
            "{method} {path}: {status}"
        );
        assert!(
            status == 405 || operation["responses"].get(status.to_string()).is_some(),
            "{method} {path}: {status}"
        );
    }
    assert_error(
        node.root("GET", "/nothing").send(),
        404,
        "No such route",
        &[],
    );
}

#[test]
fn every_operation_succeeds_with_the_documented_answer() {
    let node = Node::start();
    let document = document(&node);
    let capabilities = json!([{"id": "c", "op": "read", "path": "a"}]);
    let permission = json!({"id": "x", "role_Id": "x", "collection": "a", "action": "read"});
    let state = json!({
        "lookups": [{"_id": "x", "from": "a", "where": {}}], "revocations": [{"_id": "x", "jti": "j"}],
        "acl": [rule("x", "/")], "models": {"x": {"all": "r"}}, "permissions": [permission],
        "roles": [{"_id": "x", "capabilities": capabilities}],
        "users": [{"_id": "x", "capabilities": capabilities}],
        "tools": [{"_id": "t", "runnable": true, "capabilities": capabilities}],
    });
    for (method, path, operation) in
        operations(&document).filter(|(.., operation)| !operation.is_null())
    {
        node.write("POST", "/import?replace", state.clone())
            .expect(200);
        let segments: Vec<_> = path
            .trim_start_matches("/restheart")
            .split('/')
            .skip(1)
            .collect();
        let body = match segments.as_slice() {
            ["acl"] => rule("new", "/"),
            ["acl", _] => rule("x", "/"),
            ["lookups"] => json!({"_id": "new", "from": "a", "where": {}}),
            ["lookups", _] => json!({"from": "b", "where": {}}),
            ["models", ..] if method == "POST" => json!({"_id": "new", "groups": {}}),
            ["models", _] => json!({"groups": {}}),
            ["roles" | "users" | "tools"] => json!({"_id": "new"}),
            [_, _, "capabilities", _] => capabilities[0].clone(),
            ["users", _, "roles"] => json!({"roles": ["x"]}),
            ["revocations"] => json!({"jti": "j"}),
            // It needs a provider, as in `auth::logout`.
            ["backchannel-logout"] => continue,
            ["groups", _] => json!({"group": "g"}),
            ["permissions"] => permission.clone(),
            ["permissions", "bulk", _] => json!({"permissions": [permission]}),
            ["decide" | "explain"] => json!({"request": {"method": "GET", "path": "/x"}}),
            ["check-predicate"] => json!({"predicate": "path("}),
            ["history", ..] => json!({"kind": "acl", "id": "x", "version": "after"}),
            ["import"] => state.clone(),
            _ => json!({}),
        };
        let at = format!("{method} {path}");
        check(&document, &operation["requestBody"], || body.clone(), &at);
        // Every operation either has a preview or refuses one, and none changes anything.
        let revision = node.read("/status")["revision"].clone();
        let preview = node.write(method, &format!("{}?preview", concrete(path)), body.clone());
        assert_eq!(node.read("/status")["revision"], revision, "{at}");
        if operation["parameters"].to_string().contains("/preview") {
            let schema = &document["components"]["schemas"]["Preview"];
            conform(&document, schema, &preview.expect(200).json(), &at);
        } else if operation.get("security").is_none() {
            assert_eq!(preview.status, 400, "{at}");
        }
        let answer = node.write(method, &concrete(path), body);
        let documented = &operation["responses"][answer.status.to_string()];
        // These need a store that has gone back, as in `store::rollback`.
        let needs_rollback = segments[0] == "store" && answer.status == 409;
        assert!(
            (answer.status < 400 || needs_rollback) && documented.is_object(),
            "{at}: {}",
            answer.text()
        );
        check(&document, documented, || answer.json(), &at);
    }
}

#[test]
fn no_data_rule_opens_an_admin_route() {
    let everything = json!([{"op": "write", "path": "{...}"}]);
    let node = Node::with_files(json!({
        "acl": [{"roles": ["user", "$unauthenticated"], "predicate": "true", "mongo": {"allowManagementRequests": true}}],
        "roles": [{"_id": "all", "scope": "anonymous", "permissions": [allow("/routes/*", "*"), allow("/models/*", "*")], "capabilities": everything}],
    }));
    let document = document(&node);
    let guarded = operations(&document)
        .filter(|(.., operation)| operation.is_object() && operation.get("security").is_none());
    for (method, path, operation) in guarded {
        let request = || {
            node.admin.request(method, concrete(path)).json(match path {
                "/decide" => {
                    json!({"caller": {"id": "x"}, "request": {"method": "GET", "path": "/"}})
                }
                _ => json!({"roles": ["all"]}),
            })
        };
        let at = format!("{method} {path}");
        // Whoever may write a user may see that user's roles.
        let expected = if at == "GET /users/{id}/roles" {
            200
        } else {
            403
        };
        for (answer, status) in [
            (request().send(), 401),
            (request().bearer(&user("ann", &["user"])).send(), expected),
        ] {
            assert_eq!(answer.status, status, "{at}");
            check(
                &document,
                &operation["responses"][status.to_string()],
                || answer.json(),
                &at,
            );
        }
    }
    assert_eq!(node.read("/history"), json!([]));
}

fn check(document: &Value, message: &Value, body: impl Fn() -> Value, at: &str) {
    if let Some(schema) = message.pointer("/content/application~1json/schema") {
        conform(document, schema, &body(), at);
    }
}

/// The part of JSON Schema that the document uses, and no member that it does not list.
fn conform(document: &Value, schema: &Value, value: &Value, at: &str) {
    if let Some(reference) = schema["$ref"].as_str() {
        return conform(
            document,
            document.pointer(&reference[1..]).unwrap(),
            value,
            at,
        );
    }
    let is_of = |name: &Value| match name.as_str().unwrap() {
        "object" => value.is_object(),
        "array" => value.is_array(),
        "string" => value.is_string(),
        "integer" => value.is_i64(),
        "number" => value.is_number(),
        "boolean" => value.is_boolean(),
        _ => value.is_null(),
    };
    let fits = match &schema["type"] {
        Value::Null => schema["enum"]
            .as_array()
            .is_none_or(|choices| choices.contains(value)),
        Value::Array(names) => names.iter().any(is_of),
        name => is_of(name),
    };
    assert!(fits, "{at}: {value} is not {schema}");
    for name in schema["required"].as_array().into_iter().flatten() {
        assert!(
            value.get(name.as_str().unwrap()).is_some(),
            "{at}: {name} is missing"
        );
    }
    for item in value.as_array().into_iter().flatten() {
        conform(document, &schema["items"], item, at);
    }
    if let Some(properties) = schema.get("properties") {
        for (name, member) in value.as_object().into_iter().flatten() {
            let property = properties
                .get(name)
                .unwrap_or_else(|| panic!("{at}: `{name}` is not documented"));
            conform(document, property, member, &format!("{at}.{name}"));
        }
    }
}
