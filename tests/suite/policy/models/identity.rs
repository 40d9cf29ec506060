//! How the upstream learns who is calling.

use serde_json::{Value, json};

use crate::support::json_api::Api;
use crate::support::policies::allow;
use crate::support::{Setup, token, user};

#[test]
fn the_upstream_is_told_the_id_roles_tenant_and_chosen_claims() {
    let api = open(|setup| {
        let setup = setup.set("issuer.tenant_claim", "org");
        setup.set("upstream.forward_claims", vec!["email", "level", "absent"])
    });
    let claims = json!({"sub": "ann", "roles": ["clerk"], "org": 7, "email": "a@x", "level": {"n": 1}, "other": "x"});
    api.request(&token(claims), "GET /a").send();
    let expected = [
        "x-docgate-claim-email: a@x",
        "x-docgate-claim-level: {\"n\":1}",
        "x-docgate-roles: clerk,editors,everyone",
        "x-docgate-tenant: 7",
        "x-docgate-user: ann",
    ];
    assert_eq!(identity_headers(&api), expected);
}

#[test]
fn no_client_supplies_an_identity_header_in_any_spelling() {
    let api = open(|setup| setup);
    let names = [
        "X-Docgate-User",
        "x-docgate-roles",
        "X-DOCGATE-TENANT",
        "X-Docgate-Actor",
        "X-Docgate-Claim-Email",
        "X_Docgate_User",
        "X-Docgate_User",
        "X.Docgate.User",
    ];
    let send = |token: &str| {
        let request = api
            .request(token, "GET /a")
            .headers(names.map(|name| (name, "root".to_owned())));
        request
            .header("Connection", "X-Docgate-User, X-Docgate-Roles")
            .send();
        identity_headers(&api)
    };
    assert_eq!(send(""), [""; 0]);
    assert_eq!(
        send(&user("bob", &[])),
        ["x-docgate-roles: everyone", "x-docgate-user: bob"]
    );
}

#[test]
fn an_id_or_a_role_cannot_start_another_header_or_split_the_list() {
    let api = open(|setup| setup);
    api.request(&user("b\u{f6}b\r\nX-Admin: 1", &["a,admin"]), "GET /a")
        .send();
    let expected = [
        "x-docgate-roles: a%2Cadmin,everyone",
        "x-docgate-user: b%C3%B6b%0D%0AX-Admin:%201",
    ];
    assert_eq!(identity_headers(&api), expected);
}

#[test]
fn a_runnable_is_named_beside_its_trigger() {
    let api = open(|setup| setup);
    api.request(
        &token(json!({"sub": "bob", "act": {"sub": "script"}})),
        "GET /a",
    )
    .send();
    let expected = [
        "x-docgate-actor: script",
        "x-docgate-roles: everyone",
        "x-docgate-user: bob",
    ];
    assert_eq!(identity_headers(&api), expected);
}

#[test]
fn the_token_is_forwarded_unless_that_is_turned_off() {
    let token = user("ann", &[]);
    let forwarded = |api: Api| {
        api.request(&token, "GET /a").send();
        api.last_request()
            .header("authorization")
            .map(str::to_owned)
    };
    assert_eq!(
        forwarded(open(|setup| setup)),
        Some(format!("Bearer {token}"))
    );
    assert_eq!(
        forwarded(open(|setup| setup.set("upstream.forward_token", false))),
        None
    );
}

fn open(adjust: impl FnOnce(Setup) -> Setup) -> Api {
    let policy: Value = json!({
        "roles": [{"_id": "everyone", "scope": "anonymous", "permissions": [allow("/*", "*")]}],
        "users": [{"_id": "ann", "groups": ["editors"]}],
        "tools": [{"_id": "script", "runnable": true, "roles": ["everyone"]}],
    });
    Api::adjusted(policy, adjust)
}

/// Every header of the last request that mentions the gateway's name, sorted.
fn identity_headers(api: &Api) -> Vec<String> {
    let headers = api.last_request().headers.0.into_iter();
    let headers = headers.map(|(name, value)| format!("{}: {value}", name.to_lowercase()));
    let mut headers: Vec<_> = headers
        .filter(|header| header.contains("docgate"))
        .collect();
    headers.sort();
    headers
}
