//! The access matrix. `matrix_truth` compares it with real requests.

use super::*;

/// Each row as `role: crud crud …`, with `A` for all, `s` for some, `?` for depends and `-` for none.
fn letters(matrix: &Value) -> Vec<String> {
    let cell = |cell: &Value| {
        let level = |action: &str| match cell[action]["level"].as_str().unwrap() {
            "all" => "A",
            "some" => "s",
            "depends" => "?",
            _ => "-",
        };
        ["create", "read", "update", "delete"].map(level).concat()
    };
    let row = |row: &Value| {
        let unnamed = if row["caller"].is_null() {
            "nobody"
        } else {
            "anyone"
        };
        let cells: Vec<_> = row["cells"].as_array().unwrap().iter().map(cell).collect();
        format!(
            "{}: {}",
            row["role"].as_str().unwrap_or(unnamed),
            cells.join(" ")
        )
    };
    matrix["rows"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn the_matrix_shows_what_the_five_models_add_up_to() {
    let acl =
        |role, predicate, mongo| json!({"roles": [role], "predicate": predicate, "mongo": mongo});
    let node = Node::with_files(json!({
        "acl": [
            acl("boss", "path-prefix('/orders')", json!({})),
            acl("self", "path-template('/orders/{id}') and equals(${id}, @user._id) and method(GET)", json!({})),
            acl("team", "path-prefix('/orders') and method(GET)",
                json!({"readFilter": {"a": "@user.org.team", "b": {"$in": "@user.sites"}, "c": {"$oid": "@user._id"}}})),
            acl("team", "path('/orders') and method(POST) and bson-request-whitelist(item)", json!({})),
        ],
        "roles": [
            {"_id": "boss", "title": "chief", "permissions": [deny("/routes/orders/*", "delete")]},
            {"_id": "idle"},
            reader("reader", "bills"),
        ],
        "models": {"topics": {"all": "r", "owner": "d"}},
    }));
    node.import(json!({"permissions": [
        {"role_Id": "reader", "collection": "bills", "action": "update", "fields": ["due"]},
    ]}));
    let matrix = node.read("/access");
    assert_eq!(
        matrix["collections"],
        json!(["/bills", "/orders", "/topics"])
    );
    assert_eq!(
        letters(&matrix),
        [
            "nobody: ---- ---- -A--",
            "anyone: ---- ---- -A-s",
            "boss: ---- AAA- -A-s",
            "idle: ---- ---- -A-s",
            "reader: -As- ---- -A-s",
            "self: ---- -s-- -A-s",
            "team: ---- ?s-- -A-s",
        ]
    );
    for row in matrix["rows"].as_array().unwrap() {
        let cells = row["cells"].as_array().unwrap().iter();
        for finding in cells.flat_map(|cell| cell.as_object().unwrap().values()) {
            let question = json!({"caller": row["caller"], "request": finding["request"]});
            let decision = node.write("POST", "/decide", question).expect(200).json();
            assert_eq!(decision["allowed"], finding["level"] != "none", "{finding}");
        }
    }
    let narrowed = node.read("/access?path=/orders/&pagesize=1&page=3");
    assert_eq!(letters(&narrowed), ["boss: AAA-"]);
    assert_eq!(narrowed["total"], 7);
    let relative = node.root("GET", "/access?path=orders").send();
    assert_invalid(relative, "`path` must start with `/`");
}

#[test]
fn the_matrix_finds_collections_wherever_they_are_mounted() {
    for (mount, written, expected) in [
        (
            "/api/v1/{collection}",
            "/api/v1/orders/x",
            ["/api/v1/caf%C3%A9", "/api/v1/orders"],
        ),
        (
            "/{db}/{collection}",
            "/shop/orders",
            ["/db/caf%C3%A9", "/shop/orders"],
        ),
    ] {
        let models = json!({"café": {"all": "r"}, "orders": {"all": "r"}});
        let policy = json!({"acl": [rule("a", written), rule("b", "/health")], "models": models});
        let node = Node::with(policy, |setup| setup.set("upstream.collections", mount));
        let matrix = node.read("/access");
        assert_eq!(matrix["collections"], json!(expected));
        assert_eq!(letters(&matrix)[0], "nobody: -A-- -A--");
    }
}

#[test]
fn a_cell_names_what_it_depends_on() {
    let acl = |role, predicate| json!({"roles": [role], "predicate": predicate, "mongo": {"allowBulkDelete": true}});
    let node = Node::with_files(json!({
        "acl": [
            acl("bulk", "path('/notes/*') and method(DELETE)"),
            acl("few", "path('/notes') or path('/notes/1')"),
            acl("home", "path-prefix('/notes') and equals(@user.team, @user.homeTeam)"),
            acl("one", "path('/notes/7')"),
            acl("sums", "path('/notes/_aggrs/total')"),
            acl("regex", "regex('^/notes/[a-c]$')"),
        ],
        "roles": [
            {"_id": "job", "permissions": [allow("/models/notes/*", "read")]},
            {"_id": "jobs", "scope": "runnable-default", "permissions": [allow("/models/notes/*", "delete")]},
        ],
        "tools": [{"_id": "bot", "runnable": true, "roles": ["job"]}],
        // The sample caller must not get this user's roles.
        "users": [{"_id": "someone", "roles": ["few"]}],
    }));
    let matrix = node.read("/access?path=/notes");
    assert_eq!(
        letters(&matrix),
        [
            "nobody: ----",
            "anyone: ----",
            "bulk: ---?",
            "few: A?ss",
            "home: ????",
            "job: -?-?",
            "jobs: ---?",
            "one: -sss",
            "regex: -???",
            "sums: -s--"
        ]
    );
    let read = |row: usize| &matrix["rows"][row]["cells"][0]["read"];
    assert_eq!(read(3)["depends_on"], json!(["the method and the path"]));
    assert_eq!(
        read(4)["depends_on"],
        json!(["the claim `homeTeam`", "the claim `team`"])
    );
    assert_eq!(
        read(5)["depends_on"],
        json!(["whether the caller is a runnable"])
    );
    assert_eq!(read(5)["caller"]["actor"], "bot");
    assert_eq!(read(8)["depends_on"], json!(["the document's id"]));
}

#[test]
fn a_tenants_permission_depends_on_the_tenant_until_one_is_named() {
    let permission =
        json!({"role_Id": "clerk", "collection": "orders", "action": "read", "tenant_Id": 8});
    let policy = json!({"permissions": [permission]});
    let node = Node::with(policy, |setup| setup.set("issuer.tenant_claim", "org"));
    for (query, row) in [
        ("", "clerk: -?--"),
        ("?tenant_Id=8", "clerk: -s--"),
        ("?tenant_Id=9", "clerk: ----"),
    ] {
        assert_eq!(letters(&node.read(&format!("/access{query}")))[2], row);
    }
}

#[test]
fn plain_routes_and_tenancy_have_true_cells() {
    let policy = json!({"acl": [rule("a", "/orders"), rule("b", "/plans")]});
    let plain = Node::with(policy.clone(), |setup| {
        setup.set("upstream.dialect", "http")
    });
    assert_eq!(
        letters(&plain.read("/access"))[1..],
        ["anyone: ---- ----", "user: AAAA AAAA"]
    );
    let confined = Node::with(policy, |setup| {
        (setup.set("issuer.tenant_claim", "org"))
            .append("[tenancy]\nfield = 'org'\nshared = ['plans']")
    });
    assert_eq!(
        letters(&confined.read("/access"))[1..],
        ["anyone: ---- ----", "user: ssss AAAA"]
    );
}

#[test]
fn the_sample_caller_has_each_claim_however_a_rule_spells_it() {
    let filter = json!({
        "org": "@user['https://shop.example/org'].id",
        "site": {"$in": "@user.sites"},
        "tags": {"$all": "@user.tags"},
    });
    let predicate = "path-prefix('/notes') and method(GET)";
    let rule = json!({"roles": ["team"], "predicate": predicate, "mongo": {"readFilter": filter}});
    let matrix = Node::with_files(json!({"acl": [rule]})).read("/access?path=/notes");
    assert_eq!(letters(&matrix)[2], "team: -s--");
    assert_eq!(
        matrix["rows"][2]["caller"]["claims"],
        json!({"https://shop.example/org": {"id": "someone"}, "sites": ["someone"], "tags": ["someone"]})
    );
}
