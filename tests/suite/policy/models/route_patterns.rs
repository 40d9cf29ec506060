//! `/routes/` permissions and role scopes, where the route is all that there is to grant.

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::json_api::Api;
use crate::support::policies::{allow, deny, user_role};
use crate::support::user;

#[test]
fn a_plain_path_is_only_itself() {
    let api = Api::new(user_role([allow("/routes/bots", "get")]));
    api.assert_access(
        &ann(),
        &["GET /bots", "HEAD /bots"],
        &["GET /bots/123", "POST /bots"],
    );
}

#[test]
fn a_trailing_star_is_the_parent_and_all_below_and_permissions_add_up() {
    let api = Api::new(user_role([
        allow("/routes/bots/*", "get"),
        allow("/routes/bots/*", "POST"),
    ]));
    let allowed = ["GET /bots", "GET /bots/123", "POST /bots/123/a/b"];
    api.assert_access(&ann(), &allowed, &["DELETE /bots/123", "GET /botsford"]);
}

#[test]
fn an_inner_star_is_one_segment() {
    let api = Api::new(user_role([allow("/routes/users/*/properties", "get")]));
    let refused = [
        "GET /users/properties",
        "GET /users/a/b/properties",
        "GET /users/a/properties/x",
    ];
    api.assert_access(&ann(), &["GET /users/bob/properties"], &refused);
}

#[test]
fn a_deny_beats_an_allow() {
    let api = Api::new(user_role([
        allow("/routes/bots/*", "*"),
        deny("/routes/bots/21312", "*"),
    ]));
    let refused = ["GET /bots/21312", "DELETE /BOTS/21312/", "PUT /bots/021312"];
    api.assert_access(&ann(), &["GET /bots/21313", "DELETE /bots"], &refused);
}

#[test]
fn patch_is_granted_by_put_or_by_patch() {
    let api = Api::new(user_role([
        allow("/routes/a", "put"),
        allow("/routes/b", "patch"),
    ]));
    api.assert_access(&ann(), &["PUT /a", "PATCH /a", "PATCH /b"], &["PUT /b"]);
}

#[test]
fn auth_id_is_the_callers_id_and_never_a_pattern() {
    let api = Api::new(user_role([allow("/routes/users/auth_id/*", "*")]));
    let refused = ["GET /users/bob", "GET /users/auth_id", "GET /users"];
    api.assert_access(
        &user("abc123", &["user"]),
        &["GET /users/abc123", "PUT /users/abc123/a/b"],
        &refused,
    );
    for id in ["*", "bob/..", "bob/x"] {
        api.assert_access(
            &user(id, &["user"]),
            &[],
            &["GET /users/bob", "GET /users/bob/x"],
        );
    }
}

#[test]
fn scopes_say_who_holds_a_role_without_being_given_it() {
    let role = |id, title, scope, permissions: Value| json!({"_id": id, "title": title, "scope": scope, "permissions": permissions});
    let open = json!([
        allow("/routes/users/login", "post"),
        allow("/routes/users/oauth/*", "*"),
        allow("/routes/users/*/refresh_token", "post"),
    ]);
    let api = Api::new(json!({
        "roles": [
            role("r1", "anonymous", "anonymous", open),
            role("r2", "user", "user-default", json!([allow("/routes/users/whoami", "*")])),
            role("r3", "scripts", "runnable-default", json!([allow("/routes/scripts", "*")])),
            role("r4", "admin", "normal", json!([allow("/*", "*")])),
        ],
        "users": [{"_id": "cy", "roles": ["admin"]}],
    }));
    let open = [
        "POST /users/login",
        "GET /users/oauth/x",
        "POST /users/ann/refresh_token",
    ];
    api.assert_access("", &open, &["GET /users/whoami", "GET /users/login"]);
    api.assert_access(&user("ann", &[]), &open, &["GET /scripts", "GET /bots"]);
    api.assert_access(&user("ann", &[]), &["GET /users/whoami"], &[]);
    for admin in [
        user("bob", &["admin"]),
        user("bob", &["r4"]),
        user("cy", &[]),
    ] {
        api.assert_access(&admin, &["GET /", "DELETE /bots/1"], &[]);
    }
}
