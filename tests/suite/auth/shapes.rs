//! The forms that key sets and tokens take in the wild.

use serde_json::json;

use super::provider::{NEW, OLD, Provider, changed};
use super::signing::{Key, encode};
use super::{UNKNOWN_KEY, Verifier, WRONG_AUDIENCE, WRONG_SIGNATURE, WRONG_TYPE};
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
    let verifier = Verifier::start(&provider.table(""));
    assert_eq!(verifier.caller(&provider.token(&OLD)), "ann");
    verifier.refuses(&provider.token(&NEW), UNKNOWN_KEY);
    verifier.refuses(
        &provider.token_with(&NEW, json!({"kid": null}), json!({})),
        WRONG_SIGNATURE,
    );
}

#[test]
fn a_token_without_kid_is_tried_with_each_key_and_keys_need_no_alg() {
    let provider = Provider::publishing(&[&OLD, &NEW]);
    let verifier = Verifier::start(&provider.table(""));
    for key in [&OLD, &NEW] {
        assert_eq!(key.jwk().get("alg"), None);
        verifier.caller(&provider.token_with(key, json!({"kid": null}), json!({})));
    }
    assert_eq!(provider.fetches(), 1);
}

#[test]
fn an_algorithm_that_is_not_allowed_is_refused_without_a_fetch() {
    const MESSAGE: &str = "the token's algorithm is not one that its issuer's keys allow";
    let (any, narrowed) = (Provider::publishing(&[&OLD]), Provider::publishing(&[&OLD]));
    let verifier = Verifier::start(
        &[any.table(""), narrowed.table("algorithms = 'PS256'")].join("[[issuer]]\n"),
    );
    verifier.caller(&any.token(&OLD));
    verifier.refuses(
        &token(json!({"iss": any.url(), "roles": ["user"]})),
        MESSAGE,
    );
    verifier.refuses(&narrowed.token(&OLD), MESSAGE);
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
        let verifier =
            Verifier::start(&provider.table(&format!("audience = ['web', 'app']\n{setting}")));
        verifier.caller(&with(json!({configured: "app"})));
        verifier.refuses(&with(json!({configured: "other"})), WRONG_AUDIENCE);
        for claim in CLAIMS.into_iter().filter(|claim| *claim != configured) {
            verifier.refuses(&with(json!({claim: "app"})), WRONG_AUDIENCE);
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
        let verifier = Verifier::start(&provider.table(&format!("roles_claim = {setting}")));
        verifier.caller(&provider.token_with(&OLD, json!({}), claims));
        assert_eq!(verifier.forwarded("x-docgate-roles").unwrap(), "user,x");
        verifier.ask(&provider.token(&OLD)).expect(403);
    }
}

#[test]
fn a_token_of_12_kb_passes_in_the_header_or_a_cookie() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table("cookie = 'session'"));
    let mut roles: Vec<_> = (0..230).map(|group| format!("{group:036}")).collect();
    roles.push("user".into());
    let large = provider.token_with(&OLD, json!({}), json!({"roles": roles}));
    assert!(large.len() > 12 * 1024, "{}", large.len());
    assert_eq!(verifier.caller(&large), "ann");
    let cookie = format!("session={large}");
    verifier
        .get("/orders")
        .header("Cookie", &cookie)
        .send()
        .expect(200);
}

#[test]
fn roles_may_be_the_keys_of_an_object() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    let with = |roles| provider.token_with(&OLD, json!({}), json!({"roles": roles}));
    let org = json!({"2231": "shop.test"});
    for roles in [
        json!({"user": org, "sales lead": org}),
        json!([{"user": org}, {"sales lead": org}]),
        json!({"user": true, "sales lead": true, "admin": false, "root": null}),
    ] {
        verifier.caller(&with(roles));
        assert_eq!(
            verifier.forwarded("x-docgate-roles").unwrap(),
            "sales%20lead,user"
        );
    }
    // A `roles_claim` that stops one step short must not lose the roles, and their denies.
    for roles in [
        json!({"roles": ["user"]}),
        json!({"user": {"roles": ["banned"]}}),
    ] {
        verifier.ask(&with(roles)).expect(401);
    }
}

#[test]
fn a_padded_token_is_verified_as_it_was_signed() {
    let key = Key::pairs().into_iter().nth(1).unwrap();
    let verifier = Verifier::start_with("public_key_file = 'key.pem'", |setup| {
        setup.file("key.pem", key.pem())
    });
    let padded = |part: String| format!("{part:=<0$}", part.len().next_multiple_of(4));
    let header = r#"{"alg": "ES256"}"#;
    let claims = r#"{"sub": "ann", "roles": "user", "exp": 99999999999 }"#;
    let signed = [header, claims].map(|part| padded(encode(part))).join(".");
    assert_eq!(signed.matches("==").count(), 2);
    let token = key.sign_encoded("ES256", &signed) + "==";
    assert_eq!(verifier.caller(&token), "ann");
    verifier.refuses(&token.replace('=', ""), WRONG_SIGNATURE);
    verifier.refuses(&format!("{token}="), WRONG_SIGNATURE);
}

#[test]
fn a_required_type_keeps_id_and_logout_tokens_out() {
    let provider = Provider::publishing(&[&OLD]);
    let with = |header, claims| provider.token_with(&OLD, header, claims);
    let verifier = Verifier::start(&provider.table("token_type = 'at+jwt'"));
    for typ in ["at+jwt", "application/AT+JWT"] {
        verifier.caller(&with(json!({"typ": typ}), json!({})));
    }
    for typ in [
        json!("JWT"),
        json!("logout+jwt"),
        json!(["at+jwt"]),
        json!(null),
    ] {
        verifier.refuses(
            &with(json!({"typ": typ}), json!({"typ": "at+jwt"})),
            WRONG_TYPE,
        );
    }
    let verifier =
        Verifier::start(&provider.table("token_type = 'Bearer'\ntoken_type_claim = 'typ'"));
    verifier.caller(&with(json!({}), json!({"typ": "Bearer"})));
    verifier.refuses(
        &with(json!({"typ": "Bearer"}), json!({"typ": "ID"})),
        WRONG_TYPE,
    );
}
