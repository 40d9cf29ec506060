//! The forms that key sets and tokens take in the wild.

use serde_json::json;

use super::provider::{NEW, OLD, Provider, changed};
use super::{Site, UNKNOWN_KEY, WRONG_AUDIENCE, WRONG_SIGNATURE};
use crate::support::{Reply, token};

#[test]
fn keys_that_cannot_sign_are_passed_over() {
    let provider = Provider::answering(Reply::json(
        200,
        json!({"keys": [
            changed(NEW.jwk(), json!({"use": "enc", "alg": "RSA-OAEP"})),
            {"kty": "AKP", "alg": "ML-DSA-44", "pub": "AA", "kid": "old"},
            {"kty": "EC", "crv": "secp256k1", "x": "AA", "y": "AA"},
            "junk",
            OLD.jwk(),
        ]}),
    ));
    let site = Site::start(&provider.table(""));
    assert_eq!(site.caller(&provider.token(&OLD)), "ann");
    site.refuses(&provider.token(&NEW), UNKNOWN_KEY);
    site.refuses(
        &provider.token_with(&NEW, json!({"kid": null}), json!({})),
        WRONG_SIGNATURE,
    );
}

#[test]
fn a_token_without_kid_is_tried_with_each_key_and_keys_need_no_alg() {
    let provider = Provider::publishing(&[&OLD, &NEW]);
    let site = Site::start(&provider.table(""));
    for key in [&OLD, &NEW] {
        assert_eq!(key.jwk().get("alg"), None);
        site.caller(&provider.token_with(key, json!({"kid": null}), json!({})));
    }
    assert_eq!(provider.fetches(), 1);
}

#[test]
fn an_algorithm_that_is_not_allowed_is_refused_without_a_fetch() {
    const MESSAGE: &str = "the token's algorithm is not one that its issuer's keys allow";
    let (any, narrowed) = (Provider::publishing(&[&OLD]), Provider::publishing(&[&OLD]));
    let site =
        Site::start(&[any.table(""), narrowed.table("algorithms = 'PS256'")].join("[[issuer]]\n"));
    site.caller(&any.token(&OLD));
    site.refuses(
        &token(json!({"iss": any.url(), "roles": ["user"]})),
        MESSAGE,
    );
    site.refuses(&narrowed.token(&OLD), MESSAGE);
    assert_eq!(any.fetches(), 1);
}

#[test]
fn client_id_or_azp_stands_for_aud_only_where_configured() {
    const CLAIMS: [&str; 3] = ["aud", "client_id", "azp"];
    let provider = Provider::publishing(&[&OLD]);
    let with = |claims| provider.token_with(&OLD, json!({}), claims);
    for configured in CLAIMS {
        let setting = match configured {
            "aud" => String::new(),
            _ => format!("audience_claim = '{configured}'"),
        };
        let site = Site::start(&provider.table(&format!("audience = ['web', 'app']\n{setting}")));
        site.caller(&with(json!({configured: "app"})));
        site.refuses(&with(json!({configured: "other"})), WRONG_AUDIENCE);
        for claim in CLAIMS.into_iter().filter(|claim| *claim != configured) {
            site.refuses(&with(json!({claim: "app"})), WRONG_AUDIENCE);
        }
    }
}

#[test]
fn roles_may_be_nested_or_under_a_url() {
    let provider = Provider::publishing(&[&OLD]);
    for (setting, claims) in [
        (
            "['access', 'orders.api', 'roles']",
            json!({"access": {"orders.api": {"roles": ["user", "x"]}}}),
        ),
        (
            "'https://shop.test/roles'",
            json!({"https://shop.test/roles": ["user", "x"]}),
        ),
    ] {
        let site = Site::start(&provider.table(&format!("roles_claim = {setting}")));
        site.caller(&provider.token_with(&OLD, json!({}), claims));
        assert_eq!(site.forwarded("x-docgate-roles").unwrap(), "user,x");
        site.ask(&provider.token(&OLD)).expect(403);
    }
}

#[test]
fn a_token_of_12_kb_passes_in_the_header_or_a_cookie() {
    let provider = Provider::publishing(&[&OLD]);
    let site = Site::start(&provider.table("cookie = 'session'"));
    let mut roles: Vec<_> = (0..230).map(|group| format!("{group:036}")).collect();
    roles.push("user".into());
    let large = provider.token_with(&OLD, json!({}), json!({"roles": roles}));
    assert!(large.len() > 12 * 1024, "{}", large.len());
    assert_eq!(site.caller(&large), "ann");
    let cookie = format!("session={large}");
    site.get("/orders")
        .header("Cookie", &cookie)
        .send()
        .expect(200);
}
